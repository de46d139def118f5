"""What users of statsmodels type, against statsmodels itself where it has the same meaning."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf

import qtreg
import qtreg.formula.api as qf
from qtreg import NotApplicableError, NotSavedError, OptionError, QuantReg

TEXTBOOK = {"small_sample": False}
FORMULA = "y ~ d + x"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(2, 1200))
    z = rng.integers(2, size=1200)
    d = (2 * z + u + rng.normal(size=1200) > 1) * 1.0
    columns = {"y": 5 + d + x + u, "d": d, "z": z, "x": x, "w": rng.integers(1, 4, size=1200)}
    frame = pd.DataFrame(columns | {"g": np.arange(1200) % 12})
    return frame.assign(region=frame.g // 4).set_axis(np.arange(1200) + 100)


def reloaded(results, folder):
    results.save(folder / "fit.qtreg")
    return qtreg.load(folder / "fit.qtreg")


@pytest.mark.parametrize("formula", [FORMULA, "y ~ 0 + x + I(x**2)", "y ~ 0 + C(region) + x"])
def test_fit_statistics_equal_statsmodels_and_survive_a_file(data, formula, tmp_path):
    results = qf.quantreg(formula, data).fit([0.3, 0.5], cov_type="none")
    theirs = smf.quantreg(formula, data).fit(0.3)
    for ours in (results[0.3], reloaded(results, tmp_path)[0.3]):
        assert (ours.df_resid, ours.df_model) == (theirs.df_resid, theirs.df_model)
        assert ours.prsquared == pytest.approx(theirs.prsquared, rel=1e-3)
    assert list(results.prsquared.index) == [0.3, 0.5]
    np.testing.assert_array_equal(results.model.endog, theirs.model.endog)
    np.testing.assert_array_equal(results.model.exog, theirs.model.exog)


def test_pseudo_r2_of_whole_weights_is_that_of_repeated_rows(data):
    repeated = smf.quantreg(FORMULA, data.loc[data.index.repeat(data.w)].reset_index()).fit()
    ours = qf.quantreg(FORMULA, data, weights="w").fit()
    assert ours.prsquared == pytest.approx(repeated.prsquared, rel=1e-5)


def test_fixed_effects_count_as_their_dummies_do(data, tmp_path):
    # Regions are sets of groups, so they add no coefficient.
    results = qf.quantreg(f"{FORMULA} + fe(g) + fe(region)", data).fit(cov_kwds=TEXTBOOK)
    dummies = smf.quantreg(f"{FORMULA} + C(g)", data).fit()
    for ours in (results, reloaded(results, tmp_path)):
        assert (ours.df_resid, ours.df_model) == (dummies.df_resid, dummies.df_model)
        assert ours.f_test("x = 0").df_denom == dummies.df_resid
        assert ours.prsquared == pytest.approx(dummies.prsquared, rel=1e-5)
    with pytest.raises(NotApplicableError, match="write C"):
        results.get_prediction()


def test_members_without_a_meaning_say_why(data, tmp_path):
    iv = "y ~ d | z | x"
    plain = qf.quantreg(FORMULA, data).fit()
    capped = qf.quantreg(FORMULA, data.assign(y=data.y.clip(upper=7))).fit(censoring=(None, 7))
    for results, name, reason in [
        (plain, "aic", "no likelihood"),
        (plain, "rsquared", "prsquared"),
        (capped, "prsquared", "censoring"),
        (reloaded(capped, tmp_path), "prsquared", "censoring"),
        (qf.ivqr(iv, data).fit(), "prsquared", "only QuantReg"),
        (qf.location_scale_qr(FORMULA, data).fit(), "prsquared", "only QuantReg"),
        (qf.late(iv, data).fit(), "df_resid", "no regression"),
        (qf.local_qte(iv, data).fit(), "get_prediction", "no regression"),
    ]:
        with pytest.raises(NotApplicableError, match=reason):
            getattr(results, name)
    with pytest.raises(NotSavedError, match=r"model\.exog needs the data"):
        _ = reloaded(plain, tmp_path).model.exog


@pytest.mark.parametrize(
    ("build", "formula", "options"),
    [
        (qf.quantreg, FORMULA, {"cov_type": "cluster", "cov_kwds": {"groups": "c"}}),
        (qf.quantreg, FORMULA, {"cov_type": "bootstrap", "cov_kwds": {"reps": 50}}),
        (qf.quantreg, "I(np.minimum(y, 7)) ~ d + x", {"censoring": (None, 7)}),
        (qf.ivqr, "y ~ d | z | x", {}),
        (qf.location_scale_qr, FORMULA, {}),
    ],
)
def test_a_prediction_is_the_intercept_of_data_centred_there(data, build, formula, options):
    data = data.assign(c=np.arange(1200) % 40)
    new = pd.DataFrame({"d": [0.0, 0.0], "x": [0.7, np.nan]}, index=["a", "b"])
    if options.get("cov_type") != "bootstrap":
        # Each coefficient has a small-sample factor of its own, which a sum only approximates.
        options = options | {"cov_kwds": options.get("cov_kwds", {}) | TEXTBOOK}
    results = build(formula, data, weights="w").fit([0.4, 0.5], **options)
    centred = build(formula, data.assign(x=data.x - 0.7), weights="w").fit([0.4, 0.5], **options)
    frame = results.get_prediction(exog=new).summary_frame(0.1)
    expected = centred.to_frame(0.1).query("term == 'Intercept'")
    # The bootstrap winsorises each coefficient, and not their sum.
    tolerance = 0.03 if options.get("cov_type") == "bootstrap" else 1e-4
    columns = ["estimate", "std_error", "lower", "upper"]
    np.testing.assert_allclose(frame.loc["a"], expected[columns], rtol=tolerance)
    assert frame.loc["b"].isna().all(axis=None)
    pd.testing.assert_frame_equal(results.predict(exog=new), results.get_prediction(new).predicted)
    assert results[0.5].get_prediction().conf_int().index.equals(data.index)


def test_subset_is_the_model_of_those_rows(data):
    mask = data.x > -1
    # The rows left out may be incomplete, and must not move the centre.
    data = data.assign(y=data.y.where(mask))
    outside = data.x.to_numpy() ** 2
    formula = "y ~ d + center(x) + outside"
    groups = np.arange(1200) % 40
    kept = data.assign(outside=outside, c=groups)[mask]
    expected = qf.quantreg(formula, kept, weights="w")
    expected = expected.fit(cov_type="cluster", cov_kwds={"groups": "c"})
    for subset in (mask, mask[::-1], mask.to_numpy(), mask.tolist(), data.index[mask]):
        model = qf.quantreg(formula, data, subset=subset, weights=data.w.values, missing="raise")
        results = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
        pd.testing.assert_frame_equal(results.to_frame(), expected.to_frame())
        assert results.resid.index.equals(kept.index)


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("x > 0", "For a condition"),
        ([0, 1] * 600, "column == 1"),
        ([5, 100], "lack: '5'"),
        ([True, False], "has 2 values"),
        ([False] * 1200, "selects no rows"),
    ],
)
def test_a_bad_subset_is_explained(data, subset, message):
    with pytest.raises(qtreg.QtregError, match=message):
        qf.quantreg(FORMULA, data, subset=subset)


def test_eval_env_finds_the_variables_that_statsmodels_finds(data):
    def column(build, eval_env):
        power = 2  # noqa: F841
        return build("y ~ I(x**power)", data, eval_env=eval_env).exog[:, 1]

    power = 3  # noqa: F841
    for eval_env in (1, 2):
        np.testing.assert_allclose(column(qf.quantreg, eval_env), column(smf.quantreg, eval_env))
    np.testing.assert_allclose(column(qf.quantreg, {"power": 4, "I": np.asarray}), data.x**4)
    np.testing.assert_allclose(column(qf.quantreg, 0), data.x**2)
    np.testing.assert_allclose(
        column(qf.quantreg, patsy.EvalEnvironment([{"power": 5}])), data.x**5
    )
    with pytest.raises(qtreg.DataError, match="'power'"):
        column(qf.quantreg, -1)
    with pytest.raises(OptionError, match="eval_env must be"):
        column(qf.quantreg, "caller")


def test_the_arguments_of_statsmodels_quantreg(data):
    x = data[["d", "x"]].assign(const=1.0)
    options = {"kernel": "par", "bandwidth": "hsheather"}
    ours = QuantReg(endog=data.y, exog=x).fit(
        q=0.5, vcov="iid", max_iter=5000, cov_kwds=TEXTBOOK, **options
    )
    theirs = smf.quantreg(FORMULA, data).fit(q=0.5, vcov="iid", **options)
    np.testing.assert_allclose(ours.bse[["d", "x"]], theirs.bse[["d", "x"]], rtol=0.01)
    assert "max_iter and p_tol have no effect" in ours.notes[0]
    with pytest.raises(ValueError, match="read-only"):
        ours.model.endog[0] = 0
    with pytest.raises(OptionError, match="use IVQR"):
        QuantReg(data.y, x, endog=data.d)
    with pytest.raises(OptionError, match="Give one of them"):
        ours.model.fit(vcov="iid", cov_type="bootstrap")
    with pytest.raises(OptionError, match="given twice"):
        ours.model.fit(kernel="gau", cov_kwds={"kernel": "epa"})


def test_hc0_and_hc1_are_those_of_least_squares_for_the_location(data):
    results = qf.location_scale_qr(FORMULA, data).fit()
    for kind in ("HC0", "HC1"):
        expected = smf.ols(FORMULA, data).fit(cov_type=kind).bse
        textbook = results.get_robustcov_results(kind, **TEXTBOOK)
        np.testing.assert_allclose(textbook.location_bse, expected)
    model = qf.quantreg(FORMULA, data)
    inflated = model.fit([0.3, 0.5], cov_type="HC1").cov_params()
    np.testing.assert_allclose(inflated, model.fit([0.3, 0.5]).cov_params() * 1200 / 1197)
    with pytest.raises(OptionError, match="Use 'iid'"):
        model.fit(cov_type="nonrobust")


def test_the_curvature_warning_names_the_term_that_has_no_instrument(data):
    curved = data.assign(d=(data.x**2 + data.z > 1.2) * 1.0, y=data.y + 2 * data.x**2)
    with pytest.warns(qtreg.IdentificationWarning, match="predicts both 'd' and the outcome"):
        qf.quantreg(FORMULA, curved).fit()
