"""Generalised empirical likelihood: appendix J of Chernozhukov and Hansen (2001).

With regressors R and instruments P, a row's moments are g(b) = (q - 1{y < R'b}) P. Equation (35) is
the saddle point

    max over b of min over lambda of sum w s(lambda' g(b)),

where the criterion s(v) is -log(1 - v), exp(v) or (1 + v)^2 / 2. As the paper suggests, the search
stays near a pilot estimate, and its theorem 7 gives the covariance. Unlike there, the indicator is
smoothed, so that the search can follow a gradient.
"""

import math
from collections.abc import Callable

import numpy as np

from qtreg._notes import Advice, Cure
from qtreg._rows import ALL
from qtreg._typing import FloatArray
from qtreg.models.ivqr.estimate import InstrumentedEstimate, QuantileFit
from qtreg.models.ivqr.smooth import SmoothedEstimate

Derivatives = tuple[FloatArray, FloatArray, FloatArray]

# The ramp must be differentiable here. This width gives it the variance of the straight one.
_RAMP_WIDTH = math.sqrt(5 / 3)
# In standard errors: how flat the profile must be, and how far a refinement may go.
_FLAT = 1e-4
_NEIGHBOURHOOD = 5.0
_INNER_STEPS = 50
_EXACT = Cure("method='iqr'", options={"method": "iqr", "bandwidth": None, "gel_type": None})


def _empirical_likelihood(v: FloatArray) -> Derivatives:
    """-log(1 - v), continued as a parabola where a row's probability would exceed one."""
    edge = np.maximum(1 - v, 1 / len(v))
    beyond = (edge - (1 - v)) / edge
    return beyond + beyond**2 / 2 - np.log(edge), (1 + beyond) / edge, edge**-2


def _exponential_tilting(v: FloatArray) -> Derivatives:
    tilt = np.exp(np.minimum(v, 100))
    return tilt - 1, tilt, tilt


def _continuous_updating(v: FloatArray) -> Derivatives:
    return v + v * v / 2, 1 + v, np.ones(len(v))


GEL_TYPES: dict[str, Callable[[FloatArray], Derivatives]] = {
    "el": _empirical_likelihood,
    "et": _exponential_tilting,
    "cue": _continuous_updating,
}


class GelEstimate(SmoothedEstimate):
    """The saddle point (35), on all of the pilot's moments."""

    _failure = (
        "the likelihood has no maximum near the inverse quantile regression, whose estimate is "
        "shown.",
        Advice("Use {cures}.", "fewer instruments or rare categories", _EXACT),
    )

    def __init__(
        self, pilot: InstrumentedEstimate, bandwidths: tuple[float, ...] | None, gel_type: str
    ) -> None:
        self._gel_type = gel_type
        super().__init__(pilot, bandwidths)

    def _smooth(self, start: QuantileFit, q: float, bandwidth: float) -> QuantileFit | None:
        from scipy.optimize import minimize

        profile = _Profile(start, q, _RAMP_WIDTH * bandwidth, GEL_TYPES[self._gel_type])
        try:
            # In units of standard errors the profile is close to a round bowl.
            axes = profile.axes(start.params)

            def objective(shift: FloatArray) -> tuple[float, FloatArray]:
                value, gradient = profile(start.params + axes @ shift)
                return value, gradient @ axes

            origin = np.zeros(len(axes))
            best = minimize(
                objective, origin, jac=True, method="BFGS", options={"gtol": _FLAT / 10}
            )
            params = start.params + axes @ best.x
            combination = profile.combination(params)
        except np.linalg.LinAlgError:
            return None
        nearby = np.linalg.norm(best.x) < _NEIGHBOURHOOD * math.sqrt(len(axes))
        if not (nearby and np.abs(best.jac).max() < _FLAT):
            return None
        return QuantileFit(
            params, start.moments, None if start.combination is None else combination
        )


class _Profile:
    """Minus the inner minimum of (35), with its gradient in the coefficients."""

    def __init__(
        self,
        start: QuantileFit,
        q: float,
        width: float,
        criterion: Callable[[FloatArray], Derivatives],
    ) -> None:
        self._moments = start.moments
        self._q = q
        self._width = width
        self._criterion = criterion
        self._instruments = start.moments.instruments.rows(ALL).T
        self._weights = start.moments.weights
        self._multipliers: FloatArray = np.zeros(len(self._instruments))

    def __call__(self, params: FloatArray) -> tuple[float, FloatArray]:
        scores, densities = self._ramp(params)
        value, slopes = self._inner_minimum(self._instruments * scores)
        row_gradients = self._weights * slopes * densities * (self._multipliers @ self._instruments)
        return -value, self._moments.regressors.transpose_multiply(row_gradients)

    def axes(self, params: FloatArray) -> FloatArray:
        """Return a square root of the inverse of J'S^-1 J."""
        jacobian, variance = self._jacobian_and_variance(params)
        whitened = np.linalg.solve(np.linalg.cholesky(variance), jacobian)
        return np.linalg.inv(np.asarray(np.linalg.qr(whitened, mode="r")))

    def combination(self, params: FloatArray) -> FloatArray:
        """Return a basis of S^-1 J, the combinations of moments that theorem 7 zeroes."""
        jacobian, variance = self._jacobian_and_variance(params)
        return np.linalg.qr(np.linalg.solve(variance, jacobian))[0]

    def _jacobian_and_variance(self, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        scores, densities = self._ramp(params)
        variance = (self._instruments * (self._weights * scores**2)) @ self._instruments.T
        return self._moments.jacobian(densities), variance

    def _ramp(self, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the smoothed scores, and their derivative in the residuals."""
        residuals = self._moments.y - self._moments.regressors.multiply(params)
        u = np.clip(residuals / self._width, -1, 1)
        return self._q - 0.5 + u * (3 - u * u) / 4, 0.75 * (1 - u * u) / self._width

    def _inner_minimum(self, moments: FloatArray) -> tuple[float, FloatArray]:
        weights = self._weights
        multipliers = np.zeros(len(moments))
        value = 0.0
        _, slopes, curvature = self._criterion(np.zeros(len(weights)))
        for _ in range(_INNER_STEPS):
            gradient = moments @ (weights * slopes)
            step = np.linalg.solve((moments * (weights * curvature)) @ moments.T, gradient)
            if gradient @ step < 1e-14:
                break
            for share in 0.5 ** np.arange(30):
                levels, slopes, curvature = self._criterion((multipliers - share * step) @ moments)
                if weights @ levels <= value + 1e-10:
                    break
            multipliers = multipliers - share * step
            value = float(weights @ levels)
        self._multipliers = multipliers
        return value, slopes
