import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from qtreg import MisclassifiedIVQR


def simulate(size, rates, seed=0):
    """Draw a design with an effect of 1 at the median, and compliers enough for bounded sets."""
    rng = np.random.default_rng(seed)
    z, x = rng.integers(2, size=size), rng.standard_normal(size)
    error, noise = rng.standard_normal((2, size))
    treated = 2.4 * z - 1.2 + 0.5 * error + 0.866 * noise > 0

    return pd.DataFrame().assign(
        y=(1 + 0.2 * error) * treated + 0.5 * x + error,
        d=1.0 * (treated ^ (rng.random(size) < np.where(treated, rates[1], rates[0]))),
        v=1.0 * (treated ^ (rng.random(size) < 0.1)),
        z=z,
        x=x,
        noise=rng.standard_normal(size),
    )


@pytest.fixture(scope="session")
def draw():
    return simulate


@pytest.fixture(scope="session")
def data():
    return simulate(1000, (0.1, 0.1))


@pytest.fixture(scope="session")
def fit():
    def fit(data, formula="y ~ d | z + x", weights=None, **options):
        return MisclassifiedIVQR.from_formula(formula, data, weights=weights).fit(**options)

    return fit


@pytest.fixture(scope="session")
def results(fit, data):
    return fit(data, q=[0.4, 0.5, 0.6])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
