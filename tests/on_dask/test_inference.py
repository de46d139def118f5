"""Errors, tests, warnings and results over partitions, against those in memory."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qtreg
from qtreg._dask.data.passes import Collected
from qtreg._dask.linear.bootstrap import multipliers
from tests.on_dask.cases import assert_agree, dd, fit_both, simulate, split

FORMULA = "y ~ d | z + x"
Q = [0.3, 0.6]


@pytest.fixture(scope="module")
def data():
    return simulate(30_000)


@pytest.fixture(scope="module")
def fits(data):
    return fit_both(qtreg.IVQR, FORMULA, data, q=Q)


def clustered(groups, **more):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups, **more}}


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"weights": "w", "cov_type": "HC1"}),
        (FORMULA, {"cov_type": "iid", "cov_kwds": {"kernel": "gaussian", "bandwidth": "sd"}}),
        ("y ~ d | z + z2 + z3 | x", {"weights": "w", **clustered("state", small_sample=False)}),
        (FORMULA, clustered(["state", "firm"], small_sample=False)),
        ("y ~ d + d:w | z + z:w | x + w", {"cov_kwds": {"bandwidth": [0.2, 0.3]}}),
    ],
)
def test_covariances_and_first_stage(data, formula, options):
    ours, theirs = fit_both(qtreg.IVQR, formula, data, q=Q, **options)
    assert_agree(ours, theirs)
    scales = np.sqrt(np.diag(theirs.cov_params()))
    gaps = (ours.cov_params() - theirs.cov_params()) / np.outer(scales, scales)
    assert np.abs(gaps.to_numpy()).max() < 0.02
    pd.testing.assert_frame_equal(ours.first_stage, theirs.first_stage, rtol=1e-8)
    assert ours.notes == theirs.notes


@pytest.mark.parametrize(
    "options", [{"weights": "w"}, {"cov_type": "iid"}, {"cov_kwds": {"bandwidth": 2e-5}}]
)
def test_one_fit_has_one_sandwich(data, options):
    ours, theirs = fit_both(qtreg.QuantReg, "y ~ d + x", data.iloc[:9000], q=Q, **options)
    pd.testing.assert_frame_equal(ours.cov_params(), theirs.cov_params(), rtol=1e-8, atol=0)


def test_rows_without_a_cluster_are_dropped_and_counted(data):
    data = data.assign(state=data["state"].where(data.index > 99))
    options = clustered("state", small_sample=False)
    ours, theirs = fit_both(qtreg.QuantReg, "y ~ x", data, q=Q, **options)
    assert_agree(ours, theirs)
    assert ours.notes == theirs.notes == ["100 rows dropped: missing values in 'state'."]
    plain = qtreg.QuantReg.from_formula("y ~ x", split(data)).fit()
    with pytest.raises(qtreg.DataError, match="missing values in 100 rows"):
        plain.get_robustcov_results("cluster", groups="state")


def test_bands_and_tests(fits):
    ours, theirs = fits
    assert np.abs(ours.conf_band() - theirs.conf_band()).max().max() < 0.003
    for ask in (
        lambda r: r.ks_test("exogeneity"),
        lambda r: r.wald_test("d[0.3] = d[0.6]"),
        lambda r: r.get_robustcov_results("cluster", groups="state").ks_test("no_effect"),
    ):
        assert ask(ours).statistic == pytest.approx(ask(theirs).statistic, rel=0.02)


@pytest.mark.parametrize("options", [{}, pytest.param(clustered("state"), marks=pytest.mark.slow)])
def test_confidence_set_of_several_instruments(data, options):
    ours, theirs = fit_both(qtreg.IVQR, "y ~ d | z + z2 | x", data, q=0.4, **options)
    gaps = np.subtract(ours.conf_set().intervals, theirs.conf_set().intervals)
    assert np.abs(gaps).max() < 0.1 * theirs.bse["d"]
    assert ours.overid_test().pvalue == pytest.approx(theirs.overid_test().pvalue, abs=0.05)


def test_robust_test_of_one_instrument_is_the_score_test(data):
    results = qtreg.IVQR.from_formula("y ~ d | z", split(data)).fit(0.4)
    net = data["y"] - 0.7 * data["d"]
    scores = 0.4 - (net < np.quantile(net, 0.4))
    z = data["z"] - data["z"].mean()
    by_hand = (scores @ z) ** 2 / (0.4 * 0.6 * z @ z)
    assert results.conf_set(at=0.7).statistic == pytest.approx(by_hand, rel=0.02)


@pytest.mark.slow
def test_weak_instruments_give_a_true_root_and_a_wide_set(data):
    data = data.assign(z=data["z"] * 0.06 + data["z3"])
    with pytest.warns(qtreg.QtregWarning) as caught:
        results = qtreg.IVQR.from_formula(FORMULA, split(data)).fit(0.5)
        expected = qtreg.IVQR.from_formula(FORMULA, data).fit(0.5)
    assert sum(each.category is qtreg.WeakInstrumentWarning for each in caught) == 2
    assert results.converged
    net = data.assign(y=data["y"] - results.params["d"] * data["d"])
    assert abs(qtreg.QuantReg.from_formula("y ~ z + x", net).fit().params["z"]) < 1e-9
    with pytest.raises(qtreg.UnavailableError, match="cross too many rows"):
        results.get_robustcov_results("bootstrap")
    ours, theirs = results.conf_set(), expected.conf_set()
    assert [a in ours for a in (-1e4, 1, 1e4)] == [a in theirs for a in (-1e4, 1, 1e4)]


@pytest.mark.slow
def test_a_stretch_of_roots_gives_its_middle(data):
    heaped = data.assign(y=np.where(data["z3"] < -0.5, 2.0, data["y"]))
    ours, theirs = fit_both(qtreg.IVQR, "y ~ d | z + C(region)", heaped, q=[0.3, 0.5])
    assert any("whole interval" in note for note in ours.notes)
    assert_agree(ours, theirs)


def many_instruments(data):
    rng = np.random.default_rng(2)
    judge = rng.integers(60, size=len(data))
    noise = rng.normal(size=len(data))
    d = 0.01 * rng.normal(size=60)[judge] + noise
    return data.assign(judge=judge, d=d, y=d + noise + 0.3 * data["z3"])


@pytest.mark.parametrize(
    ("formula", "change", "options", "words"),
    [
        (FORMULA, lambda t: t.assign(y=t["y"].clip(upper=3.0)), {}, "at its ceiling"),
        (FORMULA, lambda t: t.assign(y=t["y"].round()), {}, "is discrete"),
        (
            "y ~ d + x",
            lambda t: t.assign(d=t["state"] < 3),
            clustered("state", small_sample=False),
            "too narrow",
        ),
        ("y ~ x", lambda t: t.assign(y=t["z2"] + 30 * (t.index % 10 < 4)), {}, "that gap"),
        ("y ~ 1", lambda t: t.assign(y=t["z2"].mask(t.index % 9 == 0, -0.3)), {}, "A heap"),
        ("y ~ d + x", lambda t: t.assign(d=t.index == 2000), {}, "rests on one row"),
        (
            FORMULA,
            lambda t: t.assign(z=t["z"] + t["x"] ** 2 / 3, y=t["y"] + t["x"] ** 2 / 3),
            {},
            "The controls miss",
        ),
        pytest.param(
            "y ~ d | C(judge) | x", many_instruments, {}, "own noise", marks=pytest.mark.slow
        ),
    ],
)
def test_warnings(data, formula, change, options, words):
    model = qtreg.IVQR if "|" in formula else qtreg.QuantReg
    for results in fit_both(model, formula, change(data), q=Q, **options):
        assert any(words in note for note in results.notes)


def test_multipliers_are_independent_exponentials():
    seeds = np.random.SeedSequence(0).generate_state(20, np.uint64)
    draws = multipliers(np.arange(20_000, dtype=np.uint64), seeds)
    assert stats.kstest(draws.ravel(), "expon").pvalue > 0.001
    correlations = np.corrcoef(np.vstack([draws[:, 1:], draws[:, :-1]])) - np.eye(40)
    assert np.abs(correlations).max() < 4.5 / np.sqrt(20_000)


def test_bootstrap_draws_share_a_pass_and_are_the_refits(data, passes):
    formula = "y ~ d | z + z2 | x"
    results = qtreg.IVQR.from_formula(formula, split(data)).fit(0.5)
    passes.clear()
    drawn = results.get_robustcov_results("bootstrap", reps=8)
    assert len(passes) == 1
    blocks = results.model._design.blocks
    (numbers,) = blocks.total(lambda block: Collected(block.draws.copy()), "the rows' own numbers")
    seeds = np.random.SeedSequence(0).generate_state(8, np.uint64)
    weights = multipliers(numbers.view(np.uint64), seeds)
    for error, each in zip(drawn._record.uncertainty.errors[:, :, 0], weights, strict=True):
        refit = qtreg.IVQR.from_formula(formula, data, weights=each).fit(0.5, cov_type="none")
        assert np.all(np.abs(refit.params - results.params - error) < 0.2 * results.bse)


@pytest.mark.slow
def test_bootstrap_errors_are_the_sandwich_errors(data):
    results = qtreg.QuantReg.from_formula("y ~ d + x", split(data), weights="w").fit(Q)
    drawn = results.get_robustcov_results("bootstrap", reps=300)
    # Three simulation errors of a standard deviation, and as much for the kernel's own noise.
    np.testing.assert_allclose(drawn.bse, results.bse, rtol=6 / np.sqrt(600))


def test_predictions_and_residuals_are_lazy(data, fits):
    ours, _ = fits
    by_hand = np.column_stack([np.ones(len(data)), data["d"], data["x"]]) @ ours.params.to_numpy()
    lazy = ours.resid, ours.fittedvalues, ours.predict(split(data[["d", "x"]]), rearrange=True)
    assert all(isinstance(each, dd.DataFrame) for each in lazy)
    np.testing.assert_allclose(lazy[0].compute(), data[["y"]].to_numpy() - by_hand, atol=1e-12)
    np.testing.assert_allclose(lazy[1].compute(), by_hand, atol=1e-12)
    np.testing.assert_allclose(lazy[2].compute(), np.sort(by_hand, axis=1), atol=1e-12)
    assert isinstance(ours[0.3].resid, dd.Series)
    assert ours[0.3].resid.compute().index.equals(data.index)
    with pytest.raises(qtreg.DataError, match="'x', which is not a column"):
        ours.predict(split(data[["d"]]))


def test_quantreg_without_an_intercept_saves_and_refuses_what_needs_rows(data, tmp_path, passes):
    ours, theirs = fit_both(qtreg.QuantReg, "y ~ 0 + region + x", data, q=0.5)
    passes.clear()
    new = data.iloc[:5]
    np.testing.assert_allclose(
        ours.get_prediction(new).se, theirs.get_prediction(new).se, rtol=0.01
    )
    ours.save(tmp_path / "fit.qtreg")
    assert qtreg.load(tmp_path / "fit.qtreg").df_model == theirs.df_model == 4
    for ask in (lambda: ours.prsquared, lambda: ours.model.fit(cov_kwds={"density": "fitted"})):
        with pytest.raises(qtreg.UnavailableError, match="Dask DataFrame"):
            ask()
    assert passes == []


def test_summary_plot_and_file(fits, tmp_path, passes):
    ours, theirs = fits
    ours.save(tmp_path / "fit.qtreg")
    loaded = qtreg.load(tmp_path / "fit.qtreg")
    assert type(loaded) is type(theirs)
    assert str(loaded.summary()) == str(ours.summary())
    pd.testing.assert_frame_equal(loaded.conf_band(), ours.conf_band())
    assert passes == []
    lines = [each.plot(compare=["qr", "2sls"], ax=plt.subplots()[1]).lines for each in fits]
    for first, second in zip(*lines, strict=True):
        np.testing.assert_allclose(first.get_ydata(), second.get_ydata(), atol=0.003)
    plt.close("all")


@pytest.mark.parametrize(
    "ask",
    [
        lambda r, frame: r.model.fit(method="smooth"),
        lambda r, frame: r.model.fit(instruments="jackknife"),
        lambda r, frame: r.model.fit(grid=[0, 1, 2]),
        lambda r, frame: r.model.fit(censoring=(0, None)),
        lambda r, frame: r.model.fit(cov_type="bootstrap", cov_kwds={"scheme": "empirical"}),
        lambda r, frame: r.model.fit(cov_type="replicate", cov_kwds={"weights": ["w", "x"]}),
        lambda r, frame: r.model.fit(**clustered(np.arange(5))),
        lambda r, frame: r.model.fit(cov_type="bootstrap", cov_kwds={"groups": "state"}),
        lambda r, frame: r.model.average_effect(),
        lambda r, frame: r.model.unconditional(),
        lambda r, frame: r.placebo(),
        lambda r, frame: r.model.endog,
        lambda r, frame: r.model.exog,
        lambda r, frame: r.get_prediction(),
        lambda r, frame: r.percentage_effect({"x": [0.0]}),
        lambda r, frame: qtreg.IVQR.from_formula(FORMULA, frame, subset=frame["x"] > 0),
        lambda r, frame: r.plot_objective(),
        lambda r, frame: qtreg.LATE.from_formula(FORMULA, frame),
        lambda r, frame: qtreg.IVQR.from_formula(FORMULA + " + fe(firm)", frame),
        lambda r, frame: qtreg.IVQR.from_formula(FORMULA, frame, weights=frame["w"]),
    ],
)
def test_what_is_not_supported_says_so_before_any_pass(data, fits, ask, passes):
    with pytest.raises(qtreg.QtregError, match="Dask DataFrame"):
        ask(fits[0], split(data))
    assert passes == []
