"""What estimators of a linear conditional quantile function share."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qtreg._fast import thread_blocks
from qtreg._notes import Note
from qtreg._typing import BoolArray, FloatArray
from qtreg.checks.outcome import limit_reached, limit_sums, masses_of_fit, piles
from qtreg.checks.sizes import thin_tails
from qtreg.data.design import Design
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate, PanelBias
from qtreg.inference.influence import Influence
from qtreg.inference.level_effects import LevelEffects
from qtreg.inference.leverage import Leverage
from qtreg.inference.moments import QuantileMoments
from qtreg.inference.reliability import Reliability
from qtreg.inference.sandwich import SandwichInfluence
from qtreg.inference.steady import SteadySandwiches
from qtreg.models.shared.first_stage import FirstStage
from qtreg.panel.bias import rows_in_groups, short_panel_bias
from qtreg.panel.dummies import PanelView, as_panel, incidental_columns
from qtreg.panel.effects import by_factor
from qtreg.panel.moments import PanelMoments, PanelSandwiches
from qtreg.panel.serial import serial_bias
from qtreg.solvers.absorbed_lp import quantile_lp
from qtreg.solvers.orthonormal import orthonormal

_LIGHT_ROWS = 1e-3


class LinearFit(Estimate):
    """The coefficients of a conditional quantile function that is linear in a design's regressors.

    Attributes
    ----------
    coefs
        ``params``, and after them any fixed effects.
    header
        Lines for the summary's header.
    stage
        The least-squares first stage on all the rows, if the fit has made one.
    bandwidths
        By quantile, those of any smoothed equations.
    split_bias
        With ``time`` and no correction, returns the bias that a split in time finds.
    """

    coefs: FloatArray
    header: tuple[tuple[str, str], ...] = ()
    stage: FirstStage | None = None
    bandwidths: FloatArray | None = None
    split_bias: Callable[[], FloatArray] | None = None

    def __init__(self, design: Design, quantiles: FloatArray) -> None:
        self.design = design
        self.quantiles = quantiles
        self.terms = design.terms
        self.weights = design.weights
        self._sandwiches: dict[tuple[Density, bool], SandwichInfluence | SteadySandwiches] = {}

    @property
    def effect_places(self) -> slice:
        """The places of the treatments, or of all terms in a model without any."""
        return effect_places(self.design)

    def incidental(self) -> BoolArray:
        """Flag the constant, and the dummies of any factor with many levels."""
        flags = incidental_columns(self.design.matrix.explicit, self.terms)
        flags[self.design.endogenous] = False
        return flags

    def fixed_effects(self) -> tuple[LevelEffects, ...]:
        """Return the effects of each absorbed factor."""
        return by_factor(self.design, self.coefs[len(self.terms) :])

    @cached_property
    def panel(self) -> PanelView | None:
        """The design with its factors as fixed effects, whether they are absorbed or dummies."""
        return as_panel(self.design)

    def noise_bias(self, panel: PanelView) -> PanelBias | None:
        """Return the bias that the effects' noise would cause if the rows were independent."""
        return None

    def panel_bias(self) -> PanelBias | None:
        """Add the bias from dependence over time, or take that which a split in time finds."""
        if (panel := self.panel) is None:
            return None
        design = panel.design
        assert design.effects is not None
        places: Any = effect_places(design)
        biases = np.zeros((len(design.terms), len(self.quantiles)))
        if (bias := self.noise_bias(panel)) is None:
            bias = PanelBias(rows_in_groups(design.effects)[0], (), places, self.quantiles, biases)
        else:
            places = bias.places
            biases[places] = bias.biases
        if (serial := serial_bias(design, self.quantiles)) is not None:
            biases[places] += serial.persistence[places]
            # The coefficient of a lag matters even where it is only a control's.
            if serial.feedback.any():
                is_shown = np.zeros((len(design.terms), 1), dtype=bool)
                is_shown[places] = True
                serial = serial._replace(persistence=serial.persistence * is_shown)
                biases += serial.feedback
                places = slice(None)
        if self.split_bias is not None:
            found = self.split_bias()[panel.places]
            biases = np.where(found != 0, found, biases)
        if serial is not None:
            serial = serial._replace(
                feedback=serial.feedback[places], persistence=serial.persistence[places]
            )
        return bias._replace(
            terms=design.terms[places],
            places=panel.places[places],
            biases=biases[places],
            serial=serial,
            has_dummies=design is not self.design,
        )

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
        """Return the kernel sandwich."""
        return self._sandwich(density, iid=False)

    def iid_influence(self, density: Density) -> Influence:
        """Return the sandwich with one density for all rows."""
        return self._sandwich(density, iid=True)

    def reliability(self, dependence: Dependence, density: Density | None = None) -> Reliability:
        """Return the working model's figures, with the noise of the densities."""
        working = self.leverage.reliability(dependence)
        if density is None:
            return working
        working = working.at_quantiles(self.quantiles)
        if density.fitted or not self.has_steady_jacobian:
            return working
        sandwiches = self._sandwich(density, iid=False)
        assert isinstance(sandwiches, SteadySandwiches)
        return sandwiches.reliability(working, dependence, self.influence(density), self.incidental)

    @cached_property
    def leverage(self) -> Leverage:
        """The working model: least squares on the regressors, with any treatments fitted."""
        design = self.design
        return Leverage(orthonormal(design.matrix, design.weights), design.y)

    @property
    def has_steady_jacobian(self) -> bool:
        """Whether ``small_sample`` gives one. Among millions of light rows, Powell's is as good."""
        if self.design.effects is not None or self.design.nobs < thread_blocks.LEAST_ROWS:
            return True
        return self.leverage.greatest_mean > _LIGHT_ROWS

    @property
    def variation(self) -> FloatArray | None:
        """The instruments of the effects, net of the controls; None if there are none."""
        return None

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the limits of the outcome."""
        design = self.design
        for pile in piles(design):
            sums = limit_sums(design, self.coefs, self.variation, pile, float(np.ptp(design.y)))
            yield from limit_reached(case, pile, self.quantiles, sums)

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Check for masses and heaps of the outcome, and the rows beyond each quantile."""
        return [*self.check_masses(case), *self.check_tails(case, self.quantiles)]

    def noise_bias(self, panel: PanelView) -> PanelBias | None:
        """Return the bias of the slopes that matter."""
        design = panel.design
        assert design.effects is not None
        instruments = self.moments[0].instruments
        if design is not self.design or instruments.shape != design.matrix.shape:
            columns = design.matrix
            if (variation := self.variation) is not None:
                columns = columns.spliced(design.endogenous, variation)
            instruments = orthonormal(columns, design.weights).matrix
        moments = PanelMoments(design.matrix, instruments, design.weights)
        residuals = map(self.moments[0].residuals, self.coefs.T)
        pairs = zip(residuals, self.quantiles, strict=True)
        biases = np.array([short_panel_bias(moments, *pair) for pair in pairs]).T
        places = effect_places(design)
        rows, fewer = rows_in_groups(design.effects)
        return PanelBias(rows, design.terms[places], places, self.quantiles, biases[places], fewer)

    def check_masses(self, case: Case) -> Iterable[Note]:
        """Check for masses, heaps and gaps of the outcome at the fitted quantiles."""
        if not self.has_steady_jacobian:
            case = case.unwidened()
        return masses_of_fit(case, self.design, self.moments[0], self.coefs, self.quantiles)

    def check_tails(self, case: Case, quantiles: FloatArray) -> Iterable[Note]:
        """Check how many rows the fit would have beyond any quantiles."""
        size = self.design.nobs
        width = len(self.terms)
        if size * np.minimum(quantiles, 1 - quantiles).min() < width:
            # A factor's dummies count no more than its fixed effects would.
            width -= int(self.incidental().sum())
        return thin_tails(case, size, width, quantiles)

    @cached_property
    def _default(self) -> SandwichInfluence:
        """Powell's sandwiches under the default kernel."""
        return self._powell(Density(), iid=False)

    def _sandwich(self, density: Density, iid: bool) -> SandwichInfluence | SteadySandwiches:
        if density == Density() and not iid:
            return self._default
        if (density, iid) not in self._sandwiches:
            make = self._steady if density.steady and self.has_steady_jacobian else self._powell
            self._sandwiches[density, iid] = make(density.for_weights(self.weights), iid)
        return self._sandwiches[density, iid]

    def _steady(self, density: Density, iid: bool) -> SteadySandwiches:
        arguments = self.moments, self.coefs, self.quantiles, density, self.leverage
        return SteadySandwiches(*arguments, combinations=self.combinations, iid=iid)

    def _powell(self, density: Density, iid: bool) -> SandwichInfluence:
        arguments = self.moments, self.coefs, self.quantiles, density
        kind = SandwichInfluence if self.design.effects is None else PanelSandwiches
        return kind(*arguments, combinations=self.combinations, iid=iid)


def effect_places(design: Design) -> slice:
    """Return the places of the treatments, or of all terms in a model without any."""
    return design.endogenous if design.endog.size else slice(None)


def two_stage_leverage(design: Design, fitted: FloatArray) -> Leverage:
    """Return the working model in which these columns are the treatments' instruments."""
    instruments = orthonormal(design.matrix.spliced(design.endogenous, fitted), design.weights)
    return Leverage(instruments, design.y, design.matrix)
