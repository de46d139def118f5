"""The caller's data as a pandas frame, and further columns lined up with its rows."""

from collections.abc import Mapping
from typing import Any

import narwhals
import numpy as np
import pandas as pd

from qtreg._options import suggest
from qtreg.errors import DataError


def as_frame(data: Any) -> pd.DataFrame:
    """Return a shallow pandas view of a pandas, polars or Arrow table, or of a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        scalars = isinstance(data, Mapping) and all(np.ndim(v) == 0 for v in data.values())
        try:
            return pd.DataFrame(data, index=[0] if scalars else None)
        except (ValueError, TypeError) as error:
            raise DataError(f"data is not a table ({error}). Give columns of one length.") from None
    table = narwhals.from_native(data, pass_through=True)
    if isinstance(table, narwhals.LazyFrame):
        raise DataError("data is a lazy table. Call .collect() or .compute() on it first.")
    if not isinstance(table, narwhals.DataFrame):
        raise DataError(
            f"data must be a pandas, polars or Arrow table, not {type(data).__name__}. "
            "For arrays, call the model class itself."
        )
    try:
        return table.to_pandas()
    except ImportError:
        # polars converts through pyarrow, which it does not require.
        return pd.DataFrame({name: table[name].to_numpy() for name in table.columns})


def column_of(frame: pd.DataFrame, name: str, purpose: str = "The formula") -> pd.Series:
    """Return a column, or an index level of that name."""
    if name in frame.columns:
        column = frame[name]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"The data have several columns named {name!r}. Rename all but one.")
        return column
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index, name=name)
    cure = suggest(name, frame.columns)
    if frame.shape[1] == 1 and name in str(frame.columns[0]):
        cure = f"Their only column is {frame.columns[0]!r}: read the file with the right sep=."
    raise DataError(f"{purpose} names {name!r}, which is not a column of the data. {cure}")


def has_column(frame: pd.DataFrame, name: str) -> bool:
    """Whether ``column_of`` would find the name."""
    return name in frame.columns or name in frame.index.names


def align(values: Any, index: pd.Index | None, size: int, argument: str) -> pd.Series:
    """Return one value for each row. A Series is matched by label where the rows have labels."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        if index is not None and not values.index.equals(index):
            if not values.index.is_unique or not index.isin(values.index).all():
                raise DataError(
                    f"The index of {argument} does not match that of the data. "
                    "Align the two, or pass .to_numpy() to match rows by position."
                )
            values = values.reindex(index)
    else:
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


def to_array(values: Any) -> np.ndarray:
    """Convert to NumPy, with masked entries as missing."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(object))
    try:
        array = np.asarray(values)
    except ValueError:
        return np.asarray(values, dtype=object)
    # NumPy would turn the NaN in a list of labels into the label "nan".
    return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array
