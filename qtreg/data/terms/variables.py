"""The cleaned columns that a formula names, and the form in which each transform sees them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from pandas.api.types import infer_dtype

from qtreg._notes import Note
from qtreg.data.columns.cleaning import as_numbers, clean, is_categorical
from qtreg.data.columns.frames import column_of, has_column
from qtreg.data.columns.ids import LONG, OBJECT, factorize, is_long
from qtreg.data.formulas.expression import read_expression
from qtreg.data.formulas.parts import Terms, factor_names, factors_of, is_lookup, only_groups
from qtreg.data.terms.missing import SEES_NEIGHBOURS, nullable
from qtreg.data.terms.scope import CallerNames

_AS_TEXT = re.compile(r"^C\(|['\"]|\.(str|astype|map)\b")
_AS_ID = re.compile(r"^C\(|[=!]=|\.(isin|duplicated|map|astype)\b")


@dataclass(frozen=True, eq=False)
class Variables:
    """Columns as float arrays, categoricals or dates, with the caller's other names.

    Plain arrays keep the common case, numeric columns as they stand, clear of pandas' overhead.

    Attributes
    ----------
    declared
        The columns that the data hold as categoricals.
    """

    columns: dict[str, Any]
    size: int
    context: CallerNames
    declared: frozenset[str]

    def rows(self, which: Any) -> Self:
        """Return some rows."""
        columns = {name: values[which] for name, values in self.columns.items()}
        return replace(self, columns=columns, size=np.empty((self.size, 0))[which].shape[0])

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
            if not is_dummies and name not in self.declared and is_long(labels):
                return _long_numbers(values, exact=bool(_AS_ID.search(code)))
            has_order = values.ordered or labels != sorted(labels, key=str) or ".cat" in code
            if is_dummies or has_order or not _AS_TEXT.search(_without_q(code)):
                return pd.Series(values, copy=True)
            # Plain text takes new labels, as fillna("unknown") needs.
            return pd.Series(np.asarray(values), dtype=OBJECT)
        if not isinstance(values, np.ndarray):
            return pd.Series(values, copy=True)
        if is_dummies:
            gaps = np.isnan(values)
            known = np.where(gaps, 0, values)
            if (np.abs(known) <= LONG).all() and (known % 1 == 0).all():
                whole = known.astype(np.int64)
                return pd.Series(nullable(whole, gaps) if gaps.any() else whole)
        return pd.Series(values, copy=True)


def gather(
    terms: Terms,
    data: pd.DataFrame,
    context: CallerNames,
    notes: list[Note],
    labels: Mapping[str, pd.Series] | None = None,
) -> Variables:
    """Return the cleaned columns that the terms read.

    If the data are a part of the whole, ``labels`` has the whole's values of each column of text.
    """
    uses: dict[str, list[Factor]] = {}
    for factor in factors_of(terms):
        for name in factor_names(factor):
            uses.setdefault(name, []).append(factor)
    raw = {name: column_of(data, name) for name in uses if has_column(data, name)}
    labels = labels or {}
    columns = {
        name: _prepare_part(column, labels[name], name, uses[name], notes)
        if name in labels
        else _prepare(column, name, uses[name], notes)
        for name, column in raw.items()
    }
    declared = frozenset(
        name for name, column in {**raw, **labels}.items() if is_categorical(column)
    )
    return Variables(columns, len(data), context, declared)


def sees_neighbours(factor: Factor) -> bool:
    """Whether the factor is meant to read other rows, as a lag is."""
    return not is_lookup(factor) and bool(read_expression(factor.expr).calls & SEES_NEIGHBOURS)


def is_bare(factor: Factor) -> bool:
    """Whether the factor is a column as it stands, and not a transform of it."""
    return is_lookup(factor) or _without_q(factor.expr) == "column"


def _long_numbers(values: pd.Categorical, exact: bool) -> pd.Series:
    """Return long integers with all their digits where they serve as ids, and else as floats."""
    labels = np.array(values.categories.tolist())
    if not exact:
        return pd.Series(np.append(labels.astype(float), np.nan)[values.codes])
    if labels.dtype.kind not in "iu":
        return pd.Series(np.asarray(values), dtype=OBJECT)
    return pd.Series(nullable(labels[values.codes], values.codes < 0))


def _prepare_part(
    raw: pd.Series, whole: pd.Series, name: str, uses: list[Factor], notes: list[Note]
) -> Any:
    """Clean some rows of a column as they would be among all its values."""
    codes, values = factorize(raw, name)
    distinct = pd.Series(np.fromiter([*values, *whole], OBJECT), dtype=OBJECT)
    if is_categorical(whole):
        places = whole.cat.categories.get_indexer(pd.Index(distinct, tupleize_cols=False))
        distinct = pd.Series(pd.Categorical.from_codes(places, dtype=whole.dtype))
    return pd.api.extensions.take(_prepare(distinct, name, uses, notes), codes, allow_fill=True)


def _prepare(raw: pd.Series, name: str, uses: list[Factor], notes: list[Note]) -> Any:
    if isinstance(raw.dtype, np.dtype) and raw.dtype.kind in "fiub" and all(map(is_lookup, uses)):
        return raw.to_numpy(dtype=float)
    bare = any(map(is_bare, uses))
    if raw.dtype.kind in "mM" and not bare:
        return raw.array
    # Text is meant as text where the formula asks for categories or compares it with a string.
    others = [use for use in uses if not only_groups(use, name)]
    as_text = not bare and all(_AS_TEXT.search(_without_q(use.expr)) for use in others)
    if raw.dtype.kind in "fb":
        as_text = all(_categorises(use.expr, name) for use in others)
    elif raw.dtype.kind in "iu" or (raw.dtype == OBJECT and infer_dtype(raw) == "integer"):
        # Only integers that are too long for floats become categories.
        as_text = not bare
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
