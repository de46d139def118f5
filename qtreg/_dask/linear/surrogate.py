"""A small problem that has the whole problem's subgradient at one fit, the centre.

It has three kinds of rows. Those on the centre are all there. The others are sampled, densely in a
band around the centre, and weighted by one over their chances. Two folded rows, far from the fit,
carry what the sample misses of the exact score

    g = sum w (q - 1{e < 0}) x.

So the centre solves the small problem only if it solves the whole one. If the band holds all its
rows, this is the preprocessing of Portnoy and Koenker (1997), and the two problems have the same
solution anywhere in the band. Otherwise the small one's solution is a step towards it.

A heaped outcome can put too many rows on the centre to move, and they are then pooled. The check
loss is convex, so the mean of some rows, with their total weight, never has more loss than they
have. On the fit both have none. A fit that is optimal with the rows pooled is therefore optimal for
the rows themselves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qtreg._dask.data.design import PartitionedDesign
from qtreg._dask.data.pilot import SampledRows, Sampler
from qtreg._dask.data.rows import RowBlock
from qtreg._jit import compiled
from qtreg._typing import BoolArray, FloatArray, SignArray
from qtreg.solvers.ties import NOISE, ZERO, residual_scale

# In scales of the residuals.
_FOLDED_DISTANCE = 1e3
_ROUNDING = 1e-14
_DRAWN = 1
_TIED = 2


class Cuts(NamedTuple):
    """Hyperplanes ``normals @ row = levels``. Beyond ``limit`` rows, those between them pool."""

    normals: FloatArray
    levels: FloatArray
    limit: int


class TiedRows(NamedTuple):
    """Rows on a fit, as columns by rows. Each stands for ``counts`` rows of the data."""

    values: FloatArray
    weights: FloatArray
    counts: FloatArray
    cuts: Cuts

    @classmethod
    def merged(cls, parts: Sequence["TiedRows"]) -> "TiedRows":
        """Put several sets of rows together."""
        values = np.hstack([part.values for part in parts])
        weights = np.concatenate([part.weights for part in parts])
        counts = np.concatenate([part.counts for part in parts])
        return cls(values, weights, counts, parts[0].cuts).thinned()

    def thinned(self) -> "TiedRows":
        """Pool equal rows if there are too many, and if need be those that no cut separates."""
        normals, levels, limit = self.cuts
        if len(self.weights) <= limit:
            return self
        distinct = self._pooled(NOISE[: len(self.values)] @ self.values)
        if len(distinct.weights) <= limit:
            return distinct
        sides = normals @ distinct.values > levels[:, None]
        return distinct._pooled(2.0 ** np.arange(len(levels)) @ sides)

    def _pooled(self, keys: FloatArray) -> "TiedRows":
        _, first, cells = np.unique(keys, return_index=True, return_inverse=True)
        weights = np.bincount(cells, self.weights).astype(float)
        values = self.values[:, first]
        # Measured from one of its rows, a column that is constant in a cell stays exactly so.
        for mean, column in zip(values, self.values, strict=True):
            mean += np.bincount(cells, self.weights * (column - mean[cells])) / weights
        return TiedRows(values, weights, np.bincount(cells, self.counts).astype(float), self.cuts)


class Centre(NamedTuple):
    """A fit, whose residuals are ``residual @ row``. Those within ``tolerance`` are zero."""

    q: float
    residual: FloatArray
    scale: float
    tolerance: float

    @classmethod
    def of(cls, design: PartitionedDesign, q: float, residual: FloatArray) -> "Centre":
        """Measure the scale of a fit's residuals on the pilot."""
        pilot = design.pilot.values
        rows = pilot[:, :: pilot.shape[1] // 64 | 1]
        scale = residual_scale(residual @ rows, rows[0])
        rounding = _ROUNDING * float(np.median(np.abs(residual) @ np.abs(rows)))
        return cls(q, residual, scale, ZERO * scale + rounding)


class Band(NamedTuple):
    """The rows within ``radius`` of a centre, drawn with ``boost`` times their usual chances.

    A row's distance is its absolute residual over its length.
    """

    centre: Centre
    radius: float
    boost: float


class Fold(NamedTuple):
    """What a pass finds of one band: the score of the rows off the centre, and some rows."""

    score: FloatArray
    near: SampledRows
    tied: TiedRows | None


@dataclass(frozen=True, eq=False)
class Folding:
    """The measurement of several bands in one pass."""

    sampler: Sampler
    bands: Sequence[Band]
    cuts: Sequence[Cuts]

    def __call__(self, block: RowBlock) -> tuple[Fold, ...]:
        """Measure a block."""
        rows = self.sampler.measure(block)
        scores = block.combined(np.array([band.centre.residual for band in self.bands]))
        marks = np.empty(len(block.weights), dtype=np.int8)
        found = []
        for (centre, radius, boost), cuts, row in zip(self.bands, self.cuts, scores, strict=True):
            limits = centre.q, centre.tolerance, radius, boost
            _score_and_mark(row, block.weights, block.draws, *rows[2:], *limits, marks)
            marked = np.flatnonzero(marks != 0)
            tied = None
            if len(on_fit := marked[marks[marked] == _TIED]):
                values = block.values[:, on_fit]
                tied = TiedRows(values, block.weights[on_fit], np.ones(len(on_fit)), cuts).thinned()
            found.append((rows.take(marked[marks[marked] == _DRAWN]), tied))
        totals = scores @ block.values.T
        return tuple(Fold(g, near, tied) for g, (near, tied) in zip(totals, found, strict=True))


@compiled
def _score_and_mark(
    residuals: FloatArray,
    weights: FloatArray,
    draws: FloatArray,
    lengths: FloatArray,
    chances: FloatArray,
    q: float,
    tolerance: float,
    radius: float,
    boost: float,
    marks: SignArray,
) -> None:
    """Turn residuals into weighted scores, zero on the fit, and mark the rows to return."""
    for i in range(len(residuals)):
        size = abs(residuals[i])
        is_tied = size <= tolerance * lengths[i]
        is_drawn = (size <= radius * lengths[i]) & (draws[i] < boost * chances[i])
        marks[i] = _TIED if is_tied else _DRAWN * is_drawn
        residuals[i] = 0.0 if is_tied else weights[i] * (q - (residuals[i] < 0))


class StandIns(NamedTuple):
    """Rows that stand for ``counts`` rows of the data, with the weight of them all."""

    rows: SampledRows
    counts: FloatArray

    @classmethod
    def of(cls, rows: SampledRows, boost: FloatArray | float = 1.0) -> "StandIns":
        """Weight rows that were drawn with ``boost`` times their usual chances."""
        counts = 1 / np.minimum(boost * rows.chances, 1.0)
        return cls(rows._replace(weights=rows.weights * counts), counts)

    def distances(self, centre: Centre) -> FloatArray:
        """Return each row's distance from a fit, with the sign of its residual."""
        return centre.residual @ self.rows.values / self.rows.lengths


def stand_ins(design: PartitionedDesign, band: Band, fold: Fold) -> tuple[StandIns, BoolArray]:
    """Return the band's rows, the pilot's beyond it and those on the centre, with their flags."""
    pilot = design.pilot
    distances = np.abs(band.centre.residual @ pilot.values) / pilot.lengths
    parts = [fold.near, pilot.take(distances > max(band.radius, band.centre.tolerance))]
    if fold.tied is not None:
        parts.append(design.sampler.measure(RowBlock(*fold.tied[:3])))
    rows = SampledRows.merged(parts)
    position = np.arange(len(rows.weights))
    near = len(fold.near.weights)
    is_tied = position >= near + len(parts[1].weights)
    sample = StandIns.of(rows, np.where(is_tied, np.inf, np.where(position < near, band.boost, 1)))
    if fold.tied is not None:
        sample.counts[is_tied] = fold.tied.counts
        # The weight of a pool says nothing of the chances of its rows.
        rows.chances[is_tied] = min(2 * design.sampler.least_chance, 1.0)
    return sample, is_tied


def with_folded_rows(
    design: PartitionedDesign,
    centre: Centre,
    values: FloatArray,
    weights: FloatArray,
    missed: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Add a row far above the fit and one far below it, whose scores add up to ``missed``.

    They lie either side of the mean row, so that a constant column stays constant.
    """
    q = centre.q
    mean = design.sampler.mean
    constants = np.flatnonzero(design.least == design.greatest)
    along_mean = missed[constants[0]] / mean[constants[0]] if len(constants) else 0.0
    rest = missed - along_mean * mean
    rest[constants] = 0.0
    # With so much weight, the rows are no further from the mean than others are.
    size = 2 * abs(along_mean) + np.linalg.norm(design.sampler.whitener @ rest) + 1
    above = (size + along_mean / 2) / q
    below = (size - along_mean / 2) / (1 - q)
    rows = mean[:, None] + np.outer(rest / (2 * size), [1.0, -1.0])
    rows[constants] = design.least[constants, None]
    rows[0] += _FOLDED_DISTANCE * centre.scale * np.array([1.0, -1.0]) - centre.residual @ rows
    return np.hstack([values, rows]), np.append(weights, [above, below])
