"""The root for one treatment where gamma(a) is flat, or nearly so.

Weak instruments leave it so flat that a sample's noise hides its root. Exact regressions at trial
effects then bracket the root, until one band can hold the bracket.

Heaped outcomes give a whole stretch of roots, and the estimate is its middle. A surrogate is exact
only near its centre, so each end is followed by passes of its own.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from qtreg._dask.ivqr.root import InverseEquations, RootFit, TrialEffect
from qtreg._dask.linear.solver import PassRegression, band_rows, solve_all
from qtreg._typing import FloatArray
from qtreg.models.ivqr.problem import SearchResult

# In standard errors.
_TRIAL_STEPS = 3.0 ** np.arange(12)
# In the equations' unit.
_HORIZON = 100.0
_SECTIONS = 8
_MAX_SECTIONINGS = 20
# In standard errors: a narrower stretch is as good as a point, and an end that moves less stands.
_NARROW = 0.02
_SETTLED = 1e-3


class _BracketedFit(RootFit):
    """The search between two effects at which gamma has opposite signs over all rows."""

    def __init__(
        self, equations: InverseEquations, ends: Sequence[TrialEffect], rows: float
    ) -> None:
        super().__init__(equations, ends[0].fit.q)
        self.amplification = 1.0
        self._ends = [each.effect for each in ends]
        self.found = SearchResult((ends[0].params + ends[1].params) / 2, converged=False)
        self.crossings = rows

    def _search(
        self, values: FloatArray, weights: FloatArray, params: FloatArray | None
    ) -> SearchResult:
        problem = self._equations.on(values, weights)
        start = problem.solve_at(self.found.params, self.q)

        def gamma(effect: float) -> float:
            return float(problem.solve_from(start, np.array([effect])).gamma[0])

        low, high = self._ends
        if gamma(low) * gamma(high) > 0:
            return SearchResult(self.found.params, converged=False)
        # gamma is piecewise linear, so the last secant is exact.
        effect = brentq(gamma, low, high, xtol=1e-13 * (high - low), disp=False)
        root = problem.solve_from(start, np.array([effect]))
        return SearchResult(problem.params(root), converged=True)


def bracket_roots(
    equations: InverseEquations, quantiles: Sequence[float], centre: float
) -> list[SearchResult]:
    """Find a root near ``centre`` at each quantile. Failing that, give the least gamma."""
    design = equations.design
    steps = equations.rough_error * _TRIAL_STEPS
    steps = steps[steps < _HORIZON * equations.unit]
    effects = centre + np.concatenate([-steps[::-1], [0.0], steps])
    tried = [[equations.at_effect(q, effect) for effect in effects] for q in quantiles]
    solve_all(design, [each.fit for trials in tried for each in trials])
    closest = [min(trials, key=lambda each: abs(each.gamma)) for trials in tried]
    found = [SearchResult(each.params, converged=False) for each in closest]

    pilot = design.simple_sample.values
    fits: dict[int, RootFit] = {}
    searching = dict(enumerate(tried))
    for _ in range(_MAX_SECTIONINGS):
        fresh = []
        for column, trials in list(searching.items()):
            del searching[column]
            if root := next(filter(equations.is_root, trials), None):
                # A trial can only meet a root by chance if there is a stretch of them.
                fits[column] = RootFit(equations, root.fit.q)
                fits[column].found = SearchResult(root.params, converged=False)
                fits[column].crossings = 0.0
                continue
            pairs = [pair for pair in pairwise(trials) if pair[0].gamma * pair[1].gamma <= 0]
            if not pairs:
                continue
            low, high = min(
                pairs, key=lambda pair: abs(pair[0].effect + pair[1].effect - 2 * centre)
            )
            rows = design.nobs * _share_between(pilot, low.fit, high.fit)
            if rows < band_rows(design) / 30:
                fits[column] = _BracketedFit(equations, (low, high), 2 * rows)
                continue
            inner = np.linspace(low.effect, high.effect, _SECTIONS + 1)[1:-1]
            between = [equations.at_effect(low.fit.q, effect) for effect in inner]
            searching[column] = [low, *between, high]
            fresh += [each.fit for each in between]
        solve_all(design, fresh)
    solve_all(design, list(fits.values()))
    for column, fit in fits.items():
        found[column] = fit.found
    return found


def _share_between(sample: FloatArray, first: PassRegression, second: PassRegression) -> float:
    """Return about what share of the rows lies between two fits, were the residuals normal."""
    residuals = first.residual @ sample
    gaps = np.abs(residuals - second.residual @ sample)
    return float(0.3 * gaps.mean() / (np.median(np.abs(residuals)) or np.abs(residuals).mean()))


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
