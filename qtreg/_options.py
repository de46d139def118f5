"""Checks on arguments, with errors that name the nearest valid choice."""

import difflib
import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from qtreg._typing import FloatArray
from qtreg.errors import OptionError

P = ParamSpec("P")
T = TypeVar("T")

# What other packages call our arguments; spelling distance would not find these.
_SYNONYMS = {
    **dict.fromkeys(["tau", "taus", "quantile", "quantiles"], "q"),
    **dict.fromkeys(["cluster", "clusters"], "groups"),
    **dict.fromkeys(["B", "R", "n_boot", "nboot", "draws"], "reps"),
    **dict.fromkeys(["vcov", "vce", "se", "cov"], "cov_type"),
    **dict.fromkeys(["random_state", "rng"], "seed"),
    **dict.fromkeys(["bw", "h"], "bandwidth"),
    "level": "alpha",
}
_ELSEWHERE = {
    "weights": "Weights belong to the model: from_formula(..., weights=...).",
    **{
        key: f"Pass it as cov_kwds={{'{key}': ...}}."
        for key in ("groups", "reps", "seed", "kernel", "n_jobs", "scheme")
    },
}

# The nearest name is ``weights``, which would give the right estimates and the wrong errors.
_OTHER_WEIGHTS = {
    **dict.fromkeys(
        ["freq_weights", "fweights", "fweight"],
        "weights= takes sampling weights only. For counts of equal rows, repeat the rows: "
        "data.loc[data.index.repeat(counts)].",
    ),
    **dict.fromkeys(
        ["var_weights", "aweights", "aweight"],
        "weights= takes sampling weights, with errors that do not take them for precisions.",
    ),
}
# Beyond these, a run would take days, or fill the memory before it began.
MOST_REPS = 10**7
MOST_POINTS = 10**4
MOST_GRID_POINTS = 500**2
MOST_DEGREE = 100


def suggest(name: object, valid: Iterable[object]) -> str:
    """Return a sentence naming the nearest valid name, or listing them if none is near."""
    names = [str(item) for item in valid]
    folded = {item.strip().lower(): item for item in names}
    nearest = difflib.get_close_matches(str(name).strip().lower(), folded, n=1)
    if _SYNONYMS.get(str(name)) in names:
        return f"Did you mean {_SYNONYMS[str(name)]!r}?"
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from {list_names(names, 12)}." if names else "It takes none."


def list_names(names: Sequence[object], most: int = 6) -> str:
    """Quote the first few names and count the rest."""
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def at_quantiles(quantiles: FloatArray) -> str:
    """Write `` at q = 0.1, 0.9`` for a message, or nothing for an estimate of a mean."""
    return "" if np.isnan(quantiles).any() else f" at {list_quantiles(quantiles)}"


def list_quantiles(quantiles: Iterable[float]) -> str:
    """Write quantiles for a message, as in ``q = 0.1, 0.9``."""
    values = [f"{q:g}" for q in quantiles]
    more = f" and {len(values) - 9} more" if len(values) > 9 else ""
    return "q = " + ", ".join(values[:9]) + more


def count_of(number: int, noun: str) -> str:
    """Write a count with its noun, as in ``1 row`` or ``1,200 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def format_pvalue(pvalue: float) -> str:
    """Write a p-value for a message, as in ``p = 0.003``."""
    return f"p = {pvalue:.1g}" if pvalue >= 1e-4 else "p < 0.0001"


def strict_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Wrap a public call, so that an unknown keyword's error names the nearest valid one."""
    name = function.__name__
    parameters = inspect.signature(function).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    valid = [each for each in parameters if each not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for key in () if takes_any else kwargs:
            if key not in valid:
                cure = _ELSEWHERE.get(_SYNONYMS.get(key, key)) if "cov_kwds" in valid else None
                cure = _OTHER_WEIGHTS.get(key, cure)
                caller = type(args[0]).__name__ if name == "__init__" else name
                raise OptionError(
                    f"{caller}() has no argument {key!r}. {cure or suggest(key, valid)}"
                )
        # The tails of kernels underflow by design, whatever the user has told NumPy to do then.
        with np.errstate(under="ignore"):
            return function(*args, **kwargs)

    # Python's own complaints about a call would name the private class that defines the method.
    inspect.unwrap(function).__qualname__ = name
    return checked


def check_choice(name: str, value: Any, valid: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``valid``."""
    choices = list(valid)
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{name}={value!r} is not valid. {suggest(value, choices)}")
    return value


def check_flag(name: str, value: Any) -> bool:
    """Return ``value`` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_integer(name: str, value: Any, least: int, most: int | None = None) -> int:
    """Return ``value`` if it is a whole number from ``least`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise OptionError(f"{name}={int(value):,} is too large. Use at most {most:,}.")
    return int(value)


def check_alpha(value: Any, name: str = "alpha") -> float:
    """Return a significance level strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise OptionError(
            f"{name} must lie strictly between 0 and 1, not {value!r}. "
            f"For 95% confidence use {name}=0.05."
        )
    return float(value)


def check_numbers(name: str, value: Any, most: int | None = None) -> FloatArray:
    """Return a copy of ``value`` as an array of finite numbers, with 1 to ``most`` entries."""
    try:
        if isinstance(value, str):
            raise TypeError(value)
        lazy = isinstance(value, Iterable) and not hasattr(value, "shape")
        # A range or a generator is read only as far as is needed to refuse it.
        entries = list(itertools.islice(value, most and most + 1)) if lazy else value
        numbers = np.array(entries, dtype=float)
    except (TypeError, ValueError):
        raise OptionError(f"{name} must be a number or a list of numbers, not {value!r}.") from None
    if most is not None and numbers.ndim and len(numbers) > most:
        raise OptionError(
            f"{name} has too many values. Use at most {most:,}; a few hundred trace a curve."
        )
    if numbers.size == 0 or not np.isfinite(numbers).all():
        raise OptionError(f"{name} must hold one or more finite numbers, not {value!r}.")
    return numbers


def check_quantiles(q: Any, most: int | None = MOST_POINTS) -> tuple[FloatArray, bool]:
    """Return the quantiles as a vector, and whether ``q`` was a single number."""
    given = check_numbers("q", q, most)
    if given.ndim > 1:
        raise OptionError("q must be a number or a flat list of numbers.")
    quantiles = np.atleast_1d(given)
    for value in quantiles.tolist():
        if not 0 < value < 1:
            cure = f" For percentile {value:g} use q={value / 100:g}." if 1 < value < 100 else ""
            raise OptionError(f"q must lie strictly between 0 and 1, not {value:g}.{cure}")
    if len(quantiles) > 1 and np.diff(np.sort(quantiles)).min() < 1e-9:
        raise OptionError("q lists a quantile twice. Give each quantile once.")
    return quantiles, given.ndim == 0
