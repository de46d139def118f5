"""The allowance for fixed effects that least squares has taken out of the residuals.

With L absorbed levels among n rows, the squared residuals fall short by the factor (n - L) / n. A
factor whose levels lie within clusters does not count, since its clusters' totals lose nothing.
"""

from qtreg._rows import Rows
from qtreg._typing import FloatArray, IntArray
from qtreg.inference.clusters import Clusters
from qtreg.inference.influence import Influence
from qtreg.matrix.effects import FixedEffects, is_constant_within


class DemeanedInfluence(Influence):
    """Contributions made from demeaned residuals, whose covariance is scaled by n / (n - L)."""

    def __init__(self, influence: Influence, effects: FixedEffects) -> None:
        self._influence = influence
        self._effects = effects
        self.shape = influence.shape

    def block(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return the contributions as they are."""
        return self._influence.block(rows, terms, columns)

    def variances(self, clusters: Clusters | None, units: FloatArray) -> FloatArray:
        """Return the scaled variances."""
        return self._factor(clusters) * super().variances(clusters, units)

    def covariance(
        self, terms: IntArray, columns: IntArray, clusters: Clusters | None, units: FloatArray
    ) -> FloatArray:
        """Return the scaled covariance."""
        return self._factor(clusters) * super().covariance(terms, columns, clusters, units)

    def _factor(self, clusters: Clusters | None) -> float:
        effects = self._effects
        dimensions = clusters.dimensions if clusters else ()
        levels = sum(
            effects.counts[factor] - (factor > 0)
            for factor in effects.unnested
            if not any(
                is_constant_within(each.codes, effects.places[factor]) for each in dimensions
            )
        )
        return effects.size / max(effects.size - levels, 1)


def allowing_for(effects: FixedEffects | None, influence: Influence) -> Influence:
    """Return the influence with the allowance for any fixed effects."""
    return influence if effects is None else DemeanedInfluence(influence, effects)
