"""Tests and confidence sets for the effects that stay valid with weak instruments.

The set of Chernozhukov and Hansen (2008) is {a : W(a) <= c}, where W is the statistic of
``shared.robust_test`` and c its critical value under a ``NullLaw``. With two or more instruments,
W is the statistic of ``shared.rank_score`` instead.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qtreg._options import check_numbers, list_names
from qtreg._typing import FloatArray
from qtreg._weighted import robust_scale
from qtreg.errors import OptionError, UnavailableError
from qtreg.inference.confidence_set import ConfidenceSet, invert_test
from qtreg.inference.covariance import Covariance
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate
from qtreg.inference.null_law import NullLaw
from qtreg.inference.outcomes import HypothesisTest
from qtreg.models.ivqr.estimate import InstrumentedEstimate
from qtreg.models.ivqr.problem import InverseProblem, Trial, exact_residuals, inverse_problem, wald
from qtreg.models.shared.rank_score import RankScoreTest
from qtreg.models.shared.robust_test import RobustTest, needs_score_form

# In standard errors.
_SEARCH_STEPS = (1.0, 2.0, 3.5, 6.0, 10.0)
# With fewer rows than this, single rows move the statistic by much.
_JAGGED_BELOW = 500


class Objective(ABC):
    """The test statistic at one quantile, as a function of the effects.

    Attributes
    ----------
    centre, scales
        The point estimates, and the distances over which the statistic should change.
    df
        The number of instruments.
    law
        That of the statistic at the true effects.
    """

    df: int
    law: NullLaw

    def __init__(
        self, names: list[str], q: float, centre: FloatArray, scales: FloatArray, size: int
    ) -> None:
        self.names = names
        self.q = q
        self.centre = centre
        self.scales = scales
        self._size = size

    @abstractmethod
    def __call__(self, effects: FloatArray) -> float:
        """Return the statistic."""

    def critical_value(self, alpha: float) -> float:
        """Return the largest statistic that passes."""
        return self.law.critical_distance(alpha, self.df) ** 2

    def test(self, effects: Any) -> HypothesisTest:
        """Test given effects: a vector in the order of the endogenous terms, or a dict by name."""
        if isinstance(effects, Mapping | pd.Series) and set(self.names) <= set(effects.keys()):
            effects = [effects[name] for name in self.names]
        elif isinstance(effects, Mapping):
            raise OptionError(f"Give a value for each of {list_names(self.names)}.")
        values = np.atleast_1d(check_numbers("The effects", effects))
        if values.shape != (len(self.names),):
            raise OptionError(
                f"Give one value for each of {list_names(self.names)}, in that order."
            )
        statistic = self(values)
        null = ", ".join(
            f"{name} = {value:g}" for name, value in zip(self.names, values, strict=True)
        )
        name = "Weak-instrument-robust test"
        return self.law.outcome(name, f"{null} at q = {self.q:g}", statistic, self.df)

    def confidence_set(self, alpha: float) -> ConfidenceSet:
        """Invert the test for a single effect."""
        limit = math.sqrt(self.critical_value(alpha))

        def excess(effect: float) -> float:
            return math.sqrt(self(np.array([effect]))) - limit

        centre = float(self.centre[0])
        scale = float(self.scales[0])
        jagged = self._size < _JAGGED_BELOW
        return ConfidenceSet(invert_test(excess, centre, scale, jagged), alpha)

    def overid_test(self) -> HypothesisTest:
        """Test that some effect passes: the least statistic loses a degree of freedom for each."""
        from scipy.optimize import minimize

        def statistic(steps: FloatArray) -> float:
            return self(self.centre + steps * self.scales)

        # Many instruments bias the estimate, so the least statistic may lie well away from it.
        axes = np.eye(len(self.names))
        steps = [side * far * axis for axis in axes for far in _SEARCH_STEPS for side in (-1, 1)]
        best = min([0 * axes[0], *steps], key=statistic)
        simplex = np.vstack([best, best + 0.7 * axes])
        options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": np.inf}
        least = float(minimize(statistic, best, method="Nelder-Mead", options=options).fun)
        null = f"all instruments imply the same effect at q = {self.q:g}"
        df = self.df - len(self.names)
        return self.law.outcome("Overidentification test", null, least, df)


class WaldObjective(Objective):
    """The statistic of one instrument: its Wald form, or the score form where that fails."""

    df = 1

    def __init__(
        self,
        problem: InverseProblem,
        names: list[str],
        start: Trial,
        density: Density,
        dependence: Dependence,
        law: NullLaw,
    ) -> None:
        self._test = problem.test(density, dependence)
        self._problem = problem
        scales = _scales(problem, self._test, start)
        super().__init__(names, start.solution.q, start.effects, scales, len(problem.y))
        self.law = law
        self._starts = _Starts(start.effects, start.solution.coef, problem.design.treatment_coefs)
        # The second scale stands in when the estimate is itself far-fetched.
        coordinates = problem.design.coordinates
        plain = problem.y - coordinates.fitted(coordinates.regress(problem.y))
        self._outcome_scale = min(
            robust_scale(each, problem.weights) for each in (start.residuals, plain)
        )

    def __call__(self, effects: FloatArray) -> float:
        """Return the statistic, solving from the nearest effects tried so far."""
        problem = self._problem
        trial = problem.solve(effects, self.q, self._starts.near(effects, self.scales))
        self._starts.add(effects, trial.solution.coef)
        statistic = wald(self._test, trial)
        size = 0.0 if problem.is_root(trial) else problem.distance(trial)
        if needs_score_form(statistic, self.df, size, self._outcome_scale):
            return self._test.score_form(problem.restricted_residuals(trial), self.q)
        return statistic


class ScoreObjective(Objective):
    """The rank-score statistic of two or more instruments.

    It tests the instruments themselves. Fitted treatments would not do: with several weak
    instruments they are fitted to the endogenous part of the treatment. ``problem`` has those, and
    only lends its controls and the scale of the search.
    """

    def __init__(
        self,
        problem: InverseProblem,
        names: list[str],
        start: Trial,
        density: Density,
        test: RankScoreTest,
        law: NullLaw,
    ) -> None:
        self._problem = problem
        scales = _scales(problem, problem.test(density, test.dependence), start)
        super().__init__(names, start.solution.q, start.effects, scales, len(problem.y))
        self.df = test.count
        self.law = law.for_scores(test.count, test.dependence)
        self._test = test
        self._density = density
        if (controls := problem.design.controls) is not None:
            coef = np.delete(start.solution.coef, problem.design.place)
            self._starts = _Starts(start.effects, coef, controls.regress(problem.endog))

    def __call__(self, effects: FloatArray) -> float:
        """Return the statistic, solving from the nearest effects tried so far."""
        residuals = self._problem.outcome(effects)
        if (lp := self._problem.on_controls) is not None:
            solution = lp.solve(residuals, self.q, self._starts.near(effects, self.scales))
            self._starts.add(effects, solution.coef)
            residuals = exact_residuals(solution)
        return self._test.statistic(residuals, self.q, self._density)


class Objectives:
    """The statistic of all the instruments of one estimate, at any of its quantiles."""

    def __init__(self, estimate: Estimate, covariance: Covariance, what: str) -> None:
        assert isinstance(estimate, InstrumentedEstimate)
        self._estimate = estimate
        self._dependence = dependence = covariance.dependence
        design = estimate.design
        stage = estimate.instruments.least_squares
        if (lack := stage.why_no_set(dependence)) is not None:
            raise UnavailableError(f"{what} needs {lack}.")
        self._law = NullLaw.of(estimate, covariance, design.endogenous)
        self._test = None
        if design.instruments.shape[1] == 1:
            self._problem = inverse_problem(design, design.instruments, design.weights)
        else:
            self._problem = inverse_problem(design, stage.fitted, design.weights)
            controls = self._problem.design.controls
            matrix = None if controls is None else controls.matrix
            self._test = RankScoreTest(matrix, stage.net_instruments, design.weights, dependence)

    def at(self, column: int, density: Density) -> Objective:
        """Return the statistic at one quantile."""
        estimate = self._estimate
        names = estimate.design.roles.endogenous
        start = self._problem.solve_at(estimate.coefs[:, column], float(estimate.quantiles[column]))
        if self._test is None:
            return WaldObjective(self._problem, names, start, density, self._dependence, self._law)
        return ScoreObjective(self._problem, names, start, density, self._test, self._law)


class _Starts:
    """The coefficients at the effects tried so far, from which those at others are guessed."""

    def __init__(self, effects: FloatArray, coef: FloatArray, treatment_coefs: FloatArray) -> None:
        self._coefs = {tuple(effects): coef}
        self._treatment_coefs = treatment_coefs

    def add(self, effects: FloatArray, coef: FloatArray) -> None:
        self._coefs[tuple(effects)] = coef

    def near(self, effects: FloatArray, scales: FloatArray) -> FloatArray:
        tried = np.array(list(self._coefs))
        order = np.argsort((((tried - effects) / scales) ** 2).sum(axis=1))
        near = tried[order[0]]
        other = tried[order[min(1, len(order) - 1)]]
        guess = self._coefs[tuple(near)]
        if len(effects) == 1 and 0 < abs(effects - near) < 200 * abs(other - near):
            return guess + (effects - near) / (other - near) * (self._coefs[tuple(other)] - guess)
        return guess - self._treatment_coefs @ (effects - near)


def _scales(problem: InverseProblem, test: RobustTest, start: Trial) -> FloatArray:
    """Return the effects' standard errors, kept within bounds when the instruments are weak."""
    _, slopes, covariance = test.linearise(problem.endog, start.residuals, start.solution.q)
    units = problem.design.units
    try:
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), slopes * units)
        errors = (
            np.linalg.norm(np.linalg.pinv(whitened), axis=1) if np.isfinite(whitened).all() else 1
        )
    except np.linalg.LinAlgError:
        return 0.1 * units
    return units * np.clip(errors, 1e-6, 1.0)
