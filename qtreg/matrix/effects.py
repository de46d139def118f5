"""Fixed effects: the dummies Z of one or several factors, held as one code for each row.

A vector of effects lists the levels of every factor, one factor after another. The first factor
is the one with the most levels. Its levels are called groups, and its block of Z'W Z is diagonal.

Ties are broken and panels are split by keys: random-looking numbers that belong to the rows'
contents. So neither the order of the rows, the labels of the levels nor the units of the columns
can change an answer.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qtreg._jit import compiled
from qtreg._rows import ALL, Rows
from qtreg._typing import FloatArray, IntArray

KeyArray = NDArray[np.uint64]


class FixedEffects:
    """The dummies of some factors, none of whose levels is empty.

    Parameters
    ----------
    codes
        For each factor, largest first, the rows' levels from zero up.
    content
        Columns of the data by which ``keys`` tells rows apart, the outcome first.

    Attributes
    ----------
    places
        Each row's places in a vector of effects, as factors by rows.
    counts, width
        The number of levels of each factor, and of them all.
    """

    def __init__(self, codes: Sequence[IntArray], content: Sequence[FloatArray] = ()) -> None:
        self.counts = [int(each.max()) + 1 for each in codes]
        self.starts = np.cumsum([0, *self.counts])
        self.places = np.array(codes, dtype=np.intp) + self.starts[:-1, None]
        self.width = int(self.starts[-1])
        self.size = self.places.shape[1]
        self._content = content

    @property
    def groups(self) -> IntArray:
        """Each row's level of the largest factor."""
        return self.places[0]

    @property
    def codes(self) -> IntArray:
        """Each row's level of each factor, from zero up, as factors by rows."""
        return self.places - self.starts[:-1, None]

    @cached_property
    def by_group(self) -> tuple[IntArray, IntArray]:
        """The rows in the order of their groups, and where each group starts and the last ends."""
        return self.grouped(np.arange(self.size))

    @cached_property
    def keys(self) -> KeyArray:
        """A random-looking number for each row, which follows it through any order or labelling."""
        return _row_keys(self._content, self.places, self.width)

    @cached_property
    def unnested(self) -> list[int]:
        """The largest factor, and the others that vary within its groups."""
        return [j for j, each in enumerate(self.places) if not (j and self.is_nested_in(each))]

    def grouped(self, rows: IntArray) -> tuple[IntArray, IntArray]:
        """Return ``by_group``, with the rows of each group in the order that they have here."""
        bounds = np.zeros(self.counts[0] + 1, np.intp)
        np.cumsum(np.bincount(self.groups), out=bounds[1:])
        order = np.empty_like(rows)
        _deal(rows, self.groups, bounds[:-1].copy(), order)
        return order, bounds

    def multiply(self, effects: FloatArray, rows: Rows = ALL) -> FloatArray:
        """Return Z a at some rows, for a vector a or for each column of a matrix."""
        places = self.places if rows is ALL else np.ascontiguousarray(self.places[:, rows])
        columns = np.ascontiguousarray(effects.T).reshape(-1, self.width)
        values = np.empty((len(columns), places.shape[1]))
        _gather(places, columns, values)
        return values[0] if effects.ndim == 1 else values.T

    def totals(self, values: FloatArray, weights: FloatArray | None = None) -> FloatArray:
        """Return Z'W v, for a vector v or for each column of a matrix."""
        columns = np.ascontiguousarray(values.T if weights is None else values.T * weights)
        columns = columns.reshape(-1, self.size)
        totals = np.zeros((len(columns), self.width))
        _scatter(self.places, columns, totals)
        return totals[0] if values.ndim == 1 else totals.T

    def take(self, rows: IntArray) -> tuple["FixedEffects", IntArray]:
        """Return the effects of some rows, and the places here of the levels that they keep."""
        places = self.places[:, rows]
        is_kept = np.zeros(self.width, dtype=bool)
        is_kept[places] = True
        before = np.append(0, np.cumsum(is_kept))
        codes = before[places] - before[self.starts[:-1], None]
        return FixedEffects(list(codes)), np.flatnonzero(is_kept)

    def with_content(self, content: Sequence[FloatArray]) -> "FixedEffects":
        """Return the same effects, with keys made from these columns."""
        return FixedEffects(list(self.codes), content)

    def is_nested_in(self, codes: IntArray | FloatArray) -> bool:
        """Whether all the rows of a group have the same code."""
        return is_constant_within(codes, self.groups)

    def levels_across(self, clusters: Sequence[IntArray]) -> int:
        """Count the free levels, but for factors that lie within some dimension of clusters.

        Taking those out of the residuals leaves the clusters' totals as they were.
        """
        return sum(
            self.counts[factor] - (factor > 0)
            for factor in self.unnested
            if not any(is_constant_within(codes, self.places[factor]) for codes in clusters)
        )


def is_constant_within(values: IntArray | FloatArray, groups: IntArray) -> bool:
    """Whether all the rows of a group have the same value."""
    one_of_each = np.empty(groups.max() + 1, values.dtype)
    one_of_each[groups] = values
    return np.array_equal(one_of_each[groups], values)


@compiled
def _deal(rows: IntArray, groups: IntArray, next_free: IntArray, order: IntArray) -> None:
    for row in rows:
        order[next_free[groups[row]]] = row
        next_free[groups[row]] += 1


@compiled
def _gather(places: IntArray, effects: FloatArray, values: FloatArray) -> None:
    for column in range(len(effects)):
        source = effects[column]
        target = values[column]
        for i in range(len(target)):
            target[i] = source[places[0, i]]
        for factor in range(1, len(places)):
            for i in range(len(target)):
                target[i] += source[places[factor, i]]


@compiled
def _scatter(places: IntArray, values: FloatArray, totals: FloatArray) -> None:
    for column in range(len(values)):
        source = values[column]
        target = totals[column]
        for factor in range(len(places)):
            for i in range(len(source)):
                target[places[factor, i]] += source[i]


def _row_keys(content: Sequence[FloatArray], places: IntArray, levels: int) -> KeyArray:
    """Hash each row's rank in ``content``, and the ranks of the rows that share its levels."""
    keys = scrambled(content_ranks(content, places.shape[1]).astype(np.uint64))
    of_levels = np.zeros(levels, np.uint64)
    for factor in places:
        np.add.at(of_levels, factor, keys)
    # The sum is the same whichever factor comes first.
    return scrambled(keys + scrambled(of_levels)[places].sum(axis=0))


def scrambled(keys: KeyArray, salt: int = 0) -> KeyArray:
    """Return other keys, unrelated to these and to those of any other ``salt``."""
    keys = keys + np.uint64((salt + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(multiplier)
    return keys ^ (keys >> np.uint64(31))


def as_noise(keys: KeyArray) -> FloatArray:
    """Return numbers that are uniform between -1 and 1."""
    return keys.view(np.int64) / 2.0**63


def content_ranks(content: Sequence[FloatArray], size: int) -> IntArray:
    """Rank by the first column, and its ties by the later ones. Equal rows have equal ranks."""
    ranks = np.zeros(size, np.intp)
    for number, column in enumerate(content):
        values, own = np.unique(column, return_inverse=True)
        if number:
            values, own = np.unique(ranks * len(values) + own, return_inverse=True)
        ranks = own
        if len(values) == size:
            break
    return ranks
