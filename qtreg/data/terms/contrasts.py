"""How categories and bases are coded as columns.

formulaic decides which columns are redundant, but never sees the rows themselves.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, Formula
from formulaic.parser.types import Factor, Term

from qtreg._typing import FloatArray, IntArray
from qtreg.data.formulas.parts import Terms, factors_of
from qtreg.data.terms.categories import ContrastChoice
from qtreg.data.terms.factors import Evaluated, explained

ONE = Term([Factor("1", eval_method="literal")])


@dataclass(frozen=True, eq=False)
class FactorColumns:
    """The columns that one factor gives. A plain number gives itself.

    Attributes
    ----------
    levels, contrasts
        A category's levels, and a row of the columns' values for each.
    kept
        The columns of a basis that are used.
    """

    code: str
    names: list[str]
    levels: list[Any] | None = None
    contrasts: FloatArray | None = None
    kept: IntArray | None = None

    def read(self, factor: Evaluated) -> Any:
        """Return the input of ``column``: each row's place among the levels, or its numbers."""
        if self.levels is None:
            return factor.values
        places = {level: place for place, level in enumerate(self.levels)}
        order = [places.get(level, -1) for level in factor.values.categories.tolist()]
        return np.array(order, dtype=np.intp)[factor.values.codes]

    def column(self, values: Any, place: int) -> FloatArray:
        """Return one of the columns."""
        if self.contrasts is not None:
            return self.contrasts[:, place].take(values)
        return values if self.kept is None else values[:, self.kept[place]]


def code_terms(
    terms: Terms, beside: Terms, found: Mapping[str, Evaluated]
) -> dict[Term, list[list[FactorColumns]]]:
    """Return the interactions that make up each term with categories or several columns."""

    def is_coded(term: Term) -> bool:
        return not all(found[factor.expr].is_plain for factor in factors_of([term]))

    @functools.cache
    def columns_of(code: str, reduced: bool) -> FactorColumns:
        if found[code].is_plain:
            return FactorColumns(code, [code])
        with explained(f"the term {code!r}"):
            return _code_factor(code, found[code], reduced)

    wanted = set(filter(is_coded, terms))
    if not wanted:
        return {}
    # formulaic codes each term given those before it, so main effects must come first.
    ordered = sorted(beside, key=lambda t: t.degree) + sorted(terms, key=lambda t: t.degree)
    involved = set(factors_of(filter(is_coded, ordered)))
    related = [term for term in ordered if involved.issuperset(factors_of([term]))]
    # Which level to leave out depends only on which factors span the intercept.
    stand_ins = {
        f.expr: FactorValues(
            np.ones(1), kind="numerical", spans_intercept=_spans_intercept(found[f.expr])
        )
        for f in involved
    }
    structure = _model_matrix(related, stand_ins, 1).model_spec.structure
    return {
        row.term: [
            [columns_of(each.factor.expr, each.reduced) for each in scoped.factors]
            for scoped in row.scoped_terms
        ]
        for row in structure
        if row.term in wanted
    }


def _spans_intercept(factor: Evaluated) -> bool:
    return factor.is_categorical if factor.metadata is None else factor.metadata.spans_intercept


def _code_factor(code: str, factor: Evaluated, reduced: bool) -> FactorColumns:
    """Code one factor in full, or ``reduced`` by the column that an intercept makes redundant."""
    choice = getattr(factor.metadata, "encoder", None) or ContrastChoice()
    if factor.is_categorical and isinstance(choice, ContrastChoice):
        levels = factor.levels
        names, contrasts = choice.table(code, levels, reduced)
        return FactorColumns(code, names, levels, contrasts)
    # Any other transform is coded by formulaic, from one row for each level or column.
    values: Any
    if factor.is_categorical:
        dtype = factor.values.remove_unused_categories().dtype
        size = len(dtype.categories)
        values = pd.Series(pd.Categorical.from_codes(np.arange(size), dtype=dtype))
    else:
        size = len(factor.names)
        values = dict(zip(factor.names, np.eye(size), strict=True))
    if factor.metadata is not None:
        values = FactorValues(values, metadata=factor.metadata)
    term = Term([Factor(code, eval_method="lookup")])
    matrix = _model_matrix([ONE, term] if reduced else [term], {code: values}, size)
    names = list(matrix.model_spec.column_names[reduced:])
    table = np.asarray(matrix)[:, int(reduced) :].astype(float, order="F")
    if factor.is_categorical:
        return FactorColumns(code, names, dtype.categories.tolist(), table)
    return FactorColumns(code, names, kept=table.argmax(axis=0))


def _model_matrix(terms: list[Term], values: Mapping[str, Any], rows: int) -> Any:
    lookups = [
        Term([Factor(f.expr, eval_method="lookup") for f in term.factors]) if term.degree else term
        for term in terms
    ]
    return Formula(lookups, _ordering="none").get_model_matrix(
        pd.DataFrame(np.empty((rows, 0))), context=values, na_action="ignore", output="numpy"
    )
