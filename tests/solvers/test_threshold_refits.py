"""Refits of all thresholds together, against fresh fits of each."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.special import expit

from qtreg._fast.tiles import logistic, out_of_blocks
from qtreg.smoothers.distribution import DistributionRegression

SIZE = 700


def sample():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(SIZE), rng.standard_normal((SIZE, 6)), rng.random(SIZE) < 0.02])
    return x[:, 1] + rng.logistic(size=SIZE), x


def losses(fit, y, x, weights):
    signs = np.where(y[:, None] <= fit.thresholds, 1, -1)
    return weights @ np.logaddexp(0, -signs * fit.index(x))


def test_the_logistic_function_is_exact_to_rounding():
    index = np.append(np.linspace(-45, 45, 901), [-np.inf, np.inf])
    np.testing.assert_allclose([logistic(each) for each in index], expit(index), 0, 1e-14)


def test_a_tight_refit_is_the_fresh_fit(monkeypatch):
    monkeypatch.setattr("qtreg.smoothers.distribution._REFIT_TOLERANCE", 1e-14)
    y, x = sample()
    x = x[:, :-1]
    thresholds = np.quantile(y, np.linspace(0.1, 0.9, 9))
    weights = np.random.default_rng(1).poisson(1, SIZE).astype(float)
    refit = DistributionRegression(y, x, np.ones(SIZE), thresholds).refit(weights)
    fresh = DistributionRegression(y, x, weights, thresholds)
    np.testing.assert_allclose(refit.cdf(x), fresh.cdf(x), atol=1e-6)


def test_no_refit_is_wrecked_where_a_threshold_separates_the_rows():
    y, x = sample()
    ordered = np.sort(y)
    thresholds = np.concatenate([ordered[:12], ordered[-13:-1]])
    fit = DistributionRegression(y, x, np.ones(SIZE), thresholds)
    for weights in np.random.default_rng(1).standard_exponential((20, SIZE)):
        before, after = (losses(each, y, x, weights) for each in (fit, fit.refit(weights)))
        assert (after < before + 0.1).all()


def test_threads_share_a_fit_without_changing_any_refit():
    y, x = sample()
    thresholds = np.quantile(y, np.linspace(0.01, 0.99, 30))
    shared, own = (DistributionRegression(y, x, np.ones(SIZE), thresholds) for _ in range(2))
    draws = np.random.default_rng(1).standard_exponential((8, SIZE))
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda weights: shared.refit(weights).state, draws))
    np.testing.assert_array_equal(found, [own.refit(weights).state for weights in draws])


@pytest.mark.parametrize("count", [1, 2, 7, 64, 101])
def test_log_odds_are_those_of_the_rearranged_distribution(count):
    y, x = sample()
    fit = DistributionRegression(y, x, np.ones(SIZE), np.linspace(-9, 9, count))
    found = expit(out_of_blocks(fit.log_odds(fit.tiled(x)), SIZE))
    np.testing.assert_allclose(found, fit.cdf(x), atol=1e-12)


@pytest.mark.parametrize("flaw", ["open direction", "outlier"])
def test_a_quick_refit_is_near_the_exact_one_where_the_likelihood_is_flat(flaw, monkeypatch):
    rng = np.random.default_rng(0)
    size = 20_000
    x = np.column_stack([np.ones(size), rng.standard_normal((size, 4))])
    y = x[:, 1] + rng.logistic(size=size)
    rows = rng.random(size) < 0.7
    if flaw == "outlier":
        x[y.argmax(), 1] = 999_999
    else:
        # The dummy never varies among the fitted rows, so only the penalty places the others.
        x = np.column_stack([x, ~rows])
    fit = DistributionRegression(y, x, np.ones(size), np.quantile(y, [0.1, 0.5, 0.9]), rows=rows)
    weights = rng.standard_exponential(size)
    quick = fit.refit(weights).cdf(x)
    monkeypatch.setattr("qtreg.smoothers.distribution._REFIT_TOLERANCE", 1e-14)
    fit._warm_start = None
    exact = fit.refit(weights).cdf(x)
    assert np.abs(quick - exact).max() < 0.05 * np.abs(exact - fit.cdf(x)).max()
