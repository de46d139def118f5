"""Timing, peak memory, and the marks that measurements are held to."""

import importlib
import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

from benchmarks.reference import MissingError


@dataclass(frozen=True)
class Mark:
    """One measurement: ``value`` in ``unit``, the timings behind it, and its bound if any."""

    what: str
    value: float
    unit: str
    detail: str = ""
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool:
        """Whether the value is within its bounds."""
        high_enough = self.at_least is None or self.value >= self.at_least
        return high_enough and (self.at_most is None or self.value <= self.at_most)


def seconds(action: Callable[[], object], budget: float = 2.0, warm_up: bool = True) -> float:
    """Return the least wall time of repeated calls, repeating until ``budget`` seconds are used."""
    if warm_up:
        action()
    times: list[float] = []
    while sum(times) < budget and len(times) < 200:
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def shown(duration: float) -> str:
    """Write a duration to three digits."""
    return f"{duration:.3g} s" if duration >= 1 else f"{1000 * duration:.3g} ms"


def faster(what: str, ours: float, theirs: float, at_least: float | None = None) -> Mark:
    """Compare two durations as "so many times faster"."""
    detail = f"{shown(ours)} against {shown(theirs)}"
    return Mark(what, theirs / ours, "times faster", detail, at_least=at_least)


def costs(what: str, ours: float, base: float, at_most: float | None = None) -> Mark:
    """Compare two durations as "so many times the cost"."""
    detail = f"{shown(ours)} against {shown(base)}"
    return Mark(what, ours / base, "times the cost", detail, at_most=at_most)


def peer(name: str) -> ModuleType:
    """Import a peer, or skip the case."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise MissingError(f"{name} is not installed") from None


def run_python(code: str, **environment: str) -> str:
    """Run code in a new process and return the last line that it prints."""
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True)
    return done.stdout.decode().splitlines()[-1]


def peak_gigabytes(code: str) -> float:
    """Return the peak resident memory of a new process that runs ``code``, data included."""
    # ru_maxrss would inherit the peak of this process; VmHWM starts afresh. Linux only.
    report = "\nprint(next(x for x in open('/proc/self/status') if 'VmHWM' in x).split()[1])"
    if not os.path.exists("/proc/self/status"):
        raise MissingError("peak memory is measured on Linux only")
    return int(run_python(code + report)) * 1024 / 1e9
