"""What counts as a zero residual, and the fixed noise that separates tied rows."""

import numpy as np

from qtreg._typing import FloatArray

# Residuals below this share of their scale are zero.
ZERO = 1e-10
NOISE = np.random.default_rng(0).uniform(-1.0, 1.0, 2**16)


def residual_scale(residuals: FloatArray, y: FloatArray) -> float:
    """Return a typical residual, or more if rounding in ``y`` could be mistaken for one."""
    stride = (len(y) // 64) | 1
    sample = np.abs(residuals[::stride]) + 1e-3 * np.abs(y[::stride])
    sample.sort()
    typical = sample[3 * len(sample) // 4]
    if typical > 1e-9 * sample[-1]:
        return float(typical)
    # Most rows lie on the fit, or one is far from it; the outcomes tell which.
    return float(max(typical, 1e-3 * np.median(np.abs(y[y != 0])))) if y.any() else 1.0


def jitter(count: int, scale: float) -> FloatArray:
    """Return fixed noise far below the residuals' scale and above their rounding error."""
    noise = NOISE if count <= len(NOISE) else np.random.default_rng(0).uniform(-1.0, 1.0, count)
    return (0.1 * ZERO * scale) * noise[:count]
