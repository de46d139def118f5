"""The arithmetic of influence, against the same arithmetic on arrays."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qtreg.inference.clusters import Clusters
from qtreg.inference.dependence import INDEPENDENT
from qtreg.inference.influence import side_by_side, stored_influence

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(2, 60, 3, 4))
BY_QUANTILE = RNG.normal(size=4)
GRADIENTS = RNG.normal(size=(2, 3, 4))
LOADINGS = RNG.normal(size=(2, 5, 3, 4))
ODD = np.arange(60) % 2 == 1
TOWNS = np.arange(60) % 7

a, b = stored_influence(A), stored_influence(B)
EXPRESSIONS = {
    "sum": (2 * a - b, 2 * A - B),
    "scaled": (BY_QUANTILE * a, BY_QUANTILE * A),
    "terms": (a[[2, 0]] - b[[1, 1]], A[:, [2, 0]] - B[:, [1, 1]]),
    "delta": (a.combined(GRADIENTS), np.einsum("itc,ftc->ifc", A, GRADIENTS)),
    "across": (a.combined(LOADINGS), np.einsum("itc,fdtc->ifd", A, LOADINGS)),
    "among": (stored_influence(A[ODD]).among(np.flatnonzero(ODD), 60), A * ODD[:, None, None]),
    "joined": (side_by_side([stored_influence(A[:, :, [j]]) for j in range(4)]), A),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_an_expression_has_the_rows_and_covariances_of_its_array(name):
    influence, values = EXPRESSIONS[name]
    influence = pickle.loads(pickle.dumps(influence))
    assert_allclose(influence.whole(), values)
    terms, columns, units = np.array([1, 0]), np.array([3, 1]), np.ones(values.shape[1])
    flat = values[:, terms][:, :, columns].reshape(60, -1)
    totals = pd.DataFrame(flat).groupby(TOWNS).sum().to_numpy()
    clusters = Clusters(pd.Series(TOWNS), "town")
    assert_allclose(influence.covariance(terms, columns, INDEPENDENT, units), flat.T @ flat)
    assert_allclose(
        influence.covariance(terms, columns, clusters, units), totals.T @ totals * 7 / 6
    )
    assert_allclose(influence.variances(INDEPENDENT, units), (values**2).sum(axis=0))


def test_a_nan_spoils_only_the_combinations_that_it_enters():
    values = A.copy()
    values[:, 1] = np.nan
    variances = stored_influence(values)[[0, 1]].variances(INDEPENDENT, np.ones(2))
    assert np.isfinite(variances[0]).all()
    assert np.isnan(variances[1]).all()
