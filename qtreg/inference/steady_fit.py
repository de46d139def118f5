"""The kernel sandwich at one quantile, with a Jacobian from the densities of ``pooling``.

The heavy rows' own densities are unbiased but noisy. So each term's bread is corrected by them
only as far as many rows stand behind it.
"""

import numpy as np

from qtreg._rows import ALL, Rows, row_blocks
from qtreg._typing import FloatArray, IntArray
from qtreg._weighted import lesser_scale
from qtreg.inference.blocks import rows_between
from qtreg.inference.density import Density, ResidualSpread
from qtreg.inference.heaps import Heaps, score_reach
from qtreg.inference.leverage import Leverage
from qtreg.inference.moments import Moments, QuantileMoments, tied_score
from qtreg.inference.pooling import Densities, FitRows, pooled_densities
from qtreg.inference.reliability import PRIOR_ROWS
from qtreg.inference.sandwich import (
    MAX_WIDENINGS,
    bread_of,
)
from qtreg.matrix.absorbed import EffectsGram, WithinMatrix
from qtreg.matrix.base import DesignMatrix

# Beside the typical residual. Rounding the data must not take a row off the fit.
_TIE = 1e-5
_LEAST_KERNEL_ROWS = 10
# With fixed effects every row keeps this share of the mean density, so that no level drops out.
_LEAST_DENSITY = 1e-6
_LEAST_RATIO = 0.25
# Where the rows on the fit, or the heavy ones, are this share of all, their own scores matter.
_MANY_ON_FIT = 0.005
_MANY_HEAVY = 0.05
# Fewer zeros than this share of the residuals leave their spread as it is.
_FEW_ON_FIT = 0.002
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
        rank = self._leverage.rank
        rows = FitRows(self.q, residuals, weights, self.on, min(1.0, rank / max(len(self.on), 1)))
        spread = self._spread(rows)
        rows = rows._replace(scale=lesser_scale(*spread[1:]) or 1.0)
        bandwidth = density.bandwidth_for(spread, self.q)
        for _ in range(MAX_WIDENINGS if bandwidth > 0 else 0):
            kernel = density.at_zero(residuals, bandwidth)
            pooled = pooled_densities(rows, kernel, density.peak / bandwidth, self._leverage)
            if pooled.near >= _LEAST_KERNEL_ROWS or pooled.near >= self._free_rows(rows) - 1:
                self.heap = heaps.weight(residuals, weights, kernel, self.q)
                if pooled.near and self._invert(pooled, iid):
                    self._score_rows_on_fit(rows, len(pooled.heavy))
                    return
                if pooled.near >= self._free_rows(rows):
                    return
            bandwidth *= 1.5

    @staticmethod
    def _free_rows(rows: FitRows) -> int:
        return int(np.count_nonzero(rows.free_weights()))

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

    def reaches(self, terms: IntArray, errors: FloatArray) -> FloatArray:
        """Return by what inverting their own scores would multiply some terms' errors."""
        residuals = self.moments.residuals(self.coef)
        residuals[self.on] = 0.0
        sides = self.scores(ALL) - self.q
        found = np.ones(len(terms))
        for place, term in enumerate(terms):
            if errors[term] > 0:
                loadings = self.moments.weights * self.instruments.multiply(self.bread[term])
                moves = self._regressors.multiply(self._directions[:, term])
                found[place] = score_reach(residuals, sides, loadings, moves, errors[term])
        return found

    def _residuals(self, vertex: FloatArray | None) -> FloatArray:
        """Return the residuals, with zeros at the rows on the fit, and record those rows."""
        residuals = self.moments.residuals(self.coef)
        if vertex is not None:
            is_heavy = self._leverage.leverages > _HELD_BY_VERTEX
            residuals[is_heavy & (self.moments.residuals(vertex) == 0)] = 0.0
        weights = self.moments.weights
        tolerance = tie_tolerance(residuals)
        on = rows_between(residuals, -tolerance, tolerance)
        self.on = on[weights[on] > 0]
        # A smoothed fit passes through no row, but draws as many close to itself.
        if len(self.on) < (rank := min(self._leverage.rank, len(weights) - 1)):
            sizes = np.where(weights > 0, np.abs(residuals), np.inf)
            self.on = np.flatnonzero(sizes <= np.partition(sizes, rank - 1)[rank - 1] + tolerance)
        residuals[self.on] = 0.0
        return residuals

    def _spread(self, rows: FitRows) -> ResidualSpread:
        """Measure the residuals, without the zeros that any fit would have."""
        residuals, weights = rows.residuals, rows.weights
        size = len(residuals)
        rank = self._leverage.rank
        if not self.moments.equal_weights:
            weights = rows.free_weights()
        elif rank > _FEW_ON_FIT * size:
            residuals = np.delete(residuals, self.on[:rank])
            weights = weights[: len(residuals)]
        if not weights.any():
            return ResidualSpread(size, 0.0, 0.0, 0.0)
        return ResidualSpread.of(residuals, weights)._replace(size=size)

    def _invert(self, pooled: Densities, iid: bool) -> bool:
        """Set the bread and its noise under these densities, and say whether J had an inverse."""
        moments = self.moments
        weights = moments.weights
        densities = np.full(len(weights), pooled.mean) if iid else pooled.values
        needs_directions = self.heap > 0 or (len(pooled.heavy) > 0 and not iid)
        if moments.regressors.effects is not None:
            densities = np.maximum(densities, _LEAST_DENSITY * pooled.mean)
            gram = EffectsGram(moments.regressors.effects, weights * densities)
            self.instruments = WithinMatrix.of(moments.instruments.explicit, gram)
            self._regressors = WithinMatrix.of(moments.regressors.explicit, gram)
        jacobian = Moments(self._regressors, self.instruments, weights).jacobian(densities)
        if (bread := bread_of(jacobian, self._combination)) is None:
            return False
        shares = 1 / len(weights) if iid else self._leverage.jacobian_shares
        self.noise = self.noise + pooled.excess * shares
        self.bread = bread
        if needs_directions:
            self._find_directions(densities)
        if len(pooled.heavy) and not iid:
            self.bread = bread / self._ratios(pooled)[:, None]
        return True

    def _find_directions(self, densities: FloatArray) -> None:
        """Find how all the coefficients move with each: J^-1 (sum w f P P') J^-T, by columns."""
        gram = self.instruments.gram(self.moments.weights * densities)
        scaled = self.bread / np.abs(self.bread).max(axis=1, keepdims=True)
        directions = self.bread @ gram @ scaled.T
        self._directions = directions / directions.diagonal()

    def _ratios(self, pooled: Densities) -> FloatArray:
        """Return by what each term's density differs from the pooled one, as far as it is known."""
        ratios = np.zeros(len(self.bread))
        for some in row_blocks(len(pooled.heavy), 4 * len(ratios), in_cache=False):
            rows = pooled.heavy[some]
            parts = self.instruments.multiply(self.bread.T, rows)
            parts *= self._regressors.multiply(self._directions, rows)
            ratios += (self.moments.weights[rows] * pooled.gaps[some]) @ parts
        return np.maximum(1 + ratios / (1 + PRIOR_ROWS * self.noise), _LEAST_RATIO)

    def _score_rows_on_fit(self, rows: FitRows, heavy: int) -> None:
        _, residuals, weights, _, pinned, _ = rows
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


def tie_tolerance(residuals: FloatArray) -> float:
    """Return the size up to which a residual counts as on the fit."""
    sample = np.sort(np.abs(residuals[:: len(residuals) // 500 + 1]))
    return float(_TIE * sample[len(sample) // 2] + 1e-9 * sample.sum() / len(sample))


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
