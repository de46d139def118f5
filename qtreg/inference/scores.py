"""The score of a quantile, psi(e) = q - 1{e < 0}, and what it is for rows on the fit.

At e = 0 the check loss has a kink, and any score in [q - 1, q] is a subgradient. With a continuous
outcome as many rows lie there as there are coefficients, but ties in the outcome can put many.
"""

import numpy as np

from qtreg._jit import compiled
from qtreg._typing import FloatArray


def tied_score(residuals: FloatArray, weights: FloatArray, q: float) -> float:
    """Return the one score for all rows on the fit that brings sum w psi nearest to zero."""
    return score_on_fit(*_weights_by_side(residuals, weights), q)


def score_on_fit(tied: float, below: float, total: float, q: float) -> float:
    """Return ``tied_score``, given the weight on the fit, below it, and in all."""
    untied = q * (total - tied) - below
    return q if tied == 0 else float(min(max(-untied / tied, q - 1), q))


def scores_with_ties(residuals: FloatArray, q: float, tied: float) -> FloatArray:
    """Return psi at some of the rows, given the ``tied_score`` of them all."""
    return np.where(residuals == 0, tied, q - (residuals < 0))


def quantile_scores(residuals: FloatArray, weights: FloatArray, q: float) -> FloatArray:
    """Return psi at all the rows. Residuals on the fit must be exactly zero."""
    return scores_with_ties(residuals, q, tied_score(residuals, weights, q))


def smoothed_scores(residuals: FloatArray, q: float, half_width: FloatArray | float) -> FloatArray:
    """Return psi with its step replaced by a straight ramp from -half_width to half_width."""
    return q - np.clip((1 - residuals / half_width) / 2, 0, 1)


@compiled
def _weights_by_side(residuals: FloatArray, weights: FloatArray) -> tuple[float, float, float]:
    tied = below = total = 0.0
    for i in range(len(residuals)):
        tied += weights[i] * (residuals[i] == 0.0)
        below += weights[i] * (residuals[i] < 0.0)
        total += weights[i]
    return tied, below, total
