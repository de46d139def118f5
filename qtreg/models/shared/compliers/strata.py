"""The working model of an effect whose first steps fit the controls, and its small strata.

A first step fits each arm of the instrument apart: an outcome regression plainly so, and the
correction for an estimated score through the rarer arm's steep inverse weights. The only
offered row of a stratum then fits itself, and its error vanishes from the variance. Where the rarer
arm has so few rows, the residuals are taken from a fit to both arms.
"""

from functools import cached_property

import numpy as np

from qtreg._typing import FloatArray
from qtreg.inference.leverage import POOLING, Leverage, ramp
from qtreg.matrix.absorbed import with_effects
from qtreg.matrix.effects import FixedEffects
from qtreg.smoothers.base import Cells, Projection
from qtreg.smoothers.first_step import FirstStep, TruncatedStep
from qtreg.solvers.orthonormal import orthonormal


class FirstStepStrata:
    """The columns or the cells of a first step. With ``imputes``, those of its regressions."""

    def __init__(self, step: FirstStep, y: FloatArray, imputes: bool = False) -> None:
        self._step = step
        self._y = y
        self._columns: FloatArray = np.ones((len(y), 1))
        self._cells: FixedEffects | None = None
        regression = step.regressions[0] if imputes else step.score.regression
        if imputes or (step.kind != "known" and step.label != "constant"):
            if isinstance(regression, Projection):
                self._columns = regression.basis
            elif isinstance(regression, Cells):
                self._columns = np.empty((len(y), 0))
                self._cells = FixedEffects([regression.codes])

    @cached_property
    def leverage(self) -> Leverage:
        """Least squares on the signed inverse weights, beside the first step's columns."""
        step = self._step
        return Leverage.of_contrast(
            self._signed_weights, self._columns, step.sampling, self._y, self._cells
        )

    @cached_property
    def shares(self) -> FloatArray:
        """How far each row gives way to the fit to both arms, from zero to one."""
        step = self._step
        p = step.p
        variances = p * (1 - p)
        # The logit's leverages are at most the working model's times the ratio of its weights.
        if 2 * self.leverage.leverages.max() < POOLING[0] * variances.min():
            return np.zeros(len(p))
        matrix = with_effects(self._columns, self._cells)
        logit = Leverage(orthonormal(matrix, step.sampling * variances + 1e-12), self._y)
        shares = ramp(2 * logit.leverages * np.maximum(p, 1 - p) ** 2 / variances, *POOLING)
        if isinstance(step, TruncatedStep):
            # Where the rarer arm's weights are cut they have no slope, and cannot fit themselves.
            rarer = 1 - step.fitted if step.on_only else np.minimum(step.fitted, 1 - step.fitted)
            shares *= rarer >= 1 / step.cap
        return shares

    def pooled_slopes(self, slopes: FloatArray) -> FloatArray:
        """Move the inverse weights' slopes in p towards their mean over both arms."""
        step = self._step
        mean = (1 - 2 * step.z) * (step.p if step.on_only else 1.0) / (step.p * (1 - step.p))
        return slopes + self.shares * (mean - slopes)

    def pooled_values(
        self, imputed: FloatArray, targets: FloatArray, shifts: FloatArray
    ) -> FloatArray:
        """Move an arm's imputed targets towards the fit to both, given each row's shift to it."""
        moved = targets + shifts
        coordinates = orthonormal(with_effects(self._columns, self._cells), self._step.sampling)
        fitted = np.column_stack([coordinates.fitted(coordinates.regress(t)) for t in moved.T])
        return imputed + self.shares[:, None] * (fitted - imputed)

    @property
    def lost_share(self) -> float:
        """About how much of the variance is lost if each arm is fitted apart."""
        step = self._step
        if not self.shares.any():
            return 0.0
        own = np.where(step.z == 1, step.p, 1 - step.p)
        variances = (step.sampling * self._signed_weights) ** 2
        in_arm = np.minimum(self.leverage.leverages / own, 1.0)
        return float(np.average(self.shares * in_arm, weights=variances))

    @property
    def _signed_weights(self) -> FloatArray:
        step = self._step
        signed = step.keep * (step.z - step.p) / (1 - step.p)
        return signed if step.on_only else signed / step.p
