"""The ratio of the instrument's two effects, as an estimate for the shared inference."""

import numpy as np

from qtreg._typing import FloatArray
from qtreg.errors import IdentificationError, InferenceWarning, Note
from qtreg.inference.density import Density
from qtreg.inference.estimate import Estimate
from qtreg.inference.influence import Influence, StoredInfluence
from qtreg.models.binary import Shares
from qtreg.models.late.contrast import Contrast, Recipe
from qtreg.smoothers.propensity import FirstStep

_FEW_ROWS = 10
_DOMINANT_SHARE = 0.3


class MeanEstimate(Estimate):
    """A few means with their rows' contributions, ``scores``, as rows by terms."""

    def __init__(
        self, terms: tuple[str, ...], values: FloatArray, scores: FloatArray, weights: FloatArray
    ) -> None:
        self.terms, self.params, self.scores, self.weights = terms, values[:, None], scores, weights
        self.quantiles, self.converged = np.array([np.nan]), np.array([True])

    def influence(self, density: Density) -> Influence:
        """Return the stored contributions."""
        return StoredInfluence(self.scores[:, :, None])


class LATEEstimate(MeanEstimate):
    """The mean effect for compliers, or for treated compliers.

    Attributes
    ----------
    shares, share_scores
        The shares of the three types, and the rows' contributions to that of compliers.
    exogenous_treatment
        Whether the treatment is its own instrument.
    """

    def __init__(
        self, name: str, y: FloatArray, d: FloatArray, step: FirstStep, recipe: Recipe
    ) -> None:
        self.step, self.recipe = step, recipe
        self.exogenous_treatment = np.array_equal(d, step.z)
        # Where a shift changes nothing, centring spares the digits that a large mean would take.
        shifts = recipe.normalize or recipe.method != "ipw"
        self._targets = np.array([y - y.mean() if shifts else y, d]).T
        contrast = Contrast(step, self._targets, recipe)
        (outcome, share), scores = self._effects(contrast), contrast.influence()
        if not abs(share) > 1e-9:
            raise IdentificationError(
                f"There are no compliers: the instrument {step.name!r} leaves the share with "
                f"{name!r} unchanged. Use an instrument that moves the treatment."
            )
        off, on = (0.0, 1.0) if self.exogenous_treatment else contrast.means[:, 1]
        self.shares = Shares(float(share), max(float(off), 0.0), max(1 - float(on), 0.0))
        self.share_scores = scores[:, 1] * (not self.exogenous_treatment)
        ratio = outcome / share
        net = (scores[:, 0] - ratio * self.share_scores) / share
        super().__init__((name,), np.array([ratio]), net[:, None], step.sampling)

    def effects(self, weights: FloatArray) -> FloatArray:
        """Return the instrument's effects on the outcome and the treatment under other weights."""
        return self._effects(Contrast(self.step.refit(weights), self._targets, self.recipe))

    def refit(self, weights: FloatArray) -> FloatArray:
        """Fit the first step and the ratio again."""
        outcome, share = self.effects(weights)
        return np.array([[outcome / share if abs(share) > 1e-9 else np.nan]])

    def cautions(self) -> list[Note]:
        """Warn of weighting by a classifier, an arm with few rows, and one dominant row."""
        step = self.step
        notes = step.weighting_cautions() if self.recipe.method == "ipw" else []
        on = int(np.count_nonzero(step.weights * step.z))
        if (fewest := min(on, int(np.count_nonzero(step.weights)) - on)) < _FEW_ROWS:
            text = (
                f"Only {fewest} of the rows used have {step.name!r} "
                f"{'on' if fewest == on else 'off'}, too few for standard errors to be reliable."
            )
            notes.append(Note(text, InferenceWarning))
        squares = self.scores[:, 0] ** 2
        if fewest >= 5 * _FEW_ROWS and squares.max() > _DOMINANT_SHARE * squares.sum():
            text = (
                f"One row, whose propensity score is {step.p[squares.argmax()]:.3g}, makes "
                f"{squares.max() / squares.sum():.0%} of the variance, so the estimate and its "
                "standard error are fragile. Check the outcome for outliers, and try trim or a "
                "flexible propensity such as 'series'."
            )
            notes.append(Note(text, InferenceWarning))
        return notes

    def _effects(self, contrast: Contrast) -> FloatArray:
        # All comply with their own instrument, even where weights do not sum to one.
        return (
            np.array([contrast.effects[0], 1.0]) if self.exogenous_treatment else contrast.effects
        )


def suited_to_outcome(step: FirstStep, y: FloatArray, d: FloatArray, recipe: Recipe) -> FirstStep:
    """Smooth the regressions to suit y less the effect of d, whose error alone matters."""
    if recipe.method == "ipw" or step.kind != "flexible":
        return step
    first = Recipe("ipw", recipe.treated, normalize=True)
    outcome, share = Contrast(step, np.array([y, d]).T, first).effects
    return step.tuned_to(y - d * (outcome / share if abs(share) > 1e-9 else 0.0))
