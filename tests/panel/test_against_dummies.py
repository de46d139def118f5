"""Absorbed effects give what their dummies give."""

import numpy as np
import pandas as pd
import pytest

from qtreg import IVQR, QuantReg
from tests.oracles import check_loss, highs

QUANTILES = [0.3, 0.5]
pytestmark = pytest.mark.filterwarnings("ignore::qtreg.InferenceWarning")


def both(model, formula, data, weights=None, **options):
    forms = ("fe(firm) + fe(year)", "C(firm) + C(year)")
    built = (model.from_formula(f"{formula} + {form}", data, weights=weights) for form in forms)
    return [each.fit(QUANTILES, **options) for each in built]


@pytest.mark.parametrize("weights", [None, "w"])
def test_quantile_regression(panel, weights):
    absorbed, dummies = both(QuantReg, "y ~ d + x", panel, weights)
    np.testing.assert_allclose(absorbed.params, dummies.params.loc[["d", "x"]], rtol=1e-8)
    np.testing.assert_allclose(absorbed.bse, dummies.bse.loc[["d", "x"]], rtol=0.25)
    by_row = 1.0 if weights is None else panel["w"]
    for q in QUANTILES:
        least = check_loss(dummies.resid[q], q, by_row)
        assert check_loss(absorbed.resid[q], q, by_row) == pytest.approx(least, rel=1e-10)


@pytest.mark.parametrize(
    ("formula", "options", "within"),
    [
        ("y ~ d | z | x", {}, 0.1),
        ("y ~ d | z + z2 | x", {}, 0.1),
        ("y ~ d + on | z + z2 | x", {}, 0.1),
        ("y ~ d | z | x", {"method": "smooth", "bandwidth": 0.5}, 1e-6),
        ("y ~ d | z | x", {"grid": np.linspace(0.8, 1.2, 41)}, 0.3),
        ("y ~ d | z + z2 | x", {"instruments": "all"}, 0.3),
        ("y ~ d | z + z2 | x", {"instruments": "jackknife"}, 0.1),
    ],
)
def test_instrumented_effects(panel, formula, options, within):
    absorbed, dummies = both(IVQR, formula, panel, "w", **options)
    assert absorbed.converged.all()
    gaps = (absorbed.params - dummies.params.loc[absorbed.params.index]) / absorbed.bse
    assert gaps.abs().to_numpy().max() < within
    pd.testing.assert_frame_equal(absorbed.first_stage, dummies.first_stage)


@pytest.mark.parametrize(("endogenous", "instruments"), [("d", "z"), ("d + on", "z + z2")])
def test_the_instruments_add_nothing_at_the_estimate_by_highs(panel, endogenous, instruments):
    formula = f"y ~ {endogenous} | {instruments} | x + fe(firm) + fe(year)"
    results = IVQR.from_formula(formula, panel).fit(0.25)
    effects = results.params.drop("x")
    outcome = (panel["y"] - panel[effects.index] @ effects).to_numpy()
    columns = panel[["x", *instruments.split(" + "), "firm", "year"]]
    matrix = pd.get_dummies(columns, columns=["firm", "year"], dtype=float).to_numpy()
    assert check_loss(results.resid, 0.25) == pytest.approx(highs(matrix, outcome, 0.25)[1], 1e-9)


@pytest.mark.parametrize("instruments", ["z", "z + z2"])
def test_confidence_sets(panel, instruments):
    absorbed, dummies = both(IVQR, f"y ~ d | {instruments} | x", panel)
    error = absorbed.bse.loc["d", 0.5]
    ends = [np.ravel(each[0.5].conf_set().intervals)[[0, -1]] for each in (absorbed, dummies)]
    np.testing.assert_allclose(*ends, atol=0.6 * error)


def test_a_bootstrap_draw_that_leaves_out_whole_groups(panel):
    options = {"cov_type": "bootstrap", "cov_kwds": {"groups": "firm", "reps": 12, "seed": 3}}
    options["cov_kwds"]["scheme"] = "empirical"
    results = QuantReg.from_formula("y ~ d + x + fe(firm)", panel).fit(0.3, **options)
    assert results.failed_draws == 0
    counts = np.random.default_rng(0).poisson(size=60)[panel["firm"]]
    repeated = QuantReg.from_formula("y ~ d + x + C(firm)", panel.loc[panel.index.repeat(counts)])
    draw = results._record.live.estimate.refit(counts.astype(float))
    np.testing.assert_allclose(draw[:, 0], repeated.fit(0.3).params[["d", "x"]], rtol=1e-8)


def test_a_crossed_term_is_its_cells(panel):
    data = panel.assign(half=panel["firm"] % 2, cell=panel["firm"] % 2 * 10 + panel["year"])
    absorbed = QuantReg.from_formula("y ~ x + fe(half:year)", data).fit(0.31)
    dummies = QuantReg.from_formula("y ~ 0 + x + C(cell)", data).fit(0.31)
    effects = absorbed.fixed_effects["fe(half:year)"]
    assert effects.index.names == ["half", "year"]
    np.testing.assert_allclose(effects, dummies.params.drop("x"), rtol=1e-8)
