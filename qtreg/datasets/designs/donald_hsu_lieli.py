"""The designs of Donald, Hsu and Lieli (2012, section 5)."""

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
    x, error, taste, draw = rng.random((4, size))
    z = propensity(x) > draw
    d = z & (confounding * error + (1 - confounding) * taste > 0.25 + 0.5 * x)
    return pd.DataFrame({"y": ~d * (x + error), "d": d, "z": z, "x": x}, dtype=float)
