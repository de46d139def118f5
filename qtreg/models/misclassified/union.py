"""The confidence set for the effect (Ura 2019, section 5 and theorem 5).

It is the union, over the rates (p0, p1) in their confidence region, of

    {a : T(a; p0, p1) <= c},

where c is the chi-squared critical value at the level alpha - rates_alpha. As in the paper, the
rates lie on a grid, here of at most ``PAIRS`` pairs. The effects do not: each end of the set is
found by a root search. The pairs are taken in groups of equal max(p0, p1), in increasing order, so
the partial unions show how the set grows with the rates.
"""

import math
from itertools import groupby, product
from typing import NamedTuple

from scipy.special import chdtri

from qtreg.inference.confidence_set import (
    ConfidenceSet,
    Interval,
    find_crossing,
    invert_test,
    merge_intervals,
)
from qtreg.inference.outcomes import critical_value
from qtreg.models.misclassified.rates import Rates, RatesRegion, lattice
from qtreg.models.misclassified.statistic import FAR, EffectTest

PAIRS = 64
# In standard errors: the precision of an end, and where to look for pieces beyond it.
_TOLERANCE = 0.02
_FAR_TRIALS = (3.0, 4.5, 7.0, 12.0, 30.0, 100.0, 1e3, FAR)


class Sets(NamedTuple):
    """The sets at one quantile.

    Attributes
    ----------
    nested
        The union over the rates up to each of ``ceilings(region)``. The last is the answer.
    ignoring
        The set that assumes no misreporting.
    probit_biased
        Whether the probit visibly biases the test.
    """

    nested: list[list[Interval]]
    ignoring: list[Interval]
    probit_biased: bool


def ceilings(region: RatesRegion) -> list[float]:
    """Return the values of the larger rate at which the union is recorded, in order."""
    return [max(group[0]) for group in _rate_groups(region)]


def find_sets(
    test: EffectTest, region: RatesRegion, alpha: float, rates_alpha: float, check_probit: bool
) -> Sets:
    """Return the sets at level ``alpha``, of which ``rates_alpha`` went on the region."""
    groups = _rate_groups(region)
    search = _UnionSearch(test, groups[0][0], alpha - rates_alpha)
    nested = search.grow(groups, _corners([rates for group in groups for rates in group]))
    if search.found_far or len(nested[-1]) > 1:
        # Far pieces may begin at smaller rates, or be larger there.
        nested = search.grow(groups, set().union(*map(_corners, groups)))
    naive = _UnionSearch(test, (0.0, 0.0), alpha)
    ignoring = naive.invert((0.0, 0.0), naive.centre)
    probit_biased = check_probit and test.probit_is_biased(search.centre, groups[0][0])
    return Sets(nested, ignoring, probit_biased)


def _rate_groups(region: RatesRegion) -> list[list[Rates]]:
    """Group the pairs by their larger rate, and order each group as a path of neighbours."""
    pairs = sorted(lattice(region, PAIRS), key=lambda pair: (max(pair), pair[0], -pair[1]))
    return [list(group) for _, group in groupby(pairs, key=max)]


def _corners(pairs: list[Rates]) -> set[Rates]:
    """Return the pairs with the largest sum, and with the most of either rate over the other."""
    directions = ((1, 1), (1, -1), (-1, 1))
    return {max(pairs, key=lambda pair: a * pair[0] + b * pair[1]) for a, b in directions}


class _UnionSearch:
    """Inverts the test at one level, over many pairs of rates."""

    def __init__(self, test: EffectTest, rates: Rates, alpha: float) -> None:
        self._test = test
        regression = test.regression
        self._critical = math.sqrt(chdtri(regression.count, alpha))
        if regression.count == 1:
            self._critical = critical_value(alpha, regression.dependence.df)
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
                not ahead and side * (outside - self.centre) > FAR * self._scale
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
