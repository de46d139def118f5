import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t

import qtreg
from benchmarks.calibration.further_estimands import PEOPLE, QUANTILES, conditional_effects
from benchmarks.designs import wuthrich


@pytest.fixture(scope="module")
def model():
    """Four independent medians, in very different units."""
    cells = np.arange(4000) % 4
    y = np.random.default_rng(0).normal(size=4000)
    return qtreg.QuantReg(y, np.eye(4)[cells] * [1, 1e3, 1e-3, 10])


def test_independent_terms_get_sidaks_band_and_pvalue(model):
    results = model.fit()
    law = t(results.effective_df.mean())
    band = results.conf_band("all")
    critical = (band["upper"] - band["estimate"]) / results.bse
    assert_allclose(critical, law.isf((1 - 0.95**0.25) / 2), rtol=0.01)
    largest = results.tvalues.abs().max()
    test = results.ks_test("no_effect", "all")
    assert test.statistic == pytest.approx(largest)
    assert test.pvalue == pytest.approx(1 - (1 - 2 * law.sf(largest)) ** 4, abs=0.01)
    with pytest.raises(qtreg.OptionError, match="Name one term"):
        results.ks_test("constant", "all")


@pytest.mark.parametrize("cov_type", ["cluster", "bootstrap"])
def test_a_list_of_one_term_is_that_terms_band(model, cov_type):
    results = model.fit([0.4, 0.5], cov_type=cov_type, cov_kwds={"groups": np.arange(4000) % 41})
    assert_allclose(results.conf_band(["x2"]), results.conf_band("x2"), rtol=0.01)


def test_one_band_covers_every_row_of_controls():
    data = wuthrich.simulate(3000, np.random.default_rng(0))
    results = qtreg.PlugInIVQR.from_formula(wuthrich.FORMULA, data).fit(
        QUANTILES, cov_type="robust"
    )
    effects = results.conditional(PEOPLE)
    band = effects.conf_band("all")
    truth = conditional_effects().ravel()
    assert ((band["lower"] < truth) & (truth < band["upper"])).all()
    separate = pd.concat(map(effects.conf_band, effects.params.index))
    assert (band["upper"].to_numpy() > separate["upper"].to_numpy()).all()
