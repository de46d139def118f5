"""One fit of the closed form, and its bootstrap draws, from which every estimate is read.

The unconditional distributions average the conditional ones over the rows' controls,

    F_d(y) = sum w F_d(y | x) / sum w        (Wüthrich 2019, section 3.1).

That gives them at the thresholds, and ``Support`` fills them in between.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.inference.bootstrap import Reweighting
from qtreg.inference.leverage import Leverage
from qtreg.models.plugin.closed_form import FirstSteps, Observables, own_ranks, potential_cdfs
from qtreg.models.plugin.pooled import PooledSteps
from qtreg.models.shared.potential.distribution import Distribution
from qtreg.models.shared.potential.draws import SharedDraws
from qtreg.models.shared.potential.functionals import Curve
from qtreg.smoothers.base import basis_with_constant

# With fewer rows a draw is mostly Python, which threads cannot share.
_ROWS_FOR_THREADS = 3000

Steps = FirstSteps | PooledSteps
CdfBlocks = Iterator[tuple[slice, list[FloatArray]]]
BlockCallback = Callable[[FloatArray, FloatArray, Observables], None]
_BINS = 400
_TAIL_ROWS = 50


class PlugInFit(NamedTuple):
    """The estimator under one set of weights.

    Attributes
    ----------
    marginal
        The unconditional distribution functions, as arms by thresholds.
    positions
        For each arm, how its mass is spread between the thresholds.
    """

    steps: Steps
    marginal: FloatArray
    positions: list[FloatArray]

    def conditional(self, x: FloatArray) -> FloatArray:
        """Return the conditional distribution functions, as arms by rows by thresholds."""
        return np.concatenate([cdfs for _, cdfs in self.steps.potential(x)], axis=1)

    def at(self, x: FloatArray | None) -> FloatArray:
        """Return those at one row of controls, or else ``marginal``."""
        return self.marginal if x is None else self.conditional(x[None])[:, 0]


class Fits:
    """The point fit, and refits under other weights.

    ``on_block(x, weights, observables)`` is shown each block of rows of the paper's first steps.

    Attributes
    ----------
    profiles, profile_of
        The distinct rows of controls, and each row's number among them.
    ranks
        The least and the greatest rank that each row's outcome can have in its potential
        distribution, in two columns.
    """

    def __init__(self, steps: Steps, on_block: BlockCallback | None = None) -> None:
        self.specification = specification = steps.specification
        weights = specification.weights
        self.supports = [
            Support(specification.y, weights, specification.treated == d, specification.thresholds)
            for d in (0, 1)
        ]
        self.profiles, self.profile_of = _distinct_rows(specification.x)
        self.ranks = np.empty((len(weights), 2))
        frequencies = self.frequencies(weights)
        blocks = self._ranking(_potential_blocks(steps, self.profiles, frequencies, on_block))
        self.point = self._average(steps, blocks, frequencies, weights)
        self._ends = np.cumsum([len(part) for part in _parts(self.point)])
        self._shared = SharedDraws(weights, int(self._ends[-1]), len(weights) >= _ROWS_FOR_THREADS)

    @cached_property
    def leverage(self) -> Leverage:
        """The working model: least squares on the instrument and the controls."""
        rows = self.specification
        on = self.point.steps.on.astype(float)
        return Leverage.of_contrast(on, basis_with_constant(rows.x), rows.weights, rows.y)

    def refit(self, weights: FloatArray) -> PlugInFit:
        """Redo every step under other weights."""
        steps = self.point.steps.refit(weights)
        if isinstance(steps, PooledSteps):
            return self._complete(steps, steps.average, weights)
        x = self.profiles
        frequencies = self.frequencies(weights)
        if not frequencies.all():
            x = x[frequencies > 0]
            frequencies = frequencies[frequencies > 0]
        return self._average(steps, steps.potential(x), frequencies, weights)

    def draws_of(
        self,
        read: Callable[[PlugInFit], FloatArray],
        shape: tuple[int, ...],
        resampling: Reweighting,
    ) -> FloatArray:
        """Stack ``read`` of each bootstrap fit, with NaN where one fails. Fits are made once."""

        def read_state(state: FloatArray) -> FloatArray:
            steps, marginal, *positions = np.split(state, self._ends[:-1])
            return read(
                PlugInFit(self.point.steps.restored(steps), marginal.reshape(2, -1), positions)
            )

        return self._shared.read(self._state, read_state, shape, resampling)

    def frequencies(self, weights: FloatArray) -> FloatArray:
        """Return the share of the weight at each of ``profiles``."""
        return np.bincount(self.profile_of, weights) / weights.sum()

    def _state(self, weights: FloatArray) -> FloatArray:
        return np.concatenate(_parts(self.refit(weights)))

    def _average(
        self, steps: Steps, blocks: CdfBlocks, frequencies: FloatArray, weights: FloatArray
    ) -> PlugInFit:
        """Average the conditional distributions over the controls."""
        marginal = np.zeros((2, len(self.specification.thresholds)))
        for rows, pair in blocks:
            for total, cdfs in zip(marginal, pair, strict=True):
                total += frequencies[rows] @ cdfs
        return self._complete(steps, marginal, weights)

    def _complete(self, steps: Steps, marginal: FloatArray, weights: FloatArray) -> PlugInFit:
        marginal = np.maximum.accumulate(marginal / marginal[:, -1:], axis=1)
        return PlugInFit(steps, marginal, [support.positions(weights) for support in self.supports])

    def _ranking(self, blocks: CdfBlocks) -> CdfBlocks:
        """Pass the blocks on, and fill in the ranks of the rows that have their controls."""
        specification = self.specification
        order = np.argsort(self.profile_of, kind="stable")
        profiles = self.profile_of[order]
        for block, pair in blocks:
            rows = order[slice(*np.searchsorted(profiles, [block.start, block.stop]))]
            for arm, cdfs in enumerate(pair):
                own = rows[specification.treated[rows] == arm]
                places = self.profile_of[own] - block.start
                self.ranks[own] = own_ranks(cdfs, places, specification.bin_index[own])
            yield block, pair


def _potential_blocks(
    steps: Steps, x: FloatArray, frequencies: FloatArray, on_block: BlockCallback | None
) -> CdfBlocks:
    if on_block is None or not isinstance(steps, FirstSteps):
        yield from steps.potential(x)
        return
    for rows, observed in steps.observables(x):
        on_block(x[rows], frequencies[rows], observed)
        yield rows, potential_cdfs(observed)


def _parts(fit: PlugInFit) -> list[FloatArray]:
    return [fit.steps.state, fit.marginal.ravel(), *fit.positions]


def _distinct_rows(x: FloatArray) -> tuple[FloatArray, IntArray]:
    """Return the distinct rows and each row's number among them, by sorting one mixture."""
    spans = np.ptp(x, axis=0)
    spans = np.where(spans > 0, spans, np.inf)
    mixture = np.random.default_rng(0).uniform(1, 2, len(spans)) / spans
    _, first, number = np.unique(x @ mixture, return_index=True, return_inverse=True)
    if not all(np.array_equal(column, column[first[number]]) for column in x.T):
        return np.ascontiguousarray(x), np.arange(len(x))
    return np.ascontiguousarray(x[first]), number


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
