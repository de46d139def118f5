import numpy as np
import pandas as pd
import pytest

import qtreg
from benchmarks.designs import chernozhukov_hansen as designs
from qtreg import IVQR
from tests.simulation import assert_rate, band_covers, covers, replications

QUANTILES = np.array([0.2, 0.35, 0.5, 0.65, 0.8])


@pytest.fixture(scope="module")
def large():
    return designs.selection_on_gains(20_000, np.random.default_rng(0))


def test_average_effect_finds_the_truth_where_2sls_does_not(large):
    formula, data = large
    results = IVQR.from_formula(formula, data).average_effect()
    error = results.bse["d"]
    two_stage = np.cov(data.y, data.z)[0, 1] / np.cov(data.d, data.z)[0, 1]
    assert results.q is None
    assert abs(results.params["d"] - designs.RANK_DEPENDENT_AVERAGE) < 3 * error
    assert two_stage - designs.RANK_DEPENDENT_AVERAGE > 5 * error


@pytest.mark.slow
def test_intervals_and_bands_cover():
    average, pointwise, uniform = [], [], []
    for rng in replications(60):
        model = IVQR.from_formula(*designs.selection_on_gains(1000, rng))
        results, truth = model.unconditional(QUANTILES), designs.unconditional_effect(QUANTILES)
        average.append(covers(model.average_effect(), designs.RANK_DEPENDENT_AVERAGE))
        pointwise.append(covers(results, truth))
        uniform.append(band_covers(results, truth))
    for covered in (average, pointwise, uniform):
        assert_rate(covered, 0.95)


@pytest.mark.slow
def test_analytic_errors_agree_with_the_bootstrap():
    model = IVQR.from_formula(*designs.selection_on_gains(1500, np.random.default_rng(0)))
    # Almost no one of the lowest ranks is treated, and the two need not agree where that bites.
    for results in (
        model.average_effect(points=20, trim=0.1),
        model.unconditional(QUANTILES, points=20),
    ):
        drawn = results.get_robustcov_results("bootstrap", reps=120)
        assert np.mean(np.ravel(drawn.bse / results.bse)) == pytest.approx(1, abs=0.3)


def test_unconditional_equals_the_pooled_fitted_quantiles(large):
    formula, data = large
    model = IVQR.from_formula(formula, data.head(5000))
    process = model.fit((np.arange(100) + 0.5) / 100, cov_type="none")
    low, high = (
        np.quantile(process.predict(data.head(5000).assign(d=d)), QUANTILES) for d in (0, 1)
    )
    results = model.unconditional(QUANTILES, points=100)
    np.testing.assert_allclose(results.params.loc["d"], high - low, atol=0.005)
    assert results.ks_test("constant").pvalue < 0.01
    assert results.ks_test("exogeneity").pvalue < 0.01


def test_unconditional_follows_interactions_and_named_values():
    rng = np.random.default_rng(0)
    z, error, x = rng.normal(size=(3, 10_000))
    d = z + 0.5 * error
    data = pd.DataFrame({"y": d * (1 + x) + error, "d": d, "z": z, "x": x})
    model = IVQR.from_formula("y ~ d + d:x | z + z:x | x", data)
    with pytest.raises(qtreg.OptionError, match="values="):
        model.unconditional(0.5)
    results = model.unconditional([0.5, 0.841345], values=(0, 2), points=40)
    # y(0) is standard normal, and y(2) is normal with mean 2 and variance 5.
    truth = [2, 2 + 5**0.5 - 1]
    assert ((results.params.loc["d"] - truth) / results.bse.loc["d"]).abs().max() < 3.5


def test_quantiles_beyond_the_nodes_are_refused(large):
    with pytest.raises(qtreg.OptionError, match="more points"):
        IVQR.from_formula(*large).unconditional(0.01, points=10)


@pytest.mark.filterwarnings("ignore:The controls miss")
def test_rearranged_predictions_do_not_cross():
    data = qtreg.datasets.load("401k")
    results = IVQR.from_formula("nettfa ~ p401k | e401k + inc + age", data).fit([0.6, 0.4, 0.5])
    plain, sorted_ = (
        results.predict(data, rearrange=flag)[[0.4, 0.5, 0.6]] for flag in (False, True)
    )
    assert (np.diff(plain, axis=1) < 0).any()
    np.testing.assert_array_equal(sorted_, np.sort(plain, axis=1))


def test_exogeneity_is_not_tested_when_the_treatment_is_its_own_instrument():
    model = IVQR.from_formula("ltotqty ~ lavgprc | lavgprc | 1", qtreg.datasets.load("fish"))
    with pytest.raises(qtreg.QtregError, match="its own instrument"):
        model.fit([0.25, 0.5]).ks_test("exogeneity")


def test_the_average_reaches_the_far_tail_of_a_skewed_outcome():
    untreated = np.exp(2 * np.random.default_rng(0).standard_normal(10_000))
    d = np.repeat([0.0, 1.0], 10_000)
    y = np.tile(untreated, 2) * (1 + d)
    results = IVQR.from_formula("y ~ d | d", {"y": y, "d": d}).average_effect(cov_type="none")
    # In an experiment it is the difference in means. A hundred midpoints fall 14% short of that.
    assert results.params["d"] == pytest.approx(untreated.mean(), rel=0.01)


def test_the_average_s_influence_follows_its_tails():
    rng = np.random.default_rng(0)
    d = np.arange(6000) % 2
    y = np.exp(rng.standard_normal(6000)) * (1 + d)
    results = IVQR.from_formula("y ~ d | d", {"y": y, "d": d}).average_effect(points=20)
    of_means = np.sqrt(y[d == 0].var() / 3000 + y[d == 1].var() / 3000)
    assert results.bse["d"] == pytest.approx(of_means, rel=0.2)


def test_a_long_extrapolation_is_named():
    rng = np.random.default_rng(0)
    u, v, coin = rng.standard_normal((3, 5000))
    d = 2.5 * ((coin > 0) - 0.5) + 0.7 * u + 0.7 * v > 0
    model = IVQR.from_formula("y ~ d | z", {"y": np.exp(u * (1 + d / 2)), "d": d, "z": coin > 0})
    with pytest.warns(qtreg.InferenceWarning, match="comes from the tails beyond"):
        model.average_effect(points=50)
    model.average_effect(points=20, trim=0.05)
