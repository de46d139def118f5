"""Evaluating each of a formula's factors once, on all rows, and finding the rows that lack one.

As in statsmodels, rows are dropped afterwards, so no term depends on what the others drop.
"""

import copy
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from qtreg._typing import BoolArray
from qtreg.data.columns.cleaning import check_finite, to_floats
from qtreg.data.columns.ids import OBJECT
from qtreg.data.formulas.parts import Terms, factor_names, factors_of, is_lookup
from qtreg.data.memory import check_capacity, enough_memory
from qtreg.data.terms import transforms
from qtreg.data.terms.missing import as_floats
from qtreg.data.terms.variables import Variables
from qtreg.errors import DataError, FormulaError, QtregError

_INTERNAL_NAME = re.compile(r"\bFactorValues\b|\b_qtreg_\w+|\b_[A-Z]\w+")
Factors = dict[str, "Evaluated"]
# Where each named column or term is missing. Two entries may share a name.
Gaps = list[tuple[str, BoolArray]]


@dataclass(frozen=True, eq=False)
class Evaluated:
    """A factor's values, before any dummies are made of them.

    Attributes
    ----------
    values
        A categorical, a vector of floats, or a matrix of floats with the column ``names``.
    metadata
        What the transform told formulaic, such as the contrasts of ``C``.
    state
        What stateful transforms learnt, such as the mean in ``center``.
    """

    values: Any
    names: tuple[Any, ...] = ()
    metadata: Any = None
    state: transforms.State | None = None

    @property
    def is_categorical(self) -> bool:
        """Whether the values are levels."""
        return isinstance(self.values, pd.Categorical)

    @property
    def is_plain(self) -> bool:
        """Whether the values are one column of numbers."""
        return not self.is_categorical and self.values.ndim == 1

    @property
    def levels(self) -> list[Any]:
        """The levels that occur."""
        categories = self.values.categories
        counts = np.bincount(self.values.codes.astype(np.intp) + 1, minlength=len(categories) + 1)
        return categories[counts[1:] > 0].tolist()

    def rows(self, which: Any) -> Self:
        """Return the values at some rows."""
        return replace(self, values=self.values[which])

    def missing(self) -> BoolArray | None:
        """Return the rows without a value, or None if there are none."""
        gaps = self.values.isna() if self.is_categorical else np.isnan(self.values)
        if not gaps.any():
            return None
        return gaps if gaps.ndim == 1 else gaps.any(axis=1)

    def check_finite(self, name: str) -> None:
        """Refuse infinite values."""
        if not self.is_categorical and np.isinf(self.values).any():
            check_finite(self.values if self.is_plain else np.abs(self.values).max(axis=1), name)


@contextmanager
def explained(what: str) -> Iterator[None]:
    """Turn whatever a formula's own code raises into one of our errors.

    NumPy is kept from warning of NaN and infinite values, which are reported by term afterwards.
    """
    try:
        with enough_memory(what), np.errstate(all="ignore"):
            yield
    except QtregError:
        raise
    except Exception as error:
        kind = next(each for each in type(error).__mro__ if each.__module__ == "builtins")
        reason = _INTERNAL_NAME.sub("term", str(error).split("\n")[0][:300])
        cure = "Write a power as x**2." if "xor" in reason else None
        raise FormulaError(
            f"Cannot evaluate {what} ({kind.__name__}: {reason}). "
            f"{cure or 'Correct the term, or compute it as a column of the data.'}"
        ) from error


def evaluate(factor: Factor, variables: Variables, state: transforms.State) -> Evaluated:
    """Evaluate a factor. Stateful transforms learn into ``state``, or reuse what it holds."""
    code = factor.expr
    size = variables.size
    if is_lookup(factor) and code in variables.columns:
        return Evaluated(variables.columns[code])
    with explained(f"the term {code!r}"):
        if is_lookup(factor):
            return _read(variables.context[code], code, size)
        columns = variables.seen_by(factor)
        try:
            found = _read(transforms.run(code, columns, variables.context, state), code, size)
        except (ValueError, TypeError, AttributeError):
            # A partition or some new rows may have no value from which a step could tell the type.
            if not any(column.isna().all() for column in columns.values()):
                raise
            found = Evaluated(np.full(size, np.nan))
    return replace(found, state=state)


def check_size(terms: Terms, found: Mapping[str, Evaluated], rows: int) -> None:
    """Refuse a design that is too large, naming its widest term."""
    # Coding a product takes time for each subset of its categories, also those with one level.
    sizes = {
        code: max(len(factor.levels), 2) if factor.is_categorical else len(factor.names) or 1
        for code, factor in found.items()
    }
    widths = [math.prod(sizes[factor.expr] for factor in term.factors) for term in terms]
    if widths:
        widest = terms[widths.index(max(widths))]
        check_capacity(rows, sum(widths), detail=f", {max(widths):,} of them from {str(widest)!r}")


def _read(result: Any, code: str, rows: int) -> Evaluated:
    """Bring whatever a transform returned into one of three forms."""
    metadata = getattr(result, "__formulaic_metadata__", None)
    values = getattr(result, "__wrapped__", result)
    names = getattr(metadata, "column_names", ())
    if isinstance(values, dict | pd.DataFrame):
        names = tuple(key for key in values if not str(key).startswith("__"))
        values = np.column_stack([as_floats(values[key]) for key in names])
    is_dummies = getattr(metadata, "kind", None) is Factor.Kind.CATEGORICAL
    if np.shape(values)[:1] != (rows,) or np.ndim(values) > (1 if is_dummies else 2):
        raise FormulaError(
            f"The term {code!r} does not give one value for each of the {rows:,} rows. "
            "Correct it, or compute it as a column of the data."
        )
    if np.ndim(values) == 2:
        matrix = _floats(np.asarray(values), code)
        return Evaluated(matrix, tuple(names or range(matrix.shape[1])), metadata)
    column = pd.Series(values).infer_objects()
    if is_dummies or column.dtype.kind in "OUS":
        return Evaluated(_categories(column), (), metadata)
    return Evaluated(_floats(column, code))


def _categories(column: pd.Series) -> pd.Categorical:
    if isinstance(column.array, pd.arrays.BooleanArray | pd.arrays.IntegerArray):
        codes, present = pd.factorize(column.array, sort=True)
        return pd.Categorical.from_codes(codes, pd.Index(list(present)))
    if not isinstance(column.dtype, pd.StringDtype) and column.dtype != OBJECT:
        return pd.Categorical(column)
    # Left to infer the type of text, pandas would swap the warning filters.
    codes, labels = pd.factorize(column.to_numpy(dtype=OBJECT), sort=True)
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=OBJECT, tupleize_cols=False))


def _floats(values: Any, code: str) -> np.ndarray:
    if values.dtype.kind in "cmM":
        raise DataError(
            f"The term {code!r} gives {values.dtype} values. Convert them to real numbers; "
            "for a duration, add .dt.days."
        )
    if isinstance(values, pd.Series):
        return to_floats(values)
    return values.astype(float)


def evaluate_all(
    terms: Terms, variables: Variables, states: Mapping[str, Any] | None = None
) -> Factors:
    """Return each factor's values. Stateful transforms use ``states``, or else learn."""
    found = {}
    columns = 0
    for factor in factors_of(terms):
        state = copy.deepcopy(states[factor.expr]) if states else {}
        found[factor.expr] = evaluate(factor, variables, state)
        if names := found[factor.expr].names:
            # Many bases, each within the limits, are stopped before all are made.
            columns += len(names)
            check_capacity(variables.size, columns)
    return found


def find_gaps(terms: Terms, variables: Variables, found: Factors) -> tuple[Gaps, Gaps]:
    """Return where factors are missing because a column is, and where they are undefined."""
    of_columns = []
    undefined = []
    for factor in factors_of(terms):
        if (missing := found[factor.expr].missing()) is None:
            continue
        unexplained = missing
        for name in filter(variables.columns.__contains__, factor_names(factor)):
            gap = missing & np.asarray(pd.isna(variables.columns[name]))
            of_columns.append((name, gap))
            unexplained = unexplained & ~gap
        undefined.append((factor.expr, unexplained))
    return of_columns, undefined


def complete_rows(found: Factors, wanted: BoolArray) -> BoolArray:
    """Return those of the rows that have every factor."""
    gaps = [gap for factor in found.values() if (gap := factor.missing()) is not None]
    return wanted & ~np.logical_or.reduce(gaps) if gaps else wanted


def at_rows(found: Factors, keep: BoolArray) -> Factors:
    """Return the factors at the rows that are used, where none may be infinite."""
    if not keep.all():
        found = {code: factor.rows(keep) for code, factor in found.items()}
    for code, factor in found.items():
        factor.check_finite(code)
    return found
