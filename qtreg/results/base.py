"""What all results share: they are read-only, indexed by quantile, and can be saved."""

import os
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd

from qtreg._options import at_quantiles, list_quantiles, strict_keywords
from qtreg._typing import FloatArray, IntArray
from qtreg.errors import UnknownQuantileError
from qtreg.inference.outcomes import HypothesisTest
from qtreg.results.storage import codec

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

T = TypeVar("T")
# Why some results lack a member that statsmodels' have, and what to use in its place.
_NO_REGRESSION = "these results are no regression of the outcome on their terms"
_REASONS = {
    ("df_resid", "df_model"): f"{_NO_REGRESSION}. nobs counts the rows",
    ("predict", "get_prediction", "fittedvalues", "resid"): (
        f"{_NO_REGRESSION}. Fit QuantReg, IVQR, LocationScaleQR or ComplierQuantReg for one"
    ),
    ("prsquared",): (
        "it compares minima of the check loss over all rows, which only QuantReg finds. Judge "
        "this fit by its warnings and tests"
    ),
    ("rsquared", "rsquared_adj", "ssr", "ess", "centered_tss", "uncentered_tss"): (
        "the fit minimises no sum of squares. QuantReg's results have prsquared"
    ),
    ("mse", "mse_model", "mse_resid", "mse_total"): "the fit minimises no sum of squares",
    ("llf", "aic", "bic"): "the fit has no likelihood. Compare nested models with wald_test",
    ("fvalue", "f_pvalue"): "name the terms to test, as in f_test('x1 = 0, x2 = 0')",
    ("scale", "normalized_cov_params"): "the covariance has no common factor. Use cov_params()",
    ("sparsity", "bandwidth"): (
        "no one density serves every row and covariance. To set the kernel's bandwidth, pass "
        "cov_kwds={'bandwidth': ...}"
    ),
    ("iterations", "history"): "the fit is no reweighted least squares. See converged",
    ("use_t",): "tests use the normal law, or Student's with under 50 clusters",
    ("HC0_se", "HC1_se", "HC2_se", "HC3_se"): "use get_robustcov_results('HC0').bse, or 'HC1'",
    ("remove_data",): "results are read-only. save(path) writes them without the data",
}
REASONS = {name: reason for names, reason in _REASONS.items() for name in names}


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

        See Also
        --------
        qtreg.load : Open the file.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("engel")
        >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     results.save(f"{folder}/engel.qtreg")
        ...     loaded = qtreg.load(f"{folder}/engel.qtreg")
        >>> loaded.params.equals(results.params)
        True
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

    @property
    def _axis(self) -> str:
        """The name of what the columns run over. A curve over other values overrides it."""
        return "q"

    @property
    def _axis_label(self) -> str:
        return "Quantile" if self._axis == "q" else self._axis

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._quantiles, name=self._axis)

    def _by_quantile(self, values: Sequence[T], name: str) -> T | pd.Series:
        if self._scalar:
            return values[0]
        return pd.Series(values, index=self._index, name=name)

    def _answers(self, answers: Sequence[T], name: str) -> T | pd.Series:
        """Return ``_by_quantile`` of sets or tests, in a Series that shows them whole."""
        return answers[0] if self._scalar else Answers(self._by_quantile(answers, name))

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


class Answers(pd.Series):
    """A Series of tests or sets that prints them in full, where pandas would cut each short."""

    def __repr__(self) -> str:
        return self._table().to_string()

    def _repr_html_(self) -> str:
        return self._table().to_html()

    def _table(self) -> pd.DataFrame:
        if not all(isinstance(each, HypothesisTest) for each in self):
            return pd.DataFrame({self.name: [str(each) for each in self]}, index=self.index)
        rows = [(each.statistic, each.df, each.pvalue) for each in self]
        return pd.DataFrame(rows, self.index, ["statistic", "df", "p_value"]).round(4)
