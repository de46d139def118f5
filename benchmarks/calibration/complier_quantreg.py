"""ComplierQuantReg with a confounded instrument and two-sided non-compliance."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.calibration.study import Study, score
from benchmarks.designs import frolich_melly as design
from qtreg.models.complier_quantreg.model import ComplierQuantReg

QUANTILES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


def replicate(
    size: int, rng: np.random.Generator, selection: float = 1.0, **options: Any
) -> dict[str, float]:
    data = design.simulate(size, rng, selection=selection)
    results = ComplierQuantReg.from_formula(design.FORMULA, data).fit(QUANTILES, **options)
    return score(results, design.conditional_effect(QUANTILES))


def study(variant: str, name: str, **options: Any) -> Study:
    run = partial(replicate, **options)
    return Study("ComplierQuantReg", variant, name, 2000, 1000, run)


STUDIES = [
    study("kappa", "confounded"),
    study("inverse", "confounded", weighting="inverse"),
    study("kappa", "strong selection", selection=3.0),
    study("polynomial", "confounded", projection="poly(y, 5) + x1 + x2 + x3"),
]
