"""One estimated distribution, its summaries, and the slope of its quantile function."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from qtreg._options import check_numbers, strict_keywords
from qtreg._typing import FloatArray, IntArray
from qtreg.errors import DataError, OptionError
from qtreg.inference.density import Density, bandwidth_at
from qtreg.inference.heaps import CRITICAL, RESIDUAL_SHARES, kernel_share, least_heap
from qtreg.inference.leverage import ramp

# Cumulated weights that reach a quantile exactly must not miss it by rounding.
_SLACK = 1e-12
_GAUSS_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
# No kernel reaches beyond this many bandwidths, to rounding.
_KERNEL_REACH = 8.0
_LEAST_GAPS = 5
_MAX_WIDENINGS = 15


class Distribution:
    """The estimated distribution of one potential outcome, as a callable functional receives it.

    Methods take a number or an array, and return the same.

    Parameters
    ----------
    points : ndarray
        Increasing values of the outcome. The distribution has no mass outside them.
    cumulative : ndarray
        The distribution function there, non-decreasing. An estimate from signed weights may stray
        outside [0, 1] in the tails; ``cdf`` clips it, but moments do not, which would bias them.
    interpolated : bool
        Whether the function is linear between the points, rather than a step function.

    See Also
    --------
    PotentialResults.functional : The method that hands it to a callable.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("401k")
    >>> model = qtreg.LocalQTE.from_formula("nettfa ~ p401k | e401k + bs(inc, df=4)", data)
    >>> results = model.fit(cov_type="none")
    >>> spread = results.functional(lambda f: f.quantile(0.75) - f.quantile(0.25))
    >>> spread.params.round().to_dict()
    {'p401k': 20.0, 'y0': 16.0, 'y1': 35.0}
    """

    def __init__(self, points: FloatArray, cumulative: FloatArray, interpolated: bool) -> None:
        self._points = points
        self._cumulative = cumulative
        self._interpolated = interpolated

    @strict_keywords
    def cdf(self, y: Any) -> Any:
        """Return the probability of an outcome of at most ``y``."""
        y = check_numbers("y", y)
        values = np.where(y < self._points[-1], self._cdf_inside(y), 1.0)
        return np.clip(np.where(y < self._points[0], 0.0, values), 0, 1)[()]

    @strict_keywords
    def quantile(self, q: Any) -> Any:
        """Return the least outcome at which the distribution function reaches ``q``."""
        q = _check_shares(q)
        points = self._points
        cumulative = self._cumulative
        above = np.minimum(np.searchsorted(cumulative, q - _SLACK), len(points) - 1)
        if not self._interpolated:
            return points[above]
        below = np.maximum(above - 1, 0)
        rise = cumulative[above] - cumulative[below]
        part = np.divide(q - cumulative[below], rise, out=np.ones_like(q), where=rise > 0)
        return points[below] + np.clip(part, 0, 1) * (points[above] - points[below])

    @strict_keywords
    def mean(self) -> float:
        """Return the mean."""
        return float(self._points[-1] - self._areas[-1])

    @strict_keywords
    def std(self) -> float:
        """Return the standard deviation."""
        mean = self.mean()
        variance = self.expect(lambda y: (y - mean) ** 2)
        if variance < 0:
            raise DataError(
                "The estimated variance is negative, since rows with negative weight dominate a "
                "tail. Measure the spread by quantiles instead."
            )
        return float(np.sqrt(variance))

    @strict_keywords
    def expect(self, function: Callable[[FloatArray], Any]) -> float:
        """Return the mean of ``function(y)``, which must work on an array of outcomes."""
        points = self._points
        cumulative = self._cumulative
        at_points = np.asarray(function(points), dtype=float)
        between = at_points[1:]
        if self._interpolated:
            nodes = (points[:-1] + node * np.diff(points) for node in _GAUSS_NODES)
            between = np.mean([function(values) for values in nodes], axis=0)
        ends = cumulative[0] * at_points[0] + (1 - cumulative[-1]) * at_points[-1]
        return float(ends + np.diff(cumulative) @ between)

    @strict_keywords
    def gini(self) -> float:
        """Return the Gini coefficient: half the mean absolute difference, over the mean."""
        left, right = self._edges
        squares = np.diff(self._points) @ (left**2 + left * right + right**2) / 3
        return float((self._areas[-1] - squares) / self._positive_mean("A Gini coefficient"))

    @strict_keywords
    def lorenz(self, q: Any) -> Any:
        """Return the share of the total that falls to the lowest fraction ``q``."""
        return self.generalized_lorenz(q) / self._positive_mean("A Lorenz curve")

    @strict_keywords
    def generalized_lorenz(self, q: Any) -> Any:
        """Return the integral of the quantile function from 0 to ``q``."""
        q = _check_shares(q)
        cut = self.quantile(q)
        inner = q * cut - self.shortfall(cut)
        return np.where(q == 0, 0.0, np.where(q == 1, self.mean(), inner))[()]

    @strict_keywords
    def interdecile_ratio(self) -> float:
        """Return the ninth decile over the first."""
        low, high = self.quantile([0.1, 0.9])
        if low <= 0:
            raise DataError(
                f"An interdecile ratio needs a positive first decile, but it is {low:.4g}. "
                "Use the range instead: functional(lambda f: f.quantile(0.9) - f.quantile(0.1))."
            )
        return float(high / low)

    @strict_keywords
    def shortfall(self, y: Any) -> Any:
        """Return the mean amount by which outcomes fall short of ``y``: the poverty gap."""
        y = check_numbers("y", y)
        inside = np.clip(y, self._points[0], self._points[-1])
        below = np.searchsorted(self._points, inside, side="right") - 1
        mean_cdf = (self._cumulative[below] + self._cdf_inside(inside)) / 2
        rest = (inside - self._points[below]) * mean_cdf
        return self._areas[below] + rest + np.maximum(y - inside, 0)

    def _cdf_inside(self, y: FloatArray) -> FloatArray:
        if self._interpolated:
            return np.interp(y, self._points, self._cumulative)
        return self._cumulative[np.maximum(np.searchsorted(self._points, y, side="right") - 1, 0)]

    def _positive_mean(self, what: str) -> float:
        if (mean := self.mean()) <= 0:
            raise DataError(
                f"{what} needs a positive mean, but it is {mean:.4g}. "
                "Use an outcome in levels, or functional('generalized_lorenz')."
            )
        return mean

    @property
    def _edges(self) -> tuple[FloatArray, FloatArray]:
        """The distribution function at the two ends of each gap between points."""
        left = self._cumulative[:-1]
        return left, self._cumulative[1:] if self._interpolated else left

    @cached_property
    def _areas(self) -> FloatArray:
        """The integral of the distribution function up to each point."""
        left, right = self._edges
        return np.concatenate([[0.0], np.cumsum(np.diff(self._points) * (left + right) / 2)])


def _check_shares(q: Any) -> FloatArray:
    shares = check_numbers("q", q)
    if shares.min() < 0 or shares.max() > 1:
        raise OptionError(f"q must lie between 0 and 1, not {q!r}.")
    return shares


def sparsities(
    distribution: Distribution, points: FloatArray, size: int, density: Density, q: FloatArray
) -> FloatArray:
    """Return the slopes at ``q`` of a step distribution on ``points`` that is worth ``size`` rows.

    The sparsity Q'(q) = 1 / f(Q(q)) scales a quantile's error, as in theorem 7 of Frölich and Melly
    (2007). A bandwidth in the outcome's units gives one over the ordinary kernel density. A rule
    smooths over normal scores instead, since no one width suits both tails of a skewed outcome:
    Q'(q) = (dQ / ds) / phi(s), where s = Phi^-1(q) and dQ / ds is a kernel average.
    """
    cdf = distribution.cdf(points)
    if isinstance(density.bandwidth, str):
        inside = np.flatnonzero((cdf[:-1] > 0) & (cdf[:-1] < 1 - 1e-12))
        scores = ndtri(cdf[inside])
        gaps = np.diff(points)[inside]
        widths = [density.per_unit_scale(max(size, 2), level) for level in q]
        pairs = zip(ndtri(q), widths, strict=True)
        return np.array([_over_scores(scores, gaps, density, *pair) for pair in pairs])
    masses = np.diff(cdf, prepend=0.0)
    slopes = np.empty(len(q))
    for column, cut in enumerate(distribution.quantile(q)):
        near, kernel = _window(
            points, cut, bandwidth_at(density.bandwidth, len(q), column), density
        )
        slopes[column] = 1 / (masses[near] @ kernel)
    return slopes


def sparsity_noise(size: int, q: FloatArray) -> FloatArray:
    """Return the relative variance of the default slope: R(K) / (n h phi(Phi^-1(q)))."""
    roughness = 0.6 / np.sqrt(5)
    normal = np.exp(-(ndtri(q) ** 2) / 2) / np.sqrt(2 * np.pi)
    return roughness / (size * Density().per_unit_scale(size, 0.5) * normal)


def widened_on_heaps(
    slopes: FloatArray,
    distribution: Distribution,
    points: FloatArray,
    size: int,
    counts: IntArray,
    q: FloatArray,
) -> FloatArray:
    """Raise the slopes on heaps to those of Woodruff's (1952) interval, on its steeper side.

    ``counts`` holds the number of rows at each of the ``points``.
    """
    if counts.max() <= least_heap(0, 0):
        return slopes
    ends = distribution.cdf(points)
    starts = np.append(0.0, ends[:-1])
    slopes = slopes.copy()
    for column, level in enumerate(q):
        heaped = counts > least_heap(counts.sum(), level)
        share = kernel_share(starts[heaped], ends[heaped], size, level)
        if weight := ramp(share, *RESIDUAL_SHARES):
            reach = CRITICAL * np.sqrt(level * (1 - level) / size)
            levels = np.clip(level + reach * np.arange(-1, 2), 1e-9, 1 - 1e-9)
            secant = np.diff(distribution.quantile(levels)).max() / reach
            slopes[column] += weight * max(secant - slopes[column], 0.0)
    return slopes


def _over_scores(
    scores: FloatArray, gaps: FloatArray, density: Density, centre: float, width: float
) -> float:
    """Return the outcome's rise per unit of normal score, over the normal density."""
    for _ in range(_MAX_WIDENINGS):
        near, kernel = _window(scores, centre, width, density)
        if np.count_nonzero(kernel > 1e-3 / width) >= min(_LEAST_GAPS, len(gaps)):
            break
        width *= 1.5
    return float(gaps[near] @ kernel * np.sqrt(2 * np.pi) * np.exp(centre**2 / 2))


def _window(
    ordered: FloatArray, centre: float, width: float, density: Density
) -> tuple[slice, FloatArray]:
    low, high = np.searchsorted(ordered, centre + np.array([-1, 1]) * _KERNEL_REACH * width)
    near = slice(low, high + 1)
    return near, density.at_zero(ordered[near] - centre, width)
