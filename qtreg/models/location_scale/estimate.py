"""The coefficients by quantile, b and g themselves, and their bias in a short panel."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from qtreg._notes import Note
from qtreg._rows import Rows
from qtreg._typing import FloatArray, IntArray
from qtreg.checks.curvature import SharedCurvature, missed_curvature, shared_curvature
from qtreg.checks.instruments import weak_first_stage
from qtreg.checks.sizes import lone_dummies
from qtreg.data.design import Design
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate, PanelBias
from qtreg.inference.influence import Influence, RowInfluence
from qtreg.inference.level_effects import LevelEffects
from qtreg.inference.leverage import Leverage
from qtreg.inference.moments import QuantileMoments
from qtreg.inference.reliability import Reliability
from qtreg.matrix.absorbed import EffectsGram
from qtreg.models.location_scale.checks import (
    groups_of_two,
    heavy_tails,
    negative_scales,
    overfitted_first_stage,
    rejected_model,
    unsolved_moments,
)
from qtreg.models.location_scale.fit import (
    FEWEST_ROWS_FOR_A_SCALE,
    InstrumentedFit,
    MomentFit,
    fit_moments,
)
from qtreg.models.shared.linear.estimate import LinearEstimate
from qtreg.models.shared.linear.quantile_regression import has_own_instruments, leading_dummy
from qtreg.panel.bias import rows_in_groups
from qtreg.panel.dummies import PanelView

# Scales near zero give the fitted U outliers that the true one lacks.
_LARGEST_ERROR = 6.0
# By simulation, the jackknife overshoots by about this times h of the bias.
_LEFT_BY_JACKKNIFE = 3.5


class LocationScaleEstimate(LinearEstimate):
    """b + g Q at each quantile."""

    has_steady_jacobian = False

    def __init__(self, design: Design, quantiles: FloatArray) -> None:
        super().__init__(design, quantiles)
        self.fit = fit_moments(design)
        self.stage = self.fit.stage if isinstance(self.fit, InstrumentedFit) else None
        self._take(self.fit.coefs(quantiles))
        self.converged = np.full(len(quantiles), self.fit.converged)
        self.moments = [QuantileMoments(design.y, design.matrix, design.matrix, design.weights)]
        self.notes = tuple(unsolved_moments(self.fit))

    def refit(self, weights: FloatArray) -> FloatArray:
        """Fit the location, the scale and the quantiles again."""
        return self.fit.reweighted(weights).coefs(self.quantiles)[: len(self.terms)]

    def influence(self, density: Density) -> Influence:
        """Return the influence through b, g and Q."""
        return self.fit.influence(self.quantiles, density)

    def iid_influence(self, density: Density) -> Influence:
        """Return the same: errors that are independent of the regressors have no scale to fit."""
        return self.influence(density)

    def fixed_effects(self) -> tuple[LevelEffects, ...]:
        """Return a + c Q. Least squares has given the smaller factors the mean zero."""
        values = self.coefs[len(self.terms) :]
        factors = self.design.factors
        return tuple(LevelEffects(f.term.label, f.levels, values[f.place]) for f in factors)

    def with_slopes(self, params: FloatArray) -> FloatArray:
        """Return other slopes, with the effects that keep each level's mean fitted quantile."""
        design = self.design
        assert design.effects is not None
        means = EffectsGram(design.effects, design.weights).regress(design.regressors)[0]
        return np.vstack([params, self.coefs[len(params) :] - means @ (params - self.params)])

    @property
    def variation(self) -> FloatArray | None:
        """The fitted endogenous columns net of the controls, if there are any."""
        return None if self.stage is None else self.stage.variation

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the instruments' strength, and the evidence against the model."""
        if self.stage is not None:
            yield from weak_first_stage(case, self.stage.strengths(case.dependence))
        if not self.fit.converged:
            return
        if self.stage is not None:
            yield from overfitted_first_stage(self.fit, self.stage)
        yield from negative_scales(self.fit, self.panel is not None)
        yield from super().check_identification(case)
        yield from missed_curvature(case, self._curvature(case.dependence))

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Check what the standard errors rest on, and the model's restriction."""
        yield from super().check_inference(case)
        yield from groups_of_two(self.panel.design.effects if self.panel else None)
        if self.fit.converged:
            yield from heavy_tails(self.fit)
            yield from rejected_model(self.fit, case.dependence)

    def noise_bias(self, panel: PanelView) -> PanelBias | None:
        """Return the bias of b + g Q. With instruments, no formula for it is known."""
        if self.stage is not None:
            return None
        fit = self.fit if panel.design is self.design else fit_moments(panel.design)
        return _slope_bias(fit, self.quantiles)

    @cached_property
    def leverage(self) -> Leverage:
        """Least squares, in two stages if there are instruments."""
        return self.fit.leverage

    def exogenous(self) -> Estimate:
        """Return the location-scale model without the instruments."""
        design = self.design
        if has_own_instruments(design):
            return super().exogenous()
        plain = replace(design, instruments=design.instruments[:, :0], instrument_names=())
        return LocationScaleEstimate(plain, self.quantiles)

    def _curvature(self, dependence: Dependence) -> Iterator[SharedCurvature]:
        """Measure it for the treatments, or else for a dummy that leads the regressors."""
        design = self.design
        places = list(range(design.endogenous.start, design.endogenous.stop))
        variation = self.variation
        if variation is None:
            if not (places := leading_dummy(design, lone_dummies(design))):
                return
            variation = self.fit.variation(places[0])[:, None]
        yield from shared_curvature(
            design, places, variation, self.coefs, self.quantiles, dependence
        )


class LocationAndScale(Estimate):
    """b and g, as the two columns of an estimate that belongs to no quantile."""

    def __init__(self, fit: MomentFit) -> None:
        self._fit = fit
        self.terms = fit.design.terms
        self.weights = fit.design.weights
        self.quantiles = np.full(2, np.nan)
        self.params = fit.slopes
        self.converged = np.full(2, fit.converged)

    def refit(self, weights: FloatArray) -> FloatArray:
        """Fit both again."""
        return self._fit.reweighted(weights).slopes

    def influence(self, density: Density) -> Influence:
        """Return B and G."""
        influence = RowInfluence(self._contributions, (len(self.weights), len(self.terms), 2))
        influence.absorbed = None if density.steady else self._fit.design.effects
        return influence

    def reliability(self, dependence: Dependence, density: Density | None = None) -> Reliability:
        """Return the working model's figures."""
        return self._fit.leverage.reliability(dependence)

    def _contributions(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        return np.array(self._fit.contributions(rows))[np.ix_(columns, terms)].T


def _slope_bias(fit: MomentFit, quantiles: FloatArray) -> PanelBias | None:
    """Return the bias of each slope, if there are groups that are large enough to show it."""
    if (effects := fit.design.effects) is None:
        return None
    rows, fewer = rows_in_groups(effects)
    if fewer < FEWEST_ROWS_FOR_A_SCALE:
        return None
    biases = np.outer(fit.slopes[:, 1], _relative_biases(fit, quantiles))
    left_over = min(_LEFT_BY_JACKKNIFE * fit.mean_leverage, 1.0)
    return PanelBias(rows, fit.design.terms, slice(None), quantiles, biases, left_over=left_over)


def _relative_biases(fit: MomentFit, quantiles: FloatArray) -> FloatArray:
    """Return the bias that fixed effects give b + g Q, over g, to first order in h = 1 / T.

    b has none. Demeaning shrinks a row's own error and adds noise from its group, so with f the
    density of U, k = f(0) Var U and V(u) = |u| - u E sign U - 1,

        the bias of g is  -h (1 + k) g,
        the bias of Q is  -h (Q (V(Q) + k) + Var(U + Q V) f'(Q) / (2 f(Q))).

    The constants are taken from the fitted U, and f from differences of its quantiles.
    """
    levels = np.append(quantiles, 0.5)
    widths = np.minimum(levels, 1 - levels) / 2
    around = np.concatenate([levels - widths, levels, levels + widths])
    low, values, high = fit.error_quantiles(around).reshape(3, -1)
    spans = np.where(high > low, high - low, np.inf)
    central_density = 2 * widths[-1] / spans[-1]
    log_slopes = -4 * (high - 2 * values + low) / spans**2

    errors = fit.errors.clip(-_LARGEST_ERROR, _LARGEST_ERROR)
    mean_sign = fit.error_shares @ np.sign(errors)
    moments = np.cov(errors, np.abs(errors) - mean_sign * errors, aweights=fit.error_shares)
    variances = moments[0, 0] + 2 * values * moments[0, 1] + values**2 * moments[1, 1]
    k = central_density * moments[0, 0]
    own = np.abs(values) - mean_sign * values - 1

    leverage = fit.mean_leverage
    of_scale = -leverage * (1 + k)
    of_quantile = -leverage * (values * (own + k) + variances * log_slopes / 2)
    # The fitted g is itself too small.
    return (of_scale * values + of_quantile)[:-1] / np.exp(of_scale)
