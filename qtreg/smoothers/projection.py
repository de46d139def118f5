"""Least squares on a basis or within cells, and the propensity scores fitted that way."""

import numpy as np
from scipy import sparse

from qtreg._rows import Rows, row_blocks
from qtreg._typing import FloatArray, IntArray
from qtreg.smoothers.base import PropensityScore, Regression, RowFunction
from qtreg.solvers.orthonormal import cross_product

_NO_VARIATION = 1e-11


def basis_with_constant(matrix: FloatArray) -> FloatArray:
    """Return independent columns, a constant first, that span a matrix and a constant."""
    centred = matrix - matrix.mean(axis=0)
    centred = centred[:, np.ptp(matrix, axis=0) > 0]
    centred /= np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(matrix))
    variances, axes = np.linalg.eigh(centred.T @ centred / len(matrix))
    kept = variances > _NO_VARIATION
    basis = np.ones((1 + int(kept.sum()), len(matrix)))
    np.matmul((axes[:, kept] / np.sqrt(variances[kept])).T, centred.T, out=basis[1:])
    return basis.T


def with_constant(controls: FloatArray) -> FloatArray:
    """Return controls of full rank as they are if a constant leads, and add one otherwise."""
    leads = controls.shape[1] > 0 and np.ptp(controls[:, 0]) == 0
    return controls if leads else basis_with_constant(controls)


def invert_moments(gram: FloatArray) -> FloatArray:
    """Invert the moments of a basis led by a constant, with no slope where nothing varies."""
    # Centring first keeps the constant out of the pseudo-inverse, so that fits shift with y.
    centring = np.eye(len(gram))
    centring[1:, 0] = -gram[1:, 0] / gram[0, 0]
    variances, axes = np.linalg.eigh(centring @ gram @ centring.T)
    kept = variances > _NO_VARIATION * gram[0, 0]
    half = centring.T @ (axes[:, kept] / np.sqrt(variances[kept]))
    return half @ half.T


class Projection(Regression):
    """Least squares on an orthonormal basis, rows by columns, whose first column is constant."""

    def __init__(self, basis: FloatArray) -> None:
        self.basis = basis

    def totals(self, targets: RowFunction, weights: FloatArray) -> FloatArray:
        """Return the weighted cross products of the basis and the targets."""
        blocks = row_blocks(len(weights))
        return np.asarray(sum((self.basis[r].T * weights[r]) @ targets(r) for r in blocks))

    def inverse(self, weights: FloatArray) -> FloatArray:
        """Return the inverse of the basis's weighted cross products."""
        return invert_moments(cross_product(self.basis, self.basis, weights))

    def regress(self, targets: RowFunction, weights: FloatArray) -> RowFunction:
        """Fit on the rows with weight, and predict at any row."""
        return Combination(self.basis, self.inverse(weights) @ self.totals(targets, weights))

    def transpose_apply(self, row_factors: FloatArray, weights: FloatArray) -> FloatArray:
        """Return S' row_factors, where the smoother matrix S maps targets to predictions."""
        return weights * (self.basis @ (self.inverse(weights) @ (row_factors @ self.basis)))


class Cells(Regression):
    """Means among the rows with equal controls. A cell without weight gets the overall mean."""

    def __init__(self, controls: FloatArray) -> None:
        codes = np.zeros(len(controls), dtype=np.intp)
        for column in controls.T:
            values, places = np.unique(column, return_inverse=True)
            if len(values) > 1:
                codes = np.unique(codes * len(values) + places, return_inverse=True)[1]
        self.codes = codes
        self.count = int(codes.max()) + 1

    def regress(self, targets: RowFunction, weights: FloatArray) -> RowFunction:
        """Fit on the rows with weight, and predict at any row."""
        totals = np.zeros((self.count, targets(slice(0, 1)).shape[1]))
        for rows in row_blocks(len(weights)):
            present, places = np.unique(self.codes[rows], return_inverse=True)
            members = sparse.csc_array((weights[rows], places, np.arange(len(places) + 1)))
            totals[present] += members @ targets(rows)
        sizes = np.bincount(self.codes, weights, self.count)
        empty = sizes == 0
        totals[empty] = totals.sum(axis=0)
        sizes[empty] = sizes.sum()
        return _Lookup(totals / sizes[:, None], self.codes)

    def transpose_apply(self, row_factors: FloatArray, weights: FloatArray) -> FloatArray:
        """Return S' row_factors, where the smoother matrix S maps targets to predictions."""
        sizes, totals = (np.bincount(self.codes, v, self.count) for v in (weights, row_factors))
        shares = totals / np.where(sizes > 0, sizes, 1)
        return weights * (shares[self.codes] + totals[sizes == 0].sum() / sizes.sum())


class ProjectedScore(PropensityScore):
    """The least-squares fit of the instrument: a constant, a linear function or cell means."""

    def __init__(
        self,
        model: Regression,
        regression: Regression,
        z: FloatArray,
        weights: FloatArray,
        label: str,
    ) -> None:
        self._model = model
        self._z = z
        self._weights = weights
        self.regression = regression
        self.label = label
        self.kind = "flexible" if isinstance(model, Cells) else "parametric"
        self.fitted = model.fitted_values(z, weights)

    def refit(self, weights: FloatArray) -> PropensityScore:
        """Fit under other row weights."""
        return ProjectedScore(self._model, self.regression, self._z, weights, self.label)

    def linearise(self, derivatives: RowFunction) -> RowFunction:
        """Project the derivatives, which is exact since a projection is its own adjoint."""
        return Scaled(self._model.regress(derivatives, self._weights), self._z - self.fitted)

    def index_model(self) -> tuple[FloatArray, FloatArray] | None:
        """Return the columns of a linear fit. Cell means leave nothing to test."""
        if not isinstance(self._model, Projection):
            return None
        return self._model.basis, np.ones(len(self.fitted))


class Combination:
    """Linear combinations of a basis, by rows."""

    def __init__(self, basis: FloatArray, coef: FloatArray) -> None:
        self._basis = basis
        self._coef = coef

    def __call__(self, rows: Rows) -> FloatArray:
        """Return the values at some rows."""
        return self._basis[rows] @ self._coef


class Scaled:
    """A function of rows times one factor for each row."""

    def __init__(self, values: RowFunction, factors: FloatArray) -> None:
        self._values = values
        self._factors = factors

    def __call__(self, rows: Rows) -> FloatArray:
        """Return the values at some rows."""
        return self._values(rows) * self._factors[rows, None]


class _Lookup:
    def __init__(self, table: FloatArray, codes: IntArray) -> None:
        self._table = table
        self._codes = codes

    def __call__(self, rows: Rows) -> FloatArray:
        return self._table[self._codes[rows]]
