"""Two-way clusters, few clusters and replicate weights, for every estimator."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

import qtreg
from qtreg.inference.clusters import Clusters, TwoWayClusters

pytestmark = pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")

ANALYTIC = ["QuantReg", "IVQR", "LocalQTE", "ComplierQuantReg", "LATE"]
REPLICATES = [f"w{number}" for number in range(6)]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    size = 1500
    firm, year = rng.integers(60, size=size), rng.integers(55, size=size)
    x, taste = rng.standard_normal((2, size))
    offer, error = rng.standard_normal((2, size)) + sum(
        0.6 * rng.standard_normal((2, 60))[:, group] for group in (firm, year)
    )
    d = 3 * ((offer > 0) - 0.5) + 0.3 * error + taste > 0
    frame = pd.DataFrame({"y": d + x + error, "d": d * 1.0, "z": (offer > 0) * 1.0, "x": x})
    frame = frame.assign(firm=firm, year=year, w=rng.uniform(50, 150, size))
    return frame.assign(**{name: frame["w"] * rng.choice([0.5, 1.5], size) for name in REPLICATES})


def fit(name, data, cov_type, weights=None, q=0.5, **cov_kwds):
    formula = "y ~ d + x" if name == "QuantReg" else "y ~ d | z | x"
    model = getattr(qtreg, name).from_formula(formula, data, weights=weights)
    where = () if name == "LATE" else (q,)
    options = {"LocalQTE": {"propensity": "logit"}, "PlugInIVQR": {"method": "rowwise"}}
    return model.fit(*where, cov_type=cov_type, cov_kwds=cov_kwds, **options.get(name, {}))


def test_the_two_way_covariance_of_least_squares_is_that_of_statsmodels(data, monkeypatch):
    matrix = sm.add_constant(data[["z", "x"]]).to_numpy()
    ols = sm.OLS(data["y"].to_numpy(), matrix).fit()
    expected = cov_cluster_2groups(ols, data["firm"].to_numpy(), data["year"].to_numpy())[0]
    scores = (matrix * ols.resid[:, None]) @ ols.normalized_cov_params
    clusters = TwoWayClusters(Clusters(data["firm"], "firm"), Clusters(data["year"], "year"))
    # Blocks of seven rows cut through cells and clusters.
    blocks = [slice(start, start + 7) for start in range(0, len(data), 7)]
    monkeypatch.setattr("qtreg.inference.clusters.row_blocks", lambda *_, **__: iter(blocks))
    found = clusters.blockwise_covariance(scores.__getitem__, len(data), 3)
    np.testing.assert_allclose(found * (len(data) - 1) / ols.df_resid, expected, rtol=1e-9)


@pytest.mark.parametrize("name", ANALYTIC)
def test_two_way_variances_add_up_from_three_one_way_fits(data, name):
    cells = data["firm"] * 100 + data["year"]
    firm, year, both = (
        fit(name, data, "cluster", groups=g, small_sample=False).bse["d"]
        for g in ("firm", "year", cells)
    )
    textbook = fit(name, data, "cluster", groups=["firm", "year"], small_sample=False)
    assert textbook.bse["d"] == pytest.approx(np.sqrt(firm**2 + year**2 - both**2), rel=1e-8)
    two_way = fit(name, data, "cluster", groups=["firm", "year"])
    assert two_way.bse["d"] == pytest.approx(textbook.bse["d"], rel=0.02)
    assert "55 (year) and 60 (firm)" in str(two_way.summary())
    for groups in (data[["year", "firm"]], data[["year", "firm"]].to_numpy()):
        assert fit(name, data, "cluster", groups=groups).bse["d"] == pytest.approx(two_way.bse["d"])


def test_a_list_with_a_label_for_each_row_is_one_dimension(data):
    labels = [f"firm {number}" for number in data["firm"]]
    expected = fit("IVQR", data, "cluster", groups="firm").bse
    pd.testing.assert_series_equal(fit("IVQR", data, "cluster", groups=labels).bse, expected)


def test_a_dimension_nested_in_the_other_adds_nothing(data):
    nested = data.assign(plant=data["firm"] * 3 + data.index % 3)
    expected = fit("IVQR", data, "cluster", groups="firm").bse
    found = fit("IVQR", nested, "cluster", groups=["plant", "firm"]).bse
    pd.testing.assert_series_equal(found, expected)


@pytest.mark.parametrize("name", [*ANALYTIC, "PlugInIVQR"])
def test_the_two_way_bootstrap_sees_both_dimensions(data, name):
    two_way = fit(name, data, "bootstrap", groups=["firm", "year"], reps=60).bse["d"]
    assert two_way > 1.3 * fit(name, data, "bootstrap", reps=60).bse["d"]


def test_two_way_bands_tests_and_sets_survive_a_file(data, tmp_path):
    results = fit("IVQR", data, "cluster", q=[0.25, 0.5, 0.75], groups=["firm", "year"])
    assert np.linalg.eigvalsh(results.cov_params()).min() > -1e-12
    plain = results.get_robustcov_results("robust")
    widening = results[0.5].conf_set().length / plain[0.5].conf_set().length
    assert widening == pytest.approx(results.bse.loc["d", 0.5] / plain.bse.loc["d", 0.5], rel=0.2)
    results.save(tmp_path / "fit")
    loaded = qtreg.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.conf_band(), results.conf_band())
    assert loaded.wald_test("d = 1").pvalue == pytest.approx(results.wald_test("d = 1").pvalue)


@pytest.mark.parametrize(
    ("cov_type", "options", "message"),
    [
        ("cluster", {"groups": ["firm", "year", "z"]}, "one or two dimensions"),
        ("bootstrap", {"groups": ["firm", "year"], "scheme": "subsampling"}, "no two-way form"),
        ("replicate", {"method": "brr"}, "needs cov_kwds"),
        ("replicate", {"weights": REPLICATES}, "survey's guide"),
        ("replicate", {"weights": REPLICATES, "method": "fay"}, "needs rho"),
        ("replicate", {"weights": REPLICATES, "method": "brr", "rho": 0.5}, "only with method"),
        ("replicate", {"weights": REPLICATES, "method": "jackknife"}, "inconsistent"),
        ("replicate", {"weights": "w0", "method": "brr"}, "list of column names"),
        ("replicate", {"weights": ["w0", "absent"], "method": "brr"}, "absent"),
    ],
)
def test_bad_requests_name_their_cause(data, cov_type, options, message):
    model = qtreg.IVQR.from_formula("y ~ d | z | x", data, weights="w")
    with pytest.raises(qtreg.QtregError, match=message):
        model.fit(cov_type=cov_type, cov_kwds=options)


@pytest.mark.parametrize("name", ANALYTIC)
@pytest.mark.parametrize(("count", "law"), [(12, stats.t(11)), (49, stats.t(48)), (50, stats.norm)])
def test_under_fifty_clusters_take_students_law_if_uncorrected(data, name, count, law, tmp_path):
    results = fit(name, data, "cluster", groups=data["firm"] % count, small_sample=False)
    assert_law(results, law, tmp_path)


@pytest.mark.parametrize("name", ANALYTIC)
def test_corrected_errors_take_students_law_with_their_own_df(data, name, tmp_path):
    results = fit(name, data, "cluster", groups="firm")
    assert 20 < results.effective_df["d"] < 59
    assert_law(results, stats.t(results.effective_df["d"]), tmp_path)


def assert_law(results, law, tmp_path):
    results.save(tmp_path / "fit")
    for each in (results, qtreg.load(tmp_path / "fit")):
        lower, upper = each.conf_int().loc["d"]
        assert upper - lower == pytest.approx(2 * law.ppf(0.975) * each.bse["d"])
        pvalue = 2 * law.sf(abs(each.params["d"] - 1) / each.bse["d"])
        assert each.wald_test("d = 1").pvalue == pytest.approx(pvalue)
        assert np.ravel(each.t_test("d = 1").pvalue)[0] == pytest.approx(pvalue)


def test_more_restrictions_than_the_clusters_can_support_are_refused(data):
    results = fit("QuantReg", data, "cluster", q=[0.2, 0.4, 0.6, 0.8], groups=data["firm"] % 8)
    with pytest.raises(qtreg.QtregError, match="more clusters"):
        results.wald_test("d = 0, x = 0")


def test_dummies_of_the_clusters_cannot_be_tested_by_them(data):
    model = qtreg.QuantReg.from_formula("y ~ C(g)", data.assign(g=data["firm"] % 30))
    results = model.fit(cov_type="cluster", cov_kwds={"groups": "g"})
    with pytest.raises(qtreg.QtregError, match="singular|more clusters"):
        results.wald_test(np.eye(30)[1:11])


@pytest.mark.parametrize("name", [*ANALYTIC, "PlugInIVQR"])
def test_replicate_errors_equal_a_loop_of_separate_fits(data, name, monkeypatch):
    # PlugInIVQR's refits stop their logits early, which moves an error by under 0.1%.
    monkeypatch.setattr("qtreg.smoothers.distribution._REFIT_TOLERANCE", 1e-11)
    model = getattr(qtreg, name).from_formula
    formula = "y ~ d + x" if name == "QuantReg" else "y ~ d | z | x"
    options = {} if name in ("QuantReg", "IVQR", "PlugInIVQR") else {"propensity": "logit"}
    # Replicates keep the full sample's thresholds and series, so the loop must too.
    if name == "PlugInIVQR":
        options |= {"method": "rowwise", "grid": np.linspace(-3, 4, 40)}
    if name == "ComplierQuantReg":
        options |= {"projection": "y + x"}
    estimate, *refits = (
        model(formula, data, weights=column).fit(cov_type="none", **options).params["d"]
        for column in ["w", *REPLICATES]
    )
    request = {"weights": REPLICATES, "method": "fay", "rho": 0.5}
    results = model(formula, data, weights="w").fit(
        cov_type="replicate", cov_kwds=request, **options
    )
    squares = np.sum((np.array(refits) - estimate) ** 2)
    assert results.bse["d"] == pytest.approx(np.sqrt(squares / (6 * 0.25)), rel=1e-6)


def test_each_replicate_method_has_its_own_factor(data):
    def variance(**options):
        model = qtreg.LATE.from_formula("y ~ d | z | x", data, weights="w")
        request = {"weights": data[REPLICATES].to_numpy(), **options}
        return model.fit(cov_type="replicate", cov_kwds=request).bse["d"] ** 2

    squares = variance(scale=1)
    assert variance(method="brr") == pytest.approx(squares / 6)
    assert variance(method="bootstrap") == pytest.approx(squares / 6)
    assert variance(method="sdr") == pytest.approx(squares * 4 / 6)
    assert variance(method="fay", rho=0.3) == pytest.approx(squares / (6 * 0.49))


def test_replicates_follow_the_rows_that_are_dropped_and_survive_a_file(data, tmp_path):
    gaps = data.assign(x=data["x"].mask(data.index % 9 == 0))
    request = {"weights": REPLICATES, "method": "sdr"}
    found, expected = (
        qtreg.IVQR.from_formula("y ~ d | z | x", frame, weights="w").fit(
            [0.3, 0.6], cov_type="replicate", cov_kwds=request
        )
        for frame in (gaps, gaps.dropna())
    )
    found.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(qtreg.load(tmp_path / "fit").conf_band(), expected.conf_band())
    assert found.params.loc["d", 0.3] in found[0.3].conf_set()


def test_replicates_of_other_weights_than_the_models_draw_a_warning(data):
    rng = np.random.default_rng(2)
    replicates = rng.lognormal(size=(len(data), 1)) * rng.choice([0.5, 1.5], (len(data), 20))
    model = qtreg.QuantReg.from_formula("y ~ d", data)
    with pytest.warns(qtreg.InferenceWarning, match="do not average"):
        model.fit(cov_type="replicate", cov_kwds={"weights": replicates, "method": "sdr"})
