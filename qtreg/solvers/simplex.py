"""The simplex of Barrodale and Roberts (1973), in the form for quantiles, as compiled loops.

A vertex is a fit through p basis rows. With B the matrix of those rows, the columns of its inverse
are the edges along which one of them is released. With g = sum w (q - 1{e < 0}) x over the other
rows, the vertex is optimal when -w_j q <= (B^-T g)_j <= w_j (1 - q) for each basis row j. A pivot
follows the steepest edge past every row that it crosses, for as long as the loss still falls.

These loops see only the few rows near the fit. They are stored as columns by rows, so that every
inner loop runs along memory.
"""

import numpy as np
from scipy.linalg import lapack

from qtreg._jit import compiled, inner
from qtreg._progress import heartbeat
from qtreg._typing import FloatArray, IntArray, SignArray
from qtreg.errors import ConvergenceError

OPTIMAL = 0
UNBOUNDED = 1
PAUSED = 2
ARTIFICIAL = -1
PIVOT_FLOOR = 1e-10
# Multiplications, which take about a tenth of a second.
_WORK_PER_TURN = 10**8


def invert(matrix: FloatArray) -> FloatArray:
    """Return the inverse of a basis in C order, without the overhead of ``numpy.linalg``."""
    factors, order, singular = lapack.dgetrf(matrix.T)
    if singular:
        raise ConvergenceError(
            "The simplex reached a singular basis. Drop nearly collinear regressors."
        )
    # With its default workspace, LAPACK takes a path that is slow on wide matrices.
    return lapack.dgetri(factors, order, lwork=64 * len(matrix))[0].T


@compiled
def move_rates(columns: FloatArray, direction: FloatArray, rates: FloatArray) -> None:
    """Fill in how fast each row's fitted value moves along a direction."""
    for i in range(len(rates)):
        rates[i] = 0.0
    width = len(direction)
    # Four columns at a time share the loads and stores of the rates.
    for k in range(0, width - 3, 4):
        a, b, c, d = direction[k], direction[k + 1], direction[k + 2], direction[k + 3]
        for i in range(len(rates)):
            pair = a * columns[k, i] + b * columns[k + 1, i]
            rates[i] += pair + c * columns[k + 2, i] + d * columns[k + 3, i]
    for k in range(width - width % 4, width):
        coef = direction[k]
        for i in range(len(rates)):
            rates[i] += coef * columns[k, i]


@compiled
def exchange(edges: FloatArray, slot: int, row: FloatArray) -> None:
    """Update a basis inverse, stored as its edges, when ``row`` takes over ``slot``."""
    width = len(row)
    pivot = 0.0
    for k in range(width):
        pivot += edges[slot, k] * row[k]
    leaving = edges[slot]
    for k in range(width):
        leaving[k] /= pivot
    for j in range(width):
        if j != slot:
            edge = edges[j]
            overlap = 0.0
            for k in range(width):
                overlap += edge[k] * row[k]
            for k in range(width):
                edge[k] -= overlap * leaving[k]


@compiled
def separate_ties(
    columns: FloatArray,
    weights: FloatArray,
    noise: FloatArray,
    size: float,
    residuals: FloatArray,
    signs: FloatArray,
    score: FloatArray,
) -> None:
    """Add ``size`` times the noise to the residuals, so that pivots cannot cycle among tied rows.

    Fills in the ``signs``, and corrects the ``score`` for the rows that change sides.
    """
    for i in range(len(residuals)):
        was_below = residuals[i] < 0.0
        residuals[i] += size * noise[i]
        signs[i] = -1.0 if residuals[i] < 0.0 else 1.0
        if was_below != (residuals[i] < 0.0):
            for k in range(len(score)):
                score[k] += signs[i] * weights[i] * columns[k, i]


@inner
def _long_step(
    residuals: FloatArray,
    signs: FloatArray,
    rates: FloatArray,
    weights: FloatArray,
    descent: float,
    floor: float,
    steps: FloatArray,
    rows: IntArray,
) -> int:
    """Collect the first rows crossed whose kinks use up the descent; return how many.

    They sit in a max-heap by step length, so ``rows[0]`` enters the basis. Near the optimum few
    rows are crossed, and most fail the first comparison. Zero means that nothing stops the step.
    """
    count = 0
    gained = 0.0
    bound = 1e300
    for i in range(len(rates)):
        rate = signs[i] * rates[i]
        if signs[i] * residuals[i] >= bound * rate or rate <= floor:
            continue
        step = signs[i] * residuals[i] / rate
        child = count
        while child > 0 and steps[(child - 1) >> 1] < step:
            parent = (child - 1) >> 1
            steps[child] = steps[parent]
            rows[child] = rows[parent]
            child = parent
        steps[child] = step
        rows[child] = i
        count += 1
        gained += weights[i] * rate
        while count > 1 and gained - weights[rows[0]] * abs(rates[rows[0]]) >= descent:
            gained -= weights[rows[0]] * abs(rates[rows[0]])
            count -= 1
            parent = 0
            child = 1
            while child < count:
                if child + 1 < count and steps[child + 1] > steps[child]:
                    child += 1
                if steps[child] <= steps[count]:
                    break
                steps[parent] = steps[child]
                rows[parent] = rows[child]
                parent = child
                child = 2 * child + 1
            steps[parent] = steps[count]
            rows[parent] = rows[count]
        if gained >= descent:
            bound = steps[0]
    return count if gained >= descent else 0


@compiled
def pivot(
    columns: FloatArray,
    residuals: FloatArray,
    signs: FloatArray,
    weights: FloatArray,
    score: FloatArray,
    basis: IntArray,
    edges: FloatArray,
    q: float,
    tolerance: float,
    limit: int,
) -> tuple[int, int]:
    """Run Barrodale-Roberts pivots in place; return the status and the number of pivots.

    ``signs`` is the side of the fit on which each row is counted, zero in the basis. ``score``
    sums over every row outside the basis, including rows that ``columns`` leaves out. Moving along
    ``edges[j]`` releases row ``basis[j]`` alone. An artificial slot holds a coordinate in place at
    no cost, which lets the search start from any point.
    """
    width, size = columns.shape
    rates = np.empty(size)
    steps = np.empty(size)
    rows = np.empty(size + 1, np.intp)
    vector = np.empty(width)
    for pivots in range(limit):
        slot = -1
        steepest = tolerance
        descent = 0.0
        side = 1.0
        length = 1.0
        for j in range(width):
            along_edge = 0.0
            norm = 0.0
            for k in range(width):
                along_edge += score[k] * edges[j, k]
                norm += edges[j, k] * edges[j, k]
            norm = np.sqrt(norm)
            gain = abs(along_edge)
            if basis[j] == ARTIFICIAL:
                slope = gain / norm + 2.0 * tolerance
            else:
                gain -= weights[basis[j]] * (1.0 - q if along_edge > 0.0 else q)
                slope = gain / norm
            if slope > steepest:
                slot = j
                steepest = slope
                descent = gain
                length = norm
                side = 1.0 if along_edge > 0.0 else -1.0
        if slot < 0:
            return OPTIMAL, pivots

        for k in range(width):
            vector[k] = side * edges[slot, k]
        move_rates(columns, vector, rates)
        # The slack keeps rounding from hiding a kink that uses up the descent exactly.
        descent -= 0.5 * tolerance * length
        floor = PIVOT_FLOOR * length
        crossed = _long_step(residuals, signs, rates, weights, descent, floor, steps, rows)
        if crossed == 0:
            return UNBOUNDED, pivots

        entering = rows[0]
        step = max(steps[0], 0.0)
        for i in range(size):
            residuals[i] -= step * rates[i]
        # The score changes for the entering row, the rows crossed and the leaving row.
        rows[crossed] = basis[slot]
        for position in range(crossed + (basis[slot] != ARTIFICIAL)):
            i = rows[position]
            if position == 0:
                change = -q if signs[i] > 0.0 else 1.0 - q
                signs[i] = 0.0
            elif position == crossed:
                change = q - 1.0 if side > 0.0 else q
                signs[i] = -side
            else:
                change = -signs[i]
                signs[i] = -signs[i]
            for k in range(width):
                score[k] += change * weights[i] * columns[k, i]
        for k in range(width):
            vector[k] = columns[k, entering]
        # The cast keeps numba from compiling a second copy for the literal -1.
        exchange(edges, np.intp(slot), vector)  # type: ignore[arg-type]
        basis[slot] = entering
        residuals[entering] = 0.0
    return PAUSED, limit


def pivot_in_turns(
    columns: FloatArray,
    residuals: FloatArray,
    signs: FloatArray,
    weights: FloatArray,
    score: FloatArray,
    basis: IntArray,
    edges: FloatArray,
    q: float,
    tolerance: float,
    limit: int,
) -> tuple[int, int]:
    """Run ``pivot`` in calls that are short enough for Ctrl-C to be heard."""
    turn = max(_WORK_PER_TURN // (columns.size + 3 * edges.size), 1)
    done = 0
    while True:
        count = min(turn, limit - done)
        status, pivots = pivot(
            columns, residuals, signs, weights, score, basis, edges, q, tolerance, count
        )
        done += pivots
        if status != PAUSED or done == limit:
            return status, done
        heartbeat(f"pivot {done:,}")


@compiled
def rows_within(
    residuals: FloatArray,
    inverse_norms: FloatArray,
    weights: FloatArray,
    radius: float,
    stride: int,
) -> IntArray:
    """Return every ``stride``-th row with weight and a scaled residual of at most ``radius``."""
    rows = np.empty(len(residuals) // stride + 1, np.intp)
    # Neither loop branches on the rows, which the processor could not predict.
    near = 0
    for turn in range((len(residuals) + stride - 1) // stride):
        i = np.uintp(turn * stride)
        rows[np.uintp(near)] = i
        near += abs(residuals[i]) * inverse_norms[i] <= radius
    count = 0
    for place in range(near):
        rows[count] = rows[place]
        count += weights[rows[place]] > 0.0
    return rows[:count]


@compiled
def signs_of(residuals: FloatArray, rows: IntArray, own: FloatArray, out: SignArray) -> None:
    """Fill in the side of each residual, but give some ``rows`` their ``own`` signs."""
    for i in range(len(residuals)):
        out[i] = -1 if residuals[i] < 0.0 else 1
    for place in range(len(rows)):
        out[rows[place]] = own[place]


@compiled
def count_wrong_sides(
    residuals: FloatArray, signs: SignArray, weights: FloatArray, tolerance: float
) -> int:
    """Count the weighted rows that lie clearly on the other side than ``signs`` says."""
    count = 0
    for i in range(len(residuals)):
        count += (signs[i] * residuals[i] < -tolerance) & (weights[i] > 0.0)
    return count
