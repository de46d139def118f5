"""The one way in which loops are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache

from qtreg._typing import FloatArray

F = TypeVar("F", bound=Callable[..., Any])

# Reordered sums let reductions vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


class _OptionalCache(FunctionCache):
    """A cache on disk that only saves time: a full disk or a damaged file means compiling again."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            # Unpickling a damaged file can raise anything. A new index lets the cache recover.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def compiled(function: F) -> F:
    """Compile a function of plain loops on first use, and cache it on disk where possible.

    Ctrl-C waits for a compiled call to return, so callers keep each to a fraction of a second.
    """
    dispatcher = numba.njit(**_OPTIONS, _nrt=True)(function)
    # It fails if neither the package nor the user's cache directory is writable.
    with suppress(RuntimeError, OSError):
        dispatcher._cache = _OptionalCache(function)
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
