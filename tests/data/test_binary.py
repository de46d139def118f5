import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qtreg import IVQR, DataError, DataWarning


def fit(data, formula="y ~ d | z + x"):
    return IVQR.from_formula(formula, data).fit()


@pytest.mark.parametrize(
    ("off", "on"),
    [
        (False, True),
        (1, 2),
        ("No", "Yes"),
        ("N", "Y"),
        ("false", "TRUE"),
        ("control", "treated"),
        ("untreated", "treated"),
        ("placebo", "aspirin"),
        ("non-participant", "participant"),
        ("not eligible", "eligible"),
        ("2. no", "1. yes"),
    ],
)
@pytest.mark.parametrize("dtype", [None, object, "category"])
def test_labels_with_a_natural_order(data, off, on, dtype):
    labelled = data.assign(**{name: data[name].map({0: off, 1: on}) for name in "dz"})
    labelled = labelled.astype(dict.fromkeys("dz", dtype)) if dtype else labelled
    results, clean = fit(labelled), fit(data)
    assert results.params.equals(clean.params)
    assert_allclose(results.predict(labelled.iloc[:9]), clean.fittedvalues.iloc[:9])
    if on is not True:
        assert f"coded 1 (treated) for {on!r}" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize("formula", ["y ~ d | z + x", "y ~ C(d) | C(z) + x", "y ~ d*x | z*x"])
def test_mixed_spellings(data, formula):
    spellings = np.array([["no", "No ", " NO"], ["YES", " yes", "Yes"]])
    messy = data.assign(**{name: spellings[data[name], data["k"] - 1] for name in "dz"})
    results, clean = fit(messy, formula), fit(data, formula)
    assert_allclose(results.params, clean.params)
    assert_allclose(results.predict(messy.iloc[:1]), clean.fittedvalues.iloc[:1])


def test_mixed_spellings_of_other_labels(data):
    spellings = np.array([["control", "Control", "CONTROL"], ["treated ", "Treated", "treated"]])
    assert fit(data.assign(d=spellings[data["d"], data["k"] - 1])).params.equals(fit(data).params)


@pytest.mark.parametrize(
    ("codes", "labels"),
    [((0, 1), ("no", "yes")), ((2, 1), ("No", "Yes")), ((0, 1), ("stayed home", "enrolled"))],
)
def test_value_labels_from_stata(data, tmp_path, codes, labels):
    coded = data.assign(d=np.take(codes, data["d"]))
    names = {"d": {**dict(zip(codes, labels, strict=True)), 9: "refused"}}
    coded.to_stata(tmp_path / "survey.dta", value_labels=names, write_index=False)
    assert fit(pd.read_stata(tmp_path / "survey.dta")).params.equals(fit(data).params)


@pytest.mark.parametrize(("off", "on"), [("blue", "red"), ("F", "M"), ("N", "S")])
def test_labels_without_a_natural_order_warn(data, off, on):
    with pytest.warns(DataWarning, match=f"no natural order.*for '{on}' and 0 for '{off}'"):
        results = fit(data.assign(d=data["d"].map({0: off, 1: on})))
    assert results.params.equals(fit(data).params)


def test_an_order_that_contradicts_the_words_warns(data):
    labels = pd.Categorical.from_codes(data["d"], ["insured", "uninsured"], ordered=True)
    with pytest.warns(DataWarning, match="treated. for 'uninsured'"):
        assert fit(data.assign(d=labels)).params.equals(fit(data).params)


def test_the_label_that_names_the_column_is_the_treated_one(data):
    data["unemployed"] = data["d"].map({0: "employed", 1: "unemployed"})
    assert_allclose(fit(data, "y ~ unemployed | z + x").params, fit(data).params)


def test_blank_labels_are_missing_and_a_mark_for_missing_is_named(data):
    labelled = data.assign(d=data["d"].map({0: "No", 1: "Yes"}))
    labelled.loc[:4, "d"] = " "
    results = fit(labelled)
    assert results.params.equals(fit(data.iloc[5:]).params)
    assert results.predict(labelled).isna().sum() == 5
    with pytest.raises(DataError, match="'maybe', which the fit never saw"):
        results.predict({"d": "maybe", "x": 1})
    labelled.loc[:4, "d"] = "."
    with pytest.raises(DataError, match="'d' has two labels and '.'.*na_values="):
        fit(labelled)


def test_a_third_label_in_dropped_rows_does_not_count(data):
    labelled = data.assign(d=data["d"].map({0: "No", 1: "Yes"}))
    labelled.loc[0, ["d", "y"]] = "Refused", np.nan
    assert fit(labelled).params.equals(fit(data.iloc[1:]).params)
