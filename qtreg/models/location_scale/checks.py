"""What can go wrong in the location-scale model, beyond what all estimators share."""

import numpy as np

from qtreg._notes import Advice, Cure, Finding, Findings, check
from qtreg._options import count_of, format_pvalue
from qtreg._typing import FloatArray, IntArray
from qtreg.checks.instruments import HARMFUL_OVERFITTING
from qtreg.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    InferenceWarning,
    WeakInstrumentWarning,
)
from qtreg.inference.dependence import Dependence
from qtreg.matrix.effects import FixedEffects
from qtreg.models.location_scale.fit import FEWEST_ROWS_FOR_A_SCALE, MomentFit
from qtreg.models.location_scale.restriction import termwise_pvalues
from qtreg.models.shared.first_stage import FirstStage
from qtreg.panel.bias import rows_in_groups

_FINITE_VARIANCE = 2.0
# A group's scale rests on few rows, so a true model gives up to this share of negative ones.
_NEGATIVE_BY_CHANCE = 0.01
# The chance of a false alarm, over all the terms that a fit checks unasked.
_LEVEL = 0.002
_FEWEST_CLUSTERS = 10
# The jackknife leaves a step of up to this times g / T^2.
_STEP_LEFT_BY_JACKKNIFE = 12.0
# In standard errors.
_HARMFUL_SHIFT = 0.7


@check(ConvergenceWarning)
def unsolved_moments(fit: MomentFit) -> Findings:
    """No location and positive scale solve the instruments' moments."""
    if not fit.converged:
        yield Finding(
            "Not converged: the search found no location and scale that solve the moments with a "
            "positive scale in every row. The instruments may be weak, or the spread not linear in "
            "the regressors.",
            Advice("{cures}.", "Transform skewed regressors", _by_unrestricted(fit, "use {}")),
        )


@check(IdentificationWarning)
def negative_scales(fit: MomentFit, is_panel: bool) -> Findings:
    """The fitted scale is negative in some rows, whose fitted quantiles fall as q rises."""
    if count := int(np.count_nonzero(fit.has_scale & (fit.scales < 0))):
        by_chance = is_panel and count < _NEGATIVE_BY_CHANCE * fit.design.nobs
        respecify = "Transform skewed regressors" + ", use coarser fixed effects" * is_panel
        yield Finding(
            f"The fitted scale is negative in {count_of(count, 'row')} of {fit.design.nobs:,}, so "
            "the fitted quantiles cross there. A few such rows can be noise; more mean that the "
            "spread is not linear in the regressors.",
            Advice("{cures}.", respecify, _by_unrestricted(fit, "compare with {}")),
            warns=not by_chance,
        )


@check(InferenceWarning)
def heavy_tails(fit: MomentFit) -> Findings:
    """The errors seem to have no variance.

    That is so if Hill's index of the largest sqrt(n) of them is two standard errors below two.
    """
    # Dividing by a small fitted scale would make outliers.
    sizes = np.abs(fit.residuals) / np.maximum(np.abs(fit.scales), fit.mean_scale)
    count = int(np.sqrt(len(sizes)))
    threshold, *largest = np.partition(sizes, -count - 1)[-count - 1 :]
    if not 0 < threshold < max(largest):
        return
    index = 1 / np.log(np.array(largest) / threshold).mean()
    if index < _FINITE_VARIANCE * (1 - 2 / np.sqrt(count)):
        yield Finding(
            f"The errors have very heavy tails (index {index:.1f}), as if they had no variance. "
            "This model rests on their means, so its estimates are noisy and its intervals can "
            "miss.",
            Advice(
                "{cures}.",
                "Check the outcome for errors, take its logarithm",
                _by_unrestricted(fit, "use {}"),
            ),
        )


@check(WeakInstrumentWarning)
def overfitted_first_stage(fit: MomentFit, stage: FirstStage) -> Findings:
    """Many instruments fit each row's own noise, which shifts the location and scale.

    The mean of sum w U Phi is sum w U h v, with the first stage's leverages h and residuals v.
    """
    count, endogenous = stage.net_slopes.shape
    if (surplus := count - endogenous) < 2:
        return
    scores = fit.shares * fit.errors
    leverages = fit.shares * np.einsum("ik,ik->i", stage.net_instruments, stage.net_instruments)
    biases = np.abs((scores * leverages) @ stage.residuals()) * (surplus - 1) / count
    shift = float((biases / np.linalg.norm(scores * stage.variation.T, axis=1)).max())
    if shift > HARMFUL_OVERFITTING:
        leave_one_out = Cure(
            "IVQR with instruments='jackknife'", "IVQR", {"instruments": "jackknife"}
        )
        yield Finding(
            f"With {count} instruments, the first stage fits some of each row's own noise. That "
            f"biases the estimates towards those without instruments, by {shift:.1f} standard "
            "errors or more.",
            Advice("Use {cures}.", "fewer instruments", leave_one_out),
        )


@check(InferenceWarning)
def groups_of_two(effects: FixedEffects | None) -> Findings:
    """Many rows lie in pairs, which do not show how the regressors change the spread."""
    if effects is not None and rows_in_groups(effects)[1] < FEWEST_ROWS_FOR_A_SCALE:
        yield Finding(
            "The panel is too short: a quarter of the rows or more lie in groups of two, which say "
            "nothing of how the regressors change the spread. The estimates are biased towards "
            "the location at every quantile.",
            "Use coarser fixed effects, or report only location.",
        )


@check(IdentificationWarning)
def rejected_model(fit: MomentFit, dependence: Dependence) -> Findings:
    """The data reject that the regressors change only the outcome's location and scale."""
    if dependence.count < _FEWEST_CLUSTERS or not (pvalues := termwise_pvalues(fit, dependence)):
        return
    term = next(iter(pvalues))
    if (pvalue := len(pvalues) * pvalues[term]) < _LEVEL:
        unrestricted = _by_unrestricted(fit, "use {}, which has no such restriction")
        yield Finding(
            f"The data reject the location-scale model for {term!r} ({format_pvalue(pvalue)}): "
            "the regressors change the outcome's shape, or its location or spread is not linear "
            "in them. Estimates are biased and intervals miss.",
            Advice("{cures}.", "Add the missing terms", unrestricted),
        )


@check(InferenceWarning)
def too_short_to_test(fit: MomentFit, places: IntArray, std_errors: FloatArray) -> Findings:
    """A short panel's bias can make the specification test reject a true model."""
    left = _STEP_LEFT_BY_JACKKNIFE * fit.mean_leverage**2 * np.abs(fit.scale[places])
    if (left[:, None] > _HARMFUL_SHIFT * std_errors).any():
        yield Finding(
            "The panel is so short for its size that the test can reject a true model.",
            "Test it on the larger groups, or with coarser fixed effects.",
        )


def _by_unrestricted(fit: MomentFit, words: str) -> Cure:
    """Name, within some words, the estimator that takes the same formula and assumes less."""
    name = "IVQR" if fit.design.instrument_names else "QuantReg"
    return Cure(words.format(name), estimator=name)
