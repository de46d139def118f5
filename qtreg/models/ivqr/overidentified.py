"""All instruments under the optimal weighting: corollary 2 of Chernozhukov and Hansen (2001).

With more instruments than treatments, gamma(a) has no root, and their equation (9) minimises
gamma(a)' A gamma(a). Here A is the inverse of gamma's sandwich covariance. That is the corollary's
matrix when the errors' density is the same in all rows, and stays optimal when it is not. With G
the kernel Jacobian of gamma in the effects, and both G and A held at a pilot estimate, the estimate
is the exact root of

    G'A gamma(a) = 0.

That is the first-order condition of (9), without the spurious local minima that the LP's kinks put
into the objective itself.
"""

import numpy as np

from qtreg._typing import FloatArray
from qtreg.errors import IdentificationError
from qtreg.inference.restrictions import wald_statistic
from qtreg.inference.robust_test import RobustTest
from qtreg.models.ivqr.estimate import InstrumentedEstimate, QuantileFit, moments_of
from qtreg.models.ivqr.problem import InverseProblem, Trial, inverse_problem
from qtreg.models.ivqr.searches import search


class AllInstrumentsEstimate(InstrumentedEstimate):
    """The two-step estimate, whose weighting comes from a pilot with projected instruments."""

    def __init__(self, pilot: InstrumentedEstimate) -> None:
        design = pilot.design
        super().__init__(design, pilot.quantiles, pilot.instruments)
        self._pilot = pilot
        self._problem = inverse_problem(design, design.instruments, design.weights)
        self._adopt(self._refine(self._problem, pilot.solved))

    def solve(self, weights: FloatArray) -> list[QuantileFit]:
        """Repeat both steps."""
        return self._refine(self._problem.reweighted(weights), self._pilot.solve(weights))

    def _refine(self, problem: InverseProblem, pilots: list[QuantileFit]) -> list[QuantileFit]:
        moments = moments_of(self.design, problem)
        solved = []
        is_control = np.ones(self.design.matrix.shape[1], dtype=bool)
        is_control[self.design.endogenous] = False
        for q, pilot in zip(self.quantiles, pilots, strict=True):
            start = problem.solve_at(pilot.params, q)
            contrast, combination = weigh_instruments(problem, start)
            found = search(problem.combined(contrast), start._replace(gamma=contrast @ start.gamma))
            params = problem.design.origin.shifted(found.params)
            if controls := problem.on_controls:
                # Equation (11): the controls' coefficients come from a fit without instruments.
                outcome = problem.outcome(params[~is_control])
                params[is_control] = controls.solve(outcome, q, params[is_control]).coef
            params = problem.design.origin.restored(params)
            solved.append(QuantileFit(params, moments, combination, found.converged))
        return solved


def weigh_instruments(problem: InverseProblem, trial: Trial) -> tuple[FloatArray, FloatArray]:
    """Return the optimal combinations of gamma, and of the moments, one for each effect.

    The first are scaled to fall one for one with the effects. The second stand in the order of
    the design's terms, beside the controls' own moments.
    """
    bread, slopes, whitener = _linearise(problem, problem.test(), trial)
    contrast = (
        problem.design.units[:, None]
        * np.linalg.pinv(whitener @ slopes * problem.design.units)
        @ whitener
    )
    factor = problem.design.coordinates.factor
    place = problem.design.place
    combination = np.hstack(
        [factor[:, : place.start], (contrast @ bread).T, factor[:, place.stop :]]
    )
    return contrast, combination / np.linalg.norm(combination, axis=0)


def _linearise(
    problem: InverseProblem, test: RobustTest, trial: Trial
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return gamma's bread, minus its slopes in the effects, and a root of its precision."""
    q = trial.solution.q
    bread, slopes, covariance = test.linearise(problem.endog, trial.residuals, q)
    if not np.isfinite(bread).all() or wald_statistic(trial.gamma, covariance)[1] < len(bread):
        raise IdentificationError(
            f"The instruments' coefficients have a singular covariance at q = {q:g}. "
            "Use fewer instruments, or more rows or clusters."
        )
    return bread, slopes, np.linalg.inv(np.linalg.cholesky(covariance))
