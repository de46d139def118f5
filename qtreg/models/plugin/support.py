"""A distribution between its thresholds."""

from typing import NamedTuple

import numpy as np

from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.models.shared.potential.distribution import Distribution
from qtreg.models.shared.potential.functionals import Curve

_BINS = 400
_TAIL_ROWS = 50


class Linearised(NamedTuple):
    """Some targets, to first order, in a distribution that ``Support`` interpolates.

    Attributes
    ----------
    loadings
        Their derivatives in the distribution function, as thresholds by targets.
    rows, influence
        The arm's rows, and what each does to the targets by drawing mass within its own gap.
    """

    loadings: FloatArray
    rows: IntArray
    influence: FloatArray


class Support:
    """Spreads the mass between two thresholds as one arm's own outcomes are spread there.

    A straight line would smear mass points, and would put the top percentile of a skewed outcome
    halfway to its maximum, which ruins a mean. Outcomes are kept in narrow bins, with mass points
    and the extreme rows in bins of their own.

    Attributes
    ----------
    points
        The two ends of each bin, in order. They coincide where a bin holds a single value.
    """

    def __init__(
        self, y: FloatArray, weights: FloatArray, rows: BoolArray, thresholds: FloatArray
    ) -> None:
        self._rows = np.flatnonzero(rows)[np.argsort(y[rows], kind="stable")]
        ordered = y[self._rows]
        edges = np.union1d(thresholds, _bin_edges(ordered))
        ends = np.searchsorted(ordered, edges, side="right")
        starts = np.append(0, ends[:-1])
        gaps = np.searchsorted(thresholds, edges)
        filled = ends > starts
        # Where the arm has no outcome between two thresholds, one bin spans them.
        kept = filled | (np.bincount(gaps, filled)[gaps] == 0)
        low = np.where(filled, ordered.take(starts, mode="clip"), np.append(edges[0], edges[:-1]))
        high = np.where(filled, ordered.take(ends - 1, mode="clip"), edges)
        self.points = np.column_stack([low, high])[kept].ravel()
        self._gaps = gaps[kept]
        self._gap_count = len(thresholds)
        self._bin_of = np.repeat(np.arange(kept.sum()), (ends - starts)[kept])
        self._fallback = np.where(filled[kept], self._masses(weights), 1.0)

    def positions(self, weights: FloatArray) -> FloatArray:
        """Return where each bin ends: the thresholds below it, plus its fraction of the gap."""
        masses = self._masses(weights)
        gaps = self._gaps
        masses = np.where(np.bincount(gaps, masses)[gaps] > 0, masses, self._fallback)
        reached = np.cumsum(masses / np.bincount(gaps, masses)[gaps])
        return np.maximum.accumulate(np.clip(reached, gaps, gaps + 1))

    def interpolate(self, cdf: FloatArray, positions: FloatArray) -> FloatArray:
        """Return at ``points`` a distribution function that is known at the thresholds."""
        return np.interp(_at_both_ends(positions), np.arange(len(cdf) + 1), np.append(0, cdf))

    def quantiles(self, cdfs: FloatArray, positions: FloatArray, q: FloatArray) -> FloatArray:
        """Invert what ``interpolate`` gives for many distributions, as rows by quantiles."""
        padded = np.pad(cdfs, ((0, 0), (1, 0)))
        gaps = gaps_holding(cdfs, q)
        low, high = (np.take_along_axis(padded, gaps + step, axis=1) for step in (0, 1))
        reached = gaps + np.clip((q - low) / (high - low), 1e-8, 1)
        inverse = Distribution(self.points, _at_both_ends(positions) / self._gap_count, True)
        return inverse.quantile(reached / self._gap_count)

    def linearise(self, gradient: Curve, cdf: FloatArray, weights: FloatArray) -> Linearised:
        """Linearise the targets that have this ``gradient``, at the ``cdf`` on the thresholds."""
        values = gradient(self.points.reshape(-1, 2).mean(axis=1, keepdims=True))
        shares = np.diff(self.positions(weights), prepend=0.0)
        means = np.zeros((self._gap_count, values.shape[1]))
        np.add.at(means, self._gaps, shares[:, None] * values)
        # A rise at one threshold takes mass from the gap above it to the gap below.
        loadings = -np.diff(means, axis=0, append=means[-1:])
        gaps = self._gaps[self._bin_of]
        own = weights[self._rows]
        masses = np.diff(cdf, prepend=0.0)[gaps] * own / np.bincount(gaps, own)[gaps]
        influence = masses[:, None] * (values[self._bin_of] - means[gaps])
        return Linearised(loadings, self._rows, influence)

    @property
    def single_values(self) -> BoolArray:
        """Whether all the mass below each threshold, down to the one before, is on one value."""
        low, high = self.points.reshape(-1, 2).T
        return (np.bincount(self._gaps) == 1) & (np.bincount(self._gaps, high - low) == 0)

    def _masses(self, weights: FloatArray) -> FloatArray:
        return np.asarray(np.bincount(self._bin_of, weights[self._rows], len(self._gaps)), float)


def gaps_holding(cdfs: FloatArray, q: FloatArray) -> IntArray:
    """Return the first threshold at which each distribution reaches each quantile."""
    return np.column_stack([(cdfs[:, :-1] < level - 1e-12).sum(axis=1) for level in q])


def _bin_edges(ordered: FloatArray) -> FloatArray:
    inner = ordered[:: len(ordered) // _BINS + 1]
    first = np.searchsorted(ordered, inner)
    after = np.searchsorted(ordered, inner, side="right")
    below_ties = ordered[np.maximum(first[after - first > 1] - 1, 0)]
    return np.concatenate([ordered[:_TAIL_ROWS], inner, below_ties, ordered[-_TAIL_ROWS:]])


def _at_both_ends(positions: FloatArray) -> FloatArray:
    return np.append(0.0, np.repeat(positions, 2)[:-1])
