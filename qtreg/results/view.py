"""Which of a record's quantiles some results show."""

from collections.abc import Iterator
from numbers import Real
from typing import Any, Self

import numpy as np

from qtreg._options import list_quantiles
from qtreg._typing import FloatArray, IntArray
from qtreg.errors import OptionError


class UnknownQuantileError(OptionError, KeyError):
    """A quantile that was not fitted."""

    __str__ = OptionError.__str__


class QuantileView:
    """A read-only view of a record, at all its quantiles or at one.

    The record has ``quantiles``, ``scalar`` and a ``description``.
    """

    _record: Any
    _columns: IntArray
    _scalar: bool

    def __init__(self, record: Any, column: int | None = None) -> None:
        columns = np.arange(len(record.quantiles)) if column is None else np.array([column])
        scalar = record.scalar or column is not None
        vars(self).update(_record=record, _columns=columns, _scalar=scalar)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Results are read-only, so {name!r} cannot be set. Fit again.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"Results are read-only, so {name!r} cannot be deleted.")

    def __getitem__(self, q: float) -> Self:
        gaps = np.abs(self._quantiles - (float(q) if isinstance(q, Real) else np.nan))
        if not gaps.min() < 1e-9:
            fitted = "no quantiles" if self.q is None else list_quantiles(self._quantiles)
            raise UnknownQuantileError(f"q={q!r} was not fitted. These results have {fitted}.")
        return type(self)(self._record, int(self._columns[gaps.argmin()]))

    def __iter__(self) -> Iterator[Self]:
        return (type(self)(self._record, int(column)) for column in self._columns)

    def __contains__(self, q: object) -> bool:
        return isinstance(q, Real) and bool((np.abs(self._quantiles - float(q)) < 1e-9).any())

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        about = self._record.description
        where = "" if self.q is None else f" at {list_quantiles(self._quantiles)}"
        return f"<{about.estimator} results for {about.outcome}{where}; see .summary()>"

    @property
    def q(self) -> Any:
        """The quantile, or the list of them; None for an estimate of a mean."""
        if np.isnan(self._quantiles[0]):
            return None
        return float(self._quantiles[0]) if self._scalar else self._quantiles.tolist()

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.description.nobs

    @property
    def _quantiles(self) -> FloatArray:
        return self._record.quantiles[self._columns]
