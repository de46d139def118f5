"""A root for one treatment with weak instruments.

They leave gamma(a) so flat that a sample's noise hides its root. Exact regressions at trial effects
then bracket the root, until one band can hold the bracket.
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
