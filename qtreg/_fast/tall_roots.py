"""Roots on millions of rows, in two passes that all quantiles share.

A pilot sample gives first roots. One pass finds the score of all rows there, and the pilot, with
its own score replaced by that one, gives much better roots. A second pass collects the rows near
those. The search on them is exact; see ``narrowed``.
"""

import contextlib
import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qtreg._fast.narrowed import NarrowedProblem, Neighbourhood, OutOfReachError
from qtreg._jit import compiled
from qtreg._rows import over_blocks
from qtreg._threads import thread_map
from qtreg._typing import FloatArray, IntArray
from qtreg.errors import ConvergenceError, IdentificationError
from qtreg.models.ivqr.problem import InverseProblem, SearchResult, Trial
from qtreg.models.ivqr.root import search
from qtreg.solvers.quantile_lp import QuantileLP
from qtreg.solvers.ties import ZERO

LEAST_ROWS = 2_000_000
# The second roots are some eight times closer than the first. The radius is this share of the way.
_REACH = 0.6
_MOST_NEAR = 0.1
# The near rows of this many quantiles are held together.
_AT_ONCE = 12
# The last search starts from a multiple of this, in the problem's units over the root of the rows.
_LATTICE = 0.5


class _PilotRoot(NamedTuple):
    """A root on the pilot sample, and how far about it the rows are wanted."""

    trial: Trial
    radius: float = -1.0


def search_tall(problem: InverseProblem, quantiles: list[float]) -> dict[float, SearchResult]:
    """Return the root for one treatment at each quantile at which this short cut finds one."""
    pilot = _Pilot(problem)
    found: dict[float, SearchResult] = {}
    for start in range(0, len(quantiles), _AT_ONCE):
        found |= _search_together(problem, pilot, quantiles[start : start + _AT_ONCE])
    return found


def _search_together(
    problem: InverseProblem, pilot: "_Pilot", quantiles: list[float]
) -> dict[float, SearchResult]:
    rough = [_PilotRoot(each) for each in thread_map(pilot.first_root, quantiles) if each]
    scores = [score for score, _ in _read(problem, rough)]
    better = thread_map(
        lambda pair: pilot.second_root(*pair), list(zip(rough, scores, strict=True))
    )
    close = [each for each in better if each]
    cases = list(zip(close, _read(problem, close), strict=True))
    found = thread_map(lambda case: _finish(problem, case[0], *case[1]), cases, noun="quantile")
    return {point.trial.solution.q: each for point, each in zip(close, found, strict=True) if each}


class _Pilot:
    """A fixed sample of about n^(2/3) rows."""

    def __init__(self, problem: InverseProblem) -> None:
        size = problem.lp.size
        count = int(size ** (2 / 3) * problem.lp.width**0.5)
        rows = np.unique(np.random.default_rng(0).integers(size, size=count))
        self._rows = rows[problem.weights[rows] > 0]
        self._share = problem.weights[self._rows].sum() / problem.weights.sum()
        self._inverse_norms = problem.design.row_norms.inverse[self._rows]
        assert isinstance(problem.lp, QuantileLP)
        self._lp = problem.lp.folded(self._rows, None, None)
        self._plain = InverseProblem(problem.design, self._lp, problem.contrast, self._rows)

    def first_root(self, q: float) -> Trial | None:
        """Return the sample's own root."""
        return self._root(self._plain, np.zeros(1), q, None)

    def second_root(self, first: _PilotRoot, score: FloatArray) -> _PilotRoot | None:
        """Return its root once its score at the first is made that of all rows."""
        start = first.trial.solution
        problem = copy.copy(self._plain)
        problem.lp = self._lp.refolded(self._share * score - start.point.score)
        trial = self._root(problem, first.trial.effects, start.q, start.coef)
        if trial is None:
            return None
        design = problem.design
        theta = design.coordinates.factor @ (trial.solution.coef - start.coef)
        radius = _REACH * design.row_norms.travel(trial.effects - first.trial.effects, theta)
        is_near = np.abs(trial.solution.residuals) * self._inverse_norms <= radius
        return _PilotRoot(trial, radius) if is_near.mean() < _MOST_NEAR else None

    def _root(
        self, problem: InverseProblem, effects: FloatArray, q: float, guess: FloatArray | None
    ) -> Trial | None:
        try:
            found = search(problem, problem.solve(effects, q, guess), fall_back=False)
            return problem.solve_at(found.params, q) if found.converged else None
        except (ConvergenceError, IdentificationError):
            # The sample may lack a rare dummy.
            return None


def _read(problem: InverseProblem, points: list[_PilotRoot]) -> list[tuple[FloatArray, IntArray]]:
    """Return for each point the score of the rows beyond its radius, and the other rows."""
    if not points:
        return []
    coordinates = problem.design.coordinates
    size, width = coordinates.original.shape
    coefs = np.array([point.trial.solution.coef for point in points])
    settings = np.array([(p.trial.effects[0], p.trial.solution.q, p.radius) for p in points])
    inverse_norms = problem.design.row_norms.inverse

    def read_run(blocks: Iterator[slice]) -> tuple[FloatArray, list[IntArray]]:
        totals = np.zeros((len(points), width))
        near: list[IntArray] = [np.empty((0, 2), np.intp)]
        for block in blocks:
            rows = coordinates.original.rows(block)
            scores = coefs @ rows.T
            treatment = np.ascontiguousarray(problem.endog[block, 0])
            vectors = problem.y[block], treatment, problem.weights[block], inverse_norms[block]
            near.append(_score_or_keep(scores, *vectors, settings, block.start))
            totals += scores @ rows
        return totals, near

    runs = over_blocks(read_run, size, width + len(points))
    scores = sum(totals for totals, _ in runs) @ coordinates.inverse
    owners, rows = np.concatenate([pairs for _, near in runs for pairs in near]).T
    return [(score, rows[owners == place]) for place, score in enumerate(scores)]


@compiled
def _score_or_keep(
    fitted: FloatArray,
    y: FloatArray,
    treatment: FloatArray,
    weights: FloatArray,
    inverse_norms: FloatArray,
    settings: FloatArray,
    first_row: int,
) -> IntArray:
    """Turn fitted values into scores, zero within the radius. Return those (point, row) pairs."""
    pairs = np.empty((fitted.size, 2), np.intp)
    is_near = np.empty(len(y), np.bool_)
    count = 0
    for place in range(len(fitted)):
        effect, q, radius = settings[place, 0], settings[place, 1], settings[place, 2]
        values = fitted[place]
        for i in range(len(y)):
            residual = y[i] - effect * treatment[i] - values[i]
            near = abs(residual) * inverse_norms[i] <= radius
            is_near[i] = near & (weights[i] > 0.0)
            values[i] = 0.0 if near else weights[i] * (q - 1.0 if residual < 0.0 else q)
        for i in range(len(y) if radius >= 0.0 else 0):
            if is_near[i]:
                pairs[count, 0] = place
                pairs[count, 1] = first_row + i
                count += 1
    return pairs[:count].copy()


def _finish(
    problem: InverseProblem, centre: _PilotRoot, folded_score: FloatArray, rows: IntArray
) -> SearchResult | None:
    """Find the root on the rows near the centre, if it lies within their radius."""
    effects = centre.trial.effects
    start = centre.trial.solution
    if len(rows) <= problem.lp.width:
        return None
    theta = problem.design.coordinates.factor @ start.coef
    near = Neighbourhood(effects, theta, centre.radius, rows, folded_score, start.tolerance / ZERO)
    narrowed = NarrowedProblem(problem, near)
    step = _LATTICE * problem.design.units / np.sqrt(problem.lp.size)
    with contextlib.suppress(OutOfReachError):
        found = search(narrowed, narrowed.solve(effects, start.q, start.coef), fall_back=False)
        # Of several roots close together, the pilot and so the order of the rows would choose.
        effects, guess = problem.split(found.params)
        first = narrowed.solve(np.round(effects / step) * step, start.q, guess)
        found = search(narrowed, first, fall_back=False)
        return found if found.converged else None
    return None
