"""The kernel sandwich with a Jacobian that rows of high leverage cannot upset.

A quantile fit passes through as many rows as it has coefficients, and those tend to be the rows of
high leverage. The kernel gives them its peak k(0) whatever their density is, so Powell's Jacobian
depends on which rows they happen to be.

Let fbar be the mean density of the other rows, over a row's relative spread. Its leverage inside
the kernel is then h k(0) / fbar. As that passes through ``POOLING``, its density f moves from its
own k to fbar. Few rows can be so heavy, and without any this is Powell's Jacobian. Their own
densities are unbiased but noisy, so each term's bread is corrected by them only as far as many rows
stand behind it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qtreg._rows import ALL, Rows, row_blocks
from qtreg._threads import ROWS_FOR_THREADS, thread_map
from qtreg._typing import FloatArray, IntArray
from qtreg.inference.density import Density, ResidualSpread
from qtreg.inference.dependence import Dependence
from qtreg.inference.heaps import Heaps, score_reach
from qtreg.inference.influence import Influence, RowInfluence
from qtreg.inference.leverage import POOLING, Leverage, ramp
from qtreg.inference.moments import Moments, QuantileMoments, tied_score
from qtreg.inference.reliability import PRIOR_ROWS, Reliability
from qtreg.inference.sandwich import (
    MAX_WIDENINGS,
    ClosedFormMeat,
    bread_of,
    score_covariance,
    singular_jacobian,
)
from qtreg.inference.uncertainty import standard_errors
from qtreg.matrix.absorbed import EffectsGram, WithinMatrix
from qtreg.matrix.base import DesignMatrix

# Beside the typical residual. Rounding the data must not take a row off the fit.
_TIE = 1e-5
_LEAST_KERNEL_ROWS = 10
# With fixed effects every row keeps this share of the mean density, so that no level drops out.
_LEAST_DENSITY = 1e-6
_LEAST_RATIO = 0.25
# Rows that would be heavy with a spread so many times the usual one have theirs measured.
_WIDEST_SCALE = 4.0
# Where the rows on the fit, or the heavy ones, are this share of all, their own scores matter.
_MANY_ON_FIT = 0.005
_MANY_HEAVY = 0.05
# A fit that has stepped off a vertex still counts as passing through its rows of such leverage.
_HELD_BY_VERTEX = 0.01


class SteadyFit:
    """The sandwich at one quantile.

    Attributes
    ----------
    on, on_scores
        The rows on the fit, in order, and their scores.
    bread
        NaN if the Jacobian has no inverse.
    instruments
        P, less its regression on any fixed effects under the weights w f.
    noise
        By term, the relative variance of the density in its Jacobian.
    heap
        How far the kernel rests on heaps of the outcome, from zero to one.
    score_share
        The share of q (1 - q) that the scores have, given that those on the fit lie in between.
    """

    def __init__(
        self,
        moments: QuantileMoments,
        coef: FloatArray,
        q: float,
        leverage: Leverage,
        combination: FloatArray | None,
    ) -> None:
        self.moments = moments
        self.coef = coef
        self.q = q
        self._leverage = leverage
        self._combination = combination
        self.instruments = moments.instruments.explicit
        self._regressors = moments.regressors.explicit
        self.bread = np.full((self._regressors.shape[1], self.instruments.shape[1]), np.nan)
        self.noise = np.zeros(len(self.bread))
        self.heap = 0.0
        self.score_share = 1.0
        self.on: IntArray = np.zeros(0, np.intp)
        self.on_scores = np.zeros(0)

    def measure(self, density: Density, iid: bool, heaps: Heaps, vertex: FloatArray | None) -> None:
        """Find the bread, widening the kernel until enough rows carry weight to invert J."""
        residuals = self._residuals(vertex)
        weights = self.moments.weights
        # On a mass, only some of the rows on the fit owe their place to it.
        pinned = min(1.0, self._leverage.rank / max(len(self.on), 1))
        free = weights.copy()
        free[self.on] *= 1 - pinned
        bandwidth = density.bandwidth_for(self._spread(residuals, free), self.q)
        if not bandwidth > 0:
            return
        rows_in_play = int(np.count_nonzero(free))
        for _ in range(MAX_WIDENINGS):
            kernel = density.at_zero(residuals, bandwidth)
            near = np.count_nonzero(kernel * free > 1e-3 / bandwidth * free)
            if near >= min(_LEAST_KERNEL_ROWS, max(rows_in_play - 1, 1)):
                peak = float(density.at_zero(np.zeros(1), bandwidth)[0])
                pooled = self._pool(residuals, kernel, free, peak, pinned, iid)
                self.heap = heaps.weight(residuals, weights, kernel, self.q)
                if self._invert(pooled, iid):
                    self._score_rows_on_fit(residuals, len(pooled.heavy), pinned)
                    return
                if near == rows_in_play:
                    return
            bandwidth *= 1.5

    def scores(self, rows: Rows) -> FloatArray:
        """Return psi at some rows."""
        scores = self.q - (self.moments.residuals(self.coef, rows) < 0)
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(len(self.moments.y))
            inside = slice(*self.on.searchsorted([start, stop]))
            scores[self.on[inside] - start] = self.on_scores[inside]
        elif len(self.on):
            places = self.on.searchsorted(rows).clip(max=len(self.on) - 1)
            hits = self.on[places] == rows
            scores[hits] = self.on_scores[places[hits]]
        return scores

    def reach(self, term: int, error: float) -> float:
        """Return the standard error that inverting one term's own score would imply."""
        loadings = self.moments.weights * self.instruments.multiply(self.bread[term])
        moves = self._regressors.multiply(self._directions[:, term])
        residuals = self.moments.residuals(self.coef)
        residuals[self.on] = 0.0
        return score_reach(residuals, self.scores(ALL) - self.q, loadings, moves, error)

    def _residuals(self, vertex: FloatArray | None) -> FloatArray:
        """Return the residuals, with zeros at the rows on the fit, and record those rows."""
        residuals = self.moments.residuals(self.coef)
        if vertex is not None:
            is_heavy = self._leverage.leverages > _HELD_BY_VERTEX
            residuals[is_heavy & (self.moments.residuals(vertex) == 0)] = 0.0
        sizes = np.abs(residuals)
        tolerance = tie_tolerance(sizes)
        if not self.moments.equal_weights:
            sizes[self.moments.weights == 0] = np.inf
        self.on = np.flatnonzero(sizes <= tolerance)
        # A smoothed fit passes through no row, but draws as many close to itself.
        if len(self.on) < (rank := min(self._leverage.rank, len(sizes) - 1)):
            self.on = np.flatnonzero(sizes <= np.partition(sizes, rank - 1)[rank - 1] + tolerance)
        residuals[self.on] = 0.0
        return residuals

    def _spread(self, residuals: FloatArray, free: FloatArray) -> ResidualSpread:
        """Measure the residuals, without the zeros that any fit would have."""
        size = len(residuals)
        if self.moments.equal_weights:
            residuals = np.delete(residuals, self.on[: self._leverage.rank])
            free = self.moments.weights[: len(residuals)]
        if not free.any():
            return ResidualSpread(size, 0.0, 0.0, 0.0)
        return ResidualSpread.of(residuals, free)._replace(size=size)

    def _pool(
        self,
        residuals: FloatArray,
        kernel: FloatArray,
        free: FloatArray,
        peak: float,
        pinned: float,
        iid: bool,
    ) -> "_Densities":
        """Return each row's f, and the unbiased densities of the heavy rows."""
        leverage = self._leverage
        weights = self.moments.weights
        retained = max(float(weights @ leverage.retained), 1e-300)
        mean = float(free @ kernel) / retained
        heavy = np.flatnonzero(leverage.leverages > POOLING[0] * mean / peak / _WIDEST_SCALE)
        relative = relative_densities(residuals, free, leverage, heavy)
        shares = ramp(leverage.leverages[heavy] * peak / (mean * relative), *POOLING)
        heavy, relative, shares = (each[shares > 0] for each in (heavy, relative, shares))
        if not len(heavy):
            return _Densities(kernel, mean, heavy, np.zeros(0))
        h = leverage.leverages[heavy]
        # In a group of two to four rows, the score moves by other than a half when a row trades
        # places with the one on the fit. That depends on how many of its neighbours lie below.
        halfway = self.q - (residuals < 0)
        halfway[self.on] = self.q - 0.5
        below = np.clip(0.5 + leverage.fitted(halfway)[heavy] / h, 0, 1)
        jumps = 1 + np.sign(residuals[heavy]) * (2 * below - 1) * ramp(pinned, 0.25, 0.75)
        draws = (kernel * free)[heavy] / weights[heavy]
        mean += float((weights[heavy] * shares * draws) @ (jumps - 1)) / retained
        own = draws * jumps / np.maximum(leverage.retained[heavy], 0.02)
        densities = kernel.copy()
        densities[heavy] += shares * (mean * relative - kernel[heavy])
        return _Densities(densities, mean, heavy, shares * (own - mean * relative))

    def _invert(self, pooled: "_Densities", iid: bool) -> bool:
        """Set the bread and its noise under these densities, and say whether J had an inverse."""
        moments = self.moments
        weights = moments.weights
        densities = np.full(len(weights), pooled.mean) if iid else pooled.densities
        needs_directions = self.heap > 0 or (len(pooled.heavy) > 0 and not iid)
        if moments.regressors.effects is not None:
            densities = np.maximum(densities, _LEAST_DENSITY * pooled.mean)
            gram = EffectsGram(moments.regressors.effects, weights * densities)
            self.instruments = WithinMatrix.of(moments.instruments.explicit, gram)
            self._regressors = WithinMatrix.of(moments.regressors.explicit, gram)
        jacobian = Moments(self._regressors, self.instruments, weights).jacobian(densities)
        if (bread := bread_of(jacobian, self._combination)) is None:
            return False
        own = pooled.unbiased()
        weighted = weights * own
        excess = max(float(weighted @ own / (weighted.sum() or 1.0)) / pooled.mean - 1, 0.0)
        shares = 1 / len(own) if iid else self._leverage.jacobian_shares
        self.noise = self.noise + excess * shares
        self.bread = bread
        if needs_directions:
            self._find_directions(densities)
        if len(pooled.heavy) and not iid:
            self.bread = bread / self._ratios(pooled)[:, None]
        return True

    def _find_directions(self, densities: FloatArray) -> None:
        """Find how all the coefficients move with each: J^-1 (sum w f P P') J^-T, by columns."""
        gram = Moments(self.instruments, self.instruments, self.moments.weights).jacobian(densities)
        scaled = self.bread / np.abs(self.bread).max(axis=1, keepdims=True)
        directions = self.bread @ gram @ scaled.T
        self._directions = directions / directions.diagonal()

    def _ratios(self, pooled: "_Densities") -> FloatArray:
        """Return by what each term's density differs from the pooled one, as far as it is known."""
        ratios = np.zeros(len(self.bread))
        for some in row_blocks(len(pooled.heavy), 4 * len(ratios), in_cache=False):
            rows = pooled.heavy[some]
            parts = self.instruments.multiply(self.bread.T, rows)
            parts *= self._regressors.multiply(self._directions, rows)
            ratios += (self.moments.weights[rows] * pooled.gaps[some]) @ parts
        return np.maximum(1 + ratios / (1 + PRIOR_ROWS * self.noise), _LEAST_RATIO)

    def _score_rows_on_fit(self, residuals: FloatArray, heavy: int, pinned: float) -> None:
        weights = self.moments.weights
        size = len(residuals)
        self.on_scores = np.full(len(self.on), tied_score(residuals, weights, self.q))
        if self._leverage.rank > _MANY_ON_FIT * size or heavy > _MANY_HEAVY * size:
            scores = self.q - (residuals < 0)
            scores[self.on] = self.on_scores
            instruments = self.instruments
            if self._combination is not None:
                instruments = instruments.transformed(self._combination)
            changes = dual_changes(instruments, self._leverage, weights, scores, self.on)
            self.on_scores = np.clip(self.on_scores + changes, self.q - 1, self.q)
        below = self.q - self.on_scores
        self.score_share = 1 - pinned * float(below @ (1 - below)) / size / (self.q * (1 - self.q))


class _Densities(NamedTuple):
    """Each row's f, their mean, and how far the ``heavy`` rows' unbiased densities lie from f."""

    densities: FloatArray
    mean: float
    heavy: IntArray
    gaps: FloatArray

    def unbiased(self) -> FloatArray:
        if not len(self.heavy):
            return self.densities
        own = self.densities.copy()
        own[self.heavy] += self.gaps
        return own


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


def tie_tolerance(sizes: FloatArray) -> float:
    """Return the size up to which a residual counts as on the fit, given the sizes of all."""
    sample = np.sort(sizes[:: len(sizes) // 500 + 1])
    return float(_TIE * sample[len(sample) // 2] + 1e-9 * sample.mean())


def dual_changes(
    instruments: DesignMatrix,
    leverage: Leverage,
    weights: FloatArray,
    scores: FloatArray,
    on: IntArray,
) -> FloatArray:
    """Return the least change to the scores of the rows ``on`` the fit that solves the moments.

    The scores are then the dual solution of the linear program, however its effects are spelled.
    """
    near = 1e-7 * weights
    near[on] += weights[on]
    totals = weights * scores
    changes = np.zeros(len(on))
    if (effects := leverage.effects) is not None:
        gram = EffectsGram(effects, near)
        instruments = WithinMatrix.of(instruments, gram)
        changes -= effects.multiply(gram.solve(effects.totals(totals)), on)
    coef = instruments.solve_gram(near, instruments.transpose_multiply(totals), ridge=1e-14)
    return changes if coef is None else changes - instruments.multiply(coef, on)


class SteadySandwiches(ClosedFormMeat):
    """The steady sandwiches of several quantiles, with the arguments of ``SandwichInfluence``.

    Parameters
    ----------
    leverage
        The working model, under the weights of the moments or near them.
    vertices
        The linear program's solutions, if ``params`` are a step away from them.
    """

    def __init__(
        self,
        moments: Sequence[QuantileMoments],
        params: FloatArray,
        quantiles: FloatArray,
        density: Density,
        leverage: Leverage,
        *,
        combinations: Sequence[FloatArray | None] | None = None,
        iid: bool = False,
        who: str = "data",
        vertices: FloatArray | None = None,
    ) -> None:
        self.quantiles = quantiles
        self._moments = moments[0]
        self._shared = all(each is moments[0] for each in moments)
        self.shape = (*moments[0].regressors.explicit.shape, len(quantiles))
        heaps = Heaps(moments[0].y)

        def measured(column: int) -> SteadyFit:
            combination = combinations[column] if combinations else None
            fit = SteadyFit(
                moments[column], params[:, column], quantiles[column], leverage, combination
            )
            if np.isfinite(fit.coef).all():
                own = density.at_quantile(len(quantiles), column)
                fit.measure(own, iid, heaps, None if vertices is None else vertices[:, column])
            return fit

        columns = range(len(quantiles))
        self.fits = thread_map(measured, columns, pays=self.shape[0] >= ROWS_FOR_THREADS)
        singular = np.array([np.isnan(fit.bread).any() for fit in self.fits])
        self.notes = tuple(singular_jacobian(quantiles, singular, who))

    def reliability(
        self, working: Reliability, dependence: Dependence, own: Influence
    ) -> Reliability:
        """Add the densities' noise to a working model's figures, and widen the errors on heaps.

        ``own`` is the influence that the estimate has built on these sandwiches.
        """
        noise = np.array([fit.noise for fit in self.fits]).T
        if own is self and self.has_closed_form(dependence):
            working = working.with_known_meat()
        found = working.with_density(noise)
        if not any(fit.heap for fit in self.fits):
            return found
        factors = np.array(found.spread(noise.shape).factors)
        errors = standard_errors(own, dependence) * np.sqrt(factors)
        for term, column in zip(*np.nonzero(errors > 0), strict=True):
            if (fit := self.fits[column]).heap:
                error = errors[term, column]
                shortfall = max(fit.reach(term, error) / error - 1, 0.0)
                factors[term, column] *= (1 + fit.heap * shortfall) ** 2
        return found._replace(factors=factors)

    def block(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return J^-1 w psi P."""
        return self.weighted_block(rows, terms, columns, None)

    def weighted_block(
        self, rows: Rows, terms: IntArray, columns: IntArray, weights: float | None
    ) -> FloatArray:
        """Return J^-1 psi P times a weight, or the rows' own, as rows by terms by quantiles."""
        block = self._loadings(rows, terms, columns).T
        for loaded, column in zip(block, columns, strict=True):
            fit = self.fits[column]
            loaded *= fit.scores(rows) * (weights or fit.moments.weights[rows])
        return block.T

    def has_closed_form(self, dependence: Dependence) -> bool:
        """Whether the rows are independent, with equal weights and one P for all quantiles."""
        return dependence.is_independent and self._shared and self._moments.equal_weights

    def variances(self, dependence: Dependence, units: FloatArray) -> FloatArray:
        """Return the variance of every estimate over its term's unit."""
        if not self._has_own_instruments(dependence):
            return super().variances(dependence, units)
        squares = self._known_parts().variances(dependence, units)
        return squares * score_covariance(self.quantiles, self.quantiles)

    def covariance(
        self, terms: IntArray, columns: IntArray, dependence: Dependence, units: FloatArray
    ) -> FloatArray:
        """Return the joint covariance in those units, ordered by term and then by quantile."""
        if not self._has_own_instruments(dependence):
            return super().covariance(terms, columns, dependence, units)
        products = self._known_parts().covariance(terms, columns, dependence, units)
        q = np.tile(self.quantiles[columns], len(terms))
        return products * score_covariance(q[:, None], q)

    def roots(self, terms: IntArray, columns: IntArray, units: FloatArray) -> FloatArray:
        """Return J^-1 (sum w^2 P P')^(1/2) in the terms' units."""
        breads = np.stack([self.fits[column].bread[terms] for column in columns], axis=1)
        breads *= self._shrinkage[columns, None] / units[terms, None, None]
        roots = breads.reshape(-1, breads.shape[2]) @ self._moments.meat_root
        return roots.reshape(breads.shape)

    @property
    def _shrinkage(self) -> FloatArray:
        return np.sqrt([max(fit.score_share, 0.0) for fit in self.fits])

    def _has_own_instruments(self, dependence: Dependence) -> bool:
        """Whether the meat is known, but fixed effects give each quantile another P."""
        return self.has_closed_form(dependence) and self._moments.regressors.effects is not None

    def _known_parts(self) -> Influence:
        """Return the rows' contributions for scores of size one."""
        return RowInfluence(self._loadings, self.shape) * (
            self._shrinkage * self._moments.weights[0]
        )

    def _loadings(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return J^-1 P, as rows by terms by quantiles."""
        matrix = self.fits[columns[0]].instruments
        instruments = matrix.rows(rows)
        block = np.empty((len(columns), len(terms), len(instruments)))
        for loaded, column in zip(block, columns, strict=True):
            fit = self.fits[column]
            if fit.instruments is not matrix:
                matrix = fit.instruments
                instruments = matrix.rows(rows)
            np.matmul(fit.bread[terms], instruments.T, out=loaded)
        return block.T
