"""The rates of misreporting that are assumed, or that the data allow.

The rates are p0 = P(D = 1 | D* = 0) and p1 = P(D = 0 | D* = 1). By theorem 2 of Ura (2019),

    p0 <= P(D = 1 | Y, Z)    and    p1 <= P(D = 0 | Y, Z),

so the share of reports in any cell of (Y, Z) bounds them. The paper's confidence region uses the
instrument's two arms and a t test. We use Wilson's limit, and can also cut the arms by the outcome.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from qtreg._options import check_numbers
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.errors import OptionError
from qtreg.inference.confidence_set import Interval
from qtreg.inference.dependence import Dependence

Rates = tuple[float, float]
Assumed = tuple[Interval | None, Interval | None]

STEP = 0.01


class RatesRegion(NamedTuple):
    """Ranges of the two rates of misreporting. ``fit`` takes it as ``rates``.

    Attributes
    ----------
    p0, p1 : (float, float)
        The least and the greatest P(D = 1 | D* = 0), and P(D = 0 | D* = 1).
    """

    p0: Interval
    p1: Interval

    def __str__(self) -> str:
        return " x ".join(
            f"{{{low:.3g}}}" if low == high else f"[{low:.3g}, {high:.3g}]" for low, high in self
        )

    def _below(self, limits: Rates) -> "RatesRegion":
        """Return the region cut off at the limits, but never below its own lower ends."""
        return RatesRegion._make(
            (low, min(max(limit, low), high))
            for (low, high), limit in zip(self, limits, strict=True)
        )


def check_rates(rates: Any) -> Assumed:
    """Return the range assumed for each rate, or None for one that is left to the data."""
    if rates is None:
        return None, None
    try:
        first, second = [rates] if isinstance(rates, str | dict | set) else rates
    except (TypeError, ValueError):
        raise OptionError(
            f"rates must be a pair (p0, p1), not {rates!r}. Each is a number, a (low, high) pair "
            "or None, as in rates=(0, (0, 0.2))."
        ) from None
    assumed = _check_range(first), _check_range(second)
    if (total := sum(ends[1] for ends in assumed if ends)) >= 1 - 1e-12:
        raise OptionError(
            f"rates={rates!r} lets the two rates sum to {total:g}. They must sum to less than 1, "
            "or the report says nothing of the treatment, or the opposite. Lower them."
        )
    return assumed


def upper_limits(
    d: FloatArray, upper: BoolArray, weights: FloatArray, dependence: Dependence, alpha: float
) -> Rates:
    """Bound p0 by E[D | lower arm] and p1 by E[1 - D | upper arm], each at level ``alpha``."""
    return (
        _upper_limit(d, weights * ~upper, dependence, alpha),
        _upper_limit(1 - d, weights * upper, dependence, alpha),
    )


def outcome_cells(y: FloatArray, upper: BoolArray) -> IntArray:
    """Cut each arm by the outcome into cells of about n^(2/3) rows, numbered from zero."""
    cells = np.empty(len(y), dtype=int)
    for side, arm in enumerate((~upper, upper)):
        count = max(int(arm.sum() / max(len(y) ** (2 / 3), 30)), 1)
        cuts = np.quantile(y[arm], np.arange(1, count) / count, method="inverted_cdf")
        cells[arm] = 2 * np.searchsorted(cuts, y[arm]) + side
    return np.unique(cells, return_inverse=True)[1]


def cell_limits(
    d: FloatArray, cells: IntArray, weights: FloatArray, dependence: Dependence, alpha: float
) -> Rates:
    """Bound p0 by E[D] and p1 by E[1 - D] in all cells at once, each at level ``alpha``."""
    count = int(cells.max()) + 1
    p0, p1 = (
        min(
            _upper_limit(
                events, weights * (cells == cell), dependence, alpha / count, floor_variance=True
            )
            for cell in range(count)
        )
        for events in (d, 1 - d)
    )
    return p0, p1


def admissible_limits(d: FloatArray, cells: IntArray, weights: FloatArray) -> Rates:
    """Estimate the least P(D = 1 | Y, Z) and the least P(D = 0 | Y, Z), which bound the rates.

    The least of several shares errs downwards, so each is raised by about the median of that
    error, as in the intersection bounds of Chernozhukov, Lee and Rosen (2013).
    """
    totals = np.bincount(cells, weights)
    shares = np.clip(np.bincount(cells, weights * d) / totals, 0, 1)
    errors = np.sqrt(shares * (1 - shares) * np.bincount(cells, weights**2)) / totals
    # About half the cells, those of one arm, compete for each minimum.
    margin = ndtri(0.5 ** (2 / len(totals))) * errors
    return float((shares + margin).min()), float((1 - shares + margin).min())


def lattice(region: RatesRegion, most: int) -> list[Rates]:
    """Return at most ``most`` pairs: each range's ends, and multiples of 0.01 between them."""
    for multiple in range(1, 101):
        first, second = (_axis(ends, multiple * STEP) for ends in region)
        if len(first) * len(second) <= most:
            break
    return [(p0, p1) for p0 in first for p1 in second if p0 + p1 < 1 - 1e-12]


def _axis(ends: Interval, step: float) -> list[float]:
    low, high = ends
    inside = range(math.ceil(low / step + 0.25), math.floor(high / step - 0.25) + 1)
    return sorted({low, high, *(round(number * step, 10) for number in inside)})


def _check_range(value: Any) -> Interval | None:
    if value is None:
        return None
    ends = check_numbers("Each of rates", value)
    if ends.shape not in ((), (2,)) or ends.flat[0] > ends.flat[-1]:
        raise OptionError(f"Each of rates must be a number or a (low, high) pair, not {value!r}.")
    if ends.min() < 0 or ends.max() > 1:
        raise OptionError(
            f"rates are probabilities, between 0 and 1, not {value!r}. For 10% write 0.1."
        )
    return float(ends.flat[0]), float(ends.flat[-1])


def _upper_limit(
    events: FloatArray,
    weights: FloatArray,
    dependence: Dependence,
    alpha: float,
    floor_variance: bool = False,
) -> float:
    """Return the upper limit of Wilson (1927), which keeps its level when events are rare.

    For a share m from n effective rows, and k = z^2 / n with z the normal critical value, it is
    (m + k / 2 + sqrt(k (m (1 - m) + k / 4))) / (1 + k).
    """
    shares = weights / weights.sum()
    mean = min(float(shares @ events), 1.0)
    variance = dependence.covariance((shares * (events - mean))[:, None])[0, 0]
    inverse_size = variance / (mean * (1 - mean)) if 0 < mean < 1 - 1e-12 else shares @ shares
    if floor_variance:
        # Otherwise the least of many limits tends to be one whose variance is underestimated.
        inverse_size = max(inverse_size, shares @ shares)
    k = ndtri(alpha) ** 2 * inverse_size
    limit = (mean + k / 2 + np.sqrt(k * (mean * (1 - mean) + k / 4))) / (1 + k)
    return 0.0 if mean == 0 and limit < STEP / 2 else min(float(limit), 1.0)
