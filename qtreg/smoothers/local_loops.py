"""The compiled loop of local regression: weigh the rows around each point, fit, and widen."""

import numpy as np

from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.smoothers.local_steps import (
    SATURATED,
    apply_bell,
    apply_kernel,
    combine,
    dot,
    local_logit,
    moments,
    sharpen,
    solve,
)
from qtreg.solvers.jit import compiled

_WIDEN = 1.5
_POOLING_STEPS = 6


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
    least: float,
    work: FloatArray,
    shares: FloatArray,
    report: FloatArray,
) -> None:
    """Fit at each point, widening until the fit is as precise as a mean of ``least`` rows.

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
    width, terms = len(x), 1 + len(x) + len(products)
    scratch, k, sharp, basis = work[3], work[5], work[6], work[7:]
    gram, solution = np.zeros((terms, terms)), np.zeros(terms)
    first, final = len(weights), 0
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
                if gaussian:
                    for j in range(size):
                        gap = (values[j] - centre) * shrink
                        u[j], scratch[j] = gap, gap * gap + (scratch[j] if v else 0.0)
                else:
                    for j in range(size):
                        u[j] = (values[j] - centre) * shrink
                    apply_kernel(k, u, size, shape, reach)
            if gaussian and width:
                apply_bell(k, scratch, size)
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

            moments(basis, k, size, scratch, gram)
            higher = factor[1] != 0 and sharpen(basis, k, size, factor, width, sharp)
            for a in range(terms):
                solution[a] = (a == 0) - (dot(basis[a], sharp, size) if higher else 0.0)
            last = scale >= extent and (pooled == _POOLING_STEPS or len(codes) == 0)
            enough, odds = solve(gram, solution) or scale >= extent, np.nan
            enough = enough and gram[0, 0] < np.inf and higher == (factor[1] != 0)
            if enough or last:
                combine(basis, solution, size, scratch)
                share, inverse, variance = shares[i, low:high], inverses[low:high], 0.0
                for j in range(size):
                    share[j] = scratch[j] * k[j] + (sharp[j] if higher else 0.0)
                    variance += share[j] * share[j] * inverse[j]
                enough = variance * least <= 1 + 1e-9
                if len(response) and (enough or last):
                    level = sharp[: size if higher else 0]
                    odds, enough = local_logit(basis, k, level, response[low:high], size, work)
                    # Under separation the odds never settle, but their limit is plain.
                    odds = odds if enough or abs(odds) > SATURATED else np.nan
            if enough or last:
                break
            if scale < extent:
                scale *= _WIDEN
            else:
                pooled += 1
            widenings += 1
        report[i, 0], report[i, 1], report[i, 2], report[i, 3] = low, high, widenings, odds
        first, final = min(first, low), max(final, high)
    for i in range(len(own)):
        for j in range(first, int(report[i, 0])):
            shares[i, j] = 0.0
        for j in range(int(report[i, 1]), final):
            shares[i, j] = 0.0
