"""The test of an effect that stays valid with weak instruments (Chernozhukov and Hansen 2008).

At the true effect a, the instruments Z have the coefficients gamma = 0 in the quantile regression
of y - D'a on (X, Z). With Omega the sandwich covariance of gamma, however weak the instruments are,

    W(a) = gamma' Omega^-1 gamma

is chi-squared with one degree of freedom for each instrument. The score form of the test puts in
place of gamma one Newton step from the regression on X alone. The two agree at the true effect in
the limit, and ``needs_score_form`` says which to use. Both invert a kernel Jacobian of the
instruments, which is too noisy when they are many; with two or more, see ``rank_score``.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from qtreg._typing import FloatArray
from qtreg._weighted import robust_scale
from qtreg.inference.density import Density
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.inference.restrictions import wald_statistic
from qtreg.inference.sandwich import Sandwich, kernel_sandwich
from qtreg.matrix.base import DesignMatrix
from qtreg.panel.moments import moments_for

_SCALE_CAP = 4.0
# In scales of the outcome: the Wald form's linearisation fails once gamma moves the fit so far.
_LINEAR_RANGE = 0.25
_CONCLUSIVE_PVALUE = 1e-6


class Linearisation(NamedTuple):
    """Gamma near one trial effect.

    Attributes
    ----------
    bread
        Turns the regression's moments into the error of gamma.
    slopes
        Minus the derivative of gamma in the effects, as instruments by effects.
    covariance
        Omega.
    """

    bread: FloatArray
    slopes: FloatArray
    covariance: FloatArray


class RobustTest:
    """Tests that gamma is zero on one design, for any outcome and quantile.

    Residuals on the fit must be exactly zero.

    Parameters
    ----------
    matrix : DesignMatrix
        (X, Z), in orthonormal coordinates.
    selector : ndarray
        Maps coefficients in those coordinates to gamma.
    widest : float
        A limit on the bandwidth that a rule chooses.
    """

    def __init__(
        self,
        matrix: DesignMatrix,
        selector: FloatArray,
        weights: FloatArray,
        density: Density,
        dependence: Dependence = INDEPENDENT,
        widest: float = np.inf,
    ) -> None:
        self._moments = moments_for(matrix, matrix, weights)
        self._selector = selector
        self._density = density
        self._dependence = dependence
        self._widest = widest

    def wald_form(self, gamma: FloatArray, residuals: FloatArray, q: float) -> float:
        """Return W, from the regression on (X, Z)."""
        sandwich = self.sandwich(residuals, q, self.bandwidth(residuals, q))
        return gamma_statistic(gamma, sandwich.covariance(residuals, self._dependence))[0]

    def score_form(self, residuals: FloatArray, q: float) -> float:
        """Return the score statistic, from the residuals of the regression on X alone.

        The level of the density scales the Newton step and its error alike, so it cancels.
        """
        sandwich = self.sandwich(residuals, q, self.bandwidth(residuals, q))
        step = sandwich.newton_step(sandwich.moments.scores(residuals, q))
        return gamma_statistic(step, sandwich.covariance(residuals, self._dependence))[0]

    def linearise(self, treatments: FloatArray, residuals: FloatArray, q: float) -> Linearisation:
        """Return how gamma varies, by chance and with the effects of ``treatments``."""
        moments = self._moments
        bandwidth = self.bandwidth(residuals, q)
        whole, densities = kernel_sandwich(moments, residuals, q, self._density, bandwidth)
        sandwich = whole.of(self._selector)
        weighted = (treatments.T * (moments.weights * densities)).T
        slopes = sandwich.bread @ whole.moments.instruments.transpose_multiply(weighted)
        return Linearisation(
            sandwich.bread, slopes, sandwich.covariance(residuals, self._dependence)
        )

    def bandwidth(self, residuals: FloatArray, q: float) -> float:
        """Return the given bandwidth, or the rule's for these residuals."""
        return residual_bandwidth(residuals, self._moments.weights, q, self._density, self._widest)

    def sandwich(self, residuals: FloatArray, q: float, bandwidth: float) -> Sandwich:
        """Return the sandwich of gamma."""
        whole, _ = kernel_sandwich(self._moments, residuals, q, self._density, bandwidth)
        return whole.of(self._selector)


def residual_bandwidth(
    residuals: FloatArray, weights: FloatArray, q: float, density: Density, widest: float = np.inf
) -> float:
    """Return the given bandwidth, or the rule's for residuals at any trial effect."""
    if not isinstance(density.bandwidth, str):
        return density.bandwidth[0]
    scale = _capped(robust_scale(residuals, weights), residuals, q)
    return min(scale * density.per_unit_scale(len(residuals), q), widest)


def gamma_statistic(gamma: FloatArray, covariance: FloatArray) -> tuple[float, int]:
    """Return gamma' Omega^-1 gamma and the rank of Omega, which is zero if Omega is unknown."""
    statistic, rank = wald_statistic(gamma, covariance)
    # A perfect fit leaves no variance, and then any coefficient but zero is evidence.
    if rank == 0 or np.isnan(statistic):
        return (np.inf if gamma.any() else 0.0), 0
    return statistic, rank


def conclusive_statistic(df: int) -> float:
    """Return the statistic beyond which an effect is rejected at any level in use."""
    return float(chdtri(df, _CONCLUSIVE_PVALUE))


def needs_score_form(
    statistic: float, df: int, size: FloatArray | float, scale: FloatArray | float
) -> bool:
    """Whether the Wald form cannot be trusted to reject a false effect.

    A far-fetched effect can leave the fit in a gap between the treated and the rest. The density
    there is near zero, so the Wald form passes however large gamma is. The sign of that is a
    ``size``, of gamma or of its standard error, that is large beside the outcome's ``scale``.
    """
    return bool(np.any(size > _LINEAR_RANGE * scale)) and statistic < conclusive_statistic(df)


def _capped(scale: float, residuals: FloatArray, q: float) -> float:
    """Cap the scale at a multiple of what the residuals nearest the fit imply under normality.

    A far-fetched trial effect splits the residuals into distant clumps. Their overall scale then
    flattens the density, inflates the variance, and would let any such effect pass the test.
    """
    distances = np.abs(residuals)
    on_fit = int(np.count_nonzero(distances == 0))
    size = len(distances) - on_fit
    rank = min(max(int(0.4 * min(q, 1 - q) * size), 10), size - 1)
    if rank < 1:
        return scale
    factor = _SCALE_CAP * np.sqrt(2 / np.pi) * np.exp(-0.5 * ndtri(q) ** 2) * size / rank
    if np.count_nonzero(distances < scale / factor) <= on_fit + rank:
        return scale
    distances.partition(on_fit + rank)
    return float(factor * distances[on_fit + rank])
