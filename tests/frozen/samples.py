"""The data of the frozen fits. A change to a sample changes every fit that reads it.

The numbers of rows keep q times n from being whole, so that rounding never picks among tied fits.
"""

import numpy as np
import pandas as pd
from scipy.special import expit


def trial(size=803, strength=2.0):
    """An offer z of a treatment d, with a dose, more instruments, weights and two clusterings."""
    rng = np.random.default_rng(0)
    x, x2, u, v, s, s2, noise = rng.standard_normal((7, size))
    b, z2 = rng.integers(2, size=(2, size))
    town, cohort, region = (rng.integers(count, size=size) for count in (60, 35, 3))
    z = 1 * (rng.random(size) < expit(0.4 * x))
    d = 1 * (strength * (z - 0.5) + 0.5 * (z2 - 0.5) + 0.5 * u + 0.8 * v > 0)
    dose = s + 0.6 * s2 + 0.5 * u + 0.5 * v
    untreated = 10 + 0.5 * x + 0.3 * b + 0.2 * rng.standard_normal(60)[town] + u
    columns = {
        "y": untreated + d * (1 + 0.3 * u),
        "y_dose": untreated + dose * (0.5 + 0.05 * u),
        "d": d,
        "taken": d * z,
        "dose": dose,
        "z": z,
        "z2": z2,
        "s": s,
        "s2": s2,
        "x": x,
        "x2": x2,
        "b": b,
        "u": u,
        "noise": noise,
        "region": np.array(["east", "north", "west"])[region],
        "town": town,
        "cohort": cohort,
        "w": rng.uniform(0.5, 2, size),
        "report": np.where(rng.random(size) < 0.05, 1 - d, d),
        "second": np.where(rng.random(size) < 0.1, 1 - d, d),
    }
    return pd.DataFrame(columns)


def altered(size=803, strength=2.0, **columns):
    """Return a maker of the trial with these columns assigned, in this order."""
    return lambda: trial(size, strength).assign(**columns)


def panel(firms=41, years=19):
    """A continuous treatment that moves with the firm's effect and widens the outcome's spread."""
    rng = np.random.default_rng(1)
    size = firms * years
    firm, year = np.divmod(np.arange(size), years)
    quality = rng.standard_normal(firms)[firm]
    x, z, z2, u, v = rng.standard_normal((5, size))
    d = z + 0.5 * z2 + 0.5 * quality + 0.4 * u + 0.5 * v
    y = d + x + quality + 0.3 * rng.standard_normal(years)[year] + u * np.exp(0.15 * d)
    columns = {"y": y, "d": d, "x": x, "z": z, "z2": z2, "u": u, "quality": quality}
    weights = {"w": rng.uniform(0.5, 2, size), "firm_w": rng.uniform(0.5, 2, firms)[firm]}
    return pd.DataFrame(columns).assign(firm=firm, year=year, **weights)


def tall():
    """Enough rows for the search and the sandwich that serve millions."""
    rng = np.random.default_rng(2)
    size = 2_100_001
    x, z, u, v = rng.standard_normal((4, size))
    d = z + 0.5 * u + 0.5 * v
    columns = {"y": d + x + u, "d": d, "z": z, "x": x, "w": rng.uniform(0.5, 2, size)}
    return pd.DataFrame(columns)


def on_dask(sample):
    """Return a maker of the sample as a Dask frame."""

    def make():
        import dask.dataframe as dd

        return dd.from_pandas(sample(), npartitions=3)

    return make


def fay_factors(size=803):
    """Eight replicates for rho = 0.5, which average to one in every row."""
    half = np.random.default_rng(3).choice([0.5, 1.5], size=(size, 4))
    return np.hstack([half, 2 - half])


def many_instruments():
    rng = np.random.default_rng(4)
    judge = rng.integers(80, size=1201)
    u, v = rng.standard_normal((2, 1201))
    d = 0.35 * rng.standard_normal(80)[judge] + 0.9 * u + 0.4 * v
    return pd.DataFrame({"y": d + u, "d": d, "judge": judge, "town": np.arange(1201) % 60})


def offered_by(chance, size=1501, strength=2.0, outcome=lambda rows: 0):
    """Return a maker of the trial with this chance of an offer, and a further outcome term."""

    def make():
        rows = trial(size)
        rng = np.random.default_rng(5)
        z = 1 * (rng.random(size) < chance(rows))
        d = 1 * (strength * (z - 0.5) + 0.5 * rows["u"] + 0.8 * rows["noise"] > 0)
        return rows.assign(z=z, d=d, y=10 + d + 0.5 * rows["x"] + rows["u"] + outcome(rows))

    return make
