"""The weighted quantile regression LP, solved exactly from any starting point.

A solve has three stages. Newton steps on the smoothed score bring the fit close. The simplex then
pivots on the rows nearest that fit, with all others folded into one fixed score (Portnoy and
Koenker 1997). A last pass checks every row's side against the true data, and takes back any row
that changed sides.
"""

import copy
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from qtreg._typing import FloatArray, IntArray, SignArray
from qtreg.errors import ConvergenceError, IdentificationError
from qtreg.solvers import simplex
from qtreg.solvers.interior import interior_point
from qtreg.solvers.orthonormal import Orthonormal, collinear
from qtreg.solvers.ties import NOISE, ZERO, jitter, residual_scale

_TILT = 1e-6
_MAX_NEWTON_STEPS = 15
_MAX_ROUNDS = 60
_MAX_REFACTORS = 500
_WIDE_COLUMNS = 150
_WIDE_ROWS_PER_COLUMN = 30


class Point(NamedTuple):
    """Coefficients in orthonormal coordinates, with what one pass over the rows tells of them."""

    theta: FloatArray
    residuals: FloatArray
    score: FloatArray
    loss: float


@dataclass(frozen=True)
class Solution:
    """An optimal vertex.

    Attributes
    ----------
    coef, residuals, loss
        The coefficients on the design's own columns, the residuals and the weighted check loss.
    basis
        The rows that the fit passes through.
    signs
        The side on which each row is counted, zero in the basis. It proves optimality.
    score
        The sum of weight times (q - 1{residual < 0}) times row, in orthonormal coordinates.
    near
        Some rows close to the fit, which would be the first to change sides.
    tolerance
        Residuals smaller than this are zero.
    """

    q: float
    coef: FloatArray
    residuals: FloatArray
    loss: float
    basis: IntArray
    signs: SignArray
    score: FloatArray
    near: IntArray
    tolerance: float


class QuantileLP:
    """A design on which quantile regressions are solved, for any outcome and quantile.

    Where the optimum is not unique, a tiny fixed tilt of the objective picks the vertex with the
    lowest mean fit. The answer therefore depends on neither the start nor the order of the rows.

    Parameters
    ----------
    matrix : ndarray
        Rows by columns, of full column rank among the rows with weight. It is not copied.
    weights : ndarray, optional
        Non-negative row weights.
    """

    def __init__(self, matrix: FloatArray, weights: FloatArray | None = None) -> None:
        weights = np.ones(len(matrix)) if weights is None else weights
        self.matrix = matrix
        self.frame = Orthonormal(matrix, weights)
        self.columns = self.frame.columns
        self.width, self.size = self.columns.shape
        self._set_weights(weights)
        self._folded_score: FloatArray | None = None
        self._level = self.columns @ self.weights / self._total
        self._tilt = self._level + 0.03 * np.resize(NOISE[: self.width], self.width)
        # A row with high leverage moves further when the coefficients change.
        leverage = np.einsum("ki,ki->i", self.columns, self.columns)
        self.stiffness = 1.0 / np.sqrt(leverage + 1e-12)

    def reweighted(self, weights: FloatArray) -> Self:
        """Return the same design under other weights, sharing the work done on it."""
        other = copy.copy(self)
        other._set_weights(weights)
        return other

    def folded(self, solution: Solution, rows: IntArray) -> Self:
        """Return the LP on some rows with weight, the others being held on the solution's sides."""
        other = copy.copy(self)
        other.matrix, other.columns = self.matrix[rows], self.columns.take(rows, axis=1)
        other.weights, other.stiffness = self.weights[rows], self.stiffness[rows]
        other.size = other._weighted_rows = len(rows)
        scores = other.weights * (solution.q - (solution.residuals[rows] < 0))
        other._folded_score = solution.score - other.columns @ scores
        return other

    def solve(self, y: FloatArray, q: float, guess: FloatArray | None = None) -> Solution:
        """Minimise the weighted check loss, starting from the coefficients ``guess`` if given."""
        y, q = np.require(y, np.float64, ["C", "W"]), float(q)
        theta = self._cold_start(y, q) if guess is None else self.frame.factor @ guess
        centre = self._approach(y, q, self._scan(y, q, theta))
        scale = residual_scale(centre.residuals, y)
        wanted = self.rows_needed(self._crossings(centre))
        rows = self.nearest_rows(centre.residuals, wanted, scale)
        basis = None
        for _ in range(_MAX_ROUNDS):
            vertex = self._pivot_on(rows, centre, basis, q, scale)
            if vertex is not None:
                found, signs, theta = vertex
                point = self._scan(y, q, theta)
                new_scale = residual_scale(point.residuals, y)
                tolerance = ZERO * new_scale
                wrong = simplex.count_wrong_sides(point.residuals, signs, self.weights, tolerance)
                if not wrong:
                    return self._solution(y, q, point, found, signs, rows, tolerance)
                if wrong < len(rows) // 2 or point.loss < centre.loss:
                    flipped = (signs * point.residuals < -tolerance) & (self.weights > 0)
                    near = self.nearest_rows(point.residuals, self.rows_needed(wrong), new_scale)
                    rows = np.unique(np.concatenate([rows, near, np.flatnonzero(flipped)]))
                    centre, basis, scale = point, found, new_scale
                    continue
            elif len(rows) == self._weighted_rows:
                raise collinear()
            wanted = 3 * max(wanted, len(rows))
            rows = np.union1d(rows, self.nearest_rows(centre.residuals, wanted, scale))
        raise _stalled(q)

    def solve_path(self, y: FloatArray, quantiles: FloatArray) -> FloatArray:
        """Return coefficients by quantile, solving each from its neighbours."""
        coefs = np.empty((self.width, len(quantiles)))
        order = np.argsort(quantiles)
        middle = int(np.abs(quantiles[order] - 0.5).argmin())
        coefs[:, order[middle]] = self.solve(y, quantiles[order[middle]]).coef
        for walk in (order[middle:], order[middle::-1]):
            for step in range(1, len(walk)):
                here, last, earlier = walk[step], walk[step - 1], walk[max(step - 3, 0)]
                guess = coefs[:, last]
                if earlier != last:
                    ahead = quantiles[here] - quantiles[last]
                    ahead /= quantiles[last] - quantiles[earlier]
                    guess = guess + min(ahead, 1.0) * (guess - coefs[:, earlier])
                coefs[:, here] = self.solve(y, quantiles[here], guess).coef
        return coefs

    def interpolate(self, basis: IntArray, values: FloatArray) -> FloatArray:
        """Return the coefficients of the fit that passes through ``values`` at the basis rows."""
        return lapack.dgesv(self.matrix[basis], values[basis])[2]

    def may_reuse(self, solution: Solution, y: FloatArray) -> bool:
        """Screen ``reuse`` cheaply, given the new outcome at the basis and then the near rows."""
        theta = y[: self.width] @ simplex.invert(self.columns[:, solution.basis])
        residuals = y[self.width :] - theta @ self.columns.take(solution.near, axis=1)
        return not (solution.signs[solution.near] * residuals < -100 * solution.tolerance).any()

    def reuse(self, solution: Solution, y: FloatArray) -> Solution | None:
        """Return the solution for another outcome if the same basis is optimal for it."""
        basis, signs, tolerance = solution.basis, solution.signs, solution.tolerance
        y = np.require(y, np.float64, ["C", "W"])
        point = self._scan(y, solution.q, self.frame.factor @ self.interpolate(basis, y))
        if simplex.count_wrong_sides(point.residuals, signs, self.weights, tolerance):
            return None
        return self._solution(y, solution.q, point, basis, signs, solution.near, tolerance)

    def project(self, values: FloatArray) -> FloatArray:
        """Return roughly the least-squares coefficients: exactly, unless reweighted."""
        return self.frame.inverse @ (self.columns @ (values.T * self.weights).T) / self._total

    def rows_needed(self, crossings: float) -> int:
        """Return how many nearby rows should hold all that cross the fit on its way."""
        return int(4 * crossings + (8 * self.width + 40) * self.size / self._weighted_rows)

    def nearest_rows(self, residuals: FloatArray, count: int, scale: float) -> IntArray:
        """Return about ``count`` rows nearest the fit, and all on it, less those without weight."""
        if 1.5 * count >= self.size:
            return np.flatnonzero(self.weights)
        reach = max(self._reach(residuals, count), 10 * ZERO * scale)
        return simplex.rows_within(residuals, self.stiffness, self.weights, reach, 1)

    def tilt(self, q: float) -> tuple[FloatArray, float]:
        """Return the tie-breaking tilt of the objective, and the smaller slope taken as flat."""
        strength = _TILT * self._light_weight * min(1.0, 10 * q, 10 * (1 - q))
        return strength * self._tilt, 1e-4 * strength + 2e-16 * self._total

    def _set_weights(self, weights: FloatArray) -> None:
        self.weights = np.require(weights, np.float64, ["C", "W"])
        self._total = float(self.weights.sum())
        self._weighted_rows = int(np.count_nonzero(self.weights))
        if self._weighted_rows < self.width:
            raise IdentificationError(
                f"Only {self._weighted_rows} rows carry weight, fewer than the {self.width} "
                "regressors. Use more rows or fewer regressors."
            )
        self._mean_weight, mean = self._total / self.size, self._total / self._weighted_rows
        self._light_weight = max(float(self.weights.min()), 0.01 * mean)

    def _scan(self, y: FloatArray, q: float, theta: FloatArray) -> Point:
        residuals, score = np.empty(self.size), np.empty(self.width)
        loss = simplex.scan(self.columns, y, self.weights, theta, q, residuals, score)
        if self._folded_score is not None:
            score, loss = score + self._folded_score, loss - float(self._folded_score @ theta)
        return Point(theta, residuals, score, loss)

    def _crossings(self, point: Point) -> float:
        """Estimate how many rows must change sides: each takes about one weight off the score."""
        return float(point.score @ point.score) ** 0.5 / self._mean_weight

    def _reach(self, residuals: FloatArray, count: int) -> float:
        """Estimate from a sample how far from the fit the nearest ``count`` rows lie."""
        stride = max(count // 48, self.size // 2000) | 1
        sample = np.abs(residuals[::stride]) * self.stiffness[::stride]
        rank = min(max(count // stride, 48), len(sample) - 1)
        sample.partition(rank)
        # So close to the fit, rows are spread evenly.
        return float(sample[rank]) * min(1.0, count / (rank * stride))

    def _cold_start(self, y: FloatArray, q: float) -> FloatArray:
        theta = self.columns @ (self.weights * y) / self._total
        if self.width >= _WIDE_COLUMNS and self.size <= _WIDE_ROWS_PER_COLUMN * self.width:
            return interior_point(self.columns * self.weights, y * self.weights, q, theta)
        sample = slice(None, None, (self.size // 2000) | 1)
        residuals = y[sample] - theta @ self.columns[:, sample]
        rank = int(q * len(residuals))
        return theta + np.partition(residuals, rank)[rank] * self._level

    def _approach(self, y: FloatArray, q: float, point: Point) -> Point:
        """Take Newton steps while they are cheaper than the pivots that they save."""
        for _ in range(_MAX_NEWTON_STEPS):
            crossings = self._crossings(point)
            if crossings < 3 * self.width + 100 + self.size / (40 * self.width):
                break
            step = self._newton_step(point, crossings)
            if step is None:
                break
            trial = self._scan(y, q, point.theta + step)
            for _ in range(3):
                if trial.loss < point.loss:
                    break
                before, after = point.score @ step, trial.score @ step
                step = step * (0.7 * before / (before - after) if after < 0 < before else 0.3)
                trial = self._scan(y, q, point.theta + step)
            if not trial.loss < point.loss:
                break
            point = trial
            if self._crossings(point) > 0.9 * crossings and crossings < 30 * self.width:
                break
        return point

    def _newton_step(self, point: Point, crossings: float) -> FloatArray | None:
        enough = 30 * self.width + 200 + self.size // (20 * self.width)
        count = int(min(max(2 * crossings, enough), 0.7 * self.size))
        thinning = (count // (2 * enough)) | 1
        reach = self._reach(point.residuals, count)
        rows = simplex.rows_within(point.residuals, self.stiffness, self.weights, reach, thinning)
        density = self.weights[rows] * self.stiffness[rows]
        near = self.columns.take(rows, axis=1) * np.sqrt(density)
        hessian = near @ near.T
        # The ridge covers directions, such as rare dummies, that the band misses.
        hessian.flat[:: self.width + 1] += 0.02 * hessian.trace() / self.width
        _, step, failed = lapack.dposv(hessian, point.score)
        return None if failed or reach == 0 else step * (2 * reach / thinning)

    def _pivot_on(
        self, rows: IntArray, centre: Point, start: IntArray | None, q: float, scale: float
    ) -> tuple[IntArray, SignArray, FloatArray] | None:
        """Return the basis, all signs and coefficients that are optimal if only ``rows`` cross."""
        columns, weights = self.columns.take(rows, axis=1), self.weights[rows]
        exact = centre.residuals[rows]
        # Jitter separates tied rows, so that pivots cannot cycle.
        residuals = exact + jitter(len(rows), scale)
        signs = np.copysign(1.0, residuals)
        correction = np.subtract(exact < 0, residuals < 0, dtype=float)
        edges: FloatArray
        if start is None:
            basis, edges = np.full(self.width, simplex.ARTIFICIAL), np.eye(self.width)
        else:
            basis = np.searchsorted(rows, start)
            edges = simplex.invert(columns[:, basis])
            residuals[basis] = signs[basis] = 0.0
            correction[basis] = (exact[basis] < 0) - q
        tilt, flat = self.tilt(q)
        score = centre.score + columns @ (weights * correction) - tilt
        limit = 100 + 5 * self.width
        for _ in range(_MAX_REFACTORS):
            status, pivots = simplex.pivot(
                columns, residuals, signs, weights, score, basis, edges, q, flat, limit
            )
            if status == simplex.UNBOUNDED:
                return None
            if pivots == 0:
                all_signs = 1 - 2 * (centre.residuals < 0).view(np.int8)
                all_signs[rows] = signs
                return rows[basis], all_signs, centre.theta + exact[basis] @ edges
            if basis.min() != simplex.ARTIFICIAL:
                edges = simplex.invert(columns[:, basis])
        raise _stalled(q)

    def _solution(
        self,
        y: FloatArray,
        q: float,
        point: Point,
        basis: IntArray,
        signs: SignArray,
        near: IntArray,
        tolerance: float,
    ) -> Solution:
        coef = self.interpolate(basis, y) + 0.0
        return Solution(
            q, coef, point.residuals, point.loss, basis, signs, point.score, near, tolerance
        )


def _stalled(q: float) -> ConvergenceError:
    return ConvergenceError(
        f"The simplex did not finish at q = {q:g}. Drop nearly collinear regressors, "
        "or centre those whose level dwarfs their spread."
    )
