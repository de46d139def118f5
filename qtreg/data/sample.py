"""Which rows are used, and why the others are not."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from qtreg._notes import Note
from qtreg._options import count_of, list_names
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.data.columns.cleaning import as_numbers, check_finite
from qtreg.data.terms.factors import Gaps
from qtreg.data.terms.matrices import NamedColumns
from qtreg.errors import DataError


class Dropped(NamedTuple):
    """The number of incomplete rows, their gaps by name, and the other rows dropped by reason."""

    incomplete: int
    gaps: dict[str, int]
    other: dict[str, int]

    def notes(self) -> list[Note]:
        """Say how many rows went, and why."""
        reasons = dict(self.other)
        if self.incomplete:
            reasons = {f"missing values in {_tally(self.gaps)}": self.incomplete, **reasons}
        return [Note(f"{count_of(n, 'row')} dropped: {reason}.") for reason, n in reasons.items()]

    def none_left(self) -> DataError:
        """Return the error for a sample that has lost every row."""
        account = " ".join(note.text for note in self.notes())
        return DataError(f"No rows are left. {account} Fill in or leave out what empties them.")


def no_rows() -> DataError:
    """Return the error for data that never had a row."""
    return DataError("The data have no rows. Check the filter or file that produced them.")


def missing_values(counts: Mapping[str, int]) -> DataError:
    """Return the error of ``missing="raise"``."""
    return DataError(
        f"There are missing values in {_tally(counts)}. Fill them in, or pass "
        "missing='drop' to leave those rows out."
    )


class RowFilter:
    """A shrinking set of rows that keeps account of every row dropped."""

    def __init__(self, size: int, missing: str, excluded: Mapping[str, BoolArray]) -> None:
        if size == 0:
            raise no_rows()
        self.keep = np.ones(size, dtype=bool)
        self.excluded = excluded
        self._policy = missing
        self._incomplete = 0
        self._gaps: Counter[str] = Counter()
        self._other: dict[str, int] = {}

    def drop(self, gaps: Gaps, weights: NamedColumns, undefined: Gaps) -> BoolArray:
        """Return the rows that remain. Each of the others is counted under its first cause.

        The causes are a gap in a column, no weight, a request, and a term that is ``undefined``.
        """
        self._drop_missing(
            [*gaps, *zip(weights.names, map(np.isnan, weights.columns), strict=True)]
        )
        unweighted = {"their weight is zero": weights.columns[0] == 0} if weights.names else {}
        for reason, mask in {**unweighted, **self.excluded}.items():
            if (mask & self.keep).any():
                self._other[reason] = int((mask & self.keep).sum())
                self._remove(mask)
        self._drop_missing(undefined)
        return self.keep

    def _drop_missing(self, gaps: Gaps) -> None:
        merged: dict[str, BoolArray] = {}
        for name, gap in gaps:
            if gap.any() and (gap := gap & self.keep).any():
                merged[name] = merged.get(name, gap) | gap
        if not merged:
            return
        counts = {name: int(gap.sum()) for name, gap in merged.items()}
        if self._policy == "raise":
            raise missing_values(counts)
        incomplete = np.logical_or.reduce(list(merged.values()))
        self._gaps.update(counts)
        self._incomplete += int(incomplete.sum())
        self._remove(incomplete)

    @property
    def dropped(self) -> Dropped:
        """The account so far."""
        return Dropped(self._incomplete, dict(self._gaps), dict(self._other))

    def _remove(self, mask: BoolArray) -> None:
        self.keep = self.keep & ~mask
        if not self.keep.any():
            raise self.dropped.none_left()


class PartFilter(RowFilter):
    """The filter of one part of the data, which may lose all its rows."""

    def _remove(self, mask: BoolArray) -> None:
        self.keep = self.keep & ~mask


def mask_of(rows: IntArray, size: int) -> BoolArray:
    """Turn the positions of some rows into one flag for each row."""
    return np.bincount(rows, minlength=size) > 0


def read_weights(column: pd.Series, name: str, notes: list[Note]) -> FloatArray:
    """Return non-negative weights, with NaN where they are missing."""
    weights = as_numbers(column, name, notes)
    check_finite(weights, name)
    negative = int((weights < 0).sum())
    if negative:
        raise DataError(
            f"The weights {name!r} are negative in {count_of(negative, 'row')}. Sampling weights "
            "must be zero or more: set codes for missing weights to NaN."
        )
    return weights


def _tally(counts: Mapping[str, int]) -> str:
    names = sorted(counts, key=lambda name: -counts[name])
    shown = ", ".join(f"{name!r} ({counts[name]:,})" for name in names[:6])
    return shown + (f" and {list_names(names[6:], 3)}" if len(names) > 6 else "")
