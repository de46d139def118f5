"""Lags, and missing values inside a term, against columns built by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qtreg import DataError, FormulaError, QuantReg


@pytest.fixture
def data(data):
    data = data.assign(id=data.index % 40)
    data.loc[5::17, "x"] = data.loc[8::29, "w"] = data.loc[3::31, "g"] = np.nan
    return data


def above(values, cut=3):
    return (values > cut).astype(float).where(values.notna())


def within(data, step):
    """Apply a step to each unit's own rows."""
    return pd.concat([step(data.x[data.id == unit]) for unit in range(40)]).sort_index()


def assert_column(data, term, expected):
    design = QuantReg.from_formula(f"y ~ {term}", data)._design
    assert design.index.equals(expected.dropna().index)
    assert_allclose(design.regressors[:, 1], expected.dropna())


LOST = {
    "I(x.shift(1) > 3)": lambda t: above(t.x.shift()),
    "I(x.diff() > 0)": lambda t: above(t.x.diff(), 0),
    "x.pct_change()": lambda t: t.x / t.x.shift() - 1,
    "I(lag(x) > 3)": lambda t: above(t.x.shift()),
    "I((x > 3) * w.fillna(0))": lambda t: above(t.x) * t.w.fillna(0),
    "(x > 3).shift(1)": lambda t: above(t.x).shift(),
    "(x > 3).rolling(2).sum()": lambda t: above(t.x) + above(t.x).shift(),
    "(x.shift(1) > 3).astype(int)": lambda t: above(t.x.shift()),
    "x.shift(1).gt(3)": lambda t: above(t.x.shift()),
    "x.shift(1).between(3, 9)": lambda t: above(t.x.shift()),
    "x.shift(1).apply(lambda v: v > 3)": lambda t: above(t.x.shift()),
    "C(x.shift(1) > 3)": lambda t: above(t.x.shift()),
    "I(~(x.shift(1) > 3))": lambda t: 1 - above(t.x.shift()),
    "np.where(x.shift(1) > 3, 1, 0)": lambda t: above(t.x.shift()),
    "np.select([x.shift(1) > 3], [1], 0)": lambda t: above(t.x.shift()),
    "np.digitize(x.shift(1), [3])": lambda t: above(t.x.shift()),
    "k.where(x.shift(1) > 3, 0)": lambda t: t.k * above(t.x.shift()),
    "I(g.shift(1) == 'a')": lambda t: (t.g == "a").astype(float).where(t.g.notna()).shift(),
    "g.shift(1).isin(['a'])": lambda t: (t.g == "a").astype(float).where(t.g.notna()).shift(),
    "I(np.log(x - 2) > 0)": lambda t: above(t.x.where(t.x > 2)),
}
FILLED = {
    "np.where(x.isna(), 0, x)": lambda t: t.x.fillna(0),
    "x.where(x.notna(), 0)": lambda t: t.x.fillna(0),
    "np.select([x.isna(), x > 3], [2, 1], 0)": lambda t: above(t.x).fillna(2),
    "I(x.notna() & (x > 3))": lambda t: above(t.x).fillna(0),
    "I(x.isna() | (x > 3))": lambda t: above(t.x).fillna(1),
    "(x > 3).fillna(True)": lambda t: above(t.x).fillna(1),
    "(x > 3).shift(1).fillna(False)": lambda t: above(t.x).shift().fillna(0),
    "x.shift(1).replace(np.nan, 0)": lambda t: t.x.shift().fillna(0),
    "I(x.fillna(0) - x.mean())": lambda t: t.x.fillna(0) - t.x.mean(),
    "np.where(x > 2, np.log(x - 2), 0)": lambda t: np.log((t.x - 2).mask(t.x <= 2, 1)),
}
CHAINS = {
    "x.diff(2).shift(-1)": lambda t: t.x.shift(-1) - t.x.shift(1),
    "(x + w).shift(1)": lambda t: t.x.shift() + t.w.shift(),
    "x.groupby(id).shift(1)": lambda t: t.x.shift(40),
    "x.groupby(id)\n  .shift(1)": lambda t: t.x.shift(40),
    "x.groupby(id).transform('diff')": lambda t: t.x.diff(40),
    "x.groupby(id).transform(lambda x: x.shift(1) > 3)": lambda t: above(t.x.shift(40)),
    "(x > 3).groupby(id).shift(1)": lambda t: above(t.x.shift(40)),
    "x.groupby(id).rolling(2).mean()": lambda t: within(t, lambda x: (x + x.shift()) / 2),
    "x.groupby(id).rolling(2).sum().droplevel(0)": lambda t: within(t, lambda x: x + x.shift()),
    "I(x - x.groupby(id).rolling(2).sum())": lambda t: -t.x.shift(40).where(t.x.notna()),
    "center(x.shift(1))": lambda t: t.x.shift() - t.x.shift().mean(),
}


@pytest.mark.parametrize("term", LOST)
def test_a_missing_value_never_counts_as_false(data, term):
    assert_column(data, term, LOST[term](data))
    with pytest.raises(DataError, match="missing values in"):
        QuantReg.from_formula(f"y ~ {term}", data, missing="raise")


@pytest.mark.parametrize("term", FILLED)
def test_rows_stay_where_the_term_says_what_missing_means(data, term):
    assert_column(data, term, FILLED[term](data))


@pytest.mark.parametrize("term", CHAINS)
def test_chains_of_methods(data, term):
    assert_column(data, term, CHAINS[term](data))


def test_a_chain_may_be_the_outcome(data):
    design = QuantReg.from_formula("y.diff(2).shift(-1) ~ k", data)._design
    assert_allclose(design.y, (data.y.shift(-1) - data.y.shift(1)).dropna())


@pytest.mark.parametrize(
    "hold",
    [
        lambda unit: unit + 10**18,
        lambda unit: unit.map("{:04d}".format),
        lambda unit: pd.Categorical(unit, range(50)),
        lambda unit: pd.to_datetime(unit, unit="D"),
    ],
    ids=["long", "text", "categorical", "date"],
)
def test_units_may_be_labelled_in_any_way(data, hold):
    assert_column(data.assign(id=hold(data.id)), "x.groupby(id).shift(1)", data.x.shift(40))


def test_a_lagged_comparison_predicts_for_new_units(data):
    data["id"] = data["id"].map("unit {}".format)
    results = QuantReg.from_formula("y ~ I(x.groupby(id).shift(1) > 3)", data).fit()
    predicted = results.predict({"id": ["p", "q", "p", "q", "q"], "x": [4, None, 1, 2, 1]})
    constant, slope = results.params
    assert_allclose(predicted, [np.nan, np.nan, constant + slope, np.nan, constant])


def test_pythons_id_does_not_stand_in_for_a_column(data):
    with pytest.raises(DataError, match="'id', which is not a column"):
        QuantReg.from_formula("y ~ x.groupby(id).shift(1)", data.drop(columns="id"))


@pytest.mark.parametrize("key", ["'id'", "level=0"])
def test_grouping_by_a_label_is_refused_with_a_cure_that_works(data, key):
    indexed = data.set_index("id")
    with pytest.raises(FormulaError, match="without quotes"):
        QuantReg.from_formula(f"y ~ x.groupby({key}).transform('mean')", indexed)
    design = QuantReg.from_formula("y ~ x.groupby(id).shift(1)", indexed)._design
    assert_allclose(design.regressors[:, 1], data.x.shift(40).dropna())
