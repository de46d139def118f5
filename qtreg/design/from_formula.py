"""A design from a formula and a data frame."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qtreg._options import check_choice
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.design import factors, variables
from qtreg.design.assembly import Blocks, assemble
from qtreg.design.binary import Coding, find_coding
from qtreg.design.cleaning import as_numbers, check_finite, is_categorical
from qtreg.design.design import Design, Source
from qtreg.design.encoding import FormulaEncoder
from qtreg.design.formula import (
    Parts,
    Terms,
    factor_names,
    factors_of,
    is_lookup,
    names_in,
    parse,
    parse_terms,
)
from qtreg.design.frames import align, as_frame, column_of, has_column
from qtreg.design.matrices import Block, lay_out, stack, with_intercept
from qtreg.design.rank import dependent_columns
from qtreg.design.sample import Sample, read_weights
from qtreg.errors import DataError, DataWarning, FormulaError, Note, OptionError, announce


class FormulaSource(Source):
    """A formula with its data, its weights and what it borrows from the caller's scope."""

    def __init__(
        self, formula: str, data: Any, weights: Any, missing: str, scope: Mapping[str, Any]
    ) -> None:
        self.parts = parse(formula)
        self.formula = formula
        self.explicit_formula = self.parts.explicit() if self.parts.short_form else None
        self.missing = check_choice("missing", missing, ("drop", "raise"))
        self._data = as_frame(data)
        self.size = len(self._data)
        self._borrowed = variables.borrow(self.parts.terms, self._data, scope)
        self._weights_name = weights if isinstance(weights, str) else "weights"
        self._weights = None if weights is None else self.column(weights, "weights").copy()

    def build(self, excluded: Mapping[str, BoolArray]) -> Design:
        """Return the design without the given rows."""
        parts, notes = self.parts, self._check_overlap()
        sample = Sample(self.size, self.missing, excluded)
        frame, context = variables.gather(parts.terms, self._data, self._borrowed, notes)
        for name in names_in(parts.outcome):
            if name in frame and _is_bare(name, parts.outcome) and is_categorical(frame[name]):
                frame[name] = as_numbers(frame[name], name, notes)
        weights = None
        gaps = _gaps(frame, parts.terms)
        if self._weights is not None:
            weights = read_weights(self._weights, self._weights_name, notes)
            gaps[self._weights_name] = np.isnan(weights)
        sample.drop_missing(gaps)
        sample.drop_unwanted(weights)
        codings = _find_codings(frame, sample.keep, parts, notes)

        frame, found, state = _evaluate_terms(parts.terms, frame, context, sample)
        keep = sample.keep if len(frame) == self.size else np.ones(len(frame), dtype=bool)
        factors.check_size(parts.terms, found, len(frame))
        controls = with_intercept(parts.controls, parts.intercept)
        outcome = lay_out(parts.outcome, (), frame, context)[1]
        if len(outcome.names) != 1:
            raise FormulaError(f"The outcome {str(parts.outcome[0])!r} must be one numeric column.")
        exog_layout, exog = lay_out(controls, (), frame, context)
        endog_layout, endog = lay_out(parts.endogenous, controls, frame, context)
        instruments = lay_out(parts.instruments, controls, frame, context)[1]
        encoder = FormulaEncoder(
            ((exog_layout, exog.names), (endog_layout, endog.names)),
            controls,
            context,
            dict(frame.dtypes),
            codings,
            {code: factor.levels for code, factor in found.items()},
            state,
        )
        weighting = Block([], [])
        if weights is not None:
            weighting = Block([self._weights_name], [weights[sample.keep]])
        blocks = [block.rows(keep) for block in (outcome, exog, endog, instruments)]
        for role, terms, block in (
            ("endogenous term", parts.endogenous, endog),
            ("instrument", parts.instruments, instruments),
        ):
            if terms and not block.names:
                raise DataError(
                    f"The {role} {str(terms[0])!r} is constant in the rows used. "
                    "Check the column and the sample."
                )
        return assemble(Blocks._make([*blocks, weighting]), sample, notes, self, encoder)

    def column(self, values: Any, argument: str) -> pd.Series:
        """Return a column name or an array as one value for each row."""
        if isinstance(values, str):
            return column_of(self._data, values, argument)
        return align(values, self._data.index, self.size, argument)

    def terms(self, text: str, rows: IntArray, argument: str) -> tuple[FloatArray, list[str]]:
        """Return the matrix and column names of further terms, at the given rows."""
        return evaluate_terms(text, self._data.iloc[rows], self._borrowed, argument)

    def labels(self, rows: IntArray) -> pd.Index:
        """Return the data's own labels of the given rows."""
        return self._data.index if len(rows) == self.size else self._data.index[rows]

    def _check_overlap(self) -> list[Note]:
        """Refuse an outcome on the right; warn of a control made from an endogenous term."""

        def columns(terms: Terms) -> set[str]:
            return {name for name in names_in(terms) if has_column(self._data, name)}

        parts, outcome = self.parts, columns(self.parts.outcome)
        for term in parts.terms[1:]:
            if outcome and outcome <= columns((term,)) and not variables.sees_all_rows((term,)):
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
            for control in parts.controls
            if term not in parts.instruments
            and set() < columns((term,)) <= columns((control,))
            and not variables.sees_all_rows((control,))
        ]


def evaluate_terms(
    text: str, data: pd.DataFrame, scope: Mapping[str, Any], argument: str
) -> tuple[FloatArray, list[str]]:
    """Return the independent columns of a right-hand side, which must be complete in ``data``."""
    if not isinstance(text, str):
        raise OptionError(f"{argument} must be terms such as 'x1 + x2', not {text!r}.")
    parts = parse_terms(text)
    notes: list[Note] = []
    borrowed = variables.borrow(parts.terms, data, scope)
    frame, context = variables.gather(parts.terms, data, borrowed, notes)
    frame = variables.tidy_levels(frame, parts.terms)
    found = factors.evaluate(parts.terms, frame, context, {})
    for code, factor in found.items():
        if factor.missing.any():
            raise DataError(
                f"{code!r} in {argument} is missing in {int(factor.missing.sum()):,} of the rows "
                "used. Drop those rows from the data first."
            )
    factors.check_size(parts.terms, found, len(frame))
    names, columns = lay_out(with_intercept(parts.terms, parts.intercept), (), frame, context)[1]
    if not names:
        raise OptionError(f"{argument}={text!r} has no terms. Write '1' for a constant alone.")
    announce(notes)
    matrix = stack(columns, len(frame))
    # Only the span of these columns matters, so the redundant ones go without a warning.
    dependent = dependent_columns(matrix, matrix.T @ matrix)
    kept = [position for position in range(len(names)) if position not in dependent]
    return matrix[:, kept], [names[position] for position in kept]


def _gaps(frame: pd.DataFrame, terms: Terms) -> dict[str, BoolArray]:
    """Find missing values, except in columns that only missing-aware terms read."""
    aware = variables.sees_all_rows(terms)
    needed = {name for f in factors_of(terms) if f.expr not in aware for name in factor_names(f)}
    gaps = {}
    for name, column in frame.items():
        if column.dtype != float:
            gaps[name] = column.isna().to_numpy()
        elif not np.isfinite(values := column.to_numpy()).all():
            check_finite(values, name)
            gaps[name] = np.isnan(values)
    return {name: gap for name, gap in gaps.items() if name in needed}


def _is_bare(name: str, terms: Terms) -> bool:
    """Whether the terms use the column only as it is, and not inside a transform."""
    uses = [factor for factor in factors_of(terms) if name in factor_names(factor)]
    return all(is_lookup(use) or re.fullmatch(r"Q\([^()]*\)", use.expr) for use in uses)


def _find_codings(
    frame: pd.DataFrame, keep: BoolArray, parts: Parts, notes: list[Note]
) -> dict[str, Coding]:
    """Recode two-valued treatments and instruments as 0 and 1, in place."""
    codings: dict[str, Coding] = {}
    controls = set(names_in(parts.controls))
    for role, terms in (("treatment", parts.endogenous), ("instrument", parts.instruments)):
        for name in names_in(terms):
            if name in codings or name in controls or name not in frame:
                continue
            if _is_bare(name, parts.terms):
                column = frame[name] if keep.all() else frame[name].where(keep)
                if coding := find_coding(column, name, role, notes):
                    codings[name], frame[name] = coding, coding.apply(column)
    return codings


def _evaluate_terms(
    terms: Terms, frame: pd.DataFrame, context: variables.CallerNames, sample: Sample
) -> tuple[pd.DataFrame, dict[str, factors.Evaluated], dict[str, Any]]:
    """Drop rows where a transform is undefined; return the frame on which terms are built."""
    whole = bool(variables.sees_all_rows(terms)) or any(
        isinstance(value, np.ndarray | pd.DataFrame | pd.Series) and len(value) == len(frame)
        for value in context.values()
        if np.ndim(value)
    )
    while True:
        rows = np.ones(len(frame), dtype=bool) if whole else sample.keep
        used = frame if rows.all() else frame[rows].reset_index(drop=True)
        used = variables.tidy_levels(used, terms)
        state: dict[str, Any] = {}
        found = factors.evaluate(terms, used, context, state)
        gaps = {}
        for code, factor in found.items():
            if factor.missing.any():
                gaps[code] = np.zeros(len(frame), dtype=bool)
                gaps[code][rows] = factor.missing
        # Stateful transforms must learn from the rows that remain, so evaluate again.
        if not sample.drop_missing(gaps) or whole:
            return used, found, state
