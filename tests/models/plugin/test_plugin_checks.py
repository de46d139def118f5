"""Splits of the instruments, the tests of the model, and refusals."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.designs import wuthrich
from qtreg.errors import (
    DataError,
    IdentificationError,
    IdentificationWarning,
    InferenceWarning,
    OptionError,
    UnavailableError,
    WeakInstrumentWarning,
)
from qtreg.models.plugin.model import PlugInIVQR

Q = [0.25, 0.5, 0.75]


def fit(formula, data, **options):
    options = {"grid": 40, "cov_type": "bootstrap" if "cov_kwds" in options else "none", **options}
    return PlugInIVQR.from_formula(formula, data).fit(Q, **options)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    z, (w, error, noise) = rng.integers(3, size=4000), rng.standard_normal((3, 4000))
    d = z - 1 + w + 0.5 * error + 0.5 * noise > 0
    columns = {"y": d + error, "d": d, "z": z, "w": w, "g": rng.integers(2, size=4000)}
    return pd.DataFrame(columns, dtype=float)


@pytest.mark.parametrize(
    ("instruments", "split", "binary", "rule"),
    [
        ("w", "median", "w > w.median()", "w > "),
        ("z", 1, "z > 1", "z > 1"),
        ("z + w", lambda z: z["z"] + z["w"] > 1, "z + w > 1", "given function"),
    ],
)
def test_a_split_equals_the_binary_instrument_that_it_states(
    data, instruments, split, binary, rule
):
    results = fit(f"y ~ d | {instruments} | g", data, split=split)
    pd.testing.assert_frame_equal(results.params, fit(f"y ~ d | I({binary}) | g", data).params)
    assert any(rule in note for note in results.notes)


def test_several_instruments_are_split_by_their_first_stage_index(data):
    x = np.column_stack([np.ones(len(data)), data[["g", "z", "w"]]])
    index = x[:, 2:] @ np.linalg.lstsq(x, data["d"], rcond=None)[0][2:]
    expected = fit("y ~ d | on | g", data.assign(on=index > np.median(index))).params
    pd.testing.assert_frame_equal(fit("y ~ d | z + w | g", data).params, expected)


@pytest.mark.parametrize(
    ("instruments", "flaw"), [("z", "z == 1"), ("C(z)", "z == 1"), ("z + w", "z")]
)
@pytest.mark.slow
def test_the_overidentification_test_finds_an_invalid_instrument(data, instruments, flaw):
    formula, draws = f"y ~ d | {instruments} | g", {"cov_kwds": {"reps": 99}}
    assert fit(formula, data, **draws).overid_test().pvalue > 0.01
    flawed = fit(formula, data.assign(y=data["y"] + 0.3 * data.eval(flaw)), **draws)
    assert flawed.overid_test().pvalue <= 0.02


@pytest.mark.slow
def test_the_overidentification_test_can_compare_conditional_effects(data):
    # The flaw has opposite signs in the two groups.
    flawed = data.assign(y=data["y"] + 0.4 * (data["z"] == 1) * (2 * data["g"] - 1))
    results = fit("y ~ d | z | g", flawed, cov_kwds={"reps": 99}, grid=60)
    test = results.overid_test((0, 1), "cvm", data={"g": [0, 1]})
    assert test.pvalue <= 0.02
    assert "z > 0 as with z > 1" in test.null


@pytest.mark.parametrize(
    ("instruments", "options", "message"),
    [
        ("z", {"split": 2}, "no rows on one side"),
        ("z", {"split": "mean"}, "split must be"),
        ("z", {"split": lambda z: z["z"]}, "True or False"),
        ("z + w", {"split": 0}, "cannot split several"),
        ("I(w > 0)", {"split": 0.5}, "binary already"),
        ("z", {"link": "logistic"}, "Did you mean 'logit'"),
        ("z", {"distribution": "kernel"}, "distribution="),
        ("z", {"cov_type": "cluster"}, "needs cov_kwds"),
        ("z", {"thresholds": 5}, "no argument"),
    ],
)
def test_bad_options(data, instruments, options, message):
    with pytest.raises(OptionError, match=message):
        fit(f"y ~ d | {instruments} | g", data, **options)


def test_what_the_overidentification_test_refuses(data):
    with pytest.raises(UnavailableError, match="just identified"):
        fit("y ~ d | I(w > 0)", data).overid_test()
    results = fit("y ~ d | z", data)
    with pytest.raises(UnavailableError, match="bootstrap"):
        results.overid_test()
    with pytest.raises(OptionError, match="alike"):
        results.overid_test((0, lambda z: z["z"] == 0))
    with pytest.raises(OptionError, match="pair"):
        results.overid_test(1)


@pytest.mark.parametrize("formula", ["y ~ z | w", "y ~ C(z) | w + g | 1"])
def test_a_treatment_that_is_not_binary_points_to_ivqr(data, formula):
    with pytest.raises(DataError, match="use IVQR"):
        PlugInIVQR.from_formula(formula, data)


def test_specification_statistics_equal_a_direct_count():
    data = wuthrich.simulate(300, np.random.default_rng(0))
    results = fit(wuthrich.FORMULA, data, grid=data["y"])
    cell = data.query("d == 0 and z == 0")
    x, y = cell["x"].to_numpy(), cell["y"].to_numpy()
    model = results._record.live.estimate.fits.point.steps.cell(0, 0)
    fitted = model.cdf(np.column_stack([np.ones(len(x)), x]))
    gaps = np.array(
        [
            np.mean((x <= a) * ((y <= b) - fitted[:, model.thresholds == b][:, 0]))
            for a, b in zip(x, y, strict=True)
        ]
    )
    found = results.specification_test(2).loc[0, 0]
    assert found.loc["ks", "statistic"] == pytest.approx(np.sqrt(len(x)) * np.abs(gaps).max())
    assert found.loc["cvm", "statistic"] == pytest.approx(np.sum(gaps**2))
    assert found.loc["ks", "nobs"] == len(x)


@pytest.mark.slow
def test_the_specification_test_finds_the_misspecified_cell():
    data = wuthrich.simulate(1500, np.random.default_rng(0)).query("z == 1 or d == 0")
    data = data.assign(y=data["y"] + data["x"] ** 2 * (data["z"] == 0))
    table = fit(wuthrich.FORMULA, data).specification_test(99)
    assert (table.loc[0, 0]["pvalue"] == 0.01).all()
    assert (table.drop(index=0, level="instrument")["pvalue"] > 0.01).all()
    assert len(table) == 6
    shuffled = fit(wuthrich.FORMULA, data.sample(frac=1, random_state=0)).specification_test(99)
    pd.testing.assert_frame_equal(shuffled, table, rtol=1e-4)


def test_a_saturated_model_passes_the_specification_test(data):
    assert (fit("y ~ d | z | g", data).specification_test(5)["pvalue"] == 1).all()


def test_the_specification_test_warns_of_clusters(data):
    clustered = {"reps": 2, "groups": np.arange(len(data)) // 4}
    with pytest.warns(InferenceWarning, match="independent"):
        fit("y ~ d | z", data, cov_kwds=clustered).specification_test(2)


@pytest.mark.parametrize("share", [1.0, 0.3])
def test_a_falling_complier_distribution_warns(share):
    rng = np.random.default_rng(0)
    z, g = rng.random(8000) < 0.5, rng.random(8000) < share
    d = z & (rng.random(8000) < 0.6)
    # In the group, the instrument heaps the untreated on outcomes that are rare without it.
    y = np.where(z & ~d & g, rng.uniform(0.9, 1.3, 8000), rng.standard_normal(8000) + d)
    columns = {"y": y, "d": d, "z": z, "g": g}
    model = PlugInIVQR.from_formula("y ~ d | z" + " | g" * (share < 1), columns)
    with pytest.warns(IdentificationWarning, match="full-rank.*untreated"):
        results = model.fit(0.25, cov_type="none", grid=40)
    check = results.rank_check
    assert check["violated"].tolist() == [True, False]
    assert 0.7 < check.loc["y0", "lower"] < check.loc["y0", "upper"] < 1.5
    assert ("'g' above" in check.loc["y0", "among"]) == (share < 1)
    # Never-takers put 0.4 there, less the 0.09 that lies there anyway, out of 0.6.
    assert check.loc["y0", "fall"] == pytest.approx(0.52, abs=0.15)


def test_weak_and_absent_first_stages(data):
    with pytest.warns(WeakInstrumentWarning):
        fit("y ~ d | g", data)
    twice = pd.concat([data.assign(on=0), data.assign(on=1)])
    with pytest.raises(IdentificationError, match="no compliers"):
        fit("y ~ d | on", twice)


def test_groups_without_overlap_or_without_compliers_warn(data):
    data = data.assign(on=1.0 * (data["w"] > 0), rare=1.0 * (np.arange(len(data)) < 400))
    with pytest.warns(IdentificationWarning) as caught:
        results = fit("y ~ d | on | rare", data.assign(on=data["on"] * (1 - data["rare"])))
    assert any("fix the instrument for 10.0%" in str(each.message) for each in caught)
    assert np.isfinite(results.params).all(axis=None)
    with pytest.warns(IdentificationWarning, match="For 10% of rows the instrument barely"):
        results = fit("y ~ d | on | rare", data.assign(d=data["d"] * (1 - data["rare"])))
    assert np.isfinite(results.params).all(axis=None)
