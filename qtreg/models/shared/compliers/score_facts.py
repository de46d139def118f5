"""The facts that a propensity score offers, whichever estimator rests on it."""

from collections.abc import Iterator

import numpy as np

from qtreg._typing import FloatArray
from qtreg.inference.dependence import Dependence
from qtreg.inference.diagnostics.facts import Arms, Fact, RejectedScore, SharedCurvature
from qtreg.inference.diagnostics.measures import binary_labels, measure_arms
from qtreg.smoothers.curvature import design_effect
from qtreg.smoothers.first_step import FirstStep


def score_facts(step: FirstStep, dependence: Dependence) -> Iterator[Fact]:
    """Yield a rejection of the score, and then its notes on smoothing, trimming and overlap."""
    misfit = step.rejection(dependence.codes)
    if misfit is not None:
        known = step.kind == "known"
        automatic = step.score.automatic
        yield RejectedScore(step.name, step.label, misfit.label, misfit.pvalue, known, automatic)
    yield from step.score.notes
    yield from step.trimming_notes
    # A wrong score says nothing of overlap, and trimming by it would only hide the fault.
    if misfit is None:
        yield from step.overlap_notes


def inverse_weights(step: FirstStep) -> FloatArray:
    """Return the weights that make each value of the instrument stand for the population."""
    own_score = np.where(step.z == 1, step.p, 1 - step.p)
    return step.weights * (step.p if step.on_only else 1) / own_score


def score_arms(step: FirstStep, dependence: Dependence, quantiles: FloatArray | None) -> Arms:
    """Measure the inverse-weighted rows and clusters at each value of the instrument."""
    labels = binary_labels(step.name)
    return measure_arms(labels, step.z == 1, inverse_weights(step), dependence, quantiles)


def regression_facts(
    step: FirstStep, outcome: FloatArray, term: str, dependence: Dependence
) -> Iterator[SharedCurvature]:
    """Yield the bias of linear regressions of the outcome at each value of the instrument.

    It is estimated by their inverse-weighted residuals, which a doubly robust estimate would add.
    """
    if step.kind == "flexible":
        return
    inverse = inverse_weights(step) / step.sampling
    targets = np.column_stack([outcome, inverse])
    off, on = (step.regress(targets, arm=arm)(slice(None)) for arm in (0, 1))
    residuals, curved = (targets - np.where(step.z[:, None] == 1, on, off)).T
    signed = step.sampling * (2 * step.z - 1) * residuals
    bias = abs(signed @ curved)
    groups = dependence.codes
    whole, own = (
        np.sqrt(parts @ parts * design_effect(parts - parts.mean(), groups)) or np.inf
        for parts in (signed * inverse, signed * curved)
    )
    label = "a curve or a product"
    no_quantile = np.array([np.nan])
    yield SharedCurvature(
        term, label, no_quantile, np.array([bias / whole]), np.array([bias / own])
    )
