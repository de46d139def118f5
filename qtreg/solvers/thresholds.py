"""Logit or probit fits of ``y <= threshold`` for many thresholds, in one compiled loop.

Rows are sorted by outcome, so a threshold is a count of leading rows. A tiny quadratic penalty
keeps the maximum finite and unique where a threshold separates the rows.

With L the link's distribution function, s = 1 where y <= threshold and -1 elsewhere, each fit
minimises

    -sum w log L(s x'theta) + theta' penalty theta / 2.

s x'theta is a row's margin. The Newton decrement is g' H^-1 g, for the gradient g and Hessian H.
"""

import math
from typing import Literal

import numpy as np

from qtreg._fast.tiles import TILE, add_gram
from qtreg._jit import compiled
from qtreg._progress import counted
from qtreg._threads import thread_map
from qtreg._typing import BoolArray, FloatArray, IntArray

_MAX_PASSES = 400
_NUMBERS_FOR_THREADS = 2**15
# Coefficients are in orthonormal coordinates, so a step's length is its typical change of index.
_FIRST_MAX_STEP = 3.0
# Nothing checks the last step, and a longer one can wreck a fit that separates the rows.
LONGEST_LAST_STEP = 0.5
# Below this Newton decrement, the gain in likelihood is too small to be measured.
_NEGLIGIBLE = 1e-7
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(10, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(21, 0, -2))

# None stands for the logit, since the compiler then skips the probit's code, and starts sooner.
_Probit = Literal[True] | None


@compiled
def _logit_terms(margins: FloatArray, weights: FloatArray, curvatures: FloatArray) -> float:
    """Return the loss, and overwrite each margin with minus the loss's derivative in it."""
    loss = 0.0
    for i in range(len(weights)):
        margin = margins[i]
        # Library exp and log1p do not vectorise, and would take most of the time of a fit.
        reduced = max(-abs(margin), -36.0) / 64
        odds = 0.0
        for coefficient in _EXP_SERIES:
            odds = odds * reduced + coefficient
        for _ in range(6):
            odds *= odds
        shared = 1.0 / ((1.0 + odds) * (2.0 + odds))
        likelier = (2.0 + odds) * shared
        ratio = odds * (1.0 + odds) * shared
        series = 0.0
        for coefficient in _ATANH_SERIES:
            series = series * (ratio * ratio) + coefficient
        loss += weights[i] * (ratio * series + max(-margin, 0.0))
        margins[i] = weights[i] * likelier * (odds if margin > 0 else 1.0)
        curvatures[i] = weights[i] * likelier * likelier * odds
    return loss


@compiled
def _probit_terms(margins: FloatArray, weights: FloatArray, curvatures: FloatArray) -> float:
    """Return the loss, and overwrite each margin with minus the loss's derivative in it."""
    loss = 0.0
    for i in range(len(weights)):
        margin = min(margins[i], 12.0)
        if margin > -30.0:
            p = 0.5 * math.erfc(-margin / math.sqrt(2.0))
            hazard = math.exp(-0.5 * margin * margin) / (math.sqrt(2 * math.pi) * p)
            loss -= weights[i] * math.log(p)
        else:
            hazard = -margin - 1.0 / margin + 2.0 / margin**3
            loss += weights[i] * (0.5 * margin * margin + math.log(math.sqrt(2 * math.pi) * hazard))
        margins[i] = weights[i] * hazard
        curvatures[i] = weights[i] * hazard * max(hazard + margin, 0.0)
    return loss


@compiled
def _evaluate(
    blocks: FloatArray,
    weights: FloatArray,
    count: int,
    probit: _Probit,
    penalty: FloatArray,
    theta: FloatArray,
    score: FloatArray,
    hessian: FloatArray,
    with_hessian: bool,
) -> float:
    """Return the penalised loss; fill in the score and, if ``with_hessian``, the Hessian."""
    width = len(theta)
    loss = 0.0
    slopes = np.empty(TILE)
    curvatures = np.empty(TILE)
    for j in range(width):
        score[j] = 0.0
        for k in range(width):
            score[j] -= penalty[j, k] * theta[k]
            if with_hessian:
                hessian[j, k] = penalty[j, k]
        loss -= 0.5 * score[j] * theta[j]
    for number in range(len(blocks)):
        block = blocks[number]
        start = number * TILE
        here = weights[start : start + TILE]
        size = len(here)
        below = count - start
        for i in range(size):
            slopes[i] = 0.0
        for j in range(width):
            coefficient = theta[j]
            for i in range(size):
                slopes[i] += coefficient * block[j, i]
        for i in range(size):
            slopes[i] = slopes[i] if i < below else -slopes[i]
        if probit is None:
            loss += _logit_terms(slopes, here, curvatures)
        else:
            loss += _probit_terms(slopes, here, curvatures)
        for i in range(size):
            slopes[i] = slopes[i] if i < below else -slopes[i]
        for j in range(width):
            total = 0.0
            for i in range(size):
                total += slopes[i] * block[j, i]
            score[j] += total
        if with_hessian:
            add_gram(block, curvatures[:size], hessian)
    return loss


@compiled
def _newton_step(
    hessian: FloatArray, new_hessian: bool, score: FloatArray, step: FloatArray
) -> float:
    """Solve for the step and return the decrement. A new Hessian is factored in place first."""
    width = len(score)
    decrement = 0.0
    for j in range(width if new_hessian else 0):
        floor = 1e-14 * hessian[j, j]
        for k in range(j + 1):
            rest = hessian[j, k]
            for m in range(k):
                rest -= hessian[j, m] * hessian[k, m]
            hessian[j, k] = rest / hessian[k, k] if k < j else math.sqrt(max(rest, floor))
    for j in range(width):
        rest = score[j]
        for k in range(j):
            rest -= hessian[j, k] * step[k]
        step[j] = rest / hessian[j, j]
        decrement += step[j] * step[j]
    for j in range(width - 1, -1, -1):
        step[j] /= hessian[j, j]
        for k in range(j):
            step[k] -= hessian[j, k] * step[j]
    return decrement


@compiled
def _maximise(
    blocks: FloatArray,
    weights: FloatArray,
    count: int,
    probit: _Probit,
    penalty: FloatArray,
    tolerance: float,
    theta: FloatArray,
) -> bool:
    """Move ``theta`` to the maximum, keeping a Hessian for as long as it gives fast progress."""
    width = len(theta)
    trial = np.empty(width)
    score = np.empty(width)
    step = np.zeros(width)
    hessian = np.zeros((width + 4, width + 4))
    loss = np.inf
    decrement = 0.0
    length = 0.0
    max_step = _FIRST_MAX_STEP
    # A literal True would have the functions that take it compiled twice.
    new_hessian = loss > 0
    for _ in range(_MAX_PASSES):
        for j in range(width):
            trial[j] = theta[j] + length * step[j]
        trial_loss = _evaluate(
            blocks, weights, count, probit, penalty, trial, score, hessian, new_hessian
        )
        if trial_loss > loss + _NEGLIGIBLE + 1e-13 * loss:
            length = 0.25 * length
            max_step = _FIRST_MAX_STEP
            new_hessian = True
            continue
        loss = trial_loss
        before = decrement
        decrement = _newton_step(hessian, new_hessian, score, step)
        norm = 0.0
        for j in range(width):
            norm += step[j] * step[j]
        is_safe = decrement < _NEGLIGIBLE or norm < LONGEST_LAST_STEP**2
        for j in range(width):
            theta[j] = trial[j] + (step[j] if decrement < tolerance and is_safe else 0.0)
        if decrement < tolerance:
            return True
        length = min(1.0, max_step / math.sqrt(norm))
        max_step *= 2.0 if length < 1.0 else 1.0
        new_hessian = before > 0 and decrement > 0.02 * before
    return False


def fit_thresholds(
    blocks: FloatArray,
    weights: FloatArray,
    counts: IntArray,
    probit: bool,
    penalty: FloatArray,
    tolerance: float,
    thetas: FloatArray,
    warm: bool,
) -> BoolArray:
    """Fit each count in ``thetas``, one to a row, and return whether it converged.

    With ``warm`` each fit starts from its own row. Otherwise it starts from its neighbour's
    answer, walking from the middle outwards, since rows that separate stay so further out.
    """
    converged = np.zeros(len(counts), dtype=np.bool_)
    if not len(counts):
        return converged
    middle = len(counts) // 2

    def walk(places: range) -> None:
        for place in counted(places, "threshold"):
            if place != middle and not warm:
                thetas[place] = thetas[place - places.step]
            converged[place] = _maximise(
                blocks, weights, counts[place], probit or None, penalty, tolerance, thetas[place]
            )

    walk(range(middle, middle + 1))
    halves = [range(middle + 1, len(counts)), range(middle - 1, -1, -1)]
    thread_map(walk, halves, pays=blocks.size >= _NUMBERS_FOR_THREADS and len(counts) > 2)
    return converged


def hessians_at(
    blocks: FloatArray,
    weights: FloatArray,
    counts: IntArray,
    probit: bool,
    penalty: FloatArray,
    thetas: FloatArray,
) -> FloatArray:
    """Return the penalised loss's Hessian at each row of ``thetas``."""
    width = len(penalty)
    hessians = np.empty((len(counts), width, width))
    score = np.empty(width)
    padded = np.zeros((width + 4, width + 4))
    for place in counted(range(len(counts)), "threshold"):
        _evaluate(
            blocks,
            weights,
            counts[place],
            probit or None,
            penalty,
            thetas[place],
            score,
            padded,
            True,
        )
        hessians[place] = padded[:width, :width]
    return np.tril(hessians) + np.tril(hessians, -1).transpose(0, 2, 1)
