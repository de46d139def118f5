"""The cleaned columns that a formula names, and the form in which each transform sees them."""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from qtreg.design.cleaning import as_numbers, clean, is_categorical
from qtreg.design.expression import read_expression
from qtreg.design.formula import Terms, factor_names, factors_of, is_lookup, only_groups
from qtreg.design.frames import column_of, has_column
from qtreg.design.ids import OBJECT
from qtreg.design.scope import CallerNames, has_rows
from qtreg.design.tracing import SEES_MISSING, SEES_NEIGHBOURS
from qtreg.errors import Note

_AS_TEXT = re.compile(r"^C\(|['\"]|\.(str|astype|map)\b")


@dataclass(frozen=True, eq=False)
class Variables:
    """Columns as float arrays, categoricals or dates, with the caller's other names.

    Plain arrays keep the common case, numeric columns as they stand, clear of pandas' overhead.

    Attributes
    ----------
    flags, declared
        The columns that the data hold as booleans, and as categoricals.
    """

    columns: dict[str, Any]
    size: int
    context: CallerNames
    flags: frozenset[str]
    declared: frozenset[str]

    def rows(self, which: Any, factor: Factor | None = None) -> Self:
        """Return some rows, of every column or of those that a factor reads."""
        names = self.columns if factor is None else factor_names(factor)
        columns = {name: self.columns[name][which] for name in names if name in self.columns}
        return replace(self, columns=columns, size=np.empty((self.size, 0))[which].shape[0])

    def needs_all_rows(self, factor: Factor) -> bool:
        """Whether the factor must be evaluated before incomplete rows are dropped."""
        borrowed = (self.context.get(name) for name in factor_names(factor))
        return sees_all_rows(factor) or any(has_rows(value, self.size) for value in borrowed)

    def seen_by(self, factor: Factor) -> dict[str, pd.Series]:
        """Return the columns that a transform reads, as Series of its own."""
        names = (name for name in factor_names(factor) if name in self.columns)
        return {name: self._series(name, factor.expr) for name in names}

    def _series(self, name: str, code: str) -> pd.Series:
        values = self.columns[name]
        is_dummies = _categorises(code, name)
        if isinstance(values, pd.Categorical):
            if name in read_expression(code).keys:
                # Grouping by a categorical makes pandas 2 warn, and brings in unused levels.
                return pd.Series(np.where(values.codes < 0, np.nan, values.codes))
            labels = list(values.categories)
            has_order = values.ordered or labels != sorted(labels, key=str) or ".cat" in code
            if is_dummies or has_order or not _AS_TEXT.search(_without_q(code)):
                return pd.Series(values, copy=True)
            # Plain text takes new labels, as fillna("unknown") needs.
            return pd.Series(np.asarray(values), dtype=OBJECT)
        if not isinstance(values, np.ndarray):
            return pd.Series(values, copy=True)
        if name in self.flags and re.search("[~&|]", code) and not np.isnan(values).any():
            return pd.Series(values != 0)
        if is_dummies and (np.abs(values) <= 2**53).all() and (values % 1 == 0).all():
            return pd.Series(values.astype(np.int64))
        return pd.Series(values, copy=True)


def gather(terms: Terms, data: pd.DataFrame, context: CallerNames, notes: list[Note]) -> Variables:
    """Return the cleaned columns that the terms read."""
    uses: dict[str, list[Factor]] = {}
    for factor in factors_of(terms):
        for name in factor_names(factor):
            uses.setdefault(name, []).append(factor)
    raw = {name: column_of(data, name) for name in uses if has_column(data, name)}
    columns = {name: _prepare(column, name, uses[name], notes) for name, column in raw.items()}
    flags = frozenset(name for name, column in raw.items() if column.dtype.kind == "b")
    declared = frozenset(name for name, column in raw.items() if is_categorical(column))
    return Variables(columns, len(data), context, flags, declared)


def sees_all_rows(factor: Factor) -> bool:
    """Whether the factor's values would change if incomplete rows went first."""
    return _calls_any(factor, SEES_MISSING | SEES_NEIGHBOURS)


def sees_neighbours(factor: Factor) -> bool:
    """Whether the factor is meant to read other rows, as a lag is."""
    return _calls_any(factor, SEES_NEIGHBOURS)


def is_bare(factor: Factor) -> bool:
    """Whether the factor is a column as it stands, and not a transform of it."""
    return is_lookup(factor) or _without_q(factor.expr) == "column"


def _calls_any(factor: Factor, functions: frozenset[str]) -> bool:
    return not is_lookup(factor) and not functions.isdisjoint(read_expression(factor.expr).calls)


def _prepare(raw: pd.Series, name: str, uses: list[Factor], notes: list[Note]) -> Any:
    if isinstance(raw.dtype, np.dtype) and raw.dtype.kind in "fiub" and all(map(is_lookup, uses)):
        return raw.to_numpy(dtype=float)
    bare = any(map(is_bare, uses))
    if raw.dtype.kind in "mM" and not bare:
        return raw.array
    # Text is meant as text where the formula asks for categories or compares it with a string.
    others = [use for use in uses if not only_groups(use, name)]
    as_text = not bare and all(_AS_TEXT.search(_without_q(use.expr)) for use in others)
    if raw.dtype.kind in "fiub":
        as_text = all(_categorises(use.expr, name) for use in others)
    dummies = bare or any(_categorises(use.expr, name) for use in uses)
    column = clean(raw, name, notes, categorical=as_text, dummies=dummies)
    if not is_categorical(column):
        return column.to_numpy()
    if (
        not bare
        and not as_text
        and pd.to_numeric(column.cat.categories, errors="coerce").notna().all()
    ):
        return as_numbers(column.astype(OBJECT), name, notes)
    return column.array


def _without_q(code: str) -> str:
    return re.sub(r"Q\((['\"]).*?\1\)", "column", code)


def _categorises(code: str, name: str) -> bool:
    pattern = rf"C\((Q\(['\"]|`)?{re.escape(name)}(['\"]\)|`)?\s*[,)]"
    return code.startswith("C(") and re.match(pattern, code) is not None
