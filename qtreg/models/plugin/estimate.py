"""Unconditional and conditional quantile effects, as the shared inference takes them."""

from collections.abc import Callable, Sequence

import numpy as np

from qtreg._options import list_quantiles
from qtreg._typing import FloatArray
from qtreg.errors import InferenceWarning, Note
from qtreg.inference.bootstrap import Resampling
from qtreg.inference.cautions import quantile_cautions
from qtreg.inference.estimate import Estimate
from qtreg.models.plugin.fits import Fit, Fits
from qtreg.models.plugin.support import gaps_holding
from qtreg.models.potential.estimate import Arms, Pair, PotentialEstimate
from qtreg.models.potential.functionals import Functional
from qtreg.models.potential.tails import thin_arm_cautions

_COARSE_GAP = 0.15
_MOMENTS = ("mean", "gini", "lorenz")
# The outer gaps between thresholds hold this share of the variance only if a tail is heavy.
_HEAVY_TAILS = 1 / 3


class PlugInEstimate(PotentialEstimate):
    """Both potential distributions, in the whole population or at one row of controls ``x``."""

    def __init__(
        self,
        fits: Fits,
        names: tuple[str, str],
        quantiles: FloatArray,
        x: FloatArray | None = None,
    ) -> None:
        self.fits, self.names, self._x = fits, names, x
        points = fits.supports[0].points, fits.supports[1].points
        weights, cumulative = fits.specification.weights, self._spread(fits.point)
        super().__init__(names[1], quantiles, weights, points, cumulative, interpolated=True)
        self.notes = _coarse_grid(fits, self._at_thresholds(fits.point)[:, None], quantiles)

    def cumulate(self, weights: FloatArray) -> Arms:
        """Redo every first step, and compose them again."""
        return self._spread(self.fits.refit(weights))

    def draws_of(
        self, read: Callable[[Pair], FloatArray], shape: tuple[int, ...], resampling: Resampling
    ) -> FloatArray:
        """Read the distributions from the bootstrap fits, which conditional effects share."""
        return self.fits.draws_of(lambda fit: read(self.pair(self._spread(fit))), shape, resampling)

    def cautions(self) -> list[Note]:
        """Warn of a discrete outcome, of mass points and of thin tails."""
        return self._cautions_at(self.quantiles)

    def functional_cautions(self, functional: Functional) -> list[Note]:
        """Warn of the quantiles on which a functional rests; note if a moment rests on the grid."""
        if (q := functional.quantiles) is None:
            return _heavy_tails(self.fits) if functional.rule in _MOMENTS else []
        cdfs = self._at_thresholds(self.fits.point)[:, None]
        return [*_coarse_grid(self.fits, cdfs, q), *self._cautions_at(q)]

    def exogenous(self) -> "PlugInEstimate":
        """Return the estimate with the treatment as its own instrument."""
        return PlugInEstimate(_exogenous(self.fits), self.names, self.quantiles, self._x)

    def _cautions_at(self, q: FloatArray) -> list[Note]:
        fitted = np.array([each.quantile(q) for each in self.distributions])
        return _cautions(self.fits, self.names[0], q, fitted[:, None])

    def _at_thresholds(self, fit: Fit) -> FloatArray:
        return fit.marginal if self._x is None else fit.conditional(self._x[None])[:, 0]

    def _spread(self, fit: Fit) -> Arms:
        arms = zip(self.fits.supports, self._at_thresholds(fit), fit.positions, strict=True)
        untreated, treated = (support.spread(cdf, where) for support, cdf, where in arms)
        return untreated, treated


class ConditionalEstimate(Estimate):
    """Quantile effects at several rows of controls, one term for each."""

    def __init__(
        self,
        fits: Fits,
        names: tuple[str, str],
        quantiles: FloatArray,
        x: FloatArray,
        terms: Sequence[str],
    ) -> None:
        self.fits, self.names, self.x = fits, names, x
        self.terms, self.quantiles = tuple(terms), quantiles
        self.weights, self.params = fits.specification.weights, self._effects(fits.point)
        self.converged = np.ones(len(quantiles), dtype=bool)
        self.notes = _coarse_grid(fits, fits.point.conditional(x), quantiles)

    def refit(self, weights: FloatArray) -> FloatArray:
        """Redo every first step, and compose them again."""
        return self._effects(self.fits.refit(weights))

    def draws(self, resampling: Resampling) -> FloatArray:
        """Read the effects from the bootstrap fits."""
        return self.fits.draws_of(self._effects, self.params.shape, resampling)

    def cautions(self) -> list[Note]:
        """Warn of a discrete outcome, of mass points and of thin tails."""
        return _cautions(
            self.fits, self.names[0], self.quantiles, self.arm_quantiles(self.fits.point)
        )

    def exogenous(self) -> "ConditionalEstimate":
        """Return the estimate with the treatment as its own instrument."""
        fits = _exogenous(self.fits)
        return ConditionalEstimate(fits, self.names, self.quantiles, self.x, self.terms)

    def arm_quantiles(self, fit: Fit) -> FloatArray:
        """Return the potential quantiles, as arms by rows by quantiles."""
        arms = zip(self.fits.supports, fit.conditional(self.x), fit.positions, strict=True)
        return np.array([each.quantiles(cdfs, where, self.quantiles) for each, cdfs, where in arms])

    def _effects(self, fit: Fit) -> FloatArray:
        untreated, treated = self.arm_quantiles(fit)
        return treated - untreated


def _exogenous(fits: Fits) -> Fits:
    return Fits(fits.specification, fits.specification.treated)


def _cautions(fits: Fits, outcome: str, quantiles: FloatArray, fitted: FloatArray) -> list[Note]:
    """Count the outcomes on the ``fitted`` quantiles, which are arms by rows by quantiles."""
    y, treated = fits.specification.y, fits.specification.treated
    ties = np.zeros(len(quantiles), dtype=int)
    for arm, values in enumerate(fitted):
        ordered = np.sort(y[treated == arm])
        counts = np.searchsorted(ordered, values, side="right") - np.searchsorted(ordered, values)
        ties += counts.max(axis=0)
    arms = [fits.specification.weights[treated == arm] for arm in (0, 1)]
    notes = quantile_cautions(y, outcome, quantiles, ties.tolist(), 2)
    return [*notes, *thin_arm_cautions(arms, quantiles, "rows")]


def _heavy_tails(fits: Fits) -> list[Note]:
    """Say so if much of the outcome's variance lies in the first and last gap of the grid."""
    y, weights, cuts = (
        fits.specification.y,
        fits.specification.weights,
        fits.specification.thresholds,
    )
    squares = weights * (y - np.average(y, weights=weights)) ** 2
    outer = squares[(y <= cuts[0]) | (y > cuts[max(len(cuts) - 2, 0)])].sum()
    if outer <= _HEAVY_TAILS * squares.sum():
        return []
    text = (
        f"{outer / squares.sum():.0%} of the outcome's variance lies in the grid's first and last "
        "gap, where the distributions are interpolated. This estimate can move with grid, which "
        "its standard error does not allow for; compare with a finer one."
    )
    return [Note(text)]


def _coarse_grid(fits: Fits, cdfs: FloatArray, quantiles: FloatArray) -> tuple[Note, ...]:
    """Warn of quantiles in a wide gap between thresholds; ``cdfs`` is arms by rows by those."""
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
