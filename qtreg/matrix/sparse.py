"""Design matrices that are mostly zeros, as the dummies of large factors are."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from qtreg._jit import compiled, plain
from qtreg._rows import ALL, Rows, listed
from qtreg._typing import FloatArray, IntArray
from qtreg.matrix.base import CheckLossPass, DesignMatrix, TransformedMatrix, keeps_digits
from qtreg.matrix.dense import InMemoryMatrix

LEAST_WIDTH = 150
MOST_FILLED = 0.05
# A narrower matrix is worth compressing once it outgrows the cache, if its rows are this empty.
_LEAST_CELLS = 2**22
_MOST_FILLED_IF_NARROW = 0.15
# A pass merges rows that are alike if there are so many, and so many of each kind.
_LEAST_ROWS_TO_MERGE = 100_000
_ROWS_PER_KIND = 8


class SparseMatrix(InMemoryMatrix):
    """A matrix stored as the entries of each row that are not zero."""

    has_cheap_gram = True

    def __init__(self, entries: Any) -> None:
        self._entries = entries
        self.shape = entries.shape

    def rows(self, rows: Rows) -> FloatArray:
        """Return some rows as a dense array."""
        rows = listed(rows, self.shape[0])
        values = np.zeros((len(rows), self.shape[1]))
        _fill_rows(*self._parts, rows, values)
        return values

    def columns(self, place: slice) -> FloatArray:
        """Return a few columns as a dense array."""
        return self._entries[:, place].toarray()

    def take(self, rows: IntArray) -> DesignMatrix:
        """Return the matrix of some rows."""
        return SparseMatrix(self._entries[rows])

    def transformed(self, transform: FloatArray) -> DesignMatrix:
        """Return the same entries in other coordinates."""
        if keeps_digits(self, transform):
            return TransformedMatrix(self, transform)
        return self.stored(transform)

    def multiply(self, coef: FloatArray, rows: Rows = ALL) -> FloatArray:
        """Return X b at some rows."""
        if rows is ALL:
            return self._entries @ coef
        rows = listed(rows, self.shape[0])
        columns = np.ascontiguousarray(coef.reshape(len(coef), -1))
        products = np.zeros((len(rows), columns.shape[1]))
        _multiply_rows(*self._parts, rows, columns, products)
        return products.reshape(len(rows), *coef.shape[1:])

    def transpose_multiply(self, values: FloatArray) -> FloatArray:
        """Return X'v."""
        return self._entries.T @ values

    def gram(self, weights: FloatArray | None = None) -> FloatArray:
        """Return X'W X."""
        return self.cross(self, np.ones(self.shape[0]) if weights is None else weights)

    def cross(self, other: DesignMatrix, weights: FloatArray) -> FloatArray:
        """Return X'W Z."""
        total = np.zeros((self.shape[1], other.shape[1]))
        if isinstance(other, SparseMatrix):
            _cross(*self._parts, *other._parts, plain(weights), total)
            return total
        for block in other.blocks():
            total += self._entries[block].T @ (other.rows(block) * weights[block, None])
        return total

    def check_loss_pass(
        self, y: FloatArray, weights: FloatArray, q: float, coef: FloatArray
    ) -> CheckLossPass:
        """Evaluate a quantile regression at ``coef``, reading each entry once."""
        residuals = np.empty(self.shape[0])
        if self._alike is not None:
            distinct, kind_of = self._alike
            totals = np.zeros(distinct.shape[0])
            loss = _pass_by_kind(kind_of, distinct @ coef, y, weights, q, residuals, totals)
            return CheckLossPass(coef, residuals, totals @ distinct, loss)
        score = np.zeros(self.shape[1])
        loss = _check_loss_pass(*self._parts, y, weights, coef, q, residuals, score)
        return CheckLossPass(coef, residuals, score, loss)

    @cached_property
    def _alike(self) -> tuple[Any, np.ndarray] | None:
        """The distinct rows and each row's number among them, if they are few."""
        size, width = self.shape
        if size < _LEAST_ROWS_TO_MERGE:
            return None
        mixtures = self._entries @ np.random.default_rng(0).uniform(1, 2, width)
        kinds, values = pd.factorize(mixtures)
        if len(values) * _ROWS_PER_KIND > size:
            return None
        examples = np.empty(len(values), np.intp)
        examples[kinds] = np.arange(size)
        distinct = self._entries[examples]
        # Rounding can give different rows the same mixture.
        is_exact = (distinct[kinds] != self._entries).nnz == 0
        return (distinct, kinds.astype(np.uint32)) if is_exact else None

    @property
    def _parts(self) -> tuple[IntArray, IntArray, FloatArray]:
        """Where each row starts among the entries, and their columns and values."""
        return self._entries.indptr, self._entries.indices, self._entries.data


def compressed(matrix: DesignMatrix) -> DesignMatrix:
    """Return a large matrix of mostly zeros as a sparse one, and any other as it is."""
    size, width = matrix.shape
    is_large = width >= LEAST_WIDTH or size * width >= _LEAST_CELLS
    if not is_large or matrix.has_cheap_gram or not isinstance(matrix, InMemoryMatrix):
        return matrix
    sample = matrix.rows(slice(None, None, size // 200 | 1))
    most = MOST_FILLED if width >= LEAST_WIDTH else _MOST_FILLED_IF_NARROW
    if np.count_nonzero(sample) > most * sample.size:
        return matrix
    return sparse_columns(matrix, slice(None))


def sparse_columns(matrix: DesignMatrix, places: slice | list[int]) -> SparseMatrix:
    """Return some columns of a matrix in sparse storage."""
    parts = {}

    def compress(block: slice) -> None:
        parts[block.start] = _nonzeros(plain(matrix.rows(block).T[places]))

    matrix.for_blocks(compress)
    counts, columns, values = map(np.concatenate, zip(*map(parts.get, sorted(parts)), strict=True))
    starts = np.append(0, np.cumsum(counts))
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    shape = len(counts), len(np.arange(matrix.shape[1])[places])
    return SparseMatrix(sparse.csr_array((values, columns, starts), shape))


@compiled
def _nonzeros(columns: FloatArray) -> tuple[IntArray, np.ndarray, FloatArray]:
    """Return each row's number of entries, and row by row their columns and values."""
    width, size = columns.shape
    counts = np.empty(size, np.intp)
    counts[:] = 0
    for k in range(width):
        for i in range(size):
            counts[i] += columns[k, i] != 0.0
    ends = np.empty(size, np.intp)
    total = 0
    for i in range(size):
        ends[i] = total
        total += counts[i]
    places = np.empty(total, np.int32)
    values = np.empty(total)
    for k in range(width):
        for i in range(size):
            if columns[k, i] != 0.0:
                places[ends[i]] = k
                values[ends[i]] = columns[k, i]
                ends[i] += 1
    return counts, places, values


# Unsigned indices spare these loops the check for negative ones.
@compiled
def _fill_rows(
    starts: IntArray, columns: IntArray, values: FloatArray, rows: IntArray, dense: FloatArray
) -> None:
    for place, i in enumerate(rows):
        for j in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
            dense[place, np.uintp(columns[j])] = values[j]


@compiled
def _multiply_rows(
    starts: IntArray,
    columns: IntArray,
    values: FloatArray,
    rows: IntArray,
    coef: FloatArray,
    products: FloatArray,
) -> None:
    for place, i in enumerate(rows):
        for j in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
            column = np.uintp(columns[j])
            value = values[j]
            for k in range(coef.shape[1]):
                products[place, k] += value * coef[column, k]


@compiled
def _cross(
    starts: IntArray,
    columns: IntArray,
    values: FloatArray,
    other_starts: IntArray,
    other_columns: IntArray,
    other_values: FloatArray,
    weights: FloatArray,
    total: FloatArray,
) -> None:
    for i in range(len(weights)):
        if weights[i] == 0.0:
            continue
        for j in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
            weighted = weights[i] * values[j]
            line = total[np.uintp(columns[j])]
            for k in range(np.uintp(other_starts[i]), np.uintp(other_starts[i + 1])):
                line[np.uintp(other_columns[k])] += weighted * other_values[k]


@compiled
def _check_loss_pass(
    starts: IntArray,
    columns: IntArray,
    values: FloatArray,
    y: FloatArray,
    weights: FloatArray,
    coef: FloatArray,
    q: float,
    residuals: FloatArray,
    score: FloatArray,
) -> float:
    loss = 0.0
    for i in range(len(y)):
        entries = range(np.uintp(starts[i]), np.uintp(starts[i + 1]))
        residual = y[i]
        for j in entries:
            residual -= values[j] * coef[np.uintp(columns[j])]
        row_score = weights[i] * (q - (residual < 0.0))
        for j in entries:
            score[np.uintp(columns[j])] += row_score * values[j]
        residuals[i] = residual
        loss += row_score * residual
    return loss


@compiled
def _pass_by_kind(
    kind_of: np.ndarray,
    fitted: FloatArray,
    y: FloatArray,
    weights: FloatArray,
    q: float,
    residuals: FloatArray,
    totals: FloatArray,
) -> float:
    """Fill in the residuals and each kind of row's total score, and return the loss."""
    loss = 0.0
    for i in range(len(y)):
        residual = residuals[i] = y[i] - fitted[kind_of[i]]
        row_score = weights[i] * (q - (residual < 0.0))
        totals[kind_of[i]] += row_score
        loss += row_score * residual
    return loss
