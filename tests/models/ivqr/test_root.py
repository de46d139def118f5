import warnings

import numpy as np
import pandas as pd
import pytest

import qtreg
from benchmarks.designs import chernozhukov_hansen as designs
from qtreg import IVQR, QuantReg
from qtreg._fast import narrowed
from qtreg.matrix import dense
from qtreg.solvers.quantile_lp import QuantileLP
from tests.oracles import highs
from tests.published import JTPA_CONTROLS, STATA_401K
from tests.simulation import DECILES, replications

# The 401(k) models here are linear in income, as in the literature, which earns a warning.
pytestmark = pytest.mark.filterwarnings("ignore:The controls miss")

FORMULA = "nettfa ~ p401k | e401k + inc + age + marr + fsize"


@pytest.fixture(scope="module")
def saving():
    return qtreg.datasets.load("401k")


@pytest.fixture(scope="module")
def baseline(saving):
    return IVQR.from_formula(FORMULA, saving).fit(DECILES)


def assert_certificate(model, data, outcome, quantiles):
    """At the estimate, adding the fitted treatments lowers HiGHS's check loss by nothing."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qtreg.QtregWarning)
        results = model.fit(quantiles, cov_type="none")
    roles, data = model.roles, data.assign(Intercept=1.0)
    endog, exog = data[roles.endogenous].to_numpy(float), data[roles.controls].to_numpy(float)
    first = np.column_stack([exog, data[roles.instruments]])
    fitted = first @ np.linalg.lstsq(first, endog, rcond=None)[0]
    assert results.converged.mean() > 0.8
    for each in results:
        if each.converged:
            shifted = data[outcome].to_numpy() - endog @ each.params[roles.endogenous].to_numpy()
            residuals = each.resid.to_numpy()
            own_loss = np.sum(residuals * (each.q - (residuals < 0)))
            assert own_loss == pytest.approx(
                highs(np.c_[exog, fitted], shifted, each.q)[1], rel=1e-9
            )


def test_certificate_on_401k(pension):
    assert_certificate(IVQR.from_formula(STATA_401K, pension), pension, "net_tfa", DECILES)


def test_certificate_on_jtpa(jtpa):
    men = jtpa[jtpa.sex == 1]
    model = IVQR.from_formula(f"earnings ~ training | assignmt | {JTPA_CONTROLS}", men)
    assert_certificate(model, men, "earnings", DECILES)


def test_certificate_on_fulton_fish(reference):
    data = reference("fulton.csv")
    model = IVQR.from_formula("log_quantity ~ log_price | stormy + mixed | 1", data)
    assert_certificate(model, data, "log_quantity", np.arange(1, 20) / 20)


def test_certificate_on_bundled_fish():
    data = qtreg.datasets.load("fish")
    model = IVQR.from_formula("ltotqty ~ lavgprc | wave2 + wave3 | mon + tues + wed + thurs", data)
    assert_certificate(model, data, "ltotqty", np.arange(1, 20) / 20)


@pytest.mark.parametrize("count", [2, 3, 5])
def test_certificate_with_several_treatments(count):
    formula, data = designs.several_treatments(1500, np.random.default_rng(0), count)
    assert_certificate(IVQR.from_formula(formula, data), data, "y", [0.2, 0.5, 0.8])


def assert_same(params, baseline):
    assert ((params - baseline.params) / baseline.bse).abs().to_numpy().max() < 0.001


def test_row_order_changes_nothing(saving, baseline):
    for seed in range(3):
        shuffled = saving.sample(frac=1, random_state=seed)
        assert_same(IVQR.from_formula(FORMULA, shuffled).fit(DECILES).params, baseline)


@pytest.mark.filterwarnings("ignore::qtreg.InferenceWarning")
def test_row_order_changes_nothing_on_heaped_data(jtpa):
    formula = f"earnings ~ training | assignmt | {JTPA_CONTROLS}"
    fits = [
        IVQR.from_formula(formula, jtpa.sample(frac=1, random_state=s)).fit(DECILES)
        for s in range(3)
    ]
    assert_same(fits[1].params, fits[0])
    assert_same(fits[2].params, fits[0])


def test_other_quantiles_change_nothing(baseline):
    for q in DECILES:
        assert_same(baseline.model.fit([0.97, q, q - 0.013]).params[q], baseline[q])


@pytest.mark.parametrize("factor", [1e-6, 1e9])
@pytest.mark.parametrize("column", ["nettfa", "inc", "p401k", "e401k"])
def test_units_change_nothing(saving, baseline, column, factor):
    results = IVQR.from_formula(FORMULA, saving.assign(**{column: saving[column] * factor})).fit(
        DECILES
    )
    back = pd.Series(1 / factor if column == "nettfa" else 1.0, index=baseline.params.index)
    back[back.index == column] = factor
    assert_same(results.params.mul(back, axis=0), baseline)
    np.testing.assert_allclose(results.bse.mul(back, axis=0), baseline.bse, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::qtreg.InferenceWarning", "ignore::qtreg.ConvergenceWarning")
@pytest.mark.parametrize("column", ["x", "d", "z"])
def test_level_of_a_column_moves_only_the_intercept_on_heaped_data(column):
    for rng in replications(5):
        z, x = np.arange(1000) % 2, rng.integers(10, size=1000)
        d = 1.0 * (z + rng.normal(size=1000) > 0.5)
        y = x + np.maximum(d + rng.normal(size=1000) - 1, 0)
        data = pd.DataFrame({"y": y, "d": d, "z": z, "x": x})
        near, far = (
            IVQR.from_formula("y ~ d | z + x", each).fit([0.25, 0.5, 0.8], cov_type="none")
            for each in (data, data.assign(**{column: data[column] + 20240101}))
        )
        assert far.converged.equals(near.converged)
        solved = near.converged.to_numpy()
        got, expected = far.params.loc[:, solved].copy(), near.params.loc[:, solved]
        if column != "z":
            got.loc["Intercept"] += 20240101 * got.loc[column]
        np.testing.assert_allclose(got, expected, atol=1e-6)


def test_integer_weights_equal_repeated_rows(saving):
    counts = np.random.default_rng(0).integers(0, 4, len(saving))
    weighted = IVQR.from_formula(FORMULA, saving, weights=counts).fit(DECILES)
    repeated = IVQR.from_formula(FORMULA, saving.loc[saving.index.repeat(counts)])
    assert_same(repeated.fit(DECILES, cov_type="none").params, weighted)


@pytest.mark.parametrize("controls", ["inc + age + marr + fsize", "marr + male", "1"])
def test_own_instrument_gives_quantile_regression(saving, controls):
    ordinary = QuantReg.from_formula(f"nettfa ~ p401k + {controls}", saving.head(4000))
    own = IVQR.from_formula(f"nettfa ~ p401k | p401k | {controls}", saving.head(4000))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qtreg.InferenceWarning)
        pd.testing.assert_frame_equal(own.fit(DECILES).to_frame(), ordinary.fit(DECILES).to_frame())


def test_an_interval_of_roots_gives_its_midpoint():
    # Both arms' medians are the heap of untreated zeros while the treated, at 2 and 6, straddle it.
    rng = np.random.default_rng(0)
    spread = np.r_[np.zeros(40), -rng.uniform(1, 9, 80), rng.uniform(1, 9, 80)]
    y = np.r_[spread, spread, np.full(100, 2.0), np.full(100, 6.0)]
    d, z = np.r_[np.zeros(400), np.ones(200)], np.r_[np.zeros(200), np.ones(400)]
    results = IVQR(y, np.ones(600), d, z).fit()
    assert results.converged
    assert results.params["d"] == pytest.approx(4)
    lower, upper = results.conf_int().loc["d"]
    assert lower < 2
    assert upper > 6
    assert any("[2, 6]" in note for note in results.notes)


def test_no_root_is_reported():
    # The instrument shifts y so far that no effect on the few treated can offset it.
    rng = np.random.default_rng(0)
    z = rng.random(2000) < 0.5
    d = z & (rng.random(2000) < 0.2)
    with pytest.warns(qtreg.ConvergenceWarning, match="conf_set"):
        results = IVQR(5 * z + rng.normal(size=2000), np.ones(2000), d, z).fit()
    assert results.converged is False
    assert "Not converged" in str(results.summary())
    assert results.conf_set().is_empty


@pytest.mark.parametrize("count", [1, 2])
def test_irrelevant_instruments_never_give_a_confident_number(count):
    for rng in replications(15):
        endog, instruments = rng.normal(size=(2, 400, count))
        with pytest.warns(qtreg.QtregWarning):
            IVQR(rng.normal(size=400), np.ones(400), endog, instruments).fit()


def test_instruments_that_move_only_one_treatment_are_refused_or_flagged():
    rng = np.random.default_rng(0)
    z, noise = rng.normal(size=(2, 1000, 2))
    with pytest.warns(qtreg.QtregWarning) as caught:
        results = IVQR(rng.normal(size=1000), np.ones(1000), z[:, :1] + noise, z).fit()
    assert any("conditional F" in str(each.message) for each in caught)
    assert results.first_stage["f_statistic"].min() > 100


def test_an_exactly_irrelevant_instrument_is_an_error():
    d, z = np.tile([0, 1, 0, 1], 50), np.tile([0, 0, 1, 1], 50)
    with pytest.raises(qtreg.IdentificationError, match="do not move 'd'"):
        IVQR(np.arange(200.0), np.ones(200), d, z).fit()


def test_grid_picks_the_point_nearest_the_root_and_warns_at_an_edge(baseline):
    model, root = baseline.model, baseline[0.5].params["p401k"]
    assert model.fit(grid=np.arange(0, 12, 0.25)).params["p401k"] == pytest.approx(root, abs=0.25)
    with pytest.warns(qtreg.ConvergenceWarning, match="edge of the grid"):
        results = model.fit(grid=[0, 1, 2])
    assert (results.params["p401k"], results.converged) == (2, False)


def test_first_stage_equals_statsmodels():
    import statsmodels.formula.api as smf

    data = qtreg.datasets.load("card").assign(group=lambda frame: frame["id"] % 40)
    with pytest.warns(qtreg.WeakInstrumentWarning, match="weak for 'educ'"):
        model = IVQR.from_formula(
            "lwage ~ educ | nearc2 + nearc4 | age + black + smsa + south", data, weights="weight"
        )
        robust = model.fit()
    stage = smf.wls(
        "educ ~ nearc2 + nearc4 + age + black + smsa + south", data, weights=data.weight
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qtreg.WeakInstrumentWarning)
        clustered = robust.get_robustcov_results("cluster", groups="group")
    for ours, theirs in [
        (robust, stage.fit(cov_type="HC1")),
        (clustered, stage.fit(cov_type="cluster", cov_kwds={"groups": data.group})),
    ]:
        expected = theirs.f_test("nearc2 = 0, nearc4 = 0").fvalue
        assert ours.first_stage.loc["educ", "f_statistic"] == pytest.approx(expected)


@pytest.mark.parametrize("margin", [2.0, 0.0])
def test_searching_on_fewer_rows_finds_the_same_roots(monkeypatch, margin):
    formula, data = designs.selection_on_gains(60_000, np.random.default_rng(0))
    model = IVQR.from_formula(formula, data, weights=np.arange(60_000) % 3 + 1)
    sizes, fold = [], QuantileLP.folded
    monkeypatch.setattr(QuantileLP, "folded", lambda *a: sizes.append(len(a[1])) or fold(*a))
    # Without a margin the searches stray, and must notice.
    monkeypatch.setattr(narrowed, "_MARGIN", margin)
    quick = model.fit(DECILES).params
    assert len(sizes) >= 5
    monkeypatch.setattr(narrowed, "_WORTHWHILE_ROWS", np.inf)
    np.testing.assert_allclose(quick, model.fit(DECILES).params, atol=1e-9)


def test_searching_on_fewer_rows_finds_the_middle_of_a_flat_stretch(monkeypatch):
    formula, data = designs.selection_on_gains(60_000, np.random.default_rng(0))
    model = IVQR.from_formula(formula, data.assign(y=data["y"].round(2)))
    quick = model.fit(DECILES, cov_type="none").params
    monkeypatch.setattr(narrowed, "_WORTHWHILE_ROWS", np.inf)
    np.testing.assert_allclose(quick, model.fit(DECILES, cov_type="none").params, atol=1e-7)


@pytest.mark.parametrize("instruments", ["projected", "all", "efficient"])
def test_columns_left_in_place_give_the_fit_of_copied_ones(monkeypatch, instruments):
    model = IVQR.from_formula(*designs.three_instruments(2000, np.random.default_rng(0)))
    copied = model.fit(0.3, instruments=instruments)
    monkeypatch.setattr(dense, "_COPY_UP_TO_CELLS", 0)
    model = IVQR.from_formula(*designs.three_instruments(2000, np.random.default_rng(0)))
    in_place = model.fit(0.3, instruments=instruments)
    pd.testing.assert_frame_equal(in_place.to_frame(), copied.to_frame(), rtol=1e-8)
    pd.testing.assert_frame_equal(in_place.first_stage, copied.first_stage, rtol=1e-8)
