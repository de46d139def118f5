import numpy as np
import pytest
import statsmodels.api as sm

from qtreg.solvers.binary import LINKS, BinaryRegression

PEER_LINKS = {"logit": sm.families.links.Logit, "probit": sm.families.links.Probit}
pytestmark = pytest.mark.parametrize("link", LINKS)


def sample(size=800):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(size), rng.normal(size=(size, 2)), rng.random(size) < 0.05])
    return x, (x[:, 1] + rng.normal(size=size) > 0.3) * 1.0, rng.exponential(size=size)


def peer(x, y, weights, link):
    family = sm.families.Binomial(PEER_LINKS[link]())
    return sm.GLM(y, x, family, var_weights=weights).fit(tol=1e-13).params


@pytest.mark.parametrize("fractional", [False, True])
def test_agrees_with_statsmodels(link, fractional):
    x, y, weights = sample()
    y = 0.1 + 0.7 * y if fractional else y
    fit = BinaryRegression(x, weights, link).solve(y)
    assert fit.converged and not fit.separated
    np.testing.assert_allclose(fit.coef, peer(x, y, weights, link), atol=1e-6)


def test_a_large_sample_starts_from_a_pilot_and_ends_at_the_optimum(link):
    x, y, _ = sample(110_000)
    expected = {"logit": sm.Logit, "probit": sm.Probit}[link](y, x).fit(disp=0).params
    fit = BinaryRegression(x, np.ones(len(y)), link).solve(y)
    np.testing.assert_allclose(fit.coef, expected, atol=1e-8)


def test_units_change_nothing(link):
    x, y, weights = sample()
    plain = BinaryRegression(x, weights, link).solve(y)
    scaled = BinaryRegression(x * [1, 1e9, 1e-9, 1] + [0, 1e11, 0, 0], weights * 1e6, link).solve(y)
    np.testing.assert_allclose(scaled.fitted, plain.fitted, atol=1e-9)


def test_a_separated_category_is_reported_and_the_other_rows_are_fitted(link):
    x, y, weights = sample()
    rest = x[:, 3] == 0
    fit = BinaryRegression(x, weights, link).solve(y * rest)
    assert fit.converged and fit.separated
    assert fit.fitted[~rest].max() < 1e-9
    expected = peer(x[rest, :3], y[rest], weights[rest], link)
    np.testing.assert_allclose(fit.coef[:3], expected, atol=1e-6)


def test_a_start_from_a_completely_separated_fit_still_reaches_the_optimum(link):
    x, y, weights = sample()
    solver = BinaryRegression(x, weights, link)
    extreme = solver.solve((x[:, 1] < 0) * 1.0)
    assert extreme.separated
    assert solver.solve((x[:, 1] < 0) * 1.0, extreme.coef).separated
    np.testing.assert_allclose(solver.solve(y, extreme.coef).coef, solver.solve(y).coef, atol=1e-8)


def test_weights_that_empty_a_category_are_not_separation(link):
    x, y, weights = sample()
    solver, rest = BinaryRegression(x, weights, link), x[:, 3] == 0
    fit = solver.solve(y, solver.solve(y).coef, weights * rest)
    assert fit.converged and not fit.separated
    expected = peer(x[rest, :3], y[rest], weights[rest], link)
    np.testing.assert_allclose(fit.coef[:3], expected, atol=1e-6)
