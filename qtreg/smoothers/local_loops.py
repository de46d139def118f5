"""The compiled loop of local regression: weigh the rows around each point, fit, and widen.

At a point x, let B be the polynomial terms in X - x and k the kernel weights times the sampling
weights. The local polynomial's fit is sum s T for any target T, with the equivalent kernel

    s = k B' (sum k B B')^-1 e1,

where e1 picks the constant. Its variance is proportional to sum s^2 / w. The steps of a fit use
their vectors up to ``size``.
"""

import numpy as np

from qtreg._jit import compiled
from qtreg._typing import BoolArray, FloatArray, IntArray

_WIDEN = 1.5
_POOLING_STEPS = 6

_SINGULAR = 1e-9
_NEWTON_STEPS = 30
_SATURATED = 10.0


@compiled
def fit_points(
    x: FloatArray,
    codes: FloatArray,
    weights: FloatArray,
    inverses: FloatArray,
    response: FloatArray,
    at_x: FloatArray,
    at_codes: FloatArray,
    own: IntArray,
    extent: float,
    pooling: FloatArray,
    ordered: BoolArray,
    kernel: tuple[FloatArray, FloatArray, bool, float],
    products: IntArray,
    min_neighbors: float,
    work: FloatArray,
    shares: FloatArray,
    report: FloatArray,
) -> None:
    """Fit at each point, widening until as precise as a mean of ``min_neighbors`` rows.

    ``x`` is in bandwidths, as variables by rows, sorted by its first variable. ``inverses`` are
    those of the weights. ``own`` is the row that each point leaves out. ``products`` names the two
    earlier terms whose product is each higher term. Each row of ``report`` gets the window's ends,
    the number of widenings, and the local logit's log odds if there is a ``response``. Across all
    the windows, each row of ``shares`` gets the weights of the targets in the local polynomial's
    fit.

    A higher-order kernel has no second moment, which would leave the slopes undetermined. So they
    come from the second-order kernel, and the higher-order one averages their residuals.
    """
    shape, factor, gaussian, reach = kernel
    width = len(x)
    terms = 1 + len(x) + len(products)
    scratch = work[3]
    k = work[5]
    high_order = work[6]
    basis = work[7:]
    gram = np.zeros((terms, terms))
    solution = np.zeros(terms)
    first = len(weights)
    final = 0
    for i in range(len(own)):
        scale = 1.0
        pooled = 0
        widenings = 0
        while True:
            low = 0
            high = len(weights)
            if width:
                margin = reach * scale * (1 + 1e-9)
                low = int(np.searchsorted(x[0], at_x[i, 0] - margin))
                high = int(np.searchsorted(x[0], at_x[i, 0] + margin))
            size = high - low
            local = weights[low:high]
            for j in range(size):
                k[j] = local[j]
            if low <= own[i] < high:
                k[own[i] - low] = 0.0
            for v in range(width):
                values = x[v, low:high]
                u = basis[1 + v]
                centre = at_x[i, v]
                shrink = 1 / scale
                if gaussian:
                    for j in range(size):
                        gap = (values[j] - centre) * shrink
                        u[j] = gap
                        scratch[j] = gap * gap + (scratch[j] if v else 0.0)
                else:
                    for j in range(size):
                        u[j] = (values[j] - centre) * shrink
                    _apply_kernel(k, u, size, shape, reach)
            if gaussian and width:
                _apply_gaussian(k, scratch, size)
            for v in range(len(codes)):
                values = codes[v, low:high]
                centre = at_codes[i, v]
                other = 1 - (1 - pooling[v]) * (1 - pooled / _POOLING_STEPS)
                if ordered[v]:
                    for j in range(size):
                        k[j] *= other ** int(abs(values[j] - centre))
                elif other < 1:
                    for j in range(size):
                        k[j] *= 1.0 if values[j] == centre else other
            for a in range(len(products)):
                left = basis[products[a, 0]]
                right = basis[products[a, 1]]
                u = basis[1 + width + a]
                for j in range(size):
                    u[j] = left[j] * right[j]

            _moments(basis, k, size, scratch, gram)
            higher = factor[1] != 0 and _high_order_weights(
                basis, k, size, factor, width, high_order
            )
            for a in range(terms):
                solution[a] = (a == 0) - (_dot(basis[a], high_order, size) if higher else 0.0)
            last = scale >= extent and (pooled == _POOLING_STEPS or len(codes) == 0)
            enough = _solve(gram, solution) or scale >= extent
            odds = np.nan
            enough = enough and gram[0, 0] < np.inf and higher == (factor[1] != 0)
            if enough or last:
                _combine(basis, solution, size, scratch)
                share = shares[i, low:high]
                inverse = inverses[low:high]
                variance = 0.0
                for j in range(size):
                    share[j] = scratch[j] * k[j] + (high_order[j] if higher else 0.0)
                    variance += share[j] * share[j] * inverse[j]
                enough = variance * min_neighbors <= 1 + 1e-9
                if len(response) and (enough or last):
                    level = high_order[: size if higher else 0]
                    odds, enough = _local_logit(basis, k, level, response[low:high], size, work)
                    # Under separation the log odds diverge, but the probability is 0 or 1.
                    odds = odds if enough or abs(odds) > _SATURATED else np.nan
            if enough or last:
                break
            if scale < extent:
                scale *= _WIDEN
            else:
                pooled += 1
            widenings += 1
        report[i, 0] = low
        report[i, 1] = high
        report[i, 2] = widenings
        report[i, 3] = odds
        first = min(first, low)
        final = max(final, high)
    for i in range(len(own)):
        for j in range(first, int(report[i, 0])):
            shares[i, j] = 0.0
        for j in range(int(report[i, 1]), final):
            shares[i, j] = 0.0


@compiled
def _dot(left: FloatArray, right: FloatArray, size: int) -> float:
    """Return the inner product."""
    total = 0.0
    for j in range(size):
        total += left[j] * right[j]
    return total


@compiled
def _apply_kernel(k: FloatArray, u: FloatArray, size: int, coef: FloatArray, reach: float) -> None:
    """Multiply ``k`` by a cubic in u^2, or by zero beyond ``reach``."""
    c0 = coef[0]
    c1 = coef[1]
    c2 = coef[2]
    c3 = coef[3]
    # The slack keeps rows that lie exactly one bandwidth away, whatever the rounding.
    limit = reach * reach * (1 + 1e-10)
    for j in range(size):
        s = u[j] * u[j]
        k[j] *= c0 + s * (c1 + s * (c2 + s * c3)) if s <= limit else 0.0


@compiled
def _apply_gaussian(k: FloatArray, squares: FloatArray, size: int) -> None:
    """Multiply ``k`` by exp(-squares / 2), by a series and squaring, which vectorise."""
    for j in range(size):
        t = max(squares[j] * (-0.5 / 256), -1.0)
        e = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720))))))
        for _ in range(8):
            e *= e
        k[j] *= e


@compiled
def _leading_moments(
    basis: FloatArray, k: FloatArray, size: int, lead: int, gram: FloatArray
) -> None:
    """Sum the constant and up to three terms in one pass, since memory access is the main cost."""
    u = basis[min(1, lead - 1)]
    v = basis[min(2, lead - 1)]
    w = basis[lead - 1]
    s = su = sv = sw = uu = uv = vv = uw = vw = ww = 0.0
    for j in range(size):
        ku = k[j] * u[j]
        kv = k[j] * v[j]
        kw = k[j] * w[j]
        s = s + k[j]
        su = su + ku
        sv = sv + kv
        sw = sw + kw
        uu = uu + ku * u[j]
        uv = uv + ku * v[j]
        vv = vv + kv * v[j]
        uw = uw + ku * w[j]
        vw = vw + kv * w[j]
        ww = ww + kw * w[j]
    sums = (s, su, uu, sv, uv, vv, sw, uw, vw, ww)
    for a in range(lead):
        for b in range(a + 1):
            gram[a, b] = sums[a * (a + 1) // 2 + b]


@compiled
def _moments(
    basis: FloatArray, k: FloatArray, size: int, scratch: FloatArray, gram: FloatArray
) -> None:
    """Fill the lower triangle of basis diag(k) basis'."""
    lead = min(len(basis), 4)
    _leading_moments(basis, k, size, lead, gram)
    for a in range(lead, len(basis)):
        row = basis[a]
        total = 0.0
        for j in range(size):
            scratch[j] = row[j] * k[j]
            total += scratch[j]
        gram[a, 0] = total
        for b in range(1, a + 1):
            gram[a, b] = _dot(scratch, basis[b], size)


@compiled
def _solve(gram: FloatArray, right: FloatArray) -> bool:
    """Solve in place by Cholesky, dropping collinear terms; return whether the rank is full."""
    terms = len(right)
    regular = True
    for a in range(terms):
        for b in range(a):
            inner = gram[a, b] - _dot(gram[a], gram[b], b)
            gram[a, b] = inner / gram[b, b]
        left = gram[a, a] - _dot(gram[a], gram[a], a)
        if left > _SINGULAR * abs(gram[a, a]) and left > 1e-14 * abs(gram[0, 0]) ** 2:
            gram[a, a] = np.sqrt(left)
        else:
            gram[a, a] = np.inf
            regular = False
        right[a] = (right[a] - _dot(gram[a], right, a)) / gram[a, a]
    for a in range(terms - 1, -1, -1):
        for b in range(a + 1, terms):
            right[a] -= gram[b, a] * right[b]
        right[a] /= gram[a, a]
    return regular


@compiled
def _combine(basis: FloatArray, coef: FloatArray, size: int, out: FloatArray) -> None:
    """Fill ``out`` with the basis times ``coef``."""
    lead = min(len(coef), 4)
    u = basis[min(1, lead - 1)]
    v = basis[min(2, lead - 1)]
    w = basis[lead - 1]
    c0 = coef[0]
    c1 = coef[1] if lead > 1 else 0.0
    c2 = coef[2] if lead > 2 else 0.0
    c3 = coef[3] if lead > 3 else 0.0
    for j in range(size):
        out[j] = c0 + c1 * u[j] + c2 * v[j] + c3 * w[j]
    for a in range(lead, len(coef)):
        row = basis[a]
        factor = coef[a]
        for j in range(size):
            out[j] += factor * row[j]


@compiled
def _high_order_weights(
    basis: FloatArray,
    k: FloatArray,
    size: int,
    factor: FloatArray,
    width: int,
    high_order: FloatArray,
) -> bool:
    """Fill ``high_order`` with that kernel scaled to sum to one; False if its sum is too small."""
    for j in range(size):
        high_order[j] = k[j]
    for v in range(width):
        _apply_kernel(high_order, basis[1 + v], size, factor, 1e100)
    total = _dot(high_order, basis[0], size)
    usable = total > 1e-6 * _dot(k, basis[0], size)
    for j in range(size):
        high_order[j] = high_order[j] / total if usable else 0.0
    return usable


@compiled
def _local_logit(
    basis: FloatArray,
    k: FloatArray,
    high_order: FloatArray,
    response: FloatArray,
    size: int,
    work: FloatArray,
) -> tuple[float, bool]:
    """Return the fitted log odds at the centre and whether they converged. Reorders its inputs.

    Unless ``high_order`` is empty, the level is fitted again under those weights.
    """
    # Counting from a variable, not a literal, spares numba a second copy of each step.
    terms = len(basis)
    used = size - size
    index = work[0]
    residual = work[1]
    curvature = work[2]
    scratch = work[3]
    outcome = work[4]
    for j in range(size):
        if k[j] != 0:
            k[used] = k[j]
            outcome[used] = response[j]
            if len(high_order):
                high_order[used] = high_order[j]
            for a in range(1, terms):
                basis[a, used] = basis[a, j]
            used += 1
    coef = np.zeros(terms)
    step = np.zeros(terms)
    gram = np.zeros((terms, terms))
    converged = False
    for _ in range(_NEWTON_STEPS):
        _combine(basis, coef, used, index)
        for j in range(used):
            p = 1 / (1 + np.exp(-index[j]))
            residual[j] = k[j] * (outcome[j] - p)
            curvature[j] = k[j] * p * (1 - p)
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
            converged = regular or abs(coef[0]) < _SATURATED
            break
    if not (converged and len(high_order)):
        return coef[0], converged
    _combine(basis, coef, used, index)
    shift = 0.0
    for _ in range(_NEWTON_STEPS):
        gap = 0.0
        slope = 0.0
        for j in range(used):
            p = 1 / (1 + np.exp(-index[j] - shift))
            gap = gap + high_order[j] * (outcome[j] - p)
            slope = slope + high_order[j] * p * (1 - p)
        if not slope > 0:
            break
        shift += min(max(gap / slope, -1.0), 1.0)
        if abs(gap / slope) < 1e-5:
            return coef[0] + shift, True
    return coef[0], False
