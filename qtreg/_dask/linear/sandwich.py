"""The sandwich of ``qtreg.inference.sandwich``, with its sums taken over partitions.

One pass gives each quantile's residual scale, and so its bandwidth. A second gives the Jacobians.
With weights or clusters, a third gives the meat.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qtreg._dask.data.design import PartitionedDesign, not_on_dask
from qtreg._dask.data.rows import RowBlock
from qtreg._dask.linear.clusters import ScoreCovariance
from qtreg._dask.linear.surrogate import Centre, StandIns
from qtreg._jit import compiled
from qtreg._rows import Rows
from qtreg._typing import FloatArray, IntArray
from qtreg._weighted import lesser_scale, weighted_quantiles
from qtreg.inference.density import Density, bandwidth_at
from qtreg.inference.dependence import Dependence
from qtreg.inference.influence import Influence
from qtreg.inference.moments import Moments
from qtreg.inference.sandwich import across_quantiles, invert_jacobian, singular_jacobian
from qtreg.inference.scores import scores_with_ties, tied_score
from qtreg.matrix.dense import DenseMatrix

_BINS = 2**12
_MAX_WIDENINGS = 8


def residuals_at(centres: Sequence[Centre], block: RowBlock) -> FloatArray:
    """Return fits by rows, exactly zero on each fit, in the block's scratch memory."""
    residuals = block.combined(np.array([centre.residual for centre in centres]))
    _zero_ties(residuals, np.array([centre.tolerance for centre in centres]))
    return residuals


class Sides(NamedTuple):
    """By fit, the weights below, on and above it, and the number of rows on it."""

    weights: FloatArray
    on_fit: FloatArray

    @classmethod
    def of(cls, residuals: FloatArray, weights: FloatArray) -> "Sides":
        """Measure fits by rows."""
        sums = np.empty((len(residuals), 4))
        _sum_sides(residuals, weights, sums)
        return cls(sums[:, :3], sums[:, 3])

    def tied_scores(self, centres: Sequence[Centre]) -> list[float]:
        """Return the score of the rows on each fit."""
        signs = np.array([-1.0, 0.0, 1.0])
        return [tied_score(signs, w, c.q) for w, c in zip(self.weights, centres, strict=True)]


@dataclass(frozen=True, eq=False)
class _Histograms:
    """The residuals' weight in even bins from ``lows`` to ``highs``, and their sides of the fit."""

    centres: Sequence[Centre]
    lows: FloatArray
    highs: FloatArray

    def __call__(self, block: RowBlock) -> tuple[Sides, FloatArray]:
        residuals = residuals_at(self.centres, block)
        masses = np.zeros((len(residuals), _BINS))
        _fill_histograms(residuals, block.weights, self.lows, self.highs, masses)
        return Sides.of(residuals, block.weights), masses


class ResidualSummary:
    """The scale of each fit's residuals, and the rows on the fit, from the next pass."""

    def __init__(self, design: PartitionedDesign, centres: Sequence[Centre]) -> None:
        self._design = design
        self._centres = centres
        values, weights = StandIns.of(design.pilot).rows[:2]
        ends = [weighted_quantiles(c.residual @ values, weights, (0.15, 0.85)) for c in centres]
        margins = np.array([1e3 * centre.tolerance for centre in centres])
        lows, highs = np.transpose(ends)
        self._measure = _Histograms(centres, lows - margins, highs + margins)
        self._request = design.blocks.later(self._measure)

    @property
    def sides(self) -> Sides:
        """The weight on each side of each fit."""
        return self._request.result("residuals")[0]

    def bandwidths(self, density: Density) -> FloatArray:
        """Return each quantile's bandwidth."""
        count = len(self._centres)
        if not isinstance(density.bandwidth, str):
            return np.array([bandwidth_at(density.bandwidth, count, j) for j in range(count)])
        size = self._design.nobs
        measure = self._measure
        masses = self._request.result("residuals")[1]
        bandwidths = []
        for centre, low, high, mass in zip(
            self._centres, measure.lows, measure.highs, masses, strict=True
        ):
            scale = float(np.std(centre.residual @ self._design.equivalent))
            scale *= np.sqrt(size / (size - 1))
            if density.bandwidth != "sd":
                middles = low + (high - low) * (np.arange(_BINS) + 0.5) / _BINS
                scale = lesser_scale(scale, *weighted_quantiles(middles, mass, (0.25, 0.75)))
            # What is left of a perfect fit is rounding.
            scale *= scale > centre.tolerance
            bandwidths.append(scale * density.per_unit_scale(size, centre.q))
        return np.array(bandwidths)


@dataclass(frozen=True, eq=False)
class Jacobians:
    """Measures J = sum w f P R' at several fits, and the sum of w f.

    ``instruments`` and ``regressors`` map a block's columns to P and R.
    """

    centres: Sequence[Centre]
    bandwidths: FloatArray
    density: Density
    instruments: FloatArray
    regressors: FloatArray

    def __call__(self, block: RowBlock) -> tuple[FloatArray, FloatArray]:
        """Measure a block."""
        jacobians = []
        totals = []
        everyone = residuals_at(self.centres, block)
        for residuals, width in zip(everyone, self.bandwidths, strict=True):
            reach = self.density.reach * width
            near = np.flatnonzero((residuals <= reach) & (residuals >= -reach))
            densities = self.density.at_zero(residuals[near], width)
            rows = block.values.take(near, axis=1)
            regressors = DenseMatrix((self.regressors.T @ rows).T)
            instruments = DenseMatrix((self.instruments.T @ rows).T)
            weights = block.weights[near]
            jacobians.append(Moments(regressors, instruments, weights).jacobian(densities))
            totals.append(weights @ densities)
        return np.array(jacobians), np.array(totals)


@dataclass(frozen=True, eq=False)
class Contributions:
    """Each row's w psi times ``loadings[fit] @ row``, as columns by rows, with the fit fastest."""

    centres: Sequence[Centre]
    tied_scores: Sequence[float]
    loadings: FloatArray

    def __call__(self, block: RowBlock) -> FloatArray:
        """Measure a block."""
        fits, terms, width = self.loadings.shape
        products = self.loadings.swapaxes(0, 1).reshape(-1, width) @ block.values
        by_fit = products.reshape(terms, fits, -1).swapaxes(0, 1)
        everyone = residuals_at(self.centres, block)
        for each, residuals, centre, tied in zip(
            by_fit, everyone, self.centres, self.tied_scores, strict=True
        ):
            each *= block.weights * scores_with_ties(residuals, centre.q, tied)
        return products


@dataclass(frozen=True, eq=False)
class _Gap:
    first: Contributions
    second: Contributions

    def __call__(self, block: RowBlock) -> FloatArray:
        return self.first(block) - self.second(block)


class SummedInfluence(Influence):
    """Contributions whose sums of products are taken on the workers, for all estimates at once.

    They are measured in ``own_units``, one for each term, which keep their squares in range.
    """

    def __init__(
        self,
        design: PartitionedDesign,
        scores: Contributions | _Gap,
        own_units: FloatArray,
        count: int,
    ) -> None:
        self.shape = (design.nobs, len(own_units), count)
        self._design = design
        self._scores = scores
        self._own_units = own_units
        self._covariances: dict[Dependence, ScoreCovariance] = {}

    def block(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Refuse."""
        raise not_on_dask("Each row's influence")

    def __getitem__(self, terms: Sequence[int]) -> "SummedInfluence":
        assert isinstance(self._scores, Contributions)
        scores = replace(self._scores, loadings=self._scores.loadings[:, list(terms)])
        return SummedInfluence(self._design, scores, self._own_units[list(terms)], self.shape[2])

    def __sub__(self, other: Influence) -> "SummedInfluence":
        assert isinstance(other, SummedInfluence)
        assert isinstance(self._scores, Contributions) and isinstance(other._scores, Contributions)
        ratios = (other._own_units / self._own_units)[:, None]
        gap = _Gap(self._scores, replace(other._scores, loadings=other._scores.loadings * ratios))
        return SummedInfluence(self._design, gap, self._own_units, self.shape[2])

    def prepare(self, dependence: Dependence) -> None:
        """Have the next pass take the sums."""
        if dependence not in self._covariances:
            self._covariances[dependence] = ScoreCovariance(self._design, dependence, self._scores)

    def variances(self, dependence: Dependence, units: FloatArray) -> FloatArray:
        """Return the variance of every estimate over its term's unit."""
        sums = [each.diagonal().reshape(self.shape[1:]) for each in self._sums(dependence)]
        variances = dependence.combine_variances(sums)
        return variances * (self._own_units / units)[:, None] ** 2

    def covariance(
        self, terms: IntArray, columns: IntArray, dependence: Dependence, units: FloatArray
    ) -> FloatArray:
        """Return the joint covariance in those units, ordered by term and then by quantile."""
        places = np.add.outer(terms * self.shape[2], columns).ravel()
        ratios = np.repeat((self._own_units / units)[terms], len(columns))
        sums = [
            each[np.ix_(places, places)] * np.outer(ratios, ratios)
            for each in self._sums(dependence)
        ]
        return dependence.combine(sums)

    def _sums(self, dependence: Dependence) -> list[FloatArray]:
        self.prepare(dependence)
        return self._covariances[dependence].sums()


class PartitionedSandwich(SummedInfluence):
    """The sandwiches of several quantiles. ``instruments`` maps a block's columns to P."""

    _scores: Contributions

    def __init__(
        self,
        design: PartitionedDesign,
        centres: Sequence[Centre],
        summary: ResidualSummary,
        instruments: FloatArray,
        density: Density,
        iid: bool,
    ) -> None:
        self._quantiles = np.array([centre.q for centre in centres])
        breads = _breads(design, centres, summary.bandwidths(density), instruments, density, iid)
        self.notes = tuple(singular_jacobian(self._quantiles, np.isnan(breads[:, 0, 0])))
        own_units = np.abs(np.nan_to_num(breads)).max(axis=(0, 2))
        own_units[own_units == 0] = 1.0
        self._breads = breads / own_units[:, None]
        tied = summary.sides.tied_scores(centres)
        scores = Contributions(centres, tied, self._breads @ instruments.T)
        super().__init__(design, scores, own_units, len(centres))

    def prepare(self, dependence: Dependence) -> None:
        """Have the next pass take the sums, unless they have a closed form."""
        if not (dependence.is_independent and self._design.equal_weights):
            super().prepare(dependence)

    def variances(self, dependence: Dependence, units: FloatArray) -> FloatArray:
        """Return the variance of every estimate over its term's unit."""
        if not (dependence.is_independent and self._design.equal_weights):
            return super().variances(dependence, units)
        q = self._quantiles
        return (self._roots(units) ** 2).sum(axis=2) * q * (1 - q)

    def covariance(
        self, terms: IntArray, columns: IntArray, dependence: Dependence, units: FloatArray
    ) -> FloatArray:
        """Return the joint covariance in those units, ordered by term and then by quantile."""
        if not (dependence.is_independent and self._design.equal_weights):
            return super().covariance(terms, columns, dependence, units)
        roots = self._roots(units)[np.ix_(terms, columns)].reshape(len(terms) * len(columns), -1)
        return across_quantiles(roots, np.tile(self._quantiles[columns], len(terms)))

    def _roots(self, units: FloatArray) -> FloatArray:
        """Return J^-1 (sum P P')^(1/2), as terms by quantiles by moments. P is orthonormal."""
        ratios = self._own_units / units * np.sqrt(self._design.nobs)
        return self._breads.swapaxes(0, 1) * ratios[:, None, None]


def _breads(
    design: PartitionedDesign,
    centres: Sequence[Centre],
    bandwidths: FloatArray,
    instruments: FloatArray,
    density: Density,
    iid: bool,
) -> FloatArray:
    """Invert each Jacobian, widening its bandwidth if need be. One without an inverse is NaN."""
    regressors = design.selector("regressors")
    rows = design.equivalent
    plain = (instruments.T @ rows) @ (rows.T @ regressors) / rows.shape[1]
    breads = np.full((len(centres), *plain.shape), np.nan)
    for widening in range(_MAX_WIDENINGS):
        left = np.flatnonzero(np.isnan(breads[:, 0, 0]) & (bandwidths > 0))
        if not len(left):
            break
        widths = bandwidths[left] * 1.5**widening
        measure = Jacobians(
            [centres[j] for j in left.tolist()], widths, density, instruments, regressors
        )
        jacobians, totals = design.blocks.total(measure, "standard errors")
        for column, jacobian, total in zip(left, jacobians, totals, strict=True):
            if (bread := invert_jacobian(total * plain if iid else jacobian)) is not None:
                breads[column] = bread
    return breads


@compiled
def _zero_ties(residuals: FloatArray, tolerances: FloatArray) -> None:
    for fit in range(len(residuals)):
        row = residuals[fit]
        tolerance = tolerances[fit]
        for i in range(len(row)):
            row[i] = 0.0 if abs(row[i]) <= tolerance else row[i]


@compiled
def _sum_sides(residuals: FloatArray, weights: FloatArray, sums: FloatArray) -> None:
    for fit in range(len(residuals)):
        row = residuals[fit]
        below = tied = above = count = 0.0
        for i in range(len(row)):
            below += weights[i] if row[i] < 0 else 0.0
            tied += weights[i] if row[i] == 0 else 0.0
            above += weights[i] if row[i] > 0 else 0.0
            count += 1.0 if row[i] == 0 else 0.0
        sums[fit, 0] = below
        sums[fit, 1] = tied
        sums[fit, 2] = above
        sums[fit, 3] = count


@compiled
def _fill_histograms(
    residuals: FloatArray,
    weights: FloatArray,
    lows: FloatArray,
    highs: FloatArray,
    masses: FloatArray,
) -> None:
    """Add the weights up by bin, with all that lies beyond the ends in the outer bins."""
    for fit in range(len(residuals)):
        row = residuals[fit]
        mass = masses[fit]
        low = lows[fit]
        scale = _BINS / (highs[fit] - low)
        for i in range(len(row)):
            mass[np.uint32(min(max((row[i] - low) * scale, 0.0), _BINS - 1.0))] += weights[i]
