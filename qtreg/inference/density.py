"""Kernels and bandwidths for the densities in a quantile's variance.

A row with residual e adds K(e / h) / h to the density at zero (Powell 1991). The rules set
h = s c(n, q), where s = min(sd, IQR / 1.349) is the residuals' scale:

    silverman    c = 0.9 n^(-1/5)                              (Silverman 1986)
    sd           c = n^(-1/5), with s the standard deviation
    the others   c = Phi^-1(q + d) - Phi^-1(q - d)

The half-width d of the ranks is that of Hall and Sheather (1988), Bofinger (1975) or Chamberlain
(1994); see ``_rank_width``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from qtreg._options import check_choice, check_numbers, list_names
from qtreg._typing import FloatArray
from qtreg._weighted import effective_count, lesser_scale, standard_deviation, weighted_quantiles
from qtreg.errors import OptionError

KERNELS: dict[str, Callable[[FloatArray], FloatArray]] = {
    "epanechnikov": lambda u: _epanechnikov(u, 1.0),
    "gaussian": lambda u: np.exp(-0.5 * np.minimum(u * u, 1400)) / math.sqrt(2 * math.pi),
    "biweight": lambda u: np.maximum(1 - u * u, 0) ** 2 * (15 / 16),
    "triangular": lambda u: np.maximum(1 - np.abs(u), 0),
    "uniform": lambda u: 0.5 * (np.abs(u) <= 1),
    # statsmodels' Epanechnikov kernel, which is narrower than Stata's by a factor of sqrt(5).
    "epa": lambda u: np.maximum(1 - u * u, 0) * 0.75,
    "cosine": lambda u: (1 + np.cos(2 * np.pi * u)) * (np.abs(u) <= 0.5),
    # The cubic B-spline on (-1, 1).
    "parzen": lambda u: (
        8 / 3 * np.maximum(1 - np.abs(u), 0) ** 3 - 32 / 3 * np.maximum(0.5 - np.abs(u), 0) ** 3
    ),
}
METHODS = ("kernel", "fitted")
_RANK_RULES = ("hsheather", "bofinger", "chamberlain")
RULES = ("silverman", *_RANK_RULES, "sd")
# statsmodels' short names for the kernels that are the same here.
_SHORT_NAMES = {"gau": "gaussian", "biw": "biweight", "cos": "cosine", "par": "parzen"}
QUARTILES = (0.25, 0.75)


class ResidualSpread(NamedTuple):
    """What a rule needs to know of the residuals: their number, deviation and quartiles."""

    size: int
    deviation: float
    low: float
    high: float

    @classmethod
    def of(cls, residuals: FloatArray, weights: FloatArray) -> "ResidualSpread":
        """Measure residuals that are all at hand."""
        low, high = weighted_quantiles(residuals, weights, QUARTILES)
        return cls(len(residuals), standard_deviation(residuals, weights), low, high)


@dataclass(frozen=True)
class Density:
    """A kernel and a bandwidth: the name of a rule, or numbers in the outcome's units.

    If ``fitted``, there is no kernel, and the rule gives the ``rank_width`` between two fits.

    Attributes
    ----------
    steady
        Whether the influence is to allow for rows of high leverage, as ``small_sample`` asks.
    share
        The share of the rows that a rule counts, which unequal weights lower.
    """

    kernel: str = "epanechnikov"
    bandwidth: str | tuple[float, ...] = "silverman"
    fitted: bool = False
    steady: bool = False
    share: float = 1.0

    @classmethod
    def from_options(
        cls, kernel: Any = None, bandwidth: Any = None, density: Any = "kernel"
    ) -> Self:
        """Check the user's ``cov_kwds``."""
        if check_choice("density", density, METHODS) == "fitted":
            if kernel is not None:
                raise OptionError("density='fitted' uses no kernel. Leave out one of the two.")
            rule = "hsheather" if bandwidth is None else bandwidth
            if not (isinstance(rule, str) and rule in _RANK_RULES):
                raise OptionError(
                    "With density='fitted' the bandwidth is a distance between quantiles. "
                    f"Choose from {list_names(_RANK_RULES)}, not {bandwidth!r}."
                )
            return cls(bandwidth=rule, fitted=True)
        kernel = cls.kernel if kernel is None else kernel
        bandwidth = cls.bandwidth if bandwidth is None else bandwidth
        kernel = check_choice("kernel", _SHORT_NAMES.get(str(kernel), kernel), KERNELS)
        if isinstance(bandwidth, str):
            return cls(kernel, check_choice("bandwidth", bandwidth, RULES))
        return cls(kernel, check_bandwidths(bandwidth))

    def choose(
        self, residuals: FloatArray, weights: FloatArray, quantiles: FloatArray, column: int
    ) -> float:
        """Return the bandwidth for the quantile at position ``column``."""
        own = self.at_quantile(len(quantiles), column)
        return own.bandwidth_for(ResidualSpread.of(residuals, weights), quantiles[column])

    def bandwidth_for(self, spread: ResidualSpread, q: float) -> float:
        """Return the bandwidth h of a density that belongs to the one quantile ``q``."""
        if not isinstance(self.bandwidth, str):
            return self.bandwidth[0]
        size, deviation, low, high = spread
        scale = deviation if self.bandwidth == "sd" else lesser_scale(deviation, low, high)
        return scale * self.per_unit_scale(max(round(size * self.share), 2), q)

    def at_quantile(self, count: int, column: int) -> "Density":
        """Return the density for one of ``count`` quantiles, with that one's given bandwidth."""
        if isinstance(self.bandwidth, str):
            return self
        return replace(self, bandwidth=(bandwidth_at(self.bandwidth, count, column),))

    def for_weights(self, weights: FloatArray) -> "Density":
        """Return the density for rows with these sampling weights."""
        return replace(self, share=effective_count(weights) / len(weights)) if self.steady else self

    def per_unit_scale(self, size: int, q: float) -> float:
        """Return the rule's bandwidth for residuals of scale one."""
        if self.bandwidth in ("silverman", "sd"):
            return (0.9 if self.bandwidth == "silverman" else 1.0) * size**-0.2
        width = self.rank_width(size, q)
        return float(ndtri(q + width) - ndtri(q - width))

    def rank_width(self, size: int, q: float) -> float:
        """Return the rule's half-width d, halved until q - d and q + d are quantiles."""
        width = _rank_width(str(self.bandwidth), size, q)
        while width >= min(q, 1 - q):
            width /= 2
        return width

    @property
    def reach(self) -> float:
        """The number of bandwidths beyond which the kernel is zero, or below 1e-17."""
        return {"epanechnikov": math.sqrt(5), "gaussian": 9.0}.get(self.kernel, 1.0)

    @cached_property
    def peak(self) -> float:
        """K(0)."""
        return float(self.at_zero(np.zeros(1), 1.0)[0])

    def at_zero(self, residuals: FloatArray, bandwidth: float) -> FloatArray:
        """Return each row's contribution to the density of the residuals at zero."""
        if self.kernel == "epanechnikov":
            return _epanechnikov(residuals, bandwidth)
        return KERNELS[self.kernel](residuals / bandwidth) / bandwidth


def _epanechnikov(residuals: FloatArray, bandwidth: float) -> FloatArray:
    """Return K(e / h) / h for the default kernel, in few steps and one array."""
    values = np.asarray(residuals * (1 / bandwidth))
    np.square(values, out=values)
    np.subtract(5.0, values, out=values)
    np.maximum(values, 0.0, out=values)
    values *= 0.15 / math.sqrt(5) / bandwidth
    return values


def _rank_width(rule: str, size: int, q: float) -> float:
    """Return a rule's half-width on the scale of the ranks.

    statsmodels has these too, but its ``bofinger`` takes the normal density at twice the quantile.
    """
    x = float(ndtri(q))
    z = float(ndtri(0.975))
    shape = math.exp(-x * x) / (2 * math.pi * (2 * x * x + 1))
    if rule == "hsheather":
        return (1.5 * z * z * shape / size) ** (1 / 3)
    if rule == "bofinger":
        return (4.5 * shape**2 / size) ** (1 / 5)
    return z * math.sqrt(q * (1 - q) / size)


def check_bandwidths(bandwidth: Any) -> tuple[float, ...]:
    """Return one positive bandwidth, or one for each quantile."""
    numbers = check_numbers("bandwidth", bandwidth).ravel()
    if numbers.min() <= 0:
        raise OptionError(f"bandwidth must be positive, in the outcome's units, not {bandwidth!r}.")
    return tuple(numbers.tolist())


def bandwidth_at(bandwidths: tuple[float, ...], count: int, column: int) -> float:
    """Return the given bandwidth for one of ``count`` quantiles."""
    if len(bandwidths) not in (1, count):
        raise OptionError(
            f"bandwidth has {len(bandwidths)} values for {count} quantiles. "
            "Give one value, or one for each quantile."
        )
    return bandwidths[column if len(bandwidths) > 1 else 0]
