"""Orthonormal coordinates, in which tolerances need no units.

A design is factored as X = Q R, where R is upper triangular and Q'W Q / sum(w) = I. Coefficients b
on X are theta = R b on Q, and the length of theta is the root mean square of the fit X b.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from qtreg._rows import ALL
from qtreg._typing import FloatArray
from qtreg.errors import IdentificationError
from qtreg.matrix.absorbed import AbsorbedMatrix, EffectsGram
from qtreg.matrix.base import DesignMatrix
from qtreg.matrix.dense import DenseMatrix, as_matrix
from qtreg.matrix.sparse import compressed

_CHOLESKY_FLOOR = 1e-4
_RANK_FLOOR = 1e-13

_ABSORBED = 1e-11

_DISTANT = 1e3


class Orthonormal:
    """A design of full rank, in coordinates where its weighted second moments are the identity.

    Column ``j`` of Q is what is left of column ``j`` of X after those before it, so the
    coordinates depend on neither the order of rows nor the units of columns.

    Attributes
    ----------
    original, matrix : DesignMatrix
        X and Q.
    factor, inverse : ndarray
        R and its inverse: ``factor @ coef`` is theta, and ``inverse @ theta`` maps back.
    weights : ndarray
        The weights under which Q is orthonormal.
    """

    def __init__(self, matrix: FloatArray | DesignMatrix, weights: FloatArray) -> None:
        self.original = compressed(as_matrix(matrix))
        self.weights = weights
        self.factor, self.inverse = factor_and_inverse(self.original, weights)
        self.matrix = self.original.transformed(self.inverse)

    def regress(self, targets: FloatArray) -> FloatArray:
        """Return weighted least-squares coefficients on X, of a vector or of each column."""
        totals = self.matrix.transpose_multiply((targets.T * self.weights).T)
        return self.inverse @ totals / self.weights.sum()

    def fitted(self, coef: FloatArray) -> FloatArray:
        """Return X b."""
        return self.matrix.multiply(self.factor @ coef)

    @cached_property
    def mean_row(self) -> FloatArray:
        """The weighted mean of the rows of Q. As theta, it fits one wherever X has a constant."""
        return self.matrix.transpose_multiply(self.weights) / self.weights.sum()

    @cached_property
    def inverse_norms(self) -> FloatArray:
        """One over the length of each row of Q.

        By the Cauchy-Schwarz inequality, theta must move by at least a row's absolute residual
        times this number before the row changes sides.
        """
        return 1.0 / np.sqrt(self.matrix.squared_row_norms() + 1e-12)


def triangular_factor(matrix: FloatArray | DesignMatrix, weights: FloatArray) -> FloatArray:
    """Return upper-triangular R with a non-negative diagonal and R'R = X'W X / sum(w)."""
    matrix = as_matrix(matrix)
    if weights.min() == weights.max():
        gram = matrix.gram() / len(weights)
    else:
        gram = matrix.gram(weights) / weights.sum()
    factor, failed = lapack.dpotrf(gram)
    if not failed and (factor.diagonal() > _CHOLESKY_FLOOR * np.sqrt(gram.diagonal())).all():
        return factor
    # The Gram matrix squares the condition number, so nearly dependent columns need Householder's.
    factor = np.zeros_like(gram)
    scaled = matrix.rows(ALL) * np.sqrt(weights / weights.sum())[:, None]
    partial = np.linalg.qr(scaled, mode="r")
    factor[: len(partial)] = partial
    return factor * np.where(factor.diagonal() < 0, -1.0, 1.0)[:, None]


def factor_and_inverse(matrix: DesignMatrix, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the triangular factor of a design of full rank, and its inverse."""
    factor = triangular_factor(matrix, weights)
    if not (factor.diagonal() > _RANK_FLOOR * np.abs(factor).max(axis=0)).all():
        raise collinear()
    return factor, lapack.dtrtri(factor)[0]


def least_squares(
    matrix: FloatArray | DesignMatrix, targets: FloatArray, weights: FloatArray
) -> FloatArray:
    """Return weighted least-squares coefficients, one column for each column of ``targets``."""
    return Orthonormal(matrix, weights).regress(targets)


def cross_product(left: FloatArray, right: FloatArray, weights: FloatArray) -> FloatArray:
    """Return ``left' diag(weights) right`` without a weighted copy of either array."""
    return DenseMatrix(left).cross(DenseMatrix(right), weights)


def collinear() -> IdentificationError:
    """Return the error for a design that loses rank under its weights."""
    return IdentificationError(
        "The regressors are collinear among the rows that carry weight. "
        "Drop a regressor or merge rare categories."
    )


class WithinOrthonormal(Orthonormal):
    """Orthonormal coordinates for the columns of a design that also has fixed effects.

    With C the regression of X on the dummies Z, the columns X - Z C = Q R span the same fits.
    Slopes b and effects a are theta = (R b, a + C b) on (Q, Z). This is a change of coordinates
    only: the effects stay in the quantile regression, which demeaning would not remove them from.
    ``factor`` and ``inverse`` concern the slopes alone. Coefficients hold the effects too.
    """

    original: AbsorbedMatrix
    matrix: AbsorbedMatrix

    def __init__(self, matrix: AbsorbedMatrix, weights: FloatArray) -> None:
        self.original = matrix
        self.weights = weights
        columns = matrix.explicit.rows(ALL)
        self._level_coefs, within = EffectsGram(matrix.effects, weights).regress(columns)
        self.factor = self.inverse = np.zeros((0, 0))
        if columns.size:
            self.factor, self.inverse = factor_and_inverse(DenseMatrix(within), weights)
            if (self.factor.diagonal() < _ABSORBED * np.abs(columns).max(axis=0)).any():
                raise collinear()
        self.matrix = AbsorbedMatrix(DenseMatrix(within).transformed(self.inverse), matrix.effects)

    def to_theta(self, coef: FloatArray) -> FloatArray:
        """Return the coefficients on (Q, Z) that give the same fit."""
        slopes, effects = np.split(coef, [len(self.factor)])
        return np.concatenate([self.factor @ slopes, effects + self._level_coefs @ slopes])

    def from_theta(self, theta: FloatArray) -> FloatArray:
        """Undo ``to_theta``."""
        slopes = self.inverse @ theta[: len(self.factor)]
        return np.concatenate([slopes, theta[len(slopes) :] - self._level_coefs @ slopes])

    def regress(self, targets: FloatArray) -> FloatArray:
        """Return weighted least-squares slopes and effects, of a vector or of each column."""
        effects = self.matrix.effects
        totals = self.matrix.explicit.transpose_multiply((targets.T * self.weights).T)
        levels = EffectsGram(effects, self.weights).regress(targets)[0]
        return self.from_theta(np.concatenate([totals / self.weights.sum(), levels]))

    def fitted(self, coef: FloatArray) -> FloatArray:
        """Return X b + Z a."""
        return self.matrix.multiply(self.to_theta(coef))


def orthonormal(matrix: DesignMatrix, weights: FloatArray) -> Orthonormal:
    """Return the coordinates that suit a design, with fixed effects or without."""
    if isinstance(matrix, AbsorbedMatrix):
        return WithinOrthonormal(matrix, weights)
    return Orthonormal(matrix, weights)


class Origin:
    """A shift of the regressors that their constant absorbs. Without a constant there is none.

    A column is measured from its own level where that dwarfs its spread: a date written as
    20240101 leaves rounding errors far above the tolerance that tells ties.
    """

    def __init__(self, regressors: DesignMatrix) -> None:
        least, spreads = _narrow_columns(regressors)
        constant = np.flatnonzero(spreads == 0)[:1]
        self._intercept = np.zeros(len(least))
        self._intercept[constant] = 1 / least[constant]
        self.levels = self._levels(least, spreads)

    def levels_of(self, matrix: DesignMatrix) -> FloatArray:
        """Return the level to take off each column of another matrix: zero unless it is distant."""
        return self._levels(*_narrow_columns(matrix))

    def shifted(self, params: FloatArray) -> FloatArray:
        """Return the coefficients that give the same fit on the shifted regressors."""
        return params + np.multiply.outer(self._intercept, self.levels @ params)

    def restored(self, params: FloatArray) -> FloatArray:
        """Undo ``shifted``."""
        return params - self._intercept * (self.levels @ params)

    def _levels(self, least: FloatArray, spreads: FloatArray) -> FloatArray:
        return np.where((spreads > 0) & self._intercept.any(), least, 0.0)


def less(matrix: DesignMatrix, levels: FloatArray) -> DesignMatrix:
    """Return the columns less their levels. Those whose level is zero are not copied."""
    for column in np.flatnonzero(levels):
        place = slice(column, column + 1)
        matrix = matrix.spliced(place, matrix.columns(place) - levels[column])
    return matrix


def _narrow_columns(matrix: DesignMatrix) -> tuple[FloatArray, FloatArray]:
    """Return the least value and the range of each column far from zero, and NaN for the rest."""
    least, spreads = np.full((2, matrix.shape[1]), np.nan)
    if matrix.effects is not None:
        # They absorb every level, and are taken out of the columns before a solve.
        return least, spreads
    sample = matrix.rows(slice(None, None, matrix.shape[0] // 64 | 1))
    for column in np.flatnonzero(_DISTANT / 2 * np.ptp(sample, axis=0) < np.abs(sample[0])):
        values = matrix.columns(slice(column, column + 1))
        low = values.min()
        high = values.max()
        if _DISTANT * (high - low) < abs(low):
            least[column] = low
            spreads[column] = high - low
    return least, spreads
