import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose

from qtreg import IVQR, CollinearityWarning, DataError, OptionError, QuantReg


@pytest.fixture
def data(data):
    return data.assign(const=1.0)


@pytest.mark.parametrize(
    ("hold", "names"),
    [
        (lambda part: part, ["const", "d", "x"]),
        (lambda part: part.convert_dtypes(), ["const", "d", "x"]),
        (polars.from_pandas, ["const", "d", "x"]),
        (lambda part: part.to_numpy(), ["const", "d", "x1"]),
        (lambda part: part.to_numpy().tolist(), ["const", "d", "x1"]),
        (lambda part: part.to_numpy().astype(object), ["const", "d", "x1"]),
        (lambda part: np.ma.masked_invalid(part.to_numpy()), ["const", "d", "x1"]),
    ],
)
def test_arrays_give_the_results_of_the_formula(data, hold, names):
    data.loc[5, "x"] = data.loc[9, "w"] = np.nan
    parts = [hold(data[key]) for key in ("y", ["const", "x"], "d", ["z", "z2"])]
    results = IVQR(*parts, weights=hold(data["w"])).fit()
    expected = IVQR.from_formula("y ~ d | z + z2 | x", data, weights="w").fit()
    assert list(results.params.index) == names
    assert_allclose([results.params, results.bse], [expected.params, expected.bse])
    assert results.resid.index.equals(expected.resid.index)


def test_no_intercept_is_added_and_controls_may_be_absent(data):
    assert QuantReg(data["y"], data["x"]).exog_names == ["x"]
    assert IVQR(data["y"], None, data["d"], data["z"]).exog_names == ["d"]


def test_labelled_treatments(data):
    labels = data["d"].map({0: "no", 1: "yes"})
    results = IVQR(data["y"], data["const"], labels, data["z"].to_numpy() + 1).fit()
    assert_allclose(results.params, IVQR.from_formula("y ~ d | z", data).fit().params)
    assert results.predict({"const": 1, "d": "Yes"})[0] == pytest.approx(results.params.sum())


def test_inputs_that_share_a_name_each_drop_their_gaps(data):
    gappy = data["x"].mask(data.index == 0)
    assert IVQR(data["y"], gappy, data["d"], data["z"].rename("x")).nobs == 399


def test_the_model_keeps_its_own_copies(data):
    y, x = (
        data["y"].to_numpy(copy=True),
        np.asfortranarray(data[["const", "x"]].to_numpy(copy=True)),
    )
    model = QuantReg(y, x)
    before = model.fit().params
    y[:], x[:] = 0, 0
    assert model.fit().params.equals(before)


def test_predict_by_position_or_by_name(data):
    results = QuantReg(data["y"], data[["const", "x"]]).fit()
    expected = [results.params @ [1, 2]]
    for new in ([1, 2], [[1, 2]], pd.DataFrame([[1, 2]]), {"x": 2, "const": 1}):
        assert_allclose(results.predict(new), expected)
    with pytest.raises(DataError, match="2 columns, in the order 'const', 'x'"):
        results.predict([[1, 2, 3]])


def test_a_collinear_column_is_dropped(data):
    with pytest.warns(CollinearityWarning, match="'x2'"):
        model = QuantReg(data["y"], np.column_stack([data["const"], data["x"], 2 * data["x"]]))
    assert_allclose(model.fit().params, QuantReg.from_formula("y ~ x", data).fit().params)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda t: (t["y"], t["x"].to_numpy()[1:]), "399 rows, but dependent has 400"),
        (lambda t: (t["y"], t["x"].iloc[::-1]), "index of exog differs"),
        (lambda t: (t[["y", "w"]], t["x"]), "one column, not 2"),
        (lambda t: (None, t["x"]), "one column, not 0"),
        (lambda t: (t["y"], None), "no regressors"),
        (lambda t: (t["y"], t[["x", "g"]]), "'g' must be numeric"),
        (lambda t: (t["y"], t[["x", "y"]].to_numpy()), "also stands on the right, as 'x2'"),
        (lambda t: (t["y"], t[["x", "x"]]), "Several regressors are named 'x'"),
        (lambda t: (t["y"], np.full(400, np.inf)), "'x1' has infinite"),
        (lambda t: (t["y"], np.ones((400, 2, 2))), "vector or a matrix"),
        (lambda t: (t["y"], np.ones((400, 2_001))), "limit is 2,000 columns"),
        (lambda t: ("y ~ x", t), "from_formula"),
        (lambda t: ([], []), "no rows"),
    ],
)
def test_bad_arrays(data, arguments, message):
    with pytest.raises(DataError, match=message):
        QuantReg(*arguments(data))


def test_a_column_name_needs_a_table(data):
    with pytest.raises(OptionError, match="built from arrays"):
        QuantReg(data["y"], data["x"], weights="w")
