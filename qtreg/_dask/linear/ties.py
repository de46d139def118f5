"""The rows that lie on a fit, pooled where a heaped outcome makes them too many to move.

The check loss is convex, so the mean of some rows, with their total weight, never has more loss
than they have. On the fit both have none. A fit that is optimal with the rows pooled is therefore
optimal for the rows themselves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qtreg._typing import FloatArray
from qtreg.solvers.ties import NOISE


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
