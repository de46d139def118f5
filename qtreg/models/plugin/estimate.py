"""Unconditional and conditional quantile effects (Wüthrich 2019, section 3.1).

    delta(q) = F_1^-1(q) - F_0^-1(q),    delta(q | x) = F_1^-1(q | x) - F_0^-1(q | x)

The distributions come from ``fits``.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from qtreg._notes import Note
from qtreg._progress import counted
from qtreg._typing import FloatArray
from qtreg.inference.bootstrap import Reweighting
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate
from qtreg.inference.influence import Influence, stored_influence
from qtreg.inference.leverage import Leverage
from qtreg.inference.reliability import Reliability
from qtreg.models.plugin.checks import (
    check_fit,
    check_fitted_quantiles,
    check_whole_distribution,
    coarse_grid,
    extrapolated_effects,
    variance_in_outer_gaps,
)
from qtreg.models.plugin.choice import ChosenFit
from qtreg.models.plugin.fits import PlugInFit
from qtreg.models.plugin.influence import check_analytic, influence_on
from qtreg.models.shared.potential.distribution import sparsities, sparsity_noise
from qtreg.models.shared.potential.estimate import ByArm, Pair, PotentialEstimate
from qtreg.models.shared.potential.functionals import MOMENTS, Curve, Functional, gradient


class PlugInEstimate(PotentialEstimate):
    """Both potential distributions, in the whole population or at one row of controls ``x``."""

    def __init__(
        self, chosen: ChosenFit, quantiles: FloatArray, x: FloatArray | None = None
    ) -> None:
        fits = chosen.fits
        self.chosen = chosen
        self.fits = fits
        self._x = x
        points = fits.supports[0].points, fits.supports[1].points
        weights = fits.specification.weights
        cumulative = self._cdfs(fits.point)
        treatment = chosen.design.roles.endogenous[0]
        super().__init__(treatment, quantiles, weights, points, cumulative, interpolated=True)
        self.notes = tuple(coarse_grid(fits, fits.point.at(x)[:, None], quantiles))

    def cdfs_under(self, weights: FloatArray) -> ByArm:
        """Redo every first step, and compose them again."""
        return self._cdfs(self.fits.refit(weights))

    def draws_of(
        self, read: Callable[[Pair], FloatArray], shape: tuple[int, ...], resampling: Reweighting
    ) -> FloatArray:
        """Read the distributions from the bootstrap fits, which conditional effects share."""
        return self.fits.draws_of(lambda fit: read(self.pair(self._cdfs(fit))), shape, resampling)

    def influence(self, density: Density) -> Influence:
        """Return the influence on the quantile effects."""
        check_analytic(self.fits.specification, self.params.size)
        untreated, treated = self._gradients(self.fitted_quantiles, density)
        influence = influence_on(self.fits, self._x, [lambda y: -untreated(y), treated])
        return stored_influence(influence[:, None])

    def functional_influence(self, functional: Functional, density: Density) -> Influence:
        """Return the influence on a named functional's effect, ``y0`` and ``y1``."""
        count = 1 if functional.at is None else len(functional.at)
        check_analytic(self.fits.specification, 3 * count)
        untreated, treated = self._gradients(functional, density)
        gradients = [
            lambda y: np.pad(untreated(y), ((0, 0), (0, count))),
            lambda y: np.pad(treated(y), ((0, 0), (count, 0))),
        ]
        arms = influence_on(self.fits, self._x, gradients).reshape(-1, 2, count)
        return stored_influence(np.concatenate([np.diff(arms, axis=1), arms], axis=1))

    @property
    def leverage(self) -> Leverage:
        """Least squares on the instrument and the controls."""
        return self.fits.leverage

    def functional_reliability(
        self, functional: Functional, dependence: Dependence, density: Density | None
    ) -> Reliability:
        """Add the noise of the two arms' densities, whose shares go by their rows."""
        working = super().functional_reliability(functional, dependence, density)
        if density is None or functional.rule != "quantile" or (q := functional.at) is None:
            return working
        sizes = [max(self.chosen.assumptions.effective_compliers(arm), 2) for arm in (0, 1)]
        noises = [(1 - size / sum(sizes)) ** 2 * sparsity_noise(size, q) for size in sizes]
        return working.with_density(np.sum(noises, axis=0, keepdims=True))

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the fit, and the chosen controls."""
        yield from check_fit(case, self.chosen)
        if self._x is not None:
            yield from extrapolated_effects(self.chosen, self._x[None], ["these controls"])

    def check_functional(self, case: Case, functional: Functional) -> Iterable[Note]:
        """Check the quantiles on which a functional rests, or a moment."""
        if (q := functional.quantiles) is None:
            yield from check_whole_distribution(case, self.chosen)
            yield from (
                variance_in_outer_gaps(self.fits.specification)
                if functional.rule in MOMENTS
                else ()
            )
            return
        if q is not self.quantiles:
            yield from coarse_grid(self.fits, self.fits.point.at(self._x)[:, None], q)
        fitted = np.array([each.quantile(q) for each in self.distributions])
        yield from check_fitted_quantiles(case, self.chosen, q, fitted[:, None])
        yield from self.check_gaps(case, self.chosen.design.outcome, self.fits.specification.y, q)

    def exogenous(self) -> "PlugInEstimate":
        """Return the estimate with the treatment as its own instrument."""
        return PlugInEstimate(self.chosen.exogenous(), self.quantiles, self._x)

    def conditional(self, x: FloatArray, terms: Sequence[str]) -> "ConditionalEstimate":
        """Return the effects at several rows of controls, from the same fit."""
        return ConditionalEstimate(self.chosen, self.quantiles, x, terms)

    def _gradients(self, functional: Functional, density: Density) -> list[Curve]:
        """Return the functional's gradient in each arm's distribution."""
        gradients = []
        for arm, distribution in enumerate(self.distributions):
            size = self.chosen.assumptions.effective_compliers(arm)
            slopes = partial(sparsities, distribution, self.supports[arm], size, density)
            gradients.append(gradient(functional, distribution, slopes))
        return gradients

    def _cdfs(self, fit: PlugInFit) -> ByArm:
        arms = zip(self.fits.supports, fit.at(self._x), fit.positions, strict=True)
        untreated, treated = (support.interpolate(cdf, where) for support, cdf, where in arms)
        return untreated, treated


class ConditionalEstimate(Estimate):
    """Quantile effects at several rows of controls, one term for each."""

    def __init__(
        self, chosen: ChosenFit, quantiles: FloatArray, x: FloatArray, terms: Sequence[str]
    ) -> None:
        fits = chosen.fits
        self.chosen = chosen
        self.fits = fits
        self.x = x
        self.terms = tuple(terms)
        self.quantiles = quantiles
        self.weights = fits.specification.weights
        self.params = self._effects(fits.point)
        self.converged = np.ones(len(quantiles), dtype=bool)
        self.notes = tuple(coarse_grid(fits, fits.point.conditional(x), quantiles))

    def refit(self, weights: FloatArray) -> FloatArray:
        """Redo every first step, and compose them again."""
        return self._effects(self.fits.refit(weights))

    def draws(self, resampling: Reweighting) -> FloatArray:
        """Read the effects from the bootstrap fits."""
        return self.fits.draws_of(self._effects, self.params.shape, resampling)

    def influence(self, density: Density) -> Influence:
        """Return the influence on the effects at each row of controls."""
        check_analytic(self.fits.specification, self.params.size)
        values = np.empty((len(self.weights), *self.params.shape))
        for place in counted(range(len(self.x)), "row"):
            values[:, place] = self.at_row(place).influence(density).whole()[:, 0]
        return stored_influence(values)

    def reliability(self, dependence: Dependence, density: Density | None = None) -> Reliability:
        """Return the working model's figures."""
        return self.fits.leverage.reliability(dependence)

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the fit, and the chosen controls."""
        yield from check_fit(case, self.chosen)
        yield from extrapolated_effects(self.chosen, self.x, self.terms)

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Check the masses of the outcome, and the rows behind each quantile."""
        fitted = self.arm_quantiles(self.fits.point)
        return check_fitted_quantiles(case, self.chosen, self.quantiles, fitted)

    def exogenous(self) -> "ConditionalEstimate":
        """Return the estimate with the treatment as its own instrument."""
        return ConditionalEstimate(self.chosen.exogenous(), self.quantiles, self.x, self.terms)

    def at_row(self, place: int) -> PlugInEstimate:
        """Return both distributions at one of the rows."""
        return PlugInEstimate(self.chosen, self.quantiles, self.x[place])

    def arm_quantiles(self, fit: PlugInFit) -> FloatArray:
        """Return the potential quantiles, as arms by rows by quantiles."""
        arms = zip(self.fits.supports, fit.conditional(self.x), fit.positions, strict=True)
        return np.array([each.quantiles(cdfs, where, self.quantiles) for each, cdfs, where in arms])

    def _effects(self, fit: PlugInFit) -> FloatArray:
        untreated, treated = self.arm_quantiles(fit)
        return treated - untreated


class Gap(Estimate):
    """All the effects of one estimate less those of another, laid out as a single term."""

    def __init__(self, first: Estimate, second: Estimate) -> None:
        self._first = first
        self._second = second
        self.params = (first.params - second.params).reshape(1, -1)
        self.quantiles = np.full(self.params.size, np.nan)

    def refit(self, weights: FloatArray) -> FloatArray:
        """Refit both under the same weights."""
        return (self._first.refit(weights) - self._second.refit(weights)).reshape(1, -1)

    def draws(self, resampling: Reweighting) -> FloatArray:
        """Subtract the two estimates draw by draw."""
        draws = self._first.draws(resampling) - self._second.draws(resampling)
        return draws.reshape(-1, *self.params.shape)

    def influence(self, density: Density) -> Influence:
        """Subtract the two influences row by row."""
        gap = self._first.influence(density) - self._second.influence(density)
        return stored_influence(gap.whole().reshape(-1, *self.params.shape))

    def reliability(self, dependence: Dependence, density: Density | None = None) -> Reliability:
        """Give every effect the figures of the weaker estimate."""
        first, second = (each.reliability(dependence) for each in (self._first, self._second))
        return first.beside(second).weakest().typical()
