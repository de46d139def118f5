"""Panels that are too short for their fixed effects."""

import numpy as np

from qtreg._notes import Advice, Cure, Finding, Findings, by_estimator, check
from qtreg._options import list_quantiles
from qtreg._typing import BoolArray, FloatArray
from qtreg.errors import InferenceWarning
from qtreg.inference.estimate import PanelBias

# In standard errors. The measure is noisy, so this lies below the shift that harms coverage.
_HARMFUL_SHIFT = 0.42
# With under one row of a group beyond a quantile, its effect is the group's most extreme residual.
_ROWS_BEYOND = 0.95
# The share of a bias that the jackknife may leave, where half a group has such a row.
_LEFT_OVER = 0.2


@check(InferenceWarning)
def short_panel(bias: PanelBias, std_errors: FloatArray) -> Findings:
    """The noise in fitted fixed effects biases the slopes, or the jackknife leaves such a bias."""
    quantiles = bias.quantiles
    hidden = _is_hidden(bias, 1.0)
    if hidden.any():
        yield Finding(
            f"The panel is too short for {list_quantiles(quantiles[hidden])}: a quarter of the "
            f"rows or more lie in groups of at most {bias.small_group:g}, which have no row beyond "
            "that quantile. The estimate is biased towards the median's unless the effect is the "
            "same at all ranks.",
            Advice("Use {cures}.", "quantiles nearer the median", by_estimator("LocationScaleQR")),
        )
    errors = std_errors[bias.places]
    shifts = np.abs(bias.biases) / np.where(errors > 0, errors, np.inf) * ~hidden
    hidden_in_halves = _is_hidden(bias, 0.5)
    if bias.is_corrected:
        shifts *= np.where(hidden_in_halves, 1.0, bias.left_over or _LEFT_OVER)
    if not (biased := shifts.max(axis=0) > _HARMFUL_SHIFT).any():
        return
    if bias.is_corrected:
        yield Finding(
            f"With {bias.rows:.3g} rows for each fixed effect, the jackknife cannot remove the "
            f"bias at {list_quantiles(quantiles[biased])} reliably, so intervals there can miss.",
            "Use quantiles nearer the median, or coarser fixed effects.",
        )
        return
    options = {"bias_correction": "jackknife"}
    cures = [Cure("bias_correction='jackknife'", options=options)]
    if (biased & hidden_in_halves).any():
        nearer = Cure(f"{cures[0].text} at quantiles nearer the median", options=options)
        cures = [nearer, by_estimator("LocationScaleQR")]
    yield Finding(
        f"The panel is short, with {bias.rows:.3g} rows for each fixed effect. The noise in those "
        f"effects biases the estimate for {bias.terms[int(shifts.max(axis=1).argmax())]!r} at "
        f"{list_quantiles(quantiles[biased])}, by about {shifts.max():.1f} standard errors or "
        "more.",
        Advice("Use {cures}.", *cures),
    )


def _is_hidden(bias: PanelBias, share: float) -> BoolArray:
    """Flag the quantiles that this share of a small group's rows cannot reveal."""
    rows = share * (bias.small_group or np.inf)
    return rows * np.minimum(bias.quantiles, 1 - bias.quantiles) < _ROWS_BEYOND
