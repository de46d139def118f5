"""The names in a formula that are not columns: the caller's own, and formulaic's transforms."""

import builtins
import re
import traceback
import unicodedata
from collections import ChainMap
from collections.abc import Mapping
from itertools import islice
from numbers import Integral
from types import FrameType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from scipy import sparse

from qtreg._options import suggest
from qtreg.data.columns.frames import (
    align,
    align_rows,
    column_of,
    exactly,
    has_column,
    is_foreign,
    to_array,
)
from qtreg.data.formulas.parts import Terms, factor_names, factors_of, is_lookup, only_groups
from qtreg.data.terms.transforms import PROVIDED
from qtreg.errors import DataError, FormulaError, OptionError

_ROW_HOLDERS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.Categorical, list)
_EDITABLE = (*_ROW_HOLDERS, dict, set)
_ELSEWHERE = {"factor": "C", "ln": "log", "sqrt": "np.sqrt", "ns": "cr", "i": "C"}


class CallerNames(dict[str, Any]):
    """The caller's variables and functions that a formula uses. Lambdas and modules pickle too."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (cloudpickle.dumps(dict(self)),)


def _restore(payload: bytes) -> CallerNames:
    return CallerNames(cloudpickle.loads(payload))


def caller_scope(caller: FrameType, eval_env: Any) -> Mapping[str, Any]:
    """Return the variables that a formula may use, given the frame that passed it."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):
        # That of patsy's EvalEnvironment looks names up as a mapping does, but cannot list them.
        return eval_env.namespace
    depth = 0 if eval_env is None else eval_env
    if isinstance(depth, bool) or not isinstance(depth, Integral) or int(depth) < -1:
        raise OptionError(
            "eval_env must be a dict of variables, a patsy EvalEnvironment, the depth of a "
            f"calling function, or -1 for no variables, not {eval_env!r}."
        )
    frames = [frame for frame, _ in islice(traceback.walk_stack(caller), int(depth) + 1)]
    if int(depth) > len(frames):
        raise OptionError(
            f"eval_env={depth} lies beyond the outermost caller. Pass a dict of the variables."
        )
    # statsmodels counts the caller as 1, though its manual says 0. Code for either count works.
    chosen = frames[max(int(depth) - 1, 0) :]
    return ChainMap(*(each for frame in chosen for each in (dict(frame.f_locals), frame.f_globals)))


def borrow(
    terms: Terms, data: pd.DataFrame, scope: Mapping[str, Any]
) -> tuple[pd.DataFrame, CallerNames]:
    """Return the data with the caller's vectors as further columns, and the other names needed."""
    borrowed = CallerNames()
    vectors = {}
    for factor in factors_of(terms):
        for name in factor_names(factor):
            if has_column(data, name):
                continue
            value = scope.get(name)
            value = to_array(value) if sparse.issparse(value) else value
            if is_foreign(value) and np.shape(column := exactly(value)) == (len(data),):
                value = pd.Series(column, data.index)
            if isinstance(value, _ROW_HOLDERS) and (
                is_lookup(factor) or has_rows(value, len(data))
            ):
                if np.ndim(value) == 2:
                    borrowed[name] = align_rows(value, data.index, repr(name))
                else:
                    vectors[name] = align(value, data.index, len(data), repr(name)).array.copy()
            elif name in scope and not is_lookup(factor) and not _is_imported_twin(name, value):
                borrowed[name] = value.copy() if isinstance(value, _EDITABLE) else value
            elif is_lookup(factor) or not _is_provided(name) or only_groups(factor, name):
                # What groups the rows must be a column, though Python has a function id too.
                _refuse_name(name, factor, data)
        for name in factor_names(factor, called=True):
            # A caller's number named C or scale must not hide the transform.
            if callable(scope.get(name)) and not _is_imported_twin(name, scope[name]):
                borrowed[name] = scope[name]
            elif not _is_provided(name):
                cure = f"Write {_ELSEWHERE[name]}(...)." if name in _ELSEWHERE else None
                if name == "fe":
                    raise FormulaError(
                        "fe() must be a term of its own among the controls of a model's formula, "
                        "outside any brackets. Elsewhere write C(...)."
                    )
                raise FormulaError(
                    f"The formula calls {name!r}, which is not defined. "
                    f"{cure or suggest(name, PROVIDED)}"
                )
    if vectors:
        data = data.copy(deep=False)
        for name, vector in vectors.items():
            data[name] = vector
    return data, borrowed


def has_rows(value: Any, size: int) -> bool:
    """Whether a caller's variable holds one entry for each row."""
    if isinstance(value, list):
        return len(value) == size and np.isscalar(value[0])
    return isinstance(value, _ROW_HOLDERS) and np.shape(value)[:1] == (size,)


def _refuse_name(name: str, factor: Factor, data: pd.DataFrame) -> None:
    """Say that a name is unknown, and how to write what was probably meant."""
    for column in map(str, data.columns):
        # Python cuts a name at a dot, and respells some letters, such as the micro sign.
        spelt = unicodedata.normalize("NFKC", column)
        if not is_lookup(factor) and spelt.split(".")[0] == name and spelt in factor.expr:
            raise DataError(
                f"Inside {factor.expr!r}, write the column {column!r} as Q({column!r})."
            )
    if (stata := re.fullmatch(r"i\.(\w+)", name)) and has_column(data, stata[1]):
        raise DataError(f"{name!r} is not a column of the data. For dummies write C({stata[1]}).")
    if "." in name and has_column(data, name.split(".")[0]):
        raise DataError(f"{name!r} is not a column of the data. For an attribute write I({name}).")
    column_of(data, name)


def _is_provided(name: str) -> bool:
    return name in PROVIDED or hasattr(builtins, name)


def _is_imported_twin(name: str, value: Any) -> bool:
    """Whether the caller imported patsy's or formulaic's version of a transform. Ours is used."""
    package = str(getattr(value, "__module__", "")).partition(".")[0]
    return name in PROVIDED and package in ("patsy", "formulaic")
