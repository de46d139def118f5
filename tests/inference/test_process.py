import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qtreg
from benchmarks.designs import ura
from qtreg import IVQR
from qtreg.inference.clusters import Clusters
from qtreg.inference.dependence import INDEPENDENT
from qtreg.inference.process import band_critical_value
from qtreg.inference.uncertainty import Bootstrapped
from tests.simulation import DECILES, assert_rate, band_covers, covers, replications

pytestmark = pytest.mark.filterwarnings("ignore::qtreg.ConvergenceWarning")


def fit(rng, size=2000, **design):
    return IVQR.from_formula(ura.FORMULA, ura.simulate(size, rng, **design)).fit(DECILES)


@pytest.mark.filterwarnings("ignore:The instruments are weak at")
@pytest.mark.slow
def test_intervals_and_band_cover():
    fits = [fit(rng) for rng in replications(150)]
    assert_rate([covers(each, ura.effect(DECILES)) for each in fits], 0.93, 0.97)
    assert_rate([band_covers(each, ura.effect(DECILES)) for each in fits], 0.93, 0.97)


@pytest.mark.filterwarnings("ignore:The instruments are weak at")
@pytest.mark.slow
def test_every_test_holds_its_size_when_its_null_just_holds():
    fits = [fit(rng, effect=np.zeros_like, endogeneity=0) for rng in replications(100)]
    for null in ("no_effect", "constant", "nonnegative", "nonpositive", "exogeneity"):
        for statistic in ("ks", "cvm"):
            assert_rate(
                [f.ks_test(null, statistic=statistic).pvalue < 0.05 for f in fits], 0.025, 0.075
            )


@pytest.mark.parametrize("cov_type", ["robust", "bootstrap"])
def test_false_nulls_are_rejected_and_a_true_one_is_not(cov_type):
    results = fit(np.random.default_rng(0), 8000, effect=lambda rank: 3 * rank, endogeneity=0.7)
    results = results.get_robustcov_results(
        cov_type, **({"reps": 50} if cov_type == "bootstrap" else {})
    )
    for statistic in ("ks", "cvm"):
        for null in ("no_effect", "constant", "nonpositive", "exogeneity"):
            assert results.ks_test(null, statistic=statistic).pvalue < 0.05
        assert results.ks_test("nonnegative", statistic=statistic).pvalue > 0.5


def test_band_over_independent_quantiles_is_sidaks():
    errors = np.random.default_rng(0).normal(size=(100_000, 6)) * np.arange(1, 7)
    expected = stats.norm.ppf((1 + 0.95 ** (1 / 6)) / 2)
    assert band_critical_value(errors, np.arange(1.0, 7), 0.05) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("small_sample", [True, False])
def test_clustered_band_at_one_quantile_is_students_interval(small_sample):
    rng = np.random.default_rng(0)
    model = qtreg.QuantReg(rng.normal(size=800), np.ones(800))
    options = {"groups": np.arange(800) % 8, "small_sample": small_sample}
    results = model.fit([0.5], cov_type="cluster", cov_kwds=options)
    df = results.effective_df.iloc[0, 0]
    # The noise of the density takes a little from the clusters' seven.
    assert 6 < df < 7 if small_sample else df == 7
    band, error = results.conf_band().iloc[0], results.bse.iloc[0, 0]
    # 20,000 draws leave a standard error of 0.02 in the critical value.
    critical = (band["upper"] - band["estimate"]) / error
    assert critical == pytest.approx(stats.t.ppf(0.975, df), abs=0.07)


def test_heavy_tailed_draws_are_stretched_no_more_than_normal_ones():
    errors = np.random.default_rng(0).standard_cauchy((20_000, 1, 1))
    clusters, first = Clusters(pd.Series(np.arange(4)), "g"), np.array([0])
    plain, stretched = (
        band_critical_value(*Bootstrapped(errors, each).process(0, first, 0), 0.05)
        for each in (INDEPENDENT, clusters)
    )
    expected = stats.t.ppf(0.975, 3) / stats.norm.ppf(0.975)
    assert stretched / plain == pytest.approx(expected, rel=0.01)


def test_what_needs_several_quantiles_or_a_covariance_says_so():
    results = fit(np.random.default_rng(0))
    with pytest.raises(qtreg.UnavailableError, match="list of q"):
        results[0.5].ks_test("constant")
    with pytest.raises(qtreg.UnavailableError, match="get_robustcov_results"):
        results.get_robustcov_results("none").conf_band()
    with pytest.raises(qtreg.OptionError, match="Did you mean 'no_effect'"):
        results.ks_test("noeffect")
