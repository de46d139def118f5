"""The instrument's mean effects on the outcome and the treatment, whose ratio is the LATE.

For a target T, either Y or D, the three methods are one formula. With p_z = P(Z = z | X), m_z the
regression of T on X in the arm Z = z, and w the sampling weights, the mean of T in that arm is

    sum w m_z / sum w  +  sum v (T - m_z) / sum v,    v = w 1{Z = z} / p_z.

Weighting sets m_z to zero, imputation keeps the first term only, and the doubly robust method has
both. Without ``normalize``, sum w replaces sum v, and weighting gives the sample forms of (3) and
(4) in Donald, Hsu and Lieli (2012). For the LATT, their (5) and (6), v is multiplied by p_1 and the
first term averages over the rows with Z = 1.

The influence allows for the first step that was really fitted. With a flexible one it estimates the
efficient influence function of their theorem 2.

The effect on D is the share of compliers, for the quantile estimators too.
"""

import copy
from dataclasses import dataclass

import numpy as np

from qtreg._rows import ALL, row_blocks
from qtreg._typing import FloatArray
from qtreg.models.shared.compliers.strata import FirstStepStrata
from qtreg.smoothers.first_step import FirstStep, TruncatedStep
from qtreg.smoothers.local_regression import LocalRegression


@dataclass(frozen=True)
class Recipe:
    """Which estimator; by default normalised weighting."""

    method: str = "ipw"
    normalize: bool = True
    bias_correction: bool = False


class Contrast:
    """The mean of each target with the instrument off and on.

    If the step is ``on_only``, the means are over the rows with the instrument on.

    Attributes
    ----------
    means
        Arms by targets.
    effects
        The instrument's effect on each target.
    """

    def __init__(self, step: FirstStep, targets: FloatArray, recipe: Recipe) -> None:
        inverse = inverse_weights(step)
        self._arms = [_ArmMean(step, targets, recipe, arm, inverse) for arm in (0, 1)]
        self._step = step
        self.means = np.array([arm.mean for arm in self._arms])
        self.effects: FloatArray = self.means[1] - self.means[0]

    def influence(self, strata: FirstStepStrata | None = None) -> FloatArray:
        """Return each row's contribution to the error of ``effects``, as rows by targets.

        With ``strata``, the residuals of small ones come from a fit to both arms.
        """
        slopes = inverse_weight_slopes(self._step)
        arms = self._arms
        if strata is not None:
            arms = [arm.pooled(strata, self.effects) for arm in arms]
            # Imputing for the treated leaves one arm in levels, which cannot pool with residuals.
            if arms[0].imputes == arms[1].imputes:
                slopes = strata.pooled_slopes(slopes)
        values_off, derivative_off = arms[0].influence(slopes)
        values, derivative = arms[1].influence(slopes)
        values -= values_off
        derivative -= derivative_off
        if derivative.any():
            values += self._step.sampling[:, None] * self._step.correction(derivative)(ALL)
        return values


class _ArmMean:
    """The mean of each target at one value of the instrument."""

    def __init__(
        self, step: FirstStep, targets: FloatArray, recipe: Recipe, arm: int, inverse: FloatArray
    ) -> None:
        self._step = step
        self._recipe = recipe
        self._arm = arm
        # The treated need no model: their mean is observed.
        observed = step.on_only and arm == 1
        self.imputes = recipe.method != "ipw" and not observed
        self._uses_weights = recipe.method != "imputation" or observed
        self._residuals = targets
        self.mean: FloatArray = np.zeros(targets.shape[1])
        if self.imputes:
            self._imputed = step.regress(targets, arm=arm)(ALL)
            self._residuals = targets - self._imputed
            population = step.weights * step.z if step.on_only else step.weights
            self._population = population / population.sum()
            self.mean = self.mean + self._population @ self._imputed
        if self._uses_weights:
            self._inverse_weights: FloatArray = inverse * (step.z == arm)
            self._add_weighted_mean(targets)

    def pooled(self, strata: FirstStepStrata, effects: FloatArray) -> "_ArmMean":
        """Return the same mean, with the imputed values of small strata fitted to both arms."""
        pooled = copy.copy(self)
        if self.imputes:
            targets = self._imputed + self._residuals
            shifts = np.outer(self._arm - self._step.z, effects)
            pooled._imputed = strata.pooled_values(self._imputed, targets, shifts)
            pooled._residuals = targets - pooled._imputed
        return pooled

    def influence(self, slopes: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the contributions at a fixed score, and their derivatives in each row's score."""
        step = self._step
        recipe = self._recipe
        if self._uses_weights:
            scaled = self._residuals / self._denominator
            centre = self._weighted_mean / self._denominator
            if recipe.normalize:
                scaled -= centre
            values = scaled * self._inverse_weights[:, None]
            derivative = scaled * (slopes * (step.z == self._arm))[:, None]
            if not recipe.normalize and step.on_only and not step.score.closed_form:
                # A flexible score sums to the count of z, which needs no regression to explain it.
                values -= np.outer(step.weights * step.z, centre)
            elif not recipe.normalize:
                values -= np.outer(self._denominator_terms, centre)
                # Only the LATT by weighting has the score in its denominator.
                derivative -= centre * (step.on_only and recipe.method == "ipw")
        else:
            values = np.zeros_like(self._residuals)
            derivative = np.zeros_like(self._residuals)
        if self.imputes:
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
        self._denominator_terms: FloatArray = self._inverse_weights
        if not recipe.normalize:
            treated_share = step.p if recipe.method == "ipw" else step.z
            self._denominator_terms = step.weights * (treated_share if step.on_only else 1)
        total = self._inverse_weights @ self._residuals
        self._denominator = float(self._denominator_terms.sum())
        self._weighted_mean = total / self._denominator
        if recipe.bias_correction:
            excess = step.weights * convexity_weights(step, self._arm)
            total = total - excess @ step.regress(targets, arm=self._arm)(ALL)
            self.mean = total / (self._denominator - recipe.normalize * excess.sum())
        else:
            self.mean = self.mean + self._weighted_mean


def inverse_weights(step: FirstStep) -> FloatArray:
    """Return the weights v, which make each value of the instrument stand for the population."""
    own_score = np.where(step.z == 1, step.p, 1 - step.p)
    return step.weights * ((step.p if step.on_only else 1) / own_score)


def inverse_weight_slopes(step: FirstStep) -> FloatArray:
    """Return the derivative of v / w in each row's propensity score."""
    on = step.z == 1
    slopes = (
        np.where(on, 0.0 if step.on_only else -1.0, 1.0) / np.where(on, step.p, 1 - step.p) ** 2
    )
    return slopes * ~step.capped if isinstance(step, TruncatedStep) else slopes


def convexity_weights(step: FirstStep, arm: int) -> FloatArray:
    """Return how far each row's inverse weight exceeds one on average: Var(p) / P(arm)^2.

    1 / p is convex, so sampling error in a local linear score p inflates the inverse weights. With
    f the density of X and h the bandwidth, the bias is that of equation (28),

        mean of Var(p) (m1 / p^2 - m0 / (1 - p)^2),    Var(p) = |K|^2 p (1 - p) / (n h f).

    Unlike the paper, we cap Var(p) / P(arm)^2 at one, and allow for sampling weights.
    """
    model = step.score.regression
    assert isinstance(model, LocalRegression)
    propensity = step.p if arm else 1 - step.p
    # Widening holds the variance below that of a mean of min_neighbors rows.
    relative_variance = np.minimum(
        _relative_variance(model, step.sampling), 1 / model.min_neighbors
    )
    # The expansion behind the correction fails where the score's error exceeds the score.
    return np.minimum(relative_variance * (1 - propensity) / propensity, 1.0)


def _relative_variance(model: LocalRegression, weights: FloatArray) -> FloatArray:
    """Return |K|^2 / (n h f) at each row, times the local design effect of the weights."""
    kernel = model.kernel
    points, masses = kernel.nodes()
    order = np.argsort(model.variables.continuous[:, 0])
    x = model.variables.continuous[order, 0] / model.bandwidths[0]
    powers = np.column_stack([weights[order], weights[order] ** 2])
    sums = np.empty((len(x), 2))
    for rows in row_blocks(len(x), len(x)):
        block = x[rows]
        near = slice(*np.searchsorted(x, [block[0] - kernel.reach, block[-1] + kernel.reach]))
        sums[order[rows]] = kernel.at(block[:, None] - x[near]) @ powers[near]
    return (masses @ kernel.at(points)) * sums[:, 1] / np.maximum(sums[:, 0] ** 2, 1e-300)
