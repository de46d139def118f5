"""What the IVQR estimators share, and the inverse quantile regression itself."""

import numpy as np

from qtreg._options import list_quantiles
from qtreg._typing import FloatArray
from qtreg.design.design import Design
from qtreg.errors import ConvergenceWarning, Note
from qtreg.inference.density import Density
from qtreg.inference.estimate import Estimate
from qtreg.inference.moments import QuantileMoments
from qtreg.models.ivqr.first_stage import FirstStage
from qtreg.models.ivqr.problem import Found, InverseProblem
from qtreg.models.ivqr.root import find_root
from qtreg.models.linear import LinearEstimate
from qtreg.models.quantreg import QuantRegEstimate

# A stretch of roots is worth a note once it is this many standard errors wide.
_WIDE_FLAT = 0.2


class InstrumentedEstimate(LinearEstimate):
    """Coefficients that solve quantile moments with the fitted treatments as instruments."""

    def __init__(self, design: Design, quantiles: FloatArray, problem: InverseProblem) -> None:
        super().__init__(design, quantiles)
        self.problem = problem
        moments = QuantileMoments(design.y, design.regressors, problem.lp.columns.T, design.weights)
        self.moments = [moments] * len(quantiles)

    def exogenous(self) -> Estimate:
        """Return the ordinary quantile regression."""
        return QuantRegEstimate(self.design, self.quantiles)

    def _reweighted(self, weights: FloatArray) -> InverseProblem:
        """Return the problem under other weights, with its first stage estimated again."""
        design = self.design
        if design.instruments.shape[1] == design.endog.shape[1]:
            # Any first stage then spans the same columns, and so has the same roots.
            return self.problem.reweighted(weights)
        return InverseProblem(design, FirstStage(design, weights).fitted, weights)

    def _failure_notes(self, what: str) -> tuple[Note, ...]:
        if self.converged.all():
            return ()
        text = (
            f"Not converged at {list_quantiles(self.quantiles[~self.converged])}: {what} The "
            "instruments may be weak there, or the quantile extreme. Rely on conf_set() instead."
        )
        return (Note(text, ConvergenceWarning),)


class InverseEstimate(InstrumentedEstimate):
    """The effects at which the instruments' coefficients are exactly zero."""

    def __init__(self, design: Design, quantiles: FloatArray, problem: InverseProblem) -> None:
        super().__init__(design, quantiles, problem)
        self.params = np.empty((len(self.terms), len(quantiles)))
        self.converged = np.empty(len(quantiles), dtype=bool)
        flats, guess = {}, None
        for column in np.argsort(quantiles):
            # Every search starts at no effect; a neighbour's solution only speeds up that solve.
            first = problem.solve(np.zeros(design.endog.shape[1]), quantiles[column], guess)
            found, guess = find_root(problem, first), first.solution.coef
            self.params[:, column] = problem.params(found.trial)
            self.converged[column] = found.converged
            if found.flat:
                flats[int(column)] = found.flat
        self.notes = self._failure_notes(
            "no single effect makes the instruments' coefficients zero, so the one with the least "
            "Wald statistic is shown."
        ) + self._flat_notes(flats)

    def refit(self, weights: FloatArray) -> FloatArray:
        """Search again from the point estimates."""
        problem, params = self._reweighted(weights), np.full(self.params.shape, np.nan)
        for column, q in enumerate(self.quantiles):
            effects, guess = problem.start_from(self.params[:, column])
            found: Found = find_root(problem, problem.solve(effects, q, guess))
            if found.converged:
                params[:, column] = problem.params(found.trial)
        return params

    def _flat_notes(self, flats: dict[int, tuple[float, float]]) -> tuple[Note, ...]:
        if not flats:
            return ()
        errors = np.sqrt(self.influence(Density()).variances(None)[self.design.endogenous.start])
        stretches = [
            f"[{low:.5g}, {high:.5g}] at q = {self.quantiles[column]:g}"
            for column, (low, high) in flats.items()
            if not high - low <= _WIDE_FLAT * errors[column]
        ]
        text = (
            f"A whole interval of effects solves the equation: {', '.join(stretches)}. "
            "Where it is bounded, the estimate is its midpoint."
        )
        return (Note(text),) if stretches else ()
