"""The instrument's mean effects on the outcome and the treatment, whose ratio is the estimate.

For a target T, either Y or D, the three methods are one formula. With p_z = P(Z = z | X), m_z the
regression of T on X in the arm Z = z, and w the sampling weights, the mean of T in that arm is

    sum w m_z / sum w  +  sum v (T - m_z) / sum v,    v = w 1{Z = z} / p_z.

Weighting sets m_z to zero, imputation keeps the first term only, and the doubly robust method has
both. Without ``normalize``, sum w replaces sum v, and weighting gives the sample forms of (3) and
(4) in Donald, Hsu and Lieli (2012). For the LATT, their (5) and (6), v is multiplied by p_1 and the
first term averages over the rows with Z = 1.

The influence allows for the first step that was really fitted. With a flexible one it estimates the
efficient influence function of their theorem 2.
"""

from dataclasses import dataclass

import numpy as np

from qtreg._rows import ALL
from qtreg._typing import FloatArray
from qtreg.models.late.bias import convexity_weights
from qtreg.smoothers.first_step import FirstStep

METHODS = ("ipw", "imputation", "doubly_robust")


@dataclass(frozen=True)
class Recipe:
    """Which estimator. ``treated`` averages over the rows with the instrument on."""

    method: str
    treated: bool
    normalize: bool
    bias_correction: bool = False


class Contrast:
    """The mean of each target with the instrument off and on.

    Attributes
    ----------
    means
        Arms by targets.
    effects
        The instrument's effect on each target.
    """

    def __init__(self, step: FirstStep, targets: FloatArray, recipe: Recipe) -> None:
        self._arms = [_ArmMean(step, targets, recipe, arm) for arm in (0, 1)]
        self._step = step
        self.means = np.array([arm.mean for arm in self._arms])
        self.effects: FloatArray = self.means[1] - self.means[0]

    def influence(self) -> FloatArray:
        """Return each row's contribution to the error of ``effects``, as rows by targets."""
        values_off, derivative_off = self._arms[0].influence()
        values, derivative = self._arms[1].influence()
        values -= values_off
        derivative -= derivative_off
        if derivative.any():
            values += self._step.sampling[:, None] * self._step.correction(derivative)(ALL)
        return values


class _ArmMean:
    """The mean of each target at one value of the instrument."""

    def __init__(self, step: FirstStep, targets: FloatArray, recipe: Recipe, arm: int) -> None:
        self._step = step
        self._recipe = recipe
        self._arm = arm
        # The treated need no model: their mean is observed.
        observed = recipe.treated and arm == 1
        self._imputes = recipe.method != "ipw" and not observed
        self._uses_weights = recipe.method != "imputation" or observed
        self._residuals = targets
        self.mean: FloatArray = np.zeros(targets.shape[1])
        if self._imputes:
            self._imputed = step.regress(targets, arm=arm)(ALL)
            self._residuals = targets - self._imputed
            population = step.weights * step.z if recipe.treated else step.weights
            self._population = population / population.sum()
            self.mean = self.mean + self._population @ self._imputed
        if self._uses_weights:
            self._add_weighted_mean(targets)

    def influence(self) -> tuple[FloatArray, FloatArray]:
        """Return the contributions at a fixed score, and their derivatives in each row's score."""
        step = self._step
        recipe = self._recipe
        if self._uses_weights:
            scaled = self._residuals / self._denominator
            slope = self._weight_derivative()[:, None]
            centre = self._weighted_mean / self._denominator
            if recipe.normalize:
                scaled -= centre
            values = scaled * self._inverse_weights[:, None]
            derivative = scaled * slope
            if not recipe.normalize and recipe.treated and not step.score.closed_form:
                # A flexible score sums to the count of z, which needs no regression to explain it.
                values -= np.outer(step.weights * step.z, centre)
            elif not recipe.normalize:
                values -= np.outer(self._denominator_terms, centre)
                # Only the LATT by weighting has the score in its denominator.
                derivative -= centre * (recipe.treated and recipe.method == "ipw")
        else:
            values = np.zeros_like(self._residuals)
            derivative = np.zeros_like(self._residuals)
        if self._imputes:
            # The weight of each row's imputed value in the mean, through both of its terms.
            row_factors = self._population
            if self._uses_weights:
                row_factors = row_factors - self._inverse_weights / self._denominator
            spread = step.regressions[self._arm].transpose_apply(
                row_factors, step.arm_weights(self._arm)
            )
            values += spread[:, None] * self._residuals
            values += self._population[:, None] * (self._imputed - self._population @ self._imputed)
        return values, derivative

    def _add_weighted_mean(self, targets: FloatArray) -> None:
        """Add sum v (T - m) / sum v to the mean, less its bias if that is asked for."""
        step = self._step
        recipe = self._recipe
        p = self._step.p
        if self._arm:
            factors = step.z if recipe.treated else step.z / p
        else:
            factors = (1 - step.z) / (1 - p) * (p if recipe.treated else 1)
        self._inverse_weights: FloatArray = step.weights * factors
        self._denominator_terms: FloatArray = self._inverse_weights
        if not recipe.normalize:
            treated_share = p if recipe.method == "ipw" else step.z
            self._denominator_terms = step.weights * (treated_share if recipe.treated else 1)
        total = self._inverse_weights @ self._residuals
        self._denominator = float(self._denominator_terms.sum())
        self._weighted_mean = total / self._denominator
        if recipe.bias_correction:
            excess = step.weights * convexity_weights(step, self._arm)
            total = total - excess @ step.regress(targets, arm=self._arm)(ALL)
            self.mean = total / (self._denominator - recipe.normalize * excess.sum())
        else:
            self.mean = self.mean + self._weighted_mean

    def _weight_derivative(self) -> FloatArray:
        """Return the derivative of v / w in each row's propensity score."""
        z = self._step.z
        p = self._step.p
        if self._arm == 0:
            return (1 - z) / (1 - p) ** 2
        return np.zeros(len(z)) if self._recipe.treated else -z / p**2
