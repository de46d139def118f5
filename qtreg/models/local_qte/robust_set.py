"""A confidence set for the compliers' quantile effect that stays valid with few compliers.

The two moments of equation (8) in Frölich and Melly (2007), with m the rows' signed masses, are

    g_d(Q_d) = sum m 1{D = d} (1{y <= Q_d} - q).

They divide by neither a density nor the share of compliers. An effect is accepted if, for some Q_0
and Q_1 that differ by it, the statistic g' Var(g)^-1 g of Anderson and Rubin (1949) is below the
critical value of one restriction. One degree of freedom goes to the choice of Q_0.

The moments are step functions, known at every outcome. Their variance, which allows for the first
steps, changes slowly: it is computed at some knots and interpolated between them.
"""

from typing import NamedTuple

import numpy as np

from qtreg._rows import Rows, row_blocks
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.inference.confidence_set import Interval, merge_intervals
from qtreg.inference.dependence import Dependence, RowScores
from qtreg.models.local_qte.estimate import LocalEstimate

_KNOTS = 48
# More candidates for one arm's quantile than this are merged with their neighbours.
_CANDIDATES = 300
# As a share of the set's span: narrower gaps come from the steps of single rows, and are closed.
_NARROW_GAP = 0.05


class _Candidates(NamedTuple):
    """Ranges of one arm's quantile, with the moment and its loadings on the knots in each."""

    low: FloatArray
    high: FloatArray
    ratios: FloatArray
    loadings: FloatArray


class _ArmMoment:
    """One arm's moment on each step between its outcomes, and below and above them all."""

    def __init__(self, y: FloatArray, masses: FloatArray) -> None:
        self.support, places = np.unique(y, return_inverse=True)
        self.cumulated = np.append(0.0, np.cumsum(np.bincount(places, masses)))
        ranks = np.append(0.0, np.cumsum(np.bincount(places))) / len(y)
        # Knots are denser in the tails, and lie on both sides of a large tie.
        wanted = (1 - np.cos(np.linspace(0, np.pi, _KNOTS))) / 2
        steps = np.searchsorted(ranks, wanted - 1e-12)
        ties = steps[ranks[steps] - ranks[np.maximum(steps - 1, 0)] > 1 / _KNOTS]
        self.knots = np.unique([0, *steps, *(ties - 1)])
        self.positions = np.interp(ranks, ranks[self.knots], np.arange(len(self.knots)))

    def indicators(self, y: FloatArray) -> BoolArray:
        """Return 1{y <= Q} at each knot. The first is always false, and the last always true."""
        return y[:, None] <= np.append(-np.inf, self.support)[self.knots]

    def candidates(self, q: float, covariance: FloatArray, critical: float) -> _Candidates:
        """Return the ranges of Q_d that pass this arm's own test, as any that pass jointly must."""
        count = len(self.knots)
        at_knots = np.eye(count) - q * np.eye(count)[-1]
        variances = np.einsum("jk,kl,jl->j", at_knots, covariance, at_knots)
        errors = np.sqrt(np.maximum(np.interp(self.positions, range(count), variances), 1e-300))
        ratios = (self.cumulated - q * self.cumulated[-1]) / errors
        edges = np.concatenate([[-np.inf], self.support, [np.inf]])

        passing = np.flatnonzero(np.abs(ratios) <= critical)
        starts, best = _merged(passing, ratios)
        ends = np.append(starts[1:], len(passing))[: len(starts)] - 1
        # Where the moment jumps across zero, as at a tie, the outcome itself is a solution.
        jumps = np.flatnonzero(
            (ratios[:-1] * ratios[1:] < 0) & (np.abs(np.diff(ratios)) > critical)
        )
        low = np.append(edges[passing[starts]], self.support[jumps])
        high = np.append(edges[passing[ends] + 1], self.support[jumps])
        positions = self.positions[np.append(best, jumps)]

        below = np.minimum(positions.astype(int), count - 2)
        part = (positions - below)[:, None]
        loadings = (1 - part) * at_knots[below] + part * at_knots[below + 1]
        own_variances = ((loadings @ covariance) * loadings).sum(axis=1, keepdims=True)
        loadings /= np.sqrt(np.maximum(own_variances, 1e-300))
        return _Candidates(low, high, np.append(ratios[best], np.zeros(len(jumps))), loadings)


class ComplierMoments:
    """Both arms' moments and their covariance, from which the set at any quantile follows."""

    def __init__(self, estimate: LocalEstimate, dependence: Dependence, *, corrected: bool) -> None:
        y = estimate.sample.y
        d = estimate.sample.d
        masses = estimate.method.masses
        self._arms = [_ArmMoment(y[d == arm], masses[d == arm]) for arm in (0, 1)]

        def indicators(rows: Rows) -> FloatArray:
            pairs = enumerate(self._arms)
            parts = [each.indicators(y[rows]) & (d[rows, None] == arm) for arm, each in pairs]
            return np.hstack(parts).astype(float)

        if corrected:
            uncentred = estimate.method.steadied().linearise(indicators)
            contributions = _centred(uncentred, estimate.sample.first.weights)
        else:
            contributions = estimate.method.linearise(indicators)
        self._split = len(self._arms[0].knots)
        width = self._split + len(self._arms[1].knots)
        self._covariance = dependence.blockwise_covariance(contributions, len(y), width)

    def accepted(self, q: float, critical: float) -> list[Interval]:
        """Return the effects at which the least statistic is at most ``critical`` squared."""
        split = self._split
        untreated = self._arms[0].candidates(q, self._covariance[:split, :split], critical)
        treated = self._arms[1].candidates(q, self._covariance[split:, split:], critical)
        correlations = untreated.loadings @ self._covariance[:split, split:] @ treated.loadings.T
        correlations = correlations.clip(-0.999, 0.999)
        first = untreated.ratios[:, None]
        statistics = first**2 + (treated.ratios - correlations * first) ** 2 / (1 - correlations**2)
        rows, columns = np.nonzero(statistics <= critical**2)
        low = treated.low[columns] - untreated.high[rows]
        high = treated.high[columns] - untreated.low[rows]
        return _union(low, high)


def _centred(contributions: RowScores, weights: FloatArray) -> RowScores:
    """Take from each row its share of the total.

    Left in the variance, the total would keep the t ratio below the root of the effective number
    of clusters. Student's critical value can be larger, and then no effect would be rejected.
    """
    blocks = row_blocks(len(weights), 2 * _KNOTS, in_cache=False)
    mean = sum(contributions(rows).sum(axis=0) for rows in blocks) / weights.sum()
    return lambda rows: contributions(rows) - weights[rows, None] * mean


def _merged(steps: IntArray, ratios: FloatArray) -> tuple[IntArray, IntArray]:
    """Group adjacent steps; return where each group starts, and its step with the least ratio."""
    size = len(steps) // _CANDIDATES + 1
    is_start = (np.arange(len(steps)) % size == 0) | (np.diff(steps, prepend=-1) > size)
    starts = np.flatnonzero(is_start)
    order = np.lexsort((np.abs(ratios[steps]), np.cumsum(is_start)))
    return starts, steps[order[starts]]


def _union(low: FloatArray, high: FloatArray) -> list[Interval]:
    """Return the union of many intervals, without its narrow gaps."""
    if not len(low):
        return []
    order = np.argsort(low)
    low = low[order]
    reached = np.maximum.accumulate(high[order])
    gaps = low[1:] - reached[:-1]
    breaks = np.flatnonzero(gaps > 0)
    ends = np.concatenate([low[:1], reached[breaks], low[breaks + 1], reached[-1:]])
    finite = ends[np.isfinite(ends)]
    breaks = breaks[gaps[breaks] > _NARROW_GAP * (np.ptp(finite) if len(finite) else 0.0)]
    return merge_intervals(
        zip(low[np.append(0, breaks + 1)], reached[np.append(breaks, -1)], strict=True)
    )
