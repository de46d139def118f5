import pickle

import numpy as np
import pytest
from statsmodels.sandbox.regression.gmm import IV2SLS

import qtreg
from benchmarks.designs import frolich_melly as design
from qtreg.errors import DataError, OptionError, UnavailableError
from qtreg.models.local_qte.estimate import LocalEstimate
from qtreg.models.local_qte.model import LocalQTE
from qtreg.models.shared.potential import draws
from qtreg.models.shared.potential.functionals import NAMED

Q = [0.25, 0.5, 0.75]
DATA = design.simulate(4000, np.random.default_rng(0))
DATA = DATA.assign(y=np.exp(DATA["y"] / 3), village=DATA.index // 20)
MODEL = LocalQTE.from_formula(design.FORMULA, DATA)
REPS = 400


@pytest.fixture(scope="module")
def analytic():
    return MODEL.fit(Q)


@pytest.fixture(scope="module")
def drawn():
    return MODEL.fit(Q, cov_type="bootstrap", cov_kwds={"reps": REPS})


def test_without_controls_the_mean_and_the_cdf_are_wald_estimates():
    results = LocalQTE.from_formula("y ~ d | z | 1", DATA).fit(Q)
    ones = np.ones(len(DATA))

    def wald(outcome):
        return IV2SLS(outcome, np.c_[ones, DATA["d"]], np.c_[ones, DATA["z"]]).fit().params.iloc[1]

    assert results.functional("mean").params["d"] == pytest.approx(wald(DATA["y"]))
    # Making the estimate monotone moves it by a few rows' mass, each about 1 / 1,200.
    below = (DATA["y"] <= 1.5) * DATA["d"]
    assert results.cdf(1.5)["y1"].item() == pytest.approx(wald(below), abs=0.005)


def test_the_plain_tables_agree_with_the_results(analytic):
    table = analytic.potential_quantiles()
    assert list(table) == ["y0", "y1"]
    assert (table["y1"] - table["y0"]).tolist() == analytic.params.loc["d"].tolist()
    assert analytic[0.5].potential_quantiles().equals(analytic.potential_quantiles(0.5))
    assert (analytic.cdf(table["y1"])["y1"].to_numpy() >= Q).all()
    assert analytic.cdf([-1, 1e9]).to_numpy().tolist() == [[0, 0], [1, 1]]
    same = analytic.functional("quantile")
    assert same.bse.loc["d"].to_numpy() == pytest.approx(analytic.bse.loc["d"].to_numpy())


def points(name):
    return {"q": [0.3, 0.7], "y": [1.0, 1.5], None: None}[NAMED[name][1]]


@pytest.mark.slow
def test_the_delta_method_gives_the_spread_over_samples():
    reps, rng, estimates, errors = 250, np.random.default_rng(1), [], []
    for rep in range(reps):
        y, d, z, *x = design.simulate(2000, rng).to_numpy().T[:6]
        model = LocalQTE(np.exp(y / 3), np.transpose(x), d, z)
        fit = model.fit(cov_type="robust" if rep < 20 else "none")
        each = [fit.functional(name, points(name)) for name in NAMED]
        estimates.append(np.hstack([results._params for results in each]))
        errors.append(np.hstack([results._std_errors for results in each]))
    ratios = np.mean(errors[:20], axis=0) / np.std(estimates, axis=0)
    # The spread errs by 1 / sqrt(2 reps), and one sample's standard error by up to 15%.
    assert np.abs(np.log(ratios)).max() < 3.5 * np.hypot((2 * reps) ** -0.5, 0.15 / 20**0.5)


@pytest.mark.parametrize("name", ["mean", "gini", "lorenz", "generalized_lorenz", "cdf"])
def test_the_bootstrap_agrees_with_the_delta_method(analytic, drawn, name):
    ratios = drawn.functional(name, points(name)).bse / analytic.functional(name, points(name)).bse
    # A scale taken from the interquartile range has a relative error of 1.17 / sqrt(reps).
    assert np.abs(np.log(ratios.to_numpy())).max() < 3.5 * 1.17 / np.sqrt(REPS)


def test_every_functional_reads_one_set_of_draws(drawn, monkeypatch):
    monkeypatch.delattr(LocalEstimate, "cdfs_under")
    named, own = drawn.functional("gini"), drawn.functional(lambda f: f.gini())
    assert own.bse.equals(named.bse)
    assert (named.bse > 0).all()


def test_draws_too_large_to_store_are_the_same_draws(monkeypatch):
    options = {"cov_type": "bootstrap", "cov_kwds": {"reps": 10}}
    stored = MODEL.fit(Q, **options).functional("mean").bse
    monkeypatch.setattr(draws, "_STORED_CELLS", 0)
    assert MODEL.fit(Q, **options).functional("mean").bse.equals(stored)


def test_a_callable_after_an_analytic_fit_is_bootstrapped_by_cluster():
    results = MODEL.fit(Q, cov_type="cluster", cov_kwds={"groups": "village"})
    curve = pickle.loads(pickle.dumps(results.functional(lambda f, at: f.shortfall(at), [1, 2])))
    assert curve.cov_type == "bootstrap"
    assert "200 (village)" in str(curve.summary())
    assert curve.conf_band().index.tolist() == [1, 2]
    with pytest.raises(UnavailableError, match="no analytic covariance"):
        curve.get_robustcov_results("robust")


@pytest.mark.parametrize("kind", ["analytic", "drawn"])
def test_stochastic_dominance(kind, request):
    effects = request.getfixturevalue(kind).functional("cdf")
    assert effects.params.columns.name == "y"
    assert effects.ks_test("nonpositive").pvalue > 0.5
    assert effects.ks_test("nonnegative").pvalue < 0.01
    band, interval = effects.conf_band(), effects.conf_int().loc["d"]
    assert (band["upper"].to_numpy() > interval["upper"].to_numpy()).all()
    assert effects.plot().get_xlabel() == "y"


def test_the_plot_shows_both_distributions(analytic):
    ax = analytic.plot_distributions("quantile", alpha=0.05)
    table = analytic.potential_quantiles(ax.lines[0].get_xdata())
    drawn = np.array([line.get_ydata() for line in ax.lines])
    assert drawn == pytest.approx(table.T.to_numpy(), abs=1e-3)
    assert len(ax.collections) == 2
    assert analytic.plot_distributions().lines[1].get_xdata().tolist() == drawn[1].tolist()


def test_saved_results_keep_what_needs_no_data(analytic, tmp_path):
    lorenz = analytic.functional("lorenz")
    for name, results in {"fit": analytic, "lorenz": lorenz}.items():
        results.save(tmp_path / name)
    loaded = qtreg.load(tmp_path / "fit")
    assert loaded.potential_quantiles().equals(analytic.potential_quantiles())
    assert len(loaded.plot_distributions().lines) == 2
    band = qtreg.load(tmp_path / "lorenz").conf_band("y1")
    assert band.to_numpy() == pytest.approx(lorenz.conf_band("y1").to_numpy())
    with pytest.raises(UnavailableError, match="needs the data"):
        loaded.functional("mean")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (("ginni",), OptionError, "Did you mean 'gini'"),
        (("mean", 0.5), OptionError, "at has no meaning"),
        (("lorenz", 50), OptionError, "between 0 and 1"),
        (("cdf", [1, 1]), OptionError, "distinct"),
        ((lambda f: f.quantile([0.1, 0.9]),), OptionError, "give at="),
        ((lambda f: "text",), OptionError, "must return numbers"),
        ((lambda f: np.nan,), DataError, "not finite"),
    ],
)
def test_bad_requests_name_their_cause(analytic, arguments, error, message):
    with pytest.raises(error, match=message):
        analytic.functional(*arguments)
