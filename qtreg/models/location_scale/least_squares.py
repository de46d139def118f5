"""The location and scale without instruments (Machado and Santos Silva 2019).

b is the least-squares fit of y, and g that of the absolute residuals |e|. Both are means, so fixed
effects are removed by demeaning. With R demeaned and A = w R (R'W R)^-1, a row contributes

    B = A e,    G = A (|e| - e mean(sign e) - s),

where the middle term carries the error in b into |e|.
"""

from functools import cached_property

import numpy as np

from qtreg._rows import Rows
from qtreg._typing import FloatArray, IntArray
from qtreg.data.design import Design
from qtreg.inference.density import Density
from qtreg.models.location_scale.fit import MomentFit, QuantileInfluence
from qtreg.solvers.orthonormal import orthonormal

# A fitted scale has a relative error near sqrt(coefficients / rows). Below this share of that, its
# inverse is noise.
_LEAST_SCALE = 0.4


class LeastSquaresFit(MomentFit):
    """Two least-squares fits."""

    def __init__(self, design: Design, weights: FloatArray) -> None:
        super().__init__(design, weights)
        self._coordinates = orthonormal(design.matrix, weights)
        self.location, fitted = self.regress(design.y)
        self.residuals = design.y - fitted
        self._check_spread(self.residuals)
        self.scale, self.scales = self.regress(np.abs(self.residuals))

    def regress(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the coefficients and the fitted values of one more regression."""
        coefs = self._coordinates.regress(values)
        return coefs, self._coordinates.fitted(coefs)

    def directions(self, rows: Rows) -> FloatArray:
        """Return A, as terms by rows."""
        basis = self._coordinates.matrix.explicit.rows(rows)
        return self._coordinates.inverse @ basis.T * self.shares[rows]

    @cached_property
    def scale_residuals(self) -> FloatArray:
        """The factor on A in G."""
        mean_sign = self.error_shares @ np.sign(self.residuals)
        return np.abs(self.residuals) - mean_sign * self.residuals - self.scales

    def contributions(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        """Return B and G."""
        directions = self.directions(rows)
        return directions * self.residuals[rows], directions * self.scale_residuals[rows]

    def influence(self, quantiles: FloatArray, density: Density) -> QuantileInfluence:
        """Return the influence on the coefficients at some quantiles."""
        return _LeastSquaresInfluence(self, quantiles, density)

    def variation(self, place: int) -> FloatArray:
        """Return a regressor net of the others and of the effects, in a unit near one."""
        row = self._coordinates.inverse[place]
        return self._coordinates.matrix.explicit.multiply(row / np.abs(row).max())

    @cached_property
    def reach(self) -> FloatArray:
        """How far a row's outcome moves the mean of fit / s: its share of the fit of 1 / s."""
        noise = self.mean_scale * np.sqrt(len(self.scale) / self.design.nobs)
        sizes = np.maximum(np.abs(self.scales), _LEAST_SCALE * noise)
        return self.shares * self.regress(self.scales / sizes / sizes)[1]


class _LeastSquaresInfluence(QuantileInfluence):
    """U is independent of R, so the rows near Q are like all rows."""

    _fit: LeastSquaresFit

    def newton_step(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        # Weighting the scores by s cancels the 1 / s in their Jacobian, which leaves f R'W R.
        steps = self._scores(rows, columns) / self._densities[columns, None]
        directions = self._fit.directions(rows)[terms] * self._fit.scales[rows]
        return (directions[:, None] * steps).transpose(2, 0, 1)

    def _mean_move(
        self, rows: Rows, columns: IntArray, location: FloatArray, scale: FloatArray
    ) -> FloatArray:
        fit = self._fit
        moves = np.outer(self.values[columns], fit.reach[rows] * fit.scale_residuals[rows])
        return moves + fit.reach[rows] * fit.residuals[rows]
