import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import qtreg
from benchmarks.designs import chernozhukov_hansen as designs
from qtreg import IVQR
from tests.simulation import assert_rate, covers, replications

VARIANTS = [
    {"method": method, "instruments": instruments}
    for method in ("iqr", "smooth", "gel")
    for instruments in ("projected", "all", "efficient")
]


@pytest.fixture(scope="module")
def sample():
    formula, data = designs.three_instruments(
        1500, np.random.default_rng(0), heteroskedasticity=0.5
    )
    return formula, data.assign(
        g=np.arange(1500) // 5, w=np.random.default_rng(1).uniform(0.5, 2, 1500)
    )


@pytest.mark.parametrize("count", [2, 3, 5])
@pytest.mark.slow
def test_several_treatments_converge_and_cover(count):
    covered = []
    for rng in replications(60):
        results = IVQR.from_formula(*designs.several_treatments(5000, rng, count)).fit(0.3)
        effects = results.params[results.model.roles.endogenous]
        assert results.converged
        assert results.conf_set(at=effects).statistic < 0.01
        covered += [covers(results, designs.effect(0.3), term) for term in effects.index]
    assert_rate(covered, 0.92, 0.97)


def test_categorical_treatment_and_interactions_find_the_truth():
    rng = np.random.default_rng(0)
    error, x = rng.normal(size=(2, 20_000))
    offer = rng.integers(0, 3, 20_000)
    arm = np.where(error + rng.normal(size=20_000) > -0.5, offer, 0)
    y = (arm == 1) * (1 + 0.5 * x) + 3 * (arm == 2) + x + error
    data = pd.DataFrame({"y": y, "x": x, "arm": arm, "offer": offer})
    results = IVQR.from_formula("y ~ C(arm) + C(arm):x | C(offer) + C(offer):x | x", data).fit()
    endogenous = results.model.roles.endogenous
    assert np.abs(results.params[endogenous] - [1, 3, 0.5, 0]).div(results.bse).max() < 3.5
    assert results.first_stage.index.tolist() == endogenous


@pytest.mark.parametrize("variant", VARIANTS, ids=lambda v: "-".join(v.values()))
def test_every_variant_takes_weights_clusters_and_the_bootstrap(sample, variant):
    formula, data = sample
    results = IVQR.from_formula(formula, data, weights="w").fit([0.4, 0.6], **variant)
    assert results.converged.all()
    assert ((results.params.loc["d"] - 1) / results.bse.loc["d"]).abs().max() < 3.5
    results = pickle.loads(pickle.dumps(results))
    clustered = results.get_robustcov_results("cluster", groups="g")
    drawn = results.get_robustcov_results("bootstrap", reps=60)
    assert (clustered.bse / results.bse).mean(axis=None) == pytest.approx(1, abs=0.15)
    assert (drawn.bse / results.bse).mean(axis=None) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("variant", VARIANTS, ids=lambda v: "-".join(v.values()))
def test_every_variant_ignores_row_order_and_units(sample, variant):
    formula, data = sample
    results = IVQR.from_formula(formula, data).fit(0.3, **variant)
    changed = data.sample(frac=1, random_state=0).assign(y=data.y * 1e6, z1=data.z1 * 1e-5)
    other = IVQR.from_formula(formula, changed).fit(0.3, **variant)
    assert ((other.params / 1e6 - results.params) / results.bse).abs().max() < 0.001


@pytest.mark.parametrize("variant", VARIANTS, ids=lambda v: "-".join(v.values()))
def test_every_variant_ignores_the_level_of_the_treatment(sample, variant):
    formula, data = sample
    results = IVQR.from_formula(formula, data).fit(0.3, **variant)
    other = IVQR.from_formula(formula, data.assign(d=data.d + 20240101)).fit(0.3, **variant)
    moved = other.params.copy()
    moved["Intercept"] += 20240101 * moved["d"]
    assert ((moved - results.params) / results.bse).abs().max() < 0.001
    np.testing.assert_allclose(other.bse.iloc[1:], results.bse.iloc[1:], rtol=1e-4)


@pytest.mark.slow
def test_efficient_estimator_varies_less_and_covers():
    default, efficient, covered = [], [], []
    for rng in replications(150):
        model = IVQR.from_formula(*designs.three_instruments(2000, rng, 1.5, heteroskedasticity=6))
        results = model.fit(instruments="efficient")
        default.append(model.fit().params["d"])
        efficient.append(results.params["d"])
        covered.append(covers(results, 1))
    assert np.var(efficient) < 0.8 * np.var(default)
    assert_rate(covered, 0.92, 0.97)


@pytest.mark.filterwarnings("ignore:The controls miss")
@pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
def test_efficient_instrument_takes_nothing_from_curvature_in_the_controls():
    # The square of x moves both d and y, so as an instrument it would give about 0.43.
    rng = np.random.default_rng(0)
    x, u, v = rng.normal(size=(3, 3000))
    z = rng.integers(0, 2, 3000)
    d = z + x**2 + 0.7 * u + 0.7 * v
    data = {"y": d + x - 0.7 * x**2 + u, "d": d, "z": z, "x": x}
    results = IVQR.from_formula("y ~ d | z + x", data).fit(instruments="efficient")
    assert results.params["d"] == pytest.approx(1, abs=0.15)


def test_efficient_estimator_warns_where_the_linear_model_is_wrong(stata_model):
    with pytest.warns(qtreg.IdentificationWarning, match="not linear as specified"):
        stata_model.fit(0.9, instruments="efficient")


@pytest.mark.slow
def test_overidentification_test_holds_its_size_and_has_power():
    def rejects(rng, direct_effect):
        model = IVQR.from_formula(
            *designs.three_instruments(1500, rng, direct_effect=direct_effect)
        )
        return model.fit(instruments="all").overid_test().pvalue < 0.05

    assert_rate([rejects(rng, 0) for rng in replications(300)], 0.05)
    assert_rate([rejects(rng, 0.25) for rng in replications(30)], 0.95, 1)


def test_all_instruments_nearly_minimise_the_wald_statistic(sample):
    results = IVQR.from_formula(*sample).fit([0.3, 0.5], instruments="all")
    for each, test in zip(results, results.overid_test(), strict=True):
        trials = each.params["d"] + each.bse["d"] * np.linspace(-3, 3, 61)
        least = min(each.conf_set(at=trial).statistic for trial in trials)
        assert test.df == 2
        assert test.statistic == pytest.approx(least, abs=0.2, rel=0.15)


def test_exact_identification_leaves_nothing_to_test_or_to_weigh(sample):
    model = IVQR.from_formula("y ~ d | z1 | x", sample[1])
    pd.testing.assert_series_equal(model.fit(instruments="all").params, model.fit().params)
    with pytest.raises(qtreg.UnavailableError, match="exactly identified"):
        model.fit().overid_test()


def test_a_huge_bandwidth_gives_two_stage_least_squares(sample):
    formula, data = sample
    instruments = data[["x", "z1", "z2", "z3"]].assign(one=1).to_numpy()
    regressors = data.assign(one=1)[["one", "d", "x"]].to_numpy()
    fitted = instruments @ np.linalg.lstsq(instruments, regressors, rcond=None)[0]
    results = IVQR.from_formula(formula, data).fit(method="smooth", bandwidth=1e3)
    np.testing.assert_allclose(results.params, np.linalg.lstsq(fitted, data.y, rcond=None)[0])


@pytest.mark.parametrize(
    ("gel_type", "carrier"),
    [
        ("el", lambda v: -np.log(np.maximum(1 - v, 1e-9))),
        ("et", np.exp),
        ("cue", lambda v: (1 + v) ** 2 / 2),
    ],
)
def test_gel_is_the_saddle_point_that_scipy_finds(gel_type, carrier):
    data = designs.three_instruments(400, np.random.default_rng(0))[1].assign(one=1.0)
    model = IVQR.from_formula("y ~ d | z1 + z2 + z3 | 1", data)
    results = model.fit(0.5, method="gel", instruments="all", gel_type=gel_type, bandwidth=0.6)
    y, regressors, instruments = (
        data[c].to_numpy() for c in ("y", ["one", "d"], ["one", "z1", "z2", "z3"])
    )

    def profile(params):
        u = np.clip((y - regressors @ params) / (0.6 * np.sqrt(5 / 3)), -1, 1)
        moments = instruments * (0.75 * u - 0.25 * u**3)[:, None]
        return -optimize.minimize(
            lambda g: carrier(moments @ g).sum(), np.zeros(4), method="Powell", tol=1e-10
        ).fun

    best = optimize.minimize(
        profile, model.fit().params, method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-7}
    )
    assert ((results.params - best.x) / results.bse).abs().max() < 0.002


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "smoth"}, "Did you mean 'smooth'"),
        ({"instrument": "all"}, "Did you mean 'instruments'"),
        ({"bandwidth": 1.0}, "needs method='smooth'"),
        ({"gel_type": "et"}, "needs method='gel'"),
        ({"method": "smooth", "grid": [0, 1]}, "grid needs method='iqr'"),
        ({"grid": 50}, "must list trial effects"),
        ({"grid": [0, np.nan]}, "finite"),
    ],
)
def test_options_without_effect_are_errors(sample, arguments, message):
    with pytest.raises(qtreg.OptionError, match=message):
        IVQR.from_formula(*sample).fit(**arguments)
