import warnings

import numpy as np
import pandas as pd
import pytest

import qtreg
from qtreg import IVQR, QuantReg
from tests.oracles import check_loss, highs

TOP = 1.5
QUARTILES = [0.25, 0.5, 0.75]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(19)
    x, error, taste, z2 = rng.standard_normal((4, 2000))
    z = rng.integers(2, size=2000)
    d = (2 * z - 1 + 0.6 * error + 0.8 * taste > 0) * 1.0
    latent = d + 1.5 * x + error
    frame = pd.DataFrame({"latent": latent, "d": d, "z": z, "z2": z2, "x": x})
    firm = rng.integers(50, size=2000)
    return frame.assign(y=latent.clip(max=TOP), firm=firm, w=rng.uniform(0.5, 2, 2000))


def kept(results, column=0):
    return results._record.live.estimate.parts[column].kept


@pytest.mark.parametrize("q", QUARTILES)
def test_the_fit_is_highs_on_the_uncensored_outcomes_of_the_rows_kept(data, q):
    results = QuantReg.from_formula("y ~ d + x", data, weights="w").fit(q, censoring=(None, TOP))
    rows = data[kept(results)]
    matrix = rows[["d", "x"]].assign(one=1).to_numpy()
    least = highs(matrix, rows["latent"].to_numpy(), q, rows["w"].to_numpy())[1]
    fitted = results.predict(rows)
    assert check_loss(rows["latent"] - fitted, q, rows["w"]) == pytest.approx(least, rel=1e-10)
    assert fitted.max() < TOP
    assert len(rows) > 0.93 * (results.fittedvalues < TOP).sum()
    assert f"{len(rows):,} at {q}" in results.notes[0]


@pytest.mark.parametrize("effects", ["", " + fe(firm)"])
def test_instrumented_fits_find_the_truth_and_the_latent_errors(data, effects):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    results = IVQR.from_formula(f"y ~ d | z + x{effects}", data).fit(
        0.5, censoring=(None, TOP), **options
    )
    assert abs(results.params["d"] - 1) < 2 * results.bse["d"]
    assert 1 in results.conf_set()
    rows = data[kept(results)]
    assert results.predict(rows.assign(d=1)).max() < TOP
    seen = IVQR.from_formula(f"latent ~ d | z + x{effects}", rows).fit(0.5, **options)
    assert results.bse["d"] == pytest.approx(seen.bse["d"], rel=0.1)
    assert results.params["d"] == pytest.approx(seen.params["d"], abs=0.1 * seen.bse["d"])


@pytest.mark.parametrize(("model", "formula"), [(QuantReg, "d + x"), (IVQR, "d | z + x")])
def test_distant_limits_give_the_plain_fit(data, model, formula):
    built = model.from_formula(f"latent ~ {formula}", data)
    plain, limited = (built.fit(QUARTILES, censoring=each) for each in (None, (-100, 100)))
    pd.testing.assert_frame_equal(limited.to_frame(), plain.to_frame())
    pd.testing.assert_frame_equal(limited.cov_params(), plain.cov_params())


@pytest.mark.parametrize("cov_type", ["robust", "iid"])
def test_fitted_densities_are_those_of_the_uncensored_outcomes(data, cov_type):
    options = {"cov_type": cov_type, "cov_kwds": {"density": "fitted"}}
    latent = QuantReg.from_formula("latent ~ d + x", data)
    plain, limited = (latent.fit(censoring=each, **options) for each in (None, (-100, 100)))
    pd.testing.assert_series_equal(limited.bse, plain.bse)
    results = QuantReg.from_formula("y ~ d + x", data).fit(censoring=(None, TOP), **options)
    seen = QuantReg.from_formula("latent ~ d + x", data[kept(results)]).fit(**options)
    np.testing.assert_allclose(results.bse, seen.bse, rtol=0.05)


def test_a_floor_mirrors_a_ceiling_and_limits_may_vary_by_row(data):
    top = QuantReg.from_formula("y ~ d + x", data).fit(0.3, censoring=(None, TOP))
    moved = data.assign(y=data["x"] - data["y"], floor=data["x"] - TOP).sample(
        frac=1, random_state=0
    )
    floor = QuantReg.from_formula("y ~ d + x", moved).fit(0.7, censoring=("floor", None))
    np.testing.assert_allclose([0, 0, 1] - floor.params, top.params, atol=0.3 * top.bse.min())
    assert "by row" in str(floor.summary())


def test_a_quantile_beyond_the_limit_is_not_estimated(data, tmp_path):
    flat = data.assign(y=(data["latent"] - 1.5 * data["x"]).clip(upper=1.2))
    model = IVQR.from_formula("y ~ d | z", flat)
    with pytest.warns(qtreg.IdentificationWarning, match="Not identified at q = 0.9:"):
        results = model.fit(
            [0.25, 0.9], censoring=(None, 1.2), cov_type="bootstrap", cov_kwds={"reps": 20}
        )
    assert results.params[0.9].isna().all()
    assert results.converged.tolist() == [True, False]
    assert results.conf_set()[0.9].intervals == qtreg.ConfidenceSet([(-np.inf, np.inf)]).intervals
    results.save(tmp_path / "fit.qtreg")
    assert qtreg.load(tmp_path / "fit.qtreg").failed_draws == results.failed_draws == 0
    assert abs(results.params.loc["d", 0.25] - 1) < 2 * results.bse.loc["d", 0.25]


def test_rearranging_leaves_a_quantile_without_an_estimate_in_its_place(data):
    model = QuantReg.from_formula("y ~ x", data.assign(y=(data["z2"] + data["x"] / 9).clip(0)))
    with pytest.warns(qtreg.IdentificationWarning, match="Not identified at q = 0.1:"):
        results = model.fit([0.8, 0.1, 0.7], censoring=(0, None))
    # The two fitted lines cross on one side or the other.
    rows = pd.DataFrame({"x": [-1e4, 0, 1e4, np.nan]})
    plain, rearranged = (results.predict(rows, rearrange=each) for each in (False, True))
    assert (plain[0.7] > plain[0.8]).any()
    assert rearranged[0.1].isna().all()
    np.testing.assert_array_equal(rearranged[0.7], plain.min(axis=1))
    np.testing.assert_array_equal(rearranged[0.8], plain.max(axis=1))


@pytest.mark.parametrize(("rich", "unknown"), [(2, 1), (0, 3)])
def test_a_category_beyond_the_limit_loses_only_what_rests_on_it(data, rich, unknown):
    job = data["firm"] % 3
    wide = data.assign(job=job, y=(data["latent"] + 20 * (job == rich)).clip(upper=TOP))
    with pytest.warns(qtreg.IdentificationWarning, match=r"coefficients of.*C\(job\)"):
        results = IVQR.from_formula("y ~ d | z + x + C(job)", wide).fit(censoring=(None, TOP))
    assert results.params.isna().sum() == results.bse.isna().sum() == unknown
    assert abs(results.params["d"] - 1) < 2 * results.bse["d"]
    assert results.fittedvalues[job == rich].isna().all()


def test_a_long_range_of_treatments_is_named_as_the_cause(data):
    dose = data["z2"] + data["d"]
    dose[0] = 30
    model = IVQR.from_formula(
        "y ~ s | z2 + x", data.assign(s=dose, y=(data["x"] + dose + data["w"]).clip(upper=3))
    )
    with pytest.warns(qtreg.IdentificationWarning, match="every value of the treatment"):
        model.fit(censoring=(None, 3))


def test_the_jackknife_bands_tests_and_placebo_follow(data):
    model = IVQR.from_formula("y ~ d | z + z2 | x + fe(firm)", data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qtreg.InferenceWarning)
        results = model.fit([0.4, 0.5], censoring=(None, TOP), bias_correction="jackknife")
        band = results.conf_band()
        assert (band["lower"] < 1).all()
        assert (band["upper"] > 1).all()
        assert results.overid_test()[0.5].pvalue > 0.01
        assert results.ks_test("exogeneity").pvalue < 0.01
    assert results.fixed_effects["firm"].abs().mean().max() < 0.5
    assert IVQR.from_formula("y ~ d | z + x", data).fit(censoring=(None, TOP)).placebo(10).passed


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"censoring": (None, 1.0)}, qtreg.DataError, "lies above its censoring limit"),
        ({"censoring": TOP}, qtreg.OptionError, "pair"),
        ({"censoring": (TOP, 0)}, qtreg.OptionError, "low must lie below high"),
        ({"censoring": (None, "gaps")}, qtreg.DataError, "missing in 1 row"),
        ({"censoring": (None, "y")}, qtreg.DataError, "100.0% of 'y' lies at"),
        ({"censoring": (None, TOP), "method": "smooth"}, qtreg.OptionError, "method='iqr'"),
    ],
)
def test_bad_limits_are_refused(data, options, error, message):
    gaps = np.append(np.nan, np.full(len(data) - 1, TOP))
    with pytest.raises(error, match=message):
        IVQR.from_formula("y ~ d | z + x", data.assign(gaps=gaps)).fit(**options)


def test_the_warning_about_a_ceiling_names_the_option(data):
    with pytest.warns(qtreg.InferenceWarning, match=r"censoring=\(None, 1.5\)"):
        QuantReg.from_formula("y ~ d + x", data).fit(0.75)


def test_agreement_with_powells_estimator_in_r():
    # crq(Curv(y, limit, side) ~ d + x, taus=q, method="Powell") in quantreg 6.1, by quartile.
    from_r = {
        "left": [[0.2491, 0.8756, 1.0391], [0.8744, 1.1259, 1.0051], [1.6332, 1.3166, 0.9594]],
        "right": [[0.2325, 0.9314, 0.9738], [0.8775, 1.1474, 0.957], [1.6266, 1.1175, 0.9495]],
    }
    rng = np.random.default_rng(1)
    for side, theirs in from_r.items():
        x, error = rng.standard_normal((2, 3000))
        d = rng.uniform(size=3000)
        latent = 1 + d + x + (1 + 0.3 * d) * error
        low, high = np.quantile(latent, [0.3, 0.7])
        limits = (low, None) if side == "left" else (None, high)
        model = QuantReg.from_formula("y ~ d + x", {"y": latent.clip(*limits), "d": d, "x": x})
        ours = model.fit(QUARTILES, censoring=limits)
        assert ((ours.params - np.transpose(theirs)) / ours.bse).abs().to_numpy().max() < 0.5
