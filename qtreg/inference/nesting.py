"""Whether instruments vary across enough clusters for a clustered variance to see their noise.

Take instruments Z that are net of the controls and orthonormal, and H_g = Z_g' W Z_g in cluster g.
The H_g sum to the identity. An eigenvalue of H_g near one is a combination of instruments that
varies in that cluster alone, as a judge's dummy does when the clusters are judges. Least squares
then sets the cluster's score to zero, so the clustered covariance is singular in that direction.
"""

from typing import NamedTuple

import numpy as np

from qtreg._typing import FloatArray
from qtreg.inference.clusters import Clusters

_NESTED_SHARE = 0.6
# A cluster with less leverage than this is counted by a bound, which spares a loop over many.
SMALL_LEVERAGE = 0.05


class Nesting(NamedTuple):
    """How the instruments lie in one dimension of clusters.

    Attributes
    ----------
    share
        The sum of the squared eigenvalues of all H_g, over the number of instruments. It is 1 / G
        if the instruments are spread evenly, and one if each lies within a cluster.
    largest
        The greatest eigenvalue.
    """

    share: float
    largest: float

    @property
    def is_nested(self) -> bool:
        """Whether most of the instruments' variation lies within single clusters."""
        return self.share > _NESTED_SHARE


def measure_nesting(instruments: FloatArray, weights: FloatArray, clusters: Clusters) -> Nesting:
    """Measure orthonormal instruments, as rows by columns, against one dimension of clusters."""
    shares = weights / weights.sum()
    traces = clusters.sums(shares * np.einsum("ik,ik->i", instruments, instruments))
    squares = traces**2
    largest = traces.copy()
    count = instruments.shape[1]
    large = np.flatnonzero(traces > SMALL_LEVERAGE)
    if count > 1 and len(large):
        order = np.argsort(clusters.codes, kind="stable")
        starts = np.searchsorted(clusters.codes[order], np.arange(clusters.count + 1))
        for cluster in large:
            rows = order[starts[cluster] : starts[cluster + 1]]
            block = instruments[rows] * np.sqrt(shares[rows, None])
            leverage = block @ block.T if len(rows) < count else block.T @ block
            squares[cluster] = np.vdot(leverage, leverage)
            # The root of the sum of squares bounds the greatest, which is all that is needed.
            if squares[cluster] > 0.5:
                largest[cluster] = np.linalg.eigvalsh(leverage)[-1]
            else:
                largest[cluster] = np.sqrt(squares[cluster])
    return Nesting(float(squares.sum() / count), float(largest.max()))
