"""The smoothed estimating equations of Kaplan and Sun (2017).

    sum w (q - G((R'b - y) / h)) P = 0

G rises in a straight line from 0 at -1 to 1 at +1, and stands for the indicator 1{y < R'b}. The
equations are then piecewise linear in b, and Newton's method solves them from a pilot estimate.
"""

import math

import numpy as np
from scipy.special import ndtri

from qtreg._notes import Advice, Cure, Note
from qtreg._options import list_quantiles
from qtreg._typing import FloatArray
from qtreg._weighted import robust_scale
from qtreg.inference.density import bandwidth_at
from qtreg.inference.scores import smoothed_scores
from qtreg.models.ivqr.estimate import InstrumentedEstimate, QuantileFit
from qtreg.models.ivqr.smooth_effects import smooth_with_effects

_NEWTON_STEPS = 60
_HALVINGS = 25
_WIDENINGS = 12
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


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
                first = self._widening(start, q, plug_in_bandwidth(start, q))[0]
                wanted = plug_in_bandwidth(first, q)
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
            found = smooth_with_effects(moments, mix, params, q, bandwidth)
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


def plug_in_bandwidth(fit: QuantileFit, q: float) -> float:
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
