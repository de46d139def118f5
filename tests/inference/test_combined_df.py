"""Pooled degrees of freedom, against samples of normal groups, whose variances have known laws."""

import numpy as np
import pytest
from scipy import stats

from qtreg.inference.combined_df import combination_df, joint_df

DRAWS = 40_000


@pytest.mark.parametrize(
    ("variances", "df"), [([1, 1], [3, 200]), ([1, 20], [2, 50]), ([9, 1, 1], [4, 30, 30])]
)
def test_the_interval_for_a_sum_of_means_covers(variances, df):
    rng = np.random.default_rng(0)
    variances, df = np.array(variances, dtype=float), np.array(df, dtype=float)
    estimated = rng.chisquare(df, (DRAWS, len(df))) / df @ variances
    ratios = rng.normal(size=DRAWS) * np.sqrt(variances.sum() / estimated)
    (pooled,) = combination_df(variances[None], variances.sum(keepdims=True), df)
    assert 0.94 < (np.abs(ratios) < stats.t.ppf(0.975, pooled)).mean() < 0.97


def test_estimates_that_offset_each_other_do_not_hide_a_small_group():
    parts = np.array([[1e6, 1e6, 0.99], [1e6, 1e6, 0]])
    pooled = combination_df(parts, np.ones(2), np.array([500.0, 500, 2]))
    assert 2 < pooled[0] < 2.1
    assert pooled[1] == 500


@pytest.mark.parametrize("df", [[3] * 12, [2, *[500] * 5], [5, *[np.inf] * 20], [8, 8, 40, 40]])
def test_a_joint_test_of_separate_groups_has_about_its_size(df):
    df = np.array(df, dtype=float)
    ratios = np.random.default_rng(0).standard_t(np.minimum(df, 1e9), (DRAWS, len(df)))
    critical = stats.f.ppf(0.95, len(df), joint_df(np.ones(len(df)), df, len(df)))
    assert 0.025 < ((ratios**2).mean(axis=1) > critical).mean() < 0.06
