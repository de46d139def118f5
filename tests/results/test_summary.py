import csv
import io
import pickle
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary

import qtreg
from qtreg import IVQR, InferenceWarning, OptionError, QuantReg, compare


def table_lines(summary):
    text = str(summary)
    return text[: text.rindex("=" * 78)].splitlines()


def test_one_quantile_shows_every_term_in_aligned_columns(results):
    summary = results[0.5].summary(alpha=0.1)
    lines = table_lines(summary)
    assert isinstance(summary, Summary)
    start = next(number for number, line in enumerate(lines) if "std err" in line)
    header, rows = lines[start], lines[start + 2 : start + 6]
    assert header.split()[-3:] == ["[0.05", "0.95]", "df"]
    assert {len(line) for line in [header, *rows]} == {78}
    assert len({tuple(i for i, char in enumerate(row) if char == ".")[:6] for row in rows}) == 1
    expected = results[0.5].to_frame(alpha=0.1)
    assert [row.split()[0] for row in rows] == list(expected["term"])
    printed = np.array([row.split()[1:] for row in rows], dtype=float)
    assert_allclose(printed[:, :-1], expected.iloc[:, 2:], atol=5e-4)
    assert_allclose(printed[:, -1], results[0.5].effective_df, atol=0.5)


def test_several_quantiles_show_the_effect_first_and_the_rest_on_request(results):
    titles = [table.title for table in results.summary().tables]
    assert titles[1] == "Effect of d"
    assert "x" not in titles
    assert "terms='all'" in str(results.summary())
    table = results.summary(terms=["x"]).tables[1]
    assert [row[0] for row in table.data] == ["Quantile", "0.25", "0.5", "0.75"]
    assert_allclose([float(row[1]) for row in table.data[1:]], results.params.loc["x"], atol=5e-4)
    others = results.summary(terms="all").tables[2]
    assert [row[0] for row in others.data[1::2]] == ["Intercept", "x", "noise"]
    with pytest.raises(OptionError, match="Did you mean 'noise'"):
        results.summary(terms="nois")


def test_roles_dropped_rows_and_warnings_are_shown(data):
    gappy = data.assign(x=data["x"].mask(data.index < 7), few=np.arange(600).clip(max=20))
    with pytest.warns(InferenceWarning):
        model = IVQR.from_formula("y ~ d | z + x", gappy)
        summary = model.fit(cov_type="cluster", cov_kwds={"groups": "few"}).summary()
    text = " ".join(str(summary).split())
    for expected in (
        "Observations: 593",
        "Rows dropped: 7",
        "Read as: y ~ d | z | x Endogenous: d Instruments: z Controls: Intercept, x",
        "Warning: The estimate for",
        "rests on one cluster",
    ):
        assert expected in text
    assert max(map(len, str(summary).splitlines())) == 78


def test_estimates_that_did_not_converge_are_marked(results):
    failed = type(results)(replace(results._record, converged=np.array([True, True, False])))
    assert [row[0] for row in failed.summary().tables[1].data[1:]] == ["0.25", "0.5", "0.75 (!)"]
    assert "Converged: no" in " ".join(str(failed[0.75].summary()).split())
    assert "Converged" not in str(failed[0.5].summary())


def test_a_quantile_that_censoring_hides_is_not_said_to_have_failed():
    x, error = np.random.default_rng(0).standard_normal((2, 1000))
    model = QuantReg.from_formula("y ~ x", {"y": (x / 9 + error).clip(0), "x": x})
    with pytest.warns(qtreg.IdentificationWarning, match="Not identified at q = 0.1:"):
        fitted = model.fit([0.1, 0.8], censoring=(0, None))
    for shown in (
        fitted.summary(),
        fitted[0.1].summary(),
        fitted.summary2(),
        qtreg.compare(fitted),
    ):
        assert "Not identified" in str(shown)
        assert "converge" not in str(shown).lower()
        assert "!" not in str(shown)
    with pytest.raises(qtreg.UnavailableError, match="Leave out those quantiles"):
        fitted.conf_band("x")


@pytest.mark.parametrize("scale", [1e-12, 1e-5, 1e6, 1e14])
def test_every_standard_error_keeps_its_digits_in_any_units(data, scale):
    fitted = QuantReg.from_formula("y ~ x + d", data.assign(x=data["x"] * scale)).fit()
    printed = np.array([row[1:3] for row in fitted.summary().tables[1].data[1:]], dtype=float)
    assert_allclose(printed[:, 1], fitted.bse, rtol=5e-3)
    assert (np.abs(printed[:, 0] - fitted.params) < 0.01 * fitted.bse).all()


def test_point_estimates_alone(model):
    assert model.fit(cov_type="none").summary().tables[1].data[0] == ["", "coef"]


def test_long_and_wide_names_keep_the_columns_aligned(data):
    renamed = data.rename(columns={"x": "収入", "d": "d" * 70})
    lines = table_lines(QuantReg.from_formula(f"y ~ 収入 + {'d' * 70}", renamed).fit().summary())
    rows = {line[0]: len(line) for line in lines[-4:-1]}
    assert rows["I"] == rows["d"] == rows["収"] + 2 == len(lines[1])


def test_names_stay_text_in_html(awkward):
    for html in (awkward[0.5].summary().as_html(), awkward._repr_html_()):
        root = ElementTree.fromstring(f"<div>{html}</div>")
        assert {*awkward.params.index, "$y_1$ <i>"} <= {element.text for element in root.iter()}


def test_names_stay_text_in_csv(awkward):
    rows = list(csv.reader(io.StringIO(awkward[0.5].summary().as_csv())))
    estimates = {row[0]: float(row[1]) for row in rows if len(row) == 8 and row[0]}
    names = [f"'{name}" if name[0] in "=-@" else name for name in awkward.params.index]
    assert list(estimates) == names
    assert_allclose(list(estimates.values()), awkward[0.5].params, atol=1e-4)


def test_latex_compiles_and_sets_the_names(awkward, model, typeset):
    drawn = model.fit(cov_type="bootstrap", cov_kwds={"reps": 5, "scheme": "m_out_of_n"})
    parts = [each.summary().as_latex() for each in (awkward[0.5], awkward, drawn)]
    text = typeset("\n".join([*parts, awkward[0.5].summary().tables[1].as_latex_tabular()]))
    for expected in ("50%", "<b>", "=1+1", "$x$&#1", f"{drawn.params['d']:.3f}"[:4]):
        assert expected in text


def test_a_summary_can_be_edited_and_pickled(results):
    summary = results.summary()
    summary.tables[1].title = "Training & pay"
    summary.tables[1][1][0].data = "lower quartile"
    summary.add_extra_txt(["Source: 100% simulated"])
    assert "Training \\& pay" in summary.as_latex()
    assert "100\\% simulated" in summary.as_latex()
    assert "lower quartile" in str(pickle.loads(pickle.dumps(summary)))


def test_results_and_tests_render_in_notebooks(results):
    for shown in (results, results.summary(), results.ks_test("constant"), results.t_test("d = 0")):
        assert ElementTree.fromstring(f"<div>{shown._repr_html_()}</div>").find(".//td") is not None


def printed(rows):
    return np.array([[cell.strip("()*") for cell in row[1:]] for row in rows], dtype=float)


def test_quantile_regression_at_several_quantiles_is_one_table(data):
    fitted = QuantReg.from_formula("y ~ d + x + noise", data).fit([0.1, 0.25, 0.5, 0.75, 0.9])
    alpha = fitted.pvalues.loc["noise"].median()
    summary = fitted.summary(alpha)
    _, table = summary.tables
    assert_allclose(printed(table.data[1::2]), fitted.params, atol=5e-4)
    assert_allclose(printed(table.data[2::2]), fitted.bse, atol=5e-4)
    stars = [cell.endswith("*") for cell in table.data[-2][1:]]
    assert stars == list(fitted.pvalues.loc["noise"] < alpha)
    assert len(str(summary).splitlines()) < 25


# Single extreme rows carry the highest powers.
@pytest.mark.filterwarnings("ignore:Few rows lie near the fit")
@pytest.mark.parametrize(("formula", "parts"), [("y ~ d + x", 1), ("y ~ poly(x, 8)", 3)])
def test_many_quantiles_fit_the_width_of_a_summary(data, formula, parts):
    fitted = QuantReg.from_formula(formula, data).fit(np.arange(3, 18) / 20)
    summary = fitted.summary()
    assert max(map(len, str(summary).splitlines())) == 78
    assert len(summary.tables) == 1 + parts
    numbers = np.concatenate([printed(table.data[1::2]).ravel() for table in summary.tables[1:]])
    assert_allclose(np.sort(numbers), np.sort(fitted.params, axis=None), atol=5e-3)


def test_names_and_title_as_in_statsmodels(results):
    one = results[0.5]
    summary = one.summary(yname="Pay", xname=["Constant", "Training", "X", "N"], title="Table 1")
    assert [row[0] for row in summary.tables[1].data[1:]] == ["Constant", "Training", "X", "N"]
    assert " ".join(str(summary).split()).startswith(f"Table 1 {'=' * 78} Dep. variable: Pay")
    assert results.summary(xname={"d": "Training"}).tables[1].title == "Effect of Training"


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.summary(xname=["a"]), "1 name for 4 rows"),
        (lambda r: r.summary(xname={"nois": "a"}), "Did you mean 'noise'"),
        (lambda r: r.summary(title=1), "title must be a string"),
        (lambda r: r.summary2(float_format="{:.2f}"), "float_format"),
    ],
)
def test_bad_names(results, ask, message):
    with pytest.raises(OptionError, match=message):
        ask(results)


def test_summary2_holds_frames_as_in_statsmodels(results, awkward, data):
    one = results[0.5]
    table = one.summary2(alpha=0.1).tables[1]
    theirs = smf.ols("y ~ x", data).fit(use_t=False).summary2(alpha=0.1).tables[1]
    assert list(table.columns) == list(theirs.columns)
    assert_allclose(table, one.to_frame(0.1).iloc[:, 2:])
    assert results.summary2().tables[1].loc["d[0.75]", "Coef."] == results.params.loc["d", 0.75]
    assert f"{one.params['d']:.6f}" in str(one.summary2(float_format="%.6f"))
    root = ElementTree.fromstring(f"<div>{awkward[0.5].summary2().as_html()}</div>")
    assert set(awkward.params.index) <= {element.text for element in root.iter()}


@pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
def test_hints_for_the_console_stay_out_of_latex(data):
    weak = IVQR.from_formula("y ~ d | noise + x", data).fit([0.4, 0.6])
    for table in (weak.summary(), compare(weak)):
        assert "conf_set()" in str(table)
        assert "errors are unreliable." in table.as_latex()
        assert "conf" not in table.as_latex()
    assert "summary(" in str(weak.summary())
    assert "summary(" not in weak.summary().as_latex()
