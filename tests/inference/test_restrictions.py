from types import SimpleNamespace

import numpy as np
import pytest
from statsmodels.base.model import LikelihoodModelResults

import qtreg
from qtreg import IVQR

# The 401(k) models here are linear in income, as in the literature, which earns a warning.
pytestmark = pytest.mark.filterwarnings("ignore:The controls miss")

JOINT, SINGLE = np.eye(15), np.eye(5)


@pytest.fixture(scope="module")
def results():
    formula = "nettfa ~ p401k | e401k + inc + age + C(marr)"
    model = IVQR.from_formula(formula, qtreg.datasets.load("401k"))
    # statsmodels has the normal law, and no degrees of freedom for each estimate.
    return model.fit([0.25, 0.5, 0.75], cov_kwds={"small_sample": False})


def statsmodels_wald(results, matrix, constants):
    """Run statsmodels' test on our estimates and covariance."""
    params = np.ravel(results.params)
    model = SimpleNamespace(data=SimpleNamespace(cov_names=[f"b{k}" for k in range(len(params))]))
    theirs = LikelihoodModelResults(model, params, results.cov_params().to_numpy())
    theirs.df_resid = np.inf
    return theirs.wald_test((np.array(matrix), np.array(constants)), use_f=False, scalar=True)


@pytest.mark.parametrize(
    ("text", "matrix", "constants"),
    [
        ("p401k = 5", JOINT[3:6], [5, 5, 5]),
        ("p401k[0.25] = p401k[.75]", [JOINT[3] - JOINT[5]], [0]),
        (
            "2*inc[0.50] - age[0.25] = 0.5, C(marr)[T.1][0.75] = -3",
            [2 * JOINT[7] - JOINT[9], JOINT[14]],
            [0.5, -3],
        ),
    ],
)
def test_wald_test_across_quantiles_equals_statsmodels(results, text, matrix, constants):
    ours, theirs = results.wald_test(text), statsmodels_wald(results, matrix, constants)
    assert (ours.statistic, ours.pvalue) == pytest.approx((theirs.statistic, theirs.pvalue))
    assert results.wald_test((np.array(matrix), constants)).statistic == pytest.approx(
        ours.statistic
    )


def test_one_quantile_tests_equal_statsmodels(results):
    median, matrix = results[0.5], [SINGLE[1], SINGLE[2] - SINGLE[3]]
    expected = statsmodels_wald(median, matrix, [0, 0]).statistic
    assert median.wald_test("p401k = 0, inc = age").statistic == pytest.approx(expected)
    contrast = median.t_test("inc = age")
    assert contrast.statistic**2 == pytest.approx(
        statsmodels_wald(median, matrix[1:], [0]).statistic
    )
    np.testing.assert_allclose(median.t_test("p401k").conf_int(), median.conf_int().loc[["p401k"]])


def test_a_repeated_restriction_counts_once(results):
    assert results.wald_test("p401k = 0, p401k[0.5] = 0").df == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p401 = 0", "Did you mean 'p401k'"),
        ("p401k[0.3] = 0", "fitted quantiles are 0.25, 0.5, 0.75"),
        ("inc = 0, inc = 1", "contradict"),
        ("inc * age = 0", "Cannot read"),
    ],
)
def test_bad_restrictions_name_the_cure(results, text, message):
    with pytest.raises(qtreg.OptionError, match=message):
        results.wald_test(text)
