"""The inverse quantile regression of Chernozhukov and Hansen (2001), and what its variants share.

In their linear model (8), the q-quantile of the outcome under treatment d is d'a(q) + x'b(q). Their
equation (5) says that a share q of the outcomes lies below it at every value of the instruments:

    P(Y <= D'a(q) + X'b(q) | X, Z) = q.

``ProjectedEstimate`` solves the sample form of this by their equations (9) and (10); see
``problem`` and ``root``. Its instruments Phi are the least-squares fit of D, and its weights V are
the sampling weights w alone.
"""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qtreg._fast.root_searches import runs_compiled, search_each, search_near
from qtreg._notes import OWN_SET, Note
from qtreg._rows import row_blocks
from qtreg._threads import ROWS_FOR_THREADS
from qtreg._typing import BoolArray, FloatArray
from qtreg.checks.curvature import missed_curvature, shared_curvature
from qtreg.checks.instruments import weak_tail
from qtreg.data.design import Design
from qtreg.inference.bootstrap import Reweighting, resample
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.estimate import Estimate
from qtreg.inference.leverage import Leverage
from qtreg.inference.moments import QuantileMoments
from qtreg.inference.replicates import Replicates
from qtreg.inference.steady_fit import tie_tolerance
from qtreg.inference.uncertainty import standard_errors
from qtreg.matrix.sparse import compressed
from qtreg.models.ivqr.checks import (
    NO_ROOT,
    RELY_ON_SET,
    check_not_own_instrument,
    flat_notes,
    not_converged,
)
from qtreg.models.ivqr.instruments import Instruments
from qtreg.models.ivqr.problem import InverseProblem, SearchResult, inverse_problem
from qtreg.models.shared.linear.estimate import LinearEstimate, two_stage_leverage
from qtreg.models.shared.linear.quantile_regression import QuantRegEstimate

_AMPLE_F = 30.0


class QuantileFit(NamedTuple):
    """The coefficients at one quantile, fixed effects last, and the moments that they solve."""

    params: FloatArray
    moments: QuantileMoments
    combination: FloatArray | None = None
    converged: bool = True


def moments_of(design: Design, problem: InverseProblem) -> QuantileMoments:
    """Return the moments sum w (q - 1{y < D'a + X'b}) (X, Phi), the sample form of (5)."""
    coordinates = problem.design.coordinates
    instruments = coordinates.matrix
    regressors = compressed(design.matrix) if instruments.has_cheap_gram else design.matrix
    is_orthonormal = design.effects is None and problem.weights is coordinates.weights
    return QuantileMoments(design.y, regressors, instruments, problem.weights, is_orthonormal)


class InstrumentedEstimate(LinearEstimate):
    """Coefficients of the structural quantile function."""

    solved: list[QuantileFit]
    robust_set = OWN_SET
    # Why a quantile may not converge, and what to do then.
    _failure = NO_ROOT, RELY_ON_SET

    def __init__(self, design: Design, quantiles: FloatArray, instruments: Instruments) -> None:
        super().__init__(design, quantiles)
        self.instruments = instruments
        self.stage = instruments.least_squares
        self._rule = instruments.rule

    @property
    def variation(self) -> FloatArray:
        """The fitted endogenous columns, net of the controls."""
        return self.instruments.stage.variation

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the instruments' strength, the outcome's limits, and curvature in the controls."""
        design = self.design
        stage = self.instruments.stage
        solved = self.converged
        yield from self.instruments.check_strength(case)
        yield from self.instruments.check_overfitting(
            self._scores(solved), self.quantiles[solved], case.dependence
        )
        yield from super().check_identification(case)
        places = range(design.endogenous.start, design.endogenous.stop)
        fit = self.coefs[:, solved], self.quantiles[solved]
        yield from missed_curvature(
            case, shared_curvature(design, places, stage.variation, *fit, case.dependence)
        )

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Add the instruments' strength in the tail beyond each quantile."""
        yield from super().check_inference(case)
        solved = np.flatnonzero(self.converged)
        inwards = solved[np.argsort(-np.abs(self.quantiles[solved] - 0.5))]
        statistics = np.full(len(self.quantiles), np.inf)
        for upper in (False, True):
            for column in inwards[(self.quantiles[inwards] > 0.5) == upper]:
                statistics[column] = self.tail_strength(int(column))
                # The tails of less extreme quantiles hold these rows too.
                if statistics[column] > _AMPLE_F:
                    break
        yield from weak_tail(case, self.quantiles, statistics)

    def tail_strength(self, column: int) -> float:
        """Return the first stage's least F statistic among the rows beyond one quantile's fit."""
        residuals = self.moments[column].residuals(self.coefs[:, column])
        # The rows on the fit count, whichever way rounding has put them.
        slack = tie_tolerance(residuals)
        beyond = residuals >= -slack if self.quantiles[column] > 0.5 else residuals <= slack
        return self.instruments.stage.strength_among(np.flatnonzero(beyond))

    @cached_property
    def leverage(self) -> Leverage:
        """Two-stage least squares."""
        return two_stage_leverage(self.design, self.instruments.stage.fitted)

    def exogenous(self) -> Estimate:
        """Return the ordinary quantile regression."""
        check_not_own_instrument(self.design)
        return QuantRegEstimate(self.design, self.quantiles)

    @abstractmethod
    def solve(self, weights: FloatArray) -> list[QuantileFit]:
        """Estimate again under other weights, at each quantile."""

    def refit(self, weights: FloatArray) -> FloatArray:
        """Return the coefficients under other weights, NaN where they did not converge."""
        return self._converged_params(self.solve(weights))

    def _converged_params(self, solved: Sequence[QuantileFit | SearchResult]) -> FloatArray:
        coefs = [each.params if each.converged else each.params * np.nan for each in solved]
        return np.column_stack(coefs)[: len(self.terms)]

    def _scores(self, columns: BoolArray) -> Iterator[FloatArray]:
        """Yield q - 1{y < R'b} at some of the quantiles."""
        for params, q in zip(self.coefs.T[columns], self.quantiles[columns], strict=True):
            yield q - (self.design.y < self.moments[0].regressors.multiply(params))

    def _reproject(self, problem: InverseProblem, weights: FloatArray) -> InverseProblem:
        """Return the problem under other weights, with its first stage estimated again."""
        design = self.design
        place = problem.design.place
        if place.stop - place.start == design.instruments.shape[1] and not self._rule.jackknife:
            # Its columns span all the instruments, whatever the first stage.
            return problem.reweighted(weights)
        return inverse_problem(design, self._rule.fit(design, weights).fitted, weights)

    def _adopt(self, solved: list[QuantileFit]) -> None:
        """Take the point estimates, and warn of any that did not converge."""
        self.solved = solved
        self._take(np.column_stack([each.params for each in solved]))
        self.converged = np.array([each.converged for each in solved])
        self.moments = [each.moments for each in solved]
        self.combinations = [each.combination for each in solved]
        self.notes += tuple(not_converged(self.quantiles[~self.converged], *self._failure))


class ProjectedEstimate(InstrumentedEstimate):
    """The default estimate: the effects at which the fitted treatments' coefficients are zero."""

    def __init__(self, design: Design, quantiles: FloatArray, instruments: Instruments) -> None:
        super().__init__(design, quantiles, instruments)
        fitted = instruments.stage.fitted
        problem = self._problem = inverse_problem(design, fitted, design.weights)
        found = search_each(problem, quantiles)
        self._adopt(_with_moments(found, moments_of(design, problem)))
        order = np.argsort(quantiles).tolist()
        if flats := {column: flat for column in order if (flat := found[column].flat)}:
            errors = standard_errors(self.influence(Density()))[design.endogenous.start]
            self.notes += flat_notes(flats, errors, quantiles)

    def refit(self, weights: FloatArray) -> FloatArray:
        """Return the coefficients under other weights, with no minimum-Wald fallback."""
        problem = self._reproject(self._problem, weights)
        found = search_near(problem, self._predicted(weights), self.quantiles, fall_back=False)
        return self._converged_params(found)

    def draws(self, resampling: Reweighting) -> FloatArray:
        """Return the refits. A survey's replicates are fitted as the estimate itself was.

        Where several roots lie close together, a search that starts nearby may find another.
        """
        refit = self._fit_afresh if isinstance(resampling, Replicates) else self.refit
        in_threads = runs_compiled(self._problem) or self.design.nobs >= ROWS_FOR_THREADS
        return resample(refit, self.params.shape, self.weights, resampling, in_threads)

    @cached_property
    def leverage(self) -> Leverage:
        """Two-stage least squares, in the coordinates of the search."""
        return Leverage(self._problem.design.coordinates, self.design.y, self.moments[0].regressors)

    def _fit_afresh(self, weights: FloatArray) -> FloatArray:
        fitted = self._rule.fit(self.design, weights).fitted
        found = search_each(inverse_problem(self.design, fitted, weights), self.quantiles)
        return self._converged_params(found)

    def solve(self, weights: FloatArray) -> list[QuantileFit]:
        """Estimate the first stage again, and search from the predicted estimates."""
        problem = self._reproject(self._problem, weights)
        found = search_near(problem, self._predicted(weights), self.quantiles, fall_back=True)
        return _with_moments(found, moments_of(self.design, problem))

    def _predicted(self, weights: FloatArray) -> FloatArray:
        """Return first-order predictions of the coefficients under other weights."""
        if self.design.effects is not None:
            return self.coefs
        changes = weights * (len(weights) / weights.sum()) - self.weights
        instruments = self.moments[0].instruments
        totals = np.outer(instruments.transpose_multiply(changes), self.quantiles)
        for rows in row_blocks(len(weights), len(self.quantiles), in_cache=False):
            totals -= instruments.rows(rows).T @ (self._is_below[:, rows] * changes[rows]).T
        breads = np.array([each.bread for each in self._default.sandwiches])
        shifts = np.einsum("qtk,kq->tq", breads, totals)
        # A shift larger than the spread of y says that the linearisation has broken down.
        units = self._problem.design.units[:, None]
        is_sound = (np.abs(shifts[self.design.endogenous]) < units).all(axis=0)
        return self.coefs + np.where(is_sound, shifts, 0.0)

    @cached_property
    def _is_below(self) -> BoolArray:
        """Whether each outcome lies below its fit, as quantiles by rows."""
        return np.array(
            [self.design.y < self.design.matrix.multiply(coef) for coef in self.coefs.T]
        )


def _with_moments(found: list[SearchResult], moments: QuantileMoments) -> list[QuantileFit]:
    return [QuantileFit(each.params, moments, None, each.converged) for each in found]
