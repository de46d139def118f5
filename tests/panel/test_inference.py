import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import qtreg
from qtreg import IVQR, QuantReg

FORMULA = "y ~ d | z + x + fe(firm) + fe(year)"


def short_panel(groups, rows, slope, seed):
    rng = np.random.default_rng(seed)
    firm = np.arange(groups * rows) % groups
    effect = rng.standard_normal(groups)[firm]
    taste, error = rng.standard_normal((2, len(firm)))
    d = (taste + effect / 2 > 0) * 1.0
    data = pd.DataFrame({"y": d * (1 + slope * error) + effect + error, "d": d, "firm": firm})
    return QuantReg.from_formula("y ~ d + fe(firm)", data)


@pytest.mark.filterwarnings("ignore::qtreg.InferenceWarning")
@pytest.mark.slow
def test_errors_match_the_spread_where_one_row_a_group_lies_on_the_fit():
    fits = [short_panel(150, 5, 0.0, seed).fit(0.2) for seed in range(200)]
    clustered = [fit.get_robustcov_results("cluster", groups="firm") for fit in fits]
    spread = np.std([fit.params["d"] for fit in fits])
    for each in (fits, clustered):
        assert np.mean([fit.bse["d"] for fit in each]) == pytest.approx(spread, rel=0.15)


def test_the_bias_draws_a_warning_and_the_jackknife_removes_it():
    model = short_panel(8000, 20, 0.7, 0)
    truth = 1 + 0.7 * ndtri(0.1)
    with pytest.warns(qtreg.InferenceWarning, match="q = 0.1, by about.*jackknife"):
        plain = model.fit([0.1, 0.5])[0.1]
    assert plain.params["d"] - truth > 3 * plain.bse["d"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qtreg.InferenceWarning)
        corrected = model.fit(0.1, bias_correction="jackknife")
    assert abs(corrected.params["d"] - truth) < 2 * corrected.bse["d"]
    assert corrected.bse["d"] > plain.bse["d"]
    below = (corrected.resid < -1e-9).groupby(np.arange(160_000) % 8000).sum()
    assert below.between(1, 2).all()


def test_the_jackknife_clusters_by_group_in_the_test_of_exogeneity_too(panel):
    model = IVQR.from_formula(FORMULA, panel)
    robust = model.fit([0.4, 0.6], bias_correction="jackknife")
    clustered = robust.get_robustcov_results("cluster", groups="firm")
    np.testing.assert_allclose(robust.bse, clustered.bse)
    ours, theirs = (each.ks_test("exogeneity").statistic for each in (robust, clustered))
    assert ours == pytest.approx(theirs)
    row = panel.iloc[:1]
    percentages = (each.percentage_effect(row, logged=True) for each in (robust, clustered))
    ours, theirs = (each.ks_test("exogeneity").statistic for each in percentages)
    assert ours == pytest.approx(theirs)


def test_a_short_panel_without_bias_stays_quiet():
    assert short_panel(2000, 10, 0.0, 1).fit([0.25, 0.5, 0.75]).notes == []


@pytest.mark.parametrize("correction", [None, "jackknife"])
def test_a_quantile_beyond_every_group_is_named(correction):
    with pytest.warns(qtreg.InferenceWarning, match="too short for q = 0.1:"):
        short_panel(300, 6, 0.0, 2).fit([0.1, 0.5], bias_correction=correction)


@pytest.mark.parametrize("correction", [None, "jackknife"])
def test_row_order_and_labels_change_nothing(panel, correction):
    other = panel.sample(frac=1, random_state=0)
    other = other.assign(firm=other["firm"].map("f{}".format), year=-other["year"])
    first, second = (
        IVQR.from_formula(FORMULA, data).fit(0.5, bias_correction=correction)
        for data in (panel, other)
    )
    np.testing.assert_allclose(first.params, second.params, rtol=1e-7)
    np.testing.assert_allclose(first.bse, second.bse, rtol=1e-6)
    np.testing.assert_allclose(first.resid, second.resid.sort_index(), atol=1e-6)


def test_what_follows_a_fit(panel):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    results = IVQR.from_formula(FORMULA, panel).fit([0.3, 0.6], **options)
    effects = results.fixed_effects
    by_hand = panel[["d", "x"]] @ results.params
    by_hand += effects["firm"].loc[panel["firm"]].to_numpy()
    by_hand += effects["year"].loc[panel["year"]].to_numpy()
    np.testing.assert_allclose(results.fittedvalues, by_hand, atol=1e-9)
    np.testing.assert_allclose(effects["year"].loc[panel["year"]].mean(), 0, atol=1e-8)
    assert np.polyfit(range(8), effects["year"][0.6], 1)[0] == pytest.approx(0.25, abs=0.05)
    assert results.ks_test("exogeneity").pvalue < 0.001
    assert results.ks_test("constant").pvalue > 0.01
    assert "60 levels" in str(results.summary())
    with pytest.warns(qtreg.DataWarning, match=r"1 row whose level of fe\(firm\)"):
        predicted = results.predict(panel.head(3).assign(firm=[0, 999, np.nan]))
    assert predicted[0.3].isna().tolist() == [False, True, True]
    with pytest.raises(KeyError, match=r"fe\(firm\)"):
        effects["state"]


def test_the_placebo_finds_curvature_that_the_effects_do_not_absorb(panel):
    curved = panel.assign(z=panel["z"] + panel["x"] ** 2 / 2, y=panel["y"] + panel["x"] ** 2)
    curved["d"] += panel["x"] ** 2 / 2
    with pytest.warns(qtreg.IdentificationWarning, match="controls miss"):
        wrong = IVQR.from_formula("y ~ d | z + x + fe(firm)", curved).fit()
    assert not wrong.placebo(20).passed
    assert IVQR.from_formula("y ~ d | z + x + fe(firm)", panel).fit().placebo(20).passed
