"""The location b and scale g of Machado and Santos Silva (2019), and the quantiles that follow.

Each of the two ways to fit them also says how a row moves the coefficients b + g Q.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from qtreg._progress import heartbeat
from qtreg._rows import ALL, Rows
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg._weighted import weighted_quantiles
from qtreg.data.design import Design
from qtreg.errors import ConvergenceError, IdentificationError
from qtreg.inference.density import Density
from qtreg.inference.influence import Influence
from qtreg.inference.leverage import Leverage
from qtreg.models.shared.first_stage import FirstStage, two_stage_least_squares
from qtreg.models.shared.linear.estimate import two_stage_leverage
from qtreg.solvers.orthonormal import Orthonormal, cross_product, orthonormal

# Beside the mean scale, and beside the outcome.
_ZERO_SCALE = 1e-9
_EXACT_FIT = 1e-13
# It serves a quantile in a gap, as in groups of two rows, whose U is -1 or 1.
_LEAST_DENSITY = 1e-6

# A fitted scale has a relative error near sqrt(coefficients / rows). Below this share of that, its
# inverse is noise.
_LEAST_SCALE = 0.4

_TOLERANCE = 1e-10
_MOST_STEPS = 100
_MOST_HALVINGS = 30
# One step leaves at least this share of each scale.
_KEPT_SCALE = 0.3
# A pair's two residuals are equal in size, so it says nothing of g.
FEWEST_ROWS_FOR_A_SCALE = 3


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

    @property
    @abstractmethod
    def leverage(self) -> Leverage:
        """The working model."""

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

    @cached_property
    def mean_leverage(self) -> float:
        """h: a row's mean share in its own fixed effects, and zero without any."""
        if (effects := self.design.effects) is None:
            return 0.0
        own = effects.totals(self.shares**2) / effects.totals(self.shares)
        return float(np.add.reduceat(own, effects.starts[:-1])[effects.unnested].sum())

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
    """The contributions to b + g Q, with Q in ``values``.

    Q solves sum w psi = 0, with psi = q - 1{U < Q}. Let B and G be a row's contributions to b and
    g, and f the density of U at Q. A row's contribution to b + g Q is then

        B + Q G + g (w psi / (f sum w) - its part in the mean move of (R'b + Q R'g) / s),

    where s is the scale and the mean is taken over the rows with U near Q. Rows run last inside,
    which is faster.
    """

    def __init__(self, fit: MomentFit, quantiles: FloatArray, density: Density) -> None:
        self._fit = fit
        self._quantiles = quantiles
        self._density = density
        self.values = fit.error_quantiles(quantiles)
        self.shape = (fit.design.nobs, len(fit.design.terms), len(quantiles))
        self.absorbed = None if density.steady else fit.design.effects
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


class LeastSquaresFit(MomentFit):
    """The location and scale without instruments.

    b is the least-squares fit of y, and g that of the absolute residuals |e|. Both are means, so
    fixed effects are removed by demeaning. With R demeaned and A = w R (R'W R)^-1, a row
    contributes

        B = A e,    G = A (|e| - e mean(sign e) - s),

    where the middle term carries the error in b into |e|.
    """

    def __init__(self, design: Design, weights: FloatArray) -> None:
        super().__init__(design, weights)
        self._coordinates = orthonormal(design.matrix, weights)
        self.location, fitted = self.regress(design.y)
        self.residuals = design.y - fitted
        self._check_spread(self.residuals)
        self.scale, self.scales = self.regress(np.abs(self.residuals))

    @cached_property
    def leverage(self) -> Leverage:
        """Least squares itself."""
        return Leverage(self._coordinates, self.design.y)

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


class InstrumentedFit(MomentFit):
    """The location and scale with instruments.

    With U = (y - R'b) / R'g, and P the controls and the fitted treatments, b and g solve

        sum w P U = 0,    sum w P (|U| - 1) = 0.

    Two-stage least squares does not estimate b, since the scale moves with the treatment. The
    equations have a pole wherever a scale is zero, so Newton's method keeps every scale positive.
    It works in orthonormal coordinates of R and P.
    """

    def __init__(self, design: Design, weights: FloatArray) -> None:
        super().__init__(design, weights)
        self.stage = FirstStage(design, weights)
        self.stage.check_rank()
        coordinates = Orthonormal(design.matrix, weights)
        projected = design.matrix.spliced(design.endogenous, self.stage.fitted)
        self.to_terms = coordinates.inverse
        self.regressors = coordinates.matrix.rows(ALL)
        self.instruments = Orthonormal(projected, weights).matrix.rows(ALL)

        start = two_stage_least_squares(design, self.stage.fitted, weights)
        self._outcome = design.y - design.regressors @ start
        self._check_spread(self._outcome)
        constant = coordinates.mean_row * (self.shares @ np.abs(self._outcome))
        if not (self.regressors @ constant)[weights > 0].min() > 0:
            raise IdentificationError(
                "Without an intercept the scale cannot be positive in every row. Add one."
            )
        theta, self.converged = self._solve(np.array([np.zeros_like(constant), constant]))
        self.residuals, self.scales = self._evaluate(theta)
        self.location = start + self.to_terms @ theta[0]
        self.scale = self.to_terms @ theta[1]

    def contributions(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        """Return B and G: the rows' moments, times the inverse Jacobian."""
        errors = self.errors[rows]
        weighted = self.instruments[rows].T * self.shares[rows]
        moments = np.vstack([weighted * errors, weighted * (np.abs(errors) - 1)])
        location, scale = np.split(self._bread @ moments, 2)
        return self.to_terms @ location, self.to_terms @ scale

    def influence(self, quantiles: FloatArray, density: Density) -> QuantileInfluence:
        """Return the influence on the coefficients at some quantiles."""
        return _InstrumentedInfluence(self, quantiles, density)

    def variation(self, place: int) -> FloatArray:
        """Return a fitted treatment net of the controls, in a unit near one."""
        fitted = self.stage.variation[:, place - self.design.endogenous.start]
        return fitted / np.abs(fitted).max()

    @cached_property
    def leverage(self) -> Leverage:
        """Two-stage least squares."""
        return two_stage_leverage(self.design, self.stage.fitted)

    @cached_property
    def _bread(self) -> FloatArray:
        return np.linalg.pinv(self._jacobian(self.residuals, self.scales))

    def _solve(self, theta: FloatArray) -> tuple[FloatArray, bool]:
        """Take Newton steps, halving each until the moments shrink."""
        moments = self._moments(theta)
        for _ in range(_MOST_STEPS):
            heartbeat()
            if np.abs(moments).max() < _TOLERANCE:
                return theta, True
            residuals, scales = self._evaluate(theta)
            step = np.linalg.lstsq(self._jacobian(residuals, scales), moments, rcond=None)[0]
            step = step.reshape(theta.shape)
            greatest_fall = -(self.regressors @ step[1] / scales).min()
            step /= max(1.0, greatest_fall / (1 - _KEPT_SCALE))
            for _ in range(_MOST_HALVINGS):
                trial = self._moments(theta + step)
                if trial @ trial < moments @ moments:
                    break
                step /= 2
            else:
                break
            theta = theta + step
            moments = trial
        return theta, False

    def _evaluate(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the residuals and the scales. A row without weight may not bound the scale."""
        location, scales = theta @ self.regressors.T
        return self._outcome - location, np.where(self.shares > 0, scales, np.inf)

    def _moments(self, theta: FloatArray) -> FloatArray:
        errors = np.divide(*self._evaluate(theta))
        return ((np.array([errors, np.abs(errors) - 1]) * self.shares) @ self.instruments).ravel()

    def _jacobian(self, residuals: FloatArray, scales: FloatArray) -> FloatArray:
        """Return minus the derivative of the moments, from dU = -(R'db + U R'dg) / s."""
        errors = residuals / scales

        def part(factors: FloatArray | float) -> FloatArray:
            return cross_product(self.instruments, self.regressors, self.shares * factors / scales)

        return np.block([[part(1.0), part(errors)], [part(np.sign(errors)), part(np.abs(errors))]])


class _InstrumentedInfluence(QuantileInfluence):
    """U depends on the treatment, so a kernel picks out the rows near Q."""

    _fit: InstrumentedFit

    def __init__(self, fit: InstrumentedFit, quantiles: FloatArray, density: Density) -> None:
        self._mean_rows: list[FloatArray] = []
        self._breads: list[FloatArray] = []
        super().__init__(fit, quantiles, density)

    def newton_step(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        fit = self._fit
        directions = np.array(self._breads)[columns][:, terms] @ fit.instruments[rows].T
        return (directions * (fit.shares[rows] * self._scores(rows, columns))[:, None]).T

    def _use_kernel(self, kernel: FloatArray) -> None:
        fit = self._fit
        densities = kernel / fit.scales
        self._mean_rows.append(densities @ fit.design.regressors / (kernel.sum() or 1.0))
        jacobian = cross_product(fit.instruments, fit.regressors, densities)
        self._breads.append(fit.to_terms @ np.linalg.pinv(jacobian))

    def _mean_move(
        self, rows: Rows, columns: IntArray, location: FloatArray, scale: FloatArray
    ) -> FloatArray:
        means = np.array(self._mean_rows)[columns]
        return means @ location + self.values[columns, None] * (means @ scale)


def fit_moments(design: Design) -> MomentFit:
    """Fit the location and scale, with instruments if the design has them."""
    kind = InstrumentedFit if design.instrument_names else LeastSquaresFit
    return kind(design, design.weights)
