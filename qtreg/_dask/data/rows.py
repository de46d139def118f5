"""The rows of a design, read from each partition in blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from qtreg._dask.data.first_pass import UsedRows
from qtreg._dask.data.labels import Grouping
from qtreg._dask.data.passes import Partitions
from qtreg._rows import merge_all
from qtreg._typing import FloatArray, IntArray
from qtreg.data.columns.ids import Keys
from qtreg.data.terms.encoding import FormulaEncoder
from qtreg.data.terms.factors import Evaluated
from qtreg.errors import DataError

T = TypeVar("T")

_BLOCK_CELLS = 2**18
_FEWEST_ROWS = 2**12
# The formula is evaluated on several blocks at once, since each call has a fixed cost.
_BLOCKS_IN_A_CHUNK = 16
_DESTINATION = "_qtreg_destination"


class Scratch:
    """Memory that is used again for each block.

    Dask's workers return freed memory to the system at once, and getting it back takes longer
    than the arithmetic.
    """

    def __init__(self) -> None:
        self._memory = np.empty(0)

    def array(self, columns: int, rows: int) -> FloatArray:
        """Return an array, which the next call overwrites."""
        if len(self._memory) < columns * rows:
            self._memory = np.empty(columns * rows)
        return self._memory[: columns * rows].reshape(columns, rows)


class RowBlock(NamedTuple):
    """Some rows of a design. The next block overwrites them, so a measurement must keep no view.

    Attributes
    ----------
    values
        Columns by rows: the outcome, the regressors, and then the instruments.
    draws
        A uniform random number for each row, the same in every pass.
    keys
        Each row's cluster, if the rows are read by cluster.
    """

    values: FloatArray
    weights: FloatArray
    draws: FloatArray
    keys: Keys | None = None
    scratch: Scratch | None = None

    def combined(self, combinations: FloatArray) -> FloatArray:
        """Return ``combinations @ values``, which the next call may overwrite."""
        out = (self.scratch or Scratch()).array(len(combinations), len(self.weights))
        return np.matmul(combinations, self.values, out=out)


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns rows of the data into numbers.

    Attributes
    ----------
    columns
        For each column of a block, a layout of the encoder and a place in it.
    clustered_by
        The columns whose labels make up the blocks' keys.
    """

    selection: UsedRows
    encoder: FormulaEncoder
    columns: tuple[tuple[int, int], ...]
    mean_weight: float = 1.0
    clustered_by: Grouping | None = None

    def read(self, data: pd.DataFrame) -> Iterator[tuple[RowBlock, pd.DataFrame, IntArray]]:
        """Yield blocks without their draws, each with a part of the data and its rows in that."""
        step = max(_BLOCK_CELLS // len(self.columns), _FEWEST_ROWS)
        selection = self.selection
        memory = Scratch()
        scratch = Scratch()
        ones = np.ones(0)
        is_gathered = _DESTINATION in data.columns
        for chunk in _whole_clusters(data, step) if is_gathered else _cut(data, step):
            weights = selection.read_weights(chunk)
            keep = selection.wanted(chunk, weights)
            if keep.any():
                found, keep = self.encoder.evaluate(chunk, selection.terms, keep)
            used = np.flatnonzero(keep)
            keys = self.clustered_by.keys(chunk) if self.clustered_by else None
            size = len(chunk) if is_gathered else step
            for start in range(0, len(used), size):
                rows = used[start : start + size]
                factors = {
                    code: Evaluated(factor.values[start : start + size])
                    for code, factor in found.items()
                }
                built = [
                    layout.build(factors, len(rows)).columns for layout in self.encoder.layouts
                ]
                values = memory.array(len(self.columns), len(rows))
                for target, (layout, place) in zip(values, self.columns, strict=True):
                    target[:] = built[layout][place]
                if len(ones) != len(rows):
                    ones = np.ones(len(rows))
                own_weights = ones if weights is None else weights[rows] / self.mean_weight
                own_keys = None if keys is None else keys[rows]
                yield RowBlock(values, own_weights, ones, own_keys, scratch), chunk, rows

    def blocks(self, partition: pd.DataFrame, number: int) -> Iterator[RowBlock]:
        """Yield the blocks of the partition with this number."""
        # A user's simulation may well have drawn this partition from the bare number.
        rng = np.random.default_rng(np.random.SeedSequence(0x717472, spawn_key=(number,)))
        memory = Scratch()
        for block, _, rows in self.read(partition):
            yield block._replace(draws=rng.random(out=memory.array(1, len(rows))[0]))


def _cut(data: pd.DataFrame, step: int) -> Iterator[pd.DataFrame]:
    size = step * _BLOCKS_IN_A_CHUNK
    return (data.iloc[start : start + size] for start in range(0, len(data), size))


def _whole_clusters(data: pd.DataFrame, step: int) -> Iterator[pd.DataFrame]:
    """Cut rows that were gathered by cluster into blocks that split none."""
    data = data.iloc[np.argsort(data[_DESTINATION].to_numpy())]
    destinations = data[_DESTINATION].to_numpy()
    starts = np.unique(np.searchsorted(destinations, destinations[::step]))
    return (data.iloc[start:stop] for start, stop in pairwise([*starts, len(data)]))


class Later(Generic[T]):
    """A measurement that is taken in the next pass, or in one of its own if it is needed first."""

    def __init__(self, rows: "PartitionedRows", measure: Callable[[RowBlock], T]) -> None:
        self._rows = rows
        self.measure = measure
        self.answers: list[T] = []

    def result(self, purpose: str = "measuring") -> T:
        """Return the measurement of all the rows."""
        if not self.answers:
            self._rows.sweep(purpose, self)
        return self.answers[0]


class PartitionedRows:
    """The ``size`` rows of a design, which can only be measured block by block."""

    def __init__(self, partitions: Partitions, reader: Reader, size: int) -> None:
        self.partitions = partitions
        self.reader = reader
        self.size = size
        self._waiting: list[Later[Any]] = []

    def later(self, measure: Callable[[RowBlock], T]) -> Later[T]:
        """Ask for a measurement, which will share a pass with others."""
        self._waiting.append(request := Later(self, measure))
        return request

    def total(self, measure: Callable[[RowBlock], T], purpose: str) -> T:
        """Return a measurement, merged over all the blocks."""
        return Later(self, measure).result(purpose)

    def sweep(self, purpose: str, needed: Later[Any]) -> None:
        """Take a measurement in one pass, along with all that are waiting."""
        requests = list(dict.fromkeys([needed, *self._waiting]))
        measure = _Sweep(self.reader, [request.measure for request in requests])
        size, *answers = self.partitions.reduce(measure, purpose) or (0,)
        if size != self.size:
            raise DataError(
                f"The Dask DataFrame gave {self.size:,} usable rows in one pass and {size:,} in "
                "another. A fit reads it several times, so its files must not change, and any "
                "random step in it needs a seed. Build the model again."
            )
        self._waiting = [request for request in self._waiting if request not in requests]
        for request, answer in zip(requests, answers, strict=True):
            request.answers.append(answer)

    def clustered(self, grouping: Grouping, frame: Any) -> "PartitionedRows":
        """Return the rows with the keys of their clusters, from a frame that has the labels."""
        reader = replace(self.reader, clustered_by=grouping)
        return PartitionedRows(Partitions(frame), reader, self.size)

    def gathered(self, large: Keys) -> "PartitionedRows":
        """Return the rows shuffled so that one block holds each cluster, but for the ``large``."""
        frame = self.partitions.frame
        grouping = self.reader.clustered_by
        meta = frame._meta.assign(**{_DESTINATION: np.zeros(0, dtype=np.uint64)})
        marked = frame.map_partitions(_with_destination, grouping, large, meta=meta)
        return PartitionedRows(Partitions(marked.shuffle(_DESTINATION)), self.reader, self.size)


@dataclass(frozen=True, eq=False)
class _Sweep:
    reader: Reader
    measures: Sequence[Callable[[RowBlock], Any]]

    def __call__(self, partition: pd.DataFrame, number: int) -> tuple[Any, ...] | None:
        return merge_all(
            (len(block.weights), *(measure(block) for measure in self.measures))
            for block in self.reader.blocks(partition, number)
        )


def _with_destination(partition: pd.DataFrame, grouping: Grouping, large: Keys) -> pd.DataFrame:
    keys = grouping.keys(partition)
    # Rows of a large cluster, or of none, are spread out so that they fill no one partition.
    spread = np.isin(keys, large) | (keys == 0)
    keys[spread] += np.flatnonzero(spread).astype(np.uint64)
    return partition.assign(**{_DESTINATION: keys})
