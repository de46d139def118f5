"""The limits on a design's size, and the memory that this process may use."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qtreg.errors import DataError

MAX_COLUMNS = 2_000
MAX_CELLS = 500_000_000
# A fit holds the design, an orthonormal copy, and weighted or reordered copies of that.
_COPIES = 5
# Whatever runs Python and pandas has this many bytes, so small designs skip the look-up.
_ALWAYS_FITS = 2**26
_CURE = (
    "Use fewer categories, interactions or rows. QuantReg and IVQR absorb a factor with many "
    "levels if it is written as fe(g)."
)


def check_capacity(rows: int, columns: int, what: str = "The design", detail: str = "") -> None:
    """Refuse a matrix beyond the limits, or one that could not be fitted in the memory."""
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise DataError(
            f"{what} would have {rows:,} rows and about {columns:,} columns{detail}. The limit is "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells, and a fit would need about "
            f"{_size(8 * rows * columns * _COPIES)} of memory. {_CURE}"
        )
    check_memory(rows, columns, what, detail)


def check_memory(rows: int, columns: int, what: str = "The design", detail: str = "") -> None:
    """Refuse a matrix that could not be fitted in the memory."""
    needed = 8 * rows * columns * _COPIES
    if needed > _ALWAYS_FITS and (limit := memory_limit()) is not None and needed > limit:
        raise DataError(
            f"{what} would have {rows:,} rows and about {columns:,} columns{detail}. That is "
            f"{_size(needed // _COPIES)}, and with the copies that a fit makes it needs about "
            f"{_size(needed)} of memory, but this process may use {_size(limit)}. {_CURE}"
        )


@contextmanager
def enough_memory(what: str) -> Iterator[None]:
    """Turn a failure to allocate into a ``DataError``."""
    try:
        yield
    except MemoryError as error:
        # NumPy says how much it asked for.
        asked = f" ({error})" if str(error) else ""
        raise DataError(
            f"There is not enough free memory for {what}{asked}. Use fewer rows or columns, or a "
            "machine with more memory."
        ) from None


def memory_limit(root: Path = Path("/")) -> int | None:
    """Return the least of the machine's memory and this process's limits, if any is known."""
    limits = list(_cgroup_limits(root))
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((limit for limit in limits if limit > 0), default=None)


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the limits that a container or a job scheduler set on this process or its parents."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except (OSError, ValueError):
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            mount = root / "sys/fs/cgroup"
            name = "memory.max"
        elif "memory" in controllers.split(","):
            mount = root / "sys/fs/cgroup/memory"
            name = "memory.limit_in_bytes"
        else:
            continue
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            # The file may be absent, or say "max".
            with suppress(OSError, ValueError):
                yield int((mount / folder / name).read_text())


def _size(count: int) -> str:
    return f"{count // 10**6:,} MB" if count < 10**9 else f"{min(count, 10**30) / 1e9:,.1f} GB"
