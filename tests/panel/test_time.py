"""Panels whose rows depend on each other over time: the warning, and the split that cures it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import qtreg
from benchmarks.calibration.fixed_effects import as_panel, autoregression, lagged_outcome, staggered
from qtreg import IVQR, LocationScaleQR, QuantReg

ONE = "y ~ d + fe(firm)"
TWO = "y ~ d + fe(firm) + fe(year)"
CURE = {"time": "year", "bias_correction": "jackknife"}
BY_FIRM = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
LAGGED = lagged_outcome(200, 10, np.random.default_rng(0))
MODELS = {
    "QuantReg": lambda data: QuantReg.from_formula(ONE, data),
    "LocationScaleQR": lambda data: LocationScaleQR.from_formula(ONE, data),
    "IVQR": lambda data: IVQR.from_formula("y ~ d | d | fe(firm)", data),
}


def warned(model, q=0.5, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model.fit(q, **options)
    return results, [str(each.message) for each in caught]


def slope(data, effects, q=0.33):
    formula = "y ~ d + " + " + ".join(f"fe({name})" for name in effects)
    return QuantReg.from_formula(formula, data).fit(q, cov_type="none").params["d"]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("options", [{}, {"bias_correction": "jackknife"}, {"time": "year"}])
def test_a_lag_warns_once_in_any_order_of_the_rows(name, options):
    _, (text,) = warned(MODELS[name](LAGGED.sample(frac=1, random_state=0)), **options)
    assert "'d' is a lag of the outcome" in text
    assert "bias_correction='jackknife'" in text
    assert ("time=" in text) == ("time" not in options)


@pytest.mark.parametrize("name", MODELS)
def test_the_cure_removes_the_bias_of_a_lag_and_shows_its_noise(name):
    model = MODELS[name](LAGGED)
    plain, _ = warned(model)
    cured = model.fit(**CURE)
    assert plain.conf_int().loc["d"].max() < 0.45
    assert abs(cured.params["d"] - 0.5) < 2 * cured.bse["d"]
    assert 1.2 < cured.bse["d"] / plain.bse["d"] < 2.2
    assert "year, within fe(firm)" in str(cured.summary())


def test_time_alone_keeps_the_estimate_and_reports_what_the_split_finds():
    model = QuantReg.from_formula(ONE, LAGGED)
    alone, (text,) = warned(model, time="year")
    assert alone.params["d"] == warned(model)[0].params["d"]
    shift = (model.fit(**CURE).params["d"] - alone.params["d"]) / alone.bse["d"]
    assert f"by about {shift:.1f} standard errors" in text
    assert "Time" not in str(warned(alone.model)[0].summary())


def test_a_lag_among_the_controls_and_other_feedback_are_found():
    rng = np.random.default_rng(1)
    z = rng.standard_normal(2000)
    data = LAGGED.assign(z=z, w=z + rng.standard_normal(2000))
    _, (text,) = warned(IVQR.from_formula("y ~ w | z | d + fe(firm)", data))
    assert "estimate for 'd'" in text
    errors = rng.standard_normal((200, 11))
    d = errors[:, :-1] + rng.standard_normal((200, 10))
    _, (text,) = warned(QuantReg.from_formula(TWO, as_panel(y=d + errors[:, 1:], d=d)))
    assert "nearby periods" in text
    assert "time='year'" in text


def test_persistent_errors_warn_only_where_the_spread_changes():
    rng = np.random.default_rng(2)
    model = QuantReg.from_formula(TWO, staggered(500, 20, rng).sample(frac=1, random_state=0))
    _, (text,) = warned(model, [0.25, 0.5, 0.75], **BY_FIRM)
    assert "q = 0.25, 0.75," in text
    assert "time='year'" in text
    cured = model.fit(0.25, **BY_FIRM, **CURE)
    assert abs(cured.params["d"] - 1 - 0.5 * ndtri(0.25)) < 2 * cured.bse["d"]
    shifted = QuantReg.from_formula(TWO, staggered(500, 20, rng, slope=0.0))
    for options in ({}, {"time": "year"}):
        assert shifted.fit([0.25, 0.75], **BY_FIRM, **options).notes == []


@pytest.mark.parametrize("order", ["year", "y", "d"])
def test_a_strictly_exogenous_regressor_is_quiet_however_the_rows_are_sorted(order):
    d, u = (autoregression(e, 0.7) for e in np.random.default_rng(3).normal(size=(2, 200, 10)))
    data = as_panel(y=d + u, d=d).sort_values(["firm", order])
    assert QuantReg.from_formula(ONE, data).fit([0.3, 0.5], **BY_FIRM).notes == []


@pytest.mark.filterwarnings("ignore::qtreg.InferenceWarning")
def test_the_estimate_is_twice_the_whole_less_the_fits_with_an_effect_for_each_half():
    rng = np.random.default_rng(4)
    data = pd.concat([lagged_outcome(40, 9, rng), lagged_outcome(40, 9, rng)], ignore_index=True)
    lengths = rng.integers(3, 10, 40)[data["firm"]]
    data = data.assign(length=lengths)[data["year"] < lengths]
    halves = [
        slope(data.assign(late=(data["year"] >= cut) & (data["length"] > 3)), ["firm:late"])
        for cut in (data["length"] // 2, (data["length"] + 1) // 2)
    ]
    results = QuantReg.from_formula(ONE, data).fit(0.33, **CURE)
    assert results.params["d"] == pytest.approx(2 * slope(data, ["firm"]) - np.mean(halves))


@pytest.mark.filterwarnings("ignore::qtreg.InferenceWarning")
def test_the_unit_is_the_factor_that_time_orders():
    data = lagged_outcome(8, 48, np.random.default_rng(5))
    data = data.assign(month=data["year"] % 12, stamp=data["year"] + data["firm"] / 10)
    for effects, time in (("year", "year"), ("month", "year"), ("year", "stamp")):
        model = QuantReg.from_formula(f"y ~ d + fe({effects}) + fe(firm)", data)
        results = model.fit(time=time, bias_correction="jackknife")
        assert f"{time}, within fe(firm)" in str(results.summary())


@pytest.mark.filterwarnings("ignore::qtreg.InferenceWarning")
def test_terms_that_the_halves_absorb():
    rng = np.random.default_rng(6)
    d = (np.arange(12) >= 6) * (np.arange(60)[:, None] % 2.0)
    data = as_panel(y=d + rng.standard_normal(d.shape), d=d)
    data["third"] = data["year"] // 4
    results = QuantReg.from_formula(ONE, data).fit(0.33, **CURE)
    expected = 1.5 * slope(data, ["firm"]) - 0.5 * slope(data, ["firm:third"])
    assert results.params["d"] == pytest.approx(expected)
    assert "thirds in time" in str(results.summary())
    absorbed = QuantReg.from_formula(TWO, LAGGED).fit(0.33, **CURE)
    dummies = QuantReg.from_formula(ONE + " + C(year)", LAGGED).fit(0.33, **CURE)
    assert dummies.params["d"] == pytest.approx(absorbed.params["d"])
    assert any("Not corrected" in note and "C(year)[T.5]" in note for note in dummies.notes)


def test_every_kind_of_time_gives_the_same_fit():
    data = LAGGED.sample(frac=1, random_state=0)
    model = QuantReg.from_formula(ONE, data)
    dates = pd.to_datetime((2000 + data["year"]).astype(str))
    names = list("zyxabcmlkd")
    times = [
        data["year"].to_numpy() / 4,
        data["year"].tolist(),
        data["year"].sort_index().astype("Int64"),
        data["year"].astype(pd.CategoricalDtype([3, 1, 2, 0, *range(4, 10)])),
        dates,
        dates.dt.date,
        dates.dt.tz_localize("UTC"),
        dates.dt.to_period("Y"),
        pd.Categorical.from_codes(data["year"], names, ordered=True),
    ]
    expected = QuantReg.from_formula(ONE, LAGGED).fit(**CURE).params["d"]
    for time in times:
        results = model.fit(time=time, bias_correction="jackknife", cov_type="none")
        assert results.params["d"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "time", "words"),
    [
        (ONE, LAGGED["year"].where(LAGGED.index > 1), "missing in 2 rows"),
        (ONE, LAGGED["year"].map("wave {}".format), "is not clear"),
        (ONE, LAGGED["year"].map("wave {}".format).astype("category"), "is not clear"),
        (ONE, [1, 2], "one value for each row"),
        (ONE, "yaer", "Did you mean 'year'"),
        (ONE, "firm", "does not vary within"),
        (ONE, LAGGED["year"] // 4, "takes 4 periods"),
        ("y ~ d + fe(year)", "year", "does not vary within"),
        ("y ~ d + C(year)", "year", r"fe\(g\)"),
    ],
)
def test_a_time_that_gives_no_order_is_refused(formula, time, words):
    with pytest.raises(qtreg.QtregError, match=words):
        QuantReg.from_formula(formula, LAGGED).fit(time=time, bias_correction="jackknife")


def test_what_follows_a_fit_in_time(tmp_path):
    model = IVQR.from_formula(
        "y ~ d | z | fe(firm)", LAGGED.assign(z=LAGGED["d"] + LAGGED.index % 3)
    )
    results = model.fit(**CURE)
    clustered = results.get_robustcov_results("cluster", groups="firm")
    drawn = results.get_robustcov_results("bootstrap", groups="firm", reps=40, seed=0, n_jobs=1)
    assert clustered.bse["d"] == pytest.approx(results.bse["d"])
    assert drawn.bse["d"] == pytest.approx(results.bse["d"], rel=0.4)
    assert results.placebo(10, n_jobs=1).passed
    results.save(tmp_path / "fit.qtreg")
    assert str(qtreg.load(tmp_path / "fit.qtreg").summary()) == str(results.summary())


@pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
def test_censoring_follows():
    top = LAGGED["y"].quantile(0.9)
    model = QuantReg.from_formula(ONE, LAGGED.assign(y=LAGGED["y"].clip(upper=top)))
    plain, (*texts,) = warned(model, censoring=(None, top))
    cured = model.fit(censoring=(None, top), **CURE)
    assert sum("time=" in text for text in texts) == 1
    assert abs(cured.params["d"] - 0.5) < 2 * cured.bse["d"] < abs(plain.params["d"] - 0.5)
