"""The shortcuts of the stacked regression, against the same steps on all copies of the rows."""

import numpy as np
import pytest

from qtreg._fast.copies import CopiesLP, CopiesMoments
from qtreg.inference.moments import Moments
from qtreg.matrix.dense import DenseMatrix
from qtreg.solvers.quantile_lp import QuantileLP

SIZE = 700


@pytest.mark.parametrize("tied", [False, True])
def test_leaving_out_copies_without_weight_changes_no_residual(tied):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(SIZE), rng.integers(3, size=(SIZE, 2))])
    y = x[:, 1] + 3 * rng.standard_normal(SIZE)
    y = y.round() if tied else y
    nu = rng.choice([0, 0.5, 1], SIZE)
    weights = np.array([1 - nu, nu])
    lp = CopiesLP(y, x, np.ones(SIZE), weights > 0)
    coef, residuals = lp.solve(2.0, weights, 0.5, None)

    whole = QuantileLP(np.vstack([x, x])).reweighted(weights.ravel())
    expected = whole.solve(np.concatenate([y, y - 2]), 0.5)
    np.testing.assert_allclose(coef, expected.coef, atol=1e-10)
    np.testing.assert_allclose(residuals.ravel(), expected.residuals, atol=1e-9)
    np.testing.assert_array_equal(residuals.ravel() == 0, np.abs(expected.residuals) < 1e-9)


def test_the_jacobian_is_that_of_all_copies():
    rng = np.random.default_rng(0)
    columns = rng.standard_normal((5, SIZE))
    stacked = DenseMatrix(np.vstack([columns.T, columns.T]))
    weights, densities = rng.random((2, 2 * SIZE))
    expected = Moments(stacked, stacked, weights).jacobian(densities)
    found = CopiesMoments(stacked, columns, weights).jacobian(densities)
    np.testing.assert_allclose(found, expected, atol=1e-10)
