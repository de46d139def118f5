"""A fitted location and scale, and how each row moves the coefficients that follow from them.

Q solves sum w psi = 0, with psi = q - 1{U < Q}. Let B and G be a row's contributions to b and g,
and f the density of U at Q. A row's contribution to b + g Q is then

    B + Q G + g (w psi / (f sum w) - its part in the mean move of (R'b + Q R'g) / s),

where s is the scale and the mean is taken over the rows with U near Q.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from qtreg._rows import Rows
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg._weighted import weighted_quantiles
from qtreg.data.design import Design
from qtreg.errors import ConvergenceError, IdentificationError
from qtreg.inference.density import Density
from qtreg.inference.influence import Influence

# Beside the mean scale, and beside the outcome.
_ZERO_SCALE = 1e-9
_EXACT_FIT = 1e-13
# It serves a quantile in a gap, as in groups of two rows, whose U is -1 or 1.
_LEAST_DENSITY = 1e-6


class MomentFit(ABC):
    """The location and the scale of a design's outcome, under some weights.

    Attributes
    ----------
    location, scale
        b and g, each followed by its fixed effects.
    residuals, scales
        The outcome less its location, and s.
    shares
        The weights over their sum.
    """

    location: FloatArray
    scale: FloatArray
    residuals: FloatArray
    scales: FloatArray
    converged = True

    def __init__(self, design: Design, weights: FloatArray) -> None:
        self.design = design
        self.shares = weights / weights.sum()

    @abstractmethod
    def contributions(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        """Return B and G, as terms by rows."""

    @abstractmethod
    def influence(self, quantiles: FloatArray, density: Density) -> "QuantileInfluence":
        """Return the influence on the coefficients at some quantiles."""

    @abstractmethod
    def variation(self, place: int) -> FloatArray:
        """Return what identifies one term, net of the other regressors and up to a factor."""

    def reweighted(self, weights: FloatArray) -> Self:
        """Return the fit under other weights."""
        fit = type(self)(self.design, weights)
        if not fit.converged:
            raise ConvergenceError("No location and positive scale solve the moments.")
        return fit

    @property
    def slopes(self) -> FloatArray:
        """The columns b and g, without the fixed effects."""
        return np.column_stack([self.location, self.scale])[: len(self.design.terms)]

    @cached_property
    def mean_scale(self) -> float:
        """The mean absolute residual."""
        return float(self.shares @ np.abs(self.residuals))

    @cached_property
    def has_scale(self) -> BoolArray:
        """False for a row that is fitted exactly, such as the only one with some dummy."""
        return np.abs(self.scales) > _ZERO_SCALE * self.mean_scale

    @cached_property
    def errors(self) -> FloatArray:
        """U, and zero where there is no scale."""
        return self.residuals / np.where(self.has_scale, self.scales, np.inf)

    @cached_property
    def error_shares(self) -> FloatArray:
        """The rows' shares in the distribution of U."""
        shares = self.shares * self.has_scale
        return shares / shares.sum()

    def error_quantiles(self, quantiles: FloatArray) -> FloatArray:
        """Return Q."""
        used = self.error_shares > 0
        return weighted_quantiles(self.errors[used], self.error_shares[used], quantiles)

    def coefs(self, quantiles: FloatArray) -> FloatArray:
        """Return b + g Q and the fixed effects, by quantile."""
        return self.location[:, None] + np.outer(self.scale, self.error_quantiles(quantiles))

    def _check_spread(self, residuals: FloatArray) -> None:
        if not self.shares @ np.abs(residuals) > _EXACT_FIT * (self.shares @ np.abs(self.design.y)):
            raise IdentificationError(
                f"The regressors fit {self.design.outcome!r} exactly, so it has no scale to "
                "estimate. Drop the terms that determine it."
            )


class QuantileInfluence(Influence):
    """The contributions to b + g Q, with Q in ``values``. Rows run last inside, which is faster."""

    def __init__(self, fit: MomentFit, quantiles: FloatArray, density: Density) -> None:
        self._fit = fit
        self._quantiles = quantiles
        self._density = density
        self.values = fit.error_quantiles(quantiles)
        self.shape = (fit.design.nobs, len(fit.design.terms), len(quantiles))
        self.absorbed = fit.design.effects
        self._densities = np.empty(len(quantiles))
        for column in range(len(quantiles)):
            kernel = self._kernel(column)
            self._densities[column] = max(kernel.sum(), _LEAST_DENSITY)
            self._use_kernel(kernel)

    def block(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return contributions as rows by terms by quantiles."""
        fit = self._fit
        location, scale = fit.contributions(rows)
        on_quantile = fit.error_shares[rows] * self._scores(rows, columns)
        on_quantile /= self._densities[columns, None]
        on_quantile -= self._mean_move(rows, columns, location, scale)
        block = np.empty((len(terms), *on_quantile.shape))
        for part, term in zip(block, terms, strict=True):
            np.multiply(self.values[columns, None], scale[term], out=part)
            part += location[term]
            part += fit.scale[term] * on_quantile
        return block.transpose(2, 0, 1)

    @abstractmethod
    def newton_step(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return the rows' parts in one step to unrestricted quantile regression, as ``block``."""

    @abstractmethod
    def _mean_move(
        self, rows: Rows, columns: IntArray, location: FloatArray, scale: FloatArray
    ) -> FloatArray:
        """Return the rows' parts in the mean move, as quantiles by rows, given B and G."""

    def _use_kernel(self, kernel: FloatArray) -> None:
        """Keep what is needed of the next quantile's kernel."""

    def _scores(self, rows: Rows, columns: IntArray) -> FloatArray:
        below = self._fit.errors[rows] < self.values[columns, None]
        return self._quantiles[columns, None] - below

    def _kernel(self, column: int) -> FloatArray:
        """Return each row's part in f."""
        fit = self._fit
        # A bandwidth is in the outcome's units, and applies to a row of mean scale.
        distances = (fit.errors - self.values[column]) * fit.mean_scale
        width = self._density.choose(distances, fit.error_shares, self._quantiles, column)
        width = max(width, _ZERO_SCALE * fit.mean_scale)
        return fit.error_shares * self._density.at_zero(distances, width) * fit.mean_scale
