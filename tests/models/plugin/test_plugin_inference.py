"""The bootstrap, and all that is read from its draws."""

import pickle

import numpy as np
import pandas as pd
import pytest

import qtreg
from benchmarks.designs import wuthrich
from qtreg.errors import (
    DataError,
    IdentificationWarning,
    InferenceWarning,
    OptionError,
    UnavailableError,
)
from qtreg.models.plugin.closed_form import FirstSteps
from qtreg.models.plugin.model import PlugInIVQR
from qtreg.models.shared.potential import draws

Q = [0.25, 0.5, 0.75]
PLACES = pd.DataFrame({"x": [-0.5, 0.5]}, index=["low", "high"])


def model(size=1000, seed=0):
    data = wuthrich.simulate(size, np.random.default_rng(seed))
    return PlugInIVQR.from_formula(wuthrich.FORMULA, data)


@pytest.fixture(scope="module")
def results():
    return model().fit(Q, grid=50)


def test_standard_errors_match_the_spread_over_samples(results):
    spread = np.std([model(seed=s).fit(Q, grid=50, cov_type="none").params for s in range(100)], 0)
    # The spread is off by 7%, the draws' scale by 8%, and a sample's own density by about 15%.
    assert np.abs(np.log(results.bse / spread).mean(axis=None)) < 0.35


def test_everything_is_read_from_one_set_of_draws(results, monkeypatch):
    monkeypatch.delattr(FirstSteps, "refit")
    conditional = results.conditional(PLACES)
    for name in ("mean", "gini", "lorenz", "cdf", "quantile", "interdecile_ratio"):
        assert (results.functional(name).bse > 0).all(axis=None)
    assert (conditional.at("high").functional("mean").bse > 0).all()
    assert list(conditional.conf_band("d at low").index) == Q


def test_stored_draws_equal_fresh_ones(monkeypatch):
    def errors():
        fit = model(400).fit(Q, grid=40, cov_kwds={"reps": 8, "scheme": "empirical"})
        return pd.concat([fit.bse, fit.conditional(PLACES).bse])

    stored = errors()
    monkeypatch.setattr(draws, "_STORED_CELLS", 0)
    pd.testing.assert_frame_equal(errors(), stored)


@pytest.mark.parametrize("distribution", ["dr", "qr"])
def test_a_draw_redoes_every_step(distribution):
    data = wuthrich.simulate(1500, np.random.default_rng(0))
    weights, grid = np.random.default_rng(1).poisson(1, 1500), np.geomspace(0.1, 12, 100)
    options = {"grid": grid, "cov_type": "none", "distribution": distribution}
    point = PlugInIVQR.from_formula(wuthrich.FORMULA, data).fit(Q, **options)
    drawn = data.loc[data.index.repeat(weights)]
    again = PlugInIVQR.from_formula(wuthrich.FORMULA, drawn).fit(Q, **options)
    refit = point._record.live.estimate.refit(1.0 * weights)
    # A standard error is about 0.05; the rest is the width of the bins between thresholds.
    np.testing.assert_allclose(refit, again.params, atol=0.005)
    assert np.abs(refit - point.params.to_numpy()).max() > 0.02


def test_one_row_s_results_agree_with_the_table_of_rows(results):
    table = results.conditional(PLACES)
    row = table.at("high")
    np.testing.assert_allclose(row.params.loc["d"], table.params.loc["d at high"], rtol=1e-6)
    np.testing.assert_allclose(row.bse.loc["d"], table.bse.loc["d at high"], rtol=1e-6)
    assert results[0.5].conditional(PLACES).at("d at high").params["d"] == row.params.loc["d", 0.5]
    assert table.wald_test("d at low[0.5] = d at high[0.5]").pvalue < 1e-4
    with pytest.raises(OptionError, match="d at high"):
        table.at("hihg")


def test_dominance_and_other_process_tests(results):
    assert results.ks_test("no_effect").pvalue < 0.01
    assert results.ks_test("constant", statistic="cvm").pvalue < 0.01
    assert results.ks_test("nonnegative").pvalue > 0.5
    assert results.ks_test("nonpositive").pvalue < 0.01
    shifts = results.functional("cdf", at=[1.0, 1.5, 2.0])
    assert shifts.ks_test("nonpositive").pvalue > 0.5
    assert shifts.ks_test("nonnegative").pvalue < 0.01


def test_exogeneity_is_rejected_under_selection():
    fit = model(3000).fit(Q, grid=40, cov_kwds={"reps": 39})
    assert fit.ks_test("exogeneity").pvalue <= 0.05


def test_clusters_undo_the_false_precision_of_copied_rows():
    data = wuthrich.simulate(400, np.random.default_rng(0)).assign(g=np.arange(400))
    once = PlugInIVQR.from_formula(wuthrich.FORMULA, data)
    copied = PlugInIVQR.from_formula(wuthrich.FORMULA, pd.concat([data] * 4))
    options = {"grid": 40, "cov_kwds": {"reps": 60, "groups": "g"}}
    np.testing.assert_allclose(copied.fit(Q, **options).bse, once.fit(Q, **options).bse, rtol=0.05)


def test_workers_give_the_same_draws():
    import joblib

    small = model(300)
    with joblib.parallel_config("threading"):
        shared = small.fit(Q, grid=40, cov_kwds={"reps": 6, "n_jobs": 2})
    pd.testing.assert_frame_equal(shared.bse, small.fit(Q, grid=40, cov_kwds={"reps": 6}).bse)


def test_pickled_and_saved_results(results, tmp_path):
    conditional = results.conditional(PLACES)
    copy = pickle.loads(pickle.dumps(results))
    pd.testing.assert_frame_equal(copy.conditional(PLACES).bse, conditional.bse)
    for each in (conditional, conditional.at(), results):
        each.save(tmp_path / "results.qtreg")
        loaded = qtreg.load(tmp_path / "results.qtreg")
        pd.testing.assert_frame_equal(loaded.conf_band(), each.conf_band())
        assert str(loaded.summary()) == str(each.summary())
    pd.testing.assert_frame_equal(loaded.rank_check, results.rank_check)
    pd.testing.assert_frame_equal(loaded.potential_quantiles(), results.potential_quantiles())
    with pytest.raises(UnavailableError, match="needs the data"):
        loaded.conditional(PLACES)


def test_chosen_controls_are_checked(results):
    with pytest.raises(DataError, match="missing or infinite"):
        results.conditional({"x": [0.0, np.nan]})
    with pytest.raises(DataError, match="no rows"):
        results.conditional(PLACES.iloc[:0])
    with pytest.raises(qtreg.QtregError, match="'x'"):
        results.conditional({"w": [0.0]})
    with pytest.warns(IdentificationWarning, match="'d at 1' a control lies outside its range"):
        model().fit(0.5, grid=500, cov_type="none").conditional({"x": [0.0, 1.1]})
    assert list(results.conditional(PLACES.set_axis(["a", "a"])).bse.index) == ["d at 0", "d at 1"]


def experiment(y, d, q=0.5):
    built = PlugInIVQR.from_formula("y ~ d | d", {"y": y, "d": d})
    return built.fit(q, cov_kwds={"reps": 20})


def test_a_small_arm_sets_the_degrees_of_freedom():
    fitted = experiment(np.random.default_rng(0).standard_normal(2000), np.arange(2000) < 60)
    # Welch's figure for a difference of two means with equal variances.
    welch = (1 / 60 + 1 / 1940) ** 2 / (1 / 60**2 / 59 + 1 / 1940**2 / 1939)
    assert fitted.effective_df["d"] == pytest.approx(welch, rel=0.02)


def test_a_functional_warns_of_a_mass_at_its_own_quantiles():
    fitted = experiment(np.random.default_rng(0).normal(0.5, 1, 1000).clip(0), np.arange(1000) % 2)
    with pytest.warns(InferenceWarning) as caught:
        fitted.functional("quantile", at=0.2)
    assert any("A mass of 'y'" in str(each.message) for each in caught)


def test_a_mean_that_rests_on_the_grid_s_outer_gaps_says_so():
    y, d = np.random.default_rng(0).standard_normal(2000), np.arange(2000) % 2
    for outcome, heavy in ((y, False), (np.exp(1.5 * y), True)):
        listed = np.quantile(outcome, np.arange(1, 100) / 100)
        model = PlugInIVQR.from_formula("y ~ d | d", {"y": outcome, "d": d})
        for grid, said in ((listed, heavy), (100, False)):
            notes = model.fit(grid=grid, cov_kwds={"reps": 2}).functional("mean").notes
            assert any("can move with grid" in note for note in notes) is said


@pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
def test_single_precision_in_the_draws_changes_no_standard_error(monkeypatch):
    frame = qtreg.datasets.load("401k").iloc[::4].assign(born=lambda rows: 1991 - rows["age"])
    model = qtreg.PlugInIVQR.from_formula("nettfa ~ p401k | e401k | inc + born", frame)
    options = {"method": "pooled", "cov_kwds": {"reps": 20}}
    single = model.fit([0.1, 0.5, 0.9], **options)
    monkeypatch.setattr("qtreg.smoothers.distribution._REFIT_PRECISION", np.float64)
    double = model.fit([0.1, 0.5, 0.9], **options)
    pd.testing.assert_frame_equal(single.params, double.params, check_exact=True)
    pd.testing.assert_frame_equal(single.bse, double.bse, rtol=1e-4)
