"""The size of a linear fit, and its goodness of fit (Koenker and Machado 1999).

R1(q) = 1 - sum w rho_q(y - x'b) / min over c of sum w rho_q(y - c)
"""

import numpy as np

from qtreg._typing import FloatArray
from qtreg._weighted import weighted_quantiles
from qtreg.data.assembly import redundant_levels
from qtreg.data.design import Design
from qtreg.models.shared.linear.estimate import LinearFit
from qtreg.solvers.orthonormal import orthonormal


def count_coefficients(design: Design) -> int:
    """Count the free coefficients, fixed effects included."""
    effects = design.effects
    return len(design.terms) + (0 if effects is None else effects.width - redundant_levels(effects))


def spans_constant(design: Design) -> bool:
    """Whether the regressors hold a constant, or add up to one as a full set of dummies does."""
    matrix = design.matrix
    if design.effects is not None or np.ptp(matrix.columns(slice(0, 1))) == 0:
        return True
    coef = orthonormal(matrix, design.weights).regress(np.ones(design.nobs))
    return bool(np.abs(matrix.multiply(coef) - 1).max() < 1e-7)


def pseudo_r2(fit: LinearFit) -> FloatArray:
    """Return R1 at each quantile, or NaN if the outcome is constant."""
    design = fit.design

    def loss(residuals: FloatArray, q: float) -> float:
        return float(design.weights @ (residuals * (q - (residuals < 0))))

    constants = weighted_quantiles(design.y, design.weights, tuple(fit.quantiles))
    values = np.full(len(fit.quantiles), np.nan)
    for column, (q, constant) in enumerate(zip(fit.quantiles, constants, strict=True)):
        if (restricted := loss(design.y - constant, q)) > 0:
            residuals = design.y - design.matrix.multiply(fit.coefs[:, column])
            values[column] = 1 - loss(residuals, q) / restricted
    return values
