import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from qtreg import IVQR, CollinearityWarning, DataError, DataWarning, IdentificationError, QuantReg

FORMULA = "y ~ d | z | x + I(age**2) + age:k + g"


@pytest.fixture
def data(data):
    """Numbers that float32 holds exactly, an age whose square overflows int8, and gaps."""
    data = data.assign(age=(data["w"] * 60).astype(int), y=(data.y * 4096).round() / 4096)
    data["x"] = (data["x"] * 1024).round() / 1024
    data.loc[3, "x"] = data.loc[7, "g"] = np.nan
    return data


HOLDERS = {
    "nullable": lambda data: data.convert_dtypes(),
    "nullable bool": lambda data: data.astype({"d": "boolean", "z": "boolean"}),
    "arrow": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "float32": lambda data: data.astype({"y": "float32", "x": "float32"}),
    "int8": lambda data: data.astype({"age": "int8", "k": "uint8", "d": "int8"}),
    "object": lambda data: data.astype(object),
    "decimal": lambda data: data.assign(y=data["y"].map(Decimal)),
    "sparse": lambda data: data.astype({"d": pd.SparseDtype(int, 0)}),
    "big-endian": lambda data: data.assign(y=data["y"].to_numpy().astype(">f8")),
    "unused category": lambda data: data.assign(g=pd.Categorical(data["g"], list("qabcr"))),
    "padded text": lambda data: data.assign(g=data["g"] + data["k"].map(" ".__mul__)),
    "duplicated index": lambda data: data.set_axis(data.index % 3),
    "multi-level index": lambda data: data.set_index(["g", "k"]),
    "empty rows": lambda data: data.reindex(range(410)),
    "dict": lambda data: data.to_dict("list"),
    "records": lambda data: data.to_records(index=False),
    "polars": polars.from_pandas,
    "polars categorical": lambda data: polars.from_pandas(data).cast(
        {"g": polars.Enum(list("abc"))}
    ),
    "pyarrow": pyarrow.Table.from_pandas,
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_any_way_of_holding_the_data_gives_the_same_results(data, holder):
    held = HOLDERS[holder](data)
    before = held.copy(deep=True) if isinstance(held, pd.DataFrame) else None
    results = IVQR.from_formula(FORMULA, held, weights="w").fit(0.4)
    clean = IVQR.from_formula(FORMULA, data.dropna(), weights="w").fit(0.4)
    assert_frame_equal(results.to_frame(), clean.to_frame(), check_exact=True)
    assert_allclose(results.predict(held).dropna(), clean.fittedvalues)
    if before is not None:
        assert_frame_equal(held, before, check_dtype=holder != "big-endian")
        assert results.resid.index.equals(held.index[:400].delete([3, 7]))


@pytest.mark.parametrize("name", ["net worth", "a.b", "año", "a|b", "a~b", "50%", "2x", "class"])
def test_awkward_column_names(data, name):
    clean = IVQR.from_formula("y ~ d | z + x + np.log(x)", data).fit()
    renamed = data.rename(columns={"x": name, "d": f"{name} d", "y": f"{name} y"})
    formula = f"`{name} y` ~ `{name} d` | z + `{name}` + np.log(Q('{name}'))"
    results = IVQR.from_formula(formula, renamed).fit()
    assert_allclose(results.params, clean.params)
    assert list(results.params.index[1:3]) == [f"{name} d", name]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("Age", "'Age', which is not a column of the data. Did you mean 'age'"),
        ("np.log(aeg)", "Did you mean 'age'"),
        ("np.log(a.b)", r"Q\('a.b'\)"),
        ("i.k", r"C\(k\)"),
        ("padded", "They have ' padded'"),
    ],
)
def test_a_misspelt_column(data, terms, message):
    with pytest.raises(DataError, match=message):
        QuantReg.from_formula(f"y ~ {terms}", data.assign(**{"a.b": 1, " padded": 1}))


@pytest.mark.parametrize(
    ("text", "cure"),
    [("y;x\n1;2\n", "sep="), ("y\tx\tk\n1\t2\t3\n", "sep="), ("Survey,\ny,x\n1,2\n", "skiprows=")],
)
def test_a_file_read_with_the_wrong_options(text, cure):
    with pytest.raises(DataError, match=cure):
        QuantReg.from_formula("y ~ x", pd.read_csv(io.StringIO(text)))


SPELLINGS = {
    "thousands": lambda x: (1000 * x).map("{:,.0f}".format),
    "decimal comma": lambda x: x.map(lambda value: f"{value:.1f}".replace(".", ",")),
    "currency": lambda x: x.map("${:.0f}".format),
    "percent": lambda x: x.map("{:.0f}%".format),
    "dot for missing": lambda x: x.round(2).astype(str).where(x > 1.1, "."),
    "mixed objects": lambda x: x.astype(object).where(x > 1.1, "n/a"),
    "units": lambda x: x.map("{:.4f} kg".format),
    "categorical": lambda x: (1000 * x).map("{:,.0f}".format).astype("category"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(
    ("formula", "weights"),
    [("y ~ d | z + bad", None), ("bad ~ d | z", None), ("y ~ bad | z", None), ("y ~ d | z", "bad")],
)
def test_numbers_as_text_never_become_dummies(data, spelling, formula, weights):
    data = data.dropna()
    data = data.assign(bad=SPELLINGS[spelling](data["x"]))
    with pytest.raises(DataError, match="'bad'.*Convert it"):
        IVQR.from_formula(formula, data, weights=weights)


def test_text_that_is_plainly_numeric_is_read_with_a_warning(data):
    with pytest.warns(DataWarning, match=r"'k' holds numbers as text.*C\(k\)"):
        model = QuantReg.from_formula("y ~ k", data.astype({"k": str}))
    assert model.fit().params.equals(QuantReg.from_formula("y ~ k", data).fit().params)
    assert len(QuantReg.from_formula("y ~ C(k)", data.astype({"k": str})).exog_names) == 3


def test_a_stata_variable_with_one_labelled_value_warns(data, tmp_path):
    data.to_stata(tmp_path / "survey.dta", value_labels={"age": {119: "119 or older"}})
    with pytest.warns(DataWarning, match="'age'.*'119 or older'"):
        QuantReg.from_formula("y ~ age", pd.read_stata(tmp_path / "survey.dta"))


def test_many_levels_are_accepted_when_declared(data):
    data["town"] = [f"town {row % 201}" for row in range(len(data))]
    assert len(QuantReg.from_formula("y ~ C(town)", data).exog_names) == 201
    assert (
        len(QuantReg.from_formula("y ~ town", data.astype({"town": "category"})).exog_names) == 201
    )


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda t: t.assign(x=t.x.where(t.index > 1, np.inf)), DataError, "'x' has infinite.*2 of"),
        (lambda t: t.assign(x=t.x * 1e200), DataError, "'x' reaches.*Rescale"),
        (lambda t: t.assign(x=t.x + 1j), DataError, "'x' holds complex"),
        (lambda t: t.assign(x=[[1]] * len(t)), DataError, "'x' holds lists"),
        (lambda t: t.assign(y=3), DataError, "outcome 'y' is constant"),
        (lambda t: t.assign(y=t.g), DataError, "'y' must be numeric"),
        (lambda t: t.assign(x=t.y), DataError, "'y' also stands on the right, as 'x'"),
        (lambda t: t.assign(x=np.nan), DataError, r"No rows are left.*'x' \(400\)"),
        (lambda t: t.assign(x=None), DataError, "No rows are left"),
        (lambda t: t.iloc[:0], DataError, "no rows"),
        (lambda t: t.iloc[:3], DataError, "3 columns but only 3 usable rows"),
        (lambda t: pd.concat([t, t["x"]], axis=1), DataError, "several columns named 'x'"),
        (lambda t: t.assign(z=1), IdentificationError, "instrument 'z' is constant"),
        (lambda t: t.assign(z="Yes"), IdentificationError, "instrument 'z' is constant"),
        (lambda t: t.assign(z=3 - 2 * t.x), IdentificationError, "instrument 'z' is collinear"),
        (lambda t: t.assign(d=0), IdentificationError, "'d' is constant"),
        (lambda t: t.assign(d=t.x / 7), IdentificationError, "'d' is collinear"),
        (lambda t: t.to_numpy(), DataError, "must be a pandas, polars or Arrow table"),
        (lambda t: polars.from_pandas(t).lazy(), DataError, "collect"),
    ],
)
def test_unusable_data(data, change, error, message):
    with pytest.raises(error, match=message):
        IVQR.from_formula("y ~ d | z + x", change(data))


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_collinear_columns_are_dropped_by_name_in_any_units(data, scale):
    data = data.assign(copy=scale * (data["x"] + data["k"]), twice=2 * scale * data["z"])
    with pytest.warns(CollinearityWarning) as caught:
        results = IVQR.from_formula("y ~ d | z + twice | x + k + copy", data).fit()
    assert [str(each.message).split()[2] for each in caught] == ["'copy'", "'twice'"]
    assert results.params.equals(IVQR.from_formula("y ~ d | z | x + k", data).fit().params)


def test_a_year_and_its_square_are_not_collinear(data):
    model = QuantReg.from_formula("y ~ year + I(year**2)", data.assign(year=2000 + data["k"]))
    assert len(model.exog_names) == 3


@pytest.mark.parametrize(
    "odd", ["CÔTE SUD", "Côte Sud.", "Co\u0302te Sud", "Côte\tSud", "*Côte Sud*"]
)
def test_a_label_spelt_two_ways_warns(data, odd):
    data["g"] = data["g"].replace("a", "Côte Sud")
    data.loc[0, "g"] = odd
    with pytest.warns(DataWarning, match=r"'g' has the labels .* look alike.*C\(g\)"):
        QuantReg.from_formula("y ~ g", data)
    assert len(QuantReg.from_formula("y ~ C(g)", data).exog_names) == 4


def test_one_unreadable_number_among_thousands_is_found():
    texts = [*map(str, range(1, 9_000)), "9,000"]
    with pytest.raises(DataError, match="such as '9,000'"):
        QuantReg.from_formula("y ~ x", {"y": np.arange(9_000) % 7, "x": texts})


@pytest.mark.parametrize("term", ["name", "C(name)"])
def test_a_column_of_identifiers_is_refused_at_once(term):
    columns = {"y": np.arange(60_000), "name": [f"person {row}" for row in range(60_000)]}
    with pytest.raises(DataError, match="'name' is text with 60,000 distinct values"):
        QuantReg.from_formula(f"y ~ {term}", columns)
