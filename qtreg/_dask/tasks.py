"""Tasks that share one large argument, on a Dask cluster whose workers may die."""

import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeVar

import numpy as np

from qtreg.errors import ConvergenceError

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# Tasks are submitted in waves, so that millions of them do not swamp the scheduler.
_WAVE = 2000
_ATTEMPTS = 4


def run_on_dask(
    backend: Any,
    work: Callable[[np.ndarray, Item], Answer],
    payload: np.ndarray,
    batches: Sequence[Item],
    receive: Callable[[Answer], None],
) -> None:
    """Pass ``work(payload, batch)`` to ``receive`` for each batch, in order.

    ``backend`` is joblib's for Dask. Dask reruns the tasks of a lost worker by itself, but cancels
    them if the only copy of scattered data is lost too. The payload is then sent again.
    """
    from distributed import KilledWorker

    client = backend.client
    done = 0
    failures = 0
    shared = None
    while done < len(batches):
        futures = []
        try:
            if shared is None:
                # This waits for a worker, and prompts an adaptive cluster to start one.
                backend.effective_n_jobs(-1)
                shared = client.scatter(payload, hash=False)
            for batch in batches[done : done + _WAVE]:
                key = f"qtreg-{uuid.uuid4().hex}"
                futures.append(client.submit(work, shared, batch, key=key, **backend.submit_kwargs))
            with backend.retrieval_context():
                for future in futures:
                    receive(future.result())
                    done += 1
                    failures = 0
        except (CancelledError, KilledWorker, OSError) as error:
            shared = None
            failures += 1
            if failures == _ATTEMPTS:
                raise ConvergenceError(
                    f"The Dask cluster lost the same task {_ATTEMPTS} times ({error}). Check that "
                    "it has workers, and that each has memory for a copy of the data."
                ) from error
        finally:
            client.cancel(futures)
