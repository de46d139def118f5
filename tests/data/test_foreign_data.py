"""Data from Stata, polars and Arrow, and labels that do not belong."""

import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from qtreg import IVQR, LATE, DataError, DataWarning, IdentificationError, QuantReg

BOTH_SPELLINGS = r"I\(educ\) for the number, or C\(educ\) for dummies"


def assert_same(first, second):
    assert_allclose(first._design.regressors, second._design.regressors)
    assert_allclose(first._design.instruments, second._design.instruments)
    assert_allclose(first._design.y, second._design.y)


@pytest.fixture
def data(data):
    return data.assign(educ=8 + data["k"] + 2 * data["z"])


@pytest.fixture
def labelled(data, tmp_path):
    data.to_stata(tmp_path / "survey.dta", value_labels={"educ": {99: "refused"}})
    return pd.read_stata(tmp_path / "survey.dta")


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (QuantReg, "y ~ educ + I(educ**2)"),
        (QuantReg, "y ~ educ:x + np.log(educ)"),
        (IVQR, "y ~ educ | z + x"),
        (IVQR, "y ~ educ*x | z*x"),
    ],
)
def test_a_labelled_number_is_a_number_where_dummies_will_not_do(data, labelled, model, formula):
    with pytest.warns(DataWarning, match=f"read as a number.*{BOTH_SPELLINGS}"):
        built = model.from_formula(formula, labelled)
    assert_same(built, model.from_formula(formula, data))
    predicted = built._design.encoder.encode(labelled, built.exog_names)[0]
    assert_allclose(predicted, built._design.regressors)


def test_a_labelled_number_gives_dummies_elsewhere_and_each_spelling_is_silent(data, labelled):
    with pytest.warns(DataWarning, match=f"dummies for its 5 levels.*{BOTH_SPELLINGS}"):
        built = QuantReg.from_formula("y ~ educ", labelled)
    assert_same(built, QuantReg.from_formula("y ~ C(educ)", data))
    assert_same(built, QuantReg.from_formula("y ~ C(educ)", labelled))
    number = QuantReg.from_formula("y ~ I(educ)", labelled)
    assert_same(number, QuantReg.from_formula("y ~ educ", data))


def test_statas_codes_for_missing_values_are_missing(data, tmp_path):
    data["town"] = data.index % 80.0
    for row, name in enumerate(["y", "d", "z", "x", "k", "w", "town"]):
        data[name] = data[name].mask(data.index == row)
    data.to_stata(tmp_path / "survey.dta")
    coded = pd.read_stata(tmp_path / "survey.dta", convert_missing=True)
    first, second = (
        IVQR.from_formula("y ~ d | z | np.log(x) + C(k)", each, weights="w").fit(
            cov_type="cluster", cov_kwds={"groups": "town"}
        )
        for each in (coded, data.dropna())
    )
    assert first.nobs == 393
    assert_allclose([first.params, first.bse], [second.params, second.bse])
    assert QuantReg(coded["y"], coded[["x", "k"]]).nobs == 397


@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_stray_answer_in_a_treatment_is_named_and_counted(data, dtype):
    answers = data["d"].map({0: "No", 1: "Yes"}).mask(data.index < 3, "Don't know")
    data["d"] = answers.astype(dtype)
    for model in (IVQR, LATE):
        with pytest.raises(IdentificationError, match=r"3 labels: \"Don't know\" \(3 rows\)"):
            model.from_formula("y ~ d | z + x", data)
    with pytest.raises(DataError, match=r"\"Don't know\" \(3 rows\)"):
        IVQR(data["y"], data["x"], data["d"], data["z"])


@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_dirty_cell_in_a_control_is_named_and_counted(data, dtype):
    data["g"] = data["g"].mask(data.index == 9, "bb").astype(dtype)
    with pytest.warns(DataWarning, match=r"'bb' \(1 row\).*C\(g\)"):
        built = QuantReg.from_formula("y ~ g", data)
    assert_same(built, QuantReg.from_formula("y ~ C(g)", data))


def as_polars(data, dtype=polars.Categorical):
    table = polars.DataFrame(data.to_dict("list"))
    return table.with_columns(polars.col("g").cast(polars.Categorical), polars.col("d").cast(dtype))


def as_arrow(data):
    columns = {name: pyarrow.array(values) for name, values in data.to_dict("list").items()}
    return pyarrow.table(columns | {name: columns[name].dictionary_encode() for name in "dg"})


@pytest.mark.filterwarnings("ignore:The labels of 'd' have no natural order")
@pytest.mark.parametrize("hold", [as_polars, as_arrow])
@pytest.mark.parametrize("ascending", [True, False])
def test_levels_do_not_follow_the_order_of_the_rows(data, hold, ascending):
    data = data.sort_values(["d", "g"], ascending=ascending)
    held = hold(data.assign(d=data["d"].map({0: "blue", 1: "red"})))
    built = IVQR.from_formula("y ~ d | z + g", held)
    assert built.exog_names == ["Intercept", "d", "g[T.b]", "g[T.c]"]
    assert_same(built, IVQR.from_formula("y ~ d | z + g", data))


def test_an_enum_keeps_its_order(data):
    held = as_polars(
        data.assign(d=data["d"].map({0: "red", 1: "blue"})), polars.Enum(["red", "blue"])
    )
    assert_same(IVQR.from_formula("y ~ d | z", held), IVQR.from_formula("y ~ d | z", data))
    assert_same(*(IVQR(each["y"], each["x"], each["d"], each["z"]) for each in (held, data)))


def test_arrow_keeps_an_order_chosen_in_pandas(data):
    held = pyarrow.Table.from_pandas(data.assign(g=pd.Categorical(data["g"], list("cab"))))
    assert QuantReg.from_formula("y ~ g", held).exog_names == ["Intercept", "g[T.a]", "g[T.b]"]


def test_unusual_polars_columns_do_no_harm(data):
    held = polars.DataFrame(data.to_dict("list")).with_columns(
        wide=polars.col("k").cast(polars.Int128),
        nested=polars.concat_list("x", "w"),
        record=polars.struct("x", "g"),
    )
    expected = QuantReg.from_formula("y ~ x + k", data)
    assert_same(QuantReg.from_formula("y ~ x + k", held), expected)
    assert_same(QuantReg.from_formula("y ~ x + wide", held), expected)
    with pytest.raises(DataError, match="'nested' holds lists"):
        QuantReg.from_formula("y ~ nested", held)


@pytest.mark.parametrize("hold", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
@pytest.mark.parametrize("dtype", [float, int])
def test_a_sparse_matrix_is_read_as_its_dense_twin(data, hold, dtype):
    dense = pd.get_dummies(data["g"]).to_numpy(dtype=dtype)
    matrix = hold(dense)
    results = QuantReg(data["y"], matrix).fit(0.37)
    assert_allclose(results.params, QuantReg(data["y"], dense).fit(0.37).params)
    assert_allclose(results.predict(matrix), dense @ results.params)
    assert_same(QuantReg.from_formula("y ~ 0 + matrix", data), results.model)
