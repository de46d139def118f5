import numpy as np
import pandas as pd
import pytest

from benchmarks.designs import donald_hsu_lieli as designs
from qtreg import LATE, DataError, DataWarning, FormulaError, IdentificationError, OptionError


@pytest.fixture(scope="module")
def data():
    frame = designs.simulate_confounded(900, np.random.default_rng(0))
    return frame.assign(site=frame.index // 9, three=frame.index % 3)


def fit(data, formula="y ~ d | z | x", **options):
    return LATE.from_formula(formula, data).fit(**options)


def assert_same(first, second):
    np.testing.assert_allclose([first.params, first.bse], [second.params, second.bse])


def test_any_two_values_are_coded_with_a_note(data):
    results = fit(data.assign(d=3 * data.d + 2, z=2 * data.z - 1))
    assert_same(results, fit(data))
    assert "coded 1 (treated) for 5 and 0 for 2" in " ".join(results.notes)


@pytest.mark.parametrize("estimand", ["late", "latt"])
@pytest.mark.parametrize("known", [False, True])
def test_an_instrument_that_lowers_take_up_is_flipped(data, estimand, known):
    scores = (1 - data.score, data.score) if known else ("logit", "logit")
    results = fit(data.assign(z=1 - data.z), estimand=estimand, propensity=scores[0], trim=(0.3, 1))
    assert_same(results, fit(data, estimand=estimand, propensity=scores[1], trim=(0, 0.7)))
    assert "flipped" in results.notes[0]


@pytest.mark.parametrize("groups", ["name", "array"])
def test_a_many_valued_instrument_uses_its_extremes(data, groups):
    many = data.assign(
        z=np.where(data.three == 0, 5, 9 * data.z), site=data.site.where(data.index > 1)
    )
    options = {"groups": "site" if groups == "name" else many.site.to_numpy()}
    with pytest.warns(DataWarning, match="3 values. Comparing 9 with 0 leaves 599 rows"):
        results = fit(many, cov_type="cluster", cov_kwds=options)
    expected = fit(data[2:].query("three > 0"), cov_type="cluster", cov_kwds={"groups": "site"})
    assert_same(results, expected)


def test_the_user_may_name_two_values(data):
    many = data.assign(z=np.where(data.three == 0, 3, 2 - data.z))
    assert_same(fit(many, instrument_values=(2, 1)), fit(data.query("three > 0")))
    with pytest.raises(OptionError, match="names 7, which 'z' never takes"):
        fit(many, instrument_values=(1, 7))


def test_shares_are_the_take_up_rates(data):
    off, on = data.groupby("z")["d"].mean()
    np.testing.assert_allclose(fit(data, "y ~ d | z | 1").shares, [on - off, off, 1 - on])


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ three | z | x", DataError, "'three' has 3 values.*IVQR"),
        ("y ~ d + g | z + x | 1", DataError, "2 treatment columns.*IVQR"),
        ("y ~ d | z + x | g", DataError, "two joint values.*IVQR"),
        ("y ~ d | x | g", DataError, "continuous instrument"),
        ("y ~ d + x", FormulaError, r"y ~ d \| d \| x"),
    ],
)
def test_other_models_are_refused(data, formula, error, message):
    with pytest.raises(error, match=message):
        fit(data, formula)


def test_arrays_without_a_treatment_are_refused(data):
    with pytest.raises(FormulaError, match="needs a treatment"):
        LATE(data.y, data[["x"]], None, data.z)


def test_no_compliers_is_an_error(data):
    with pytest.raises(IdentificationError, match="no compliers"):
        fit(pd.concat([data.assign(z=0), data.assign(z=1)]))


@pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
def test_the_coding_of_the_instrument_does_not_choose_the_score_for_the_treated():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x, taste, error = rng.standard_normal((3, 1500))
        z = 1.0 * (rng.logistic(size=1500) < 1.5 * x + 0.15 * x**2)
        d = 1.0 * (z + taste > 0.5)
        frame = pd.DataFrame({"y": d + x + x**2 + error, "d": d, "z": z, "x": x})
        as_given, flipped = (
            LATE.from_formula("y ~ d | z | x", each).fit(estimand="latt")
            for each in (frame, frame.assign(z=1 - z))
        )
        pd.testing.assert_series_equal(as_given.params, flipped.params)
        assert set(as_given.notes) < set(flipped.notes)
