"""The inverse step over partitions: the usual search, run on each pass's surrogate problem.

Effects a and coefficients b are accepted once (b, 0) is shown, over all rows, to solve the quantile
regression of y - D'a on (X, Phi).
"""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qtreg._dask.data.design import PartitionedDesign
from qtreg._dask.linear.estimate import orthonormal_map
from qtreg._dask.linear.solver import PassFit, PassRegression
from qtreg._dask.linear.surrogate import Centre
from qtreg._typing import FloatArray
from qtreg._weighted import robust_scale
from qtreg.models.ivqr.problem import InverseProblem, SearchResult, inverse_problem
from qtreg.models.ivqr.root import search


class TrialEffect(NamedTuple):
    """One effect, its place among the terms, and its regression, which is yet to be solved."""

    effect: float
    place: int
    fit: PassRegression

    @property
    def gamma(self) -> float:
        """The instrument's coefficient."""
        return float(self.fit.coef[self.place])

    @property
    def params(self) -> FloatArray:
        """The effect and the controls' coefficients."""
        params = self.fit.coef.copy()
        params[self.place] = self.effect
        return params


class InverseEquations:
    """A partitioned design with its instruments Phi, which ``fitted_map`` makes of a row."""

    def __init__(self, design: PartitionedDesign, fitted_map: FloatArray) -> None:
        self.design = design
        self.fitted_map = fitted_map
        self.columns = design.selector("regressors")
        self.columns[:, design.endogenous] = fitted_map

    @cached_property
    def amplification(self) -> float:
        """The root mean square error of the 2SLS fit, over that of least squares."""
        design = self.design
        rows = design.equivalent
        moments = orthonormal_map(design, self.columns).T @ rows
        regressors = orthonormal_map(design, design.selector("regressors")).T @ rows
        correlations = np.linalg.svd(moments @ regressors.T / rows.shape[1], compute_uv=False)
        return float(np.sqrt(np.mean(correlations**-2)))

    @cached_property
    def unit(self) -> float:
        """The effect of a single treatment that would spread the outcome as it is spread."""
        values, weights = self.design.simple_sample[:2]
        endog = self.design.template.endog
        return robust_scale(values[0], weights) / float(np.std(endog) or np.abs(endog).max())

    @property
    def rough_error(self) -> float:
        """About the standard error of that effect."""
        share = self.amplification * np.sqrt(len(self.design.terms) / self.design.nobs)
        return self.unit * min(float(share), 0.1)

    def trial(self, q: float, params: FloatArray) -> PassRegression:
        """Return the regression at the effects among ``params``, with gamma at zero."""
        design = self.design
        place = design.endogenous
        coef = params.copy()
        coef[place] = 0.0
        outcome = design.selector("y") - design.selector("endog") @ params[place]
        return PassRegression(q, outcome, self.columns, coef)

    def at_effect(self, q: float, effect: float) -> "TrialEffect":
        """Return the regression at one effect of a single treatment, with no start."""
        params = np.zeros(len(self.design.terms))
        params[self.design.endogenous] = effect
        return TrialEffect(effect, self.design.endogenous.start, self.trial(q, params))

    def is_root(self, trial: TrialEffect) -> bool:
        """Whether a solved trial's gamma is zero, up to rounding."""
        design = self.design
        size = np.sqrt(np.mean((self.fitted_map.T @ design.equivalent) ** 2))
        tolerance = Centre.of(design, trial.fit.q, trial.fit.residual).tolerance
        return bool(abs(trial.gamma) * size <= tolerance)

    def on(self, values: FloatArray, weights: FloatArray) -> InverseProblem:
        """Return the inverse problem on some rows in memory."""
        rows = self.design.holding(values, weights)
        return inverse_problem(rows, (self.fitted_map.T @ values).T, weights)

    def search(
        self,
        values: FloatArray,
        weights: FloatArray,
        q: float,
        params: FloatArray | None,
        fall_back: bool = False,
    ) -> SearchResult:
        """Search on some rows, from given coefficients or else from no effect."""
        problem = self.on(values, weights)
        if params is not None:
            return search(problem, problem.solve_at(params, q), fall_back)
        first = problem.solve(np.zeros(self.fitted_map.shape[1]), q, None)
        return search(problem, first, fall_back)


class RootFit(PassFit):
    """The search at one quantile. ``found`` is converged only once a pass has proved it."""

    most_passes = 10

    def __init__(self, equations: InverseEquations, q: float) -> None:
        self.q = float(q)
        self.amplification = equations.amplification
        self._equations = equations
        self.found = SearchResult(np.zeros(len(equations.design.terms)), converged=False)

    @property
    def residual(self) -> FloatArray:
        """The outcome less the fit."""
        return self._equations.design.residual_of(self.found.params)

    def step(self, values: FloatArray, weights: FloatArray, tolerance: float | None) -> bool:
        """Accept the present coefficients, or search for better ones."""
        params = None if tolerance is None else self.found.params
        if params is not None and self._equations.trial(self.q, params).step(
            values, weights, tolerance
        ):
            # A search that starts at a root tells whether it lies in a stretch of them.
            is_single = self._equations.fitted_map.shape[1] == 1
            flat = (
                self._equations.search(values, weights, self.q, params).flat if is_single else None
            )
            self.found = SearchResult(params, converged=True, flat=flat)
            return True
        found = self._search(values, weights, params)
        self.found = SearchResult(found.params, converged=False)
        if tolerance is not None and found.converged and found.flat is None:
            self._sharpen(values, weights, tolerance)
        return not (found.converged or found.flat)

    def solve_outright(self, values: FloatArray, weights: FloatArray) -> None:
        """Search as for data in memory."""
        self.found = self._equations.search(values, weights, self.q, None, fall_back=True)

    def give_up(self) -> None:
        """Stay unconverged."""

    def _sharpen(self, values: FloatArray, weights: FloatArray, tolerance: float) -> None:
        """Make the fit pass through its basis rows. A search stops once gamma is nearly zero."""
        params = self.found.params
        residuals = self.residual @ values
        if np.count_nonzero(np.abs(residuals) <= tolerance / 10) >= len(params):
            return
        basis = self._equations.on(values, weights).solve_at(params, self.q).solution.basis
        regressors = values[:, basis].T @ self._equations.design.selector("regressors")
        with suppress(np.linalg.LinAlgError):
            step = np.linalg.solve(regressors, residuals[basis])
            self.found = SearchResult(params + step, converged=False)

    def _search(
        self, values: FloatArray, weights: FloatArray, params: FloatArray | None
    ) -> SearchResult:
        return self._equations.search(values, weights, self.q, params)
