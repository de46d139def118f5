"""How a pass over the rows is cut into blocks, and how their measurements are merged."""

import functools
import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from qtreg._progress import heartbeat
from qtreg._threads import thread_map
from qtreg._typing import IntArray

Rows = slice | IntArray
ALL = slice(None)

# The numbers in one block: half a megabyte to stay in the cache, or eight to bound the memory.
_NUMBERS_IN_CACHE = 2**16
_NUMBERS_IN_MEMORY = 2**20
_FEWEST_ROWS = 64
_NUMBERS_FOR_THREADS = 2**21
_RUNS = 8
_HELD_AT_ONCE = 8

Answer = TypeVar("Answer")


def listed(rows: Rows, size: int) -> IntArray:
    """Return the positions of some of ``size`` rows."""
    return np.arange(*rows.indices(size)) if isinstance(rows, slice) else rows


def row_blocks(size: int, width: int = 16, *, in_cache: bool = True) -> Iterator[slice]:
    """Cut ``size`` rows into consecutive blocks.

    Parameters
    ----------
    width
        About how many numbers the caller holds for each row at once.
    in_cache
        True suits a few cheap steps on each block, which memory traffic would dominate. False gives
        larger blocks, for callers that pay much Python overhead on each.
    """
    step = _block_rows(width, in_cache)
    for start in range(0, size, step):
        heartbeat()
        yield slice(start, start + step)


def over_blocks(
    function: Callable[[Iterator[slice]], Answer], size: int, width: int, *, in_cache: bool = True
) -> list[Answer]:
    """Deal the blocks of ``row_blocks`` into a few runs, and return ``function`` of each run.

    Threads share the runs of large data. The runs do not depend on how many threads there are.
    """
    if size * width < _NUMBERS_FOR_THREADS:
        return [function(row_blocks(size, width, in_cache=in_cache))]
    # Longer blocks keep the threads from waiting for each other's Python.
    step = min(_block_rows(width, in_cache) * (4 if in_cache else 1), -(-size // _RUNS))
    starts = range(0, size, step)

    def run(number: int) -> Iterator[slice]:
        for start in starts[len(starts) * number // _RUNS : len(starts) * (number + 1) // _RUNS]:
            heartbeat()
            yield slice(start, start + step)

    return thread_map(lambda number: function(run(number)), range(_RUNS))


def for_blocks(
    action: Callable[[slice], object], size: int, width: int, *, in_cache: bool = True
) -> None:
    """Call ``action`` on every block of rows, in any order."""
    over_blocks(lambda run: deque(map(action, run), maxlen=0), size, width, in_cache=in_cache)


def merge(*answers: Any) -> Any:
    """Merge measurements of different rows.

    Numbers and arrays are added, lists are joined, and tuples and dicts are merged entry by entry.
    A class may give its own rule as ``merged``. None stands for no rows.
    """
    present = [each for each in answers if each is not None]
    if len(present) < 2:
        return present[0] if present else None
    first = present[0]
    if hasattr(first, "merged"):
        return first.merged(present)
    if isinstance(first, tuple):
        entries = map(merge, *present)
        return first._make(entries) if hasattr(first, "_make") else tuple(entries)
    if isinstance(first, dict):
        keys = dict.fromkeys(key for each in present for key in each)
        return {key: merge(*(each.get(key) for each in present)) for key in keys}
    return functools.reduce(operator.add, present)


def merge_all(answers: Iterable[Any]) -> Any:
    """Merge a stream of measurements, holding only a few at a time."""
    held: list[Any] = []
    for answer in answers:
        held.append(answer)
        if len(held) == _HELD_AT_ONCE:
            held = [merge(*held)]
    return merge(*held)


def _block_rows(width: int, in_cache: bool) -> int:
    numbers = _NUMBERS_IN_CACHE if in_cache else _NUMBERS_IN_MEMORY
    return max(numbers // max(width, 1), _FEWEST_ROWS)
