"""Estimates built on two distribution functions, which share one set of bootstrap draws.

The quantile effect is F_1^-1(q) - F_0^-1(q), with F^-1(q) the least y at which F(y) >= q. That of
any other functional T is T(F_1) - T(F_0). A functional of both is T(F_0, F_1), as in theorem 4 of
Wüthrich (2019).
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from qtreg._notes import Cure, Note
from qtreg._typing import FloatArray
from qtreg.checks.outcome import wide_gap
from qtreg.errors import DataError, UnavailableError
from qtreg.inference.bootstrap import Reweighting
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate
from qtreg.inference.influence import Influence
from qtreg.inference.leverage import Leverage
from qtreg.inference.reliability import Reliability
from qtreg.models.shared.potential.distribution import Distribution
from qtreg.models.shared.potential.draws import SharedDraws
from qtreg.models.shared.potential.functionals import Functional

Pair = tuple[Distribution, Distribution]
ByArm = tuple[FloatArray, FloatArray]

ARMS = ("y0", "y1")
PERCENTILES = np.arange(1, 100) / 100


@dataclass(frozen=True, eq=False)
class PotentialExtras:
    """The quantiles of both arms, as fitted and at ``PERCENTILES``, with a row for each arm."""

    potential_quantiles: FloatArray
    potential_percentiles: FloatArray


class PotentialEstimate(Estimate):
    """Quantile effects read from the distributions of the untreated and the treated outcome.

    Parameters
    ----------
    supports
        For each arm, the increasing outcomes at which its distribution function is estimated.
    cumulative
        The two point estimates there, each non-decreasing.
    interpolated
        Whether the functions are linear between those outcomes, rather than steps.
    """

    def __init__(
        self,
        treatment: str,
        quantiles: FloatArray,
        weights: FloatArray,
        supports: ByArm,
        cumulative: ByArm,
        interpolated: bool,
    ) -> None:
        self.terms = (treatment,)
        self.quantiles = quantiles
        self.weights = weights
        self.supports = supports
        self.interpolated = interpolated
        self.distributions = self.pair(cumulative)
        self.params = self._effects(self.distributions)
        self.converged = np.ones(len(quantiles), dtype=bool)
        self._shared = SharedDraws(weights, sum(map(len, supports)))

    @abstractmethod
    def cdfs_under(self, weights: FloatArray) -> ByArm:
        """Return both distribution functions at the supports, redoing every first step."""

    @abstractmethod
    def functional_influence(self, functional: Functional, density: Density) -> Influence:
        """Return the influence of a named functional's effect, ``y0`` and ``y1``, in that order."""

    @property
    @abstractmethod
    def leverage(self) -> Leverage:
        """The working model of the effect, which stands for that of every functional."""

    def reliability(self, dependence: Dependence, density: Density | None = None) -> Reliability:
        """Return the figures of the fitted quantiles."""
        return self.functional_reliability(self.fitted_quantiles, dependence, density)

    def functional_reliability(
        self, functional: Functional, dependence: Dependence, density: Density | None
    ) -> Reliability:
        """Return the figures of a functional."""
        working = self.leverage.reliability(dependence)
        if density is None or functional.rule != "quantile" or functional.at is None:
            return working
        return working.at_quantiles(functional.at)

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Check the errors of the fitted quantiles."""
        return self.check_functional(case, self.fitted_quantiles)

    @abstractmethod
    def check_functional(self, case: Case, functional: Functional) -> Iterable[Note]:
        """Check the standard errors of a functional."""

    def nearest_set(self, functional: Functional) -> Cure:
        """Return the confidence set nearest to one for a functional."""
        return self.robust_set

    def check_gaps(
        self, case: Case, outcome: str, y: FloatArray, quantiles: FloatArray
    ) -> list[Note]:
        """Check for a wide gap in the outcome near the quantiles of both arms."""

        def ranks(value: float) -> FloatArray:
            return np.array([each.cdf(value) for each in self.distributions])

        return wide_gap(case, outcome, np.sort(y), ranks, quantiles, len(y))

    @property
    def fitted_quantiles(self) -> Functional:
        """The functional that this estimate itself reports."""
        return Functional("quantile", "Quantile", "q", self.quantiles)

    @abstractmethod
    def exogenous(self) -> "PotentialEstimate":
        """Return the two distributions as they would be if the treatment were exogenous."""

    def pair(self, cumulative: ByArm) -> Pair:
        """Return the distributions that have these values at the supports."""
        untreated = Distribution(self.supports[0], cumulative[0], self.interpolated)
        return untreated, Distribution(self.supports[1], cumulative[1], self.interpolated)

    def refit(self, weights: FloatArray) -> FloatArray:
        """Return the quantile effects under other weights."""
        return self._effects(self.pair(self.cdfs_under(weights)))

    def draws(self, resampling: Reweighting) -> FloatArray:
        """Return draws of the quantile effects."""
        return self.draws_of(self._effects, self.params.shape, resampling)

    def draws_of(
        self, read: Callable[[Pair], FloatArray], shape: tuple[int, ...], resampling: Reweighting
    ) -> FloatArray:
        """Stack ``read`` of each draw of the two distributions, with NaN where one fails."""
        split = len(self.supports[0])

        def read_state(state: FloatArray) -> FloatArray:
            return read(self.pair((state[:split], state[split:])))

        return self._shared.read(self._side_by_side, read_state, shape, resampling)

    def extras(self) -> PotentialExtras:
        """Return what ``PotentialResults`` show without the data."""
        percentiles = arm_quantiles(self.distributions, PERCENTILES)
        # They only serve the plot, and a saved file should not list the outcomes of single rows.
        decimals = 3 - int(np.floor(np.log10(np.ptp(percentiles) or 1.0)))
        quantiles = arm_quantiles(self.distributions, self.quantiles)
        return PotentialExtras(quantiles, percentiles.round(decimals))

    def _side_by_side(self, weights: FloatArray) -> FloatArray:
        return np.concatenate(self.cdfs_under(weights))

    def _effects(self, pair: Pair) -> FloatArray:
        return np.diff(arm_quantiles(pair, self.quantiles), axis=0)


class FunctionalEstimate(Estimate):
    """A functional of each distribution, and the treated one's less the untreated one's.

    A functional of both distributions has its own value as the one term.
    """

    def __init__(self, source: PotentialEstimate, functional: Functional) -> None:
        self._source = source
        self._functional = functional
        self.weights = source.weights
        self.terms = ("effect" if source.terms[0] in ARMS else source.terms[0], *ARMS)
        if functional.of_both:
            self.terms = self.terms[:1]
        self.quantiles = np.array([np.nan]) if functional.at is None else functional.at
        self.params = self._read(source.distributions)
        if not np.isfinite(self.params).all():
            raise DataError(
                "f returned a value that is not finite for an estimated distribution. "
                "Check that it is defined for every value of the outcome."
            )
        self.converged = np.full(len(self.quantiles), source.converged.all())
        self.robust_set = source.nearest_set(functional)
        lowest = min(each.quantile(0.01) for each in source.distributions)
        if functional.rule in ("gini", "lorenz") and lowest < 0:
            text = (
                "The outcome takes negative values, so a Lorenz curve can fall below zero and a "
                "Gini coefficient can exceed one."
            )
            self.notes = (Note(text),)

    def refit(self, weights: FloatArray) -> FloatArray:
        """Return the functional under other weights."""
        return self._read(self._source.pair(self._source.cdfs_under(weights)))

    def draws(self, resampling: Reweighting) -> FloatArray:
        """Read the functional from the source's draws."""
        return self._source.draws_of(self._read, self.params.shape, resampling)

    def influence(self, density: Density) -> Influence:
        """Return the source's influence on a named functional."""
        if not isinstance(self._functional.rule, str):
            raise UnavailableError(
                "A callable functional has no analytic covariance. Use cov_type='bootstrap'."
            )
        return self._source.functional_influence(self._functional, density)

    def reliability(self, dependence: Dependence, density: Density | None = None) -> Reliability:
        """Return the source's figures of this functional."""
        return self._source.functional_reliability(self._functional, dependence, density)

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the two distributions."""
        return self._source.check_identification(case)

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Run the source's checks of this functional."""
        return self._source.check_functional(case, self._functional)

    def exogenous(self) -> "FunctionalEstimate":
        """Return the same functional with the treatment taken as exogenous."""
        return FunctionalEstimate(self._source.exogenous(), self._functional)

    def _read(self, pair: Pair) -> FloatArray:
        if self._functional.of_both:
            return self._functional(*pair)[None]
        untreated, treated = map(self._functional, pair)
        return np.array([treated - untreated, untreated, treated])


def arm_quantiles(pair: Pair, quantiles: FloatArray) -> FloatArray:
    """Return the quantiles of both distributions, as arms by quantiles."""
    return np.array([each.quantile(quantiles) for each in pair])
