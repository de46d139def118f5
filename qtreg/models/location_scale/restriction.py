"""The evidence against the model's restriction, that the regressors only shift and stretch U.

From b + g Q, take one Newton step towards the quantile regression that has no such restriction,
with the same instruments. The step is sum (J^-1 P w psi), and tends to zero if the model holds. A
row contributes its own part of that sum, less its contribution to b + g Q.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from qtreg._rows import Rows, row_blocks
from qtreg._typing import FloatArray, IntArray
from qtreg._weighted import effective_count
from qtreg.data.design import Design
from qtreg.errors import UnavailableError
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate
from qtreg.inference.influence import Influence, RowInfluence
from qtreg.inference.null_law import NullLaw
from qtreg.inference.reliability import Reliability
from qtreg.inference.restrictions import wald_statistic
from qtreg.inference.uncertainty import power_of_two
from qtreg.models.location_scale.fit import MomentFit
from qtreg.panel.bias import rows_in_groups

TESTED_QUANTILES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
_MOST_TERMS = 10
_FEWEST_EFFECTIVE_ROWS = 100
# The jackknife's halves need three rows each.
_FEWEST_ROWS = 6


class QuantileGap(Estimate):
    """The step, for the terms at some places."""

    def __init__(self, fit: MomentFit, places: IntArray) -> None:
        self._fit = fit
        self._places = places
        self._model = fit.influence(TESTED_QUANTILES, Density())
        self.terms = tuple(fit.design.terms[place] for place in places)
        self.quantiles = TESTED_QUANTILES
        self.weights = fit.design.weights
        self.error_quantiles = self._model.values
        self.converged = np.full(len(self.quantiles), fit.converged)
        every = np.arange(len(self.quantiles))
        blocks = row_blocks(fit.design.nobs, len(places) * len(every), in_cache=False)
        steps = (self._model.newton_step(rows, places, every) for rows in blocks)
        self.params = np.sum([each.sum(axis=0) for each in steps], axis=0)

    def refit(self, weights: FloatArray) -> FloatArray:
        """Fit the model again, and take the step from there."""
        return QuantileGap(self._fit.reweighted(weights), self._places).params

    def influence(self, density: Density) -> Influence:
        """Return it under the default kernel, on which the step itself depends."""
        shape = len(self.weights), len(self.terms), len(self.quantiles)
        gap = RowInfluence(self._contributions, shape)
        gap.absorbed = None if density.steady else self._model.absorbed
        return gap

    def reliability(self, dependence: Dependence, density: Density | None = None) -> Reliability:
        """Return the working model's figures."""
        return self._fit.leverage.reliability(dependence).of(self._places.tolist())

    def _contributions(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        steps = self._model.newton_step(rows, self._places[terms], columns)
        steps -= self._model.block(rows, self._places[terms], columns)
        return steps


def tested_places(design: Design) -> IntArray:
    """Return the places of the endogenous terms, or else of all but the constant."""
    if design.instrument_names:
        return np.arange(len(design.terms))[design.endogenous]
    return np.flatnonzero(np.ptp(design.regressors, axis=0) > 0)


def check_testable(fit: MomentFit, places: IntArray) -> None:
    """Refuse a test that would mean nothing."""
    design = fit.design
    if not fit.converged:
        raise UnavailableError("The fit did not converge, so it cannot be tested. Use IVQR.")
    if not (len(places) and np.ptp(design.regressors[:, places], axis=0).all()):
        raise UnavailableError(
            "The intercept is free at each quantile, so it has no restriction to test. "
            "Name regressors that vary."
        )
    if design.effects is not None and rows_in_groups(design.effects)[1] < _FEWEST_ROWS:
        raise UnavailableError(
            f"Groups of under {_FEWEST_ROWS} rows do not show the shape of their errors, so the "
            "model cannot be tested. Test it on the larger groups, or with coarser fixed effects."
        )


def termwise_pvalues(fit: MomentFit, dependence: Dependence) -> dict[str, float]:
    """Test each of the leading terms by itself. The one with the largest statistic comes first."""
    places = np.array([*islice(_well_supported(fit), _MOST_TERMS)])
    if not len(places):
        return {}
    gap = QuantileGap(fit, places)
    count = len(TESTED_QUANTILES)
    units = power_of_two(np.abs(gap.params).max(axis=1))
    every = np.arange(len(places))
    joint = gap.influence(Density()).covariance(every, np.arange(count), dependence, units)
    covariances = joint.reshape(len(places), count, len(places), count)[every, :, every]

    # By simulation, a short panel alone moves the step by less than this, which counts as noise.
    h = fit.mean_leverage
    sizes = h * (1 + 3 * h) * (1 + np.abs(gap.error_quantiles))
    allowances = np.outer(fit.scale[places] / units, sizes)
    statistics = [
        wald_statistic(steps, covariance + np.diag(allowance**2))[0]
        for steps, covariance, allowance in zip(
            gap.params / units[:, None], covariances, allowances, strict=True
        )
    ]
    working = gap.reliability(dependence)
    laws = [NullLaw.corrected(working.of([place]), dependence) for place in range(len(places))]
    clusters = dependence.cluster_count
    return {
        gap.terms[place]: laws[place].outcome("", "", statistics[place], count, clusters).pvalue
        for place in np.argsort(np.negative(statistics), kind="stable")
    }


def _well_supported(fit: MomentFit) -> Iterator[int]:
    """Yield the tested terms that rest on enough rows for their steps to be normal."""
    sizes = fit.shares * fit.scales / fit.mean_scale
    for place in tested_places(fit.design):
        if effective_count((sizes * fit.variation(place)) ** 2) >= _FEWEST_EFFECTIVE_ROWS:
            yield place
