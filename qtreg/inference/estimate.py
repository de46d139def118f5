"""What an estimator hands to the shared inference."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from qtreg._notes import Note, by_set_of
from qtreg._rows import Rows
from qtreg._typing import BoolArray, FloatArray
from qtreg.errors import UnavailableError
from qtreg.inference.bootstrap import Reweighting, resample
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.influence import Influence
from qtreg.inference.level_effects import LevelEffects
from qtreg.inference.reliability import Reliability

# With under one row of a group beyond a quantile, its effect is the group's most extreme residual.
_ROWS_BEYOND = 0.95


class SerialBias(NamedTuple):
    """The two biases from dependence over time, as terms by quantiles; see ``panel.serial``.

    Attributes
    ----------
    lag
        The name of a column that is the outcome of another of the unit's rows, if there is one.
    time
        The value of ``time`` that seems to order the rows; None if the fit was given one.
    periods
        The mean number of periods in a unit.
    """

    feedback: FloatArray
    persistence: FloatArray
    lag: str | None
    time: Any
    periods: float


class PanelBias(NamedTuple):
    """The bias that fitted fixed effects give the slopes, as terms by quantiles.

    Attributes
    ----------
    rows
        The mean number of rows for each effect.
    places
        Where the terms that matter stand among all.
    small_group
        The size of the smaller groups, if each must reveal the quantile by itself.
    left_over
        The share of the bias that the jackknife leaves, if the estimator knows it.
    is_corrected
        Whether ``biases`` are what the jackknife may have left.
    serial
        The parts of the uncorrected bias that come from dependence over time, if any are found.
    has_dummies
        Whether the model writes the effects as dummies, which the jackknife does not take.
    """

    rows: float
    terms: tuple[str, ...]
    places: Rows
    quantiles: FloatArray
    biases: FloatArray
    small_group: float | None = None
    left_over: float | None = None
    is_corrected: bool = False
    serial: SerialBias | None = None
    has_dummies: bool = False

    def is_hidden(self, share: float) -> BoolArray:
        """Flag the quantiles that this share of a small group's rows cannot reveal."""
        rows = share * (self.small_group or np.inf)
        return rows * np.minimum(self.quantiles, 1 - self.quantiles) < _ROWS_BEYOND


class Estimate(ABC):
    """Point estimates that can be refitted under other weights, or explained row by row.

    An estimate must pickle, and ``refit`` must depend on its weights alone: workers call it in
    any order.

    Attributes
    ----------
    terms, quantiles
        The labels of ``params``. An estimate of a mean has the single quantile NaN.
    params
        Terms by quantiles.
    converged
        One flag for each quantile: false where the search failed, or there is no estimate.
    weights
        The sampling weights of the rows.
    notes
        What the user should know of the point estimates.
    robust_set
        The nearest confidence set that stays valid with weak instruments.
    """

    terms: tuple[str, ...]
    quantiles: FloatArray
    params: FloatArray
    converged: BoolArray
    weights: FloatArray
    notes: tuple[Note, ...] = ()
    robust_set = by_set_of("IVQR")

    @abstractmethod
    def refit(self, weights: FloatArray) -> FloatArray:
        """Return ``params`` under other row weights, some perhaps zero, redoing every first step.

        A draw fails by raising a ``QtregError``, or at some quantiles by returning NaN there.
        """

    def influence(self, density: Density) -> Influence:
        """Return each row's contribution to the estimation error."""
        raise UnavailableError(
            "This estimate has no analytic covariance. Use cov_type='bootstrap'."
        )

    def iid_influence(self, density: Density) -> Influence | None:
        """Return the simpler influence that holds if errors are independent of the regressors."""
        return None

    def reliability(self, dependence: Dependence, density: Density | None = None) -> Reliability:
        """Return what the units' leverage implies for the variance of ``influence(density)``.

        Without a density, the figures are those of the working model alone.
        """
        return Reliability.ample()

    def incidental(self) -> BoolArray:
        """Flag the terms that only give groups their levels, and are seldom the point."""
        return np.zeros(len(self.params), dtype=bool)

    def draws(self, resampling: Reweighting) -> FloatArray:
        """Return bootstrap estimates as draws by terms by quantiles, NaN where a draw failed."""
        return resample(self.refit, self.params.shape, self.weights, resampling)

    def fixed_effects(self) -> tuple[LevelEffects, ...]:
        """Return the effects of each absorbed factor."""
        return ()

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Run the checks that bear on the point estimates."""
        return ()

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Run the checks that bear on standard errors alone."""
        return ()

    def panel_bias(self) -> PanelBias | None:
        """Return the bias from any fixed effects."""
        return None

    def exogenous(self) -> "Estimate":
        """Return the estimate of the same terms that takes the treatment as exogenous."""
        raise UnavailableError(
            "This estimate has no exogenous counterpart to compare with. "
            "Use an estimator with an instrument, such as IVQR."
        )


class Difference(Estimate):
    """One term of an estimate, less the same term of another on the same rows."""

    def __init__(self, first: Estimate, second: Estimate, term: str) -> None:
        self._pair = first, second
        self._places = first.terms.index(term), second.terms.index(term)
        self.terms = (term,)
        self.quantiles = first.quantiles
        self.weights = first.weights
        self.params = self._subtract(first.params, second.params)
        self.converged = first.converged & second.converged
        self.robust_set = first.robust_set

    def refit(self, weights: FloatArray) -> FloatArray:
        """Refit both under the same weights."""
        return self._subtract(self._pair[0].refit(weights), self._pair[1].refit(weights))

    def influence(self, density: Density) -> Influence:
        """Subtract the two influences row by row."""
        first, second = (each.influence(density) for each in self._pair)
        return first[self._places[:1]] - second[self._places[1:]]

    def reliability(self, dependence: Dependence, density: Density | None = None) -> Reliability:
        """Return that of the weaker of the two."""
        first, second = (each.reliability(dependence, density) for each in self._pair)
        return first.of([self._places[0]]).beside(second.of([self._places[1]]))

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the second estimate; the first has had its say."""
        return self._pair[1].check_identification(case)

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Check the second estimate."""
        return self._pair[1].check_inference(case)

    def panel_bias(self) -> PanelBias | None:
        """Return that of the second estimate."""
        bias = self._pair[1].panel_bias()
        if bias is None or self.terms[0] not in bias.terms:
            return None
        biases = bias.biases[[bias.terms.index(self.terms[0])]]
        return bias._replace(terms=self.terms, places=slice(None), biases=biases)

    def _subtract(self, first: FloatArray, second: FloatArray) -> FloatArray:
        return (first[self._places[0]] - second[self._places[1]])[None]
