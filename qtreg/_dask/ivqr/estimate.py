"""The default estimate of ``IVQR`` over partitions, and what it says of its instruments."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from qtreg._dask.data.design import PartitionedDesign
from qtreg._dask.data.rows import RowBlock
from qtreg._dask.ivqr.flat import bracket_roots, centre_stretches
from qtreg._dask.ivqr.root import InverseEquations, RootFit
from qtreg._dask.linear.bootstrap import Refit
from qtreg._dask.linear.checks import sampled_curvature
from qtreg._dask.linear.clusters import ScoreCovariance, Scores, later_by_unit
from qtreg._dask.linear.estimate import (
    PartitionedEstimate,
    PartitionedQuantReg,
    orthonormal_map,
)
from qtreg._dask.linear.first_stage import PartitionedFirstStage, Products
from qtreg._dask.linear.sandwich import Contributions, residuals_at
from qtreg._dask.linear.solver import solve_all
from qtreg._dask.linear.surrogate import Centre
from qtreg._notes import OWN_SET, Note
from qtreg._typing import FloatArray
from qtreg.checks.curvature import missed_curvature
from qtreg.checks.instruments import weak_first_stage, weak_tail
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.inference.estimate import Estimate
from qtreg.models.ivqr.checks import NO_ROOT, check_not_own_instrument, flat_notes, not_converged
from qtreg.models.ivqr.instruments import may_overfit, overfitting_notes
from qtreg.models.ivqr.problem import SearchResult
from qtreg.models.shared.first_stage import TailSums, two_stage_least_squares

_NOT_FOUND = (
    "the search found no effect that makes the instruments' coefficients zero over all rows, so "
    "the nearest that it came is shown. The instruments may be weak there, or the quantile "
    "extreme."
)
# Overfitting shifts an estimate by about sqrt(K / F) standard errors at most.
_AMPLE_F_PER_INSTRUMENT = 100


class PartitionedIVQR(PartitionedEstimate):
    """The effects at which the fitted treatments' coefficients are zero."""

    stage: PartitionedFirstStage
    robust_set = OWN_SET

    def __init__(
        self, design: PartitionedDesign, quantiles: FloatArray, dependence: Dependence
    ) -> None:
        self.stage = stage = PartitionedFirstStage(design)
        stage.prepare(dependence)
        self._equations = equations = InverseEquations(design, stage.fitted_map)
        self.amplification = equations.amplification
        found = self._solve(quantiles)
        self.converged = np.array([each.converged for each in found])
        params = np.column_stack([each.params for each in found])
        super().__init__(design, quantiles, params, equations.columns, stage.variation_map)
        actual = stage.variation_map + stage.residual_map
        self._tails = design.blocks.later(
            partial(_tail_sums, self.centres, stage.variation_map, actual)
        )
        if not self.converged.all():
            reason = _NOT_FOUND if design.all_rows is None else NO_ROOT
            self.notes += tuple(not_converged(quantiles[~self.converged], reason))
        order = np.argsort(quantiles).tolist()
        if flats := {column: flat for column in order if (flat := found[column].flat)}:
            variances = self.influence(Density()).variances(INDEPENDENT, np.ones(len(self.terms)))
            self.notes += flat_notes(flats, np.sqrt(variances[design.endogenous.start]), quantiles)

    def exogenous(self) -> Estimate:
        """Return the ordinary quantile regression."""
        check_not_own_instrument(self.design.holding(*self.design.pilot[:2]))
        return PartitionedQuantReg(self.design, self.quantiles)

    def first_stage_maps(self) -> tuple[FloatArray, FloatArray] | None:
        """Return the first stage, unless Phi spans all the instruments in any case."""
        design = self.design
        if len(design.instrument_names) == self.stage.fitted_map.shape[1]:
            return None
        exogenous = np.hstack([design.selector("controls"), design.selector("instruments")])
        return orthonormal_map(design, exogenous), self.stage.residual_map

    def refit_at(self, draw: Refit) -> FloatArray:
        """Search again from the point estimates."""
        equations = self._equations
        if draw.first_stage_shift is not None:
            equations = InverseEquations(self.design, equations.fitted_map + draw.first_stage_shift)
        q = float(self.quantiles[draw.column])
        found = equations.search(draw.values, draw.weights, q, self.params[:, draw.column])
        return found.params if found.converged else found.params * np.nan

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the instruments' strength, the outcome's limits, and curvature in the controls."""
        design = self.design
        strengths = self.stage.strengths(case.dependence)
        yield from weak_first_stage(case, strengths)
        count = len(design.instrument_names)
        is_ample = min(each.statistic for each in strengths) > _AMPLE_F_PER_INSTRUMENT * count
        if may_overfit(count, design.roles.endogenous) and not is_ample:
            yield from self._overfitting(case.dependence)
        yield from super().check_identification(case)
        places = range(design.endogenous.start, design.endogenous.stop)
        fit = self.params[:, self.converged], self.quantiles[self.converged]
        yield from missed_curvature(
            case, sampled_curvature(design, places, self.stage.variation_map, *fit, case.dependence)
        )

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Add the instruments' strength in the tail beyond each quantile."""
        yield from super().check_inference(case)
        tails = self._tails.result("diagnostics")
        statistics = [min(each.strength for each in terms) for terms in tails]
        yield from weak_tail(case, self.quantiles, np.where(self.converged, statistics, np.inf))

    def _solve(self, quantiles: FloatArray) -> list[SearchResult]:
        equations = self._equations
        design = equations.design
        fits = [RootFit(equations, q) for q in quantiles]
        solve_all(design, fits)
        found = [fit.found for fit in fits]
        if design.all_rows is not None or len(design.roles.endogenous) > 1:
            return found
        if lost := [column for column, each in enumerate(found) if not each.converged]:
            template = design.template
            linear = two_stage_least_squares(template, self.stage.fitted, template.weights)
            centre = float(linear[design.endogenous.start])
            again = bracket_roots(equations, quantiles[lost].tolist(), centre)
            for column, each in zip(lost, again, strict=True):
                found[column] = each
        return centre_stretches(equations, quantiles.tolist(), found)

    def _overfitting(self, dependence: Dependence) -> Iterator[Note]:
        """Take the sums of ``Instruments.check_overfitting``, without keeping any row's noise."""
        design = self.design
        stage = self.stage
        count, terms = stage.net_slopes.shape
        fits = len(self.centres)

        def moments(columns: FloatArray) -> Contributions:
            loadings = np.tile(columns.T, (fits, 1, 1))
            return Contributions(self.centres, self.blocks.tied_scores(), loadings)

        noise = Products(stage.net_map, stage.residual_map, design.nobs)
        scores = partial(_joined, moments(stage.net_map), noise)
        units = stage.without_nesting(dependence)
        (biases,) = later_by_unit(design, units, scores, partial(_own_noise, count, fits))
        variance = ScoreCovariance(design, dependence, moments(stage.variation_map))
        errors = np.sqrt(variance.of(np.eye(terms * fits)).diagonal()).reshape(terms, fits)
        found = self.converged
        yield from overfitting_notes(
            count,
            design.roles.endogenous,
            self.quantiles[found],
            biases()[:, found],
            errors[:, found],
        )


def _joined(first: Scores, second: Scores, block: RowBlock) -> FloatArray:
    return np.vstack([first(block), second(block)])


def _own_noise(count: int, fits: int, totals: FloatArray) -> FloatArray:
    """Return the sum over units of (sum w psi Z)' (sum w v Z), as treatments by fits."""
    moments, noise = np.split(totals, [count * fits], axis=1)
    shape = len(totals), count
    moments = moments.reshape(*shape, fits)
    noise = noise.reshape(*shape, noise.shape[1] // count)
    return np.tensordot(noise, moments, axes=([0, 1], [0, 1]))


def _tail_sums(
    centres: Sequence[Centre], fitted: FloatArray, actual: FloatArray, block: RowBlock
) -> tuple[tuple[TailSums, ...], ...]:
    """Measure the rows on or beyond each fit. ``fitted`` and ``actual`` map a row to f and d."""
    pairs = list(zip(fitted.T @ block.values, actual.T @ block.values, strict=True))
    sums = []
    for centre, residuals in zip(centres, residuals_at(centres, block), strict=True):
        rows = np.flatnonzero(residuals >= 0 if centre.q > 0.5 else residuals <= 0)
        sums.append(tuple(TailSums.of(f[rows], d[rows], block.weights[rows]) for f, d in pairs))
    return tuple(sums)
