"""Tables match terms by meaning and show the options; plots keep a user's text as text."""

import io
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import qtreg
from qtreg import IVQR, LATE, LocalQTE, QuantReg, compare
from qtreg.inference.whole_terms import meaning
from qtreg.results.plotting.line_style import user_label

pytestmark = pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
SAVED = Path(__file__).parent / "saved"


@pytest.fixture(scope="module")
def pair(data):
    frame = data.assign(g=np.array(["a", "b: c", "e"])[data["town"] % 3])
    formulas = "y ~ d * x + C(g) * noise + I(x**2)", "y ~ x * d + noise * g + {x ** 2}"
    return [QuantReg.from_formula(formula, frame).fit() for formula in formulas]


def cells(results, **options):
    table = compare(results, **options).to_frame(formatted=True)
    return dict(zip(table.index, table.to_numpy().tolist(), strict=True))


def test_two_spellings_of_one_model_share_every_row(pair):
    frame = compare(pair).to_frame()
    assert len(frame) == 2 * len(pair[0].params)
    np.testing.assert_allclose(frame["(1)"], frame["(2)"], rtol=1e-7)


def test_any_spelling_chooses_drops_and_labels_a_term(pair):
    labels = {"x : d": "Both", "noise:g[T.e]": "Last"}
    shown = cells(pair, terms=["x:d", "noise:C( g )"], drop="noise:g[T.b: c]", labels=labels)
    assert list(shown)[:3] == ["Both", "", "Last"]
    assert "Both" in str(pair[0].summary(xname=labels))


def test_any_order_names_a_term_in_a_restriction(pair):
    first = pair[0]
    for given, column in {"x:d": "d:x", "noise : C(g)[T.e]": "C(g)[T.e]:noise"}.items():
        assert first.wald_test(f"{given} = 0").pvalue == pytest.approx(first.pvalues[column])
        assert first.wald_test({given: 0}).pvalue == pytest.approx(first.pvalues[column])
    assert first.wald_test("noise:C(g) = 0").pvalue == first.wald_test("C(g):noise = 0").pvalue


def test_what_differs_in_meaning_stays_apart(data):
    for one, other in [("g", "C(g)"), ("g[a]", "g[T.a]"), ("a b", "ab"), ("I(a - b)", "I(b - a)")]:
        assert meaning(one) != meaning(other)
    assert meaning('I(k=="a"):Q("my x")') == meaning("my x:I(k == 'a')")
    columns = data[["x", "noise"]].set_axis(["a:b", "b:a"], axis=1)
    assert len(compare([QuantReg(data["y"], columns).fit()] * 2).to_frame()) == 4


def test_censoring_and_subsets_have_rows(data):
    top = data.assign(y=data["y"].clip(upper=2))
    model = QuantReg.from_formula("y ~ d + x", top)
    part = QuantReg.from_formula("y ~ d + x", top, subset=top["town"] < 25).fit()
    shown = cells([model.fit(), model.fit(censoring=(None, 2)), part])
    assert shown["Censored above"] == ["No", f"{(data['y'] >= 2).mean():.1%}, at 2", "No"]
    assert shown["Subset"] == ["", "", "200 rows"]
    assert not {"Censored above", "Subset", "Estimand"} & set(cells([model.fit()] * 2))


def test_the_options_for_compliers_have_rows(data):
    frame = data.assign(arm=data["z"] * (1 + data["town"] % 2))
    model = LocalQTE.from_formula("y ~ d | arm | x", frame)
    first = model.fit(propensity="logit", instrument_values=(0, 1))
    second = model.fit(propensity="probit", instrument_values=(0, 2), estimand="treated", trim=0.3)
    shown = cells([first, second])
    assert shown["Estimand"] == ["compliers", "treated compliers"]
    assert shown["Instrument values"] == ["1 with 0", "2 with 0"]
    assert shown["Propensity"] == ["logit", "probit"]
    assert "Rows trimmed" in shown
    assert "Method" not in shown
    assert cells(LATE.from_formula("y ~ d | z | x", data).fit())["Estimand"] == ["LATE"]


def test_saved_files_show_their_options_and_no_false_difference(data):
    names = "ivqr-one-quantile-v1.qtreg", "censored.qtreg", "jackknife.qtreg"
    old = [qtreg.load(next(SAVED.rglob(name))) for name in names]
    shown = cells([*old, IVQR.from_formula("y ~ d | z", data).fit()])
    assert shown["Censored above"] == ["No", "12.7%, at 12", "No", "No"]
    assert shown["Bias correction"] == ["No", "No", "jackknife, 4 splits", "No"]
    assert "Method" not in shown


@pytest.mark.parametrize(
    "text",
    [
        "Income $25k-$50k",
        "$25k_$50k",
        "25k$-50k$",
        "Pay ($) or cost ($)",
        "US$ or CA$",
        "$5 to 10$",
        "$$",
        "df$a_b + df$c",
        r"$\nonsense$",
    ],
)
def test_dollar_signs_in_a_label_are_text(text):
    assert user_label(text) == text.replace("$", r"\$")


@pytest.mark.parametrize(
    "text", [r"$\tau$", "$x$", "$q = 0.5$", "CO$_2$", "$R^2$ of $D_i$", r"$\leq$5", r"\$5-\$9"]
)
def test_deliberate_mathematics_stays(text):
    assert user_label(text) == text
    assert user_label(f"$25k, {text}") == rf"\$25k, {text}"


@pytest.mark.parametrize("label", ["Income $25k-$50k", "$25k_$50k", "_base"])
def test_every_plot_draws_a_label_as_it_was_written(data, results, label):
    local = LocalQTE.from_formula("y ~ d | z", data).fit()
    plots = results.plot, results.plot_coefficients, results[0.5].plot_objective
    for plot in (*plots, local.plot_distributions):
        drawing = io.StringIO()
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            plot(label=label).figure.savefig(drawing, format="svg")
        assert f">{label}" in drawing.getvalue()
