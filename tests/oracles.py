"""Independent answers to test against."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def check_loss(residuals, q, weights=1.0):
    return float(np.sum(weights * np.maximum(q * residuals, (q - 1) * residuals)))


def highs(matrix, y, q, weights=None):
    """Return the coefficients and check loss of a quantile regression solved by HiGHS."""
    weights = np.ones(len(y)) if weights is None else weights
    dual = linprog(
        -y,
        A_eq=sparse.csr_array(matrix.T),
        b_eq=np.zeros(matrix.shape[1]),
        bounds=np.column_stack([(q - 1) * weights, q * weights]),
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    assert dual.success, dual.message
    coef = -dual.eqlin.marginals
    return coef, check_loss(y - matrix @ coef, q, weights)
