"""Treatments and instruments with two values, coded as 0 and 1."""

import re
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from qtreg._options import list_names
from qtreg._typing import FloatArray
from qtreg.design.cleaning import fold, is_categorical
from qtreg.errors import DataError, DataWarning, Note

_OFF = {"no", "n", "false", "f", "0", "off", "control", "untreated", "placebo", "comparison"}
_ON = {"yes", "y", "true", "t", "1", "on", "treated", "treatment", "treat"}
_NEGATION = re.compile(r"(?:did not |does not |not |non[- ]?|no |un|in)(.+)")


@dataclass(frozen=True)
class Coding:
    """Which of a column's two values stands for 0 and which for 1."""

    name: str
    off: object
    on: object

    def apply(self, column: pd.Series) -> FloatArray:
        """Code a cleaned column. Missing values stay missing."""
        codes, values = pd.factorize(column)
        meaning = {_key(self.off): 0.0, _key(self.on): 1.0}
        unseen = [value for value in values if _key(value) not in meaning]
        if unseen:
            raise DataError(
                f"Column {self.name!r} has {list_names(unseen)}, which the fit never saw. "
                f"Use {_shown(self.off)} or {_shown(self.on)}."
            )
        return np.array([*(meaning[_key(value)] for value in values), np.nan])[codes]


def find_coding(column: pd.Series, name: str, role: str, notes: list[Note]) -> Coding | None:
    """Return the coding of a cleaned column with two labels, or with the values 1 and 2."""
    certain = True
    if is_categorical(column):
        present = column.cat.remove_unused_categories().cat.categories
        levels = list({fold(level): level for level in present}.values())
        if len(levels) != 2:
            return None
        off, on = levels
        if _means_less(on, off):
            off, on = on, off
        certain = _means_less(off, on) or column.cat.ordered
    elif is_one_or_two(column.to_numpy()):
        off, on = 1.0, 2.0
    else:
        return None
    coding = Coding(name, off, on)
    if certain:
        notes.append(coding_note(coding, role))
    else:
        notes.append(
            Note(
                f"The labels of {name!r} have no natural order. {coding_note(coding, role).text} "
                "To choose yourself, recode it as 0 and 1 or make it an ordered categorical.",
                DataWarning,
            )
        )
    return coding


def coding_note(coding: Coding, role: str) -> Note:
    """Say which level counts as 1."""
    meaning = "treated" if role == "treatment" else "on"
    return Note(
        f"The {role} {coding.name!r} is coded 1 ({meaning}) for {_shown(coding.on)} "
        f"and 0 for {_shown(coding.off)}."
    )


def is_one_or_two(values: FloatArray) -> bool:
    """Whether the values that are not missing are 1 and 2, both of them."""
    if len(values) == 0 or not (values[0] in (1.0, 2.0) or np.isnan(values[0])):
        return False
    ones, twos = values == 1, values == 2
    return bool(ones.any() and twos.any() and (ones | twos | np.isnan(values)).all())


def _means_less(first: object, second: object) -> bool:
    if isinstance(first, Real) and isinstance(second, Real):
        return float(first) < float(second)
    # Stata labels often carry their code, as in "1. yes".
    low, high = (re.sub(r"^\d+[.:)]? (?=\D)", "", fold(label)) for label in (first, second))
    negated = _NEGATION.fullmatch(low)
    if negated and high.startswith(negated[1]):
        return True
    return (low in _OFF and high not in _OFF) or (high in _ON and low not in _ON)


def _key(value: object) -> object:
    return float(value) if isinstance(value, Real) else fold(value)


def _shown(value: object) -> str:
    return f"{float(value):g}" if isinstance(value, Real) else repr(str(value))
