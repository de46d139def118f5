"""A term is evaluated once, on the data as given, and its limits are checked first."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import qtreg
from qtreg import DataError, FormulaError, QuantReg


@pytest.fixture
def data(data):
    data = data.assign(id=data.index % 40, u=data.w.where(data.x < 4), a=data.z == 1, b=data.k > 1)
    data.loc[5::17, "y"] = np.nan
    return data


def assert_columns(data, term, expected):
    model = QuantReg.from_formula(f"y ~ {term}", data)
    assert_allclose(model.exog[:, 1], expected[data.y.notna()].dropna().astype(float), atol=1e-12)


@pytest.mark.filterwarnings("ignore:The controls miss")
def test_trimming_the_outcome_drops_one_percent():
    formula = "nettfa.where(nettfa <= nettfa.quantile(0.99)) ~ p401k + inc"
    data = qtreg.datasets.load("401k")
    results = QuantReg.from_formula(formula, data).fit(cov_type="none")
    trimmed = data[data.nettfa <= data.nettfa.quantile(0.99)]
    expected = QuantReg.from_formula("nettfa ~ p401k + inc", trimmed).fit(cov_type="none")
    assert results.nobs == 9_182
    assert_allclose(results.params, expected.params)
    assert round(results.params["p401k"], 2) == 8.73


def all_but_the_top(values):
    return values.where(values < values.max())


@pytest.mark.parametrize(
    "formula",
    [
        "y.where(y <= y.quantile(0.9)) ~ x",
        "y ~ x.mask(x > x.mean() + x.std())",
        "y ~ np.where(x.rank(pct=True) < 0.8, x, np.nan)",
        "y ~ x.clip(upper=x.quantile(0.9)) + u",
        "y ~ I(u - x.mean()) + x.rank()",
        "y ~ u.groupby(id).transform('mean') + x.groupby(id).cumcount()",
        "y ~ x.groupby(id).transform(all_but_the_top)",
        "y ~ x.diff().where(x.diff() < x.diff().quantile(0.9))",
        "y ~ center(x) + u",
        "y ~ bs(x, df=5) + u",
        "y ~ np.where(x < 3, u, 0)",
        "y ~ np.log(x - x.quantile(0.1) + 1e-3)",
        "y ~ I(x / len(x)) + u",
    ],
)
def test_rows_and_columns_are_those_of_statsmodels(data, formula):
    ours = QuantReg.from_formula(formula, data)
    with np.errstate(invalid="ignore"):
        theirs = smf.ols(formula, data)
    assert_allclose(ours.endog, theirs.endog)
    assert_allclose(ours.exog, theirs.exog, atol=1e-10)


def test_a_term_is_run_once(data):
    sizes = []

    def trim(values):
        sizes.append(len(values))
        return values.where(values < values.quantile(0.9))

    QuantReg.from_formula("y ~ trim(x) + u", data)
    assert sizes == [len(data)]


def is_high(values):
    return values > values.median()


BESIDE_GAPS = {
    "center(u)": lambda t: t.u - t.u.mean(),
    "scale(u)": lambda t: (t.u - t.u.mean()) / t.u.std(),
    "I(u - np.median(u))": lambda t: t.u - t.u.median(),
    "I(u > np.percentile(u, 30))": lambda t: (t.u > t.u.quantile(0.3)).where(t.u.notna()),
    "I(x - (u > 1).mean())": lambda t: t.x - (t.u.dropna() > 1).mean(),
    "(u > 1).replace({True: 3, False: 1})": lambda t: 1 + 2 * (t.u > 1) + 0 * t.u,
    "u.astype(int)": lambda t: np.floor(t.u),
    "I([v > 1 for v in u])": lambda t: (t.u > 1).where(t.u.notna()),
    "u.groupby(id).transform(is_high)": lambda t: (
        t.u.groupby(t.id).transform(is_high).where(t.u.notna())
    ),
    "I(a + b + (a & b))": lambda t: 1 * t.a + t.b + (t.a & t.b),
    "I(~a + ~b)": lambda t: 2 - t.a - t.b,
    "I((a | b) + (u > 1))": lambda t: 1 * (t.a | t.b) + (t.u > 1) + 0 * t.u,
    "I((a + b) * ~(x > 4))": lambda t: (1 * t.a + t.b) * (t.x <= 4),
    "I((x > 2) + (w > 1))": lambda t: (t.x > 2) | (t.w > 1),
    "I((x > 2) + (w * (a | ~a) > 1))": lambda t: (t.x > 2) | (t.w > 1),
    "I(~a * ~b + (x > 2))": lambda t: 1 * (~t.a & ~t.b) + (t.x > 2),
    "I((~a).fillna(False) + (x > 2))": lambda t: 1 - t.a + (t.x > 2),
    "I(np.where(a, ~b, ~a) + (x > 2))": lambda t: 1 * ~(t.a & t.b) + (t.x > 2),
    "(~a).add(~b)": lambda t: 2 - t.a - t.b,
    "np.add(a & b, a | b)": lambda t: 1 * t.a + t.b,
    "I(-(~a))": lambda t: t.a - 1,
    "I(x - x[a].mean())": lambda t: t.x - t.x[t.a].mean(),
    "I(x - x.loc[b].median())": lambda t: t.x - t.x[t.b].median(),
    "np.where(~a | b, a + b, 0)": lambda t: (1 * t.a + t.b) * (~t.a | t.b),
}


@pytest.mark.parametrize("term", BESIDE_GAPS)
def test_summaries_skip_missing_values_and_conditions_add_up(data, term):
    assert_columns(data, term, BESIDE_GAPS[term](data))


def test_a_gap_changes_no_name(data):
    data["day"] = pd.date_range("2020-01-01", periods=len(data))
    formula = (
        "y ~ C(k) + C(day.dt.year) + C(np.where(x > 2, 1, 0)) + C(w > 1) + g.str.contains('a')"
    )
    holed = data.assign(
        **{name: data[name].where(data.index != 9) for name in ("k", "day", *"xwg")}
    )
    names = [QuantReg.from_formula(formula, each).exog_names for each in (data, holed)]
    assert names[0] == names[1]


def test_long_ids_keep_their_digits_inside_a_term(data):
    data["long"] = pd.array(10**17 + data.id, "Int64")
    data.loc[0, "long"] = None
    assert_columns(data, "I(long == 10**17 + 3)", (data.id == 3).where(data.index > 0))
    assert len(QuantReg.from_formula("y ~ C(long % 10)", data).exog_names) == 10


def test_an_infinite_value_matters_only_in_a_row_that_is_used(data):
    data.loc[5, "x"] = 0.0
    logs = np.log(data.x.where(data.x > 0))
    assert_columns(data, "center(np.log(x))", logs - logs.mean())
    with pytest.raises(DataError, match="infinite values in 1 of"):
        QuantReg.from_formula("w ~ bs(np.log(x), df=4)", data)


@pytest.mark.parametrize(
    ("term", "error"),
    [
        ("bs(x, knots=np.linspace(2, 4, 10_000))", DataError),
        ("cr(x, None, list(np.linspace(2, 4, 10_000)))", DataError),
        ("cc(x, df=10**5)", DataError),
        ("poly(x, 10**6)", DataError),
        ("bs(x, degree=1500)", FormulaError),
        ("C(k, levels=range(10**8))", DataError),
        ("C(id):C(y):C(x)", DataError),
        (":".join(f"C(x > {-cut})" for cut in range(30)), DataError),
    ],
    ids=lambda each: str(each)[:20],
)
def test_what_is_too_large_is_refused_at_once(data, term, error):
    with pytest.raises(error, match="limit is"):
        QuantReg.from_formula(f"w ~ {term}", data)
