"""Ordered categoricals of numbers, which may stand for the numbers or for dummies.

``read_stata`` makes one of any numeric variable with a value label, even a label never used.
"""

from collections.abc import Collection
from numbers import Real

import pandas as pd

from qtreg._notes import Note
from qtreg.data.columns.cleaning import as_numbers
from qtreg.data.formulas.parts import Terms, factor_names, factors_of, quote
from qtreg.data.memory import MAX_COLUMNS
from qtreg.data.terms.factors import evaluate
from qtreg.data.terms.variables import Variables, is_bare
from qtreg.errors import DataWarning, FormulaError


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
        # With two levels the dummy and the number give the same fit.
        if stands_bare and (is_number or levels > 2):
            reading = "a number" if is_number else f"dummies for its {levels:,} levels"
            text = (
                f"Column {name!r} is an ordered categorical of numbers, as read_stata makes of a "
                f"variable with value labels. It is read as {reading}. Write I({quote(name)}) for "
                f"the number, or C({quote(name)}) for dummies."
            )
            notes.append(Note(text, DataWarning))
