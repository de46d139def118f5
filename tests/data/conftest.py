import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def data():
    rng, size = np.random.default_rng(0), 400
    z, x, error = rng.integers(0, 2, size), rng.uniform(1, 5, size), rng.normal(size=size)
    d = (z + 0.2 * error + 0.3 * rng.normal(size=size) > 0.5).astype(int)
    columns = {"y": 10 + d + x + error, "d": d, "z": z, "z2": d + rng.normal(size=size), "x": x}
    further = {"k": rng.integers(1, 4, size), "g": rng.choice(list("abc"), size)}
    return pd.DataFrame({**columns, **further, "w": rng.uniform(0.5, 2, size)})
