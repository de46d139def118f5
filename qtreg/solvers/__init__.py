"""Numerical solvers on plain arrays.

quantile_lp, absorbed_lp    exact quantile regression, without and with fixed effects
check_loss                  their loss, and Newton steps that come close to its minimum
simplex, interior, ties     the steps that finish, and what counts as a zero residual
homotopy                    the optimum's path while the outcome moves
binary, thresholds          logits and probits, of one response or of many thresholds
orthonormal                 the coordinates in which they all work, and least squares
"""
