"""The errors of functions of some estimates, by the delta method.

A function with the gradient g has the influence g'phi and the variance g'Vg. An estimate that is
NaN, or whose error is, spoils only the functions that depend on it.
"""

import numpy as np

from qtreg._rows import Rows, row_blocks
from qtreg._typing import FloatArray, IntArray
from qtreg.inference.clusters import Clusters
from qtreg.inference.influence import Influence
from qtreg.inference.uncertainty import Uncertainty


def combination_errors(
    uncertainty: Uncertainty, loadings: FloatArray, columns: IntArray
) -> FloatArray:
    """Return the errors of ``loadings @ params``, as rows by the quantiles ``columns``."""
    errors = np.full((len(loadings), len(columns)), np.nan)
    for position, column in enumerate(columns):
        known = np.isfinite(uncertainty.std_errors[:, column])
        if not known.any():
            continue
        covariance = uncertainty.scaled_covariance(np.flatnonzero(known), np.array([column]))
        units = uncertainty.units[known]
        for rows in row_blocks(len(loadings), len(known)):
            scaled = loadings[rows][:, known] * (units / units.max())
            variances = ((scaled @ covariance) * scaled).sum(axis=1)
            errors[rows, position] = units.max() * np.sqrt(np.maximum(variances, 0))
        errors[(loadings[:, ~known] != 0).any(axis=1), position] = np.nan
    return errors


class DeltaInfluence(Influence):
    """The influence of functions that each read the terms of a ``source`` at one quantile.

    ``gradients`` is functions by terms by quantiles. Covariances come from the source's own, which
    may allow for more than its rows' contributions show.
    """

    def __init__(self, source: Influence, gradients: FloatArray) -> None:
        self._source = source
        self._used = np.flatnonzero(np.nan_to_num(gradients).any(axis=(0, 2)))
        gradients = gradients[:, self._used]
        variances = source.variances(None, np.ones(source.shape[1]))[self._used]
        spoilt = np.isnan(gradients) | ((gradients != 0) & np.isnan(variances))
        self._unknown = spoilt.any(axis=1)
        self._gradients = np.nan_to_num(gradients)
        self.shape = (source.shape[0], len(gradients), source.shape[2])
        self.notes = source.notes

    def block(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return g'phi."""
        parts = np.nan_to_num(self._source.block(rows, self._used, columns))
        block = np.einsum("itc,ftc->ifc", parts, self._gradients[terms][:, :, columns])
        return np.where(self._unknown[np.ix_(terms, columns)], np.nan, block)

    def variances(self, clusters: Clusters | None, units: FloatArray) -> FloatArray:
        """Return g'Vg, one quantile at a time."""
        variances = np.empty(self.shape[1:])
        for column in range(self.shape[2]):
            gradients = self._gradients[:, :, column] / units[:, None]
            covariance = self._source_covariance(np.array([column]), clusters)
            variances[:, column] = ((gradients @ covariance) * gradients).sum(axis=1)
        return np.where(self._unknown, np.nan, np.maximum(variances, 0))

    def covariance(
        self, terms: IntArray, columns: IntArray, clusters: Clusters | None, units: FloatArray
    ) -> FloatArray:
        """Return the joint covariance in those units, ordered by function and then by quantile."""
        gradients = self._gradients[terms][:, :, columns] / units[terms, None, None]
        loadings = np.einsum("ftc,cd->fctd", gradients, np.eye(len(columns)))
        loadings = loadings.reshape(len(terms) * len(columns), -1)
        loadings[self._unknown[np.ix_(terms, columns)].ravel()] = np.nan
        return loadings @ self._source_covariance(columns, clusters) @ loadings.T

    def dependent_alike(self, derived: Influence) -> Influence:
        """Follow the source."""
        return self._source.dependent_alike(derived)

    def _source_covariance(self, columns: IntArray, clusters: Clusters | None) -> FloatArray:
        units = np.ones(self._source.shape[1])
        return np.nan_to_num(self._source.covariance(self._used, columns, clusters, units))
