"""Many calls of one function, on any joblib backend, with a progress bar."""

import io
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import numpy as np
from threadpoolctl import ThreadpoolController

from qtreg._blas import one_thread
from qtreg._dask.tasks import run_on_dask
from qtreg._progress import QUIET_SECONDS, is_watched, make_bar, status_hidden
from qtreg._threads import check_jobs, jobs, requested_jobs, thread_map
from qtreg.errors import OptionError

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_TASKS_PER_WORKER = 16
_LARGEST_TASK = 50
# In a worker: the function of the current run, unpickled once.
_received: dict[str, tuple[Callable[[Any], Any], ThreadpoolController]] = {}


def check_workers(n_jobs: Any, progress: Any) -> None:
    """Check the two options that every long run takes."""
    check_jobs(n_jobs)
    if progress not in (None, True, False):
        raise OptionError(f"progress must be True, False or None, not {progress!r}.")


def parallel_map(
    function: Callable[[Item], Answer],
    items: Sequence[Item],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
    in_threads: bool = False,
) -> list[Answer]:
    """Return ``function(item)`` for each item, in order.

    The function, with the data that it holds, reaches each worker once. BLAS runs on one thread,
    so that the answers do not depend on the number of workers. With ``progress=None`` a bar
    appears when a run in a terminal or notebook turns out to be long.

    A function that is fit to run ``in_threads`` does so, unless workers were asked for by
    ``n_jobs`` or by joblib's configuration. Any other takes the fit's own ``n_jobs`` as workers.
    """
    import joblib

    answers: list[Answer] = []
    if n_jobs is None and not in_threads:
        n_jobs = requested_jobs()
    workers = joblib.effective_n_jobs(n_jobs)
    backend = joblib.parallel.get_active_backend()[0]
    with (
        status_hidden(),
        one_thread(ThreadpoolController()),
        _counter(len(items), progress, label) as advance,
    ):

        def receive(batch: list[Answer]) -> None:
            answers.extend(batch)
            advance(len(batch))

        # joblib would run the tasks of a cluster with one thread in this process.
        on_cluster = type(backend).__name__ == "DaskDistributedBackend" and n_jobs != 1
        if workers == 1 and not on_cluster:

            def counted(item: Item) -> Answer:
                answer = function(item)
                advance(1)
                return answer

            with jobs(n_jobs):
                return thread_map(counted, items, pays=in_threads)
        step = min(max(1, len(items) // (_TASKS_PER_WORKER * max(workers, 1))), _LARGEST_TASK)
        batches = [items[start : start + step] for start in range(0, len(items), step)]
        work = partial(_work, uuid.uuid4().hex)
        try:
            if on_cluster:
                run_on_dask(backend, work, _pack(function), batches, receive)
            else:
                _run_on_joblib(n_jobs, work, _pack(function), batches, receive)
        finally:
            _received.clear()
    return answers


def _pack(function: Callable[..., Any]) -> np.ndarray:
    """Pickle a function as an array, which loky maps into memory and Dask sends without a copy."""
    buffer = io.BytesIO()
    _Packer(buffer).dump(function)
    return np.frombuffer(buffer.getbuffer(), dtype=np.uint8)


def _run_on_joblib(
    n_jobs: int | None,
    work: Callable[[np.ndarray, Item], Answer],
    payload: np.ndarray,
    batches: Sequence[Item],
    receive: Callable[[Answer], None],
) -> None:
    import joblib

    # The multiprocessing backend cannot hand over answers as they come.
    streams = joblib.parallel.get_active_backend()[0].supports_return_generator
    return_as = "generator" if streams else "list"
    with joblib.Parallel(n_jobs, return_as=return_as, batch_size=1, max_nbytes="32K") as pool:
        for answer in pool(joblib.delayed(work)(payload, batch) for batch in batches):
            receive(answer)


def _work(token: str, payload: np.ndarray, items: Sequence[Any]) -> list[Any]:
    received = _received.get(token)
    if received is None:
        _received.clear()
        received = _received[token] = cloudpickle.loads(payload.data), ThreadpoolController()
    function, threads = received
    with one_thread(threads), jobs(1):
        return [function(item) for item in items]


class _Packer(cloudpickle.Pickler):
    """Leaves behind objects marked ``stays_local``, such as the user's whole data frame."""

    def reducer_override(self, value: Any) -> Any:
        if getattr(type(value), "stays_local", False):
            return type(None), ()
        return super().reducer_override(value)


@contextmanager
def _counter(total: int, progress: bool | None, label: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that counts finished items, on a bar if one is wanted."""
    if not (is_watched() if progress is None else progress):
        yield lambda count: None
        return
    delay = 0 if progress else QUIET_SECONDS
    with make_bar(total=total, desc=label, delay=delay, leave=bool(progress)) as bar:
        yield bar.update
