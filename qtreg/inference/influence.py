"""How each row moves the estimates, and the covariances that follow.

To first order the estimation error is sum phi, where phi is a row's contribution: its influence
function times its weight, over the total weight. The covariance is sum phi phi'. With G clusters,
phi is first added up within each, and the result is multiplied by G / (G - 1).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from qtreg._rows import Rows, row_blocks
from qtreg._typing import FloatArray, IntArray
from qtreg.errors import Note
from qtreg.inference.clusters import Clusters, blockwise_covariance


class Influence(ABC):
    """The estimation error as a sum over rows, served in blocks so that it is never held whole.

    Attributes
    ----------
    shape : tuple
        The numbers of rows, terms and quantiles.
    notes : tuple of Note
        Reasons to doubt the covariance.
    """

    shape: tuple[int, int, int]
    notes: tuple[Note, ...] = ()

    @abstractmethod
    def block(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return contributions as rows by terms by quantiles, sampling weights included."""

    def variances(self, clusters: Clusters | None, units: FloatArray) -> FloatArray:
        """Return the variance of every estimate over its term's unit, as terms by quantiles."""
        terms = np.arange(self.shape[1])
        columns = np.arange(self.shape[2])
        sums = np.zeros((len(clusters.factors) if clusters else 1, *self.shape[1:]))
        for part, block in self._independent_blocks(terms, columns, clusters):
            scaled = _over(block, units)
            sums[part] += np.einsum("itc,itc->tc", scaled, scaled)
        return clusters.combine_variances(list(sums)) if clusters else sums[0]

    def covariance(
        self, terms: IntArray, columns: IntArray, clusters: Clusters | None, units: FloatArray
    ) -> FloatArray:
        """Return the joint covariance in those units, ordered by term and then by quantile."""
        width = len(terms) * len(columns)

        def scores(rows: Rows) -> FloatArray:
            return _over(self.block(rows, terms, columns), units[terms]).reshape(-1, width)

        return blockwise_covariance(scores, self.shape[0], width, clusters)

    def less(self, other: "Influence", places: tuple[int, int]) -> "Influence":
        """Return the influence of one term, less that of a term of another estimate."""
        return self.dependent_alike(_Subtracted(self, other, places))

    def dependent_alike(self, derived: "Influence") -> "Influence":
        """Give a ``derived`` influence any dependence among rows that this one always allows."""
        return derived

    def _independent_blocks(
        self, terms: IntArray, columns: IntArray, clusters: Clusters | None
    ) -> Iterator[tuple[int, FloatArray]]:
        width = max(len(terms) * len(columns), self.shape[1])
        if clusters is not None:
            return clusters.totals(lambda rows: self.block(rows, terms, columns), width)
        blocks = row_blocks(self.shape[0], width, in_cache=False)
        return ((0, self.block(rows, terms, columns)) for rows in blocks)


class StoredInfluence(Influence):
    """Contributions held in full, as rows by terms by quantiles; for a few estimates only."""

    def __init__(self, values: FloatArray) -> None:
        self.values = values
        self.shape = (values.shape[0], values.shape[1], values.shape[2])

    def block(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return the stored contributions."""
        return self.values[rows][:, terms][:, :, columns]


class InflatedInfluence(Influence):
    """The contributions of another influence, with its covariance times a ``factor``."""

    def __init__(self, source: Influence, factor: float) -> None:
        self._source = source
        self._factor = factor
        self.shape = source.shape
        self.notes = source.notes

    def block(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return the contributions as they are."""
        return self._source.block(rows, terms, columns)

    def variances(self, clusters: Clusters | None, units: FloatArray) -> FloatArray:
        """Return the inflated variances."""
        return self._factor * self._source.variances(clusters, units)

    def covariance(
        self, terms: IntArray, columns: IntArray, clusters: Clusters | None, units: FloatArray
    ) -> FloatArray:
        """Return the inflated covariance."""
        return self._factor * self._source.covariance(terms, columns, clusters, units)


class _Subtracted(Influence):
    def __init__(self, first: Influence, second: Influence, places: tuple[int, int]) -> None:
        self._first = first
        self._second = second
        self._places = np.array(places)
        self.shape = (first.shape[0], 1, first.shape[2])

    def block(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        first = self._first.block(rows, self._places[:1], columns)
        return first - self._second.block(rows, self._places[1:], columns)


def _over(block: FloatArray, units: FloatArray) -> FloatArray:
    return block if (units == 1).all() else block / units[:, None]
