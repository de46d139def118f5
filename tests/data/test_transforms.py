import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from qtreg import (
    IVQR,
    CollinearityWarning,
    DataError,
    DataWarning,
    FormulaError,
    OptionError,
    QuantReg,
)

TERMS = [
    "np.log(x) + I(x**2)",
    "center(x) + standardize(w)",
    "bs(x, df=4)",
    "bs(2007 + x, knots=[2009, 2010, 2011])",
    "C(np.floor(x))",
    "C(g, Treatment('b')) + C(k, Treatment(reference=2))",
    "C(g, Sum) + C(k, Poly)",
    "C(g, levels=['c', 'a', 'b'])",
    "g * x",
    "C(k):g",
    "g:center(x)",
    "Q('x') + I(x > 2)",
    "np.where(g == 'a', x, 0)",
]


@pytest.mark.parametrize("terms", TERMS)
def test_terms_span_what_patsy_builds_and_predict_as_they_fitted(data, terms):
    results = QuantReg.from_formula(f"y ~ {terms}", data).fit(0.371)
    matrix = patsy.dmatrix(terms, data)
    expected = QuantReg(data["y"], np.asarray(matrix)).fit(0.371)
    assert_allclose(results.fittedvalues, expected.fittedvalues, rtol=1e-9)

    new = data[data["g"] == "b"].iloc[:5].assign(x=[1.5, 2.5, 2.6, 3.1, 3.9])
    rows = np.asarray(patsy.build_design_matrices([matrix.design_info], new)[0])
    for each in (results, pickle.loads(pickle.dumps(results))):
        predicted = each.predict(new.drop(columns="y"))
        assert predicted.index.equals(new.index)
        assert_allclose(predicted, rows @ expected.params, rtol=1e-9)


def test_the_reference_level_is_the_one_named(data):
    params = QuantReg.from_formula("y ~ C(g, Treatment('b'))", data).fit(0.371).params
    low, mid = (data["y"][data["g"] == g].quantile(0.371, interpolation="nearest") for g in "ab")
    assert params["Intercept"] == pytest.approx(mid, abs=0.1)
    assert params["C(g, Treatment('b'))[T.a]"] == pytest.approx(low - mid, abs=0.1)


def test_transforms_work_in_every_part(data):
    written = "np.log(y) ~ I(2 * d) | np.exp(z) | center(x)"
    made = data.assign(y=np.log(data.y), d=2 * data.d, z=np.exp(data.z), x=data.x - data.x.mean())
    expected = IVQR.from_formula("y ~ d | z | x", made).fit().params
    assert_allclose(IVQR.from_formula(written, data).fit().params, expected)


@pytest.mark.filterwarnings("ignore:The controls miss")
def test_the_callers_variables_and_functions(data):
    cut, vector, matrix = 3, data["w"].to_numpy(), data[["k", "z2"]].to_numpy()  # noqa: F841
    shuffled = data["z"].sample(frac=1, random_state=0)  # noqa: F841
    square = lambda values: values**2  # noqa: E731, F841
    data.loc[3, "x"] = np.nan
    results = QuantReg.from_formula("y ~ I(x > cut) + square(x) + vector + shuffled + matrix", data)
    expected = QuantReg.from_formula("y ~ I(x > 3) + I(x**2) + w + z + k + z2", data).fit()
    assert_allclose(pickle.loads(pickle.dumps(results)).fit().params, expected.params)


def test_a_callers_frame_is_matched_by_label(data):
    other = data.copy()  # noqa: F841
    backwards = data.iloc[::-1]
    results = QuantReg.from_formula("y ~ I(other['w'] * x)", backwards).fit()
    assert_allclose(results.params, QuantReg.from_formula("y ~ w:x", data).fit().params)


def test_names_imported_from_patsy_and_columns_named_like_transforms(data):
    center, Treatment = patsy.center, patsy.Treatment  # noqa: F841
    data["C"] = data["w"]
    results = QuantReg.from_formula("y ~ center(x) + C(g, Treatment('b')) + C", data).fit()
    assert_allclose(results.predict(data.iloc[:3]), results.fittedvalues.iloc[:3])


def test_names_that_python_would_confuse_keep_their_own_state(data):
    data = data.assign(**{"a b": data["x"], "a.b": data["w"], "a_b": data["z2"]})
    results = QuantReg.from_formula("y ~ center(`a b`) + center(`a.b`) + center(a_b)", data).fit()
    expected = QuantReg.from_formula("y ~ center(x) + center(w) + center(z2)", data).fit()
    assert_allclose(results.predict(data.iloc[:3]), expected.fittedvalues.iloc[:3])


def test_state_is_learnt_from_the_rows_that_are_dropped_too(data):
    results = QuantReg.from_formula("y ~ center(x) + np.sqrt(x - 2)", data).fit()
    made = data.assign(a=data.x - data.x.mean())[data.x > 2]
    assert_allclose(
        results.params, QuantReg.from_formula("y ~ a + np.sqrt(x - 2)", made).fit().params
    )
    assert f"'np.sqrt(x - 2)' ({(data.x < 2).sum()})" in results.notes[0]


@pytest.mark.filterwarnings("ignore:.*equally weighted rows")
def test_lags_and_filled_values_see_the_rows_that_are_dropped(data):
    data.loc[10:19, "w"] = data.loc[30:39, "x"] = data.loc[50:69, "g"] = np.nan
    formula = "y ~ y.shift(1) + center(x) + w.fillna(0) + w.isna() + g.fillna('u')"
    made = data.assign(a=data.y.shift(), b=data.w.fillna(0), c=data.w.isna(), e=data.g.fillna("u"))
    expected = QuantReg.from_formula("y ~ a + center(x) + b + c + e", made).fit()
    results = QuantReg.from_formula(formula, data).fit()
    assert results.nobs == 389
    assert_allclose(results.params, expected.params)
    assert_allclose(results.predict(data).dropna(), expected.fittedvalues)


def test_boolean_operators_and_dates(data):
    data = data.assign(flag=data["z"] == 1, day=pd.date_range("2020-01-01", periods=len(data)))
    results = QuantReg.from_formula("y ~ I(~flag) + flag:x + C(day.dt.year)", data).fit()
    made = data.assign(off=1 - data["z"], later=data.index >= 366)
    assert_allclose(
        results.params, QuantReg.from_formula("y ~ off + z:x + later", made).fit().params
    )
    for term in ("day", "I(day - day.min())"):
        with pytest.raises(DataError, match="days"):
            QuantReg.from_formula(f"y ~ {term}", data)


def test_levels_that_omit_one_are_refused(data):
    with pytest.raises(DataError, match="leaves out {'c'}"):
        QuantReg.from_formula("y ~ C(g, levels=['a', 'b'])", data)


def test_a_control_with_one_level_is_dropped_with_a_warning(data):
    with pytest.warns(CollinearityWarning, match="'g'"):
        model = QuantReg.from_formula("y ~ g + x", data[data["g"] == "a"])
    assert model.exog_names == ["Intercept", "x"]


def test_long_identifiers_stay_distinct(data):
    model = QuantReg.from_formula("y ~ C(code)", data.assign(code=data["k"] + 10**18))
    assert len(model.exog_names) == 3


def test_a_transform_cannot_write_into_the_data(data):
    before = data.copy(deep=True)
    QuantReg.from_formula("y ~ np.log(x, out=w)", data)
    assert_frame_equal(data, before)


@pytest.mark.parametrize(
    ("terms", "new", "message"),
    [
        ("g", {"g": "q"}, "'g' has the level 'q'.*'a', 'b', 'c'"),
        ("C(k)", {"k": 7}, "level '7', which the fit never saw"),
        ("C(np.floor(x))", {"x": 9.5}, "level '9.0', which the fit never saw"),
        ("x", {"w": 1}, "'x', which is not a column"),
        ("x", {"x": "1,5"}, "numbers as text"),
        ("np.log(x)", {"x": 0}, "infinite"),
    ],
)
def test_bad_data_for_predict(data, terms, new, message):
    with pytest.raises(DataError, match=message):
        QuantReg.from_formula(f"y ~ {terms}", data).fit().predict(new)


def test_a_level_seen_only_in_dropped_rows_is_unseen(data):
    data.loc[data["g"] == "c", "y"] = np.nan
    with pytest.raises(DataError, match="never saw"):
        QuantReg.from_formula("y ~ g", data).fit().predict({"g": "c"})


def test_incomplete_rows_predict_nan(data):
    results = QuantReg.from_formula("y ~ g + np.log(x)", data).fit()
    new = pd.DataFrame({"g": ["a", None, "b", "c"], "x": [2, 2, np.nan, -1]})
    assert results.predict(new).isna().tolist() == [False, True, True, True]
    assert results.predict(new.iloc[1:]).isna().all()
    assert results.predict(new.iloc[:0]).empty


@pytest.mark.parametrize("term", ["I(x - x.mean())", "x.rank()", "I(x > x.median())"])
def test_predicting_with_a_term_that_keeps_no_state_warns(data, term):
    results = QuantReg.from_formula(f"y ~ {term}", data).fit()
    with pytest.warns(DataWarning, match="depends on the other rows"):
        results.predict(data.iloc[:9])


def test_counterfactual_regressors_follow_transforms_and_interactions(data):
    data.loc[0, "x"] = np.nan
    data["d"] = data["d"].map({0: "No", 1: "Yes"})
    design = IVQR.from_formula("y ~ d + d:x | z + z:x | x", data)._design
    x, ones = data["x"].dropna(), np.ones(399)
    assert_allclose(design.counterfactual(None, 1), np.column_stack([ones, ones, x, x]))
    assert_allclose(design.counterfactual("d", "no"), np.column_stack([ones, 0 * x, 0 * x, x]))
    priced = IVQR.from_formula("y ~ np.log(w) | z2", data)._design
    assert_allclose(priced.counterfactual(None, np.e), 1)
    with pytest.raises(DataError, match="undefined at w = -1"):
        priced.counterfactual(None, -1)


def test_a_counterfactual_that_is_unclear_is_refused(data):
    def design(formula, frame=data):
        return IVQR.from_formula(formula, frame)._design

    with pytest.raises(OptionError, match="'d', 'w'"):
        design("y ~ d + w | z + z2").counterfactual(None, 1)
    with pytest.raises(DataError, match="Use the values 0 and 1"):
        design("y ~ d | z", data.assign(d=data["d"] + 1)).counterfactual(None, 2)
    with pytest.raises(FormulaError, match="depends on the other rows"):
        design("y ~ I(d - d.mean()) | z").counterfactual(None, 1)


def test_predict_takes_one_row_or_a_list_of_rows(data):
    results = QuantReg.from_formula("y ~ g + x", data).fit()
    assert_allclose(results.predict(data.loc[7]), results.fittedvalues[[7]])
    assert_allclose(results.predict(data[:2].to_dict("records")), results.fittedvalues[:2])


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("exp10(x)", lambda x: 10**x),
        ("I(center(x) * center(x))", lambda x: (x - x.mean()) ** 2),
        ("I(center(`a b`) * center(`a b`))", lambda x: (x - x.mean()) ** 2),
        ("np.where(Q('a b') > 2, Q('a b'), 0)", lambda x: x * (x > 2)),
    ],
)
def test_terms_that_formulaic_alone_gets_wrong(data, term, by_hand):
    data = data.assign(**{"a b": data.x, "made": by_hand(data.x)})
    ours, expected = (QuantReg.from_formula(f"y ~ {t}", data).fit() for t in (term, "made"))
    assert_allclose(ours.params, expected.params)
    assert_allclose(ours.predict(data[:5]), expected.predict(data[:5]))


@pytest.mark.parametrize(
    ("name", "column", "term", "plain"),
    [
        ("class", "k", "C(`class`)", "C(k)"),
        ("yield", "x", "np.log(`yield`)", "np.log(x)"),
        ("None", "x", "center(`None`)", "center(x)"),
        ("lambda", "x", "`lambda`.shift(1)", "x.shift(1)"),
        ("\u00b5", "x", "np.log(`\u00b5`)", "np.log(x)"),
        ("it's (x", "x", "np.log(`it's (x`)", "np.log(x)"),
        ("C", "k", "C(C)", "C(k)"),
        ("I", "x", "I + I(I**2)", "x + I(x**2)"),
        ("Q", "x", "Q('Q'):log(Q)", "x:log(x)"),
        ("np", "x", "np.log(np)", "np.log(x)"),
        ("scale", "x", "scale(scale)", "scale(x)"),
        ("Treatment", "g", "C(Treatment, Treatment('b'))", "C(g, Treatment('b'))"),
        ("h", "g", "h.isin(['a', ')', '`'])", "I(g == 'a')"),
    ],
)
def test_columns_named_like_pythons_words_or_like_functions(data, name, column, term, plain):
    renamed = data.rename(columns={column: name})
    results = QuantReg.from_formula(f"y ~ {term}", renamed).fit()
    expected = QuantReg.from_formula(f"y ~ {plain}", data).fit()
    assert_allclose(results.params, expected.params)
    assert_allclose(results.predict(renamed[:9]), expected.predict(data[:9]))


def test_predicting_beyond_a_spline_gives_its_range_and_a_cure_that_works(data):
    with pytest.raises(DataError, match=r"covers 1\.\d+ to 4\.\d+.*1 row, as at 7.*'extend'"):
        QuantReg.from_formula("y ~ bs(x, df=3)", data).fit().predict({"x": [2, 7]})
    spline = QuantReg.from_formula("y ~ bs(x, df=3, extrapolation='extend')", data).fit()
    cubic = QuantReg.from_formula("y ~ x + I(x**2) + I(x**3)", data).fit()
    assert_allclose(spline.predict({"x": [2, 7]}), cubic.predict({"x": [2, 7]}))


@pytest.mark.parametrize("given", [[0.25], 0.25, np.ones((2, 2))])
def test_predict_says_what_it_takes_in_place_of_quantiles(data, given):
    with pytest.raises(DataError, match=r"\{'x': \[...\], 'g': \[...\]\}.*fit\(q="):
        QuantReg.from_formula("y ~ x + g", data).fit().predict(given)
