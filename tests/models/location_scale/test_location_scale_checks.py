"""What the location-scale model warns of, tests and refuses. Any other warning fails a test."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qtreg
from benchmarks.calibration import location_scale as designs
from benchmarks.calibration.location_scale import QUANTILES
from qtreg import LocationScaleQR


def fit(design, size, options=None, **settings):
    formula, data, *_ = design(size, np.random.default_rng(0), **settings)
    return LocationScaleQR.from_formula(formula, data).fit(QUANTILES, **options or {})


def warned(design, size, options=None, **settings):
    with pytest.warns(qtreg.QtregWarning) as caught:
        results = fit(design, size, options, **settings)
    return results, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("design", "settings"),
    [
        (designs.cross_section, {"law": "t(5)"}),
        (designs.cross_section, {"strength": 1.0, "instruments": 3}),
        (designs.panel, {"periods": 100}),
        (designs.panel, {"periods": 10, "stretch": 0.0}),
    ],
)
def test_a_sound_fit_is_quiet_and_passes_its_test(design, settings):
    assert fit(design, 3000, **settings).specification_test().pvalue > 0.001


@pytest.mark.parametrize("formula", ["y ~ d + x", "y ~ d | z + x", "y ~ d + x + fe(g)"])
def test_a_changed_shape_is_rejected(formula):
    results, text = warned(designs.changed_shape, 4000, bend=1.0, formula=formula)
    assert "reject the location-scale model for 'd'" in text
    test = results.specification_test("d")
    assert test.df == 5
    assert test.pvalue < 1e-4


@pytest.mark.parametrize(
    ("design", "settings", "expected"),
    [
        (designs.convex_scale, {}, "scale is negative"),
        (designs.cross_section, {"law": "Cauchy"}, "heavy tails"),
        (designs.cross_section, {"strength": 0.02}, "instruments are weak"),
        (designs.cross_section, {"strength": 0.5, "instruments": 80}, "80 instruments"),
        (designs.panel, {"periods": 2}, "groups of two"),
        (designs.panel, {"periods": 5}, "Use bias_correction='jackknife'"),
    ],
)
def test_a_broken_design_warns(design, settings, expected):
    assert expected in warned(design, 4000, **settings)[1]


def test_negative_scales_are_counted():
    results, text = warned(designs.convex_scale, 2000)
    fitted = results.fittedvalues
    assert f"negative in {(fitted[0.9] < fitted[0.1]).sum()} rows" in text


def test_halves_of_two_rows_give_errors_and_a_warning():
    results, text = warned(designs.panel, 4000, designs.JACKKNIFE, periods=4)
    assert "jackknife cannot remove" in text
    assert (results.bse > 0).all(axis=None)
    with pytest.raises(qtreg.UnavailableError, match="under 6 rows"):
        results.specification_test()


def test_the_bias_behind_the_warning_is_the_true_one():
    results, _ = warned(designs.panel, 120_000, periods=6)
    bias = results._record.live.estimate.panel_bias()
    truth = 1 + designs.LAWS["normal"].ppf(QUANTILES)
    # The estimates' own errors are about 0.03, and the bias at the outer deciles is 0.33.
    assert_allclose(bias.biases[0], results.params.loc["d"] - truth, atol=0.1)
    with pytest.warns(qtreg.InferenceWarning, match="can reject a true model"):
        results.specification_test()


def test_moments_without_a_root_are_not_passed_off_as_solved():
    # The instrument triples the spread, which no scale that is linear in d can do.
    rng = np.random.default_rng(0)
    z = np.arange(4000) % 2
    d = rng.random(4000) < 0.4 + 0.2 * z
    y = (1 + 2 * z) * rng.standard_normal(4000)
    with pytest.warns(qtreg.ConvergenceWarning, match="positive scale"):
        results = LocationScaleQR(y, np.ones(4000), d, z).fit()
    assert not results.converged
    with pytest.raises(qtreg.UnavailableError, match="did not converge"):
        results.specification_test()


@pytest.mark.parametrize(
    ("formula", "options", "error", "cure"),
    [
        ("y ~ d | z + x + fe(g)", {}, qtreg.FormulaError, "Use IVQR"),
        ("y ~ d", {"bias_correction": "jackknife"}, qtreg.OptionError, r"fe\(g\)"),
        ("y ~ d", {"bias_corection": None}, qtreg.OptionError, "bias_correction"),
        ("I(2 * x + d) ~ d + x", {}, qtreg.IdentificationError, "exactly"),
        ("y ~ d | z | 0 + x", {}, qtreg.IdentificationError, "intercept"),
    ],
)
def test_refusals_name_the_cure(formula, options, error, cure):
    data = designs.changed_shape(400, np.random.default_rng(0), 0.0).data
    with pytest.raises(error, match=cure):
        LocationScaleQR.from_formula(formula, data).fit(**options)
