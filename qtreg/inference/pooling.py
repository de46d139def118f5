"""Densities that rows of high leverage cannot upset.

A quantile fit passes through as many rows as it has coefficients, and those tend to be the rows of
high leverage. The kernel gives them its peak k(0) whatever their density is, so Powell's Jacobian
depends on which rows they happen to be.

Let fbar be the mean density of the other rows, over a row's relative spread. Its leverage inside
the kernel is then h k(0) / fbar. As that passes through ``POOLING``, its density f moves from its
own k to fbar. Few rows can be so heavy, and without any the densities are Powell's.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from qtreg._jit import compiled, plain
from qtreg._typing import FloatArray, IntArray
from qtreg.inference.leverage import POOLING, Leverage, ramp

# Pooling sets in as any term's mean leverage inside the kernel passes through these.
_WORTH_POOLING = (0.04, 0.08)
# Rows that would be heavy with a spread so many times the usual one have theirs measured.
_WIDEST_SCALE = 4.0


class FitRows(NamedTuple):
    """The rows at one fit.

    Attributes
    ----------
    on
        The rows on the fit, in order. Their ``residuals`` are zero.
    pinned
        The share of those that owe their place to the fit. On a mass, it is less than one.
    scale
        That of the residuals.
    """

    q: float
    residuals: FloatArray
    weights: FloatArray
    on: IntArray
    pinned: float
    scale: float = np.inf

    def free_weights(self) -> FloatArray:
        """Return the weights, less the part of those on the fit that is pinned there."""
        free = self.weights.copy()
        free[self.on] *= 1 - self.pinned
        return free


class Densities(NamedTuple):
    """Each row's f, and what is known of their noise.

    Attributes
    ----------
    near
        The number of free rows that the kernel reaches.
    excess
        The relative variance of one row's unbiased density.
    heavy, gaps
        The rows that are pooled, and how far their unbiased densities lie from f.
    """

    values: FloatArray
    mean: float
    near: int
    excess: float
    heavy: IntArray
    gaps: FloatArray


def pooled_densities(
    rows: FitRows, kernel: FloatArray, peak: float, leverage: Leverage
) -> Densities:
    """Return the densities, given each row's kernel and the kernel's peak."""
    weights = rows.weights
    near, mass, squares = _kernel_sums(kernel, plain(weights), 1e-3 * peak)
    near -= len(rows.on) * (rows.pinned == 1)
    free_mass = max(mass - rows.pinned * peak * weights[rows.on].sum(), 1e-9 * mass, 1e-300)
    mean = free_mass / max(float(weights.sum() - weights @ leverage.leverages), 1e-300)
    excess = max(squares / (mass or 1.0) / mean - 1, 0.0)
    plain_kernel = Densities(kernel, mean, near, excess, np.zeros(0, np.intp), np.zeros(0))
    if not near or not (worth := ramp(leverage.greatest_mean * peak / mean, *_WORTH_POOLING)):
        return plain_kernel

    retained = max(float(weights @ leverage.retained), 1e-300)
    mean = free_mass / retained
    free = rows.free_weights()
    heavy = np.flatnonzero(leverage.leverages > POOLING[0] * mean / peak / _WIDEST_SCALE)
    relative = relative_densities(rows.residuals, free, leverage, heavy)
    shares = worth * ramp(leverage.leverages[heavy] * peak / (mean * relative), *POOLING)
    is_pooled = shares > 0
    heavy, relative, shares = heavy[is_pooled], relative[is_pooled], shares[is_pooled]
    if not len(heavy):
        return plain_kernel
    jumps = _jumps(rows, leverage, heavy)
    draws = kernel[heavy] * free[heavy] / weights[heavy]
    mean += float((weights[heavy] * shares * draws) @ (jumps - 1)) / retained
    densities = kernel.copy()
    densities[heavy] += shares * (mean * relative - kernel[heavy])
    gaps = shares * (draws * jumps / np.maximum(leverage.retained[heavy], 0.02) - mean * relative)
    unbiased = densities.copy()
    unbiased[heavy] += gaps
    _, mass, squares = _kernel_sums(unbiased, plain(weights), 0.0)
    excess = max(squares / (mass or 1.0) / mean - 1, 0.0)
    return Densities(densities, mean, near, excess, heavy, gaps)


def relative_densities(
    residuals: FloatArray, free: FloatArray, leverage: Leverage, rows: IntArray
) -> FloatArray:
    """Return some rows' densities over the mean one, as far as the residuals' spread shows them.

    The working model is fitted to the roots of |e|, which outliers do not upset, and which draw on
    all the rows near these and not only on those in the kernel. The fit is shrunk by its share of
    noise (James and Stein 1961), so equal spreads give one.
    """
    if not len(rows):
        return np.zeros(0)
    roots = np.sqrt(np.abs(residuals))
    is_free = free > 0
    roots = (roots / (np.average(roots, weights=free) or 1.0) - 1) * is_free
    fitted = leverage.fitted(roots)[rows]
    h = leverage.leverages[rows]
    noise = np.mean(roots**2) * np.maximum(leverage.retained[rows] - 1 + 2 * h, 1e-12)
    signal = max(float(np.average(fitted**2 - noise, weights=h)), 0.0)
    relative = np.maximum(1 + fitted * signal / np.maximum(signal + noise, 1e-300), 0.5) ** -2
    masses = leverage.weights * leverage.retained
    return relative / (1 + masses[rows] @ (relative - 1) / (masses.sum() or 1.0))


def _jumps(rows: FitRows, leverage: Leverage, heavy: IntArray) -> FloatArray:
    """Return twice the change in a row's score when it trades places with one on the fit.

    In a group of two to four rows that is not one, but depends on how many of the others lie below.
    Where q times a group's size is whole, only one side of the fit counts. The density slopes
    there, which is undone as for a normal law.
    """
    halfway = rows.q - (rows.residuals < 0)
    halfway[rows.on] = rows.q - 0.5
    below = np.clip(0.5 + leverage.fitted(halfway)[heavy] / leverage.leverages[heavy], 0, 1)
    sides = (2 * below - 1) * ramp(rows.pinned, 0.25, 0.75)
    distances = np.clip(rows.residuals[heavy] / rows.scale, -1, 1)
    return (1 + np.sign(distances) * sides) * np.exp(ndtri(rows.q) * distances * sides**2)


@compiled
def _kernel_sums(kernel: FloatArray, weights: FloatArray, least: float) -> tuple[int, float, float]:
    """Count the weighted rows whose k exceeds ``least``, and sum w k and w k^2."""
    near = 0
    mass = squares = 0.0
    for i in range(len(kernel)):
        near += (kernel[i] > least) & (weights[i] > 0.0)
        mass += weights[i] * kernel[i]
        squares += weights[i] * kernel[i] * kernel[i]
    return near, mass, squares
