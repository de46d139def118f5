"""What all results share: they are read-only, indexed by quantile, and can be saved."""

import os
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from qtreg._options import at_quantiles, list_quantiles, strict_keywords
from qtreg._typing import FloatArray, IntArray
from qtreg.errors import UnknownQuantileError
from qtreg.results.storage import codec

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class BaseResults:
    """A read-only view of a record, at all its quantiles or at one.

    The record has ``quantiles``, ``scalar`` and a ``description``. ``Results`` adds point
    estimates, and ``SetResults`` adds sets.

    A file names its kind of results by the class's name. Once released, a kind and the keys of its
    state must stay readable: a class that is renamed passes its old name as ``kind``, and a key
    that is added needs a default.
    """

    _kind: ClassVar[str]
    _record: Any
    _columns: IntArray
    _scalar: bool

    def __init_subclass__(cls, kind: str | None = None) -> None:
        super().__init_subclass__()
        # A user's subclass saves as the kind that it extends.
        if cls.__module__.startswith("qtreg."):
            cls._kind = kind or cls.__name__
            codec.KINDS[cls._kind] = cls

    def __init__(self, record: Any, column: int | None = None) -> None:
        every = range(len(record.quantiles))
        set_once = super().__setattr__
        set_once("_record", record)
        set_once("_columns", np.array(every if column is None else [every[column]]))
        set_once("_scalar", record.scalar or column is not None)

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
        where = at_quantiles(self._quantiles)
        return f"<{about.estimator} results for {about.outcome}{where}; see .summary()>"

    @property
    def q(self) -> float | list[float] | None:
        """The quantile, or the list of them; None for an estimate of a mean."""
        if np.isnan(self._quantiles[0]):
            return None
        return float(self._quantiles[0]) if self._scalar else self._quantiles.tolist()

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.description.nobs

    @strict_keywords
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to a file that ``qtreg.load`` opens, in this release or a later one.

        The file holds no row-level data and no pickle. It appears whole or not at all.

        Parameters
        ----------
        path : str or path
            Used as given; ``.qtreg`` is the customary ending. An existing file is replaced.
        """
        codec.save(self, path)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @abstractmethod
    def summary(self) -> "Summary":
        """Return a table of the results."""

    @property
    def _column(self) -> int | None:
        """The place of the one quantile shown, or None if all are."""
        return int(self._columns[0]) if self._scalar else None

    @property
    def _quantiles(self) -> FloatArray:
        return self._record.quantiles[self._columns]

    @abstractmethod
    def _to_saved(self) -> Mapping[str, Any]:
        """Return the state to save, which holds nothing row by row.

        Values may be None, numbers, strings, arrays, a ``Description``, ``Note`` or
        ``ConfidenceSet``, other results, and lists, tuples and str-keyed dicts of them.
        """

    @classmethod
    @abstractmethod
    def _from_saved(cls, state: Mapping[str, Any]) -> Self:
        """Rebuild results from what ``_to_saved`` returned."""
