"""The exact root of gamma(a) for several endogenous terms.

Damped Newton steps with the kernel Jacobian come close. Following the LP's own linear pieces
then lands on the root.
"""

import numpy as np

from qtreg._typing import FloatArray
from qtreg.errors import ConvergenceError
from qtreg.inference.restrictions import wald_statistic
from qtreg.models.ivqr.problem import Found, InverseProblem, Trial, wald
from qtreg.solvers.homotopy import follow_to_zero

_NEWTON_STEPS = 25
_ATTEMPTS = 12
# Wald statistics: below the first, pivots are cheaper than Newton steps; above the second the
# linear pieces are too many to follow.
_CLOSE, _FAR = 1.0, 100.0


def find_joint_root(problem: InverseProblem, first: Trial) -> Found:
    """Search from a first trial. Without a root, return the trial with the least Wald statistic."""
    if problem.is_root(first):
        return Found(first, converged=True)
    test, q = problem.test(), first.solution.q
    best, statistic = first, np.inf
    for _ in range(_NEWTON_STEPS):
        residuals = best.residuals
        bread, slopes = test.response(problem.endog, residuals, q)
        if not np.isfinite(slopes).all():
            break
        covariance = test.covariance(bread, residuals, q)
        statistic = wald_statistic(best.gamma, covariance)[0]
        better = None if statistic < _CLOSE else _newton_step(problem, best, slopes)
        if better is None:
            break
        best = better

    start, rng = best, np.random.default_rng(0)
    for attempt in range(_ATTEMPTS if statistic < _FAR else 0):
        root = start if problem.is_root(start) else _finish(problem, start, statistic, attempt)
        if root is not None:
            return Found(root, converged=True)
        if attempt % 2:
            # The path may be a closed loop; a start a fraction of a standard error away is not.
            nudge = np.linalg.cholesky(covariance) @ rng.standard_normal(len(best.effects))
            start = problem.step(best, best.effects + 0.1 * attempt * nudge)
            best = min(best, start, key=lambda trial: wald(test, trial))
    return Found(best, converged=False)


def _newton_step(problem: InverseProblem, trial: Trial, slopes: FloatArray) -> Trial | None:
    """Return a trial with smaller gamma, or None. Gamma is itself a step, if the slopes fail."""
    units, distance = problem.units, problem.distance(trial)
    newton = units * np.linalg.lstsq(slopes * units / units[:, None], trial.gamma / units)[0]
    # A nearly singular Jacobian must not fling the search far beyond the size of gamma.
    newton *= min(1.0, 10 * np.linalg.norm(trial.gamma / units) / np.linalg.norm(newton / units))
    for step in (newton, newton / 3, trial.gamma, newton / 10):
        candidate = problem.step(trial, trial.effects + step)
        if problem.distance(candidate) < 0.98 * distance:
            return candidate
    return None


def _finish(problem: InverseProblem, start: Trial, statistic: float, attempt: int) -> Trial | None:
    lp = problem.lp
    # One standard error moves about sqrt(n) / 2 rows across the fit.
    count = lp.rows_needed(np.sqrt(lp.size * max(statistic, 1.0))) * (1 + 2 * attempt)
    try:
        basis = follow_to_zero(lp, start.solution, problem.endog, problem.selector, count)
    except ConvergenceError:
        return None
    if basis is None:
        return None
    # The fit passes through the basis rows, and gamma is zero.
    terms, units = len(start.effects), problem.units
    system = np.block(
        [
            [problem.endog[basis] * units / units.max(), lp.columns[:, basis].T],
            [np.zeros((terms, terms)), problem.selector],
        ]
    )
    try:
        exact = np.linalg.solve(system, np.append(problem.y[basis], np.zeros(terms)))
    except np.linalg.LinAlgError:
        return None
    effects = exact[:terms] * units / units.max()
    if not np.abs((effects - start.effects) / units).max() < 1e4:
        return None
    root = problem.solve(effects, start.solution.q, lp.frame.inverse @ exact[terms:])
    return root if problem.is_root(root) else None
