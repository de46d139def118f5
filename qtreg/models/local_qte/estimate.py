"""The compliers' two distributions, their quantiles and their influence (Frölich and Melly 2007).

With m the rows' signed masses, which are w W in the paper's equation (5),

    F_d(u) = sum m 1{D = d} 1{y <= u} / sum m 1{D = d},

and the effect at q is F_1^-1(q) - F_0^-1(q). Each arm is divided by its own total, as in (10) and
(14); in (5) both are divided by that of the treated. The two totals have the same limit.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np

from qtreg._notes import OWN_SET, Cure, Note, by_set_of
from qtreg._rows import Rows, row_blocks
from qtreg._typing import FloatArray, IntArray
from qtreg._weighted import effective_count, weighted_quantiles
from qtreg.checks.outcome import LEAST_HEAP, Ties, heap_share, masses
from qtreg.checks.sizes import thin_tails
from qtreg.errors import IdentificationError
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.influence import Influence, PreparedInfluence
from qtreg.inference.leverage import Leverage
from qtreg.inference.reliability import Reliability
from qtreg.models.local_qte.regression import DoublyRobust, OutcomeRegression, PropensityMatching
from qtreg.models.local_qte.weighting import MassEstimator, ProjectedWeighting, Weighting
from qtreg.models.shared.compliers.checks import (
    curved_regressions,
    dominant_weighted_row,
    small_strata,
)
from qtreg.models.shared.compliers.sample import ComplierSample
from qtreg.models.shared.potential.distribution import sparsities, sparsity_noise, widened_on_heaps
from qtreg.models.shared.potential.estimate import ByArm, PotentialEstimate
from qtreg.models.shared.potential.functionals import MOMENTS, Functional, gradient
from qtreg.smoothers.base import RowFunction

METHODS: dict[str, type[MassEstimator]] = {
    "weighting": Weighting,
    "positive": ProjectedWeighting,
    "regression": OutcomeRegression,
    "propensity_matching": PropensityMatching,
    "doubly_robust": DoublyRobust,
}
# Terms by arms: the effect, y0 and y1.
_CONTRASTS = np.array([[-1.0, 1.0], [1.0, 0.0], [0.0, 1.0]])


class LocalEstimate(PotentialEstimate):
    """The compliers' two distributions, as step functions on the observed outcomes.

    ``PotentialEstimate`` inverts them and takes the difference.

    Attributes
    ----------
    totals
        The sum of the masses in each arm. Each estimates the number of compliers.
    """

    robust_set = OWN_SET

    def __init__(
        self, sample: ComplierSample, method: type[MassEstimator], quantiles: FloatArray
    ) -> None:
        self.sample = sample
        self.method = method(sample)
        self._arms = [np.flatnonzero(sample.d == arm) for arm in (0, 1)]
        supports, self._places = zip(
            *(np.unique(sample.y[arm], return_inverse=True) for arm in self._arms), strict=True
        )
        self.totals = np.array([self.method.masses[arm].sum() for arm in self._arms])
        design = sample.design
        if not self.totals.min() > 1e-9 * design.nobs:
            shares = self.totals / (sample.first.weights * sample.target(sample.first.p)).sum()
            raise IdentificationError(
                f"There are no compliers to speak of: their estimated share is {shares[0]:.1%} "
                f"among untreated and {shares[1]:.1%} among treated rows, and both must be "
                "positive. Use a stronger instrument, or trim extreme propensity scores."
            )
        self.supports = supports
        cumulative = self._cdfs(self.method)
        name = design.roles.endogenous[0]
        super().__init__(name, quantiles, design.weights, supports, cumulative, interpolated=False)

    def cdfs_under(self, weights: FloatArray) -> ByArm:
        """Return both distribution functions under other weights."""
        return self._cdfs(self.method.refit(weights))

    def influence(self, density: Density) -> Influence:
        """Return the influence of the quantile effects."""
        return _LocalInfluence(self, self.fitted_quantiles, density, terms=1)

    def functional_influence(self, functional: Functional, density: Density) -> Influence:
        """Return the influence of a named functional, by the delta method."""
        return _LocalInfluence(self, functional, density, terms=3)

    @property
    def leverage(self) -> Leverage:
        """Least squares on the signed weights."""
        return self.sample.strata.leverage

    def functional_reliability(
        self, functional: Functional, dependence: Dependence, density: Density | None
    ) -> Reliability:
        """Add the noise of the two arms' densities, by their squared shares of the variance."""
        working = super().functional_reliability(functional, dependence, density)
        if density is None or functional.rule != "quantile" or (q := functional.at) is None:
            return working
        variances = np.array([self.sparsities(a, density, q) ** 2 / self._size(a) for a in (0, 1)])
        shares = variances / np.maximum(variances.sum(axis=0), np.finfo(float).tiny)
        noises = [sparsity_noise(self._size(arm), q) for arm in (0, 1)]
        return working.with_density((shares**2 * noises).sum(axis=0, keepdims=True))

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the first steps."""
        sample = self.sample
        yield from sample.check_identification(case)
        if self.method.regression_only:
            winsorised = sample.y.clip(*weighted_quantiles(sample.y, self.weights, (0.01, 0.99)))
            yield from curved_regressions(case, sample.first, winsorised, self.terms[0])

    def check_functional(self, case: Case, functional: Functional) -> Iterable[Note]:
        """Check the rows behind a functional, and the masses at the quantiles on which it rests."""
        quantiles = functional.quantiles
        yield from self.method.notes()
        yield from small_strata(case, self.sample.strata)
        if quantiles is not None:
            yield from thin_tails(case, len(self.weights), 2, quantiles)
            for arm in (0, 1):
                yield from masses(case, self._tied_outcomes(arm, quantiles))
            yield from self.check_gaps(case, self.sample.design.outcome, self.sample.y, quantiles)
        elif functional.rule in MOMENTS:
            mean = _LocalInfluence(self, Functional("mean", "Mean"), Density(), terms=1)
            yield from dominant_weighted_row(self.sample.first, mean.whole().ravel())

    def nearest_set(self, functional: Functional) -> Cure:
        """Return a set for the compliers' mean effect, or their quantiles'."""
        return by_set_of("LATE" if functional.rule == "mean" else "LocalQTE")

    def exogenous(self) -> "LocalEstimate":
        """Return the estimate of Firpo (2007), by the same method."""
        return LocalEstimate(self.sample.exogenous(), type(self.method), self.quantiles)

    def sparsities(self, arm: int, density: Density, q: FloatArray) -> FloatArray:
        """Return the slope of one arm's quantile function."""
        arguments = self.distributions[arm], self.supports[arm], self._size(arm)
        slopes = sparsities(*arguments, density, q)
        if density.steady:
            slopes = widened_on_heaps(slopes, *arguments, np.bincount(self._places[arm]), q)
        return slopes

    def _size(self, arm: int) -> int:
        """Return how many equal rows an arm's masses are worth."""
        return max(round(effective_count(self.method.masses[self._arms[arm]])), 2)

    def _tied_outcomes(self, arm: int, quantiles: FloatArray) -> Ties:
        """Measure one arm's ties, as in a sample of as many rows as it has compliers."""
        sample = self.sample
        rows = self._arms[arm]
        places = self._places[arm]
        assigned = sample.first.p[rows] if arm else 1 - sample.first.p[rows]
        assigned = assigned / sample.target(sample.first.p[rows])
        masses = self.method.masses[rows]
        counts = np.bincount(places)
        share = np.clip(masses @ assigned / sample.design.weights[rows].sum(), 0, 1)
        size = max(1, round(share * len(rows)))
        support = self.supports[arm]
        distribution = self.distributions[arm]
        shares = np.bincount(places, masses) / self.totals[arm]
        at = np.searchsorted(support, distribution.quantile(quantiles))
        on_fit = np.minimum(counts[at], shares[at] * size)
        nearby = np.zeros(len(quantiles))
        if (tied := counts >= LEAST_HEAP).any():
            ends = distribution.cdf(support[tied])
            nearby = np.array([heap_share(ends - shares[tied], ends, size, q) for q in quantiles])
        who = ("untreated ", "treated ")[arm]
        who += "rows" if sample.everyone_complies else "compliers"
        outcome = sample.design.outcome
        return Ties(outcome, size, len(support), quantiles, on_fit, nearby, who=who)

    def _cdfs(self, method: MassEstimator) -> ByArm:
        untreated, treated = (
            monotone_cdf(np.bincount(places, method.masses[arm]).astype(float), points)
            for arm, places, points in zip(self._arms, self._places, self.supports, strict=True)
        )
        if isinstance(method, ProjectedWeighting):
            return untreated.clip(0, 1), treated.clip(0, 1)
        return untreated, treated


def monotone_cdf(masses: FloatArray, points: FloatArray) -> FloatArray:
    """Return the non-decreasing function nearest in L2 to the cumulated masses, over their total.

    Inverting it gives the global minimum of equation (14), sum m rho_q(y - c), at every quantile,
    although negative masses make that loss non-convex. The reason is that the loss at c is, up to a
    constant, the integral of F - q up to c. Its global minimum lies on its convex minorant, whose
    slope is this function less q.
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
    """The influence function of the effect, for a quantile or any named functional.

    With g_d the functional's ``gradient`` in arm d, centred, the error of that arm's value is that
    of sum m 1{D = d} g_d(y), over the arm's total mass. For a quantile Q_d, g_d(y) is
    (q - 1{y <= Q_d}) / f_d(Q_d). ``MassEstimator.linearise`` adds what the first steps contribute.
    """

    def __init__(
        self, estimate: LocalEstimate, functional: Functional, density: Density, terms: int
    ) -> None:
        self._estimate = estimate
        self._functional = functional
        self._density = density
        count = 1 if functional.at is None else len(functional.at)
        self.shape = (len(estimate.weights), terms, count)

    def prepare(self, terms: IntArray, columns: IntArray) -> RowFunction:
        estimate = self._estimate
        y = estimate.sample.y[:, None]
        arms = estimate.sample.d.astype(int)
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

        def functions(rows: Rows) -> FloatArray:
            centred = uncentred(rows) - means[arms[rows]]
            signed = loadings[arms[rows], :, None] * centred[:, None]
            return signed.reshape(len(centred), len(terms) * len(columns))

        method = estimate.method.steadied() if self._density.steady else estimate.method
        return method.linearise(functions)
