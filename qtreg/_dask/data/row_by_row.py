"""Proving that a term's value in one row does not depend on the other rows.

The term is run without data, on stand-ins for its columns. These allow only steps that are known
to work row by row, also inside the user's own functions.
"""

import ast
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin

from qtreg.data.formulas.expression import HOOKS, compile_steps, read_expression
from qtreg.data.terms.missing import SEES_NEIGHBOURS
from qtreg.data.terms.transforms import PROVIDED, names_for

_ARITHMETIC = ("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow")
_METHODS = {
    *_ARITHMETIC,
    *(f"r{name}" for name in _ARITHMETIC),
    *("subtract", "multiply", "divide", "eq", "ne", "lt", "le", "gt", "ge", "between", "abs"),
    *("round", "clip", "where", "mask", "fillna", "combine_first", "isna", "isnull", "notna"),
    *("notnull", "astype", "copy", "to_numpy", "rename", "case_when"),
}
# These look each value up in a table, or hand it to a function.
_LOOK_UPS = ("map", "apply", "isin", "replace")
_NUMPY = (np.where, np.select, np.clip, np.round, np.around, np.nan_to_num, np.isclose, np.sinc)
_NUMPY_MORE = (np.zeros_like, np.ones_like, np.full_like, np.column_stack, np.copy)
# Functions whose first argument may be a column, and whose others are fixed.
_OF_ONE_COLUMN = (
    *(np.isin, np.digitize, np.interp, np.asarray, np.array, pd.Series),
    *(pd.isna, pd.notna, pd.to_numeric, pd.to_datetime, pd.to_timedelta),
)
_OF_A_LAW = ("pdf", "logpdf", "pmf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf")
_ACROSS_ROWS = ("cat", "get_dummies", "extractall", "freq", "codes", "categories")


class ReadsOtherRowsError(Exception):
    """A step is not known to work row by row. The text says why."""


def why_not_row_by_row(
    code: str, columns: Collection[str], context: Mapping[str, Any]
) -> str | None:
    """Return the reason that a factor cannot be evaluated on each partition, if there is one."""
    expression = read_expression(code)
    if expression.calls & SEES_NEIGHBOURS:
        return "it reads neighbouring rows, which may lie in another"
    if "groupby" in expression.calls:
        return "a group's rows may lie in several"
    names = names_for(code, {name: _Column(is_given=True) for name in columns}, context)
    for function in (node for node in ast.walk(expression.tree) if isinstance(node, ast.Lambda)):
        read = (names.get(node.id) for node in ast.walk(function) if isinstance(node, ast.Name))
        if any(isinstance(value, _Column) for value in read):
            return "its value in one row depends on the other rows, since a lambda reads a column"
    try:
        value = eval(compile_steps(code), {**names, HOOKS: _TrialHooks()})
    except ReadsOtherRowsError as error:
        return str(error)
    except Exception as error:
        return f"it is not known to work row by row ({type(error).__name__}: {error})"
    return None if _has_column(value) else "it is not made from the columns of the data"


def _refuse(step: str) -> NoReturn:
    raise ReadsOtherRowsError(f"{step} may give one row a value that depends on the other rows")


def _has_column(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return any(map(_has_column, value.values() if isinstance(value, dict) else value))
    return isinstance(value, _Column)


def _row_by_row(*args: Any, **named: Any) -> "_Column":
    """Stand in for a step that combines the values of one row."""
    for value in (*args, *named.values()):
        if isinstance(value, pd.Series | pd.DataFrame | np.ndarray) and value.size > 1:
            raise ReadsOtherRowsError("it uses a vector of yours, which is not a column")
        if inspect.isfunction(value):
            # As in x.where(lambda values: values > 0).
            value(_Column())
    if named.keys() & {"method", "limit"}:
        _refuse("filling with method= or limit=")
    return _Column()


def _of_one_column(step: str, *fixed: Any, **named: Any) -> "_Column":
    if _has_column([fixed, named]) or named.keys() & {"method", "limit", "by_row"}:
        _refuse(step)
    return _Column()


class _Column(NDArrayOperatorsMixin):
    """Stands for a column of the data, if it ``is_given``, or for a result of row-by-row steps."""

    def __init__(self, is_given: bool = False) -> None:
        self._is_given = is_given

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **named: Any) -> Any:
        if method != "__call__" or ufunc.signature:
            _refuse(f"{ufunc.__name__}.{method}()")
        result = _row_by_row(*inputs, **named)
        return result if ufunc.nout == 1 else (result,) * ufunc.nout

    def __array_function__(self, function: Any, types: Any, args: Any, named: Any) -> Any:
        step = f"np.{function.__name__}()"
        if function in _OF_ONE_COLUMN:
            return _of_one_column(step, *args[1:], **named)
        if function not in _NUMPY + _NUMPY_MORE or (function is np.where and len(args) < 3):
            _refuse(step)
        return _row_by_row(*args, **named)

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS:
            return _row_by_row
        if name in _LOOK_UPS:
            return lambda *args, **named: self._look_up(name, *args, **named)
        if name in ("values", "array"):
            return _Column()
        if name in ("str", "dt"):
            return _Accessor(name)
        if name == "cat" and self._is_given:
            # The categories of a column of the data are those of all partitions.
            return _Accessor(name)
        if name == "pipe":
            return lambda function, *args, **named: function(self, *args, **named)
        if not hasattr(pd.Series, name) or name.startswith("_"):
            raise AttributeError(f"a column has no attribute {name!r}")
        _refuse(f".{name}")

    def _look_up(self, name: str, *args: Any, **named: Any) -> "_Column":
        if name == "apply" and not callable(args[0] if args else named["func"]):
            _refuse(".apply() of a name")
        return _of_one_column(f".{name}()", *args, **named)

    def _whole(self, *args: Any, **named: Any) -> NoReturn:
        _refuse("a function that takes the whole column")

    __array__ = __len__ = __iter__ = __getitem__ = __contains__ = __bool__ = __float__ = _whole

    def __round__(self, digits: int = 0) -> "_Column":
        return _Column()


class _Accessor:
    """Stands for ``.str``, ``.dt`` or ``.cat``."""

    def __init__(self, kind: str) -> None:
        self._kind = kind

    def __getattr__(self, name: str) -> Any:
        if name in _ACROSS_ROWS and self._kind != "cat":
            _refuse(f".{self._kind}.{name}")
        if self._kind == "cat" and name != "codes":
            _refuse(f".cat.{name}")
        return _Field()

    def __getitem__(self, key: Any) -> _Column:
        return _Column()


class _Field(_Column):
    """A field of each value, such as ``.dt.year``, or a method, such as ``.str.lower``."""

    def __call__(self, *args: Any, **named: Any) -> _Column:
        return _Column()


class _TrialHooks:
    """Makes the steps on stand-ins, and vouches for functions that would not accept one."""

    def operate(self, step: str, operator: Callable[..., Any], *operands: Any) -> Any:
        if step == "Subscript" and isinstance(operands[0], np.ndarray) and _has_column(operands):
            return _Column()
        return operator(*operands)

    def attribute(self, step: str, get: Callable[[Any], Any], owner: Any) -> Any:
        return get(owner)

    def method(
        self, step: str, place: Any, get: Any, owner: Any, /, *args: Any, **named: Any
    ) -> Any:
        return self.call(step, place, get(owner), *args, **named)

    def call(self, step: str, place: Any, function: Any, /, *args: Any, **named: Any) -> Any:
        if not _has_column(args[:1]):
            return function(*args, **named)
        is_stateful = getattr(function, "__is_stateful_transform__", False)
        has_bins = function is pd.cut and np.iterable(args[1] if args[1:] else named.get("bins"))
        known = (PROVIDED["C"], PROVIDED["hashed"], *_OF_ONE_COLUMN)
        if is_stateful or has_bins or any(function is each for each in known):
            return _of_one_column(f"{step}()", *args[1:], **named)
        library = type(getattr(function, "__self__", None)).__module__
        if isinstance(function, np.vectorize) or (step in _OF_A_LAW and "scipy.stats" in library):
            return _row_by_row(*args, **named)
        return function(*args, **named)
