"""Effects as a percentage, at chosen controls (Chernozhukov and Hansen 2001, section 6.2).

With R_0 and R_1 the regressors of one row without and with the treatment, the effect is

    100 (R_1 - R_0)'b(q) / R_0'b(q),    or for a logged outcome    100 (exp((R_1 - R_0)'b(q)) - 1).

Both are the relative change of the conditional quantile, since quantiles pass through exp. The
paper reports percentages without stating their formula. Errors come from the delta method, or from
the draws.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qtreg._notes import Note
from qtreg._options import list_names, list_quantiles
from qtreg._typing import FloatArray
from qtreg.errors import InferenceWarning
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.estimate import Estimate, PanelBias
from qtreg.inference.influence import Influence
from qtreg.results.point import Results

# In standard errors. Nearer to zero, a ratio is too skewed for a symmetric interval.
_CLEAR_OF_ZERO = 5.0


@dataclass(frozen=True, eq=False)
class Profiles:
    """The rows at which effects are wanted: R_0 and R_1 - R_0, as rows by regressors."""

    names: tuple[str, ...]
    untreated: FloatArray
    changes: FloatArray
    logged: bool


class PercentageResults(Results):
    """Effects as a percentage of the untreated quantile, with one term for each row of controls."""

    def _plot_labels(self, term: str) -> tuple[str, str]:
        return super()._plot_labels(term)[0], f"Effect of {term}, in percent"

    @property
    def _summary_terms(self) -> str:
        return "all"


class PercentageEstimate(Estimate):
    """The percentage effects of a linear fit: NaN where the untreated quantile is not positive."""

    def __init__(self, source: Estimate, profiles: Profiles) -> None:
        self._source = source
        self._profiles = profiles
        self.terms = profiles.names
        self.quantiles = source.quantiles
        self.weights = source.weights
        self.converged = source.converged
        self.params = self._percentages(source.params)
        # These results have no set of their own.
        if source.robust_set.estimator is not None:
            self.robust_set = source.robust_set

    def refit(self, weights: FloatArray) -> FloatArray:
        """Return the percentages under other weights."""
        return self._percentages(self._source.refit(weights))

    def influence(self, density: Density) -> Influence:
        """Apply the delta method to the coefficients' influence."""
        return self._source.influence(density).combined(self._gradients())

    def iid_influence(self, density: Density) -> Influence | None:
        """Apply it to their simpler influence, if they have one."""
        influence = self._source.iid_influence(density)
        return influence and influence.combined(self._gradients())

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the coefficients."""
        yield from self._source.check_identification(case)

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Check the coefficients."""
        return self._source.check_inference(case)

    def panel_bias(self) -> PanelBias | None:
        """Return that of the coefficients, turned into percentages."""
        if (bias := self._source.panel_bias()) is None:
            return None
        gradients = np.nan_to_num(self._gradients()[:, bias.places])
        biases = np.einsum("ftc,tc->fc", gradients, np.nan_to_num(bias.biases))
        return bias._replace(terms=self.terms, places=slice(None), biases=biases)

    def exogenous(self) -> "PercentageEstimate":
        """Return the percentages of the fit that takes the treatment as exogenous."""
        return PercentageEstimate(self._source.exogenous(), self._profiles)

    def _percentages(self, coefs: FloatArray) -> FloatArray:
        effects = combined(self._profiles.changes, coefs)
        return 100 * (np.expm1(effects) if self._profiles.logged else effects / self._bases(coefs))

    def _bases(self, coefs: FloatArray) -> FloatArray:
        bases = combined(self._profiles.untreated, coefs)
        return np.where(bases > 0, bases, np.nan)

    def _gradients(self) -> FloatArray:
        """Return the derivatives in the coefficients, as rows by regressors by quantiles."""
        profiles = self._profiles
        changes = profiles.changes[:, :, None]
        percentages = self.params[:, None]
        if profiles.logged:
            return (100 + percentages) * changes
        bases = self._bases(self._source.params)[:, None]
        return (100 * changes - percentages * profiles.untreated[:, :, None]) / bases


def combined(rows: FloatArray, coefs: FloatArray) -> FloatArray:
    """Return ``rows @ coefs``, which a coefficient of NaN spoils only where it counts."""
    return np.where((rows != 0) @ np.isnan(coefs), np.nan, rows @ np.nan_to_num(coefs))


def base_notes(
    names: Sequence[str], quantiles: FloatArray, bases: FloatArray, errors: FloatArray
) -> Iterator[Note]:
    """Warn of untreated quantiles, as rows by quantiles, that are not clearly positive."""
    for flags, fault in (
        (bases <= 0, "is not positive, so the percentage is NaN"),
        (
            (bases > 0) & (bases < _CLEAR_OF_ZERO * errors),
            f"lies within {_CLEAR_OF_ZERO:g} standard errors of zero, so the percentage and its "
            "interval are unreliable",
        ),
    ):
        if flags.any():
            rows = [name for name, row in zip(names, flags, strict=True) if row.any()]
            text = (
                f"For {list_names(rows)}, the untreated quantile at "
                f"{list_quantiles(quantiles[flags.any(axis=0)])} {fault}. Report the effect there "
                "in the outcome's units."
            )
            yield Note(text, InferenceWarning)
