import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LogisticRegression

import qtreg
from benchmarks.designs import donald_hsu_lieli as designs
from qtreg import LATE, InferenceWarning, OptionError, UnavailableError, WeakInstrumentWarning
from qtreg.smoothers import LocalPolynomial

FORMULA = "y ~ d | z | x + g"
TEXTBOOK = {"small_sample": False}
METHODS = ["ipw", "imputation", "doubly_robust"]


def fit(data, formula=FORMULA, weights=None, **options):
    return LATE.from_formula(formula, data, weights=weights).fit(**options)


def numbers(results):
    return np.array([results.params["d"], results.bse["d"]])


@pytest.mark.parametrize("estimand", ["late", "latt"])
@pytest.mark.parametrize("method", METHODS)
def test_without_controls_it_is_two_stage_least_squares(data, method, estimand):
    x, z = (np.column_stack([np.ones(len(data)), data[name]]) for name in "dz")
    weighted = z * data[["w"]].to_numpy()
    bread = np.linalg.inv(weighted.T @ x)
    coef = bread @ weighted.T @ data["y"]
    scores = pd.DataFrame(weighted @ bread[1] * (data["y"] - x @ coef))
    results = fit(data, "y ~ d | z | 1", "w", method=method, estimand=estimand, cov_kwds=TEXTBOOK)
    np.testing.assert_allclose(numbers(results), [coef[1], np.linalg.norm(scores)])
    assert results.get_robustcov_results().bse["d"] == pytest.approx(results.bse["d"], rel=0.02)
    clustered = np.linalg.norm(scores.groupby(data["site"]).sum()) * np.sqrt(100 / 99)
    by_site = results.get_robustcov_results("cluster", groups="site", **TEXTBOOK)
    assert by_site.bse["d"] == pytest.approx(clustered)


@pytest.mark.filterwarnings("ignore:The data reject the propensity")
@pytest.mark.filterwarnings("ignore:The controls miss")
def test_each_method_equals_its_textbook_form(data):
    p, z = smf.logit("z ~ x + g", data).fit(disp=0).predict(), data["z"]
    k = z / p - (1 - z) / (1 - p)
    ipw, latt, imputed, robust = [], [], [], []
    for name in "yd":
        m0, m1 = (smf.ols(f"{name} ~ x + g", data[z == v]).fit().predict(data) for v in (0, 1))
        ipw.append(k @ data[name])
        latt.append((p * k) @ data[name])
        imputed.append((m1 - m0).sum())
        robust.append(imputed[-1] + k @ (data[name] - np.where(z, m1, m0)))
    for (top, bottom), options in [
        (ipw, {"normalize": False}),
        (latt, {"normalize": False, "estimand": "latt"}),
        (imputed, {"method": "imputation"}),
        (robust, {"normalize": False, "method": "doubly_robust"}),
    ]:
        assert fit(data, propensity="logit", **options).params["d"] == pytest.approx(top / bottom)


@pytest.mark.filterwarnings("ignore:The data reject the propensity")
@pytest.mark.filterwarnings("ignore:The controls miss")
def test_its_own_instrument_gives_hirano_imbens_and_ridder(data):
    p, d, y = smf.logit("d ~ x + g", data).fit(disp=0).predict(), data["d"], data["y"]
    terms = d * y / p - (1 - d) * y / (1 - p)
    ate, att = (
        fit(data, "y ~ d | d | x + g", propensity="logit", normalize=False, estimand=e)
        for e in ("late", "latt")
    )
    assert ate.params["d"] == pytest.approx(terms.mean())
    assert att.params["d"] == pytest.approx(p @ terms / p.sum())
    assert "ATT" in str(att.summary())
    np.testing.assert_allclose(ate.conf_set().intervals, ate.conf_int())


@pytest.mark.filterwarnings("ignore:The data reject the propensity")
@pytest.mark.filterwarnings("ignore:The controls miss")
@pytest.mark.parametrize("formula", ["y ~ d | z | cell + g", "y ~ d | d | cell + g"])
@pytest.mark.parametrize("propensity", ["probit", "cells", "series", 0.5])
@pytest.mark.parametrize("estimand", ["late", "latt"])
@pytest.mark.parametrize(
    ("method", "normalize"),
    [*((m, True) for m in METHODS), ("ipw", False), ("doubly_robust", False)],
)
def test_the_influence_is_the_derivative_in_a_rows_weight(
    data, formula, propensity, estimand, method, normalize
):
    options = {"estimand": estimand, "method": method, "normalize": normalize}
    estimate = fit(data, formula, "w", propensity=propensity, **options)._record.live.estimate
    direction = np.random.default_rng(0).normal(size=len(data))
    up, down = (estimate.refit(estimate.weights * (1 + e * direction)) for e in (1e-3, -1e-3))
    assert (up - down).item() / 2e-3 == pytest.approx(direction @ estimate.scores[:, 0], abs=1e-5)


@pytest.mark.parametrize("estimand", ["late", "latt"])
def test_with_cells_all_methods_agree(data, estimand):
    options = {"formula": "y ~ d | z | cell + g", "propensity": "cells", "estimand": estimand}
    expected = numbers(fit(data, normalize=False, cov_kwds=TEXTBOOK, **options))
    for method in METHODS:
        results = fit(data, method=method, cov_kwds=TEXTBOOK, **options)
        np.testing.assert_allclose(numbers(results), expected)
        np.testing.assert_allclose(numbers(results.get_robustcov_results()), expected, rtol=0.02)


@pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
@pytest.mark.parametrize("estimand", ["late", "latt"])
@pytest.mark.parametrize("method", METHODS)
def test_the_levels_of_small_strata_do_not_enter_the_error(method, estimand):
    rng = np.random.default_rng(0)
    stratum, z = np.arange(600) // 6, 1.0 * (np.arange(600) % 6 < 2)
    data = pd.DataFrame({"y": z + rng.normal(size=600), "d": z, "z": z, "stratum": stratum})
    options = {"propensity": "cells", "method": method, "estimand": estimand}
    flat, uneven = (
        fit(data.assign(y=data.y + size * (stratum % 7)), "y ~ d | z | stratum", **options)
        for size in (0, 10)
    )
    np.testing.assert_allclose(numbers(uneven), numbers(flat))


@pytest.mark.filterwarnings("ignore:The data reject the propensity")
@pytest.mark.filterwarnings("ignore:The controls miss")
@pytest.mark.parametrize("propensity", ["logit", "series", "local_logit"])
@pytest.mark.parametrize("method", METHODS)
def test_shifts_units_and_row_order_change_nothing(data, method, propensity):
    options = {"method": method, "propensity": propensity, "weights": "w"}
    other = data.assign(y=1e6 * data.y + 1e9, x=data.x / 1e5 + 1, w=data.w * 50)
    moved = fit(other.sample(frac=1, random_state=0), **options)
    np.testing.assert_allclose(numbers(moved) / 1e6, numbers(fit(data, **options)), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The data reject the propensity")
@pytest.mark.filterwarnings("ignore:The controls miss")
def test_flexible_steps_find_the_truth_where_linear_ones_fail():
    data = designs.simulate_confounded(3000, np.random.default_rng(1), curved=True)

    def error(**options):
        estimate, spread = numbers(fit(data, **options))
        return abs(estimate - designs.LATE) / spread

    assert error(propensity="logit") > 3 and error(propensity="logit", method="imputation") > 3
    assert error() < 3 and error(method="imputation") < 3
    assert error(method="doubly_robust", propensity=data["score"]) < 3
    assert error(method="doubly_robust", propensity=LogisticRegression()) < 3
    for method in METHODS:
        assert error(method=method, propensity="series") < 3
        assert error(method=method, propensity="local_logit") < 3


@pytest.mark.filterwarnings("ignore:The data reject the propensity")
@pytest.mark.filterwarnings("ignore:The controls miss")
@pytest.mark.parametrize(
    "propensity", ["logit", LocalPolynomial(bandwidth=1.0, pooling=0)], ids=str
)
def test_the_bootstrap_agrees_with_the_influence(data, propensity):
    results = fit(data, weights="w", propensity=propensity)
    drawn = results.get_robustcov_results("bootstrap", reps=300, n_jobs=1)
    # A scale from the quartiles of B draws has a relative error of 1.17 / sqrt(B).
    tolerance = 3 * 1.17 / np.sqrt(300)
    assert drawn.bse["d"] == pytest.approx(results.bse["d"], rel=tolerance)
    assert drawn.conf_set().length == pytest.approx(results.conf_set().length, rel=tolerance)


def test_the_set_ends_where_the_instruments_effect_turns_significant(data):
    options = {"weights": "w", "cov_type": "cluster", "cov_kwds": TEXTBOOK | {"groups": "site"}}
    (ends,) = fit(data, **options).conf_set(alpha=0.1).intervals
    for end in ends:
        net = fit(data.assign(y=data.y - end * data.d), "y ~ z | z | x + g", **options)
        assert net.pvalues["z"] == pytest.approx(0.1)


@pytest.mark.parametrize(("direct", "pieces"), [(0.0, 1), (2.0, 2)])
def test_an_irrelevant_instrument_warns_and_leaves_the_set_unbounded(direct, pieces):
    data = designs.simulate_confounded(500, np.random.default_rng(0), compliers=0)
    with pytest.warns(WeakInstrumentWarning, match="conf_set"):
        results = fit(data.assign(y=data.y + direct * data.z))
    found = results.conf_set()
    assert not found.is_bounded and len(found.intervals) == pieces
    assert results.params["d"] in found


def test_results_survive_pickling_and_saving(data, tmp_path):
    results = fit(data, method="doubly_robust", propensity="local_logit")
    assert pickle.loads(pickle.dumps(results)).conf_set() == results.conf_set()
    results.save(tmp_path / "late.qtreg")
    loaded = qtreg.load(tmp_path / "late.qtreg")
    assert str(loaded.summary()) == str(results.summary())
    pd.testing.assert_series_equal(loaded.shares, results.shares)
    with pytest.raises(UnavailableError, match="needs the data"):
        loaded.conf_set()


def test_with_cells_the_compliers_mean_is_the_effect_on_a_control_times_d(data):
    options = {"formula": "y ~ d | z | cell + g", "propensity": "cells"}
    expected, results = fit(data.assign(y=data.g * data.d), **options), fit(data, **options)
    for means in (results.complier_means(), results.complier_means("g")):
        assert means.loc["g", "compliers"] == pytest.approx(expected.params["d"])


def test_doubtful_standard_errors_warn(data):
    with pytest.warns(InferenceWarning, match="doubly_robust"):
        fit(data, propensity=LogisticRegression())
    with pytest.warns(InferenceWarning, match="One row"):
        fit(data.assign(y=data.y + 1000 * (data.index == 0)))


def test_an_arm_of_five_rows_has_the_degrees_of_freedom_of_their_mean(data):
    results = fit(data.assign(d=data.index < 5), "y ~ d | d | 1")
    assert results.effective_df["d"] == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"q": 0.5}, "no argument 'q'"),
        ({"estimand": "att"}, "Did you mean 'latt'"),
        ({"method": "imputation", "normalize": False}, "no effect"),
        ({"cov_kwds": {"bandwidth": 1.0}}, "no effect"),
        ({"method": "auto"}, "plugin"),
        ({"bias_correction": True}, "local linear"),
        ({"bias_correction": True, "method": "imputation"}, "'ipw' only"),
        ({"bias_correction": True, "propensity": "local_linear"}, "exactly one control"),
        ({"propensity": LocalPolynomial(bandwidth="plugin"), "estimand": "latt"}, "'late' only"),
    ],
)
def test_bad_options_name_the_cause(data, options, message):
    with pytest.raises(OptionError, match=message):
        fit(data, **options)
