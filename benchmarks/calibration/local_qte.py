"""LocalQTE with a confounded instrument and two-sided non-compliance."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.calibration.study import Study, score
from benchmarks.designs import frolich_melly as design
from qtreg.models.local_qte.estimate import METHODS
from qtreg.models.local_qte.model import LocalQTE

QUANTILES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
CONTROLS = ("x1", "x2", "x3")


@cache
def truth(bend: float = 0.0) -> np.ndarray:
    return design.effect(QUANTILES, bend)


def model(data: pd.DataFrame, controls: tuple[str, ...] = CONTROLS) -> LocalQTE:
    return LocalQTE(data["y"], data[list(controls)].assign(const=1.0), data["d"], data["z"])


def confounded(size: int, rng: np.random.Generator, **options: Any) -> dict[str, float]:
    data = design.simulate(size, rng)
    results = model(data).fit(QUANTILES, **options)
    if options.get("method") in ("propensity_matching", "doubly_robust"):
        return score(results, truth())
    mean = results.functional("mean").conf_int().loc["d"]
    return {**score(results, truth()), "cover mean": float(mean["lower"] <= 1 <= mean["upper"])}


def without_controls(size: int, rng: np.random.Generator) -> dict[str, float]:
    """Score the bias of leaving out the controls, under names that are held to no target."""
    scores = score(model(design.simulate(size, rng), ()).fit(QUANTILES), truth())
    return {"bias without X": scores["bias"], "truth in interval without X": scores["interval"]}


def one_model_wrong(size: int, rng: np.random.Generator, wrong: str) -> dict[str, float]:
    """Score the doubly robust method, beside the method that rests on the wrong model alone."""
    bend = 1.5 if wrong == "outcome" else 0.0
    data = design.simulate(size, rng, bend=bend)
    propensity = data["p"] if wrong == "outcome" else "constant"
    fit = partial(model(data).fit, QUANTILES, propensity=propensity)
    alone = fit(method="regression" if wrong == "outcome" else "weighting", cov_type="none")
    error = float((alone.params.loc["d"] - truth(bend)).mean())
    return {**score(fit(method="doubly_robust"), truth(bend)), "bias of that model alone": error}


def random_assignment(size: int, rng: np.random.Generator) -> dict[str, float]:
    """Score the squared errors with and without controls that do not predict the instrument."""
    data = design.simulate(size, rng, confounding=0.0)
    fits = {"with": model(data).fit(QUANTILES), "without": model(data, ()).fit(QUANTILES)}
    errors = {
        f"n MSE {name} X": size * float(((fit.params.loc["d"] - truth()) ** 2).mean())
        for name, fit in fits.items()
    }
    return {**score(fits["with"], truth()), **errors}


STUDIES = [
    *(
        Study("LocalQTE", method, "confounded", 2000, 1000, partial(confounded, method=method))
        for method in METHODS
    ),
    Study(
        "LocalQTE", "bootstrap", "confounded", 2000, 300, partial(confounded, cov_type="bootstrap")
    ),
    Study("LocalQTE", "no controls", "confounded", 2000, 1000, without_controls),
    *(
        Study(
            "LocalQTE",
            "doubly_robust",
            f"{wrong} model wrong",
            2000,
            1000,
            partial(one_model_wrong, wrong=wrong),
        )
        for wrong in ("propensity", "outcome")
    ),
    Study("LocalQTE", "weighting", "random assignment", 2000, 1000, random_assignment),
]
