"""Estimates and errors of the location-scale model, against independent calculations."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import root

import qtreg
from benchmarks.calibration.location_scale import QUANTILES, cross_section, panel
from qtreg import LocationScaleQR

Q = [0.2003, 0.5003, 0.8003]
FORMULAS = {
    "plain": "y ~ d + x",
    "effects": "y ~ d + x + fe(firm) + fe(year)",
    "instruments": "y ~ d | z0 + z1 | x",
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    size = 1500
    data = cross_section(size, rng, "chi2(5)", strength=1.0, instruments=2).data
    columns = {"firm": rng.integers(12, size=size), "year": rng.integers(5, size=size)}
    return data.assign(**columns, w=rng.integers(1, 4, size), town=np.arange(size) % 150)


def fit(name, data, q=Q, weights=None, **options):
    return LocationScaleQR.from_formula(FORMULAS[name], data, weights=weights).fit(q, **options)


def test_two_least_squares_fits_with_dummies(data):
    right = "d + x + C(firm) + C(year)"
    location = smf.wls(f"y ~ {right}", data, weights=data.w).fit()
    scale = smf.wls(f"e ~ {right}", data.assign(e=location.resid.abs()), weights=data.w).fit()
    errors = np.repeat(location.resid / scale.fittedvalues, data.w)
    values = np.quantile(errors, Q, method="inverted_cdf")

    results = fit("effects", data, weights="w")
    assert_allclose(results.location, location.params[["d", "x"]])
    assert_allclose(results.scale, scale.params[["d", "x"]])
    fitted = location.fittedvalues.to_numpy()[:, None] + np.outer(scale.fittedvalues, values)
    assert_allclose(results.fittedvalues, fitted, atol=1e-9)
    assert_allclose(results.predict(data.iloc[:9]), fitted[:9], atol=1e-9)
    assert_allclose(results.resid, data[["y"]].to_numpy() - fitted, atol=1e-9)
    years = results.fixed_effects["fe(year)"].loc[data.year]
    assert_allclose(np.average(years, axis=0, weights=data.w), 0, atol=1e-6)
    robust = location.get_robustcov_results("HC1").bse[-2:]
    textbook = results.get_robustcov_results("robust", small_sample=False)
    assert_allclose(textbook.location_bse, robust, rtol=1e-3)
    assert_allclose(results.location_bse, robust, rtol=0.02)


def test_instruments_solve_the_two_moments(data):
    regressors = np.column_stack([np.ones(len(data)), data.d, data.x])
    instruments = regressors.copy()
    instruments[:, 1] = smf.wls("d ~ z0 + z1 + x", data, weights=data.w).fit().fittedvalues

    def moments(theta):
        errors = (data.y - regressors @ theta[:3]) / (regressors @ theta[3:])
        return ([data.w * errors, data.w * (errors.abs() - 1)] @ instruments).ravel()

    solution = root(moments, [0, 1, 1, 1, 0, 0], tol=1e-12).x
    results = fit("instruments", data, weights="w")
    assert_allclose([*results.location, *results.scale], solution, atol=1e-7)


def test_arrays_give_the_formula_s_results(data):
    controls = data[["x"]].assign(const=1.0)[["const", "x"]]
    plain = LocationScaleQR(data.y, controls.assign(d=data.d)[["const", "d", "x"]])
    assert_allclose(plain.fit(Q).bse, fit("plain", data).bse)
    instrumented = LocationScaleQR(data.y, controls, data.d, data[["z0", "z1"]])
    assert_allclose(instrumented.fit(Q).bse, fit("instruments", data).bse)


@pytest.mark.parametrize("name", FORMULAS)
def test_analytic_errors_agree_with_the_bootstrap(data, name):
    analytic = fit(name, data, weights="w")
    drawn = analytic.get_robustcov_results("bootstrap", reps=200, scheme="empirical", n_jobs=1)
    # The draws' own relative error is 5%.
    assert_allclose(analytic.bse, drawn.bse, rtol=0.2)
    assert_allclose(analytic.scale_bse, drawn.scale_bse, rtol=0.2)
    assert not np.allclose(analytic.scale_bse, drawn.scale_bse)


def test_errors_match_the_spread_where_the_scale_varies_widely():
    rng = np.random.default_rng(0)
    d = np.arange(1000) % 2 * 1.0
    regressors = np.column_stack([np.ones(1000), d])
    fits = (
        LocationScaleQR((1 + 4 * d) * rng.standard_normal(1000), regressors).fit(0.5, cov_type=kind)
        for kind in ["robust"] + ["none"] * 200
    )
    error = next(fits).bse.iloc[1]
    assert error == pytest.approx(np.std([each.params.iloc[1] for each in fits]), rel=0.15)


@pytest.mark.filterwarnings("ignore::qtreg.InferenceWarning")
def test_jackknife_removes_most_of_a_short_panel_s_bias():
    formula, data, truth, _ = panel(60_000, np.random.default_rng(0), periods=10)
    model = LocationScaleQR.from_formula(formula, data)
    plain = model.fit(QUANTILES, cov_type="none")
    corrected = model.fit(QUANTILES, cov_type="none", bias_correction="jackknife")

    def range_missed(results):
        return abs(np.ptp(results.params.loc["d"]) - np.ptp(truth))

    assert range_missed(corrected) < range_missed(plain) / 2
    true_scale = np.sqrt(2 / np.pi)
    assert abs(corrected.scale["d"] - true_scale) < abs(plain.scale["d"] - true_scale) / 2
    assert_allclose(corrected.predict(data.iloc[:5]), corrected.fittedvalues.iloc[:5])
    means = [each.resid.groupby(data.g).mean() for each in (plain, corrected)]
    assert_allclose(*means, atol=1e-9)


@pytest.mark.parametrize("name", FORMULAS)
def test_units_and_order_change_nothing(data, name):
    results = fit(name, data)
    other = fit(name, data.assign(y=data.y * 1e80, x=data.x / 1e90).iloc[::-1])
    assert_allclose(other.params.loc["x"] / 1e170, results.params.loc["x"], rtol=1e-7)
    assert_allclose(other.bse.loc["x"] / 1e170, results.bse.loc["x"], rtol=1e-7)
    tests = [each.specification_test().statistic for each in (results, other)]
    assert tests[0] == pytest.approx(tests[1], rel=0.05)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("plain", {"cov_type": "iid", "cov_kwds": {"bandwidth": [0.3, 0.4, 0.5]}}),
        ("instruments", {"cov_type": "cluster", "cov_kwds": {"groups": "town"}}),
        ("effects", {"bias_correction": "jackknife"}),
        ("effects", {"cov_type": "bootstrap", "cov_kwds": {"reps": 20, "n_jobs": 1}}),
    ],
)
def test_results_are_saved_pickled_and_compared(data, name, options, tmp_path):
    results = fit(name, data, **options)
    results.save(tmp_path / "fit.qtreg")
    loaded = qtreg.load(tmp_path / "fit.qtreg")
    for copy in (loaded, pickle.loads(pickle.dumps(results))):
        assert str(copy.summary()) == str(results.summary())
        assert_allclose(copy.conf_band("d"), results.conf_band("d"))
        for member in ("location", "scale", "location_bse", "scale_bse"):
            pd.testing.assert_series_equal(getattr(copy[Q[0]], member), getattr(results, member))
    assert f"{results.params.loc['d', Q[1]]:.3f}" in str(qtreg.compare(loaded, decimals=3))
    with pytest.raises(qtreg.NotSavedError):
        loaded.specification_test()


@pytest.mark.parametrize(
    ("right", "dummies"),
    [("x + fe(firm) + fe(sector)", "x + C(firm)"), ("0 + C(year) + x", "C(year) + x")],
)
def test_a_saved_fit_keeps_its_degrees_of_freedom(data, right, dummies, tmp_path):
    data = data.assign(sector=data.firm // 3)
    LocationScaleQR.from_formula(f"y ~ {right}", data).fit().save(tmp_path / "fit.qtreg")
    loaded = qtreg.load(tmp_path / "fit.qtreg")
    expected = smf.ols(f"y ~ {dummies}", data).fit()
    assert (loaded.df_resid, loaded.df_model) == (expected.df_resid, expected.df_model)


def test_replicate_weights_are_refits(data):
    replicates = np.random.default_rng(0).integers(0, 3, (len(data), 6)).astype(float)
    options = {"weights": replicates, "method": "bootstrap"}
    results = fit("instruments", data, cov_type="replicate", cov_kwds=options)
    refits = [fit("instruments", data, weights=w, cov_type="none").params for w in replicates.T]
    expected = np.sqrt(np.mean([(each - results.params) ** 2 for each in refits], axis=0))
    assert_allclose(results.bse, expected, rtol=1e-6)


def test_what_an_instrument_adds(data):
    results = fit("instruments", data)
    ivqr = qtreg.IVQR.from_formula(FORMULAS["instruments"], data).fit()
    pd.testing.assert_frame_equal(results.first_stage, ivqr.first_stage)
    assert results.ks_test("exogeneity").pvalue < 0.001
    assert results.placebo(30, n_jobs=1).passed


@pytest.mark.parametrize("name", ["plain", "instruments"])
def test_plots_compare_with_a_fit_without_instruments_or_restriction(data, name):
    other = qtreg.QuantReg if name == "plain" else LocationScaleQR
    expected = other.from_formula("y ~ d + x", data).fit(Q).params.loc["d"]
    lines = [line.get_ydata() for line in fit(name, data).plot("d", compare=True).lines]
    plt.close("all")
    assert any(len(line) == len(Q) and np.allclose(line, expected) for line in lines)


def test_a_row_with_its_own_dummy_changes_nothing(data):
    marked = data.assign(lone=data.index == 0)
    with pytest.warns(qtreg.InferenceWarning, match="'lone' rests on one row"):
        results = LocationScaleQR.from_formula("y ~ d + x + lone", marked).fit(Q)
    assert_allclose(results.params.iloc[:3], fit("plain", data.iloc[1:]).params)
