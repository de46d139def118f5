"""Where the blocks of rows behind a sandwich are summed.

A sum over rows is written as a function of one ``Block``, whose answers ``merge`` can add up.
``Blocks`` takes such sums at several fits. Ordinary data are ``OneBlock``. Millions of rows are cut
into many on threads (``qtreg._fast.thread_blocks``), and a Dask DataFrame's lie on its workers
(``qtreg._dask.linear.sandwich``).

Quartiles are no sum. Over many blocks, a sample brackets each, and the rows between are collected.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from qtreg._jit import compiled
from qtreg._typing import FloatArray, IntArray
from qtreg._weighted import effective_count, weighted_quantiles
from qtreg.inference.density import QUARTILES, ResidualSpread
from qtreg.inference.moments import Block, Sides

T = TypeVar("T")
# By the position of a fit, the function of a block to add up there.
Measures = Mapping[int, Callable[[Block], T]]
# By the position of a fit, a size of residual beyond which rows add nothing to its sum.
Reaches = Mapping[int, float] | None

# Four standard errors of a quartile's rank, times the root of the sample's size. Unequal weights
# may all lie on its thinner side.
_MARGIN = 4 * math.sqrt(0.25 * 0.75)
_WEIGHTED_MARGIN = 4 * 0.75
# A bracket that misses its quartile is tried again with these multiples of its margin.
_WIDER_MARGINS = (4.0, math.inf)


class Residuals(NamedTuple):
    """What is known of one fit's residuals before a bandwidth is chosen."""

    sides: Sides
    spread: ResidualSpread


class Blocks(ABC):
    """The ``size`` rows of some moments, at one fit for each of the ``quantiles``.

    Attributes
    ----------
    shape
        That of the Jacobian: the numbers of instruments and of reported coefficients.
    """

    size: int
    shape: tuple[int, int]
    quantiles: Sequence[float]

    @abstractmethod
    def total(self, measures: Measures[T], reaches: Reaches = None) -> Sequence[T]:
        """Return each of the measures, added up over all the blocks in one pass."""

    @abstractmethod
    def residuals(self) -> list[Residuals]:
        """Return the sides and the spread of each fit's residuals."""

    @abstractmethod
    def mean_products(self) -> FloatArray:
        """Return the weighted mean of P R'."""


class OneBlock(Blocks):
    """All the rows at one fit."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self.size = len(block.residuals)
        moments = block.moments
        self.shape = moments.instruments.explicit.shape[1], moments.regressors.explicit.shape[1]
        self.quantiles = [block.q]

    def total(self, measures: Measures[T], reaches: Reaches = None) -> list[T]:
        """Measure the block."""
        return [measures[0](self.block)]

    def residuals(self) -> list[Residuals]:
        """Measure the residuals, whose quartiles need no brackets."""
        rows = self.block.residuals, self.block.weights
        return [Residuals(Sides.of(*rows), ResidualSpread.of(*rows))]

    def mean_products(self) -> FloatArray:
        """Return the Jacobian under equal densities."""
        return self.block.jacobian(np.ones(self.size)) / self.block.weights.sum()


class QuartileBracket(NamedTuple):
    """The weight ``below`` a bracket, and the residuals in it. Over ``limit`` are pooled."""

    below: float
    values: FloatArray
    weights: FloatArray
    limit: float

    @classmethod
    def merged(cls, parts: Sequence["QuartileBracket"]) -> "QuartileBracket":
        """Put several blocks together."""
        values = np.concatenate([part.values for part in parts])
        weights = np.concatenate([part.weights for part in parts])
        limit = parts[0].limit
        if len(values) > limit:
            # Equal residuals are pooled first, which loses nothing.
            values, places = np.unique(values, return_inverse=True)
            weights = np.bincount(places, weights).astype(float)
        if len(values) > limit:
            cells = (np.cumsum(weights) * (limit / 4 / weights.sum())).astype(np.intp)
            starts = np.flatnonzero(np.diff(cells, prepend=-1))
            totals = np.add.reduceat(weights * values, starts)
            weights = np.add.reduceat(weights, starts)
            values = totals / weights
        return cls(sum(part.below for part in parts), values, weights, limit)

    def quantile(self, level: float, total: float) -> float:
        """Return a quantile of all the rows, whose weight is ``total``; NaN if it lies outside."""
        target = level * total - self.below
        inside = self.weights.sum()
        if not 2e-12 * total < target < inside - 2e-12 * total:
            return math.nan
        return float(weighted_quantiles(self.values, self.weights, [target / inside])[0])


class ResidualSums(NamedTuple):
    """The sums behind ``Residuals``. The two moments are taken about a sample's mean."""

    sides: Sides
    moment: float
    squares: float
    first: QuartileBracket
    third: QuartileBracket

    def residuals(self, size: int) -> Residuals:
        """Return what the sums of all ``size`` rows say."""
        total = self.sides.total
        variance = max(self.squares / total - (self.moment / total) ** 2, 0.0)
        deviation = math.sqrt(variance * size / max(size - 1, 1))
        low = self.first.quantile(QUARTILES[0], total)
        high = self.third.quantile(QUARTILES[1], total)
        return Residuals(self.sides, ResidualSpread(size, deviation, low, high))


class ManyBlocks(Blocks):
    """Rows that are too many to hold each fit's residuals at once.

    Attributes
    ----------
    most_collected
        How many residuals may be collected around a quartile, which is exact up to that number.
    """

    most_collected = math.inf

    @abstractmethod
    def sample(self) -> tuple[FloatArray, FloatArray]:
        """Return the residuals of a random sample, as fits by rows, and its weights."""

    def brackets(self, widening: float = 1.0) -> dict[int, Callable[[Block], ResidualSums]]:
        """Return the measure of each fit's residuals, with brackets from the sample."""
        table, weights = self.sample()
        margin = _MARGIN if weights.min() == weights.max() else _WEIGHTED_MARGIN
        margin *= widening / math.sqrt(effective_count(weights) or 1.0)
        levels = np.add.outer(QUARTILES, [-margin, margin]).ravel()
        measures: dict[int, Callable[[Block], ResidualSums]] = {}
        for fit, residuals in enumerate(table):
            limits = weighted_quantiles(residuals, weights, levels.clip(0, 1))
            limits[levels <= 0] = -np.inf
            limits[levels >= 1] = np.inf
            centre = float(residuals @ weights / (weights.sum() or 1.0))
            measures[fit] = partial(_residual_sums, centre, limits.tolist(), self.most_collected)
        return measures

    def first_sums(self) -> Sequence[ResidualSums]:
        """Return the sums under the first brackets."""
        return self.total(self.brackets())

    def residuals(self) -> list[Residuals]:
        """Take one pass, or more in the rare case that a quartile lies outside its bracket."""
        found = [sums.residuals(self.size) for sums in self.first_sums()]
        for widening in _WIDER_MARGINS:
            if lost := [fit for fit, each in enumerate(found) if _is_lost(each.spread)]:
                wider = self.brackets(widening)
                again = self.total({fit: wider[fit] for fit in lost})
                for fit, sums in zip(lost, again, strict=True):
                    found[fit] = sums.residuals(self.size)
        return found


def _is_lost(spread: ResidualSpread) -> bool:
    return math.isfinite(spread.deviation) and math.isnan(spread.low + spread.high)


def _residual_sums(centre: float, limits: list[float], most: float, block: Block) -> ResidualSums:
    residuals, weights = block.residuals, block.weights
    moment, squares, *belows = _sum_about(residuals, weights, centre, limits[0], limits[2])
    brackets = []
    for below, low, high in zip(belows, limits[::2], limits[1::2], strict=True):
        rows = rows_between(residuals, low, high)
        if low < high:
            brackets.append(QuartileBracket(below, residuals[rows], weights[rows], most))
        else:
            # One row stands for a heap.
            heap = weights[rows].sum(keepdims=True)[: len(rows)]
            brackets.append(QuartileBracket(below, residuals[rows[:1]], heap, most))
    return ResidualSums(Sides.of(residuals, weights), moment, squares, *brackets)


@compiled
def _sum_about(
    residuals: FloatArray, weights: FloatArray, centre: float, first: float, third: float
) -> tuple[float, float, float, float]:
    """Return two moments about a centre, and the weights below two limits."""
    moment = squares = below_first = below_third = 0.0
    for i in range(len(residuals)):
        weight = weights[i]
        moment += weight * (residuals[i] - centre)
        squares += weight * (residuals[i] - centre) * (residuals[i] - centre)
        below_first += weight * (residuals[i] < first)
        below_third += weight * (residuals[i] < third)
    return moment, squares, below_first, below_third


@compiled
def rows_between(residuals: FloatArray, low: float, high: float) -> IntArray:
    """Return the rows whose residuals lie within two limits."""
    rows = np.empty(len(residuals) + 1, np.intp)
    found = 0
    for i in range(len(residuals)):
        rows[np.uintp(found)] = i
        found += (residuals[i] >= low) & (residuals[i] <= high)
    return rows[:found]
