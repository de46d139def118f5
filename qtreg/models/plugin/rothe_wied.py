"""The test of Rothe and Wied (2013) that a cell's conditional distribution is well specified.

    T(y, x) = mean over rows i of (1{y_i <= y} - F(y | x_i)) 1{x_i <= x}

The statistics are sqrt(n) max |T| and n mean T^2, over the cell's own rows. Their law comes from
refitting the model to outcomes drawn from it.
"""

import numpy as np
import pandas as pd

from qtreg._jit import compiled
from qtreg._notes import announce
from qtreg._rows import row_blocks
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.errors import QtregError
from qtreg.inference.parallel import parallel_map
from qtreg.models.plugin.checks import failed_cell_draws
from qtreg.models.plugin.closed_form import CELLS, FirstSteps, own_ranks
from qtreg.smoothers.distribution import ConditionalDistribution

# The table of which rows lie below which points has at most about this many entries.
_PAIRS = 2**26
_LEAST_POINTS = 200
# A saturated model misses by less than this part of one row, and has nothing to test.
_SLIVER = 1e-2


def specification_table(
    steps: FirstSteps, reps: int, seed: int, n_jobs: int | None, progress: bool | None
) -> pd.DataFrame:
    """Return both statistics and their simulated p-values, for each cell that has rows."""
    lines = []
    for d, z in CELLS:
        if not (size := int(steps.rows(d, z).sum())):
            continue
        test = _CellTest(steps, d, z, seed)
        label = f"Cell ({d}, {z})"
        found = parallel_map(test, range(reps), n_jobs=n_jobs, progress=progress, label=label)
        draws = np.array(found)[~np.isnan(found).any(axis=1)]
        announce(failed_cell_draws(label, reps - len(draws), reps))
        pvalues = (1 + (draws >= test.observed).sum(axis=0)) / (1 + len(draws))
        lines += [(d, z, *x, size) for x in zip(("ks", "cvm"), test.observed, pvalues, strict=True)]
    index = ["treatment", "instrument", "test"]
    table = pd.DataFrame(lines, columns=[*index, "statistic", "pvalue", "nobs"])
    return table.set_index(index).sort_index()


class _CellTest:
    """Distances between the empirical joint distribution of (y, x) and the model's, in one cell.

    They are taken at the cell's own rows, or at a random subset of a large cell's. Calling the
    test with a draw's number gives the distances for outcomes drawn from the fitted model.
    """

    def __init__(self, steps: FirstSteps, d: int, z: int, seed: int) -> None:
        self._specification = specification = steps.specification
        self._mask = steps.rows(d, z)
        self._fit = steps.cell(d, z)
        self._seed = seed
        self._number = CELLS.index((d, z))
        rows = np.flatnonzero(self._mask)
        # In a canonical order, each row gets the same random numbers however the data are sorted.
        keys = specification.weights[rows], specification.y[rows], *specification.x[rows].T
        self._rows = rows[np.lexsort(keys)]
        self._x = specification.x[self._rows]
        weights = specification.weights[self._rows]
        self._weights = weights / weights.sum()
        size = len(rows)
        count = min(size, max(_PAIRS // size, _LEAST_POINTS))
        self._points = np.sort(np.random.default_rng(seed).choice(size, count, replace=False))
        self._blocks = list(row_blocks(size, 64))
        self._below = [_dominated(self._x[block], self._x[self._points]) for block in self._blocks]
        self.observed = self._distances(specification.y[self._rows], self._fit)

    def __call__(self, draw: int) -> FloatArray:
        """Return the two distances under the null, or NaN if the refit fails."""
        seeds = np.random.SeedSequence(self._seed, spawn_key=(self._number, draw))
        ranks = 1 - np.random.default_rng(seeds).random(len(self._rows))
        y = self._specification.y.copy()
        for block in self._blocks:
            y[self._rows[block]] = self._invert(self._fit.cdf(self._x[block]), ranks[block])
        try:
            return self._distances(y[self._rows], self._specification.fit_cell(self._mask, y))
        except QtregError:
            return np.full(2, np.nan)

    def _invert(self, cdfs: FloatArray, ranks: FloatArray) -> FloatArray:
        edges = np.append(self._specification.y.min(), self._specification.thresholds)
        gaps = (cdfs[:, :-1] < ranks[:, None]).sum(axis=1)
        low, high = own_ranks(cdfs, np.arange(len(ranks)), gaps).T
        return edges[gaps + 1] - (high - ranks) / (high - low) * np.diff(edges)[gaps]

    def _distances(self, y: FloatArray, fit: ConditionalDistribution) -> FloatArray:
        """Return the Kolmogorov-Smirnov and the Cramér-von Mises statistic."""
        places = np.searchsorted(self._specification.thresholds, y)
        gaps = np.zeros(len(self._points))
        levels = np.arange(len(fit.thresholds))[:, None]
        for block, below in zip(self._blocks, self._below, strict=True):
            errors = ((places[block] <= levels) - fit.cdf(self._x[block]).T) * self._weights[block]
            _accumulate(below, np.ascontiguousarray(errors), places[self._points], gaps)
        mean_square = np.average(gaps**2, weights=self._weights[self._points])
        if (largest := np.abs(gaps).max()) * len(y) < _SLIVER:
            return np.zeros(2)
        return np.array([np.sqrt(len(y)) * largest, len(y) * mean_square])


def _dominated(x: FloatArray, points: FloatArray) -> BoolArray:
    """Return whether each row is at most each point in every column, as points by rows."""
    below = np.ones((len(points), len(x)), dtype=bool)
    for column, limits in zip(x.T.copy(), points.T, strict=True):
        below &= column <= limits[:, None]
    return below


@compiled
def _accumulate(below: BoolArray, errors: FloatArray, places: IntArray, gaps: FloatArray) -> None:
    for point in range(len(gaps)):
        total = 0.0
        row = errors[places[point]]
        for i in range(len(row)):
            total += row[i] * below[point, i]
        gaps[point] += total
