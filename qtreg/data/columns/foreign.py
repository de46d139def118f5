"""polars and Arrow tables as pandas frames."""

import sys
from typing import Any

import narwhals
import numpy as np
import pandas as pd

from qtreg.data.columns.ids import LONG
from qtreg.errors import DataError

# A list of up to so many values may be a tuple that serves as an id.
_LONGEST_TUPLE = 8


def from_foreign(data: Any) -> pd.DataFrame | None:
    """Convert a table or a series of another library. Return None for anything else."""
    if (arrow := sys.modules.get("pyarrow")) and isinstance(data, arrow.Array):
        data = arrow.chunked_array([data])
    try:
        table = narwhals.from_native(data, pass_through=True, allow_series=True)
    except ValueError as error:
        reason = " ".join(str(error).split())
        raise DataError(f"The table cannot be read ({reason}). Correct its columns.") from None
    if isinstance(table, narwhals.LazyFrame):
        raise DataError("data is a lazy table. Call .collect() or .compute() on it first.")
    if isinstance(table, narwhals.Series):
        table = table.to_frame()
    if not isinstance(table, narwhals.DataFrame):
        return None
    schema = table.schema
    unusual = [name for name, dtype in schema.items() if not _converts(dtype)]
    frame = _to_pandas(table.drop(unusual) if unusual else table)
    if unusual:
        index = frame.index if len(frame) == len(table) else pd.RangeIndex(len(table))
        further = pd.DataFrame({name: _as_objects(table[name]) for name in unusual}, index=index)
        frame = pd.concat([frame, further], axis=1) if frame.shape[1] else further
        frame = frame[[name for name in schema if name in frame.columns]]
    chosen = _categoricals_from_pandas(data)
    for name, dtype in schema.items():
        if name not in frame.columns or name in chosen:
            continue
        if dtype.is_integer() and frame[name].dtype.kind == "f":
            if (frame[name].abs() >= LONG).any():
                frame[name] = _nullable_integers(table[name])
        elif dtype == narwhals.Enum:
            levels = list(table[name].to_native().dtype.categories)
            frame[name] = pd.Categorical(frame[name], categories=levels, ordered=True)
        elif dtype == narwhals.Categorical:
            frame[name] = _sorted_levels(frame[name])
    return frame


def _converts(dtype: Any) -> bool:
    """Whether the type is sure to convert. polars panics at some, such as Int128."""
    odd = (narwhals.Unknown, narwhals.Object)
    return not (dtype in odd or _is_nested(dtype) or str(dtype).endswith("Int128"))


def _is_nested(dtype: Any) -> bool:
    return dtype in (narwhals.List, narwhals.Array, narwhals.Struct)


def _to_pandas(table: Any) -> pd.DataFrame:
    try:
        return table.to_pandas()
    except ImportError:
        # polars converts through pyarrow, which it does not require.
        return pd.DataFrame({name: table[name].to_numpy() for name in table.columns})


def _nullable_integers(column: Any) -> pd.arrays.IntegerArray:
    """Keep every digit of integers that a null would turn into floats."""
    return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())


def _as_objects(column: Any) -> np.ndarray:
    if _is_nested(column.dtype):
        first = column.drop_nulls().head(100).to_list()
        if any(len(cell) > _LONGEST_TUPLE for cell in first):
            # No term can use such a column, so only its kind is kept.
            return np.fromiter(([] for _ in range(len(column))), object, len(column))
    return np.fromiter(column.to_list(), object, len(column))


def _categoricals_from_pandas(data: Any) -> set[str]:
    """Return the columns of an Arrow table whose levels were put in order in pandas."""
    metadata = getattr(getattr(data, "schema", None), "pandas_metadata", None) or {}
    columns = metadata.get("columns", ())
    return {column["name"] for column in columns if column["pandas_type"] == "categorical"}


def _sorted_levels(column: pd.Series) -> pd.Categorical:
    """Sort levels that stand in the order in which the rows happened to bring them."""
    values = pd.Categorical(column)
    if values.ordered:
        return values
    values = values.remove_unused_categories()
    return values.reorder_categories(values.categories.sort_values())
