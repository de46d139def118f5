"""The design of Ura (2019, section 6.2).

X holds a constant and four standard normals, b = -(1/2, 1/4, ..., 1/10), and Z is 0 or 1 with equal
probability. With standard normal errors U and V whose correlation is 0.5,

    D* = 1{Z + X'b + V > 0},    Y = exp(Phi(U) - 0.5) D* + X'b + U.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr

from qtreg._typing import FloatArray

FORMULA = "y ~ d | z | x1 + x2 + x3 + x4"
_BETA = -1 / np.array([2.0, 4.0, 6.0, 8.0, 10.0])


def effect(q: FloatArray) -> FloatArray:
    """Return the true effect at the given quantiles."""
    return np.exp(np.asarray(q) - 0.5)


def simulate(
    size: int,
    rng: np.random.Generator,
    rates: tuple[float, float] = (0.0, 0.0),
    effect: Callable[[FloatArray], FloatArray] = effect,
    endogeneity: float = 0.5,
) -> pd.DataFrame:
    """Draw a sample in which ``d`` misreports ``d_true``, at ``rates[0]`` where that is 0.

    ``effect`` maps a rank to the treatment effect, and ``endogeneity`` is the correlation of the
    two errors; the defaults are the paper's.
    """
    z = rng.random(size) < 0.5
    controls = rng.standard_normal((size, 4))
    error, noise = rng.standard_normal((2, size))
    selection_error = endogeneity * error + np.sqrt(1 - endogeneity**2) * noise
    index = _BETA[0] + controls @ _BETA[1:]
    treated = z + index + selection_error > 0
    misreported = rng.random(size) < np.where(treated, rates[1], rates[0])
    columns = {
        "y": effect(ndtr(error)) * treated + index + error,
        "d": treated ^ misreported,
        "d_true": treated,
        "z": z,
        **{f"x{number}": column for number, column in enumerate(controls.T, start=1)},
    }
    return pd.DataFrame(columns, dtype=float)
