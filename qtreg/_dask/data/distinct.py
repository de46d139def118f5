"""The distinct rows of a design whose columns are all discrete, each with its total weight."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qtreg._dask.data.rows import RowBlock
from qtreg._typing import FloatArray


class DistinctRows(NamedTuple):
    """Columns by distinct rows, and their weights; or None if the rows are more than ``limit``."""

    rows: tuple[FloatArray, FloatArray] | None
    limit: int

    @classmethod
    def of(cls, limit: int, block: RowBlock) -> "DistinctRows":
        """Pool the equal rows of a block."""
        codes = np.zeros(len(block.weights), dtype=np.intp)
        for column in block.values:
            places, levels = pd.factorize(column)
            codes, kinds = pd.factorize(codes * len(levels) + places)
            if len(kinds) > limit:
                return cls(None, limit)
        members = np.empty(len(kinds), dtype=np.intp)
        members[codes] = np.arange(len(codes))
        weights = np.bincount(codes, block.weights).astype(float)
        return cls((block.values[:, members], weights), limit)

    @classmethod
    def merged(cls, parts: Sequence["DistinctRows"]) -> "DistinctRows":
        """Pool several sets of rows."""
        known = [part.rows for part in parts if part.rows is not None]
        if len(known) < len(parts):
            return cls(None, parts[0].limit)
        values, weights = (np.concatenate(each, axis=-1) for each in zip(*known, strict=True))
        return cls.of(parts[0].limit, RowBlock(values, weights, weights))
