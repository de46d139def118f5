"""The sandwich of ``qtreg.inference.sandwich``, with its sums taken over partitions.

One pass gives each quantile's residual scale, and so its bandwidth. A second gives the Jacobians.
With weights or clusters, a third gives the meat.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from qtreg._dask.data.design import PartitionedDesign, not_on_dask
from qtreg._dask.data.rows import RowBlock
from qtreg._dask.linear.clusters import ScoreCovariance
from qtreg._dask.linear.surrogate import Centre, StandIns
from qtreg._jit import compiled
from qtreg._rows import Rows
from qtreg._typing import FloatArray, IntArray
from qtreg.inference.blocks import (
    ManyBlocks,
    Measures,
    Reaches,
    ResidualSums,
    rows_between,
)
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.influence import Influence
from qtreg.inference.moments import Block, Moments
from qtreg.inference.sandwich import (
    ClosedFormMeat,
    breads_and_ties,
    contributions,
    singular_jacobian,
)
from qtreg.matrix.base import TransformedMatrix
from qtreg.matrix.dense import DenseMatrix

T = TypeVar("T")


def residuals_at(centres: Sequence[Centre], block: RowBlock) -> FloatArray:
    """Return fits by rows, exactly zero on each fit, in the block's scratch memory."""
    residuals = block.combined(np.array([centre.residual for centre in centres]))
    _zero_ties(residuals, np.array([centre.tolerance for centre in centres]))
    return residuals


class PartitionedBlocks(ManyBlocks):
    """A design's rows at some fits. ``instruments`` and ``regressors`` map a row to P and R."""

    most_collected = 2**14

    def __init__(
        self,
        design: PartitionedDesign,
        centres: Sequence[Centre],
        instruments: FloatArray,
        regressors: FloatArray,
    ) -> None:
        self.design = design
        self.centres = centres
        self.instruments = instruments
        self._regressors = regressors
        self.size = design.nobs
        self.shape = instruments.shape[1], regressors.shape[1]
        self.quantiles = [centre.q for centre in centres]

    def total(self, measures: Measures[T], reaches: Reaches = None) -> Sequence[T]:
        """Take a pass over the partitions."""
        return self.design.blocks.total(self._at_fits(measures, reaches), "standard errors")

    def sample(self) -> tuple[FloatArray, FloatArray]:
        """Return the pilot."""
        values, weights = StandIns.of(self.design.pilot).rows[:2]
        return residuals_at(self.centres, RowBlock(values, weights, weights)), weights

    def prepare(self) -> None:
        """Have the next pass measure the residuals, before anything else asks for them."""
        self._first_pass = self.design.blocks.later(self._at_fits(self.brackets(), None))

    def first_sums(self) -> Sequence[ResidualSums]:
        """Return the sums from that pass."""
        return self._first_pass.result("residuals")

    def tied_scores(self) -> list[float]:
        """Return the score of the rows on each fit."""
        pairs = zip(self.first_sums(), self.quantiles, strict=True)
        return [sums.sides.tied_score(q) for sums, q in pairs]

    def mean_products(self) -> FloatArray:
        """Return it from the few rows that have the moments of all."""
        rows = self.design.equivalent
        return (self.instruments.T @ rows) @ (rows.T @ self._regressors) / rows.shape[1]

    def _at_fits(self, measures: Measures[Any], reaches: Reaches) -> "_AtFits":
        centres = [self.centres[fit] for fit in measures]
        return _AtFits(centres, measures, reaches, self.instruments, self._regressors)


@dataclass(frozen=True, eq=False)
class _AtFits:
    """Hands a partition's rows to each measure, as a block at its own fit."""

    centres: Sequence[Centre]
    measures: Measures[Any]
    reaches: Reaches
    instruments: FloatArray
    regressors: FloatArray

    def __call__(self, rows: RowBlock) -> tuple[Any, ...]:
        answers = []
        table = residuals_at(self.centres, rows)
        for fit, centre, residuals in zip(self.measures, self.centres, table, strict=True):
            values, weights = rows.values, rows.weights
            if self.reaches is not None:
                near = rows_between(residuals, -self.reaches[fit], self.reaches[fit])
                values, weights, residuals = (
                    values.take(near, axis=1),
                    weights[near],
                    residuals[near],
                )
            columns = DenseMatrix(values.T)
            regressors = TransformedMatrix(columns, self.regressors)
            moments = Moments(regressors, TransformedMatrix(columns, self.instruments), weights)
            block = Block(moments, centre.q, residuals, weights, slice(0, len(weights)))
            answers.append(self.measures[fit](block))
        return tuple(answers)


@dataclass(frozen=True, eq=False)
class Contributions:
    """Each row's w psi times ``loadings[fit] @ row``, as columns by rows, with the fit fastest."""

    centres: Sequence[Centre]
    tied_scores: Sequence[float]
    loadings: FloatArray

    def __call__(self, block: RowBlock) -> FloatArray:
        """Measure a block."""
        fits, terms, width = self.loadings.shape
        products = self.loadings.swapaxes(0, 1).reshape(-1, width) @ block.values
        by_fit = products.reshape(terms, fits, -1).swapaxes(0, 1)
        everyone = residuals_at(self.centres, block)
        for each, residuals, centre, tied in zip(
            by_fit, everyone, self.centres, self.tied_scores, strict=True
        ):
            contributions(each, residuals, block.weights, centre.q, tied)
        return products


@dataclass(frozen=True, eq=False)
class _Gap:
    first: Contributions
    second: Contributions

    def __call__(self, block: RowBlock) -> FloatArray:
        return self.first(block) - self.second(block)


class SummedInfluence(Influence):
    """Contributions whose sums of products are taken on the workers, for all estimates at once.

    They are measured in ``own_units``, one for each term, which keep their squares in range.
    """

    def __init__(
        self,
        design: PartitionedDesign,
        scores: Contributions | _Gap,
        own_units: FloatArray,
        count: int,
    ) -> None:
        self.shape = (design.nobs, len(own_units), count)
        self._design = design
        self._scores = scores
        self._own_units = own_units
        self._covariances: dict[Dependence, ScoreCovariance] = {}

    def block(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Refuse."""
        raise not_on_dask("Each row's influence")

    def __getitem__(self, terms: Sequence[int]) -> "SummedInfluence":
        assert isinstance(self._scores, Contributions)
        scores = replace(self._scores, loadings=self._scores.loadings[:, list(terms)])
        return SummedInfluence(self._design, scores, self._own_units[list(terms)], self.shape[2])

    def __sub__(self, other: Influence) -> "SummedInfluence":
        assert isinstance(other, SummedInfluence)
        assert isinstance(self._scores, Contributions) and isinstance(other._scores, Contributions)
        ratios = (other._own_units / self._own_units)[:, None]
        gap = _Gap(self._scores, replace(other._scores, loadings=other._scores.loadings * ratios))
        return SummedInfluence(self._design, gap, self._own_units, self.shape[2])

    def prepare(self, dependence: Dependence) -> None:
        """Have the next pass take the sums."""
        if dependence not in self._covariances:
            self._covariances[dependence] = ScoreCovariance(self._design, dependence, self._scores)

    def variances(self, dependence: Dependence, units: FloatArray) -> FloatArray:
        """Return the variance of every estimate over its term's unit."""
        sums = [each.diagonal().reshape(self.shape[1:]) for each in self._sums(dependence)]
        variances = dependence.combine_variances(sums)
        return variances * (self._own_units / units)[:, None] ** 2

    def covariance(
        self, terms: IntArray, columns: IntArray, dependence: Dependence, units: FloatArray
    ) -> FloatArray:
        """Return the joint covariance in those units, ordered by term and then by quantile."""
        places = np.add.outer(terms * self.shape[2], columns).ravel()
        ratios = np.repeat((self._own_units / units)[terms], len(columns))
        sums = [
            each[np.ix_(places, places)] * np.outer(ratios, ratios)
            for each in self._sums(dependence)
        ]
        return dependence.combine(sums)

    def _sums(self, dependence: Dependence) -> list[FloatArray]:
        self.prepare(dependence)
        return self._covariances[dependence].sums()


class PartitionedSandwich(ClosedFormMeat, SummedInfluence):
    """The sandwiches of several quantiles, whose P is orthonormal."""

    def __init__(self, blocks: PartitionedBlocks, density: Density, iid: bool) -> None:
        self.quantiles = np.array(blocks.quantiles)
        count = len(self.quantiles)
        densities = [density.at_quantile(count, column) for column in range(count)]
        found = breads_and_ties(blocks, densities, [None] * count, iid)
        breads = np.array([bread for bread, _ in found])
        self.notes = tuple(singular_jacobian(self.quantiles, np.isnan(breads[:, 0, 0])))
        own_units = np.abs(np.nan_to_num(breads)).max(axis=(0, 2))
        own_units[own_units == 0] = 1.0
        self._breads = breads / own_units[:, None]
        loadings = self._breads @ blocks.instruments.T
        scores = Contributions(blocks.centres, [tied for _, tied in found], loadings)
        super().__init__(blocks.design, scores, own_units, count)

    def prepare(self, dependence: Dependence) -> None:
        """Have the next pass take the sums, unless they have a closed form."""
        if not self.has_closed_form(dependence):
            super().prepare(dependence)

    def has_closed_form(self, dependence: Dependence) -> bool:
        """Whether the rows are independent, with equal weights."""
        return dependence.is_independent and self._design.equal_weights

    def roots(self, terms: IntArray, columns: IntArray, units: FloatArray) -> FloatArray:
        """Return J^-1 (sum P P')^(1/2) in the terms' units."""
        ratios = self._own_units / units * np.sqrt(self._design.nobs)
        return (self._breads.swapaxes(0, 1) * ratios[:, None, None])[np.ix_(terms, columns)]


@compiled
def _zero_ties(residuals: FloatArray, tolerances: FloatArray) -> None:
    for fit in range(len(residuals)):
        row = residuals[fit]
        tolerance = tolerances[fit]
        for i in range(len(row)):
            row[i] = 0.0 if abs(row[i]) <= tolerance else row[i]
