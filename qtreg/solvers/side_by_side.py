"""Blocks of columns that read as one matrix, without a second copy of large data."""

import numpy as np

from qtreg._typing import FloatArray, IntArray

_COPY_UP_TO_CELLS = 2**21


class SideBySide:
    """Matrices with the same rows. Indexing by rows gives an array with all their columns."""

    def __init__(self, *blocks: FloatArray) -> None:
        self._blocks = blocks
        self.shape = (len(blocks[0]), sum(block.shape[1] for block in blocks))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | IntArray) -> FloatArray:
        return np.concatenate([block[rows].T for block in self._blocks]).T


Matrix = FloatArray | SideBySide


def side_by_side(*blocks: FloatArray) -> Matrix:
    """Join blocks of columns. Small ones are copied, since an array is quicker to index."""
    joined = SideBySide(*blocks)
    return joined[:] if joined.shape[0] * joined.shape[1] <= _COPY_UP_TO_CELLS else joined
