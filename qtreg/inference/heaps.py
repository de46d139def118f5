"""Heaps of equal outcomes, on which a quantile has no density.

A kernel that rests on heaps says that the quantile is known too well, since the estimate may jump
to the next heap. The interval that inverts the score needs no density (Woodruff 1952). So the
standard error rises to what the farther end of that interval implies, as the heaps' share of the
kernel grows.
"""

import numpy as np
from scipy.special import ndtri

from qtreg._typing import FloatArray
from qtreg.inference.density import Density
from qtreg.inference.leverage import ramp

CRITICAL = float(ndtri(0.975))
_LEAST_ROWS = 5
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
    """Return the farther end of the interval that inverts a term's score, over 1.96.

    A step t in the term changes the residuals to e - t m, and its estimate's score by
    sum a (psi(e - t m) - psi(e)). An end lies where that reaches 1.96 times the ``error``.
    ``sides`` holds psi(e) - q.
    """
    ends = [0.0]
    for sign in (1.0, -1.0):
        rows = np.flatnonzero((sign * residuals * moves >= 0) & (moves != 0))
        steps = sign * residuals[rows] / moves[rows]
        order = np.argsort(steps)
        rows, steps = rows[order], steps[order]
        scores = np.cumsum(sign * loadings[rows] * (sides[rows] + (sign * moves[rows] > 0)))
        # A heap changes sides all at once.
        is_last = np.append(np.diff(steps) > 1e-5 * steps[1:], True)[: len(steps)]
        ends.extend(steps[(scores >= CRITICAL * error) & is_last][:1])
    return max(ends) / CRITICAL
