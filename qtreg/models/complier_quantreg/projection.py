"""Complier weights made non-negative, by a regression on the outcome and the controls.

    E[kappa | y, D, X] = 1 - D (1 - nu) / (1 - p) - (1 - D) nu / p,    nu = E[Z | y, D, X]

This is the probability that the row is a complier (Abadie, Angrist and Imbens 2002).
"""

import numpy as np

from qtreg._typing import FloatArray, IntArray
from qtreg._weighted import weighted_quantiles
from qtreg.errors import OptionError
from qtreg.models.shared.compliers.ranks import rank_hats
from qtreg.models.shared.compliers.sample import ComplierSample
from qtreg.smoothers.projection import Projection, basis_with_constant

_ROWS_PER_COLUMN = 20
_MOST_PIECES = 12
_MOST_PIECES_IN_PRODUCTS = 2
# A weight below this is zero but for rounding.
_NO_WEIGHT = 1e-9


def kappa(d: FloatArray, z: FloatArray, p: FloatArray) -> FloatArray:
    """Return the weights of Abadie, Angrist and Imbens (2002), whose mean picks out compliers."""
    return 1 - d * (1 - z) / (1 - p) - (1 - d) * z / p


class ProjectedKappa:
    """Estimates of E[kappa | y, d, x], the probability that a row is a complier.

    With the user's ``terms`` the instrument is regressed on them in each treatment arm, as Abadie,
    Angrist and Imbens (2002) do. By default kappa itself is regressed, on a series.
    """

    def __init__(self, sample: ComplierSample, terms: FloatArray | None) -> None:
        self._d = sample.d
        self._z = sample.z
        self._by_instrument = terms is not None
        if terms is not None and sample.everyone_complies:
            raise OptionError(
                "projection has no effect when the treatment is its own instrument, since no "
                "weight is negative. Drop it."
            )
        self._arms = []
        for arm in (0, 1):
            rows = np.flatnonzero(sample.d == arm)
            # Where no one defies the assignment, every row is a complier.
            if (sample.z[rows] != arm).any():
                basis = _series(sample, rows) if terms is None else terms[rows]
                self._arms.append((rows, Projection(basis_with_constant(basis))))
        self.width = max((model.basis.shape[1] for _, model in self._arms), default=0)

    def __call__(self, p: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the estimates under these row weights, with zero in place of a negative one."""
        fitted = self._z.copy() if self._by_instrument else kappa(self._d, self._z, p)
        for rows, model in self._arms:
            if weights[rows].any():
                fitted[rows] = model.fitted_values(fitted[rows], weights[rows])
        fitted = kappa(self._d, fitted, p) if self._by_instrument else fitted
        return np.where(fitted > _NO_WEIGHT, fitted, 0.0)


def _series(sample: ComplierSample, rows: IntArray) -> FloatArray:
    """Return the controls, a spline in the rank of the outcome's residual, and their products.

    The bias is the product of the series' errors in approximating the weights and the quantile
    regression's scores, and those are controls times a step in the residual.
    """
    y = sample.y[rows]
    weights = sample.design.weights[rows]
    x = basis_with_constant(sample.design.controls[rows])
    winsorised = y.clip(*weighted_quantiles(y, weights, (0.01, 0.99)))
    residuals = y - Projection(x).fitted_values(winsorised, weights)
    # Equal rows must keep equal ranks, whatever the rounding.
    residuals = (residuals / (winsorised.std() or 1.0)).round(9)
    pieces = min(round(len(rows) ** 0.25), _MOST_PIECES)
    columns = [x, rank_hats(residuals, weights, pieces).toarray()]
    pieces = min(len(rows) // (_ROWS_PER_COLUMN * x.shape[1]) - 1, _MOST_PIECES_IN_PRODUCTS)
    if pieces > 0:
        coarse = rank_hats(residuals, weights, pieces).toarray()
        columns += [x[:, 1:] * hat[:, None] for hat in coarse.T[1:]]
    return np.hstack(columns)
