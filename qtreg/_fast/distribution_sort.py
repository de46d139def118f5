"""The rearrangement of many rows' distribution functions at once.

A sorting network compares the same pairs of thresholds whatever the values are. It therefore has
no branches, and the processor can apply each comparison to several rows together.
"""

from functools import lru_cache

import numpy as np

from qtreg._jit import compiled
from qtreg._typing import FloatArray, IntArray


def sort_thresholds(values: FloatArray) -> None:
    """Sort an array of blocks by thresholds by rows along its thresholds, in place."""
    _compare_pairs(values, _network(values.shape[1]))


@lru_cache(maxsize=8)
def _network(count: int) -> IntArray:
    """Return the pairs of Batcher's odd-even merge sort, in the order of comparison."""
    places = np.arange(count)
    pairs = [np.zeros((0, 2), dtype=np.intp)]
    for level in range((count - 1).bit_length()):
        half = 2**level
        for distance in half >> np.arange(level + 1):
            others = places + distance
            # A merge first compares its two halves, and then neighbours at shrinking distances.
            leads = (places // distance) % 2 == (distance < half)
            same_merge = places // (2 * half) == others // (2 * half)
            pairs.append(np.column_stack([places, others])[leads & same_merge & (others < count)])
    return np.concatenate(pairs)


@compiled
def _compare_pairs(values: FloatArray, pairs: IntArray) -> None:
    zero = values.dtype.type(0)
    for number in range(len(values)):
        for pair in range(len(pairs)):
            first = values[number, pairs[pair, 0]]
            second = values[number, pairs[pair, 1]]
            for i in range(len(first)):
                low = min(first[i], second[i])
                high = max(first[i], second[i])
                # Without the added zero the compiler stores only on a swap, which is far slower.
                first[i] = low + zero
                second[i] = high + zero
