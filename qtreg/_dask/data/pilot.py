"""A few rows that stand for all of a design's, small enough for the client.

The pilot is a random sample. Rows with much weight or leverage, such as those of a rare level, are
drawn more often, so it has the rank of the whole design. ``ColumnMoments`` gives rows with the
means and covariances of all, on which least squares gives the same fit. ``DistinctRows`` loses
nothing, but needs columns that are all discrete.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from qtreg._dask.data.passes import Collected
from qtreg._dask.data.rows import RowBlock
from qtreg._jit import compiled
from qtreg._typing import BoolArray, FloatArray, IntArray

PILOT_ROWS = 100_000
ROWS_PER_COLUMN = 300
_NO_VARIATION = 1e-9
_ROWS_IN_CACHE = 2**10


class SampledRows(NamedTuple):
    """Rows as in a block, with their ``lengths`` and the ``chances`` that they had to be drawn."""

    values: FloatArray
    weights: FloatArray
    lengths: FloatArray
    chances: FloatArray

    @classmethod
    def merged(cls, parts: Sequence["SampledRows"]) -> "SampledRows":
        """Put several sets of rows together."""
        return cls(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))

    def take(self, rows: BoolArray | IntArray) -> "SampledRows":
        """Return some of the rows, given their flags or their positions."""
        places = np.flatnonzero(rows) if rows.dtype == bool else rows
        return SampledRows(*(each.take(places, axis=-1) for each in self))


@dataclass(frozen=True, eq=False)
class Sampler:
    """The rule by which rows are drawn.

    Attributes
    ----------
    mean, whitener
        ``whitener @ (row - mean)`` has uncorrelated entries of variance one.
        It ignores the outcome.
    least_chance
        The rows whose draws lie below this are a simple random sample.
    """

    mean: FloatArray
    whitener: FloatArray
    least_chance: float

    @classmethod
    def of(cls, equivalent: FloatArray, size: int) -> "Sampler":
        """Return the rule for ``size`` rows with the moments of ``equivalent``."""
        mean = equivalent.mean(axis=1)
        varies = np.ptp(equivalent, axis=1) > 0
        varies[0] = False
        centred = (equivalent - mean[:, None])[varies]
        spreads = centred.std(axis=1)
        vectors, sizes, _ = np.linalg.svd(centred / spreads[:, None], full_matrices=False)
        kept = sizes > _NO_VARIATION
        whitener = np.zeros((int(kept.sum()), len(mean)))
        whitener[:, varies] = (vectors[:, kept] / sizes[kept]).T / spreads
        whitener *= np.sqrt(equivalent.shape[1])
        wanted = max(PILOT_ROWS, ROWS_PER_COLUMN * len(mean))
        return cls(mean, whitener, min(wanted / (2 * size), 1.0))

    def measure(self, block: RowBlock) -> SampledRows:
        """Return all of a block's rows with their chances, and lengths whose mean square is one."""
        lengths, chances = np.empty((2, len(block.weights)))
        whitened = block.combined(self.whitener)
        centre = self.whitener @ self.mean
        _measure_rows(whitened, centre, block.weights, self.least_chance, lengths, chances)
        return SampledRows(block.values, block.weights, lengths, chances)

    def __call__(self, block: RowBlock) -> tuple[SampledRows, Collected]:
        """Return the rows drawn from a block, and which of them are in the simple sample."""
        rows = self.measure(block)
        drawn = block.draws < rows.chances
        return rows.take(drawn), Collected(block.draws[drawn] < self.least_chance)


@compiled
def _measure_rows(
    whitened: FloatArray,
    centre: FloatArray,
    weights: FloatArray,
    least_chance: float,
    lengths: FloatArray,
    chances: FloatArray,
) -> None:
    width, size = whitened.shape
    for i in range(size):
        lengths[i] = 1.0
    for k in range(width):
        column = whitened[k]
        level = centre[k]
        for i in range(size):
            lengths[i] += (column[i] - level) ** 2
    for i in range(size):
        square = lengths[i] / (1 + width)
        chances[i] = min(least_chance * (1 + weights[i] * (1 + square) / 2), 1.0)
        lengths[i] = np.sqrt(square)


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


class DistinctRows(NamedTuple):
    """Columns by distinct rows, and their weights; or None if the rows are more than ``limit``."""

    rows: tuple[FloatArray, FloatArray] | None
    limit: int

    @classmethod
    def of(cls, limit: int, block: RowBlock) -> "DistinctRows":
        """Pool the equal rows of a block."""
        codes = np.zeros(len(block.weights), dtype=np.intp)
        for column in block.values:
            places, levels = pd.factorize(column)
            codes, kinds = pd.factorize(codes * len(levels) + places)
            if len(kinds) > limit:
                return cls(None, limit)
        members = np.empty(len(kinds), dtype=np.intp)
        members[codes] = np.arange(len(codes))
        weights = np.bincount(codes, block.weights).astype(float)
        return cls((block.values[:, members], weights), limit)

    @classmethod
    def merged(cls, parts: Sequence["DistinctRows"]) -> "DistinctRows":
        """Pool several sets of rows."""
        known = [part.rows for part in parts if part.rows is not None]
        if len(known) < len(parts):
            return cls(None, parts[0].limit)
        values, weights = (np.concatenate(each, axis=-1) for each in zip(*known, strict=True))
        return cls.of(parts[0].limit, RowBlock(values, weights, weights))
