"""The quantile regression of y - u a for many values of a, entirely in compiled loops.

A point holds the coefficients theta and then a. The simplex works in a window: the rows nearest
the fit at one point, the anchor, with all others folded into a fixed score (Portnoy and Koenker
1997). By the Cauchy-Schwarz inequality none of those changes sides within a radius of the anchor.
An optimum inside the radius is therefore that of all rows. Otherwise the window moves there.

This is ``quantile_lp`` without its remedies for hard problems. Where it gives up, use that.
"""

from typing import NamedTuple

import numpy as np

from qtreg._jit import inlined, inner
from qtreg._typing import FloatArray, IntArray
from qtreg.solvers.simplex import ARTIFICIAL, UNBOUNDED, exchange, move_rates, pivot, separate_ties
from qtreg.solvers.ties import JITTER, SAMPLE_ROOM, ZERO, typical_residual

_MOST_MOVES = 12
_MOST_REFACTORS = 20
# The places in ``Window.facts``.
COUNT, RADIUS, SCALE = range(3)


class AllRows(NamedTuple):
    """All the rows, and the settings of the simplex at one quantile.

    Attributes
    ----------
    columns
        The orthonormal columns and then u, which is orthogonal to them with a mean square of one.
        Stored as columns by rows.
    inverse_norms
        One over each row's length in those columns.
    noise
        Fixed numbers between -1 and 1, which separate tied rows.
    least_rows
        The size of a window in which no row is expected to cross.
    """

    columns: FloatArray
    y: FloatArray
    inverse_norms: FloatArray
    weights: FloatArray
    noise: FloatArray
    tilt: FloatArray
    flat: float
    q: float
    mean_weight: float
    least_rows: int


class Window(NamedTuple):
    """The rows near the anchor, and the last vertex found among them.

    Attributes
    ----------
    facts
        The number of rows, the radius, and the scale of the residuals.
    columns
        Room for the window's columns, one after another. See ``columns_of``.
    distances
        Room for a number in each of all the rows.
    residuals, score
        Room for those of the window.
    """

    anchor: FloatArray
    facts: FloatArray
    distances: FloatArray
    rows: IntArray
    columns: FloatArray
    y: FloatArray
    weights: FloatArray
    folded_score: FloatArray
    signs: FloatArray
    residuals: FloatArray
    score: FloatArray
    basis: IntArray
    edges: FloatArray

    @classmethod
    def empty(cls, size: int, width: int) -> "Window":
        """Make room for a design of so many rows and orthonormal columns."""
        return cls(
            anchor=np.zeros(width + 1),
            facts=np.zeros(3),
            distances=np.empty(size),
            rows=np.empty(size + 1, np.intp),
            columns=np.empty(size * (width + 1)),
            y=np.empty(size),
            weights=np.empty(size),
            folded_score=np.empty(width + 1),
            signs=np.empty(size),
            residuals=np.empty(max(size, SAMPLE_ROOM)),
            score=np.empty(width + 1),
            basis=np.empty(width, np.intp),
            edges=np.empty((width, width)),
        )


@inlined
def columns_of(window: Window) -> FloatArray:
    """Return the window's columns, u included, as columns by rows."""
    shape = len(window.anchor), int(window.facts[COUNT])
    return window.columns[: shape[0] * shape[1]].reshape(shape)


@inner
def is_within(window: Window, point: FloatArray) -> bool:
    """Say whether every folded row keeps its side at a point."""
    total = 0.0
    for k in range(len(point)):
        total += (point[k] - window.anchor[k]) ** 2
    return bool(np.sqrt(total) < window.facts[RADIUS])


@inner
def solve(whole: AllRows, window: Window, point: FloatArray) -> bool:
    """Move theta to the optimum at the point's a, in place. Return False on giving up."""
    at_least = 0 if is_within(window, point) else whole.least_rows
    for _ in range(_MOST_MOVES):
        if at_least and not _move(whole, window, point, at_least):
            return False
        columns = columns_of(window)
        count = columns.shape[1]
        residuals = window.residuals[:count]
        score = window.score
        y = window.y[:count]
        _evaluate(columns, y, window.weights, point, whole.q, residuals, window.signs, score)
        for k in range(len(score)):
            score[k] += window.folded_score[k]
        wanted = _rows_wanted(whole, score)
        if not at_least and not wanted / 2 < count < 4 * wanted:
            at_least = whole.least_rows
        elif not _pivot_on(whole, window, columns, residuals, score[:-1]):
            at_least = 3 * count
        else:
            through_basis(window, point)
            if is_within(window, point):
                return sides_hold(window, point) >= 0
            at_least = whole.least_rows
    return False


@inner
def through_basis(window: Window, point: FloatArray) -> None:
    """Set theta to the fit through the basis rows, at the point's a."""
    width = len(window.basis)
    columns = columns_of(window)
    for k in range(width):
        point[k] = 0.0
    for j in range(width):
        row = window.basis[j]
        outcome = window.y[row] - columns[width, row] * point[width]
        for k in range(width):
            point[k] += outcome * window.edges[j, k]


@inner
def sides_hold(window: Window, point: FloatArray) -> int:
    """Count the window's rows on the fit at a point, or return -1 if any has changed sides."""
    columns = columns_of(window)
    fitted = window.residuals[: columns.shape[1]]
    move_rates(columns, point, fitted)
    tolerance = ZERO * window.facts[SCALE]
    wrong = 0
    on_fit = 0
    for i in range(len(fitted)):
        residual = window.y[i] - fitted[i]
        wrong += window.signs[i] * residual < -tolerance
        on_fit += abs(residual) <= tolerance
    return -1 if wrong else on_fit


@inner
def _evaluate(
    columns: FloatArray,
    y: FloatArray,
    weights: FloatArray,
    point: FloatArray,
    q: float,
    residuals: FloatArray,
    row_scores: FloatArray,
    score: FloatArray,
) -> None:
    """Fill in the residuals e, each row's w (q - 1{e < 0}), and their sum with each column."""
    move_rates(columns, point, residuals)
    for i in range(len(residuals)):
        residuals[i] = y[i] - residuals[i]
        row_scores[i] = weights[i] * (q - 1.0 if residuals[i] < 0.0 else q)
    for k in range(len(score)):
        total = 0.0
        for i in range(len(residuals)):
            total += row_scores[i] * columns[k, i]
        score[k] = total


@inner
def _rows_wanted(whole: AllRows, score: FloatArray) -> int:
    """Each row that crosses the fit takes about one weight off the score."""
    total = 0.0
    for k in range(len(score) - 1):
        total += score[k] ** 2
    return whole.least_rows + int(4 * np.sqrt(total) / whole.mean_weight)


@inlined
def _move(whole: AllRows, window: Window, point: FloatArray, at_least: int) -> bool:
    """Anchor the window at a point. Return False if most rows lie on the fit there."""
    distances = window.distances
    score = window.folded_score
    size = len(distances)
    own_scores = window.signs
    _evaluate(whole.columns, whole.y, whole.weights, point, whole.q, distances, own_scores, score)
    scale, is_sound = typical_residual(distances, whole.y, window.residuals)
    if not is_sound:
        return False
    for i in range(size):
        distances[i] *= whole.inverse_norms[i]
    wanted = max(_rows_wanted(whole, score), at_least)
    radius = np.inf if 1.5 * wanted >= size else _radius_holding(distances, wanted, scale)
    count = 0
    for i in range(size):
        window.rows[count] = i
        count += (abs(distances[i]) <= radius) & (whole.weights[i] > 0.0)
    # From afar, a sample of these rows only brings the point closer, and proves nothing.
    stride = max(count // (2 * at_least), 1)
    count //= stride

    window.facts[COUNT] = count
    window.facts[RADIUS] = radius if stride == 1 else 0.0
    window.facts[SCALE] = scale
    for place in range(count):
        row = window.rows[place] = window.rows[place * stride]
        window.y[place] = whole.y[row]
        window.weights[place] = stride * whole.weights[row]
        own_scores[place] = window.weights[place] * (whole.q - (distances[row] < 0.0))
    for k in range(len(point)):
        window.anchor[k] = point[k]
        column = window.columns[k * count : (k + 1) * count]
        source = whole.columns[k]
        total = 0.0
        for place in range(count):
            column[place] = source[np.uintp(window.rows[place])]
            total += own_scores[place] * column[place]
        score[k] -= total
    return True


@inlined
def _radius_holding(distances: FloatArray, wanted: int, scale: float) -> float:
    """Return a radius with about so many rows, given that they are spread evenly near the fit."""
    radius = 0.3 * scale * wanted / len(distances)
    for _ in range(5):
        count = 1
        for i in range(len(distances)):
            count += abs(distances[i]) <= radius
        if 0.8 * wanted < count < 1.25 * wanted:
            break
        radius *= wanted / count
    return max(radius, 10 * ZERO * scale)


@inlined
def _pivot_on(
    whole: AllRows, window: Window, columns: FloatArray, residuals: FloatArray, score: FloatArray
) -> bool:
    """Run the simplex from the point with these residuals. Return whether it found a vertex."""
    width = len(score)
    count = len(residuals)
    signs = window.signs[:count]
    weights = window.weights[:count]
    jitter = JITTER * window.facts[SCALE]
    separate_ties(columns[:width], weights, whole.noise, jitter, residuals, signs, score)
    for j in range(width):
        score[j] -= whole.tilt[j]
        window.basis[j] = ARTIFICIAL
    basis = window.basis
    edges = window.edges
    limit = 100 + 5 * width
    for turn in range(_MOST_REFACTORS):
        if not _invert_basis(window, columns) and turn:
            return False
        status, pivots = pivot(
            columns[:width],
            residuals,
            signs,
            weights,
            score,
            basis,
            edges,
            whole.q,
            whole.flat,
            limit,
        )
        if status == UNBOUNDED or pivots == 0:
            return status != UNBOUNDED
    return False


@inlined
def _invert_basis(window: Window, columns: FloatArray) -> bool:
    """Find the edges afresh, by Gauss-Jordan elimination. Return whether there is a whole basis."""
    edges = window.edges
    basis = window.basis
    width = len(basis)
    for j in range(width):
        for k in range(width):
            edges[j, k] = j == k
    row = window.distances[:width]
    for slot in range(width):
        if basis[slot] == ARTIFICIAL:
            return False
        for k in range(width):
            row[k] = columns[k, basis[slot]]
        best = slot
        largest = 0.0
        for j in range(slot, width):
            overlap = 0.0
            for k in range(width):
                overlap += edges[j, k] * row[k]
            if abs(overlap) > largest:
                best = j
                largest = abs(overlap)
        if largest == 0.0:
            return False
        for k in range(width):
            edges[slot, k], edges[best, k] = edges[best, k], edges[slot, k]
        exchange(edges, slot, row)
    return True
