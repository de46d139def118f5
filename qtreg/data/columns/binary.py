"""Treatments and instruments with two values, coded as 0 and 1."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from qtreg._notes import Finding, Findings, Note, check
from qtreg._options import list_names
from qtreg._typing import BoolArray, FloatArray
from qtreg.data.columns.cleaning import MISSING_MARKS, clean, is_categorical, tally_labels
from qtreg.data.columns.ids import OBJECT, fold
from qtreg.errors import DataError, DataWarning

_OFF = {"no", "false", "0", "off", "control", "untreated", "not treated", "placebo", "comparison"}
_ON = {"yes", "true", "1", "on", "treated", "treatment", "treat"}
# A letter means something only beside its partner: F may be false or female.
_LETTERS = {("n", "y"), ("f", "t"), ("c", "t")}
_NEGATION = re.compile(r"(?:did not |does not |not |non[- ]?|no |un|in)(.+)")


@dataclass(frozen=True)
class Coding:
    """Which of a column's two values stands for 0 and which for 1."""

    name: str
    off: object
    on: object

    def apply(self, column: pd.Series) -> FloatArray:
        """Code a column. Missing values stay missing."""
        as_text = not isinstance(self.off, Real)
        codes, values = pd.factorize(clean(column, self.name, [], categorical=as_text))
        meaning = {_key(self.off): 0.0, _key(self.on): 1.0}
        unseen = [value for value in values if _key(value) not in meaning]
        if unseen:
            raise DataError(
                f"Column {self.name!r} has {list_names(unseen)}, which the fit never saw. "
                f"Use {_shown(self.off)} or {_shown(self.on)}."
            )
        return np.array([*(meaning[_key(value)] for value in values), np.nan])[codes]

    def apply_at(self, column: pd.Series, rows: BoolArray) -> FloatArray:
        """Code some rows of a column. The others, which may hold other labels, become missing."""
        coded = np.full(len(column), np.nan)
        coded[rows] = self.apply(column[rows])
        return coded

    def decode(self, coded: FloatArray) -> pd.Categorical:
        """Return the labels that zeros and ones stand for."""
        labels = pd.Index([self.off, self.on], dtype=OBJECT)
        return pd.Categorical.from_codes(coded.astype(np.int8), labels, ordered=True)

    def label(self, value: object) -> object:
        """Return the column's own value for 0 or 1, or for a label."""
        if not isinstance(value, Real | np.bool_):
            return value
        if value not in (0, 1):
            raise DataError(
                f"{self.name!r} is recoded, as 0 for {_shown(self.off)} and 1 for "
                f"{_shown(self.on)}. Use the values 0 and 1."
            )
        return self.on if value else self.off


def find_coding(column: pd.Series, name: str, role: str, notes: list[Note]) -> Coding | None:
    """Return the coding of a cleaned column with two labels, or with the values 1 and 2."""
    certain = True
    if is_categorical(column):
        present = column.cat.remove_unused_categories().cat.categories
        levels = list({fold(level): level for level in present}.values())
        marks = [level for level in levels if fold(level) in MISSING_MARKS - {"none"}]
        if marks and len(levels) - len(marks) == 2:
            raise DataError(
                f"The {role} {name!r} has two labels and {tally_labels(column.array, marks)}. If "
                "that stands for a missing value, set it to NaN or read the file with na_values=; "
                f"if it is a third level, write C({name})."
            )
        if len(levels) != 2:
            return None
        off, on, certain = _order(levels[0], levels[1], name, column.cat.ordered)
    elif is_one_or_two(column.to_numpy()):
        off = 1.0
        on = 2.0
    else:
        return None
    coding = Coding(name, off, on)
    notes += [coding_note(coding, role)] if certain else unordered_labels(coding, role)
    return coding


@check(DataWarning)
def unordered_labels(coding: Coding, role: str) -> Findings:
    """Warn that the two labels of a treatment or an instrument do not say which is 1."""
    yield Finding(
        f"The labels of {coding.name!r} have no natural order. {coding_note(coding, role).text}",
        "To choose yourself, recode it as 0 and 1.",
    )


def coding_note(coding: Coding, role: str) -> Note:
    """Say which level counts as 1."""
    meaning = "treated" if role == "treatment" else "on"
    return Note(
        f"The {role} {coding.name!r} is coded 1 ({meaning}) for {_shown(coding.on)} "
        f"and 0 for {_shown(coding.off)}."
    )


def is_coding_note(note: Note, role: str, name: str) -> bool:
    """Whether the note says how a column is coded."""
    return f"The {role} {name!r} is coded 1 " in note.text


def find_label(labels: Sequence[object], value: object) -> int | None:
    """Return the place of a value among some labels, ignoring case and spacing if need be."""
    exact = [place for place, label in enumerate(labels) if label == value]
    near = [place for place, label in enumerate(labels) if _key(label) == _key(value)]
    return next(iter(exact or near), None)


def is_one_or_two(values: FloatArray) -> bool:
    """Whether the values that are not missing are 1 and 2, both of them."""
    if len(values) == 0 or not (values[0] in (1.0, 2.0) or np.isnan(values[0])):
        return False
    ones = values == 1
    twos = values == 2
    return bool(ones.any() and twos.any() and (ones | twos | np.isnan(values)).all())


def _order(first: Any, second: Any, name: str, ordered: bool) -> tuple[object, object, bool]:
    """Return the labels for 0 and for 1, and whether that reading is beyond doubt."""
    if isinstance(first, Real) and isinstance(second, Real):
        return (first, second, True) if ordered or first < second else (second, first, True)
    # Stata labels often carry their code, as in "1. yes".
    words = [re.sub(r"^\d+[.:)]? (?=\D)", "", fold(label)) for label in (first, second)]
    if _is_off_and_on(*words):
        return first, second, True
    if _is_off_and_on(*words[::-1]):
        return second, first, True
    # In a column named "unemployed", the negated label is the one that it indicates.
    if fold(name) in words:
        agrees = fold(name) == words[1]
        return (first, second, agrees) if agrees or ordered else (second, first, True)
    if _is_lack_of(*words[::-1]):
        return (first, second, False) if ordered else (second, first, True)
    return first, second, ordered or _is_lack_of(*words)


def _is_off_and_on(low: str, high: str) -> bool:
    return (low in _OFF and high in _ON) or (low, high) in _LETTERS


def _is_lack_of(low: str, high: str) -> bool:
    negated = _NEGATION.fullmatch(low)
    if negated and high.startswith(negated[1]):
        return True
    return (low in _OFF and high not in _OFF) or (high in _ON and low not in _ON)


def _key(value: object) -> object:
    return float(value) if isinstance(value, Real) else fold(value)


def _shown(value: object) -> str:
    return f"{float(value):g}" if isinstance(value, Real) else repr(str(value))
