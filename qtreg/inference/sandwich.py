"""The quantile sandwich, with the kernel Jacobian of Powell (1991).

Take regressors R, instruments P, residuals e with scores psi = q - 1{e < 0}, and a kernel K of
bandwidth h. Coefficients that solve the moment conditions sum w psi P = 0 have the error and the
covariance

    J^-1 sum w psi P    and    J^-1 S J^-T,

    J = sum w f P R',    f = K(e / h) / h,    S = sum w^2 psi^2 P P'.

J^-1 is the bread and S the meat. This is equation (12) of Chernozhukov and Hansen (2001). With
equal weights, q (1 - q) takes the place of psi^2. With clusters, the rows' contributions are first
added up within each. With more instruments than terms, combinations C'g are set to zero, and the
bread is (C'J)^-1 C'.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from qtreg._notes import Finding, Findings, check
from qtreg._options import list_quantiles
from qtreg._rows import Rows, row_blocks
from qtreg._threads import ROWS_FOR_THREADS, thread_map
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.errors import InferenceWarning
from qtreg.inference import tall_sandwich
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.influence import Influence
from qtreg.inference.moments import Moments, QuantileMoments
from qtreg.inference.panel_residuals import PanelResiduals
from qtreg.inference.scores import scores_with_ties, tied_score
from qtreg.inference.within_moments import WithinMoments, within_moments

_MAX_WIDENINGS = 60
_SINGULAR = 1e-12
_INDEFINITE = 1e-8


class Sandwich(NamedTuple):
    """The sandwich at one quantile. Its bread is NaN if the Jacobian has no inverse."""

    moments: Moments
    q: float
    bread: FloatArray

    def of(self, selector: FloatArray) -> "Sandwich":
        """Return the sandwich of the linear combinations ``selector @ coef``."""
        return self._replace(bread=selector @ self.bread)

    def newton_step(self, scores: FloatArray) -> FloatArray:
        """Return J^-1 sum w psi P: the move of the coefficients that offsets these scores."""
        return self.bread @ self.moments.total(scores)

    def influence(self, scores: FloatArray) -> FloatArray:
        """Return each row's part J^-1 w psi P of that move, as rows by coefficients."""
        return self.moments.contributions(self.bread, scores)

    def covariance(self, residuals: FloatArray, dependence: Dependence) -> FloatArray:
        """Return J^-1 S J^-T. Residuals on the fit must be exactly zero."""
        moments = self.moments
        if dependence.is_independent and moments.equal_weights:
            root = self.bread @ moments.meat_root
            return self.q * (1 - self.q) * root @ root.T
        return dependence.covariance(self.influence(moments.scores(residuals, self.q)))


def kernel_sandwich(
    moments: Moments,
    residuals: FloatArray,
    q: float,
    density: Density,
    bandwidth: float,
    combination: FloatArray | None = None,
    iid: bool = False,
) -> tuple[Sandwich, FloatArray]:
    """Return the sandwich, and each row's density f behind its bread.

    The bandwidth widens until enough rows carry weight to invert the Jacobian. With ``iid``, all
    rows take the mean of the densities. With fixed effects, the sandwich is that of the slopes.
    """
    terms = moments.regressors.explicit.shape[1]
    panel = None
    if (effects := moments.regressors.effects) is not None:
        panel = PanelResiduals(effects, residuals, moments.weights, q, terms)
    enough = min(_enough_rows(terms), len(residuals))
    for _ in range(_MAX_WIDENINGS if bandwidth > 0 else 0):
        if panel is None:
            densities: FloatArray = np.empty(len(residuals))
            for rows in row_blocks(len(residuals), 4):
                densities[rows] = density.at_zero(residuals[rows], bandwidth)
        else:
            densities = panel.densities(density, bandwidth)
        near = np.count_nonzero(densities > 1e-3 / bandwidth)
        if near >= enough:
            if iid:
                densities = np.full(len(densities), np.average(densities, weights=moments.weights))
            net = moments
            if panel is not None:
                net, densities = within_moments(moments, panel, densities)
            jacobian = net.jacobian(densities)
            inverse = invert_jacobian(jacobian if combination is None else combination.T @ jacobian)
            if inverse is not None:
                bread = inverse if combination is None else inverse @ combination.T
                return Sandwich(net, q, bread), densities
            if near == len(residuals):
                break
        bandwidth *= 1.5
    if panel is not None:
        moments = within_moments(moments, panel, np.ones(len(residuals)))[0]
    no_bread = np.full((terms, moments.instruments.shape[1]), np.nan)
    return Sandwich(moments, q, no_bread), np.zeros(len(residuals))


def signed_sandwich(moments: Moments, q: float, densities: FloatArray) -> Sandwich | None:
    """Return the sandwich of a regression whose weights make some ``densities`` negative.

    There is none unless the Jacobian is positive definite, as it is in the population.
    """
    jacobian = moments.jacobian(densities)
    values = np.linalg.eigvalsh(jacobian)
    bread = invert_jacobian(jacobian) if values[0] > _INDEFINITE * abs(values[-1]) else None
    return None if bread is None else Sandwich(moments, q, bread)


class SandwichInfluence(Influence):
    """The sandwiches of several quantiles, and the covariances across them.

    Parameters
    ----------
    moments
        One for each quantile. Where all are the same object and the weights are equal, the
        covariance of quantiles t and u is (min(t, u) - t u) J(t)^-1 (sum w^2 P P') J(u)^-T.
    params
        Coefficients by quantiles, fixed effects included.
    combinations
        With more instruments than terms, the combinations of moments that are set to zero:
        instruments by terms, one for each quantile.
    iid
        Use one density for all rows.
    who
        What a warning calls the rows.
    """

    def __init__(
        self,
        moments: Sequence[QuantileMoments],
        params: FloatArray,
        quantiles: FloatArray,
        density: Density,
        *,
        combinations: Sequence[FloatArray | None] | None = None,
        iid: bool = False,
        who: str = "data",
    ) -> None:
        self._moments = moments
        self._params = params
        self._quantiles = quantiles
        self._shared = all(each is moments[0] for each in moments)
        regressors = moments[0].regressors
        self._has_effects = regressors.effects is not None
        self._closed_form = self._shared and moments[0].equal_weights and not self._has_effects
        self.shape = (*regressors.explicit.shape, len(quantiles))

        known = {}
        is_plain = not (iid or self._has_effects or any(c is not None for c in combinations or ()))
        if self._shared and is_plain and self.shape[0] >= tall_sandwich.LEAST_ROWS:
            known = _in_shared_passes(moments[0], params, quantiles, density)

        def at(column: int) -> tuple[Sandwich, float]:
            if column in known:
                return known[column]
            each = moments[column]
            q = quantiles[column]
            residuals = each.residuals(params[:, column])
            bandwidth = density.choose(residuals, each.weights, quantiles, column)
            combination = None if combinations is None else combinations[column]
            sandwich, _ = kernel_sandwich(each, residuals, q, density, bandwidth, combination, iid)
            return sandwich, tied_score(residuals, each.weights, q)

        found = thread_map(at, range(len(quantiles)), pays=self.shape[0] >= ROWS_FOR_THREADS)
        self.sandwiches = [sandwich for sandwich, _ in found]
        self._tied_scores = [score for _, score in found]
        singular = [np.isnan(sandwich.bread).any() for sandwich in self.sandwiches]
        self.notes = tuple(singular_jacobian(quantiles, np.array(singular), who))

    def block(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return J^-1 w psi P."""
        if self._has_effects:
            return np.stack([self._within_block(rows, terms, column) for column in columns], axis=2)
        return self.weighted_block(rows, terms, columns, self._moments[0].weights[rows])

    def weighted_block(
        self, rows: Rows, terms: IntArray, columns: IntArray, weights: FloatArray | float
    ) -> FloatArray:
        """Return J^-1 psi P times any weights of these rows, as rows by terms by quantiles."""
        instruments = self._moments[0].instruments.rows(rows)
        block = np.empty((len(columns), len(terms), len(instruments)))
        for position, column in enumerate(columns):
            moments = self._moments[column]
            if not self._shared:
                instruments = moments.instruments.rows(rows)
            residuals = moments.residuals(self._params[:, column], rows)
            scores = scores_with_ties(residuals, self._quantiles[column], self._tied_scores[column])
            bread = self.sandwiches[column].bread[terms]
            block[position] = bread @ instruments.T * (weights * scores)
        return block.T

    def _within_block(self, rows: Rows, terms: IntArray, column: int) -> FloatArray:
        moments, _, bread = self.sandwiches[column]
        assert isinstance(moments, WithinMoments)
        return moments.contributions(bread[terms], moments.psi, rows)

    def variances(self, dependence: Dependence, units: FloatArray) -> FloatArray:
        """Return the variance of every estimate over its term's unit."""
        if not (dependence.is_independent and self._closed_form):
            return super().variances(dependence, units)
        breads = np.array([each.bread for each in self.sandwiches]) / units[:, None]
        roots = breads @ self._moments[0].meat_root
        return (roots**2).sum(axis=2).T * self._quantiles * (1 - self._quantiles)

    def covariance(
        self, terms: IntArray, columns: IntArray, dependence: Dependence, units: FloatArray
    ) -> FloatArray:
        """Return the joint covariance in those units, ordered by term and then by quantile."""
        if not (dependence.is_independent and self._closed_form):
            return super().covariance(terms, columns, dependence, units)
        breads = np.stack([self.sandwiches[column].bread[terms] for column in columns], axis=1)
        breads /= units[terms, None, None]
        roots = breads.reshape(len(terms) * len(columns), -1) @ self._moments[0].meat_root
        return across_quantiles(roots, np.tile(self._quantiles[columns], len(terms)))


def across_quantiles(roots: FloatArray, q: FloatArray) -> FloatArray:
    """Return the covariance under equal weights, from each estimate's row of J^-1 and its q.

    Those rows come multiplied by a square root of sum w^2 P P'.
    """
    return roots @ roots.T * (np.minimum.outer(q, q) - np.outer(q, q))


def _in_shared_passes(
    moments: QuantileMoments, params: FloatArray, quantiles: FloatArray, density: Density
) -> dict[int, tuple[Sandwich, float]]:
    """Return the sandwich and the tied score at each quantile whose bandwidth need not widen."""
    found = {}
    count = len(quantiles)
    for start in range(0, count, tall_sandwich.AT_ONCE):
        columns = list(range(start, min(start + tall_sandwich.AT_ONCE, count)))
        densities = [density.at_quantile(count, column) for column in columns]
        arguments = moments, params[:, columns], quantiles[columns], densities
        for column, each in zip(columns, tall_sandwich.tall_jacobians(*arguments), strict=True):
            is_enough = each.near >= _enough_rows(len(params))
            if is_enough and (bread := invert_jacobian(each.jacobian)) is not None:
                found[column] = Sandwich(moments, quantiles[column], bread), each.tied_score
    return found


def _enough_rows(terms: int) -> int:
    return 2 * terms + 3


@check(InferenceWarning)
def singular_jacobian(quantiles: FloatArray, singular: BoolArray, who: str = "data") -> Findings:
    """The rows near a fit do not identify every coefficient."""
    if singular.any():
        yield Finding(
            f"Standard errors are NaN at {list_quantiles(quantiles[singular])}: the {who} near "
            "the fit do not identify every coefficient, or the fit is perfect."
        )


def invert_jacobian(matrix: FloatArray) -> FloatArray | None:
    """Invert a Jacobian, whatever the units of its columns, or return None if it is singular."""
    sizes = np.abs(matrix).max(axis=0)
    if not sizes.min() > 0:
        return None
    factors, order, singular = lapack.dgetrf(matrix / sizes)
    inverse = None if singular else lapack.dgetri(factors, order, lwork=64 * len(matrix))[0]
    if inverse is None or not np.abs(inverse).max() < 1 / _SINGULAR:
        return None
    return inverse / sizes[:, None]
