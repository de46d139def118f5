"""The smoothed estimating equations of Kaplan and Sun (2017).

    sum w (q - G((R'b - y) / h)) P = 0

G rises in a straight line from 0 at -1 to 1 at +1, and stands for the indicator 1{y < R'b}. The
equations are then piecewise linear in b, and Newton's method solves them from a pilot estimate.
Generalised empirical likelihood smooths the same moments, and weighs them in another way.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from qtreg._notes import Advice, Cure, Note
from qtreg._options import list_quantiles
from qtreg._rows import ALL
from qtreg._typing import FloatArray
from qtreg._weighted import robust_scale
from qtreg.inference.density import bandwidth_at
from qtreg.inference.moments import QuantileMoments, smoothed_scores
from qtreg.matrix.absorbed import EffectsGram
from qtreg.matrix.group_quantiles import smoothed_levels
from qtreg.models.ivqr.estimate import InstrumentedEstimate, QuantileFit

_NEWTON_STEPS = 60
_HALVINGS = 25
_WIDENINGS = 12
_ROOT_TWO_PI = math.sqrt(2 * math.pi)

_NEWTON_STEPS_WITH_EFFECTS = 100
# The slope that is lent to rows beyond the ramp, so that every level has some.
_LEAST_SLOPE = 1e-9

Derivatives = tuple[FloatArray, FloatArray, FloatArray]

# The ramp must be differentiable here. This width gives it the variance of the straight one.
_RAMP_WIDTH = math.sqrt(5 / 3)
# In standard errors: how flat the profile must be, and how far a refinement may go.
_FLAT = 1e-4
_NEIGHBOURHOOD = 5.0
_INNER_STEPS = 50
_EXACT = Cure("method='iqr'", options={"method": "iqr", "bandwidth": None, "gel_type": None})


class SmoothedEstimate(InstrumentedEstimate):
    """Solves a pilot's moments with the indicator replaced by a ramp of half-width h.

    Attributes
    ----------
    bandwidths
        The half-width used at each quantile.
    """

    bandwidths: FloatArray

    _failure = (
        "the smoothed equations have no solution near the inverse quantile regression, whose "
        "estimate is shown.",
        Advice("{cures}.", "Try a wider bandwidth", Cure("rely on conf_set()", member="conf_set")),
    )

    def __init__(self, pilot: InstrumentedEstimate, bandwidths: tuple[float, ...] | None) -> None:
        super().__init__(pilot.design, pilot.quantiles, pilot.instruments)
        self._pilot = pilot
        count = len(pilot.quantiles)
        solved = []
        used = []
        widened = []
        for column, (q, start) in enumerate(zip(self.quantiles, pilot.solved, strict=True)):
            if bandwidths is None:
                # The plug-in rule is updated once, from the residuals of a first smoothed fit.
                first = self._widening(start, q, _plug_in_bandwidth(start, q))[0]
                wanted = _plug_in_bandwidth(first, q)
            else:
                wanted = bandwidth_at(bandwidths, count, column)
            answer, bandwidth = self._widening(start, q, wanted)
            solved.append(answer)
            used.append(bandwidth)
            widened += [q] if bandwidth != wanted else []
        self.bandwidths = np.array(used)
        self._adopt(solved)
        span = " to ".join(dict.fromkeys(f"{h:.4g}" for h in (min(used), max(used))))
        self.header = (("Smoothing bandwidth", span),)
        if widened:
            text = f"The bandwidth is widened at {list_quantiles(widened)} to reach a solution."
            self.notes += (Note(text),)

    def solve(self, weights: FloatArray) -> list[QuantileFit]:
        """Repeat the pilot, and smooth with the same bandwidths."""
        cases = zip(self._pilot.solve(weights), self.quantiles, self.bandwidths, strict=True)
        return [self._widening(*case)[0] for case in cases]

    def _widening(
        self, start: QuantileFit, q: float, bandwidth: float
    ) -> tuple[QuantileFit, float]:
        for wider in bandwidth * 1.5 ** np.arange(_WIDENINGS if bandwidth > 0 else 0):
            if answer := self._smooth(start, q, wider):
                return answer, float(wider)
        return start._replace(converged=False), bandwidth

    def _smooth(self, start: QuantileFit, q: float, bandwidth: float) -> QuantileFit | None:
        """Run damped Newton steps; the equations are piecewise linear, so the last is exact."""
        moments = start.moments
        params = start.params
        mix = np.eye(len(self.terms)) if start.combination is None else start.combination.T
        if self.design.effects is not None:
            found = _smooth_with_effects(moments, mix, params, q, bandwidth)
            return None if found is None else start._replace(params=found, converged=True)

        def evaluate(params: FloatArray) -> tuple[FloatArray, FloatArray]:
            residuals = moments.y - moments.regressors.multiply(params)
            scores = smoothed_scores(residuals, q, bandwidth)
            return residuals / bandwidth, mix @ moments.total(scores)

        scaled, gap = evaluate(params)
        # Large terms that cancel in the fit, as a date and the constant do, leave more rounding.
        first_row = moments.regressors.rows(slice(1))[0]
        rounding = 1e-15 * np.abs(first_row) @ np.abs(params) / bandwidth
        for _ in range(_NEWTON_STEPS):
            if np.abs(gap).max() < max(1e-10, rounding) * moments.weights.sum():
                return start._replace(params=params, converged=True)
            try:
                jacobian = mix @ moments.jacobian((np.abs(scaled) < 1) / (2 * bandwidth))
                step = np.linalg.solve(jacobian, gap)
            except np.linalg.LinAlgError:
                return None
            for share in 0.5 ** np.arange(_HALVINGS):
                new_scaled, new_gap = evaluate(params + share * step)
                if new_gap @ new_gap < gap @ gap:
                    params = params + share * step
                    scaled = new_scaled
                    gap = new_gap
                    break
            else:
                return None
        return None


def _plug_in_bandwidth(fit: QuantileFit, q: float) -> float:
    """Return the least of the kernel plug-in, its normal version and Silverman's rule.

    The plug-in is h = (3 p f(0) / (n f'(0)^2))^(1/3), for p terms and the residuals' density f.
    """
    residuals = fit.moments.residuals(fit.params)
    weights = fit.moments.weights
    size = len(residuals)
    width = fit.moments.regressors.explicit.shape[1]
    scale = robust_scale(residuals, weights)
    if scale == 0:
        return 0.0
    x = max(abs(float(ndtri(q))), float(ndtri(0.55)))
    normal = (3 * width * _ROOT_TWO_PI * math.exp(x * x / 2) / (size * x * x)) ** (1 / 3)
    level = 1.06 * size**-0.2
    slope = size ** (-1 / 7)
    shares = weights / weights.sum()
    standard = np.clip(residuals / scale, -30, 30)
    density = shares @ _gaussian(standard / level) / level
    derivative = shares @ (standard * _gaussian(standard / slope)) / slope**3
    kernel = (3 * width * density / (size * max(derivative**2, 1e-30))) ** (1 / 3)
    return scale * min(float(kernel), normal, level)


def _gaussian(u: FloatArray) -> FloatArray:
    return np.exp(-0.5 * np.minimum(u * u, 1400)) / _ROOT_TWO_PI


class _Point(NamedTuple):
    coef: FloatArray
    residuals: FloatArray
    scores: FloatArray
    gap: float


def _smooth_with_effects(
    moments: QuantileMoments, mix: FloatArray, coef: FloatArray, q: float, bandwidth: float
) -> FloatArray | None:
    """Return the slopes and fixed effects that solve the equations, or None if none are found.

    Given the other coefficients, each group's equation has one unknown, and is solved exactly.
    Newton steps on the rest eliminate the effects by a regression under the ramp's slopes. ``mix``
    combines the instruments' moments into one for each slope.
    """
    effects = moments.regressors.effects
    assert effects is not None
    weights = moments.weights
    regressors = moments.regressors.explicit.rows(ALL)
    instruments = moments.instruments.explicit.multiply(mix.T)
    groups = slice(len(mix), len(mix) + effects.counts[0])
    widths = np.full(effects.size, bandwidth)
    level_weights = np.maximum(effects.totals(weights), 1e-300)

    def evaluate(coef: FloatArray) -> _Point:
        residuals = moments.y - moments.regressors.multiply(coef)
        levels = smoothed_levels(effects, residuals, weights, q, widths)
        residuals -= levels[effects.groups]
        coef = coef.copy()
        coef[groups] += levels
        scores = weights * smoothed_scores(residuals, q, bandwidth)
        of_slopes = ((scores @ instruments) ** 2).sum() / weights.sum()
        of_levels = (effects.totals(scores) ** 2 / level_weights).sum()
        return _Point(
            coef, residuals, scores, float((of_slopes + of_levels) / weights.sum()) ** 0.5
        )

    point = evaluate(coef)
    for _ in range(_NEWTON_STEPS_WITH_EFFECTS):
        if point.gap < 1e-10:
            return point.coef
        slopes = (np.abs(point.residuals) < bandwidth) + max(_LEAST_SLOPE, point.gap)
        masses = weights * slopes / (2 * bandwidth)
        gram = EffectsGram(effects, masses)
        within = gram.regress(instruments)[1]
        jacobian = (within.T * masses) @ regressors
        try:
            shift = np.linalg.solve(jacobian, point.scores @ within)
        except np.linalg.LinAlgError:
            return None
        left = point.scores - masses * (regressors @ shift)
        step = np.concatenate([shift, gram.solve(effects.totals(left))])
        trials = (evaluate(point.coef + share * step) for share in 0.5 ** np.arange(_HALVINGS))
        if (better := next((each for each in trials if each.gap < point.gap), None)) is None:
            return None
        point = better
    return None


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
    """Generalised empirical likelihood: appendix J of Chernozhukov and Hansen (2001).

    With regressors R and instruments P, a row's moments are g(b) = (q - 1{y < R'b}) P. Equation
    (35) is the saddle point

        max over b of min over lambda of sum w s(lambda' g(b)),

    where the criterion s(v) is -log(1 - v), exp(v) or (1 + v)^2 / 2. As the paper suggests, the
    search stays near a pilot estimate, and its theorem 7 gives the covariance. Unlike there, the
    indicator is smoothed, so that the search can follow a gradient.
    """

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
