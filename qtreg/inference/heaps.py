"""Heaps of equal outcomes, on which a quantile has no density.

A kernel that rests on heaps says that the quantile is known too well, since the estimate may jump
to the next heap. The interval that inverts the score needs no density (Woodruff 1952). So the
standard error rises to what the farther end of that interval implies, as the heaps' share of the
kernel grows.
"""

import numpy as np
from scipy.special import ndtri

from qtreg._jit import compiled, plain
from qtreg._typing import FloatArray
from qtreg.inference.density import Density
from qtreg.inference.leverage import ramp

CRITICAL = float(ndtri(0.975))
_LEAST_ROWS = 5
_BINS = 2048
# The shares of the kernel between which the interval takes over: for equal outcomes, which the
# regressors may still spread, and for equal residuals.
_OUTCOME_SHARES = (0.35, 0.5)
RESIDUAL_SHARES = (0.1, 0.2)


def least_heap(size: float, q: float) -> float:
    """Return the rows that a heap exceeds: the sampling error of the count below a quantile."""
    return max(float(np.sqrt(size * q * (1 - q))), _LEAST_ROWS)


def kernel_share(starts: FloatArray, ends: FloatArray, size: int, q: float) -> float:
    """Return the default kernel's weight at ``q`` on heaps that span these ranks, from 0 to 1."""
    reach = np.sqrt(5) * Density().per_unit_scale(size, q)
    u = np.clip((ndtri(np.clip([starts, ends], 0, 1)) - ndtri(q)) / reach, -1, 1)
    integral = (3 * u - u**3) / 4
    return float((integral[1] - integral[0]).sum())


class Heaps:
    """The rows whose outcome so many others share that it matters at some of the quantiles."""

    def __init__(self, y: FloatArray, quantiles: FloatArray) -> None:
        least = int(min(least_heap(len(y), q) for q in quantiles.tolist()))
        ordered = np.sort(y)
        is_tied = ordered[least:] == ordered[:-least]
        self._rows = np.zeros(0, np.intp)
        self._counts = np.zeros(0, np.intp)
        if is_tied.any():
            values, extra = np.unique(ordered[least:][is_tied], return_counts=True)
            self._rows = np.flatnonzero(np.isin(y, values))
            self._counts = extra[values.searchsorted(y[self._rows])] + least

    def weight(
        self, residuals: FloatArray, weights: FloatArray, kernel: FloatArray, q: float
    ) -> float:
        """Return how far the interval takes over at one fit, given each row's kernel."""
        if not len(self._rows):
            return 0.0
        least = int(least_heap(len(residuals), q))
        rows = self._rows[self._counts > least]
        shares = weights[rows] * kernel[rows] / (weights @ kernel)
        if (share := shares.sum()) <= RESIDUAL_SHARES[0]:
            return 0.0
        of_outcomes = float(ramp(share, *_OUTCOME_SHARES))
        heaped = residuals[rows]
        rounded = np.rint(heaped * (1e5 / (np.abs(heaped).max() or 1.0)))
        ordered = np.sort(rounded)
        if not len(values := ordered[least:][ordered[least:] == ordered[:-least]]):
            return of_outcomes
        of_residuals = ramp(shares[np.isin(rounded, np.unique(values))].sum(), *RESIDUAL_SHARES)
        return max(of_outcomes, float(of_residuals))


def score_reach(
    residuals: FloatArray, sides: FloatArray, loadings: FloatArray, moves: FloatArray, error: float
) -> float:
    """Return the farther end of the interval that inverts a term's score, over 1.96 errors.

    A step t in the term changes the residuals to e - t m, and its estimate's score by
    sum a (psi(e - t m) - psi(e)). An end lies where that reaches 1.96 times the ``error``.
    ``sides`` holds psi(e) - q.
    """
    changes, steps = np.zeros((2, 2, _BINS))
    _add_by_step(residuals, sides, plain(loadings), moves * error, changes, steps)
    reached = np.cumsum(changes, axis=1) >= CRITICAL * error
    ends = steps[[0, 1], reached.argmax(axis=1)] * reached.any(axis=1)
    return float(ends.max()) / CRITICAL


@compiled
def _add_by_step(
    residuals: FloatArray,
    sides: FloatArray,
    loadings: FloatArray,
    moves: FloatArray,
    changes: FloatArray,
    steps: FloatArray,
) -> None:
    """Bin the changes in the score by the step at which they come, upwards and downwards.

    Each bin keeps its greatest step, so a heap changes sides all at once.
    """
    for i in range(len(residuals)):
        if moves[i] == 0.0:
            continue
        step = abs(residuals[i] / moves[i])
        place = min(int(_BINS * (1.0 - 4.0 / (step + 4.0))), _BINS - 1)
        # A row is met in one direction, unless it lies on the fit.
        first = int(residuals[i] * np.sign(moves[i]) < 0.0)
        for direction in range(first, first + 1 + (residuals[i] == 0.0)):
            sign = 1.0 - 2.0 * direction
            changes[direction, place] += sign * loadings[i] * (sides[i] + (sign * moves[i] > 0))
            steps[direction, place] = max(steps[direction, place], step)
