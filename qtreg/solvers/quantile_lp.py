"""The weighted quantile regression LP, solved exactly from any starting point.

    minimise over b    sum w rho_q(y - x'b),    rho_q(e) = e (q - 1{e < 0})

This is the problem of Koenker and Bassett (1978). A solve has three stages. Newton steps on the
smoothed score bring the fit close. The simplex then pivots on the rows nearest that fit, with all
others folded into one fixed score (Portnoy and Koenker 1997). Last, every row's side is checked
against the true data, by a bound on how far the fit moved or else by a pass over all rows, which
takes back any that changed sides. The answer is therefore exact, whatever a pilot sample suggested.

Fixed noise separates tied rows during the pivots, and the coefficients are then computed from the
true data. A tiny fixed tilt of the objective picks one vertex when several are optimal, so neither
the start nor the order of the rows matters.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from qtreg._fast.wide import approach_wide
from qtreg._fast.window import AllRows
from qtreg._jit import plain
from qtreg._progress import counted, heartbeat
from qtreg._typing import BoolArray, FloatArray, IntArray, SignArray
from qtreg.errors import ConvergenceError, IdentificationError
from qtreg.matrix.base import CheckLossPass, DesignMatrix
from qtreg.solvers import simplex
from qtreg.solvers.check_loss import TILT, CheckLoss, RowWeights
from qtreg.solvers.interior import interior_point, nearest_basis
from qtreg.solvers.orthonormal import Orthonormal, collinear
from qtreg.solvers.ties import JITTER, NOISE, ZERO, noise, residual_scale

_INTERIOR_TILT = 2e-3
_MAX_ROUNDS = 60
_MAX_REFACTORS = 500
# Checking a band of rows beats a pass over all of them once it is this many times smaller.
_BAND_SAVING = 50
_WIDE_COLUMNS = 150
# A window serves several solves, so it has this many times the rows of one.
_SOLVES_IN_WINDOW = 4


@dataclass(frozen=True)
class Solution:
    """An optimal vertex.

    Attributes
    ----------
    coef
        The coefficients on the design's own columns.
    basis
        The rows that the fit passes through.
    signs
        The side on which each row is counted, zero in the basis. It proves optimality.
    near
        Some rows close to the fit, which would be the first to change sides.
    tolerance
        Residuals smaller than this are zero.
    anchor
        The last point at which all rows were read: the vertex itself, or one close by.
    rescan
        Reads all rows at the vertex, if the anchor is elsewhere.
    """

    q: float
    coef: FloatArray
    basis: IntArray
    signs: SignArray
    near: IntArray
    tolerance: float
    anchor: CheckLossPass
    rescan: Callable[[], CheckLossPass] | None = None

    @cached_property
    def point(self) -> CheckLossPass:
        """The vertex, with its residuals and check loss."""
        return self.rescan() if self.rescan else self.anchor

    @property
    def residuals(self) -> FloatArray:
        """The residuals of all rows."""
        return self.point.residuals

    def may_hold(self, near_residuals: FloatArray) -> bool:
        """Whether no near row has clearly changed sides, given their residuals in another fit."""
        return not (self.signs[self.near] * near_residuals < -100 * self.tolerance).any()

    def moved_to(self, coef: FloatArray, point: CheckLossPass, weights: FloatArray) -> Self | None:
        """Return the solution with the same basis at another point, if no row changes sides."""
        if simplex.count_wrong_sides(point.residuals, self.signs, weights, self.tolerance):
            return None
        return replace(self, coef=coef, anchor=point, rescan=None)


class Subproblem(NamedTuple):
    """Some rows of a design, and their loss with the other rows folded in.

    ``scale`` is that of all rows' residuals. These rows' own would set too fine a tolerance.
    """

    rows: IntArray
    loss: CheckLoss
    scale: float | None


class QuantileLP:
    """A design on which quantile regressions are solved, for any outcome and quantile.

    Where the optimum is not unique, a tiny fixed tilt of the objective picks one vertex: that with
    the lowest mean fit, unless several nearly tie in that too. The answer therefore depends on
    neither the start nor the order of the rows.

    Parameters
    ----------
    matrix : ndarray, DesignMatrix or Orthonormal
        Rows by columns, of full column rank among the rows with weight. It is not copied. A caller
        who needs the orthonormal coordinates too makes them, and passes them here.
    weights : ndarray, optional
        Non-negative row weights. By default those of the coordinates, or else all one.
    subproblem : Subproblem, optional
        Solve on these rows alone; see ``folded``.
    """

    def __init__(
        self,
        matrix: FloatArray | DesignMatrix | Orthonormal,
        weights: FloatArray | None = None,
        subproblem: Subproblem | None = None,
    ) -> None:
        if not isinstance(matrix, Orthonormal):
            matrix = Orthonormal(matrix, np.ones(matrix.shape[0]) if weights is None else weights)
        self.coordinates = matrix
        self._subproblem = subproblem
        if subproblem is None:
            summarised = RowWeights.of(matrix.weights if weights is None else weights)
            self._loss = CheckLoss(matrix.matrix, matrix.inverse_norms, summarised)
        else:
            self._loss = subproblem.loss
        self.size, self.width = self._loss.matrix.shape
        self.vertex_size = self.width
        self.weights = self._loss.weights.values
        self._positive = self._loss.weights.positive
        if subproblem is None and self._positive < self.width:
            raise IdentificationError(
                f"Only {self._positive} rows carry weight, fewer than the {self.width} "
                "regressors. Use more rows or fewer regressors."
            )

    def reweighted(self, weights: FloatArray) -> "QuantileLP":
        """Return the same design under other weights, sharing the work done on it."""
        return QuantileLP(self.coordinates, weights)

    def folded(
        self, rows: IntArray, folded_score: FloatArray | None, scale: float | None
    ) -> "QuantileLP":
        """Return the LP on some rows with weight. The others count only through their score."""
        subproblem = Subproblem(rows, self._loss.on(rows, folded_score), scale)
        return QuantileLP(self.coordinates, subproblem=subproblem)

    def refolded(self, folded_score: FloatArray) -> "QuantileLP":
        """Return a ``folded`` LP with another score of the other rows."""
        assert self._subproblem is not None
        loss = replace(self._loss, folded_score=folded_score)
        return QuantileLP(self.coordinates, subproblem=self._subproblem._replace(loss=loss))

    def solve(self, y: FloatArray, q: float, guess: FloatArray | None = None) -> Solution:
        """Minimise the weighted check loss, starting from the coefficients ``guess`` if given."""
        y = plain(y)
        q = float(q)
        centre, basis = self._start(y, q, guess)
        scale = self._scale(centre.residuals, y)
        if basis is None:
            # On large data, spare rows cost far less than the second pass that a missed row brings.
            wanted = self.rows_needed(self._loss.crossings(centre)) + self.size // (30 * self.width)
            rows, radius = self._band(centre.residuals, wanted, scale)
        else:
            wanted = self._crossover_rows
            rows, radius = self._band(centre.residuals, wanted, scale)
            rows = self._union(rows, basis)
        for turn in range(_MAX_ROUNDS):
            heartbeat()
            vertex = self._pivot_on(rows, centre, basis, q, scale)
            if vertex is not None:
                found, signs, theta = vertex
                coef = self.interpolate(found, y) + 0.0
                if not turn and self._holds_within(
                    rows, radius, centre, theta, signs, ZERO * scale
                ):
                    rescan = partial(self._loss.evaluate, y, q, theta)
                    return Solution(q, coef, found, signs, rows, ZERO * scale, centre, rescan)
                point = self._loss.evaluate(y, q, theta)
                new_scale = self._scale(point.residuals, y)
                tolerance = ZERO * new_scale
                wrong = simplex.count_wrong_sides(point.residuals, signs, self.weights, tolerance)
                if not wrong:
                    return Solution(q, coef, found, signs, rows, tolerance, point)
                if wrong < len(rows) // 2 or point.loss < centre.loss:
                    flipped = (signs * point.residuals < -tolerance) & (self.weights > 0)
                    near = self.nearest_rows(point.residuals, self.rows_needed(wrong), new_scale)
                    rows = self._union(rows, near, flipped)
                    centre = point
                    basis = found
                    scale = new_scale
                    continue
            elif len(rows) == self._positive:
                raise collinear()
            wanted = 3 * max(wanted, len(rows))
            rows = self._union(rows, self.nearest_rows(centre.residuals, wanted, scale))
        raise _stalled(q)

    def solve_path(self, y: FloatArray, quantiles: FloatArray) -> FloatArray:
        """Return coefficients by quantile, solving each from its neighbours."""
        coefs = np.empty((self.width, len(quantiles)))
        order = np.argsort(quantiles)
        middle = int(np.abs(quantiles[order] - 0.5).argmin())
        # From the middle upwards, and then downwards.
        places = [*range(middle, len(order)), *range(middle - 1, -1, -1)]
        for place in counted(places, "quantile"):
            here = order[place]
            guess = None
            if place != middle:
                back = 1 if place < middle else -1
                last = order[place + back]
                earlier = order[place + back * min(3, abs(place - middle))]
                guess = coefs[:, last]
                if earlier != last:
                    ahead = quantiles[here] - quantiles[last]
                    ahead /= quantiles[last] - quantiles[earlier]
                    guess = guess + min(ahead, 1.0) * (guess - coefs[:, earlier])
            coefs[:, here] = self.solve(y, quantiles[here], guess).coef
        return coefs

    def interpolate(self, basis: IntArray, values: FloatArray) -> FloatArray:
        """Return the coefficients of the fit that passes through ``values`` at the basis rows."""
        return self.through(basis, values[basis])

    def through(self, basis: IntArray, values: FloatArray) -> FloatArray:
        """Return the same, given one value for each basis row."""
        rows = basis if self._subproblem is None else self._subproblem.rows[basis]
        return lapack.dgesv(self.coordinates.original.rows(rows), values)[2]

    def may_reuse(self, solution: Solution, y: FloatArray) -> bool:
        """Screen ``reuse`` cheaply, given the new outcome at the basis and then the near rows."""
        matrix = self._loss.matrix
        theta = y[: self.width] @ simplex.invert(matrix.rows(solution.basis).T)
        return solution.may_hold(y[self.width :] - matrix.multiply(theta, solution.near))

    def reuse(self, solution: Solution, y: FloatArray) -> Solution | None:
        """Return the solution for another outcome if the same basis is optimal for it."""
        y = plain(y)
        coef = self.interpolate(solution.basis, y) + 0.0
        point = self._loss.evaluate(y, solution.q, self.coordinates.factor @ coef)
        return solution.moved_to(coef, point, self.weights)

    def for_window(
        self, columns: FloatArray, y: FloatArray, inverse_norms: FloatArray, q: float
    ) -> AllRows:
        """Return this design, with a further column among ``columns``, as ``window`` reads it."""
        rows = columns, plain(y), inverse_norms, self.weights, NOISE
        least_rows = _SOLVES_IN_WINDOW * self.rows_needed(0)
        return AllRows(*rows, *self.tilt(q), q, self._loss.weights.mean, least_rows)

    def rows_needed(self, crossings: float) -> int:
        """Return how many nearby rows should hold all that cross the fit on its way."""
        return int(4 * crossings + (8 * self.width + 40) * self.size / self._positive)

    def nearest_rows(self, residuals: FloatArray, count: int, scale: float) -> IntArray:
        """Return about ``count`` rows nearest the fit, and all on it, less those without weight."""
        return self._band(residuals, count, scale)[0]

    def tilt(self, q: float) -> tuple[FloatArray, float]:
        """Return the tie-breaking tilt of the objective, and the smaller slope taken as flat."""
        weights = self._loss.weights
        strength = weights.tilt_strength(q)
        return strength * self._tilt_direction, 1e-4 * strength + 2e-16 * weights.total

    def _union(self, *selections: IntArray | BoolArray) -> IntArray:
        is_chosen = np.zeros(self.size, dtype=bool)
        for rows in selections:
            is_chosen[rows] = True
        return np.flatnonzero(is_chosen)

    def _scale(self, residuals: FloatArray, y: FloatArray) -> float:
        return (self._subproblem and self._subproblem.scale) or residual_scale(residuals, y)

    @cached_property
    def _tilt_direction(self) -> FloatArray:
        """The mean fit's gradient, with fixed noise for vertices that tie in that too."""
        return self.coordinates.mean_row + 0.03 * noise(self.width)[: self.width]

    def _band(self, residuals: FloatArray, count: int, scale: float) -> tuple[IntArray, float]:
        """Return the nearest rows, and how far the fit can move before any other row crosses."""
        if 1.5 * count >= self.size:
            return np.flatnonzero(self.weights), np.inf
        radius = max(self._loss.radius_holding(residuals, count), 10 * ZERO * scale)
        return self._loss.rows_within(residuals, radius), radius

    def _holds_within(
        self,
        rows: IntArray,
        radius: float,
        centre: CheckLossPass,
        theta: FloatArray,
        signs: SignArray,
        tolerance: float,
    ) -> bool:
        """Whether a narrow band of rows is enough to show that every row's sign is right.

        By the Cauchy-Schwarz inequality, no other row crosses a fit that moves under ``radius``.
        """
        shift = theta - centre.coef
        if self.size < _BAND_SAVING * len(rows) or shift @ shift >= radius**2:
            return False
        residuals = centre.residuals[rows] - self._loss.matrix.multiply(shift, rows)
        return not simplex.count_wrong_sides(residuals, signs[rows], self.weights[rows], tolerance)

    def _start(
        self, y: FloatArray, q: float, guess: FloatArray | None
    ) -> tuple[CheckLossPass, IntArray | None]:
        """Return a point near the optimum, and its basis if it is a vertex."""
        theta = self._cold_start(y, q) if guess is None else self.coordinates.factor @ guess
        original = self.coordinates.original
        if self._subproblem is not None or self.width < _WIDE_COLUMNS:
            return self._loss.approach(y, q, theta), None
        # The simplex's own tilt, but strong enough to be felt: a small part of a row a column.
        tilt = _INTERIOR_TILT * self.width / TILT * self.tilt(q)[0]
        if original.has_cheap_gram:
            start = self.coordinates.inverse @ theta
            tilt = self.coordinates.factor.T @ tilt
            coef = interior_point(original, y, self.weights, q, start, tilt)
            return self._cross_over(y, q, self._loss.evaluate(y, q, self.coordinates.factor @ coef))
        return self._cross_over(y, q, approach_wide(self._loss, y, q, theta, tilt))

    def _cross_over(
        self, y: FloatArray, q: float, point: CheckLossPass
    ) -> tuple[CheckLossPass, IntArray | None]:
        """Move from an interior point to a vertex beside it, to spare a pivot for each column."""
        scale = self._scale(point.residuals, y)
        near = self.nearest_rows(point.residuals, self._crossover_rows, scale)
        distances = np.abs(point.residuals[near]) * self.coordinates.inverse_norms[near]
        places = nearest_basis(self._loss.matrix.rows(near), distances)
        if places is None:
            return point, None
        basis = near[places]
        vertex = self.coordinates.factor @ self.interpolate(basis, y)
        return self._loss.evaluate(y, q, vertex), basis

    @property
    def _crossover_rows(self) -> int:
        return 3 * self.width * self.size // self._positive

    def _cold_start(self, y: FloatArray, q: float) -> FloatArray:
        """Return theta from least squares, shifted to the residuals' quantile."""
        matrix = self._loss.matrix
        theta = matrix.transpose_multiply(self.weights * y) / self._loss.weights.total
        sample = slice(None, None, (self.size // 2000) | 1)
        residuals = y[sample] - matrix.multiply(theta, sample)
        rank = int(q * len(residuals))
        return theta + np.partition(residuals, rank)[rank] * self.coordinates.mean_row

    def _pivot_on(
        self, rows: IntArray, centre: CheckLossPass, start: IntArray | None, q: float, scale: float
    ) -> tuple[IntArray, SignArray, FloatArray] | None:
        """Return the basis, all signs and coefficients that are optimal if only ``rows`` cross."""
        columns = np.ascontiguousarray(self._loss.matrix.rows(rows).T)
        weights = self.weights[rows]
        exact = centre.residuals[rows]
        residuals = exact.copy()
        signs = np.empty(len(rows))
        tilt, flat = self.tilt(q)
        score = centre.score - tilt
        shifts = noise(len(rows)), JITTER * scale
        simplex.separate_ties(columns, weights, *shifts, residuals, signs, score)
        edges: FloatArray
        if start is None:
            basis = np.array([simplex.ARTIFICIAL] * self.width, dtype=np.intp)
            edges = np.zeros((self.width, self.width))
            edges.ravel()[:: self.width + 1] = 1.0
        else:
            basis = np.searchsorted(rows, start)
            edges = simplex.invert(columns[:, basis])
            score -= columns[:, basis] @ (weights[basis] * (q - (signs[basis] < 0)))
            residuals[basis] = signs[basis] = 0.0
        limit = 100 + 5 * self.width
        for _ in range(_MAX_REFACTORS):
            status, pivots = simplex.pivot_in_turns(
                columns, residuals, signs, weights, score, basis, edges, q, flat, limit
            )
            if status == simplex.UNBOUNDED:
                return None
            if pivots == 0:
                all_signs = np.empty(self.size, np.int8)
                simplex.signs_of(centre.residuals, rows, signs, all_signs)
                return rows[basis], all_signs, centre.coef + exact[basis] @ edges
            if simplex.ARTIFICIAL not in basis.tolist():
                edges = simplex.invert(columns[:, basis])
        raise _stalled(q)


def _stalled(q: float) -> ConvergenceError:
    return ConvergenceError(
        f"The simplex did not finish at q = {q:g}. Drop nearly collinear regressors, "
        "or centre those whose level dwarfs their spread."
    )
