"""Unconditional and conditional quantile effects (Wüthrich 2019, section 3.1).

    delta(q) = F_1^-1(q) - F_0^-1(q),    delta(q | x) = F_1^-1(q | x) - F_0^-1(q | x)

``fits`` gives the distributions at the thresholds, and ``support`` between them.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from qtreg._notes import Note
from qtreg._options import list_quantiles
from qtreg._progress import counted
from qtreg._typing import FloatArray
from qtreg.checks.instruments import weak_tail
from qtreg.checks.outcome import LEAST_HEAP, Ties, masses
from qtreg.checks.sizes import thin_arms, thin_tails
from qtreg.errors import InferenceWarning
from qtreg.inference.bootstrap import Reweighting
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.estimate import Estimate
from qtreg.inference.influence import Influence, stored_influence
from qtreg.models.plugin.choice import CheckedFit
from qtreg.models.plugin.fits import Fits, PlugInFit
from qtreg.models.plugin.influence import check_analytic, influence_on
from qtreg.models.plugin.support import gaps_holding
from qtreg.models.shared.potential.distribution import sparsities
from qtreg.models.shared.potential.estimate import ByArm, Pair, PotentialEstimate
from qtreg.models.shared.potential.functionals import MOMENTS, Curve, Functional, gradient

_COARSE_GAP = 0.15
# The outer gaps between thresholds hold this share of the variance only if a tail is heavy.
_HEAVY_TAILS = 1 / 3


class PlugInEstimate(PotentialEstimate):
    """Both potential distributions, in the whole population or at one row of controls ``x``."""

    def __init__(
        self,
        checked: CheckedFit,
        names: tuple[str, str],
        quantiles: FloatArray,
        x: FloatArray | None = None,
    ) -> None:
        fits = checked.fits
        self.checked = checked
        self.fits = fits
        self.names = names
        self._x = x
        points = fits.supports[0].points, fits.supports[1].points
        weights = fits.specification.weights
        cumulative = self._cdfs(fits.point)
        super().__init__(names[1], quantiles, weights, points, cumulative, interpolated=True)
        self.notes = _coarse_grid(fits, self._at_thresholds(fits.point)[:, None], quantiles)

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

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the fit, and the chosen controls."""
        yield from self.checked.check(case)
        if self._x is not None:
            yield from self.checked.assumptions.at(self._x[None], ["these controls"])

    def check_functional(self, case: Case, functional: Functional) -> Iterable[Note]:
        """Check the quantiles on which a functional rests, or a moment."""
        if (q := functional.quantiles) is None:
            yield from thin_arms(case, self.checked.assumptions.arms(case.dependence, None), None)
            # Matching ranks needs a continuous outcome, whatever is then read from them.
            yield from masses(case, _ties(self.checked, np.zeros(0), np.zeros(0)))
            yield from _heavy_tails(self.fits) if functional.rule in MOMENTS else ()
            return
        if q is not self.quantiles:
            yield from _coarse_grid(self.fits, self._at_thresholds(self.fits.point)[:, None], q)
        fitted = np.array([each.quantile(q) for each in self.distributions])
        yield from _check_quantiles(case, self.checked, q, fitted[:, None])
        yield from self.check_gaps(case, self.names[0], self.fits.specification.y, q)

    def exogenous(self) -> "PlugInEstimate":
        """Return the estimate with the treatment as its own instrument."""
        return PlugInEstimate(self.checked.exogenous(), self.names, self.quantiles, self._x)

    def _gradients(self, functional: Functional, density: Density) -> list[Curve]:
        """Return the functional's gradient in each arm's distribution."""
        gradients = []
        for arm, distribution in enumerate(self.distributions):
            size = self.checked.assumptions.effective_compliers(arm)
            slopes = partial(sparsities, distribution, self.supports[arm], size, density)
            gradients.append(gradient(functional, distribution, slopes))
        return gradients

    def _at_thresholds(self, fit: PlugInFit) -> FloatArray:
        return fit.marginal if self._x is None else fit.conditional(self._x[None])[:, 0]

    def _cdfs(self, fit: PlugInFit) -> ByArm:
        arms = zip(self.fits.supports, self._at_thresholds(fit), fit.positions, strict=True)
        untreated, treated = (support.interpolate(cdf, where) for support, cdf, where in arms)
        return untreated, treated


class ConditionalEstimate(Estimate):
    """Quantile effects at several rows of controls, one term for each."""

    def __init__(
        self,
        checked: CheckedFit,
        names: tuple[str, str],
        quantiles: FloatArray,
        x: FloatArray,
        terms: Sequence[str],
    ) -> None:
        fits = checked.fits
        self.checked = checked
        self.fits = fits
        self.names = names
        self.x = x
        self.terms = tuple(terms)
        self.quantiles = quantiles
        self.weights = fits.specification.weights
        self.params = self._effects(fits.point)
        self.converged = np.ones(len(quantiles), dtype=bool)
        self.notes = _coarse_grid(fits, fits.point.conditional(x), quantiles)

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
            at_row = PlugInEstimate(self.checked, self.names, self.quantiles, self.x[place])
            values[:, place] = at_row.influence(density).whole()[:, 0]
        return stored_influence(values)

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the fit, and the chosen controls."""
        yield from self.checked.check(case)
        yield from self.checked.assumptions.at(self.x, list(self.terms))

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Check the masses of the outcome, and the rows behind each quantile."""
        fitted = self.arm_quantiles(self.fits.point)
        return _check_quantiles(case, self.checked, self.quantiles, fitted)

    def exogenous(self) -> "ConditionalEstimate":
        """Return the estimate with the treatment as its own instrument."""
        checked = self.checked.exogenous()
        return ConditionalEstimate(checked, self.names, self.quantiles, self.x, self.terms)

    def arm_quantiles(self, fit: PlugInFit) -> FloatArray:
        """Return the potential quantiles, as arms by rows by quantiles."""
        arms = zip(self.fits.supports, fit.conditional(self.x), fit.positions, strict=True)
        return np.array([each.quantiles(cdfs, where, self.quantiles) for each, cdfs, where in arms])

    def _effects(self, fit: PlugInFit) -> FloatArray:
        untreated, treated = self.arm_quantiles(fit)
        return treated - untreated


def _check_quantiles(
    case: Case, checked: CheckedFit, quantiles: FloatArray, fitted: FloatArray
) -> Iterator[Note]:
    """Count the outcomes on the ``fitted`` quantiles, which are arms by rows by quantiles."""
    y = checked.specification.y
    treated = checked.specification.treated
    ties = np.zeros(len(quantiles))
    for arm, values in enumerate(fitted):
        ordered = np.sort(y[treated == arm])
        counts = np.searchsorted(ordered, values, side="right") - np.searchsorted(ordered, values)
        ties += counts.max(axis=0)
    yield from masses(case, _ties(checked, quantiles, ties))
    yield from thin_tails(case, len(y), 2, quantiles)
    yield from thin_arms(case, checked.assumptions.arms(case.dependence, quantiles), quantiles)
    yield from weak_tail(case, quantiles, checked.tail_strength(quantiles), closed_form=True)


def _ties(checked: CheckedFit, quantiles: FloatArray, ties: FloatArray) -> Ties:
    y = checked.specification.y
    nearby = np.zeros(len(quantiles))
    return Ties(checked.design.outcome, len(y), len(np.unique(y)), quantiles, ties, nearby, 2)


def _heavy_tails(fits: Fits) -> list[Note]:
    """Say so if much of the outcome's variance lies in the first and last gap of the grid."""
    y = fits.specification.y
    weights = fits.specification.weights
    cuts = fits.specification.thresholds
    squares = weights * (y - np.average(y, weights=weights)) ** 2
    in_outer_gaps = ((y <= cuts[0]) & (y > y.min())) | (y > cuts[max(len(cuts) - 2, 0)])
    outer = squares[in_outer_gaps].sum()
    if in_outer_gaps.sum() < LEAST_HEAP or outer <= _HEAVY_TAILS * squares.sum():
        return []
    text = (
        f"{outer / squares.sum():.0%} of the outcome's variance lies in the grid's first and last "
        "gap, where the distributions are interpolated. This estimate can move with grid, which "
        "its standard error does not allow for; compare with a finer one."
    )
    return [Note(text)]


def _coarse_grid(fits: Fits, cdfs: FloatArray, quantiles: FloatArray) -> tuple[Note, ...]:
    """Warn of quantiles in a wide gap of the grid; ``cdfs`` is arms by rows by thresholds."""
    widest = np.zeros(len(quantiles))
    for support, values in zip(fits.supports, cdfs, strict=True):
        masses = np.where(support.single_values, 0.0, np.diff(values, axis=1, prepend=0.0))
        holding = np.take_along_axis(masses, gaps_holding(values, quantiles), axis=1)
        widest = np.maximum(widest, holding.max(axis=0))
    if not (coarse := widest > _COARSE_GAP).any():
        return ()
    text = (
        f"The thresholds are too far apart at {list_quantiles(quantiles[coarse])}: up to "
        f"{widest.max():.0%} of a distribution lies between two of them, where it is interpolated "
        "and not estimated. Use a finer or wider grid."
    )
    return (Note(text, InferenceWarning),)
