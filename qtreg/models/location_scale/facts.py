"""Findings that only the location-scale model can have."""

from collections.abc import Iterator

import numpy as np

from qtreg._notes import Note
from qtreg._options import count_of
from qtreg.errors import IdentificationWarning, InferenceWarning, WeakInstrumentWarning
from qtreg.models.location_scale.fit import MomentFit
from qtreg.models.shared.first_stage import FirstStage

# In standard errors.
_HARMFUL_OVERFITTING = 0.5
_FINITE_VARIANCE = 2.0
# A group's scale rests on few rows, so a true model gives up to this share of negative ones.
_NEGATIVE_BY_CHANCE = 0.01


def negative_scales(fit: MomentFit) -> Iterator[Note]:
    """Count the rows whose fitted quantiles fall as q rises."""
    if count := int(np.count_nonzero(fit.has_scale & (fit.scales < 0))):
        is_panel = fit.design.effects is not None
        by_chance = is_panel and count < _NEGATIVE_BY_CHANCE * fit.design.nobs
        cure = "Transform skewed regressors" + ", use coarser fixed effects" * is_panel
        text = (
            f"The fitted scale is negative in {count_of(count, 'row')} of {fit.design.nobs:,}, so "
            "the fitted quantiles cross there. A few such rows can be noise; more mean that the "
            f"spread is not linear in the regressors. {cure}, or compare with QuantReg."
        )
        yield Note(text, None if by_chance else IdentificationWarning)


def heavy_tails(fit: MomentFit) -> Iterator[Note]:
    """Warn if Hill's index of the largest sqrt(n) errors is two standard errors below two."""
    # Dividing by a small fitted scale would make outliers.
    sizes = np.abs(fit.residuals) / np.maximum(np.abs(fit.scales), fit.mean_scale)
    count = int(np.sqrt(len(sizes)))
    threshold, *largest = np.partition(sizes, -count - 1)[-count - 1 :]
    if not 0 < threshold < max(largest):
        return
    index = 1 / np.log(np.array(largest) / threshold).mean()
    if index < _FINITE_VARIANCE * (1 - 2 / np.sqrt(count)):
        text = (
            f"The errors have very heavy tails (index {index:.1f}), as if they had no variance. "
            "This model rests on their means, so its estimates are noisy and its intervals can "
            f"miss. Check the outcome for errors, take its logarithm, or use {unrestricted(fit)}."
        )
        yield Note(text, InferenceWarning)


def unrestricted(fit: MomentFit) -> str:
    """Name the estimator that takes the same formula and assumes less."""
    return "IVQR" if fit.design.instrument_names else "QuantReg"


def overfitted_first_stage(fit: MomentFit, stage: FirstStage) -> Iterator[Note]:
    """Measure the mean of sum w U Phi, which is sum w U h v with leverages h and residuals v."""
    count, endogenous = stage.net_slopes.shape
    if (surplus := count - endogenous) < 2:
        return
    scores = fit.shares * fit.errors
    leverages = fit.shares * np.einsum("ik,ik->i", stage.net_instruments, stage.net_instruments)
    biases = np.abs((scores * leverages) @ stage.residuals()) * (surplus - 1) / count
    shift = float((biases / np.linalg.norm(scores * stage.variation.T, axis=1)).max())
    if shift > _HARMFUL_OVERFITTING:
        text = (
            f"With {count} instruments, the first stage fits some of each row's own noise. That "
            f"biases the estimates towards those without instruments, by {shift:.1f} standard "
            "errors or more. Use fewer instruments, or IVQR with instruments='jackknife'."
        )
        yield Note(text, WeakInstrumentWarning)
