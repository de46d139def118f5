"""The data that a model holds: the rows of ``subset``, as they were when it was built."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from qtreg._options import list_names
from qtreg._threads import thread_map
from qtreg._typing import FloatArray, IntArray
from qtreg.data.columns.frames import align, to_array
from qtreg.data.memory import enough_memory
from qtreg.data.terms.scope import CallerNames, has_rows
from qtreg.errors import DataError, OptionError

# Any column may be named later, as the clusters are, so a frame of up to 256 MB is copied whole.
_COPY_UP_TO_CELLS = 2**25
_WATCHED_ROWS = 1_000
_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


class Snapshot:
    """A frame that the caller's later edits do not reach.

    A large frame is shared at first, if pandas copies a column before it edits it, and ``secure``
    then takes the columns ``used``. The others can still be edited through NumPy, so some of their
    rows are watched.
    """

    def __init__(self, data: pd.DataFrame, used: Collection[str]) -> None:
        is_shared = data.size > _COPY_UP_TO_CELLS and _COPIES_ON_WRITE
        with enough_memory("a copy of the data"):
            self.frame = data.copy(deep=not is_shared)
            self.frame.index = data.index.copy(deep=True)
        self._watched = self._some_rows().copy(deep=True) if is_shared else None
        self._exposed = np.flatnonzero(data.columns.isin(list(used))).tolist() if is_shared else []

    def secure(self, copies: Mapping[str, FloatArray]) -> None:
        """Stop sharing the columns used. ``copies`` that equal them spare the memory of others."""

        def own(column: pd.Series) -> pd.Series:
            values = copies.get(column.name)
            if values is None or column.dtype != values.dtype or not np.array_equal(column, values):
                return column.copy()
            return pd.Series(values, index=column.index, copy=False)

        columns = [self.frame.iloc[:, place] for place in self._exposed]
        for place, column in zip(self._exposed, thread_map(own, columns), strict=True):
            self.frame.isetitem(place, column)
        self._exposed = []

    def check_unchanged(self, names: Iterable[str]) -> None:
        """Refuse to read shared columns that have been edited."""
        if self._watched is None:
            return
        for name in filter(self.frame.columns.__contains__, names):
            if not self._some_rows()[name].equals(self._watched[name]):
                raise DataError(
                    f"Column {name!r} has changed since the model was built, through an array "
                    "that the data share. Build the model again."
                )

    def _some_rows(self) -> pd.DataFrame:
        return self.frame.iloc[:: len(self.frame) // _WATCHED_ROWS + 1].reset_index(drop=True)


class RowSubset:
    """The rows that ``data.loc[subset]`` would give, for a mask, row labels or a slice of them."""

    def __init__(self, subset: Any, index: pd.Index) -> None:
        self._index = index
        self.places = _places(subset, index)
        if not len(self.places):
            raise DataError("subset selects no rows. Check its condition.")

    def of_names(self, borrowed: Mapping[str, Any]) -> CallerNames:
        """Return the caller's variables, with any matrix of all the rows cut to these."""
        names = CallerNames(borrowed)
        for name, value in borrowed.items():
            if has_rows(value, len(self._index)):
                names[name] = value.take(self.places, axis=0)
        return names

    def of_column(self, values: Any, argument: str) -> Any:
        """Cut a column that has a value for every row of the data. Others stay as they are."""
        if isinstance(values, pd.Series | pd.DataFrame):
            is_whole = values.index.equals(self._index)
        else:
            is_whole = to_array(values).shape[:1] == (len(self._index),)
        if not is_whole:
            return values
        return align(values, None, len(self._index), argument).iloc[self.places].array


def _places(subset: Any, index: pd.Index) -> IntArray:
    positions = pd.Series(np.arange(len(index)), index=index)
    if isinstance(subset, slice):
        try:
            return positions.loc[subset].to_numpy()
        except (KeyError, TypeError):
            raise DataError(f"subset={subset!r} is no range of the data's row labels.") from None
    if not pd.api.types.is_list_like(subset) or isinstance(subset, Mapping | pd.DataFrame):
        raise OptionError(
            f"subset must be a mask or a list of row labels, not {type(subset).__name__}. "
            "For a condition, write subset=data['age'] < 40."
        )
    values = subset if isinstance(subset, pd.Series) else pd.Series(list(subset))
    if pd.api.types.infer_dtype(values) == "boolean":
        labelled = index if isinstance(subset, pd.Series) else None
        mask = align(values, labelled, len(index), "subset").astype("boolean")
        return np.flatnonzero(mask.fillna(False).to_numpy(dtype=bool))
    if index.is_unique and values.duplicated().any():
        raise DataError(
            "subset is read as row labels, and repeats some. For a column of 0 and 1, write "
            "subset=column == 1. To repeat rows, pass data.loc[labels] as the data."
        )
    labels = values.unique().tolist()
    if unknown := [label for label in labels if label not in index]:
        raise DataError(
            f"subset names rows that the data lack: {list_names(unknown)}. Give labels of the "
            "data's index, or a mask of True and False."
        )
    return positions.loc[labels].to_numpy()
