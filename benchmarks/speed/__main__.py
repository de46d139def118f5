"""Run the speed benchmarks on one thread and print a Markdown table.

Usage: python -m benchmarks.speed [part of a module's or a case's name ...]
"""

import os

# Set before NumPy loads, and inherited by R and by worker processes.
os.environ.update(
    dict.fromkeys(
        ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"], "1"
    )
)

import importlib
import pkgutil
import sys
import warnings

from benchmarks import speed
from benchmarks.reference import MissingError
from benchmarks.speed.harness import Mark


def row(mark: Mark) -> str:
    bound = "" if mark.at_least is None else f"at least {mark.at_least:g}"
    bound = bound if mark.at_most is None else f"at most {mark.at_most:g}"
    value = f"{mark.value:,.0f}" if mark.value >= 100 else f"{mark.value:.3g}"
    verdict = bound + ("" if mark.met else ": **missed**")
    return f"| {mark.what} | {value} {mark.unit} | {mark.detail} | {verdict} |"


def main(wanted: list[str]) -> int:
    warnings.simplefilter("ignore")
    print("| Measurement | Result | Timings | Mark |\n|---|---|---|---|")
    missed = 0
    for found in pkgutil.iter_modules(speed.__path__):
        if found.name.startswith("_"):
            continue
        for case in getattr(importlib.import_module(f"benchmarks.speed.{found.name}"), "CASES", []):
            name = f"{found.name}.{case.__name__}"
            if wanted and not any(part in name for part in wanted):
                continue
            try:
                for mark in case():
                    missed += not mark.met
                    print(row(mark), flush=True)
            except MissingError as reason:
                print(f"| {name} | skipped | {reason} | |", flush=True)
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
