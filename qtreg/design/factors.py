"""Evaluating a formula's factors one by one, so that a fault can name its term."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from qtreg._typing import BoolArray
from qtreg.design.cleaning import check_finite, is_categorical
from qtreg.design.formula import Terms, factors_of, is_lookup
from qtreg.errors import DataError, FormulaError, QtregError

MAX_COLUMNS = 2_000
MAX_CELLS = 500_000_000
_BASIS_SIZE = re.compile(
    r"\b(?:bs|cr|cc|cs|poly)\([^()]*?,\s*(?:(?:df|degree)\s*=\s*)?(\d+)\s*[,)]"
)


@dataclass(frozen=True)
class Evaluated:
    """What a factor's values say about the design, before the design is allocated."""

    missing: BoolArray
    width: int
    levels: frozenset[object] | None = None


@contextmanager
def explained(what: str) -> Iterator[None]:
    """Turn whatever a formula's own code raises into a ``FormulaError``, and mute its warnings.

    The warnings concern NaN and infinite values, which are reported by term afterwards.
    """
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except QtregError:
        raise
    except Exception as error:
        reason = str(error).split("\n")[0]
        raise FormulaError(
            f"Cannot evaluate {what} ({type(error).__name__}: {reason}). "
            "Correct the term, or compute it as a column of the data."
        ) from error


def evaluate(
    terms: Terms, frame: pd.DataFrame, context: Mapping[str, Any], state: dict[str, Any]
) -> dict[str, Evaluated]:
    """Evaluate each factor. Stateful transforms learn into ``state``, or reuse what it holds."""
    found = {}
    for factor in factors_of(terms):
        with explained(f"the term {factor.expr!r}"):
            found[factor.expr] = _describe(factor, _values(factor, frame, context, state), frame)
    return found


def check_size(terms: Terms, factors: Mapping[str, Evaluated], rows: int) -> None:
    """Refuse a design that is too large, naming its widest term."""
    widths = {
        str(term): math.prod(factors[f.expr].width for f in factors_of([term])) for term in terms
    }
    total = sum(widths.values())
    if total > MAX_COLUMNS or total * rows > MAX_CELLS:
        widest = max(widths, key=lambda term: widths[term])
        raise DataError(
            f"The design would have {rows:,} rows and about {total:,} columns, {widths[widest]:,} "
            f"of them from {widest!r}. The limit is {MAX_COLUMNS:,} columns and {MAX_CELLS:,} "
            "cells. Use fewer categories, interactions or rows."
        )


def _values(
    factor: Factor, frame: pd.DataFrame, context: Mapping[str, Any], state: dict[str, Any]
) -> Any:
    if is_lookup(factor):
        return frame[factor.expr]
    if any(int(size) > MAX_COLUMNS for size in _BASIS_SIZE.findall(factor.expr)):
        raise DataError(f"{factor.expr!r} exceeds the limit of {MAX_COLUMNS:,} columns. Use fewer.")
    names = LayeredMapping(
        LayeredMapping({name: frame[name] for name in frame.columns}, name="data"),
        LayeredMapping(context, name="context"),
        LayeredMapping(TRANSFORMS, name="transforms"),
    )
    return stateful_eval(factor.expr, names, {factor.expr: {}}, state, ModelSpec(formula=[]))


def _describe(factor: Factor, values: Any, frame: pd.DataFrame) -> Evaluated:
    kind = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict):
        values = np.column_stack([v for key, v in values.items() if not str(key).startswith("__")])
    if np.shape(values)[:1] != (len(frame),):
        raise FormulaError(
            f"The term {factor.expr!r} does not give one value for each of the {len(frame):,} "
            "rows. Correct it, or compute it as a column of the data."
        )
    if np.ndim(values) == 1:
        column = values if isinstance(values, pd.Series) else pd.Series(values)
        if kind is Factor.Kind.CATEGORICAL or is_categorical(column) or column.dtype.kind in "OUS":
            levels = frozenset(column.dropna().unique())
            return Evaluated(column.isna().to_numpy(), len(levels), levels)
    numbers = np.asarray(values, dtype=float).reshape(len(frame), -1)
    if np.isfinite(numbers).all():
        return Evaluated(np.zeros(len(frame), dtype=bool), numbers.shape[1])
    check_finite(numbers, factor.expr)
    return Evaluated(np.isnan(numbers).any(axis=1), numbers.shape[1])
