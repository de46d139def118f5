"""The logit fits of ``thresholds`` under other weights, for all thresholds at once.

A Hessian costs as much as many gradients, and other weights change it little. So a refit starts at
the first fit with that fit's Hessian, and corrects it by the two-loop recursion of BFGS. The
thresholds step together, so that they share each pass over the rows. A threshold that is slow to
converge is left to Newton's method.

Most thresholds read the rows in single precision, which is twice as fast. Its rounding is far below
the tolerance at which a draw stops, unless the likelihood is nearly flat in some direction: the
rows are separated, or an outlier sets a column's scale. Such thresholds keep double precision.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qtreg._fast.tiles import TILE, logistic
from qtreg._jit import compiled, inlined, inner
from qtreg._progress import heartbeat
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.solvers.thresholds import LONGEST_LAST_STEP, hessians_at

_MAX_PASSES = 40
# Beside the length of the coefficients, which is the typical size of the index.
_MAX_STEP = 0.5
_LEAST_KEPT = 0.1
# How far the rounding of single precision may move the coefficients.
_ROUNDING_IN_A_STEP = 1e-3
_MOVING, _CONVERGED, _ABANDONED = 0, 1, 2

# About a tenth of a second of work, after which Ctrl-C gets its turn.
_PRODUCTS_IN_A_CALL = 2**29


class _Path(NamedTuple):
    """The searches: where each is, its ``turns`` steps so far, and the score before each."""

    thetas: FloatArray
    scores: FloatArray
    steps: FloatArray
    turns: IntArray
    states: IntArray


class WarmStart:
    """A logit fit at each of some ``counts``, from which refits start. They never change it.

    ``places`` are the increasing numbers by which the caller knows these thresholds.
    """

    def __init__(
        self,
        blocks: FloatArray,
        weights: FloatArray,
        counts: IntArray,
        penalty: FloatArray,
        thetas: FloatArray,
        places: IntArray,
    ) -> None:
        self._blocks = blocks
        self._weights = weights
        self._counts = counts
        self._penalty = penalty
        self._thetas = thetas
        self._places = places

    def advance(
        self, weights: FloatArray, places: IntArray, tolerance: float, out: FloatArray
    ) -> IntArray:
        """Refit some ``places`` into those rows of ``out``, and return the ones left unfinished."""
        total, width = self._thetas.shape
        padded = np.zeros((len(self._blocks), TILE))
        padded.ravel()[: len(weights)] = weights
        double = self._blocks, padded
        single = self._single, padded.astype(np.float32)
        wanted = np.isin(self._places, places)
        path = _Path(
            thetas=self._thetas.copy(),
            scores=np.empty((total, _MAX_PASSES, width)),
            steps=np.empty((total, _MAX_PASSES, width)),
            turns=np.zeros(total, dtype=np.intp),
            states=np.where(wanted, _MOVING, _ABANDONED),
        )
        moving = np.flatnonzero(wanted)
        for _ in range(_MAX_PASSES):
            if not len(moving):
                break
            thetas = path.thetas[moving]
            scores = -thetas @ self._penalty
            is_flat = self._is_flat[moving]
            for some, (blocks, tiled_weights) in ((is_flat, double), (~is_flat, single)):
                if some.any():
                    counts = self._counts[moving[some]]
                    scores[some] += _logit_scores(blocks, tiled_weights, counts, thetas[some])
            moving = moving[: _step(moving, scores, self._inverses, tolerance, path)]
        # Newton's method takes over from the last point that a score has confirmed.
        path.thetas[moving] -= path.steps[moving, path.turns[moving] - 1]
        out[self._places[moving]] = path.thetas[moving]
        converged = path.states == _CONVERGED
        out[self._places[converged]] = path.thetas[converged]
        return np.setdiff1d(places, self._places[converged], assume_unique=True)

    @cached_property
    def _hessians(self) -> FloatArray:
        return hessians_at(
            self._blocks, self._weights, self._counts, False, self._penalty, self._thetas
        )

    @cached_property
    def _inverses(self) -> FloatArray:
        return np.linalg.inv(self._hessians)

    @cached_property
    def _is_flat(self) -> BoolArray:
        """Whether each fit is too flat, in some direction, to bear a score's rounding."""
        curvatures = np.linalg.eigvalsh(self._hessians)
        rounding = np.finfo(np.float32).eps * np.sqrt(curvatures.sum(axis=1))
        return rounding > _ROUNDING_IN_A_STEP * curvatures[:, 0]

    @cached_property
    def _single(self) -> FloatArray:
        return self._blocks.astype(np.float32)


@compiled
def _step(
    places: IntArray, latest: FloatArray, inverses: FloatArray, tolerance: float, path: _Path
) -> int:
    """Take a step at each place from its ``latest`` score.

    The places that need another step move to the front, and their number is returned.
    """
    moving = 0
    for number in range(len(places)):
        place = places[number]
        if _accept_or_retreat(place, latest[number], path):
            _propose(place, inverses[place], path)
            _move(place, tolerance, path)
        if path.states[place] == _MOVING:
            places[moving] = place
            moving += 1
    return moving


@inlined
def _accept_or_retreat(place: int, latest: FloatArray, path: _Path) -> bool:
    """Record the ``latest`` score and return True, unless it shows that the last step overshot."""
    thetas, scores, steps, turns, _ = path
    width = thetas.shape[1]
    turn = turns[place]
    before = after = 0.0
    for j in range(width if turn else 0):
        before += steps[place, turn - 1, j] * scores[place, turn - 1, j]
        after += steps[place, turn - 1, j] * latest[j]
    if after < -before:
        # The loss rises faster here than it fell at the start, so go back along the step.
        kept = max(before / (before - after), _LEAST_KEPT)
        for j in range(width):
            thetas[place, j] -= (1 - kept) * steps[place, turn - 1, j]
            steps[place, turn - 1, j] *= kept
        return False
    for j in range(width):
        scores[place, turn, j] = latest[j]
    return True


@inlined
def _propose(place: int, inverse: FloatArray, path: _Path) -> None:
    """Fill in the next step by the two-loop recursion, from the past scores and steps."""
    _, scores, steps, turns, _ = path
    width = scores.shape[2]
    rest = np.empty(width)
    shares = np.empty(_MAX_PASSES)
    curvatures = np.empty(_MAX_PASSES)
    turn = turns[place]
    for j in range(width):
        rest[j] = scores[place, turn, j]
    for past in range(turn - 1, -1, -1):
        curvature = along = 0.0
        for j in range(width):
            change = scores[place, past, j] - scores[place, past + 1, j]
            curvature += steps[place, past, j] * change
            along += steps[place, past, j] * rest[j]
        curvatures[past] = curvature
        shares[past] = share = along / curvature
        for j in range(width):
            rest[j] -= share * (scores[place, past, j] - scores[place, past + 1, j])
    for j in range(width):
        total = 0.0
        for k in range(width):
            total += inverse[j, k] * rest[k]
        steps[place, turn, j] = total
    for past in range(turn):
        along = 0.0
        for j in range(width):
            change = scores[place, past, j] - scores[place, past + 1, j]
            along += steps[place, turn, j] * change
        correction = shares[past] - along / curvatures[past]
        for j in range(width):
            steps[place, turn, j] += correction * steps[place, past, j]


@inlined
def _move(place: int, tolerance: float, path: _Path) -> None:
    """Take the next step, or as much of it as is safe, and judge convergence."""
    thetas, scores, steps, turns, states = path
    turn = turns[place]
    last = max(turn - 1, 0)
    decrement = last_decrement = squared_norm = squared_size = 0.0
    for j in range(thetas.shape[1]):
        decrement += steps[place, turn, j] * scores[place, turn, j]
        last_decrement += steps[place, last, j] * scores[place, last, j]
        squared_norm += steps[place, turn, j] * steps[place, turn, j]
        squared_size += thetas[place, j] * thetas[place, j]
    if not 0 <= decrement < np.inf:
        states[place] = _ABANDONED
        return
    norm = math.sqrt(squared_norm)
    length = min(_MAX_STEP * (1 + math.sqrt(squared_size)) / norm, 1.0)
    # A long step needs another pass to check it, after which the search ends without one.
    is_short = norm < LONGEST_LAST_STEP
    if decrement < tolerance and (is_short or (turn > 0 and last_decrement < tolerance)):
        states[place] = _CONVERGED
        length = 1.0 if is_short else 0.0
    for j in range(thetas.shape[1]):
        steps[place, turn, j] *= length
        thetas[place, j] += steps[place, turn, j]
    turns[place] = turn + 1


def _logit_scores(
    blocks: FloatArray, weights: FloatArray, counts: IntArray, thetas: FloatArray
) -> FloatArray:
    """Return the score at each row of ``thetas``. ``weights`` are laid out as blocks by rows.

    The score is sum w (1{y <= threshold} - L(x'theta)) x. Each tile is read once, and summed in
    the precision of ``blocks``; the tiles' sums are added in double precision.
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
    """Take two thresholds and four columns at a time, so that they share their loads.

    That matches BLAS on many thresholds, and is several times faster on the few that converge last.
    """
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
