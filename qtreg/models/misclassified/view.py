"""Which quantiles of a record the results show, and the plain facts of the fit."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import pandas as pd

from qtreg._options import list_quantiles
from qtreg.inference.confidence_set import ConfidenceSet, Interval
from qtreg.models.misclassified.record import SetRecord
from qtreg.models.misclassified.reduced_form import ReducedFormResults
from qtreg.results.interop import SavedModel

_POINT_MEMBERS = ("params", "bse", "tvalues", "pvalues", "conf_int", "conf_band", "cov_params")


class SetView:
    """A read-only view of a record of sets, at all its quantiles or at one."""

    _record: SetRecord
    _columns: list[int]
    _scalar: bool

    def __init__(self, record: SetRecord, column: int | None = None) -> None:
        columns = list(range(len(record.quantiles))) if column is None else [column]
        scalar = record.scalar or column is not None
        vars(self).update(_record=record, _columns=columns, _scalar=scalar)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Results are read-only, so {name!r} cannot be set. Fit again.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"Results are read-only, so {name!r} cannot be deleted.")

    def __getattr__(self, name: str) -> Any:
        cure = ": there is no point estimate. Use conf_set(), identified_set() or reduced_form"
        raise AttributeError(f"These results have no {name!r}{cure * (name in _POINT_MEMBERS)}.")

    def __getitem__(self, q: float) -> Self:
        return type(self)(self._record, int(self.reduced_form[q]._columns[0]))

    def __iter__(self) -> Iterator[Self]:
        return (type(self)(self._record, column) for column in self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        about, where = self._record.description, list_quantiles(self._index)
        return f"<{about.estimator} results for {about.outcome} at {where}; see .summary()>"

    @property
    def q(self) -> Any:
        """The quantile, or the list of them."""
        return float(self._index[0]) if self._scalar else self._index.tolist()

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.description.nobs

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._record.reduced_form.cov_type

    @property
    def model(self) -> Any:
        """The model that was fitted. A saved file keeps only its names and formula."""
        about, live = self._record.description, self._record.reduced_form._record.live
        return live.model if live else SavedModel(about, about.endogenous + about.controls)

    @property
    def notes(self) -> list[str]:
        """The notes and warnings that stand under the summary."""
        return [note.text for note in self._record.description.notes]

    @property
    def reduced_form(self) -> ReducedFormResults:
        """The lower bound on the effect, with its standard error, band and ``no_effect_test()``."""
        return self._record.reduced_form[self.q] if self._scalar else self._record.reduced_form

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._record.quantiles[self._columns], name="q")

    def _sets(self, sets: Sequence[list[Interval]], alpha: float | None, name: str) -> Any:
        found = [ConfidenceSet(list(intervals), alpha) for intervals in sets]
        return found[0] if self._scalar else pd.Series(found, index=self._index, name=name)
