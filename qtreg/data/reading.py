"""The steps from a formula's terms to columns, for data in memory and in partitions alike."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from qtreg._notes import Finding, Findings, Note, announce, check
from qtreg._options import check_choice, list_names
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.data.assembly import Screen
from qtreg.data.columns.binary import Coding, find_coding, is_one_or_two
from qtreg.data.columns.cleaning import as_numbers
from qtreg.data.columns.frames import has_column
from qtreg.data.formulas.misplaced_bar import effects_after_bar
from qtreg.data.formulas.parts import (
    Parts,
    Terms,
    factor_names,
    factors_of,
    names_in,
    parse,
    parse_terms,
)
from qtreg.data.sample import mask_of
from qtreg.data.terms.factors import (
    Evaluated,
    Factors,
    at_rows,
    check_size,
    evaluate,
    evaluate_all,
    find_gaps,
)
from qtreg.data.terms.levels import check_levels, settle_ordered_numbers
from qtreg.data.terms.matrices import Layout, keep_columns, lay_out, stack, with_intercept
from qtreg.data.terms.scope import CallerNames, borrow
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


class FromFormula:
    """What a source knows from its formula alone.

    ``exogenous`` says that the model takes no instruments.
    """

    is_subset = False

    def __init__(
        self, formula: str, missing: str, scope: Mapping[str, Any], exogenous: bool
    ) -> None:
        self.parts = parse(formula, exogenous=exogenous, own_fe=callable(scope.get("fe")))
        self.formula: str | None = formula
        self.explicit_formula = self.parts.explicit() if self.parts.short_form else None
        self.missing = check_choice("missing", missing, ("drop", "raise"))


class Plan(NamedTuple):
    """The factors at the rows used, and how they become columns."""

    found: Factors
    codings: dict[str, Coding]
    layouts: Layouts
    doubts_of_bar: list[Note]


def read_variables(
    parts: Parts,
    data: pd.DataFrame,
    context: CallerNames,
    notes: list[Note],
    *,
    labels: Mapping[str, pd.Series] | None = None,
    numbers: Collection[str] = (),
) -> Variables:
    """Return the cleaned columns of a formula, ready for its terms to be evaluated.

    If the data are a part of the whole, ``labels`` has the whole's values of each column of text.
    The ordered categoricals ``numbers`` are read as numbers.
    """
    _refuse_outcome_on_right(parts, data)
    notes += [*parts.notes, *endogenous_controls(parts, data)]
    variables = gather(parts.terms, data, context, notes, labels)
    for name in _bare_columns(parts.outcome, parts.outcome, variables):
        if isinstance(outcome := variables.columns[name], pd.Categorical):
            variables.columns[name] = as_numbers(pd.Series(outcome), name, notes)
    settle_ordered_numbers(parts.terms, variables, notes, numbers)
    return variables


def plan_columns(
    parts: Parts,
    variables: Variables,
    found: Factors,
    keep: BoolArray,
    notes: list[Note],
    *,
    instruments_unusual: bool = False,
) -> Plan:
    """Code and check the factors once the rows ``keep`` are settled, and plan each role."""
    codings = _recode(variables, found, keep, parts, notes)
    doubts = effects_after_bar(parts, found, keep, instruments_unusual)
    notes += doubts
    found = _checked_at(keep, parts.terms, variables, found, notes)
    return Plan(found, codings, _lay_out_roles(parts, found, notes), doubts)


@check(DataWarning)
def endogenous_controls(parts: Parts, data: pd.DataFrame) -> Findings:
    """Warn of a control that is made from an endogenous term."""
    for term in parts.endogenous:
        if term in parts.instruments or not (own := set(columns_in((term,), data))):
            continue
        for control in parts.controls:
            if own <= _read_in_own_row(control):
                yield Finding(
                    f"The control {str(control)!r} is made from the endogenous {str(term)!r}, yet "
                    "is treated as exogenous.",
                    "If it is not, move it before the first bar.",
                )


def _refuse_outcome_on_right(parts: Parts, data: pd.DataFrame) -> None:
    outcome = set(columns_in(parts.outcome, data))
    if not outcome or any(map(sees_neighbours, factors_of(parts.outcome))):
        return
    for term in parts.terms[1:]:
        if outcome <= _read_in_own_row(term):
            raise FormulaError(
                f"The outcome {str(parts.outcome[0])!r} also stands on the right, in "
                f"{str(term)!r}. Remove that term."
            )


def _read_in_own_row(term: Term) -> set[str]:
    # A lag of the outcome or of the treatment is a fair control.
    return {name for f in term.factors if not sees_neighbours(f) for name in factor_names(f)}


def _checked_at(
    keep: BoolArray, terms: Terms, variables: Variables, found: Factors, notes: list[Note]
) -> Factors:
    """Return the factors at the rows used, with their levels and their size checked."""
    check_levels(terms, variables, keep, notes)
    found = at_rows(found, keep)
    check_size(terms, found, int(keep.sum()))
    return found


def _recode(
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


def _lay_out_roles(parts: Parts, found: Mapping[str, Evaluated], notes: list[Note]) -> Layouts:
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
    for role, layout in (
        ("endogenous term", layouts.endogenous),
        ("instrument", layouts.instruments),
    ):
        for term in layout.empty:
            raise IdentificationError(
                f"The {role} {str(term)!r} is constant in the rows used, or the controls contain "
                "it. Check the column and the sample."
            )
    notes += constant_controls(layouts.controls)
    return layouts


def columns_in(terms: Terms, data: pd.DataFrame) -> list[str]:
    """Return the columns of the data that the terms read."""
    return [name for name in names_in(terms) if has_column(data, name)]


def _bare_columns(terms: Terms, among: Terms, variables: Variables) -> list[str]:
    """Return the columns in ``terms`` that stand inside no transform ``among`` other terms."""
    inside = {name for f in factors_of(among) if not is_bare(f) for name in factor_names(f)}
    return [name for name in names_in(terms) if name in variables.columns and name not in inside]


@check(CollinearityWarning)
def constant_controls(controls: Layout) -> Findings:
    """Warn of controls that give no column, as a category with one level does."""
    if names := [str(term) for term in controls.empty]:
        yield Finding(
            f"Dropped from the controls, as constant in the rows used: {list_names(names)}."
        )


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
    found = _checked_at(keep, parts.terms, variables, found, notes)
    layout = lay_out(with_intercept(parts.terms, parts.intercept), (), found)
    names, columns = layout.build(found, len(rows))
    if not names:
        raise OptionError(f"{argument}={text!r} has no terms. Write '1' for a constant alone.")
    announce(notes)
    # Only the span of these columns matters, so the redundant ones go without a warning.
    matrix = stack(columns, len(rows))
    kept = Screen(matrix, names).independent(list(range(len(names))))
    return keep_columns(matrix, kept, overwrite=True), [names[position] for position in kept]
