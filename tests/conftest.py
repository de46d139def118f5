import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    # Test workers already fill the cores, and small products lose time to threads.
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def reference():
    """Read a file of reference data, or skip the test when the folder is absent."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("QTREG_REFERENCE_DATA", default))
    if not folder.is_dir():
        pytest.skip("no reference data: set QTREG_REFERENCE_DATA to the folder that holds it")
    return lambda name: pd.read_csv(folder / name)


@pytest.fixture(scope="session")
def pension(reference):
    return reference("pension.csv")


@pytest.fixture(scope="session")
def jtpa(reference):
    return reference("jtpa.csv")
