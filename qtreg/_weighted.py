"""Weighted summaries of one variable."""

import math
from collections.abc import Sequence

import numpy as np

from qtreg._jit import compiled, inner, plain
from qtreg._typing import FloatArray, IntArray

NORMAL_IQR = 1.349
_SORT_UP_TO = 30_000
_WEIGHTED_SORT_UP_TO = 4000
_BINS = 1024


def weighted_quantiles(
    values: FloatArray, weights: FloatArray, levels: Sequence[float] | FloatArray
) -> FloatArray:
    """Invert the weighted distribution function, taking the midpoint where it is flat."""
    equal_weights = weights.min() == weights.max()
    if len(values) > (_SORT_UP_TO if equal_weights else _WEIGHTED_SORT_UP_TO) and len(levels) <= 3:
        # Unequal weights put a quantile far from where a sample of the rows has it.
        found = (_from_brackets if equal_weights else _from_histogram)(values, weights, levels)
        if found is not None:
            return found
    if equal_weights:
        ordered = np.sort(values)
        targets = np.multiply(levels, len(values))
        low = np.ceil(targets - 1e-9).astype(int) - 1
        high = np.floor(targets + 1e-9).astype(int)
    else:
        total = weights.sum()
        return _invert(values, weights, np.multiply(levels, total), 1e-12 * total)
    return (ordered.take(low, mode="clip") + ordered.take(high, mode="clip")) / 2


def _invert(
    values: FloatArray, weights: FloatArray, targets: FloatArray, slack: float
) -> FloatArray:
    order = np.argsort(values)
    cumulated = np.cumsum(weights[order])
    low, high = (
        order.take(cumulated.searchsorted(targets + s), mode="clip") for s in (-slack, slack)
    )
    return (values[low] + values[high]) / 2


def _from_brackets(
    values: FloatArray, weights: FloatArray, levels: Sequence[float] | FloatArray
) -> FloatArray | None:
    """Sort only the rows that a sample puts near each quantile; None if the sample misleads."""
    sample = np.sort(values[:: int(len(values) ** (1 / 3) / 2) | 1])
    margin = 1.5 * len(sample) ** 0.5
    total = weights.sum()
    found = []
    for level in levels:
        ranks = level * len(sample) + np.array([-margin, margin])
        low, high = sample.take(ranks.astype(np.intp), mode="clip")
        below, near = _between(values, weights, low, high)
        inside = weights[near]
        target = level * total - below
        slack = 1e-12 * total
        if not 2 * slack < target < inside.sum() - 2 * slack:
            return None
        found.append(_invert(values[near], inside, target, slack))
    return np.array(found)


@compiled
def _between(
    values: FloatArray, weights: FloatArray, low: float, high: float
) -> tuple[float, IntArray]:
    """Return the weight below an interval, and the rows in it."""
    below = 0.0
    count = 0
    for i in range(len(values)):
        below += weights[i] * (values[i] < low)
        count += (values[i] >= low) & (values[i] <= high)
    rows = np.empty(count + 1, np.intp)
    count = 0
    for i in range(len(values)):
        rows[np.uintp(count)] = i
        count += (values[i] >= low) & (values[i] <= high)
    return below, rows[:count]


def _from_histogram(
    values: FloatArray, weights: FloatArray, levels: Sequence[float] | FloatArray
) -> FloatArray | None:
    """Search only each quantile's own bin; None if a quantile lies between two bins."""
    sample = np.sort(values[:: len(values) // 128 | 1])
    low = float(sample[4])
    high = float(sample[-5])
    if not 0 < high - low < np.inf:
        return None
    found = np.array(levels, dtype=float)
    return found if _search_bins(plain(values), plain(weights), low, high, found) else None


@compiled
def _search_bins(
    values: FloatArray, weights: FloatArray, low: float, high: float, levels: FloatArray
) -> bool:
    """Replace each level by its quantile, and say whether that succeeded.

    The range from ``low`` to ``high`` is cut evenly, with all else in the outer bins.
    """
    bins = np.empty(len(values), dtype=np.uint16)
    masses = np.zeros(_BINS)
    last = _BINS - 1.0
    scale = last / (high - low)
    for i in range(len(values)):
        position = (values[i] - low) * scale
        # NaN goes last, as in a sort.
        bins[i] = np.int32(max(position, 0.0) if position < last else last)
    total = 0.0
    for i in range(len(values)):
        masses[bins[i]] += weights[i]
        total += weights[i]
    slack = 1e-12 * total
    rows = np.empty(len(values), dtype=np.intp)
    for number in range(len(levels)):
        target = levels[number] * total
        place = 0
        while place < _BINS - 1 and masses[place] < target:
            target -= masses[place]
            place += 1
        if not 2 * slack < target < masses[place] - 2 * slack:
            return False
        count = 0
        for i in range(len(values)):
            if bins[i] == place:
                if np.isnan(values[i]):
                    return False
                rows[count] = i
                count += 1
        lower = _select(values, weights, rows[:count], target - slack)
        levels[number] = (lower + _select(values, weights, rows[:count], target + slack)) / 2
    return True


@inner
def _select(values: FloatArray, weights: FloatArray, rows: IntArray, target: float) -> float:
    """Return the least value at which some rows' weights add up to ``target``. Reorders them."""
    start = 0
    stop = len(rows)
    while True:
        pivot = values[rows[(start + stop) // 2]]
        equal_from = place = start
        above_from = stop
        below = equal = 0.0
        while place < above_from:
            row = rows[place]
            if values[row] > pivot:
                above_from -= 1
                rows[place], rows[above_from] = rows[above_from], row
                continue
            if values[row] < pivot:
                below += weights[row]
                rows[place], rows[equal_from] = rows[equal_from], row
                equal_from += 1
            else:
                equal += weights[row]
            place += 1
        if target <= below and equal_from > start:
            stop = equal_from
        elif target > below + equal and above_from < stop:
            target -= below + equal
            start = above_from
        else:
            return float(pivot)


def effective_count(weights: FloatArray) -> float:
    """Return Kish's (sum w)^2 / sum w^2. Negative weights count against it."""
    return kish(float(weights.sum()), float(weights @ weights))


def kish(total: float, squares: float) -> float:
    """Return ``effective_count``, given the sums of the weights and of their squares."""
    return max(float(total), 0.0) ** 2 / (float(squares) or 1.0)


def standard_deviation(values: FloatArray, weights: FloatArray) -> float:
    """Return the weighted standard deviation, with n - 1 in the denominator."""
    size = len(values)
    return math.sqrt(_variance(plain(values), plain(weights)) * size / max(size - 1, 1))


@compiled
def _variance(values: FloatArray, weights: FloatArray) -> float:
    total = moment = squares = 0.0
    for i in range(len(values)):
        total += weights[i]
        moment += weights[i] * values[i]
    mean = moment / total
    for i in range(len(values)):
        squares += weights[i] * (values[i] - mean) * (values[i] - mean)
    return squares / total


def robust_scale(values: FloatArray, weights: FloatArray) -> float:
    """Return min(sd, IQR / 1.349), or the sd where most values are tied."""
    low, high = weighted_quantiles(values, weights, (0.25, 0.75))
    return lesser_scale(standard_deviation(values, weights), low, high)


def lesser_scale(deviation: float, low: float, high: float) -> float:
    """Return ``robust_scale``, given the standard deviation and the quartiles."""
    spread = float(high - low) / NORMAL_IQR
    return min(deviation, spread) if spread > 1e-12 * max(abs(low), abs(high)) else deviation
