"""Orthonormal coordinates, in which tolerances need no units."""

import numpy as np
from scipy.linalg import lapack

from qtreg._typing import FloatArray
from qtreg.errors import IdentificationError

_BLOCK_CELLS = 2**17
_CHOLESKY_FLOOR = 1e-4
_RANK_FLOOR = 1e-13


def cross_product(left: FloatArray, right: FloatArray, weights: FloatArray) -> FloatArray:
    """Return ``left' diag(weights) right`` without a weighted copy of either matrix."""
    total = np.zeros((left.shape[1], right.shape[1]))
    step = max(1024, _BLOCK_CELLS // max(left.shape[1], 1))
    for start in range(0, len(left), step):
        rows = slice(start, start + step)
        total += left[rows].T @ (right[rows] * weights[rows, None])
    return total


def triangular_factor(matrix: FloatArray, weights: FloatArray) -> FloatArray:
    """Return upper-triangular R with a non-negative diagonal and R'R the weighted mean of xx'."""
    if weights.min() == weights.max():
        gram = matrix.T @ matrix / len(matrix)
    else:
        gram = cross_product(matrix, matrix, weights) / weights.sum()
    factor, failed = lapack.dpotrf(gram)
    if not failed and (factor.diagonal() > _CHOLESKY_FLOOR * np.sqrt(gram.diagonal())).all():
        return factor
    # The Gram matrix squares the condition number, so nearly dependent columns need QR.
    factor = np.zeros_like(gram)
    partial = np.linalg.qr(matrix * np.sqrt(weights / weights.sum())[:, None], mode="r")
    factor[: len(partial)] = partial
    return factor * np.where(factor.diagonal() < 0, -1.0, 1.0)[:, None]


class Orthonormal:
    """A design in coordinates where its weighted second moments are the identity.

    Column ``j`` is what is left of the design's column ``j`` after those before it, so the
    coordinates depend on neither the order of rows nor the units of columns.

    Attributes
    ----------
    columns : ndarray
        The new design, transposed: columns by rows.
    factor, inverse : ndarray
        ``factor @ coef`` gives coefficients in the new coordinates; ``inverse`` maps back.
    """

    def __init__(self, matrix: FloatArray, weights: FloatArray) -> None:
        self.factor = triangular_factor(matrix, weights)
        if not (self.factor.diagonal() > _RANK_FLOOR * np.abs(self.factor).max(axis=0)).all():
            raise collinear()
        self.inverse: FloatArray = lapack.dtrtri(self.factor)[0]
        self.columns: FloatArray = np.ascontiguousarray(self.inverse.T @ matrix.T)


def least_squares(matrix: FloatArray, targets: FloatArray, weights: FloatArray) -> FloatArray:
    """Return weighted least-squares coefficients, one column for each column of ``targets``."""
    frame = Orthonormal(matrix, weights)
    return frame.inverse @ (frame.columns @ (targets * weights[:, None])) / weights.sum()


def collinear() -> IdentificationError:
    """Return the error for a design that loses rank under its weights."""
    return IdentificationError(
        "The regressors are collinear among the rows that carry weight. "
        "Drop a regressor or merge rare categories."
    )
