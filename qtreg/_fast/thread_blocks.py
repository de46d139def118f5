"""The blocks of millions of rows, summed on threads in passes that several quantiles share.

No vector of residuals is stored, and the numbers are those of one block.
"""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from qtreg._jit import plain
from qtreg._rows import merge, merge_all, over_blocks
from qtreg._typing import FloatArray
from qtreg.inference.blocks import ManyBlocks, Measures, Reaches, rows_between
from qtreg.inference.moments import Block, QuantileMoments

T = TypeVar("T")

LEAST_ROWS = 2_000_000
# The rows near the quartiles of this many quantiles' residuals are held together.
AT_ONCE = 12


class ThreadBlocks(ManyBlocks):
    """Moments in memory, at each column of ``params``."""

    def __init__(self, moments: QuantileMoments, params: FloatArray, quantiles: FloatArray) -> None:
        self._moments = moments
        self._params = params
        self.size = len(moments.y)
        self.shape = moments.instruments.shape[1], len(params)
        self.quantiles = quantiles.tolist()

    def total(self, measures: Measures[T], reaches: Reaches = None) -> Sequence[T]:
        """Add up runs of blocks on threads."""
        moments = self._moments
        params = self._params[:, list(measures)]

        def read(rows: slice) -> Iterator[T]:
            weights = plain(moments.weights[rows])
            for fit, residuals in zip(measures, moments.residual_table(params, rows), strict=True):
                q = self.quantiles[fit]
                if reaches is None:
                    block = Block(moments, q, residuals, weights, rows)
                else:
                    near = rows_between(residuals, -reaches[fit], reaches[fit])
                    block = Block(moments, q, residuals[near], weights[near], rows.start + near)
                yield measures[fit](block)

        def read_run(run: Iterator[slice]) -> Any:
            return merge_all(tuple(read(rows)) for rows in run)

        return merge(*over_blocks(read_run, self.size, len(params)))

    def sample(self) -> tuple[FloatArray, FloatArray]:
        """Draw random rows, since a stride could fall in step with the layout of a panel."""
        count = int(3 * self.size ** (2 / 3))
        rows = np.sort(np.random.default_rng(0).integers(self.size, size=count))
        return self._moments.residual_table(self._params, rows), self._moments.weights[rows]

    def mean_products(self) -> FloatArray:
        """Return the Jacobian under equal densities."""
        return self._moments.jacobian(np.ones(self.size)) / self._moments.weights.sum()
