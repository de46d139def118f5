"""Effects as a percentage, at chosen controls (Chernozhukov and Hansen 2001, section 6.2).

With R_0 and R_1 the regressors of one row without and with the treatment, the effect is

    100 (R_1 - R_0)'b(q) / R_0'b(q),    or for a logged outcome    100 (exp((R_1 - R_0)'b(q)) - 1).

Both are the relative change of the conditional quantile, since quantiles pass through exp. The
paper reports percentages without stating their formula. Errors come from the delta method, or from
the draws.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qtreg._notes import Finding, Findings, Note, check
from qtreg._options import check_flag, count_of, list_names, list_quantiles
from qtreg._typing import FloatArray
from qtreg.data.columns.frames import as_frame
from qtreg.data.design import Design, choose_variable
from qtreg.data.from_arrays import ArrayEncoder
from qtreg.data.from_formula import FormulaSource
from qtreg.data.terms.encoding import FormulaEncoder
from qtreg.errors import DataError, InferenceWarning, OptionError
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate, PanelBias
from qtreg.inference.influence import Influence
from qtreg.inference.reliability import Reliability
from qtreg.matrix.base import DesignMatrix
from qtreg.matrix.dense import DenseMatrix
from qtreg.results.point import Results

# In standard errors. Nearer to zero, a ratio is too skewed for a symmetric interval.
_CLEAR_OF_ZERO = 5.0

_NATURAL_LOG = re.compile(r"(?:np\.|numpy\.)?log\((?:[^(),]|\([^()]*\))*\)")
_LIKE_A_LOG = re.compile(r"(?:\b|_)(?:log|ln|lwage|learn|linc|lprice|arcsinh)", re.IGNORECASE)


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

    def reliability(self, dependence: Dependence, density: Density | None = None) -> Reliability:
        """Return the figures of the weakest coefficient that an effect reads."""
        places = np.flatnonzero(self._profiles.changes.any(axis=0)).tolist()
        return self._source.reliability(dependence, density).of(places or slice(None)).weakest()

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the coefficients."""
        return self._source.check_identification(case)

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
        effects = fitted_quantiles(DenseMatrix(self._profiles.changes), coefs)
        return 100 * (np.expm1(effects) if self._profiles.logged else effects / self._bases(coefs))

    def _bases(self, coefs: FloatArray) -> FloatArray:
        bases = fitted_quantiles(DenseMatrix(self._profiles.untreated), coefs)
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


def fitted_quantiles(matrix: DesignMatrix, coefs: FloatArray) -> FloatArray:
    """Return the fit, which a coefficient of NaN spoils only in the rows that depend on it."""
    width = matrix.explicit.shape[1]
    unknown = np.isnan(coefs[:width])
    fitted = matrix.multiply(np.vstack([np.where(unknown, 0.0, coefs[:width]), coefs[width:]]))
    for place in np.flatnonzero(unknown.any(axis=1)):
        fitted[(matrix.columns(slice(place, place + 1)) != 0) & unknown[place]] = np.nan
    return fitted


@check(InferenceWarning)
def base_near_zero(
    names: Sequence[str], quantiles: FloatArray, bases: FloatArray, errors: FloatArray
) -> Findings:
    """A percentage divides by an untreated quantile that is not clearly positive."""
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
            yield Finding(
                f"For {list_names(rows)}, the untreated quantile at "
                f"{list_quantiles(quantiles[flags.any(axis=0)])} {fault}.",
                "Report the effect there in the outcome's units.",
            )


def read_profiles(design: Design, data: Any, treatment: Any, values: Any, logged: Any) -> Profiles:
    """Return the regressors of each row of ``data`` at two values of the treatment."""
    is_logged = _is_logged(design.outcome, logged)
    name = _treatment(design, treatment)
    pair = list(values) if isinstance(values, list | tuple | np.ndarray) else []
    if len(pair) != 2 or not all(pd.api.types.is_scalar(x) and not pd.isna(x) for x in pair):
        raise OptionError(f"values must be two values, (untreated, treated), not {values!r}.")
    frame = as_frame(data, "Give the controls by column, as in {'age': [30, 50]}.")
    if not len(frame):
        raise DataError("data has no rows. Give one row for each set of controls.")
    untreated, treated = (_regressors(design, frame, name, value) for value in pair)
    if (incomplete := ~np.isfinite(untreated + treated).all(axis=1)).any():
        raise DataError(
            f"Some terms are missing or undefined in {count_of(int(incomplete.sum()), 'row')} of "
            f"data ({list_names(list(frame.index[incomplete]))}). Fill in the controls, or use "
            "other values of the treatment."
        )
    if np.array_equal(untreated, treated):
        raise OptionError(f"No term changes between the values {values!r} of {name!r}. Use others.")
    if not is_logged:
        _check_base(design, name, pair[0])
    labels = [str(label) for label in frame.index]
    labels = labels if len(set(labels)) == len(labels) else list(map(str, range(len(labels))))
    names = tuple(f"{name} at {label}" for label in labels)
    return Profiles(names, untreated, treated - untreated, is_logged)


def _is_logged(outcome: str, logged: Any) -> bool:
    if logged is not None:
        return check_flag("logged", logged)
    if _NATURAL_LOG.fullmatch(outcome):
        return True
    if _LIKE_A_LOG.search(outcome):
        raise OptionError(
            f"The outcome {outcome!r} may be a logarithm. Pass logged=True if it is the natural "
            "log of what the percentage concerns, or logged=False for one of its own level."
        )
    return False


def _treatment(design: Design, treatment: Any) -> str:
    """Return the named variable, or else the only one that is endogenous."""
    source = design.source
    if not isinstance(source, FormulaSource):
        return choose_variable(treatment, design.roles.endogenous, list(design.terms))
    return source.treatment(treatment)


def _regressors(design: Design, frame: pd.DataFrame, name: str, value: Any) -> FloatArray:
    encoder = design.encoder
    assert isinstance(encoder, FormulaEncoder | ArrayEncoder)
    frame = frame.copy(deep=False)
    frame[name] = encoder.codings[name].label(value) if name in encoder.codings else value
    return encoder.encode(frame, list(design.terms))[0]


def _check_base(design: Design, name: str, value: Any) -> None:
    """Refuse to divide by the quantile at a treatment that lies outside the data."""
    if name not in design.terms or isinstance(value, str):
        return
    column = design.regressors[:, design.terms.index(name)]
    if not column.min() <= value <= column.max():
        raise OptionError(
            f"The percentage divides by the quantile at {name} = {value:g}, but the data run from "
            f"{column.min():g} to {column.max():g}. Give values=(from, to) within that range."
        )
