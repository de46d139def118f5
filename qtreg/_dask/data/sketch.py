"""Exact quantiles of a variable whose values lie in many partitions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qtreg._typing import FloatArray

ROUGH = 2**12
FINE = 2**19
# Each merge can move a rank by one step of the sketch. A bracket that misses is widened.
_MARGIN_IN_STEPS = 8


class Sketch(NamedTuple):
    """Sorted values with their counts: all of them, or ``limit`` evenly spaced in rank."""

    values: FloatArray
    counts: FloatArray
    limit: int
    is_exact: bool = True

    @classmethod
    def of(cls, values: FloatArray, limit: int) -> "Sketch":
        """Summarise some values."""
        distinct, counts = np.unique(values, return_counts=True)
        return cls(distinct, counts.astype(float), limit)._thinned()

    @classmethod
    def merged(cls, parts: Sequence["Sketch"]) -> "Sketch":
        """Summarise the values of several sketches."""
        values, places = np.unique(np.concatenate([p.values for p in parts]), return_inverse=True)
        counts = np.bincount(places, np.concatenate([p.counts for p in parts])).astype(float)
        return cls(values, counts, parts[0].limit, all(p.is_exact for p in parts))._thinned()

    def at(self, rank: float) -> float:
        """Return the value of a rank, counted from zero."""
        place = int(np.searchsorted(self.counts.cumsum(), rank, side="right"))
        return float(self.values[min(place, len(self.values) - 1)])

    def bracket(self, rank: float) -> tuple[float, float]:
        """Return two values that should enclose this rank and the next."""
        margin = 1 + _MARGIN_IN_STEPS * self.counts.sum() / self.limit
        return self.at(rank - margin), self.at(rank + margin)

    def _thinned(self) -> "Sketch":
        if len(self.values) <= self.limit:
            return self
        reached = self.counts.cumsum()
        ends = np.unique(np.searchsorted(reached, np.linspace(0, reached[-1], self.limit)))
        return Sketch(self.values[ends], np.diff(reached[ends], prepend=0), self.limit, False)


class Bracketed(NamedTuple):
    """The number of values below a bracket, and a sketch of those in it."""

    below: int
    inside: Sketch

    @classmethod
    def of(cls, values: FloatArray, low: float, high: float, limit: int) -> "Bracketed":
        """Measure some values."""
        inside = values[(values >= low) & (values <= high)]
        return cls(int(np.count_nonzero(values < low)), Sketch.of(inside, limit))

    def value(self, rank: float) -> float | None:
        """Return the value at a rank, interpolated as NumPy does, or None if not yet known."""
        whole, share = divmod(rank - self.below, 1)
        if not (self.inside.is_exact and self._holds(rank)):
            return None
        low = self.inside.at(whole)
        return low + share * (self.inside.at(whole + 1) - low)

    def next_bracket(self, rank: float) -> tuple[float, float]:
        """Return a narrower bracket, or the whole line if this one missed."""
        return self.inside.bracket(rank - self.below) if self._holds(rank) else (-np.inf, np.inf)

    def _holds(self, rank: float) -> bool:
        return bool(0 <= rank - self.below <= self.inside.counts.sum() - 1)
