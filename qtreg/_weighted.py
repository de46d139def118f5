"""Weighted summaries of one variable."""

from collections.abc import Sequence

import numpy as np

from qtreg._typing import FloatArray

NORMAL_IQR = 1.349


def weighted_quantiles(
    values: FloatArray, weights: FloatArray, levels: Sequence[float] | FloatArray
) -> FloatArray:
    """Invert the weighted distribution function, taking the midpoint where it is flat."""
    if weights.min() == weights.max():
        ordered, targets = np.sort(values), np.multiply(levels, len(values))
        low, high = np.ceil(targets - 1e-9).astype(int) - 1, np.floor(targets + 1e-9).astype(int)
    else:
        order = np.argsort(values)
        ordered, cumulated = values[order], np.cumsum(weights[order])
        targets, slack = np.multiply(levels, cumulated[-1]), 1e-12 * cumulated[-1]
        low = np.searchsorted(cumulated, targets - slack)
        high = np.searchsorted(cumulated, targets + slack)
    return (ordered.take(low, mode="clip") + ordered.take(high, mode="clip")) / 2


def standard_deviation(values: FloatArray, weights: FloatArray) -> float:
    """Return the weighted standard deviation, with n - 1 in the denominator."""
    total = weights.sum()
    centred = values - weights @ values / total
    size = len(values)
    return float(np.sqrt((weights * centred) @ centred / total * size / max(size - 1, 1)))


def robust_scale(values: FloatArray, weights: FloatArray) -> float:
    """Return min(sd, IQR / 1.349), or the sd where most values are tied."""
    low, high = weighted_quantiles(values, weights, (0.25, 0.75))
    deviation, spread = standard_deviation(values, weights), float(high - low) / NORMAL_IQR
    return min(deviation, spread) if spread > 1e-9 * deviation else deviation
