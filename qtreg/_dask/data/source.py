"""A design from a formula and a Dask DataFrame."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from qtreg._dask.data.design import PartitionedDesign
from qtreg._dask.data.first_pass import MOST_COLUMNS, Survey, UsedRows, stateful_calls
from qtreg._dask.data.labels import ColumnKinds, Grouping, Vocabulary
from qtreg._dask.data.passes import Partitions
from qtreg._dask.data.pilot import ColumnMoments
from qtreg._dask.data.row_by_row import why_not_row_by_row
from qtreg._dask.data.rows import PartitionedRows, Reader
from qtreg._dask.data.states import describe, learn_states, refusal
from qtreg._notes import Note, announce
from qtreg._typing import FloatArray
from qtreg.data.assembly import ColumnsByRole, assemble, check_rows
from qtreg.data.columns.cleaning import in_unit_of
from qtreg.data.columns.frames import column_of, has_column
from qtreg.data.columns.ids import are_answers, check_kinds
from qtreg.data.formulas.parts import factor_names, factors_of, is_lookup, names_in
from qtreg.data.formulas.syntax import split_groups
from qtreg.data.reading import FromFormula, columns_in, plan_columns, read_variables
from qtreg.data.sample import RowFilter, missing_values, no_rows
from qtreg.data.terms.encoding import FormulaEncoder
from qtreg.data.terms.factors import (
    Evaluated,
    complete_rows,
    evaluate,
    evaluate_all,
)
from qtreg.data.terms.matrices import NamedColumns
from qtreg.data.terms.scope import borrow
from qtreg.errors import DataError, OptionError

_SURVEY_ROWS = 20_000
# The places of the roles in ``Layouts``.
_OUTCOME, _CONTROLS, _ENDOGENOUS, _INSTRUMENTS = range(4)


class PartitionedSource(FromFormula):
    """A formula with its Dask DataFrame. Whatever can be refused without a pass is refused here."""

    size: int

    def __init__(
        self,
        formula: str,
        data: Any,
        weights: Any,
        missing: str,
        scope: Mapping[str, Any],
        *,
        exogenous: bool = False,
    ) -> None:
        super().__init__(formula, missing, scope, exogenous)
        parts = self.parts
        self._data = data.copy()
        # Dask's frame without rows, which has the names and the types.
        self._empty: pd.DataFrame = data._meta
        for factor in factors_of(parts.terms):
            self._check_factor(factor, scope)
        if weights is not None:
            self.check_column(weights, "weights")
        context = borrow(parts.terms, self._empty, scope)[1]
        for factor in factors_of(parts.terms):
            _check_row_by_row(factor, self._empty, context)
        self._selection = UsedRows(parts.terms, context, weights)

    def check_column(self, name: Any, argument: str) -> None:
        """Refuse anything but the name of a column."""
        if not isinstance(name, str):
            raise OptionError(
                f"With a Dask DataFrame, {argument} must name a column, not be of type "
                f"{type(name).__name__}. Add the values to the data with assign()."
            )
        column_of(self._empty, name, argument)

    def split_groups(self, groups: Any) -> list[tuple[str, ...]]:
        """Return the columns of each dimension of clusters that ``groups`` names."""
        if groups is None:
            return []
        given = groups if isinstance(groups, list | tuple) else [groups]
        dimensions = split_groups(given, partial(has_column, self._empty))
        for name in (name for columns in dimensions for name in columns):
            self.check_column(name, "groups")
        return dimensions

    def groupings(self, dimensions: Sequence[tuple[str, ...]]) -> list[Grouping]:
        """Check the ids of clusters over all partitions, in a pass that reads them alone."""
        names = list(dict.fromkeys(name for columns in dimensions for name in columns))
        if not names:
            return []
        found = Partitions(self._only(names)).reduce(partial(ColumnKinds.of, names), "reading ids")
        notes: list[Note] = []
        for name in names:
            check_kinds(found[name].kinds, name, notes)
        announce(notes)
        answers = frozenset(name for name in names if are_answers(found[name].kinds))
        return [Grouping(columns, answers) for columns in dimensions]

    def frame(self, groups: Sequence[Grouping] = ()) -> Any:
        """Return the columns of the model and of ``groups``, so that no others are loaded."""
        further = (name for grouping in groups for name in grouping.columns)
        names = names_in(self.parts.terms)
        frame = self._only({*names, self._selection.weights, *further})
        dates = {
            name: self._empty[name].array
            for name in names
            if name in frame.columns and self._empty[name].dtype.kind in "mM"
        }
        return (
            frame.map_partitions(partial(_in_units, dates), meta=self._empty[list(frame.columns)])
            if dates
            else frame
        )

    def _only(self, names: Collection[str | None]) -> Any:
        kept = [name for name in self._data.columns if name in names]
        return self._data if len(kept) == len(self._data.columns) else self._data[kept]

    def build(self, groups: Sequence[Grouping] = ()) -> PartitionedDesign:
        """Return the design of the complete rows that have a label in each of ``groups``."""
        selection = replace(self._selection, groups=tuple(groups), labels=self._labels)
        partitions = Partitions(self.frame(groups))
        survey = Survey(selection, max(_SURVEY_ROWS // len(partitions), 8), describe)
        found = partitions.reduce(survey, "surveying")
        if found is None:
            raise no_rows()
        if found.dropped.incomplete and self.missing == "raise":
            raise missing_values(found.dropped.gaps)
        if not found.used:
            raise found.dropped.none_left()
        for code, levels in found.kinds.items():
            check_kinds(levels.kinds, code, [])
        self.size = found.size
        sample = found.sample()
        notes = found.dropped.notes()
        encoder = self._learn(sample, selection, partitions, found.inputs, notes)
        columns = [(j, k) for j, each in enumerate(encoder.layouts) for k in range(len(each.names))]
        _check_width(len(columns) - 1, found.used)
        reader = Reader(selection, encoder, tuple(columns))
        surveyed = next(reader.read(sample))[0].values
        origin = np.median(surveyed, axis=1)
        rows = PartitionedRows(partitions, reader, found.used)
        moments = rows.total(partial(ColumnMoments.of, origin), "moments")
        return self._assemble(rows, moments, surveyed, notes)

    @cached_property
    def _labels(self) -> dict[str, pd.Series]:
        """The values of each column of text, from a pass that reads those columns alone."""
        names = columns_in(self.parts.terms, self._empty)
        names = [name for name in names if column_of(self._empty, name).dtype.kind not in "iufbmM"]
        if not names:
            return {}
        found = Partitions(self._only(names)).reduce(
            partial(Vocabulary.of, names), "reading labels"
        )
        return {name: found[name].as_column(name) for name in names}

    def _check_factor(self, factor: Factor, scope: Mapping[str, Any]) -> None:
        for name in factor_names(factor):
            value = None if has_column(self._empty, name) else scope.get(name)
            is_vector = isinstance(value, np.ndarray | list) and is_lookup(factor)
            if is_vector or isinstance(value, pd.Series) or hasattr(value, "npartitions"):
                reason = f"{name!r} is a variable of yours, and not a column"
                raise refusal(factor.expr, reason, "Add it to the data with assign().")

    def _learn(
        self,
        sample: pd.DataFrame,
        selection: UsedRows,
        partitions: Partitions,
        inputs: Mapping[Any, Any],
        notes: list[Note],
    ) -> FormulaEncoder:
        """Set the formula up on the survey's rows, with the transforms' state from all rows."""
        parts = self.parts
        terms = parts.terms
        unlearnt, used = selection.evaluate(sample)
        keep = used.keep
        variables = read_variables(parts, sample, selection.context, notes, labels=selection.labels)

        calls = dict(stateful_calls(unlearnt))
        for factor in factors_of(terms):
            if any(code == factor.expr for code, _ in calls):
                # This names the term if its arguments are wrong.
                evaluate(factor, variables, {})
                _check_not_nested(factor, unlearnt[factor.expr])
        learnt = learn_states(partitions, selection, calls, inputs)
        states = {factor.expr: learnt.get(factor.expr, {}) for factor in factors_of(terms)}
        found = evaluate_all(terms, variables, states)
        for code, values in found.items():
            if (complete_rows({code: values}, keep) != keep).any():
                raise refusal(code, "the rows in which it is defined depend on the other rows")
        found, codings, layouts, _ = plan_columns(parts, variables, found, keep, notes)
        return FormulaEncoder.learn(layouts, codings, variables, found, keep)

    def _assemble(
        self, rows: PartitionedRows, moments: ColumnMoments, surveyed: FloatArray, notes: list[Note]
    ) -> PartitionedDesign:
        """Screen the columns on rows that have the moments of all, and keep those that pass."""
        reader = rows.reader
        layouts = reader.encoder.layouts
        equivalent = moments.equivalent_rows()
        size = equivalent.shape[1]
        name = self._selection.weights
        weights = NamedColumns([], []) if name is None else NamedColumns([name], [np.ones(size)])
        encoder = replace(reader.encoder, layouts=layouts[_CONTROLS:_INSTRUMENTS])
        # The few rows have no source that could build them again.
        no_source: Any = None

        def by_role(values: FloatArray) -> ColumnsByRole:
            by_layout = np.split(values, np.cumsum([len(each.names) for each in layouts])[:-1])
            named = [
                NamedColumns(a.names, list(b)) for a, b in zip(layouts, by_layout, strict=True)
            ]
            return ColumnsByRole._make([*named, weights])

        arguments = by_role(equivalent), RowFilter(size, "drop", {}), notes, no_source, encoder
        template = assemble(*arguments, some_rows=by_role(surveyed))

        endogenous = template.roles.endogenous
        wanted = [
            (_OUTCOME, template.outcome),
            *((_ENDOGENOUS if term in endogenous else _CONTROLS, term) for term in template.terms),
            *((_INSTRUMENTS, term) for term in template.instrument_names),
        ]
        columns = tuple((layout, layouts[layout].names.index(term)) for layout, term in wanted)
        kept = [reader.columns.index(column) for column in columns]
        equal_weights = bool(moments.least[-1] == moments.greatest[-1])
        mean_weight = moments.least[-1] if equal_weights else moments.total_weight / rows.size
        reader = replace(reader, columns=columns, mean_weight=float(mean_weight))
        return PartitionedDesign(
            source=self,
            blocks=PartitionedRows(rows.partitions, reader, rows.size),
            equivalent=equivalent[kept],
            least=moments.least[kept],
            greatest=moments.greatest[kept],
            equal_weights=equal_weights,
            template=template,
            groups=reader.selection.groups,
        )


def _in_units(dates: Mapping[str, Any], partition: pd.DataFrame) -> pd.DataFrame:
    """Put dates in the unit that the frame declares. Its files may each have another."""
    partition = partition.copy(deep=False)
    for name, declared in dates.items():
        partition[name] = in_unit_of(declared, partition[name])
    return partition


def _check_width(columns: int, rows: int) -> None:
    if columns > MOST_COLUMNS:
        raise DataError(
            f"The model has {columns:,} columns, and one on a Dask DataFrame can have "
            f"{MOST_COLUMNS}. Use fewer categories or interactions."
        )
    check_rows(rows, columns)


def _check_not_nested(factor: Factor, unlearnt: Evaluated) -> None:
    """Refuse a stateful transform whose input, or whose levels, depend on another's state."""
    if unlearnt.is_categorical:
        raise refusal(factor.expr, "its levels depend on what a transform learns")
    if len(unlearnt.state or ()) > 1:
        raise refusal(factor.expr, "it holds several transforms that learn from the data")


def _check_row_by_row(factor: Factor, meta: pd.DataFrame, context: Mapping[str, Any]) -> None:
    """Refuse a term whose value in one row may depend on the others, as x - x.mean() does."""
    if is_lookup(factor):
        return
    columns = [name for name in factor_names(factor) if has_column(meta, name)]
    if reason := why_not_row_by_row(factor.expr, columns, context):
        cure = (
            "Use center(), standardize() or fixed numbers, or compute it as a column. Write "
            "x.map(f) for a function of one value."
        )
        raise refusal(factor.expr, reason, cure)
