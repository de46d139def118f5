import numpy as np
import pytest

from qtreg import IVQR, QuantReg
from tests.published import JTPA_CONTROLS, JTPA_QUANTILES
from tests.simulation import DECILES

# The 401(k) models here are linear in income, as in the literature, which earns a warning.
pytestmark = pytest.mark.filterwarnings("ignore:The controls miss")


def distance(results, table):
    """Return the largest gap from a table's coefficients and errors, in its standard errors."""
    gaps = [results.params - table["coef"], results.bse - table["se"]]
    return max((gap / table["se"]).abs().max(skipna=False) for gap in gaps)


def assert_reproduces(results, table):
    """The textbook errors are the table's, and the default ones are close to them."""
    assert distance(results.get_robustcov_results("robust", small_sample=False), table) < 0.001
    assert distance(results, table) < 0.02


def test_stata_table_reproduces_at_its_own_grid_points(stata_model, stata_table):
    for q, table in stata_table("iqr").items():
        assert_reproduces(stata_model.fit(q, grid=[table.loc["p401", "coef"]]), table)


def test_exact_roots_are_near_stata(stata_model, stata_table):
    for q, table in stata_table("iqr").items():
        coef, error = table.loc["p401", ["coef", "se"]]
        assert abs(stata_model.fit(q).params["p401"] - coef) < 0.25 * error


def test_stata_smoothed_table(stata_model, stata_table):
    bandwidths = [1311.3131, 1438.3068, 3529.3557]
    given = stata_model.fit([0.1, 0.5, 0.9], method="smooth", bandwidth=bandwidths)
    chosen = stata_model.fit([0.1, 0.5, 0.9], method="smooth")
    assert given.bandwidth.tolist() == bandwidths
    for q, table in stata_table("smooth").items():
        assert_reproduces(given[q], table)
        assert distance(chosen[q], table) < 0.25


def test_stata_kolmogorov_smirnov_statistics(stata_model):
    results = stata_model.fit(DECILES)
    assert results.ks_test("no_effect").statistic == pytest.approx(11.271, rel=0.05)
    assert results.ks_test("exogeneity").statistic == pytest.approx(4.145, rel=0.05)


def test_weak_instrument_set_at_the_median(stata_model):
    # The reference comes from a grid of step 25.
    np.testing.assert_allclose(stata_model.fit().conf_set().intervals, [(4225, 6825)], atol=25)


@pytest.mark.filterwarnings("ignore:.*equally weighted rows")
@pytest.mark.filterwarnings("ignore:The instruments are weak at")
def test_fish_findings_of_chernozhukov_and_hansen(reference):
    data = reference("fulton.csv")
    ordinary = QuantReg.from_formula("log_quantity ~ log_price", data).fit(DECILES).params.iloc[1]
    demand = IVQR.from_formula("log_quantity ~ log_price | log_windspeed", data).fit(DECILES)
    elasticity = demand.params.loc["log_price"]
    assert ordinary.between(-1, 0).all()
    assert elasticity.loc[0.2:0.8].between(-2, -0.5).all()
    assert elasticity[0.5] == pytest.approx(-1, abs=0.25)
    assert (elasticity < ordinary).loc[:0.8].all()
    assert (elasticity.idxmin(), elasticity.idxmax()) == (0.1, 0.9)


@pytest.mark.filterwarnings("ignore:A mass of .earnings.*floor")
def test_jtpa_findings_of_chernozhukov_and_hansen(jtpa):
    men = jtpa[jtpa.sex == 1]
    ordinary = QuantReg.from_formula(f"earnings ~ training + {JTPA_CONTROLS}", men)
    model = IVQR.from_formula(f"earnings ~ training | assignmt | {JTPA_CONTROLS}", men)
    results = model.fit(JTPA_QUANTILES)
    params, effect = results.params, results.params.loc["training"]
    excess = ordinary.fit(JTPA_QUANTILES).params.loc["training"] - effect
    assert (excess > 0).all()
    assert excess.idxmax() <= 0.5
    assert effect.idxmax() == 0.85
    untrained = params.loc[["Intercept", "married", "hsorged", "age3035"]].sum()
    assert (effect / untrained)[[0.25, 0.75, 0.85]].between(0.05, 0.1).all()
    assert (results.pvalues.loc["hispanic"] > 0.1).all()
    assert (results.tvalues.loc["black", 0.5:] < -1.96).all()
    assert params.loc[["hsorged", "married"], :0.75].diff(axis=1).iloc[:, 1:].gt(0).all(axis=None)
    assert params.loc["wkless13"].is_monotonic_decreasing
