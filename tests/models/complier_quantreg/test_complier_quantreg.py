import pickle

import numpy as np
import pytest
import statsmodels.api as sm

import qtreg
from benchmarks.designs import frolich_melly as design
from qtreg.errors import InferenceWarning, OptionError
from qtreg.models.complier_quantreg.model import ComplierQuantReg
from tests.oracles import highs

Q = np.array([0.25, 0.5, 0.75])
DATA = design.simulate(800, np.random.default_rng(0))
TEXTBOOK = {"small_sample": False}
both_weightings = pytest.mark.parametrize("weighting", ["kappa", "inverse"])


def fit(data=DATA, formula=design.FORMULA, q=Q, weights=None, **options):
    return ComplierQuantReg.from_formula(formula, data, weights=weights).fit(q, **options)


def test_the_published_jtpa_row(jtpa):
    controls = (
        "hsorged + black + hispanic + married + wkless13 + class_tr + ojt_jsa + age2225 + age2629"
        " + age3035 + age3644 + age4554 + f2sms"
    )
    results = fit(
        jtpa[jtpa["sex"] == 1],
        f"earnings ~ training | assignmt | {controls}",
        [0.15, 0.25, 0.5, 0.75, 0.85],
        propensity="constant",
        projection="poly(earnings, 5)",
        cov_kwds={"kernel": "biweight", "bandwidth": "sd"},
    )
    assert results.params.loc["training"].round().tolist() == [121, 702, 1544, 3131, 3378]
    published = [475, 670, 1073, 1376, 1811]
    assert results.bse.loc["training"].tolist() == pytest.approx(published, rel=0.01)


@both_weightings
def test_a_given_projection_is_the_recipe_done_by_hand(weighting):
    sampling = np.random.default_rng(1).uniform(0.5, 2, len(DATA))
    y, d, z = (DATA[name].to_numpy() for name in "ydz")
    x = sm.add_constant(DATA[["x1", "x2", "x3"]].to_numpy())
    p = sm.GLM(z, x, sm.families.Binomial(), var_weights=sampling).fit().fittedvalues
    terms, fitted = np.c_[x[:, :2], y, y**2], np.empty(len(y))
    for rows in (d == 0, d == 1):
        fitted[rows] = sm.WLS(z[rows], terms[rows], sampling[rows]).fit().fittedvalues
    weights = 1 - d * (1 - fitted) / (1 - p) - (1 - d) * fitted / p
    if weighting == "inverse":
        weights = (fitted - p) / (p * (1 - p)) * (2 * d - 1)
    results = fit(q=0.3, weights=sampling, weighting=weighting, projection="x1 + y + I(y**2)")
    expected = highs(np.insert(x, 1, d, axis=1), y, 0.3, sampling * weights.clip(min=0))[0]
    assert results.params.to_numpy() == pytest.approx(expected, abs=1e-7)
    assert results.predict(DATA[:3]).to_numpy() == pytest.approx(results.fittedvalues[:3])


@both_weightings
@pytest.mark.slow
def test_unbiased_with_true_coverage_when_other_types_are_far_from_compliers(weighting):
    reps, rng, errors, covered = 150, np.random.default_rng(2), [], []
    for _ in range(reps):
        y, d, z, *x = design.simulate(2000, rng, selection=3.0).to_numpy().T[:6]
        model = ComplierQuantReg(y, np.transpose([np.ones(2000), *x]), d, z)
        results = model.fit(0.25, weighting=weighting)
        errors.append(results.params.iloc[1] - design.conditional_effect(0.25))
        covered.append(abs(errors[-1]) < 1.96 * results.bse.iloc[1])
    assert abs(np.mean(errors)) < 3 * np.std(errors) / np.sqrt(reps)
    assert np.mean(covered) == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / reps))


def test_the_treatment_as_its_own_instrument_gives_quantile_regression():
    plain = qtreg.QuantReg.from_formula("y ~ d + x1", DATA).fit(Q)
    own = fit(formula="y ~ d | d | x1")
    assert own.params.to_numpy() == pytest.approx(plain.params.to_numpy())
    with pytest.raises(OptionError, match="projection has no effect"):
        fit(formula="y ~ d | d | x1", projection="y")


def test_exogeneity_is_rejected_under_selection():
    assert fit(design.simulate(3000, np.random.default_rng(3))).ks_test("exogeneity").pvalue < 0.01


@both_weightings
def test_row_order_units_and_the_instruments_direction_do_not_matter(weighting):
    base = fit(weighting=weighting)
    changed = DATA.assign(y=1e6 * DATA["y"] + 3, x1=1e-4 * DATA["x1"] + 1, z=1 - DATA["z"])
    other = fit(changed.sample(frac=1, random_state=0), weighting=weighting)
    for name in ("params", "bse"):
        expected = 1e6 * getattr(base, name).loc["d"].to_numpy()
        assert getattr(other, name).loc["d"].to_numpy() == pytest.approx(expected)


def test_a_wild_outcome_moves_nothing_much():
    base, wild = fit(), fit(DATA.assign(y=DATA["y"].mask(DATA["y"] == DATA["y"].max(), 1e12)))
    assert (np.abs(wild.params - base.params) < 0.1 * base.bse).all(axis=None)


def test_whole_weights_act_as_repeated_rows_in_one_cluster():
    data = DATA.assign(count=np.random.default_rng(4).integers(1, 4, len(DATA)), id=DATA.index)
    weighted = fit(
        data, weights="count", projection="y + x1", cov_kwds=TEXTBOOK | {"bandwidth": 0.4}
    )
    options = {"cov_type": "cluster", "cov_kwds": TEXTBOOK | {"bandwidth": 0.4, "groups": "id"}}
    repeated = fit(data.loc[data.index.repeat(data["count"])], projection="y + x1", **options)
    assert repeated.params.to_numpy() == pytest.approx(weighted.params.to_numpy())
    expected = weighted.cov_params().to_numpy() * 800 / 799
    assert repeated.cov_params().to_numpy() == pytest.approx(expected)


def test_the_bootstrap_agrees_with_the_analytic_error_and_results_pickle():
    analytic = pickle.loads(pickle.dumps(fit(design.simulate(2000, np.random.default_rng(5)))))
    drawn, reps = analytic.get_robustcov_results("bootstrap", scheme="empirical"), 200
    assert drawn.failed_draws == 0
    # A scale taken from the interquartile range has a relative error of 1.17 / sqrt(reps).
    assert abs(np.log(drawn.bse / analytic.bse).mean(axis=None)) < 3 * 1.17 / np.sqrt(reps)
    assert np.sqrt(np.diag(analytic.cov_params("d"))) == pytest.approx(analytic.bse.loc["d"])


def test_a_fit_inside_a_mass_stays_there_and_warns():
    with pytest.warns(InferenceWarning, match="A mass of 'y'"):
        results = fit(DATA.assign(y=DATA["y"].where(DATA.index % 2 == 0, -9.0)), q=0.2)
    assert results.params.tolist() == pytest.approx([-9, 0, 0, 0, 0], abs=1e-9)


def test_bad_options_name_their_cause():
    with pytest.raises(OptionError, match="Did you mean 'kappa'"):
        fit(weighting="kapa")
    with pytest.raises(qtreg.QtregError, match="wage"):
        fit(projection="wage")


@both_weightings
def test_a_tail_with_few_compliers_has_few_degrees_of_freedom(weighting):
    # Of these 350 rows about 200 comply, and 35 lie beyond the decile.
    data = design.simulate(350, np.random.default_rng(6))
    tail, median = fit(data, q=[0.1, 0.5], weighting=weighting).effective_df.loc["d"]
    assert tail < min(median, 20)


def test_results_hold_the_model_that_was_fitted():
    model = ComplierQuantReg.from_formula(design.FORMULA, DATA)
    assert model.fit().model is model


def test_the_covariance_under_outcome_dependent_weights_is_the_stacked_sandwich():
    y, d, z = (DATA[name].to_numpy() for name in "ydz")
    x, w = sm.add_constant(DATA[["x1", "x2", "x3"]].to_numpy()), 1 + 4.0 * (y < 0)
    regressors, q, width = np.insert(x, 1, d, axis=1), 0.3, 0.5
    options = TEXTBOOK | {"kernel": "gaussian", "bandwidth": width}
    results = fit(q=q, weights=w, cov_kwds=options)
    residuals = results.resid.to_numpy()
    gamma = sm.GLM(z, x, sm.families.Binomial(), var_weights=w).fit().params

    def moments(coef):
        p = 1 / (1 + np.exp(-x @ coef))
        kappa = 1 - d * (1 - z) / (1 - p) - (1 - d) * z / p
        return regressors * (w * kappa * (q - (residuals < 0)))[:, None]

    p, steps = 1 / (1 + np.exp(-x @ gamma)), 1e-6 * np.eye(4)
    slope = np.array([(moments(gamma + h) - moments(gamma - h)).sum(0) / 2e-6 for h in steps])
    first = (x * (w * (z - p))[:, None]) @ np.linalg.inv(x.T * (w * p * (1 - p)) @ x)
    fitted = results._record.live.estimate.fit_weights * w.mean()
    kernel = np.exp(-0.5 * (residuals / width) ** 2) / (width * np.sqrt(2 * np.pi))
    jacobian = regressors.T * (fitted * kernel) @ regressors
    influence = (moments(gamma) + first @ slope) @ np.linalg.inv(jacobian)
    assert results.cov_params().to_numpy() == pytest.approx(influence.T @ influence, rel=1e-4)
