"""A few rows with the means and covariances of all, on which least squares gives the same fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from qtreg._dask.data.rows import RowBlock
from qtreg._typing import FloatArray

_ROWS_IN_CACHE = 2**10


class ColumnMoments(NamedTuple):
    """The triangular factor of a constant and the weighted columns, and the columns' ranges.

    Attributes
    ----------
    origin
        What was taken off each column first, so that a distant level costs no digits.
    least, greatest
        Of each column, and last of the weights.
    """

    origin: FloatArray
    factor: FloatArray
    least: FloatArray
    greatest: FloatArray

    @classmethod
    def of(cls, origin: FloatArray, block: RowBlock) -> "ColumnMoments":
        """Measure a block."""
        values, weights = block.values, block.weights
        width = len(values) + 1
        step = max(_ROWS_IN_CACHE, 8 * width)
        factor = np.zeros((width, width))
        for start in range(0, len(weights), step):
            some = slice(start, start + step)
            part = np.ones((width, len(weights[some])))
            np.subtract(values[:, some], origin[:, None], out=part[1:])
            part *= np.sqrt(weights[some])
            factor = lapack.dtpqrt(0, min(width, 4), factor, part.T, overwrite_b=True)[0]
        least = np.append(values.min(axis=1), weights.min())
        greatest = np.append(values.max(axis=1), weights.max())
        return cls(origin, factor, least, greatest)

    @classmethod
    def merged(cls, parts: Sequence["ColumnMoments"]) -> "ColumnMoments":
        """Pool several sets of rows."""
        least = np.min([part.least for part in parts], axis=0)
        greatest = np.max([part.greatest for part in parts], axis=0)
        return cls(parts[0].origin, _joined([part.factor for part in parts]), least, greatest)

    @property
    def total_weight(self) -> float:
        """The sum of the weights."""
        return float(self.factor[0, 0] ** 2)

    def equivalent_rows(self) -> FloatArray:
        """Return columns by equally weighted rows: the mean, plus and minus each row of a root."""
        scaled = self.factor / self.factor[0, 0]
        is_constant = (self.least == self.greatest)[:-1]
        mean = np.where(is_constant, self.least[:-1], self.origin + scaled[0, 1:])
        steps = np.sqrt(len(mean)) * scaled[1:, 1:] * ~is_constant
        return np.vstack([mean + steps, mean - steps]).T


def _joined(factors: Sequence[FloatArray]) -> FloatArray:
    width = factors[0].shape[1]
    return np.asarray(np.linalg.qr(np.vstack([*factors, np.zeros((width, width))]), mode="r"))
