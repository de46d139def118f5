"""What estimators of a linear conditional quantile function share."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from qtreg._typing import FloatArray
from qtreg.design.design import Design
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.diagnostics.facts import Fact, ShortPanel, Tails
from qtreg.inference.estimate import Estimate
from qtreg.inference.influence import Influence
from qtreg.inference.level_effects import LevelEffects
from qtreg.inference.moments import QuantileMoments
from qtreg.inference.sandwich import SandwichInfluence
from qtreg.models.shared.linear import facts
from qtreg.models.shared.panel.bias import rows_in_groups, short_panel_bias
from qtreg.models.shared.panel.effects import by_factor
from qtreg.solvers.absorbed_lp import quantile_lp
from qtreg.solvers.within import orthonormal


class LinearFit(Estimate):
    """The coefficients of a conditional quantile function that is linear in a design's regressors.

    Attributes
    ----------
    coefs
        ``params``, and after them any fixed effects.
    header
        Lines for the summary's header.
    """

    coefs: FloatArray
    header: tuple[tuple[str, str], ...] = ()

    def __init__(self, design: Design, quantiles: FloatArray) -> None:
        self.design = design
        self.quantiles = quantiles
        self.terms = design.terms
        self.weights = design.weights

    @property
    def effect_places(self) -> slice:
        """The places of the treatments, or of all terms in a model without any."""
        return self.design.endogenous if self.design.endog.size else slice(None)

    def fixed_effects(self) -> tuple[LevelEffects, ...]:
        """Return the effects of each absorbed factor."""
        return by_factor(self.design, self.coefs[len(self.terms) :])

    def with_slopes(self, params: FloatArray) -> FloatArray:
        """Return the ``coefs`` of other slopes, with the effects that fit best beside them."""
        design = self.design
        width = len(self.terms)
        lp = quantile_lp(orthonormal(design.matrix.spliced(slice(0, width), None), design.weights))
        coefs = np.vstack([params, np.full_like(self.coefs[width:], np.nan)])
        for column in np.flatnonzero(np.isfinite(params).all(axis=0)):
            outcome = design.y - design.regressors @ params[:, column]
            coefs[width:, column] = lp.solve(outcome, self.quantiles[column]).coef
        return coefs

    def _take(self, coefs: FloatArray) -> None:
        self.coefs = coefs
        self.params = coefs[: len(self.terms)]


class LinearEstimate(LinearFit):
    """Coefficients that solve quantile moments on all the rows, one set for each quantile."""

    moments: Sequence[QuantileMoments]
    combinations: Sequence[FloatArray | None] | None = None

    def influence(self, density: Density) -> Influence:
        """Return the kernel sandwich of Powell (1991)."""
        return self._default if density == Density() else self._sandwich(density, iid=False)

    def iid_influence(self, density: Density) -> Influence:
        """Return the sandwich with one density for all rows."""
        return self._sandwich(density, iid=True)

    @property
    def variation(self) -> FloatArray | None:
        """The instruments of the effects, net of the controls; None if there are none."""
        return None

    def identification_facts(self, dependence: Dependence) -> Iterator[Fact]:
        """Yield the limits of the outcome."""
        yield from facts.limits(self.design, self.coefs, self.quantiles, self.variation)

    def inference_facts(self, dependence: Dependence) -> Iterator[Fact]:
        """Yield masses and heaps of the outcome, and the rows behind each quantile."""
        yield from self.masses()
        yield from self.sizes(dependence, self.quantiles)
        if (effects := self.design.effects) is not None:
            places = self.effect_places
            residuals = map(self.moments[0].residuals, self.coefs.T)
            biases = np.array(list(map(short_panel_bias, self._default.sandwiches, residuals))).T
            rows, fewer = rows_in_groups(effects)
            yield ShortPanel(
                rows, self.terms[places], places, self.quantiles, biases[places], fewer
            )

    def masses(self) -> Iterator[Fact]:
        """Return the masses, heaps and gaps of the outcome at the fitted quantiles."""
        return facts.masses(self.design, self.moments[0], self.coefs, self.quantiles)

    def sizes(self, dependence: Dependence, quantiles: FloatArray) -> Iterator[Fact]:
        """Yield how many rows and clusters the fit would rest on at any quantiles."""
        yield Tails(self.design.nobs, len(self.terms), quantiles)

    @cached_property
    def _default(self) -> SandwichInfluence:
        return self._sandwich(Density(), iid=False)

    def _sandwich(self, density: Density, iid: bool) -> SandwichInfluence:
        arguments = self.moments, self.coefs, self.quantiles, density
        return SandwichInfluence(*arguments, combinations=self.combinations, iid=iid)
