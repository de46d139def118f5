"""Design matrices (X, Z) whose fixed effects Z are never written out as dummies.

Least squares on them solves Z'W Z a = t. Write Z = (Z_1, Z_2), with Z_1 the largest factor. Its
block D = Z_1'W Z_1 is diagonal, and eliminating it leaves the Schur complement

    S = Z_2'W Z_2 - Z_2'W Z_1 D^-1 Z_1'W Z_2.

Redundant levels make S singular. A tiny ridge, in proportion to each level's weight, picks the
solution whose further effects are least, and so have mean zero wherever that is a free choice.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from qtreg._jit import compiled
from qtreg._progress import heartbeat
from qtreg._rows import ALL, Rows
from qtreg._typing import FloatArray, IntArray
from qtreg.matrix.base import DesignMatrix
from qtreg.matrix.dense import DenseMatrix, InMemoryMatrix
from qtreg.matrix.effects import FixedEffects

# With more further levels than this, S is stored and factored as a sparse matrix.
DENSE_LEVELS = 6000
_RIDGE = 1e-9


class AbsorbedMatrix(DesignMatrix):
    """Explicit columns X, and after them the dummies Z.

    Its coefficients are the slopes followed by the effects. Only X can be read or replaced.
    """

    effects: FixedEffects

    def __init__(self, explicit: DesignMatrix, effects: FixedEffects) -> None:
        self._explicit = explicit
        self.effects = effects
        self._slopes = explicit.shape[1]
        self.shape = (effects.size, self._slopes + effects.width)

    @property
    def explicit(self) -> DesignMatrix:
        """X."""
        return self._explicit

    def rows(self, rows: Rows) -> FloatArray:
        """Refuse: whoever needs rows reads those of ``explicit``."""
        raise TypeError("The dummies of absorbed fixed effects are never formed.")

    def columns(self, place: slice) -> FloatArray:
        """Return a few columns of X."""
        return self._explicit.columns(place)

    def take(self, rows: IntArray) -> "AbsorbedMatrix":
        """Return the matrix of some rows, without the levels that they lack."""
        return AbsorbedMatrix(self._explicit.take(rows), self.effects.take(rows)[0])

    def spliced(self, place: slice, columns: FloatArray | None) -> "AbsorbedMatrix":
        """Return the matrix with other columns, or none, standing for those of X at ``place``."""
        return AbsorbedMatrix(self._explicit.spliced(place, columns), self.effects)

    def transformed(self, transform: FloatArray) -> "AbsorbedMatrix":
        """Return (X T, Z)."""
        return AbsorbedMatrix(self._explicit.transformed(transform), self.effects)

    def multiply(self, coef: FloatArray, rows: Rows = ALL) -> FloatArray:
        """Return X b + Z a at some rows."""
        if len(coef) != self.shape[1]:
            raise ValueError("The coefficients must hold the fixed effects too.")
        fitted = self.effects.multiply(coef[self._slopes :], rows)
        fitted += self._explicit.multiply(coef[: self._slopes], rows)
        return fitted

    def transpose_multiply(self, values: FloatArray) -> FloatArray:
        """Return X'v followed by Z'v."""
        parts = self._explicit.transpose_multiply(values), self.effects.totals(values)
        return np.concatenate(parts)


class WithinMatrix(InMemoryMatrix):
    """X - Z C: columns less some fixed effects, subtracted whenever rows are read."""

    def __init__(self, matrix: AbsorbedMatrix, level_coefs: FloatArray) -> None:
        self._matrix = matrix
        self._level_coefs = level_coefs
        self.shape = matrix.explicit.shape

    @classmethod
    def of(cls, columns: DesignMatrix, gram: "EffectsGram") -> "WithinMatrix":
        """Return columns less their regression on the effects, under the weights of ``gram``."""
        return cls(AbsorbedMatrix(columns, gram.effects), gram.regress(columns.rows(ALL))[0])

    def rows(self, rows: Rows) -> FloatArray:
        """Return some rows as an array."""
        matrix = self._matrix
        return matrix.explicit.rows(rows) - matrix.effects.multiply(self._level_coefs, rows)


class NormalEquations:
    """(X, Z)'W (X, Z), factored by eliminating the effects, which leaves X demeaned under W.

    ``ridge`` times the diagonal is added for the slopes and for all factors but the largest.
    """

    def __init__(self, matrix: AbsorbedMatrix, weights: FloatArray, ridge: float) -> None:
        effects = matrix.effects
        columns = matrix.explicit.rows(ALL)
        self._gram = EffectsGram(effects, weights, ridge)
        self._level_coefs = self._gram.solve(effects.totals(columns, weights))
        within = (columns - effects.multiply(self._level_coefs)).T
        further = self._level_coefs[effects.counts[0] :].T
        complement = (within * weights) @ within.T + (further * self._gram.ridges) @ further.T
        # The second part covers a column that is zero in these rows.
        ridges = ridge * (complement.diagonal() + 1e-6 * weights.mean())
        self._factor = complement
        for _ in range(8 if complement.size else 0):
            self._factor, failed = lapack.dpotrf(complement + np.diag(ridges))
            if not failed:
                break
            ridges = 100 * ridges

    def solve(self, totals: FloatArray) -> FloatArray:
        """Return the coefficients at which the product equals ``totals``."""
        width = len(self._factor)
        effects = self._gram.solve(totals[width:])
        if width == 0:
            return effects
        reduced = totals[:width] - self._level_coefs.T @ totals[width:]
        slopes = lapack.dpotrs(self._factor, reduced)[0]
        return np.concatenate([slopes, effects - self._level_coefs @ slopes])


def with_effects(columns: FloatArray, effects: FixedEffects | None) -> DesignMatrix:
    """Return the matrix of some columns, and of fixed effects if there are any."""
    return (
        DenseMatrix(columns) if effects is None else AbsorbedMatrix(DenseMatrix(columns), effects)
    )


def demeaned(values: FloatArray, effects: FixedEffects | None, weights: FloatArray) -> FloatArray:
    """Return a vector or columns less their weighted regression on the effects, if any."""
    return values if effects is None else EffectsGram(effects, weights).regress(values)[1]


class EffectsGram:
    """Z'W Z, factored. A level without weight gets the effect zero.

    Attributes
    ----------
    ridges
        What was added to the diagonal, for each further level.
    """

    def __init__(self, effects: FixedEffects, weights: FloatArray, ridge: float = _RIDGE) -> None:
        self.effects = effects
        self._weights = weights
        self._groups = effects.counts[0]
        diagonal = effects.totals(weights)
        self._inverses = 1 / np.where(diagonal > 0, diagonal, np.inf)
        further = diagonal[self._groups :]
        self.ridges = further
        self._solve_further: Callable[[FloatArray], FloatArray] | None = None
        # Rounding can leave the complement indefinite, which a larger ridge cures.
        while len(further) and self._solve_further is None:
            heartbeat()
            self.ridges = np.where(further > 0, ridge * further, 1.0)
            factorise = self._dense if len(further) <= DENSE_LEVELS else self._sparse
            self._solve_further = factorise()
            if ridge > 1:
                raise FloatingPointError("The weights of the fixed effects are not finite.")
            ridge *= 100

    def solve(self, totals: FloatArray) -> FloatArray:
        """Return a, for a vector t or for each column of a matrix."""
        groups = self._groups
        solution = (totals.T * self._inverses).T
        if self._solve_further is None:
            return solution
        solution[groups:] = 0.0
        solution[groups:] = self._solve_further((totals - self._times(solution))[groups:])
        solution[:groups] = 0.0
        solution[:groups] = ((totals - self._times(solution)).T * self._inverses).T[:groups]
        return solution

    def regress(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the effects and the residuals of the weighted regression of some columns on Z."""
        effects = self.effects
        coefs = self.solve(effects.totals(values, self._weights))
        residuals = values - effects.multiply(coefs)
        # Each further round takes out what the ridge left in.
        for _ in range(0 if self._solve_further is None else 2):
            step = self.solve(effects.totals(residuals, self._weights))
            coefs += step
            residuals -= effects.multiply(step)
        return coefs, residuals

    def _times(self, solution: FloatArray) -> FloatArray:
        return self.effects.totals(self.effects.multiply(solution), self._weights)

    def _dense(self) -> Callable[[FloatArray], FloatArray] | None:
        complement = dense_complement(self.effects, self._weights)
        complement.flat[:: len(complement) + 1] += self.ridges
        factor, failed = lapack.dpotrf(complement, lower=True, overwrite_a=True, clean=False)
        return None if failed else lambda totals: lapack.dpotrs(factor, totals, lower=True)[0]

    def _sparse(self) -> Callable[[FloatArray], FloatArray] | None:
        from scipy.sparse.linalg import splu

        effects = self.effects
        starts = np.arange(effects.size + 1) * len(effects.counts)
        entries = (np.ones(starts[-1]), effects.places.T.ravel(), starts)
        dummies = sparse.csr_array(entries, (effects.size, effects.width)).tocsc()
        first = dummies[:, : self._groups]
        further = dummies[:, self._groups :]
        weighted = sparse.diags_array(self._weights) @ further
        cells = first.T @ weighted
        removed = cells.T @ sparse.diags_array(self._inverses[: self._groups]) @ cells
        complement = (further.T @ weighted - removed + sparse.diags_array(self.ridges)).tocsc()
        complement = sparse.csc_array(
            (complement.data, complement.indices.astype("i"), complement.indptr.astype("i"))
        )
        options = {"SymmetricMode": True}
        try:
            factors = splu(complement, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
        except RuntimeError:
            return None
        return factors.solve


def dense_complement(effects: FixedEffects, weights: FloatArray) -> FloatArray:
    """Return the lower triangle of S, in column-major order."""
    further = effects.width - effects.counts[0]
    complement = np.zeros((further, further))
    levels = effects.places[1:] - effects.counts[0]
    _fill_complement(*effects.by_group, levels, weights, complement)
    return complement.T


@compiled
def _fill_complement(
    order: IntArray, bounds: IntArray, levels: IntArray, weights: FloatArray, upper: FloatArray
) -> None:
    """Add each group's part of S to its upper triangle."""
    cells = np.zeros(len(upper))
    met = np.empty(len(upper), np.intp)
    for group in range(len(bounds) - 1):
        count = 0
        total = 0.0
        for position in range(bounds[group], bounds[group + 1]):
            row = order[position]
            if weights[row] > 0.0:
                total += weights[row]
                for factor in range(len(levels)):
                    level = levels[factor, row]
                    if cells[level] == 0.0:
                        met[count] = level
                        count += 1
                    cells[level] += weights[row]
                    for other in range(factor, len(levels)):
                        upper[level, levels[other, row]] += weights[row]
        for j in range(count):
            share = cells[met[j]] / total
            for k in range(j, count):
                upper[min(met[j], met[k]), max(met[j], met[k])] -= share * cells[met[k]]
        for j in range(count):
            cells[met[j]] = 0.0
