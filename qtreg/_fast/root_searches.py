"""Where each search for a root starts, and which of its forms runs.

Bootstrap draws on small designs with one treatment run the compiled steps of ``root_loops``, which
let other threads run. All other searches, and any that those give up on, run ``ivqr.root``.
A single fit would not earn back the time of compiling those steps.
"""

import numpy as np

from qtreg._fast import root_loops
from qtreg._fast import tall_roots as tall
from qtreg._fast.window import Window
from qtreg._progress import counted
from qtreg._threads import ROWS_FOR_THREADS, thread_map
from qtreg._typing import FloatArray
from qtreg.models.ivqr.problem import InverseProblem, SearchResult
from qtreg.models.ivqr.root import search
from qtreg.solvers.quantile_lp import QuantileLP
from qtreg.solvers.ties import NOISE

# Beyond these sizes Newton steps save more than Python costs.
_MOST_ROWS = len(NOISE)
_MOST_COLUMNS = 40


def search_each(problem: InverseProblem, quantiles: FloatArray) -> list[SearchResult]:
    """Search at each quantile from no effect."""
    no_effect = np.zeros(problem.endog.shape[1])
    if problem.lp.size >= ROWS_FOR_THREADS:
        levels = quantiles.tolist()
        is_tall = problem.lp.size >= tall.LEAST_ROWS and _is_plain(problem)
        known = tall.search_tall(problem, levels) if is_tall else {}

        def at(q: float) -> SearchResult:
            return known.get(q) or search(problem, problem.solve(no_effect, q, None))

        return thread_map(at, levels, noun="quantile")
    # A neighbour's solution speeds up the first solve, and changes nothing else.
    found = {}
    guess = None
    for column in counted(np.argsort(quantiles).tolist(), "quantile"):
        first = problem.solve(no_effect, quantiles[column], guess)
        found[column] = search(problem, first)
        guess = first.solution.coef
    return [found[column] for column in range(len(quantiles))]


def search_near(
    problem: InverseProblem, starts: FloatArray, quantiles: FloatArray, fall_back: bool
) -> list[SearchResult]:
    """Search at each quantile from a column of coefficients."""
    found: list[SearchResult | None] = [None] * len(quantiles)
    if runs_compiled(problem):
        found = _search_compiled(problem, starts, quantiles)
    return [
        each or search(problem, problem.solve_at(params, q), fall_back)
        for each, params, q in zip(found, starts.T, quantiles.tolist(), strict=True)
    ]


def runs_compiled(problem: InverseProblem) -> bool:
    """Say whether the compiled steps suit a problem."""
    lp = problem.lp
    is_small = lp.size <= _MOST_ROWS and lp.width <= _MOST_COLUMNS
    return is_small and _is_plain(problem) and problem.design.row_norms.columns is not None


def _is_plain(problem: InverseProblem) -> bool:
    """Say whether a problem has one treatment and no fixed effects."""
    return isinstance(problem.lp, QuantileLP) and problem.endog.shape[1] == 1


def _search_compiled(
    problem: InverseProblem, starts: FloatArray, quantiles: FloatArray
) -> list[SearchResult | None]:
    """Return the roots that ``root_loops`` finds, with None where it gives up.

    Its terms are those of y - D a = y - u t - Q c a, where t is a times the scale of u.
    """
    design = problem.design
    lp = problem.lp
    norms = design.row_norms
    assert isinstance(lp, QuantileLP) and norms.columns is not None
    scale = norms.treatment_scale
    factor = design.coordinates.factor
    selector = problem.selector[0]
    equation = root_loops.Equation(
        selector=np.append(scale * selector, -selector @ factor @ design.treatment_coefs),
        slack=10 * scale * float(selector @ selector) ** 0.5,
        unit=scale * float(design.units[0]),
    )
    effects, guesses = problem.split(starts)
    thetas = factor @ (guesses + design.treatment_coefs @ effects)
    points = np.vstack([thetas, scale * effects]).T.copy()
    window = Window.empty(lp.size, lp.width)
    found: list[SearchResult | None] = []
    for point, q in zip(points, quantiles.tolist(), strict=True):
        whole = lp.for_window(norms.columns, problem.y, norms.inverse, q)
        end = root_loops.search(whole, window, equation, point)
        if end == root_loops.GAVE_UP:
            found.append(None)
            continue
        effect = point[-1:] / scale
        basis = window.rows[window.basis]
        coef = lp.through(basis, problem.y[basis] - problem.endog[basis, 0] * effect) + 0.0
        if end == root_loops.LONE_ROOT:
            found.append(SearchResult(problem.join(effect, coef), converged=True))
        else:
            root = problem.solve(effect, q, coef)
            found.append(search(problem, root) if problem.is_root(root) else None)
    return found
