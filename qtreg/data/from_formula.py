"""A design from a formula and a data frame."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qtreg._notes import Note
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.data import effect_levels
from qtreg.data.assembly import ColumnsByRole, assemble
from qtreg.data.columns.binary import Coding
from qtreg.data.columns.cleaning import count_labels
from qtreg.data.columns.frames import align, as_frame, column_name, column_of, has_column
from qtreg.data.columns.snapshot import RowSubset, Snapshot
from qtreg.data.design import Design, Source, choose_variable
from qtreg.data.formulas.parts import Terms, factor_names, names_in, parse_terms
from qtreg.data.memory import enough_memory
from qtreg.data.reading import FromFormula, columns_in, evaluate_terms, plan_columns, read_variables
from qtreg.data.sample import RowFilter, mask_of, read_weights
from qtreg.data.terms.encoding import FormulaEncoder
from qtreg.data.terms.factors import Evaluated, evaluate_all, find_gaps
from qtreg.data.terms.levels import (
    bare_categoricals,
    is_ordered_number,
    too_many_labels,
)
from qtreg.data.terms.matrices import NamedColumns
from qtreg.data.terms.scope import borrow
from qtreg.data.terms.variables import is_bare
from qtreg.errors import DataError, IdentificationError

_SINGLETONS = "singletons, each alone in a level of the fixed effects"


class FormulaSource(FromFormula, Source):
    """A formula with its data, its weights and what it borrows from the caller's scope.

    Rows outside ``subset`` are left out before anything else, as if the data had never held them.
    ``instruments_unusual`` says that the model's usual formula has no bar.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        weights: Any,
        missing: str,
        scope: Mapping[str, Any],
        *,
        exogenous: bool = False,
        subset: Any = None,
        instruments_unusual: bool = False,
    ) -> None:
        super().__init__(formula, missing, scope, exogenous)
        self._instruments_unusual = instruments_unusual
        self.is_subset = subset is not None
        terms = self.parts.terms + self.parts.effect_columns
        frame, self._borrowed = borrow(terms, as_frame(data), scope)
        self._subset = None if subset is None else RowSubset(subset, frame.index)
        if self._subset is not None:
            frame = frame.iloc[self._subset.places]
            self._borrowed = self._subset.of_names(self._borrowed)
        self._snapshot = Snapshot(frame, names_in(terms))
        self._data = self._snapshot.frame
        self.size = len(self._data)
        self._weights_name = column_name(weights, self.size, "weights") or "weights"
        self._weights = None if weights is None else self.column(weights, "weights").copy()

    def build(self, excluded: Mapping[str, BoolArray]) -> Design:
        """Return the design without the given rows."""
        with enough_memory("the design"):
            design = self._build(excluded, numbers=[])
            names = design.outcome, *design.terms, *design.instrument_names
            columns = design.y, *design.regressors.T, *design.instruments.T
            self._snapshot.secure(dict(zip(names, columns, strict=True)))
        return design

    def _build(self, excluded: Mapping[str, BoolArray], numbers: list[str]) -> Design:
        """Build the design, with the ordered categoricals ``numbers`` read as numbers."""
        parts = self.parts
        notes: list[Note] = []
        sample = RowFilter(self.size, self.missing, excluded)
        variables = read_variables(parts, self._data, self._borrowed, notes, numbers=numbers)
        found = evaluate_all(parts.terms, variables)
        gaps, undefined = find_gaps(parts.terms, variables, found)
        groupings = effect_levels.read_columns(parts.effects, self._data, notes)
        gaps += [(name, column.codes < 0) for name, column in groupings.items()]
        weights = NamedColumns([], [])
        if self._weights is not None:
            values = read_weights(self._weights, self._weights_name, notes)
            weights = NamedColumns([self._weights_name], [values])
        keep = sample.drop(gaps, weights, undefined)
        if parts.effects:
            alone = effect_levels.singletons(parts.effects, groupings, keep)
            if alone.any():
                alone |= excluded.get(_SINGLETONS, False)
                return self._build({**excluded, _SINGLETONS: alone}, numbers)

        found, codings, layouts, doubts = plan_columns(
            parts, variables, found, keep, notes, instruments_unusual=self._instruments_unusual
        )
        instruments = len(layouts.instruments.names)
        if instruments < len(layouts.endogenous.names):
            labelled = bare_categoricals(parts.endogenous, variables)
            if ordered := [name for name, values in labelled.items() if is_ordered_number(values)]:
                return self._build(excluded, numbers + ordered)
            for name, column in labelled.items():
                if len(count_labels(column[keep])) > 2:
                    raise too_many_labels(column[keep], name, instruments)
            for doubt in doubts:
                raise IdentificationError(f"Too few instruments. {doubt.text}")
        regressors = layouts.controls, layouts.endogenous
        encoder = FormulaEncoder.learn(regressors, codings, variables, found, keep)
        by_role = [layout.build(found, int(keep.sum())) for layout in layouts]
        blocks = ColumnsByRole._make([*by_role, weights.rows(keep)])
        effects, factors = (
            effect_levels.absorb(parts.effects, groupings, keep) if parts.effects else (None, ())
        )
        design = assemble(blocks, sample, notes, self, encoder, effects=effects)
        labels = _instrument_labels(parts.instruments, found, codings)
        return replace(design, factors=factors, instrument_labels=labels)

    def column(self, values: Any, argument: str) -> pd.Series:
        """Return a column name or an array as one value for each row."""
        if (name := column_name(values, self.size, argument)) is None:
            if self._subset is not None:
                values = self._subset.of_column(values, argument)
            return align(values, self._data.index, self.size, argument)
        self._snapshot.check_unchanged([name])
        return column_of(self._data, name, argument)

    def has_column(self, name: str) -> bool:
        """Whether the data have a column or an index level of this name."""
        return has_column(self._data, name)

    def terms(self, text: str, rows: IntArray, argument: str) -> tuple[FloatArray, list[str]]:
        """Return the matrix and column names of further terms, at the given rows."""
        if isinstance(text, str):
            self._snapshot.check_unchanged(names_in(parse_terms(text).terms))
        return evaluate_terms(text, self._data, rows, self._borrowed, argument)

    def labels(self, rows: IntArray) -> pd.Index:
        """Return the data's own labels of the given rows."""
        return self._data.index if len(rows) == self.size else self._data.index[rows]

    def treatment(self, variable: str | None) -> str:
        """Return the named column of the data, or else the one that only endogenous terms use."""
        endogenous = columns_in(self.parts.endogenous, self._data)
        controls = columns_in(self.parts.controls, self._data)
        own = [name for name in endogenous if name not in controls]
        return choose_variable(variable, own, list(dict.fromkeys(endogenous + controls)))

    def counterfactual(self, design: Design, variable: str | None, value: Any) -> FloatArray:
        """Return the design's regressors with a column of the data set to one value."""
        name = self.treatment(variable)
        assert isinstance(design.encoder, FormulaEncoder)
        keep = mask_of(design.rows, self.size)
        matrix = design.encoder.encode_at(self._data, keep, list(design.terms), name, value)
        if np.isnan(matrix).any():
            raise DataError(f"Some terms are undefined at {name} = {value!r}. Use another value.")
        return matrix


def _instrument_labels(
    terms: Terms, found: Mapping[str, Evaluated], codings: Mapping[str, Coding]
) -> pd.Series | None:
    """Return the labels of a lone instrument that is a category, or was recoded as 0 and 1."""
    if len(terms) != 1 or len(terms[0].factors) != 1:
        return None
    factor = terms[0].factors[0]
    values = found[factor.expr].values
    name = next(iter(factor_names(factor)), "") if is_bare(factor) else factor.expr
    if name in codings:
        return pd.Series(codings[name].decode(values), name=name)
    if isinstance(values, pd.Categorical):
        return pd.Series(values.remove_unused_categories(), name=name)
    return None
