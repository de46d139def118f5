"""The logit's scores at many thresholds, from one reading of each tile of rows.

    score = sum w (1{y <= threshold} - L(x'theta)) x

Rows are sorted by outcome, so a threshold is a count of leading rows. The loop takes two thresholds
and four columns at a time, so that they share their loads. That matches BLAS on many thresholds,
and is several times faster on the few that converge last.
"""

import numpy as np

from qtreg._fast.tiles import TILE, logistic
from qtreg._jit import compiled, inner
from qtreg._progress import heartbeat
from qtreg._typing import FloatArray, IntArray

# About a tenth of a second of work, after which Ctrl-C gets its turn.
_PRODUCTS_IN_A_CALL = 2**29


def logit_scores(
    blocks: FloatArray, weights: FloatArray, counts: IntArray, thetas: FloatArray
) -> FloatArray:
    """Return the score at each row of ``thetas``. ``weights`` are laid out as blocks by rows.

    Each tile is summed in the precision of ``blocks``, and the tiles' sums in double precision.
    """
    total, width = thetas.shape
    padded = np.zeros((total + total % 2, width + -width % 4), blocks.dtype)
    padded[:total, :width] = thetas
    counts = np.append(counts, counts[: total % 2])
    scores = np.zeros(padded.shape)
    step = max(_PRODUCTS_IN_A_CALL // (TILE * padded.size), 1)
    for start in range(0, len(blocks), step):
        heartbeat()
        run = slice(start, start + step)
        _add_scores(blocks[run], weights[run], counts - start * TILE, padded, scores)
    return scores[:total, :width]


@compiled
def _add_scores(
    blocks: FloatArray,
    weights: FloatArray,
    counts: IntArray,
    thetas: FloatArray,
    scores: FloatArray,
) -> None:
    last = blocks.shape[1] - 1
    first = np.empty(TILE, blocks.dtype)
    second = np.empty(TILE, blocks.dtype)
    zero = blocks.dtype.type(0)
    for block in range(len(blocks)):
        for a in range(0, len(counts), 2):
            b = a + 1
            for i in range(TILE):
                first[i] = second[i] = zero
            for j in range(0, last + 1, 4):
                # Beyond the last column the coefficients are zero, and the scores are cut off.
                j1, j2, j3 = min(j + 1, last), min(j + 2, last), min(j + 3, last)
                a0, a1, a2, a3 = thetas[a, j], thetas[a, j + 1], thetas[a, j + 2], thetas[a, j + 3]
                b0, b1, b2, b3 = thetas[b, j], thetas[b, j + 1], thetas[b, j + 2], thetas[b, j + 3]
                for i in range(TILE):
                    x0, x1 = blocks[block, j, i], blocks[block, j1, i]
                    x2, x3 = blocks[block, j2, i], blocks[block, j3, i]
                    first[i] += a0 * x0 + a1 * x1 + a2 * x2 + a3 * x3
                    second[i] += b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3
            _index_to_residual(first, weights[block], counts[a] - block * TILE)
            _index_to_residual(second, weights[block], counts[b] - block * TILE)
            for j in range(0, last + 1, 4):
                j1, j2, j3 = min(j + 1, last), min(j + 2, last), min(j + 3, last)
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zero
                for i in range(TILE):
                    a0 += first[i] * blocks[block, j, i]
                    a1 += first[i] * blocks[block, j1, i]
                    a2 += first[i] * blocks[block, j2, i]
                    a3 += first[i] * blocks[block, j3, i]
                    b0 += second[i] * blocks[block, j, i]
                    b1 += second[i] * blocks[block, j1, i]
                    b2 += second[i] * blocks[block, j2, i]
                    b3 += second[i] * blocks[block, j3, i]
                for offset, pair in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
                    scores[a, j + offset] += pair[0]
                    scores[b, j + offset] += pair[1]


@inner
def _index_to_residual(values: FloatArray, weights: FloatArray, below: int) -> None:
    """Overwrite each index, given that the first rows lie ``below`` the threshold."""
    end = np.int32(min(max(below, 0), TILE))
    for i in range(TILE):
        # The chance of the outcome that did not happen keeps its precision in both tails.
        is_below = np.int32(i) < end
        missed = weights[i] * logistic(-values[i] if is_below else values[i])
        values[i] = missed if is_below else -missed
