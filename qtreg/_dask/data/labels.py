"""Cluster labels as 64-bit keys, which agree between partitions without a list of all labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from qtreg._typing import BoolArray
from qtreg.data.columns.frames import column_of
from qtreg.data.columns.ids import NO_KEY, Keys, Kinds, distinct_ids, keys_of, kinds_of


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
