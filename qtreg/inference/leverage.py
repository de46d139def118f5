"""Each unit's leverage in an estimate, and what it implies for the estimate's variance.

Every estimator names a working model: weighted least squares on columns Q and any fixed effects.
It depends on neither the quantile nor the spelling of the columns. A row has the loading a in an
estimate, and the leverage h. With errors of variance one and correlation rho within clusters, a
unit g, which is a cluster or else a row, adds to the estimate's variance

    v = (1 - rho) sum a^2 + rho (sum a)^2.

The fit absorbs some of the unit's errors, so the sandwich finds only m there, on average. That is
a^2 (1 - h) for a row. For a cluster, with c = w ((1 - rho) a + rho sum a), it is about

    m = v - (Q'a)'(Q'c) / sum w,    less a like part for each factor of fixed effects.

The variance is multiplied by sum v / sum m. Its degrees of freedom are (sum m)^2 over the sum of
the squared covariances of the units' parts (Bell and McCaffrey 2002; Imbens and Kolesár 2016). Two
bounds on that sum need no matrix of units by units, and the lesser is taken:

    sum m v    and    sum m^2 + the sum over pairs of distinct units of (v - m) (v - m).

The estimate rests on (sum v)^2 / sum v^2 units (Carter, Schnepel and Steigerwald 2017).
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qtreg._jit import compiled
from qtreg._rows import ALL, merge_all
from qtreg._typing import FloatArray, IntArray
from qtreg._weighted import effective_count
from qtreg.inference.clusters import Clusters, sums_by
from qtreg.inference.dependence import Dependence
from qtreg.inference.reliability import Reliability
from qtreg.matrix.absorbed import EffectsGram, with_effects
from qtreg.matrix.base import DesignMatrix
from qtreg.matrix.dense import DenseMatrix
from qtreg.matrix.effects import FixedEffects, is_constant_within
from qtreg.solvers.orthonormal import Orthonormal, orthonormal

# The least share of a unit's variance that counts as left in its residuals.
LEAST_LEFT = 1e-9
_LIGHT_CLUSTER = 0.005


def ramp(values: FloatArray | float, low: float, high: float) -> FloatArray:
    """Rise straight from zero at ``low`` to one at ``high``, so that nothing jumps."""
    return np.minimum(np.maximum((values - low) / (high - low), 0.0), 1.0)


# Between these leverages in a local fit, a row's own estimate gives way to the pooled one.
POOLING = (0.1, 0.4)


class UnitSums(NamedTuple):
    """By term, the sums over units of v, v^2, m, m v and m^2."""

    variance: FloatArray
    squares: FloatArray
    found: FloatArray
    products: FloatArray
    found_squares: FloatArray

    @classmethod
    def of(cls, v: FloatArray, m: FloatArray) -> "UnitSums":
        """Add up a block, given as units by terms."""
        vv, mv, mm = (np.einsum("gj,gj->j", *pair) for pair in ((v, v), (m, v), (m, m)))
        return cls(v.sum(axis=0), vv, m.sum(axis=0), mv, mm)

    @property
    def units(self) -> FloatArray:
        """How many equal units each estimate rests on."""
        return self.variance**2 / self.squares

    def reliability(self, rows: FloatArray, textbook_factor: float = 1.0) -> Reliability:
        """Return the figures, for a sandwich that already has some factor such as G / (G - 1)."""
        paired = (self.variance - self.found) ** 2 - self.squares + 2 * self.products
        spread = np.clip(paired, self.found_squares, self.products)
        df = np.minimum(self.found**2 / spread, self.units)
        # With nothing left of the residuals there is nothing to scale up.
        factors = np.where(self.found > 1e-6 * self.variance, self.variance / self.found, 1.0)
        figures = factors / textbook_factor, df, self.units, rows
        return Reliability(*(each[:, None] for each in figures))


class Leverage:
    """A working model of the outcome ``y``, with a term for each column of ``coordinates``.

    Parameters
    ----------
    regressors
        The terms' own columns, if those of the coordinates are only their instruments.
    terms
        The terms that are of interest.
    """

    def __init__(
        self,
        coordinates: Orthonormal,
        y: FloatArray,
        regressors: DesignMatrix | None = None,
        terms: slice = ALL,
    ) -> None:
        self.weights = coordinates.weights
        self.effects = coordinates.matrix.effects
        self._basis = coordinates.matrix.explicit
        self._y = y
        self._regressors = None if regressors is None else regressors.explicit
        self._total = float(self.weights.sum())
        maps = coordinates.inverse
        if self._regressors is not None:
            maps = stable_inverse(self._basis.cross(self._regressors, self.weights) / self._total)
        self._maps = maps
        # No figure depends on a term's unit, which could take fourth powers out of range.
        sizes = np.abs(maps[terms]).max(axis=1, keepdims=True, initial=0.0)
        self._loadings = (maps[terms] / sizes).T
        self._by_clusters: dict[Clusters, Reliability] = {}

    @classmethod
    def of_contrast(
        cls,
        contrast: FloatArray,
        controls: FloatArray,
        weights: FloatArray,
        y: FloatArray,
        effects: FixedEffects | None = None,
    ) -> "Leverage":
        """Return the model of one estimate: the coefficient of a contrast beside some controls."""
        matrix = with_effects(np.vstack([contrast, controls.T]).T, effects)
        return cls(orthonormal(matrix, weights), y, terms=slice(0, 1))

    def reliability(self, dependence: Dependence) -> Reliability:
        """Return each term's figures. Two-way clusters take those of the weaker dimension."""
        if not dependence.dimensions:
            return self._by_rows
        for clusters in dependence.dimensions:
            if clusters not in self._by_clusters:
                self._by_clusters[clusters] = self._clustered(clusters)
        found = [self._by_clusters[clusters] for clusters in dependence.dimensions]
        return found[0].beside(found[-1])

    @cached_property
    def rank(self) -> int:
        """The number of coefficients, free effects included."""
        if (effects := self.effects) is None:
            return self._basis.shape[1]
        return self._basis.shape[1] + 1 + sum(effects.counts[f] - 1 for f in effects.unnested)

    @cached_property
    def leverages(self) -> FloatArray:
        """Each row's h. Factors are taken as if each were balanced in the others."""
        if self.effects is None:
            return np.minimum(self._in_columns, 1.0)
        left = np.prod([1 - shares for _, shares in self._shares_of_levels()], axis=0)
        return np.minimum(1 - left + self._in_columns, 1.0)

    @cached_property
    def greatest_mean(self) -> float:
        """The greatest, over the terms, of the mean of h by the rows' shares of the variance."""
        sums = self._row_sums[0]
        return float(np.max(1 - sums.found / sums.variance, initial=0.0))

    @cached_property
    def retained(self) -> FloatArray:
        """What a row's residual keeps of its error's variance: 1 - 2 h + sum over k of H_ik^2."""
        weights = self.weights
        if weights.min() == weights.max():
            return 1 - self.leverages
        retained = np.ones(len(weights))
        for places, shares in self._shares_of_levels():
            retained *= 1 - 2 * shares + np.bincount(places, shares**2)[places]
        middle = self._basis.gram((weights / self._total) ** 2)
        for rows in self._basis.blocks():
            squares = np.einsum(
                "ik,ik->i", self._basis.multiply(middle, rows), self._basis.rows(rows)
            )
            retained[rows] += squares - 2 * self._in_columns[rows]
        return np.maximum(retained, 0.0)

    def fitted(self, values: FloatArray) -> FloatArray:
        """Return H times a vector: its fit by the columns and the effects."""
        coef = self._basis.transpose_multiply(self.weights * values) / self._total
        fitted = self._basis.multiply(coef)
        if self._effects_gram is not None:
            fitted += values - self._effects_gram.regress(values)[1]
        return fitted

    @cached_property
    def jacobian_shares(self) -> FloatArray:
        """One over the number of rows behind each term's Jacobian, if all had the same density.

        A row's density moves the logarithm of a standard error by its share of sum a m, where m is
        the move of its fitted value that goes with a move of the term. This is the sum of the
        squares of those shares.
        """
        return self._row_sums[1]

    @cached_property
    def _in_columns(self) -> FloatArray:
        return self._basis.squared_row_norms() * (self.weights / self._total)

    @cached_property
    def _effects_gram(self) -> EffectsGram | None:
        return None if self.effects is None else EffectsGram(self.effects, self.weights)

    def _shares_of_levels(self) -> Iterator[tuple[IntArray, FloatArray]]:
        """Yield, for each factor, the rows' levels and their shares of its weight."""
        for places in self._factors():
            totals = np.bincount(places, self.weights)
            yield places, self.weights / np.where(totals > 0, totals, 1.0)[places]

    def _factors(self) -> list[IntArray]:
        effects = self.effects
        return [] if effects is None else [effects.places[f] for f in effects.unnested]

    @cached_property
    def _by_rows(self) -> Reliability:
        sums = self._row_sums[0]
        return sums.reliability(sums.units)

    @cached_property
    def _row_sums(self) -> tuple[UnitSums, FloatArray]:
        """The sums with each row as a unit, and the ``jacobian_shares``, from one pass."""
        left = np.maximum(1 - self.leverages, LEAST_LEFT)
        weights = self.weights * (len(left) / self._total)
        regressors = self._regressors
        if regressors is not None and self._effects_gram is not None:
            regressors = DenseMatrix(self._effects_gram.regress(regressors.rows(ALL))[1])
        directions = self._maps @ self._loadings

        def measure(rows: slice) -> FloatArray:
            loadings = np.ascontiguousarray(self._basis.multiply(self._loadings, rows).T)
            moves = loadings
            if regressors is not None:
                moves = np.ascontiguousarray(regressors.multiply(directions, rows).T)
            sums = np.empty((7, len(loadings)))
            _sum_over_rows(loadings, moves, weights[rows], left[rows], sums)
            return sums

        sums = self._basis.sum_blocks(measure, (7, self._loadings.shape[1]))
        return UnitSums(*sums[:5]), sums[6] / sums[5] ** 2

    def _clustered(self, clusters: Clusters) -> Reliability:
        # The loadings add up to zero in a level, so one that lies inside a cluster takes nothing.
        crossing = [f for f in self._factors() if not is_constant_within(clusters.codes, f)]
        levels = [(places, np.bincount(places, self.weights).astype(float)) for places in crossing]
        by_rows = self._by_rows
        in_levels = sum(self.weights / totals[places] for places, totals in levels)
        leverages = clusters.sums(self._in_columns + in_levels)
        if leverages.max() < _LIGHT_CLUSTER:
            # No cluster has more than its leverage of any variance, so G / (G - 1) is enough.
            units = np.minimum(effective_count(leverages), by_rows.rows)
            return Reliability(np.ones_like(units), units, units, by_rows.rows)
        rho = self._correlation(clusters)
        width = sum(self._loadings.shape)
        batches = clusters.batches(4 * width)
        sums = merge_all(self._cluster_sums(rows, rho, levels) for rows in batches)
        return sums.reliability(by_rows.rows[:, 0], clusters.factors[0])

    def _cluster_sums(
        self, rows: IntArray, rho: float, levels: list[tuple[IntArray, FloatArray]]
    ) -> UnitSums:
        """Measure clusters of one size, whose ``rows`` are given as clusters by rows."""
        count, size = rows.shape
        basis = np.ascontiguousarray(self._basis.rows(rows.ravel()))
        weights = self.weights[rows][:, :, None]
        a = (basis @ self._loadings).reshape(count, size, -1) * weights
        a *= len(self.weights) / self._total
        c = (1 - rho) * a + rho * a.sum(axis=1, keepdims=True)
        v = np.einsum("gij,gij->gj", a, c)
        c *= weights
        basis = basis.reshape(count, size, -1)
        if size < basis.shape[2]:
            pair = basis @ basis.transpose(0, 2, 1) @ a, c
        else:
            pair = basis.transpose(0, 2, 1) @ a, basis.transpose(0, 2, 1) @ c
        m = v.copy()
        for places, totals in levels:
            keys = np.arange(count)[:, None] * len(totals) + places[rows]
            cells, members = np.unique(keys.ravel(), return_inverse=True)
            first, second = (sums_by(members, x.reshape(rows.size, -1), len(cells)) for x in (a, c))
            taken = first * second / np.maximum(totals[cells % len(totals), None], 1e-300)
            m *= 1 - sums_by(cells // len(totals), taken, count) / np.maximum(v, 1e-300)
        m -= np.einsum("gij,gij->gj", *pair) / self._total
        return UnitSums.of(v, np.clip(m, LEAST_LEFT * v, v))

    def _correlation(self, clusters: Clusters) -> float:
        """Return rho, from the residuals' signs. Each cluster counts by its rows, not its pairs."""
        residuals = self._y - self.fitted(self._y)
        residuals -= np.median(residuals)
        signs = np.sign(np.round(residuals / (np.abs(residuals).mean() or 1.0), 5))
        return within_correlation(*(clusters.sums(x) for x in (signs, signs**2, signs * 0 + 1)))


@compiled
def _sum_over_rows(
    loadings: FloatArray, moves: FloatArray, weights: FloatArray, left: FloatArray, sums: FloatArray
) -> None:
    """Fill each term's column with the ``UnitSums``, and the sums of a m and its square."""
    for j in range(len(loadings)):
        variance = squares = found = products = found_squares = total = total_squares = 0.0
        for i in range(len(weights)):
            a = weights[i] * loadings[j, i]
            v = a * a
            variance += v
            squares += v * v
            found += v * left[i]
            products += v * v * left[i]
            found_squares += v * v * left[i] * left[i]
            total += a * moves[j, i]
            total_squares += v * moves[j, i] * moves[j, i]
        values = variance, squares, found, products, found_squares, total, total_squares
        for place, value in enumerate(values):
            sums[place, j] = value


def within_correlation(totals: FloatArray, squares: FloatArray, sizes: FloatArray) -> float:
    """Return the mean product of two signs in a cluster, given each cluster's sums."""
    pairs, count = sign_pairs(totals, squares, sizes)
    return float(np.clip(pairs / max(count, 1), 0, 1))


def sign_pairs(totals: FloatArray, squares: FloatArray, sizes: FloatArray) -> FloatArray:
    """Return the two sums over clusters whose ratio is that mean."""
    return np.array([((totals**2 - squares) / sizes).sum(), (sizes - 1).sum()])


def stable_inverse(matrix: FloatArray) -> FloatArray:
    """Invert a matrix whatever the units of its columns, even if the instruments are useless."""
    sizes = np.abs(matrix).max(axis=0)
    sizes[sizes == 0] = 1.0
    try:
        return np.linalg.inv(matrix / sizes) / sizes[:, None]
    except np.linalg.LinAlgError:
        return np.eye(len(matrix)) / sizes[:, None]
