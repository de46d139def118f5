"""The figures of ``qtreg.inference.leverage``, from sums over partitions.

Those of independent rows are exact. A cluster's v and m are linear in rho, so one pass finds rho
together with their sums of products at rho = 0 and rho = 1. Two things differ from data in memory:

- At rho = 0, the share of v that the fit takes is found as if c were a, and not w a.
- Q'a has a column for each term in each cluster. Where that is too much to hold, its part along the
  term's own direction is still exact. The length of the rest, which is mostly small, is estimated
  without bias from its projections on random directions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from qtreg._dask.data.design import PartitionedDesign
from qtreg._dask.data.rows import RowBlock
from qtreg._dask.linear.clusters import KeyedTotals, parts_of
from qtreg._typing import FloatArray
from qtreg._weighted import kish
from qtreg.inference.clusters import Clusters, sums_by
from qtreg.inference.dependence import Dependence
from qtreg.inference.leverage import LEAST_LEFT, UnitSums, sign_pairs, stable_inverse
from qtreg.inference.reliability import Reliability

# These bound the memory and the time that the clusters' Q'a take.
_MOST_TOTALS = 2**22
_MOST_PROBES = 64


class PartitionedLeverage:
    """The working model on the orthonormal columns ``row @ basis``, measured in the next pass.

    ``products`` are the means of those columns times the regressors.
    """

    def __init__(self, design: PartitionedDesign, basis: FloatArray, products: FloatArray) -> None:
        maps = stable_inverse(products)
        maps /= np.abs(maps).max(axis=1, keepdims=True)
        maps /= np.linalg.norm(maps, axis=1, keepdims=True)
        rows = design.equivalent
        residual = design.selector("y") - basis @ (basis.T @ rows @ rows[0]) / rows.shape[1]
        sample = residual @ design.simple_sample.values
        median = float(np.median(sample))
        scale = float(np.abs(sample - median).mean()) or 1.0
        self._model = _WorkingModel(basis, maps, design.nobs, residual / scale, median / scale)
        self._rows = design.blocks.later(self._model.row_sums)
        self._clusters: dict[Clusters, Callable[[], tuple[FloatArray, ...]]] = {}

    @property
    def share(self) -> float:
        """Kish's count of the sampling weights, over the number of rows."""
        size = self._model.size
        return kish(size, self._rows.result("leverage")[1]) / size

    def prepare(self, dependence: Dependence) -> None:
        """Have the next pass by these clusters take their sums."""
        model = self._model
        for clusters in parts_of(dependence)[:2]:
            if clusters not in self._clusters:
                probes = _probes(len(model.maps), clusters.most_totals)
                self._clusters[clusters] = clusters.later_from(
                    partial(model.cluster_totals, probes), partial(model.cluster_sums, probes)
                )

    def reliability(self, dependence: Dependence) -> Reliability:
        """Return each term's figures. Two-way clusters take those of the weaker dimension."""
        by_rows = self._rows.result("leverage")[0]
        if not dependence.dimensions:
            return by_rows.reliability(by_rows.units)
        self.prepare(dependence)
        found = [
            self._unit_sums(clusters).reliability(by_rows.units, clusters.factors[0])
            for clusters in dependence.dimensions
        ]
        return found[0].beside(found[-1])

    def _unit_sums(self, clusters: Clusters) -> UnitSums:
        (pairs, count), signs, sums, products = self._clusters[clusters]()
        # The median is a sample's, so the signs are not quite centred.
        rho = np.clip(pairs / max(count, 1) - (signs / self._model.size) ** 2, 0, 1)
        v, m = np.kron(np.eye(2), [1 - rho, rho])
        return UnitSums(sums @ v, products @ v @ v, sums @ m, products @ v @ m, products @ m @ m)


@dataclass(frozen=True, eq=False)
class _WorkingModel:
    """What the workers measure. A row's loadings are ``w * maps @ Q``, with maps of length one."""

    basis: FloatArray
    maps: FloatArray
    size: int
    residual: FloatArray
    median: float

    def row_sums(self, block: RowBlock) -> tuple[UnitSums, float]:
        """Return the sums over a block's rows, and that of their squared weights."""
        weights = block.weights
        columns = self.basis.T @ block.values
        leverages = np.einsum("ki,ki->i", columns, columns) * weights / self.size
        v = (self.maps @ columns * weights) ** 2
        m = v * np.maximum(1 - leverages, LEAST_LEFT)
        return UnitSums.of(v.T, m.T), float(weights @ weights)

    def cluster_totals(self, probes: FloatArray, block: RowBlock) -> KeyedTotals:
        """Add up the signs, then by term a, a^2 / w and a^2, then Q'w and Q'a along each probe."""
        assert block.keys is not None
        codes, keys = pd.factorize(block.keys)
        weights = block.weights[:, None]
        signs = np.sign(np.round(self.residual @ block.values - self.median, 5))[:, None]
        columns = block.values.T @ self.basis
        a = columns @ self.maps.T * weights
        parts = signs, signs**2, np.ones_like(signs), a, a**2 / weights, a**2
        totals = [sums_by(codes, each, len(keys)) for each in parts]
        both = np.hstack([weights, a])
        starts = np.arange(len(codes) + 1)
        for along in probes @ columns.T:
            totals.append(sparse.csc_array((along, codes, starts), (len(keys), len(codes))) @ both)
        return KeyedTotals(keys, np.hstack(totals))

    def cluster_sums(self, probes: FloatArray, totals: FloatArray) -> tuple[FloatArray, ...]:
        """Return the signs' sums, and by term those of (v_0, v_1, m_0, m_1) and their products."""
        terms = len(self.maps)
        signs, squares, sizes = totals[:, :3].T
        a, own, v_0, probed = np.split(totals[:, 3:], terms * np.arange(1, 4), axis=1)
        probed = probed.reshape(len(totals), len(probes), 1 + terms)
        # Q'a is ``own`` times the term's direction, plus the rest.
        rest = probed[:, :, 1:] - own[:, None] * (probes @ self.maps.T)
        taken_0 = v_0 * (own + np.einsum("gpj,gpj->gj", rest, rest) / np.maximum(own, 1e-300))
        taken_1 = a * (a * own + np.einsum("gpj,gp->gj", rest, probed[:, :, 0]))
        v = np.array([v_0, a**2])
        m = np.clip(v - np.array([taken_0, taken_1]) / self.size, LEAST_LEFT * v, v)
        figures = np.vstack([v, m])
        products = np.einsum("agj,bgj->jab", figures, figures)
        return sign_pairs(signs, squares, sizes), signs.sum(), figures.sum(axis=1).T, products


def _probes(terms: int, clusters: int) -> FloatArray:
    """Return orthogonal rows that keep a vector's length: exactly if they span, else on average."""
    count = min(max(_MOST_TOTALS // (clusters * terms), 1), _MOST_PROBES, terms)
    directions = np.linalg.qr(np.random.default_rng(0).standard_normal((terms, count)))[0]
    return directions.T * np.sqrt(terms / count)
