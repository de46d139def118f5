"""Each fast form of the search finds what the plain one does."""

import numpy as np
import pandas as pd
import pytest

from qtreg import IVQR, QuantReg
from qtreg._fast import root_loops, root_searches
from qtreg._fast import tall_roots as tall
from qtreg.matrix import dense, sparse
from tests.oracles import check_loss, highs

pytestmark = pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
QUANTILES = [0.1, 0.5, 0.8]


def sample(size, kind="plain", seed=0):
    rng = np.random.default_rng(seed)
    x, error, taste = rng.standard_normal((3, size))
    z = rng.integers(2, size=size)
    d = ((0.3 if kind == "weak" else 2) * (z - 0.5) + 0.6 * error + taste > 0) * 1.0
    if kind == "skewed":
        x = np.exp(2 * x)
        error = rng.standard_cauchy(size)
    y = d * (1 + 0.2 * error) + x + error
    if kind == "heaped":
        x = x.round()
        y = y.round(1)
    if kind == "distant":
        x = x + 2e7
    columns = {"y": y, "d": d, "z": z, "x": x, "w": rng.uniform(0.1, 3, size)}
    return pd.DataFrame(columns).assign(g=rng.integers(40, size=size))


@pytest.mark.parametrize("scheme", ["bayesian", "empirical"])
@pytest.mark.parametrize("kind", ["plain", "weak", "skewed", "heaped", "distant"])
def test_compiled_draws_find_the_roots_of_the_plain_search(kind, scheme, monkeypatch):
    model = IVQR.from_formula("y ~ d | z + x", sample(3000, kind), weights="w")
    # The last quantile starts inside the window of the one before.
    results = model.fit([*QUANTILES, 0.801])
    ends = []
    search = root_loops.search
    monkeypatch.setattr(root_loops, "search", lambda *args: ends.append(search(*args)) or ends[-1])

    def errors():
        return results.get_robustcov_results("bootstrap", reps=12, scheme=scheme).bse

    compiled = errors()
    assert np.count_nonzero(ends) > len(ends) / 2
    monkeypatch.setattr(root_searches, "_MOST_ROWS", 0)
    pd.testing.assert_frame_equal(compiled, errors(), rtol=1e-6)


@pytest.mark.parametrize("kind", ["plain", "skewed", "heaped"])
def test_shared_passes_give_certified_roots_beside_the_plain_ones(kind, monkeypatch):
    data = sample(120_000, kind)
    plain = IVQR.from_formula("y ~ d | z + x", data, weights="w").fit(QUANTILES)
    found = {}
    search = tall.search_tall
    monkeypatch.setattr(tall, "search_tall", lambda *args: found.update(search(*args)) or found)
    monkeypatch.setattr(tall, "LEAST_ROWS", 0)
    monkeypatch.setattr(tall, "_MOST_NEAR", 1.0)
    monkeypatch.setattr(dense, "_TOO_LONG_TO_COPY", 0)
    monkeypatch.setattr(dense, "_COPY_UP_TO_CELLS", 0)
    shared = IVQR.from_formula("y ~ d | z + x", data, weights="w").fit(QUANTILES)
    # A pilot sample can be too poor for the other kinds, which then take the plain search.
    assert len(found) == len(QUANTILES) or kind != "plain"
    assert ((shared.params - plain.params) / plain.bse).abs().to_numpy().max() < 0.1
    pd.testing.assert_frame_equal(shared.bse, plain.bse, rtol=0.01)
    for q in QUANTILES:
        # At a root, the instrument cannot lower the check loss.
        rest = data.assign(y=shared.resid[q])
        free = QuantReg.from_formula("y ~ z + x", rest, weights="w").fit(q, cov_type="none")
        losses = [check_loss(each, q, data["w"]) for each in (rest["y"], free.resid)]
        assert losses[0] == pytest.approx(losses[1], rel=1e-12)


@pytest.mark.parametrize("kind", ["plain", "heaped"])
def test_sparse_dummies_change_nothing(kind, monkeypatch):
    data = sample(25_000, kind)
    stored = IVQR.from_formula("y ~ d | z + x + C(g)", data).fit(QUANTILES[:2])
    monkeypatch.setattr(sparse, "_LEAST_CELLS", 0)
    # The heaped data have few distinct regressors, which are then merged.
    monkeypatch.setattr(sparse, "_LEAST_ROWS_TO_MERGE", 0)
    compressed = IVQR.from_formula("y ~ d | z + x + C(g)", data).fit(QUANTILES[:2])
    assert compressed._record.live.estimate.moments[0].instruments.has_cheap_gram
    pd.testing.assert_series_equal(compressed.params.loc["d"], stored.params.loc["d"], rtol=1e-7)
    pd.testing.assert_series_equal(compressed.bse.loc["d"], stored.bse.loc["d"], rtol=1e-6)


@pytest.mark.parametrize(("level", "is_merged"), [(1.0, True), (1e18, False)])
def test_only_rows_that_are_equal_are_merged(level, is_merged, monkeypatch):
    monkeypatch.setattr(sparse, "_LEAST_ROWS_TO_MERGE", 0)
    rng = np.random.default_rng(0)
    x = np.column_stack([np.full(900, level), rng.integers(2, size=(900, 3))])
    arguments = rng.normal(size=900), rng.random(900), 0.3, np.array([0.0, 1.0, -1.0, 0.5])
    matrix = sparse.sparse_columns(dense.DenseMatrix(x), slice(None))
    found = matrix.check_loss_pass(*arguments)
    assert (matrix._alike is not None) == is_merged
    for ours, plain in zip(found, dense.DenseMatrix(x).check_loss_pass(*arguments), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-10)


@pytest.mark.parametrize("q", [0.1, 0.5])
def test_a_wide_fit_from_a_band_of_rows_has_the_loss_of_highs(q):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(1500), rng.exponential(size=(1500, 149)) ** 1.5])
    y = x.sum(axis=1) + rng.standard_t(3, 1500) * (0.3 + x[:, 1])
    weights = np.ones(1500)
    ours = QuantReg(y, x).fit(q, cov_type="none").resid
    assert check_loss(ours, q, weights) == pytest.approx(highs(x, y, q, weights)[1], rel=1e-9)
