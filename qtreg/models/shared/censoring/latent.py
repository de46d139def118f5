"""Stand-ins for the censored outcomes, beyond their limits.

A fit that lies inside the limits is the same whatever values stand beyond them, since only the
residuals' signs matter. Estimates of the density do see them, and would be far too high at the pile
on a limit. So the pile is spread out, as the tail of a logistic law whose quantile is the fit and
whose density there is that of the other residuals.
"""

import numpy as np
from scipy.special import expit, logit

from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.matrix.row_keys import content_ranks
from qtreg.models.shared.censoring.limits import Limits

_GOLDEN = (5**0.5 - 1) / 2
# Beyond this many scales from a limit, the law's tail is exponential to within rounding.
_FAR = 30.0


class Latent:
    """The outcomes of one design, with the censored ones spread out about any fit."""

    def __init__(self, design: Design, limits: Limits) -> None:
        self._y = design.y
        self._rows = rows = np.flatnonzero((design.y == limits.low) | (design.y == limits.high))
        self._sides = np.where(design.y[rows] == limits.high[rows], 1.0, -1.0)
        columns = [design.y, *design.regressors.T, *design.instruments.T, design.weights]
        if design.effects is not None:
            columns.append(design.effects.keys)
        # An evenly spread sequence, dealt by the rows' contents and not by their order.
        order = np.argsort(content_ranks([column[rows] for column in columns], len(rows)))
        self._chances = np.empty(len(rows))
        self._chances[order] = (np.arange(1, len(rows) + 1) * _GOLDEN) % 1

    def outcomes(self, fitted: FloatArray, q: float, scale: float) -> FloatArray:
        """Return the outcomes, given the fitted q-quantiles and the logistic law's scale."""
        y = self._y.copy()
        sides = self._sides
        gaps = sides * (np.nan_to_num(y[self._rows] - fitted[self._rows]) / scale + logit(q))
        gaps = np.minimum(gaps, _FAR)
        beyond = np.log1p(-self._chances * expit(-gaps)) - np.log(self._chances * expit(-gaps))
        y[self._rows] += sides * scale * (beyond - gaps)
        return y


def logistic_scale(residuals: FloatArray, q: float, fallback: float) -> float:
    """Return the scale of the logistic law with the residuals' own density near their quantile."""
    off_fit = residuals[np.abs(residuals) > 1e-9 * fallback]
    if len(off_fit) < 2:
        return fallback
    ranks = q + np.array([-0.5, 0.5]) * min(q, 1 - q)
    scale = float(np.ptp(np.quantile(off_fit, ranks)) / np.ptp(logit(ranks)))
    return scale if scale > 0 else fallback
