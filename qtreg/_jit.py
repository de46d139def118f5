"""The one way in which loops are compiled."""

import hashlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted

from qtreg._typing import FloatArray

F = TypeVar("F", bound=Callable[..., Any])

# Reordered sums let reductions vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_LAYOUT_OF_A_CLASS = ("_fields", "_field_defaults", "__members__")


class _DiskCache:
    """Numba's cache on disk, under a name that stands for all that the compiled code rests on.

    Numba itself watches only the function's own file, so a caller would keep the old code of a
    function from another. The cache only saves time: whatever fails means compiling again, be it
    a full disk, a damaged file, or a numba that lacks the private names used here.
    """

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        self._no_cache = dispatcher._cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._no_cache, name)

    def load_overload(self, signature: Any, *arguments: Any) -> Any:
        with suppress(Exception):
            cache = self._opened(signature)
            try:
                return cache.load_overload(signature, *arguments)
            except Exception:
                # Unpickling a damaged file can raise anything. A new index lets the cache recover.
                cache.flush()
        return None

    def save_overload(self, signature: Any, *arguments: Any) -> None:
        with suppress(Exception):
            cache = self._opened(signature)
            cache.save_overload(signature, *arguments)
            function = cache._impl.filename_base
            present = f"{function}.{_digest(self._dispatcher)}"
            for path in Path(cache.cache_path).iterdir():
                if path.name.startswith(f"{function}.") and not path.name.startswith(present):
                    path.unlink()

    def _opened(self, signature: Any) -> Any:
        from numba.core.caching import FunctionCache, IndexDataCacheFile

        cache = FunctionCache(self._dispatcher.py_func)
        if not isinstance(cache._cache_file, IndexDataCacheFile):
            raise TypeError("numba keeps its cache in another way")
        # With the digests in the name, not even a save that is cut short can point at old code.
        digests = _digest(self._dispatcher), _digest([_fields(each) for each in signature])
        name = ".".join([cache._impl.filename_base, *digests])
        cache._cache_file = IndexDataCacheFile(cache.cache_path, name, source_stamp=None)
        return cache


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(_content(value, set())).encode()).hexdigest()[:16]


def _content(value: Any, seen: set[int]) -> Any:
    """Describe a value, and all that it refers to, in a way that is the same in every process.

    This reads the loaded code and constants, not their files, which may have changed since.
    """
    if is_jitted(value):
        name = value.py_func.__module__, value.py_func.__qualname__
        if id(value) in seen:
            return name
        seen.add(id(value))
        return name, _content([value.targetoptions, _parts(value.py_func)], seen)
    if isinstance(value, CodeType):
        parameters = value.co_varnames, value.co_argcount, value.co_flags
        return value.co_code, value.co_names, parameters, _content(value.co_consts, seen)
    if isinstance(value, np.ndarray):
        return value.dtype.descr, value.shape, value.tobytes()
    if isinstance(value, (set, frozenset)):
        return sorted(map(repr, value))
    if isinstance(value, Mapping):
        return _content(list(value.items()), seen)
    if isinstance(value, (list, tuple)):
        return getattr(value, "_fields", None), [_content(each, seen) for each in value]
    if isinstance(value, type):
        # Named tuples and enumerations are compiled into the code that uses them.
        layout = [getattr(value, name, None) for name in _LAYOUT_OF_A_CLASS]
        return repr(value), _content(layout, seen)
    if callable(value) or isinstance(value, ModuleType):
        # Numba has its own code for these.
        return getattr(value, "__module__", None), getattr(value, "__name__", repr(value))
    return type(value).__name__, repr(value)


def _parts(function: FunctionType) -> list[Any]:
    """Return a function's code and every value from outside it that numba would compile in."""
    names = _names_in(function.__code__)
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    outside = _looked_up(names, function.__globals__, set())
    return [function.__code__, function.__defaults__, function.__kwdefaults__, enclosed, outside]


def _names_in(code: CodeType) -> list[str]:
    nested = [each for each in code.co_consts if isinstance(each, CodeType)]
    return [*code.co_names, *(name for each in nested for name in _names_in(each))]


def _looked_up(names: list[str], namespace: dict[str, Any], seen: set[int]) -> dict[str, Any]:
    """Return what the names stand for in a namespace, and in the modules among them."""
    found = {name: namespace[name] for name in names if name in namespace}
    for name, value in list(found.items()):
        if isinstance(value, ModuleType) and id(value) not in seen:
            seen.add(id(value))
            found[f"{name}."] = _looked_up(names, vars(value), seen)
    return found


def _fields(argument: Any) -> list[Any]:
    """Return the order of the fields in an argument's named tuples, which numba's key ignores."""
    return [getattr(argument, "fields", None), *map(_fields, getattr(argument, "types", ()))]


def compiled(function: F) -> F:
    """Compile a function of plain loops on first use, and cache it on disk where possible.

    Ctrl-C waits for a compiled call to return, so callers keep each to a fraction of a second.
    """
    dispatcher = numba.njit(**_OPTIONS, _nrt=True)(function)
    with suppress(AttributeError):
        dispatcher._cache = _DiskCache(dispatcher)
    return cast(F, dispatcher)


def inner(function: F) -> F:
    """Compile a function that only compiled ones call, and that allocates nothing.

    Without a wrapper and reference counts, it compiles several times faster.
    """
    return cast(F, numba.njit(**_OPTIONS, no_cpython_wrapper=True, _nrt=False)(function))


def inlined(function: F) -> F:
    """Make a function part of its one compiled caller, which spares compiling it twice."""
    return cast(F, numba.njit(**_OPTIONS, inline="always")(function))


def plain(values: FloatArray) -> FloatArray:
    """Return contiguous and writable doubles. Any other array would need its own compilation."""
    flags = values.flags
    if flags.c_contiguous and flags.writeable and values.dtype == np.float64:
        return values
    return np.array(values, dtype=np.float64, order="C")
