"""How each row moves the estimates, and the covariances that follow.

To first order the estimation error is sum phi, where phi is a row's contribution: its influence
function times its weight, over the total weight. A ``Dependence`` turns phi into a covariance.

Influence is linear, so that of a derived estimate is an expression in those of its sources::

    first[[i]] - second[[j]]                      a difference of two terms
    2 * whole - half.among(rows, size)            an estimate on some of the rows
    coefs.combined(gradients)                     the delta method

An expression is evaluated block by block, like the influences in it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from qtreg._notes import Note
from qtreg._rows import ALL, Rows, listed, row_blocks
from qtreg._typing import FloatArray, IntArray
from qtreg.inference.dependence import INDEPENDENT, Dependence, RowScores
from qtreg.matrix.effects import FixedEffects

Block = Callable[[Rows, IntArray, IntArray], FloatArray]


class Influence(ABC):
    """The estimation error as a sum over rows, served in blocks so that it is never held whole.

    Attributes
    ----------
    shape
        The numbers of rows, terms and quantiles.
    notes
        Reasons to doubt the covariance.
    groups
        Groups within which the contributions are correlated even if the rows are independent.
    absorbed
        Fixed effects that least squares has taken out of the residuals behind the contributions.
    """

    shape: tuple[int, int, int]
    notes: tuple[Note, ...] = ()
    groups: Dependence = INDEPENDENT
    absorbed: FixedEffects | None = None
    # An array on the left of an operator leaves it to this class.
    __array_ufunc__ = None

    @abstractmethod
    def block(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return contributions as rows by terms by quantiles, sampling weights included."""

    def variances(self, dependence: Dependence, units: FloatArray) -> FloatArray:
        """Return the variance of every estimate over its term's unit, as terms by quantiles."""
        dependence = self.groups if dependence.is_independent else dependence
        size, terms, count = self.shape

        def scores(rows: Rows) -> FloatArray:
            return self.block(rows, np.arange(terms), np.arange(count))

        sums = np.zeros((len(dependence.factors), terms, count))
        for part, totals in dependence.totals(scores, size, terms * count):
            scaled = _over(totals, units)
            sums[part] += np.einsum("itc,itc->tc", scaled, scaled)
        return self._allowance(dependence) * dependence.combine_variances(list(sums))

    def covariance(
        self, terms: IntArray, columns: IntArray, dependence: Dependence, units: FloatArray
    ) -> FloatArray:
        """Return the joint covariance in those units, ordered by term and then by quantile."""
        dependence = self.groups if dependence.is_independent else dependence
        width = len(terms) * len(columns)

        def scores(rows: Rows) -> FloatArray:
            return _over(self.block(rows, terms, columns), units[terms]).reshape(-1, width)

        covariance = dependence.blockwise_covariance(scores, self.shape[0], width)
        return self._allowance(dependence) * covariance

    def __add__(self, other: "Influence") -> "Influence":
        total = RowInfluence(partial(_added, self, other), self.shape)
        total.notes = self.notes or other.notes
        total.groups = self.groups
        return total

    def __sub__(self, other: "Influence") -> "Influence":
        return self + other * -1.0

    def __mul__(self, factors: FloatArray | float) -> "Influence":
        """Scale it by a number, or by one for each quantile."""
        diagonal = np.full(self.shape[1:], factors, dtype=float).ravel()
        return _Mapped(self, sparse.diags_array(diagonal), self.shape[1:])

    __rmul__ = __mul__

    def __getitem__(self, terms: Sequence[int]) -> "Influence":
        """Return the influence of some terms."""
        picks = np.eye(self.shape[1])[list(terms)]
        return self.combined(np.repeat(picks[:, :, None], self.shape[2], axis=2))

    def combined(self, loadings: FloatArray) -> "Influence":
        """Return the influence of linear combinations. A NaN spoils only those that it enters.

        With ``loadings`` as new terms by terms by quantiles, each quantile stays apart. As new
        terms by new quantiles by terms by quantiles, the combinations run across quantiles.
        """
        _, terms, count = self.shape
        if loadings.ndim == 4:
            return _Mapped(self, loadings.reshape(-1, terms * count), loadings.shape[:2])
        new, old, column = np.nonzero(loadings)
        entries = loadings[new, old, column], (new * count + column, old * count + column)
        matrix = sparse.coo_array(entries, shape=(len(loadings) * count, terms * count))
        return _Mapped(self, matrix, (len(loadings), count))

    def among(self, rows: IntArray, size: int) -> "Influence":
        """Return it as part of ``size`` rows, of which only these have any influence."""
        places = np.full(size, -1)
        places[rows] = np.arange(len(rows))
        spread = RowInfluence(partial(_spread, self, places), (size, *self.shape[1:]))
        spread.notes = self.notes
        return spread

    def whole(self) -> FloatArray:
        """Return every contribution at once, which suits a few estimates only."""
        return self.block(ALL, np.arange(self.shape[1]), np.arange(self.shape[2]))

    def _allowance(self, dependence: Dependence) -> float:
        """Return n / (n - L), by which L absorbed levels leave the squared residuals short."""
        if self.absorbed is None:
            return 1.0
        levels = self.absorbed.levels_across([each.codes for each in dependence.dimensions])
        return self.shape[0] / max(self.shape[0] - levels, 1)


class RowInfluence(Influence):
    """Contributions from a function with the arguments of ``block``, which must pickle."""

    def __init__(self, block: Block, shape: tuple[int, int, int]) -> None:
        self._block = block
        self.shape = shape

    def block(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Call the function."""
        return self._block(rows, terms, columns)


def stored_influence(values: FloatArray) -> Influence:
    """Return contributions that are held in full, as rows by terms by quantiles."""
    size, terms, count = values.shape
    return RowInfluence(partial(_looked_up, values), (size, terms, count))


def side_by_side(influences: Sequence[Influence]) -> Influence:
    """Join influences that each have one quantile."""
    size, terms, _ = influences[0].shape
    joined = RowInfluence(partial(_joined, influences), (size, terms, len(influences)))
    joined.notes = tuple(note for each in influences for note in each.notes)
    return joined


@dataclass(frozen=True, eq=False)
class _Prepared:
    terms: list[int]
    columns: list[int]
    contributions: RowScores

    def __reduce__(self) -> tuple[Any, ...]:
        # The function is a closure, which cannot be pickled. A copy prepares its own.
        return type(None), ()


class PreparedInfluence(Influence):
    """Influence that takes a pass over the rows to prepare, for the estimates asked for."""

    _prepared: _Prepared | None = None

    @abstractmethod
    def prepare(self, terms: IntArray, columns: IntArray) -> RowScores:
        """Return contributions as rows by estimates, ordered by term and then by quantile."""

    def block(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return contributions, preparing again only when other estimates are asked for."""
        request = terms.tolist(), columns.tolist()
        prepared = self._prepared
        if prepared is None or (prepared.terms, prepared.columns) != request:
            prepared = self._prepared = _Prepared(*request, self.prepare(terms, columns))
        return prepared.contributions(rows).reshape(-1, len(terms), len(columns))


class _Mapped(Influence):
    """L phi, for a matrix L on estimates that are ordered by term and then by quantile.

    Its covariance is L V L', with the source's own V, which may be more exact than its rows show.
    """

    def __init__(self, source: Influence, loadings: Any, shape: tuple[int, ...]) -> None:
        self._source = source
        self._loadings = sparse.csr_array(loadings)
        self._loadings.eliminate_zeros()
        self.shape = (source.shape[0], shape[0], shape[1])
        self.notes = source.notes
        self.groups = source.groups

    def block(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        loadings, used_terms, used_columns = self._part(terms, columns)
        rows = listed(rows, self.shape[0])
        block = np.zeros((len(terms) * len(columns), len(rows)))
        # The source may have far more estimates than are asked of it here.
        for chunk in row_blocks(
            len(rows) if loadings.nnz else 0, loadings.shape[1], in_cache=False
        ):
            inner = self._source.block(rows[chunk], used_terms, used_columns)
            block[:, chunk] = loadings @ inner.reshape(len(inner), -1).T
        return block.T.reshape(len(rows), len(terms), len(columns))

    def variances(self, dependence: Dependence, units: FloatArray) -> FloatArray:
        terms = np.arange(self.shape[1])
        columns = np.arange(self.shape[2])[:, None]
        variances = [self.covariance(terms, one, dependence, units).diagonal() for one in columns]
        return np.maximum(np.column_stack(variances), 0)

    def covariance(
        self, terms: IntArray, columns: IntArray, dependence: Dependence, units: FloatArray
    ) -> FloatArray:
        loadings, used_terms, used_columns = self._part(terms, columns)
        if not loadings.nnz:
            return np.zeros((loadings.shape[0],) * 2)
        loadings = sparse.diags_array(np.repeat(1 / units[terms], len(columns))) @ loadings
        # In these units of the source's terms the loadings are at most one, so V stays in range.
        largest = abs(loadings).max(axis=0).toarray().reshape(len(used_terms), -1).max(axis=1)
        own_units = np.ones(self._source.shape[1])
        own_units[used_terms] = np.where(largest > 0, 1 / largest, 1.0)
        loadings = loadings @ sparse.diags_array(
            np.repeat(own_units[used_terms], len(used_columns))
        )
        inner = self._source.covariance(used_terms, used_columns, dependence, own_units)
        return loadings @ (loadings @ inner).T

    def _part(self, terms: IntArray, columns: IntArray) -> tuple[Any, IntArray, IntArray]:
        """Return some rows of L, cut down to the terms and quantiles that they read, and those."""
        count = self._source.shape[2]
        loadings = self._loadings[np.add.outer(terms * self.shape[2], columns).ravel()]
        used_terms, used_columns = map(np.unique, np.divmod(loadings.indices.astype(int), count))
        used = np.add.outer(used_terms * count, used_columns).ravel()
        return loadings[:, used], used_terms, used_columns


def _added(
    first: Influence, second: Influence, rows: Rows, terms: IntArray, columns: IntArray
) -> FloatArray:
    return first.block(rows, terms, columns) + second.block(rows, terms, columns)


def _spread(
    source: Influence, places: IntArray, rows: Rows, terms: IntArray, columns: IntArray
) -> FloatArray:
    own = places[rows]
    block = np.zeros((len(own), len(terms), len(columns)))
    if (inside := own >= 0).any():
        block[inside] = source.block(own[inside], terms, columns)
    return block


def _joined(
    influences: Sequence[Influence], rows: Rows, terms: IntArray, columns: IntArray
) -> FloatArray:
    only = np.zeros(1, np.intp)
    return np.dstack([influences[column].block(rows, terms, only) for column in columns])


def _looked_up(values: FloatArray, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
    return values[rows][:, terms][:, :, columns]


def _over(block: FloatArray, units: FloatArray) -> FloatArray:
    return block if (units == 1).all() else block / units[:, None]
