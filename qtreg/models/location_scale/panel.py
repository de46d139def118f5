"""The bias that fitted fixed effects give b + g Q, to first order in h = 1 / T.

b has none. Demeaning shrinks a row's own error and adds noise from its group, so with f the density
of U, k = f(0) Var U and V(u) = |u| - u E sign U - 1,

    the bias of g is  -h (1 + k) g,
    the bias of Q is  -h (Q (V(Q) + k) + Var(U + Q V) f'(Q) / (2 f(Q))).

The constants are taken from the fitted U, and f from differences of its quantiles.
"""

import numpy as np

from qtreg._notes import Finding, Findings, check
from qtreg._typing import FloatArray
from qtreg.errors import InferenceWarning
from qtreg.inference.estimate import PanelBias
from qtreg.models.location_scale.fit import MomentFit
from qtreg.panel.bias import rows_in_groups

# A pair's two residuals are equal in size, so it says nothing of g.
_FEWEST_ROWS = 3
# Scales near zero give the fitted U outliers that the true one lacks.
_LARGEST_ERROR = 6.0
# By simulation, the jackknife overshoots by about this times h of the bias.
_LEFT_BY_JACKKNIFE = 3.5


def mean_leverage(fit: MomentFit) -> float:
    """Return h: a row's mean share in its own fixed effects, and zero without any."""
    if (effects := fit.design.effects) is None:
        return 0.0
    own = effects.totals(fit.shares**2) / effects.totals(fit.shares)
    return float(np.add.reduceat(own, effects.starts[:-1])[effects.unnested].sum())


@check(InferenceWarning)
def groups_of_two(fit: MomentFit) -> Findings:
    """Many rows lie in pairs, which do not show how the regressors change the spread."""
    effects = fit.design.effects
    if effects is not None and rows_in_groups(effects)[1] < _FEWEST_ROWS:
        yield Finding(
            "The panel is too short: a quarter of the rows or more lie in groups of two, which say "
            "nothing of how the regressors change the spread. The estimates are biased towards "
            "the location at every quantile.",
            "Use coarser fixed effects, or report only location.",
        )


def slope_bias(fit: MomentFit, quantiles: FloatArray) -> PanelBias | None:
    """Return the bias of each slope, if there are groups that are large enough to show it."""
    if (effects := fit.design.effects) is None:
        return None
    rows, fewer = rows_in_groups(effects)
    if fewer < _FEWEST_ROWS:
        return None
    biases = np.outer(fit.slopes[:, 1], _relative_biases(fit, quantiles))
    left_over = min(_LEFT_BY_JACKKNIFE * mean_leverage(fit), 1.0)
    return PanelBias(rows, fit.design.terms, slice(None), quantiles, biases, left_over=left_over)


def _relative_biases(fit: MomentFit, quantiles: FloatArray) -> FloatArray:
    """Return the bias of b + g Q over the fitted g."""
    levels = np.append(quantiles, 0.5)
    widths = np.minimum(levels, 1 - levels) / 2
    around = np.concatenate([levels - widths, levels, levels + widths])
    low, values, high = fit.error_quantiles(around).reshape(3, -1)
    spans = np.where(high > low, high - low, np.inf)
    central_density = 2 * widths[-1] / spans[-1]
    log_slopes = -4 * (high - 2 * values + low) / spans**2

    errors = fit.errors.clip(-_LARGEST_ERROR, _LARGEST_ERROR)
    mean_sign = fit.error_shares @ np.sign(errors)
    moments = np.cov(errors, np.abs(errors) - mean_sign * errors, aweights=fit.error_shares)
    variances = moments[0, 0] + 2 * values * moments[0, 1] + values**2 * moments[1, 1]
    k = central_density * moments[0, 0]
    own = np.abs(values) - mean_sign * values - 1

    leverage = mean_leverage(fit)
    of_scale = -leverage * (1 + k)
    of_quantile = -leverage * (values * (own + k) + variances * log_slopes / 2)
    # The fitted g is itself too small.
    return (of_scale * values + of_quantile)[:-1] / np.exp(of_scale)
