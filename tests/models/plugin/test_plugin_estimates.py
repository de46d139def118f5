"""The point estimates, against known truths and independent calculations."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.designs import wuthrich
from qtreg import IVQR
from qtreg.errors import InferenceWarning
from qtreg.models.plugin.model import PlugInIVQR

Q = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
DUMMIES = "C(ecat) + marr + twoearn + db + pira + hown"
SPLINES = "C(icat) * (inc + I(inc**2)) + (a2 + a3 + a4 + a5) * (age + I(age**2))"


def sample(size, seed=0):
    return wuthrich.simulate(size, np.random.default_rng(seed))


def fit(data, formula=wuthrich.FORMULA, q=Q, weights=None, **options):
    model = PlugInIVQR.from_formula(formula, data, weights=weights)
    return model.fit(q, cov_type="none", **options)


def effects(*args, **options):
    return fit(*args, **options).params.to_numpy()[0]


def t_ratios(errors):
    errors = np.array(errors)
    return errors.mean(axis=0) / errors.std(axis=0, ddof=1) * np.sqrt(len(errors))


def test_the_design_s_truth_is_that_of_its_potential_outcomes():
    data = sample(200_000)
    drawn = data["y1"].quantile(Q) - data["y0"].quantile(Q)
    # The standard error at the ninth decile, the largest, is about 0.007.
    np.testing.assert_allclose(drawn, wuthrich.effect(Q), atol=0.025)


@pytest.mark.slow
def test_is_unbiased_on_a_nonlinear_design_where_the_linear_model_is_not():
    truth, at_half = wuthrich.effect(Q), wuthrich.effect(Q, 0.5)
    ours, linear, conditional, mean = [], [], [], []
    for seed in range(16):
        data = sample(4000, seed)
        results = fit(data)
        ours.append(results.params.to_numpy()[0] - truth)
        conditional.append(results.conditional({"x": [0.5]}).params.to_numpy()[0] - at_half)
        mean.append(results.functional("mean").params["d"] - (data["y1"] - data["y0"]).mean())
        other = IVQR.from_formula(wuthrich.FORMULA, data).unconditional(Q, cov_type="none")
        linear.append(other.params.to_numpy()[0] - truth)
    assert np.abs(t_ratios(np.column_stack([ours, conditional, mean]))).max() < 4
    assert np.abs(t_ratios(linear)).max() > 10


def test_without_controls_it_agrees_with_ivqr_up_to_the_grid():
    data = sample(5000)
    exact = IVQR.from_formula("y ~ d | z", data).fit(Q)
    gaps = [
        np.abs(effects(data, "y ~ d | z", grid=grid) - exact.params.loc["d"]) / exact.bse.loc["d"]
        for grid in (100, 5000)
    ]
    assert gaps[0].max() < 0.3
    assert gaps[1].max() < 0.15


@pytest.mark.parametrize("link", ["logit", "probit", "linear"])
def test_saturated_estimates_solve_the_moment_conditions_in_each_group(link):
    data = sample(6000).assign(g=lambda x: np.digitize(x["x"], [-0.3, 0.3]))
    results = fit(data, "y ~ d | z | C(g)", link=link, grid=1000)
    conditional = results.conditional({"g": [0, 1, 2]})
    for (group, _), rows in data.groupby(["g", "z"]):
        quantiles = conditional.at(group).potential_quantiles().to_numpy().T
        below = rows["y"].to_numpy()[:, None] <= quantiles[rows["d"].astype(int)]
        # Sampling error would be three times this.
        np.testing.assert_allclose(below.mean(axis=0), Q, atol=0.005)


def test_saturated_first_steps_are_the_cells_frequencies():
    data = sample(900).assign(g=lambda x: 1.0 * (x["x"] > 0))
    steps = fit(data, "y ~ d | z | g")._record.live.estimate.fits.point.steps
    x, thresholds = np.array([[1.0, 0.0], [1.0, 1.0]]), steps.specification.thresholds
    rates = data.groupby(["z", "g"])["d"].mean().unstack()
    np.testing.assert_allclose(steps.take_up(x), rates, atol=1e-6)
    for (d, z, g), rows in data.astype({"d": int, "z": int, "g": int}).groupby(["d", "z", "g"]):
        expected = (rows["y"].to_numpy()[:, None] <= thresholds).mean(axis=0)
        np.testing.assert_allclose(steps.cell(d, z).cdf(x)[g], expected, atol=1e-5)


def test_an_experiment_gives_sample_quantiles_and_means_despite_skew_and_zeros():
    rng = np.random.default_rng(0)
    d = np.arange(602) % 2
    y = np.exp(2 * rng.standard_normal(602) + d) * (rng.random(602) > 0.15)
    results = fit({"y": y, "d": d}, "y ~ d | d", grid=40)
    for arm, name in enumerate(["y0", "y1"]):
        own = y[d == arm]
        expected = np.quantile(own, Q, method="inverted_cdf")
        np.testing.assert_allclose(results.potential_quantiles()[name], expected, rtol=1e-9)
        assert results.functional("mean").params[name] == pytest.approx(own.mean(), rel=1e-5)
        gini = np.abs(own[:, None] - own).mean() / (2 * own.mean())
        assert results.functional("gini").params[name] == pytest.approx(gini, rel=1e-5)
        jump = results.cdf([-1e-9, 0])[name]
        np.testing.assert_allclose(jump, [0, np.mean(own == 0)], atol=1e-6)


def test_quantile_regression_first_steps_recover_a_linear_model():
    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x, error, noise = rng.standard_normal((3, 3000))
        z = rng.random(3000) < 0.5
        d = 2 * z - 1 + 0.6 * error + 0.8 * noise > 0
        errors.append(effects({"y": 2 * d + x + error, "d": d, "z": z, "x": x}, distribution="qr"))
    assert np.abs(t_ratios(np.array(errors) - 2)).max() < 4.5
    assert np.abs(np.mean(errors) - 2) < 0.1


@pytest.mark.parametrize("distribution", ["dr", "qr"])
def test_row_order_units_and_the_instrument_s_coding_do_not_matter(distribution):
    data = sample(700)
    changed = data.sample(frac=1, random_state=1).assign(
        y=lambda x: 1e6 * x["y"] - 5, x=lambda x: 1e-3 * x["x"] + 2, z=lambda x: 1 - x["z"]
    )
    results = fit(changed, distribution=distribution)
    expected = 1e6 * effects(data, distribution=distribution)
    np.testing.assert_allclose(results.params.loc["d"], expected, rtol=1e-5)
    assert any("lowers take-up" in note for note in results.notes)


def test_swapping_the_treatment_changes_the_sign():
    data = sample(700)
    np.testing.assert_allclose(effects(data.assign(d=1 - data["d"])), -effects(data), atol=1e-6)


def test_weights_count_like_repeated_rows():
    data = sample(300).assign(w=np.random.default_rng(1).integers(1, 3, 300))
    repeated = data.loc[data.index.repeat(data["w"])]
    np.testing.assert_allclose(effects(data, weights="w"), effects(repeated), atol=1e-6)
    assert not np.allclose(effects(data, weights="w"), effects(data), atol=1e-3)


def test_arrays_without_a_constant_match_the_formula():
    data = sample(500)
    results = PlugInIVQR(data["y"], data[["x"]], data["d"], data["z"]).fit(Q, cov_type="none")
    at = pd.DataFrame({"x": [0.2]})
    np.testing.assert_allclose(results.params.loc["d"], effects(data), atol=1e-6)
    np.testing.assert_allclose(results.conditional(at).params, fit(data).conditional(at).params)
    bare = PlugInIVQR(data["y"], None, data["d"], data["z"]).fit(Q, cov_type="none")
    np.testing.assert_allclose(bare.params.loc["d"], effects(data, "y ~ d | z"))


def test_a_grid_that_misses_the_quantile_warns():
    data = sample(1000)
    with pytest.warns(InferenceWarning, match=r"too far apart at q = 0\.9:"):
        fit(data, q=[0.2, 0.9], grid=np.linspace(0.3, 1.2, 40))


@pytest.mark.parametrize(
    ("controls", "width"),
    [
        (f"inc + age + fsize + {DUMMIES}", 12),
        (f"{SPLINES} + C(fsize.clip(upper=6)) + {DUMMIES}", 48),
    ],
)
def test_401k_effects_are_small_at_low_quantiles_and_large_at_high_ones(pension, controls, width):
    results = fit(pension.query("inc >= 0"), f"net_tfa ~ p401 | e401 | {controls}")
    found = results.params.loc["p401"]
    assert len(results.model.roles.controls) == width
    assert 0 < found[0.1] < 3000
    assert 0 < found[0.25] < found[0.5] < found[0.75] < found[0.9]
    assert found[0.9] > 10 * max(found[0.1], found[0.25])


def test_separation_and_a_thin_cell_give_finite_draws(jtpa):
    formula = "earnings ~ training | assignmt | black + hispanic + married + class_tr + age4554"
    model = PlugInIVQR.from_formula(formula, jtpa.query("sex == 1"))
    with pytest.warns(InferenceWarning, match=r"mass of 'earnings'.*q = 0\.05"):
        results = model.fit([0.05, 0.5], cov_kwds={"reps": 20, "scheme": "empirical"})
    assert results.failed_draws == 0
    assert results.params.loc["training", 0.05] == 0
    assert np.isfinite(results.bse).all(axis=None)
    assert any("has 19 rows" in note for note in results.notes)
