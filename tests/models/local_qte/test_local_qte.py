import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.stats import norm

import qtreg
from benchmarks.designs import frolich_melly as design
from qtreg.errors import OptionError, UnavailableError
from qtreg.models.local_qte.estimate import METHODS
from qtreg.models.local_qte.model import LocalQTE
from tests.oracles import check_loss

Q = np.array([0.25, 0.5, 0.75])
CONTROLS = ["x1", "x2", "x3"]
DATA = design.simulate(800, np.random.default_rng(0))
TEXTBOOK = {"small_sample": False}
every_method = pytest.mark.parametrize("method", METHODS)


def fit(data=DATA, formula=design.FORMULA, q=Q, weights=None, **options):
    return LocalQTE.from_formula(formula, data, weights=weights).fit(q, **options)


def effects(results):
    return results.params.to_numpy()[0]


def z_scores(results, truth):
    return np.abs(effects(results) - truth) / results.bse.to_numpy()[0]


def logit(data, name, weights=None):
    x = sm.add_constant(data[CONTROLS])
    return sm.GLM(data[name], x, sm.families.Binomial(), var_weights=weights).fit().fittedvalues


def test_card_deciles():
    data = qtreg.datasets.load("card").dropna(subset=["fatheduc", "motheduc"])
    controls = "black + age + fatheduc + motheduc" + "".join(f" + reg66{i}" for i in range(2, 10))
    data, deciles = data.assign(college=data["educ"] > 12), np.arange(1, 10) / 10
    results = fit(data, f"lwage ~ college | nearc4 | {controls}", deciles)
    # Few comply, and fewer still lie in the tails.
    assert results.effective_df.loc["college", 0.1] < 20
    equation_14 = [0.6692, 0.7340, 0.7682, 0.6068, 0.6931, 0.6524, 0.5264, 0.6523, 0.6671]
    ivqte = [0.7099, 0.7323, 0.7083, 0.6355, 0.6863, 0.7277, 0.5733, 0.6024, 0.6312]
    assert results.nobs == 2220
    assert effects(results) == pytest.approx(equation_14, abs=5e-5)
    assert z_scores(results, ivqte).max() < 0.25


@pytest.mark.parametrize("seed", range(6))
def test_weighting_is_the_global_minimum_of_equation_14(seed):
    rng = np.random.default_rng(seed)
    data = design.simulate(200, rng, selection=3.0)
    data["y"] = data["y"].round(1) if seed % 2 else np.exp(data["y"])
    sampling, q = rng.uniform(0.5, 2, 200), rng.uniform(0.01, 0.99, 25)
    p = logit(data, "z", sampling)
    weights = (sampling * (data["z"] - p) / (p * (1 - p)) * (2 * data["d"] - 1)).to_numpy()
    found = fit(data, q=q, weights=sampling, cov_type="none").potential_quantiles()
    for arm in (0, 1):
        rows = (data["d"] == arm).to_numpy()
        y = data["y"].to_numpy()[rows]
        best = [min(y, key=lambda c: check_loss(y - c, t, weights[rows])) for t in q]
        assert found[f"y{arm}"].tolist() == best


def test_the_treatment_as_its_own_instrument_gives_firpo():
    results, p = fit(formula="y ~ d | d | x1 + x2 + x3"), logit(DATA, "d")
    for arm, chance in enumerate([1 - p, p]):
        rows = DATA["d"] == arm
        weighted = sm.stats.DescrStatsW(DATA["y"][rows], 1 / chance[rows]).quantile(Q)
        assert results.potential_quantiles()[f"y{arm}"].tolist() == weighted.tolist()
    assert "exogenous given the controls" in " ".join(results.notes)
    assert fit().plot(compare=True).lines[1].get_ydata() == pytest.approx(effects(results))
    with pytest.raises(UnavailableError, match="already taken as exogenous"):
        results.ks_test("exogeneity")


@pytest.fixture(scope="module")
def large():
    return design.simulate(20_000, np.random.default_rng(1))


@every_method
def test_every_method_finds_the_true_effects(large, method):
    results = fit(large, method=method)
    assert z_scores(results, design.effect(Q)).max() < 3.5
    arms = results.functional("quantile")
    errors = (arms.params.to_numpy()[1:] - design.potential_quantiles(Q)) / arms.bse.to_numpy()[1:]
    assert np.abs(errors).max() < 3.5


def test_leaving_out_the_controls_is_biased(large):
    assert z_scores(fit(large, "y ~ d | z | 1"), design.effect(Q)).min() > 10


@pytest.mark.filterwarnings("ignore:The data reject the propensity")
@pytest.mark.filterwarnings("ignore:The controls miss")
def test_doubly_robust_survives_either_wrong_model(large):
    truth = design.effect(Q)
    assert z_scores(fit(large, propensity="constant"), truth).min() > 10
    assert z_scores(fit(large, propensity="constant", method="doubly_robust"), truth).max() < 3.5
    bent, truth = design.simulate(20_000, np.random.default_rng(2), bend=1.5), design.effect(Q, 1.5)
    assert z_scores(fit(bent, method="regression", propensity="logit"), truth).max() > 5
    assert z_scores(fit(bent, propensity=bent["p"], method="doubly_robust"), truth).max() < 3.5


@pytest.mark.slow
def test_coverage_and_the_gain_from_controls_that_predict_only_the_outcome():
    reps, truth, rng = 300, design.effect(Q), np.random.default_rng(3)
    covered, gains = [], []
    for _ in range(reps):
        y, d, z, *x = design.simulate(1000, rng, confounding=0.0).to_numpy().T[:6]
        with_x, without = (
            LocalQTE(y + 2 * x[2], c, d, z).fit(0.5) for c in (np.transpose(x), None)
        )
        # Symmetric noise that is common to both arms leaves the effect at the median as it was.
        errors = [each.params.item() - truth[1] for each in (with_x, without)]
        covered.append(np.abs(errors) < 1.96 * np.array([with_x.bse.item(), without.bse.item()]))
        gains.append(errors[1] ** 2 - errors[0] ** 2)
    assert np.mean(covered, axis=0) == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / reps))
    assert np.mean(gains) > 3 * np.std(gains) / np.sqrt(reps)


@pytest.mark.parametrize("method", ["regression", "propensity_matching", "doubly_robust"])
def test_with_saturated_controls_the_regressions_reduce_to_weighting(method):
    data, formula = DATA.assign(group=DATA["x1"] > 0), "y ~ d | z | group"
    plain, other = (fit(data, formula, method=m).functional("mean") for m in ("weighting", method))
    # The two differ only in how mass is spread within a bin of the outcome.
    assert abs(other.params["d"] - plain.params["d"]) < 0.05 * plain.bse["d"]
    assert other.bse["d"] == pytest.approx(plain.bse["d"], rel=0.02)
    assert effects(fit(formula="y ~ d | z | 1", method=method)) == pytest.approx(
        effects(fit(formula="y ~ d | z | 1"))
    )


@pytest.mark.filterwarnings("ignore:The data reject the propensity")
@pytest.mark.filterwarnings("ignore:The controls miss")
@pytest.mark.parametrize(
    ("method", "propensity", "tolerance"),
    [
        ("weighting", "logit", 1e-3),
        ("weighting", "probit", 1e-3),
        ("weighting", 0.5, 1e-3),
        # Pooling of negative weights, and rearranged logits, are not in the linearisation.
        ("positive", "logit", 0.1),
        ("regression", "logit", 0.1),
        ("doubly_robust", "constant", 0.1),
    ],
)
def test_the_influence_is_the_derivative_with_respect_to_row_weights(method, propensity, tolerance):
    data = design.simulate(2000, np.random.default_rng(4), bend=1.0)
    rng, options = np.random.default_rng(5), {"method": method, "propensity": propensity}
    sampling, push = rng.uniform(0.5, 2, 2000), rng.choice([-1, 1], 2000)
    results = fit(data, weights=sampling, **options).functional("mean")
    estimate, influence = results._record.live.estimate, results._record.uncertainty.influence
    up, down = (estimate.refit(estimate.weights * (1 + step * push)) for step in (0.01, -0.01))
    predicted = push @ influence.block(slice(None), np.arange(3), np.arange(1))[..., 0]
    assert (np.abs((up - down)[:, 0] / 0.02 - predicted) < tolerance * results.bse).all()


@every_method
def test_row_order_units_and_the_instruments_direction_do_not_matter(method):
    base = fit(method=method)
    changed = DATA.assign(y=1e6 * DATA["y"] + 3, x1=1e-4 * DATA["x1"] + 1, z=1 - DATA["z"])
    other = fit(changed.sample(frac=1, random_state=0), method=method)
    assert effects(other) == pytest.approx(1e6 * effects(base))
    assert other.bse.to_numpy() == pytest.approx(1e6 * base.bse.to_numpy(), rel=1e-3)
    assert "flipped" in " ".join(other.notes)


def test_whole_weights_act_as_repeated_rows_in_one_cluster():
    data = DATA.assign(count=np.random.default_rng(6).integers(1, 4, len(DATA)), id=DATA.index)
    weighted = fit(data, weights="count", cov_kwds=TEXTBOOK | {"bandwidth": 0.4})
    options = {"cov_type": "cluster", "cov_kwds": TEXTBOOK | {"bandwidth": 0.4, "groups": "id"}}
    repeated = fit(data.loc[data.index.repeat(data["count"])], **options)
    assert effects(repeated) == pytest.approx(effects(weighted))
    expected = weighted.cov_params().to_numpy() * 800 / 799
    assert repeated.cov_params().to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("bandwidth", ["silverman", "hsheather", 0.1])
def test_standard_errors_of_a_plain_experiment_are_those_of_sample_quantiles(bandwidth):
    rng, size = np.random.default_rng(7), 200_000
    d, q = rng.random(size) < 0.5, np.array([0.5, 0.9])
    model = LocalQTE(np.exp(rng.standard_normal(size)), None, d, d)
    results = model.fit(q, propensity=0.5, cov_kwds={"bandwidth": bandwidth})
    slopes = np.exp(norm.ppf(q)) / norm.pdf(norm.ppf(q))
    expected = 4 * (np.minimum.outer(q, q) - np.outer(q, q)) * np.outer(slopes, slopes) / size
    # Each density rests on at least 2,000 rows, so a variance errs by about 3%.
    assert results.cov_params().to_numpy() == pytest.approx(expected, rel=0.1)


@every_method
def test_the_bootstrap_agrees_with_the_analytic_error_and_results_pickle(method):
    analytic, reps = pickle.loads(pickle.dumps(fit(method=method))), 60
    drawn = analytic.get_robustcov_results("bootstrap", reps=reps, scheme="empirical")
    ratio = drawn.functional("mean").bse["d"] / analytic.functional("mean").bse["d"]
    assert drawn.failed_draws == 0
    # A scale taken from the interquartile range has a relative error of 1.17 / sqrt(reps).
    assert abs(np.log(ratio)) < 3 * 1.17 / np.sqrt(reps)
    assert np.sqrt(np.diag(analytic.cov_params())) == pytest.approx(analytic.bse.to_numpy()[0])


def test_workers_give_the_same_draws():
    options = [{"reps": 6, "n_jobs": jobs} for jobs in (1, 2)]
    fits = [fit(method="doubly_robust", cov_type="bootstrap", cov_kwds=each) for each in options]
    assert fits[0].bse.to_numpy() == pytest.approx(fits[1].bse.to_numpy())


def test_positive_weights_give_a_proper_distribution():
    data = design.simulate(400, np.random.default_rng(8), selection=4.0)
    for distribution in fit(data, method="positive", cov_type="none")._potential("").distributions:
        assert distribution._cumulative.min() >= 0
        assert distribution._cumulative.max() == 1
        assert np.diff(distribution._cumulative).min() >= 0


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(y=DATA["y"].clip(lower=0.5)), {"cov_kwds": TEXTBOOK}, "a mass of 'y'"),
        (DATA.assign(y=DATA["y"] > 0), {}, "is discrete"),
        (DATA, {"q": 0.001}, "lie beyond the extreme quantile"),
        (DATA[:100], {"q": 0.5, "method": "regression"}, "for logits on 4 columns"),
    ],
)
def test_doubtful_standard_errors_get_a_warning(data, options, message):
    with pytest.warns(qtreg.QtregWarning) as caught:
        results = fit(data, **options)
    assert any(message in str(each.message) for each in caught)
    assert np.isfinite(results.bse.to_numpy()).all()


def test_an_unknown_method_names_the_nearest():
    with pytest.raises(OptionError, match="Did you mean 'doubly_robust'"):
        fit(method="double_robust")


def test_results_hold_the_model_that_was_fitted():
    model = LocalQTE.from_formula(design.FORMULA, DATA)
    assert model.fit().model is model


def test_the_error_under_outcome_dependent_weights_is_the_infinitesimal_jackknife():
    data = DATA[:150]
    y, d, z = (data[name].to_numpy() for name in "ydz")
    x, sampling = sm.add_constant(data[CONTROLS].to_numpy()), 1 + 4.0 * (y < 0)

    def mean_effect(w):
        coef = np.zeros(4)
        for _ in range(12):
            p = 1 / (1 + np.exp(-x @ coef))
            coef += np.linalg.solve(x.T * (w * p * (1 - p)) @ x, x.T @ (w * (z - p)))
        signed = w * (z - p) / (p * (1 - p))
        return np.average(y, weights=signed * d) - np.average(y, weights=signed * (1 - d))

    steps = 1e-5 * np.diag(sampling)
    influence = [(mean_effect(sampling + h) - mean_effect(sampling - h)) / 2e-5 for h in steps]
    mean = fit(data, q=0.5, weights=sampling, cov_kwds=TEXTBOOK).functional("mean")
    assert mean.bse["d"] == pytest.approx(np.linalg.norm(influence), rel=1e-5)
