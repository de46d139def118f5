"""Data as researchers hold them, through each of the models."""

import pickle

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import qtreg

MODELS = [
    "QuantReg",
    "IVQR",
    "PlugInIVQR",
    "MisclassifiedIVQR",
    "LocalQTE",
    "ComplierQuantReg",
    "LATE",
    "LocationScaleQR",
]

pytestmark = pytest.mark.parametrize("name", MODELS)


def build(name, data, terms="x + I(age**2) + g", **options):
    formula = f"y ~ d + {terms}" if name == "QuantReg" else f"y ~ d | z | {terms}"
    return getattr(qtreg, name).from_formula(formula, data, **options)


def fit(model, groups=None, q=0.41):
    name = type(model).__name__
    options = {} if name == "LATE" else {"q": q}
    cov_kwds = {} if groups is None else {"groups": groups}
    if name == "PlugInIVQR":
        options |= {"cov_type": "bootstrap"}
        cov_kwds["reps"] = 4
    elif groups is not None:
        options["cov_type"] = "cluster"
    if name == "MisclassifiedIVQR":
        options["rates"] = (0.02, 0.02)
    return model.fit(cov_kwds=cov_kwds, **options)


def numbers(results):
    return results.to_frame().select_dtypes("number")


@pytest.fixture
def data(data):
    # Enough rows refuse or take the treatment regardless for every cell to be fitted.
    data["d"] = data["d"].where(data.index % 4 > 0, data["k"] % 2)
    return data.assign(age=(data["w"] * 60).astype(int), town=data.index % 80)


def test_messy_data_give_the_results_of_clean_data(name, data):
    for row, column in enumerate(["y", "d", "z", "x", "g", "w", "town"]):
        data[column] = data[column].mask(data.index == 10 * row)
    messy = data.reindex(range(405)).convert_dtypes().astype({"age": "Int8", "x": object})
    messy["d"] = messy["d"].map({0: " no", 1: "YES "})
    messy["z"] = (messy["z"] + 1).astype("uint8[pyarrow]")
    messy["g"] = pd.Categorical(messy["g"], list("aqbc"))
    messy["town"] = "town " + messy["town"].astype("string").str.zfill(2)
    messy = messy.set_axis(pd.MultiIndex.from_arrays([messy.index % 2, messy.index % 3]))
    before = messy.copy(deep=True)

    results = fit(build(name, messy, weights="w"), "town")
    used = data if name != "QuantReg" else data.drop(columns="z")
    assert_frame_equal(
        numbers(results), numbers(fit(build(name, used.dropna(), weights="w"), "town"))
    )
    assert_frame_equal(messy, before)
    text = " ".join(str(results.summary()).split())
    assert f"Rows dropped: {405 - len(used.dropna())}" in text
    assert ("d[T.YES]" if name == "QuantReg" else "(treated) for 'YES'") in text


def test_polars_arrays_and_pickles_give_the_same_results(name, data):
    model = build(name, data, "x")
    exog = data[["x"]].assign(const=1)[["const", "x"]]
    if name == "QuantReg":
        arrays = qtreg.QuantReg(data["y"], data.assign(const=1)[["const", "d", "x"]])
    else:
        arrays = getattr(qtreg, name)(data["y"], exog, data["d"] == 1, data["z"])
    expected = numbers(fit(model))
    for other in (
        build(name, polars.from_pandas(data), "x"),
        arrays,
        pickle.loads(pickle.dumps(model)),
    ):
        assert_allclose(numbers(fit(other)), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(x=t["x"].map("${:.2f}".format)), "'x' holds numbers as text"),
        (lambda t: t.assign(w=-t["w"]), "'w' are negative"),
        (lambda t: t.assign(y=np.nan), "No rows are left"),
        (lambda t: t.iloc[:3], "more rows than columns"),
        (lambda t: t.assign(y=1), "'y' is constant"),
        (lambda t: t.assign(x=t["y"]), "also stands on the right"),
        (lambda t: t.assign(x=np.inf), "'x' has infinite"),
    ],
)
def test_bad_data_are_refused(name, data, change, message):
    with pytest.raises(qtreg.DataError, match=message):
        fit(build(name, change(data), weights="w"))


def test_a_collinear_control_is_dropped_and_a_collinear_instrument_refused(name, data):
    with pytest.warns(qtreg.CollinearityWarning, match=r"'I\(2 \* x\)'"):
        results = fit(build(name, data, "x + I(2 * x)"))
    assert_frame_equal(numbers(results), numbers(fit(build(name, data, "x"))))
    if name != "QuantReg":
        with pytest.raises(qtreg.IdentificationError, match="instrument 'z' is collinear"):
            fit(build(name, data.assign(x=1 - data["z"]), "x"))


@pytest.mark.parametrize(
    ("outcome", "q", "message"),
    [
        (lambda t: (t["y"] - t["x"] - t["d"] - 10).clip(0), 0.25, "mass of 'y'"),
        (lambda t: t["y"].round(), 0.5, "'y' is discrete"),
        (lambda t: t["y"], 0.995, "beyond"),
    ],
    ids=["mass", "discrete", "extreme"],
)
def test_an_unreliable_standard_error_comes_with_a_warning(name, data, outcome, q, message):
    model = build(name, data.assign(y=outcome(data)), "x")
    if name == "LATE":
        # A mean is untroubled by all three.
        assert fit(model).bse["d"] > 0
        return
    with pytest.warns(qtreg.QtregWarning) as caught:
        results = fit(model, q=q)
        if name == "LocalQTE" and "mass" in message:
            # The compliers' quantiles may well lie on a mass, and the default errors allow for it.
            assert not caught and results.conf_int().loc["d"].prod() <= 0
            results = results.get_robustcov_results(small_sample=False)
    assert all(issubclass(each.category, qtreg.QtregWarning) for each in caught)
    assert any(message in str(each.message) for each in caught)
    assert any(message in note for note in results.notes)
