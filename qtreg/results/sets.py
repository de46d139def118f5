"""The members of results that are sets, with no point estimate."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NoReturn

import numpy as np
import pandas as pd

from qtreg._notes import Note
from qtreg._options import check_alpha, strict_keywords
from qtreg._typing import FloatArray
from qtreg.errors import NotApplicableError, OptionError
from qtreg.inference.confidence_set import ConfidenceSet, Interval, write_union
from qtreg.results.base import REASONS, BaseResults
from qtreg.results.point import Results
from qtreg.results.record import Description, FittedModel, SavedModel
from qtreg.results.tables.numbers import format_numbers
from qtreg.results.tables.summary import compose, first_stage_tables
from qtreg.results.tables.table import Table
from qtreg.results.terms import rename, retitled

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_POINT_MEMBERS = ("params", "bse", "tvalues", "pvalues", "conf_int", "conf_band", "cov_params")


@dataclass(frozen=True, eq=False)
class SetRecord:
    """Confidence sets for one effect, by quantile.

    Attributes
    ----------
    reduced_form
        Point results of the same fit, which hold its model and its covariance.
    """

    description: Description
    quantiles: FloatArray
    scalar: bool
    alpha: float
    reduced_form: Results
    sets: list[list[Interval]]


class SetResults(BaseResults):
    """Read-only confidence sets for an effect that the data only bound."""

    _record: SetRecord
    _legend: ClassVar[Note]

    def __getattr__(self, name: str) -> NoReturn:
        if name == "first_stage":
            # Python comes here when that property raises, and would lose its reason.
            self._record.reduced_form._record.first_stage_frame()
        if name in REASONS:
            raise NotApplicableError(
                f"{name} has no meaning here: there is no point estimate. Use conf_set(), or "
                "reduced_form for the regression on the instrument."
            )
        cure = ": there is no point estimate. Use conf_set(), identified_set() or reduced_form"
        raise AttributeError(f"These results have no {name!r}{cure * (name in _POINT_MEMBERS)}.")

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._record.reduced_form.cov_type

    @property
    def model(self) -> FittedModel:
        """The model that was fitted. A saved file keeps only its names and formula."""
        about = self._record.description
        live = self._record.reduced_form._record.live
        return live.fit.model if live else SavedModel(about, about.endogenous + about.controls)

    @property
    def notes(self) -> list[str]:
        """The notes and warnings that stand under the summary."""
        return [note.text for note in self._record.description.notes]

    @property
    def first_stage(self) -> pd.DataFrame:
        """The strength of the instruments for the reported treatment, as for other results."""
        return self._record.reduced_form._record.first_stage_frame()

    @strict_keywords
    def conf_set(self, alpha: float | None = None) -> ConfidenceSet | pd.Series:
        """Return the confidence set for the effect.

        Parameters
        ----------
        alpha : float, optional
            The level is chosen in ``fit``; another one here is an error.

        Returns
        -------
        ConfidenceSet, or a Series of them by quantile

        See Also
        --------
        summary : The sets of all quantiles in a table.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k").iloc[::10]
        >>> model = qtreg.MisclassifiedIVQR.from_formula("nettfa ~ p401k | e401k", data)
        >>> model.fit(0.5).conf_set().alpha
        0.05
        """
        record = self._record
        if alpha is not None and abs(check_alpha(alpha) - record.alpha) > 1e-12:
            raise OptionError(
                f"These sets were found at alpha={record.alpha:g}, which also decides the region "
                f"of rates. Fit again with alpha={alpha:g}."
            )
        return self._sets([record.sets[c] for c in self._columns], record.alpha, "conf_set")

    @strict_keywords
    def summary(
        self,
        *,
        yname: str | None = None,
        xname: Sequence[str] | Mapping[str, str] | None = None,
        title: str | None = None,
    ) -> "Summary":
        """Return a table of the sets, with the fit's description and any notes.

        Parameters
        ----------
        yname : str, optional
            The name to show for the outcome.
        xname : list of str or dict, optional
            The name to show for the treatment, which is the only term.
        title : str, optional
            The line above the table.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.

        See Also
        --------
        conf_set : The sets themselves.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k").iloc[::10]
        >>> model = qtreg.MisclassifiedIVQR.from_formula("nettfa ~ p401k | e401k", data)
        >>> model.fit(0.5).summary(xname=["401(k)"]).tables[1].title
        'Effect of 401(k)'
        """
        record = self._record
        about = retitled(record.description, yname, title)
        treatment = about.endogenous[0] if about.endogenous else "the treatment"
        (name,) = rename([treatment], xname)
        cells = {
            "Quantile": [f"{q:g}" for q in self._quantiles],
            f"{100 * (1 - record.alpha):g}% set": self._written(record.sets),
            **self._further_columns(),
        }
        rows = [list(row) for row in zip(*cells.values(), strict=True)]
        table = Table(f"Effect of {name}", list(cells), rows)
        reduced = record.reduced_form._record
        tables = [table, *first_stage_tables(reduced, {treatment: name})]
        return compose(about, reduced.cov_header, tables, [*about.notes, self._legend])

    @property
    @abstractmethod
    def _precision(self) -> float:
        """A standard error, which decides how many digits the summary shows."""

    @abstractmethod
    def _further_columns(self) -> dict[str, list[str]]:
        """Return the estimator's own columns of the summary, by heading."""

    def _sets(
        self, sets: Sequence[list[Interval]], alpha: float | None, name: str
    ) -> ConfidenceSet | pd.Series:
        found = [ConfidenceSet(list(intervals), alpha) for intervals in sets]
        return self._answers(found, name)

    def _written(self, sets: Sequence[list[Interval]]) -> list[str]:
        """Write out those of the record's sets that these results show."""
        precision = self._precision
        return [_write_set(sets[column], precision) for column in self._columns]


def hull(intervals: list[Interval]) -> Interval:
    """Return the outer ends of a set, or NaN if it is empty."""
    return (intervals[0][0], intervals[-1][1]) if intervals else (np.nan, np.nan)


def _write_set(intervals: list[Interval], precision: float) -> str:
    ends = format_numbers(np.ravel(intervals).tolist(), precision, 3)
    return write_union(intervals, ends) or "empty"
