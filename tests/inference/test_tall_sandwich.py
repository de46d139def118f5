"""The passes that all quantiles share give the sandwich of each quantile alone."""

import numpy as np
import pandas as pd
import pytest

from qtreg import IVQR, QuantReg
from qtreg.inference import sandwich, tall_sandwich
from qtreg.inference.density import KERNELS, Density

pytestmark = pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
SIZE = 12_000
QUANTILES = np.arange(1, 15) / 15


def sample(kind):
    rng = np.random.default_rng(0)
    x, error, taste = rng.standard_normal((3, SIZE))
    z = rng.integers(2, size=SIZE)
    d = 1.0 * (2 * z - 1 + error + taste > 0)
    y = d + x + (rng.standard_cauchy(SIZE) if kind == "heavy" else error)
    if kind == "heaped":
        x, y = x.round(), y.round()
    weights = np.exp(error) if kind == "weighted" else 1.0
    return pd.DataFrame({"y": y, "d": d, "z": z, "x": x, "w": weights, "g": np.arange(SIZE) % 90})


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("plain", {}),
        ("heavy", {}),
        ("heaped", {}),
        ("weighted", {}),
        ("plain", {"kernel": "gaussian", "bandwidth": "sd"}),
        ("plain", {"kernel": "uniform", "bandwidth": list(QUANTILES)}),
        ("plain", {"bandwidth": 1e-5}),
        ("heaped", {"groups": "g"}),
    ],
)
@pytest.mark.parametrize("estimator", [QuantReg, IVQR])
def test_shared_passes_change_no_standard_error(estimator, kind, options, monkeypatch):
    formula = "y ~ d | z + x" if estimator is IVQR else "y ~ d + x"
    model = estimator.from_formula(formula, sample(kind), weights="w")
    options = {"cov_type": "cluster" if "groups" in options else "robust", "cov_kwds": options}
    alone = model.fit(QUANTILES, **options)
    found = {}
    passes = sandwich._in_shared_passes
    monkeypatch.setattr(sandwich, "_in_shared_passes", lambda *a: found.update(passes(*a)) or found)
    monkeypatch.setattr(tall_sandwich, "LEAST_ROWS", 0)
    monkeypatch.setattr("qtreg._rows._NUMBERS_FOR_THREADS", 0)
    pd.testing.assert_frame_equal(model.fit(QUANTILES, **options).bse, alone.bse, rtol=1e-9)
    # A heap on a quartile, or a kernel that must widen, is left to the plain sandwich.
    if kind != "heaped" and options["cov_kwds"].get("bandwidth") != 1e-5:
        assert len(found) == alone.converged.sum()


@pytest.mark.parametrize("kernel", KERNELS)
def test_no_kernel_reaches_further_than_it_says(kernel):
    density = Density(kernel)
    assert density.at_zero(density.reach * np.linspace(1.0001, 5, 100), 1.0).max() < 1e-17
