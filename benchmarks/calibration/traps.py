"""Data as economists have it: each study must cover, or warn."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import qtreg
from benchmarks.calibration import trap_designs as designs
from benchmarks.calibration.study import Scores, Study

Generator = np.random.Generator
Simulator = Callable[[int, Generator], pd.DataFrame]
SECTION = "Traps"
REPS = 300
FORMULA = "y ~ d | z | x"
OUTER = (0.1, 0.5, 0.9)
QUARTILES = (0.25, 0.5, 0.75)
CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
COMPLIER_MODELS = ("LocalQTE", "ComplierQuantReg", "LATE")


def by_quantile(results: Any, truth: float, draws: int | None = None) -> dict[str, float]:
    """Score the effect at each quantile. A few bootstrap draws need Student's critical value."""
    frame = results.to_frame()
    rows = frame[frame["term"] == "d"]
    errors = (rows["estimate"] - truth).to_numpy()
    reach = (rows["upper"] - rows["estimate"]).to_numpy()
    if draws is not None:
        reach = reach * stats.t.ppf(0.975, draws - 1) / stats.norm.ppf(0.975)
    covered = np.abs(errors) <= reach
    scores = {"bias": errors.mean(), "interval": covered.mean()}
    if len(rows) > 1:
        scores |= {f"at {q:g}": each for q, each in zip(rows["q"], covered, strict=True)}
    return scores


def fit(estimator: str, data: pd.DataFrame, q: Any, formula: str = FORMULA, **options: Any) -> Any:
    weights = "w" if "w" in data else None
    model = getattr(qtreg, estimator).from_formula(formula, data, weights=weights)
    return model.fit(**options) if estimator == "LATE" else model.fit(q, **options)


def plain(
    estimator: str,
    simulate: Simulator,
    q: Any,
    size: int,
    rng: Generator,
    truth: float = 1.0,
    **options: Any,
) -> Scores:
    return by_quantile(fit(estimator, simulate(size, rng), q, **options), truth)


def plug_in(formula: str, data: pd.DataFrame, draws: int, rng: Generator) -> Scores:
    options = {"reps": draws, "seed": int(rng.integers(2**31))}
    results = fit("PlugInIVQR", data, OUTER, formula, cov_kwds=options)
    scores = by_quantile(results, 1, draws)
    return scores | {"pooled": any("is pooled" in note for note in results.notes)}


def noise_controls(size: int, rng: Generator) -> Scores:
    terms, data = designs.noise_columns(designs.ranks(size, rng, 0.5), 20, rng)
    return plug_in(f"y ~ d | z | {terms}", data, 25, rng)


def strong_control(size: int, rng: Generator) -> Scores:
    data = designs.ranks(size, rng)
    return plug_in(FORMULA, data.assign(y=data["y"] + 3 * data["x"]), 10, rng)


def mean_by_grid(size: int, rng: Generator) -> Scores:
    data = designs.ranks(size, rng, 2.5)
    data = data.assign(y=np.exp(1.5 * data["u"] + data["x"] / 2) + data["d"])
    coarse, fine = (
        fit("PlugInIVQR", data, 0.5, grid=grid, cov_type="none").functional("mean").params["d"]
        for grid in (100, 1000)
    )
    error = data["y"].std() * 2 / np.sqrt(size)
    return {"bias": coarse - 1, "movement in errors of a mean": abs(fine - coarse) / error + 1e-9}


def censored(size: int, rng: Generator, low: float | None, high: float | None) -> pd.DataFrame:
    data = designs.ranks(size, rng)
    return data.assign(y=(data["y"] + data["x"]).clip(low, high))


def binary_average(size: int, rng: Generator) -> Scores:
    model = qtreg.IVQR.from_formula(FORMULA, designs.binary_outcome(size, rng))
    return by_quantile(model.average_effect(points=20), designs.BINARY_EFFECT)


def skewed_average(size: int, rng: Generator) -> Scores:
    data = designs.ranks(size, rng, 2.5)
    data = data.assign(y=np.exp(2 * data["u"]) * (1 + data["d"]))
    return by_quantile(qtreg.IVQR.from_formula("y ~ d | z", data).average_effect(), np.exp(2))


def forest(size: int, rng: Generator) -> Scores:
    from sklearn.ensemble import RandomForestClassifier

    terms, data = designs.noise_columns(designs.parabola(size, rng), 4, rng)
    trees = qtreg.smoothers.CrossFitted(RandomForestClassifier(20, min_samples_leaf=100), folds=3)
    options = {"method": "doubly_robust", "propensity": trees}
    return by_quantile(fit("LocalQTE", data, QUARTILES, f"{FORMULA} + {terms}", **options), 1)


def rare_offer(size: int, rng: Generator) -> pd.DataFrame:
    return designs.ranks(size, rng, 2.5, rng.random(size) < 0.01)


def wild_weights(size: int, rng: Generator) -> pd.DataFrame:
    return designs.types(size, rng).assign(w=np.exp(1.7 * rng.standard_normal(size)))


def exogeneity(size: int, rng: Generator) -> Scores:
    data = designs.selection_on_controls(size, rng)
    results = fit("LocalQTE", data, QUARTILES, propensity="constant")
    return {"rejects": results.ks_test("exogeneity").pvalue < 0.05}


def unconfoundedness(size: int, rng: Generator) -> Scores:
    results = fit("LATE", designs.random_take_up(size, rng), None)
    return {"rejects": results.unconfoundedness_test().pvalue < 0.05}


def no_effect(size: int, rng: Generator) -> Scores:
    results = fit(
        "MisclassifiedIVQR", designs.curved_without_effect(size, rng), QUARTILES, "y ~ z + x"
    )
    return {"rejects": results.reduced_form.no_effect_test().pvalue < 0.05}


def clustered_afterwards(estimator: str, size: int, rng: Generator) -> Scores:
    data = designs.weak_once_clustered(size, rng)
    direct = fit(estimator, data, 0.5, **CLUSTER)
    later = fit(estimator, data, 0.5).get_robustcov_results("cluster", groups="g")
    return {**by_quantile(later, 1), "same notes": later.notes == direct.notes}


def study(variant: str, design: str, size: int, replicate: Any) -> Study:
    return Study(SECTION, variant, design, size, REPS, replicate)


def plainly(
    estimators: tuple[str, ...], design: str, size: int, simulate: Any, q: Any, **options: Any
) -> list[Study]:
    shown = [f"{key}={value}" for key, value in options.items() if key in ("method", "propensity")]
    return [
        study(", ".join([name, *shown]), design, size, partial(plain, name, simulate, q, **options))
        for name in estimators
    ]


_SAVERS = {"formula": designs.SAVERS, "truth": designs.SAVERS_EFFECT}
_CELLS = {"formula": "y ~ d | z | a + b", "method": "regression", "propensity": "cells"}
_TWO_OF_THREE = {"instrument_values": (0, 2), "propensity": 0.3333}
_LINEAR = ("IVQR", "ComplierQuantReg")
_LOCAL = ("LocalQTE",)
STUDIES = [
    *plainly(
        (*COMPLIER_MODELS, "IVQR"), "401(k) households", 9275, designs.savers, OUTER, **_SAVERS
    ),
    *plainly(
        ("LocalQTE", "LATE"),
        "401(k) households",
        9275,
        designs.savers,
        OUTER,
        propensity="logit",
        **_SAVERS,
    ),
    *(
        each
        for bend in (0.03, 0.06, 0.09, 0.12, 0.5)
        for each in plainly(
            ("LATE",), f"parabola {bend}", 2000, partial(designs.parabola, bend=bend), None
        )
    ),
    study("PlugInIVQR", "20 noise controls", 5000, noise_controls),
    study("PlugInIVQR", "strong control", 40_000, strong_control),
    study("PlugInIVQR, mean", "log-normal", 2000, mean_by_grid),
    *plainly(_LINEAR, "ceiling", 2000, partial(censored, low=None, high=1.5), QUARTILES),
    *plainly(_LINEAR, "floor", 2000, partial(censored, low=-0.5, high=None), QUARTILES),
    study("IVQR, average", "binary outcome", 2000, binary_average),
    study("IVQR, average", "log-normal", 5000, skewed_average),
    *plainly(_LOCAL, "matching dummies", 2000, designs.matching_dummies, QUARTILES, **_CELLS),
    study("LocalQTE, doubly robust, forest", "parabola 0.5", 2000, forest),
    *plainly(_LOCAL, "three arms", 3000, designs.three_arms, QUARTILES, **_TWO_OF_THREE),
    *plainly(_LOCAL, "heaps", 2000, designs.heaped, (0.35, 0.62)),
    *plainly(
        (*COMPLIER_MODELS, "IVQR"),
        "4 of 60 clusters",
        2000,
        partial(designs.clustered, offered=4),
        0.5,
        **CLUSTER,
    ),
    *plainly(COMPLIER_MODELS, "unequal clusters", 2000, designs.unequal_clusters, 0.5, **CLUSTER),
    *plainly(("IVQR", "LocalQTE"), "rare offer", 3000, rare_offer, 0.9),
    *plainly(_LOCAL, "15% compliers", 2000, partial(designs.types, compliers=0.15), 0.9),
    *plainly(_LOCAL, "wild weights", 2000, wild_weights, 0.9),
    study("LocalQTE, exogeneity test", "selection on controls", 2000, exogeneity),
    study("LATE, unconfoundedness test", "random take-up", 5000, unconfoundedness),
    study("MisclassifiedIVQR, no-effect test", "curved, no effect", 2000, no_effect),
    *(
        study(
            f"{name}, clustered later",
            "weak in clusters",
            3000,
            partial(clustered_afterwards, name),
        )
        for name in (*COMPLIER_MODELS, "IVQR")
    ),
]
