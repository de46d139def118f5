"""What makes two values the same id, in ``fe()``, ``groups`` and ``C()``, in memory and on Dask.

Numbers are compared by value, dates by instant, text without its outer spaces, and tuples part by
part. The type that holds them does not matter. Blank text is missing.
"""

import datetime
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.io.stata import StataMissingValue

from qtreg._notes import Finding, Findings, Note, check
from qtreg._typing import IntArray
from qtreg.errors import DataError, DataWarning

Keys = NDArray[np.uint64]
# The kinds of value in a column, each with its place in a tuple if it stands in one.
Kinds = frozenset[tuple[tuple[int, ...], str]]

# Given the plain type instead, pandas swaps the process's warning filters to look it up.
OBJECT = np.dtype(object)
# From here on, float64 cannot tell neighbouring whole numbers apart.
LONG = 2**53
NO_KEY = np.uint64(0)

_ODD = np.uint64(0x9E3779B97F4A7C15)
_NUMERAL = re.compile(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?")
_CODE = re.compile(r"[^\W\d]+[-_ .]?\d+")
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_ANSWERS = {"yes": "yes/no", "no": "yes/no", "true": "true/false", "false": "true/false"}
_TEXT = {"text", "numeral", "code", *_ANSWERS.values()}
_DATES = {"date", "zoned date"}
# Kinds between which one id could stand twice, with what to say and to advise.
_CLASHES = (
    ({"number"}, {"numeral"}, "numbers and text, as in 7 and '7'", "pandas.to_numeric"),
    (_DATES, {"number", *_TEXT}, "dates and other values", "pandas.to_datetime"),
    ({"date"}, {"zoned date"}, "dates with and without a time zone", ".dt.tz_localize"),
    ({"long"}, {"rounded"}, "long integers and floats that have lost digits", "the type 'Int64'"),
)


class Ids(NamedTuple):
    """Each row's place among the distinct ``labels``, or -1 where it has none."""

    codes: IntArray
    labels: pd.Index


def read_ids(column: pd.Series, name: str, notes: list[Note]) -> Ids:
    """Read a whole column. Its labels come sorted, or in the order of a categorical."""
    ids, is_merged = _distinct(column, name)
    kinds = kinds_of(ids.labels)
    check_kinds(kinds, name, notes)
    if ids.labels.dtype != OBJECT:
        return ids
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    if are_answers(kinds):
        counts = Counter(map(fold, ids.labels))
        labels = [each.capitalize() if counts[fold(each)] > 1 else each for each in ids.labels]
        ids, is_respelt = _merged(ids.codes, labels)
        is_merged |= is_respelt
    if is_merged:
        notes.append(Note(f"Labels of {name!r} that differ only in case or spaces are merged."))
    if is_declared and (column.cat.ordered or not (is_merged and are_answers(kinds))):
        return ids
    return _sorted(ids, kinds)


def distinct_ids(column: pd.Series, name: str) -> Ids:
    """Read some rows of a column, in a way that does not depend on its other rows."""
    return _distinct(column, name)[0]


def _distinct(column: pd.Series, name: str) -> tuple[Ids, bool]:
    """Return the ids, and whether any two spellings of text were merged."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.cat.categories
        codes = column.cat.codes.to_numpy(dtype=np.intp)
        if categories.dtype.kind in "iufbmM":
            return Ids(codes, categories), False
        return _merged(codes, categories.tolist())
    if column.dtype.kind in "iufbmM":
        codes, typed = pd.factorize(column, sort=True)
        # A nullable column can hold NaN beside its own mark for a missing value.
        is_known = np.asarray(typed == typed, dtype=bool)
        places = np.append(np.where(is_known, np.cumsum(is_known) - 1, -1), -1)
        return Ids(places[codes], typed[is_known]), False
    return _merged(*factorize(column, name))


def factorize(column: pd.Series, name: str) -> tuple[IntArray, list[Any]]:
    """Return each row's place among the values as they are written, or -1, and those values."""
    if isinstance(column.dtype, pd.StringDtype | pd.CategoricalDtype):
        # This is far quicker than making a Python object for each row.
        codes, labels = column.array.factorize()
        return codes, list(labels.to_numpy(dtype=OBJECT))
    cells = column.to_numpy(dtype=OBJECT)
    try:
        codes, values = pd.factorize(cells)
    except TypeError:
        try:
            codes, values = pd.factorize(np.fromiter(map(_hashable, cells), OBJECT, len(cells)))
        except TypeError:
            raise DataError(
                f"Column {name!r} holds lists or the like. Give one value a row."
            ) from None
    return codes, values.tolist()


def crossed(columns: Sequence[Ids]) -> IntArray:
    """Number the combinations of several ids in the order of their labels, with -1 for missing."""
    codes = columns[0].codes
    for other in columns[1:]:
        known = (codes >= 0) & (other.codes >= 0)
        pairs = codes[known] * len(other.labels) + other.codes[known]
        codes = np.full(len(codes), -1)
        codes[known] = pd.factorize(pairs, sort=True)[0]
    return codes


def keys_of(columns: Iterable[tuple[Ids, bool]]) -> Keys:
    """Return a 64-bit key for each row's combination of ids, or ``NO_KEY`` if one is missing.

    Keys agree between partitions, and between fitted and new rows, without a list of all labels.
    Beside each column stands whether all of it holds answers, whose case is then ignored.
    """
    keys: Any = NO_KEY
    is_missing: Any = False
    for ids, is_answer in columns:
        labels = _index([fold(each) for each in ids.labels]) if is_answer else ids.labels
        own = np.append(pd.util.hash_array(_bits(labels) + _ODD), NO_KEY)
        keys = np.multiply(keys, _ODD) + own[ids.codes]
        is_missing = is_missing | (ids.codes < 0)
    return np.where(is_missing, NO_KEY, keys)


def locate(known: Sequence[pd.Index], columns: Sequence[Ids]) -> IntArray:
    """Return each row's place among some known combinations of labels, or -1 if it has none."""
    answers = [are_answers(kinds_of(labels)) for labels in known]
    listed = (Ids(np.arange(len(labels)), labels) for labels in known)
    keys = pd.Index(keys_of(zip(listed, answers, strict=True)))
    return np.asarray(keys.get_indexer(pd.Index(keys_of(zip(columns, answers, strict=True)))))


def kinds_of(labels: pd.Index) -> Kinds:
    """Return the kinds of some distinct labels. Those of several partitions can be united."""
    if labels.dtype.kind in "iufb" and len(labels):
        numbers = np.asarray(labels)
        return frozenset(kind for end in (numbers.min(), numbers.max()) for kind in _kinds(end))
    some = labels[:1] if labels.dtype.kind in "mM" else labels
    return frozenset(kind for label in some.tolist() for kind in _kinds(label))


def check_kinds(kinds: Kinds, name: str, notes: list[Note]) -> None:
    """Refuse a column in which one id may count as two. Warn if two may count as one."""
    for place in sorted({place for place, _ in kinds}):
        found = {kind for where, kind in kinds if where == place}
        for first, second, mixture, cure in _CLASHES:
            if found & first and found & second:
                raise DataError(
                    f"{name!r} mixes {mixture}, so that one id could count as two. Give all its "
                    f"rows one type, as with {cure}."
                )
        notes += doubtful_ids(found, name)


@check(DataWarning)
def doubtful_ids(found: set[str], name: str) -> Findings:
    """Warn of ids that may have lost digits, or that mix numbers and codes."""
    if "rounded" in found:
        yield Finding(
            f"{name!r} holds ids as floats that are too long to keep all their digits, so "
            "different ids may have merged.",
            "Read them from their source as text or as 'Int64'.",
        )
    if {"number", "code"} <= found:
        yield Finding(
            f"{name!r} mixes numbers and text, so an id that is written both ways, as in 7 "
            "and 'F7', counts as two.",
            "Give each one spelling, or if they all differ convert the column to text.",
        )


def are_answers(kinds: Kinds) -> bool:
    """Whether all labels are spellings of yes and no, or all of true and false."""
    return any(kinds == {((), pair)} for pair in _ANSWERS.values())


def fold(label: object) -> str:
    """Reduce a label to what is left when case and spacing are ignored."""
    return " ".join(str(label).split()).casefold()


def is_long(values: Collection[Any]) -> bool:
    """Whether any of the values is an integer that would lose digits as a float."""
    return any(isinstance(value, Integral | Decimal) and _is_beyond(value) for value in values)


def _is_beyond(number: Any) -> bool:
    return bool(number == number and not -LONG < number < LONG)


def _hashable(cell: Any) -> Any:
    """Stata's ., .a and so on are missing. Arrow and Parquet hand tuples back as lists or dicts."""
    if isinstance(cell, StataMissingValue):
        return None
    if isinstance(cell, list | np.ndarray | dict) and len(cell):
        return tuple(cell.values() if isinstance(cell, dict) else cell)
    return cell


def _meaning(label: Any) -> Any:
    """Return one value for all ways to hold an id, or None if it is missing."""
    if isinstance(label, str):
        return str(label).strip() or None
    if isinstance(label, tuple):
        parts = tuple(map(_meaning, label))
        return None if any(part is None for part in parts) else parts
    if label is None or label is pd.NA or label != label:
        return None
    if isinstance(label, datetime.date | np.datetime64):
        instant = pd.Timestamp(label)
        return instant if instant.tz is None else instant.tz_convert("UTC")
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(label)
    if isinstance(label, Real | Decimal | np.bool_):
        number: Any = label
        return int(number) if abs(number) != np.inf and number == int(number) else float(number)
    return label


def _kinds(label: Any, place: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], str]]:
    if isinstance(label, str):
        text = label.strip().casefold()
        if _NUMERAL.fullmatch(text):
            yield place, "numeral"
        else:
            yield place, "code" if _CODE.fullmatch(text) else _ANSWERS.get(text, "text")
    elif isinstance(label, tuple):
        for number, part in enumerate(label):
            yield from _kinds(part, (*place, number))
    elif isinstance(label, datetime.date | np.datetime64):
        yield place, "date" if getattr(label, "tzinfo", None) is None else "zoned date"
    elif isinstance(label, Real | Decimal | np.bool_):
        yield place, "number"
        if is_long([label]):
            yield place, "long"
        elif isinstance(label, float | np.floating) and np.spacing(abs(label)) > 1:
            yield place, "rounded"
    else:
        yield place, "other"


def _merged(codes: IntArray, labels: Sequence[Any]) -> tuple[Ids, bool]:
    """Keep the first label of each meaning, and say whether two spellings of text had one."""
    places: dict[Any, int] = {None: -1}
    kept: list[Any] = []
    moves = []
    is_merged = False
    for label in labels:
        if (meaning := _meaning(label)) not in places:
            places[meaning] = len(kept)
            kept.append(meaning if isinstance(label, str | tuple) else label)
        elif isinstance(meaning, str):
            is_merged = True
        moves.append(places[meaning])
    return Ids(np.array([*moves, -1], dtype=np.intp)[codes], _index(kept)), is_merged


def _sorted(ids: Ids, kinds: Kinds) -> Ids:
    meanings = list(map(fold if are_answers(kinds) else _meaning, ids.labels.tolist()))
    try:
        order = sorted(range(len(meanings)), key=meanings.__getitem__)
    except TypeError:
        order = sorted(range(len(meanings)), key=lambda place: str(meanings[place]))
    places = np.array(order, dtype=np.intp)
    return Ids(np.append(np.argsort(places), -1)[ids.codes], ids.labels.take(places))


def _index(labels: list[Any]) -> pd.Index:
    return pd.Index(labels, dtype=OBJECT, tupleize_cols=False)


def _bits(labels: pd.Index) -> Keys:
    """Return 64 bits that stand for each label's meaning."""
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        ticks = np.asarray(labels.array.view(np.dtype(np.int64)))
        return ticks.view(np.uint64) * np.uint64(_NANOSECONDS[labels.unit])
    if labels.dtype.kind in "iub":
        return np.asarray(labels).astype(np.uint64)
    if labels.dtype.kind == "f":
        values = np.asarray(labels, dtype=float)
        is_whole = (np.abs(values) < 2.0**63) & (values == np.floor(values))
        whole = np.where(is_whole, values, 0).astype(np.int64)
        return np.where(is_whole, whole.view(np.uint64), values.view(np.uint64))
    meanings = list(map(_meaning, labels.tolist()))
    bits = pd.util.hash_array(np.array(list(map(repr, meanings)), dtype=OBJECT), categorize=False)
    for place, meaning in enumerate(meanings):
        if isinstance(meaning, pd.Timestamp | pd.Timedelta):
            bits[place] = int(meaning.asm8.view(np.int64)) * _NANOSECONDS[meaning.unit] % 2**64
        elif isinstance(meaning, int) and -(2**63) <= meaning < 2**64:
            bits[place] = meaning % 2**64
        elif isinstance(meaning, float):
            bits[place] = np.float64(meaning).view(np.uint64)
    return bits
