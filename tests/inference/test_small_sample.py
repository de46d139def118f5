"""The default intervals cover in small and uneven samples, however the model is written."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qtreg
from benchmarks.calibration.random_designs import LINEAR, draw_design

SEEDS = st.integers(0, 10**6)


def fit(estimator, formula, data, q=0.5, groups=None, weights=None, **cov_kwds):
    """Return the results and the first words of each warning."""
    if groups:
        cov_kwds["groups"] = groups
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qtreg.QtregWarning)
        model = getattr(qtreg, estimator).from_formula(formula, data, weights=weights)
        results = model.fit(
            *(() if estimator == "LATE" else (q,)),
            cov_type="cluster" if groups else "robust",
            cov_kwds=cov_kwds,
        )
    return results, sorted(" ".join(str(each.message).split()[:4]) for each in caught)


def drawn(seed, suits):
    """Return a small design of some kind, and a sample of it."""
    rng = np.random.default_rng(seed)
    while True:
        design = draw_design(rng)
        is_small = design.rows <= 600 and design.groups <= 60 and design.estimator != "PlugInIVQR"
        if is_small and design.noise not in ("heaped", "rounded") and suits(design):
            return design, design.simulate(rng)


def refit(design, data, formula=None, q=None):
    groups = list(design.clusters) or None
    weights = "w" if design.weights else None
    try:
        return fit(
            design.estimator, formula or design.formula, data, q or design.q, groups, weights
        )
    except qtreg.IdentificationError:
        assume(False)


def assert_alike(first, second, tolerance):
    (one, warned), (other, warned_too) = first, second
    # Where the estimate is not unique, two spellings may find different ones.
    assume(abs(one.params["d"] - other.params["d"]) < 0.05 * one.bse["d"])
    assert other.bse["d"] == pytest.approx(one.bse["d"], rel=tolerance)
    assert warned == warned_too


@settings(max_examples=20)
@given(SEEDS)
def test_absorbed_effects_and_dummies_agree(seed):
    design, data = drawn(seed, lambda each: each.effects and each.estimator in LINEAR)
    spellings = (refit(replace(design, effects=how), data) for how in ("fe", "C"))
    assert_alike(*spellings, 0.1)


@settings(max_examples=15)
@given(SEEDS)
def test_a_regressors_origin_does_not_matter(seed):
    design, data = drawn(seed, lambda each: each.controls)
    assert_alike(refit(design, data), refit(design, data.assign(x0=data["x0"] + 2000)), 0.02)


@settings(max_examples=15)
@given(SEEDS)
def test_rounding_in_the_seventh_digit_does_not_matter(seed):
    design, data = drawn(seed, lambda each: True)
    rounded = data.astype(dict.fromkeys(data.select_dtypes(float), np.float32))
    assert_alike(refit(design, data), refit(design, rounded), 0.02)


@settings(max_examples=10)
@given(SEEDS)
def test_dummies_and_their_factor_agree(seed):
    design, data = drawn(seed, lambda each: each.effects == "C")
    dummies = pd.get_dummies(data["stratum"], prefix="s", drop_first=True, dtype=float)
    formula = design.formula.replace("C(stratum)", " + ".join(dummies))
    assert_alike(refit(design, data), refit(design, data.join(dummies), formula), 0.02)


@settings(max_examples=10)
@given(SEEDS)
def test_a_quantile_owes_nothing_to_the_others(seed):
    design, data = drawn(seed, lambda each: each.estimator != "LATE")
    alone, _ = refit(design, data)
    among, _ = refit(design, data, q=[0.3, design.q, 0.6])
    assume(abs(among.params.loc["d", design.q] - alone.params["d"]) < 1e-6)
    assert among.bse.loc["d", design.q] == pytest.approx(alone.bse["d"], rel=1e-4)
    assert among.effective_df.loc["d", design.q] == pytest.approx(alone.effective_df["d"], rel=1e-4)


def test_the_origin_of_a_trend_for_each_unit_does_not_matter():
    rng = np.random.default_rng(0)
    firm, t = np.divmod(np.arange(300), 20)
    data = pd.DataFrame(
        {"firm": firm, "t": t, "d": rng.normal(size=300), "y": rng.normal(size=300)}
    )
    formula = "y ~ d + C(firm):year + fe(firm) + fe(t)"
    near, far = (fit("QuantReg", formula, data.assign(year=t + origin)) for origin in (0, 2000))
    assert far[0].bse["d"] == pytest.approx(near[0].bse["d"], rel=1e-6)
    assert far[1] == near[1]


def test_one_error_however_the_china_shocks_controls_are_spelled(reference):
    data = reference("china-shock.csv")
    controls = " + ".join(name for name in data if name.startswith("l_"))
    errors = [
        fit(
            "IVQR",
            f"d_sh_empl_mfg ~ shock | IV | {controls} + {effects}",
            data,
            0.1,
            "statefip",
            "weights",
        )[0].bse["shock"]
        for effects in ("t2 + C(division)", "fe(t2) + fe(division)", "fe(t2) + C(division)")
    ]
    assert_allclose(errors, errors[0], rtol=0.02)
    # The cluster bootstrap gives 0.19.
    assert errors[0] == pytest.approx(0.19, rel=0.15)


def test_neighbouring_quantiles_of_a_short_panel_get_like_errors():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(400), 4)
    d = rng.normal(size=1600)
    data = pd.DataFrame(
        {"g": group, "d": d, "y": rng.normal(size=400)[group] + rng.normal(size=1600)}
    )
    errors = fit("QuantReg", "y ~ d + fe(g)", data, [0.499, 0.5, 0.51])[0].bse.loc["d"]
    assert errors.max() < 1.15 * errors.min()


def switching(rng, switchers=2):
    state, year = np.divmod(np.arange(1200) // 4, 10)
    d = 1.0 * (((state < switchers) & (year >= 5)) | (state >= 16))
    shocks = 0.3 * rng.normal(size=(30, 10)).cumsum(axis=1) / 2
    y = d + rng.normal(size=30)[state] + shocks[state, year] + rng.normal(size=1200)
    return pd.DataFrame({"g": state, "t": year, "d": d, "y": y})


def thin_arm(rng):
    group = np.repeat(np.arange(60), 10)
    d = 1.0 * (group < 3)
    y = d + 0.5 * rng.normal(size=60)[group] + rng.normal(size=600)
    return pd.DataFrame({"g": group, "d": d, "y": y})


def offered(rng, z, level, **columns):
    u, v = rng.normal(size=(2, len(z)))
    d = 1.0 * (1.8 * z + 0.5 * u + 0.87 * v > 0.9)
    return pd.DataFrame({"z": z, "d": d, "y": d + level + u, **columns})


def uneven_clusters(rng):
    group = np.repeat(np.arange(30), np.ceil(15 * rng.lognormal(0, 1.3, 30)).astype(int))
    return offered(rng, 1.0 * (group % 2), 0.5 * rng.normal(size=30)[group], g=group)


def strata(rng):
    stratum, place = np.divmod(np.arange(360), 6)
    return offered(rng, 1.0 * (place == 0), rng.normal(size=60)[stratum], s=stratum)


def village_pairs(rng):
    group = np.repeat(np.arange(40), 15)
    level = rng.normal(size=20)[group // 2] + 0.5 * rng.normal(size=40)[group]
    return offered(rng, 1.0 * (group % 2), level, g=group, s=group // 2)


def widening(rng):
    d = rng.lognormal(size=400)
    return pd.DataFrame({"d": d, "y": d + (1 + d) * rng.normal(size=400)})


def hours(rng):
    x, u = rng.normal(size=(2, 5000))
    y = np.round(38 + 10 * u + 1.3 * x)
    y[(np.abs(y - 40) <= 7) & (rng.random(5000) < 0.7)] = 40
    d = rng.integers(0, 2, 5000)
    return pd.DataFrame({"x": x, "d": d, "y": y + d})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulate", "estimator", "formula", "q", "groups"),
    [
        (switching, "QuantReg", "y ~ d + fe(g) + fe(t)", 0.5, "g"),
        (thin_arm, "QuantReg", "y ~ d", 0.5, "g"),
        (thin_arm, "LocationScaleQR", "y ~ d", 0.25, "g"),
        (uneven_clusters, "IVQR", "y ~ d | z", 0.1, "g"),
        (uneven_clusters, "LocalQTE", "y ~ d | z", 0.1, "g"),
        (strata, "LATE", "y ~ d | z | C(s)", None, None),
        (strata, "LocalQTE", "y ~ d | z | C(s)", 0.5, None),
        (village_pairs, "LATE", "y ~ d | z | C(s)", None, "g"),
        (village_pairs, "IVQR", "y ~ d | z | fe(s)", 0.5, "g"),
        (widening, "QuantReg", "y ~ d", 0.5, None),
        (hours, "QuantReg", "y ~ d + x", 0.75, None),
    ],
)
def test_intervals_cover_quietly(simulate, estimator, formula, q, groups):
    covered = warned = 0
    for seed in range(200):
        results, messages = fit(
            estimator, formula, simulate(np.random.default_rng(seed)), q, groups
        )
        low, high = results.conf_int().loc["d"]
        covered += low <= 1 <= high
        warned += bool(messages)
    assert covered >= 180
    assert warned <= 40


def test_one_switching_state_says_that_it_cannot_cover():
    data = switching(np.random.default_rng(0), switchers=1)
    for formula in ("y ~ d + fe(g) + fe(t)", "y ~ d + C(g) + C(t)"):
        assert fit("QuantReg", formula, data, groups="g")[1] == ["The estimate for 'd'"]


def test_three_treated_clusters_get_about_two_degrees_of_freedom():
    results, messages = fit("QuantReg", "y ~ d", thin_arm(np.random.default_rng(0)), groups="g")
    assert 2 < results.effective_df["d"] < 3
    assert messages == []


def test_the_estimators_of_a_mean_share_one_error_in_small_strata():
    data = strata(np.random.default_rng(0))
    model = qtreg.LATE.from_formula("y ~ d | z | C(s)", data)
    errors = [model.fit(method=each).bse["d"] for each in ("ipw", "imputation", "doubly_robust")]
    assert_allclose(errors, errors[0], rtol=1e-3)
    with pytest.warns(qtreg.InferenceWarning, match="Some strata.* cov_type='robust'"):
        model.fit(cov_type="bootstrap", cov_kwds={"reps": 50})
