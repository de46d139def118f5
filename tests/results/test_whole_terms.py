"""A term of the formula stands for its columns, in fitted and in loaded results."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qtreg
from qtreg import OptionError, QuantReg, compare
from qtreg.inference.whole_terms import is_dummy, whole_term

DUMMIES = [f"C(g)[T.{level}]" for level in range(1, 9)]


@pytest.fixture(scope="module", params=["fitted", "loaded"])
def fitted(request, data, tmp_path_factory):
    frame = data.assign(g=data.index % 9, h=np.array(["a", "b:c]"])[data.index % 2])
    results = QuantReg.from_formula("y ~ d + C(g) + h + poly(x, 2)", frame).fit([0.4, 0.6])
    if request.param == "fitted":
        return results
    path = tmp_path_factory.mktemp("whole") / "fit.qtreg"
    results.save(path)
    return qtreg.load(path)


@pytest.mark.parametrize(
    ("column", "term", "dummy"),
    [
        ("C(g)[T.1]:x", "C(g):x", False),
        ("C(g, levels=[2, 1])[T.1]:s[c:d]", "C(g, levels=[2, 1]):s", True),
        ("C(s, Treatment(')'))[T.a]b]", "C(s, Treatment(')'))", True),
        ("bs(x, df=4)[1]", "bs(x, df=4)", False),
        ("I(x[1:])", "I(x[1:])", False),
        ("[a]", "[a]", False),
    ],
)
def test_terms_are_read_from_names(column, term, dummy):
    assert (whole_term(column), is_dummy(column)) == (term, dummy)


@pytest.mark.parametrize(
    ("whole", "spelt_out"),
    [
        ("C(g) = 0", [f"{name} = 0" for name in DUMMIES]),
        ("C(g)[.40] = C(g)[0.6]", [f"{name}[0.4] = {name}[0.6]" for name in DUMMIES]),
        ("poly(x,2) = d, h = 1", ["poly(x, 2)[1] = d", "poly(x, 2)[2] = d", "h[T.b:c]] = 1"]),
    ],
)
def test_a_whole_term_is_tested_by_its_name(fitted, whole, spelt_out):
    assert fitted.wald_test(whole) == fitted.wald_test(spelt_out)
    assert_allclose(fitted.t_test(whole).effect, fitted.t_test(spelt_out).effect)


def test_f_test_is_the_quadratic_form_over_the_restrictions(fitted):
    one = fitted[0.4]
    gap = one.params[DUMMIES]
    expected = gap @ np.linalg.solve(one.cov_params("C(g)"), gap) / 8
    test = one.f_test("C(g) = 0")
    assert test.df_num == 8
    assert one.effective_df[DUMMIES].min() <= test.df_denom < 600 - len(one.params)
    assert_allclose([test.fvalue, test.pvalue], [expected, stats.f.sf(expected, 8, test.df_denom)])
    assert f"F(8, {test.df_denom:.3g})" in str(test)


@pytest.mark.filterwarnings("ignore::qtreg.InferenceWarning")
def test_f_test_counts_clusters_and_absorbed_levels(results, data):
    many = results[0.5].get_robustcov_results("cluster", groups="town")
    assert many.f_test("x = 0").df_denom == pytest.approx(many.effective_df["x"])
    textbook = many.get_robustcov_results("cluster", groups="town", small_sample=False)
    assert textbook.f_test("x = 0").df_denom == 74
    few = results[0.5].get_robustcov_results("cluster", groups=np.arange(600) % 20)
    null = "x = -1, noise = 0"
    assert few.f_test(null).pvalue == pytest.approx(few.wald_test(null).pvalue)
    frame = data.assign(g=data.index % 4, h=data.index % 3)
    absorbed, dummies = (
        QuantReg.from_formula(formula, frame).fit(cov_kwds={"small_sample": False})
        for formula in ("y ~ x + fe(g) + fe(h)", "y ~ x + C(g) + C(h)")
    )
    assert absorbed.f_test("x = 0").df_denom == dummies.f_test("x = 0").df_denom == 600 - 7


def test_contrasts_have_a_summary(fitted):
    test = fitted[0.4].t_test("poly(x, 2) = 1")
    table = test.summary(["linear", "square"], alpha=0.1, title="Shape")
    assert [row[0] for row in table.data[1:]] == ["linear", "square"]
    numbers = np.array([row[1:-1] for row in table.data[1:]], dtype=float)
    assert_allclose(numbers, test.to_frame(0.1), atol=6e-3)
    assert table.data[0][-1] == "df"
    assert "Shape" in repr(table)


def test_a_long_run_of_dummies_is_one_line_unless_asked_for(fitted):
    for table in (fitted.summary(), fitted[0.4].summary(), compare(fitted)):
        assert "8 dummies" in str(table)
        assert DUMMIES[0] not in str(table)
        assert "h[T.b:c]]" in str(table)
    for terms in ("all", "C(g)"):
        for table in (fitted.summary(terms=terms), compare(fitted, terms=terms)):
            assert all(name in str(table) for name in DUMMIES)
    assert set(DUMMIES) <= set(compare(fitted).to_frame().index.unique("term"))


def test_dummies_that_stand_alone_are_not_folded(data):
    alone = QuantReg.from_formula("y ~ C(g)", data.assign(g=data.index % 9)).fit()
    assert all(
        name in str(table) for name in DUMMIES for table in (alone.summary(), compare(alone))
    )


def test_a_whole_term_is_kept_or_dropped(fitted):
    def shown(**options):
        return list(compare(fitted, **options).to_frame().index.unique("term"))

    assert shown(terms=["C(g)", "d"]) == [*DUMMIES, "d"]
    assert shown(drop=["C(g)", "poly(x,2)", "h"]) == ["d", "Intercept"]
    assert "C(g)" not in str(compare(fitted, drop="C(g)"))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.wald_test("C(f) = 0"), r"Did you mean 'C\(g\)'"),
        (lambda r: r.wald_test("C(g)[T.9] = 0"), "is not a column"),
        (lambda r: r.wald_test("C(g)[0.5] = 0"), "fitted quantiles are 0.4, 0.6"),
        (lambda r: r.wald_test("C(g) = poly(x, 2)"), "each have several columns"),
        (lambda r: r.plot("C(g)"), "has 8 columns, and this takes one"),
    ],
)
def test_mistakes_with_whole_terms(fitted, ask, message):
    with pytest.raises(OptionError, match=message):
        ask(fitted)
