"""The rank-score test of an effect, which keeps its size with many instruments.

At a trial effect a, regress y - D'a on the controls X alone, and take its scores s = q - 1{e < 0}.
If a is true, they are unrelated to the instruments Z. With f the residuals' density at zero, put

    g = sum w s (Z - B'X),    B = (sum w f X X')^-1 sum w f X Z'.

Weighting B by f makes g insensitive to the error in the controls' coefficients, also under
heteroskedasticity. Unlike the Wald form in ``robust_test``, it needs no kernel Jacobian of the K
instruments among themselves. With equal weights and independent rows, the variance of g is known,
and g' Var(g)^-1 g is chi-squared with K degrees of freedom.

Weights and clusters leave that variance to be estimated, and with many instruments the inverse of
the estimate is far too large. ``many_moment_statistic`` therefore inverts nothing.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, chdtri

from qtreg._rows import ALL
from qtreg._typing import FloatArray
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.moments import Moments, quantile_scores
from qtreg.inference.replicates import Replicates
from qtreg.inference.sandwich import kernel_sandwich
from qtreg.matrix.base import DesignMatrix
from qtreg.matrix.dense import DenseMatrix
from qtreg.models.shared.robust_test import residual_bandwidth
from qtreg.panel.moments import PanelMoments

# Beyond this p-value the chi-squared law cannot be inverted, and is extended in a straight line.
_LEAST_PVALUE = 1e-250


class RankScoreTest:
    """Tests on one design, for any outcome and quantile.

    Parameters
    ----------
    controls : DesignMatrix or None
        X, in orthonormal coordinates.
    instruments : ndarray
        Z less its weighted regression on X, in orthonormal coordinates.
    """

    def __init__(
        self,
        controls: DesignMatrix | None,
        instruments: FloatArray,
        weights: FloatArray,
        dependence: Dependence,
    ) -> None:
        self._controls = controls
        self._weights = weights
        self.count = instruments.shape[1]
        self.dependence = dependence
        self._variance_is_known = dependence.is_independent and weights.min() == weights.max()
        self._instruments = (
            instruments if self._variance_is_known else whitened(instruments, weights)
        )

    def statistic(self, residuals: FloatArray, q: float, density: Density) -> float:
        """Return the statistic, on the scale of chi-squared with K degrees of freedom.

        ``residuals`` are those of the regression on X alone, exactly zero on the fit.
        """
        weights = self._weights
        controls = self._controls
        if controls is not None and controls.effects is not None:
            return self._with_effects(controls, residuals, q, density)
        scores = weights * quantile_scores(residuals, weights, q)
        coefs: FloatArray = np.zeros((0, self._instruments.shape[1]))
        if controls is not None:
            bandwidth = residual_bandwidth(residuals, weights, q, density)
            moments = Moments(controls, controls, weights)
            coefs = density_coefs(moments, self._instruments, residuals, q, density, bandwidth)
        if not self._variance_is_known:
            net = self._instruments
            if controls is not None:
                net = net - controls.multiply(coefs)
            contributions = net * scores[:, None]
            return many_moment_statistic(contributions.sum(axis=0), contributions, self.dependence)

        total = scores @ self._instruments
        if controls is not None:
            total -= controls.transpose_multiply(scores) @ coefs
        return known_variance_statistic(total, coefs, q * (1 - q) * float(weights @ weights))

    def _with_effects(
        self, controls: DesignMatrix, residuals: FloatArray, q: float, density: Density
    ) -> float:
        """Return the statistic with fixed effects among X, whose variance is never known."""
        width = controls.explicit.shape[1]
        both = controls.spliced(slice(width, width), self._instruments)
        panel = PanelMoments(controls, both, self._weights).at(residuals, q)
        bandwidth = residual_bandwidth(residuals, self._weights, q, density)
        densities = (
            panel.densities(density, bandwidth) if bandwidth > 0 else np.ones(len(residuals))
        )
        moments, densities = panel.reported(densities)
        jacobian = moments.jacobian(densities)
        coefs = jacobian[width:] @ np.linalg.pinv(jacobian[:width])
        net = np.hstack([-coefs, np.eye(self.count)])
        total = net @ moments.total(panel.scores)
        contributions = moments.contributions(net, panel.scores)
        return many_moment_statistic(total, contributions, self.dependence)


def known_variance_statistic(total: FloatArray, coefs: FloatArray, scale: float) -> float:
    """Return g' Var(g)^-1 g for Var(g) = scale (I + B'B), which Woodbury's identity inverts."""
    along = coefs @ total
    inner = np.eye(len(coefs)) + coefs @ coefs.T
    square = total @ total - along @ np.linalg.solve(inner, along)
    return max(float(square / scale), 0.0)


def density_coefs(
    controls: Moments,
    instruments: FloatArray,
    residuals: FloatArray,
    q: float,
    density: Density,
    bandwidth: float,
) -> FloatArray:
    """Return B. If no density can be had it is zero, as it is with the same f in all rows."""
    sandwich, densities = kernel_sandwich(controls, residuals, q, density, bandwidth)
    weighted = controls.instruments.rows(ALL).T * (controls.weights * densities)
    return np.nan_to_num(sandwich.bread) @ (weighted @ instruments)


def whitened(instruments: FloatArray, weights: FloatArray) -> FloatArray:
    """Return combinations with sum w^2 Z Z' = I, whose moments have about equal variance."""
    root = np.linalg.cholesky(DenseMatrix(instruments).gram(weights**2))
    return np.asfortranarray(instruments @ np.linalg.inv(root).T)


def many_moment_statistic(
    total: FloatArray, contributions: FloatArray, dependence: Dependence
) -> float:
    """Test that K moments of about equal variance are zero, on the scale of chi-squared(K).

    With Sigma the variance of their ``total`` g, g'g has the mean tr(Sigma) and the variance
    2 tr(Sigma^2). Following Satterthwaite (1946), nu g'g / tr(Sigma) is taken as chi-squared with
    nu = tr(Sigma)^2 / tr(Sigma^2) degrees of freedom. Both traces come from the totals v of the
    rows' ``contributions`` by cluster: the first is sum v'v, and the second is the sum of
    (v_g' v_h)^2 over pairs of different clusters, which has no bias however large K is.
    """
    sets = dependence.score_totals(contributions)
    return statistic_from_sums(total, [moment_sums(totals) for totals in sets], dependence)


def moment_sums(totals: FloatArray) -> tuple[FloatArray, float]:
    """Return sum v v' and sum (v'v)^2 over the rows v of ``totals``."""
    lengths = np.einsum("gk,gk->g", totals, totals)
    return totals.T @ totals, float(lengths @ lengths)


def statistic_from_sums(
    total: FloatArray, sums: Sequence[tuple[FloatArray, float]], dependence: Dependence
) -> float:
    """Return ``many_moment_statistic``, given the ``moment_sums`` of each set of totals."""
    count = len(total)
    variance = np.zeros((count, count))
    traces = []
    own_pairs = 0.0
    for factor, (products, fourth_powers) in zip(dependence.factors, sums, strict=True):
        variance += factor * products
        traces.append(products.diagonal().sum(keepdims=True))
        own_pairs += factor * abs(factor) * fourth_powers
    trace = float(dependence.combine_variances(traces)[0])
    if not trace > 0:
        return np.inf if np.nan_to_num(total).any() else 0.0
    # Balanced replicates are not independent draws, so their own pairs belong to the estimate.
    is_sampled = not isinstance(dependence, Replicates)
    second = np.vdot(variance, variance) - (own_pairs if is_sampled else 0.0)
    nu = float(np.clip(trace**2 / max(second, 1e-300 * trace**2), 1, count))
    scaled = nu * float(total @ total) / trace
    last = float(chdtri(nu, _LEAST_PVALUE))
    return float(chdtri(count, chdtrc(nu, min(scaled, last)))) + max(scaled - last, 0.0)
