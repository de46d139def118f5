"""Doubts about dummies that were not asked for with ``C``."""

import re
import unicodedata

import numpy as np
import pandas as pd

from qtreg._notes import Note
from qtreg._options import count_of, list_names
from qtreg._typing import BoolArray
from qtreg.data.columns.cleaning import NUMBER_LIKE, count_labels, tally_labels
from qtreg.data.formulas.parts import Terms, factor_names, factors_of, quote
from qtreg.data.terms.variables import Variables, is_bare
from qtreg.errors import DataError, DataWarning, IdentificationError

MAX_TEXT_LEVELS = 200
_FEW_LEVELS = 20
_GLANCE = 2_000
# A label is stray if it has at most so many rows, and the typical label so many times more.
STRAY_ROWS = 5
_STRAY_RATIO = 20
# Tags, terminal colours, emphasis, spacing and a final full stop.
_DECORATION = re.compile(r"</?\w+/?>|\x1b\[[\d;]*m|[*_\s]|\.$")


def check_levels(terms: Terms, variables: Variables, keep: BoolArray, notes: list[Note]) -> None:
    """Check each column of labels that stands bare in the terms, at the rows kept."""
    for name, values in variables.columns.items():
        if isinstance(values, pd.Categorical) and any(
            is_bare(factor) and name in factor_names(factor) for factor in factors_of(terms)
        ):
            _check(values[keep].remove_unused_categories(), name, notes, name in variables.declared)


def too_many_labels(column: pd.Categorical, name: str, instruments: int) -> IdentificationError:
    """Return the error for a treatment whose labels make more dummies than can be instrumented."""
    return IdentificationError(
        f"The treatment {name!r} has {len(count_labels(column)):,} labels: {tally_labels(column)}. "
        f"Each but one needs an instrument, and the model has {count_of(instruments, 'instrument')}"
        ". Correct the labels that are slips, set those that mean no answer to NaN, or add "
        "instruments."
    )


def _check(column: pd.Categorical, name: str, notes: list[Note], declared: bool) -> None:
    """Refuse or question levels that look like numbers, or like each other.

    ``declared`` says that the data hold the column as a categorical, which is trusted further.
    """
    levels = column.categories.tolist()[:_GLANCE]
    texts = [level for level in levels if isinstance(level, str)]
    numbers = sum(bool(NUMBER_LIKE.fullmatch(str(level))) for level in levels)
    if declared and not (texts and 2 * numbers > len(levels)):
        if texts:
            _check_strays(column, name, notes)
        return
    about = (
        f"Column {name!r} is text with {len(column.categories):,} distinct values, such as "
        f"{list_names(texts[:3] or levels[:3])}. Convert it to numbers, or write C({name}) if you "
        "want a dummy for each."
    )
    if len(levels) > MAX_TEXT_LEVELS:
        raise DataError(about)
    # Units after a number, dates as text, and Stata variables that label only their top code.
    with_digits = sum(bool(re.search(r"\d", str(level))) for level in levels)
    if texts and len(levels) > _FEW_LEVELS and 2 * with_digits > len(levels):
        notes.append(Note(about, DataWarning))
    elif twins := _look_alike(texts):
        text = (
            f"Column {name!r} has the labels {twins[0]!a} and {twins[1]!a}, which look alike but "
            f"count as two levels. Spell them the same, or write C({name}) if they do differ."
        )
        notes.append(Note(text, DataWarning))
    else:
        _check_strays(column, name, notes)


def _check_strays(column: pd.Categorical, name: str, notes: list[Note]) -> None:
    """Warn of labels so rare beside the others that they may be slips."""
    counts = count_labels(column)
    # The size of the level that a typical row belongs to.
    typical = np.median(np.repeat(list(counts.values()), list(counts.values())))
    most = min(STRAY_ROWS, max(typical / _STRAY_RATIO, typical > STRAY_ROWS))
    if strays := [label for label, count in counts.items() if count <= most]:
        text = (
            f"Column {name!r} has rare labels, each of which counts as a level of its own: "
            f"{tally_labels(column, strays)}. Correct them or set them to NaN, or write "
            f"C({quote(name)}) if they are meant."
        )
        notes.append(Note(text, DataWarning))
    elif lone := [label for label, count in counts.items() if count == 1]:
        notes.append(Note(f"Levels of {name!r} with only one row: {list_names(lone)}."))


def _look_alike(labels: list[str]) -> tuple[str, str] | None:
    seen: dict[str, str] = {}
    for label in labels:
        plain = _DECORATION.sub("", unicodedata.normalize("NFKC", label).casefold())
        if seen.setdefault(plain, label) != label:
            return seen[plain], label
    return None
