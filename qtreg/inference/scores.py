"""The score of a quantile, psi(e) = q - 1{e < 0}, and what it is for rows on the fit.

At e = 0 the check loss has a kink, and any score in [q - 1, q] is a subgradient. With a continuous
outcome as many rows lie there as there are coefficients, but ties in the outcome can put many.
"""

from typing import NamedTuple

import numpy as np

from qtreg._jit import compiled
from qtreg._typing import FloatArray


class Sides(NamedTuple):
    """The weight below a fit, on it and in all, and the number of rows on it."""

    below: float
    tied: float
    total: float
    rows_on_fit: float

    @classmethod
    def of(cls, residuals: FloatArray, weights: FloatArray) -> "Sides":
        """Measure a block of rows."""
        return cls(*_sum_sides(residuals, weights))

    def tied_score(self, q: float) -> float:
        """Return the one score for all rows on the fit that brings sum w psi nearest to zero."""
        untied = q * (self.total - self.tied) - self.below
        return q if self.tied == 0 else float(min(max(-untied / self.tied, q - 1), q))


def tied_score(residuals: FloatArray, weights: FloatArray, q: float) -> float:
    """Return the score of the rows on the fit, given all the rows."""
    return Sides.of(residuals, weights).tied_score(q)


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
def _sum_sides(residuals: FloatArray, weights: FloatArray) -> tuple[float, float, float, float]:
    below = tied = total = count = 0.0
    for i in range(len(residuals)):
        below += weights[i] * (residuals[i] < 0.0)
        tied += weights[i] * (residuals[i] == 0.0)
        total += weights[i]
        count += 1.0 if residuals[i] == 0.0 else 0.0
    return below, tied, total, count
