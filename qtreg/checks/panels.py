"""Panels that are too short for their fixed effects."""

from dataclasses import replace
from typing import Any

import numpy as np

from qtreg._notes import Advice, Cure, Finding, Findings, by_estimator, check
from qtreg._options import list_quantiles
from qtreg._typing import FloatArray
from qtreg.data.time import FEWEST_IN_A_PART
from qtreg.errors import InferenceWarning
from qtreg.inference.estimate import PanelBias, SerialBias

# In standard errors. The measure is noisy, so this lies below the shift that harms coverage.
_HARMFUL_SHIFT = 0.42


@check(InferenceWarning)
def short_panel(bias: PanelBias, std_errors: FloatArray) -> Findings:
    """Fitted fixed effects bias the slopes, or the jackknife leaves such a bias."""
    quantiles = bias.quantiles
    hidden = bias.is_hidden(1.0)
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
    if not (biased := shifts.max(axis=0) > _HARMFUL_SHIFT).any():
        return
    harm = (
        f"the estimate for {bias.terms[int(shifts.max(axis=1).argmax())]!r} at "
        f"{list_quantiles(quantiles[biased])}, by about {shifts.max():.1f} standard errors or more"
    )
    options: dict[str, Any] = {"bias_correction": "jackknife"}
    words = "bias_correction='jackknife'"
    serial = bias.serial
    if serial is not None and serial.time is not None:
        options["time"] = serial.time
        is_named = isinstance(serial.time, str)
        words += f" with time={serial.time!r}" if is_named else " with time= set to the periods"
    elif bias.is_corrected:
        yield Finding(
            f"With {bias.rows:.3g} rows for each fixed effect, the jackknife cannot remove the "
            f"bias at {list_quantiles(quantiles[biased])} reliably, so intervals there can miss.",
            "Use quantiles nearer the median, or coarser fixed effects."
            if serial is None
            else "Use a longer panel, or coarser fixed effects.",
        )
        return
    cure = Cure(words, options=options)
    if bias.has_dummies:
        cure = Cure(f"fe() in place of the dummies, and {words}", rebuilds=True)
    cures = [cure]
    if (biased & bias.is_hidden(0.5)).any():
        cures = [replace(cure, text=f"{cure.text} at quantiles nearer the median")]
        cures += [by_estimator("LocationScaleQR")] if serial is None else []
    if serial is None:
        yield Finding(
            f"The panel is short, with {bias.rows:.3g} rows for each fixed effect. The noise in "
            f"those effects biases {harm}.",
            Advice("Use {cures}.", *cures),
        )
        return
    advice = Advice("Use {cures}.", *cures)
    if serial.periods < 2 * FEWEST_IN_A_PART:
        advice = Advice("Units this short cannot be split in time: use {cures}.", "a longer panel")
    yield Finding(
        f"A unit's rows depend on each other over time: {_cause(serial)}. In a panel of "
        f"{serial.periods:.3g} periods, the fixed effects then bias {harm}.",
        advice,
    )


def _cause(serial: SerialBias) -> str:
    if serial.lag is not None:
        return f"{serial.lag!r} is a lag of the outcome"
    if serial.feedback.any():
        return "a regressor moves with the residuals of nearby periods"
    return "the residuals are correlated from one period to the next"
