"""New instruments and treatments for the user's own outcomes and controls.

They are drawn from models of Z given X, and of D given Z and X, with noise that owes nothing to
the outcome. Their effect is therefore zero, whether or not those models are right.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import expit, ndtr

from qtreg._typing import FloatArray, IntArray
from qtreg.data.design import Design
from qtreg.errors import UnavailableError
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate
from qtreg.inference.placebo import NullFit
from qtreg.matrix.absorbed import with_effects
from qtreg.matrix.effects import is_constant_within
from qtreg.smoothers.base import basis_with_constant
from qtreg.smoothers.curvature import design_effect
from qtreg.smoothers.splines import MeanFit, controls_matter, fit_linear, fit_logit, grow_splines
from qtreg.solvers.binary import BinaryRegression
from qtreg.solvers.orthonormal import least_squares, orthonormal

_ROWS_PER_CONTROL = 10
# Residuals that clusters make this much more variable change sign cluster by cluster.
_CLUSTERED_RESIDUALS = 1.5


@dataclass(frozen=True, eq=False)
class DesignRefitter:
    """An estimator with its options, and the design on which it ran.

    Attributes
    ----------
    known_score
        P(Z = 1 | X), if the study's design fixed it and the data agree.
    is_linear
        Whether the estimator gives the coefficients of a linear quantile model of the regressors,
        as ``coefs``.
    """

    design: Design
    estimator: Callable[[Design, Dependence], Any]
    known_score: FloatArray | None = None
    is_linear: bool = False
    derivations: tuple[Callable[[Any], Estimate], ...] = ()

    def then(self, derive: Callable[[Any], Estimate]) -> Self:
        """Return the refitter of an estimate that is derived from this one's."""
        return replace(self, derivations=(*self.derivations, derive))

    def under_no_effect(self, dependence: Dependence) -> NullFit:
        """Return a function that draws a treatment with no effect, and estimates that effect."""
        design = self.design
        if self.is_linear:
            design = replace(design, y=_untreated(design, self.estimator(design, dependence).coefs))
        design = _less_effects(design)
        return partial(self._fit, NullDesign(design, dependence, self.known_score), dependence)

    def _fit(
        self, null: "NullDesign", dependence: Dependence, rng: np.random.Generator
    ) -> Estimate:
        estimate = self.estimator(null.draw(rng), dependence)
        for derive in self.derivations:
            estimate = derive(estimate)
        return estimate


class NullDesign:
    """Draws designs that keep the outcome, the controls and the weights.

    One binary column is drawn afresh from its probabilities. Other columns keep their fitted
    values, and their residuals change sign at random, all columns of a row together.
    """

    def __init__(
        self, design: Design, dependence: Dependence, known_score: FloatArray | None
    ) -> None:
        self._design = design
        self._groups = dependence.codes
        z = design.instruments
        d = design.endog
        weights = design.weights
        fits = [self._model(column, weights) for column in z.T]
        self._z_fitted = np.column_stack([fit.fitted for fit in fits])
        if known_score is not None:
            self._z_fitted = known_score[:, None]
        if ((z - self._z_fitted).std(axis=0) < 1e-3 * z.std(axis=0)).any():
            raise UnavailableError(
                "The controls determine an instrument, so no other values of it can be drawn. "
                "The placebo needs instruments that vary given the controls."
            )

        self._by_arm = None
        self._basis = basis_with_constant(np.hstack([design.controls, *(f.basis for f in fits)]))
        regressors = np.hstack([self._basis, z])
        if _is_binary(z) and _is_binary(d):
            self._by_arm = [self._model(d[:, 0], weights * (z[:, 0] == v)).fitted for v in (0, 1)]
        elif _is_binary(d):
            self._slopes = BinaryRegression(regressors, weights).solve(d[:, 0]).coef[:, None]
        else:
            self._slopes = least_squares(regressors, d, weights)
        self._z_noise = _Noise(z, self._z_fitted, self._groups)
        self._d_noise = _Noise(d, self._treatment_given(z), self._groups)

    def draw(self, rng: np.random.Generator) -> Design:
        """Return the design with new instruments and endogenous columns."""
        design = self._design
        noises = (self._z_noise, self._d_noise)
        by_cluster = any(noise.signs_by_cluster for noise in noises)
        signs = rng.choice([-1.0, 1.0], design.nobs)
        if by_cluster and self._groups is not None:
            signs = signs[self._groups]
        z = self._z_noise.around(self._z_fitted, signs, rng)
        regressors = design.regressors.copy(order="F")
        regressors[:, design.endogenous] = self._d_noise.around(
            self._treatment_given(z), signs, rng
        )
        return replace(design, regressors=regressors, instruments=z)

    def _treatment_given(self, z: FloatArray) -> FloatArray:
        if self._by_arm is not None:
            return np.where(z[:, 0] == 1, self._by_arm[1], self._by_arm[0])[:, None]
        index = np.hstack([self._basis, z]) @ self._slopes
        return expit(index) if _is_binary(self._design.endog) else index

    def _model(self, response: FloatArray, weights: FloatArray) -> MeanFit:
        """Fit a column's mean, at the level at which it varies, no more flexibly than it needs."""
        controls = self._design.controls
        groups = self._groups
        if groups is None or not is_constant_within(response, groups):
            return _fit_mean(controls, response, weights, groups)
        firsts = np.unique(groups, return_index=True)[1]
        shared = np.array([is_constant_within(column, groups) for column in controls.T], bool)
        mean_weights = np.bincount(groups, weights) / np.bincount(groups)
        fit = _fit_mean(controls[firsts][:, shared], response[firsts], mean_weights, None)
        return MeanFit(
            fit.basis[groups], fit.fitted[groups], fit.slopes[groups], fit.variances[groups]
        )


class _Noise:
    """What is random in some columns, and how much of it a cluster's rows share."""

    def __init__(self, values: FloatArray, fitted: FloatArray, groups: IntArray | None) -> None:
        self._binary = _is_binary(values)
        self._residuals = values - fitted
        self._groups = groups
        inflation = max(design_effect(column, groups) for column in self._residuals.T)
        self.signs_by_cluster = not self._binary and inflation > _CLUSTERED_RESIDUALS
        self._correlation = 0.0
        if groups is not None and all(is_constant_within(x, groups) for x in values.T):
            self._correlation = 1.0
            self.signs_by_cluster = not self._binary
        elif groups is not None:
            others = max(float(np.bincount(groups)[groups].mean()) - 1, 1e-9)
            # Normal variables with this correlation give their signs the observed one.
            self._correlation = float(np.sin(np.pi / 2 * min((inflation - 1) / others, 1)))

    def around(self, fitted: FloatArray, signs: FloatArray, rng: np.random.Generator) -> FloatArray:
        if not self._binary:
            return fitted + signs[:, None] * self._residuals
        own, shared = rng.standard_normal((2, len(fitted)))
        if self._groups is not None:
            correlation = self._correlation
            own = np.sqrt(1 - correlation) * own + np.sqrt(correlation) * shared[self._groups]
        return (ndtr(own)[:, None] < fitted).astype(float)


def _less_effects(design: Design) -> Design:
    """Take the fixed effects' part out of the instruments and treatments.

    A fit absorbs that part, so the draws need only model what the other controls explain.
    """
    if design.effects is None:
        return design

    def net(columns: FloatArray, given: FloatArray) -> FloatArray:
        assert design.effects is not None
        coefs = orthonormal(with_effects(given, design.effects), design.weights).regress(columns)
        return columns - design.effects.multiply(coefs[given.shape[1] :])

    instruments = net(design.instruments, design.controls)
    regressors = design.regressors.copy(order="F")
    regressors[:, design.endogenous] = net(design.endog, np.hstack([design.controls, instruments]))
    return replace(design, regressors=regressors, instruments=instruments)


def _untreated(design: Design, coefs: FloatArray) -> FloatArray:
    """Return each outcome less the estimated effect at its rank.

    Left in, the real treatment's effect would bend the outcome in the controls as take-up does,
    and a linear model that is right would fail for it.
    """
    params = coefs[:, np.isfinite(coefs).all(axis=0)]
    if params.size == 0:
        return design.y
    fitted = design.matrix.multiply(params)
    baseline = np.sort(fitted - design.endog @ params[design.endogenous], axis=1)
    fitted.sort(axis=1)
    rows = np.arange(design.nobs)
    passed = (fitted < design.y[:, None]).sum(axis=1)
    below = (rows, (passed - 1).clip(0))
    above = (rows, passed.clip(0, params.shape[1] - 1))
    width = fitted[above] - fitted[below]
    share = np.divide(design.y - fitted[below], width, out=np.zeros(design.nobs), where=width > 0)
    effects = fitted - baseline
    return design.y - (1 - share) * effects[below] - share * effects[above]


def _fit_mean(
    controls: FloatArray, response: FloatArray, weights: FloatArray, groups: IntArray | None
) -> MeanFit:
    """Use the controls only on evidence: fitted noise would pass for confounding."""
    constant = np.ones((len(response), 1))
    used = response[weights > 0]
    if np.ptp(used) == 0:
        zeros = np.zeros(len(response))
        return MeanFit(constant, zeros + used[0], zeros, zeros)
    fitter = fit_logit if _is_binary(response[:, None]) else fit_linear
    needed = controls_matter(controls, response, weights)
    if needed or len(used) >= _ROWS_PER_CONTROL * controls.shape[1]:
        fit = grow_splines(controls, response, weights, fitter, groups)
        if needed or fit.terms:
            return fit
    return fitter(constant, response, weights)


def _is_binary(columns: FloatArray) -> bool:
    return columns.shape[1] == 1 and bool(((columns == 0) | (columns == 1)).all())
