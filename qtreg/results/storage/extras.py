"""An estimator's extras as the plain values that a file holds.

Extras are a dataclass of numbers, strings, arrays, lists of those, and further such dataclasses.
Its field names are the file's keys, so a released field keeps its name, and a new one needs a
default. A field whose default is None is left out of the file while it is None. Loaded values are
checked against their annotations, so that a bad one fails on loading.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from qtreg._typing import BoolArray, FloatArray, IntArray

_ARRAY_KINDS: dict[Any, str] = {FloatArray: "fiu", IntArray: "iu", BoolArray: "b"}
_hints: Callable[[Any], dict[str, Any]] = functools.cache(get_type_hints)


def pack(extras: Any) -> dict[str, Any]:
    """Return a dataclass, or None, as nested dicts."""
    state = {}
    for field in () if extras is None else fields(extras):
        value = getattr(extras, field.name)
        if value is not None or field.default is not None:
            state[field.name] = pack(value) if is_dataclass(value) else value
    return state


def unpack(state: Mapping[str, Any], kind: type[Any] | None) -> Any:
    """Rebuild extras of the given class, checking the type of each field."""
    if kind is None:
        return None
    values = dict(state)
    for name, hint in get_type_hints(kind).items():
        nested: list[Any] = [each for each in (hint, *get_args(hint)) if is_dataclass(each)]
        if nested and values.get(name) is not None:
            values[name] = unpack(values[name], nested[0])
    extras = kind(**values)
    check_fields(extras)
    return extras


def require_shape(name: str, value: Any, *shape: int) -> None:
    """Refuse a loaded table whose size does not fit the rest of the results."""
    if np.shape(value) != shape:
        raise ValueError(f"{name!r} has the shape {np.shape(value)}, not {shape}")


def require_length(table: Any, length: int) -> None:
    """Refuse a loaded dataclass of columns, unless each is so long."""
    for field in fields(table):
        require_shape(field.name, getattr(table, field.name), length)


def check_fields(value: Any) -> None:
    """Raise ``TypeError`` unless each field of a dataclass holds what it is declared to."""
    hints = _hints(type(value))
    for field in fields(value):
        if not _fits(getattr(value, field.name), hints[field.name]):
            raise TypeError(f"{field.name!r} holds the wrong kind of value")


def _fits(value: Any, hint: Any) -> bool:
    if hint in _ARRAY_KINDS:
        return isinstance(value, np.ndarray) and value.dtype.kind in _ARRAY_KINDS[hint]
    origin = get_origin(hint) or hint
    inner = get_args(hint)
    if origin in (Union, UnionType):
        return any(_fits(value, choice) for choice in inner)
    if origin is type:
        return isinstance(value, type) and issubclass(value, inner)
    if origin in (dict, Mapping):
        return isinstance(value, dict) and all(_fits(item, inner[1]) for item in value.values())
    if origin in (list, tuple):
        if not isinstance(value, list | tuple):
            return False
        kinds = inner[:1] * len(value) if origin is list or ... in inner else inner
        return len(kinds) == len(value) and all(map(_fits, value, kinds))
    if origin is Any or not isinstance(origin, type):
        return True
    if issubclass(origin, tuple):
        # A named tuple is saved as a plain one.
        return isinstance(value, tuple)
    if is_dataclass(origin) and isinstance(value, origin):
        check_fields(value)
    return isinstance(value, int | float if origin is float else origin)
