"""The quantile regression LP with fixed effects, solved exactly without their dummies.

    minimise over b and a    sum w rho_q(y - x'b - z'a)

A solve has the three stages of ``quantile_lp``. Newton steps on the profiled loss come close. An
interior point then solves on the rows near that fit. It leaves out the other rows, which stay on
their sides, and the groups with no near row, which stay on their anchors. Last, every row's side is
checked, and any that changed is taken back in.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from qtreg._progress import counted
from qtreg._typing import BoolArray, FloatArray, IntArray, SignArray
from qtreg.errors import ConvergenceError
from qtreg.matrix.absorbed import AbsorbedMatrix, NormalEquations
from qtreg.matrix.base import CheckLossPass
from qtreg.solvers.check_loss import Profile, ProfiledLoss, RowWeights
from qtreg.solvers.interior import Optimum, solve_rows
from qtreg.solvers.orthonormal import Orthonormal, WithinOrthonormal
from qtreg.solvers.quantile_lp import QuantileLP, Solution
from qtreg.solvers.simplex import count_wrong_sides
from qtreg.solvers.ties import ZERO, residual_scale

_MAX_ROUNDS = 40
_REFINEMENTS = 2
_RIDGE = 1e-11
# A fit that moves this many times further than its rows lay has nothing to stop it.
_RUNAWAY = 30


class FreeRows(NamedTuple):
    """Some rows, their design, the places of its coefficients, and the score of the other rows."""

    rows: IntArray
    matrix: AbsorbedMatrix
    places: IntArray
    held_score: FloatArray


class AbsorbedLP:
    """A design with fixed effects, which answers as ``QuantileLP`` does.

    Coefficients hold the slopes and then the effects. A solution's basis holds every row that must
    lie on the fit, which ties can make more than ``vertex_size``.

    Attributes
    ----------
    width
        The number of slopes.
    vertex_size
        At most how many rows lie on a fit without ties.
    """

    def __init__(self, coordinates: WithinOrthonormal, weights: FloatArray | None = None) -> None:
        self.coordinates = coordinates
        self._matrix = coordinates.matrix
        self._weights = RowWeights.of(coordinates.weights if weights is None else weights)
        self.weights = self._weights.values
        self.size, self.width = self._matrix.explicit.shape
        counts = self._matrix.effects.counts
        self.vertex_size = self.width + sum(counts) - len(counts) + 1
        self._unknowns = self.width + sum(counts[1:])
        # The latest of each is kept, since a search asks for the same one many times over.
        self._loss: ProfiledLoss | None = None
        self._basis: tuple[FreeRows, NormalEquations] | None = None

    def __reduce__(self) -> tuple[type, tuple[WithinOrthonormal, FloatArray]]:
        return AbsorbedLP, (self.coordinates, self.weights)

    def reweighted(self, weights: FloatArray) -> "AbsorbedLP":
        """Return the same design under other weights."""
        return AbsorbedLP(self.coordinates, weights)

    def _loss_at(self, q: float) -> ProfiledLoss:
        """Return the loss at one quantile."""
        loss = self._loss
        if loss is None or loss.q != q:
            loss = self._loss = ProfiledLoss(self._matrix, self._weights, float(q))
        return loss

    def solve(self, y: FloatArray, q: float, guess: FloatArray | None = None) -> Solution:
        """Minimise the weighted check loss, starting from the coefficients ``guess`` if given."""
        loss = self._loss_at(q)
        coordinates = self.coordinates
        start = coordinates.to_theta(self._cold_start(y, q) if guess is None else guess)
        centre = loss.approach(y, start)
        wanted = self.rows_needed(loss.crossings(centre))
        is_free = np.zeros(self.size, dtype=bool)
        for _ in range(_MAX_ROUNDS):
            scale = residual_scale(centre.residuals, y)
            is_free |= self._is_near(centre.residuals, centre.anchors, wanted, scale)
            part = self._subproblem(centre, is_free)
            theta, signs, bounded = self._solve_on(part, loss, centre, scale)
            residuals = y - self._matrix.multiply(theta)
            tolerance = ZERO * residual_scale(residuals, y)
            signs[part.rows[signs[part.rows] * residuals[part.rows] < 0]] = 0
            wrong = count_wrong_sides(residuals, signs, self.weights, tolerance)
            if bounded and not wrong:
                basis = np.flatnonzero((signs == 0) & (self.weights > 0))
                point = self._point(theta, residuals, q)
                coef = coordinates.from_theta(theta)
                return Solution(loss.q, coef, basis, signs, part.rows, tolerance, point)
            if len(part.rows) == self._weights.positive:
                break

            # The rows that a straight path would cross first are those that could stop the fit.
            crossed = np.flatnonzero((signs * residuals < -tolerance) & (self.weights > 0))
            distances = np.abs(centre.residuals[crossed] / residuals[crossed])
            is_free[crossed[np.argsort(distances)[: len(part.rows) + 100]]] = True
            if bounded and (moved := loss.evaluate(y, theta)).loss < centre.loss:
                centre = moved
                wanted = min(self.rows_needed(wrong), wanted)
            else:
                wanted *= 2
        raise ConvergenceError(
            f"The fit with fixed effects did not finish at q = {q:g}. Drop nearly collinear "
            "regressors, or check the outcome and the weights for extreme values."
        )

    def solve_path(self, y: FloatArray, quantiles: FloatArray) -> FloatArray:
        """Return coefficients by quantile."""
        each = counted(quantiles.tolist(), "quantile")
        return np.column_stack([self.solve(y, q).coef for q in each])

    def interpolate(self, basis: IntArray, values: FloatArray) -> FloatArray:
        """Return the coefficients of the fit that comes nearest to ``values`` at the basis rows."""
        return self.coordinates.from_theta(self._through(basis, values[basis]))

    def may_reuse(self, solution: Solution, y: FloatArray) -> bool:
        """Screen ``reuse`` cheaply, given the new outcome at the basis and then the near rows."""
        count = len(solution.basis)
        theta = self._through(solution.basis, y[:count])
        return solution.may_hold(y[count:] - self._matrix.multiply(theta, solution.near))

    def reuse(self, solution: Solution, y: FloatArray) -> Solution | None:
        """Return the solution for another outcome if the same scores are optimal for it."""
        basis = solution.basis
        theta = self._through(basis, y[basis])
        residuals = y - self._matrix.multiply(theta)
        if np.abs(residuals[basis]).max() > solution.tolerance:
            return None
        point = self._point(theta, residuals, solution.q)
        return solution.moved_to(self.coordinates.from_theta(theta), point, self.weights)

    def rows_needed(self, crossings: float) -> int:
        """Return how many nearby rows should hold all that cross the fit on its way."""
        return int(4 * crossings + 8 * self._unknowns + 100)

    def _is_near(
        self, residuals: FloatArray, anchors: IntArray, count: int, scale: float
    ) -> BoolArray:
        """Flag about ``count`` rows nearest the fit and all on it, other than the anchors."""
        has_weight = self.weights > 0
        if 3 * count >= self._weights.positive:
            return has_weight
        # A residual moves with its own row of the design, and with that of its group's anchor.
        lengths = self._lengths + self._lengths[anchors][self._matrix.effects.groups]
        distances = np.where(has_weight, np.abs(residuals) / lengths, np.inf)
        distances[anchors] = np.inf
        radius = np.partition(distances, count)[count]
        return distances <= max(radius, 10 * ZERO * scale)

    def _subproblem(self, centre: Profile, is_free: BoolArray) -> FreeRows:
        """Return the problem on the flagged rows and the anchors of their groups."""
        is_free = is_free.copy()
        is_free[centre.anchors[self._matrix.effects.groups[is_free]]] = True
        part = self._on(np.flatnonzero(is_free))
        own = part.matrix.transpose_multiply(centre.scores[part.rows])
        return part._replace(held_score=centre.score[part.places] - own)

    def _solve_on(
        self, part: FreeRows, loss: ProfiledLoss, centre: Profile, scale: float
    ) -> tuple[FloatArray, SignArray, bool]:
        """Return the optimum if only these rows cross, all rows' sides, and whether it is one."""
        residuals = centre.residuals[part.rows]
        distances = np.abs(residuals)
        off_fit = distances[distances > 10 * ZERO * scale]
        typical = float(np.median(off_fit)) if len(off_fit) else scale
        is_whole = len(part.rows) == self._weights.positive
        reach = np.inf if is_whole else _RUNAWAY * max(distances.max(), typical)
        weights = self.weights[part.rows]
        problem = weights, loss.q, part.held_score
        found = solve_rows(part.matrix, residuals, *problem, typical, reach)
        for _ in range(_REFINEMENTS):
            # A row very near the fit can pass for one on it. A solve at that scale tells which.
            left = residuals - part.matrix.multiply(found.shift)
            miss = 0.0 if found.signs is None else np.abs(left[found.signs == 0]).max(initial=0.0)
            if miss <= 0.1 * ZERO * scale:
                break
            closer = solve_rows(part.matrix, left, *problem, miss, reach)
            if closer.signs is None:
                break
            found = Optimum(found.shift + closer.shift, closer.signs)

        shift = np.zeros(len(centre.theta))
        shift[part.places] = found.shift
        is_held = np.ones(len(shift), dtype=bool)
        is_held[part.places] = False
        is_held = is_held[loss.groups]
        shift[loss.groups] -= is_held * self._matrix.multiply(shift, centre.anchors)
        signs = 1 - 2 * (centre.residuals < 0).view(np.int8)
        signs[centre.anchors] = 0
        signs[part.rows] = 0 if found.signs is None else found.signs
        # A level that none of these rows has is free to move, unless its score is zero already.
        is_missing = np.abs(centre.score) > 1e-3 * np.abs(loss.tilt)
        is_missing[part.places] = is_missing[loss.groups] = False
        bounded = found.signs is not None and (is_whole or not is_missing.any())
        return centre.theta + shift, signs, bounded

    def _on(self, rows: IntArray) -> FreeRows:
        effects, levels = self._matrix.effects.take(rows)
        matrix = AbsorbedMatrix(self._matrix.explicit.take(rows), effects)
        places = np.append(np.arange(self.width), self.width + levels)
        return FreeRows(rows, matrix, places, np.zeros(len(places)))

    def _through(self, basis: IntArray, values: FloatArray) -> FloatArray:
        """Return the least-squares fit to the values at some rows, in orthonormal coordinates."""
        latest = self._basis
        if latest is None or latest[0].rows is not basis:
            part = self._on(basis)
            latest = self._basis = part, NormalEquations(part.matrix, np.ones(len(basis)), _RIDGE)
        part, equations = latest
        own = np.zeros(len(part.places))
        for _ in range(3):
            left = values - part.matrix.multiply(own)
            own += equations.solve(part.matrix.transpose_multiply(left))
        theta = np.zeros(self._matrix.shape[1])
        theta[part.places] = own
        return theta

    def _point(self, theta: FloatArray, residuals: FloatArray, q: float) -> CheckLossPass:
        scores = self.weights * (q - (residuals < 0))
        total = self._matrix.transpose_multiply(scores)
        return CheckLossPass(theta, residuals, total, float(scores @ residuals))

    def _cold_start(self, y: FloatArray, q: float) -> FloatArray:
        """Start from least squares, on an outcome whose outliers within the groups are cut back."""
        within = self._loss_at(q).evaluate(y, np.zeros(self._matrix.shape[1])).residuals
        limit = 20 * residual_scale(within, y)
        return self.coordinates.regress(y - within + within.clip(-limit, limit))

    @cached_property
    def _lengths(self) -> FloatArray:
        """The rows' lengths, were the further factors' dummies orthonormal too."""
        effects = self._matrix.effects
        squares = self._matrix.explicit.squared_row_norms() + 0.1
        sizes = effects.totals(np.ones(self.size))
        for places in effects.places[1:]:
            squares += self.size / sizes[places]
        return np.sqrt(squares)


AnyLP = QuantileLP | AbsorbedLP


def quantile_lp(coordinates: Orthonormal, weights: FloatArray | None = None) -> AnyLP:
    """Return the solver that suits a design, with fixed effects or without."""
    if isinstance(coordinates, WithinOrthonormal):
        return AbsorbedLP(coordinates, weights)
    return QuantileLP(coordinates, weights)
