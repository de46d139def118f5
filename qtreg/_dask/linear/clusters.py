"""Sums over independent units, which are rows or clusters, where a cluster may span partitions.

With few clusters, each block's totals are added up by cluster on their way to the client. With
many, Dask first shuffles the rows so that each cluster lies in one block, and only the few large
clusters are added up that way. The client never holds a total for every cluster.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from qtreg._dask.data.design import PartitionedDesign
from qtreg._dask.data.labels import Grouping
from qtreg._dask.data.passes import Collected
from qtreg._dask.data.rows import RowBlock
from qtreg._rows import merge
from qtreg._typing import FloatArray
from qtreg.data.columns.ids import Keys
from qtreg.inference.clusters import Clusters, TwoWayClusters, one_cluster, sums_by
from qtreg.inference.dependence import Dependence

T = TypeVar("T")
# Each row's contributions, as columns by rows.
Scores = Callable[[RowBlock], FloatArray]

FEW_CLUSTERS = 20_000
# A cluster with so many rows in the sample is too large to be sent to one worker.
_LARGE_IN_SAMPLE = 16


class KeyedTotals(NamedTuple):
    """The totals of some clusters, as clusters by columns."""

    keys: Keys
    totals: FloatArray

    @classmethod
    def of(cls, keys: Keys, rows: FloatArray) -> "KeyedTotals":
        """Add up rows by their keys."""
        codes, distinct = pd.factorize(keys)
        return cls(distinct, sums_by(codes, rows, len(distinct)))

    @classmethod
    def merged(cls, parts: Sequence["KeyedTotals"]) -> "KeyedTotals":
        """Add up the totals of several sets of rows."""
        keys = np.concatenate([part.keys for part in parts])
        return cls.of(keys, np.vstack([part.totals for part in parts]))


class FewValues(NamedTuple):
    """The distinct values of a variable, or None if they are more than ``limit``."""

    values: np.ndarray | None
    limit: int

    @classmethod
    def of(cls, values: np.ndarray, limit: int) -> "FewValues":
        """Find the distinct values. The first few settle most cases."""
        for some in (values[: 2 * limit], values):
            if len(distinct := pd.unique(some)) > limit:
                return cls(None, limit)
        return cls(distinct, limit)

    @classmethod
    def merged(cls, parts: Sequence["FewValues"]) -> "FewValues":
        """Join several sets of values."""
        known = [part.values for part in parts if part.values is not None]
        limit = parts[0].limit
        return (
            cls.of(np.concatenate(known), limit) if len(known) == len(parts) else cls(None, limit)
        )


class PartitionedClusters(Clusters):
    """The clusters that some columns' labels make. They have ``codes`` only if the rows are held.

    Attributes
    ----------
    unlabelled
        The number of rows without a label, which leave the clusters unusable.
    sample
        The values, weights and keys of a simple random sample of the rows.
    most_totals
        About how many clusters' totals a task may have to hold at once.
    """

    def __init__(self, design: PartitionedDesign, grouping: Grouping) -> None:
        self.grouping = grouping
        self.name = grouping.name
        rows = design.blocks.clustered(grouping, design.source.frame([*design.groups, grouping]))
        measure = _Labels(design.sampler.least_chance, FEW_CLUSTERS)
        self.unlabelled, few, drawn = rows.total(measure, "reading the clusters")
        self.sample = [each.entries for each in drawn]
        self._large = None
        if few.values is None:
            keys, counts = np.unique(self.sample[2], return_counts=True)
            self._large = keys[counts >= _LARGE_IN_SAMPLE]
            rows = rows.gathered(self._large)
        elif len(few.values) < 2 and not self.unlabelled:
            raise one_cluster(self.name)
        self._rows = rows
        self._known_count = None if few.values is None else len(few.values)
        self.most_totals = self._known_count or FEW_CLUSTERS
        if design.is_held:
            self.codes, distinct = pd.factorize(self.sample[2])
            self._known_count = len(distinct)
        if self._known_count is None:
            self._counted = self.later(_row_weights, len)

    @property
    def count(self) -> int:
        """G."""
        return self._known_count or self._counted()

    def later(self, scores: Scores, summarise: Callable[[FloatArray], T]) -> Callable[[], T]:
        """Ask for a summary of the clusters' totals, which ``merge`` must be able to add up."""
        return self.later_from(partial(_score_totals, scores), summarise)

    def later_from(
        self, add_up: Callable[[RowBlock], KeyedTotals], summarise: Callable[[FloatArray], T]
    ) -> Callable[[], T]:
        """Do the same for totals that ``add_up`` finds without a score for each row."""
        request = self._rows.later(_ByCluster(add_up, summarise, self._large))
        return _Finished(request.result, summarise)


class PartitionedTwoWay(TwoWayClusters):
    """Two dimensions of clusters, with their intersections."""

    _fewer: PartitionedClusters
    _more: PartitionedClusters

    def __init__(
        self, first: PartitionedClusters, second: PartitionedClusters, cells: PartitionedClusters
    ) -> None:
        self._fewer, self._more = sorted((first, second), key=lambda each: each.count)
        self._count = self._fewer.count
        self.name = self._fewer.name
        if first.codes is not None:
            super().__init__(first, second)
        self.parts = (self._fewer, self._more, cells)

    @property
    def cell_count(self) -> int:
        """The number of intersections."""
        return self.parts[2].count


def parts_of(dependence: Dependence) -> tuple[PartitionedClusters, ...]:
    """Return the clusters behind each of the signed sums, with the diagnostics' own first."""
    if isinstance(dependence, PartitionedTwoWay):
        return dependence.parts
    return (dependence,) if isinstance(dependence, PartitionedClusters) else ()


def later_by_unit(
    design: PartitionedDesign,
    dependence: Dependence,
    scores: Scores,
    summarise: Callable[[FloatArray], T],
) -> list[Callable[[], T]]:
    """Ask for a summary of the rows' scores, or of each set of their totals by cluster."""
    if dependence.is_independent:
        return [design.blocks.later(_ByRow(scores, summarise)).result]
    return [part.later(scores, summarise) for part in parts_of(dependence)]


class ScoreCovariance:
    """The covariance of the sum of some scores, which is measured in the next pass."""

    def __init__(self, design: PartitionedDesign, dependence: Dependence, scores: Scores) -> None:
        self._dependence = dependence
        self._sums = later_by_unit(design, dependence, scores, _outer_products)

    def of(self, combinations: FloatArray) -> FloatArray:
        """Return the covariance of ``combinations @ scores``."""
        sums = [combinations @ each() @ combinations.T for each in self._sums]
        return self._dependence.combine(sums)

    def sums(self) -> list[FloatArray]:
        """Return each set of totals' sum of outer products."""
        return [each() for each in self._sums]


@dataclass(frozen=True, eq=False)
class _Labels:
    chance: float
    limit: int

    def __call__(self, block: RowBlock) -> tuple[int, FewValues, tuple[Collected, ...]]:
        assert block.keys is not None
        drawn = np.flatnonzero(block.draws < self.chance)
        sample = tuple(
            Collected(np.take(each, drawn, axis=-1)) for each in (*block[:2], block.keys)
        )
        return int(np.count_nonzero(block.keys == 0)), FewValues.of(block.keys, self.limit), sample


@dataclass(frozen=True, eq=False)
class _ByRow:
    scores: Scores
    summarise: Callable[[FloatArray], Any]

    def __call__(self, block: RowBlock) -> Any:
        return self.summarise(self.scores(block).T)


@dataclass(frozen=True, eq=False)
class _ByCluster:
    """Summarises the clusters that a block holds whole, and passes on the totals of the others."""

    add_up: Callable[[RowBlock], KeyedTotals]
    summarise: Callable[[FloatArray], Any]
    large: Keys | None

    def __call__(self, block: RowBlock) -> tuple[Any, KeyedTotals]:
        keys, totals = self.add_up(block)
        if self.large is None:
            return None, KeyedTotals(keys, totals)
        goes_on = np.isin(keys, self.large)
        return self.summarise(totals[~goes_on]), KeyedTotals(keys[goes_on], totals[goes_on])


class _Finished:
    def __init__(self, measured: Callable[[str], Any], summarise: Callable[..., Any]) -> None:
        self._measured = measured
        self._summarise = summarise

    def __call__(self) -> Any:
        return self._summary

    @cached_property
    def _summary(self) -> Any:
        whole, rest = self._measured("adding up clusters")
        return merge(whole, self._summarise(rest.totals))


def _score_totals(scores: Scores, block: RowBlock) -> KeyedTotals:
    assert block.keys is not None
    return KeyedTotals.of(block.keys, scores(block).T)


def _row_weights(block: RowBlock) -> FloatArray:
    return block.weights[None]


def _outer_products(totals: FloatArray) -> FloatArray:
    return totals.T @ totals
