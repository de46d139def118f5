"""The least-squares first stage: fitted treatments, and how strong the instruments are.

    D = X'pi_x + Z'pi_z + v

The fitted D is the default instrument Phi of Chernozhukov and Hansen (2001, section 5). F is the
robust Wald statistic of pi_z = 0 over the number of instruments. With several treatments, the
conditional F of Sanderson and Windmeijer (2016) tests what is left of one after its two-stage
least-squares fit on the others.

That Wald statistic inverts the covariance V of pi_z, which few clusters or rare instruments leave
nearly singular. F is then the effective one of Montiel Olea and Pflueger (2013), which for
orthonormal instruments is pi_z' pi_z / trace(V). Clusters in which the instruments are nested are
left out of V altogether.

To see that, take Z net of the controls and orthonormal, and H_g = Z_g' W Z_g in cluster g.
The H_g sum to the identity. An eigenvalue of H_g near one is a combination of instruments that
varies in that cluster alone, as a judge's dummy does when the clusters are judges. Least squares
then sets the cluster's score to zero, so the clustered covariance is singular in that direction.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from qtreg._notes import Note
from qtreg._options import list_names
from qtreg._rows import ALL, Rows, merge_all, row_blocks
from qtreg._typing import FloatArray, IntArray
from qtreg.checks.instruments import FirstStageF
from qtreg.data.design import Design
from qtreg.data.rank import dependent_columns
from qtreg.errors import IdentificationError
from qtreg.inference.clusters import Clusters
from qtreg.inference.covariance import Covariance
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.inference.estimate import Estimate
from qtreg.inference.null_law import NullLaw
from qtreg.inference.outcomes import FirstStageTable, wald_outcome
from qtreg.inference.restrictions import wald_statistic
from qtreg.matrix.dense import DenseMatrix
from qtreg.matrix.sparse import compressed
from qtreg.solvers.orthonormal import factor_and_inverse, orthonormal

_NO_FIT = 1e-14
_ROUNDING = 1e-12
_CLUSTERS_PER_INSTRUMENT = 5
# A cluster with this leverage on some combination of the instruments hides its variance.
_HIGH_LEVERAGE = 0.8
# From this many instruments on, a Wald F over twice the effective one is due to a few of them.
_MANY_INSTRUMENTS = 10
_NESTED_SHARE = 0.6
# A cluster with less leverage than this is counted by a bound, which spares a loop over many.
_SMALL_LEVERAGE = 0.05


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

    @classmethod
    def of(cls, count: int, traces: FloatArray, leverage: Callable[[int], FloatArray]) -> "Nesting":
        """Measure a block of clusters, given the trace of each H_g and a way to form one."""
        squares = traces**2
        largest = traces.copy()
        for cluster in np.flatnonzero(traces > _SMALL_LEVERAGE).tolist() if count > 1 else ():
            matrix = leverage(cluster)
            squares[cluster] = np.vdot(matrix, matrix)
            # The root of the sum of squares bounds the greatest, which is all that is needed.
            if squares[cluster] > 0.5:
                largest[cluster] = np.linalg.eigvalsh(matrix)[-1]
            else:
                largest[cluster] = np.sqrt(squares[cluster])
        return cls(float(squares.sum() / count), float(largest.max(initial=0.0)))

    @classmethod
    def merged(cls, parts: Sequence["Nesting"]) -> "Nesting":
        """Put several blocks of clusters together."""
        return cls(sum(part.share for part in parts), max(part.largest for part in parts))

    @property
    def is_nested(self) -> bool:
        """Whether most of the instruments' variation lies within single clusters."""
        return self.share > _NESTED_SHARE


class TailSums(NamedTuple):
    """The number of some rows, and their sums of w u and w^2 u u', for u = (1, f, d, f d).

    f is a fitted treatment and d the actual one, both net of the controls.
    """

    rows: int
    totals: FloatArray
    products: FloatArray

    @classmethod
    def of(cls, fitted: FloatArray, actual: FloatArray, weights: FloatArray) -> "TailSums":
        """Measure a block."""
        weighted = weights * fitted
        parts = np.array([weights, weighted, weights * actual, weighted * actual])
        return cls(len(weights), parts.sum(axis=1), np.inner(parts, parts))

    @property
    def strength(self) -> float:
        """The squared t statistic of the covariance of f and d."""
        if self.rows < 2:
            return 0.0
        fitted, actual = self.totals[1:3] / self.totals[0]
        centring = np.array([fitted * actual, -actual, -fitted, 1.0])
        total = centring @ self.totals
        squares = centring @ self.products @ centring
        # Where f or d is constant, what is left is rounding.
        if squares <= _ROUNDING * self.products[3, 3]:
            return 0.0
        return float(total**2 / max(squares - total**2 / self.rows, 1e-300))


def weighted_products(left: FloatArray, right: FloatArray, shares: FloatArray) -> FloatArray:
    """Return a block's shares of the weight, times each product of two sets of columns.

    All are columns by rows, and ``right`` changes fastest. With Z and v, these are pi_z's scores.
    """
    return (left[:, None] * (right * shares)).reshape(-1, len(shares))


class _Strength(NamedTuple):
    """The Wald statistic of the instruments, or their number times the effective F."""

    statistic: float
    partial_r2: float
    is_effective: bool


class FirstStage:
    """The regression of the endogenous columns on controls and instruments.

    Attributes
    ----------
    fitted : ndarray
        The fitted endogenous columns, which serve as instruments.
    net_instruments : ndarray
        The instruments less their regression on the controls, made orthonormal.
    fitted_coefs, net_coefs : ndarray
        The coefficients of ``fitted`` and ``net_instruments`` on the controls and instruments.
    """

    # Draws fit a first stage of their own.
    stays_local = True

    def __init__(self, design: Design, weights: FloatArray) -> None:
        self._names = design.roles.endogenous
        self._weights = weights
        self._size = len(weights)
        self._effects = design.effects
        endog = design.endog
        design = design.within(weights)
        controls = design.matrix.spliced(design.endogenous, None)
        end = controls.shape[1]
        matrix = compressed(controls.spliced(slice(end, end), design.instruments))
        inverse = factor_and_inverse(matrix, weights)[1]
        self._width = matrix.shape[1]
        count = design.instruments.shape[1]
        coefs = inverse.T @ matrix.cross(DenseMatrix(design.endog), weights) / weights.sum()
        # The last orthonormal coordinates are the instruments with the controls partialled out.
        self.fitted_coefs: FloatArray = inverse @ coefs
        self.net_coefs: FloatArray = inverse[:, -count:]
        series = matrix.multiply(np.hstack([self.fitted_coefs, self.net_coefs])).T
        self.fitted: FloatArray = series[:-count].T
        self.net_instruments: FloatArray = series[-count:].T
        self._coefs = coefs[-count:]
        self._within = design.endog, self.fitted
        if self._effects is not None:
            self.fitted = endog - self.residuals()
        self._nestings: dict[Clusters, Nesting] = {}
        self._latest: tuple[Dependence, tuple[FirstStageTable, list[Note]]] | None = None

    def report(self, dependence: Dependence) -> tuple[FirstStageTable, list[Note]]:
        """Return each term's robust F and related figures, and notes on how they were found."""
        if self._latest is None or self._latest[0] is not dependence:
            self._latest = dependence, self._measure(dependence)
        return self._latest[1]

    def table(
        self, estimate: Estimate, covariance: Covariance
    ) -> tuple[FirstStageTable, list[Note]]:
        """Return the ``report``, with p-values that allow for the effects' degrees of freedom.

        The instruments' coefficients rest on the same rows and clusters as the effects do. F has a
        small-sample factor of its own, and so takes none from them.
        """
        table, notes = self.report(covariance.dependence)
        if self.nested_in(covariance.dependence):
            covariance = replace(covariance, dependence=self.without_nesting(covariance.dependence))
        places = [place for place, term in enumerate(estimate.terms) if term in self._names]
        law = NullLaw.of(estimate, covariance, places or slice(None))
        if not law.is_corrected:
            return table, notes
        pvalues = np.maximum(table.p_value, fdtrc(table.df, law.df, table.f_statistic))
        return replace(table, p_value=pvalues.tolist()), notes

    def _measure(self, dependence: Dependence) -> tuple[FirstStageTable, list[Note]]:
        nested = self.nested_in(dependence)
        if nested:
            dependence = self.without_nesting(dependence)
        count, endogenous = self._coefs.shape
        table = FirstStageTable([], [], [], [], [])
        any_effective = False
        for position, pick in enumerate(np.eye(endogenous)):
            own = conditional = self._strength(pick, dependence)
            if endogenous > 1:
                others = np.delete(self._coefs, position, axis=1)
                overlap = np.linalg.lstsq(others, self._coefs[:, position], rcond=None)[0]
                conditional = self._strength(np.insert(-overlap, position, 1.0), dependence)
            any_effective |= own.is_effective or conditional.is_effective
            table.f_statistic.append(own.statistic / count)
            table.p_value.append(_pvalue(own, count, dependence.df))
            table.df.append(count)
            table.partial_r2.append(own.partial_r2)
            table.conditional_f.append(conditional.statistic / (count - endogenous + 1))

        notes: list[Note] = []
        if nested:
            text = (
                f"The instruments are nested in the clusters of {nested[0].name!r}, so their "
                "clustered covariance is singular. The first-stage F is not clustered by those."
            )
            notes.append(Note(text))
        if any_effective:
            text = (
                f"The covariance of {count} instruments is too noisy to invert here, so the first "
                "stage shows the effective F of Montiel Olea and Pflueger (2013)."
            )
            notes.append(Note(text))
        return table, notes

    def strengths(self, dependence: Dependence) -> list[FirstStageF]:
        """Return each term's F statistic, given the other endogenous terms."""
        statistics = self.report(dependence)[0].conditional_f
        has_set = self.why_no_set(dependence) is None
        several = len(self._names) > 1
        pairs = zip(self._names, statistics, strict=True)
        return [FirstStageF(name, value, several, has_set) for name, value in pairs]

    def nesting(self, clusters: Clusters) -> Nesting:
        """Return how the instruments lie in one dimension of clusters."""
        if clusters not in self._nestings:
            self._nestings[clusters] = self._measure_nesting(clusters)
        return self._nestings[clusters]

    def _measure_nesting(self, clusters: Clusters) -> Nesting:
        instruments = self.net_instruments
        count = instruments.shape[1]
        shares = self._weights / self._weights.sum()

        @cache
        def by_cluster() -> tuple[IntArray, IntArray]:
            order = np.argsort(clusters.codes, kind="stable")
            return order, np.searchsorted(clusters.codes[order], np.arange(clusters.count + 1))

        def leverage(cluster: int) -> FloatArray:
            order, starts = by_cluster()
            rows = order[starts[cluster] : starts[cluster + 1]]
            block = instruments[rows] * np.sqrt(shares[rows, None])
            # The two products have the same eigenvalues, but for zeros.
            return block @ block.T if len(rows) < count else block.T @ block

        traces = clusters.sums(shares * np.einsum("ik,ik->i", instruments, instruments))
        return Nesting.of(count, traces, leverage)

    def nested_in(self, dependence: Dependence) -> list[Clusters]:
        """Return the dimensions of clusters in which the instruments are nested."""
        return [each for each in dependence.dimensions if self.nesting(each).is_nested]

    def without_nesting(self, dependence: Dependence) -> Dependence:
        """Return the coarsest dimension of clusters in which the instruments are not nested."""
        others = (each for each in dependence.dimensions if not self.nesting(each).is_nested)
        return next(others, INDEPENDENT)

    def why_no_set(self, dependence: Dependence) -> str | None:
        """Say why a test of all the instruments cannot allow for this dependence, if it cannot."""
        count = self.net_instruments.shape[1]
        if 0 < dependence.cluster_count <= count:
            return (
                f"more clusters than instruments, not {dependence.count} for {count}. Use fewer "
                "instruments or finer clusters"
            )
        if nested := self.nested_in(dependence):
            return (
                "instruments that vary across clusters, but these are nested in "
                f"{nested[0].name!r}: a shock that a cluster's rows share cannot be told from its "
                "instrument's effect. If there are no such shocks, cluster at the level at which "
                "the instruments were assigned, or use cov_type='robust'"
            )
        return None

    @property
    def net_slopes(self) -> FloatArray:
        """The coefficients on ``net_instruments``, as instruments by endogenous terms."""
        return self._coefs

    def residuals(self, rows: Rows = ALL) -> FloatArray:
        """Return v at some rows."""
        endog, fitted = self._within
        return endog[rows] - fitted[rows]

    @cached_property
    def variation(self) -> FloatArray:
        """The fitted endogenous columns less their regression on the controls."""
        return DenseMatrix(self.net_instruments).multiply(self._coefs)

    def strength_among(self, rows: IntArray) -> float:
        """Return the least squared t statistic of a fitted term for its own term, in some rows."""
        if not len(rows):
            return 0.0

        def measure(some: IntArray) -> tuple[TailSums, ...]:
            weights = self._weights[some]
            pairs = zip(self.variation[some].T, self.residuals(some).T, strict=True)
            return tuple(TailSums.of(fitted, fitted + v, weights) for fitted, v in pairs)

        sums = merge_all(measure(rows[block]) for block in row_blocks(len(rows), 8))
        return min(each.strength for each in sums)

    def _strength(self, combination: FloatArray, dependence: Dependence) -> _Strength:
        """Test that the instruments do not move a combination of the endogenous columns."""
        size = self._size
        coefs = self._coefs @ combination
        explained = coefs @ coefs
        unexplained = self._mean_square(combination)
        if unexplained <= _NO_FIT * explained:
            return _Strength(np.inf, 1.0, is_effective=False)
        correction = (size - (not dependence.is_independent)) / max(
            size - self._used(dependence), 1
        )
        covariance = correction * self._covariance(combination, dependence)
        statistic, rank = wald_statistic(coefs, covariance)
        partial_r2 = float(explained / (explained + unexplained))
        count = len(coefs)
        if count == 1:
            return _Strength(statistic, partial_r2, is_effective=False)

        nestings = [self.nesting(each) for each in dependence.dimensions]
        # Least squares has taken this share of the noise out of the clusters' scores.
        hidden = max((each.share for each in nestings), default=0.0)
        effective = float(count * explained * (1 - hidden) / covariance.trace())
        is_singular = (
            rank < count
            or (dependence.count < _CLUSTERS_PER_INSTRUMENT * count)
            or any(each.largest > _HIGH_LEVERAGE for each in nestings)
            or (count >= _MANY_INSTRUMENTS and statistic > 2 * effective)
        )
        return _Strength(effective if is_singular else statistic, partial_r2, is_singular)

    def _covariance(self, combination: FloatArray, dependence: Dependence) -> FloatArray:
        """Return the covariance of ``net_slopes @ combination``, with no small-sample factor."""
        loadings = combination / self._weights.sum()

        def scores(rows: Rows) -> FloatArray:
            residuals = np.dot(self.residuals(rows), loadings)[None]
            return weighted_products(self.net_instruments[rows].T, residuals, self._weights[rows]).T

        if dependence.is_independent:
            return INDEPENDENT.blockwise_covariance(scores, self._size, len(self._coefs))
        return dependence.covariance(scores(ALL))

    def _mean_square(self, combination: FloatArray) -> float:
        """Return the weighted mean square of a combination of the columns of v."""
        total = sum(
            self._weights[rows] @ np.dot(self.residuals(rows), combination) ** 2
            for rows in row_blocks(self._size, 2 * len(combination))
        )
        return float(total / self._weights.sum())

    def _used(self, dependence: Dependence) -> int:
        """Count the coefficients, less the groups' effects if clusters hold whole groups."""
        if (effects := self._effects) is None:
            return self._width
        is_nested = any(effects.is_nested_in(each.codes) for each in dependence.dimensions)
        further = sum(effects.counts[factor] - 1 for factor in effects.unnested[1:])
        return self._width + further + (1 if is_nested else effects.counts[0])

    def check_rank(self) -> None:
        """Refuse instruments that do not move the endogenous terms at all."""
        explained = (self._coefs**2).sum(axis=0)
        spread = np.sqrt(explained + [self._mean_square(pick) for pick in np.eye(len(explained))])
        if not spread.min() > 0 or np.linalg.svd(self._coefs / spread)[1].min() < _NO_FIT**0.5:
            raise IdentificationError(
                f"Given the controls, the instruments do not move {list_names(self._names)}"
                f"{' separately' if len(self._names) > 1 else ''} at all, so the model is not "
                "identified. Each endogenous term needs an instrument that shifts it."
            )


def first_stage_of(design: Design) -> FirstStage | None:
    """Return the first stage of a design with instruments, with a constant if it spans none."""
    if not (design.instrument_names and design.roles.endogenous):
        return None
    ones = np.ones((design.nobs, 1))
    controls = design.controls
    has_constant = design.effects is not None or (controls.size and np.ptp(controls[:, 0]) == 0)
    if not has_constant and not dependent_columns(*_with_gram(controls, design.instruments, ones)):
        regressors = np.asfortranarray(np.hstack([design.regressors, ones]))
        design = replace(design, regressors=regressors, terms=(*design.terms, "const"))
    return FirstStage(design, design.weights)


def _with_gram(*parts: FloatArray) -> tuple[FloatArray, FloatArray]:
    matrix = np.hstack(parts)
    return matrix, matrix.T @ matrix


def _pvalue(strength: _Strength, count: int, df: float) -> float:
    if strength.is_effective and np.isfinite(df):
        return float(fdtrc(count, df, strength.statistic / count))
    return wald_outcome("", "", strength.statistic, count, df).pvalue


def two_stage_least_squares(design: Design, fitted: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the 2SLS coefficients, in the order of the design's terms."""
    projected = design.matrix.spliced(design.endogenous, fitted)
    return orthonormal(projected, weights).regress(design.y)[: len(design.terms)]
