"""The slopes' moments once fixed effects are eliminated (Kato, Galvao and Montes-Rojas 2012).

Let P~ be the instruments less their regression on the effects under the weights w f. The effects'
errors then drop out, and the slopes' error is J^-1 sum w psi P~, with J = sum w f P~ R'.

That regression gives each row a share h of its level, and few rows carry the kernel. It shrinks J
by 1 - sum h^2 and scales the variance of a row's P~ by 1 - 2 h + sum h^2, where the sums run over
the level. Both are undone here. A group's scores sum to zero, so their total with P~ owes nothing
to the regression, and is left as it was.

A fitted effect puts one row of its group on the fit and draws the others near, so in a short panel
a kernel on the residuals finds far too high a density. Each row is therefore measured against the
quantile t of the *other* rows of its group, which its own error cannot have moved:

    f = the mean of K((e - t(u)) / h) / h over u from q W - w to q W,

where W is the group's weight, w the row's, and t(u) the others' residual at cumulative weight u.
Those are the points at which the row's score falls as its residual does.
"""

from dataclasses import dataclass

import numpy as np

from qtreg._rows import ALL, Rows
from qtreg._typing import FloatArray, IntArray
from qtreg._weighted import effective_count
from qtreg.inference.density import Density
from qtreg.inference.moments import Block, Moments
from qtreg.inference.sandwich import SandwichInfluence
from qtreg.matrix.absorbed import AbsorbedMatrix, EffectsGram, WithinMatrix
from qtreg.matrix.base import DesignMatrix
from qtreg.matrix.effects import FixedEffects
from qtreg.matrix.group_quantiles import group_quantiles

# This share of the mean density serves a level that has no row near the fit.
_FLOOR = 1e-3
_SHRINKAGE = 0.4
# Levels that nest leave a further factor nothing to do, so its corrections are bounded.
_LEAST_LEFT = (1e-9, 0.25)
# In units of a weight, and of a typical residual.
_NUDGE = 1e-7
_TIE = 1e-8


class PanelMoments(Moments):
    """Moments whose regressors and instruments end in absorbed fixed effects."""

    def at(self, residuals: FloatArray, q: float) -> "PanelBlock":
        """Return all the rows at one fit."""
        return PanelBlock(self, residuals, q)


def moments_for(
    regressors: DesignMatrix, instruments: DesignMatrix, weights: FloatArray
) -> Moments:
    """Return the moments of matrices that may have fixed effects."""
    kind = Moments if regressors.effects is None else PanelMoments
    return kind(regressors, instruments, weights)


class PanelBlock(Block):
    """All the rows of a fit with fixed effects, which cannot be cut into smaller blocks.

    Parameters
    ----------
    centres
        Whether to take the effects out of the regressors too, where there are several factors.

    Attributes
    ----------
    scores
        psi, which sums to zero under the weights in each group.
    """

    def __init__(
        self, moments: Moments, residuals: FloatArray, q: float, *, centres: bool = True
    ) -> None:
        weights = moments.weights
        super().__init__(moments, q, residuals, weights)
        self._centres = centres
        assert moments.regressors.effects is not None
        self.effects = effects = moments.regressors.effects
        slopes = moments.regressors.explicit.shape[1]
        totals = effects.totals(weights)[: effects.counts[0]]
        found = group_quantiles(effects, residuals, weights, q, 1e-12 * totals)
        self.scores = found.scores / np.where(weights > 0, weights, 1.0)
        self._gaps, self._shares = _gaps_to_others(effects, residuals, weights, q)

        # Slopes and further effects each put one more row on the fit, which is no sign of density.
        tolerance = _TIE * np.abs(residuals).mean()
        ties = int(np.count_nonzero(np.abs(found.residuals) <= tolerance)) - effects.counts[0]
        fitted = slopes + effects.width - effects.counts[0]
        self._shares[np.abs(self._gaps) <= tolerance] *= max(1 - fitted / max(ties, 1), 0.0)

    def densities(self, density: Density, bandwidth: float) -> FloatArray:
        """Return each row's f."""
        return (self._shares * density.at_zero(self._gaps, bandwidth)).sum(axis=0)

    def reported(self, densities: FloatArray) -> tuple["WithinMoments", FloatArray]:
        """Return the slopes' moments under the densities f, and f raised by the correction to J.

        If no row has any density, all are given the same.
        """
        effects = self.effects
        weights = self.weights
        if not effective_count(weights * densities) > 0:
            densities = np.ones(len(weights))
        groups = effects.counts[0]
        densities = _steadied(densities, weights, effects)
        masses = weights * densities
        columns = self.moments.instruments.explicit
        gram = EffectsGram(effects, masses)
        level_coefs, within = gram.regress(columns.rows(ALL))
        instruments = WithinMatrix(AbsorbedMatrix(columns, effects), level_coefs)

        scales = np.ones((len(effects.counts), effects.size))
        totals = effects.totals(masses)
        for factor in effects.unnested:
            places = effects.places[factor]
            least = _LEAST_LEFT[min(factor, 1)]
            shares = masses / np.where(totals > 0, totals, 1.0)[places]
            squares = np.bincount(places, shares**2)[places]
            densities /= np.maximum(1 - squares, least)
            scales[factor] = 1 / np.sqrt(np.maximum(1 - 2 * shares + squares, least))
        scale = scales.prod(axis=0)
        lost = effects.totals(within, weights * self.scores * (scale / scales[0] - scale))
        offsets = lost[:groups].T / np.maximum(effects.totals(weights)[:groups], 1e-300)
        parts = effects, self.scores, totals[:groups], scale, offsets
        regressors = self.moments.regressors.explicit
        # A further factor's correction varies within a group, where it must not meet R's origin.
        if self._centres and len(effects.unnested) > 1:
            regressors = WithinMatrix.of(regressors, gram)
        return WithinMoments(regressors, instruments, weights, *parts), densities


@dataclass(eq=False)
class WithinMoments(Moments):
    """The moments of the slopes alone, at one quantile; see ``PanelBlock.reported``.

    Attributes
    ----------
    psi
        The rows' scores.
    group_densities
        Each group's sum of w f.
    scales, offsets
        Each row's correction to P~, and what restores each group's total.
    """

    regressors: DesignMatrix
    instruments: DesignMatrix
    weights: FloatArray
    effects: FixedEffects
    psi: FloatArray
    group_densities: FloatArray
    scales: FloatArray
    offsets: FloatArray
    equal_weights = False

    def scores(self, residuals: FloatArray, q: float) -> FloatArray:
        """Return psi of the residuals that these moments were made from."""
        return self.psi

    def contributions(self, bread: FloatArray, scores: FloatArray, rows: Rows = ALL) -> FloatArray:
        """Return the rows' corrected parts of ``bread`` times sum w psi P~."""
        parts = self.instruments.rows(rows).T * (self.scales[rows] * scores[rows])
        parts += self.offsets.take(self.effects.groups[rows], axis=1)
        return (bread @ parts * self.weights[rows]).T


class PanelSandwiches(SandwichInfluence):
    """The sandwiches of the slopes beside fixed effects."""

    def all_rows(self, column: int) -> PanelBlock:
        """Return the rows at one quantile's fit."""
        rows = super().all_rows(column)
        # small_sample=False promises the standard errors of release 0.2, which did not centre.
        return PanelBlock(rows.moments, rows.residuals, rows.q, centres=False)

    def shares_passes(self) -> bool:
        """Never, since a block must hold every level whole."""
        return False

    def block(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return the corrected J^-1 w psi P~."""
        parts = []
        for column in columns:
            moments, _, bread = self.sandwiches[column]
            assert isinstance(moments, WithinMoments)
            parts.append(moments.contributions(bread[terms], moments.psi, rows))
        return np.stack(parts, axis=2)


def _steadied(densities: FloatArray, weights: FloatArray, effects: FixedEffects) -> FloatArray:
    """Shrink f towards its mean, so far that the regression on the effects is not saturated."""
    further = sum(effects.counts[factor] for factor in effects.unnested[1:])
    share = min(_FLOOR + _SHRINKAGE * further / effective_count(weights * densities), 1.0)
    return (1 - share) * densities + share * np.average(densities, weights=weights)


def _gaps_to_others(
    effects: FixedEffects, residuals: FloatArray, weights: FloatArray, q: float
) -> tuple[FloatArray, FloatArray]:
    """Return e - t(u) at two values of u, and the share of u's range that each stands for.

    With equal weights t takes no more than two values, so that nothing is lost.
    """
    order, bounds = effects.grouped(np.argsort(residuals))
    ordered = residuals[order]
    own = weights[order]
    # The groups lie end to end on one scale of cumulative weight.
    ends = np.cumsum(own)
    edges = np.append(0.0, ends)[bounds]
    floor = np.repeat(edges[:-1], np.diff(bounds))
    ceiling = np.repeat(edges[1:], np.diff(bounds))
    stop = floor + q * (ceiling - floor)
    start = stop - own

    def others_at(u: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the gap to t(u), whether t(u) is finite, and the u at which it next changes."""
        skipped = own * (u > ends - own)
        places = np.minimum(np.searchsorted(ends, u + skipped), len(ends) - 1)
        is_finite = (u > floor) & (u + skipped <= ceiling)
        changes = np.where(u > floor, ends[places] - skipped, floor)
        return ordered - ordered[places], is_finite * 1.0, changes

    gaps = np.empty((2, len(order)))
    shares = np.empty((2, len(order)))
    gaps[0, order], has_first, changes = others_at(start + _NUDGE * own)
    changes = np.minimum(changes, stop)
    gaps[1, order], has_second, _ = others_at((changes + stop) / 2)
    first = (changes - start) / np.where(own > 0, own, 1.0)
    shares[0, order] = has_first * first
    shares[1, order] = has_second * (1 - first)
    return gaps, shares
