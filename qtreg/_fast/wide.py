"""Coming very close to the optimum of a wide, dense design, where every pivot is dear.

In orthonormal coordinates the Hessian is near a multiple of the identity, so plain gradient steps
bring the fit within a few rows a column of the optimum. The interior point then works on that band
of rows, with the others folded into a fixed score (Portnoy and Koenker 1997). This only chooses
where the simplex starts, so no answer depends on the constants here.
"""

import numpy as np

from qtreg._progress import heartbeat
from qtreg._typing import FloatArray
from qtreg.matrix.base import CheckLossPass
from qtreg.solvers.check_loss import CheckLoss
from qtreg.solvers.interior import interior_point

_GRADIENT_STEPS = 10
_STEP_DECAY = 0.75
_BAND_PER_COLUMN = 3.0
_BAND_PER_CROSSING = 3.0
# So many rows outside the band may change sides before another round is cheaper than pivots.
_FEW_CROSSED = 1


def approach_wide(
    loss: CheckLoss, y: FloatArray, q: float, theta: FloatArray, tilt: FloatArray
) -> CheckLossPass:
    """Return a point beside the optimal vertex of the loss with this tilt."""
    size, width = loss.matrix.shape
    weights = loss.weights
    centre = _gradient_steps(loss, y, q, loss.approach(y, q, theta))
    wanted = _BAND_PER_COLUMN * width * size / weights.positive
    wanted += _BAND_PER_CROSSING * loss.crossings(centre)
    while 1.5 * wanted < size:
        radius = loss.radius_holding(centre.residuals, int(wanted))
        rows = loss.rows_within(centre.residuals, radius)
        band = loss.matrix.take(rows)
        own_scores = weights.values[rows] * (q - (centre.residuals[rows] < 0))
        folded_score = centre.score - band.transpose_multiply(own_scores)
        arguments = y[rows], weights.values[rows], q, centre.coef, tilt - folded_score
        # A band that is too narrow has no optimum, and the interior point runs away.
        with np.errstate(all="ignore"):
            point = loss.evaluate(y, q, interior_point(band, *arguments))
        if not point.loss <= centre.loss:
            wanted *= 2.5
            continue
        has_crossed = (point.residuals * centre.residuals < 0) & (weights.values > 0)
        has_crossed[rows] = False
        if np.count_nonzero(has_crossed) <= _FEW_CROSSED:
            return point
        centre = point
        wanted *= 1.3
    return loss.evaluate(y, q, interior_point(loss.matrix, y, weights.values, q, centre.coef, tilt))


def _gradient_steps(
    loss: CheckLoss, y: FloatArray, q: float, point: CheckLossPass
) -> CheckLossPass:
    """Take ever shorter steps along the score, and return the best point."""
    size = len(y)
    # The density of the residuals at zero, from the tenth of them that lie nearest.
    half_width = np.partition(np.abs(point.residuals), size // 10)[size // 10]
    length = 20 * half_width / loss.weights.total
    best = point
    for _ in range(_GRADIENT_STEPS):
        heartbeat()
        point = loss.evaluate(y, q, point.coef + length * point.score)
        best = min(best, point, key=lambda each: each.loss)
        length *= _STEP_DECAY
    return best
