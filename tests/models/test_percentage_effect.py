import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qtreg
from benchmarks.calibration.further_estimands import (
    PEOPLE,
    QUANTILES,
    earnings,
    percentage_truth,
)
from qtreg import IVQR, InferenceWarning, OptionError, QuantReg


@pytest.fixture(scope="module")
def data():
    frame = earnings(6000, np.random.default_rng(0))
    return frame.assign(g=frame.index % 60, w=1 + frame.index % 3)


def test_percentages_are_the_true_ones_and_survive_a_file(data, tmp_path):
    labelled = data.assign(d=data.d.map({0: "no", 1: "yes"}))
    results = IVQR.from_formula("y ~ d + d:x | z + z:x | x", labelled).fit(QUANTILES)
    percent = results.percentage_effect(PEOPLE)
    assert (np.abs(percent.params - percentage_truth()) < 3 * percent.bse).all(axis=None)
    assert_allclose(results[0.5].percentage_effect(PEOPLE).bse, percent.bse[0.5])
    percent.save(tmp_path / "fit.qtreg")
    assert_allclose(qtreg.load(tmp_path / "fit.qtreg").conf_band("all"), percent.conf_band("all"))


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (QuantReg, "y ~ d + x", {"cov_kwds": {"density": "fitted"}}),
        (QuantReg, "y ~ d + x", {"cov_type": "iid"}),
        (IVQR, "y ~ d | z | x", {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}),
        (IVQR, "I(np.minimum(y, 8)) ~ d | z | x", {"censoring": (None, 8)}),
        (qtreg.LocationScaleQR, "y ~ d | z | x", {"cov_type": "HC1"}),
        (qtreg.ComplierQuantReg, "y ~ d | z | x", {}),
    ],
)
def test_errors_are_those_of_the_linearised_ratio(data, model, formula, options):
    model = model.from_formula(formula, data, weights="w")
    textbook = options | {"cov_kwds": options.get("cov_kwds", {}) | {"small_sample": False}}
    corrected, results = (model.fit([0.3, 0.5], **each) for each in (options, textbook))
    percent = results.percentage_effect({"x": 0.5}, treatment="d")
    base = results.predict({"d": 0, "x": 0.5}).iloc[0].to_numpy()
    ratio = results.params.loc["d"].to_numpy() / base
    gradients = 100 * np.hstack([np.diag(each / base) for each in (-ratio, 1, -0.5 * ratio)])
    assert_allclose(percent.params.iloc[0], 100 * ratio)
    assert_allclose(percent.cov_params(), gradients @ results.cov_params() @ gradients.T)
    assert_allclose(percent.bse.iloc[0] ** 2, np.diag(percent.cov_params()))
    # The ratio takes the factor of the treatment's coefficient, and each other term has its own.
    errors = corrected.percentage_effect({"x": 0.5}, treatment="d").bse.iloc[0]
    assert_allclose(errors**2, np.diag(gradients @ corrected.cov_params() @ gradients.T), rtol=1e-3)


def test_draws_agree_with_the_delta_method(data):
    results = QuantReg(data.y, data[["d", "x"]].assign(const=1.0)).fit()
    percent = results.percentage_effect({"x": 0.5, "const": 1}, treatment="d")
    assert_allclose(percent.get_robustcov_results("bootstrap").bse, percent.bse, rtol=0.2)


def test_a_logged_outcome_needs_no_base_and_so_takes_fixed_effects(data):
    model = QuantReg.from_formula("np.log(y) ~ d + x + fe(g)", data)
    results = model.fit(bias_correction="jackknife")
    percent = results.percentage_effect({"x": 0.0}, treatment="d")
    growth = np.exp(results.params["d"])
    assert_allclose(percent.params, 100 * (growth - 1))
    assert_allclose(percent.bse, 100 * growth * results.bse["d"])
    with pytest.raises(qtreg.NotApplicableError, match="Use a logged outcome"):
        results.percentage_effect({"x": 0.0}, treatment="d", logged=False)


def test_a_base_that_is_not_clearly_positive_is_named(data):
    results = IVQR.from_formula("I(y - 6) ~ d | z | x", data).fit()
    zero = -results.params["Intercept"] / results.params["x"]
    rows = pd.DataFrame({"x": [-0.8, zero + 0.03, 0.8]}, index=["low", "near", "high"])
    with (
        pytest.warns(InferenceWarning, match="For 'd at low', .* is not positive"),
        pytest.warns(InferenceWarning, match="For 'd at near', .* within 5 standard errors"),
    ):
        percent = results.percentage_effect(rows)
    assert percent.params.isna().tolist() == percent.bse.isna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ d + x", {}, "Name one of 'd', 'x'"),
        ("np.log10(y) ~ d + x", {"treatment": "d"}, "may be a logarithm"),
        ("y ~ w + x", {"treatment": "w"}, "data run from 1 to 3"),
        ("y ~ d + x", {"treatment": "d", "values": (1, 1)}, "No term changes"),
        ("y ~ d + x", {"treatment": "d", "values": 1}, "must be two values"),
    ],
)
def test_bad_arguments(data, formula, options, message):
    results = QuantReg.from_formula(formula, data).fit(cov_type="none")
    with pytest.raises(OptionError, match=message):
        results.percentage_effect({"x": 0.0}, **options)
