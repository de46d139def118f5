import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import qtreg
from qtreg import QuantReg
from tests.oracles import highs
from tests.published import JTPA_CONTROLS, JTPA_QUANTILES
from tests.simulation import replications


@pytest.mark.filterwarnings("ignore:A mass of .earnings.*floor")
def test_jtpa_row_of_angrist_and_pischke(jtpa):
    model = QuantReg.from_formula(f"earnings ~ training + {JTPA_CONTROLS}", jtpa[jtpa.sex == 1])
    effects = model.fit(JTPA_QUANTILES, cov_type="none").params.loc["training"]
    np.testing.assert_allclose(effects, [1187, 2510, 4420, 4678, 4806], atol=0.5)


def test_weighted_fit_equals_highs():
    data = qtreg.datasets.load("engel")
    weights = np.random.default_rng(0).exponential(size=len(data))
    results = QuantReg.from_formula("foodexp ~ income", data, weights=weights).fit([0.8, 0.3])
    matrix = np.column_stack([np.ones(len(data)), data.income])
    for q in (0.8, 0.3):
        np.testing.assert_allclose(results[q].params, highs(matrix, data.foodexp, q, weights)[0])


def test_standard_errors_equal_those_of_r_quantreg():
    # summary(rq(foodexp ~ income, tau = q, data = engel), se = "ker") in quantreg 5.94. R scales
    # the interquartile range by 1.34 and interpolates it, which moves the bandwidth by about 1%.
    expected = {0.25: [24.1639, 0.0295488], 0.5: [30.2153, 0.037317]}
    model = QuantReg.from_formula("foodexp ~ income", qtreg.datasets.load("engel"))
    options = {"kernel": "gaussian", "bandwidth": "hsheather", "small_sample": False}
    results = model.fit([0.25, 0.5], cov_kwds=options)
    for q, errors in expected.items():
        np.testing.assert_allclose(results[q].bse, errors, rtol=0.01)


def test_iid_errors_are_close_to_statsmodels():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(20_000, 2)), columns=["x", "y"])
    ours = QuantReg.from_formula("y ~ x", data).fit(0.3, cov_type="iid")
    np.testing.assert_allclose(
        ours.bse, smf.quantreg("y ~ x", data).fit(0.3, vcov="iid").bse, rtol=0.05
    )


def test_robust_errors_follow_the_true_spread_where_iid_ones_do_not():
    slopes, robust, iid = [], [], []
    for rng in replications(400):
        x = rng.exponential(size=1500)
        results = QuantReg(
            x * (1 + rng.normal(size=1500)) + rng.normal(size=1500) * 0.5, np.c_[x**0, x]
        ).fit()
        slopes.append(results.params["x1"])
        robust.append(results.bse["x1"])
        iid.append(results.get_robustcov_results("iid").bse["x1"])
    assert np.mean(robust) == pytest.approx(np.std(slopes), rel=0.12)
    assert np.mean(iid) < 0.7 * np.std(slopes)


def test_joint_covariance_follows_the_simulated_one():
    fits = [
        QuantReg(r.normal(size=800), np.ones(800)).fit([0.2, 0.5, 0.6]) for r in replications(600)
    ]
    simulated = np.corrcoef([fit.params.loc["const"] for fit in fits], rowvar=False)
    covariance = fits[0].cov_params().to_numpy()
    scales = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(covariance / np.outer(scales, scales), simulated, atol=3 / 600**0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"q": 50}, "use q=0.5"),
        ({"q": 0}, "strictly between"),
        ({"q": []}, "one or more"),
        ({"q": [0.5, 0.5]}, "twice"),
        ({"q": "median"}, "must be a number"),
        ({"tau": 0.9}, "Did you mean 'q'"),
        ({"cluster": "g"}, "cov_kwds"),
        ({"cov_type": "robsut"}, "Did you mean 'robust'"),
        ({"cov_kwds": {"kernal": "gaussian"}}, "Did you mean 'kernel'"),
        ({"cov_kwds": {"reps": 9}}, "needs cov_type='bootstrap'"),
        ({"cov_kwds": {"bandwidth": -1}}, "positive"),
        ({"cov_kwds": {"bandwidth": [1, 2]}}, "one for each quantile"),
    ],
)
def test_bad_arguments_name_the_cure(arguments, message):
    with pytest.raises(qtreg.OptionError, match=message):
        QuantReg.from_formula("foodexp ~ income", qtreg.datasets.load("engel")).fit(**arguments)


def test_instruments_point_to_ivqr():
    with pytest.raises(qtreg.FormulaError, match="use IVQR"):
        QuantReg.from_formula("nettfa ~ p401k | e401k", qtreg.datasets.load("401k"))


def test_errors_hold_when_weights_depend_on_the_outcome():
    estimates, errors = [], []
    for rng in replications(400):
        y = rng.normal(size=4000)
        chance = np.where(y < -1, 0.1, 0.6)
        kept = rng.random(4000) < chance
        results = QuantReg(y[kept], np.ones(kept.sum()), weights=1 / chance[kept]).fit(0.25)
        estimates.append(results.params["const"])
        errors.append(results.bse["const"])
    assert np.mean(errors) == pytest.approx(np.std(estimates), rel=0.12)
