"""Linear quantile moments, which every linear estimator here sets to zero.

    g(b) = sum w psi(y - R'b) P,    psi(e) = q - 1{e < 0}

R holds the regressors and P the instruments. P = R gives the quantile regression of Koenker and
Bassett (1978). With the treatment replaced by its instruments, g is the sample form of equation (5)
in Chernozhukov and Hansen (2001).

At e = 0 the check loss has a kink, and any score in [q - 1, q] is a subgradient. With a continuous
outcome as many rows lie there as there are coefficients, but ties in the outcome can put many.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from qtreg._jit import compiled, plain
from qtreg._rows import ALL, Rows, row_blocks
from qtreg._typing import FloatArray
from qtreg.inference.density import Density
from qtreg.matrix.base import DesignMatrix

_WIDE = 64


class Sides(NamedTuple):
    """The weight below a fit, on it and in all, and the number of rows on it."""

    below: float
    tied: float
    total: float
    rows_on_fit: float

    @classmethod
    def of(cls, residuals: FloatArray, weights: FloatArray) -> "Sides":
        """Measure a block of rows."""
        return cls(*_sum_sides(residuals, weights))

    def tied_score(self, q: float) -> float:
        """Return the one score for all rows on the fit that brings sum w psi nearest to zero."""
        untied = q * (self.total - self.tied) - self.below
        return q if self.tied == 0 else float(min(max(-untied / self.tied, q - 1), q))


def tied_score(residuals: FloatArray, weights: FloatArray, q: float) -> float:
    """Return the score of the rows on the fit, given all the rows."""
    return Sides.of(residuals, weights).tied_score(q)


def scores_with_ties(residuals: FloatArray, q: float, tied: float) -> FloatArray:
    """Return psi at some of the rows, given the ``tied_score`` of them all."""
    return np.where(residuals == 0, tied, q - (residuals < 0))


def quantile_scores(residuals: FloatArray, weights: FloatArray, q: float) -> FloatArray:
    """Return psi at all the rows. Residuals on the fit must be exactly zero."""
    return scores_with_ties(residuals, q, tied_score(residuals, weights, q))


def smoothed_scores(residuals: FloatArray, q: float, half_width: FloatArray | float) -> FloatArray:
    """Return psi with its step replaced by a straight ramp from -half_width to half_width."""
    return q - np.clip((1 - residuals / half_width) / 2, 0, 1)


@compiled
def _sum_sides(residuals: FloatArray, weights: FloatArray) -> tuple[float, float, float, float]:
    below = tied = total = count = 0.0
    for i in range(len(residuals)):
        below += weights[i] * (residuals[i] < 0.0)
        tied += weights[i] * (residuals[i] == 0.0)
        total += weights[i]
        count += 1.0 if residuals[i] == 0.0 else 0.0
    return below, tied, total, count


class Moments:
    """Regressors R, instruments P and weights w, for any outcome.

    P should be roughly orthonormal; only its span matters. ``is_orthonormal`` says that it is
    exactly so under these weights, which spares a pass over the rows.
    """

    def __init__(
        self,
        regressors: DesignMatrix,
        instruments: DesignMatrix,
        weights: FloatArray,
        is_orthonormal: bool = False,
    ) -> None:
        self._is_orthonormal = is_orthonormal
        self.regressors = regressors
        self.instruments = instruments
        self.weights = weights

    def at(self, residuals: FloatArray, q: float) -> "Block":
        """Return all the rows at one fit, as one block."""
        return Block(self, q, residuals, self.weights)

    def total(self, scores: FloatArray) -> FloatArray:
        """Return g = sum w psi P, given each row's score psi."""
        return self.instruments.transpose_multiply(self.weights * scores)

    def scores(self, residuals: FloatArray, q: float) -> FloatArray:
        """Return psi at all the rows. Residuals on the fit must be exactly zero."""
        return quantile_scores(residuals, self.weights, q)

    def contributions(self, bread: FloatArray, scores: FloatArray, rows: Rows = ALL) -> FloatArray:
        """Return some rows' parts of ``bread`` times g, given the scores of all rows."""
        return self.instruments.multiply(bread.T, rows) * (self.weights * scores)[rows, None]

    def jacobian(self, densities: FloatArray) -> FloatArray:
        """Return J = sum w f P R', given each row's density f of its residual at zero."""
        rows = np.flatnonzero(densities != 0)
        is_sparse = self.regressors.has_cheap_gram or self.regressors.effects is not None
        if is_sparse or 2 * len(rows) > len(densities):
            return self.instruments.cross(self.regressors, self.weights * densities)
        # Most rows lie outside the kernel.
        jacobian = np.zeros((self.instruments.shape[1], self.regressors.shape[1]))
        for block in row_blocks(len(rows), len(jacobian), in_cache=len(jacobian) < _WIDE):
            jacobian += self.jacobian_of(rows[block], densities[rows[block]])
        return jacobian

    def jacobian_of(self, rows: Rows, densities: FloatArray) -> FloatArray:
        """Return the part of J that comes from a few rows, given their densities."""
        weighted = self.regressors.rows(rows) * (self.weights[rows] * densities)[:, None]
        return self.instruments.rows(rows).T @ weighted

    @cached_property
    def equal_weights(self) -> bool:
        """Whether psi^2 has the mean q (1 - q). Unequal weights may depend on the outcome."""
        return bool(self.weights.min() == self.weights.max())

    @cached_property
    def meat_root(self) -> FloatArray:
        """A square root of sum w^2 P P', for equal weights."""
        size, width = self.instruments.shape
        gram = size * np.eye(width) if self._is_orthonormal else self.instruments.gram()
        root, singular = lapack.dpotrf(gram, lower=True)
        if singular:
            values, vectors = np.linalg.eigh(gram)
            root = vectors * np.sqrt(np.maximum(values, 0))
        return self.weights[0] * root


@dataclass(eq=False)
class Block:
    """Some ``rows`` of the moments at one fit. Every sum in the sandwich is a function of this.

    Attributes
    ----------
    residuals, weights
        Those of the block's rows. Residuals on the fit are exactly zero.
    behind_jacobian
        The moments and the densities from which the latest ``jacobian`` was made.
    """

    moments: Moments
    q: float
    residuals: FloatArray
    weights: FloatArray
    rows: Rows | None = None
    behind_jacobian: tuple[Moments, FloatArray] = field(init=False)

    def densities(self, density: Density, bandwidth: float) -> FloatArray:
        """Return each row's f = K(e / h) / h."""
        densities = np.empty(len(self.residuals))
        for some in row_blocks(len(densities), 4):
            densities[some] = density.at_zero(self.residuals[some], bandwidth)
        return densities

    def reported(self, densities: FloatArray) -> tuple[Moments, FloatArray]:
        """Return the moments of the coefficients that are reported, and the f in their Jacobian."""
        return self.moments, densities

    def jacobian(self, densities: FloatArray) -> FloatArray:
        """Return the block's part of J = sum w f P R'."""
        moments, densities = self.behind_jacobian = self.reported(densities)
        if self.rows is None:
            return moments.jacobian(densities)
        return moments.jacobian_of(self.rows, densities)


class QuantileMoments(Moments):
    """The moments of one outcome."""

    def __init__(
        self,
        y: FloatArray,
        regressors: DesignMatrix,
        instruments: DesignMatrix,
        weights: FloatArray,
        is_orthonormal: bool = False,
    ) -> None:
        super().__init__(regressors, instruments, weights, is_orthonormal)
        self.y = y

    def residuals(self, coef: FloatArray, rows: Rows = ALL) -> FloatArray:
        """Return y - R'b, exactly zero in the rows that the fit passes through."""
        fitted = self.regressors.multiply(coef, rows)
        _subtract_from(self.y[rows], fitted, self._typical_outcome)
        return fitted

    def residual_table(self, params: FloatArray, rows: Rows) -> FloatArray:
        """Return the ``residuals`` of each column of coefficients, as columns by rows."""
        table = np.ascontiguousarray(self.regressors.multiply(params, rows).T)
        y = self.y[rows]
        for fitted in table:
            _subtract_from(y, fitted, self._typical_outcome)
        return table

    def rows_on_fit(self, params: FloatArray) -> FloatArray:
        """Count the rows on the fit for each column of coefficients, in one pass over the rows."""

        def count(rows: slice) -> FloatArray:
            weights = plain(self.weights[rows])
            table = self.residual_table(params, rows)
            return np.array([Sides.of(each, weights).rows_on_fit for each in table])

        return self.regressors.explicit.sum_blocks(count, params.shape[1:])

    @cached_property
    def _typical_outcome(self) -> float:
        sizes = np.abs(self.y[:: len(self.y) // 1000 + 1])
        return float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0


@compiled
def _subtract_from(y: FloatArray, fitted: FloatArray, typical: float) -> None:
    """Turn fitted values into residuals, which are zero within rounding."""
    for i in range(len(y)):
        residual = y[i] - fitted[i]
        is_on_fit = abs(residual) <= 1e-11 * typical + 1e-13 * abs(y[i])
        fitted[i] = 0.0 if is_on_fit else residual
