"""The ends of a stretch of roots, as heaped outcomes give, and the estimate at its middle.

A surrogate is exact only near its centre, so each end is followed by passes of its own.
"""

from collections.abc import Sequence

import numpy as np

from qtreg._dask.ivqr.root import InverseEquations, RootFit
from qtreg._dask.linear.solver import band_rows, solve_all
from qtreg._typing import FloatArray
from qtreg.models.ivqr.problem import SearchResult

# In standard errors: a narrower stretch is as good as a point, and an end that moves less stands.
_NARROW = 0.02
_SETTLED = 1e-3


class _EndFit(RootFit):
    """The search for the lower end of a stretch, if ``side`` is 0, or for the upper one."""

    most_passes = 15

    def __init__(
        self, equations: InverseEquations, q: float, root: SearchResult, side: int
    ) -> None:
        super().__init__(equations, q)
        self._side = side
        self._place = equations.design.endogenous.start
        self.found = root
        self.end = float(root.params[self._place])
        self.crossings = band_rows(equations.design)

    def step(self, values: FloatArray, weights: FloatArray, tolerance: float | None) -> bool:
        """Move to the end of the stretch on these rows."""
        found = self._search(values, weights, self.found.params)
        if not (found.converged or found.flat):
            return True
        before = self.end
        self.end = found.flat[self._side] if found.flat else float(found.params[self._place])
        if np.isinf(self.end) or abs(self.end - before) < _SETTLED * self._equations.rough_error:
            return True
        problem = self._equations.on(values, weights)
        at_end = problem.solve_from(problem.solve_at(found.params, self.q), np.array([self.end]))
        self.found = SearchResult(problem.params(at_end), converged=False)
        return False


def centre_stretches(
    equations: InverseEquations, quantiles: Sequence[float], roots: Sequence[SearchResult]
) -> list[SearchResult]:
    """Move each root that lies in a wide stretch to its middle. An endless one is no estimate."""
    design = equations.design
    found = list(roots)
    ends = {
        column: [_EndFit(equations, quantiles[column], root, side) for side in (0, 1)]
        for column, root in enumerate(roots)
        if root.flat and root.flat[1] - root.flat[0] > _NARROW * equations.rough_error
    }
    solve_all(design, [fit for pair in ends.values() for fit in pair])
    middles = {}
    for column, (low, high) in ends.items():
        is_bounded = bool(np.isfinite(high.end - low.end))
        found[column] = SearchResult(roots[column].params, is_bounded, (low.end, high.end))
        if is_bounded:
            middles[column] = equations.at_effect(quantiles[column], (low.end + high.end) / 2)
    solve_all(design, [each.fit for each in middles.values()])
    for column, middle in middles.items():
        if equations.is_root(middle):
            found[column] = found[column]._replace(params=middle.params)
    return found
