"""The quantile regression step, equation (10) of Chernozhukov and Hansen (2001).

For trial effects a of the treatments D, with controls X, instruments Phi and weights V,

    (beta(a), gamma(a)) = argmin sum V rho_q(y - D'a - X'beta - Phi'gamma).

At the true effects the instruments add nothing to the controls, so gamma(a) tends to zero.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from qtreg._fast.row_norms import RowNorms
from qtreg._rows import ALL, Rows
from qtreg._typing import FloatArray
from qtreg._weighted import robust_scale, standard_deviation
from qtreg.data.design import Design
from qtreg.inference.density import Density
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.matrix.absorbed import demeaned
from qtreg.matrix.dense import DenseMatrix
from qtreg.models.shared.robust_test import RobustTest
from qtreg.solvers.absorbed_lp import AnyLP, quantile_lp
from qtreg.solvers.orthonormal import Origin, Orthonormal, less, orthonormal
from qtreg.solvers.quantile_lp import Solution


class Trial(NamedTuple):
    """One regression: its trial effects a, gamma(a), and the LP's solution."""

    effects: FloatArray
    gamma: FloatArray
    solution: Solution

    @property
    def residuals(self) -> FloatArray:
        """The residuals, exactly zero on the fit."""
        return exact_residuals(self.solution)


class SearchResult(NamedTuple):
    """The end of a search. ``flat`` is an interval of effects that all make gamma zero."""

    params: FloatArray
    converged: bool
    flat: tuple[float, float] | None = None


class InstrumentedDesign:
    """The columns (X, Phi): a design's regressors, with instruments in place of the treatments.

    It holds the work that the regressions share, whatever their weights.

    Attributes
    ----------
    place : slice
        Where the instruments stand among the columns.
    levels : ndarray
        What ``origin`` took off each column. Trials hold coefficients on what is left.
    treatment_coefs : ndarray
        Least squares of D on the columns. Raising a lowers their coefficients by about this much.
    """

    def __init__(self, design: Design, instruments: FloatArray, weights: FloatArray) -> None:
        start = design.endogenous.start
        stop = design.endogenous.stop
        self.origin = origin = Origin(design.matrix)
        regressors = less(design.matrix, origin.levels)
        own_levels = origin.levels_of(DenseMatrix(instruments))
        instruments = less(DenseMatrix(instruments), own_levels).rows(ALL)

        self.y = design.y
        self.endog = regressors.columns(design.endogenous)
        self.place = slice(start, start + instruments.shape[1])
        self.levels = np.concatenate([origin.levels[:start], own_levels, origin.levels[stop:]])
        self.coordinates = orthonormal(regressors.spliced(design.endogenous, instruments), weights)
        self.treatment_coefs = self.coordinates.regress(self.endog)

    @cached_property
    def units(self) -> FloatArray:
        """The effects that would spread the outcome about as much as it is spread already."""
        weights = self.coordinates.weights
        effects = self.coordinates.matrix.effects
        endog = demeaned(self.endog, effects, weights)
        y = demeaned(self.y, effects, weights)
        deviations = np.array([standard_deviation(column, weights) for column in endog.T])
        spreads = deviations * np.sqrt(1 - 1 / len(y))
        levels = np.abs(self.endog[0])
        return robust_scale(y, weights) / np.where(spreads > 1e-12 * levels, spreads, levels)

    @cached_property
    def controls(self) -> Orthonormal | None:
        """X alone, or None if there are no controls."""
        matrix = self.coordinates.original.spliced(self.place, None)
        return orthonormal(matrix, self.coordinates.weights) if matrix.shape[1] else None

    @cached_property
    def row_norms(self) -> RowNorms:
        """The rows' lengths, on which the short cuts for a single treatment rest."""
        return RowNorms(self.coordinates, self.endog, self.treatment_coefs)


class InverseProblem:
    """Equation (10) on one design under one set of weights, ready for any trial effects.

    Parameters
    ----------
    contrast : ndarray, optional
        Maps the regression's coefficients to gamma: by default the instruments' own, or else
        combinations of them.
    rows : slice or ndarray
        The rows of the design that ``lp`` holds.

    Attributes
    ----------
    selector : ndarray
        ``contrast`` for coefficients in orthonormal coordinates.
    """

    def __init__(
        self,
        design: InstrumentedDesign,
        lp: AnyLP,
        contrast: FloatArray | None = None,
        rows: Rows = ALL,
    ) -> None:
        self.design = design
        self.lp = lp
        self.y = design.y[rows]
        self.endog = design.endog[rows]
        self.weights = lp.weights
        self.contrast = np.eye(lp.width)[design.place] if contrast is None else contrast
        self.selector = self.contrast @ design.coordinates.inverse
        self._whitener = np.linalg.inv(np.asarray(np.linalg.qr(self.selector.T, mode="r")).T)

    def reweighted(self, weights: FloatArray) -> "InverseProblem":
        """Return the same problem under other weights."""
        return InverseProblem(self.design, self.lp.reweighted(weights), self.contrast)

    def combined(self, combination: FloatArray) -> "InverseProblem":
        """Return the problem of zeroing ``combination @ gamma``."""
        return InverseProblem(self.design, self.lp, combination @ self.contrast)

    @cached_property
    def on_controls(self) -> AnyLP | None:
        """The regression on X alone, as in equation (11), or None if there are no controls."""
        controls = self.design.controls
        return None if controls is None else quantile_lp(controls, self.weights)

    def gamma(self, coef: FloatArray) -> FloatArray:
        """Return gamma from a regression's coefficients, which may end with fixed effects."""
        return self.contrast @ coef[: self.lp.width]

    def outcome(self, effects: FloatArray) -> FloatArray:
        """Return y - D'a."""
        shift = self.endog[:, 0] * effects[0] if len(effects) == 1 else self.endog @ effects
        return np.subtract(self.y, shift, out=shift)

    def solve(self, effects: FloatArray, q: float, guess: FloatArray | None) -> Trial:
        """Solve equation (10) at the trial effects, from the coefficients ``guess`` if given."""
        solution = self.lp.solve(self.outcome(effects), q, guess)
        return Trial(effects, self.gamma(solution.coef), solution)

    def solve_at(self, params: FloatArray, q: float) -> Trial:
        """Solve at the effects among ``params``, starting from the rest of them."""
        effects, guess = self.split(params)
        return self.solve(effects, q, guess)

    def split(self, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the effects among ``params``, and the regression's coefficients at a root."""
        place = self.design.place
        start = place.start
        stop = start + self.endog.shape[1]
        params = self.design.origin.shifted(params)
        zeros = np.zeros((place.stop - start, *params.shape[1:]))
        coef = np.concatenate([params[:start], zeros, params[stop:]])
        return params[start:stop], coef

    def join(self, effects: FloatArray, coef: FloatArray) -> FloatArray:
        """Undo ``split``."""
        place = self.design.place
        params = np.concatenate([coef[: place.start], effects, coef[place.stop :]])
        return self.design.origin.restored(params)

    def solve_from(self, trial: Trial, effects: FloatArray) -> Trial:
        """Solve at other effects, starting from an earlier trial."""
        guess = trial.solution.coef - self.design.treatment_coefs @ (effects - trial.effects)
        return self.solve(effects, trial.solution.q, guess)

    def solve_in_piece(self, trial: Trial, effects: FloatArray) -> Trial | None:
        """Solve at other effects if the same basis is optimal there, so that gamma is linear."""
        rows = np.concatenate([trial.solution.basis, trial.solution.near])
        if not self.lp.may_reuse(trial.solution, self.y[rows] - self.endog[rows] @ effects):
            return None
        solution = self.lp.reuse(trial.solution, self.outcome(effects))
        return None if solution is None else Trial(effects, self.gamma(solution.coef), solution)

    def restricted_residuals(self, trial: Trial) -> FloatArray:
        """Return the residuals at a trial's effects of the regression on the controls alone."""
        outcome = self.outcome(trial.effects)
        if self.on_controls is None:
            return outcome
        return exact_residuals(self.on_controls.solve(outcome, trial.solution.q))

    def distance(self, trial: Trial) -> float:
        """Return how far the fit must move, in units of y, for gamma to be zero."""
        gap = self._whitener @ trial.gamma
        return float(gap @ gap) ** 0.5

    def is_root(self, trial: Trial) -> bool:
        """Whether gamma is zero, up to rounding."""
        return self.distance(trial) <= 10 * trial.solution.tolerance

    def params(self, trial: Trial) -> FloatArray:
        """Return a and beta(a), in the order of the design's terms, and then any fixed effects.

        Where every instrument's coefficient is zero, beta(a) also solves equation (11).
        """
        return self.join(trial.effects, trial.solution.coef)

    def test(
        self, density: Density | None = None, dependence: Dependence = INDEPENDENT
    ) -> RobustTest:
        """Return the test that gamma is zero."""
        matrix = self.design.coordinates.matrix
        return RobustTest(matrix, self.selector, self.weights, density or Density(), dependence)


def inverse_problem(design: Design, instruments: FloatArray, weights: FloatArray) -> InverseProblem:
    """Set up equation (10) with the instruments Phi and the weights V."""
    instrumented = InstrumentedDesign(design, instruments, weights)
    return InverseProblem(instrumented, quantile_lp(instrumented.coordinates))


def wald(test: RobustTest, trial: Trial) -> float:
    """Return the objective of equation (9), with A the inverse covariance of gamma."""
    return test.wald_form(trial.gamma, trial.residuals, trial.solution.q)


def exact_residuals(solution: Solution) -> FloatArray:
    """Return a regression's residuals, exactly zero on the fit."""
    return solution.residuals * (np.abs(solution.residuals) > solution.tolerance)
