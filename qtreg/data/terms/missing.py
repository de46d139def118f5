"""Keeping a missing value missing through the steps of a term.

NumPy and pandas lose it: ``NaN > 40`` is false. So the result of each step is made missing wherever
one of its inputs is. Conditions and integers, which have no NaN, are then held in pandas' nullable
types until the next step takes them.

A step is named after its function or attribute, or after its operator's class in ``ast``.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from qtreg._typing import BoolArray
from qtreg.data.columns.cleaning import to_floats, unmasked
from qtreg.data.columns.ids import OBJECT

SEES_MISSING = frozenset(
    ["fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num", "combine_first"]
)
_LAGS = frozenset(["lag", "shift", "diff", "pct_change", "cumsum"])
SEES_NEIGHBOURS = _LAGS | {"ffill", "bfill", "interpolate", "rolling", "ewm", "expanding"}
# Steps that fill missing values or move rows. They are shown NaN, and their result is believed.
_BELIEVED = (
    SEES_MISSING
    | SEES_NEIGHBOURS
    | {"replace", "isfinite", "fmax", "fmin", "nansum", "nanmean", "nanmax", "nanmin", "dropna"}
    | {"groupby", "concat", "column_stack", "roll", "flip", "sort", "sort_values", "sort_index"}
    | {"loc", "iloc", "take", "sample", "reindex", "index", "size", "shape", "where", "mask"}
)
_KEEP_TYPE = ("fillna", "shift", "ffill", "bfill", "where", "mask")
_CHOICES = ("where", "mask", "select")
_LOGICAL = ("BitAnd", "BitOr", "Invert", "logical_and", "logical_or")
# The value of one operand that settles the result, whatever the other is.
_SETTLED_BY = {"BitAnd": False, "logical_and": False, "Mult": False}
_SETTLED_BY |= {"BitOr": True, "logical_or": True}
_VECTORS = (pd.Series, pd.Index, pd.api.extensions.ExtensionArray, np.ndarray)
_NULLABLE = (pd.arrays.BooleanArray, pd.arrays.IntegerArray)
_LONGEST_LIST = 100

Named = dict[str, Any]


def operate(step: str, operator: Callable[..., Any], *operands: Any) -> Any:
    """Apply an operator. ``Count`` stands for a sum in which conditions count as 0 and 1."""
    if step == "Subscript":
        table, *keys = operands
        table = table if _is_short_list(table) else as_floats(table)
        if not isinstance(table, pd.Series) or all(_length(key) == len(table) for key in keys):
            # As zeros and ones, a boolean column would pick the first two rows by their labels.
            keys = list(map(_as_truth, keys))
        return with_gaps(operator(table, *map(_filled, keys)), keys)
    if step in _LOGICAL:
        operands = tuple(map(_as_truth, operands))
    if step == "Count":
        operands = tuple(map(_as_count, operands))
    result = operator(*map(_filled, operands))
    if step in _SETTLED_BY and all(map(_is_condition, operands)):
        # As in R, false and unknown is false, and true or unknown is true.
        settles = [(_filled(each) == _SETTLED_BY[step]) & ~pd.isna(each) for each in operands]
        unknown = _gaps(operands, len(result)) & ~np.logical_or.reduce(settles)
        return _masked(result, unknown, operands)
    if step == "Compare" and isinstance(result, pd.DataFrame):
        return result.astype(pd.BooleanDtype()).mask(pd.isna(operands[0]))
    return with_gaps(result, operands)


def call(step: str, function: Any, args: tuple[Any, ...], named: Named, *, is_method: bool) -> Any:
    """Call a function, or a method or attribute whose object is the first of ``args``."""
    if step in _LOGICAL and not named:
        return operate(step, function, *args)
    if step in _BELIEVED or step in _CHOICES or named.keys() & {"fill_value", "na"}:
        return _believe(step, function, args, named, is_method)
    inputs = list(_vectors([*args, *named.values()]))
    gaps = _gaps(inputs, len(inputs[0])) if inputs else np.zeros(0, dtype=bool)
    if not gaps.any():
        return function(*map(_filled, args), **_each(_filled, named))
    # pandas' own steps skip missing values. Any other may be a lag, so it is first shown all rows.
    is_pandas = is_method or str(getattr(function, "__module__", "")).startswith("pandas")
    if (step == "pipe" or not is_pandas) and not any(map(_is_nullable, inputs)):
        try:
            if not _is_all_nan(result := function(*args, **named)):
                return with_gaps(result, inputs)
        except (ValueError, TypeError, AttributeError):
            pass
    return on_rows(~gaps, function, args, named)


def on_rows(rows: BoolArray, function: Any, args: tuple[Any, ...], named: Named) -> Any:
    """Call a function on some rows. If it gives a value for each, the other rows are missing."""

    def cut(value: Any) -> Any:
        if _is_short_list(value):
            return type(value)(map(cut, value))
        has_rows = _is_vector(value) or isinstance(value, pd.DataFrame)
        return _filled(value[rows]) if has_rows and len(value) == len(rows) else value

    index = _index_among([*args, *named.values()], len(rows))
    return _spread(function(*map(cut, args), **_each(cut, named)), rows, index)


def with_gaps(result: Any, inputs: Iterable[Any]) -> Any:
    """Make a result missing in the rows where any of the inputs is."""
    inputs = list(_vectors(inputs))
    size = _length(result)
    return result if size is None else _masked(result, _gaps(inputs, size), inputs)


def with_infinities(result: Any, rows: BoolArray) -> Any:
    """Make some rows of a result infinite, so that they are refused and not dropped."""

    def mark(values: Any) -> Any:
        marked = values.copy()
        marked[rows] = np.inf
        return marked

    return _by_column(mark, result) if rows.any() and _length(result) == len(rows) else result


def as_floats(value: Any) -> Any:
    """Return conditions and integers that have gaps as floats, with NaN."""
    if _is_short_list(value):
        return type(value)(map(as_floats, value))
    if isinstance(value, pd.DataFrame) and _is_nullable(value):
        return value.apply(as_floats)
    if _is_nullable(value):
        return pd.Series(to_floats(value), value.index, name=value.name)
    return value


def nullable(values: np.ndarray, gaps: BoolArray) -> Any:
    """Return booleans or integers as an array that can hold missing values."""
    kind: Any = pd.arrays.BooleanArray if values.dtype == bool else pd.arrays.IntegerArray
    return kind(values, gaps.copy())


def _believe(step: str, function: Any, args: tuple[Any, ...], named: Named, is_method: bool) -> Any:
    """Make a step that says itself what a missing value means."""
    shown = list(map(as_floats, args))
    named = _each(as_floats, named)
    keeps_type = is_method and step in _KEEP_TYPE and _is_vector(args[0])
    if keeps_type and shown[0].dtype.kind == "f":
        # A condition that became numbers is filled with numbers.
        shown = list(map(_as_number, shown))
        named = _each(_as_number, named)
    if is_method and step == "replace" and _is_nullable(args[0]) and _is_condition(args[0]):
        # pandas would not find True among floats.
        shown[0] = _filled(args[0]).astype(OBJECT).mask(args[0].isna())
    unknown = None
    if step in _CHOICES and len(args) > is_method:
        shown[is_method], unknown = _decided(args[is_method])
    result = function(*shown, **named)
    if unknown is not None and _length(result) == len(unknown):
        result = _masked(result, unknown, args)
    return _as_truth(result) if keeps_type and _is_condition(args[0]) else result


def _decided(given: Any) -> tuple[Any, BoolArray | None]:
    """Return the conditions of a choice, and the rows in which one that matters is missing."""
    several = isinstance(given, list) and bool(given) and all(map(_is_vector, given))
    if not several and not _is_vector(given):
        return given, None
    conditions = [_as_truth(each) for each in (given if several else [given])]
    unknown = np.zeros(len(conditions[0]), dtype=bool)
    undecided = ~unknown
    for condition in conditions:
        unknown |= undecided & np.asarray(pd.isna(condition))
        undecided &= ~np.asarray(_filled(condition), dtype=bool)
    filled = list(map(_filled, conditions))
    return filled if several else filled[0], unknown


def _as_truth(value: Any) -> Any:
    """Read zeros and ones as a condition. Boolean columns arrive so, as all numbers do."""
    if (
        not _is_vector(value)
        or not isinstance(value.dtype, np.dtype)
        or value.dtype.kind not in "fO"
    ):
        return value
    truth = value == 1
    return with_gaps(truth, [value]) if (truth | (value == 0) | pd.isna(value)).all() else value


def _filled(value: Any) -> Any:
    """Return nullable values in their plain type, with zero for those that are missing."""
    if _is_short_list(value):
        return type(value)(map(_filled, value))
    if isinstance(value, pd.DataFrame) and _is_nullable(value):
        return value.apply(_filled)
    if not _is_nullable(value):
        return value
    return pd.Series(unmasked(value.array), value.index, name=value.name)


def _as_count(value: Any) -> Any:
    return with_gaps(_filled(value) * 1, [value]) if _is_condition(value) else value


def _gaps(values: Iterable[Any], size: int) -> BoolArray:
    """Return the rows in which any of the vectors of this size is missing."""
    gaps = np.zeros(size, dtype=bool)
    for vector in _vectors(values):
        if len(vector) == size:
            gaps |= np.asarray(pd.isna(vector))
    return gaps


def _masked(result: Any, gaps: BoolArray, inputs: Iterable[Any]) -> Any:
    if not gaps.any():
        return result
    index = result.index if isinstance(result, pd.Series | pd.DataFrame) else None
    known = ~gaps

    def cut(values: Any) -> Any:
        return (
            np.asarray(values, dtype=OBJECT)[known] if isinstance(values, list) else values[known]
        )

    index = _index_among(inputs, len(gaps)) if index is None else index
    return _spread(_by_column(cut, result), known, index)


def _spread(result: Any, rows: BoolArray, index: pd.Index) -> Any:
    """Put a result for some rows in its place among all. A summary of them is left as it is."""

    def spread(values: Any) -> Any:
        if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(index[rows]):
            return values
        if isinstance(values, pd.DataFrame):
            return pd.DataFrame({name: spread(column) for name, column in values.items()})
        if np.ndim(values) == 2:
            matrix = np.full((len(rows), np.shape(values)[1]), np.nan)
            matrix[rows] = values
            return matrix
        column = pd.Series(values, dtype=OBJECT if _is_text(values) else None, copy=False)
        if column.dtype == OBJECT and pd.api.types.infer_dtype(column) != "string":
            column = column.infer_objects()
        places = np.where(rows, np.cumsum(rows) - 1, -1)
        if not isinstance(column.dtype, np.dtype):
            whole = column.array.take(places, allow_fill=True)
        elif column.dtype.kind in "biu":
            whole = nullable(np.append(column, column.dtype.type(0))[places], ~rows)
        else:
            whole = pd.api.extensions.take(column.to_numpy(), places, allow_fill=True)
        return pd.Series(whole, index, whole.dtype, column.name)

    return _by_column(spread, result) if _length(result) == rows.sum() else result


def _by_column(change: Callable[[Any], Any], result: Any) -> Any:
    """Change the values of a result, which may be several columns in formulaic's wrapper."""
    if isinstance(result, FactorValues):
        changed = _by_column(change, result.__wrapped__)
        return FactorValues(changed, metadata=result.__formulaic_metadata__)
    if isinstance(result, dict):
        return {
            key: change(each) if _length(each) is not None else each for key, each in result.items()
        }
    if isinstance(result, tuple):
        return (change(result[0]), *result[1:])
    return change(result)


def _length(result: Any) -> int | None:
    """Return the number of rows in a result, if it has rows."""
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict | tuple):
        # pandas.factorize gives the codes, and then their labels.
        return _length(next(iter(result.values() if isinstance(result, dict) else result), None))
    has_rows = isinstance(result, (*_VECTORS, pd.DataFrame)) and result.ndim > 0
    return len(result) if has_rows or isinstance(result, list) else None


def _vectors(values: Iterable[Any]) -> Iterator[Any]:
    """Yield the vectors among some arguments. A table counts only if it holds conditions."""
    for value in values:
        value = value.__wrapped__ if isinstance(value, FactorValues) else value
        if _is_short_list(value):
            yield from _vectors(value)
        elif _is_vector(value):
            yield value
        elif _is_nullable(value):
            yield from (column for _, column in value.items())


def _index_among(values: Iterable[Any], size: int) -> pd.Index:
    labelled = (each for each in _vectors(values) if isinstance(each, pd.Series))
    return next((each.index for each in labelled if len(each) == size), pd.RangeIndex(size))


def _each(change: Callable[[Any], Any], named: Named) -> Named:
    return {key: change(value) for key, value in named.items()}


def _is_all_nan(result: Any) -> bool:
    """Whether one NaN has spread to all of a result, as it does in ``np.median``."""
    return isinstance(result, (float, *_VECTORS)) and bool(np.all(pd.isna(result)))


def _is_vector(value: Any) -> bool:
    return isinstance(value, _VECTORS) and value.ndim == 1 and not isinstance(value, pd.MultiIndex)


def _is_nullable(value: Any) -> bool:
    if isinstance(value, pd.DataFrame):
        return any(_is_nullable(column) for _, column in value.items())
    return isinstance(value, pd.Series) and isinstance(value.array, _NULLABLE)


def _is_condition(value: Any) -> bool:
    return _is_vector(value) and value.dtype.kind == "b"


def _is_text(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in "OUS"


def _is_short_list(value: Any) -> bool:
    return type(value) in (list, tuple) and len(value) <= _LONGEST_LIST


def _as_number(value: Any) -> Any:
    return int(value) if isinstance(value, bool) else value
