"""What the checks of a fit add to its cost."""

from collections.abc import Callable, Iterator
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.reference import DECILES, read
from benchmarks.speed.harness import Mark, costs, seconds
from benchmarks.speed.ivqr import FORMULA, simulated
from qtreg import IVQR, LATE, LocalQTE
from qtreg.smoothers.parametric import IndexScore

_ROUNDS = 5


def _with_and_without(
    action: Callable[[], object], switch_off: Callable[[], mock._patch], budget: float
) -> tuple[float, float]:
    """Time both in turns, so that a slow spell of the machine does not fall on one of them."""
    times = []
    for _ in range(_ROUNDS):
        checked = seconds(action, budget / _ROUNDS)
        with switch_off():
            times.append((checked, seconds(action, budget / _ROUNDS)))
    checked, bare = np.min(times, axis=0)
    return checked, bare


def diagnostics() -> Iterator[Mark]:
    def switch_off() -> mock._patch:
        return mock.patch("qtreg.results.record.review", lambda *_: [])

    samples = {"on the 401(k) data": (FORMULA, read("pension.csv")), "at n = 1e6": simulated(10**6)}
    for where, sample in samples.items():
        timings = _with_and_without(
            lambda sample=sample: IVQR.from_formula(*sample).fit(DECILES).bse, switch_off, 4
        )
        yield costs(f"`IVQR`, nine deciles {where}, with its checks against none", *timings, 1.1)


def logit_design(size: int) -> tuple[str, pd.DataFrame]:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((size, 10))
    z = x.sum(axis=1) / 5 + rng.logistic(size=size) > 0
    d = z + rng.standard_normal(size) > 0.5
    data = pd.DataFrame(x).add_prefix("x")
    formula = "y ~ d | z | " + " + ".join(data)
    return formula, data.assign(y=d + x[:, 0] + rng.standard_normal(size), d=d, z=z)


def automatic_propensity() -> Iterator[Mark]:
    def switch_off() -> mock._patch:
        return mock.patch.object(IndexScore, "index_model", lambda _: None)

    for size in (10_000, 1_000_000):
        sample = logit_design(size)
        fits = {
            "`LATE`": lambda sample=sample: LATE.from_formula(*sample).fit(),
            "`LocalQTE`, nine deciles": lambda x=sample: LocalQTE.from_formula(*x).fit(DECILES),
        }
        for name, fit in fits.items():
            if fit().notes:
                raise RuntimeError("The logit was not kept, so this would time something else.")
            what = f'{name}, `propensity="auto"` against an untested logit, n = {size:,}, p = 10'
            yield costs(what, *_with_and_without(fit, switch_off, 3), 1.5)


CASES = [diagnostics, automatic_propensity]
