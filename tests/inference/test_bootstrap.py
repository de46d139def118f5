import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qtreg
from benchmarks.designs import chernozhukov_hansen as designs
from qtreg import IVQR, QuantReg
from qtreg.inference.bootstrap import SCHEMES, Resampling, resample
from qtreg.inference.clusters import Clusters
from qtreg.inference.dependence import INDEPENDENT


@pytest.fixture(scope="module")
def results():
    return IVQR.from_formula(*designs.shared_shocks(3000, np.random.default_rng(0))).fit()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_gives_the_standard_error_of_a_mean(scheme):
    values = np.random.default_rng(0).normal(size=400)
    plan = Resampling.from_options(400, INDEPENDENT, reps=3000, scheme=scheme)
    means = resample(lambda w: np.array([np.average(values, weights=w)]), (1,), np.ones(400), plan)
    assert plan.deviation_scale * means.std() == pytest.approx(
        values.std() / 20, rel=3.3 / 6000**0.5
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_draws_of_few_clusters_give_the_unbiased_variance_of_a_mean(scheme):
    values = np.repeat(np.random.default_rng(0).uniform(size=6), 3)
    clusters = Clusters(pd.Series(np.arange(18) // 3), "g")
    plan = Resampling.from_options(18, clusters, reps=6000, scheme=scheme)
    means = resample(lambda w: np.array([np.average(values, weights=w)]), (1,), np.ones(18), plan)
    expected = stats.sem(values[::3])
    assert plan.deviation_scale * means.std() == pytest.approx(expected, rel=3.3 / 12000**0.5)


@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_agrees_with_the_sandwich(results, scheme, groups):
    drawn = results.get_robustcov_results("bootstrap", scheme=scheme, groups=groups, reps=300)
    analytic = results.get_robustcov_results("cluster", groups=groups) if groups else results
    assert drawn.failed_draws == 0
    assert (drawn.bse / analytic.bse).mean() == pytest.approx(1, abs=0.25)


def test_the_seed_fixes_the_draws(results):
    first, again, other = (
        results.get_robustcov_results("bootstrap", reps=20, **k).bse
        for k in ({}, {"seed": 0}, {"seed": 1})
    )
    assert first.equals(again)
    assert not first.equals(other)


def test_percentile_interval_of_a_median_is_the_order_statistic_interval():
    y = np.random.default_rng(0).exponential(size=401)
    drawn = QuantReg(y, np.ones(401)).fit(
        cov_type="bootstrap", cov_kwds={"reps": 2000, "scheme": "empirical"}
    )
    ranks = np.searchsorted(np.sort(y), drawn.conf_int(method="percentile").iloc[0])
    np.testing.assert_allclose(ranks, 200 + 1.96 * np.array([-10, 10]), atol=3)


@pytest.mark.filterwarnings("ignore:.*rests on one row")
def test_failed_draws_are_counted_and_many_warn():
    rng = np.random.default_rng(0)
    model = QuantReg(rng.normal(size=200), np.column_stack([np.ones(200), np.arange(200) < 1]))
    with pytest.warns(qtreg.InferenceWarning, match="of 200 bootstrap draws failed"):
        drawn = model.fit(cov_type="bootstrap", cov_kwds={"scheme": "empirical"})
    # A draw misses the dummy's only row with probability 1/e.
    assert drawn.failed_draws == pytest.approx(200 / np.e, abs=3.3 * 6.8)
    assert f"{drawn.failed_draws} of 200" in str(drawn.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "bayes"}, "Did you mean 'bayesian'"),
        ({"size": 100}, "size has no meaning"),
        ({"scheme": "subsampling", "size": 3000}, "at most 2,999"),
        ({"reps": 1.5}, "whole number"),
        ({"seed": -1}, "whole number"),
        ({"n_jobs": 0}, "number of workers"),
        ({"progress": "yes"}, "True, False or None"),
    ],
)
def test_bad_options_name_the_cure(results, options, message):
    with pytest.raises(qtreg.OptionError, match=message):
        results.get_robustcov_results("bootstrap", **options)
