"""The analytic covariance, against numerical derivatives of the refit and the bootstrap."""

import numpy as np
import pandas as pd
import pytest

import qtreg
from qtreg.errors import UnavailableError
from qtreg.inference.density import Density
from qtreg.models.plugin.fits import Fits
from qtreg.models.plugin.pooled import PooledSteps, Strata

FORMULA = "y ~ d | z | x"
QUARTILES = [0.25, 0.5, 0.75]


def sample(size, one_sided=False):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, size)
    u, noise = rng.standard_normal((2, size))
    z = x + rng.logistic(size=size) > 0
    d = 2 * z - 1 + 0.3 * x + 0.6 * u + 0.8 * noise > 0
    if one_sided:
        d &= z
    y = 0.5 * x + u + d * (1 + 0.3 * u)
    weights = rng.uniform(0.5, 2, size)
    return pd.DataFrame({"y": y, "d": 1.0 * d, "z": 1.0 * z, "x": x, "w": weights})


def estimate_of(results):
    return results._record.live.estimate


def assert_is_the_derivative(estimate):
    """Move all weights a little, in random directions, and compare with the influence."""
    influence = estimate.influence(Density()).whole()
    errors = np.linalg.norm(influence, axis=0)
    step = 1e-6
    for direction in np.random.default_rng(1).standard_normal((2, len(influence))):
        up, down = (estimate.refit(estimate.weights * (1 + s * direction)) for s in (step, -step))
        missed = (up - down) / (2 * step) - np.tensordot(direction, influence, 1)
        np.testing.assert_allclose(missed / errors, 0, atol=2e-3)


@pytest.fixture
def unsmoothed(monkeypatch):
    monkeypatch.setattr("qtreg.models.plugin.influence._WINDOW", 1e-6)
    monkeypatch.setattr("qtreg.smoothers.distribution._REFIT_TOLERANCE", 1e-20)
    monkeypatch.setattr("qtreg.smoothers.distribution._REFIT_PRECISION", np.float64)


@pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
@pytest.mark.usefixtures("unsmoothed")
class TestWithoutSmoothing:
    @pytest.mark.parametrize("method", ["rowwise", "pooled"])
    @pytest.mark.parametrize(
        ("link", "one_sided"),
        [("logit", False), ("logit", True), ("probit", False), ("linear", False)],
    )
    def test_the_influence_is_the_derivative_of_the_refit(self, method, link, one_sided):
        model = qtreg.PlugInIVQR.from_formula(FORMULA, sample(600, one_sided), weights="w")
        grid = np.linspace(-0.5, 2, 8)
        results = model.fit(method=method, link=link, grid=grid, cov_type="none")
        for each in (results, results.conditional({"x": [0.3]}).at()):
            assert_is_the_derivative(estimate_of(each.functional("mean")))
            assert_is_the_derivative(estimate_of(each.functional("cdf", at=grid[2:5])))

    def test_it_is_so_if_the_instrument_lowers_take_up(self):
        data = sample(600).eval("z = 1 - z")
        model = qtreg.PlugInIVQR.from_formula(FORMULA, data)
        results = model.fit(method="rowwise", grid=np.linspace(-0.5, 2, 8), cov_type="none")
        assert_is_the_derivative(estimate_of(results.functional("mean")))

    def test_it_is_so_in_strata(self):
        model = qtreg.PlugInIVQR.from_formula(FORMULA, sample(600), weights="w")
        results = model.fit(method="pooled", grid=np.linspace(-0.5, 2, 8), cov_type="none")
        source = estimate_of(results)
        steps = source.fits.point.steps
        halves = Strata(np.array([0.0, 1.0]), np.zeros(1))
        source.fits = Fits(PooledSteps(steps.specification, steps.on, steps.score, (), halves))
        assert_is_the_derivative(estimate_of(results.functional("mean")))


@pytest.mark.parametrize("method", ["rowwise", "pooled"])
def test_errors_agree_with_the_bootstrap(method):
    model = qtreg.PlugInIVQR.from_formula(FORMULA, sample(2000).round({"x": 1}).eval("y = y + 5"))
    drawn = model.fit(QUARTILES, method=method, grid=30, cov_kwds={"reps": 200})
    analytic = drawn.get_robustcov_results("robust")
    views = [
        lambda results: results,
        lambda results: results.conditional({"x": [-0.5, 0.5]}),
        lambda results: results.functional("quantile"),
        lambda results: results.functional("gini"),
        lambda results: results.functional("lorenz", at=QUARTILES),
    ]
    for view in views:
        # The draws' own noise is 5%, and the bootstrap of a quantile has as much again.
        np.testing.assert_allclose(view(analytic).bse, view(drawn).bse, rtol=0.25)


def test_with_full_compliance_the_mean_has_the_error_of_two_samples():
    data = sample(1000).eval("d = z")
    results = qtreg.PlugInIVQR.from_formula("y ~ d | z", data).fit(cov_type="robust")
    arms = data.groupby("d")["y"]
    expected = np.sqrt((arms.var(ddof=0) / arms.size()).sum())
    assert results.functional("mean").bse["d"] == pytest.approx(expected, rel=1e-3)


def test_clusters_of_copies_undo_the_copying():
    data = sample(800).assign(g=range(800))
    options = {"method": "pooled", "grid": np.linspace(-1.5, 3, 25)}
    once = qtreg.PlugInIVQR.from_formula(FORMULA, data).fit(cov_type="robust", **options)
    copies = pd.concat([data] * 3, ignore_index=True).assign(row=range(2400))
    model = qtreg.PlugInIVQR.from_formula(FORMULA, copies)
    for groups in ("g", ["g", "row"]):
        clustered = model.fit(cov_type="cluster", cov_kwds={"groups": groups}, **options)
        means = [each.functional("mean").bse for each in (clustered, once)]
        np.testing.assert_allclose(*means, rtol=0.02)


def test_the_tests_of_exogeneity_and_of_two_splits_need_no_draws():
    rng = np.random.default_rng(0)
    z = rng.integers(3, size=6000)
    u, noise = rng.standard_normal((2, 6000))
    d = 1.0 * (z - 1 + 0.6 * u + 0.8 * noise > 0)
    valid, invalid = (
        qtreg.PlugInIVQR.from_formula("y ~ d | z", {"y": d + u + shift, "d": d, "z": z}).fit(
            QUARTILES, grid=30, cov_type="robust"
        )
        for shift in (0.0, 0.3 * (z == 1))
    )
    assert valid.ks_test("exogeneity").pvalue < 0.01
    assert valid.overid_test().pvalue > 0.01
    assert invalid.overid_test().pvalue < 0.01


def test_quantile_regressions_have_no_analytic_covariance():
    model = qtreg.PlugInIVQR.from_formula("y ~ d | z", sample(400))
    with pytest.raises(UnavailableError, match="distribution='dr', or cov_type='bootstrap'"):
        model.fit(distribution="qr", cov_type="robust")
    with pytest.raises(UnavailableError, match="distribution='dr', or cov_type='bootstrap'"):
        model.fit(distribution="qr", cov_type="none").get_robustcov_results("robust")


def test_too_many_estimates_are_refused(monkeypatch):
    monkeypatch.setattr("qtreg.models.plugin.influence._MOST_NUMBERS", 1000)
    results = qtreg.PlugInIVQR.from_formula("y ~ d | z", sample(400)).fit(cov_type="robust")
    with pytest.raises(UnavailableError, match="fewer quantiles"):
        results.functional("lorenz")
