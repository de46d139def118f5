"""Warnings of a first step: rows trimmed, poor overlap, and weights that can bias an estimate."""

from typing import TYPE_CHECKING

import numpy as np

from qtreg._notes import Advice, Cure, Finding, Findings, by_option, check
from qtreg._options import count_of
from qtreg._typing import FloatArray
from qtreg.errors import IdentificationWarning, InferenceWarning
from qtreg.smoothers.base import CERTAIN, PropensityScore
from qtreg.smoothers.crossfit import CrossFittedScore

if TYPE_CHECKING:
    from qtreg.smoothers.first_step import FirstStep, TruncatedStep

# Weighting that costs an arm more than three quarters of its rows.
_POOR_OVERLAP = 4.0
_NEARLY_SEPARATED = 0.75
# The bias in standard errors if all that a cap loses lay on one side of the median.
_HARMFUL_LOSS = 0.4


@check(IdentificationWarning)
def trimmed_rows(step: "FirstStep") -> Findings:
    """Rows are trimmed although no trim was asked for, or because their cell has one arm only."""
    dropped = ~step.keep
    if not dropped.any():
        return
    trim = step.trim
    text = (
        f"{count_of(int(dropped.sum()), 'row')} of {len(dropped):,} trimmed: the propensity score "
        f"lies outside [{trim.low:g}, {trim.high:g}]. The estimates describe the other rows."
    )
    if certain := int((dropped & (np.abs(step.fitted - step.z) < CERTAIN)).sum()):
        yield Finding(
            f"{text} The controls predict {step.name!r} perfectly in {certain:,} of them: their "
            "cell is empty at its other value.",
            "Merge rare categories or drop a control to keep them.",
        )
    elif beyond := int((dropped & (np.abs(step.fitted - 0.5) > 0.5)).sum()):
        yield Finding(
            f"{text} The linear fit leaves [0, 1] in {beyond:,} of them; a logit would not.",
            warns=not trim.chosen,
        )
    elif trim.chosen:
        yield Finding(text, warns=False)
    else:
        yield Finding(text, "Overlap is poor there, so report the effect as one for the rest.")


@check(IdentificationWarning)
def poor_overlap(step: "FirstStep", p: FloatArray) -> Findings:
    """Inverse weighting rests on a small part of the rows at one value of the instrument.

    The loss is Kish's design effect E[v^2] / E[v]^2 of the inverse weights v within an arm.
    """
    z = step.z
    used = step.weights > 0
    low = p[used & (z == 1)].min()
    high = p[used & (z == 0)].max()
    apart = np.average((p < low - CERTAIN) | (p > high + CERTAIN), weights=step.weights)
    if apart > _NEARLY_SEPARATED and min(used @ z, used @ (1 - z)) >= 10:
        yield Finding(
            f"Overlap is poor: the controls predict {step.name!r} almost perfectly. For "
            f"{apart:.0%} of the rows, none at its other value has a like score.",
            "Drop the controls that do so.",
        )
        return
    shares = step.weights / step.weights.sum()
    target = p if step.on_only else np.ones(len(p))
    arms = [("off", 1 - z, 1 - p), ("on", z, p)]
    losses = {}
    for arm, member, propensity in arms[:1] if step.on_only else arms:
        ratio = target / propensity
        inside = shares * member
        # The expected loss sees regions where the arm has no rows; the realised one sees outliers.
        expected = (shares @ (target * ratio)) * (shares @ propensity) / (shares @ target) ** 2
        realised = (inside @ ratio**2) * inside.sum() / (inside @ ratio) ** 2
        losses[arm] = max(expected, realised), np.count_nonzero(inside)
    arm, (loss, rows) = max(losses.items(), key=lambda item: item[1])
    if loss <= _POOR_OVERLAP:
        return
    yield Finding(
        f"Overlap is poor: the propensity score runs from {p[used].min():.3g} to "
        f"{p[used].max():.4g}, and weighting makes the {rows:,} rows with {step.name!r} {arm} "
        f"worth about {max(rows / loss, 1):,.0f}. Estimates and standard errors may be "
        "unreliable.",
        Advice(
            "Estimate the effect where the arms overlap, as with {cures}, and report it for that "
            "population.",
            Cure("trim=0.05", options={"trim": 0.05}),
        ),
    )


@check(IdentificationWarning)
def loss_to_truncation(step: "TruncatedStep") -> Findings:
    """A cap on the inverse weights loses enough of the population to bias the estimate.

    Under a cap c, rows with the score p stand for the share min(1, c p) of their population at
    Z = 1, and min(1, c (1 - p)) at Z = 0. The rest is lost.
    """
    fitted = step.fitted.clip(0, 1)
    lost = np.maximum(1 - step.cap * (1 - fitted), 0)
    if not step.on_only:
        lost += np.maximum(1 - step.cap * fitted, 0)
    target = step.p if step.on_only else np.ones(len(fitted))
    inverse = target / np.where(step.z == 1, step.p, 1 - step.p)
    if (loss := step.weights @ lost) > _HARMFUL_LOSS * np.linalg.norm(step.weights * inverse):
        higher = Cure("raise truncate", options={"truncate": 2 * step.cap})
        trim = Cure(
            "use trim and report the effect for the rows kept", options={"trim": 1 / step.cap}
        )
        yield Finding(
            f"Truncating the weights at {step.cap:g} leaves {loss / (step.weights @ target):.1%} "
            f"of the population without a counterpart at one value of {step.name!r}, which can "
            "bias the estimates.",
            Advice("{Cures}.", higher, trim),
        )


@check(InferenceWarning)
def weighting_by_classifier(score: PropensityScore) -> Findings:
    """A weighting estimate rests on a classifier alone."""
    if isinstance(score, CrossFittedScore):
        doubly_robust = Cure(
            "method='doubly_robust' in LATE or LocalQTE",
            estimator="LocalQTE",
            options={"method": "doubly_robust"},
        )
        yield Finding(
            "A classifier's error passes into a weighting estimate, and standard errors do not "
            "allow for it.",
            Advice("Use {cures}.", by_option("propensity", "auto"), doubly_robust),
        )
