"""What counts as a zero residual, and the fixed noise that separates tied rows."""

import numpy as np

from qtreg._jit import compiled, plain
from qtreg._typing import FloatArray

# Residuals below this share of their scale are zero.
ZERO = 1e-10
JITTER = 0.1 * ZERO
NOISE = np.random.default_rng(0).uniform(-1.0, 1.0, 2**16)
_SAMPLE = 64
SAMPLE_ROOM = 2 * _SAMPLE


def residual_scale(residuals: FloatArray, y: FloatArray) -> float:
    """Return a typical residual, or more if rounding in ``y`` could be mistaken for one."""
    typical, is_sound = typical_residual(plain(residuals), plain(y), np.empty(SAMPLE_ROOM))
    if is_sound:
        return typical
    # Most rows lie on the fit, or one is far from it; the outcomes tell which.
    return float(max(typical, 1e-3 * np.median(np.abs(y[y != 0])))) if y.any() else 1.0


@compiled
def typical_residual(
    residuals: FloatArray, y: FloatArray, sample: FloatArray
) -> tuple[float, bool]:
    """Return the upper quartile of some rows' sizes, and whether it is not negligible."""
    count = 0
    for i in range(0, len(y), (len(y) // _SAMPLE) | 1):
        value = abs(residuals[i]) + 1e-3 * abs(y[i])
        place = count
        while place and sample[place - 1] > value:
            sample[place] = sample[place - 1]
            place -= 1
        sample[place] = value
        count += 1
    typical = sample[3 * count // 4]
    return typical, typical > 1e-9 * sample[count - 1]


def noise(count: int) -> FloatArray:
    """Return at least so many fixed numbers between -1 and 1."""
    return NOISE if count <= len(NOISE) else np.random.default_rng(0).uniform(-1.0, 1.0, count)


def jitter(count: int, scale: float) -> FloatArray:
    """Return fixed noise far below the residuals' scale and above their rounding error."""
    return (JITTER * scale) * noise(count)[:count]
