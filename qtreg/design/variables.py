"""Finding and cleaning the variables that a formula names."""

import builtins
import re
from collections.abc import Mapping
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from qtreg._options import suggest
from qtreg.design.cleaning import clean, is_categorical
from qtreg.design.formula import Terms, factor_names, factors_of, is_lookup, names_in
from qtreg.design.frames import align, column_of, has_column
from qtreg.errors import FormulaError, Note

# Terms that look at missing values or at neighbouring rows must see every row.
_SEES_ALL_ROWS = re.compile(
    r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num|lag|shift|diff|ffill|bfill|rolling"
    r"|pct_change|cumsum|interpolate|combine_first)\("
)


class CallerNames(dict[str, Any]):
    """The caller's variables and functions that a formula uses. Lambdas and modules pickle too."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (cloudpickle.dumps(dict(self)),)


def _restore(payload: bytes) -> CallerNames:
    return CallerNames(cloudpickle.loads(payload))


def borrow(terms: Terms, data: pd.DataFrame, scope: Mapping[str, Any]) -> CallerNames:
    """Keep what the terms need from the caller's scope, and no more."""
    borrowed = CallerNames()
    for factor in factors_of(terms):
        for name in factor_names(factor):
            if has_column(data, name):
                continue
            if name in scope and (not is_lookup(factor) or np.ndim(scope[name]) > 0):
                value = scope[name]
                borrowed[name] = value.copy() if isinstance(value, np.ndarray | list) else value
            elif is_lookup(factor) or not _is_provided(name):
                column_of(data, name)
        for name in factor_names(factor, called=True):
            # A caller's number named C or scale must not hide the transform.
            if callable(scope.get(name)):
                borrowed[name] = scope[name]
            elif not _is_provided(name):
                raise FormulaError(
                    f"The formula calls {name!r}, which is not defined. {suggest(name, TRANSFORMS)}"
                )
    return borrowed


def sees_all_rows(terms: Terms) -> list[str]:
    """Return the factors whose values would change if incomplete rows went first."""
    return [f.expr for f in factors_of(terms) if _SEES_ALL_ROWS.search(f.expr)]


def gather(
    terms: Terms, data: pd.DataFrame, borrowed: Mapping[str, Any], notes: list[Note]
) -> tuple[pd.DataFrame, CallerNames]:
    """Return the cleaned columns that the terms read, and the borrowed names that are not rows."""
    factors = factors_of(terms)
    bare = {factor.expr for factor in factors if is_lookup(factor)}
    columns, context = {}, CallerNames(borrowed)
    for name in names_in(terms):
        if has_column(data, name):
            raw = column_of(data, name)
        elif name in borrowed and (name in bare or _is_vector(borrowed[name], len(data))):
            raw = align(context.pop(name), data.index, len(data), repr(name))
        else:
            continue
        uses = [factor.expr for factor in factors if name in factor_names(factor)]
        columns[name] = _prepare(raw, name, uses, notes)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(data)), copy=False), context


def tidy_levels(frame: pd.DataFrame, terms: Terms) -> pd.DataFrame:
    """Drop unused categories, and show whole numbers inside ``C()`` as integers."""
    changes = {}
    factors = factors_of(terms)
    for name, column in frame.items():
        if is_categorical(column):
            changes[name] = column.cat.remove_unused_categories()
        elif column.dtype == float and any(_categorises(f.expr, name) for f in factors):
            values = column.to_numpy()
            # Small enough that squaring or cubing elsewhere in the formula cannot overflow.
            alone = all(_categorises(f.expr, name) for f in factors if name in factor_names(f))
            if (np.abs(values) < (2**53 if alone else 2**15)).all() and (values % 1 == 0).all():
                changes[name] = column.astype(np.int64)
    return frame.assign(**changes) if changes else frame


def _prepare(raw: pd.Series, name: str, uses: list[str], notes: list[Note]) -> pd.Series:
    quoted = {name, f"Q({name!r})"}
    if raw.dtype.kind in "mM" and not quoted & set(uses):
        return raw.reset_index(drop=True)
    if raw.dtype == bool and not quoted & set(uses) and re.search("[~&|]", " ".join(uses)):
        return raw.reset_index(drop=True)
    # Text is meant as text where the formula asks for categories or compares it with a string.
    as_text = all(
        use not in quoted and re.search(r"^C\(|['\"]|\.(str|astype|map)\b", _without_q(use))
        for use in uses
    )
    column = clean(raw, name, notes, categorical=as_text)
    in_arithmetic = is_categorical(column) and not as_text and not quoted & set(uses)
    if in_arithmetic and pd.to_numeric(column.cat.categories, errors="coerce").notna().all():
        return column.astype(float)
    return column


def _without_q(code: str) -> str:
    return re.sub(r"Q\((['\"]).*?\1\)", "column", code)


def _categorises(code: str, name: str) -> bool:
    return re.match(rf"C\((Q\(['\"]|`)?{re.escape(name)}(['\"]\)|`)?\s*[,)]", code) is not None


def _is_provided(name: str) -> bool:
    return name in TRANSFORMS or hasattr(builtins, name)


def _is_vector(value: Any, size: int) -> bool:
    return isinstance(value, np.ndarray | pd.Series) and value.shape == (size,)
