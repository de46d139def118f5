"""The second step: the confidence set for the effect (Ura 2019, section 5 and theorem 5).

With gamma the instruments' coefficients in the stacked regression and V their covariance,

    T(a; p0, p1) = gamma' V^-1 gamma

is chi-squared at the true effect and rates, with one degree of freedom for each instrument. The
searches use sqrt(T), which is nearly linear in a. Where gamma is too imprecise for the Wald form,
we use the score form of ``shared.robust_test``, which the paper does not. With several
instruments, T is the statistic of ``shared.rank_score`` instead.

The set is the union, over the rates (p0, p1) in their confidence region, of

    {a : T(a; p0, p1) <= c},

where c is the critical value of a ``NullLaw`` at the level alpha - rates_alpha. As in the paper,
the rates lie on a grid, here of at most ``PAIRS`` pairs. The effects do not: each end of the set is
found by a root search. The pairs are taken in groups of equal max(p0, p1), in increasing order, so
the partial unions show how the set grows with the rates.
"""

import bisect
import math
from dataclasses import dataclass
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from qtreg._typing import FloatArray
from qtreg.inference.confidence_set import (
    ConfidenceSet,
    Interval,
    find_crossing,
    invert_test,
    merge_intervals,
)
from qtreg.inference.null_law import NullLaw
from qtreg.models.misclassified.rates import Rates, RatesRegion, lattice
from qtreg.models.misclassified.stacked import StackedFit, StackedRegression
from qtreg.models.shared.rank_score import many_moment_statistic
from qtreg.models.shared.robust_test import conclusive_statistic, needs_score_form

# In standard errors: effects further out than this count as infinite.
_FAR = 1e5
_MAX_DISTANCE = 1e6
_PROBIT_CHECK_ALPHA = 0.001
# In standard errors: a shorter Newton step leaves less bias than further ones would add noise.
_LONG_STEP = 4.0
# How far a start is extrapolated, in gaps between the two nearest effects tried.
_REACH = 10.0
PAIRS = 64
# In standard errors: the precision of an end, and where to look for pieces beyond it.
_TOLERANCE = 0.02
_FAR_TRIALS = (3.0, 4.5, 7.0, 12.0, 30.0, 100.0, 1e3, _FAR)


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
        while abs(here - start) < _FAR * scale:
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
        probit_error = 0.0
        if self._debiased:
            probit_error = regression.moment_distance(fit.reported, regression.dependence)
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


class Sets(NamedTuple):
    """The sets at one quantile.

    Attributes
    ----------
    nested
        The union over the rates up to each of the ``ceilings``. The last is the answer.
    ignoring
        The set that assumes no misreporting.
    probit_biased
        Whether the probit visibly biases the test.
    """

    nested: list[list[Interval]]
    ignoring: list[Interval]
    probit_biased: bool


@dataclass(frozen=True, eq=False)
class SecondStep:
    """The search for sets at level ``alpha``, of which ``rates_alpha`` went on the ``region``."""

    regression: StackedRegression
    quantiles: FloatArray
    region: RatesRegion
    alpha: float
    rates_alpha: float
    debiased: bool
    law: NullLaw

    @property
    def ceilings(self) -> list[float]:
        """The values of the larger rate at which the union is recorded, in order."""
        return [max(group[0]) for group in _rate_groups(self.region)]

    def __call__(self, column: int) -> Sets:
        """Return the sets at one of the quantiles."""
        test = EffectTest(self.regression, self.quantiles, column, self.debiased)
        groups = _rate_groups(self.region)
        search = _UnionSearch(test, groups[0][0], self._critical(self.alpha - self.rates_alpha))
        nested = search.grow(groups, _corners([rates for group in groups for rates in group]))
        if search.found_far or len(nested[-1]) > 1:
            # Far pieces may begin at smaller rates, or be larger there.
            nested = search.grow(groups, set().union(*map(_corners, groups)))
        naive = _UnionSearch(test, (0.0, 0.0), self._critical(self.alpha))
        ignoring = naive.invert((0.0, 0.0), naive.centre)
        probit_biased = not self.debiased and test.probit_is_biased(search.centre, groups[0][0])
        return Sets(nested, ignoring, probit_biased)

    def _critical(self, alpha: float) -> float:
        count = self.regression.count
        law = self.law if count == 1 else self.law.for_scores(count, self.regression.dependence)
        return law.critical_distance(alpha, count)


def _rate_groups(region: RatesRegion) -> list[list[Rates]]:
    """Group the pairs by their larger rate, and order each group as a path of neighbours."""
    pairs = sorted(lattice(region, PAIRS), key=lambda pair: (max(pair), pair[0], -pair[1]))
    return [list(group) for _, group in groupby(pairs, key=max)]


def _corners(pairs: list[Rates]) -> set[Rates]:
    """Return the pairs with the largest sum, and with the most of either rate over the other."""
    directions = ((1, 1), (1, -1), (-1, 1))
    return {max(pairs, key=lambda pair: a * pair[0] + b * pair[1]) for a, b in directions}


class _UnionSearch:
    """Inverts the test at one critical distance, over many pairs of rates."""

    def __init__(self, test: EffectTest, rates: Rates, critical: float) -> None:
        self._test = test
        self._critical = critical
        self.centre, self._scale = test.locate(rates)
        self.found_far = False

    def invert(self, rates: Rates, centre: float) -> list[Interval]:
        """Return the whole set at one pair of rates."""
        return invert_test(lambda effect: self._excess(effect, rates), centre, self._scale)

    def grow(self, groups: list[list[Rates]], searched_far: set[Rates]) -> list[list[Interval]]:
        """Grow the union group by group, testing only effects that it does not yet hold.

        Every pair is tried just beyond each end, and those in ``searched_far`` further out too.
        """
        first = groups[0][0]
        union = self.invert(first, self.centre)
        nested = []
        for group in groups:
            pairs = [rates for rates in group if rates != first]
            while pairs and not union:
                rates = pairs.pop(0)
                inside = self._accepted_root(rates, self.centre)
                union = [] if inside is None else self.invert(rates, inside)
            ends = [pair for piece in union for pair in zip((-1, 1), piece, strict=True)]
            for side, end in ends:
                union = self._extend_end(union, end, side, pairs)
            for rates in filter(searched_far.__contains__, pairs):
                union = self._add_far_pieces(union, rates)
            nested.append(union)
        return nested

    def _excess(self, effect: float, rates: Rates) -> float:
        return self._test(effect, rates).distance - self._critical

    def _tolerance(self, effect: float) -> float:
        return _TOLERANCE * max(self._scale, 0.2 * abs(effect - self.centre))

    def _accepted_root(self, rates: Rates, start: float) -> float | None:
        """Return the effect that fits these rates best, if it passes the test."""
        root = self._test.root(rates, start, self._scale, 0.1 * self._scale)
        return root if root is not None and self._excess(root, rates) <= 0 else None

    def _extend_end(
        self, union: list[Interval], end: float, side: int, pairs: list[Rates]
    ) -> list[Interval]:
        """Move an end outwards as far as any of the pairs accepts, the most promising first."""
        while pairs and math.isfinite(end):
            trial = end + side * self._tolerance(end)
            if trial in ConfidenceSet(union):
                return _with_interval(union, end, trial)
            signed = {rates: side * self._test(trial, rates).signed for rates in pairs}
            # Keep pairs whose set lies wholly beyond the end: rates off the grid fill the gap.
            beyond = self._critical if len(union) == 1 else math.inf
            pairs = [r for r in pairs if signed[r] > beyond or self._excess(trial, r) <= 0]
            if not pairs:
                break
            rates = max(pairs, key=signed.__getitem__)
            pairs.remove(rates)
            inside = trial if self._excess(trial, rates) <= 0 else self._accepted_root(rates, trial)
            if inside is not None:
                further = self._find_end(union, inside, side, rates)
                union = _with_interval(union, end, further)
                end = further
        return union

    def _add_far_pieces(self, union: list[Interval], rates: Rates) -> list[Interval]:
        """Add the pieces that these rates accept away from the union."""
        for side, distance in product((-1, 1), _FAR_TRIALS):
            effect = self.centre + side * distance * self._scale
            if effect not in ConfidenceSet(union) and self._excess(effect, rates) <= 0:
                self.found_far = True
                low = self._find_end(union, effect, -1, rates)
                high = self._find_end(union, effect, 1, rates)
                union = _with_interval(union, low, high)
        return union

    def _find_end(self, union: list[Interval], inside: float, side: int, rates: Rates) -> float:
        """Walk from an accepted effect to the end of its interval, or to the next of the union."""
        facing_ends = [high if side < 0 else low for low, high in union]
        ahead = [end for end in facing_ends if side * (end - inside) > 0]
        stop = min(ahead, key=lambda end: side * end, default=side * math.inf)
        margin = max(self._critical + side * self._test(inside, rates).signed, 0)
        step = self._tolerance(inside) * (1.3 * margin / _TOLERANCE + 1)
        while True:
            outside = inside + side * step if step < abs(stop - inside) else stop
            if self._excess(outside, rates) > 0:
                break
            if outside == stop or (
                not ahead and side * (outside - self.centre) > _FAR * self._scale
            ):
                return stop
            inside = outside
            step = 2 * step
        low, high = sorted([inside, outside])
        return find_crossing(
            lambda effect: self._excess(effect, rates),
            low,
            self._excess(low, rates),
            high,
            self._excess(high, rates),
            min(self._tolerance(low), self._tolerance(high)),
        )


def _with_interval(union: list[Interval], one: float, other: float) -> list[Interval]:
    return merge_intervals([*union, (min(one, other), max(one, other))])
