"""An instrument with several labelled arms, of which a fit compares two."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qtreg import LATE, ComplierQuantReg, DataWarning, LocalQTE, OptionError

PAIR = ("Control", "Letter")


@pytest.fixture
def data(data):
    data["d"] = data["d"].where(data.index % 4 > 0, data["k"] % 2)
    arm = data["z"].map({0: "Control", 1: "Letter"}).mask(data.index % 5 == 0, "Call")
    return data.assign(arm=arm, town=data.index % 80, const=1.0)


def assert_compares_the_two(results, data, model=LATE, **options):
    expected = model.from_formula("y ~ d | z | x", data[data.index % 5 > 0]).fit(**options)
    assert results.nobs == 320
    assert_allclose([results.params, results.bse], [expected.params, expected.bse], rtol=1e-6)


@pytest.mark.parametrize("model", [LATE, LocalQTE, ComplierQuantReg])
@pytest.mark.parametrize("term", ["arm", "C(arm)"])
def test_two_labels_are_compared(data, model, term):
    results = model.from_formula(f"y ~ d | {term} | x", data).fit(instrument_values=PAIR)
    assert_compares_the_two(results, data, model)
    assert results.model.roles.instruments == [term]
    assert "coded 1 (on) for 'Letter' and 0 for 'Control'" in " ".join(results.notes)


def test_arms_from_arrays_and_with_clusters(data):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data["town"]}}
    model = LATE(data["y"], data[["const", "x"]], data["d"], data["arm"])
    assert_compares_the_two(model.fit(instrument_values=PAIR, **options), data, **options)


def test_the_order_named_beats_the_order_of_the_alphabet(data):
    data["arm"] = data["arm"].replace({"Control": "wait", "Letter": "mail"})
    results = LATE.from_formula("y ~ d | arm | x", data).fit(instrument_values=("wait", "Mail"))
    assert_compares_the_two(results, data)
    codings = [note for note in results.notes if "coded 1" in note or "flipped" in note]
    assert codings == ["The instrument 'arm' is coded 1 (on) for 'mail' and 0 for 'wait'."]


@pytest.mark.parametrize(("labels", "pair"), [(PAIR, PAIR), (PAIR, (0, 1)), ((1, 2), (1, 2))])
def test_a_recoded_instrument_takes_its_own_labels(data, labels, pair):
    two = data[data.index % 5 > 0].assign(arm=lambda t: t["z"].map(dict(enumerate(labels))))
    model = LATE.from_formula("y ~ d | arm | x", two)
    assert_compares_the_two(model.fit(instrument_values=pair), data)


def test_ordered_arms_default_to_their_extremes(data):
    data["arm"] = pd.Categorical(data["arm"], ["Control", "Call", "Letter"], ordered=True)
    with pytest.warns(DataWarning, match="Comparing 'Letter' with 'Control' leaves 320 rows"):
        assert_compares_the_two(LATE.from_formula("y ~ d | arm | x", data).fit(), data)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (None, r"'Call' \(80 rows\).*instrument_values="),
        (("Control", "Visit"), "names 'Visit', which 'arm' never takes.*'Letter'"),
        ((0, 1), "names 0, which 'arm' never takes"),
        (("Letter", "Letter"), "two values"),
        (("Call", *PAIR), "two values"),
        ("ab", "two values"),
        ((None, np.nan), "two values"),
    ],
)
def test_a_bad_pair_is_explained(data, values, message):
    with pytest.raises(OptionError, match=message):
        LATE.from_formula("y ~ d | arm | x", data).fit(instrument_values=values)


def test_arms_beside_another_instrument_are_named_by_their_dummies(data):
    with pytest.raises(OptionError, match=r"a number for the columns 'arm\[T.Control\]'"):
        LATE.from_formula("y ~ d | arm + z2 | x", data).fit(instrument_values=PAIR)
