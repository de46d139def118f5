"""The test of one effect at one pair of rates (Ura 2019, section 5).

With gamma the instruments' coefficients in the stacked regression and V their covariance,

    T(a; p0, p1) = gamma' V^-1 gamma

is chi-squared at the true effect and rates, with one degree of freedom for each instrument. The
searches use sqrt(T), which is nearly linear in a. Where gamma is too imprecise for the Wald form,
we use the score form of ``qtreg.inference.robust_test``, which the paper does not. With several
instruments, T is the statistic of ``qtreg.inference.rank_score`` instead.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from qtreg._typing import FloatArray
from qtreg.inference.confidence_set import find_crossing
from qtreg.inference.rank_score import many_moment_statistic
from qtreg.inference.robust_test import conclusive_statistic, needs_score_form
from qtreg.models.misclassified.rates import Rates
from qtreg.models.misclassified.stacked import StackedFit, StackedRegression

# In standard errors: effects further out than this count as infinite.
FAR = 1e5
_MAX_DISTANCE = 1e6
_PROBIT_CHECK_ALPHA = 0.001
# In standard errors: a shorter Newton step leaves less bias than further ones would add noise.
_LONG_STEP = 4.0
# How far a start is extrapolated, in gaps between the two nearest effects tried.
_REACH = 10.0


class Statistic(NamedTuple):
    """What one regression says of a trial effect.

    Attributes
    ----------
    distance
        The square root of the Wald statistic.
    signed
        Its signed part along the first stage: positive when the trial effect is too small.
    """

    distance: float
    signed: float
    coef: FloatArray


class EffectTest:
    """Tests at one quantile, each started from the nearest effects tried before."""

    def __init__(
        self, regression: StackedRegression, quantiles: FloatArray, column: int, debiased: bool
    ) -> None:
        self.regression = regression
        self.q = float(quantiles[column])
        self._debiased = debiased
        self._density = regression.density.at_quantile(len(quantiles), column)
        self._statistics: dict[tuple[float, Rates], Statistic] = {}
        self._starts: dict[float, FloatArray] = {}
        self._tried: list[float] = []

    def __call__(self, effect: float, rates: Rates) -> Statistic:
        """Test that the instruments' coefficients are zero."""
        if (effect, rates) not in self._statistics:
            self._statistics[effect, rates] = self._evaluate(effect, rates)
        return self._statistics[effect, rates]

    def locate(self, rates: Rates) -> tuple[float, float]:
        """Return the effect that fits best, or zero if none does, and about its standard error."""
        regression = self.regression
        precision = self._studentise(*regression.gamma(self._fit(0.0, rates), self._debiased))[2]
        scale = 1 / max(precision / (1 - sum(rates)), 1 / regression.outcome_scale)
        centre = self.root(rates, 0.0, scale, 0.1 * scale)
        if centre is None:
            return 0.0, scale
        drop = self(centre - 2 * scale, rates).signed - self(centre + 2 * scale, rates).signed
        return centre, scale * min(max(4 / max(drop, 1e-9), 0.1), 3.0)

    def root(self, rates: Rates, start: float, scale: float, tolerance: float) -> float | None:
        """Return an effect at which the signed statistic is zero, following it from ``start``."""
        here = start
        at_here = self(start, rates).signed
        if at_here == 0:
            return start
        step = math.copysign(min(1.2 * abs(at_here) + 0.1, 1e3) * scale, at_here)
        while abs(here - start) < FAR * scale:
            there = here + step
            at_there = self(here + step, rates).signed
            if at_here * at_there <= 0:
                (low, at_low), (high, at_high) = sorted([(here, at_here), (there, at_there)])
                return find_crossing(
                    lambda effect: self(effect, rates).signed, low, at_low, high, at_high, tolerance
                )
            here = there
            at_here = at_there
            step = 2 * step
        return None

    def probit_is_biased(self, effect: float, rates: Rates) -> bool:
        """Whether debiasing moves the coefficients both significantly and by half their error."""
        regression = self.regression
        fit = self._fit(effect, rates)
        gamma, influence = regression.gamma(fit, debiased=False)
        debiased, debiased_influence = regression.gamma(fit, debiased=True)
        significance = self._studentise(debiased - gamma, debiased_influence - influence)[0] ** 2
        size = self._studentise(debiased - gamma, influence)[0]
        return bool(
            chdtrc(len(gamma), significance) < _PROBIT_CHECK_ALPHA and 0.5 < size < _MAX_DISTANCE
        )

    def _evaluate(self, effect: float, rates: Rates) -> Statistic:
        regression = self.regression
        fit = self._fit(effect, rates)
        gamma, influence = regression.gamma(fit, self._debiased)
        coef = fit.coef
        distance, signed, _ = self._studentise(gamma, influence)
        if len(gamma) > 1:
            return Statistic(distance, signed, coef)
        conclusive = math.sqrt(conclusive_statistic(len(gamma)))
        probit_error = regression.moment_distance(fit) if self._debiased else 0.0
        errors = float(np.linalg.norm(influence))
        if needs_score_form(distance**2, len(gamma), errors, regression.units):
            score = regression.fit(self.q, self._density, effect, rates, None, restricted=True)
            distance, signed, _ = self._studentise(*regression.gamma(score, self._debiased))
        elif probit_error > _LONG_STEP and distance < conclusive + probit_error:
            # One step leaves a share of the probit's error, which a large sample would detect.
            root = regression.solve_with_reports(fit, self.q, effect, rates)
            if root is not None:
                # Moving to the root gradually keeps the statistic continuous in the effect.
                share = min(probit_error / _LONG_STEP - 1, 1.0)
                coef, root_influence = root
                gamma = gamma + share * (coef[: len(gamma)] - gamma)
                distance, signed, _ = self._studentise(
                    gamma, influence + share * (root_influence - influence)
                )
        return Statistic(distance, signed, coef)

    def _fit(self, effect: float, rates: Rates) -> StackedFit:
        fit = self.regression.fit(self.q, self._density, effect, rates, self._guess(effect))
        if effect not in self._starts:
            bisect.insort(self._tried, effect)
        self._starts[effect] = fit.coef
        return fit

    def _guess(self, effect: float) -> FloatArray | None:
        """Return coefficients on the line through those at the effects tried on either side."""
        if len(self._tried) < 2:
            return self._starts[self._tried[0]] if self._tried else None
        place = min(max(bisect.bisect(self._tried, effect), 1), len(self._tried) - 1)
        low, high = self._tried[place - 1 : place + 1]
        share = min(max((effect - low) / (high - low), -_REACH), 1 + _REACH)
        return self._starts[low] + share * (self._starts[high] - self._starts[low])

    def _studentise(self, gamma: FloatArray, influence: FloatArray) -> tuple[float, float, float]:
        """Return the distance, its signed part, and the first stage in gamma's standard errors."""
        clusters = self.regression.dependence
        direction = self.regression.first_stage
        known = np.where(np.isnan(gamma), 0.0, gamma)
        length = math.sqrt(direction @ direction)
        along = float(known @ direction) / (length or 1.0)
        error = clusters.standard_error(influence.dot(direction)) / (length or 1.0)
        if not error > 0:
            # A perfect fit leaves no variance, and then any coefficient but zero is evidence.
            distance = _MAX_DISTANCE if known.any() else 0.0
            return distance, math.copysign(distance, along), 0.0
        distance = abs(along) / error
        if len(gamma) > 1:
            distance = math.sqrt(many_moment_statistic(gamma, influence, clusters))
        return distance, along / error, length / error
