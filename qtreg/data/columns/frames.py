"""A pandas, polars or Arrow table as a pandas frame, and further columns lined up with it."""

import math
import re
import sys
from collections.abc import Mapping
from typing import Any
from unicodedata import normalize

import narwhals
import numpy as np
import pandas as pd
from scipy import sparse

from qtreg._options import list_names, suggest
from qtreg.data.columns.ids import LONG, OBJECT, is_long
from qtreg.data.memory import check_capacity
from qtreg.errors import DataError

# A longer list of strings is taken for labels of rows.
_MOST_NAMES = 5
# A list of up to so many values may be a tuple that serves as an id.
_LONGEST_TUPLE = 8


def as_frame(data: Any, cure: str = "For arrays, call the model class itself.") -> pd.DataFrame:
    """Return a shallow pandas view of a table, a dict of columns, a list of rows or one row.

    ``cure`` is the advice for anything else.
    """
    frame = _to_frame(data, cure)
    if isinstance(frame.columns.dtype, pd.StringDtype):
        # Looking a name up among pandas' own strings would swap the warning filters.
        frame.columns = pd.Index(frame.columns.tolist(), dtype=OBJECT)
    return frame


def _to_frame(data: Any, cure: str) -> pd.DataFrame:
    if isinstance(data, pd.Series) and data.index.inferred_type == "string":
        data = pd.DataFrame([data])
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        names = dict.fromkeys(name for row in data for name in row)
        data = {name: [row.get(name, np.nan) for row in data] for name in names}
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        scalars = isinstance(data, Mapping) and all(map(pd.api.types.is_scalar, data.values()))
        if isinstance(data, Mapping):
            data = {name: exactly(values) for name, values in data.items()}
        try:
            return pd.DataFrame(data, index=[0] if scalars else None)
        except (ValueError, TypeError) as error:
            raise DataError(f"data is not a table ({error}). Give columns of one length.") from None
    frame = None if isinstance(data, pd.Series) else from_foreign(data)
    if frame is None:
        kind = "a sparse matrix" if sparse.issparse(data) else type(data).__name__
        raise DataError(f"data must be a pandas, polars or Arrow table, not {kind}. {cure}")
    return frame


def is_foreign(values: Any) -> bool:
    """Whether the values are held by polars or Arrow."""
    return type(values).__module__.partition(".")[0] in ("polars", "pyarrow")


def exactly(values: Any) -> Any:
    """Keep the ids in a column that pandas or NumPy would round, or split into several columns."""
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu" and values.ndim == 1:
        return pd.arrays.IntegerArray(values.data, np.ma.getmaskarray(values), copy=True)
    if is_foreign(values):
        frame = from_foreign(values)
        return values if frame is None or frame.shape[1] != 1 else frame.iloc[:, 0].array
    if not isinstance(values, list | tuple):
        return values
    types = set(map(type, values))
    has_tuples = any(issubclass(each, tuple) for each in types)
    if has_tuples or (len(types) > 1 and is_long(values)):
        return np.fromiter(values, OBJECT, len(values))
    return values


def column_name(values: Any, size: int, argument: str) -> str | None:
    """Return the name if ``values`` is one, alone or in a list, and not a value for each row."""
    if isinstance(values, str):
        return values
    is_list = isinstance(values, list | tuple | pd.Index) and len(values) != size
    if not is_list or not 0 < len(values) <= _MOST_NAMES:
        return None
    if not all(isinstance(value, str) for value in values):
        return None
    if len(values) > 1:
        raise DataError(
            f"{argument} takes one column, or one value for each of the {size:,} rows, not "
            f"{list_names(list(values))}. To cross several columns, first store their "
            "combinations as one, with data.groupby([...]).ngroup()."
        )
    return str(values[0])


def column_of(frame: pd.DataFrame, name: str, purpose: str = "The formula") -> pd.Series:
    """Return a column, or an index level of that name."""
    if name in frame.columns:
        column = frame[name]
        if isinstance(column, pd.DataFrame):
            if frame.columns.nlevels > 1:
                raise DataError("The data have several levels of column names. Keep one level.")
            raise DataError(f"The data have several columns named {name!r}. Rename all but one.")
        return column
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index, name=name)
    cure = _misread_header(frame, name) or suggest(name, frame.columns)
    raise DataError(f"{purpose} names {name!r}, which is not a column of the data. {cure}")


def _misread_header(frame: pd.DataFrame, name: str) -> str | None:
    """Return the cure if the name is there, but the file was read with the wrong options."""
    if frame.columns.empty:
        return "They have no columns at all: check the file that they came from."
    for label in map(str, frame.columns):
        if label != name and label.strip(" \t\xa0\ufeff\"'").removeprefix("ï»¿") == name:
            return f"They have {label!r}: strip the column names, or check the file's encoding=."
        if label != name and normalize("NFKC", label) == normalize("NFKC", name):
            return f"They have {label!a}, which looks the same but is spelt otherwise: rename it."
        cells = [cell.strip('" ') for cell in re.split("[,;\t|]", label)]
        if name in cells and len(cells) > min(frame.shape[1], 2):
            return f"They have a column {label[:60]!r}: read the file with the right sep=."
    top = frame.head(5).reset_index(allow_duplicates=True).to_numpy(dtype=OBJECT).ravel()
    if any(name in re.split(r"\s*[,;\t]\s*", str(cell)) for cell in top):
        return "It stands in one of the first rows: read the file with skiprows= or header=."
    return None


def has_column(frame: pd.DataFrame, name: str) -> bool:
    """Whether ``column_of`` would find the name."""
    return name in frame.columns or name in frame.index.names


def align(values: Any, index: pd.Index | None, size: int, argument: str) -> pd.Series:
    """Return one value for each row. A Series is matched by label where the rows have labels."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        values = values if index is None else _match_labels(values, index, argument)
    else:
        values = exactly(values)
        array = values if isinstance(values, pd.api.extensions.ExtensionArray) else to_array(values)
        array = array[:, 0] if array.shape[1:] == (1,) else array
        if array.ndim != 1:
            raise DataError(f"{argument} must be a column name or hold one value for each row.")
        values = pd.Series(array)
    if len(values) != size:
        raise DataError(
            f"{argument} has {len(values):,} values, but the data have {size:,} rows. "
            "Give one value for each row."
        )
    return values


def align_rows(matrix: Any, index: pd.Index, argument: str) -> Any:
    """Return a copy of a matrix or frame with one row for each of the data's, by position."""
    if isinstance(matrix, pd.DataFrame):
        return _match_labels(matrix, index, argument).reset_index(drop=True).copy()
    return np.array(matrix)


def _match_labels(values: Any, index: pd.Index, argument: str) -> Any:
    if values.index.equals(index):
        return values
    same_kind = values.index.nlevels == index.nlevels
    if not same_kind or not values.index.is_unique or not index.isin(values.index).all():
        raise DataError(
            f"The index of {argument} does not match that of the data. "
            "Align the two, or pass .to_numpy() to match rows by position."
        )
    return values.reindex(index)


def to_array(values: Any) -> np.ndarray:
    """Convert to a dense NumPy array, with masked entries as missing."""
    if sparse.issparse(values):
        check_capacity(values.shape[0], math.prod(values.shape[1:]), "Made dense, the matrix")
        return values.toarray(order="F")
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(object))
    try:
        array = np.asarray(values)
    except ValueError:
        return np.asarray(values, dtype=object)
    # NumPy would turn the NaN in a list of labels into the label "nan".
    return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array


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
