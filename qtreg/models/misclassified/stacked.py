"""The stacked quantile regression at a trial effect and trial rates (Ura 2019, lemma 4).

With rho the check function, W = (Z, X) and nu the probit's estimate of E[D | Y, X, Z], it minimises

    sum w (1 - p1 - nu)+ rho(Y - W'theta)  +  sum w (nu - p0)+ rho(Y - a - W'theta),

where (t)+ is max(t, 0). At the true effect a and the true rates, the instruments' coefficients
gamma are zero. Their covariance is the sandwich of the paper's section 5, except that the Jacobian
has the weights above, where the paper's has the report D in place of nu.

A wrong probit biases gamma. The debiased method, which is not in the paper, adds the Newton step

    J^-1 sum w W (score with D - score with nu),

so that to first order gamma solves the reports' own moments, which involve no probit. With
psi(e) = q - 1{e <= 0}, they are

    sum w W ((1 - p1 - D) psi(Y - W'theta) + (D - p0) psi(Y - a - W'theta)) = 0.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qtreg._fast.copies import (
    CopiesLP,
    CopiesMoments,
    combine_scores,
    copies_weights,
)
from qtreg._rows import ALL
from qtreg._typing import BoolArray, FloatArray
from qtreg._weighted import robust_scale
from qtreg.data.design import Design
from qtreg.inference.density import Density
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.inference.moments import Moments, smoothed_scores, tied_score
from qtreg.inference.sandwich import kernel_sandwich, signed_sandwich
from qtreg.matrix.dense import DenseMatrix
from qtreg.models.misclassified.probit import ReportProbit
from qtreg.models.misclassified.rates import Rates
from qtreg.models.misclassified.reduced_form import take_up_slopes
from qtreg.models.shared.first_stage import FirstStage
from qtreg.models.shared.rank_score import density_coefs, whitened
from qtreg.models.shared.robust_test import residual_bandwidth
from qtreg.solvers.orthonormal import Orthonormal

_NEWTON_STEPS = 8
# In bandwidths: rows this close to the fit count as half below it, however they were rounded.
_ON_FIT = 5e-5


class StackedFit(NamedTuple):
    """One regression.

    Attributes
    ----------
    coef, gamma
        The coefficients, instruments first, and the estimate of the instruments' own.
    loadings
        How each row's score moves ``gamma``, as instruments by rows.
    projected, derivative
        Each row's score under the probit's weights, and its slope in the fitted probability.
    reported
        Each row's score with the report itself in place of the probit.
    bandwidth
        The kernel's, behind ``loadings``.
    """

    coef: FloatArray
    gamma: FloatArray
    loadings: FloatArray
    projected: FloatArray
    derivative: FloatArray
    reported: FloatArray
    bandwidth: float


class StackedRegression:
    """Every row twice, as untreated and as treated, weighted by how likely each is.

    Attributes
    ----------
    units : ndarray
        For each instrument, the coefficient that would move the fit by one scale of the outcome.
    """

    def __init__(
        self, design: Design, arms: list[BoolArray], density: Density, dependence: Dependence
    ) -> None:
        self.y = design.y
        self.d = np.array(design.endog[:, 0])
        self.weights = design.weights
        self.density = density
        self.dependence = dependence
        self.probit = ReportProbit(design, arms)
        self.count = design.instruments.shape[1]
        matrix = np.column_stack([design.instruments, design.controls])
        self.means = np.average(matrix, axis=0, weights=self.weights)
        self.first_stage = take_up_slopes(design, design.instruments)
        self.outcome_scale = robust_scale(self.y, self.weights)
        self._stacked = Orthonormal(np.vstack([matrix, matrix]), np.tile(self.weights, 2))
        self._matrix = matrix
        self._selector = self._stacked.inverse[: self.count].copy()
        fitted = matrix @ self._stacked.regress(np.tile(self.y, 2))
        self._residual_scale = robust_scale(self.y - fitted, self.weights)
        self.units = self.outcome_scale * np.linalg.norm(self._selector, axis=1)
        if self.count > 1:
            self._net = whitened(FirstStage(design, self.weights).net_instruments, self.weights)
            # Gamma is then the rank-score total over the density; this is its slope.
            self.first_stage = (self.weights * self.d) @ self._net

    def fit(
        self,
        q: float,
        density: Density,
        effect: float,
        rates: Rates,
        guess: FloatArray | None,
        restricted: bool = False,
    ) -> StackedFit:
        """Run the regression; if ``restricted``, without instruments and then one Newton step.

        With several instruments it is always restricted, and gamma is the rank-score test's total.
        """
        restricted = restricted or self.count > 1
        p0, p1 = rates
        nu = self.probit.fitted
        weights = copies_weights(nu, self.weights, float(p0), float(p1))
        coef = np.zeros(len(self.means))
        if (lp := self._restricted_lp if restricted else self._lp) is None:
            residuals = np.array([self.y, self.y - effect])
        else:
            solved, residuals = lp.solve(effect, weights, q, guess)
            coef[-len(solved) :] = solved
        residuals = residuals.ravel()
        weights = weights.ravel()
        tied = tied_score(residuals, weights, q)
        scores = np.empty((3, len(self.y)))
        combine_scores(residuals.reshape(2, -1), q, tied, nu, self.d, float(p0), float(p1), scores)
        projected, derivative, reported = scores
        widest = self._bandwidth_limit(density, q)
        bandwidth = residual_bandwidth(residuals, weights, q, density, widest)
        if self.count > 1:
            loadings = self._score_loadings(residuals, weights, q, density, bandwidth)
        else:
            columns = self._moments.instruments.rows(ALL).T
            moments = CopiesMoments(self._stacked.matrix, columns, weights)
            sandwich, _ = kernel_sandwich(moments, residuals, q, density, bandwidth)
            bread = self._selector @ sandwich.bread
            loadings = self._moments.instruments.multiply(bread.T).T * self.weights
        return StackedFit(
            coef=coef,
            gamma=loadings @ projected if restricted else coef[: self.count],
            loadings=loadings,
            projected=projected,
            derivative=derivative,
            reported=reported,
            bandwidth=bandwidth,
        )

    def gamma(self, fit: StackedFit, debiased: bool) -> tuple[FloatArray, FloatArray]:
        """Return the instruments' coefficients, and each row's influence on them."""
        if debiased:
            # One Newton step on the reports' own moments removes most of the probit's error.
            step = fit.loadings @ (fit.reported - fit.projected)
            return fit.gamma + step, (fit.loadings * fit.reported).T
        influence = fit.loadings * fit.projected
        self.probit.add_influence(influence, fit.loadings * fit.derivative)
        return fit.gamma, influence.T

    def moment_distance(self, scores: FloatArray, dependence: Dependence) -> float:
        """Return about how many standard errors the moments lie from zero, beyond their noise."""
        total = self._moments.total(scores)
        if dependence.dimensions:
            by_row = self._moments.instruments.rows(ALL).T * (self.weights * scores)
            trace = dependence.covariance(by_row.T).trace()
        else:
            trace = self._squared_lengths @ scores**2
        variance = trace / len(total)
        return math.sqrt(max(total @ total / variance - len(total), 0)) if variance > 0 else 0.0

    def solve_with_reports(
        self, fit: StackedFit, q: float, effect: float, rates: Rates
    ) -> tuple[FloatArray, FloatArray] | None:
        """Solve the reports' moments; return all coefficients, and the influence on gamma.

        Their weights can be negative, so no linear programme solves them. We take Newton steps from
        ``fit``, with the Jacobian of the paper's section 5, and return None if no root is nearby.
        """
        p0, p1 = rates
        outcomes = np.array([self.y, self.y - effect])
        shares = np.array([1 - p1 - self.d, self.d - p0])
        theta = self._stacked.factor @ fit.coef
        for _ in range(_NEWTON_STEPS if fit.bandwidth > 0 else 0):
            residuals = outcomes - self._moments.regressors.multiply(theta)
            scores = (shares * smoothed_scores(residuals, q, _ON_FIT * fit.bandwidth)).sum(axis=0)
            densities = (shares * self.density.at_zero(residuals, fit.bandwidth)).sum(axis=0)
            sandwich = signed_sandwich(self._moments, q, densities)
            if sandwich is None:
                return None
            theta = theta + sandwich.newton_step(scores)
            if self.moment_distance(scores, INDEPENDENT) < 1:
                return self._stacked.inverse @ theta, sandwich.influence(scores) @ self._selector.T
        return None

    def _score_loadings(
        self,
        residuals: FloatArray,
        weights: FloatArray,
        q: float,
        density: Density,
        bandwidth: float,
    ) -> FloatArray:
        """Return w (Z - B'X) of the rank-score test, over the stacked rows' mean density."""
        net = self._net
        if (controls := self._without_instruments) is not None:
            moments = Moments(controls.matrix, controls.matrix, weights)
            twice = np.vstack([net, net])
            coefs = density_coefs(moments, twice, residuals, q, density, bandwidth)
            net = net - controls.matrix.multiply(coefs, slice(len(net)))
        level = (
            np.average(density.at_zero(residuals, bandwidth), weights=weights) if bandwidth else 0
        )
        return net.T * (self.weights / (level or 1 / (self.outcome_scale or 1.0)))

    def _bandwidth_limit(self, density: Density, q: float) -> float:
        """Return a rule's bandwidth for the outcome itself, given all the columns.

        Half the stacked rows move with the trial effect. At a far one they would widen the kernel,
        inflate the variance, and let that effect pass.
        """
        if not isinstance(density.bandwidth, str) or self._residual_scale == 0:
            return np.inf
        return self._residual_scale * density.per_unit_scale(len(self.y), q)

    @cached_property
    def _moments(self) -> Moments:
        """The instruments and controls in orthonormal coordinates, with each row once."""
        matrix = DenseMatrix(np.asfortranarray(self._stacked.matrix.rows(slice(len(self.y)))))
        return Moments(matrix, matrix, self.weights)

    @cached_property
    def _squared_lengths(self) -> FloatArray:
        """Those of each row's w W."""
        return self.weights**2 * self._moments.instruments.squared_row_norms()

    @cached_property
    def _lp(self) -> CopiesLP:
        return self._lp_on(self._matrix)

    @cached_property
    def _restricted_lp(self) -> CopiesLP | None:
        controls = self._matrix[:, self.count :]
        return self._lp_on(controls) if controls.shape[1] else None

    def _lp_on(self, matrix: FloatArray) -> CopiesLP:
        nu = self.probit.fitted
        return CopiesLP(self.y, matrix, self.weights, np.array([nu < 1, nu > 0]))

    @cached_property
    def _without_instruments(self) -> Orthonormal | None:
        controls = self._stacked.original.spliced(slice(0, self.count), None)
        return Orthonormal(controls, self._stacked.weights) if controls.shape[1] else None
