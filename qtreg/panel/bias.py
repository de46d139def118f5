"""How much the noise in fitted fixed effects biases the slopes.

An effect fitted to T rows has a variance v of about q (1 - q) / (T f^2). To second order that noise
moves the slopes' moments as smoothing the scores with the variance v would (Kato, Galvao and
Montes-Rojas 2012). So the scores are smoothed with k^2 v, each group's effect is fitted again, and
the move of the slopes is divided by k^2. A wide k makes this far less noisy than the jackknife.
"""

import numpy as np

from qtreg._typing import FloatArray
from qtreg.inference.density import Density, ResidualSpread
from qtreg.inference.moments import smoothed_scores
from qtreg.inference.sandwich import kernel_sandwich
from qtreg.matrix.effects import FixedEffects
from qtreg.matrix.group_quantiles import smoothed_levels
from qtreg.panel.moments import PanelMoments, WithinMoments

_WIDENING = 2.0
_HIGHER_ORDER = 0.3
# A group's own scale counts as much as the common one once it has this many rows.
_ROWS_FOR_A_SCALE = 5


def short_panel_bias(panel: PanelMoments, residuals: FloatArray, q: float) -> FloatArray:
    """Return the bias of each slope, given the residuals at one quantile."""
    bandwidth = Density().bandwidth_for(ResidualSpread.of(residuals, panel.weights), q)
    sandwich = kernel_sandwich(panel, residuals, q, Density(), bandwidth)[0]
    moments = sandwich.moments
    assert isinstance(moments, WithinMoments)
    effects = moments.effects
    weights = moments.weights
    distances = np.abs(residuals)
    if not (np.isfinite(sandwich.bread).all() and distances.any()):
        return np.zeros(len(sandwich.bread))

    totals = effects.totals(weights)
    inverse_sizes = effects.totals(weights**2) / totals**2
    scales = effects.totals(distances / np.average(distances, weights=weights), weights) / totals
    scales += (1 - scales) / (1 + 1 / (_ROWS_FOR_A_SCALE * inverse_sizes))
    variances = q * (1 - q) * inverse_sizes[effects.places[effects.unnested]].sum(axis=0)
    density = moments.group_densities @ scales[: effects.counts[0]] / weights.sum()
    # A ramp of half-width h has the variance h^2 / 3.
    widths = _WIDENING * np.sqrt(3 * variances) * scales[effects.groups] / density

    levels = smoothed_levels(effects, residuals, weights, q, widths)
    scores = smoothed_scores(residuals - levels[effects.groups], q, widths)
    # With few rows beyond the quantile, terms of higher order add to the bias.
    excess = np.minimum(_HIGHER_ORDER * (inverse_sizes / min(q, 1 - q)) ** 2, 1.0)
    moves = (scores - moments.psi) * (1 + excess[effects.groups])
    return sandwich.newton_step(moves) / _WIDENING**2


def rows_in_groups(effects: FixedEffects) -> tuple[float, float]:
    """Return the groups' mean number of rows, and the size below which a quarter of rows lie."""
    sizes = np.sort(np.bincount(effects.groups))
    return float(sizes.mean()), float(sizes[np.searchsorted(np.cumsum(sizes), effects.size / 4)])
