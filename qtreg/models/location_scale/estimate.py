"""What the shared inference is given: the coefficients by quantile, and b and g themselves."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from qtreg._rows import Rows
from qtreg._typing import FloatArray, IntArray
from qtreg.design.design import Design
from qtreg.errors import ConvergenceWarning, Note
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.diagnostics.facts import Fact
from qtreg.inference.estimate import Estimate
from qtreg.inference.influence import Influence, RowInfluence
from qtreg.inference.level_effects import LevelEffects
from qtreg.inference.moments import QuantileMoments
from qtreg.matrix.effects_gram import EffectsGram
from qtreg.models.location_scale import facts
from qtreg.models.location_scale.fit import MomentFit
from qtreg.models.location_scale.instrumented import InstrumentedFit
from qtreg.models.location_scale.least_squares import LeastSquaresFit
from qtreg.models.location_scale.panel import short_panel_facts
from qtreg.models.location_scale.restriction import restriction_notes
from qtreg.models.shared.linear.curvature import shared_curvature
from qtreg.models.shared.linear.estimate import LinearEstimate
from qtreg.models.shared.linear.facts import dummy_arms, instrument_arms, lone_dummies

_NO_ROOT = (
    "Not converged: the search found no location and scale that solve the moments with a positive "
    "scale in every row. The instruments may be weak, or the spread not linear in the regressors. "
    "Transform skewed regressors, or use IVQR."
)


def fit_moments(design: Design) -> MomentFit:
    """Fit the location and scale, with instruments if the design has them."""
    kind = InstrumentedFit if design.instrument_names else LeastSquaresFit
    return kind(design, design.weights)


class LocationScaleEstimate(LinearEstimate):
    """b + g Q at each quantile."""

    def __init__(self, design: Design, quantiles: FloatArray) -> None:
        super().__init__(design, quantiles)
        self.fit = fit_moments(design)
        self.stage = self.fit.stage if isinstance(self.fit, InstrumentedFit) else None
        self._take(self.fit.coefs(quantiles))
        self.converged = np.full(len(quantiles), self.fit.converged)
        self.moments = [QuantileMoments(design.y, design.matrix, design.matrix, design.weights)]
        if not self.fit.converged:
            self.notes = (Note(_NO_ROOT, ConvergenceWarning),)

    @classmethod
    def at(cls, quantiles: FloatArray, design: Design, dependence: Dependence) -> Self:
        """Fit a design, in the form that the jackknife and the placebo call."""
        return cls(design, quantiles)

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

    def identification_facts(self, dependence: Dependence) -> Iterator[Fact]:
        """Yield the instruments' strength, and the evidence against the model."""
        if self.stage is not None:
            yield from self.stage.strengths(dependence)
        if not self.fit.converged:
            return
        if self.stage is not None:
            yield from facts.many_instruments(self.fit, self.stage)
        yield from facts.negative_scales(self.fit)
        yield from super().identification_facts(dependence)
        yield from self._curvature(dependence)

    def inference_facts(self, dependence: Dependence) -> Iterator[Fact]:
        """Yield what the standard errors rest on, and the biases that are large beside them."""
        yield from self.masses()
        yield from self.sizes(dependence, self.quantiles)
        yield from short_panel_facts(self.fit, self.quantiles)
        if self.fit.converged:
            yield from facts.heavy_tails(self.fit)
            yield from restriction_notes(self.fit, dependence)

    def sizes(self, dependence: Dependence, quantiles: FloatArray) -> Iterator[Fact]:
        """Add the groups that an instrument or a dummy compares, whose means alone are needed."""
        yield from super().sizes(dependence, quantiles)
        design = self.design
        if self.variation is None:
            arms = dummy_arms(design, lone_dummies(design), dependence, quantiles)
        else:
            arms = list(instrument_arms(design, self.variation, dependence, quantiles))
        yield from (replace(each, quantiles=None) for each in arms)

    def exogenous(self) -> Estimate:
        """Return the location-scale model without the instruments."""
        design = self.design
        instruments = design.instruments.T
        # A treatment that is its own instrument is taken as exogenous already.
        if all(any(np.array_equal(d, z) for z in instruments) for d in design.endog.T):
            return super().exogenous()
        plain = replace(design, instruments=design.instruments[:, :0], instrument_names=())
        return LocationScaleEstimate(plain, self.quantiles)

    def _curvature(self, dependence: Dependence) -> Iterator[Fact]:
        """Measure it for the treatments, or else for a dummy that leads the regressors."""
        design = self.design
        places = range(design.endogenous.start, design.endogenous.stop)
        variation = self.variation
        if variation is None:
            first = int(np.ptp(design.regressors[:, 0]) == 0)
            if first not in lone_dummies(design):
                return
            places = range(first, first + 1)
            variation = self.fit.variation(first)[:, None]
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
        influence.absorbed = self._fit.design.effects
        return influence

    def _contributions(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        return np.array(self._fit.contributions(rows))[np.ix_(columns, terms)].T
