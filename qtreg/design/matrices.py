"""Terms to named columns of numbers, in a way that can be repeated on new data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.parser.types import Factor, Term

from qtreg._typing import BoolArray, FloatArray
from qtreg.design.cleaning import is_categorical
from qtreg.design.factors import explained
from qtreg.design.formula import Terms, is_lookup

INTERCEPT = "Intercept"
_ONE = Term([Factor("1", eval_method="literal")])


class Block(NamedTuple):
    """Named columns, each a vector of its own until the design stacks them."""

    names: list[str]
    columns: list[FloatArray]

    def rows(self, keep: BoolArray) -> "Block":
        """Return the same columns for some rows."""
        return self if keep.all() else Block(self.names, [col[keep] for col in self.columns])


@dataclass(frozen=True)
class Layout:
    """How a group of terms became columns. Without a ``spec`` they are plain products."""

    terms: Terms
    spec: ModelSpec | None

    def build(self, frame: pd.DataFrame, context: Mapping[str, Any]) -> Block:
        """Return the columns for new rows, with the state learnt from the fitted ones."""
        if self.spec is None:
            return _products(self.terms, frame)
        with explained("the formula on these data"):
            matrix = self.spec.get_model_matrix(frame, context=context)
            return _pick(matrix, self.spec, self.terms)


def lay_out(
    terms: Terms, beside: Terms, frame: pd.DataFrame, context: Mapping[str, Any]
) -> tuple[Layout, Block]:
    """Turn terms into columns, coding categories so that they add no trap to those ``beside``."""
    if all(_is_plain(term, frame) for term in terms):
        return Layout(terms, None), _products(terms, frame)
    # formulaic codes each term given those before it, so main effects must come first.
    ordered = sorted(beside, key=lambda t: t.degree) + sorted(terms, key=lambda t: t.degree)
    with explained(f"the terms {' + '.join(map(str, terms))!r}"):
        matrix = Formula(ordered, _ordering="none").get_model_matrix(
            frame, context=context, na_action="ignore", output="numpy"
        )
        return Layout(terms, matrix.model_spec), _pick(matrix, matrix.model_spec, terms)


def with_intercept(terms: Terms, intercept: bool) -> Terms:
    """Put the constant first if there is one."""
    return (_ONE, *terms) if intercept else terms


def stack(columns: list[FloatArray], rows: int) -> FloatArray:
    """Copy vectors into a new matrix whose columns are contiguous."""
    matrix = np.empty((rows, len(columns)), order="F")
    for position, column in enumerate(columns):
        matrix[:, position] = column
    return matrix


def _is_plain(term: Term, frame: pd.DataFrame) -> bool:
    return term.degree == 0 or all(
        is_lookup(factor) and not is_categorical(frame[factor.expr]) for factor in term.factors
    )


def _products(terms: Terms, frame: pd.DataFrame) -> Block:
    block = Block([], [])
    for term in terms:
        names = [factor.expr for factor in term.factors if is_lookup(factor)]
        column = frame[names[0]].to_numpy(dtype=float) if names else np.ones(len(frame))
        for name in names[1:]:
            with np.errstate(over="ignore"):
                column = column * frame[name].to_numpy(dtype=float)
        block.names.append(":".join(names) or INTERCEPT)
        block.columns.append(column)
    return block


def _pick(matrix: Any, spec: ModelSpec, terms: Terms) -> Block:
    values = np.asarray(matrix, dtype=float)
    positions = [position for term in terms for position in spec.term_indices[term]]
    return Block([spec.column_names[p] for p in positions], [values[:, p] for p in positions])
