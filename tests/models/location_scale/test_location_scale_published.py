"""Machado and Santos Silva's two applications."""

import pytest
from numpy.testing import assert_allclose

from qtreg import LocationScaleQR
from qtreg.inference.influence import Influence
from qtreg.models.location_scale.fit import LeastSquaresFit
from tests.published import JTPA_CONTROLS, SURPLUS

pytestmark = pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")

QUARTILES = [0.25, 0.5, 0.75]
# By Stata's mmqreg, for polity_gt: robust, and clustered by country.
MMQREG_ERRORS = [[0.056, 0.046, 0.049], [0.073, 0.043, 0.039]]


@pytest.fixture(scope="module")
def surplus(reference):
    return LocationScaleQR.from_formula(SURPLUS, reference("surplus.csv"))


def both_errors(model):
    robust = model.fit(QUARTILES, cov_kwds={"small_sample": False})
    clustered = robust.get_robustcov_results("cluster", groups="ctrycd", small_sample=False)
    return [robust.bse.loc["polity_gt"], clustered.bse.loc["polity_gt"]]


def test_surplus_coefficients_to_their_printed_digits(surplus):
    found = surplus.fit(QUARTILES).params.loc[["polity_gt", "lyp", "lspl"]]
    published = [[0.191, 0.108, 0.031], [-0.239, -0.765, -1.258], [0.756, 0.684, 0.616]]
    assert_allclose(found, published, atol=0.0005, rtol=0)


def test_surplus_errors_are_a_little_above_those_of_mmqreg(surplus):
    assert_allclose(both_errors(surplus), MMQREG_ERRORS, rtol=0.05)


def test_two_simplifications_give_the_errors_of_mmqreg(surplus, monkeypatch):
    # It puts 1 / mean(s) for 1 / s, and makes no allowance for levels or for few clusters.
    monkeypatch.setattr(LeastSquaresFit, "reach", property(lambda f: f.shares / f.mean_scale))
    monkeypatch.setattr(Influence, "_allowance", lambda self, dependence: 1.0)
    robust, clustered = both_errors(surplus)
    found = [robust, clustered * (57 / 58) ** 0.5]
    assert_allclose(found, MMQREG_ERRORS, atol=0.0005, rtol=0)


def test_job_training_with_an_instrument(jtpa):
    formula = f"earnings ~ training | assignmt | {JTPA_CONTROLS}"
    results = LocationScaleQR.from_formula(formula, jtpa.query("sex == 1")).fit(QUARTILES)
    assert results.params.loc["training"].round().tolist() == [389, 1008, 1972]
    assert_allclose(results.bse.loc["training"], [650, 728, 1167], rtol=0.03)
    textbook = results.get_robustcov_results("robust", small_sample=False)
    assert_allclose(results.bse.loc["training"], textbook.bse.loc["training"], rtol=0.02)
