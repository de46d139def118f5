"""The option ``subset``: the rows of the data that a model sees at all."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qtreg._options import list_names
from qtreg._typing import IntArray
from qtreg.data.columns.frames import align, to_array
from qtreg.data.terms.scope import CallerNames, has_rows
from qtreg.errors import DataError, OptionError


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
