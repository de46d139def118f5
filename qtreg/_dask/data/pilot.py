"""A random sample of a design's rows, small enough for the client.

Rows with much weight or leverage, such as those of a rare level, are drawn more often. The sample
therefore has the rank of the whole design.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qtreg._dask.data.passes import Collected
from qtreg._dask.data.rows import RowBlock
from qtreg._jit import compiled
from qtreg._typing import BoolArray, FloatArray, IntArray

PILOT_ROWS = 100_000
ROWS_PER_COLUMN = 300
_NO_VARIATION = 1e-9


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
