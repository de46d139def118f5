"""Columns that would give dummies though ``C`` did not ask for them.

They are text, or ordered categoricals of numbers, which ``read_stata`` makes of any numeric
variable with a value label, even a label never used.
"""

import re
import unicodedata
from collections.abc import Collection
from numbers import Real

import numpy as np
import pandas as pd

from qtreg._notes import Advice, Cure, Finding, Findings, Note, check
from qtreg._options import count_of, list_names
from qtreg._typing import BoolArray
from qtreg.data.columns.cleaning import NUMBER_LIKE, as_numbers, count_labels, tally_labels
from qtreg.data.formulas.parts import Terms, factor_names, factors_of, quote
from qtreg.data.memory import MAX_COLUMNS
from qtreg.data.terms.factors import evaluate
from qtreg.data.terms.variables import Variables, is_bare
from qtreg.errors import DataError, DataWarning, FormulaError, IdentificationError

MAX_TEXT_LEVELS = 200
_FEW_LEVELS = 20
_GLANCE = 2_000
# A label is stray if it has at most so many rows, and the typical label so many times more.
STRAY_ROWS = 5
_STRAY_RATIO = 20
# Tags, terminal colours, emphasis, spacing and a final full stop.
_DECORATION = re.compile(r"</?\w+/?>|\x1b\[[\d;]*m|[*_\s]|\.$")


def bare_categoricals(terms: Terms, variables: Variables) -> dict[str, pd.Categorical]:
    """Return the categorical columns that stand in the terms without ``C``."""
    bare = {name for f in factors_of(terms) if is_bare(f) for name in factor_names(f)}
    columns = variables.columns.items()
    return {name: c for name, c in columns if name in bare and isinstance(c, pd.Categorical)}


def check_levels(terms: Terms, variables: Variables, keep: BoolArray, notes: list[Note]) -> None:
    """Check each column of labels that stands bare in the terms, at the rows kept."""
    for name, values in bare_categoricals(terms, variables).items():
        column = values[keep].remove_unused_categories()
        notes += doubtful_labels(column, name, name in variables.declared)


def too_many_labels(column: pd.Categorical, name: str, instruments: int) -> IdentificationError:
    """Return the error for a treatment whose labels make more dummies than can be instrumented."""
    return IdentificationError(
        f"The treatment {name!r} has {len(count_labels(column)):,} labels: {tally_labels(column)}. "
        f"Each but one needs an instrument, and the model has {count_of(instruments, 'instrument')}"
        ". Correct the labels that are slips, set those that mean no answer to NaN, or add "
        "instruments."
    )


@check(DataWarning)
def doubtful_labels(column: pd.Categorical, name: str, declared: bool) -> Findings:
    """Warn of labels that look like numbers, like each other, or like slips.

    ``declared`` says that the data hold the column as a categorical, which is trusted further.
    """
    levels = column.categories.tolist()[:_GLANCE]
    texts = [level for level in levels if isinstance(level, str)]
    numbers = sum(bool(NUMBER_LIKE.fullmatch(str(level))) for level in levels)
    if declared and not (texts and 2 * numbers > len(levels)):
        if texts:
            yield from _strays(column, name)
        return
    like_numbers = Finding(
        f"Column {name!r} is text with {len(column.categories):,} distinct values, such as "
        f"{list_names(texts[:3] or levels[:3])}.",
        _or_dummies("Convert it to numbers", name, "you want a dummy for each"),
    )
    if len(levels) > MAX_TEXT_LEVELS:
        raise DataError(like_numbers.note(None).text)
    # Units after a number, dates as text, and Stata variables that label only their top code.
    with_digits = sum(bool(re.search(r"\d", str(level))) for level in levels)
    if texts and len(levels) > _FEW_LEVELS and 2 * with_digits > len(levels):
        yield like_numbers
    elif twins := _look_alike(texts):
        yield Finding(
            f"Column {name!r} has the labels {twins[0]!a} and {twins[1]!a}, which look alike but "
            "count as two levels.",
            _or_dummies("Spell them the same", name, "they do differ"),
        )
    else:
        yield from _strays(column, name)


def _or_dummies(first: str, name: str, condition: str) -> Advice:
    return Advice("{cures}.", first, Cure(f"write C({quote(name)}) if {condition}", rebuilds=True))


def _strays(column: pd.Categorical, name: str) -> Findings:
    """Find labels so rare beside the others that they may be slips."""
    counts = count_labels(column)
    # The size of the level that a typical row belongs to.
    typical = np.median(np.repeat(list(counts.values()), list(counts.values())))
    most = min(STRAY_ROWS, max(typical / _STRAY_RATIO, typical > STRAY_ROWS))
    if strays := [label for label, count in counts.items() if count <= most]:
        yield Finding(
            f"Column {name!r} has rare labels, each of which counts as a level of its own: "
            f"{tally_labels(column, strays)}.",
            _or_dummies("Correct them or set them to NaN", name, "they are meant"),
        )
    elif lone := [label for label, count in counts.items() if count == 1]:
        yield Finding(f"Levels of {name!r} with only one row: {list_names(lone)}.", warns=False)


def _look_alike(labels: list[str]) -> tuple[str, str] | None:
    seen: dict[str, str] = {}
    for label in labels:
        plain = _DECORATION.sub("", unicodedata.normalize("NFKC", label).casefold())
        if seen.setdefault(plain, label) != label:
            return seen[plain], label
    return None


def is_ordered_number(values: object) -> bool:
    """Whether a cleaned column is an ordered categorical whose levels are numbers."""
    if not isinstance(values, pd.Categorical) or not values.ordered:
        return False
    return all(isinstance(level, Real) for level in values.remove_unused_categories().categories)


def settle_ordered_numbers(
    terms: Terms,
    variables: Variables,
    notes: list[Note],
    numbers: Collection[str] = (),
) -> None:
    """Turn such columns into numbers, in place, if dummies will not do or ``numbers`` says so."""
    for name, values in variables.columns.items():
        if not is_ordered_number(values):
            continue
        uses = [factor for factor in factors_of(terms) if name in factor_names(factor)]
        stands_bare = any(map(is_bare, uses))
        levels = len(values.remove_unused_categories().categories)
        too_many = stands_bare and levels >= min(MAX_COLUMNS, variables.size)
        is_number = name in numbers or too_many
        for factor in uses:
            try:
                evaluate(factor, variables, {})
            except FormulaError:
                is_number = True
        if is_number:
            variables.columns[name] = as_numbers(pd.Series(values), name, notes)
        if stands_bare:
            notes += ordered_numbers(name, levels, is_number)


@check(DataWarning)
def ordered_numbers(name: str, levels: int, is_number: bool) -> Findings:
    """Warn that an ordered categorical of numbers could be read as a number or as dummies."""
    # With two levels the dummy and the number give the same fit.
    if is_number or levels > 2:
        reading = "a number" if is_number else f"dummies for its {levels:,} levels"
        yield Finding(
            f"Column {name!r} is an ordered categorical of numbers, as read_stata makes of a "
            f"variable with value labels. It is read as {reading}.",
            Advice(
                "Write {cures}.",
                Cure(f"I({quote(name)}) for the number", rebuilds=True),
                Cure(f"C({quote(name)}) for dummies", rebuilds=True),
            ),
        )
