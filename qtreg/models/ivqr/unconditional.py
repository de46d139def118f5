"""Unconditional quantile effects from the linear model (Wüthrich 2019, section 5.1).

    F_d(y) = mean over rows of F(y | d, x),    F(y | d, x) = integral of 1{d'a(u) + x'b(u) <= y} du

Each row's fitted quantiles are sorted and inverted into F(y | d, x). The effect at q is the
difference between the inverses of F_d at two values of the treatment.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from qtreg._jit import compiled
from qtreg._rows import Rows, listed, row_blocks
from qtreg._typing import FloatArray, IntArray
from qtreg.data.design import Design
from qtreg.errors import OptionError
from qtreg.inference.covariance import Covariance
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate
from qtreg.inference.influence import Influence, RowInfluence
from qtreg.models.estimator import Report
from qtreg.models.ivqr.process import ProcessEstimate, ProcessEstimator, choose_nodes
from qtreg.models.shared.linear.estimate import LinearEstimate

_SUBDIVISIONS = 16
_MAX_PASSES = 12
# Conditional densities come from differences over this share of the nodes on either side.
_DENSITY_SPAN = 0.05


class UnconditionalEstimate(ProcessEstimate):
    """The difference in quantiles between the outcomes under two sets of regressors."""

    def __init__(
        self,
        process: LinearEstimate,
        quantiles: FloatArray,
        counterfactuals: tuple[FloatArray, FloatArray],
        name: str,
    ) -> None:
        nodes = process.quantiles
        if quantiles.min() < nodes[0] or quantiles.max() > nodes[-1]:
            raise OptionError(
                f"q must lie between {nodes[0]:g} and {nodes[-1]:g}, the outermost quantiles "
                "that are fitted. Use less extreme q, or more points."
            )
        super().__init__(process, quantiles)
        self.terms = (name,)
        self._regressors = counterfactuals
        self._arms = [
            _PotentialOutcome(each, self._coefs, nodes, self.weights, quantiles)
            for each in counterfactuals
        ]
        self.params = (self._arms[1].levels - self._arms[0].levels)[None]

    def refit(self, weights: FloatArray) -> FloatArray:
        """Estimate the process again, and average over the reweighted rows."""
        coefs = self._refit_process(weights)
        nodes = self.process.quantiles
        low, high = (
            _PotentialOutcome(each, coefs, nodes, weights, self.quantiles)
            for each in self._regressors
        )
        return (high.levels - low.levels)[None]

    def influence(self, density: Density) -> Influence:
        """Add the error in the coefficients to the error in the distribution of the controls."""
        (before, slopes_before), (after, slopes_after) = (arm.linearise() for arm in self._arms)
        through_coefs = self._combine(density, (after - before)[None])
        untreated, treated = (
            RowInfluence(arm.contributions, through_coefs.shape) for arm in self._arms
        )
        return through_coefs + slopes_after * treated - slopes_before * untreated

    def exogenous(self) -> Estimate:
        """Return the same contrast from ordinary quantile regression."""
        process = self.process.exogenous()
        assert isinstance(process, LinearEstimate)
        return UnconditionalEstimate(process, self.quantiles, self._regressors, self.terms[0])


class _PotentialOutcome:
    """The outcome's distribution under one set of regressors, and its quantiles ``levels``."""

    def __init__(
        self,
        regressors: FloatArray,
        coefs: FloatArray,
        nodes: FloatArray,
        weights: FloatArray,
        quantiles: FloatArray,
    ) -> None:
        self._regressors = regressors
        self._coefs = coefs
        self._nodes = nodes
        self.shares = weights / weights.sum()
        self.quantiles = quantiles
        self.levels = self._invert()

    def ranks(self, rows: Rows, levels: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the rows' sorted quantiles, and their conditional distributions at ``levels``."""
        fitted = np.sort(self._regressors[rows] @ self._coefs, axis=1)
        ranks = np.empty((len(fitted), len(levels)))
        _interpolate_ranks(fitted, self._nodes, levels, np.argsort(levels), ranks)
        return fitted, ranks

    def contributions(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return how the rows' own controls move the cdf at some levels, as an influence does."""
        rows = listed(rows, len(self.shares))
        chunks = (rows[chunk] for chunk in row_blocks(len(rows), 32))
        ranks = np.concatenate([self.ranks(chunk, self.levels[columns])[1] for chunk in chunks])
        return (self.shares[rows, None] * (ranks - self.quantiles[columns]))[:, None]

    def linearise(self) -> tuple[FloatArray, FloatArray]:
        """Return how the levels move with each coefficient at each node, and with the cdf."""
        count = len(self._nodes)
        spacing = self._nodes[1] - self._nodes[0]
        span = max(1, round(_DENSITY_SPAN * count))
        loadings = np.zeros((len(self.levels), len(self._coefs), count))
        total = np.zeros(len(self.levels))
        for rows in self._blocks():
            fitted, ranks = self.ranks(rows, self.levels)
            position = np.clip((ranks - self._nodes[0]) / spacing, 0, count - 1 - 1e-9)
            below = position.astype(np.intp)
            low = np.maximum(below + 1 - span, 0)
            high = np.minimum(below + span, count - 1)
            gaps = np.take_along_axis(fitted, high, 1) - np.take_along_axis(fitted, low, 1)
            # A mass point would have infinite density; the floor keeps it merely dominant.
            gaps = np.maximum(gaps, 1e-4 * (fitted[:, -1:] - fitted[:, :1]) + 1e-300)
            densities = self.shares[rows, None] * (high - low) * spacing / gaps
            densities *= (ranks > 0) & (ranks < 1)
            total += densities.sum(axis=0)
            for column, loading in enumerate(loadings):
                tent = np.maximum(1 - np.abs(position[:, column, None] - np.arange(count)), 0)
                loading += (self._regressors[rows].T * densities[:, column]) @ tent
        total[total == 0] = np.nan
        return loadings / total[:, None, None], -1 / total

    def _invert(self) -> FloatArray:
        """Narrow a bracket for each quantile in a few passes over the rows, then interpolate."""
        fits = (self._regressors[rows] @ self._coefs for rows in self._blocks())
        extremes = np.array([(fitted.min(), fitted.max()) for fitted in fits])
        low, high = (np.full(len(self.quantiles), end) for end in (extremes.min(), extremes.max()))
        each = np.arange(len(low))
        for _ in range(_MAX_PASSES):
            grid = np.linspace(low, high, _SUBDIVISIONS + 1, axis=1)
            levels, places = np.unique(grid, return_inverse=True)
            cdf = sum(self.shares[rows] @ self.ranks(rows, levels)[1] for rows in self._blocks())
            cdf = np.asarray(cdf)[places.reshape(grid.shape)]
            above = np.clip((cdf < self.quantiles[:, None]).sum(axis=1), 1, _SUBDIVISIONS)
            low = grid[each, above - 1]
            high = grid[each, above]
            start = cdf[each, above - 1]
            rise = cdf[each, above] - cdf[each, above - 1]
            # At a mass point the rise never shrinks, and the bracket closes on the point instead.
            if rise.max() < 1e-4 or (high - low).max() < 1e-10 * np.ptp(extremes):
                break
        share = np.clip((self.quantiles - start) / np.maximum(rise, 1e-300), 0, 1)
        return low + share * (high - low)

    def _blocks(self) -> Iterator[slice]:
        return row_blocks(len(self.shares), 32)


@compiled
def _interpolate_ranks(
    fitted: FloatArray, nodes: FloatArray, levels: FloatArray, order: IntArray, ranks: FloatArray
) -> None:
    """Fill in each row's rank of each level: linear between nodes, 0 and 1 beyond them."""
    count = len(nodes)
    for i in range(len(fitted)):
        above = 0
        for column in order:
            level = levels[column]
            while above < count and fitted[i, above] <= level:
                above += 1
            if above == 0 or above == count:
                ranks[i, column] = above / count
            else:
                share = (level - fitted[i, above - 1]) / (fitted[i, above] - fitted[i, above - 1])
                ranks[i, column] = nodes[above - 1] + share * (nodes[above] - nodes[above - 1])


class Counterfactuals(NamedTuple):
    """The treatment's name, the regressors at its two values, and those values in words."""

    name: str
    regressors: tuple[FloatArray, FloatArray]
    change: str


@dataclass(frozen=True, eq=False)
class UnconditionalEstimator(ProcessEstimator):
    """The unconditional effect of moving a ``treatment`` between two ``values``."""

    treatment: str | None = None
    values: Sequence[Any] | None = None
    compared: Counterfactuals | None = None

    def prepare(
        self, quantiles: FloatArray, design: Design, covariance: Covariance
    ) -> tuple[Self, Design]:
        """Build the regressors at the two values, and choose the nodes."""
        compared = _counterfactuals(design, self.treatment, self.values)
        return replace(self, compared=compared, nodes=choose_nodes(design, self.points)), design

    def estimate(
        self, quantiles: FloatArray, design: Design, dependence: Dependence
    ) -> UnconditionalEstimate:
        """Fit the process, and invert the two distributions that it implies."""
        assert self.compared is not None
        process = self.process.estimate(self.nodes, design, dependence)
        name, regressors, _ = self.compared
        return UnconditionalEstimate(process, quantiles, regressors, name)

    def report(self, estimate: ProcessEstimate, dependence: Dependence) -> Report:
        """Name the estimand and the change."""
        assert self.compared is not None
        lines = [("Estimand", "unconditional effect"), ("Change", self.compared.change)]
        return self._report(estimate, lines)


def _counterfactuals(
    design: Design, treatment: str | None, values: Sequence[Any] | None
) -> Counterfactuals:
    if values is not None and (np.ndim(values) != 1 or len(values) != 2):
        raise OptionError(f"values must be a pair, such as (12, 16), not {values!r}.")
    before, after = (0, 1) if values is None else values
    regressors = design.counterfactual(treatment, before), design.counterfactual(treatment, after)
    observed = [np.isclose(each, design.regressors, atol=0).all(axis=1) for each in regressors]
    if values is None and not (observed[0] | observed[1]).all():
        raise OptionError(
            "The treatment is not coded 0 and 1. Name the two values to compare, as in "
            "unconditional(q, values=(12, 16))."
        )
    if np.array_equal(*regressors):
        raise OptionError("The two values give the same regressors. Choose values that differ.")
    name = treatment or design.roles.endogenous[0]
    return Counterfactuals(name, regressors, f"{before} to {after}")
