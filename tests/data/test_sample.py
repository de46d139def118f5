import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from qtreg import IVQR, DataError, OptionError, QuantReg

FORMULA = "y ~ d | z + np.log(x) + g"
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "town"}}


@pytest.fixture
def data(data):
    return data.assign(town=data.index % 80).set_axis([f"id{row}" for row in data.index])


@pytest.mark.parametrize("column", ["y", "d", "z", "x", "g", "w", "town"])
def test_missing_values_anywhere_drop_their_rows(data, column):
    gappy = data.assign(**{column: data[column].mask(data.index.isin(["id2", "id50"]))})
    results = IVQR.from_formula(FORMULA, gappy, weights="w").fit(**CLUSTERED)
    clean = IVQR.from_formula(FORMULA, gappy.dropna(), weights="w").fit(**CLUSTERED)
    assert_frame_equal(results.to_frame(), clean.to_frame())
    assert results.resid.index.equals(data.index.drop(["id2", "id50"]))
    assert f"2 rows dropped: missing values in '{column}'" in str(results.summary())
    with pytest.raises(DataError, match=f"'{column}'"):
        IVQR.from_formula(FORMULA, gappy, weights="w", missing="raise").fit(**CLUSTERED)


def test_missing_values_in_unused_columns_drop_nothing(data):
    assert IVQR.from_formula(FORMULA, data.assign(w=np.nan), missing="raise").nobs == 400


@pytest.mark.parametrize("given", [lambda c: c.to_numpy(), list, lambda c: c.iloc[::-1]])
def test_weights_and_groups_as_arrays_stay_aligned(data, given):
    data.loc["id4", "x"] = data.loc["id9", "w"] = data.loc["id20", "town"] = np.nan
    model = IVQR.from_formula(FORMULA, data, weights=given(data["w"]))
    results = model.fit(cov_type="cluster", cov_kwds={"groups": given(data["town"])})
    clean = IVQR.from_formula(FORMULA, data.dropna(), weights="w").fit(**CLUSTERED)
    assert_frame_equal(results.to_frame(), clean.to_frame())


def test_a_column_named_weights_keeps_its_own_gaps(data):
    data["weights"] = data["x"].mask(data.index == "id0")
    assert QuantReg.from_formula("y ~ weights", data, weights=data["w"].to_numpy()).nobs == 399


def test_integer_weights_repeat_rows_and_zero_weights_drop_them(data):
    counts = data["k"] - 1
    weighted = QuantReg.from_formula("y ~ d + x", data, weights=counts).fit(0.37)
    repeated = QuantReg.from_formula("y ~ d + x", data.loc[data.index.repeat(counts)]).fit(0.37)
    assert_allclose(weighted.params, repeated.params)
    assert weighted.notes == [f"{(counts == 0).sum()} rows dropped: their weight is zero."]


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_the_scale_of_the_weights_is_immaterial(data, scale):
    frames = [
        QuantReg.from_formula("y ~ x", data, weights=data["w"] * s).fit().to_frame()
        for s in (1, scale)
    ]
    assert_frame_equal(*frames)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (lambda t: t["w"] - 1, "negative in"),
        (lambda t: t["w"] * np.inf, "infinite"),
        (lambda t: 0 * t["w"], "No rows are left.*weight is zero"),
        (lambda t: "W", "weights names 'W'.*Did you mean 'w'"),
        (lambda t: "g", "'g' must be numeric"),
        (lambda t: [1, 2], "2 values, but the data have 400 rows"),
        (lambda t: 2.0, "one value for each row"),
        (lambda t: t["w"].reset_index(drop=True), "index of weights does not match"),
    ],
)
def test_bad_weights(data, weights, message):
    with pytest.raises(DataError, match=message):
        IVQR.from_formula(FORMULA, data, weights=weights(data))


def test_bad_options(data):
    with pytest.raises(OptionError, match="'drop'"):
        IVQR.from_formula(FORMULA, data, missing="dropna")
    with pytest.raises(OptionError, match="Did you mean 'weights'"):
        IVQR.from_formula(FORMULA, data, weight="w")


def test_later_changes_to_the_data_leave_the_model_alone(data):
    model = IVQR.from_formula("y ~ d | z + x", data, weights="w")
    before = model.fit().to_frame()
    data.loc[:, ["y", "x", "w"]] *= np.arange(400)[:, None]
    assert_frame_equal(model.fit().to_frame(), before)


def test_a_list_of_one_name_stands_for_that_column(data):
    data.loc["id20", "town"] = np.nan
    model = IVQR.from_formula(FORMULA, data, weights=["w"])
    results = model.fit(cov_type="cluster", cov_kwds={"groups": ["town"]})
    expected = IVQR.from_formula(FORMULA, data, weights="w").fit(**CLUSTERED)
    assert_frame_equal(results.to_frame(), expected.to_frame())
    with pytest.raises(DataError, match="weights takes one column.*not 'w', 'g'"):
        IVQR.from_formula(FORMULA, data, weights=["w", "g"])
