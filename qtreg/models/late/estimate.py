"""The LATE and the LATT as ratios (Donald, Hsu and Lieli 2012, equations (1) and (2)).

With Delta and Gamma the instrument's effects on the outcome and on the treatment, and delta and
gamma a row's contributions to their errors, the estimate and the row's contribution to it are

    tau = Delta / Gamma    and    (delta - tau gamma) / Gamma.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from qtreg._notes import OWN_SET, Note
from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate
from qtreg.inference.influence import Influence, stored_influence
from qtreg.inference.reliability import Reliability
from qtreg.models.late.bandwidths import PlugInBandwidths
from qtreg.models.shared.compliers.checks import (
    curved_regressions,
    dominant_weighted_row,
    small_strata,
)
from qtreg.models.shared.compliers.contrast import Contrast, Recipe
from qtreg.models.shared.compliers.sample import Compliers
from qtreg.smoothers.first_step import FirstStep


class MeanEstimate(Estimate):
    """A few means."""

    def __init__(self, terms: tuple[str, ...], values: FloatArray, weights: FloatArray) -> None:
        self.terms = terms
        self.params = values[:, None]
        self.weights = weights
        self.quantiles = np.array([np.nan])
        self.converged = np.array([True])


class LATEEstimate(MeanEstimate):
    """The mean effect for compliers, or for treated compliers.

    Attributes
    ----------
    scores, share_scores
        The rows' contributions to the errors in the effect and in the share of compliers.
    propensity
        The option that gave the first step, which the test of unconfoundedness fits again.
    bandwidths
        The plug-in bandwidths, if they were used.
    """

    robust_set = OWN_SET

    def __init__(
        self,
        design: Design,
        step: FirstStep,
        recipe: Recipe,
        propensity: Any = None,
        bandwidths: PlugInBandwidths | None = None,
    ) -> None:
        self.recipe = recipe
        self.propensity = propensity
        self.bandwidths = bandwidths
        y = design.y
        # Centring avoids rounding error, but only estimators that ignore a shift of y allow it.
        shifts = recipe.normalize or recipe.method != "ipw"
        self._targets = np.array([y - y.mean() if shifts else y, design.endog[:, 0]]).T
        contrast = Contrast(step, self._targets, recipe)
        delta, gamma = contrast.influence().T
        self.sample = Compliers(design, step, contrast.means[:, 1], gamma, recipe.method != "ipw")
        self.share_scores = gamma * (not self.sample.everyone_complies)
        share = self.sample.shares.compliers
        ratio = contrast.effects[0] / share
        self.scores = ((delta - ratio * self.share_scores) / share)[:, None]
        terms = tuple(design.roles.endogenous)
        super().__init__(terms, np.array([ratio]), step.sampling)

    def influence(self, density: Density) -> Influence:
        """Return the rows' contributions."""
        return stored_influence(self.both_scores(density)[:, :1, None])

    def both_scores(self, density: Density) -> FloatArray:
        """Return ``scores`` and ``share_scores`` side by side, steadied if the density says so."""
        sample = self.sample
        step = sample.first
        if not density.steady or not sample.strata.shares.any():
            return np.column_stack([self.scores, self.share_scores])
        delta, gamma = Contrast(step, self._targets, self.recipe).influence(sample.strata).T
        gamma = gamma * (not sample.everyone_complies)
        return np.column_stack(
            [(delta - self.params[0, 0] * gamma) / sample.shares.compliers, gamma]
        )

    def reliability(self, dependence: Dependence, density: Density | None = None) -> Reliability:
        """Return the working model's figures."""
        return self.sample.strata.leverage.reliability(dependence)

    def effects(self, weights: FloatArray) -> tuple[float, float]:
        """Return the instrument's effects on the outcome and the treatment under other weights."""
        step = self.sample.first.refit(weights)
        outcome, share = Contrast(step, self._targets, self.recipe).effects
        return outcome, 1.0 if self.sample.everyone_complies else share

    def refit(self, weights: FloatArray) -> FloatArray:
        """Fit the first step and the ratio again."""
        outcome, share = self.effects(weights)
        return np.array([[outcome / share if abs(share) > 1e-9 else np.nan]])

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the propensity score, the share of compliers, and any regressions."""
        yield from self.sample.check_identification(case)
        if self.recipe.method == "imputation":
            net_of_effect = self._targets @ np.array([1, -self.params[0, 0]])
            yield from curved_regressions(case, self.sample.first, net_of_effect, self.terms[0])

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Check the weighting, and the most influential row."""
        step = self.sample.first
        if self.recipe.method == "ipw":
            yield from step.weighting_notes()
        yield from small_strata(case, self.sample.strata)
        yield from dominant_weighted_row(step, self.scores[:, 0])


def tune_regressions(design: Design, step: FirstStep, recipe: Recipe) -> FirstStep:
    """Choose the regressions' smoothing for y - tau d, on which the estimate's error depends."""
    if recipe.method == "ipw" or step.kind != "flexible":
        return step
    y = design.y
    d = design.endog[:, 0]
    outcome, share = Contrast(step, np.array([y, d]).T, Recipe()).effects
    return step.tuned_to(y - d * (outcome / share if abs(share) > 1e-9 else 0.0))


class ReducedForm(MeanEstimate):
    """The instrument's effects on y less the estimated effect of d, and on d.

    The set of Anderson and Rubin (1949) needs their covariance. It holds each t with

        (Delta - t Gamma)^2 <= c^2 Var(Delta - t Gamma),    c the normal critical value.

    Centring at the estimate keeps the two far from collinear, so their covariance is accurate.
    """

    def __init__(self, late: LATEEstimate) -> None:
        self._late = late
        share = late.sample.shares.compliers
        super().__init__(("outcome", "treatment"), np.array([0, share]), late.weights)

    def influence(self, density: Density) -> Influence:
        """Return the rows' contributions."""
        scores = self._late.both_scores(density) * [self.params[1, 0], 1.0]
        return stored_influence(scores[:, :, None])

    def reliability(self, dependence: Dependence, density: Density | None = None) -> Reliability:
        """Return the figures of the ratio."""
        return self._late.reliability(dependence)

    def refit(self, weights: FloatArray) -> FloatArray:
        """Return both effects under other weights."""
        outcome, share = self._late.effects(weights)
        return np.array([[outcome - self._late.params[0, 0] * share], [share]])
