import matplotlib.pyplot as plt
import numpy as np
import pytest

import qtreg
from benchmarks.designs import chernozhukov_hansen as designs
from qtreg import IVQR
from tests.simulation import assert_rate, replications


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
@pytest.mark.slow
def test_set_covers_and_is_unbounded_with_nearly_irrelevant_instruments():
    models = (
        IVQR.from_formula(*designs.three_instruments(1000, r, 0.01)) for r in replications(120)
    )
    sets = [model.fit().conf_set() for model in models]
    assert_rate([1 in each for each in sets], 0.925, 1)
    assert np.mean([not each.is_bounded for each in sets]) > 0.5
    assert all(("unbounded" in repr(each)) != each.is_bounded for each in sets)


@pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
@pytest.mark.parametrize("strength", [0.04, 0.08, 0.5])
def test_set_agrees_with_its_test(strength):
    for rng in replications(4):
        results = IVQR.from_formula(*designs.three_instruments(1000, rng, strength)).fit()
        accepted = results.conf_set()
        for effect in 1 + np.sinh(np.linspace(-6, 6, 41)) / 10:
            # The statistic is jagged, so a value right at the threshold may go either way.
            if not 0.03 < (pvalue := results.conf_set(at=effect).pvalue) < 0.08:
                assert (effect in accepted) == (pvalue > 0.05)


@pytest.mark.filterwarnings("ignore:The controls miss")
def test_strong_instruments_give_about_the_wald_interval_at_every_quantile():
    results = IVQR.from_formula(
        "nettfa ~ p401k | e401k + inc + age", qtreg.datasets.load("401k")
    ).fit([0.1, 0.5, 0.9])
    for each, accepted in zip(results, results.conf_set(), strict=True):
        expected = each.conf_int().loc[["p401k"]]
        np.testing.assert_allclose(accepted.intervals, expected, atol=each.bse["p401k"])


def test_set_is_clustered_when_the_fit_is():
    model = IVQR.from_formula(*designs.shared_shocks(3000, np.random.default_rng(0)))
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "g"})
    assert clustered.conf_set().length > 1.7 * model.fit().conf_set().length
    assert clustered.conf_set().length == pytest.approx(2 * 1.96 * clustered.bse["d"], rel=0.25)


def test_joint_test_holds_its_size():
    models = (IVQR.from_formula(*designs.several_treatments(1500, r, 3)) for r in replications(150))
    assert_rate([model.fit().conf_set(at=[1, 1, 1]).pvalue < 0.05 for model in models], 0.05)


def test_region_of_two_effects_is_traced_and_plotted():
    results = IVQR.from_formula(
        *designs.several_treatments(1500, np.random.default_rng(0), 2)
    ).fit()
    region, centre = results.conf_set(), results.params[["d", "d2"]]
    assert centre.tolist() in region
    assert {"d2": centre["d2"], "d": centre["d"] + 1} not in region
    inside = region.to_frame(15).query("inside").index.to_frame()
    width = (inside.max() - inside.min()) / results.bse[["d", "d2"]]
    np.testing.assert_allclose(width, 2 * 5.99**0.5, rtol=0.3)
    assert region.plot(points=9).get_ylabel() == "Effect of d2"
    with pytest.raises(qtreg.OptionError, match="one value for each of 'd', 'd2'"):
        region.test([1])


def test_objective_plot_shows_the_critical_value_and_the_set():
    results = IVQR.from_formula(*designs.three_instruments(600, np.random.default_rng(0))).fit()
    _, bar, critical = results.plot_objective().get_lines()
    np.testing.assert_allclose(bar.get_xdata(), results.conf_set().intervals[0])
    textbook = results.get_robustcov_results("robust", small_sample=False)
    assert textbook.plot_objective().get_lines()[-1].get_ydata()[0] == pytest.approx(
        7.8147, abs=1e-4
    )
    assert critical.get_ydata()[0] == pytest.approx(7.8147, rel=0.02)


@pytest.mark.parametrize("formula", ["y ~ d | z + x", "y ~ d | z | 1"])
def test_far_effects_that_leave_the_fit_in_a_gap_are_rejected(formula):
    # A quarter of the eligible refuse, so a far effect puts their quartiles between two clumps.
    rng = np.random.default_rng(0)
    z, (x, error) = rng.integers(2, size=4000), rng.standard_normal((2, 4000))
    d = z * (np.cumsum(z) % 4 > 0)
    data = {"y": d + x + error, "d": d, "z": z, "x": x}
    for each in IVQR.from_formula(formula, data).fit([0.25, 0.75]):
        far = np.array([-40, -20, -12, -8, 10, 14, 22, 42])
        assert max(each.conf_set(at=effect).pvalue for effect in far) < 1e-4
        assert each.conf_set().length < 5 * each.bse["d"]


@pytest.mark.filterwarnings("ignore:.*equally weighted rows")
@pytest.mark.filterwarnings("ignore:The instruments are weak at")
@pytest.mark.filterwarnings("ignore::qtreg.WeakInstrumentWarning")
def test_small_samples_are_searched_finely_and_answers_print_in_full():
    formula = "ltotqty ~ lavgprc | speed2 | mon + tues + wed + thurs"
    results = IVQR.from_formula(formula, qtreg.datasets.load("fish")).fit([0.25, 0.5])
    sets = results.conf_set()
    assert results[0.5].conf_set(at=-0.3).pvalue > 0.1
    assert -0.3 in sets[0.5]
    assert all(str(each) in repr(sets) for each in sets)
    assert "p_value" in results.conf_set(at=0)._repr_html_()
