"""The working model's figures, against exact results for least squares."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qtreg.inference.clusters import Clusters
from qtreg.inference.dependence import INDEPENDENT
from qtreg.inference.leverage import Leverage
from qtreg.matrix.absorbed import with_effects
from qtreg.matrix.effects import FixedEffects
from qtreg.solvers.orthonormal import orthonormal


def model(columns, y, effects=None, weights=None):
    weights = np.ones(len(y)) if weights is None else weights
    return Leverage(orthonormal(with_effects(columns, effects), weights), y)


def test_a_mean_of_equal_clusters_is_students_problem():
    groups = np.repeat(np.arange(8), 5)
    y = np.random.default_rng(0).normal(size=40)
    found = model(np.ones((40, 1)), y).reliability(Clusters(pd.Series(groups), "g"))
    # The sandwich already has G / (G - 1).
    assert_allclose([found.factors, found.df, found.units], [[[1]], [[7]], [[8]]])


def test_pairs_leave_half_of_the_variance_in_the_residuals():
    rows = np.arange(60)
    y = np.random.default_rng(0).normal(size=60)
    found = model(1.0 * (rows % 2)[:, None], y, FixedEffects([rows // 2])).reliability(INDEPENDENT)
    assert_allclose([found.factors, found.df], [[[60 / 29]], [[29]]])


def test_leverages_are_the_diagonal_of_the_hat_matrix():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(6), [2, 3, 4, 5, 6, 10])
    x = rng.lognormal(size=(30, 2))
    weights = rng.lognormal(size=30)
    full = np.hstack([x, np.eye(6)[groups]])
    hat = full @ np.linalg.solve((full.T * weights) @ full, full.T * weights)
    absorbed = model(x, x[:, 0], FixedEffects([groups]), weights)
    written = model(full, x[:, 0], weights=weights)
    assert_allclose(absorbed.leverages, hat.diagonal())
    assert_allclose(written.retained, ((np.eye(30) - hat) ** 2).sum(axis=1))
    assert_allclose(absorbed.fitted(weights), hat @ weights)


@pytest.mark.parametrize("treated", [3, 10])
def test_the_corrected_variance_is_unbiased_and_no_noisier_than_its_degrees_say(treated):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(30), rng.integers(2, 20, 30))
    x = np.column_stack([groups < treated, np.ones(len(groups)), rng.normal(size=len(groups))])
    errors = rng.normal(size=(len(groups), 4000)) + rng.normal(size=(30, 4000))[groups]
    loadings = np.linalg.pinv(x)
    totals = np.eye(30)[groups].T @ (loadings[0, :, None] * (errors - x @ loadings @ errors))
    found = model(x, errors[:, 0]).reliability(Clusters(pd.Series(groups), "g"))
    variances = found.factors[0, 0] * 30 / 29 * (totals**2).sum(axis=0)
    assert variances.mean() == pytest.approx((loadings[0] @ errors).var(), rel=0.1)
    simulated = 2 * variances.mean() ** 2 / variances.var()
    assert 0.7 * simulated < found.df[0, 0] < 1.15 * simulated
