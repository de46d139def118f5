"""Terms to named columns of numbers, in a way that can be repeated on new data.

formulaic decides which columns of a category or a basis are redundant, but never sees the rows.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues, Formula
from formulaic.parser.types import Factor, Term

from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.data.formulas.parts import Terms, factors_of
from qtreg.data.memory import enough_memory
from qtreg.data.terms.factors import Evaluated, explained
from qtreg.data.terms.transforms import ContrastChoice

ONE = Term([Factor("1", eval_method="literal")])
INTERCEPT = "Intercept"

# A column of the design is a product of factors' columns, each given by its position.
Product = tuple[tuple["FactorColumns", int], ...]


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


class NamedColumns(NamedTuple):
    """Named columns, each a vector of its own until the design stacks them."""

    names: list[str]
    columns: Sequence[FloatArray]

    def rows(self, keep: BoolArray) -> "NamedColumns":
        """Return the same columns for some rows."""
        return self if keep.all() else NamedColumns(self.names, [col[keep] for col in self.columns])


@dataclass(frozen=True)
class Layout:
    """How a group of terms becomes columns.

    Attributes
    ----------
    empty
        The terms that give no column, as a category with one level does.
    """

    terms: Terms
    products: tuple[Product, ...]
    empty: Terms

    @cached_property
    def names(self) -> list[str]:
        """The names of the columns."""
        return [
            ":".join(factor.names[place] for factor, place in product) or INTERCEPT
            for product in self.products
        ]

    def build(self, found: Mapping[str, Evaluated], rows: int) -> NamedColumns:
        """Return the columns for some rows, with the levels learnt from the fitted ones."""
        return NamedColumns(self.names, _LazyColumns(self.products, found, rows))


class _LazyColumns(Sequence[FloatArray]):
    """Makes each column when it is asked for, so that a design's dummies are stored only once."""

    def __init__(
        self, products: tuple[Product, ...], found: Mapping[str, Evaluated], rows: int
    ) -> None:
        factors = {factor for product in products for factor, _ in product}
        self._inputs = {factor: factor.read(found[factor.code]) for factor in factors}
        self._products = products
        self._rows = rows

    def __len__(self) -> int:
        return len(self._products)

    def __getitem__(self, position: Any) -> Any:
        product = self._products[position]
        columns = [factor.column(self._inputs[factor], place) for factor, place in product]
        if len(columns) < 2:
            return columns[0] if columns else np.ones(self._rows)
        with np.errstate(all="ignore"):
            return np.prod(columns, axis=0)


def lay_out(terms: Terms, beside: Terms, found: Mapping[str, Evaluated]) -> Layout:
    """Plan the terms' columns, coding categories so that they add no trap to those ``beside``."""
    coded = code_terms(terms, beside, found)
    products: list[Product] = []
    empty = []
    for term in terms:
        before = len(products)
        plain = [FactorColumns(factor.expr, [factor.expr]) for factor in factors_of([term])]
        for factors in coded.get(term, [plain]):
            # The first factor's columns vary fastest.
            choices = [[(f, place) for place in range(len(f.names))] for f in reversed(factors)]
            products += [choice[::-1] for choice in itertools.product(*choices)]
        if len(products) == before:
            empty.append(term)
    return Layout(terms, tuple(products), tuple(empty))


def with_intercept(terms: Terms, intercept: bool) -> Terms:
    """Put the constant first if there is one."""
    return (ONE, *terms) if intercept else terms


def allocate(rows: int, columns: int) -> FloatArray:
    """Return an empty matrix whose columns are contiguous."""
    with enough_memory("the design"):
        return np.empty((rows, columns), order="F")


def stack(columns: Sequence[FloatArray], rows: int) -> FloatArray:
    """Copy vectors into a new matrix whose columns are contiguous."""
    matrix = allocate(rows, len(columns))
    for position, column in enumerate(columns):
        matrix[:, position] = column
    return matrix


def keep_columns(matrix: FloatArray, kept: list[int], *, overwrite: bool) -> FloatArray:
    """Return some columns, in the matrix's own memory where ``overwrite`` and their order allow."""
    if not overwrite or kept != sorted(kept):
        return stack([matrix[:, position] for position in kept], len(matrix))
    for target, position in enumerate(kept):
        if target != position:
            matrix[:, target] = matrix[:, position]
    return matrix[:, : len(kept)]
