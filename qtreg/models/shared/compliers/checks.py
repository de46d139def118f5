"""The checks of every estimator that rests on a propensity score."""

from collections.abc import Iterator

import numpy as np

from qtreg._notes import SMALL_SAMPLE, Advice, Cure, Finding, Findings, Note, check
from qtreg._options import format_pvalue
from qtreg._typing import FloatArray
from qtreg.checks.curvature import SharedCurvature, missed_curvature
from qtreg.checks.sizes import dominant_row
from qtreg.errors import IdentificationWarning, InferenceWarning
from qtreg.inference.case import Case
from qtreg.models.shared.compliers.contrast import inverse_weights
from qtreg.models.shared.compliers.strata import FirstStepStrata
from qtreg.smoothers.curvature import design_effect
from qtreg.smoothers.first_step import FirstStep

# An error that lacks this share of its variance covers under 90%.
_HARMFUL_LOSS = 0.3


def check_score(case: Case, step: FirstStep) -> Iterator[Note]:
    """Yield a rejection of the score, and then its notes on smoothing, trimming and overlap."""
    yield from (rejection := rejected_score(case, step))
    yield from step.score.notes
    yield from step.trimming_notes
    # A wrong score says nothing of overlap, and trimming by it would only hide the fault.
    if not rejection:
        yield from step.overlap_notes


@check(IdentificationWarning)
def rejected_score(case: Case, step: FirstStep) -> Findings:
    """The data reject the propensity score."""
    if (misfit := step.rejection(case.dependence.codes)) is None:
        return
    automatic = Cure("use propensity='auto'", options={"propensity": "auto"})
    write = "write the missing terms among the controls"
    advice: list[Advice | str] = [Advice("{Cures}.", automatic, write)]
    if step.kind == "known":
        advice = [
            "A known score is the chance of the instrument being on among the rows used, which "
            "leaving out other arms or rows changes.",
            Advice("{Cures}.", "correct it", automatic),
        ]
    elif step.score.automatic:
        classifier = "pass a classifier as propensity"
        advice = ["No automatic fit passes.", Advice("{Cures}.", write, classifier)]
    yield Finding(
        f"The data reject the propensity score of {step.name!r} ({step.label}): it misses "
        f"{misfit.label} ({format_pvalue(misfit.pvalue)}). Estimates that rest on it can be far "
        "off.",
        *advice,
    )


@check(InferenceWarning)
def small_strata(case: Case, strata: FirstStepStrata) -> Findings:
    """Rows fit themselves in the first step, and the covariance in use does not allow for it."""
    if case.is_steady or strata.lost_share < _HARMFUL_LOSS or not case.is_first("small"):
        return
    cure = SMALL_SAMPLE
    if case.from_draws:
        kind = "robust" if case.dependence.is_independent else "cluster"
        cure = Cure(f"use cov_type={kind!r}", options={"cov_type": kind})
    yield Finding(
        "Some strata, or ranges of the controls, have only a row or two at one value of the "
        "instrument. The first step fits those almost exactly, so these errors are too small.",
        Advice("{Cures}.", cure),
    )


def dominant_weighted_row(step: FirstStep, contributions: FloatArray) -> list[Note]:
    """Check the row that adds most to the variance of a mean effect."""
    return dominant_row(contributions, inverse_weights(step), step.z == 1)


def curved_regressions(case: Case, step: FirstStep, outcome: FloatArray, term: str) -> list[Note]:
    """Check the bias of linear regressions of the outcome at each value of the instrument.

    It is estimated by their inverse-weighted residuals, which a doubly robust estimate would add.
    """
    if step.kind == "flexible":
        return []
    inverse = inverse_weights(step) / step.sampling
    targets = np.column_stack([outcome, inverse])
    off, on = (step.regress(targets, arm=arm)(slice(None)) for arm in (0, 1))
    residuals, curved = (targets - np.where(step.z[:, None] == 1, on, off)).T
    signed = step.sampling * (2 * step.z - 1) * residuals
    bias = abs(signed @ curved)
    groups = case.dependence.codes
    whole, own = (
        np.sqrt(parts @ parts * design_effect(parts - parts.mean(), groups)) or np.inf
        for parts in (signed * inverse, signed * curved)
    )
    label = "a curve or a product"
    no_quantile = np.array([np.nan])
    sizes = np.array([bias / whole]), np.array([bias / own])
    return missed_curvature(case, [SharedCurvature(term, label, no_quantile, *sizes)])
