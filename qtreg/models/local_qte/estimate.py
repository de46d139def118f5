"""From signed masses on the rows to two distributions, their quantiles and their influence."""

from functools import partial

import numpy as np

from qtreg._typing import FloatArray, IntArray
from qtreg.errors import IdentificationError, Note
from qtreg.inference.cautions import quantile_cautions
from qtreg.inference.density import Density
from qtreg.inference.influence import Influence, Rows
from qtreg.models.compliers.influence import PreparedInfluence
from qtreg.models.compliers.sample import Sample
from qtreg.models.local_qte.gradients import gradient
from qtreg.models.local_qte.regression import DoublyRobust, PropensityMatching, Regression
from qtreg.models.local_qte.sparsity import sparsities
from qtreg.models.local_qte.weighting import Method, ProjectedWeighting, Weighting
from qtreg.models.potential.estimate import Arms, PotentialEstimate
from qtreg.models.potential.functionals import Functional
from qtreg.smoothers.base import RowFunction, row_blocks

METHODS: dict[str, type[Method]] = {
    "weighting": Weighting,
    "positive": ProjectedWeighting,
    "regression": Regression,
    "propensity_matching": PropensityMatching,
    "doubly_robust": DoublyRobust,
}
# Terms by arms: the effect, y0 and y1.
_CONTRASTS = np.array([[-1.0, 1.0], [1.0, 0.0], [0.0, 1.0]])


class LocalEstimate(PotentialEstimate):
    """The compliers' two distributions, as step functions on the observed outcomes."""

    def __init__(self, sample: Sample, method: type[Method], quantiles: FloatArray) -> None:
        self.sample, self.method = sample, method(sample)
        self._arms = [np.flatnonzero(sample.d == arm) for arm in (0, 1)]
        supports, self._places = zip(
            *(np.unique(sample.y[arm], return_inverse=True) for arm in self._arms), strict=True
        )
        self.totals = np.array([self.method.masses[arm].sum() for arm in self._arms])
        design = sample.design
        if not self.totals.min() > 1e-9 * design.nobs:
            shares = self.totals / sample.first.weights.sum()
            raise IdentificationError(
                f"There are no compliers to speak of: their estimated share is {shares[0]:.1%} "
                f"among untreated and {shares[1]:.1%} among treated rows, and both must be "
                "positive. Use a stronger instrument, or trim extreme propensity scores."
            )
        self.supports = supports
        cumulative = self._cumulate(self.method)
        name = design.roles.endogenous[0]
        super().__init__(name, quantiles, design.weights, supports, cumulative, interpolated=False)

    def cumulate(self, weights: FloatArray) -> Arms:
        """Return both distribution functions under other weights."""
        return self._cumulate(self.method.refit(weights))

    def influence(self, density: Density) -> Influence:
        """Return the influence of the quantile effects."""
        return _LocalInfluence(self, self._fitted_quantiles, density, terms=1)

    def functional_influence(self, functional: Functional, density: Density) -> Influence:
        """Return the influence of a named functional, by the delta method."""
        return _LocalInfluence(self, functional, density, terms=3)

    def cautions(self) -> list[Note]:
        """Warn of masses, discreteness and thin tails."""
        return self.functional_cautions(self._fitted_quantiles)

    def functional_cautions(self, functional: Functional) -> list[Note]:
        """Warn of the first steps, and of the quantiles on which a functional rests."""
        if (q := functional.quantiles) is None:
            return self.method.cautions()
        return [*self.method.cautions(), *self._arm_cautions(0, q), *self._arm_cautions(1, q)]

    def exogenous(self) -> "LocalEstimate":
        """Return the estimate of Firpo (2007), by the same method."""
        return LocalEstimate(self.sample.exogenous(), type(self.method), self.quantiles)

    def sparsities(self, arm: int, density: Density, q: FloatArray) -> FloatArray:
        """Return the slope of one arm's quantile function."""
        masses = self.method.masses[self._arms[arm]]
        size = round(masses.sum() ** 2 / (masses @ masses))
        return sparsities(self.distributions[arm], self.supports[arm], size, density, q)

    @property
    def _fitted_quantiles(self) -> Functional:
        return Functional("quantile", "Quantile", "q", self.quantiles)

    def _arm_cautions(self, arm: int, q: FloatArray) -> list[Note]:
        """Judge one arm as a sample of as many rows as it has compliers."""
        sample, rows, places = self.sample, self._arms[arm], self._places[arm]
        assigned = sample.first.p[rows] if arm else 1 - sample.first.p[rows]
        masses = self.method.masses[rows]
        share = np.clip(masses @ assigned / sample.design.weights[rows].sum(), 0, 1)
        size = max(1, round(share * len(rows)))
        thinned = np.sort(sample.y[rows])[np.linspace(0, len(rows) - 1, size).astype(int)]
        at = np.searchsorted(self.supports[arm], self.distributions[arm].quantile(q))
        heaps = np.bincount(places, masses)[at] / self.totals[arm] * size
        ties = np.minimum(np.bincount(places)[at], heaps).astype(int).tolist()
        who = ("untreated ", "treated ")[arm] + (
            "rows" if sample.everyone_complies else "compliers"
        )
        return [
            Note(f"Among {who}, {note.text[0].lower()}{note.text[1:]}", note.category)
            for note in quantile_cautions(thinned, sample.design.outcome, q, ties, 1)
        ]

    def _cumulate(self, method: Method) -> Arms:
        untreated, treated = (
            _monotone(np.bincount(places, method.masses[arm]).astype(float), points)
            for arm, places, points in zip(self._arms, self._places, self.supports, strict=True)
        )
        if isinstance(method, ProjectedWeighting):
            return untreated.clip(0, 1), treated.clip(0, 1)
        return untreated, treated


def _monotone(masses: FloatArray, points: FloatArray) -> FloatArray:
    """Return the non-decreasing function nearest in L2 to the cumulated masses, over their total.

    The check loss at c is, up to a constant, the integral of (F - q) up to c. Its global minimum
    lies on its convex minorant, whose slope is this function less q; so inverting the function
    solves equation (14) at every quantile.
    """
    from scipy.optimize import isotonic_regression

    cumulated = np.cumsum(masses)
    if not abs(cumulated[-1]) > 1e-9 * np.abs(masses).sum():
        raise IdentificationError("There are no compliers in the rows that carry weight.")
    cumulated /= cumulated[-1]
    if masses.min() < 0 and len(points) > 1:
        cumulated[:-1] = isotonic_regression(cumulated[:-1], weights=np.diff(points)).x
        cumulated[-1] = max(1.0, cumulated[-2])
    return cumulated


class _LocalInfluence(PreparedInfluence):
    def __init__(
        self, estimate: LocalEstimate, functional: Functional, density: Density, terms: int
    ) -> None:
        self._estimate, self._functional, self._density = estimate, functional, density
        count = 1 if functional.at is None else len(functional.at)
        self.shape = (len(estimate.weights), terms, count)

    def prepare(self, terms: IntArray, columns: IntArray) -> RowFunction:
        estimate = self._estimate
        y, arms = estimate.sample.y[:, None], estimate.sample.d.astype(int)
        gradients = [
            gradient(self._functional, each, partial(estimate.sparsities, arm, self._density))
            for arm, each in enumerate(estimate.distributions)
        ]

        def uncentred(rows: Rows) -> FloatArray:
            values = np.where(arms[rows, None], gradients[1](y[rows]), gradients[0](y[rows]))
            return values if np.array_equal(columns, range(self.shape[2])) else values[:, columns]

        shares = (
            np.array([arms == 0, arms == 1]) * estimate.method.masses / estimate.totals[:, None]
        )
        means = np.sum([shares[:, rows] @ uncentred(rows) for rows in row_blocks(len(y))], axis=0)
        loadings = (_CONTRASTS[terms] / estimate.totals).T

        def scores(rows: Rows) -> FloatArray:
            centred = uncentred(rows) - means[arms[rows]]
            signed = loadings[arms[rows], :, None] * centred[:, None]
            return signed.reshape(len(centred), len(terms) * len(columns))

        return estimate.method.linearise(scores)
