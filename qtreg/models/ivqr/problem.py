"""The quantile regressions of y - D a on controls and instruments, for trial effects a."""

import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from qtreg._typing import FloatArray
from qtreg._weighted import robust_scale
from qtreg.design.design import Design
from qtreg.inference.clusters import Clusters
from qtreg.inference.coefficient_test import CoefficientTest
from qtreg.inference.density import Density
from qtreg.solvers.quantile_lp import QuantileLP, Solution


class Trial(NamedTuple):
    """One regression: its trial effects, the coefficients on the instruments, and the solution."""

    effects: FloatArray
    gamma: FloatArray
    solution: Solution

    @property
    def residuals(self) -> FloatArray:
        """The residuals, exactly zero on the fit."""
        residuals = self.solution.residuals
        return np.where(np.abs(residuals) > self.solution.tolerance, residuals, 0.0)


class Found(NamedTuple):
    """The end of a search. ``flat`` is an interval of effects that all solve the equation."""

    trial: Trial
    converged: bool
    flat: tuple[float, float] | None = None


class InverseProblem:
    """A design whose endogenous columns are replaced by instruments, ready for trial effects.

    Attributes
    ----------
    place : slice
        Where the instruments stand among the LP's columns.
    """

    def __init__(self, design: Design, instruments: FloatArray, weights: FloatArray) -> None:
        self.y, self.endog, self.weights = design.y, design.endog, weights
        start, stop = design.endogenous.start, design.endogenous.stop
        self.place = slice(start, start + instruments.shape[1])
        regressors = design.regressors
        matrix = np.concatenate([regressors.T[:start], instruments.T, regressors.T[stop:]]).T
        self.lp = QuantileLP(matrix, weights)
        self.drift = self.lp.project(self.endog)
        # The spread of each instrument given all other columns turns gamma into units of y.
        self.reach = 1 / np.linalg.norm(self.lp.frame.inverse[self.place], axis=1)

    def reweighted(self, weights: FloatArray) -> Self:
        """Return the same problem under other weights."""
        other = copy.copy(self)
        vars(other).update(units=self.units, weights=weights, lp=self.lp.reweighted(weights))
        return other

    @cached_property
    def units(self) -> FloatArray:
        """The effects that would spread the outcome about as much as it is spread already."""
        total = self.weights.sum()
        spreads = np.sqrt(
            self.weights @ (self.endog - self.weights @ self.endog / total) ** 2 / total
        )
        spreads = np.where(spreads > 0, spreads, np.abs(self.endog[0]))
        return robust_scale(self.y, self.weights) / spreads

    def outcome(self, effects: FloatArray) -> FloatArray:
        """Return y - D a."""
        shift = self.endog[:, 0] * effects[0] if len(effects) == 1 else self.endog @ effects
        return np.subtract(self.y, shift, out=shift)

    def solve(self, effects: FloatArray, q: float, guess: FloatArray | None) -> Trial:
        """Run the regression at the trial effects, from the coefficients ``guess`` if given."""
        solution = self.lp.solve(self.outcome(effects), q, guess)
        return Trial(effects, solution.coef[self.place], solution)

    def step(self, trial: Trial, effects: FloatArray) -> Trial:
        """Run the regression at other effects, starting from an earlier trial."""
        guess = trial.solution.coef - self.drift @ (effects - trial.effects)
        return self.solve(effects, trial.solution.q, guess)

    def slide(self, trial: Trial, effects: FloatArray) -> Trial | None:
        """Return the trial at other effects if they lie in the same linear piece."""
        solution = self.lp.reuse(trial.solution, self.outcome(effects))
        return None if solution is None else Trial(effects, solution.coef[self.place], solution)

    def is_root(self, trial: Trial) -> bool:
        """Whether the instruments' coefficients are zero, up to rounding."""
        return bool((np.abs(trial.gamma) * self.reach).max() <= 10 * trial.solution.tolerance)

    def params(self, trial: Trial) -> FloatArray:
        """Return the trial effects and the controls' coefficients, in the design's order."""
        coef = trial.solution.coef
        return np.concatenate([coef[: self.place.start], trial.effects, coef[self.place.stop :]])

    def start_from(self, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Split ``params`` into effects, and the LP coefficients at which gamma is zero."""
        start, stop = self.place.start, self.place.start + self.endog.shape[1]
        zeros = np.zeros(self.place.stop - start)
        return params[start:stop].copy(), np.concatenate([params[:start], zeros, params[stop:]])

    def test(
        self, density: Density | None = None, clusters: Clusters | None = None
    ) -> CoefficientTest:
        """Return the Wald test that the instruments' coefficients are zero."""
        selector = self.lp.frame.inverse[self.place]
        return CoefficientTest(
            self.lp.columns, selector, self.weights, density or Density(), clusters
        )


def wald(test: CoefficientTest, trial: Trial) -> float:
    """Return a trial's Wald statistic."""
    return test.statistic(trial.gamma, trial.residuals, trial.solution.q)
