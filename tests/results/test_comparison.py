import csv
import io
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from qtreg import IVQR, InferenceWarning, OptionError, QuantReg, compare


@pytest.fixture(scope="module")
def plain(data):
    return QuantReg.from_formula("y ~ d + x", data).fit([0.9, 0.5])


def test_one_quantile_models_stand_side_by_side(results, plain):
    frame = compare({"IV": results[0.5], "QR": plain[0.5]}).to_frame()
    assert list(frame.index.unique("term")) == ["d", "x", "noise", "Intercept"]
    for name, each in {"IV": results[0.5], "QR": plain[0.5]}.items():
        table = frame[name].unstack().dropna().loc[each.params.index]
        assert_allclose(table, np.column_stack([each.params, each.bse]))


def test_the_quantiles_of_one_model_run_across(results):
    frame = compare(results).to_frame()
    assert list(frame.columns) == ["q = 0.25", "q = 0.5", "q = 0.75"]
    assert_allclose(frame.loc[("x", "std_error")], results.bse.loc["x"])


def test_the_quantiles_of_several_models_run_down_and_line_up(results, plain, data):
    ols = smf.ols("y ~ d + x", data).fit()
    frame = compare({"IV": results, "QR": plain, "OLS": ols}).to_frame()
    estimates = frame.xs("estimate", level="statistic").loc["d"]
    iv, qr, nan = results.params.loc["d"], plain.params.loc["d"], np.nan
    expected = [
        [iv[0.25], nan, nan],
        [iv[0.5], qr[0.5], nan],
        [iv[0.75], nan, nan],
        [nan, qr[0.9], nan],
        [nan, nan, ols.params["d"]],
    ]
    assert_allclose(estimates, expected)
    wide = compare({"IV": results, "QR": plain}, across="quantiles").to_frame()
    assert wide.loc[("d", "estimate"), ("QR", "q = 0.9")] == qr[0.9]


def test_stars_decimals_labels_and_notes(results):
    one = results[0.5]
    levels = [2 * one.pvalues["noise"] / (1 + one.pvalues["noise"]), one.pvalues["noise"] / 2]
    options = {"labels": {"d": "Training", "y": "Pay"}, "notes": "Simulated.", "decimals": 2}
    table = compare([one], terms=["noise", "d"], stars=levels, **options)
    cells = table.to_frame(formatted=True)["(1)"]
    assert list(cells.index[:4]) == ["noise", "", "Training", ""]
    assert list(cells[:4]) == [
        f"{one.params['noise']:.2f}*",
        f"({one.bse['noise']:.2f})",
        f"{one.params['d']:.2f}**",
        f"({one.bse['d']:.2f})",
    ]
    assert (cells["Dep. variable"], cells["Observations"], cells["Quantile"]) == (
        "Pay",
        "600",
        "0.5",
    )
    assert str(table).endswith("Simulated.")
    assert "*" not in str(compare(one))
    assert "*** p < 0.01" in str(compare(one, stars=True))
    assert str(compare(one, notes=False)).endswith("===")


def test_decimal_points_line_up_in_text(results):
    rows = str(compare(results, stars=True)).splitlines()[3:11]
    assert len({tuple(i for i, char in enumerate(row) if char == ".") for row in rows}) == 1


def test_terms_in_different_units_keep_their_digits(data):
    fitted = QuantReg.from_formula("y ~ x + d", data.assign(x=data["x"] * 1e7)).fit()
    cells = compare(fitted).to_frame(formatted=True).iloc[1:6:2, 0]
    printed = [float(cell.strip("()")) for cell in cells]
    assert_allclose(printed, fitted.bse[["x", "d", "Intercept"]], rtol=0.05)


def test_warnings_and_failures_are_not_hidden(model, results):
    with pytest.warns(InferenceWarning):
        few = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(600).clip(max=20)})
    both = {"robust": results[0.5], "clustered": few}
    assert "Warning for clustered: The estimate for" in str(compare(both))
    assert "Warning" not in str(compare(both, warnings=False))
    failed = type(results)(replace(results._record, converged=np.array([True, True, False])))
    cells = compare(failed).to_frame(formatted=True).loc["d"]
    assert [cell.endswith("!") for cell in cells] == [False, False, True]
    assert "did not converge" in str(compare(failed))


def test_point_estimates_alone_take_one_line_each(model):
    assert "(" not in str(compare(model.fit(cov_type="none"), stars=True))


def test_names_stay_text(awkward):
    table, names = compare({"=a|<u>": awkward}, stars=True), list(awkward.params.index)
    root = ElementTree.fromstring(f"<div>{table._repr_html_()}</div>")
    assert {*names, "=a|<u>"} <= {element.text for element in root.iter()}

    lines = table.as_markdown().split("\n\n")[0].splitlines()
    rows = [re.findall(r"((?:\\.|[^|\\])+)\|", line[1:]) for line in lines]
    assert {len(row) for row in rows} == {3}
    assert [re.sub(r"\\(.)", r"\1", row[0]).strip() for row in rows[2:20:2]] == names
    assert not re.search(r"[<*_$\[]", re.sub(r"\\.", "", table.as_markdown()))

    cells = list(csv.reader(io.StringIO(table.as_csv())))
    assert not any(cell[0] in "=+-@" for cell in [*cells[0], *(row[0] for row in cells)])
    assert_allclose(np.array([row[2:] for row in cells[1::2]], dtype=float), awkward.params)


def test_latex_compiles(awkward, results, plain, typeset):
    tables = [
        compare({"a_b & c": awkward}, stars=True, notes="100% simulated").as_latex(),
        compare({"IV": results, "QR": plain}).as_latex(caption="Pay in $", label="tab:pay"),
        compare(results[0.5], notes=False, decimals=5).as_latex(),
    ]
    assert all(r"\toprule" in table for table in tables)
    text = typeset("\n\n".join(tables))
    for expected in ("50%", "<b>", "100%simulated", "Payin$", f"{results[0.5].bse['d']:.5f}"):
        assert expected in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": ["nois"]}, "Did you mean 'noise'"),
        ({"terms": []}, "empty"),
        ({"across": "model"}, "Did you mean 'models'"),
        ({"stars": [5, 1]}, "stars must be"),
        ({"decimals": -1}, "decimals"),
        ({"labels": ["a"]}, "labels must be a dict"),
        ({"notes": 3}, "notes must be"),
        ({"drop": "nois"}, "Did you mean 'noise'"),
        ({"terms": "d", "drop": "d"}, "leaves no term"),
        ({"rows": ["a"]}, "rows must be a dict"),
        ({"rows": {"Controls": ["No", "Yes"]}}, "2 values.*3 columns.*1 model"),
        ({"rows": {"Controls": {"IV": "No"}}}, "names no model"),
        ({"stats": ["nob"]}, "Did you mean 'nobs'"),
        ({"stats": {"a": 1}}, "rows="),
        ({"star": True}, "Did you mean 'stars'"),
    ],
)
def test_bad_options(results, options, message):
    with pytest.raises(OptionError, match=message):
        compare(results, **options)


def test_what_is_not_results_is_refused(model):
    with pytest.raises(OptionError, match="nothing to compare"):
        compare({})
    with pytest.raises(OptionError, match=r"'IV'.*fit\(\)"):
        compare({"IV": model})


def test_the_usual_iv_table_needs_no_options(data):
    grouped = data.assign(firm=data.index % 4)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "town"}}
    within = IVQR.from_formula("y ~ d | z + x + fe(firm)", grouped).fit(**clustered)
    pooled = QuantReg.from_formula("y ~ d + x", grouped).fit()
    cells = compare([pooled, within]).to_frame(formatted=True)
    assert list(cells.loc["Observations"]) == ["600", "600"]
    assert list(cells.loc["Clusters"]) == ["", "75 (town)"]
    assert list(cells.loc["First-stage F"]) == ["", f"{within.first_stage.f_statistic['d']:,.1f}"]
    assert list(cells.loc["Fixed effects: firm"]) == ["No", "4 levels"]
    assert "fe(firm): 4 levels" in " ".join(str(within.summary()).split())
    assert "Fixed effects: Firm" in str(compare(within, labels={"firm": "Firm"}))
    assert "firm" not in str(compare(within, drop="fe(firm)"))
    assert "First-stage" not in str(compare(pooled))


def test_several_endogenous_terms_have_their_own_first_stages(data):
    both = IVQR.from_formula("y ~ d + x | z + w | 1", data.assign(w=data.x + data.noise)).fit()
    cells = compare(both).to_frame(formatted=True).iloc[:, 0]
    for term, row in both.first_stage.iterrows():
        assert cells[f"First-stage F: {term}"] == f"{row.f_statistic:,.1f}"
        assert cells[f"Conditional F: {term}"] == f"{row.conditional_f:,.1f}"


def test_rows_of_ones_own_and_chosen_stats(results, plain, data):
    rows = {
        "Instrumented": [True, False],
        "Mean": [19.0717, 5.2, None, np.nan, 3],
        "Sample": "All",
        "Note": {"QR": "a"},
    }
    both = {"IV": results, "QR": plain}
    table = compare(both, terms="d", across="quantiles", rows=rows, stats=["first_stage_f", "N"])
    cells = table.to_frame(formatted=True).iloc[2:]
    assert list(cells.index) == [*rows, "First-stage F", "Observations"]
    assert cells.to_numpy().tolist()[:4] == [
        ["Yes", "Yes", "Yes", "No", "No"],
        ["19.07", "5.20", "", "", "3"],
        ["All"] * 5,
        ["", "", "", "a", "a"],
    ]
    ols = smf.ols("y ~ d", data).fit()
    last = compare([results[0.5], ols], stats="rsquared").to_frame(formatted=True).iloc[-1]
    assert list(last) == ["", f"{ols.rsquared:.3f}"]
    assert len(compare(results, terms="d", stats=[]).to_frame(formatted=True)) == 2


def test_raw_latex_is_only_what_the_user_wrote(awkward):
    own = {"labels": {"@x": r"$\beta$"}, "rows": {"$R^2$": r"\checkmark"}, "notes": r"See \S 2."}
    table = compare({"$M_1$": awkward}, stars=True, **own)
    raw = table.as_latex(caption=r"\emph{Pay}", escape=False)
    escaped = table.as_latex(caption=r"\emph{Pay}")
    for text in (r"$\beta$", "$R^2$", r"\checkmark", r"See \S 2.", "$M_1$", r"\emph{Pay}"):
        assert text in raw
        assert text not in escaped
    assert all(text in raw for text in (r"a\_b", r"50\%", "p $<$ 0.1"))


@pytest.fixture(scope="module")
def wide(data):
    fitted = QuantReg.from_formula("y ~ d + x", data).fit(np.arange(3, 18) / 20)
    return compare(fitted, stars=True, labels={"x": "A label that is far too long " * 3})


def test_a_wide_table_is_cut_into_parts_that_lose_nothing(wide, results, plain):
    for text in (wide.as_latex(), str(wide)):
        assert re.findall(r"q = [\d.]+", text) == list(wide.to_frame().columns)
    assert wide.as_latex().count(r"\toprule") > 1
    assert wide.as_latex(max_columns=15).count(r"\toprule") == 1
    assert wide.as_latex("Pay", "tab:pay").count(r"\label") == 1
    grouped = compare({"QR": plain, "IV": results}, across="quantiles").as_latex(max_columns=4)
    assert re.findall(r"\{(\d)\}\{c\}\{(\w+)\}", grouped) == [("2", "QR"), ("3", "IV")]


def test_a_wide_table_fits_the_page(wide, typeset):
    assert "Table1:Pay(continued)" in typeset(wide.as_latex("Pay") + "\n\n" + wide.as_latex())


def test_html_brings_its_own_styles_and_needs_no_encoding(awkward):
    for text in (compare(awkward).as_html(), awkward.summary().as_html()):
        assert text.isascii()
        cells = ElementTree.fromstring(f"<div>{text}</div>").iter("td")
        assert {"padding" in cell.get("style") for cell in cells} == {True}
