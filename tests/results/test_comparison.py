import csv
import io
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from qtreg import InferenceWarning, OptionError, QuantReg, compare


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
        few = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(600) % 5})
    both = {"robust": results[0.5], "clustered": few}
    assert "Warning for clustered: There are only 5" in str(compare(both))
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
