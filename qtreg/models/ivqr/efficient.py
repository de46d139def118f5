"""The optimal weights and instruments of corollary 1 in Chernozhukov and Hansen (2001).

With e the structural error and v = f(0 | D, X, Z) its density at zero, they are

    V = f(0 | X, Z)    and    Phi = E[D v | X, Z] / V.

V is approximated by the inverse of a log-linear scale of e. Phi is the mean of D among rows whose
error is near zero. Both are series regressions whose size the Bayesian information criterion picks.
The sandwich stays valid when they are only approximations.
"""

from collections.abc import Iterable

import numpy as np

from qtreg._notes import Note
from qtreg._options import list_quantiles
from qtreg._rows import Rows
from qtreg._typing import FloatArray
from qtreg._weighted import robust_scale, weighted_quantiles
from qtreg.data.design import Design
from qtreg.errors import IdentificationWarning
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.moments import QuantileMoments
from qtreg.inference.uncertainty import standard_errors
from qtreg.matrix.dense import InMemoryMatrix
from qtreg.models.ivqr.estimate import InstrumentedEstimate, QuantileFit
from qtreg.models.ivqr.problem import InstrumentedDesign, inverse_problem
from qtreg.models.ivqr.searches import search
from qtreg.solvers.orthonormal import cross_product

# Density weights stay within this factor of their median.
_WEIGHT_RANGE = 10.0
_ROWS_PER_TERM = 50
_APART = 3.0


class EfficientEstimate(InstrumentedEstimate):
    """The weighted inverse quantile regression, with weights and instruments from a pilot."""

    def __init__(self, pilot: InstrumentedEstimate) -> None:
        super().__init__(pilot.design, pilot.quantiles, pilot.instruments)
        self._pilot = pilot
        self._scale_series, self._instrument_series = _build_series(
            pilot.design, pilot.instruments.stage.fitted
        )
        self._adopt(self._refine(self.weights, pilot.solved))
        self._disagreement = self._compare_with_pilot()
        self.notes += self._disagreement

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Run the usual checks, but for curvature if a warning already asks for more terms."""
        if self._disagreement:
            case.is_first("curvature")
        return super().check_identification(case)

    def solve(self, weights: FloatArray) -> list[QuantileFit]:
        """Repeat the pilot, both series regressions and the search."""
        return self._refine(weights, self._pilot.solve(weights))

    def _refine(self, weights: FloatArray, pilots: list[QuantileFit]) -> list[QuantileFit]:
        design = self.design
        solved = []
        for q, pilot in zip(self.quantiles, pilots, strict=True):
            residuals = pilot.moments.residuals(pilot.params)
            density = self._density(residuals, weights)
            errors = residuals * density
            bandwidth = 2.5 * design.nobs**-0.2 * (robust_scale(errors, weights) or 1.0)
            # The floor keeps a rare category in the regression when none of its errors is small.
            nearness = np.maximum(1 - (errors / bandwidth) ** 2 / 5, 1e-3)
            instruments = self._instrument_series.fit(
                design.endog, weights * nearness * density**2, linear=True
            )
            problem = inverse_problem(design, instruments, weights * density)
            found = search(problem, problem.solve_at(pilot.params, q))
            optimal = _OptimalInstruments(design, density, instruments, problem.design)
            moments = QuantileMoments(design.y, design.matrix, optimal, weights)
            solved.append(QuantileFit(found.params, moments, None, found.converged))
        return solved

    def _compare_with_pilot(self) -> tuple[Note, ...]:
        """Warn if the two disagree. When the model holds, their gap varies less than the pilot."""
        pilot = self._pilot
        place = self.design.endogenous
        errors = standard_errors(pilot.influence(Density()))[place]
        apart = (np.abs(self.params - pilot.params)[place] > _APART * errors).any(axis=0)
        text = (
            f"The efficient estimate is more than {_APART:g} standard errors from the default one "
            f"at {list_quantiles(self.quantiles[apart])}. The effect or the quantile function is "
            "probably not linear as specified, so the weights change what is estimated. Add "
            "interactions or flexible controls."
        )
        return (Note(text, IdentificationWarning),) if apart.any() else ()

    def _density(self, residuals: FloatArray, weights: FloatArray) -> FloatArray:
        """Return V, up to a constant."""
        # The offset keeps rows on the fit, whose logarithm is infinite, from steering the scale.
        offset = 0.05 * (robust_scale(residuals, weights) or 1.0)
        log_sizes = np.log(np.abs(residuals) + offset)
        log_scale = self._scale_series.fit(log_sizes[:, None], weights)[:, 0]
        log_density = weighted_quantiles(log_scale, weights, [0.5]) - log_scale
        return np.exp(np.clip(log_density, -np.log(_WEIGHT_RANGE), np.log(_WEIGHT_RANGE)))


class _Series:
    """Nested sets of functions of (X, Z): a constant, linear terms, then groups of others."""

    def __init__(self, linear: FloatArray, further: list[FloatArray]) -> None:
        groups = [np.ones((len(linear), 1)), linear]
        for group in further:
            width = sum(each.shape[1] for each in groups) + group.shape[1]
            if group.size and width * _ROWS_PER_TERM <= len(linear):
                groups.append(group)
        self._matrix = np.hstack(groups)
        self._sizes = np.cumsum([g.shape[1] for g in groups])

    def fit(self, targets: FloatArray, weights: FloatArray, linear: bool = False) -> FloatArray:
        """Return the fitted values of the best set; with ``linear``, at least the linear terms."""
        matrix = self._matrix
        shares = weights / weights.sum()
        rows = 1 / (shares @ shares)
        gram = cross_product(matrix, matrix, shares)
        cross = cross_product(matrix, targets, shares)
        best = targets
        least = np.inf
        for size in self._sizes[int(linear) :]:
            coefs = np.linalg.lstsq(gram[:size, :size], cross[:size], rcond=1e-12)[0]
            fitted = matrix[:, :size] @ coefs
            unexplained = shares @ (targets - fitted) ** 2 + 1e-20 * shares @ targets**2 + 1e-300
            criterion = rows * np.log(unexplained).mean() + size * np.log(rows)
            if criterion < least:
                best = fitted
                least = criterion
        return best


class _OptimalInstruments(InMemoryMatrix):
    """V (X, Phi) of equation (13), built in blocks so that a quantile stores only V and Phi."""

    def __init__(
        self, design: Design, density: FloatArray, phi: FloatArray, columns: InstrumentedDesign
    ) -> None:
        self.shape = design.matrix.shape
        self._regressors = design.matrix
        self._place = design.endogenous
        self._density = density
        self._phi = phi
        self._levels = columns.levels
        self._whitener = columns.coordinates.inverse

    def rows(self, rows: Rows) -> FloatArray:
        values = np.array(self._regressors.rows(rows))
        values[:, self._place] = self._phi[rows]
        return (values - self._levels) @ self._whitener * self._density[rows, None]


def _build_series(design: Design, fitted: FloatArray) -> tuple[_Series, _Series]:
    """Return the series for the scale and for the instrument.

    The second has no nonlinear function of the controls alone. As an instrument, such a term would
    identify the effect from the model's linearity in X, and mislead where that is approximate.
    """
    weights = design.weights
    controls = _standardise(design.controls, weights)
    instruments = _standardise(design.instruments, weights)
    linear = np.hstack([controls, instruments])
    # Bounded functions cannot extrapolate wildly for outlying rows.
    bounded = np.tanh(controls / 2)
    control_squares = _squares(controls)
    flexible = _Series(controls, [control_squares])
    shifts = _standardise(fitted - flexible.fit(fitted, weights, linear=True), weights)
    products = np.hstack([bounded[:, :0], *(bounded * shift[:, None] for shift in shifts.T)])
    squares = _squares(instruments)
    scale = _Series(linear, [np.hstack([control_squares, squares]), products])
    return scale, _Series(linear, [squares, products])


def _squares(matrix: FloatArray) -> FloatArray:
    many_valued = np.array([len(np.unique(column)) > 2 for column in matrix.T], dtype=bool)
    return np.tanh(matrix[:, many_valued] / 2) ** 2


def _standardise(matrix: FloatArray, weights: FloatArray) -> FloatArray:
    """Centre and scale the columns, leaving out constant ones."""
    matrix = matrix[:, np.ptp(matrix, axis=0) > 0]
    shares = weights / weights.sum()
    centred = matrix - shares @ matrix
    return centred / np.sqrt(shares @ centred**2)
