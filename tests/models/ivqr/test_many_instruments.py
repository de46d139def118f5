"""Judges: the rank-score test, the jackknife, and instruments nested in the clusters."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import qtreg
from qtreg import IVQR
from qtreg.inference.clusters import Clusters
from qtreg.inference.dependence import INDEPENDENT
from qtreg.models.ivqr.instruments import jackknife_instruments
from tests.simulation import assert_rate, replications

pytestmark = pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")

FORMULA = "y ~ d | C(judge) | x"
BY_JUDGE = {"cov_type": "cluster", "cov_kwds": {"groups": "judge"}}


def judges(rng, size, count, leniency=1.0):
    u, v, x = rng.standard_normal((3, size))
    judge = rng.integers(count, size=size)
    d = leniency * np.linspace(-1.7, 1.7, count)[judge] + 0.7 * u + 0.7 * v > 0
    data = pd.DataFrame({"y": d + x + u, "d": d * 1.0, "judge": judge, "x": x})
    return data.assign(w=rng.lognormal(0, 0.5, size), g=np.arange(size) % 200)


@pytest.mark.parametrize("complex_sample", [False, True])
def test_the_set_covers_with_thirty_judges(complex_sample):
    weights = "w" if complex_sample else None
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}} if complex_sample else {}
    covered = []
    for rng in replications(80):
        results = IVQR.from_formula(FORMULA, judges(rng, 1500, 30), weights=weights).fit(
            0.1, **options
        )
        covered.append(results.conf_set(at=1).pvalue > 0.05)
    assert_rate(covered, 0.95)


def test_the_set_is_informative_and_an_invalid_judge_is_found():
    data = judges(np.random.default_rng(0), 6000, 30)
    results = IVQR.from_formula(FORMULA, data).fit()
    assert results.conf_set().length < 1
    for end in np.ravel(results.conf_set().intervals):
        assert results.conf_set(at=end).pvalue == pytest.approx(0.05, abs=0.03)
    harmed = data.assign(y=data["y"] + (data["judge"] == 15))
    assert IVQR.from_formula(FORMULA, harmed).fit().overid_test().pvalue < 1e-4


def test_the_overidentification_statistic_is_near_the_least_on_a_fine_grid():
    results = IVQR.from_formula(FORMULA, judges(np.random.default_rng(1), 3000, 10)).fit()
    least = min(results.conf_set(at=effect).statistic for effect in np.linspace(0.6, 1.4, 161))
    test = results.overid_test()
    assert test.df == 8
    assert test.statistic == pytest.approx(least, abs=1.0)


@pytest.mark.parametrize("clustered", [False, True])
def test_the_jackknife_instrument_equals_fits_that_leave_each_unit_out(clustered):
    rng = np.random.default_rng(2)
    data = judges(rng, 90, 4).assign(unit=rng.integers(20, size=90) if clustered else np.arange(90))
    design = IVQR.from_formula(FORMULA, data, weights="w")._design
    expected = pd.Series(0.0, data.index)
    for unit, rows in data.groupby("unit"):
        rest = data[data["unit"] != unit]
        long, short = (
            smf.wls(f, rest, weights=rest["w"]).fit() for f in ("d ~ C(judge) + x", "d ~ x")
        )
        expected[rows.index] = long.predict(rows) - short.predict(rows)
    clusters = Clusters(data["unit"], "unit") if clustered else INDEPENDENT
    found = jackknife_instruments(design, design.weights, clusters)
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-9)


def test_the_jackknife_removes_the_bias_that_the_default_warns_of():
    errors = []
    for rng in replications(25):
        model = IVQR.from_formula(FORMULA, judges(rng, 4000, 100, 0.35))
        with pytest.warns(qtreg.WeakInstrumentWarning, match="instruments='jackknife'"):
            default = model.fit()
        errors.append([default.params["d"] - 1, model.fit(instruments="jackknife").params["d"] - 1])
    of_default, of_jackknife = stats.ttest_1samp(errors, 0).statistic
    assert of_default > 10
    assert abs(of_jackknife) < 3


def test_a_few_strong_judges_are_quiet():
    for rng in replications(10):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            IVQR.from_formula(FORMULA, judges(rng, 4000, 10)).fit([0.25, 0.5, 0.75])


@pytest.mark.parametrize("method", ["iqr", "smooth", "gel"])
def test_the_jackknife_goes_with_every_method_and_the_bootstrap(method):
    model = IVQR.from_formula(FORMULA, judges(np.random.default_rng(3), 2000, 15))
    analytic = model.fit(method=method, instruments="jackknife")
    drawn = analytic.get_robustcov_results("bootstrap", reps=60)
    assert abs(analytic.params["d"] - 1) < 3 * analytic.bse["d"]
    assert drawn.bse["d"] == pytest.approx(analytic.bse["d"], rel=0.35)


def test_judges_nested_in_the_clusters_report_nothing_from_the_singular_covariance():
    data = judges(np.random.default_rng(4), 3000, 40)
    model = IVQR.from_formula(FORMULA, data)
    results = model.fit(**BY_JUDGE)
    assert results.first_stage.equals(model.fit().first_stage)
    assert "nested in the clusters" in " ".join(results.notes)
    for call in (results.conf_set, results.overid_test, results.plot_objective):
        with pytest.raises(qtreg.UnavailableError, match="nested in 'judge'"):
            call()
    with pytest.raises(qtreg.UnavailableError, match="nested in 'judge'"):
        qtreg.MisclassifiedIVQR.from_formula(FORMULA, data).fit(**BY_JUDGE)
    assert "leaves out each row" in " ".join(model.fit(instruments="jackknife", **BY_JUDGE).notes)


@pytest.mark.parametrize("instruments", ["projected", "jackknife"])
def test_judges_of_no_effect_draw_a_warning_when_clustered(instruments):
    for rng in replications(5):
        model = IVQR.from_formula(FORMULA, judges(rng, 2000, 40, 0.0))
        with pytest.warns(qtreg.WeakInstrumentWarning, match="first.stage"):
            model.fit(instruments=instruments, **BY_JUDGE)


def test_fewer_clusters_than_instruments_give_the_effective_f_and_no_set():
    model = IVQR.from_formula(FORMULA, judges(np.random.default_rng(5), 3000, 30))
    results = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(3000) % 25})
    unclustered = model.fit().first_stage.loc["d", "partial_r2"]
    classical = unclustered / (1 - unclustered) * 3000 / 29
    assert results.first_stage.loc["d", "f_statistic"] == pytest.approx(classical, rel=0.25)
    with pytest.raises(qtreg.UnavailableError, match="more clusters than instruments"):
        results.conf_set()


def test_the_misclassified_set_with_many_judges_holds_the_truth_and_is_bounded():
    rng = np.random.default_rng(6)
    data = judges(rng, 3000, 20)
    data["d"] = data["d"] != (rng.random(3000) < 0.05)
    found = qtreg.MisclassifiedIVQR.from_formula(FORMULA, data).fit().conf_set()
    assert 1 in found
    assert found.is_bounded
    assert 0 not in found
