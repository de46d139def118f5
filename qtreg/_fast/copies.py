"""The work that the two copies of a row can share in the stacked regression of Ura (2019).

Values for the copies are arrays of two rows: as untreated, and as treated.
"""

import numpy as np

from qtreg._fast.tiles import TILE, add_gram
from qtreg._jit import compiled
from qtreg._typing import BoolArray, FloatArray
from qtreg.inference.moments import Moments
from qtreg.matrix.base import DesignMatrix
from qtreg.solvers.orthonormal import Orthonormal
from qtreg.solvers.quantile_lp import QuantileLP


class CopiesLP:
    """The quantile LP on the copies that are ``possible``; the others never have weight.

    Every row has one such copy at least.
    """

    def __init__(
        self, y: FloatArray, matrix: FloatArray, weights: FloatArray, possible: BoolArray
    ) -> None:
        self._possible = possible
        self._copies = np.flatnonzero(possible)
        self._as_treated = 1.0 * (self._copies >= len(y))
        rows = self._copies % len(y)
        self._y = y[rows]
        # Each row keeps its total weight, so the coordinates that break ties are those of all.
        self._coordinates = Orthonormal(matrix[rows], (weights / possible.sum(axis=0))[rows])

    def solve(
        self, effect: float, weights: FloatArray, q: float, guess: FloatArray | None
    ) -> tuple[FloatArray, FloatArray]:
        """Return the coefficients, and all copies' residuals, which are zero on the fit."""
        lp = QuantileLP(self._coordinates, weights.take(self._copies))
        outcomes = self._y - effect * self._as_treated
        solution = lp.solve(outcomes, q, None if guess is None else guess[-lp.width :])
        residuals = np.empty(weights.shape)
        _unpack(solution.residuals, self._possible, effect, solution.tolerance, residuals)
        return solution.coef, residuals


class CopiesMoments(Moments):
    """The moments of a stacked ``matrix``, each half of which is ``columns`` transposed."""

    def __init__(self, matrix: DesignMatrix, columns: FloatArray, weights: FloatArray) -> None:
        super().__init__(matrix, matrix, weights)
        self._columns = columns

    def jacobian(self, densities: FloatArray) -> FloatArray:
        """Return J, reading each row once."""
        width = len(self._columns)
        padded = np.zeros((width + 4, width + 4))
        _add_jacobian(self._columns, self.weights, densities, padded)
        return padded[:width, :width]


@compiled
def _add_jacobian(
    columns: FloatArray, weights: FloatArray, densities: FloatArray, out: FloatArray
) -> None:
    """Gather the rows that lie within the kernel, a tile at a time, and add up their products."""
    width, size = columns.shape
    factors = np.empty(size + 1)
    rows = np.empty(size + 1, np.uintp)
    count = 0
    for i in range(size):
        factor = weights[i] * densities[i] + weights[size + i] * densities[size + i]
        rows[np.uintp(count)] = i
        factors[np.uintp(count)] = factor
        count += factor != 0.0
    tile = np.empty((width, TILE))
    for start in range(0, count, TILE):
        stop = min(start + TILE, count)
        near = rows[start:stop]
        for j in range(width):
            for i in range(len(near)):
                tile[j, i] = columns[j, near[i]]
        add_gram(tile, factors[start:stop], out)
    for j in range(width):
        for k in range(j):
            out[k, j] = out[j, k]


@compiled
def _unpack(
    solved: FloatArray, possible: BoolArray, effect: float, tolerance: float, out: FloatArray
) -> None:
    """Lay out the possible copies' residuals, and derive each missing one from its twin."""
    size = out.shape[1]
    place = 0
    for copy in range(2):
        for row in range(size):
            out[copy, row] = solved[min(place, len(solved) - 1)]
            place += possible[copy, row]
    for row in range(size):
        untreated = out[0, row] if possible[0, row] else out[1, row] + effect
        treated = out[1, row] if possible[1, row] else out[0, row] - effect
        out[0, row] = untreated if abs(untreated) > tolerance else 0.0
        out[1, row] = treated if abs(treated) > tolerance else 0.0


@compiled
def copies_weights(nu: FloatArray, weights: FloatArray, p0: float, p1: float) -> FloatArray:
    """Return w (1 - p1 - nu)+ and w (nu - p0)+."""
    out = np.empty((2, len(nu)))
    for row in range(len(nu)):
        out[0, row] = max(1 - p1 - nu[row], 0.0) * weights[row]
        out[1, row] = max(nu[row] - p0, 0.0) * weights[row]
    return out


@compiled
def combine_scores(
    residuals: FloatArray,
    q: float,
    tied: float,
    nu: FloatArray,
    d: FloatArray,
    p0: float,
    p1: float,
    out: FloatArray,
) -> None:
    """Fill in the rows ``projected``, ``derivative`` and ``reported`` of a ``StackedFit``.

    ``tied`` is the score of the copies on the fit.
    """
    for row in range(len(d)):
        untreated = tied if residuals[0, row] == 0 else q - (residuals[0, row] < 0)
        treated = tied if residuals[1, row] == 0 else q - (residuals[1, row] < 0)
        untreated_share = max(1 - p1 - nu[row], 0.0)
        treated_share = max(nu[row] - p0, 0.0)
        out[0, row] = untreated * untreated_share + treated * treated_share
        out[1, row] = treated * (treated_share > 0) - untreated * (untreated_share > 0)
        out[2, row] = untreated * (1 - p1 - d[row]) + treated * (d[row] - p0)
