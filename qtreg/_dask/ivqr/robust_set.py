"""The weak-instrument-robust test over partitions, with many trial effects in each pass.

The statistic is that of ``rank_score``, which with one instrument is the score form
of the robust test. Each trial effect needs an exact regression on the controls, in passes.

The search for a set asks for one value at a time. It is therefore rehearsed, with guesses for the
values that are not yet known, and those it asked for are then measured together. The answer comes
from a run that needed no guess.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from qtreg._blas import one_blas_thread
from qtreg._dask.data.rows import RowBlock
from qtreg._dask.ivqr.estimate import PartitionedIVQR
from qtreg._dask.linear.clusters import later_by_unit
from qtreg._dask.linear.estimate import orthonormal_map
from qtreg._dask.linear.sandwich import Contributions, PartitionedBlocks, residuals_at
from qtreg._dask.linear.solver import PassRegression, fits_in_a_pass, solve_all
from qtreg._dask.linear.surrogate import Centre, StandIns
from qtreg._typing import FloatArray
from qtreg._weighted import robust_scale
from qtreg.errors import UnavailableError
from qtreg.inference.confidence_set import ConfidenceSet
from qtreg.inference.covariance import Covariance
from qtreg.inference.moments import Sides
from qtreg.inference.null_law import NullLaw
from qtreg.inference.outcomes import HypothesisTest
from qtreg.inference.sandwich import PowellKernel, invert_kernels
from qtreg.models.ivqr.robust_set import Objective
from qtreg.models.shared.rank_score import (
    known_variance_statistic,
    moment_sums,
    statistic_from_sums,
)
from qtreg.models.shared.robust_test import residual_bandwidth

T = TypeVar("T")
Effects = tuple[float, ...]

# In standard errors. Trial effects are rounded to this, so that a rehearsal foresees them.
_LATTICE = 1 / 64


class PartitionedObjective(Objective):
    """The statistic at one quantile. Its searches run together with those at the others."""

    def __init__(self, family: "PartitionedObjectives", column: int, scales: FloatArray) -> None:
        estimate = family.estimate
        design = estimate.design
        centre = estimate.params[design.endogenous, column]
        q = float(estimate.quantiles[column])
        super().__init__(design.roles.endogenous, q, centre, scales, design.nobs)
        self.df = len(design.instrument_names)
        law = NullLaw.of(estimate, family.covariance, design.endogenous)
        self.law = law.for_scores(self.df, family.covariance.clustering)
        self.column = column
        self.known: dict[Effects, float] = {}
        self.coefs: dict[Effects, FloatArray] = {}
        self.wanted: dict[Effects, None] = {}
        self.is_rounded = False
        self._family = family

    def __call__(self, effects: FloatArray) -> float:
        """Return the statistic if it is known. Otherwise note the effects, and guess."""
        if self.is_rounded:
            step = _LATTICE * self.scales
            effects = self.centre + np.round((effects - self.centre) / step) * step
        key = tuple(effects.tolist())
        if key in self.known:
            return self.known[key]
        self.wanted[key] = None
        if len(key) == 1 and len(self.known) > 1:
            tried = sorted(self.known)
            roots = np.sqrt([min(self.known[each], 1e300) for each in tried])
            return float(np.interp(key[0], np.ravel(tried), roots)) ** 2
        return float((((effects - self.centre) / self.scales) ** 2).sum())

    def test(self, effects: Any) -> HypothesisTest:
        """Test given effects."""
        return self._family.answer(self, partial(Objective.test, effects=effects), rounded=False)

    def confidence_set(self, alpha: float) -> ConfidenceSet:
        """Invert the test for a single effect."""
        return self._family.answer(self, partial(Objective.confidence_set, alpha=alpha))

    def overid_test(self) -> HypothesisTest:
        """Test that some effect passes."""
        return self._family.answer(self, Objective.overid_test)


class PartitionedObjectives:
    """The statistics of one estimate at some of its quantiles."""

    def __init__(
        self, estimate: PartitionedIVQR, covariance: Covariance, columns: Iterable[int], what: str
    ) -> None:
        self.estimate = estimate
        self.covariance = covariance
        design = estimate.design
        if (lack := estimate.stage.why_no_set(covariance.clustering)) is not None:
            raise UnavailableError(f"{what} needs {lack}.")
        self._controls = design.selector("controls")
        self._orthonormal = self._controls
        if self._controls.size:
            self._orthonormal = orthonormal_map(design, self._controls)
        self._instruments = estimate.stage.net_map
        self._variance_is_known = design.equal_weights and covariance.clustering.is_independent
        if not self._variance_is_known:
            # Any fixed combinations give a valid test, so the pilot may choose them.
            pilot = StandIns.of(design.pilot)
            net = (self._instruments.T @ pilot.rows.values) * pilot.rows.weights
            root = np.linalg.cholesky((net / pilot.counts) @ net.T)
            self._instruments = self._instruments @ np.linalg.inv(root).T

        sample = design.holding(*design.simple_sample[:2])
        units = robust_scale(sample.y, sample.weights) / np.std(design.template.endog, axis=0)
        sandwich = estimate.influence(covariance.density)
        variances = sandwich.variances(covariance.clustering, np.ones(len(design.terms)))
        errors = np.sqrt(variances[design.endogenous]).T / units
        scales = units * np.clip(np.nan_to_num(errors, nan=0.1), 1e-9, 1.0)
        self.members = [PartitionedObjective(self, column, scales[column]) for column in columns]

    def answer(
        self, member: PartitionedObjective, ask: Callable[[Objective], T], rounded: bool = True
    ) -> T:
        """Return ``ask(member)``, having measured all that it needs for every member."""
        while True:
            for each in self.members:
                each.is_rounded = rounded
                each.wanted = {}
            answers = [ask(each) for each in self.members]
            wanted = [(each, effects) for each in self.members for effects in each.wanted]
            if not wanted:
                return answers[self.members.index(member)]
            together = fits_in_a_pass(self.estimate.design)
            with one_blas_thread():
                for start in range(0, len(wanted), together):
                    self._measure(wanted[start : start + together])

    def _measure(self, trials: Sequence[tuple[PartitionedObjective, Effects]]) -> None:
        design = self.estimate.design
        fits = [self._regression(member, effects) for member, effects in trials]
        if self._controls.size:
            solve_all(design, fits)
        centres = [Centre.of(design, fit.q, fit.residual) for fit in fits]
        columns = [member.column for member, _ in trials]
        statistics = self._statistics(centres, columns)
        for (member, effects), fit, statistic in zip(trials, fits, statistics, strict=True):
            member.known[effects] = statistic
            member.coefs[effects] = fit.coef

    def _regression(self, member: PartitionedObjective, effects: Effects) -> PassRegression:
        """Return the regression on the controls, with a start if its neighbours are close."""
        design = self.estimate.design
        outcome = design.selector("y") - design.selector("endog") @ np.array(effects)
        fit = PassRegression(member.q, outcome, self._controls)
        below = [each for each in member.coefs if each < effects]
        above = [each for each in member.coefs if each > effects]
        if len(effects) == 1 and below and above:
            (low,), (high,) = max(below), min(above)
            if high - low < 2 * member.scales[0]:
                share = (effects[0] - low) / (high - low)
                fit.coef = (1 - share) * member.coefs[(low,)] + share * member.coefs[(high,)]
                fit.crossings = np.sqrt(len(fit.coef)) * design.nobs**0.25
        return fit

    def _statistics(self, centres: Sequence[Centre], columns: Sequence[int]) -> list[float]:
        design = self.estimate.design
        width = self._orthonormal.shape[1]
        both = np.hstack([self._orthonormal, self._instruments])
        sums = design.blocks.later(_ScoreSums(centres, both))
        coefs = np.zeros((len(centres), width, self._instruments.shape[1]))
        if width:
            # The Jacobian of (X, Z) on X, of which the part for X is inverted.
            blocks = PartitionedBlocks(design, centres, both, self._orthonormal)
            bandwidths = map(self._bandwidth, centres, columns)
            kernels = [PowellKernel(self.covariance.density, each) for each in bandwidths]
            found = invert_kernels(blocks, kernels, [np.eye(both.shape[1], width)] * len(centres))
            coefs = np.array([(each.jacobian[width:] @ each.bread[:, :width]).T for each in found])
            coefs = np.nan_to_num(coefs)
        sides, untied, on_fit = sums.result("testing")
        tied = [each.tied_score(centre.q) for each, centre in zip(sides, centres, strict=True)]
        moments = untied + np.array(tied)[:, None] * on_fit
        totals = moments[:, width:] - np.einsum("fx,fxk->fk", moments[:, :width], coefs)
        if self._variance_is_known:
            scales = [centre.q * (1 - centre.q) * design.nobs for centre in centres]
            return list(map(known_variance_statistic, totals, coefs, scales))

        net = (self._instruments - self._orthonormal @ coefs).swapaxes(1, 2)
        clusters = self.covariance.clustering
        summarise = partial(_sums_by_fit, len(centres))
        parts = later_by_unit(design, clusters, Contributions(centres, tied, net), summarise)
        by_fit = zip(*(part() for part in parts), strict=True)
        return [
            statistic_from_sums(total, each, clusters)
            for total, each in zip(totals, by_fit, strict=True)
        ]

    def _bandwidth(self, centre: Centre, column: int) -> float:
        """Return the rule's bandwidth for all rows, with the residuals' scale from the sample."""
        design = self.estimate.design
        density = self.covariance.density.at_quantile(len(self.estimate.quantiles), column)
        values, weights = design.simple_sample[:2]
        residuals = residuals_at([centre], RowBlock(values, weights, weights))[0]
        bandwidth = residual_bandwidth(residuals, weights, centre.q, density)
        if isinstance(density.bandwidth, str):
            bandwidth *= density.per_unit_scale(design.nobs, centre.q)
            bandwidth /= density.per_unit_scale(len(weights), centre.q)
        return max(bandwidth, centre.tolerance)


@dataclass(frozen=True, eq=False)
class _ScoreSums:
    """Measures sum w psi P off each fit and sum w P on it, where ``columns`` maps a row to P."""

    centres: Sequence[Centre]
    columns: FloatArray

    def __call__(self, block: RowBlock) -> tuple[tuple[Sides, ...], FloatArray, FloatArray]:
        residuals = residuals_at(self.centres, block)
        weighted = (self.columns.T @ block.values * block.weights).T
        q = np.array([centre.q for centre in self.centres])
        on_fit = np.array([weighted[each == 0].sum(axis=0) for each in residuals])
        untied = q[:, None] * (weighted.sum(axis=0) - on_fit) - (residuals < 0) @ weighted
        return tuple(Sides.of(each, block.weights) for each in residuals), untied, on_fit


def _sums_by_fit(fits: int, totals: FloatArray) -> tuple[tuple[FloatArray, float], ...]:
    return tuple(moment_sums(totals[:, fit::fits]) for fit in range(fits))
