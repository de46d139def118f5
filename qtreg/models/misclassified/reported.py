"""The moments of lemma 4 in Ura (2019) with the report itself, which need no probit to be right.

With psi(e) = q - 1{e <= 0} and W the instruments and controls, they are

    sum w W ((1 - p1 - D) psi(Y - W'theta) + (D - p0) psi(Y - a - W'theta)) = 0.

The weights 1 - p1 - D and D - p0 can be negative, so no linear programme solves them. We take
Newton steps from the probit's fit, with the Jacobian of the paper's section 5. The paper itself
does not solve these moments.
"""

import math
from typing import NamedTuple

from qtreg._rows import ALL
from qtreg._typing import FloatArray
from qtreg.inference.density import Density
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.inference.moments import Moments
from qtreg.inference.sandwich import signed_sandwich
from qtreg.inference.scores import smoothed_scores
from qtreg.matrix.base import DesignMatrix

_NEWTON_STEPS = 8
# In bandwidths: rows this close to the fit count as half below it, however they were rounded.
_ON_FIT = 5e-5


class Root(NamedTuple):
    """Coefficients in orthonormal coordinates, and each row's influence as rows by coefficients."""

    theta: FloatArray
    influence: FloatArray


class ReportedMoments(Moments):
    """The moments with each row once, and the squared length of each row's w W."""

    def __init__(self, matrix: DesignMatrix, weights: FloatArray) -> None:
        super().__init__(matrix, matrix, weights)
        self.squared_lengths = weights**2 * matrix.squared_row_norms()


def moment_distance(moments: ReportedMoments, scores: FloatArray, dependence: Dependence) -> float:
    """Return about how many standard errors the moments lie from zero, beyond their own noise."""
    total = moments.total(scores)
    if dependence.dimensions:
        by_row = moments.instruments.rows(ALL).T * (moments.weights * scores)
        trace = dependence.covariance(by_row.T).trace()
    else:
        trace = moments.squared_lengths @ scores**2
    variance = trace / len(total)
    return math.sqrt(max(total @ total / variance - len(total), 0)) if variance > 0 else 0.0


def solve_reported(
    moments: ReportedMoments,
    outcomes: FloatArray,
    shares: FloatArray,
    theta: FloatArray,
    q: float,
    density: Density,
    bandwidth: float,
) -> Root | None:
    """Step from ``theta`` to a root, or return None if there is none nearby.

    ``outcomes`` and the signed ``shares`` have one row as untreated and one as treated.
    """
    for _ in range(_NEWTON_STEPS if bandwidth > 0 else 0):
        residuals = outcomes - moments.regressors.multiply(theta)
        scores = (shares * smoothed_scores(residuals, q, _ON_FIT * bandwidth)).sum(axis=0)
        densities = (shares * density.at_zero(residuals, bandwidth)).sum(axis=0)
        sandwich = signed_sandwich(moments, q, densities)
        if sandwich is None:
            return None
        theta = theta + sandwich.newton_step(scores)
        if moment_distance(moments, scores, INDEPENDENT) < 1:
            return Root(theta, sandwich.influence(scores))
    return None
