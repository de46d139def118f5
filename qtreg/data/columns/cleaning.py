"""One column as researchers hold it, turned into numbers or into clean categories."""

import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from qtreg._notes import Advice, Cure, Finding, Findings, Note, check
from qtreg._options import count_of, list_names
from qtreg._typing import FloatArray
from qtreg.data.columns.ids import LONG, OBJECT, factorize, fold, is_long, read_ids
from qtreg.errors import DataError, DataWarning

# So many distinct values, evenly spread, decide whether a column of text holds numbers.
_GLANCE = 2_000
# Sorting more labels than this takes seconds, only for the design to be refused as too large.
_HOPELESS = 50_000
# Digits with the separators, currency signs and units that stop them being read as numbers.
NUMBER_LIKE = re.compile(
    r"[-+\u2212(]?\s*[$€£¥]?\s*[-+\u2212]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£¥)]?"
)
_NULLABLE = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)
MISSING_MARKS = {"", ".", "-", "?", "na", "n/a", "nan", "#n/a", "null", "none"}


def clean(
    column: pd.Series,
    name: str,
    notes: list[Note],
    *,
    categorical: bool = False,
    dummies: bool = False,
) -> pd.Series:
    """Return the column with a fresh index, as float64 or as a pandas categorical.

    With ``categorical`` the user asked for categories, so text is never read as numbers.
    ``dummies`` says that each label would become a column.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _as_categories(column, name, notes)
    if types.is_complex_dtype(dtype):
        raise DataError(f"Column {name!r} holds complex numbers. Use its real part.")
    if categorical and types.is_numeric_dtype(dtype) and _outgrows_floats(column):
        return _as_categories(column, name, notes)
    if types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype):
        return pd.Series(to_floats(column), copy=False)
    if dtype.kind in "mM" and not categorical:
        raise DataError(
            f"Column {name!r} holds dates or durations. Convert it to a number, such as a count "
            f"of days, or write C({name}) for one dummy each."
        )
    codes, values = factorize(column, name)
    long_codes = categorical and is_long(values)
    if not long_codes and all(isinstance(value, Real | Decimal | np.bool_) for value in values):
        return pd.Series(np.array([*map(float, values), np.nan])[codes])
    if not categorical:
        if isinstance(values[0], tuple) and not any(isinstance(part, str) for part in values[0]):
            raise DataError(
                f"Column {name!r} holds lists or the like. Give one value a row, or write "
                f"C({name}) if they are ids."
            )
        numbers = _read_numbers(values, name, notes)
        if numbers is not None:
            return pd.Series(numbers[codes])
    if dummies and len(values) > _HOPELESS:
        raise DataError(
            f"Column {name!r} is text with {len(values):,} distinct values, such as "
            f"{list_names(values[:3])}, far too many for dummies. Convert it to numbers."
        )
    # Each distinct value is read once.
    distinct = pd.Series(np.fromiter(values, OBJECT, len(values)), dtype=OBJECT)
    labels: Any = _as_categories(distinct, name, notes).array
    return pd.Series(labels.take(codes, allow_fill=True))


def as_numbers(column: pd.Series, name: str, notes: list[Note]) -> FloatArray:
    """Return a column that can only be numeric, with NaN where it is missing."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.to_numpy(dtype=float)
    cleaned = clean(column, name, notes)
    if is_categorical(cleaned):
        cleaned = cleaned.cat.remove_unused_categories()
        levels = list(cleaned.cat.categories)
        if not all(isinstance(level, Real | np.bool_) for level in levels):
            labels = [level for level in levels if not isinstance(level, Real | np.bool_)]
            raise DataError(
                f"{name!r} must be numeric, but holds {tally_labels(cleaned.array, labels)}. "
                "Convert it to numbers, with NaN for labels that stand for a missing value."
            )
        return np.array([*levels, np.nan], dtype=float)[cleaned.cat.codes]
    return cleaned.to_numpy()


def to_floats(column: pd.Series) -> FloatArray:
    """Convert numbers of any type, with NaN where they are missing."""
    if isinstance(column.array, _NULLABLE):
        numbers = unmasked(column.array).astype(float)
        numbers[column.array.isna()] = np.nan
        return numbers
    return column.to_numpy(dtype=np.dtype(float), na_value=np.nan)


def unmasked(array: Any) -> np.ndarray:
    """Return a nullable array in its plain type, with zero where it is missing."""
    plain = array.dtype.numpy_dtype
    filled = array.fillna(plain.type(0))
    # to_numpy swaps the process's warning filters, so pandas' private way is tried first.
    values = getattr(filled, "_values_for_argsort", lambda: None)()
    is_plain = isinstance(values, np.ndarray) and values.dtype == plain
    return np.asarray(values if is_plain else filled.to_numpy(plain))


def in_unit_of(model: Any, column: pd.Series) -> pd.Series:
    """Return dates or durations in another array's unit, which a term may count in."""
    unit = getattr(model, "unit", None)
    return column.dt.as_unit(unit) if unit and column.dtype.kind in "mM" else column


def is_answer(labels: Sequence[object]) -> bool:
    """Whether the labels are spellings of yes and no, or of true and false."""
    pairs = ("yes", "no", ""), ("true", "false", "")
    return any(all(fold(label) in pair for label in labels) for pair in pairs)


def is_categorical(column: pd.Series) -> bool:
    """Whether a cleaned column holds categories."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def tally_labels(column: pd.Categorical, labels: Sequence[object] | None = None) -> str:
    """List some labels, or else all that occur, with their counts and the rarest first."""
    counts = count_labels(column)
    chosen = sorted(counts if labels is None else labels, key=counts.__getitem__)
    shown = ", ".join(f"{str(label)!r} ({count_of(counts[label], 'row')})" for label in chosen[:6])
    return shown + (f" and {len(chosen) - 6:,} more" if len(chosen) > 6 else "")


def count_labels(column: pd.Categorical) -> dict[Any, int]:
    """Count the rows of each label that occurs."""
    counts = np.bincount(column.codes[column.codes >= 0], minlength=len(column.categories))
    pairs = zip(column.categories.tolist(), counts.tolist(), strict=True)
    return {label: count for label, count in pairs if count}


def check_finite(values: FloatArray, name: str) -> None:
    """Refuse infinite values."""
    infinite = int(np.isinf(values).sum())
    if infinite:
        raise DataError(
            f"{name!r} has infinite values in {infinite:,} of {len(values):,} rows. Drop those "
            "rows or set the values to NaN; log(0) and division by zero are the usual causes."
        )


def _outgrows_floats(column: pd.Series) -> bool:
    """Whether some numbers are too long for floats to tell them from their neighbours."""
    limit = 2**24 if column.dtype == np.float32 else LONG
    return bool((np.abs(to_floats(column)) >= limit).any())


def _as_categories(column: pd.Series, name: str, notes: list[Note]) -> pd.Series:
    codes, labels = read_ids(column, name, notes)
    categories = pd.Index(labels.tolist(), dtype=OBJECT, tupleize_cols=False)
    ordered = is_categorical(column) and column.cat.ordered
    return pd.Series(pd.Categorical.from_codes(codes, categories, ordered=ordered))


def _read_numbers(values: list[object], name: str, notes: list[Note]) -> FloatArray | None:
    """Read text that is plainly numeric, refuse text that is nearly so, and pass on labels."""
    some = [str(value).strip() for value in values[:: len(values) // _GLANCE + 1]]
    informative = [text for text in some if text.casefold() not in MISSING_MARKS]
    if 2 * sum(bool(NUMBER_LIKE.fullmatch(text)) for text in informative) <= len(informative):
        return None
    _check_readable(some, name)
    texts = [str(value).strip() for value in values]
    _check_readable(texts, name)
    notes += numbers_as_text(name)
    return np.append([float(text or "nan") for text in texts], np.nan)


@check(DataWarning)
def numbers_as_text(name: str) -> Findings:
    """Warn that a column of text is read as numbers."""
    yield Finding(
        f"Column {name!r} holds numbers as text and is read as numbers.",
        Advice(
            "If they are codes for categories, {cures}.", Cure(f"write C({name})", rebuilds=True)
        ),
    )


def _check_readable(texts: list[str], name: str) -> None:
    numbers = pd.to_numeric(pd.Series(texts, dtype=OBJECT), errors="coerce").to_numpy(dtype=float)
    unread = [
        text
        for text, number in zip(texts, numbers, strict=True)
        if (text and np.isnan(number)) or re.match(r"0\d", text)
    ]
    if unread:
        raise DataError(
            f"Column {name!r} holds numbers as text, such as {list_names(unread[:3])}. Convert it "
            "with pandas.to_numeric, or read the file with thousands=, decimal= or na_values=. "
            f"If the values are codes for categories, write C({name})."
        )
