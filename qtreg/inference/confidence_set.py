"""Confidence sets from inverting a test, which need not be intervals.

For a statistic T with the critical value c, the set is {a : T(a) - c <= 0}. The code calls T(a) - c
the excess.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape
from itertools import pairwise

import numpy as np

from qtreg._typing import FloatArray

Interval = tuple[float, float]

# Trial values in standard errors from the centre: fine nearby, then far enough to reach the limit.
_NEAR = (1.0, 2.0, 3.0, 4.5, 7.0, 12.0, 30.0)
_FINE = tuple(step / 4 for step in range(1, 33))
_FAR = (1e2, 1e3, 1e5)
_END_TOLERANCE = 0.01
# The search for an end continues outwards while the excess stays below this.
_NEAR_CRITICAL = 0.05
_OUTWARD_STEP = 0.1
_MAX_OUTWARD_STEPS = 8
_MAX_REFINEMENTS = 40


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """A union of closed intervals. Supports ``value in confidence_set``.

    Attributes
    ----------
    intervals : list of (float, float)
        Disjoint and increasing. The list may be empty, and ends may be infinite.
    alpha : float or None
        One minus the confidence level; None for an estimated set.

    See Also
    --------
    IVQR : One of the models whose results have ``conf_set``.

    Examples
    --------
    >>> import qtreg
    >>> rays = qtreg.ConfidenceSet([(-float("inf"), -1.0), (2.0, float("inf"))])
    >>> rays
    95% confidence set: (-inf, -1] U [2, inf) (disjoint, unbounded)
    >>> 0 in rays
    False
    """

    intervals: list[Interval]
    alpha: float | None = 0.05

    @property
    def is_empty(self) -> bool:
        """Whether every value is rejected."""
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        """Whether every end is finite."""
        return all(math.isfinite(end) for interval in self.intervals for end in interval)

    @property
    def length(self) -> float:
        """The total length of the intervals."""
        return float(sum(high - low for low, high in self.intervals))

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __str__(self) -> str:
        if self.is_empty:
            return "empty (every value is rejected)"
        ends = [f"{end:.5g}" for interval in self.intervals for end in interval]
        pieces = write_union(self.intervals, ends)
        traits = []
        if len(self.intervals) > 1:
            traits.append("disjoint")
        if not self.is_bounded:
            traits.append("unbounded")
        return pieces + (f" ({', '.join(traits)})" if traits else "")

    def __repr__(self) -> str:
        kind = "Set" if self.alpha is None else f"{100 * (1 - self.alpha):g}% confidence set"
        return f"{kind}: {self}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(repr(self))}</p>"


def write_union(intervals: Sequence[Interval], ends: Sequence[str]) -> str:
    """Write intervals whose ends, in order, are written already. An infinite end is open."""
    return " U ".join(
        f"{'(' if math.isinf(low) else '['}{left}, {right}{')' if math.isinf(high) else ']'}"
        for (low, high), left, right in zip(intervals, ends[::2], ends[1::2], strict=True)
    )


def merge_intervals(intervals: Iterable[Interval]) -> list[Interval]:
    """Return the union as disjoint, increasing intervals."""
    merged: list[Interval] = []
    for low, high in sorted(intervals):
        if merged and low <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(merged[-1][1], float(high)))
        else:
            merged.append((float(low), float(high)))
    return merged


def invert_test(
    excess: Callable[[float], float], centre: float, scale: float, jagged: bool = False
) -> list[Interval]:
    """Return the intervals on which ``excess``, a statistic less its critical value, is <= 0.

    The search walks outwards from ``centre`` in units of ``scale``, about one standard error. It
    adds trial values wherever the excess comes close to zero, and refines each end.
    ``excess`` should be roughly linear near its roots, as the square root of a Wald statistic is;
    if it is ``jagged``, with many small jumps, the first steps are finer.
    """
    tested = {centre: excess(centre)}
    for side in (-1.0, 1.0):
        for distance in sorted({*_NEAR, *_FAR, *(_FINE if jagged else ())}):
            value = centre + side * distance * scale
            tested[value] = excess(value)
    for _ in range(3):
        for value in _midpoints_to_test(tested, scale):
            tested[value] = excess(value)
    values = sorted(tested)
    ends = [-math.inf] if tested[values[0]] <= 0 else []
    for low, high in pairwise(values):
        if (tested[low] <= 0) != (tested[high] <= 0):
            inside, outside = (low, high) if tested[low] <= 0 else (high, low)
            tolerance = _END_TOLERANCE * max(
                scale, 0.2 * min(abs(low - centre), abs(high - centre))
            )
            ends.append(_outermost_crossing(excess, inside, outside, tested, tolerance))
    if tested[values[-1]] <= 0:
        ends.append(math.inf)
    return merge_intervals(zip(ends[::2], ends[1::2], strict=True))


def find_crossing(
    excess: Callable[[float], float],
    low: float,
    at_low: float,
    high: float,
    at_high: float,
    tolerance: float,
) -> float:
    """Narrow a bracket on which ``excess`` changes sign, and return where it crosses zero."""
    for step in range(_MAX_REFINEMENTS):
        share = at_low / (at_low - at_high) if math.isfinite(at_low - at_high) else 0.5
        if high - low <= tolerance:
            break
        # Interpolation is quick where the statistic is smooth; bisection is safe where it jumps.
        trial = low + (0.5 if step % 3 == 2 else share) * (high - low)
        trial = min(max(trial, low + tolerance / 2), high - tolerance / 2)
        value = excess(trial)
        if (value <= 0) == (at_low <= 0):
            low = trial
            at_low = value
        else:
            high = trial
            at_high = value
    return low + share * (high - low)


def _outermost_crossing(
    excess: Callable[[float], float],
    inside: float,
    outside: float,
    tested: dict[float, float],
    tolerance: float,
) -> float:
    """Return the end of the set between an accepted value and a rejected one.

    A statistic with small jumps can cross its critical value several times near an end. The search
    continues past narrow gaps that are barely rejected, and includes them in the set.
    """

    def crossing(first: float, second: float) -> float:
        low, high = sorted((first, second))
        return find_crossing(excess, low, tested[low], high, tested[high], tolerance)

    end = trial = crossing(inside, outside)
    step = math.copysign(_OUTWARD_STEP / _END_TOLERANCE * tolerance, outside - inside)
    last_accepted = None
    next_rejected = outside
    for _ in range(_MAX_OUTWARD_STEPS):
        trial += step
        if (outside - trial) / step <= 0:
            break
        tested[trial] = excess(trial)
        if tested[trial] <= 0:
            last_accepted = trial
            next_rejected = outside
        elif next_rejected == outside:
            next_rejected = trial
        if tested[trial] > _NEAR_CRITICAL:
            break
    return end if last_accepted is None else crossing(last_accepted, next_rejected)


def _midpoints_to_test(tested: dict[float, float], scale: float) -> list[float]:
    """Return midpoints of the gaps in which the test's decision might change unseen.

    Both ends of such a gap have the same decision, and an excess near zero. If every value is
    rejected, the gaps beside the least excess count too.
    """
    values = np.array(sorted(tested))
    excesses = np.array([tested[value] for value in values])
    close = np.maximum(np.abs(excesses[:-1]), np.abs(excesses[1:])) < 0.4
    if excesses.min() > 0:
        lowest = int(excesses.argmin())
        close[max(lowest - 1, 0) : lowest + 1] = True
    same_decision = (excesses[:-1] <= 0) == (excesses[1:] <= 0)
    gaps = close & same_decision & (np.diff(values) > 0.1 * scale)
    return ((values[:-1] + values[1:]) / 2)[gaps].tolist()


def anderson_rubin_set(
    estimate: float, share: float, covariance: FloatArray, critical: float
) -> list[Interval]:
    """Return the set of Anderson and Rubin (1949) for a ratio of two means.

    Let A and B estimate the instrument's effects on the outcome and on the treatment. The set holds
    each effect tau with (A - tau B)^2 <= z^2 Var(A - tau B), a quadratic inequality in tau. It is
    an interval, two rays or the whole line.

    ``estimate`` is A / B, ``share`` is B and ``critical`` is z. ``covariance`` is that of
    (A - estimate B, B), so that the inequality is solved for tau - estimate.
    """
    (outcome, cross), (_, treatment) = (critical**2 * covariance).tolist()
    leading = share**2 - treatment
    discriminant = cross**2 + leading * outcome
    if leading <= 0 and discriminant <= 0:
        return [(-math.inf, math.inf)]
    # This form of the roots stays exact as one of them runs off to infinity.
    pivot = -cross - math.copysign(math.sqrt(max(discriminant, 0.0)), cross)
    near = -outcome / pivot if pivot else 0.0
    far = pivot / leading if leading else math.copysign(math.inf, pivot)
    low, high = sorted((estimate + near, estimate + far))
    return [(low, high)] if leading >= 0 else [(-math.inf, low), (high, math.inf)]
