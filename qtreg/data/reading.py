"""The steps from a formula's terms to columns, for data in memory and in partitions alike."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qtreg._notes import Note, announce
from qtreg._options import list_names
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.data.assembly import Screen
from qtreg.data.columns.binary import Coding, find_coding, is_one_or_two
from qtreg.data.columns.cleaning import as_numbers
from qtreg.data.columns.frames import has_column
from qtreg.data.formulas.parts import Parts, Terms, factor_names, factors_of, names_in, parse_terms
from qtreg.data.sample import mask_of
from qtreg.data.terms.factors import (
    Evaluated,
    at_rows,
    check_size,
    evaluate,
    evaluate_all,
    find_gaps,
)
from qtreg.data.terms.levels import check_levels, settle_ordered_numbers
from qtreg.data.terms.matrices import Layout, keep_columns, lay_out, stack, with_intercept
from qtreg.data.terms.scope import borrow
from qtreg.data.terms.variables import Variables, gather, is_bare, sees_neighbours
from qtreg.errors import (
    CollinearityWarning,
    DataError,
    DataWarning,
    FormulaError,
    IdentificationError,
    OptionError,
)


class Layouts(NamedTuple):
    """How the terms of each role become columns."""

    outcome: Layout
    controls: Layout
    endogenous: Layout
    instruments: Layout


def check_overlap(parts: Parts, data: pd.DataFrame) -> list[Note]:
    """Refuse an outcome on the right; warn of a control made from an endogenous term."""
    # A lag of the outcome or of the treatment is a fair control.
    reads = {
        term: {n for f in term.factors if not sees_neighbours(f) for n in factor_names(f)}
        for term in parts.terms[1:]
    }
    outcome = set(columns_in(parts.outcome, data))
    for term, names in reads.items():
        if (
            outcome
            and outcome <= names
            and not any(map(sees_neighbours, factors_of(parts.outcome)))
        ):
            raise FormulaError(
                f"The outcome {str(parts.outcome[0])!r} also stands on the right, in "
                f"{str(term)!r}. Remove that term."
            )
    return [
        Note(
            f"The control {str(control)!r} is made from the endogenous {str(term)!r}, yet is "
            "treated as exogenous. If it is not, move it before the first bar.",
            DataWarning,
        )
        for term in parts.endogenous
        if term not in parts.instruments and (own := set(columns_in((term,), data)))
        for control in parts.controls
        if own <= reads[control]
    ]


def read_outcome(parts: Parts, variables: Variables, notes: list[Note]) -> None:
    """Turn an outcome that is held as a categorical into numbers, in place."""
    for name in _bare_columns(parts.outcome, parts.outcome, variables):
        if isinstance(outcome := variables.columns[name], pd.Categorical):
            variables.columns[name] = as_numbers(pd.Series(outcome), name, notes)


def recode(
    variables: Variables,
    found: dict[str, Evaluated],
    keep: BoolArray,
    parts: Parts,
    notes: list[Note],
) -> dict[str, Coding]:
    """Recode two-valued treatments and instruments as 0 and 1, in the columns and the factors."""
    codings: dict[str, Coding] = {}
    for role, terms in (("treatment", parts.endogenous), ("instrument", parts.instruments)):
        for name in _bare_columns(terms, parts.terms, variables):
            values = variables.columns[name]
            if isinstance(values, np.ndarray) and not is_one_or_two(values[keep]):
                continue
            column = pd.Series(values[keep])
            if name not in names_in(parts.controls) and (
                coding := find_coding(column, name, role, notes)
            ):
                codings[name] = coding
                variables.columns[name] = coding.apply_at(pd.Series(values), keep)
    for factor in factors_of(parts.terms):
        if codings.keys() & factor_names(factor):
            found[factor.expr] = evaluate(factor, variables, {})
    return codings


def lay_out_roles(parts: Parts, found: Mapping[str, Evaluated], notes: list[Note]) -> Layouts:
    """Plan each role's columns. Categories are coded given the controls."""
    if not all(found[factor.expr].is_plain for factor in factors_of(parts.outcome)):
        raise FormulaError(f"The outcome {str(parts.outcome[0])!r} must be one numeric column.")
    controls = with_intercept(parts.controls, parts.intercept or bool(parts.effects))
    layouts = Layouts(
        outcome=lay_out(parts.outcome, (), found),
        controls=lay_out(controls, (), found),
        endogenous=lay_out(parts.endogenous, controls, found),
        instruments=lay_out(parts.instruments, controls, found),
    )
    _check_empty(layouts, notes)
    return layouts


def columns_in(terms: Terms, data: pd.DataFrame) -> list[str]:
    """Return the columns of the data that the terms read."""
    return [name for name in names_in(terms) if has_column(data, name)]


def _bare_columns(terms: Terms, among: Terms, variables: Variables) -> list[str]:
    """Return the columns in ``terms`` that stand inside no transform ``among`` other terms."""
    inside = {name for f in factors_of(among) if not is_bare(f) for name in factor_names(f)}
    return [name for name in names_in(terms) if name in variables.columns and name not in inside]


def _check_empty(layouts: Layouts, notes: list[Note]) -> None:
    """Account for terms that gave no column."""
    _, controls, endogenous, instruments = layouts
    for role, layout in (("endogenous term", endogenous), ("instrument", instruments)):
        for term in layout.empty:
            raise IdentificationError(
                f"The {role} {str(term)!r} is constant in the rows used, or the controls contain "
                "it. Check the column and the sample."
            )
    if names := [str(term) for term in controls.empty]:
        text = f"Dropped from the controls, as constant in the rows used: {list_names(names)}."
        notes.append(Note(text, CollinearityWarning))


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
