"""The first pass: which rows are used, and a few of them that show every level and every extreme.

The formula is then set up on those few rows, by the code that serves data in memory.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qtreg._dask.data.labels import MOST_LABELS, ColumnKinds, Grouping
from qtreg._rows import merge_all
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.data.columns.frames import column_of
from qtreg.data.columns.ids import factorize, kinds_of
from qtreg.data.formulas.parts import Terms, factors_of
from qtreg.data.sample import Dropped, PartFilter, read_weights
from qtreg.data.terms.factors import Evaluated, at_rows, evaluate_all, find_gaps
from qtreg.data.terms.levels import STRAY_ROWS
from qtreg.data.terms.matrices import NamedColumns
from qtreg.data.terms.scope import CallerNames
from qtreg.data.terms.transforms import StatefulCall, Unlearnt
from qtreg.data.terms.variables import gather
from qtreg.errors import DataError

MOST_COLUMNS = 500
# So many rows show that a label is no slip.
_ROWS_OF_A_LEVEL = STRAY_ROWS + 1
_CHUNK_ROWS = 2**18

# A stateful transform, by the code of its factor and its place in that.
Place = tuple[str, int]


class Witnesses(NamedTuple):
    """Rows of the data, of which those with the lowest ``ranks`` are kept for each of the ``tags``.

    ``ids`` tell rows apart, since one row may serve several tags.
    """

    rows: pd.DataFrame
    tags: list[Any]
    ranks: FloatArray
    ids: IntArray

    @classmethod
    def merged(cls, parts: Sequence["Witnesses"]) -> "Witnesses":
        """Keep the first few rows of each tag."""
        tags = [tag for part in parts for tag in part.tags]
        ranks = np.concatenate([part.ranks for part in parts])
        seen: dict[Any, int] = {}
        kept = []
        for row in np.argsort(ranks, kind="stable").tolist():
            seen[tags[row]] = seen.get(tags[row], 0) + 1
            if seen[tags[row]] <= _ROWS_OF_A_LEVEL:
                kept.append(row)
        if len(seen) > 20 * MOST_LABELS:
            raise _too_many_levels("A term")
        rows = pd.concat([part.rows for part in parts]).iloc[kept]
        ids = np.concatenate([part.ids for part in parts])
        return cls(rows, [tags[row] for row in kept], ranks[kept], ids[kept])


class Surveyed(NamedTuple):
    """What the survey found.

    ``inputs`` describe what each stateful transform learns from, and ``kinds`` factors' levels.
    """

    size: int
    used: int
    dropped: Dropped
    witnesses: Witnesses
    spaced: list[tuple[pd.DataFrame, IntArray]]
    inputs: dict[Place, Any]
    kinds: dict[str, ColumnKinds]

    def sample(self) -> pd.DataFrame:
        """Return the rows that were kept, once each."""
        parts = [(self.witnesses.rows, self.witnesses.ids), *self.spaced]
        first = np.unique(np.concatenate([ids for _, ids in parts]), return_index=True)[1]
        return pd.concat([frame for frame, _ in parts]).iloc[first]


@dataclass(frozen=True, eq=False)
class UsedRows:
    """A formula's terms and the further columns that decide which rows are used.

    ``labels`` are the values of each column of text, over all partitions.
    """

    terms: Terms
    context: CallerNames
    weights: str | None
    groups: tuple[Grouping, ...] = ()
    labels: Mapping[str, pd.Series] = field(default_factory=dict)

    def evaluate(self, chunk: pd.DataFrame) -> tuple[dict[str, Evaluated], PartFilter]:
        """Return the factors, with stateful transforms left out, and the rows that have them."""
        unlabelled = {f"missing values in {g.name!r}": g.lacks_label(chunk) for g in self.groups}
        rows = PartFilter(len(chunk), "drop", unlabelled)
        variables = gather(self.terms, chunk, self.context, [], self.labels)
        states = {factor.expr: Unlearnt() for factor in factors_of(self.terms)}
        found = evaluate_all(self.terms, variables, states)
        gaps, undefined = find_gaps(self.terms, variables, found)
        weights = NamedColumns([], [])
        if (values := self.read_weights(chunk)) is not None:
            weights = NamedColumns([str(self.weights)], [values])
        return at_rows(found, rows.drop(gaps, weights, undefined)), rows

    def read_weights(self, chunk: pd.DataFrame) -> FloatArray | None:
        """Return the sampling weights, if there are any."""
        if self.weights is None:
            return None
        return read_weights(column_of(chunk, self.weights, "weights"), self.weights, [])

    def wanted(self, chunk: pd.DataFrame, weights: FloatArray | None) -> BoolArray:
        """Return the rows that have weight and a cluster."""
        wanted = np.ones(len(chunk), dtype=bool) if weights is None else weights > 0
        for grouping in self.groups:
            wanted &= ~grouping.lacks_label(chunk)
        return wanted


def stateful_calls(found: Mapping[str, Evaluated]) -> Iterator[tuple[Place, StatefulCall]]:
    """Yield the stateful transforms among factors that were evaluated without them."""
    for code, factor in found.items():
        calls: Mapping[int, Any] = factor.state or {}
        for place, call in calls.items():
            yield (code, place), call


def chunks(partition: pd.DataFrame) -> Iterator[tuple[int, pd.DataFrame]]:
    """Cut a partition into pieces of a bounded size, each with the position of its first row."""
    for start in range(0, len(partition), _CHUNK_ROWS):
        yield start, partition.iloc[start : start + _CHUNK_ROWS]


@dataclass(frozen=True, eq=False)
class Survey:
    """The measurement of one partition, which also gives ``spaced`` of its rows as they come.

    ``describe`` summarises the input of a stateful transform.
    """

    selection: UsedRows
    spaced: int
    describe: Any

    def __call__(self, partition: pd.DataFrame, number: int) -> Surveyed | None:
        """Survey a partition."""
        step = len(partition) // self.spaced + 1
        pieces = chunks(partition)
        return merge_all(self._chunk(each, (number << 40) + at, step) for at, each in pieces)

    def _chunk(self, chunk: pd.DataFrame, first_id: int, step: int) -> Surveyed:
        found, rows = self.selection.evaluate(chunk)
        used = np.flatnonzero(rows.keep)
        marks = list(_marks(chunk, found, rows.keep))
        places = np.array([row for _, row, _ in marks], dtype=np.intp)
        ranks = np.array([rank for _, _, rank in marks], dtype=float)
        tags = [tag for tag, _, _ in marks]
        witnesses = Witnesses(chunk.iloc[places], tags, ranks, first_id + places)
        spaced = [(chunk.iloc[used[::step]].copy(), first_id + used[::step])]
        inputs = {place: self.describe(call) for place, call in stateful_calls(found)}
        kinds = {
            code: ColumnKinds(kinds_of(factor.values.categories))
            for code, factor in found.items()
            if factor.is_categorical
        }
        return Surveyed(len(chunk), len(used), rows.dropped, witnesses, spaced, inputs, kinds)


def _marks(
    chunk: pd.DataFrame, found: Mapping[str, Evaluated], keep: BoolArray
) -> Iterator[tuple[Any, int, float]]:
    """Yield the tag, the row and the rank of each witness."""
    used = np.flatnonzero(keep)
    for name, column in chunk.items():
        if column.dtype.kind not in "fiubmM":
            # Labels that occur in dropped rows alone must still be known as labels.
            codes, labels = factorize(column, str(name))
            if len(labels) <= MOST_LABELS:
                for kind, row in _first_rows(np.where(codes < 0, -1, 2 * codes + keep)):
                    yield ("column", name, labels[kind // 2], kind % 2), row, 0.0
    # A transform learns from the rows that are dropped too.
    for place, call in stateful_calls(found):
        yield from _extremes(place, call.values, np.arange(len(chunk)))
    for code, factor in found.items():
        if factor.is_categorical:
            levels = factor.values.categories.tolist()
            if len(levels) > MOST_LABELS and len(factor.levels) > MOST_LABELS:
                raise _too_many_levels(f"The term {code!r}")
            for level, row in _first_rows(factor.values.codes):
                yield ("level", code, levels[level]), int(used[row]), 0.0
        elif factor.is_plain:
            yield from _extremes(code, factor.values, used)


def _extremes(name: Any, numbers: Any, rows: IntArray) -> Iterator[tuple[Any, int, float]]:
    """Yield the witnesses of the least and the greatest finite value in some rows."""
    values = np.asarray(numbers, dtype=float)
    if values.shape == rows.shape and (finite := np.isfinite(values)).any():
        for side in (1, -1):
            row = int(np.argmin(np.where(finite, side * values, np.inf)))
            yield ("extreme", name, side), int(rows[row]), side * values[row]


def _first_rows(codes: IntArray) -> Iterator[tuple[int, int]]:
    """Yield the first few rows of each code that is not negative, with that code."""
    # Short integers are sorted in linear time.
    codes = codes.astype(np.int16 if codes.max(initial=0) < 2**15 else np.intp)
    order = np.argsort(codes, kind="stable")
    ordered = codes[order]
    is_early = np.ones(len(codes), dtype=bool)
    is_early[_ROWS_OF_A_LEVEL:] = ordered[_ROWS_OF_A_LEVEL:] != ordered[:-_ROWS_OF_A_LEVEL]
    rows = order[is_early & (ordered >= 0)]
    return zip(codes[rows].tolist(), rows.tolist(), strict=True)


def _too_many_levels(what: str) -> DataError:
    return DataError(
        f"{what} has over {MOST_LABELS:,} levels, and a model on a Dask DataFrame can have "
        f"{MOST_COLUMNS} columns. Merge the levels, or convert text to numbers."
    )
