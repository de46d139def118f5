import numpy as np
import pytest

from benchmarks.designs import donald_hsu_lieli as designs


@pytest.fixture(scope="session")
def data():
    rng = np.random.default_rng(0)
    frame = designs.simulate_confounded(800, rng, curved=True)
    return frame.assign(
        w=rng.uniform(0.5, 2, 800), cell=np.floor(frame.x), site=np.arange(800) // 8
    )


@pytest.fixture(scope="session")
def one_sided():
    rng = np.random.default_rng(0)
    frame = designs.simulate_test(1500, rng)
    return frame.assign(w=rng.uniform(0.5, 2, 1500), g=rng.integers(0, 2, 1500), v=rng.random(1500))
