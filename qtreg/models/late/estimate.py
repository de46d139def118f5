"""The LATE and the LATT as ratios (Donald, Hsu and Lieli 2012, equations (1) and (2)).

With Delta and Gamma the instrument's effects on the outcome and on the treatment, and delta and
gamma a row's contributions to their errors, the estimate and the row's contribution to it are

    tau = Delta / Gamma    and    (delta - tau gamma) / Gamma.
"""

from collections.abc import Iterable

import numpy as np

from qtreg._notes import OWN_SET, Note
from qtreg._typing import FloatArray
from qtreg.checks.curvature import missed_curvature
from qtreg.checks.instruments import ComplierShare, few_compliers
from qtreg.checks.propensity import check_score, curved_regressions, inverse_weights, score_arms
from qtreg.checks.sizes import dominant_row, thin_arms
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.estimate import Estimate
from qtreg.inference.influence import Influence, stored_influence
from qtreg.models.late.contrast import Contrast, Recipe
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

    robust_set = OWN_SET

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

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the propensity score and the share of compliers."""
        yield from check_score(case, self.step)
        error = case.dependence.standard_error(self.share_scores)
        share = ComplierShare(self.step.name, self.terms[0], self.shares.compliers, error)
        yield from few_compliers(case, share)
        if self.recipe.method == "imputation":
            net_of_effect = self._targets @ np.array([1, -self.params[0, 0]])
            curves = curved_regressions(self.step, net_of_effect, self.terms[0], case.dependence)
            yield from missed_curvature(case, curves)

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Check the weighting, the rows in each arm, and the most influential row."""
        step = self.step
        if self.recipe.method == "ipw":
            yield from step.weighting_notes()
        yield from thin_arms(case, [score_arms(step, case.dependence)], None)
        yield from dominant_row(self.scores[:, 0], inverse_weights(step), step.z == 1)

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
