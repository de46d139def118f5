"""The LATE and the LATT as ratios (Donald, Hsu and Lieli 2012, equations (1) and (2)).

With Delta and Gamma the instrument's effects on the outcome and on the treatment, and delta and
gamma a row's contributions to their errors, the estimate and the row's contribution to it are

    tau = Delta / Gamma    and    (delta - tau gamma) / Gamma.
"""

from collections.abc import Iterator

import numpy as np

from qtreg._typing import FloatArray
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.diagnostics.facts import Fact
from qtreg.inference.diagnostics.measures import dominant_row, measure_share
from qtreg.inference.estimate import Estimate
from qtreg.inference.influence import Influence, stored_influence
from qtreg.models.late.contrast import Contrast, Recipe
from qtreg.models.shared.compliers.score_facts import (
    inverse_weights,
    regression_facts,
    score_arms,
    score_facts,
)
from qtreg.models.shared.compliers.shares import Shares, check_compliers
from qtreg.smoothers.first_step import FirstStep


class MeanEstimate(Estimate):
    """A few means with their rows' contributions, ``scores``, as rows by terms."""

    def __init__(
        self, terms: tuple[str, ...], values: FloatArray, scores: FloatArray, weights: FloatArray
    ) -> None:
        self.terms = terms
        self.params = values[:, None]
        self.scores = scores
        self.weights = weights
        self.quantiles = np.array([np.nan])
        self.converged = np.array([True])

    def influence(self, density: Density) -> Influence:
        """Return the stored contributions."""
        return stored_influence(self.scores[:, :, None])


class LATEEstimate(MeanEstimate):
    """The mean effect for compliers, or for treated compliers.

    Attributes
    ----------
    shares, share_scores
        The shares of the three types, and the rows' contributions to that of compliers.
    exogenous_treatment
        Whether the treatment is its own instrument.
    """

    robust_set = "conf_set()"

    def __init__(
        self, name: str, y: FloatArray, d: FloatArray, step: FirstStep, recipe: Recipe
    ) -> None:
        self.step = step
        self.recipe = recipe
        self.exogenous_treatment = np.array_equal(d, step.z)
        # Centring avoids rounding error, but only estimators that ignore a shift of y allow it.
        shifts = recipe.normalize or recipe.method != "ipw"
        self._targets = np.array([y - y.mean() if shifts else y, d]).T
        contrast = Contrast(step, self._targets, recipe)
        outcome, share = self._effects(contrast)
        scores = contrast.influence()
        check_compliers(step.name, name, share)
        off, on = (0.0, 1.0) if self.exogenous_treatment else contrast.means[:, 1]
        self.shares = Shares(float(share), max(float(off), 0.0), max(1 - float(on), 0.0))
        self.share_scores = scores[:, 1] * (not self.exogenous_treatment)
        ratio = outcome / share
        net_of_effect = (scores[:, 0] - ratio * self.share_scores) / share
        super().__init__((name,), np.array([ratio]), net_of_effect[:, None], step.sampling)

    def effects(self, weights: FloatArray) -> FloatArray:
        """Return the instrument's effects on the outcome and the treatment under other weights."""
        return self._effects(Contrast(self.step.refit(weights), self._targets, self.recipe))

    def refit(self, weights: FloatArray) -> FloatArray:
        """Fit the first step and the ratio again."""
        outcome, share = self.effects(weights)
        return np.array([[outcome / share if abs(share) > 1e-9 else np.nan]])

    def identification_facts(self, dependence: Dependence) -> Iterator[Fact]:
        """Yield the diagnostics of the propensity score and of the share of compliers."""
        yield from score_facts(self.step, dependence)
        share = self.shares.compliers
        yield measure_share(self.step.name, self.terms[0], share, self.share_scores, dependence)
        if self.recipe.method == "imputation":
            net_of_effect = self._targets @ np.array([1, -self.params[0, 0]])
            yield from regression_facts(self.step, net_of_effect, self.terms[0], dependence)

    def inference_facts(self, dependence: Dependence) -> Iterator[Fact]:
        """Yield doubts about weighting, the rows in each arm, and the most influential row."""
        step = self.step
        if self.recipe.method == "ipw":
            yield from step.weighting_notes()
        yield score_arms(step, dependence, None)
        yield dominant_row(self.scores[:, 0], inverse_weights(step), step.z == 1)

    def _effects(self, contrast: Contrast) -> FloatArray:
        # All comply with their own instrument, even where weights do not sum to one.
        return (
            np.array([contrast.effects[0], 1.0]) if self.exogenous_treatment else contrast.effects
        )


def tune_regressions(step: FirstStep, y: FloatArray, d: FloatArray, recipe: Recipe) -> FirstStep:
    """Choose the regressions' smoothing for y - tau d, on which the estimate's error depends."""
    if recipe.method == "ipw" or step.kind != "flexible":
        return step
    first = Recipe("ipw", recipe.treated, normalize=True)
    outcome, share = Contrast(step, np.array([y, d]).T, first).effects
    return step.tuned_to(y - d * (outcome / share if abs(share) > 1e-9 else 0.0))
