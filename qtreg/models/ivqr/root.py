"""The inverse step: equation (9) of Chernozhukov and Hansen (2001).

With as many instruments as treatments, the least norm of gamma(a) is zero. For one treatment the
estimate is therefore a root of

    g(a) = gamma(a) = 0.

The paper searches a grid. But g is continuous and piecewise linear, so a root can be found exactly:
bracket it, narrow the bracket by secants, and solve the last linear piece.

g may have several roots close together. Trial points depend on values of g alone, never on the
number of rows or on a starting basis, so that the same root is found whatever the order of the rows
and whatever else is being estimated.
"""

import contextlib
import math

import numpy as np

from qtreg._fast.narrowed import NarrowedProblem, OutOfReachError, narrow
from qtreg._fast.root_loops import FLAT_SLOPE, FORWARD_STRETCHES, STRETCH
from qtreg._typing import FloatArray, IntArray
from qtreg.inference.restrictions import wald_statistic
from qtreg.models.ivqr.problem import InverseProblem, SearchResult, Trial, wald
from qtreg.solvers.homotopy import follow_to_zero
from qtreg.solvers.quantile_lp import QuantileLP

_MAX_REFINEMENTS = 200
# In the problem's units: how far to look for a root, and how closely to probe a flat stretch.
_HORIZON = 1e4
_PROBE = 1e-6

# For several treatments.
_NEWTON_STEPS = 25
_RESTARTS = 80
_WIDENINGS = 4
# Wald statistics: below the first, pivots are cheaper than Newton steps; above the second the
# linear pieces are too many to follow.
_CLOSE = 1.0
_FAR = 100.0

_MOST_PIECES = 40
# Discrete treatments make pieces flat in some directions; a slight slope picks a way across.
_SLIGHT_SLOPE = 1e-6
# In the LP's tolerances: how far a row is taken past the fit.
_BEYOND = 1e4


def search(problem: InverseProblem, first: Trial, fall_back: bool = True) -> SearchResult:
    """Search from a first trial. Without a root, ``fall_back`` on the least Wald statistic."""
    if len(first.effects) > 1:
        return _find_joint_root(problem, first)
    steps = _RootSearch(problem, first)
    ends = steps.bracket()
    if isinstance(ends, Trial):
        return steps.conclude(ends)
    found = ends and steps.refine(*ends, _g(ends[0]))
    return found or SearchResult(
        problem.params(steps.least_wald() if fall_back else first), converged=False
    )


def _a(trial: Trial) -> float:
    return float(trial.effects[0])


def _g(trial: Trial) -> float:
    return float(trial.gamma[0])


class _RootSearch:
    def __init__(self, problem: InverseProblem, first: Trial) -> None:
        self.problem = problem
        self.first = first
        self.unit = float(problem.design.units[0])
        # Effects and coefficients only: a whole trial holds two vectors as long as the data.
        self._seen = {_a(first): first.solution.coef}

    def at(self, effect: float, near: Trial, other: Trial | None = None) -> Trial:
        """Solve at an effect, starting on the line through two trials if two are given."""
        problem = self.problem
        effects = np.array([effect])
        if other is None or abs(effect - _a(near)) > 2 * abs(_a(other) - _a(near)):
            trial = problem.solve_from(near, effects)
        else:
            share = (effect - _a(near)) / (_a(other) - _a(near))
            guess = near.solution.coef + share * (other.solution.coef - near.solution.coef)
            trial = problem.solve(effects, near.solution.q, guess)
        self._seen[effect] = trial.solution.coef
        return trial

    def bracket(self) -> Trial | tuple[Trial, Trial] | None:
        """Return a root met by chance, or two trials with g of opposite signs, or None."""
        first = last = best = self.first
        # The instrument is the fitted treatment, so g falls about one for one with the effect.
        slope = -1.0
        if self.problem.is_root(first):
            return first
        for step in range(len(FORWARD_STRETCHES)):
            effect = _a(last) - FORWARD_STRETCHES[step] * _g(last) / slope
            trial = self.at(effect, last, first if step else None)
            if self.problem.is_root(trial):
                return trial
            if _g(trial) * _g(last) < 0:
                return last, trial
            secant = (_g(trial) - _g(first)) / (_a(trial) - _a(first))
            slope *= min(max(secant / slope, 0.3), 3.0)
            last = trial
            best = min(best, trial, key=lambda each: abs(_g(each)))
        return self._bracket_either_side(best)

    def refine(
        self, old: Trial, new: Trial, g_old: float, first_step: int = 0
    ) -> SearchResult | None:
        """Narrow a bracket by the secant rule of Anderson and Björck (1973).

        It finishes within a linear piece. ``g_old`` is g at the old end, which the rule shrinks
        while that end stays.
        """
        for step in range(first_step, _MAX_REFINEMENTS):
            if root := self._root_in_piece(new, _a(old)):
                return self.conclude(root)
            # Bisecting now and then bounds the work where g is nearly flat at one end.
            share = 0.5 if step % 6 == 5 else _g(new) / (_g(new) - g_old)
            effect = _a(new) + share * (_a(old) - _a(new))
            if effect in (_a(old), _a(new)):
                break
            # The same steps on fewer rows; if they stray, they are taken again on all.
            with contextlib.suppress(OutOfReachError):
                smaller = self._narrowed(new, abs(effect - _a(new)))
                if smaller and (found := smaller.refine(old, smaller.first, g_old, step)):
                    return found
            trial = self.at(effect, new, old)
            if self.problem.is_root(trial):
                return self.conclude(trial)
            if _g(trial) * _g(new) < 0:
                old = new
                g_old = _g(new)
            else:
                g_old *= max(1 - _g(trial) / _g(new), 0.3)
            new = trial
        return None

    def conclude(self, root: Trial) -> SearchResult:
        """Return a root, or the middle of the stretch of roots that it lies in."""
        problem = self.problem
        solution = root.solution
        on_fit = np.count_nonzero(np.abs(solution.residuals) <= solution.tolerance)
        if on_fit <= problem.lp.vertex_size and abs(self._piece_slope(root)) > FLAT_SLOPE:
            return SearchResult(problem.params(root), converged=True)
        try:
            return self._middle_of_flat(root)
        except OutOfReachError:
            assert isinstance(problem, NarrowedProblem)
            root = problem.whole.solve(root.effects, solution.q, solution.coef)
            return _RootSearch(problem.whole, root).conclude(root)

    def _middle_of_flat(self, root: Trial) -> SearchResult:
        problem = self.problem
        low = self.flat_end(root, -1.0)
        high = self.flat_end(root, 1.0)
        if low == high:
            return SearchResult(problem.params(root), converged=True)
        if math.isinf(high - low):
            return SearchResult(problem.params(root), converged=False, flat=(low, high))
        middle = self.at((low + high) / 2, root)
        params = problem.params(middle if problem.is_root(middle) else root)
        return SearchResult(params, converged=True, flat=(low, high))

    def flat_end(self, root: Trial, side: float) -> float:
        """Return how far to one side of a root g stays at zero."""
        inside = root
        distance = _PROBE * self.unit
        while distance < _HORIZON * self.unit:
            effect = _a(root) + side * distance
            outside = self.problem.solve_in_piece(inside, np.array([effect])) or self.at(
                effect, inside
            )
            if not self.problem.is_root(outside):
                return _a(root) if inside is root else self._last_zero(inside, outside)
            distance = distance * (1000 if inside is root else 4)
            inside = outside
        return side * math.inf

    def least_wald(self) -> Trial:
        """Return the trial with the least Wald statistic, refined between its neighbours."""
        test = self.problem.test()
        q = self.first.solution.q
        coefs = self._seen

        def score(effect: float, start: float) -> float:
            trial = self.problem.solve(np.array([effect]), q, coefs[start])
            coefs[effect] = trial.solution.coef
            # Far out the statistic levels off; the slight penalty picks the near end of a plateau.
            return wald(test, trial) + 0.05 * math.log1p(abs(effect - _a(self.first)) / self.unit)

        scores = {effect: score(effect, effect) for effect in sorted(coefs)}
        for _ in range(10):
            effects = sorted(scores)
            place = effects.index(best := min(effects, key=scores.__getitem__))
            for neighbour in effects[max(place - 1, 0) : place + 2]:
                if neighbour != best:
                    scores[(best + neighbour) / 2] = score((best + neighbour) / 2, best)
        best = min(scores, key=scores.__getitem__)
        return self.problem.solve(np.array([best]), q, coefs[best])

    def _narrowed(self, centre: Trial, travel: float) -> "_RootSearch | None":
        """Return a search on fewer rows, whose first trial is the centre."""
        smaller = narrow(self.problem, centre, travel)
        if smaller is None:
            return None
        solution = centre.solution
        return _RootSearch(smaller, smaller.solve(centre.effects, solution.q, solution.coef))

    def _bracket_either_side(self, centre: Trial) -> Trial | tuple[Trial, Trial] | None:
        ends = {-1.0: centre, 1.0: centre}
        distance = STRETCH * min(max(abs(_g(centre)), 1e-3 * self.unit), 0.1 * self.unit)
        while distance < _HORIZON * self.unit:
            for side, last in ends.items():
                trial = ends[side] = self.at(_a(centre) + side * distance, last)
                if self.problem.is_root(trial):
                    return trial
                if _g(trial) * _g(last) < 0:
                    return last, trial
            distance *= 1.7 if distance < 10 * self.unit else 4.0
        return None

    def _piece_slope(self, trial: Trial) -> float:
        problem = self.problem
        rates = problem.lp.interpolate(trial.solution.basis, problem.endog[:, 0])
        return -float(problem.gamma(rates)[0])

    def _root_in_piece(self, trial: Trial, limit: float) -> Trial | None:
        """Return the root of the trial's linear piece, if it lies in it and short of ``limit``."""
        slope = self._piece_slope(trial)
        if abs(slope) < FLAT_SLOPE or not 0 < -_g(trial) / slope / (limit - _a(trial)) <= 1 + 1e-9:
            return None
        root = self.problem.solve_in_piece(trial, np.array([_a(trial) - _g(trial) / slope]))
        return root if root and self.problem.is_root(root) else None

    def _last_zero(self, inside: Trial, outside: Trial) -> float:
        while abs(_a(outside) - _a(inside)) > 0.01 * _PROBE * self.unit:
            if end := self._root_in_piece(outside, _a(inside)):
                return _a(end)
            with contextlib.suppress(OutOfReachError):
                if smaller := self._narrowed(outside, abs(_a(outside) - _a(inside))):
                    return smaller._last_zero(inside, smaller.first)
            middle = (_a(inside) + _a(outside)) / 2
            if middle in (_a(inside), _a(outside)):
                break
            trial = self.at(middle, inside, outside)
            inside, outside = (trial, outside) if self.problem.is_root(trial) else (inside, trial)
        return _a(inside)


def _find_joint_root(problem: InverseProblem, first: Trial) -> SearchResult:
    """Solve the system gamma(a) = 0 of several treatments, or return the trial that came closest.

    Damped Newton steps with the kernel Jacobian come close. Following the LP's own linear pieces
    then lands on the root.
    """
    test = problem.test()
    q = first.solution.q
    best = first
    for _ in range(_NEWTON_STEPS):
        if problem.is_root(best):
            return SearchResult(problem.params(best), converged=True)
        _, slopes, covariance = test.linearise(problem.endog, best.residuals, q)
        if not np.isfinite(slopes).all():
            return SearchResult(problem.params(best), converged=False)
        statistic = wald_statistic(best.gamma, covariance)[0]
        is_close = statistic < _CLOSE and isinstance(problem.lp, QuantileLP)
        better = None if is_close else _newton_step(problem, best, slopes)
        if better is None:
            break
        best = better

    start = best
    rng = np.random.default_rng(0)
    errors = np.sqrt(covariance.diagonal())
    for restart in range(_RESTARTS if statistic < _FAR else 0):
        if root := start if problem.is_root(start) else _finish(problem, start, statistic):
            return SearchResult(problem.params(root), converged=True)
        # With discrete treatments the path is often a short closed loop; another start escapes it.
        nudge = (0.2 + restart / 40) * errors * rng.standard_normal(len(errors))
        start = problem.solve_from(best, best.effects + nudge)
        best = min(best, start, key=problem.distance)
    return SearchResult(problem.params(best), converged=False)


def _newton_step(problem: InverseProblem, trial: Trial, slopes: FloatArray) -> Trial | None:
    """Return a trial with smaller gamma, or None. Gamma is itself a step, if the slopes fail."""
    units = problem.design.units
    distance = problem.distance(trial)
    gamma = trial.gamma / units
    newton = np.linalg.lstsq(slopes * units / units[:, None], gamma, rcond=None)[0]
    # A nearly singular Jacobian must not fling the search far beyond the size of gamma.
    newton /= max(1.0, 0.1 * float(np.linalg.norm(newton) / np.linalg.norm(gamma)))
    for step in (newton, newton / 3, gamma, newton / 10):
        candidate = problem.solve_from(trial, trial.effects + units * step)
        if problem.distance(candidate) < 0.98 * distance:
            return candidate
    return None


def _finish(problem: InverseProblem, start: Trial, statistic: float) -> Trial | None:
    lp = problem.lp
    if not isinstance(lp, QuantileLP):
        return _follow_pieces(problem, start)
    # One standard error moves about sqrt(n) / 2 rows across the fit.
    count = lp.rows_needed(np.sqrt(lp.size * max(statistic, 1.0)))
    for _ in range(_WIDENINGS):
        basis = follow_to_zero(lp, start.solution, problem.endog, problem.selector, count)
        end = None if basis is None else _through(problem, basis, start)
        if end is None or problem.is_root(end):
            return end
        if count >= lp.size:
            break
        count *= 3
    return None


def _through(problem: InverseProblem, basis: IntArray, start: Trial) -> Trial | None:
    """Return the trial at the effects whose fit passes through the basis rows with gamma zero."""
    coordinates = problem.design.coordinates
    terms = len(start.effects)
    system = np.block(
        [
            [problem.endog[basis], coordinates.matrix.rows(basis)],
            [np.zeros((terms, terms)), problem.selector],
        ]
    )
    system[-terms:] /= np.linalg.norm(problem.selector, axis=1, keepdims=True)
    try:
        exact = np.linalg.solve(system, np.append(problem.y[basis], np.zeros(terms)))
    except np.linalg.LinAlgError:
        return None
    if not np.abs((exact[:terms] - start.effects) / problem.design.units).max() < _HORIZON:
        return None
    return problem.solve(exact[:terms], start.solution.q, coordinates.inverse @ exact[terms:])


def _follow_pieces(problem: InverseProblem, trial: Trial) -> Trial | None:
    """Return a root that lies within some pieces of a trial with fixed effects, or None.

    gamma is linear in a while the same rows lie on the fit. As in ``solvers.homotopy``, the path
    along which it shrinks in proportion is followed from piece to piece (Katzenelson 1965). Here
    the LP is solved again just beyond each piece, so that no basis with the effects' dummies is
    ever formed.
    """
    units = problem.design.units
    for _ in range(_MOST_PIECES):
        solution = trial.solution
        rates = np.column_stack(
            [problem.lp.interpolate(solution.basis, d) for d in problem.endog.T]
        )
        slopes = problem.gamma(rates) * units / units[:, None]
        if np.linalg.svd(slopes)[1].min() < _SLIGHT_SLOPE:
            slopes += _SLIGHT_SLOPE * np.eye(len(units))
        # In a piece that slopes against the overall trend, the path goes backwards.
        side = np.linalg.slogdet(slopes)[0]
        step = side * units * np.linalg.lstsq(slopes, trial.gamma / units, rcond=None)[0]

        fitted = problem.design.coordinates.fitted(rates @ step)
        falls = solution.signs * (problem.endog @ step - fitted)
        closing = (falls > 0) & (problem.weights > 0)
        room = np.abs(solution.residuals[closing]) + _BEYOND * solution.tolerance
        length = np.min(room / falls[closing], initial=1.0 if side > 0 else np.inf)
        if not np.isfinite(length):
            return None
        guess = solution.coef - length * rates @ step
        trial = problem.solve(trial.effects + length * step, solution.q, guess)
        if problem.is_root(trial):
            return trial
    return None
