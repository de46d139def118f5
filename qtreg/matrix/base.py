"""What can be asked of a design matrix X, however its rows are stored."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from qtreg._rows import ALL, Rows, for_blocks, over_blocks, row_blocks
from qtreg._typing import FloatArray, IntArray
from qtreg.matrix.effects import FixedEffects

# Beyond this width a block that fits the cache is too short for a fast matrix product.
_NARROW = 64

# X (T b) loses as many digits as T magnifies the columns of X.
_MOST_MAGNIFICATION = 1e4
_SAMPLED_ROWS = 10_000


class CheckLossPass(NamedTuple):
    """What one pass over the rows tells of the coefficients b of a quantile regression.

    Attributes
    ----------
    coef
        b itself.
    residuals
        e = y - X b.
    score
        X' W (q - 1{e < 0}), which is minus the gradient of the loss.
    loss
        The sum of w e (q - 1{e < 0}).
    """

    coef: FloatArray
    residuals: FloatArray
    score: FloatArray
    loss: float


class DesignMatrix(ABC):
    """A read-only matrix X of rows by columns, seen through products and small extracts.

    A form of storage must give its shape, some rows, some columns, and three derived matrices. The
    products then work block by block, and a form overrides those that it can do better: a dense
    one calls BLAS, a sparse one skips its zeros, and one with absorbed fixed effects sums within
    groups.

    Attributes
    ----------
    shape : (int, int)
        The numbers of rows and of columns.
    has_cheap_gram : bool
        Whether ``gram`` costs about one pass over the rows, however many columns there are.
    effects : FixedEffects or None
        Absorbed dummies, which count as the last columns.
    """

    shape: tuple[int, int]
    has_cheap_gram = False
    effects: FixedEffects | None = None

    @property
    def explicit(self) -> "DesignMatrix":
        """The columns that are not absorbed."""
        return self

    @abstractmethod
    def rows(self, rows: Rows) -> FloatArray:
        """Return some rows as an array, which must not be changed."""

    @abstractmethod
    def columns(self, place: slice) -> FloatArray:
        """Return a few columns as an array, which must not be changed."""

    @abstractmethod
    def take(self, rows: IntArray) -> "DesignMatrix":
        """Return the matrix of some rows, few enough to be held in memory."""

    @abstractmethod
    def spliced(self, place: slice, columns: FloatArray | None) -> "DesignMatrix":
        """Return the matrix with other columns, or none, standing for those at ``place``."""

    @abstractmethod
    def transformed(self, transform: FloatArray) -> "DesignMatrix":
        """Return X T: the same regressors in other coordinates."""

    def stored(self, transform: FloatArray) -> "DesignMatrix":
        """Return X T with every entry held, if this form can do so."""
        return self.transformed(transform)

    def blocks(self) -> Iterator[slice]:
        """Cut the rows into the blocks in which they are best read."""
        size, width = self.shape
        return row_blocks(size, width, in_cache=width <= _NARROW)

    def sum_blocks(self, term: Callable[[slice], FloatArray], shape: tuple[int, ...]) -> FloatArray:
        """Add up a term of each block of rows, on several threads if there are many."""

        def add_up(blocks: Iterator[slice]) -> FloatArray:
            total = np.zeros(shape)
            for block in blocks:
                total += term(block)
            return total

        size, width = self.shape
        return reduce(np.add, over_blocks(add_up, size, width, in_cache=width <= _NARROW))

    def for_blocks(self, action: Callable[[slice], object]) -> None:
        """Call ``action`` on each block of rows, on several threads if there are many."""
        size, width = self.shape
        for_blocks(action, size, width, in_cache=width <= _NARROW)

    def multiply(self, coef: FloatArray, rows: Rows = ALL) -> FloatArray:
        """Return X b at some rows, for a vector b or for each column of a matrix."""
        if rows is not ALL:
            return (coef.T @ self.rows(rows).T).T
        products = np.empty((*coef.shape[1:], self.shape[0]))
        self.for_blocks(lambda some: np.matmul(coef.T, self.rows(some).T, out=products[..., some]))
        return products.T

    def transpose_multiply(self, values: FloatArray) -> FloatArray:
        """Return X'v, for a vector v or for each column of a matrix."""
        shape = self.shape[1], *values.shape[1:]
        return self.sum_blocks(lambda block: self.rows(block).T @ values[block], shape)

    def gram(self, weights: FloatArray | None = None) -> FloatArray:
        """Return X'W X for non-negative weights, by default all one."""

        def term(block: slice) -> FloatArray:
            part = self.rows(block)
            if weights is not None:
                part = part * np.sqrt(weights[block, None])
            return part.T @ part

        return self.sum_blocks(term, (self.shape[1], self.shape[1]))

    def cross(self, other: "DesignMatrix", weights: FloatArray) -> FloatArray:
        """Return X'W Z for another matrix Z with the same rows. Weights may be negative."""

        def term(block: slice) -> FloatArray:
            return self.rows(block).T @ (other.rows(block) * weights[block, None])

        return self.sum_blocks(term, (self.shape[1], other.shape[1]))

    def solve_gram(
        self, weights: FloatArray, target: FloatArray, ridge: float = 0.0
    ) -> FloatArray | None:
        """Solve (X'W X + c I) b = target, or return None if that matrix is singular.

        The constant c is ``ridge`` times the mean of the diagonal.
        """
        gram = self.gram(weights)
        width = len(gram)
        gram.flat[:: width + 1] += ridge * gram.trace() / width
        _, solution, failed = lapack.dposv(gram, target)
        return None if failed else solution

    def squared_row_norms(self) -> FloatArray:
        """Return x'x for each row x."""
        norms = np.empty(self.shape[0])

        def fill(block: slice) -> None:
            part = self.rows(block)
            norms[block] = np.einsum("ik,ik->i", part, part)

        self.for_blocks(fill)
        return norms

    def check_loss_pass(
        self, y: FloatArray, weights: FloatArray, q: float, coef: FloatArray
    ) -> CheckLossPass:
        """Evaluate a quantile regression at ``coef``. This is the LP's one pass over all rows."""
        residuals = y - self.multiply(coef)
        scores = weights * (q - (residuals < 0))
        loss = float(scores @ residuals)
        return CheckLossPass(coef, residuals, self.transpose_multiply(scores), loss)


class TransformedMatrix(DesignMatrix):
    """X T, with the square T applied on each use.

    Storing it would fill in the zeros of a sparse X, or double the memory of a very long one.
    """

    def __init__(self, inner: DesignMatrix, transform: FloatArray) -> None:
        self._inner = inner
        self._transform = np.ascontiguousarray(transform)
        self.shape = inner.shape[0], transform.shape[1]
        self.has_cheap_gram = inner.has_cheap_gram

    def rows(self, rows: Rows) -> FloatArray:
        """Return some rows as an array."""
        return self._inner.multiply(self._transform, rows)

    def columns(self, place: slice) -> FloatArray:
        """Return a few columns as an array."""
        return self._inner.multiply(self._transform[:, place])

    def take(self, rows: IntArray) -> DesignMatrix:
        """Return the matrix of some rows."""
        inner = self._inner.take(rows)
        if inner.has_cheap_gram:
            return TransformedMatrix(inner, self._transform)
        return inner.stored(self._transform)

    def spliced(self, place: slice, columns: FloatArray | None) -> DesignMatrix:
        """Return the matrix with other columns at ``place``, which has to be stored."""
        return self._inner.stored(self._transform).spliced(place, columns)

    def transformed(self, transform: FloatArray) -> DesignMatrix:
        """Return the same entries in yet other coordinates."""
        return self._inner.transformed(self._transform @ transform)

    def stored(self, transform: FloatArray) -> DesignMatrix:
        """Return the entries in yet other coordinates, stored."""
        return self._inner.stored(self._transform @ transform)

    def multiply(self, coef: FloatArray, rows: Rows = ALL) -> FloatArray:
        """Return X (T b) at some rows."""
        return self._inner.multiply(self._transform @ coef, rows)

    def transpose_multiply(self, values: FloatArray) -> FloatArray:
        """Return T' (X'v)."""
        return self._transform.T @ self._inner.transpose_multiply(values)

    def gram(self, weights: FloatArray | None = None) -> FloatArray:
        """Return T' (X'W X) T."""
        return self._transform.T @ self._inner.gram(weights) @ self._transform

    def cross(self, other: DesignMatrix, weights: FloatArray) -> FloatArray:
        """Return T' (X'W Z)."""
        return self._transform.T @ self._inner.cross(other, weights)

    def check_loss_pass(
        self, y: FloatArray, weights: FloatArray, q: float, coef: FloatArray
    ) -> CheckLossPass:
        """Evaluate a quantile regression in the coordinates of X, and translate."""
        point = self._inner.check_loss_pass(y, weights, q, self._transform @ coef)
        return point._replace(coef=coef, score=self._transform.T @ point.score)


def keeps_digits(matrix: DesignMatrix, transform: FloatArray) -> bool:
    """Say whether a transform to orthonormal coordinates can be applied on each use."""
    if transform.shape[0] != transform.shape[1]:
        return False
    sample = matrix.take(np.arange(0, matrix.shape[0], matrix.shape[0] // _SAMPLED_ROWS | 1))
    sizes = np.sqrt(sample.gram().diagonal() / sample.shape[0])
    return bool((sizes @ np.abs(transform)).max() < _MOST_MAGNIFICATION)
