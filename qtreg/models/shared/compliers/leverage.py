"""The working model of an effect that weights the rows by their propensity score."""

import numpy as np

from qtreg._typing import FloatArray
from qtreg.inference.leverage import POOLING, Leverage, ramp
from qtreg.matrix.absorbed import with_effects
from qtreg.matrix.effects import FixedEffects
from qtreg.models.shared.compliers.contrast import inverse_weight_slopes
from qtreg.smoothers.base import Cells, Projection
from qtreg.smoothers.first_step import FirstStep, TruncatedStep
from qtreg.solvers.orthonormal import orthonormal


def weighting_leverage(step: FirstStep, y: FloatArray) -> Leverage:
    """Return least squares on the signed inverse weights, beside the first step's columns."""
    signed = step.keep * (step.z - step.p) / (1 - step.p)
    if not step.on_only:
        signed = signed / step.p
    columns, cells = _fitted_columns(step)
    return Leverage.of_contrast(signed, columns, step.sampling, y, cells)


def pooled_slopes(step: FirstStep) -> FloatArray:
    """Return the inverse weights' slopes in p, pooled over both arms where the rarer has few rows.

    The correction for an estimated score regresses each row's outcome times its slope. The rarer
    arm's slopes are so steep that the only offered row of a stratum fits itself, and its error
    vanishes. Their mean over both arms leaves a regression on all the stratum's rows.
    """
    p = step.p
    variances = p * (1 - p)
    matrix = with_effects(*_fitted_columns(step))
    logit = Leverage(orthonormal(matrix, step.sampling * variances + 1e-12), step.z)
    shares = ramp(2 * logit.leverages * np.maximum(p, 1 - p) ** 2 / variances, *POOLING)
    if isinstance(step, TruncatedStep):
        # Where the rarer arm's weights are cut they have no slope, and so cannot fit themselves.
        rarer = 1 - step.fitted if step.on_only else np.minimum(step.fitted, 1 - step.fitted)
        shares *= rarer >= 1 / step.cap
    own = inverse_weight_slopes(step)
    mean = (1 - 2 * step.z) * (p if step.on_only else 1.0) / variances
    return own + shares * (mean - own)


def _fitted_columns(step: FirstStep) -> tuple[FloatArray, FixedEffects | None]:
    """Return the columns or the cells to which the score was fitted, or else a constant."""
    regression = step.score.regression
    if step.kind != "known" and step.label != "constant":
        if isinstance(regression, Projection):
            return regression.basis, None
        if isinstance(regression, Cells):
            return np.empty((len(step.z), 0)), FixedEffects([regression.codes])
    return np.ones((len(step.z), 1)), None
