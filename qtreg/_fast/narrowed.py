"""The trial regressions near one point, on the few rows that can change sides there.

This is the preprocessing of Portnoy and Koenker (1997), kept across several solves. It saves passes
over the rows and changes no answer.
"""

from typing import NamedTuple

import numpy as np

from qtreg._typing import FloatArray, IntArray
from qtreg.errors import ConvergenceError, IdentificationError
from qtreg.models.ivqr.problem import InverseProblem, Trial
from qtreg.solvers.quantile_lp import QuantileLP
from qtreg.solvers.simplex import rows_within
from qtreg.solvers.ties import ZERO

# Below this size a pass over all rows costs no more than setting up a smaller problem.
_WORTHWHILE_ROWS = 20_000
_SHRINKAGE = 8
_MARGIN = 2.0


class OutOfReachError(Exception):
    """A trial lies so far from the centre that a row left out may have changed sides."""


class Neighbourhood(NamedTuple):
    """The rows within ``radius`` of the fit at an effect and the coefficients ``theta``.

    ``folded_score`` is that of the other rows there, and ``scale`` that of all the residuals.
    """

    effects: FloatArray
    theta: FloatArray
    radius: float
    rows: IntArray
    folded_score: FloatArray
    scale: float


class NarrowedProblem(InverseProblem):
    """A problem with one effect, whose far rows are folded into a fixed score.

    By the Cauchy-Schwarz inequality no folded row changes sides while the fit stays within the
    neighbourhood's radius. Every answer is therefore that of the whole problem, or an error.
    """

    def __init__(self, whole: InverseProblem, near: Neighbourhood) -> None:
        assert isinstance(whole.lp, QuantileLP)
        lp = whole.lp.folded(near.rows, near.folded_score, near.scale)
        super().__init__(whole.design, lp, whole.contrast, near.rows)
        self.whole = whole
        self._near = near

    def solve(self, effects: FloatArray, q: float, guess: FloatArray | None) -> Trial:
        """Run the regression, and check that it stayed within the radius."""
        try:
            return self._checked(super().solve(effects, q, guess))
        except (ConvergenceError, IdentificationError):
            raise OutOfReachError from None

    def solve_in_piece(self, trial: Trial, effects: FloatArray) -> Trial | None:
        """Move within a linear piece, and check that it stayed within the radius."""
        moved = super().solve_in_piece(trial, effects)
        return moved and self._checked(moved)

    def _checked(self, trial: Trial) -> Trial:
        near = self._near
        theta = self.design.coordinates.factor @ trial.solution.coef
        travel = self.design.row_norms.travel(trial.effects - near.effects, theta - near.theta)
        if travel >= near.radius:
            raise OutOfReachError
        return trial


def narrow(problem: InverseProblem, centre: Trial, travel: float) -> NarrowedProblem | None:
    """Return the problem for effects within ``travel`` of the centre, if it is much smaller."""
    coordinates = problem.design.coordinates
    size, width = coordinates.matrix.shape
    if not (isinstance(problem.lp, QuantileLP) and problem.lp.size == size >= _WORTHWHILE_ROWS):
        return None
    solution = centre.solution
    anchor = solution.anchor
    norms = problem.design.row_norms
    stride = size // 2000 | 1
    distances = np.sort(np.abs(anchor.residuals[::stride]) * norms.inverse[::stride])
    radius = _MARGIN * np.hypot(norms.treatment_scale * travel, problem.distance(centre))
    # Leave room for the jitter of the coefficients along the way.
    radius += distances[min(int(np.ceil(100 * width / stride)), len(distances) - 1)]
    radius += np.linalg.norm(coordinates.factor @ solution.coef - anchor.coef)
    if not 100 * solution.tolerance < radius < distances[len(distances) // _SHRINKAGE]:
        return None
    rows = rows_within(anchor.residuals, norms.inverse, problem.weights, radius, 1)
    own_scores = problem.weights[rows] * (solution.q - (anchor.residuals[rows] < 0))
    folded_score = anchor.score - coordinates.matrix.take(rows).transpose_multiply(own_scores)
    scale = solution.tolerance / ZERO
    near = Neighbourhood(centre.effects, anchor.coef, radius, rows, folded_score, scale)
    return NarrowedProblem(problem, near)
