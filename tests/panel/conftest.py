import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def panel():
    """Sixty firms of unequal size over eight years, with a constant effect of one."""
    rng = np.random.default_rng(18)
    size = 1500
    firm = rng.integers(60, size=size)
    year = rng.integers(8, size=size)
    effect = rng.standard_normal(60)[firm]
    x, z, z2, error, taste, other = rng.standard_normal((6, size))
    d = z + 0.3 * z2 + effect + 0.6 * error + taste
    y = d + x + 2 * effect + year / 4 + error
    columns = {"y": y, "d": d, "x": x + effect, "z": z + effect, "z2": z2, "firm": firm}
    on = (z2 + 0.5 * error + other > 0) * 1.0
    return pd.DataFrame(columns).assign(year=year, on=on, w=rng.uniform(0.5, 2, size))
