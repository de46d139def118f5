"""Estimates of a linear quantile function on a partitioned design."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from qtreg._dask.data.design import PartitionedDesign, not_on_dask
from qtreg._dask.linear.bootstrap import Refit, draw_all
from qtreg._dask.linear.checks import OutcomeFacts, sampled_curvature
from qtreg._dask.linear.leverage import PartitionedLeverage
from qtreg._dask.linear.sandwich import PartitionedBlocks, PartitionedSandwich
from qtreg._dask.linear.solver import PassRegression, solve_all
from qtreg._dask.linear.surrogate import Centre
from qtreg._notes import Note
from qtreg._threads import jobs
from qtreg._typing import BoolArray, FloatArray
from qtreg.checks.curvature import missed_curvature
from qtreg.checks.sizes import lone_dummies, thin_kernel, thin_tails
from qtreg.inference.bootstrap import Reweighting
from qtreg.inference.case import Case
from qtreg.inference.covariance import Covariance
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate, PanelBias
from qtreg.inference.influence import Influence
from qtreg.inference.leverage import Leverage
from qtreg.inference.moments import QuantileMoments
from qtreg.inference.reliability import Reliability
from qtreg.models.shared.first_stage import FirstStage
from qtreg.models.shared.linear.estimate import LinearEstimate
from qtreg.solvers.orthonormal import Orthonormal


def orthonormal_map(design: PartitionedDesign, columns: FloatArray) -> FloatArray:
    """Return orthonormal combinations of a block's columns that span the same as these."""
    rows = design.equivalent.T
    return columns @ Orthonormal(rows @ columns, np.ones(len(rows))).inverse


class _PilotFit(LinearEstimate):
    """A finished fit on the pilot's rows, which has the variance of memory if they are all rows."""

    def __init__(self, estimate: "PartitionedEstimate", variation_map: FloatArray | None) -> None:
        values, weights = estimate.design.pilot[:2]
        super().__init__(rows := estimate.design.holding(values, weights), estimate.quantiles)
        self._take(estimate.params)
        self._variation = None if variation_map is None else values.T @ variation_map
        coordinates = Orthonormal(values.T @ estimate.blocks.instruments, weights)
        moments = QuantileMoments(
            rows.y, rows.matrix, coordinates.matrix, weights, is_orthonormal=True
        )
        self.moments = [moments] * len(self.quantiles)
        self.leverage = Leverage(coordinates, rows.y, rows.matrix)

    @property
    def variation(self) -> FloatArray | None:
        """The instruments of the effects, net of the controls; None if there are none."""
        return self._variation

    def refit(self, weights: FloatArray) -> FloatArray:
        """Refuse."""
        raise not_on_dask("A refit under given weights")


class PartitionedEstimate(Estimate):
    """Coefficients that solve sum w psi P = 0, where ``instruments`` maps a row to P.

    If the client holds all the rows, the variance is that of data in memory. Otherwise it has
    Powell's Jacobian, as millions of rows do in memory, and leverages from sums over partitions.
    """

    header: tuple[tuple[str, str], ...] = ()
    stage: FirstStage | None = None
    bandwidths = None
    amplification = 1.0

    def __init__(
        self,
        design: PartitionedDesign,
        quantiles: FloatArray,
        params: FloatArray,
        instruments: FloatArray,
        variation_map: FloatArray | None,
    ) -> None:
        self.design = design
        self.terms = design.terms
        self.quantiles = quantiles
        self.params = params
        # The rows' weights stay on the workers, where the clusters add them up.
        self.weights = np.empty(0)
        pairs = zip(quantiles.tolist(), design.residual_of(params), strict=True)
        self.centres = [Centre.of(design, q, residual) for q, residual in pairs]
        moment_map = orthonormal_map(design, instruments)
        regressors = design.selector("regressors")
        self.blocks = PartitionedBlocks(design, self.centres, moment_map, regressors)
        self.blocks.prepare()
        self._outcome = OutcomeFacts(design, params, self.centres, variation_map)
        self._sandwiches: dict[tuple[Density, bool], PartitionedSandwich] = {}
        self._held = _PilotFit(self, variation_map) if design.is_held else None
        if self._held is None:
            self._leverage = PartitionedLeverage(design, moment_map, self.blocks.mean_products())

    def prepare(self, covariance: Covariance) -> None:
        """Ask for all the sums that this covariance needs, so that they share their passes."""
        if covariance.kind != "none" and covariance.resampling is None and self._held is None:
            sandwich = self._sandwich(covariance.density, iid=covariance.kind == "iid")
            sandwich.prepare(covariance.clustering)
            self._leverage.prepare(covariance.clustering)

    def refit(self, weights: FloatArray) -> FloatArray:
        """Refuse."""
        raise not_on_dask("A refit under given weights")

    def draws(self, resampling: Reweighting) -> FloatArray:
        """Return the bootstrap's estimates, many of which share a pass."""
        first_stage = self.first_stage_maps()
        with jobs(resampling.n_jobs):
            return draw_all(self, resampling, self.refit_at, first_stage)

    def first_stage_maps(self) -> tuple[FloatArray, FloatArray] | None:
        """Return the regressors and the residuals of a first stage that draws must fit again."""
        return None

    @abstractmethod
    def refit_at(self, draw: Refit) -> FloatArray:
        """Return one draw's coefficients at one quantile, or NaN if it has none."""

    def influence(self, density: Density) -> Influence:
        """Return the kernel sandwich."""
        if self._held is not None:
            return self._held.influence(density)
        return self._sandwich(density, iid=False)

    def iid_influence(self, density: Density) -> Influence:
        """Return the sandwich with one density for all rows."""
        if self._held is not None:
            return self._held.iid_influence(density)
        return self._sandwich(density, iid=True)

    def reliability(self, dependence: Dependence, density: Density | None = None) -> Reliability:
        """Return the working model's figures, with the densities' noise if the rows are held."""
        if self._held is not None:
            return self._held.reliability(dependence, density)
        if density is not None and dependence.dimensions:
            # The meat will be needed too, and can share the passes by cluster.
            self._sandwich(density, iid=False).prepare(dependence)
        working = self._leverage.reliability(dependence)
        return working if density is None else working.at_quantiles(self.quantiles)

    def incidental(self) -> BoolArray:
        """Flag the constant, and the dummies of any factor with many levels."""
        return (self._held or _PilotFit(self, None)).incidental()

    def panel_bias(self) -> PanelBias | None:
        """Return the bias from the dummies of a short panel, if the rows are held."""
        return None if self._held is None else self._held.panel_bias()

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the limits of the outcome."""
        yield from self._outcome.check_limits(case)

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Check for masses and heaps of the outcome, and the rows behind each quantile."""
        if self._held is not None:
            yield from self._held.check_inference(case)
            return
        on_fit = np.array([sums.sides.rows_on_fit for sums in self.blocks.first_sums()])
        yield from self._outcome.check_masses(case.unwidened(), on_fit)
        yield from thin_tails(case, self.design.nobs, len(self.terms), self.quantiles)
        rows = self._leverage.reliability(case.dependence).rows[:, 0]
        yield from thin_kernel(case, self, rows, self.design.nobs)

    def _sandwich(self, density: Density, iid: bool) -> PartitionedSandwich:
        if density.steady:
            share = 1.0 if self.design.equal_weights else self._leverage.share
            density = replace(density, steady=False, share=share)
        if (density, iid) not in self._sandwiches:
            self._sandwiches[density, iid] = PartitionedSandwich(self.blocks, density, iid)
        return self._sandwiches[density, iid]


class PartitionedQuantReg(PartitionedEstimate):
    """The quantile regression on all of a design's regressors, endogenous or not."""

    def __init__(self, design: PartitionedDesign, quantiles: FloatArray) -> None:
        self._regressors = regressors = design.selector("regressors")
        fits = [PassRegression(q, design.selector("y"), regressors) for q in quantiles]
        solve_all(design, fits)
        self.converged = np.ones(len(quantiles), dtype=bool)
        self._dummies = lone_dummies(design.holding(*design.pilot[:2]))
        params = np.column_stack([fit.coef for fit in fits])
        super().__init__(design, quantiles, params, regressors, None)

    def refit_at(self, draw: Refit) -> FloatArray:
        """Solve again from the point estimates."""
        q = self.quantiles[draw.column]
        fit = PassRegression(
            q, self.design.selector("y"), self._regressors, self.params[:, draw.column]
        )
        fit.step(draw.values, draw.weights, 0.0)
        return fit.coef

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Add curvature in the other regressors, if the first after the constant is a dummy."""
        yield from super().check_identification(case)
        design = self.design
        first = int(design.least[1] == design.greatest[1])
        if first in self._dummies:
            yield from missed_curvature(
                case,
                sampled_curvature(
                    design, [first], None, self.params, self.quantiles, case.dependence
                ),
            )
