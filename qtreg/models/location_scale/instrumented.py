"""The location and scale with instruments (Machado and Santos Silva 2019).

With U = (y - R'b) / R'g, and P the controls and the fitted treatments, b and g solve

    sum w P U = 0,    sum w P (|U| - 1) = 0.

Two-stage least squares does not estimate b, since the scale moves with the treatment. The equations
have a pole wherever a scale is zero, so Newton's method keeps every scale positive.
"""

from functools import cached_property

import numpy as np

from qtreg._progress import heartbeat
from qtreg._rows import ALL, Rows
from qtreg._typing import FloatArray, IntArray
from qtreg.data.design import Design
from qtreg.errors import IdentificationError
from qtreg.inference.density import Density
from qtreg.models.location_scale.fit import MomentFit, QuantileInfluence
from qtreg.models.shared.first_stage import FirstStage, two_stage_least_squares
from qtreg.solvers.orthonormal import Orthonormal, cross_product

_TOLERANCE = 1e-10
_MOST_STEPS = 100
_MOST_HALVINGS = 30
# One step leaves at least this share of each scale.
_KEPT_SCALE = 0.3


class InstrumentedFit(MomentFit):
    """The root of the two moments, found in orthonormal coordinates of R and P."""

    def __init__(self, design: Design, weights: FloatArray) -> None:
        super().__init__(design, weights)
        self.stage = FirstStage(design, weights)
        self.stage.check_rank()
        coordinates = Orthonormal(design.matrix, weights)
        projected = design.matrix.spliced(design.endogenous, self.stage.fitted)
        self.to_terms = coordinates.inverse
        self.regressors = coordinates.matrix.rows(ALL)
        self.instruments = Orthonormal(projected, weights).matrix.rows(ALL)

        start = two_stage_least_squares(design, self.stage.fitted, weights)
        self._outcome = design.y - design.regressors @ start
        self._check_spread(self._outcome)
        constant = coordinates.mean_row * (self.shares @ np.abs(self._outcome))
        if not (self.regressors @ constant)[weights > 0].min() > 0:
            raise IdentificationError(
                "Without an intercept the scale cannot be positive in every row. Add one."
            )
        theta, self.converged = self._solve(np.array([np.zeros_like(constant), constant]))
        self.residuals, self.scales = self._evaluate(theta)
        self.location = start + self.to_terms @ theta[0]
        self.scale = self.to_terms @ theta[1]

    def contributions(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        """Return B and G: the rows' moments, times the inverse Jacobian."""
        errors = self.errors[rows]
        weighted = self.instruments[rows].T * self.shares[rows]
        moments = np.vstack([weighted * errors, weighted * (np.abs(errors) - 1)])
        location, scale = np.split(self._bread @ moments, 2)
        return self.to_terms @ location, self.to_terms @ scale

    def influence(self, quantiles: FloatArray, density: Density) -> QuantileInfluence:
        """Return the influence on the coefficients at some quantiles."""
        return _InstrumentedInfluence(self, quantiles, density)

    def variation(self, place: int) -> FloatArray:
        """Return a fitted treatment net of the controls, in a unit near one."""
        fitted = self.stage.variation[:, place - self.design.endogenous.start]
        return fitted / np.abs(fitted).max()

    @cached_property
    def _bread(self) -> FloatArray:
        return np.linalg.pinv(self._jacobian(self.residuals, self.scales))

    def _solve(self, theta: FloatArray) -> tuple[FloatArray, bool]:
        """Take Newton steps, halving each until the moments shrink."""
        moments = self._moments(theta)
        for _ in range(_MOST_STEPS):
            heartbeat()
            if np.abs(moments).max() < _TOLERANCE:
                return theta, True
            residuals, scales = self._evaluate(theta)
            step = np.linalg.lstsq(self._jacobian(residuals, scales), moments, rcond=None)[0]
            step = step.reshape(theta.shape)
            greatest_fall = -(self.regressors @ step[1] / scales).min()
            step /= max(1.0, greatest_fall / (1 - _KEPT_SCALE))
            for _ in range(_MOST_HALVINGS):
                trial = self._moments(theta + step)
                if trial @ trial < moments @ moments:
                    break
                step /= 2
            else:
                break
            theta = theta + step
            moments = trial
        return theta, False

    def _evaluate(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the residuals and the scales. A row without weight may not bound the scale."""
        location, scales = theta @ self.regressors.T
        return self._outcome - location, np.where(self.shares > 0, scales, np.inf)

    def _moments(self, theta: FloatArray) -> FloatArray:
        errors = np.divide(*self._evaluate(theta))
        return ((np.array([errors, np.abs(errors) - 1]) * self.shares) @ self.instruments).ravel()

    def _jacobian(self, residuals: FloatArray, scales: FloatArray) -> FloatArray:
        """Return minus the derivative of the moments, from dU = -(R'db + U R'dg) / s."""
        errors = residuals / scales

        def part(factors: FloatArray | float) -> FloatArray:
            return cross_product(self.instruments, self.regressors, self.shares * factors / scales)

        return np.block([[part(1.0), part(errors)], [part(np.sign(errors)), part(np.abs(errors))]])


class _InstrumentedInfluence(QuantileInfluence):
    """U depends on the treatment, so a kernel picks out the rows near Q."""

    _fit: InstrumentedFit

    def __init__(self, fit: InstrumentedFit, quantiles: FloatArray, density: Density) -> None:
        self._mean_rows: list[FloatArray] = []
        self._breads: list[FloatArray] = []
        super().__init__(fit, quantiles, density)

    def newton_step(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        fit = self._fit
        directions = np.array(self._breads)[columns][:, terms] @ fit.instruments[rows].T
        return (directions * (fit.shares[rows] * self._scores(rows, columns))[:, None]).T

    def _use_kernel(self, kernel: FloatArray) -> None:
        fit = self._fit
        densities = kernel / fit.scales
        self._mean_rows.append(densities @ fit.design.regressors / (kernel.sum() or 1.0))
        jacobian = cross_product(fit.instruments, fit.regressors, densities)
        self._breads.append(fit.to_terms @ np.linalg.pinv(jacobian))

    def _mean_move(
        self, rows: Rows, columns: IntArray, location: FloatArray, scale: FloatArray
    ) -> FloatArray:
        means = np.array(self._mean_rows)[columns]
        return means @ location + self.values[columns, None] * (means @ scale)
