"""Terms beside the model's own, such as those of a first step."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from qtreg._notes import Note, announce
from qtreg._typing import FloatArray, IntArray
from qtreg.data.formulas.parts import parse_terms
from qtreg.data.sample import mask_of
from qtreg.data.screening import Screen
from qtreg.data.terms.evaluation import at_rows, evaluate_all, find_gaps
from qtreg.data.terms.factors import check_size
from qtreg.data.terms.levels import check_levels
from qtreg.data.terms.matrices import keep_columns, lay_out, stack, with_intercept
from qtreg.data.terms.ordered_numbers import settle_ordered_numbers
from qtreg.data.terms.scope import borrow
from qtreg.data.terms.variables import gather
from qtreg.errors import DataError, OptionError


def evaluate_terms(
    text: str, data: pd.DataFrame, rows: IntArray, scope: Mapping[str, Any], argument: str
) -> tuple[FloatArray, list[str]]:
    """Return the independent columns of a right-hand side, which must be complete at ``rows``."""
    if not isinstance(text, str):
        raise OptionError(f"{argument} must be terms such as 'x1 + x2', not {text!r}.")
    parts = parse_terms(text)
    keep = mask_of(rows, len(data))
    notes: list[Note] = []
    variables = gather(parts.terms, *borrow(parts.terms, data, scope), notes)
    settle_ordered_numbers(parts.terms, variables, notes)
    found = evaluate_all(parts.terms, variables)
    of_columns, undefined = find_gaps(parts.terms, variables, found)
    for name, gap in of_columns + undefined:
        if count := int((gap & keep).sum()):
            raise DataError(
                f"{name!r} in {argument} is missing in {count:,} of the rows used. "
                "Drop those rows from the data first."
            )
    check_levels(parts.terms, variables, keep, notes)
    found = at_rows(found, keep)
    check_size(parts.terms, found, len(rows))
    layout = lay_out(with_intercept(parts.terms, parts.intercept), (), found)
    names, columns = layout.build(found, len(rows))
    if not names:
        raise OptionError(f"{argument}={text!r} has no terms. Write '1' for a constant alone.")
    announce(notes)
    # Only the span of these columns matters, so the redundant ones go without a warning.
    matrix = stack(columns, len(rows))
    kept = Screen(matrix, names).independent(list(range(len(names))))
    return keep_columns(matrix, kept, overwrite=True), [names[position] for position in kept]
