"""Design matrices whose every entry is held in memory."""

import numpy as np

from qtreg._jit import compiled
from qtreg._rows import ALL, Rows
from qtreg._typing import FloatArray, IntArray
from qtreg.matrix.base import CheckLossPass, DesignMatrix, TransformedMatrix, keeps_digits

_COPY_UP_TO_CELLS = 2**21
_TOO_LONG_TO_COPY = 2_000_000


class InMemoryMatrix(DesignMatrix):
    """A form that gives its ``rows`` alone. Whatever is derived from it is stored densely."""

    def columns(self, place: slice) -> FloatArray:
        """Return a few columns as an array."""
        return self.rows(ALL)[:, place]

    def take(self, rows: IntArray) -> DesignMatrix:
        """Return the matrix of some rows."""
        return DenseMatrix(self.rows(rows))

    def spliced(self, place: slice, columns: FloatArray | None) -> DesignMatrix:
        """Return the matrix with other columns, or none, standing for those at ``place``."""
        before = self._pieces(slice(0, place.start or 0))
        after = self._pieces(slice(place.stop, None))
        joined = SideBySide(*before, *([] if columns is None else [columns]), *after)
        # A small matrix is copied, since one array is quicker to index.
        if joined.shape[0] * joined.shape[1] <= _COPY_UP_TO_CELLS:
            return DenseMatrix(joined.rows(ALL))
        return joined

    def transformed(self, transform: FloatArray) -> DesignMatrix:
        """Return X T, which is stored unless there are very many rows."""
        if self.shape[0] >= _TOO_LONG_TO_COPY and keeps_digits(self, transform):
            return TransformedMatrix(self, transform)
        return self.stored(transform)

    def stored(self, transform: FloatArray) -> DesignMatrix:
        """Return X T, stored column by column."""
        return DenseMatrix(DesignMatrix.multiply(self, transform))

    def _pieces(self, place: slice) -> list[FloatArray]:
        """Return arrays that hold some columns between them."""
        return [self.columns(place)]


class DenseMatrix(InMemoryMatrix):
    """One array of rows by columns, which is not copied. Column-major order is the fastest."""

    def __init__(self, values: FloatArray) -> None:
        self._values = values
        self._column_major = values.flags.f_contiguous
        self.shape = (values.shape[0], values.shape[1])

    def rows(self, rows: Rows) -> FloatArray:
        """Return some rows as an array, in the order of storage of the whole."""
        if self._column_major and not isinstance(rows, slice):
            return self._values.T.take(rows, axis=1).T
        return self._values[rows]

    def multiply(self, coef: FloatArray, rows: Rows = ALL) -> FloatArray:
        """Return X b at some rows."""
        if rows is ALL and self._values.size > _COPY_UP_TO_CELLS:
            return super().multiply(coef)
        return (coef.T @ self.rows(rows).T).T

    def transpose_multiply(self, values: FloatArray) -> FloatArray:
        """Return X'v."""
        return self._values.T @ values

    def squared_row_norms(self) -> FloatArray:
        """Return x'x for each row x."""
        return np.einsum("ik,ik->i", self._values, self._values)

    def check_loss_pass(
        self, y: FloatArray, weights: FloatArray, q: float, coef: FloatArray
    ) -> CheckLossPass:
        """Evaluate a quantile regression at ``coef``, reading each row from memory once."""
        residuals = np.empty(self.shape[0])
        score = np.empty(self.shape[1])
        loss = _check_loss_pass(self._values.T, y, weights, coef, q, residuals, score)
        return CheckLossPass(coef, residuals, score, loss)


class SideBySide(InMemoryMatrix):
    """Arrays with the same rows that read as one matrix, without a second copy of large data."""

    def __init__(self, *parts: FloatArray) -> None:
        self._parts = parts
        self.shape = (len(parts[0]), sum(part.shape[1] for part in parts))

    def rows(self, rows: Rows) -> FloatArray:
        """Return some rows of all the parts as one array."""
        return np.concatenate([DenseMatrix(part).rows(rows).T for part in self._parts]).T

    def check_loss_pass(
        self, y: FloatArray, weights: FloatArray, q: float, coef: FloatArray
    ) -> CheckLossPass:
        """Evaluate a quantile regression at ``coef``, joining the parts block by block."""
        residuals = np.empty(self.shape[0])

        def score_and_loss(block: slice) -> FloatArray:
            columns = np.ascontiguousarray(self.rows(block).T)
            totals = np.empty(len(coef) + 1)
            arguments = y[block], weights[block], coef, q, residuals[block], totals[:-1]
            totals[-1] = _check_loss_pass(columns, *arguments)
            return totals

        totals = self.sum_blocks(score_and_loss, (len(coef) + 1,))
        return CheckLossPass(coef, residuals, totals[:-1], float(totals[-1]))

    def columns(self, place: slice) -> FloatArray:
        """Return a few columns, without a copy if they lie in one part."""
        pieces = self._pieces(place)
        return pieces[0] if len(pieces) == 1 else SideBySide(*pieces).rows(ALL)

    def _pieces(self, place: slice) -> list[FloatArray]:
        start, stop, _ = place.indices(self.shape[1])
        pieces = []
        for part in self._parts:
            pieces.append(part[:, max(start, 0) : max(stop, 0)])
            start -= part.shape[1]
            stop -= part.shape[1]
        return [piece for piece in pieces if piece.shape[1]] or pieces[:1]


def as_matrix(values: FloatArray | DesignMatrix) -> DesignMatrix:
    """Accept an array of rows by columns where a design matrix is wanted."""
    return values if isinstance(values, DesignMatrix) else DenseMatrix(values)


@compiled
def _check_loss_pass(
    columns: FloatArray,
    y: FloatArray,
    weights: FloatArray,
    coef: FloatArray,
    q: float,
    residuals: FloatArray,
    score: FloatArray,
) -> float:
    """Fill in the residuals and the score, and return the loss. ``columns`` is X transposed."""
    width, size = columns.shape
    # A tile stays in the cache between its two uses. With few columns, short tiles let the
    # processor prefetch all of them at once.
    tile = 64 if width <= 12 else min(max(2**17 // width, 512), 2048)
    row_scores = np.empty(tile)
    loss = 0.0
    for k in range(width):
        score[k] = 0.0
    for start in range(0, size, tile):
        stop = min(start + tile, size)
        part = residuals[start:stop]
        target = y[start:stop]
        weight = weights[start:stop]
        for i in range(len(part)):
            part[i] = target[i]
        # Four columns at a time share the loads and stores of the residuals.
        for k in range(0, width - 3, 4):
            a = columns[k, start:stop]
            b = columns[k + 1, start:stop]
            c = columns[k + 2, start:stop]
            d = columns[k + 3, start:stop]
            on_a = coef[k]
            on_b = coef[k + 1]
            on_c = coef[k + 2]
            on_d = coef[k + 3]
            for i in range(len(part)):
                part[i] -= on_a * a[i] + on_b * b[i] + on_c * c[i] + on_d * d[i]
        for k in range(width - width % 4, width):
            column = columns[k, start:stop]
            on_column = coef[k]
            for i in range(len(part)):
                part[i] -= on_column * column[i]
        for i in range(len(part)):
            row_scores[i] = weight[i] * (q - 1.0 if part[i] < 0.0 else q)
            loss += row_scores[i] * part[i]
        for k in range(width):
            column = columns[k, start:stop]
            total = 0.0
            for i in range(len(part)):
                total += row_scores[i] * column[i]
            score[k] += total
    return loss
