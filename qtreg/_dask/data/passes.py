"""Passes over the partitions of a Dask DataFrame. Dask does all the scheduling.

A pass takes a measurement of each partition, and merges the answers in a fixed order. Tasks have no
side effects, so Dask can run those of a lost worker again.
"""

import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from qtreg._progress import heartbeat
from qtreg._rows import merge
from qtreg._threads import requested_jobs, thread_count
from qtreg.errors import ConvergenceError

T = TypeVar("T")

_FAN_IN = 8


def is_dask_frame(data: Any) -> bool:
    """Whether the data are a Dask DataFrame. This does not import Dask."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


class Collected(NamedTuple):
    """An array with an entry for each of some rows, along its last axis."""

    entries: np.ndarray

    @classmethod
    def merged(cls, parts: Sequence["Collected"]) -> "Collected":
        """Put several sets of rows together."""
        return cls(np.concatenate([part.entries for part in parts], axis=-1))


class Partitions:
    """The partitions of a Dask DataFrame."""

    def __init__(self, frame: Any) -> None:
        self.frame = frame
        self._parts = frame.to_delayed()

    def __len__(self) -> int:
        return len(self._parts)

    def reduce(self, measure: Callable[[pd.DataFrame, int], Any], purpose: str) -> Any:
        """Merge ``measure(partition, its number)`` over all the partitions, in one pass."""
        from dask.delayed import delayed

        # As a node of its own, the measurement is sent once and not with each task.
        shared = delayed([measure], traverse=False)
        task = delayed(_measure)
        nodes = [task(shared, part, number) for number, part in enumerate(self._parts)]
        levels: list[list[Any]] = []
        while not levels or len(nodes) > 1:
            starts = range(0, len(nodes), _FAN_IN)
            nodes = [delayed(merge)(*nodes[start : start + _FAN_IN]) for start in starts]
            levels.append(nodes)

        def report(share: float) -> None:
            heartbeat(f"{purpose}, {share:.0%} of {len(self):,} partitions")

        if (client := _active_client()) is not None:
            return _on_cluster(client, nodes[0], levels[0], report)
        return _in_process(nodes[0], report)


def _measure(shared: Sequence[Callable[..., T]], partition: pd.DataFrame, number: int) -> T:
    return shared[0](partition, number)


def _active_client() -> Any:
    """Return the ``distributed`` client that Dask would compute on, if there is one."""
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    module = sys.modules.get("distributed")
    return owner if module is not None and isinstance(owner, module.Client) else None


def _in_process(total: Any, report: Callable[[float], None]) -> Any:
    from dask.callbacks import Callback

    def after_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        left = sum(len(state[stage]) for stage in ("ready", "waiting", "running"))
        report(len(state["finished"]) / (len(state["finished"]) + left))

    # Given as an argument, the callback does not see what other threads compute.
    callbacks = [*Callback.active, (None, None, None, after_task, None)]
    workers = {} if requested_jobs() is None else {"num_workers": thread_count()}
    return total.compute(callbacks=callbacks, **workers)


def _on_cluster(client: Any, total: Any, stages: list[Any], report: Callable[[float], None]) -> Any:
    from distributed import KilledWorker

    *watched, answer = client.compute([*stages, total])
    pause = 0.002
    try:
        while not answer.done():
            # A future that is let go frees its worker's memory.
            watched = [future for future in watched if not future.done()]
            report(1 - len(watched) / len(stages))
            time.sleep(pause)
            pause = min(1.2 * pause, 0.05)
        return answer.result()
    except (KilledWorker, CancelledError) as error:
        raise ConvergenceError(
            f"The Dask cluster could not finish a pass over the data ({error}). Check that a "
            "partition fits several times in a worker's memory. Data that were scattered from the "
            "client are lost with their worker, so read them from files instead."
        ) from error
    finally:
        # Dask drops the tasks that nobody waits for, as after Ctrl-C.
        for future in [*watched, answer]:
            future.release()
