"""The first pass: which rows are used, and a few of them that show every level and every extreme.

The formula is then set up on those few rows, by the code that serves data in memory.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.design.evaluation import evaluate_all, find_gaps
from qtreg.design.factors import Evaluated
from qtreg.design.formula import Terms, factor_names, factors_of
from qtreg.design.frames import column_of
from qtreg.design.levels import STRAY_ROWS
from qtreg.design.partitioned.labels import Grouping
from qtreg.design.partitioned.passes import merge_all
from qtreg.design.sample import Dropped, PartFilter, read_weights
from qtreg.design.scope import CallerNames
from qtreg.design.transforms import StatefulCall, Unlearnt
from qtreg.design.variables import gather, sees_all_rows
from qtreg.errors import DataError

MOST_COLUMNS = 500
# So many rows show that a label is no slip.
_ROWS_OF_A_LEVEL = STRAY_ROWS + 1
_MOST_LABELS = 5_000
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
        if len(seen) > 20 * _MOST_LABELS:
            raise _too_many_levels("A term")
        rows = pd.concat([part.rows for part in parts]).iloc[kept]
        ids = np.concatenate([part.ids for part in parts])
        return cls(rows, [tags[row] for row in kept], ranks[kept], ids[kept])


class Surveyed(NamedTuple):
    """What the survey found. ``inputs`` describe what each stateful transform learns from."""

    size: int
    used: int
    dropped: Dropped
    witnesses: Witnesses
    spaced: list[tuple[pd.DataFrame, IntArray]]
    inputs: dict[Place, Any]

    def sample(self, like: pd.DataFrame) -> pd.DataFrame:
        """Return the rows that were kept, once each, with the categoricals that ``like`` has."""
        parts = [(self.witnesses.rows, self.witnesses.ids), *self.spaced]
        first = np.unique(np.concatenate([ids for _, ids in parts]), return_index=True)[1]
        rows = pd.concat([frame for frame, _ in parts]).iloc[first].copy()
        for name, dtype in like.dtypes.items():
            # Partitions with different categories are joined as plain values.
            if isinstance(dtype, pd.CategoricalDtype) and rows[name].dtype != "category":
                rows[name] = pd.Categorical(rows[name], ordered=dtype.ordered)
        return rows


@dataclass(frozen=True, eq=False)
class UsedRows:
    """A formula's terms and the further columns that decide which rows are used."""

    terms: Terms
    context: CallerNames
    weights: str | None
    groups: tuple[Grouping, ...] = ()

    def evaluate(self, chunk: pd.DataFrame) -> tuple[dict[str, Evaluated], PartFilter]:
        """Return the factors, with stateful transforms left out, and the rows that have them."""
        unlabelled = {f"missing values in {g.name!r}": g.lacks_label(chunk) for g in self.groups}
        rows = PartFilter(len(chunk), "drop", unlabelled)
        variables = gather(self.terms, chunk, self.context, [])
        gaps = find_gaps(self.terms, variables)
        weights = self.read_weights(chunk)
        if self.weights is not None and weights is not None:
            gaps.append((self.weights, np.isnan(weights)))
        rows.drop_missing(gaps)
        rows.drop_unwanted(weights)
        states = {factor.expr: Unlearnt() for factor in factors_of(self.terms)}
        found, _ = evaluate_all(self.terms, variables, rows.keep, rows.drop_missing, states)
        return found, rows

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
        marks = [*_marks(chunk, found, rows.keep), *self._filled(chunk, rows.keep)]
        places = np.array([row for _, row, _ in marks], dtype=np.intp)
        ranks = np.array([rank for _, _, rank in marks], dtype=float)
        tags = [tag for tag, _, _ in marks]
        witnesses = Witnesses(chunk.iloc[places], tags, ranks, first_id + places)
        spaced = [(chunk.iloc[used[::step]].copy(), first_id + used[::step])]
        inputs = {place: self.describe(call) for place, call in stateful_calls(found)}
        return Surveyed(len(chunk), len(used), rows.dropped, witnesses, spaced, inputs)

    def _filled(self, chunk: pd.DataFrame, keep: BoolArray) -> Iterator[tuple[Any, int, float]]:
        """Mark rows whose missing value a term fills in, perhaps from the other rows."""
        for factor in filter(sees_all_rows, factors_of(self.selection.terms)):
            for name in filter(chunk.columns.__contains__, factor_names(factor)):
                for row in np.flatnonzero(chunk[name].isna().to_numpy() & keep)[:1].tolist():
                    yield ("missing", name), row, 0.0


def _marks(
    chunk: pd.DataFrame, found: Mapping[str, Evaluated], keep: BoolArray
) -> Iterator[tuple[Any, int, float]]:
    """Yield the tag, the row and the rank of each witness."""
    used = np.flatnonzero(keep)
    for name, column in chunk.items():
        if column.dtype.kind not in "fiubmM":
            # Labels that occur in dropped rows alone must still be known as labels.
            codes, labels = pd.factorize(column)
            if len(labels) <= _MOST_LABELS:
                for kind, row in _first_rows(np.where(codes < 0, -1, 2 * codes + keep)):
                    yield ("column", name, labels[kind // 2], kind % 2), row, 0.0
    numbers: dict[Any, Any] = {place: call.values for place, call in stateful_calls(found)}
    for code, factor in found.items():
        if factor.is_categorical:
            levels = factor.values.categories.tolist()
            if len(levels) > _MOST_LABELS and len(factor.levels) > _MOST_LABELS:
                raise _too_many_levels(f"The term {code!r}")
            for level, row in _first_rows(factor.values.codes):
                yield ("level", code, levels[level]), int(used[row]), 0.0
        elif factor.is_plain:
            numbers[code] = factor.values
    for name, values in numbers.items():
        values = np.asarray(values, dtype=float)
        if values.shape == used.shape and not np.isnan(values).all():
            for side, row in ((1, int(np.nanargmin(values))), (-1, int(np.nanargmax(values)))):
                yield ("extreme", name, side), int(used[row]), side * values[row]


def _first_rows(codes: IntArray) -> Iterator[tuple[int, int]]:
    """Yield the first few rows of each code that is not negative, with that code."""
    # Short integers are sorted in linear time.
    codes = codes.astype(np.int16 if codes.max() < 2**15 else np.intp)
    order = np.argsort(codes, kind="stable")
    ordered = codes[order]
    is_early = np.ones(len(codes), dtype=bool)
    is_early[_ROWS_OF_A_LEVEL:] = ordered[_ROWS_OF_A_LEVEL:] != ordered[:-_ROWS_OF_A_LEVEL]
    rows = order[is_early & (ordered >= 0)]
    return zip(codes[rows].tolist(), rows.tolist(), strict=True)


def _too_many_levels(what: str) -> DataError:
    return DataError(
        f"{what} has over {_MOST_LABELS:,} levels, and a model on a Dask DataFrame can have "
        f"{MOST_COLUMNS} columns. Merge the levels, or convert text to numbers."
    )
