"""Designs that satisfy the model of Chernozhukov and Hansen (2001), with known effects."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qtreg._typing import FloatArray

RANK_DEPENDENT_AVERAGE = 1.0


def effect(q: FloatArray | float) -> FloatArray:
    """Return the effect of each treatment in ``several_treatments``."""
    return 1 + 0.1 * ndtri(q)


def several_treatments(size: int, rng: np.random.Generator, count: int) -> tuple[str, pd.DataFrame]:
    """Draw treatments ``d``, ``d2``, ..., by turns binary and positive, one instrument each."""
    error, x = rng.standard_normal((2, size))
    instruments = rng.standard_normal((count, size))
    index = instruments + 0.2 * instruments.sum(axis=0) + 0.5 * error + 0.3 * x
    index += rng.standard_normal((count, size))
    names = ["d", *(f"d{number}" for number in range(2, count + 1))]
    treatments = {
        name: np.logaddexp(0, row) if position % 2 else 1.0 * (row > 0)
        for position, (name, row) in enumerate(zip(names, index, strict=True))
    }
    named_instruments = {f"z{number}": row for number, row in enumerate(instruments, start=1)}
    y = sum(treatments.values()) * (1 + 0.1 * error) + x + error
    formula = f"y ~ {' + '.join(names)} | {' + '.join(named_instruments)} | x"
    return formula, pd.DataFrame({"y": y, "x": x, **treatments, **named_instruments})


def three_instruments(
    size: int,
    rng: np.random.Generator,
    strength: float = 0.5,
    direct_effect: float = 0.0,
    heteroskedasticity: float = 0.0,
) -> tuple[str, pd.DataFrame]:
    """Draw a continuous treatment whose effect is 1 at every quantile.

    ``direct_effect`` makes the third instrument invalid. The error's scale is
    ``1 + heteroskedasticity * x``, where the control ``x`` is exponential.
    """
    error, noise, *z = rng.standard_normal((5, size))
    x = rng.exponential(size=size)
    d = strength * sum(z) + 0.3 * x + 0.8 * error + 0.6 * noise
    y = d + x + direct_effect * z[2] + (1 + heteroskedasticity * x) * error
    columns = {"y": y, "d": d, "x": x, "z1": z[0], "z2": z[1], "z3": z[2]}
    return "y ~ d | z1 + z2 + z3 | x", pd.DataFrame(columns)


def selection_on_gains(size: int, rng: np.random.Generator) -> tuple[str, pd.DataFrame]:
    """Draw a design like their example 4.1: the effect, 1 + rank's normal score, drives take-up.

    The outcome is normal with mean 0 and variance 2 without the treatment, and with mean 1 and
    variance 5 with it.
    """
    error, noise, x = rng.standard_normal((3, size))
    z = 1.0 * (rng.random(size) < 0.5)
    d = z * (0.5 * error + noise > -0.5)
    y = d * (RANK_DEPENDENT_AVERAGE + error) + x + error
    return "y ~ d | z | x", pd.DataFrame({"y": y, "d": d, "z": z, "x": x})


def unconditional_effect(q: FloatArray) -> FloatArray:
    """Return the unconditional quantile effects in ``selection_on_gains``."""
    return RANK_DEPENDENT_AVERAGE + (np.sqrt(5) - np.sqrt(2)) * ndtri(q)


def shared_shocks(
    size: int, rng: np.random.Generator, clusters: int = 100
) -> tuple[str, pd.DataFrame]:
    """Draw clusters ``g`` with a shock in the instrument and one in the error; the effect is 1."""
    group = np.arange(size) % clusters
    z, error = (
        rng.standard_normal((2, clusters))[:, group] + rng.standard_normal((2, size))
    ) / 2**0.5
    d = z + 0.5 * error + 0.5 * rng.standard_normal(size)
    return "y ~ d | z", pd.DataFrame({"y": d + error, "d": d, "z": z, "g": group})
