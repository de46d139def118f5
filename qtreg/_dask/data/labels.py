"""Labels that mean the same in every partition.

How a label is read depends on the others: "Yes" and "yes" are one answer unless "maybe" occurs too.
So each partition is read beside the labels of all. Clusters are too many to list, and have keys.
"""

import graphlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qtreg._typing import BoolArray
from qtreg.data.columns.frames import column_of
from qtreg.data.columns.ids import (
    NO_KEY,
    OBJECT,
    Keys,
    Kinds,
    distinct_ids,
    factorize,
    keys_of,
    kinds_of,
    read_ids,
)
from qtreg.errors import DataError

MOST_LABELS = 5_000


@dataclass(frozen=True)
class Grouping:
    """The columns whose combinations make clusters, and those of them that hold only answers."""

    columns: tuple[str, ...]
    answers: frozenset[str]

    @property
    def name(self) -> str:
        """The name in summaries and messages."""
        return ":".join(self.columns)

    def crossed(self, other: "Grouping") -> "Grouping":
        """Return the intersections of two sets of clusters."""
        columns = tuple(dict.fromkeys(self.columns + other.columns))
        return Grouping(columns, self.answers | other.answers)

    def keys(self, frame: pd.DataFrame) -> Keys:
        """Return a key for each row's cluster."""
        return keys_of(
            (distinct_ids(column_of(frame, name, "groups"), name), name in self.answers)
            for name in self.columns
        )

    def lacks_label(self, frame: pd.DataFrame) -> BoolArray:
        """Return the rows in which a label is missing or blank."""
        return self.keys(frame) == NO_KEY


class ColumnKinds(NamedTuple):
    """The kinds of value that a column of ids holds."""

    kinds: Kinds

    @classmethod
    def of(
        cls, names: Sequence[str], partition: pd.DataFrame, number: int
    ) -> dict[str, "ColumnKinds"]:
        """Measure some columns of a partition."""
        columns = {name: distinct_ids(column_of(partition, name), name) for name in names}
        return {name: cls(kinds_of(ids.labels)) for name, ids in columns.items()}

    @classmethod
    def merged(cls, parts: Sequence["ColumnKinds"]) -> "ColumnKinds":
        """Unite the kinds of several partitions."""
        return cls(frozenset(kind for part in parts for kind in part.kinds))


class Vocabulary(NamedTuple):
    """A column's first labels, and each list of categories that a partition declares."""

    labels: list[Any]
    declared: list[tuple[Any, ...]]
    ordered: bool

    @classmethod
    def of(
        cls, names: Sequence[str], partition: pd.DataFrame, number: int
    ) -> dict[str, "Vocabulary"]:
        """Measure some columns of a partition."""
        found = {}
        for name in names:
            column = column_of(partition, name)
            if isinstance(column.dtype, pd.CategoricalDtype):
                categories = column.cat.categories.tolist()
                found[name] = cls([], [tuple(categories)] if categories else [], column.cat.ordered)
            else:
                found[name] = cls(factorize(column, name)[1][:MOST_LABELS], [], False)
        return found

    @classmethod
    def merged(cls, parts: Sequence["Vocabulary"]) -> "Vocabulary":
        """Unite the labels of several partitions."""
        labels = dict.fromkeys(label for part in parts for label in part.labels)
        declared = dict.fromkeys(each for part in parts for each in part.declared)
        ordered = any(part.ordered for part in parts)
        return cls(list(islice(labels, MOST_LABELS)), list(declared), ordered)

    def as_column(self, name: str) -> pd.Series:
        """Return each label once, as a categorical if the partitions hold one."""
        labels = list(
            dict.fromkeys(label for each in (self.labels, *self.declared) for label in each)
        )
        if self.labels or not self.declared:
            return _objects(labels)
        if len(self.declared) > 1:
            labels = self._in_order(name) if self.ordered else _sorted(labels, name)
        categories = pd.Index(labels, dtype=OBJECT, tupleize_cols=False)
        return pd.Series(
            pd.Categorical.from_codes(np.arange(len(labels)), categories, self.ordered)
        )

    def _in_order(self, name: str) -> list[Any]:
        """Return the one order that agrees with that of every partition."""
        labels = list({label for each in self.declared for label in each})
        if not any(isinstance(label, str) for label in labels) and all(
            list(each) == sorted(each) for each in self.declared
        ):
            return sorted(labels)
        steps = {step for each in self.declared for step in pairwise(each)}
        sorter = graphlib.TopologicalSorter(dict.fromkeys(labels, ()))
        for lower, higher in steps:
            sorter.add(higher, lower)
        try:
            order = list(sorter.static_order())
        except graphlib.CycleError:
            order = []
        if not order or not steps.issuperset(pairwise(order)):
            raise DataError(
                f"The partitions do not settle the order of the categories of {name!r}. Give them "
                "all the same, with .cat.set_categories([...])."
            )
        return order


def _objects(labels: list[Any]) -> pd.Series:
    return pd.Series(np.fromiter(labels, OBJECT, len(labels)), dtype=OBJECT)


def _sorted(labels: list[Any], name: str) -> list[Any]:
    """Sort labels as those of a plain column are, so that the partitioning does not matter."""
    codes = read_ids(_objects(labels), name, []).codes
    return [labels[place] for place in np.argsort(codes, kind="stable")]
