"""The first stage, fitted on the rows that have the data's moments and tested on all rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from qtreg._dask.data.design import PartitionedDesign
from qtreg._dask.data.rows import RowBlock
from qtreg._dask.linear.clusters import ScoreCovariance, parts_of
from qtreg._typing import FloatArray
from qtreg.inference.clusters import Clusters
from qtreg.inference.dependence import Dependence
from qtreg.models.shared.first_stage import FirstStage, Nesting, weighted_products


@dataclass(frozen=True, eq=False)
class Products:
    """The ``weighted_products`` of ``row @ left`` and ``row @ right``, among ``size`` rows."""

    left: FloatArray
    right: FloatArray
    size: int

    def __call__(self, block: RowBlock) -> FloatArray:
        """Measure a block."""
        left, right = (each.T @ block.values for each in (self.left, self.right))
        return weighted_products(left, right, block.weights / self.size)


class PartitionedFirstStage(FirstStage):
    """A first stage whose series are combinations of a block's columns.

    Attributes
    ----------
    fitted_map, net_map, residual_map, variation_map
        Columns of a block by series, for the attributes of those names.
    """

    def __init__(self, design: PartitionedDesign) -> None:
        super().__init__(design.template, design.template.weights)
        self.check_rank()
        self._design = design
        self._size = design.nobs
        exogenous = np.hstack([design.selector("controls"), design.selector("instruments")])
        self.fitted_map = exogenous @ self.fitted_coefs
        self.net_map = exogenous @ self.net_coefs
        self.residual_map = design.selector("endog") - self.fitted_map
        self.variation_map = self.net_map @ self.net_slopes
        self._covariances: dict[Dependence, ScoreCovariance] = {}
        self._leverages: dict[Clusters, Callable[[], Nesting]] = {}

    def prepare(self, dependence: Dependence) -> None:
        """Have the next pass take the sums behind ``report``."""
        if dependence in self._covariances:
            return
        scores = Products(self.net_map, self.residual_map, self._size)
        self._covariances[dependence] = ScoreCovariance(self._design, dependence, scores)
        leverages = Products(self.net_map, self.net_map, self._size)
        summarise = partial(_nesting_of, self.net_map.shape[1])
        for clusters in parts_of(dependence)[:2]:
            if clusters not in self._leverages:
                self._leverages[clusters] = clusters.later(leverages, summarise)

    def _measure_nesting(self, clusters: Clusters) -> Nesting:
        if clusters not in self._leverages:
            self.prepare(clusters)
        return self._leverages[clusters]()

    def _covariance(self, combination: FloatArray, dependence: Dependence) -> FloatArray:
        self.prepare(dependence)
        return self._covariances[dependence].of(np.kron(np.eye(len(self._coefs)), combination))


def _nesting_of(count: int, totals: FloatArray) -> Nesting:
    leverages = totals.reshape(-1, count, count)
    return Nesting.of(count, np.trace(leverages, axis1=1, axis2=2), leverages.__getitem__)
