import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import qtreg
from benchmarks.designs import ura
from benchmarks.reference import PENSION_CONTROLS
from qtreg import MisclassifiedIVQR
from qtreg.inference.density import Density
from qtreg.inference.dependence import INDEPENDENT
from qtreg.models.misclassified.second_step import EffectTest
from qtreg.models.misclassified.stacked import StackedRegression
from tests.oracles import highs

PENSION = f"net_tfa ~ p401 | e401 | {PENSION_CONTROLS}"


def ends(results):
    (interval,) = results.conf_set().intervals
    return np.array(interval)


def effect_test(data, formula="y ~ d | z + x", density=None, debiased=True):
    design = MisclassifiedIVQR.from_formula(formula, data)._design
    regression = StackedRegression(
        design, [data["z"].to_numpy() == 1], density or Density(), INDEPENDENT
    )
    return EffectTest(regression, np.array([0.5]), 0, debiased)


def papers_statistic(data, effect, p0, p1, bandwidth):
    """Section 5 from HiGHS, statsmodels' probit and a numerical derivative."""
    y, w = data["y"].to_numpy(), sm.add_constant(data[["z", "x"]]).to_numpy()
    terms = np.hstack([w * (stats.rankdata(y) / len(y))[:, None] ** k for k in range(4)])
    model = sm.Probit(data["d"].to_numpy(), terms)
    delta = model.fit(disp=False).params
    psi = model.score_obs(delta) @ np.linalg.inv(-model.hessian(delta))

    def weights(delta):
        nu = model.predict(delta)
        return np.maximum([1 - p1 - nu, nu - p0], 0)

    theta = highs(np.vstack([w, w]), np.r_[y, y - effect], 0.5, weights(delta).ravel())[0]
    residuals = np.array([y, y - effect]) - w @ theta
    scores = np.where(np.abs(residuals) < 1e-8, 0, 0.5 - (residuals < 0))

    def moments(delta):
        return w * (scores * weights(delta)).sum(axis=0)[:, None]

    slope = sm.tools.numdiff.approx_fprime(delta, lambda at: moments(at).sum(axis=0))
    kernel = (stats.norm.pdf(residuals, scale=bandwidth) * weights(delta)).sum(axis=0)
    influence = (moments(delta) + psi @ slope.T) @ np.linalg.inv((w.T * kernel) @ w)
    return theta[1] / np.linalg.norm(influence[:, 1])


@pytest.mark.parametrize("effect, rates", [(0.5, (0, 0)), (1.6, (0.1, 0.1)), (2.0, (0.2, 0.05))])
def test_statistic_matches_an_independent_one(data, effect, rates):
    ours = effect_test(data, density=Density("gaussian", (0.3,)), debiased=False)(effect, rates)
    # The two differ only in the scores of the three rows that lie on the fit.
    assert ours.signed == pytest.approx(papers_statistic(data, effect, *rates, 0.3), rel=0.01)


@pytest.mark.parametrize("method", ["probit", "debiased"])
def test_union_agrees_with_the_papers_grid(fit, data, method):
    results = fit(data, rates=((0, 0.2), (0, 0.18)), alpha=0.04, method=method)
    test, (low, high) = effect_test(data, debiased=method == "debiased"), ends(results)
    (_, most0), (_, most1) = results.rates_region
    pairs = [(p0, p1) for p0 in np.linspace(0, most0, 21) for p1 in np.linspace(0, most1, 19)]

    def accepted(effect):
        return any(test(effect, pair).distance ** 2 <= stats.chi2.isf(0.04, 1) for pair in pairs)

    slack = 0.02 * (high - low)
    assert all(accepted(effect) for effect in (low + slack, (low + high) / 2, high - slack))
    assert not accepted(low - slack) and not accepted(high + slack)


@pytest.mark.parametrize("debiased, rates", [(False, (0, 0)), (True, (0.15, 0.1))])
def test_statistic_is_standard_normal_at_the_truth(draw, debiased, rates):
    reps = 150
    pulls = [
        effect_test(draw(1000, rates, seed), debiased=debiased)(1.0, rates).signed
        for seed in range(reps)
    ]
    assert abs(np.mean(pulls)) < 3 / np.sqrt(reps)
    assert abs(np.std(pulls) - 1) < 3 / np.sqrt(2 * reps)


def test_papers_design_is_covered_only_if_misreporting_is_allowed_for(fit):
    data = ura.simulate(20_000, np.random.default_rng(0), (0.2, 0.2))
    row = fit(data, ura.FORMULA, rates=((0.15, 0.2), 0.2)).to_frame().iloc[0]
    assert 0 < row["lower"] < 1 < row["upper"] < row["lower_ignoring"]


def test_a_misleading_probit_is_reported_and_debiasing_cures_it(fit, draw):
    data = draw(20_000, (0.15, 0.1))
    with pytest.warns(qtreg.InferenceWarning, match="debiased"):
        assert 1 not in fit(data, rates=(0.15, 0.1), method="probit").conf_set()
    assert 1 in fit(data, rates=(0.15, 0.1)).conf_set()


@pytest.mark.filterwarnings("ignore:The controls miss")
@pytest.mark.parametrize("method", ["probit", "debiased"])
def test_pension_region_and_lengths_are_the_papers(fit, pension, method):
    results = fit(pension, PENSION, q=[0.5, 0.9], method=method)
    assert results.rates_region.p0 == (0, 0)
    assert results.rates_region.p1 == pytest.approx((0, 0.31), abs=0.01)
    frame = results.to_frame()
    ratios = (frame["upper"] - frame["lower"]) / (frame["upper_ignoring"] - frame["lower_ignoring"])
    assert ratios.between(1, 1.5).all() and (frame["pieces"] == 1).all()


@pytest.mark.filterwarnings("ignore:The controls miss")
@pytest.mark.parametrize("method", ["probit", "debiased"])
def test_without_misreporting_the_set_is_close_to_ivqrs(fit, pension, method):
    (theirs,) = qtreg.IVQR.from_formula(PENSION, pension).fit().conf_set().intervals
    ours = ends(fit(pension, PENSION, rates=(0, 0), method=method))
    assert ours == pytest.approx(theirs, abs=0.15 * np.ptp(theirs))


def test_narrow_sets_at_distant_rates_are_joined(fit, draw):
    data = draw(20_000, (0.2, 0.2))
    single = [ends(fit(data, rates=(p, p))) for p in (0, 0.25)]
    assert single[1][1] < single[0][0]
    union = ends(fit(data, rates=((0, 0.25), (0, 0.25))))
    assert union == pytest.approx([single[1][0], single[0][1]], abs=0.02)


def test_sets_grow_with_the_rates_and_the_level(fit, data, results):
    curve = results[0.5].sensitivity()
    assert curve["lower"].is_monotonic_decreasing and curve["upper"].is_monotonic_increasing
    assert curve["conf_set"].iloc[-1] == results[0.5].conf_set()
    assert curve["lower"].iloc[-1] < curve["lower"].iloc[0] - 0.2
    wide, narrow = (ends(fit(data, rates=(0.1, 0.1), alpha=alpha)) for alpha in (0.01, 0.2))
    assert np.ptp(wide) / np.ptp(narrow) == pytest.approx(2.576 / 1.282, rel=0.2)


def test_a_useless_instrument_gives_an_unbounded_set(fit, data):
    with pytest.warns(qtreg.WeakInstrumentWarning, match="unbounded"):
        results = fit(data, "y ~ d | noise + x")
    assert not results.conf_set().is_bounded and "inf" in str(results.summary())


def test_an_invalid_second_instrument_gives_an_empty_set(fit, data):
    with pytest.warns(qtreg.IdentificationWarning, match="empty"):
        results = fit(
            data.assign(y=data["y"] + data["noise"]), "y ~ d | z + noise | x", rates=((0, 0.05), 0)
        )
    assert results.conf_set().is_empty and results.to_frame()["lower"].isna().all()
    assert {text.get_text() for text in results.plot().texts} == {"empty"}


def test_continuous_and_several_instruments(fit, data):
    data = data.assign(blurred=data["z"] + 0.2 * data["noise"])
    for formula in ("y ~ d | blurred | x", "y ~ d | z + noise | x"):
        theirs = np.ravel(qtreg.IVQR.from_formula(formula, data).fit().conf_set(0.01).intervals)
        ours = np.ravel(fit(data, formula, rates=(0, 0), alpha=0.01).conf_set().intervals)
        assert ours[[0, -1]] == pytest.approx(theirs[[0, -1]], abs=0.15 * np.ptp(theirs))
        assert fit(data, formula, alpha=0.01).conf_set().intervals[0][0] < ours[0] - 0.2


def test_units_row_order_and_coding_change_nothing(fit, data, results):
    other = data.sample(frac=1, random_state=0)
    other = other.assign(
        y=1e6 * other["y"] + 3e6,
        x=1e-4 * other["x"] - 1,
        z=1 - other["z"],
        d=other["d"].map({0: "No", 1: "Yes"}),
    )
    moved = fit(other)
    assert ends(moved) / 1e6 == pytest.approx(ends(results[0.5]), rel=1e-6)
    assert np.ravel(moved.rates_region) == pytest.approx(np.ravel(results.rates_region))


def test_copies_of_rows_add_nothing_once_clustered(fit, data, results):
    copies, options = pd.concat([data] * 3), {"cov_type": "cluster"}
    clustered = fit(copies, **options, cov_kwds={"groups": np.tile(np.arange(1000), 3)})
    assert np.ravel(clustered.rates_region) == pytest.approx(np.ravel(results.rates_region), 1e-3)
    # Only the bandwidth differs.
    assert ends(clustered) == pytest.approx(ends(results[0.5]), abs=0.04)
    assert fit(copies).conf_set().length < 0.85 * clustered.conf_set().length


@pytest.mark.parametrize("options", [{"method": "probit"}, {"rates": (0.1, (0, 0.1))}])
def test_weights_act_as_clustered_copies(fit, data, options):
    counts = np.where(data["noise"] + data["y"] > 1, 3, 1)
    copies, kernel = data.loc[data.index.repeat(counts)], {"bandwidth": 0.3}
    weighted = fit(data, weights=counts, cov_kwds=kernel, **options)
    repeated = fit(
        copies,
        cov_type="cluster",
        cov_kwds={"groups": copies.index.to_numpy(), **kernel},
        **options,
    )
    assert np.ravel(weighted.rates_region) == pytest.approx(np.ravel(repeated.rates_region), 1e-3)
    assert ends(weighted) == pytest.approx(ends(repeated), abs=0.01)


def test_workers_and_other_quantiles_change_nothing(fit, data, results, capsys):
    with joblib.parallel_config(backend="threading"):
        shared = fit(data, q=[0.6, 0.5], n_jobs=2, progress=True)
    assert "2/2" in capsys.readouterr().err
    assert all(each.conf_set() == results[each.q].conf_set() for each in shared)


def test_a_treatment_that_is_its_own_instrument_needs_no_probit(fit, data):
    plain = qtreg.QuantReg.from_formula("y ~ d + x", data).fit().conf_int().loc["d"].to_numpy()
    assert ends(fit(data, "y ~ d | d | x", rates=(0, 0))) == pytest.approx(plain, abs=0.03)


def test_many_controls_enter_the_probit_additively(fit, data):
    results = fit(data.assign(g=np.arange(1000) % 30), "y ~ d | z + x + C(g)", rates=(0.1, 0.1))
    assert 1 in results.conf_set() and any("additively" in note for note in results.notes)
