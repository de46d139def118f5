"""The small-sample law of the robust tests and sets."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qtreg

pytestmark = pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")


def experiment(sizes, offered):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(len(sizes)), sizes)
    z = np.isin(g, offered).astype(float)
    u, v = rng.standard_normal((2, len(g)))
    d = (2.4 * z + 0.5 * u + 0.87 * v > 1.2).astype(float)
    y = d + 0.5 * rng.standard_normal(len(sizes))[g] + u
    return pd.DataFrame({"g": g, "z": z, "d": d, "y": y, "half": z * (rng.random(len(g)) < 0.5)})


FEW_OFFERED = experiment([12] * 60, range(6))
AMPLE = experiment([4] * 600, range(300))


def both_fits(name, data, formula="y ~ d | z", **options):
    model = getattr(qtreg, name).from_formula(formula, data)
    return [
        model.fit(cov_type="cluster", cov_kwds={"groups": "g", "small_sample": each}, **options)
        for each in (False, True)
    ]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("IVQR", {}),
        ("LATE", {}),
        ("LocalQTE", {"q": 0.5}),
        ("MisclassifiedIVQR", {"q": 0.5, "rates": (0, 0)}),
    ],
)
def test_sets_widen_only_where_few_clusters_carry_the_effect(name, options):
    def widening(data):
        fits = both_fits(name, data, **options)
        textbook, corrected = (np.ptp(each.conf_set().intervals) for each in fits)
        return corrected / textbook

    assert 1.15 < widening(FEW_OFFERED) < 3
    assert widening(AMPLE) == pytest.approx(1, abs=0.02)


def test_a_set_is_not_unbounded_just_because_one_cluster_is_large():
    data = experiment([400, 300] + [15] * 30, range(0, 32, 2))
    corrected = both_fits("LocalQTE", data, q=0.5)[1].conf_set()
    assert corrected.is_bounded
    assert 1 in corrected


def test_the_robust_test_has_the_law_of_a_difference_of_two_means():
    fits = both_fits("IVQR", FEW_OFFERED)
    textbook, corrected = (each.conf_set(at=0.5) for each in fits)
    # Each cluster's share of the variance, and what its residuals keep of it.
    shares = np.repeat([1 / 6**2, 1 / 54**2], [6, 54])
    kept = shares * np.repeat([5 / 6, 53 / 54], [6, 54])
    factor = shares.sum() / kept.sum() * 59 / 60
    assert corrected.statistic == pytest.approx(textbook.statistic / factor)
    assert 5 < corrected.df_denom < 8
    assert corrected.pvalue == pytest.approx(stats.f.sf(corrected.statistic, 1, corrected.df_denom))
    assert textbook.pvalue == pytest.approx(stats.chi2.sf(textbook.statistic, 1))


def test_the_first_stage_keeps_its_statistic_and_takes_the_degrees_of_freedom():
    textbook, corrected = (each.first_stage.loc["d"] for each in both_fits("LATE", FEW_OFFERED))
    assert corrected.f_statistic == textbook.f_statistic
    assert stats.f.sf(corrected.f_statistic, 1, 8) < corrected.p_value
    assert corrected.p_value < stats.f.sf(corrected.f_statistic, 1, 5)


def test_the_tests_of_several_instruments_take_the_factor():
    fits = both_fits("IVQR", FEW_OFFERED, "y ~ d | z + half | 1")
    textbook, corrected = (each.conf_set(at=3.0) for each in fits)
    factor = textbook.statistic / corrected.statistic
    assert factor == pytest.approx(6 / 5, rel=0.05)
    assert corrected.pvalue == pytest.approx(stats.chi2.sf(corrected.statistic, 2))
    textbook, corrected = (each.overid_test() for each in fits)
    assert textbook.statistic / corrected.statistic == pytest.approx(factor)
