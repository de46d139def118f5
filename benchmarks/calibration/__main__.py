"""Run the calibration study and print its tables. An interrupted run resumes where it stopped."""

import argparse
import importlib
import json
import pkgutil
import re
import time
import warnings
import zlib
from pathlib import Path

import joblib
import numpy as np
from tqdm import tqdm

from benchmarks import calibration
from benchmarks.calibration.report import tables
from benchmarks.calibration.study import Study
from qtreg import QtregError, QtregWarning

CHUNK = 25


def all_studies() -> list[Study]:
    names = [m.name for m in pkgutil.iter_modules(calibration.__path__) if m.name[0] != "_"]
    modules = [importlib.import_module(f"benchmarks.calibration.{name}") for name in names]
    return [study for module in modules for study in getattr(module, "STUDIES", [])]


def replicate(study: Study, number: int) -> dict[str, float]:
    """Run one replication. Its seed depends on the design and the number alone."""
    rng = np.random.default_rng([zlib.crc32(study.design.encode()), study.size, number])
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            scores = {**study.replicate(study.size, rng), "refused": 0.0}
        except QtregError:
            scores = {"refused": 1.0}
    scores["warned"] = any(issubclass(each.category, QtregWarning) for each in caught)
    scores["seconds"] = time.process_time() - start
    return {key: float(value) for key, value in scores.items()}


def chunk_paths(study: Study, folder: Path, reps: int | None) -> dict[int, Path]:
    stem = re.sub(r"[^\w.=-]+", "_", study.name)
    starts = range(0, min(study.reps, reps or study.reps), CHUNK)
    return {start: folder / stem / f"{start}.json" for start in starts}


def run_chunk(study: Study, start: int, path: Path) -> None:
    scores = [replicate(study, number) for number in range(start, min(start + CHUNK, study.reps))]
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(scores))
    partial.replace(path)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.calibration", description=__doc__)
    parser.add_argument(
        "pattern", nargs="?", default="", help="regex on estimator/variant/design/n="
    )
    parser.add_argument(
        "--jobs", type=int, default=-1, help="worker processes (default: all cores)"
    )
    parser.add_argument("--reps", type=int, help="stop each study after about this many")
    parser.add_argument("--folder", type=Path, default=Path("benchmarks/output/calibration"))
    parser.add_argument("--fresh", action="store_true", help="discard these studies' saved work")
    parser.add_argument("--report", action="store_true", help="only print what is finished")
    options = parser.parse_args()
    studies = [study for study in all_studies() if re.search(options.pattern, study.name)]
    if not studies:
        parser.error(f"no study matches {options.pattern!r}")
    for study in studies if options.fresh else []:
        for path in chunk_paths(study, options.folder, None).values():
            path.unlink(missing_ok=True)
    paths = [chunk_paths(study, options.folder, options.reps) for study in studies]
    tasks = [
        joblib.delayed(run_chunk)(study, start, path)
        for study, chunks in zip(studies, paths, strict=True)
        for start, path in chunks.items()
        if not path.exists() and not options.report
    ]
    with joblib.parallel_config(backend="loky", inner_max_num_threads=1):
        running = joblib.Parallel(options.jobs, return_as="generator_unordered")(tasks)
        for _ in tqdm(running, total=len(tasks), disable=None):
            pass
    saved = [
        [row for path in chunks.values() if path.exists() for row in json.loads(path.read_text())]
        for chunks in paths
    ]
    print(tables(list(zip(studies, saved, strict=True))))


if __name__ == "__main__":
    main()
