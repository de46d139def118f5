"""Finding columns that earlier columns determine.

Every pass over the rows goes block by block, so that it needs no copy and can be interrupted.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from qtreg._rows import over_blocks, row_blocks
from qtreg._typing import FloatArray

_CLEAR = 1e-8
_DEPENDENT = 1e-7
_ROUNDING = 1e-12
# A block this wide and this empty, as dummies are, is multiplied faster as a sparse matrix.
_SPARSE_FROM_COLUMNS = 200
_SPARSE_UP_TO_SHARE = 0.03


def gram_matrix(matrix: FloatArray) -> FloatArray:
    """Return X'X, which may overflow."""
    size, width = matrix.shape

    def add_up(blocks: Iterator[slice]) -> FloatArray:
        gram = np.zeros((width, width))
        with np.errstate(all="ignore"):
            for rows in blocks:
                block = matrix[rows]
                if (thin := _as_sparse(block)) is None:
                    gram += block.T @ block
                else:
                    product = (thin.T @ thin).tocoo()
                    gram[product.row, product.col] += product.data
        return gram

    with np.errstate(all="ignore"):
        return reduce(np.add, over_blocks(add_up, size, width, in_cache=False))


def clearly_independent(gram: FloatArray) -> bool:
    """Whether the Gram matrix alone shows that no column lies in the span of the others."""
    factor, failed = lapack.dpotrf(gram)
    return not failed and bool((factor.diagonal() ** 2 > _CLEAR * gram.diagonal()).all())


def dependent_columns(
    matrix: FloatArray, gram: FloatArray, among: list[int] | None = None
) -> list[int]:
    """Return the columns that lie in the span of those kept before them.

    ``among`` lists the columns to look at, in their order; the default is all.
    """
    order = np.arange(matrix.shape[1]) if among is None else np.array(among, dtype=np.intp)
    gram = gram[np.ix_(order, order)]
    if not len(order) or clearly_independent(gram):
        return []
    with np.errstate(under="ignore"):
        spread = np.array([matrix[:, column].std() for column in order]) * np.sqrt(len(matrix))
        negligible = _DEPENDENT * spread + _ROUNDING * np.sqrt(gram.diagonal())
        # The Gram matrix squares the condition number, so it only proposes, and the rows decide.
        doubtful, relations = _near_relations(gram)
        combinations = np.zeros((matrix.shape[1], len(doubtful)))
        combinations[order] = relations
        if (_norms(matrix, combinations) <= negligible[doubtful]).all():
            return order[doubtful].tolist()
        return order[_dependent_by_qr(triangular_factor(matrix, order), negligible)].tolist()


def _as_sparse(block: FloatArray) -> sparse.csc_array | None:
    if block.shape[1] < _SPARSE_FROM_COLUMNS:
        return None
    filled = block.T != 0
    if np.count_nonzero(filled) > _SPARSE_UP_TO_SHARE * block.size:
        return None
    columns, rows = np.divmod(np.flatnonzero(filled), len(block))
    return sparse.csc_array((block[rows, columns], (rows, columns)), shape=block.shape)


def _near_relations(gram: FloatArray) -> tuple[list[int], FloatArray]:
    """Return the columns that Cholesky's method cannot tell from earlier ones.

    With them comes, for each, the combination of it and the earlier ones that is nearly zero.
    """
    lower = np.zeros_like(gram)
    doubtful = []
    for j in range(len(gram)):
        left = gram[j:, j] - lower[j:, :j] @ lower[j, :j]
        if left[0] > _CLEAR * gram[j, j]:
            lower[j:, j] = left / np.sqrt(left[0])
        else:
            doubtful.append(j)
    projections = lower[doubtful].T
    lower[doubtful] = 0
    lower[doubtful, doubtful] = 1
    relations = -solve_triangular(lower.T, projections, check_finite=False)
    relations[doubtful, np.arange(len(doubtful))] = 1
    return doubtful, relations


def _norms(matrix: FloatArray, combinations: FloatArray) -> FloatArray:
    """Return the length of each column of X C."""
    squares = np.zeros(combinations.shape[1])
    for rows in row_blocks(*matrix.shape, in_cache=False):
        thin = _as_sparse(matrix[rows])
        squares += (((matrix[rows] if thin is None else thin) @ combinations) ** 2).sum(axis=0)
    return np.sqrt(squares)


def triangular_factor(matrix: FloatArray, order: np.ndarray) -> FloatArray:
    """Return the R of a QR decomposition of some columns."""
    width = len(order)
    upper = np.zeros((width, width), order="F")
    for rows in row_blocks(len(matrix), width, in_cache=False):
        block = matrix[rows][:, order]
        upper = lapack.dtpqrt(0, min(width, 32), upper, block, overwrite_a=True)[0]
    return upper


def _dependent_by_qr(upper: FloatArray, negligible: FloatArray) -> list[int]:
    basis = np.empty_like(upper, order="F")
    dependent: list[int] = []
    for position, column in enumerate(upper.T):
        rank = position - len(dependent)
        kept = basis[:, :rank]
        left = column - kept @ (kept.T @ column)
        left -= kept @ (kept.T @ left)
        norm = np.linalg.norm(left)
        if norm <= negligible[position]:
            dependent.append(position)
        else:
            basis[:, rank] = left / norm
    return dependent
