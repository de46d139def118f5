"""The Frisch-Newton interior point of Portnoy and Koenker (1997).

It solves the dual of the quantile regression,

    maximise y'a    subject to    X'a = (1 - q) X'1,    0 <= a <= 1,

whose solution a holds the regression rank scores. The multipliers of the two bounds are the
residuals' positive and negative parts, ``above`` and ``below``. Each step is a weighted
least-squares fit, with Mehrotra's (1992) predictor and corrector.

``interior_point`` gives the simplex a start on wide designs. ``solve_rows`` goes all the way to the
optimum on designs with fixed effects.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from qtreg._jit import compiled
from qtreg._progress import heartbeat
from qtreg._typing import FloatArray, IntArray, SignArray
from qtreg.matrix.absorbed import AbsorbedMatrix, NormalEquations
from qtreg.matrix.base import DesignMatrix

_MAX_STEPS_TO_APPROACH = 50
_RELATIVE_GAP = 1e-8
_STEP_BACK = 0.9995
_NEAREST = 1e-6

_MAX_STEPS_TO_SOLVE = 200
# The duality gap of one row at the end, in units of its weight times the typical residual.
_FINAL_GAP = 1e-18
_RIDGE = 1e-15
_OFF_THE_FIT = 1e-11


def interior_point(
    matrix: DesignMatrix,
    y: FloatArray,
    weights: FloatArray,
    q: float,
    theta: FloatArray,
    tilt: FloatArray | float = 0.0,
) -> FloatArray:
    """Approach the quantile regression from the coefficients ``theta``. Weights scale the rows.

    The answer is close to a vertex but not on it; the simplex finishes. The loss is tilted by
    tilt'theta, or the answer would lie midway between vertices that tie.
    """
    residuals = weights * (y - matrix.multiply(theta))
    margin = 0.1 * np.abs(residuals).mean()
    if margin == 0:
        return theta
    rank = np.full(len(y), 1.0 - q)
    slack = np.full(len(y), q)
    above = np.maximum(residuals, 0) + margin
    below = np.maximum(-residuals, 0) + margin
    first_gap = rank @ below + slack @ above
    for iteration in range(_MAX_STEPS_TO_APPROACH):
        heartbeat(f"interior-point step {iteration + 1}")
        gap = rank @ below + slack @ above
        step_weights = 1.0 / (below / rank + above / slack)
        factor, failed = lapack.dpotrf(matrix.gram(weights**2 * step_weights))
        if failed or gap < _RELATIVE_GAP * first_gap:
            break
        infeasibility = matrix.transpose_multiply(weights * (rank - (1 - q))) - tilt
        aim_below = aim_above = np.zeros(len(y))
        for correcting in (False, True):
            target = above - below + aim_below / rank - aim_above / slack
            totals = matrix.transpose_multiply(weights * step_weights * target)
            d_theta = lapack.dpotrs(factor, totals + infeasibility)[0]
            d_rank = step_weights * (target - weights * matrix.multiply(d_theta))
            d_below = (aim_below - below * d_rank) / rank - below
            d_above = (aim_above + above * d_rank) / slack - above
            primal = min(_longest_step(rank, d_rank), _longest_step(slack, -d_rank))
            dual = min(_longest_step(below, d_below), _longest_step(above, d_above))
            if not correcting:
                reached = (rank + primal * d_rank) @ (below + dual * d_below)
                reached += (slack - primal * d_rank) @ (above + dual * d_above)
                centre = (reached / gap) ** 3 * gap / (2 * len(y))
                aim_below = centre - d_rank * d_below
                aim_above = centre + d_rank * d_above
        rank = rank + primal * d_rank
        slack = slack - primal * d_rank
        theta = theta + dual * d_theta
        below = below + dual * d_below
        above = above + dual * d_above
    return theta


def nearest_basis(rows: FloatArray, distances: FloatArray) -> IntArray | None:
    """Return as many independent ``rows`` as there are columns, preferring those near the fit.

    This is the crossover from an interior point to a vertex. It is Gaussian elimination with
    partial pivoting, on rows that are divided by their distances. None means too few independent.
    """
    size, width = rows.shape
    if size < width or not distances.any():
        return None
    scales = 1 / np.maximum(distances / distances.max(), _NEAREST)
    factors, swaps, _ = lapack.dgetrf(np.asfortranarray(rows * scales[:, None]), overwrite_a=True)
    order = np.arange(size)
    for place, other in enumerate(swaps):
        order[[place, other]] = order[[other, place]]
    pivots = np.abs(factors.diagonal()) / scales[order[:width]]
    return order[:width] if pivots.min() > _NEAREST * np.median(pivots) else None


def _longest_step(values: FloatArray, change: FloatArray) -> float:
    return _STEP_BACK / max(float((-change / values).max()), _STEP_BACK)


class Optimum(NamedTuple):
    """A shift of the coefficients, and each row's side of the fit there: zero if it lies on it.

    Without ``signs`` the loss has no minimum on these rows, and falls along the shift.
    """

    shift: FloatArray
    signs: SignArray | None


def solve_rows(
    matrix: AbsorbedMatrix,
    residuals: FloatArray,
    weights: FloatArray,
    q: float,
    held_score: FloatArray,
    scale: float,
    reach: float,
) -> Optimum:
    """Minimise the loss with fixed effects, on some rows that all have weight.

    With A the design, e the residuals and c the ``held_score`` of the other rows, this finds a
    shift t of the coefficients and scores psi such that

        A'psi + c = 0,    psi = w q where e - A t > 0,    psi = w (q - 1) where e - A t < 0.

    The effects are eliminated from each step. The steps go on until it is plain which rows lie on
    the fit, and a last projection puts the fit through those.

    ``scale`` is about how far the fit must move. The search gives up once it moves by ``reach``.
    """
    size = len(weights)
    mean_weight = weights.mean()
    current = residuals / scale
    # The rows of `state` are w q - psi, psi - w (q - 1), and the two parts of the residual.
    state = np.empty((4, size))
    _start(current, weights, 0.3 * np.sqrt(q * (1 - q)) * mean_weight, state)
    change = np.empty((3, size))
    aims = np.empty((2, size))
    step_weights, targets, pulls = np.empty((3, size))
    # Damping the scores caps the step weights, which keeps the light ones above rounding.
    damping = min(1 / size, 1e-3)
    shift = np.zeros(matrix.shape[1])
    unbalanced = 1.0
    for iteration in range(_MAX_STEPS_TO_SOLVE):
        heartbeat(f"interior-point step {iteration + 1}")
        gap = _weigh(state, weights, damping, step_weights, aims)
        if not gap > _FINAL_GAP * size * mean_weight:
            break
        equations = NormalEquations(matrix, step_weights, _RIDGE)
        for correcting in (False, True):
            _pull(state, current, weights, q, step_weights, aims, targets, pulls)
            step = equations.solve(matrix.transpose_multiply(pulls) + held_score)
            moves = matrix.multiply(step)
            of_scores, of_fit = _direction(state, step_weights, aims, targets, moves, change)
            if not correcting:
                _aim(state, change, of_scores, of_fit, gap, aims)
        _advance(state, change, current, moves, of_scores, of_fit)
        shift += of_fit * step
        unbalanced *= 1 - of_scores
        if unbalanced > 1e-12 and not np.abs(current).max() * scale < reach:
            return Optimum(scale * shift, None)

    balance = matrix.transpose_multiply(weights * q - state[0]) + held_score
    if gap > 1e6 * _FINAL_GAP * size * mean_weight or not (
        np.abs(balance).max() < 1e-5 * mean_weight
    ):
        return Optimum(scale * shift, None)
    return _onto_vertex(matrix, residuals, weights, scale * shift, state, scale)


def _onto_vertex(
    matrix: AbsorbedMatrix,
    residuals: FloatArray,
    weights: FloatArray,
    shift: FloatArray,
    state: FloatArray,
    scale: float,
) -> Optimum:
    """Move the fit through the rows whose residual has vanished before their score met a bound."""
    to_upper, to_lower, above, below = state
    on_fit = np.minimum(to_upper, to_lower) > weights * np.maximum(above, below)
    signs = np.where(on_fit, 0, np.where(to_upper < to_lower, 1, -1)).astype(np.int8)

    def duality_gap(shift: FloatArray) -> float:
        left = residuals - matrix.multiply(shift)
        return float(to_upper @ np.maximum(left, 0) - to_lower @ np.minimum(left, 0))

    equations = NormalEquations(matrix, on_fit + _OFF_THE_FIT, _OFF_THE_FIT)
    vertex = shift
    for _ in range(3):
        left = residuals - matrix.multiply(vertex)
        vertex = vertex + equations.solve(matrix.transpose_multiply(on_fit * left))
    # A row within rounding of the fit can be mistaken; the interior point is then the better one.
    rounding = 1e-12 * scale * weights.sum()
    return Optimum(vertex if duality_gap(vertex) <= duality_gap(shift) + rounding else shift, signs)


@compiled
def _start(residuals: FloatArray, weights: FloatArray, gap: float, state: FloatArray) -> None:
    """Give every row the same duality gap on both of its bounds."""
    for i in range(len(weights)):
        least = gap / weights[i]
        half = abs(residuals[i]) / 2
        smaller = least + least * least / (np.sqrt(least * least + half * half) + half)
        state[2, i] = smaller + max(residuals[i], 0.0)
        state[3, i] = smaller + max(-residuals[i], 0.0)
        state[0, i] = gap / state[2, i]
        state[1, i] = gap / state[3, i]


@compiled
def _weigh(
    state: FloatArray, weights: FloatArray, damping: float, result: FloatArray, aims: FloatArray
) -> float:
    """Fill in the step's weights, aim at no gap, and return the present one."""
    to_upper, to_lower, above, below = state[0], state[1], state[2], state[3]
    gap = 0.0
    for i in range(len(weights)):
        result[i] = 1.0 / (above[i] / to_upper[i] + below[i] / to_lower[i] + damping / weights[i])
        gap += above[i] * to_upper[i] + below[i] * to_lower[i]
    for i in range(len(weights)):
        aims[0, i] = 0.0
        aims[1, i] = 0.0
    return gap


@compiled
def _pull(
    state: FloatArray,
    residuals: FloatArray,
    weights: FloatArray,
    q: float,
    step_weights: FloatArray,
    aims: FloatArray,
    targets: FloatArray,
    pulls: FloatArray,
) -> None:
    """Fill in the outcome of the step's regression, and each row's part of its right-hand side."""
    for i in range(len(weights)):
        targets[i] = residuals[i] - aims[0, i] + aims[1, i]
    for i in range(len(weights)):
        pulls[i] = step_weights[i] * targets[i] + weights[i] * q - state[0, i]


@compiled
def _direction(
    state: FloatArray,
    step_weights: FloatArray,
    aims: FloatArray,
    targets: FloatArray,
    moves: FloatArray,
    change: FloatArray,
) -> tuple[float, float]:
    """Fill in the change of psi and of the residuals' parts; return the two longest steps."""
    to_upper, to_lower, above, below = state[0], state[1], state[2], state[3]
    of_psi, of_above, of_below = change[0], change[1], change[2]
    for i in range(len(moves)):
        of_psi[i] = step_weights[i] * (targets[i] - moves[i])
    for i in range(len(moves)):
        of_above[i] = aims[0, i] + above[i] * (of_psi[i] / to_upper[i] - 1.0)
    for i in range(len(moves)):
        of_below[i] = aims[1, i] - below[i] * (of_psi[i] / to_lower[i] + 1.0)
    of_scores = 1.0 / _STEP_BACK
    of_fit = 1.0 / _STEP_BACK
    for i in range(len(moves)):
        if of_scores * of_psi[i] > to_upper[i]:
            of_scores = to_upper[i] / of_psi[i]
        if -of_scores * of_psi[i] > to_lower[i]:
            of_scores = -to_lower[i] / of_psi[i]
        if -of_fit * of_above[i] > above[i]:
            of_fit = -above[i] / of_above[i]
        if -of_fit * of_below[i] > below[i]:
            of_fit = -below[i] / of_below[i]
    return _STEP_BACK * of_scores, _STEP_BACK * of_fit


@compiled
def _aim(
    state: FloatArray,
    change: FloatArray,
    of_scores: float,
    of_fit: float,
    gap: float,
    aims: FloatArray,
) -> None:
    """Fill in the corrector's aims for the rows' gaps, each over its distance to the bound."""
    to_upper, to_lower, above, below = state[0], state[1], state[2], state[3]
    of_psi, of_above, of_below = change[0], change[1], change[2]
    reached = 0.0
    for i in range(len(of_psi)):
        reached += (to_upper[i] - of_scores * of_psi[i]) * (above[i] + of_fit * of_above[i])
        reached += (to_lower[i] + of_scores * of_psi[i]) * (below[i] + of_fit * of_below[i])
    centre = (reached / gap) ** 3 * gap / (2 * len(of_psi))
    # After a short step the predictor's second-order terms would mislead.
    trust = min(1.0, 4.0 * of_scores * of_fit)
    for i in range(len(of_psi)):
        aims[0, i] = (centre + trust * of_psi[i] * of_above[i]) / to_upper[i]
    for i in range(len(of_psi)):
        aims[1, i] = (centre - trust * of_psi[i] * of_below[i]) / to_lower[i]


@compiled
def _advance(
    state: FloatArray,
    change: FloatArray,
    residuals: FloatArray,
    moves: FloatArray,
    of_scores: float,
    of_fit: float,
) -> None:
    for i in range(len(moves)):
        state[0, i] -= of_scores * change[0, i]
        state[1, i] += of_scores * change[0, i]
        state[2, i] += of_fit * change[1, i]
        state[3, i] += of_fit * change[2, i]
        residuals[i] -= of_fit * moves[i]
