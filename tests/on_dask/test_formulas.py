"""Formulas learn from all partitions what they would learn in memory, or say why they cannot."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats  # noqa: F401

import qtreg
from tests.on_dask.cases import dd, fit_both, simulate, split


@pytest.fixture(scope="module")
def data():
    return simulate(12_000).sort_values("x", ignore_index=True)


def is_repeated(ids):
    return ids.duplicated(keep=False)


def hinge(values):
    return np.where(values > 0, values**2, 0)


def assert_same(ours, theirs):
    pd.testing.assert_frame_equal(ours.params, theirs.params, rtol=1e-8)
    assert (ours.nobs, ours.notes) == (theirs.nobs, theirs.notes)


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, df=6) + center(w):C(region, Treatment('south'))",
        "poly(x, 3) + standardize(np.log(w)) + scale(z2, center=False)",
        "0 + region + I(x > 0):z2 + cc(x, knots=[-1, 0, 1]):w",
    ],
)
def test_transforms_and_levels(data, terms):
    ours, theirs = fit_both(qtreg.QuantReg, f"y ~ {terms}", data, q=[0.5], cov_type="none")
    assert_same(ours, theirs)
    new = data.iloc[::500]
    pd.testing.assert_frame_equal(ours.predict(new), theirs.predict(new), rtol=1e-8)


def test_steps_that_work_row_by_row_are_accepted(data):
    terms = "hinge(x) + stats.norm.cdf(z2) + pd.cut(w, [0, 1, 99]) + region.str.upper().eq('EAST')"
    fits = []
    for rows in (split(data), data):
        fits.append(qtreg.QuantReg.from_formula(f"y ~ {terms}", rows).fit([0.5], cov_type="none"))
    assert_same(*fits)


def test_missing_rows_are_counted(data):
    data = data.assign(w=data["w"].where(data.index % 50 > 0, 0.0), v=data["z2"] + 3)
    data.loc[:2500, "x"] = np.nan
    data.loc[::70, "w"] = np.nan
    data.loc[::90, "region"] = None
    data.loc[3, "region"] = "only in a dropped row"
    formula = "y ~ center(x) + region + np.log(v)"
    ours, theirs = fit_both(qtreg.QuantReg, formula, data, q=[0.5], weights="w")
    assert_same(ours, theirs)
    assert "missing values in 'x' (2,501)" in ours.notes[0]
    pd.testing.assert_frame_equal(ours.resid.compute(), theirs.resid, atol=1e-8)
    with pytest.raises(qtreg.DataError, match=r"'x' \(2,501\)"):
        qtreg.QuantReg.from_formula(formula, split(data), missing="raise")


def test_rare_columns_stay_and_collinear_ones_go():
    data = simulate(60_000)
    data["rare"] = np.isin(data.index, [5, 30_001, 50_002]) * 1.0
    data["twice"] = 2 * data["x"] - 1
    data["date"] = 20240101 + data["state"]
    formula = "y ~ x + rare:z2 + twice + date"
    ours, theirs = fit_both(qtreg.QuantReg, formula, data, q=[0.4], cov_type="none")
    assert list(ours.params.index) == ["Intercept", "x", "rare:z2", "date"]
    assert_same(ours, theirs)


def test_labels_are_recoded_from_parquet(data, tmp_path):
    data = data.assign(d=np.where(data["d"], "yes", "no"), z=data["z"] + 1).sort_values("d")
    data["region"] = pd.Categorical(data["region"], ["west", "south", "north", "east"])
    split(data).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    ours, theirs = fit_both(qtreg.IVQR, "y ~ d | z + region + x", data, frame, q=[0.5])
    assert ours.notes == theirs.notes
    assert np.all(np.abs(ours.params - theirs.params) < 0.1 * theirs.bse)


@pytest.mark.parametrize(
    ("term", "reason", "most_passes"),
    [
        ("lag(x)", "neighbouring rows", 0),
        ("x.groupby(state).transform('mean')", "group's rows", 0),
        ("outside", "not a column", 0),
        ("I(x - x.mean())", "depends on the other rows", 0),
        ("x.clip(upper=x.quantile(0.99))", "depends on the other rows", 0),
        ("firm.duplicated()", "depends on the other rows", 0),
        ("I(x < x.max())", "depends on the other rows", 0),
        ("firm.isin(state)", "depends on the other rows", 0),
        ("firm.map(firm.value_counts())", "depends on the other rows", 0),
        ("np.maximum.accumulate(x)", "depends on the other rows", 0),
        ("x.map(lambda v: v > w.min())", "depends on the other rows", 0),
        ("pd.cut(x, 4)", "depends on the other rows", 0),
        ("is_repeated(firm)", "depends on the other rows", 0),
        ("I(region.astype('category').cat.codes)", "depends on the other rows", 0),
        ("cr(x, df=4)", "Give knots=", 1),
        ("bs(center(x), df=4)", "several transforms", 1),
    ],
)
def test_terms_that_need_other_rows_are_refused(data, term, reason, most_passes, passes):
    outside = np.arange(len(data))  # noqa: F841
    with pytest.raises(qtreg.FormulaError, match=f"each partition.*{reason}"):
        qtreg.QuantReg.from_formula(f"y ~ {term}", split(data))
    assert len(passes) <= most_passes


def test_one_missing_value_filled_with_a_mean_is_refused():
    data = simulate(100_000)
    data.loc[77_777, "x"] = np.nan
    with pytest.raises(qtreg.FormulaError, match="depends on the other rows"):
        qtreg.QuantReg.from_formula("y ~ x.fillna(x.mean())", split(data))
    assert qtreg.QuantReg.from_formula("y ~ x.fillna(0)", split(data)).nobs == len(data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.iloc[:0], "no rows"),
        (lambda data: data.assign(x=np.nan), "No rows are left"),
        (lambda data: data.assign(y=1.0), "constant"),
        (lambda data: data.assign(w=-data["w"]), "negative"),
        (lambda data: data.assign(x=np.inf), "infinite"),
        (lambda data: data.drop(columns="x"), "not a column"),
        (lambda data: data.iloc[:2], "more rows than columns"),
    ],
)
def test_bad_data(data, change, message):
    with pytest.raises(qtreg.DataError, match=message):
        qtreg.QuantReg.from_formula("y ~ x", split(change(data)), weights="w")


def test_data_that_change_between_passes_are_an_error(data):
    reads = iter(range(len(data)))
    frame = split(data).map_partitions(lambda part: part.iloc[next(reads) :], meta=data.iloc[:0])
    with pytest.raises(qtreg.DataError, match="must not change"):
        qtreg.QuantReg.from_formula("y ~ x", frame)


def test_a_term_counts_dates_in_one_unit(data):
    data = data[::30].assign(day=pd.date_range("2020-01-01", periods=400, unit="us"))
    in_seconds = data.astype({"day": "datetime64[s]"})
    parts = dd.from_map(
        lambda part: part, [data[::2], in_seconds[1::2]], meta=data[:0], enforce_metadata=False
    )
    formula = "y ~ standardize(day.astype('int64'))"
    ours, theirs = (
        qtreg.QuantReg.from_formula(formula, rows).fit([0.5], cov_type="none")
        for rows in (parts, data)
    )
    assert_same(ours, theirs)
    pd.testing.assert_frame_equal(theirs.predict(in_seconds), theirs.predict(data))
