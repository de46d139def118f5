"""Groups of rows whose errors may be correlated.

With s_g the sum of the rows' contributions in cluster g, the covariance of their total is

    V = G / (G - 1) sum s_g s_g'

(Liang and Zeger 1986, with the usual small-sample factor). With two dimensions of clusters it is
V_1 + V_2 - V_12, where V_12 is clustered by their intersections (Cameron, Gelbach and Miller 2011).
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from qtreg._options import count_of
from qtreg._rows import row_blocks
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.errors import DataError
from qtreg.inference.dependence import Dependence, RowScores

# From this many clusters on, Student's law is too near the normal to matter.
MANY_CLUSTERS = 50
# A two-way variance below this share of a one-way one is an accident of the subtraction.
_LEAST_TWO_WAY = 0.25
_NUMBERS_IN_A_BATCH = 2**20


class Clusters(Dependence):
    """Cluster membership, as codes from 0 to ``count - 1``."""

    codes: IntArray

    def __init__(self, labels: pd.Series, name: str) -> None:
        self.codes, values = pd.factorize(labels)
        self._count = len(values)
        self.name = name
        if self.count < 2:
            raise one_cluster(name)

    @property
    def count(self) -> int:
        """G."""
        return self._count

    @property
    def factors(self) -> tuple[float, ...]:
        """G / (G - 1)."""
        return (self.count / (self.count - 1),)

    @property
    def dimensions(self) -> tuple["Clusters", ...]:
        """The one-way clusters that make up these, fewest first."""
        return (self,)

    @property
    def df(self) -> float:
        """G - 1 if the clusters are few."""
        return self.count - 1 if self.count < MANY_CLUSTERS else math.inf

    def restricted(self, rows: BoolArray) -> "Clusters":
        """Return the clusters of some rows."""
        return Clusters(pd.Series(self.codes[rows]), self.name)

    def sums(self, values: FloatArray) -> FloatArray:
        """Return each cluster's sum of a vector."""
        return np.asarray(np.bincount(self.codes, values), dtype=float)

    def batches(self, width: int) -> Iterator[IntArray]:
        """Yield whole clusters of one size, as clusters by rows, for ``width`` numbers a row."""
        sizes = np.bincount(self.codes)
        starts = np.cumsum(sizes) - sizes
        order = np.argsort(self.codes, kind="stable")
        for size in np.unique(sizes).tolist():
            alike = starts[sizes == size]
            step = max(_NUMBERS_IN_A_BATCH // (size * width), 1)
            for first in range(0, len(alike), step):
                yield order[alike[first : first + step, None] + np.arange(size)]

    def score_totals(self, scores: FloatArray) -> list[FloatArray]:
        """Return the clusters' totals of each column."""
        return [_column_sums(self.codes, scores)]

    def totals(self, scores: RowScores, size: int, width: int) -> Iterator[tuple[int, FloatArray]]:
        """Yield the clusters' totals, from one pass over the rows in their order."""
        runs = _RunTotals()
        for block in row_blocks(size, width, in_cache=False):
            rows = self._order[block]
            yield 0, runs.add(self.codes[rows], scores(rows))[1]
        yield 0, runs.unfinished()[1]

    @cached_property
    def _order(self) -> IntArray:
        return np.argsort(self.codes, kind="stable")


class TwoWayClusters(Clusters):
    """Two dimensions of clusters. ``codes``, ``count`` and ``name`` are the smaller one's.

    That dimension sets the degrees of freedom, and is the one that the diagnostics allow for.
    """

    def __init__(self, first: Clusters, second: Clusters) -> None:
        self._fewer, self._more = sorted((first, second), key=lambda each: each.count)
        self.codes = self._fewer.codes
        self._count = self._fewer.count
        self.name = self._fewer.name
        # Cells are numbered so that sorting by them also sorts by the dimension with more.
        pairs = self._more.codes * self.count + self.codes
        self._pairs, self._cells = np.unique(pairs, return_inverse=True)

    @property
    def cell_count(self) -> int:
        """The number of intersections."""
        return len(self._pairs)

    @property
    def factors(self) -> tuple[float, ...]:
        """The signs of V_1, V_2 and V_12, each times its own G / (G - 1)."""
        cells = self.cell_count
        return (*self._fewer.factors, *self._more.factors, -cells / (cells - 1))

    @property
    def dimensions(self) -> tuple[Clusters, ...]:
        """The two one-way clusters, fewest first."""
        return self._fewer, self._more

    def restricted(self, rows: BoolArray) -> Clusters:
        """Return the clusters of some rows."""
        return TwoWayClusters(self._fewer.restricted(rows), self._more.restricted(rows))

    def score_totals(self, scores: FloatArray) -> list[FloatArray]:
        """Return the totals of each column by either dimension, and by their intersections."""
        every = (self.codes, self._more.codes, self._cells)
        return [_column_sums(codes, scores) for codes in every]

    def totals(self, scores: RowScores, size: int, width: int) -> Iterator[tuple[int, FloatArray]]:
        """Yield all three sets of totals from one pass over the rows."""
        by_more = _RunTotals()
        by_fewer: Any = 0.0
        for cells, sums in self._cell_totals(scores, width):
            yield 2, sums
            if len(cells):
                more, fewer = np.divmod(self._pairs[cells], self.count)
                yield 1, by_more.add(more, sums)[1]
                by_fewer = by_fewer + sums_by(fewer, sums, self.count)
        yield 1, by_more.unfinished()[1]
        yield 0, by_fewer

    def combine_variances(self, sums: Sequence[FloatArray]) -> FloatArray:
        """Return V_1 + V_2 - V_12, or the larger of V_1 and V_2 where that is near zero."""
        first, second, both = (f * each for f, each in zip(self.factors, sums, strict=True))
        larger = np.maximum(first, second)
        two_way = first + second + both
        return np.where(two_way < _LEAST_TWO_WAY * larger, larger, two_way)

    def combine(self, sums: Sequence[FloatArray]) -> FloatArray:
        """Return V_1 + V_2 - V_12, with the negative eigenvalues of its correlations set to zero.

        Working on correlations keeps the answer free of units, and its diagonal that of the table.
        """
        matrix = np.tensordot(self.factors, np.array(sums), 1)
        if not np.isfinite(matrix).all():
            return matrix
        errors = np.sqrt(self.combine_variances([each.diagonal() for each in sums]))
        units = np.where(errors > 0, errors, 1.0)
        correlations = matrix / units / units[:, None]
        np.fill_diagonal(correlations, 1.0)
        values, vectors = np.linalg.eigh(correlations)
        root = vectors * np.sqrt(np.maximum(values, 0))
        root *= (errors / np.linalg.norm(root, axis=1))[:, None]
        return root @ root.T

    def _cell_totals(self, scores: RowScores, width: int) -> Iterator[tuple[IntArray, FloatArray]]:
        runs = _RunTotals()
        for block in row_blocks(len(self.codes), width, in_cache=False):
            rows = self._order[block]
            yield runs.add(self._cells[rows], scores(rows))
        yield runs.unfinished()

    @cached_property
    def _order(self) -> IntArray:
        return np.argsort(self._cells)


class _RunTotals:
    """Adds up rows that arrive sorted by their codes, holding back the run that may go on."""

    def __init__(self) -> None:
        self._held: tuple[IntArray, FloatArray] | None = None

    def add(self, codes: IntArray, values: FloatArray) -> tuple[IntArray, FloatArray]:
        """Take more rows, and return the codes and the totals of the runs that have ended."""
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        # Where every run is one row, there is nothing to add.
        sums = values if len(starts) == len(codes) else np.add.reduceat(values, starts)
        codes = codes[starts]
        if self._held is not None:
            code, total = self._held
            goes_on = int(code[0] == codes[0])
            total = total + sums[:1] if goes_on else total
            codes = np.concatenate([code, codes[goes_on:]])
            sums = np.concatenate([total, sums[goes_on:]])
        self._held = codes[-1:], sums[-1:]
        return codes[:-1], sums[:-1]

    def unfinished(self) -> tuple[IntArray, FloatArray]:
        """Return the last run, once no more rows will come."""
        assert self._held is not None
        return self._held


def one_cluster(name: str) -> DataError:
    """Return the error for labels that are all the same."""
    return DataError(
        f"{name!r} has only one cluster in the rows used, so no variance can be "
        "estimated. Cluster at a finer level, or use cov_type='robust'."
    )


def unlabelled_rows(name: str, count: int) -> DataError:
    """Return the error for rows of a fit that have no cluster."""
    return DataError(
        f"{name!r} has missing values in {count_of(count, 'row')} of the fit. Fill them in, or "
        "give the groups to fit() on a model with missing='drop', which leaves those rows out."
    )


def _column_sums(codes: IntArray, scores: FloatArray) -> FloatArray:
    sums: list[Any] = [np.bincount(codes, column) for column in scores.T]
    return np.array(sums).T


def sums_by(codes: IntArray, values: FloatArray, count: int) -> FloatArray:
    """Add up the first axis of ``values`` by codes that are in no order."""
    size = len(codes)
    members = sparse.csc_array((np.ones(size), codes, np.arange(size + 1)), (count, size))
    shape = values.shape[1:]
    return (members @ values.reshape(size, math.prod(shape))).reshape(count, *shape)
