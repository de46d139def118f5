"""The compiled loops of local regression: one weighted fit around each point."""

import numpy as np

from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.solvers.jit import compiled

_WIDEN = 1.5
_POOLING_STEPS = 6
_SINGULAR = 1e-9
_NEWTON_STEPS = 30


@compiled
def _dot(left: FloatArray, right: FloatArray, size: int) -> float:
    total = 0.0
    for j in range(size):
        total += left[j] * right[j]
    return total


@compiled
def _apply_kernel(k: FloatArray, u: FloatArray, size: int, coef: FloatArray, reach: float) -> None:
    """Multiply ``k`` by the kernel's polynomial, whose seven coefficients may end in zeros."""
    c0, c1, c2, c3, c4, c5, c6 = coef[0], coef[1], coef[2], coef[3], coef[4], coef[5], coef[6]
    # The slack keeps rows that lie exactly one bandwidth away, whatever the rounding.
    limit = reach * reach * (1 + 1e-10)
    if c2 == 0:
        for j in range(size):
            s = u[j] * u[j]
            k[j] *= (c0 + s * c1) if s <= limit else 0.0
        return
    for j in range(size):
        s = u[j] * u[j]
        value = c0 + s * (c1 + s * (c2 + s * (c3 + s * (c4 + s * (c5 + s * c6)))))
        k[j] *= value if s <= limit else 0.0


@compiled
def _apply_bell(k: FloatArray, squares: FloatArray, size: int) -> None:
    """Multiply ``k`` by exp(-squares / 2), by a series and squaring, which vectorise."""
    for j in range(size):
        t = max(squares[j] * (-0.5 / 256), -1.0)
        e = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t / 720)))))
        for _ in range(8):
            e *= e
        k[j] *= e


@compiled
def _moments(
    basis: FloatArray, k: FloatArray, size: int, scratch: FloatArray, gram: FloatArray
) -> None:
    """Fill the lower triangle of basis diag(k) basis'."""
    for a in range(len(basis)):
        row, total = basis[a], 0.0
        for j in range(size):
            scratch[j] = row[j] * k[j]
            total += scratch[j]
        gram[a, 0] = total
        for b in range(1, a + 1):
            gram[a, b] = _dot(scratch, basis[b], size)


@compiled
def _solve(gram: FloatArray, right: FloatArray) -> bool:
    """Solve in place by Cholesky, leaving out terms that add nothing; say if none was."""
    terms, regular = len(right), True
    for a in range(terms):
        for b in range(a):
            inner = gram[a, b] - _dot(gram[a], gram[b], b)
            gram[a, b] = inner / gram[b, b]
        left = gram[a, a] - _dot(gram[a], gram[a], a)
        if left > _SINGULAR * abs(gram[a, a]) and left > 1e-14 * abs(gram[0, 0]) ** 2:
            gram[a, a] = np.sqrt(left)
        else:
            gram[a, a], regular = np.inf, False
        right[a] = (right[a] - _dot(gram[a], right, a)) / gram[a, a]
    for a in range(terms - 1, -1, -1):
        for b in range(a + 1, terms):
            right[a] -= gram[b, a] * right[b]
        right[a] /= gram[a, a]
    return regular


@compiled
def _combine(basis: FloatArray, coef: FloatArray, size: int, out: FloatArray) -> None:
    first = coef[0]
    for j in range(size):
        out[j] = first
    for a in range(1, len(coef)):
        row, factor = basis[a], coef[a]
        for j in range(size):
            out[j] += factor * row[j]


@compiled
def _local_logit(
    basis: FloatArray, k: FloatArray, response: FloatArray, size: int, work: FloatArray
) -> tuple[float, bool]:
    """Return the fitted log odds at the centre and whether they settled. Reorders its inputs."""
    terms, used = len(basis), 0
    index, residual, curvature, scratch, outcome = work[0], work[1], work[2], work[3], work[4]
    for j in range(size):
        if k[j] != 0:
            k[used], outcome[used] = k[j], response[j]
            for a in range(1, terms):
                basis[a, used] = basis[a, j]
            used += 1
    coef, step, gram = np.zeros(terms), np.zeros(terms), np.zeros((terms, terms))
    for _ in range(_NEWTON_STEPS):
        _combine(basis, coef, used, index)
        for j in range(used):
            p = 1 / (1 + np.exp(-index[j]))
            residual[j], curvature[j] = k[j] * (outcome[j] - p), k[j] * p * (1 - p)
        _moments(basis, curvature, used, scratch, gram)
        for a in range(terms):
            step[a] = _dot(basis[a], residual, used)
        regular = _solve(gram, step)
        _combine(basis, step, used, index)
        move = 0.0
        for j in range(used):
            move = max(move, abs(index[j]))
        for a in range(terms):
            coef[a] += step[a]
        if move < 1e-4:
            return coef[0], regular or abs(coef[0]) < 10
    return coef[0], False


@compiled
def fit_points(
    x: FloatArray,
    codes: FloatArray,
    weights: FloatArray,
    response: FloatArray,
    at_x: FloatArray,
    at_codes: FloatArray,
    own: IntArray,
    extent: float,
    pooling: FloatArray,
    ordered: BoolArray,
    kernel: tuple[FloatArray, bool, float],
    products: IntArray,
    least: float,
    work: FloatArray,
    shares: FloatArray,
    report: FloatArray,
) -> None:
    """Fit at each point, widening until the fit is as precise as a mean of ``least`` rows.

    ``x`` is in bandwidths, as variables by rows, sorted by its first variable. ``own`` is the
    row that each point leaves out. ``products`` names the two earlier terms whose product is each
    higher term. Each row of ``report`` gets the window's ends, the number of widenings, and the
    local logit's log odds if there is a ``response``. Within the window, each row of ``shares``
    gets the weights of the targets in the local polynomial's fit.
    """
    coef, gaussian, reach = kernel
    width, terms = len(x), 1 + len(x) + len(products)
    k, scratch, basis = work[5], work[3], work[6:]
    gram, solution = np.zeros((terms, terms)), np.zeros(terms)
    for i in range(len(own)):
        scale, pooled, widenings = 1.0, 0, 0
        while True:
            low, high = 0, len(weights)
            if width:
                margin = reach * scale * (1 + 1e-9)
                low = int(np.searchsorted(x[0], at_x[i, 0] - margin))
                high = int(np.searchsorted(x[0], at_x[i, 0] + margin))
            size, local = high - low, weights[low:high]
            for j in range(size):
                k[j] = local[j]
            if low <= own[i] < high:
                k[own[i] - low] = 0.0
            for v in range(width):
                values, u, centre, shrink = x[v, low:high], basis[1 + v], at_x[i, v], 1 / scale
                for j in range(size):
                    u[j] = (values[j] - centre) * shrink
                if gaussian:
                    for j in range(size):
                        scratch[j] = u[j] * u[j] + (scratch[j] if v else 0.0)
                if coef[1] != 0 or not gaussian:
                    _apply_kernel(k, u, size, coef, reach)
            if gaussian and width:
                _apply_bell(k, scratch, size)
            for v in range(len(codes)):
                values, centre = codes[v, low:high], at_codes[i, v]
                other = 1 - (1 - pooling[v]) * (1 - pooled / _POOLING_STEPS)
                if ordered[v]:
                    for j in range(size):
                        k[j] *= other ** int(abs(values[j] - centre))
                elif other < 1:
                    for j in range(size):
                        k[j] *= 1.0 if values[j] == centre else other
            for a in range(len(products)):
                left, right, u = basis[products[a, 0]], basis[products[a, 1]], basis[1 + width + a]
                for j in range(size):
                    u[j] = left[j] * right[j]

            _moments(basis, k, size, scratch, gram)
            for a in range(terms):
                solution[a] = a == 0
            last = scale >= extent and (pooled == _POOLING_STEPS or len(codes) == 0)
            enough, odds = _solve(gram, solution) or scale >= extent, np.nan
            enough = enough and solution[0] > 0
            if enough or last:
                _combine(basis, solution, size, scratch)
                share, variance = shares[i, low:high], 0.0
                for j in range(size):
                    share[j] = scratch[j] * k[j]
                    variance += share[j] * share[j] / local[j]
                enough = variance * least <= 1 + 1e-9
                if len(response) and (enough or last):
                    odds, enough = _local_logit(basis, k, response[low:high], size, work)
                    # Under separation the odds never settle, but their limit is plain.
                    odds = odds if enough or abs(odds) > 10 else np.nan
            if enough or last:
                break
            if scale < extent:
                scale *= _WIDEN
            else:
                pooled += 1
            widenings += 1
        report[i, 0], report[i, 1], report[i, 2], report[i, 3] = low, high, widenings, odds
