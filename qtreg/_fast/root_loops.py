"""The steps of ``root``'s search, compiled, for designs on which Python would take the most time.

They visit the same trial effects and so find the same root. Anything unusual ends them, and is left
to ``root``. A trial is a point of ``solvers.window``, whose last entry is the effect times the
treatment's scale. Then g is a linear function of the point.
"""

from typing import NamedTuple

import numpy as np

from qtreg._fast.window import (
    RADIUS,
    SCALE,
    AllRows,
    Window,
    is_within,
    sides_hold,
    solve,
    through_basis,
)
from qtreg._jit import compiled, inlined, inner
from qtreg._typing import FloatArray
from qtreg.solvers.ties import ZERO

# Steps are stretched by an unround factor, to keep trial points off the kinks of heaped data.
STRETCH = 1.0137
# How far each step goes, as a multiple of the way to the root that the slope predicts.
FORWARD_STRETCHES = tuple(STRETCH * factor for factor in (1.0, 1.1, 2.0, 4.0, 8.0, 16.0))
FLAT_SLOPE = 1e-9
# Ctrl-C waits for these loops, so a long search goes back to Python.
_MOST_TRIALS = 30
# How a search ends: with nothing, at a root that may have others beside it, or at a lone root.
GAVE_UP, ROOT, LONE_ROOT = range(3)


class Equation(NamedTuple):
    """g = ``selector`` times a point. It is zero up to ``slack`` times a residual's tolerance."""

    selector: FloatArray
    slack: float
    unit: float


@compiled
def search(whole: AllRows, window: Window, equation: Equation, trial: FloatArray) -> int:
    """Search from a guess at the first trial, and leave the root in its place."""
    # An earlier search folded its rows at another quantile.
    window.facts[RADIUS] = 0.0
    if not solve(whole, window, trial):
        return GAVE_UP
    last = np.empty(len(trial))
    if not _is_root(window, equation, trial) and not _bracket(whole, window, equation, trial, last):
        return GAVE_UP
    if not _refine(whole, window, equation, trial, last):
        return GAVE_UP
    is_vertex = 0 <= sides_hold(window, trial) <= len(window.basis)
    is_steep = abs(_piece_slope(window, equation, trial)) > FLAT_SLOPE
    return LONE_ROOT if is_vertex and is_steep else ROOT


@inlined
def _bracket(
    whole: AllRows, window: Window, equation: Equation, trial: FloatArray, last: FloatArray
) -> bool:
    """Move the first trial on until it is a root, or g has the other sign at the ``last`` one."""
    first_effect = trial[-1]
    first_g = _g(equation, trial)
    best = np.empty(len(trial))
    _copy(trial, best)
    slope = -1.0
    for stretch in FORWARD_STRETCHES:
        _copy(trial, last)
        trial[-1] -= stretch * _g(equation, last) / slope
        if not solve(whole, window, trial):
            return False
        g = _g(equation, trial)
        if _is_root(window, equation, trial) or g * _g(equation, last) < 0:
            return True
        slope *= min(max((g - first_g) / (trial[-1] - first_effect) / slope, 0.3), 3.0)
        if abs(g) < abs(_g(equation, best)):
            _copy(trial, best)

    unit = equation.unit
    distance = STRETCH * min(max(abs(_g(equation, best)), 1e-3 * unit), 0.1 * unit)
    ends = np.empty((2, len(trial)))
    for step in range(_MOST_TRIALS):
        side = step % 2
        _copy(best if step < 2 else ends[side], last)
        _copy(last, trial)
        trial[-1] = best[-1] + (distance if side else -distance)
        if distance >= 10 * unit or not solve(whole, window, trial):
            return False
        if _is_root(window, equation, trial) or _g(equation, trial) * _g(equation, last) < 0:
            return True
        _copy(trial, ends[side])
        distance *= 1.7 if side else 1.0
    return False


@inlined
def _refine(
    whole: AllRows, window: Window, equation: Equation, new: FloatArray, old: FloatArray
) -> bool:
    """Narrow the bracket by the rule of Anderson and Björck (1973), until ``new`` is a root."""
    trial = np.empty(len(new))
    g_old = _g(equation, old)
    for step in range(_MOST_TRIALS):
        if _is_root(window, equation, new):
            return True
        g = _g(equation, new)
        slope = _piece_slope(window, equation, new)
        if abs(slope) >= FLAT_SLOPE and 0 < -g / slope / (old[-1] - new[-1]) <= 1 + 1e-9:
            trial[-1] = new[-1] - g / slope
            through_basis(window, trial)
            if sides_hold(window, trial) >= 0:
                is_solved = is_within(window, trial) or solve(whole, window, trial)
                if is_solved and _is_root(window, equation, trial):
                    _copy(trial, new)
                    return True
        share = 0.5 if step % 6 == 5 else g / (g - g_old)
        for k in range(len(trial)):
            trial[k] = new[k] + share * (old[k] - new[k])
        if not solve(whole, window, trial):
            return False
        if g * _g(equation, trial) < 0:
            _copy(new, old)
            g_old = g
        else:
            g_old *= max(1 - _g(equation, trial) / g, 0.3)
        _copy(trial, new)
    return False


@inner
def _copy(source: FloatArray, target: FloatArray) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@inner
def _g(equation: Equation, point: FloatArray) -> float:
    total = 0.0
    for k in range(len(point)):
        total += equation.selector[k] * point[k]
    return total


@inner
def _is_root(window: Window, equation: Equation, point: FloatArray) -> bool:
    return bool(abs(_g(equation, point)) <= equation.slack * ZERO * window.facts[SCALE])


@inner
def _piece_slope(window: Window, equation: Equation, point: FloatArray) -> float:
    """Return the slope of g while the basis stays."""
    moved = window.score
    moved[-1] = point[-1] + equation.unit
    through_basis(window, moved)
    return (_g(equation, moved) - _g(equation, point)) / equation.unit
