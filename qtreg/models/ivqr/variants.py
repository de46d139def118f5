"""Other choices in equations (9) and (10) of Chernozhukov and Hansen (2001).

They are the weights V with the instruments Phi, the matrix A, and the trial effects.
"""

from collections.abc import Iterable

import numpy as np
from scipy.special import chdtri

from qtreg._notes import Advice, Cure, Note
from qtreg._rows import Rows
from qtreg._typing import FloatArray
from qtreg._weighted import robust_scale, weighted_quantiles
from qtreg.data.design import Design
from qtreg.errors import IdentificationError
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.moments import QuantileMoments
from qtreg.inference.restrictions import wald_statistic
from qtreg.inference.uncertainty import standard_errors
from qtreg.matrix.dense import InMemoryMatrix
from qtreg.models.ivqr.checks import efficient_disagrees
from qtreg.models.ivqr.estimate import InstrumentedEstimate, QuantileFit, moments_of
from qtreg.models.ivqr.instruments import Instruments
from qtreg.models.ivqr.problem import (
    InstrumentedDesign,
    InverseProblem,
    Trial,
    inverse_problem,
    wald,
)
from qtreg.models.ivqr.root import search
from qtreg.solvers.orthonormal import cross_product

# Density weights stay within this factor of their median.
_WEIGHT_RANGE = 10.0
_ROWS_PER_TERM = 50


class EfficientEstimate(InstrumentedEstimate):
    """The optimal weights and instruments of corollary 1, which come from a pilot.

    With e the structural error and v = f(0 | D, X, Z) its density at zero, they are

        V = f(0 | X, Z)    and    Phi = E[D v | X, Z] / V.

    V is approximated by the inverse of a log-linear scale of e. Phi is the mean of D among rows
    whose error is near zero. Both are series regressions whose size the Bayesian information
    criterion picks. The sandwich stays valid when they are only approximations.
    """

    def __init__(self, pilot: InstrumentedEstimate) -> None:
        super().__init__(pilot.design, pilot.quantiles, pilot.instruments)
        self._pilot = pilot
        self._scale_series, self._instrument_series = _build_series(
            pilot.design, pilot.instruments.stage.fitted
        )
        self._adopt(self._refine(self.weights, pilot.solved))
        place = self.design.endogenous
        gaps = (self.params - pilot.params)[place]
        errors = standard_errors(pilot.influence(Density()))[place]
        self._disagreement = efficient_disagrees(self.quantiles, gaps, errors)
        self.notes += tuple(self._disagreement)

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


class AllInstrumentsEstimate(InstrumentedEstimate):
    """All instruments under the optimal weighting of corollary 2, which comes from a pilot.

    With more instruments than treatments, gamma(a) has no root, and their equation (9) minimises
    gamma(a)' A gamma(a). Here A is the inverse of gamma's sandwich covariance. That is the
    corollary's matrix when the errors' density is the same in all rows, and stays optimal when it
    is not. With G the kernel Jacobian of gamma in the effects, and both G and A held at a pilot
    estimate, the estimate is the exact root of

        G'A gamma(a) = 0.

    That is the first-order condition of (9), without the spurious local minima that the LP's kinks
    put into the objective itself.
    """

    def __init__(self, pilot: InstrumentedEstimate) -> None:
        design = pilot.design
        super().__init__(design, pilot.quantiles, pilot.instruments)
        self._pilot = pilot
        self._problem = inverse_problem(design, design.instruments, design.weights)
        self._adopt(self._refine(self._problem, pilot.solved))

    def solve(self, weights: FloatArray) -> list[QuantileFit]:
        """Repeat both steps."""
        return self._refine(self._problem.reweighted(weights), self._pilot.solve(weights))

    def _refine(self, problem: InverseProblem, pilots: list[QuantileFit]) -> list[QuantileFit]:
        moments = moments_of(self.design, problem)
        solved = []
        is_control = np.ones(self.design.matrix.shape[1], dtype=bool)
        is_control[self.design.endogenous] = False
        for q, pilot in zip(self.quantiles, pilots, strict=True):
            start = problem.solve_at(pilot.params, q)
            contrast, combination = _weigh_instruments(problem, start)
            found = search(problem.combined(contrast), start._replace(gamma=contrast @ start.gamma))
            params = problem.design.origin.shifted(found.params)
            if controls := problem.on_controls:
                # Equation (11): the controls' coefficients come from a fit without instruments.
                outcome = problem.outcome(params[~is_control])
                params[is_control] = controls.solve(outcome, q, params[is_control]).coef
            params = problem.design.origin.restored(params)
            solved.append(QuantileFit(params, moments, combination, found.converged))
        return solved


def _weigh_instruments(problem: InverseProblem, trial: Trial) -> tuple[FloatArray, FloatArray]:
    """Return the optimal combinations of gamma, and of the moments, one for each effect.

    The first are scaled to fall one for one with the effects. The second stand in the order of
    the design's terms, beside the controls' own moments.
    """
    q = trial.solution.q
    bread, slopes, covariance = problem.test().linearise(problem.endog, trial.residuals, q)
    if not np.isfinite(bread).all() or wald_statistic(trial.gamma, covariance)[1] < len(bread):
        raise IdentificationError(
            f"The instruments' coefficients have a singular covariance at q = {q:g}. "
            "Use fewer instruments, or more rows or clusters."
        )
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    units = problem.design.units
    contrast = units[:, None] * np.linalg.pinv(whitener @ slopes * units) @ whitener
    factor = problem.design.coordinates.factor
    place = problem.design.place
    combination = np.hstack(
        [factor[:, : place.start], (contrast @ bread).T, factor[:, place.stop :]]
    )
    return contrast, combination / np.linalg.norm(combination, axis=0)


class GridEstimate(InstrumentedEstimate):
    """Equation (9) on a given grid, to replicate other software.

    The estimate is the grid point a with the least gamma(a)' A gamma(a), where A is the inverse
    covariance of gamma(a). The controls' coefficients are beta(a) of equation (10) at that point.
    """

    _failure = (
        "the best point is at the edge of the grid, or is itself rejected at 5%.",
        Advice(
            "{cures}.",
            "Widen or refine the grid",
            Cure("leave it out for the exact estimate", options={"grid": None}),
        ),
    )

    def __init__(
        self,
        design: Design,
        quantiles: FloatArray,
        instruments: Instruments,
        phi: FloatArray,
        grid: FloatArray,
    ) -> None:
        super().__init__(design, quantiles, instruments)
        self._grid = grid
        self._problem = inverse_problem(design, phi, design.weights)
        self.header = (("Grid points", f"{len(grid):,}"),)
        self._adopt(self._scan(self._problem))

    def solve(self, weights: FloatArray) -> list[QuantileFit]:
        """Scan the grid again."""
        return self._scan(self._reproject(self._problem, weights))

    def _scan(self, problem: InverseProblem) -> list[QuantileFit]:
        grid = self._grid
        test = problem.test()
        moments = moments_of(self.design, problem)
        low = grid.min(axis=0)
        high = grid.max(axis=0)
        terms = grid.shape[1]
        solved = []
        for q in self.quantiles:
            best = trial = problem.solve(grid[0], q, None)
            least = wald(test, best)
            for point in grid[1:]:
                trial = problem.solve_from(trial, point)
                if (statistic := wald(test, trial)) < least:
                    best = trial
                    least = statistic
            at_edge = (((best.effects == low) | (best.effects == high)) & (low < high)).any()
            overidentified = len(best.gamma) > terms
            combination = _weigh_instruments(problem, best)[1] if overidentified else None
            rejected = not overidentified and least > chdtri(terms, 0.05)
            solved.append(
                QuantileFit(problem.params(best), moments, combination, not (at_edge or rejected))
            )
        return solved
