"""The steady sandwiches of several quantiles, and the reliability of their variance."""

from collections.abc import Callable, Sequence

import numpy as np

from qtreg._rows import Rows
from qtreg._threads import ROWS_FOR_THREADS, thread_map
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.heaps import Heaps
from qtreg.inference.influence import Influence, RowInfluence
from qtreg.inference.leverage import Leverage
from qtreg.inference.moments import QuantileMoments
from qtreg.inference.reliability import Reliability
from qtreg.inference.sandwich import (
    ClosedFormMeat,
    score_covariance,
    singular_jacobian,
)
from qtreg.inference.steady_fit import SteadyFit
from qtreg.inference.uncertainty import standard_errors

_LEVELS_TRIED = 3


class SteadySandwiches(ClosedFormMeat):
    """The steady sandwiches of several quantiles, with the arguments of ``SandwichInfluence``.

    Parameters
    ----------
    leverage
        The working model, under the weights of the moments or near them.
    vertices
        The linear program's solutions, if ``params`` are a step away from them.
    """

    def __init__(
        self,
        moments: Sequence[QuantileMoments],
        params: FloatArray,
        quantiles: FloatArray,
        density: Density,
        leverage: Leverage,
        *,
        combinations: Sequence[FloatArray | None] | None = None,
        iid: bool = False,
        who: str = "data",
        vertices: FloatArray | None = None,
    ) -> None:
        self.quantiles = quantiles
        self._moments = moments[0]
        self._shared = all(each is moments[0] for each in moments)
        self.shape = (*moments[0].regressors.explicit.shape, len(quantiles))
        heaps = Heaps(moments[0].y, quantiles)

        def measured(column: int) -> SteadyFit:
            combination = combinations[column] if combinations else None
            fit = SteadyFit(
                moments[column], params[:, column], quantiles[column], leverage, combination
            )
            if np.isfinite(fit.coef).all():
                own = density.at_quantile(len(quantiles), column)
                fit.measure(own, iid, heaps, None if vertices is None else vertices[:, column])
            return fit

        columns = range(len(quantiles))
        self.fits = thread_map(measured, columns, pays=self.shape[0] >= ROWS_FOR_THREADS)
        singular = np.array([np.isnan(fit.bread).any() for fit in self.fits])
        self.notes = tuple(singular_jacobian(quantiles, singular, who))

    def reliability(
        self,
        working: Reliability,
        dependence: Dependence,
        own: Influence,
        incidental: Callable[[], BoolArray],
    ) -> Reliability:
        """Add the densities' noise to a working model's figures, and widen the errors on heaps.

        ``own`` is the influence that the estimate has built on these sandwiches, and
        ``incidental`` its method of that name.
        """
        noise = np.array([fit.noise for fit in self.fits]).T
        if own is self and self.has_closed_form(dependence):
            working = working.with_known_meat()
        found = working.with_density(noise)
        if not any(fit.heap for fit in self.fits):
            return found
        factors = np.array(found.spread(noise.shape).factors)
        errors = standard_errors(own, dependence) * np.sqrt(factors)
        # Each term costs a pass over the rows, so a few levels of a factor stand for the rest.
        levels = np.flatnonzero(incidental())
        tried = levels[:: max(len(levels) // _LEVELS_TRIED, 1)]
        terms = np.union1d(tried, np.setdiff1d(np.arange(len(errors)), levels))
        for column, fit in enumerate(self.fits):
            if fit.heap:
                reaches = np.ones(len(errors))
                reaches[terms] = fit.reaches(terms, errors[:, column])
                if len(others := np.setdiff1d(levels, tried)):
                    reaches[others] = np.median(reaches[tried])
                factors[:, column] *= (1 + fit.heap * np.maximum(reaches - 1, 0.0)) ** 2
        return found._replace(factors=factors)

    def block(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return J^-1 w psi P."""
        return self.weighted_block(rows, terms, columns, None)

    def weighted_block(
        self, rows: Rows, terms: IntArray, columns: IntArray, weights: float | None
    ) -> FloatArray:
        """Return J^-1 psi P times a weight, or the rows' own, as rows by terms by quantiles."""
        block = self._loadings(rows, terms, columns).T
        for loaded, column in zip(block, columns, strict=True):
            fit = self.fits[column]
            loaded *= fit.scores(rows) * (weights or fit.moments.weights[rows])
        return block.T

    def has_closed_form(self, dependence: Dependence) -> bool:
        """Whether the rows are independent, with equal weights and one P for all quantiles."""
        return dependence.is_independent and self._shared and self._moments.equal_weights

    def variances(self, dependence: Dependence, units: FloatArray) -> FloatArray:
        """Return the variance of every estimate over its term's unit."""
        if not self._has_own_instruments(dependence):
            return super().variances(dependence, units)
        squares = self._known_parts().variances(dependence, units)
        return squares * score_covariance(self.quantiles, self.quantiles)

    def covariance(
        self, terms: IntArray, columns: IntArray, dependence: Dependence, units: FloatArray
    ) -> FloatArray:
        """Return the joint covariance in those units, ordered by term and then by quantile."""
        if not self._has_own_instruments(dependence):
            return super().covariance(terms, columns, dependence, units)
        products = self._known_parts().covariance(terms, columns, dependence, units)
        q = np.tile(self.quantiles[columns], len(terms))
        return products * score_covariance(q[:, None], q)

    def roots(self, terms: IntArray, columns: IntArray, units: FloatArray) -> FloatArray:
        """Return J^-1 (sum w^2 P P')^(1/2) in the terms' units."""
        breads = np.stack([self.fits[column].bread[terms] for column in columns], axis=1)
        breads *= self._shrinkage[columns, None] / units[terms, None, None]
        roots = breads.reshape(-1, breads.shape[2]) @ self._moments.meat_root
        return roots.reshape(breads.shape)

    @property
    def _shrinkage(self) -> FloatArray:
        return np.sqrt([max(fit.score_share, 0.0) for fit in self.fits])

    def _has_own_instruments(self, dependence: Dependence) -> bool:
        """Whether the meat is known, but fixed effects give each quantile another P."""
        return self.has_closed_form(dependence) and self._moments.regressors.effects is not None

    def _known_parts(self) -> Influence:
        """Return the rows' contributions for scores of size one."""
        return RowInfluence(self._loadings, self.shape) * (
            self._shrinkage * self._moments.weights[0]
        )

    def _loadings(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return J^-1 P, as rows by terms by quantiles."""
        matrix = self.fits[columns[0]].instruments
        instruments = matrix.rows(rows)
        block = np.empty((len(columns), len(terms), len(instruments)))
        for loaded, column in zip(block, columns, strict=True):
            fit = self.fits[column]
            if fit.instruments is not matrix:
                matrix = fit.instruments
                instruments = matrix.rows(rows)
            np.matmul(fit.bread[terms], instruments.T, out=loaded)
        return block.T
