"""The designs of Donald, Hsu and Lieli (2012, section 5).

X, e, v and U are independent and uniform on (0, 1), and Z = 1{q(X) > U} for a propensity score q.

    table 1    D = Z 1{X > e},                              Y = D (X + e)
    table 2    D = Z 1{a e + (1 - a) v > 0.25 + 0.5 X},     Y = (1 - D) (X + e)
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from qtreg._typing import FloatArray

FORMULA = "y ~ d | z | x"
LATE = 1.0


def propensity(x: FloatArray, curved: bool = False) -> FloatArray:
    """Return the paper's nearly linear score, or its curved one."""
    return 0.5 * expit(-33 * x + 85 * x**2 - 55 * x**3) + 0.25 if curved else expit(x - 1)


def simulate_late(size: int, rng: np.random.Generator, curved: bool = False) -> pd.DataFrame:
    """Draw a sample of table 1, in which the effect on compliers is ``LATE``."""
    x, error, draw = rng.random((3, size))
    z = propensity(x, curved) > draw
    d = z & (x > error)
    return pd.DataFrame({"y": d * (x + error), "d": d, "z": z, "x": x}, dtype=float)


def simulate_test(size: int, rng: np.random.Generator, confounding: float = 0.0) -> pd.DataFrame:
    """Draw a sample of table 2. ``confounding`` is its a, the weight of the error in take-up."""
    x, error, v, draw = rng.random((4, size))
    z = propensity(x) > draw
    d = z & (confounding * error + (1 - confounding) * v > 0.25 + 0.5 * x)
    return pd.DataFrame({"y": ~d * (x + error), "d": d, "z": z, "x": x}, dtype=float)


def effect_on_treated() -> float:
    """Return the true ATT of ``simulate_test`` without confounding."""
    x = (np.arange(10_000) + 0.5) / 10_000
    return -0.5 - float(np.average(x, weights=propensity(x) * (0.75 - 0.5 * x)))


def simulate_confounded(
    size: int, rng: np.random.Generator, curved: bool = False, compliers: float = 0.5
) -> pd.DataFrame:
    """Draw a harder sample than the paper's: a confounded instrument, and always-takers.

    The controls are ``x`` and the dummy ``g``. The effect on compliers is ``LATE``, and larger
    where the instrument is likelier. With ``curved``, no linear model of either step is right.
    """
    x = rng.uniform(-1.5, 1.5, size)
    g = rng.random(size) < 0.5
    curvature = curved * (x**2 - 0.75)
    score = expit(0.7 * x + 0.6 * (g - 0.5) + 0.8 * curvature)
    z = rng.random(size) < score
    kind = rng.random(size)
    always = kind < (1 - compliers) / 2
    never = kind > (1 + compliers) / 2
    d = always | (z & ~never)
    y = (
        x
        + g
        + curvature
        + 1.0 * always
        - 0.5 * never
        + d * (LATE + 0.5 * x)
        + rng.standard_normal(size)
    )
    return pd.DataFrame({"y": y, "d": d, "z": z, "x": x, "g": g, "score": score}, dtype=float)
