"""Effects on the treated, truncated weights, several instruments and functionals of both arms."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import ndtr, ndtri

import qtreg
from benchmarks.calibration import further_estimands as designs
from benchmarks.designs import frolich_melly
from qtreg import LATE, ComplierQuantReg, DataWarning, LocalQTE, OptionError
from qtreg.models.local_qte.estimate import METHODS

Q = designs.QUANTILES
FORMULA = "y ~ d | z | x"


def rng():
    return np.random.default_rng(0)


def assert_near(results, truth):
    assert (np.abs(results.params.loc["d"] - truth) < 3 * results.bse.loc["d"]).all()


@pytest.fixture(scope="module")
def selective():
    return designs.selective(12_000, rng())


@pytest.mark.parametrize("method", METHODS)
def test_effect_on_the_treated_is_the_true_one(selective, method):
    results = LocalQTE.from_formula(FORMULA, selective).fit(Q, estimand="treated", method=method)
    assert_near(results, designs.treated_effect())
    # All compliers gain 1 at the median, which the test must be able to tell apart.
    assert results[0.5].t_test("d = 1").statistic > 4


def test_the_treated_have_the_mean_effect_of_latt_and_their_own_means(selective, tmp_path):
    data = selective.assign(w=1 + selective.index % 3, g=selective.index % 200, z=1 - selective.z)
    options = {"propensity": "cells", "cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    formula = "y ~ d | z | I(x > 0)"
    local = LocalQTE.from_formula(formula, data, weights="w").fit(estimand="treated", **options)
    latt = LATE.from_formula(formula, data, weights="w").fit(estimand="latt", **options)
    mean = local.functional("mean")
    assert_allclose([mean.params["d"], mean.bse["d"]], [latt.params["d"], latt.bse["d"]], rtol=1e-3)
    assert_allclose(local.shares, latt.shares)
    offered = data[data.z == 0]
    expected = np.average(offered.x > 0, weights=offered.w)
    assert local.complier_means()["all"].iloc[0] == pytest.approx(expected)
    assert_allclose(local.complier_means("I(x > 0)"), local.complier_means())
    assert local.params["d"] in local.conf_set()
    local.save(tmp_path / "fit.qtreg")
    assert "for treated compliers" in str(qtreg.load(tmp_path / "fit.qtreg").summary())


def test_an_exogenous_treatment_gives_firpos_effect_on_the_treated(selective):
    data = selective[:2001]
    odds = np.exp(smf.logit("d ~ x", data).fit(disp=0).fittedvalues)
    treated = np.quantile(data.y[data.d == 1], 0.3, method="inverted_cdf")
    others = data.d == 0
    order = np.argsort(np.asarray(data.y[others]))
    shares = np.cumsum(np.asarray(odds[others])[order]) / odds[others].sum()
    untreated = np.asarray(data.y[others])[order][np.searchsorted(shares, 0.3)]
    results = LocalQTE.from_formula("y ~ d | d | x", data).fit(0.3, estimand="treated")
    assert results.params["d"] == pytest.approx(treated - untreated)


@pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
@pytest.mark.parametrize("estimand", ["compliers", "treated"])
def test_truncated_mean_and_its_error_equal_a_direct_computation(estimand):
    data = frolich_melly.simulate(300, rng(), confounding=2.0)
    x = np.column_stack([np.ones(300), data[["x1", "x2", "x3"]]])
    y, d, z = data[["y", "d", "z"]].to_numpy().T

    def effect(w):
        p = x @ np.linalg.solve(x.T * w @ x, x.T @ (w * z))
        inverse = 1 / np.where(z == 1, p, 1 - p).clip(1 / 4, 1)
        signed = (2 * z - 1) * inverse if estimand == "compliers" else z - (1 - z) * (inverse - 1)
        signed -= np.average(signed, weights=w)
        return (w * signed) @ y / ((w * signed) @ d)

    model = LocalQTE.from_formula(frolich_melly.FORMULA, data)
    options = {"propensity": "linear", "truncate": 4, "cov_kwds": {"small_sample": False}}
    results = model.fit(estimand=estimand, **options).functional("mean")
    slopes = [(effect(1 + step) - effect(1 - step)) / 2e-6 for step in 1e-6 * np.eye(300)]
    assert results.params["d"] == pytest.approx(effect(np.ones(300)), rel=1e-5)
    assert results.bse["d"] == pytest.approx(np.linalg.norm(slopes), rel=1e-4)
    assert results.get_robustcov_results().bse["d"] == pytest.approx(results.bse["d"], rel=0.05)


@pytest.mark.parametrize("method", ["weighting", "positive"])
def test_truncation_is_quiet_until_it_cuts_too_much(method):
    model = LocalQTE.from_formula(frolich_melly.FORMULA, frolich_melly.simulate(8000, rng(), 1.5))
    mild = model.fit(Q, method=method, truncate=30)
    assert_near(mild, frolich_melly.effect(Q))
    assert "Weights truncated" in str(mild.summary())
    with pytest.warns(qtreg.IdentificationWarning, match="without a counterpart"):
        model.fit(Q, method=method, truncate=4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truncate": 0.02}, "use truncate=50"),
        ({"truncate": 20, "method": "regression"}, "Use trim"),
        ({"estimand": "treat"}, "Did you mean 'treated'"),
    ],
)
def test_bad_options(selective, options, message):
    with pytest.raises(OptionError, match=message):
        LocalQTE.from_formula(FORMULA, selective).fit(**options)


def test_the_extreme_pair_is_found_and_has_the_true_effect():
    model = LocalQTE.from_formula("y ~ d | z1 + z2 | x", designs.two_offers(20_000, rng()))
    with pytest.warns(DataWarning, match=r"Comparing \(1, 0\) with \(0, 1\)"):
        results = model.fit(Q)
    assert_near(results, designs.pair_effect())
    assert results.shares["compliers"] == pytest.approx(0.7, abs=0.03)


@pytest.mark.parametrize("model", [LocalQTE, LATE, ComplierQuantReg])
def test_a_named_pair_is_the_fit_of_its_rows(model):
    data = designs.two_offers(2000, rng())
    data = data.assign(g=data.index % 70, w=1 + data.index % 3, both=data.z1 * data.z2 * data.x)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    several = model.from_formula("y ~ d | z1 + z2 | x + both", data, weights="w")
    with pytest.warns(qtreg.CollinearityWarning, match="'both'"):
        results = several.fit(instrument_values=((0, 1), (1, 0)), **options)
    rows = data[data.z1 != data.z2]
    expected = model.from_formula("y ~ d | z1 | x", rows, weights="w").fit(**options)
    assert results.nobs == len(rows)
    assert_allclose([results.params, results.bse], [expected.params, expected.bse], rtol=1e-6)
    with pytest.raises(OptionError, match=r"names \(2, 0\), which the instruments never take"):
        several.fit(instrument_values=((0, 1), (2, 0)))


def test_a_pair_that_chance_chose_is_questioned(selective):
    model = LocalQTE.from_formula(
        "y ~ d | z + idle | x", selective.assign(idle=selective.index % 2)
    )
    with pytest.warns(DataWarning), pytest.warns(qtreg.InferenceWarning, match="chance chose"):
        model.fit()


def test_a_functional_of_both_distributions(selective, tmp_path):
    model = LocalQTE.from_formula(FORMULA, selective[:3000])
    results = model.fit(cov_type="bootstrap", cov_kwds={"reps": 60})
    curve = results.functional(designs.share_above, Q, both=True)
    assert_near(curve, 1 - ndtr((np.sqrt(1.25) * ndtri(Q) - 1) / np.sqrt(3.25)))
    curve.save(tmp_path / "fit.qtreg")
    assert_allclose(qtreg.load(tmp_path / "fit.qtreg").conf_band(), curve.conf_band())
    gap = results.functional(lambda y0, y1: y1.quantile(0.5) - y0.quantile(0.5), both=True)
    assert_allclose(gap.conf_int(), results.conf_int())
    with pytest.raises(OptionError, match=r"cannot be called as f\(distribution\)"):
        results.functional(lambda y0, y1: 0.0)
    with pytest.raises(OptionError, match="needs a function of the two"):
        results.functional("mean", both=True)
