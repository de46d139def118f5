"""Rows in tiles, the layout in which binary fits are evaluated at many thresholds at once."""

from functools import lru_cache

import numpy as np
from numpy.typing import DTypeLike

from qtreg._jit import compiled
from qtreg._typing import FloatArray, IntArray

# The compiled loops store and read the rows in tiles of this height.
TILE = 256
_NUMBERS_IN_A_RUN = 2**17
_LEAST_WIDTH = 32


def in_blocks(matrix: FloatArray, dtype: DTypeLike = np.float64) -> FloatArray:
    """Lay a design out as blocks by columns by rows, so that each block stays in the cache."""
    size, width = matrix.shape
    whole, rest = divmod(size, TILE)
    blocks = np.zeros((whole + (rest > 0), width, TILE), dtype)
    blocks[:whole] = matrix[: size - rest].reshape(whole, TILE, width).transpose(0, 2, 1)
    blocks[whole:, :, :rest] = matrix[size - rest :].T
    return blocks


def out_of_blocks(blocks: FloatArray, size: int | None = None) -> FloatArray:
    """Undo ``in_blocks`` for the first ``size`` rows; by default the padding is kept."""
    return blocks.transpose(0, 2, 1).reshape(-1, blocks.shape[1])[:size]


def tile_runs(tiles: int, width: int) -> list[slice]:
    """Cut tiles into runs that stay in the cache, at ``width`` numbers for each row."""
    step = max(_NUMBERS_IN_A_RUN // (TILE * max(width, _LEAST_WIDTH)), 1)
    return [slice(start, start + step) for start in range(0, tiles, step)]


def indices(thetas: FloatArray, blocks: FloatArray) -> FloatArray:
    """Return x'theta for each row of ``thetas``, as blocks by thresholds by rows."""
    size = len(blocks) * len(thetas) * TILE
    # Loops over these values take half as long again if their vectors straddle cache lines.
    spare = np.empty(size + 16, blocks.dtype)
    start = -spare.ctypes.data % 64 // spare.itemsize
    out = spare[start : start + size].reshape(len(blocks), -1, TILE)
    return np.matmul(thetas.astype(blocks.dtype), blocks, out=out)


@compiled
def logistic(index: float) -> float:
    """Return 1 / (1 + exp(-index)) in the index's precision, in a form that can be vectorised.

    exp(r) is (even + odd) / (even - odd) by Padé's approximant of degree 5, at r = index / 16. The
    error is below 1e-14 in double precision, and 1e-6 in single.
    """
    real = type(index)
    r = min(max(index, real(-36)), real(36)) * real(1 / 16)
    square = r * r
    even = real(1) + square * (real(1 / 9) + square * real(1 / 1008))
    odd = r * (real(1 / 2) + square * (real(1 / 72) + square * real(1 / 30240)))
    above = even + odd
    below = even - odd
    for _ in range(4):
        above *= above
        below *= below
    return above / (above + below)


@compiled
def add_gram(block: FloatArray, weights: FloatArray, gram: FloatArray) -> None:
    """Add one tile's X'W X to the lower triangle of ``gram``, which is wider by four.

    It takes two rows by four columns at a time, so that they share their loads.
    """
    last = len(block) - 1
    for j in range(0, last + 1, 2):
        j1 = min(j + 1, last)
        for k in range(0, j + 2, 4):
            k1 = min(k + 1, last)
            k2 = min(k + 2, last)
            k3 = min(k + 3, last)
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
            for i in range(len(weights)):
                a = weights[i] * block[j, i]
                b = weights[i] * block[j1, i]
                a0 += a * block[k, i]
                a1 += a * block[k1, i]
                a2 += a * block[k2, i]
                a3 += a * block[k3, i]
                b0 += b * block[k, i]
                b1 += b * block[k1, i]
                b2 += b * block[k2, i]
                b3 += b * block[k3, i]
            for offset, (a, b) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
                gram[j, k + offset] += a
                gram[j + 1, k + offset] += b


@compiled
def to_probabilities(values: FloatArray) -> None:
    """Apply the logistic function in place. Infinite log odds give exactly 0 and 1."""
    for i in range(len(values)):
        index = values[i]
        probability = logistic(index)
        values[i] = 0.0 if index == -np.inf else 1.0 if index == np.inf else probability


def sort_thresholds(values: FloatArray) -> None:
    """Sort an array of blocks by thresholds by rows along its thresholds, in place.

    A sorting network compares the same pairs of thresholds whatever the values are. It therefore
    has no branches, and the processor can apply each comparison to several rows together.
    """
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
