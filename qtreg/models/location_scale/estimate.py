"""What the shared inference is given: the coefficients by quantile, and b and g themselves."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from qtreg._notes import Note
from qtreg._rows import Rows
from qtreg._typing import FloatArray, IntArray
from qtreg.checks.curvature import SharedCurvature, missed_curvature, shared_curvature
from qtreg.checks.instruments import weak_first_stage
from qtreg.checks.sizes import dummy_arms, instrument_arms, lone_dummies, thin_arms
from qtreg.data.design import Design
from qtreg.errors import ConvergenceWarning
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate, PanelBias
from qtreg.inference.influence import Influence, RowInfluence
from qtreg.inference.level_effects import LevelEffects
from qtreg.inference.moments import QuantileMoments
from qtreg.matrix.effects_gram import EffectsGram
from qtreg.models.location_scale import facts
from qtreg.models.location_scale.fit import MomentFit
from qtreg.models.location_scale.instrumented import InstrumentedFit
from qtreg.models.location_scale.least_squares import LeastSquaresFit
from qtreg.models.location_scale.panel import groups_of_two, slope_bias
from qtreg.models.location_scale.restriction import restriction_notes
from qtreg.models.shared.linear.estimate import LinearEstimate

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
            yield from facts.overfitted_first_stage(self.fit, self.stage)
        yield from facts.negative_scales(self.fit)
        yield from super().check_identification(case)
        yield from missed_curvature(case, self._curvature(case.dependence))

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Check what the standard errors rest on, and the model's restriction."""
        yield from super().check_inference(case)
        yield from groups_of_two(self.fit)
        if self.fit.converged:
            yield from facts.heavy_tails(self.fit)
            yield from restriction_notes(self.fit, case.dependence)

    def panel_bias(self) -> PanelBias | None:
        """Return the bias of b + g Q."""
        return slope_bias(self.fit, self.quantiles)

    def check_sizes(self, case: Case, quantiles: FloatArray) -> Iterable[Note]:
        """Add the groups that an instrument or a dummy compares, whose means alone are needed."""
        yield from super().check_sizes(case, quantiles)
        design = self.design
        if self.variation is None:
            arms = dummy_arms(design, lone_dummies(design), case.dependence)
        else:
            arms = list(instrument_arms(design, self.variation, case.dependence))
        yield from thin_arms(case, arms, None)

    def exogenous(self) -> Estimate:
        """Return the location-scale model without the instruments."""
        design = self.design
        instruments = design.instruments.T
        # A treatment that is its own instrument is taken as exogenous already.
        if all(any(np.array_equal(d, z) for z in instruments) for d in design.endog.T):
            return super().exogenous()
        plain = replace(design, instruments=design.instruments[:, :0], instrument_names=())
        return LocationScaleEstimate(plain, self.quantiles)

    def _curvature(self, dependence: Dependence) -> Iterator[SharedCurvature]:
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
