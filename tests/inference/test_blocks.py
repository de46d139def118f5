"""Sums over many blocks of rows give what one block does."""

import numpy as np
import pandas as pd
import pytest

from qtreg import IVQR, QuantReg
from qtreg._fast import thread_blocks
from qtreg._rows import merge_all
from qtreg.inference import blocks
from qtreg.inference.density import KERNELS, Density
from qtreg.models.shared.first_stage import TailSums

pytestmark = pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
SIZE = 12_000
QUANTILES = np.arange(1, 15) / 15
# The passes are shared by Powell's sandwich, which the default takes only among millions of rows.
TEXTBOOK = {"small_sample": False}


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


def share_passes(monkeypatch):
    """Cut small data into many blocks, and return the list of the passes that follow."""
    passes = []
    total = thread_blocks.ThreadBlocks.total
    monkeypatch.setattr(
        thread_blocks.ThreadBlocks, "total", lambda *a: passes.append(a) or total(*a)
    )
    monkeypatch.setattr(thread_blocks, "LEAST_ROWS", 0)
    monkeypatch.setattr("qtreg._rows._NUMBERS_FOR_THREADS", 0)
    return passes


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
    cov_type = "cluster" if "groups" in options else "robust"
    options = {"cov_type": cov_type, "cov_kwds": options | TEXTBOOK}
    alone = model.fit(QUANTILES, **options)
    passes = share_passes(monkeypatch)
    pd.testing.assert_frame_equal(model.fit(QUANTILES, **options).bse, alone.bse, rtol=1e-9)
    # One pass finds the quartiles of each group of quantiles. Those with reaches are the kernel's.
    assert sum(len(arguments) == 2 for arguments in passes) == 2


@pytest.mark.parametrize("kind", ["plain", "weighted"])
def test_the_default_errors_hardly_move_where_the_passes_become_shared(kind, monkeypatch):
    model = QuantReg.from_formula("y ~ d + x", sample(kind), weights="w")
    steady = model.fit([0.3, 0.6])
    share_passes(monkeypatch)
    pd.testing.assert_frame_equal(model.fit([0.3, 0.6]).bse, steady.bse, rtol=0.02)


@pytest.mark.parametrize("cov_type", ["robust", "iid"])
def test_brackets_that_miss_the_quartiles_are_widened(cov_type, monkeypatch):
    model = QuantReg.from_formula("y ~ d + x", sample("heavy"))
    alone = model.fit([0.3, 0.6], cov_type=cov_type, cov_kwds=TEXTBOOK)
    passes = share_passes(monkeypatch)
    monkeypatch.setattr(blocks, "_MARGIN", 1e-3)
    shared = model.fit([0.3, 0.6], cov_type=cov_type, cov_kwds=TEXTBOOK)
    pd.testing.assert_frame_equal(shared.bse, alone.bse, rtol=1e-9)
    assert len(passes) == 4


def test_pooled_residuals_keep_their_quantiles():
    rng = np.random.default_rng(0)
    values, weights = rng.random((2, 200, 1000))
    pooled = merge_all(
        blocks.QuartileBracket(0.0, *each, 4096) for each in zip(values, weights, strict=True)
    )
    assert len(pooled.values) <= 4096
    exact = np.quantile(values, 0.3, weights=weights, method="inverted_cdf")
    # A pool holds a 1,024th of the weight.
    assert pooled.quantile(0.3, weights.sum()) == pytest.approx(exact, abs=1 / 1024)


def test_strength_in_a_tail_is_a_squared_t_and_zero_without_variation():
    rng = np.random.default_rng(0)
    fitted, noise, weights = rng.random((3, 4, 50))
    actual = fitted + noise
    parts = weights.copy()
    for each in (fitted, actual):
        parts *= each - np.average(each, weights=weights)
    sums = merge_all(map(TailSums.of, fitted, actual, weights))
    assert sums.strength == pytest.approx(parts.size * parts.mean() ** 2 / parts.var(), rel=1e-10)
    for level in rng.random(20):
        assert TailSums.of(fitted[0], np.full(50, level), weights[0]).strength == 0


@pytest.mark.parametrize("kernel", KERNELS)
def test_no_kernel_reaches_further_than_it_says(kernel):
    density = Density(kernel)
    assert density.at_zero(density.reach * np.linspace(1.0001, 5, 100), 1.0).max() < 1e-17
