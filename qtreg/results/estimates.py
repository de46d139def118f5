"""Point estimates with their standard errors, intervals and bands."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd

from qtreg._notes import Note, announce
from qtreg._options import (
    check_alpha,
    check_choice,
    check_integer,
    list_quantiles,
    strict_keywords,
)
from qtreg._typing import FloatArray, IntArray
from qtreg.errors import ConvergenceWarning, NotApplicableError, OptionError, UnavailableError
from qtreg.inference import process
from qtreg.inference.estimate import Estimate
from qtreg.inference.joint_process import joint_process
from qtreg.inference.outcomes import (
    critical_value,
    two_sided_pvalues,
    z_statistics,
)
from qtreg.inference.uncertainty import Bootstrapped
from qtreg.results.answers import Answers
from qtreg.results.base import BaseResults
from qtreg.results.first_stage import first_stage_frame
from qtreg.results.inapplicable import REASONS
from qtreg.results.interop import SavedModel, refuse_summary_col, with_param_names
from qtreg.results.record import FittedModel, Record
from qtreg.results.storage import records
from qtreg.results.terms import CONSTANTS, choose_column, choose_terms

T = TypeVar("T")
# The normal draws of so many estimates take 160 MB.
_LARGEST_PROCESS = 1000


class Estimates(BaseResults):
    """The numbers of results that have point estimates, and how they are saved."""

    _record: Record[Estimate, object]
    # The dataclass of the record's extras.
    _extras_type: ClassVar[type[Any] | None] = None

    if not TYPE_CHECKING:
        # Hidden from type checkers, which would otherwise accept any misspelt member.

        def __getattr__(self, name: str) -> Any:
            if name in REASONS and not hasattr(type(self), name):
                raise NotApplicableError(f"{name} has no meaning here: {REASONS[name]}.")
            # Python also comes here when a property raises, and would lose its reason.
            return object.__getattribute__(self, name)

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The estimates."""
        return self._by_term(self._params)

    @property
    def bse(self) -> pd.Series | pd.DataFrame:
        """The standard errors; NaN with ``cov_type="none"``."""
        return self._by_term(self._std_errors)

    @property
    def tvalues(self) -> pd.Series | pd.DataFrame:
        """The estimates over their standard errors."""
        if not self._scalar:
            refuse_summary_col()
        return self._by_term(z_statistics(self._params, self._std_errors))

    @property
    def pvalues(self) -> pd.Series | pd.DataFrame:
        """Two-sided p-values, from the normal law or, with under 50 clusters, from Student's."""
        return self._by_term(
            two_sided_pvalues(z_statistics(self._params, self._std_errors), self._df)
        )

    @property
    def converged(self) -> bool | pd.Series:
        """Whether the estimate solves its equations: a bool, or a Series by quantile."""
        return self._by_quantile(self._record.converged[self._columns].tolist(), "converged")

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._record.cov_type

    @property
    def model(self) -> FittedModel:
        """The model that was fitted. A saved file keeps only its names and formula."""
        record = self._record
        if record.live is None:
            return SavedModel(record.description, record.terms)
        return with_param_names(record.live.fit.model, record.terms)

    @property
    def notes(self) -> list[str]:
        """The notes and warnings that stand under the summary."""
        return [note.text for note in self._record.notes]

    @property
    def first_stage(self) -> pd.DataFrame:
        """The strength of the instruments for each endogenous term, by least squares.

        The columns are the robust ``f_statistic``, clustered when the fit is, its ``p_value`` and
        ``df``, the ``partial_r2``, and the ``conditional_f`` of Sanderson and Windmeijer (2016),
        which asks whether the instruments move this term apart from the other endogenous ones.
        """
        return first_stage_frame(self._record)

    @property
    def failed_draws(self) -> int:
        """The number of bootstrap draws that failed at one quantile or more."""
        uncertainty = self._record.uncertainty
        return uncertainty.failures if isinstance(uncertainty, Bootstrapped) else 0

    @strict_keywords
    def conf_int(self, alpha: float = 0.05, method: str = "normal") -> pd.DataFrame:
        """Return pointwise confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"normal", "percentile"}
            With under 50 clusters, "normal" takes Student's law. Percentile intervals need
            ``cov_type="bootstrap"``.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``, by term or by (term, q).
        """
        margin = critical_value(alpha, self._df) * self._std_errors
        below = -margin
        above = margin
        if check_choice("method", method, ("normal", "percentile")) == "percentile":
            uncertainty = self._record.uncertainty
            if not isinstance(uncertainty, Bootstrapped):
                raise UnavailableError("Percentile intervals need draws. Use cov_type='bootstrap'.")
            below, above = uncertainty.percentiles((alpha / 2, 1 - alpha / 2))[..., self._columns]
            # Draws of few clusters are too narrow, just as their standard errors are too sure.
            stretch = critical_value(alpha, self._df) / critical_value(alpha)
            below = stretch * below
            above = stretch * above
        limits = {"lower": (self._params + below).ravel(), "upper": (self._params + above).ravel()}
        return pd.DataFrame(limits, index=self._joint_index(self._record.terms))

    @strict_keywords
    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row for each term and quantile.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Columns ``term``, ``q``, ``estimate``, ``std_error``, ``statistic``, ``p_value``,
            ``lower`` and ``upper``.
        """
        estimates = self._params.ravel()
        std_errors = self._std_errors.ravel()
        statistics = z_statistics(estimates, std_errors)
        margin = critical_value(alpha, self._df) * std_errors
        return pd.DataFrame(
            {
                "term": [term for term in self._record.terms for _ in self._columns],
                "q": np.tile(self._quantiles, len(self._record.terms)),
                "estimate": estimates,
                "std_error": std_errors,
                "statistic": statistics,
                "p_value": two_sided_pvalues(statistics, self._df),
                "lower": estimates - margin,
                "upper": estimates + margin,
            }
        )

    @strict_keywords
    def to_list(self) -> list[Self]:
        """Return the results at each quantile. maketables calls this to give each a column."""
        return [type(self)(self._record, int(column)) for column in self._columns]

    @strict_keywords
    def cov_params(self, terms: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Return the covariance of the estimates, joint across quantiles.

        Parameters
        ----------
        terms : str or list of str, optional
            Limit the matrix to these terms.

        Returns
        -------
        DataFrame
            Indexed both ways by term, or by (term, q).
        """
        places = self._places("all" if terms is None else terms)
        index = self._joint_index([self._record.terms[place] for place in places])
        covariance = self._record.uncertainty.covariance(np.array(places), self._columns)
        return pd.DataFrame(covariance, index=index, columns=index)

    @strict_keywords
    def conf_band(
        self, term: str | Sequence[str] | None = None, alpha: float = 0.05, *, seed: int = 0
    ) -> pd.DataFrame:
        """Return a band that covers one term, or several, at all the fitted quantiles at once.

        Parameters
        ----------
        term : str, list of str or "all", optional
            By default the first endogenous term. One band covers all the terms of a list.
        alpha : float
            One minus the confidence level.
        seed : int
            Seeds the normal draws behind an analytic critical value.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``lower`` and ``upper``, by quantile, or for a list as in
            ``conf_int``.
        """
        if term is None or (isinstance(term, str) and not self._means_all(term)):
            return self._term_band(self._place(term), self._columns, alpha, seed)
        places, errors, scales = self._joint_process("conf_band", term, seed)
        critical = process.band_critical_value(errors, scales, check_alpha(alpha), self._df)
        index = self._joint_index([self._record.terms[place] for place in places])
        return _band(self._params[places], critical * self._std_errors[places], index)

    @property
    def _axis(self) -> str:
        """The name of what the columns run over. A curve over other values overrides it."""
        return "q"

    @property
    def _axis_label(self) -> str:
        return "Quantile" if self._axis == "q" else self._axis

    @property
    def _df(self) -> float:
        return self._record.uncertainty.df

    @property
    def _rank(self) -> int:
        """The number of free coefficients, as far as the terms and the levels tell it."""
        record = self._record
        # The fixed effects hold the constant, which each factor but the first repeats.
        sizes = [len(factor.levels) for factor in record.fixed_effects]
        return len(record.terms) + sum(sizes) - max(len(sizes) - 1, 0)

    @property
    def _params(self) -> FloatArray:
        return self._record.params[:, self._columns]

    @property
    def _std_errors(self) -> FloatArray:
        return self._record.uncertainty.std_errors[:, self._columns]

    @property
    def _effects(self) -> list[str]:
        """The terms that are effects of a treatment, or else all."""
        terms = self._record.terms
        return [term for term in self._record.description.endogenous if term in terms] or [*terms]

    @cached_property
    def _exogenous(self) -> Estimate:
        """The estimate that takes the treatment as exogenous, fitted once for all its uses."""
        return self._record.need_data("The comparison with an exogenous fit").estimate.exogenous()

    def _by_term(self, values: FloatArray, index: Any = None) -> pd.Series | pd.DataFrame:
        index = list(self._record.terms) if index is None else index
        if self._scalar:
            return pd.Series(values[:, 0], index=index)
        return pd.DataFrame(values, index=index, columns=pd.Index(self._quantiles, name=self._axis))

    def _answers(self, answers: Sequence[T], name: str) -> T | pd.Series:
        """Return ``_by_quantile`` of sets or tests, in a Series that shows them whole."""
        return answers[0] if self._scalar else Answers(self._by_quantile(answers, name))

    def _by_quantile(self, values: Sequence[T], name: str) -> T | pd.Series:
        if self._scalar:
            return values[0]
        return pd.Series(values, index=pd.Index(self._quantiles, name=self._axis), name=name)

    def _joint_index(self, terms: Sequence[str]) -> pd.Index:
        if self._scalar:
            return pd.Index(list(terms))
        # Levels in the order of their codes spare users pandas' warning about unsorted indexes.
        codes = np.indices((len(terms), len(self))).reshape(2, -1)
        return pd.MultiIndex(
            [list(terms), self._quantiles], list(codes), names=["term", self._axis]
        )

    def _place(self, term: str | None) -> int:
        terms = self._record.terms
        if term is None:
            effects = [name for name in self._record.description.endogenous if name in terms]
            slopes = [name for name in terms if name not in CONSTANTS]
            term = (*effects, *slopes, *terms)[0]
        return terms.index(choose_column(term, terms))

    def _places(self, terms: str | Sequence[str]) -> list[int]:
        return list(map(self._record.terms.index, choose_terms(terms, self._record.terms)))

    def _means_all(self, term: str) -> bool:
        return term == "all" and term not in self._record.terms

    def _term_band(self, place: int, columns: IntArray, alpha: float, seed: int) -> pd.DataFrame:
        """Return the band that covers one term at some of the record's quantiles."""
        record = self._record
        self._check_process("conf_band", seed, columns)
        errors, scales = record.uncertainty.process(place, columns, seed)
        critical = process.band_critical_value(errors, scales, check_alpha(alpha), self._df)
        index = pd.Index(record.quantiles[columns], name=self._axis)
        return _band(record.params[place, columns], critical * scales, index)

    def _joint_process(
        self, what: str, terms: str | Sequence[str], seed: int
    ) -> tuple[IntArray, FloatArray, FloatArray]:
        """Return the places of several terms, and the studentised draws of their errors."""
        places = np.array(self._places(terms))
        self._check_process(what, seed, self._columns)
        if (size := len(places) * len(self)) > _LARGEST_PROCESS:
            raise OptionError(
                f"{what} can cover {_LARGEST_PROCESS:,} estimates at once, not {size:,}. Use fewer "
                "terms or quantiles."
            )
        return places, *joint_process(self._record.uncertainty, places, self._columns, seed)

    def _check_process(self, what: str, seed: int, columns: IntArray, least: int = 1) -> None:
        check_integer("seed", seed, 0)
        if self.q is None or len(columns) < least:
            raise UnavailableError(f"{what} needs several quantiles. Fit with a list of q.")
        record = self._record
        is_failed = ~record.converged & ~np.isnan(record.params).all(axis=0)
        failed = record.quantiles[columns][is_failed[columns]]
        if len(failed):
            text = f"{what} rests on estimates that did not converge, at {list_quantiles(failed)}."
            announce([Note(text, ConvergenceWarning)])

    def _to_saved(self) -> Mapping[str, Any]:
        return {**records.pack(self._record, self._columns), "column": self._column}

    @classmethod
    def _from_saved(cls, state: Mapping[str, Any]) -> Self:
        results = cls(records.unpack(state, cls._extras_type), state["column"])
        results._check_extras()
        return results

    def _check_extras(self) -> None:
        """Raise ``ValueError`` unless the extras from a file fit the estimates."""


def _band(estimates: FloatArray, margins: FloatArray, index: pd.Index) -> pd.DataFrame:
    columns = {"estimate": estimates, "lower": estimates - margins, "upper": estimates + margins}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index=index)
