"""Running a factor's code with formulaic's transforms, and with our own ``C``.

formulaic's encoder of categories goes through ``astype("category")``, in which pandas swaps the
process's warning filters. That is not safe beside other threads, so only its contrasts are used.
"""

import builtins
import functools
import inspect
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
from pandas.api.typing import SeriesGroupBy

from qtreg._options import count_of
from qtreg._typing import FloatArray
from qtreg.data.formulas.expression import APPLIERS, HOOKS, compile_steps, read_expression
from qtreg.data.memory import check_capacity
from qtreg.data.terms import missing
from qtreg.errors import DataError, FormulaError

# What the stateful transforms of one factor have learnt, by their place in its code.
State = dict[int, dict[str, Any]]


@dataclass(frozen=True, eq=False)
class ContrastChoice:
    """The contrasts and the order of levels that a term asks for. None means the default."""

    contrasts: Any = None
    levels: Any = None

    def table(self, code: str, present: list[Any], reduced: bool) -> tuple[list[str], FloatArray]:
        """Return the columns' names, and a row of their values for each level present."""
        levels = present if self.levels is None else self._listed(code, present)
        if reduced and len(levels) == 1:
            return [], np.empty((1, 0))
        contrasts = TreatmentContrasts if self.contrasts is None else self.contrasts
        if isinstance(contrasts, type) and issubclass(contrasts, Contrasts):
            contrasts = contrasts()
        if not isinstance(contrasts, Contrasts):
            contrasts = CustomContrasts(contrasts)
        if isinstance(contrasts, TreatmentContrasts):
            _check_reference(code, contrasts, levels)
        pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
        fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
        matrix = contrasts.get_coding_matrix(levels, reduced_rank=reduced, sparse=True).toarray()
        places = {level: place for place, level in enumerate(levels)}
        rows = matrix[[places[level] for level in present]].astype(float, order="F")
        return [pattern.format(name=code, field=field) for field in fields], rows

    def _listed(self, code: str, present: list[Any]) -> list[Any]:
        if isinstance(self.levels, Sized):
            check_capacity(len(present), len(self.levels), f"The contrasts of {code!r}")
        levels = list(self.levels)
        if len(set(levels)) < len(levels):
            raise FormulaError(f"In {code!r}, levels= names a level twice. List each once.")
        if absent := sorted(set(present).difference(levels), key=str):
            raise DataError(
                f"In {code!r}, levels= leaves out {{{', '.join(map(repr, absent[:6]))}}} of the "
                "data's levels. List them all, or drop those rows."
            )
        return levels


def C(data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Any:
    """Mark data as categories."""
    choice: Any = ContrastChoice(contrasts, levels)
    return FactorValues(data, kind="categorical", spans_intercept=spans_intercept, encoder=choice)


def _check_reference(code: str, contrasts: TreatmentContrasts, levels: list[Any]) -> None:
    if contrasts.base is not TreatmentContrasts().base and contrasts.base not in levels:
        raise FormulaError(
            f"In {code!r}, the reference {contrasts.base!r} is not among the provided levels. "
            f"Choose one that occurs in the rows used, such as {', '.join(map(repr, levels[:6]))}."
        )


class StatefulCall(NamedTuple):
    """A stateful transform, the values that it would learn from, and its other arguments."""

    transform: Any
    values: Any
    args: tuple[Any, ...]
    named: dict[str, Any]


class Unlearnt(dict[int, Any]):
    """A state under which each stateful transform only notes its call, and returns its input."""


# formulaic 1.2 defines exp10(x) as x to the tenth power.
PROVIDED = {**TRANSFORMS, "C": C, "exp10": functools.partial(np.power, 10.0)}
_BASES = ("bs", "cr", "cc", "cs", "poly")
# A spline takes time in the square of its degree, and a polynomial overflows.
_HIGHEST_DEGREE = 100
_BUILTINS = dict(inspect.getmembers(builtins))


def run(code: str, columns: Mapping[str, Any], context: Mapping[str, Any], state: State) -> Any:
    """Return the code's value. Stateful transforms learn into ``state``, or reuse what it holds."""
    expression = read_expression(code)
    hooks = _Hooks(code, state, ChainMap(dict(columns), dict(context), PROVIDED, _BUILTINS))
    value = eval(compile_steps(code), {**names_for(code, columns, context), HOOKS: hooks})
    # A comprehension takes the values one by one, so its steps cannot tell which row lacks one.
    is_blind = expression.loops and not expression.calls & missing.SEES_MISSING
    return missing.with_gaps(value, columns.values()) if is_blind else value


def names_for(code: str, columns: Mapping[str, Any], context: Mapping[str, Any]) -> dict[str, Any]:
    """Return what each alias in a factor's compiled code stands for."""
    expression = read_expression(code)
    provided = ChainMap(PROVIDED, _BUILTINS)
    known = ChainMap(dict(columns), dict(context), provided)
    names = {alias: known[name] for name, alias in expression.variables.items()}
    for name, alias in expression.functions.items():
        # A column or a number named C must not hide the function.
        names[alias] = context[name] if callable(context.get(name)) else provided[name]
    return names


class _Hooks:
    """Makes the steps of one evaluation, keeping track of missing values and of state."""

    operate = staticmethod(missing.operate)

    def __init__(self, code: str, state: State, known: Mapping[str, Any]) -> None:
        expression = read_expression(code)
        self._code = code
        self._names = {alias: name for name, alias in expression.functions.items()}
        self._is_grouped = "groupby" in expression.calls
        self._state = state
        self._known = known

    def attribute(self, step: str, get: Callable[[Any], Any], owner: Any) -> Any:
        """Take an attribute, such as ``.dt.year``."""
        if step in ("str", "dt", "cat"):
            return get(owner)
        return missing.call(step, get, (owner,), {}, is_method=True)

    def method(
        self, step: str, place: int | None, get: Any, owner: Any, /, *args: Any, **named: Any
    ) -> Any:
        """Call a method of a column or of its groups, or a function of a module."""
        if isinstance(owner, ModuleType):
            return self.call(step, place, get(owner), *args, **named)
        if step == "groupby":
            _check_grouping(self._code, owner, args, named)
        drops_levels = step == "droplevel" or (step == "reset_index" and named.get("drop"))
        if drops_levels and _is_by_row(owner):
            # The groups' levels have been dropped already.
            return owner
        if step == "pct_change" and len(args) < 2:
            # pandas 2 would carry the last value forward, and call a missing change zero.
            named.setdefault("fill_method", None)
        if isinstance(owner, SeriesGroupBy) and step in APPLIERS and args:
            args = (_as_step(args[0]), *args[1:])

        def bound(this: Any, /, *given: Any, **keywords: Any) -> Any:
            return get(this)(*given, **keywords)

        if isinstance(owner, pd.Series | pd.DataFrame | np.ndarray):
            result = missing.call(step, bound, (owner, *args), named, is_method=True)
        else:
            result = missing.call(step, get(owner), args, named, is_method=False)
        return _in_row_order(result) if self._is_grouped else result

    def call(self, step: str, place: int | None, function: Any, /, *args: Any, **named: Any) -> Any:
        """Call a function."""
        step = self._names.get(step, step)
        if function is C or function is PROVIDED["I"]:
            return function(*args, **named)
        if getattr(function, "__is_stateful_transform__", False) and args:
            return self._transform(step, place, function, args, named)
        return missing.call(step, function, args, named, is_method=False)

    def _transform(
        self, step: str, place: int | None, function: Any, args: Any, named: dict[str, Any]
    ) -> Any:
        """Run a stateful transform. It learns from the rows in which its input is finite."""
        values = missing.as_floats(args[0])
        args = (values, *args[1:])
        if any(function is PROVIDED[name] for name in _BASES):
            _check_basis(self._code, inspect.signature(function).bind(*args, **named).arguments)
        if isinstance(self._state, Unlearnt):
            self._state[place or 0] = StatefulCall(function, values, args[1:], named)
            return values
        state = {} if place is None else self._state.setdefault(place, {})
        function = functools.partial(function, _state=state, _context=self._known)
        with _within_bounds(self._code, values, state):
            is_numbers = np.ndim(values) == 1 and np.asarray(values).dtype.kind == "f"
            if step in missing.SEES_NEIGHBOURS or not is_numbers:
                return missing.call(step, function, args, named, is_method=False)
            finite = np.isfinite(np.asarray(values))
            if finite.all():
                return function(*args, **named)
            result = missing.on_rows(finite, function, args, named)
        return missing.with_infinities(result, np.isinf(np.asarray(values)))


def _as_step(function: Any) -> Any:
    """Make a step of a user's function that pandas will apply to each group."""
    if not inspect.isfunction(function) or HOOKS in function.__globals__:
        return function

    def step(*args: Any, **named: Any) -> Any:
        return missing.call(function.__name__, function, args, named, is_method=False)

    return step


def _check_basis(code: str, given: Mapping[str, Any]) -> None:
    """Refuse a spline or a polynomial that is too large, before any of it is computed."""
    df, degree = (
        int(size) if isinstance(size := given.get(name), Integral) else 0
        for name in ("df", "degree")
    )
    knots = len(knots) if isinstance(knots := given.get("knots"), Sized) else 0
    check_capacity(len(given["x"]), max(df, knots + degree), f"The term {code!r}")
    if degree > _HIGHEST_DEGREE:
        raise FormulaError(
            f"The term {code!r} has the degree {degree:,}, and the limit is {_HIGHEST_DEGREE}. "
            "For a flexible curve, use a cubic spline with more knots, as in bs(x, df=10)."
        )


@contextmanager
def _within_bounds(code: str, values: Any, state: dict[str, Any]) -> Iterator[None]:
    """Explain a spline's refusal of values beyond its outer knots."""
    try:
        yield
    except ValueError as error:
        if "extend beyond" not in str(error):
            raise
        lower = float(state["lower_bound"])
        upper = float(state["upper_bound"])
        numbers = np.asarray(values)
        outside = numbers[(numbers < lower) | (numbers > upper)]
        raise DataError(
            f"The spline in {code!r} covers {lower:g} to {upper:g}, and is undefined in "
            f"{count_of(len(outside), 'row')}, as at {outside[0]:g}. Leave those rows out, or fit "
            "it with wider lower_bound= and upper_bound=, or with extrapolation='extend'."
        ) from None


def _check_grouping(code: str, owner: Any, args: tuple[Any, ...], named: dict[str, Any]) -> None:
    """Refuse to group a column by a label: it has neither the frame's columns nor its index."""
    by_label = "level" in named or any(isinstance(key, str) for key in args[:1])
    if by_label and _is_by_row(owner):
        raise FormulaError(
            f"In {code!r}, give groupby the column or the index level itself, without quotes, as "
            "in x.groupby(firm).shift(1)."
        )


def _is_by_row(value: Any) -> bool:
    """Whether the value is a Series labelled by position, as the columns are."""
    index = value.index if isinstance(value, pd.Series) else None
    return index is not None and index.nlevels == 1 and index.equals(pd.RangeIndex(len(index)))


def _in_row_order(result: Any) -> Any:
    """Line a window within groups up with the rows. pandas orders and labels it by group."""
    if isinstance(result, pd.Series) and result.index.nlevels > 1:
        rows = result.index.get_level_values(-1).to_numpy()
        if rows.dtype.kind == "i" and np.array_equal(np.sort(rows), np.arange(len(rows))):
            return result.iloc[np.argsort(rows)].reset_index(drop=True)
    return result
