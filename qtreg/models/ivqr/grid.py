"""Equation (9) of Chernozhukov and Hansen (2001) on a given grid, to replicate other software.

The estimate is the grid point a with the least gamma(a)' A gamma(a), where A is the inverse
covariance of gamma(a). The controls' coefficients are beta(a) of equation (10) at that point.
"""

from typing import Any

import numpy as np
from scipy.special import chdtri

from qtreg._notes import Advice, Cure
from qtreg._options import MOST_GRID_POINTS, check_numbers
from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.errors import OptionError
from qtreg.models.ivqr.estimate import InstrumentedEstimate, QuantileFit, moments_of
from qtreg.models.ivqr.instruments import Instruments
from qtreg.models.ivqr.overidentified import weigh_instruments
from qtreg.models.ivqr.problem import InverseProblem, inverse_problem, wald


def check_grid(grid: Any, terms: int) -> FloatArray:
    """Return the distinct trial effects, sorted, as points by endogenous terms."""
    points = check_numbers("grid", grid, MOST_GRID_POINTS)
    if points.ndim == 1 and terms == 1:
        points = points[:, None]
    if points.shape[1:] != (terms,):
        rows = (
            "" if terms == 1 else f", each a list of {terms} values, one for each endogenous term"
        )
        raise OptionError(
            f"grid must list trial effects{rows}, such as numpy.linspace(low, high, 101). "
            "Leave it out for the exact estimate."
        )
    return np.unique(points, axis=0)


class GridEstimate(InstrumentedEstimate):
    """The grid point with the least Wald statistic, and the controls of that same regression."""

    _failure = (
        "the best point is at the edge of the grid, or is itself rejected at 5%.",
        Advice(
            "{cures}.",
            "Widen or refine the grid",
            Cure("leave it out for the exact estimate", options={"grid": None}),
        ),
    )

    def __init__(
        self,
        design: Design,
        quantiles: FloatArray,
        instruments: Instruments,
        phi: FloatArray,
        grid: FloatArray,
    ) -> None:
        super().__init__(design, quantiles, instruments)
        self._grid = grid
        self._problem = inverse_problem(design, phi, design.weights)
        self.header = (("Grid points", f"{len(grid):,}"),)
        self._adopt(self._scan(self._problem))

    def solve(self, weights: FloatArray) -> list[QuantileFit]:
        """Scan the grid again."""
        return self._scan(self._reproject(self._problem, weights))

    def _scan(self, problem: InverseProblem) -> list[QuantileFit]:
        grid = self._grid
        test = problem.test()
        moments = moments_of(self.design, problem)
        low = grid.min(axis=0)
        high = grid.max(axis=0)
        terms = grid.shape[1]
        solved = []
        for q in self.quantiles:
            best = trial = problem.solve(grid[0], q, None)
            least = wald(test, best)
            for point in grid[1:]:
                trial = problem.solve_from(trial, point)
                if (statistic := wald(test, trial)) < least:
                    best = trial
                    least = statistic
            at_edge = (((best.effects == low) | (best.effects == high)) & (low < high)).any()
            overidentified = len(best.gamma) > terms
            combination = weigh_instruments(problem, best)[1] if overidentified else None
            rejected = not overidentified and least > chdtri(terms, 0.05)
            solved.append(
                QuantileFit(problem.params(best), moments, combination, not (at_edge or rejected))
            )
        return solved
