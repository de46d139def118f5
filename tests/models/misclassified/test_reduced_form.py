import numpy as np
import pytest

import qtreg
from qtreg import MisclassifiedIVQR

Q = [0.4, 0.5, 0.6]


def test_it_is_the_regression_on_the_instrument(data, results):
    plain, reduced = qtreg.QuantReg.from_formula("y ~ z + x", data).fit(Q), results.reduced_form
    assert np.allclose(reduced.params, plain.params) and np.allclose(reduced.bse, plain.bse)
    assert np.allclose(reduced.conf_band(), plain.conf_band("z"))
    assert reduced.no_effect_test().statistic == plain.ks_test("no_effect", "z").statistic
    assert results[0.5].reduced_form.no_effect_test().pvalue == pytest.approx(
        plain.pvalues[0.5]["z"]
    )
    assert 0 < reduced.params[0.5]["z"] < 1 and "lower bound" in str(reduced.summary())


def test_it_can_be_bootstrapped(results):
    reduced = results[0.5].reduced_form
    drawn = reduced.get_robustcov_results("bootstrap", reps=100)
    # The scale of 100 draws has a relative error of 12%.
    assert drawn.bse["z"] == pytest.approx(reduced.bse["z"], rel=0.36)


def test_the_bound_has_the_effects_sign_and_scale_however_z_is_coded(fit, data, results):
    reduced = fit(data.assign(z=0.1 - 0.1 * data["z"]), rates=(0, 0)).reduced_form
    assert reduced.params["I(z <= 0)"] == pytest.approx(results.reduced_form.params[0.5]["z"])


def test_several_instruments_are_cut_at_their_medians_and_tested_jointly(fit, data):
    reduced = fit(data, "y ~ d | z + noise | x", rates=(0, 0)).reduced_form
    halves = data.assign(half=data["noise"] > data["noise"].median())
    plain = qtreg.QuantReg.from_formula("y ~ z + half + x", halves).fit()
    assert np.abs(reduced.params.to_numpy()[1:]) == pytest.approx(np.abs(plain.params[1:]))
    assert reduced.no_effect_test().df == 2


def test_without_a_treatment(fit, data, results):
    alone = fit(data[["y", "z", "x"]], "y ~ z + x", q=Q)
    assert alone.model.roles == ([], ["z"], ["Intercept", "x"]) and alone.rates_region is None
    assert np.allclose(alone.reduced_form.params, results.reduced_form.params)
    reduced = alone[0.5].reduced_form
    assert alone[0.5].conf_set().intervals == [(reduced.conf_int()["lower"]["z"], np.inf)]
    assert alone[0.5].identified_set().intervals == [(reduced.params["z"], np.inf)]
    assert fit(data, "I(-y) ~ z + x").conf_set().intervals[0][0] == -np.inf
    assert fit(data, "y ~ noise + x").conf_set().intervals == [(-np.inf, np.inf)]
    assert "inf)" in str(alone.summary()) and alone.plot().get_xlabel() == "Quantile"
    with pytest.raises(qtreg.UnavailableError, match="needs a reported treatment"):
        alone.sensitivity()
    with pytest.raises(qtreg.OptionError, match="rates has no effect"):
        alone.model.fit(rates=(0, 0))
    with pytest.raises(qtreg.FormulaError, match="needs an instrument"):
        fit(data, "y ~ 1")


def test_arrays_with_and_without_a_treatment(data, results):
    y, controls = data["y"].to_numpy(), np.column_stack([np.ones(1000), data["x"]])
    full = MisclassifiedIVQR(y, controls, data["d"].to_numpy(), data["z"].to_numpy()).fit()
    assert full.conf_set() == results[0.5].conf_set()
    alone = MisclassifiedIVQR(y, controls, None, data["z"].to_numpy()).fit()
    assert np.allclose(alone.reduced_form.params, full.reduced_form.params)
