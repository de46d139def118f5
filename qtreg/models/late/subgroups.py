"""The test of unconfoundedness in each subgroup, as one table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from qtreg._notes import Note, announce
from qtreg._options import count_of, list_names
from qtreg._typing import BoolArray
from qtreg.data.columns.cleaning import clean
from qtreg.data.design import Design
from qtreg.errors import DataError, InferenceWarning, OptionError, QtregError
from qtreg.models.late.unconfounded import Tester, UnconfoundednessTest

_MOST_GROUPS = 500
_COLUMNS = (
    *("nobs", "latt", "latt_se", "att", "att_se", "difference_se"),
    *("statistic", "pvalue", "combined", "combined_se"),
)


def subgroup_table(tester: Tester, design: Design, by: Any, drop_violations: bool) -> pd.DataFrame:
    """Test all rows and then each subgroup. One that cannot be tested gets NaN and the reason."""
    eligible, notes = tester.eligible_rows(drop_violations)
    groups = [group for columns in _panels(by) for group in _groups(design, columns, eligible)]
    test, notes = tester.run(eligible, notes)
    table = {"All": _row(test)}
    doubtful = []
    for label, rows in groups:
        try:
            test, subgroup_notes = tester.run(rows, [])
            table[label] = _row(test)
            warned = any(note.category for note in subgroup_notes)
        except QtregError as error:
            table[label] = {"nobs": int(rows.sum()), "notes": str(error)}
            warned = True
        if warned:
            doubtful.append(label)
    if doubtful:
        text = (
            f"The test is unreliable or impossible in {count_of(len(doubtful), 'subgroup')}: "
            f"{list_names(doubtful, 3)}. The column 'notes' says why."
        )
        notes.append(Note(text, InferenceWarning))
    announce(notes)
    frame = pd.DataFrame(list(table.values()), index=pd.Index(list(table), name="subgroup"))
    return frame.rename(columns={"pvalue": "p_value"})


def _row(test: UnconfoundednessTest) -> dict[str, Any]:
    return {**{name: getattr(test, name) for name in _COLUMNS}, "notes": " ".join(test.notes)}


def _panels(by: Any) -> list[list[Any]]:
    """Read ``by`` as lists of columns, each list to be crossed."""
    if isinstance(by, pd.DataFrame):
        return [[column for _, column in by.items()]]
    if not isinstance(by, list | tuple):
        return [[by]]
    nested = any(isinstance(item, list | tuple) for item in by)
    panels = [list(p) if isinstance(p, list | tuple) else [p] for p in by] if nested else [list(by)]
    if not all(panels):
        raise OptionError("by must name at least one column.")
    return panels


def _groups(
    design: Design, columns: list[Any], eligible: BoolArray
) -> Iterator[tuple[str, BoolArray]]:
    names = []
    codes = []
    levels = []
    for place, column in enumerate(columns, start=1):
        name = column if isinstance(column, str) else getattr(column, "name", None) or f"by{place}"
        labels = design.column(column, "by")
        if labels.dtype.kind not in "iufb":
            labels = clean(labels, str(name), [], categorical=True)
        numbers, values = pd.factorize(labels, sort=True)
        names.append(name)
        # Rows with a missing value form a subgroup of their own, listed last.
        codes.append(np.where(numbers < 0, len(values), numbers))
        levels.append([*(f"{v:.15g}" if isinstance(v, float) else v for v in values), "missing"])
    matrix = np.column_stack(codes)
    present = np.unique(matrix[eligible], axis=0)
    if len(present) > _MOST_GROUPS:
        raise DataError(
            f"by={list_names(names)} makes {len(present):,} subgroups, and the limit is "
            f"{_MOST_GROUPS}. Use columns with few values."
        )
    for cell in present:
        parts = (f"{n}={values[code]}" for n, values, code in zip(names, levels, cell, strict=True))
        yield ", ".join(parts), eligible & (matrix == cell).all(axis=1)
