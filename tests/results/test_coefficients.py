import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, t

from qtreg import OptionError, UnavailableError

TERMS = ["Intercept", "d", "x", "noise"]


def test_shapes_with_one_quantile_and_with_many(model, results):
    one = model.fit(0.5)
    assert (one.q, one.converged, list(one.params.index)) == (0.5, True, TERMS)
    assert list(one.conf_int().index) == list(one.cov_params().columns) == TERMS
    assert list(results.params.columns) == list(results.converged.index) == [0.25, 0.5, 0.75]
    pairs = [(term, q) for term in TERMS for q in results.q]
    assert list(results.conf_int().index) == list(results.cov_params().columns) == pairs
    assert model.fit([0.5]).params.shape == (4, 1)
    assert one.model is model


def test_one_quantile_of_many_is_the_fit_at_that_quantile(model, results):
    assert [each.q for each in results] == results.q
    assert 0.5 in results
    assert 0.3 not in results
    assert_allclose(results[0.7 + 0.05].cov_params(), model.fit(0.75).cov_params())
    with pytest.raises(KeyError, match="q=0.3 was not fitted.*0.25, 0.5, 0.75"):
        results[0.3]


@pytest.mark.parametrize("small_sample", [True, False])
def test_intervals_and_p_values_follow_students_law_or_the_normal(results, small_sample):
    results = results.get_robustcov_results(small_sample=small_sample)
    frame = results.to_frame(alpha=0.1)
    moments = frame["estimate"], np.sqrt(np.diag(results.cov_params()))
    law = t(np.ravel(results.effective_df), *moments) if small_sample else norm(*moments)
    assert_allclose(results.conf_int(0.1).T, law.interval(0.9))
    assert_allclose(frame[["lower", "upper"]].T, law.interval(0.9))
    assert_allclose(results.pvalues.stack(), 2 * np.minimum(law.cdf(0), law.sf(0)))


def test_results_are_read_only(results):
    before = results.params.copy()
    mine = results.params
    mine.iloc[0, 0] = 99
    assert results.params.equals(before)
    with pytest.raises(AttributeError, match="read-only"):
        results.params = mine


def test_bad_requests(results):
    with pytest.raises(OptionError, match="alpha=0.05"):
        results.conf_int(95)
    with pytest.raises(OptionError, match="no term 'D'. Did you mean 'd'"):
        results.conf_band("D")
    with pytest.raises(OptionError, match="cov_kwds must be a dict"):
        results.get_robustcov_results("cluster", cov_kwds="town")
    with pytest.raises(UnavailableError, match="cov_type='bootstrap'"):
        results.conf_int(method="percentile")
