import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import ndtr

from qtreg.errors import OptionError
from qtreg.smoothers.distribution import (
    LINKS,
    DistributionRegression,
    QuantileDistribution,
    choose_thresholds,
)

FAMILIES = {
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "linear": sm.families.Gaussian(),
}


def sample(size=700, width=5):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(size), rng.standard_normal((size, width - 1))])
    y = 0.5 * x.sum(axis=1) + rng.standard_normal(size)
    return y, x, rng.uniform(0.2, 2, size)


def glm_cdf(y, x, weights, thresholds, link, at):
    models = [sm.GLM(1.0 * (y <= t), x, FAMILIES[link], var_weights=weights) for t in thresholds]
    fits = np.column_stack([model.fit(tol=1e-12).predict(at) for model in models])
    return np.sort(fits.clip(0, 1), axis=1)


@pytest.mark.parametrize("width", [1, 2, 5, 11])
@pytest.mark.parametrize("link", LINKS)
def test_agrees_with_statsmodels_on_chosen_rows(link, width):
    y, x, weights = sample(width=width)
    rows, thresholds = np.arange(len(y)) % 5 > 0, np.quantile(y, [0.1, 0.3, 0.32, 0.8])
    fit = DistributionRegression(y, x, weights, thresholds, link, rows)
    expected = glm_cdf(y[rows], x[rows], weights[rows], thresholds, link, x)
    np.testing.assert_allclose(fit.cdf(x), expected, atol=1e-5)


@pytest.mark.parametrize("link", LINKS)
def test_a_refit_is_within_a_sliver_of_the_sampling_error(link):
    y, x, weights = sample()
    thresholds = np.quantile(y, np.linspace(0.05, 0.95, 10))
    fit = pickle.loads(pickle.dumps(DistributionRegression(y, x, weights, thresholds, link)))
    before, drawn = fit.cdf(x), weights * np.random.default_rng(1).poisson(1, len(y))
    held = drawn > 0
    exact = glm_cdf(y[held], x[held], drawn[held], thresholds, link, x)
    assert np.std(fit.refit(drawn).cdf(x) - exact) < 0.02 * np.std(before - exact)
    np.testing.assert_array_equal(fit.cdf(x), before)


@pytest.mark.parametrize("method", [*LINKS, "qr"])
def test_saturated_controls_give_empirical_distributions(method):
    rng = np.random.default_rng(2)
    group = rng.integers(4, size=600)
    # The groups barely overlap, so most thresholds separate; one group is absent from the rows.
    y, x, rows = 3 * group + rng.standard_normal(600), np.eye(4)[group], group != 2
    weights = np.ones(600)
    thresholds = choose_thresholds(y, weights, 40)
    if method == "qr":
        fit, tolerance = QuantileDistribution(y, x, weights, thresholds, 100, rows), 0.01
    else:
        fit, tolerance = DistributionRegression(y, x, weights, thresholds, method, rows), 1e-6
    fitted = fit.cdf(np.eye(4))
    for level in (0, 1, 3):
        expected = (y[group == level, None] <= thresholds).mean(axis=0)
        np.testing.assert_allclose(fitted[level], expected, atol=tolerance)
    assert np.isfinite(fitted).all()


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_complete_separation_depends_on_neither_order_nor_units(link):
    _, x, weights = sample(200, 3)
    y, thresholds = x[:, 1] + x[:, 2], np.linspace(-5, 5, 21)
    fitted = DistributionRegression(y, x, weights, thresholds, link).cdf(x)
    np.testing.assert_array_equal(fitted > 0.5, y[:, None] <= thresholds)
    moved = x * [1, 1e6, 1e-4] + [0, 3e7, 0]
    again = DistributionRegression(y[::-1], moved[::-1], weights[::-1], thresholds, link)
    np.testing.assert_allclose(again.cdf(moved), fitted, atol=1e-5)


def test_quantile_regressions_recover_a_normal_law():
    y, x, weights = sample(20_000, 2)
    thresholds, at = np.linspace(-1, 2, 7), np.array([[1.0, -1.0], [1.0, 0.5]])
    fitted = QuantileDistribution(y, x, weights, thresholds, 50).cdf(at)
    truth = ndtr(thresholds - 0.5 * at.sum(axis=1, keepdims=True))
    # Four standard errors of a probability at x = -1, plus half a slice.
    np.testing.assert_allclose(fitted, truth, atol=4 * 0.5 * np.sqrt(2.5 / 20_000) + 0.01)


@pytest.mark.parametrize("kind", [DistributionRegression, QuantileDistribution])
def test_no_rows_or_no_weight_give_zero(kind):
    y, x, weights = sample(50, 2)
    thresholds = choose_thresholds(y, weights, 5)
    assert not kind(y, x, weights, thresholds, rows=y > 99).cdf(x).any()
    assert not kind(y, x, weights, thresholds).refit(0 * weights).cdf(x).any()


def test_thresholds_isolate_a_mass_point_and_end_at_the_largest_outcome():
    y = np.concatenate([-np.arange(1.0, 26), np.zeros(50), np.arange(1.0, 26)])
    chosen = choose_thresholds(y, np.ones(100), 10)
    assert chosen.tolist() == [-16, -6, -1, 0, 5, 15, 25]
    assert choose_thresholds(y, np.ones(100), [3, -99, 1, 3, 99]).tolist() == [1, 3, 25]


@pytest.mark.parametrize("grid", [1, 2.5, True, "many", [], [np.nan], [1e9], 10**6])
def test_bad_grids_are_refused(grid):
    with pytest.raises(OptionError, match="grid"):
        choose_thresholds(np.arange(9.0), np.ones(9), grid)
