"""Every interval, p-value, band and test follows the degrees of freedom of its own estimates."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

import qtreg
from qtreg.inference.covariance import Covariance
from qtreg.inference.uncertainty import Analytic
from tests.results.saved.write import FOLDER, KINDS, simulate

# The terms are Intercept, d, x and noise.
DF = np.array([[2.5, 12, np.inf], [4.5, 7, 30], [150, 400, 2000], [1, 1.5, 2]])
TOWNS = {"groups": "town"}


def with_df(results, df):
    uncertainty = copy.copy(results._record.uncertainty)
    uncertainty.own_df = np.broadcast_to(np.array(df, dtype=float), uncertainty.std_errors.shape)
    return type(results)(replace(results._record, uncertainty=uncertainty), results._column)


@pytest.fixture(scope="module")
def mixed(results):
    return with_df(results, DF)


@pytest.fixture(scope="module")
def drawn(results):
    return results.get_robustcov_results("bootstrap", reps=40, seed=0)


def test_each_estimate_has_its_own_degrees_of_freedom(mixed):
    params, bse = mixed.params.to_numpy(), mixed.bse.to_numpy()
    upper = params + stats.t.ppf(0.95, DF) * bse
    assert_frame_equal(mixed.effective_df, 0 * mixed.bse + DF)
    assert mixed[0.5].effective_df["d"] == 7
    assert_allclose(mixed.pvalues, 2 * stats.t.sf(np.abs(params / bse), DF))
    assert_allclose(mixed.conf_int(0.1)["upper"], upper.ravel())
    assert_allclose(mixed[0.75].to_frame(0.1)["upper"], upper[:, 2])
    assert (mixed.conf_band("all", 0.1)["upper"] >= upper.ravel() - 1e-9).all()
    assert (mixed.conf_band("Intercept", 0.1)["upper"] >= upper[0] - 1e-9).all()


def test_point_estimates_have_no_degrees_of_freedom(model):
    assert model.fit(cov_type="none").effective_df.isna().all()


def test_scaling_multiplies_covariances_by_the_roots_of_both_factors(results):
    live = results._record.live
    plain = Analytic(live.estimate.influence(live.covariance.density), live.covariance.dependence)
    factors = np.arange(1.0, 13).reshape(4, 3)
    scaled = plain.scaled(factors).scaled(2)
    places = np.array([3, 0]), np.array([2, 1])
    roots = np.sqrt(2 * np.array([12, 11, 3, 2]))
    assert_allclose(scaled.std_errors**2, 2 * factors * plain.std_errors**2)
    assert_allclose(scaled.covariance(*places), plain.covariance(*places) * np.outer(roots, roots))


def test_one_term_is_tested_as_in_the_table(mixed):
    table = mixed.to_frame().set_index(["term", "q"])
    for (term, q), row in table.iterrows():
        restriction = f"3 * {term}[{q}] = 0"
        assert_allclose(mixed.t_test(restriction).conf_int() / 3, [row[["lower", "upper"]]])
        for test in (mixed.t_test, mixed.wald_test):
            assert_allclose(test(restriction).pvalue, row["p_value"], rtol=1e-9)
        df = mixed.effective_df.loc[term, q]
        assert mixed.f_test(restriction).df_denom == (df if np.isfinite(df) else 600 - 4)


def test_a_prediction_is_a_contrast(mixed):
    rows = {"d": [0, 1, 1], "x": [0, 2, -1], "noise": [0, 0, 3]}
    matrix = np.column_stack([np.ones(3), rows["d"], rows["x"], rows["noise"]])
    limits = mixed.get_prediction(rows).conf_int()
    for q in (0.25, 0.75):
        assert_allclose(limits.xs(q, level="q"), mixed[q].t_test(matrix).conf_int())
        assert_allclose(limits.xs(q, level="q"), mixed[q].get_prediction(rows).conf_int())


def test_a_joint_test_reads_only_the_terms_tested_however_it_is_written(results, mixed):
    other = with_df(results, np.where(np.arange(4)[:, None] == 1, DF, 1000))
    chain = "d[0.25] = d[0.5], d[0.5] = d[0.75]"
    star = "d[0.25] = d[0.5], 2 * d[0.25] = 2 * d[0.75], d[0.5] = d[0.75]"
    expected = mixed.wald_test(chain).pvalue
    for test in (other.wald_test(chain), mixed.wald_test(star), mixed.f_test(star)):
        assert_allclose(test.pvalue, expected, rtol=1e-9)
    assert 4.5 < mixed.f_test(chain).df_denom < 30


def test_restrictions_may_outnumber_the_degrees_of_freedom(results):
    test = with_df(results, 2.5).f_test("d = 1, x = -1, noise = 0")
    assert (test.df_num, test.df_denom) == (9, 2.5)
    assert_allclose(test.pvalue, stats.f.sf(test.fvalue, 9, 2.5))
    assert "F(9, 2.5)" in repr(test)


def test_equal_clusters_give_hotellings_law(results):
    clustered = with_df(results.get_robustcov_results("cluster", **TOWNS), 74)
    test = clustered.wald_test("noise = 0")
    assert_allclose(test.pvalue, stats.f.sf(test.statistic * 72 / (3 * 74), 3, 72))
    assert_allclose(clustered.f_test("noise = 0").df_denom, 72)
    assert_allclose(clustered.f_test("noise = 0").pvalue, test.pvalue)


def test_bands_cover_t_ratios_with_different_laws(mixed):
    covariance = mixed.cov_params("d").to_numpy()
    normals = np.random.default_rng(1).multivariate_normal(np.zeros(3), covariance, 20_000)
    ratios = stats.t.ppf(stats.norm.cdf(normals / np.sqrt(covariance.diagonal())), DF[1])
    largest = np.abs(ratios).max(axis=1)
    for band in (mixed.conf_band("d"), mixed.conf_band(["d"])):
        critical = (band["upper"] - band["estimate"]).to_numpy() / mixed.bse.loc["d"].to_numpy()
        assert_allclose((largest[:, None] <= critical).mean(axis=0), 0.95, atol=0.007)
    test = mixed.ks_test("no_effect")
    assert test.pvalue == pytest.approx((largest >= test.statistic).mean(), abs=0.003)


def test_bootstrap_limits_widen(drawn):
    few, many = with_df(drawn, DF), with_df(drawn, np.inf)
    widths = [np.diff(each.conf_int(method="percentile")).ravel() for each in (few, many)]
    assert_allclose(widths[0] / widths[1], stats.t.ppf(0.975, DF).ravel() / stats.norm.ppf(0.975))
    assert few.ks_test("constant").critical_value > many.ks_test("constant").critical_value


def test_each_placebo_refit_takes_its_own_degrees_of_freedom(results, monkeypatch):
    degrees = iter([1.0, np.inf] * 5)

    def known_ratio(self, estimate):
        uncertainty = copy.copy(results._record.uncertainty)
        uncertainty.std_errors = np.abs(estimate.params) / 5
        uncertainty.own_df = np.full(DF.shape, next(degrees))
        return uncertainty, []

    monkeypatch.setattr(Covariance, "uncertainty", known_ratio)
    assert (results.placebo(10, n_jobs=1).to_frame()["rejection_rate"] == 0.5).all()


@pytest.fixture
def set_df(monkeypatch):
    """Give every later uncertainty the same degrees of freedom of its own."""
    original = Covariance.uncertainty

    def patch(df):
        def uncertainty(self, estimate):
            found, notes = original(self, estimate)
            found.own_df = np.full(found.std_errors.shape, df)
            return found, notes

        monkeypatch.setattr(Covariance, "uncertainty", uncertainty)

    return patch


def test_the_set_and_the_test_of_late_take_their_own_degrees_of_freedom(set_df):
    late = KINDS["late"](simulate())
    set_df(np.inf)
    expected = late.conf_set(2 * stats.norm.sf(stats.t.ppf(0.975, 4.5)))
    set_df(4.5)
    assert_allclose(late.conf_set().intervals, expected.intervals)
    test = late.unconfoundedness_test()
    assert_allclose(test.pvalue, 2 * stats.t.sf(abs(test.statistic), 4.5))


def test_the_reduced_form_takes_its_own_degrees_of_freedom(set_df):
    set_df(4.5)
    results = KINDS["misclassified"](simulate())
    assert [row[-1] for row in results.summary().tables[1].data] == ["df", "4.5", "4.5"]
    test = results[0.4].reduced_form.no_effect_test()
    assert_allclose(test.pvalue, 2 * stats.t.sf(np.sqrt(test.statistic), 4.5))


def test_a_summary_shows_degrees_of_freedom_only_where_they_are_few(mixed):
    assert "P>|z|" in str(mixed.summary(terms="x"))
    assert "df" not in str(mixed.summary(terms="x").tables[1])
    effects = mixed.summary().tables[1].data
    assert "P>|t|" in effects[0]
    assert [row[-1] for row in effects] == ["df", "4.5", "7", "30"]
    assert [row[-1] for row in mixed.t_test("d = 0").summary().data] == ["df", "4.5", "7", "30"]
    for summary in (mixed.summary(terms="all"), mixed.summary2()):
        assert "as few as 1 for noise at q = 0.25, 2.5 for Intercept" in " ".join(
            str(summary).split()
        )


def test_stars_follow_the_degrees_of_freedom(results):
    for df, count in [(np.inf, 3), (1, 0)]:
        one = with_df(results, df)[0.5]
        p = 2 * stats.t.sf(abs(one.tvalues["d"]), df)
        assert sum(p < level for level in (0.1, 0.05, 0.01)) == count
        lines = str(qtreg.compare(one, stars=True)).splitlines()
        assert next(line for line in lines if line.startswith("d ")).count("*") == count


def test_degrees_of_freedom_come_back_from_a_file(mixed, drawn, tmp_path):
    for results in (mixed, with_df(drawn, DF)):
        results.save(tmp_path / "fit.qtreg")
        loaded = qtreg.load(tmp_path / "fit.qtreg")
        assert_array_equal(loaded.effective_df, DF)
        assert str(loaded.summary(terms="all")) == str(results.summary(terms="all"))
        for ask in (
            lambda each: each.conf_band(["d", "x"]),
            lambda each: each.ks_test("constant").pvalue,
            lambda each: each.t_test("d = x").conf_int(),
            lambda each: each.f_test("d = 0, noise = 0").pvalue,
        ):
            assert_allclose(ask(loaded), ask(results), rtol=1e-9)


def test_a_file_with_impossible_degrees_of_freedom_is_refused(results, tmp_path):
    with_df(results, 0.5).save(tmp_path / "fit.qtreg")
    with pytest.raises(qtreg.ResultsFileError, match="less than one degree"):
        qtreg.load(tmp_path / "fit.qtreg")


@pytest.mark.parametrize(("name", "df"), [("quantreg-v1", np.inf), ("0.2.0/two-way-clusters", 23)])
def test_files_of_format_1_keep_their_law_in_format_2(name, df, tmp_path):
    old = qtreg.load(FOLDER / f"{name}.qtreg")
    old.save(tmp_path / "fit.qtreg")
    for results in (old, qtreg.load(tmp_path / "fit.qtreg")):
        assert_array_equal(results.effective_df, df)
        assert_frame_equal(results.conf_band(), old.conf_band())
        assert "df" not in results.summary(terms="d").tables[1].data[0]
