"""``IVQR`` on Parquet files that neither the client nor the workers could hold.

The files take 6 GB in the temporary directory. QTREG_BENCHMARK_ROWS sets another size than 1e8.
"""

import json
import os
import pickle
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import qtreg
from benchmarks.speed.harness import Mark, costs, peer, run_python

FORMULA = "y ~ d | z + " + " + ".join(f"x{j}" for j in range(7))
DECILES = np.arange(1, 10) / 10
_ROWS_IN_A_FILE = 1_000_000


def write_files(folder: Path, rows: int) -> None:
    """Write ten columns, in which the effect at q is 1 + 0.3 Phi^-1(q)."""
    for number in range(rows // _ROWS_IN_A_FILE):
        rng = np.random.default_rng(number)
        noise, choice, *controls = rng.standard_normal((9, _ROWS_IN_A_FILE))
        z = rng.integers(2, size=_ROWS_IN_A_FILE).astype(float)
        d = (z + 0.5 * noise + choice > 0.5).astype(float)
        y = d * (1 + 0.3 * noise) + 0.3 * sum(controls) + noise
        frame = pd.DataFrame(
            {"y": y, "d": d, "z": z} | {f"x{j}": x for j, x in enumerate(controls)}
        )
        frame.to_parquet(folder / f"{number:05}.parquet", use_dictionary=["d", "z"])


def peak_memory() -> float:
    """Return this process's peak resident memory in GB."""
    status = Path("/proc/self/status").read_text().splitlines()
    return int(next(line for line in status if "VmHWM" in line).split()[1]) * 1024 / 1e9


def record_passes() -> list[dict[str, Any]]:
    """Return a list that gains the purpose, seconds and bytes returned of every later pass."""
    from qtreg._dask.data.passes import Partitions

    passes: list[dict[str, Any]] = []
    reduce = Partitions.reduce

    def recorded(self: Partitions, measure: Any, purpose: str) -> Any:
        start = time.perf_counter()
        answer = reduce(self, measure, purpose)
        duration = time.perf_counter() - start
        arrays: list[pickle.PickleBuffer] = []
        size = len(pickle.dumps(answer, 5, buffer_callback=arrays.append))
        size += sum(each.raw().nbytes for each in arrays)
        passes.append({"purpose": purpose, "seconds": duration, "bytes": size})
        return answer

    Partitions.reduce = recorded
    return passes


def measure(folder: str) -> None:
    """Print the measurements as JSON. This is the client, in a process of its own."""
    import dask.dataframe as dd
    from distributed import Client, LocalCluster
    from scipy.special import ndtri

    files = sorted(map(str, Path(folder).iterdir()))
    passes = record_passes()

    def timed(action: Callable[[], Any]) -> dict[str, Any]:
        passes.clear()
        start = time.perf_counter()
        answer = action()
        return {"seconds": time.perf_counter() - start, "passes": passes[:], "answer": answer}

    def fit(some: list[str], quantiles: np.ndarray) -> float:
        results = qtreg.IVQR.from_formula(FORMULA, dd.read_parquet(some)).fit(q=quantiles)
        assert results.converged.all()
        errors = results.params.loc["d"] - 1 - 0.3 * ndtri(quantiles)
        return float((errors / results.bse.loc["d"]).abs().max())

    def add_up() -> None:
        dd.read_parquet(files).sum().compute()

    options: dict[str, Any] = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "memory_limit": "2GB",
    }
    options["scheduler_kwargs"] = {"dashboard": False}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        fit(files[:2], DECILES[:1])
        found = {
            "sum": min((timed(add_up) for _ in range(3)), key=lambda each: each["seconds"]),
            "tenth": timed(lambda: fit(files[: max(len(files) // 10, 1)], DECILES)),
            "deciles": timed(lambda: fit(files, DECILES)),
            "client": peak_memory(),
            "nineteen": timed(lambda: fit(files, np.arange(1, 20) / 20)),
            "client at nineteen": peak_memory(),
            "workers": max(client.run(peak_memory).values()),
        }
    print(json.dumps(found))


def beyond_memory() -> Iterator[Mark]:
    for name in ("dask.dataframe", "distributed"):
        peer(name)
    rows = int(float(os.environ.get("QTREG_BENCHMARK_ROWS", "1e8")))
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder), rows)
        code = f"from benchmarks.speed.partitioned import measure; measure({folder!r})"
        found = json.loads(run_python(code))
    deciles = found["deciles"]
    duration = deciles["seconds"]
    what = f"IVQR at nine deciles on {rows:,} rows of Parquet"
    yield costs(f"{what}, against one Dask sum", duration, found["sum"]["seconds"], at_most=25)
    yield costs("The same, against a tenth of the rows", duration, found["tenth"]["seconds"], 12)
    yield Mark("Its passes", len(deciles["passes"]), "passes", at_most=12)
    nineteen = found["nineteen"]
    detail = f"{nineteen['seconds']:.0f} s"
    yield Mark("Passes for 19 quantiles", len(nineteen["passes"]), "passes", detail, at_most=12)
    yield Mark("The client's peak memory", found["client"], "GB", at_most=2)
    yield Mark("The same for 19 quantiles", found["client at nineteen"], "GB", at_most=2)
    yield Mark("A worker's peak memory", found["workers"], "GB", at_most=2)
    yield Mark("The effect's largest error", deciles["answer"], "standard errors", at_most=4)
    for number, each in enumerate(deciles["passes"], start=1):
        label = f"Pass {number}, {each['purpose']}: sent to the client"
        yield Mark(label, each["bytes"] / 1e6, "MB", f"{each['seconds']:.1f} s")


CASES = [beyond_memory]
