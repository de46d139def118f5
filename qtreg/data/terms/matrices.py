"""Terms to named columns of numbers, in a way that can be repeated on new data."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qtreg._typing import BoolArray, FloatArray
from qtreg.data.formulas.parts import Terms, factors_of
from qtreg.data.memory import enough_memory
from qtreg.data.terms.contrasts import ONE, FactorColumns, code_terms
from qtreg.data.terms.factors import Evaluated

INTERCEPT = "Intercept"

# A column of the design is a product of factors' columns, each given by its position.
Product = tuple[tuple[FactorColumns, int], ...]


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
