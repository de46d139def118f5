"""The data as they were when the model was built."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd

from qtreg._threads import thread_map
from qtreg._typing import FloatArray
from qtreg.data.memory import enough_memory
from qtreg.errors import DataError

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
