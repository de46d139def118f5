"""Sets, tests and the jackknife with many instruments, and LocalQTE's set with few compliers."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, expit, ndtri

from benchmarks.calibration.study import Scores, Study
from qtreg import IVQR, LocalQTE, MisclassifiedIVQR, UnavailableError
from qtreg.inference.clusters import Clusters
from qtreg.inference.density import Density
from qtreg.inference.dependence import INDEPENDENT
from qtreg.models.misclassified.second_step import EffectTest
from qtreg.models.misclassified.stacked import StackedRegression

REPS = 500
EFFECT = 1.0
QUANTILES = (0.1, 0.5)
_CLUSTERS = 150


@dataclass(frozen=True)
class Judges:
    """Rows go to ``count`` judges at random, and d = 1{leniency + 0.7 u + 0.7 v > 0}.

    With ``continuous``, the leniency is instead an index of ``count`` normal instruments. Clusters
    share a shock to u, and send most of their rows to one judge.
    """

    count: int
    leniency: float
    continuous: bool = False
    heteroskedastic: bool = False
    weighted: bool = False
    clustered: bool = False

    def simulate(self, size: int, rng: np.random.Generator) -> tuple[str, pd.DataFrame]:
        """Return the formula and a sample, with weights ``w`` and clusters ``g``."""
        u, v = rng.standard_normal((2, size))
        x = rng.uniform(0, 2, size)
        group = np.arange(size) % _CLUSTERS
        judge = rng.integers(self.count, size=size)
        if self.clustered:
            u = np.sqrt(0.7) * u + np.sqrt(0.3) * rng.standard_normal(_CLUSTERS)[group]
            judge = np.where(rng.random(size) < 0.5, group % self.count, judge)
        if self.heteroskedastic:
            # The first judges see the rows whose errors are widest.
            x = x / 2 + (judge < self.count / 3)
        data = pd.DataFrame({"judge": judge, "x": x, "g": group})
        instruments = "C(judge)"
        index = ndtri((judge + 0.5) / self.count)
        if self.continuous:
            z = pd.DataFrame(rng.standard_normal((size, self.count))).add_prefix("z")
            data = data.join(z)
            instruments = " + ".join(z)
            index = z.sum(axis=1).to_numpy() / np.sqrt(self.count)
        data["d"] = (self.leniency * index + 0.7 * u + 0.7 * v > 0).astype(float)
        data["y"] = EFFECT * data["d"] + x + u * (0.2 + x if self.heteroskedastic else 1)
        data["w"] = rng.lognormal(0, 0.7, size) if self.weighted else 1.0
        return f"y ~ d | {instruments} | x", data

    @property
    def covariance(self) -> dict[str, Any]:
        """The options of ``fit`` that suit the design."""
        return {"cov_type": "cluster", "cov_kwds": {"groups": "g"}} if self.clustered else {}


def _covers(results: Any, truth: float = EFFECT) -> bool:
    lower, upper = results.conf_int().loc["d"]
    return bool(lower <= truth <= upper)


def sets_and_tests(design: Judges, size: int, rng: np.random.Generator) -> Scores:
    model = IVQR.from_formula(*design.simulate(size, rng), weights="w")
    results = model.fit(QUANTILES, **design.covariance)
    scores = {"F": results.first_stage.loc["d", "f_statistic"]}
    at_truth = results.conf_set(at=EFFECT)
    overidentification = results.overid_test()
    for q in QUANTILES:
        scores[f"cover by set at {q}"] = at_truth[q].pvalue > 0.05
        scores[f"size of overid at {q}"] = overidentification[q].pvalue < 0.05
    return scores | {"interval": _covers(results[0.5])}


def jackknife(design: Judges, size: int, rng: np.random.Generator) -> Scores:
    model = IVQR.from_formula(*design.simulate(size, rng), weights="w")
    results = model.fit(QUANTILES, instruments="jackknife", **design.covariance)
    scores = {}
    for q in QUANTILES:
        scores[f"median error at {q}"] = results[q].params["d"] - EFFECT
        scores[f"cover at {q}"] = _covers(results[q])
    return scores


def clustered_by_judge(design: Judges, size: int, rng: np.random.Generator) -> Scores:
    model = IVQR.from_formula(*design.simulate(size, rng))
    results = model.fit(cov_type="cluster", cov_kwds={"groups": "judge"})
    scores = {"interval": _covers(results), "F": results.first_stage.loc["d", "f_statistic"]}
    try:
        results.conf_set(at=EFFECT)
    except UnavailableError:
        return scores | {"set withheld": True}
    return scores | {"set withheld": False}


def misclassified(design: Judges, size: int, rng: np.random.Generator) -> Scores:
    """Test the true effect at the true rates, which every set must include."""
    formula, data = design.simulate(size, rng)
    data["d"] = data["d"] != (rng.random(size) < 0.1)
    sample = MisclassifiedIVQR.from_formula(formula, data, weights="w")._design
    clusters = Clusters(data["g"], "g") if design.clustered else INDEPENDENT
    upper = data["judge"].to_numpy() >= design.count / 2
    regression = StackedRegression(sample, [upper], Density(), clusters)
    test = EffectTest(regression, np.array([0.5]), 0, True)
    critical = np.sqrt(chdtri(regression.count, 0.05))
    return {"cover at true rates": test(EFFECT, (0.1, 0.1)).distance <= critical}


def complier_set(share: float, complex_sample: bool, size: int, rng: np.random.Generator) -> Scores:
    """Always-takers lie one above the compliers, and never-takers one below."""
    x, error, offer = rng.standard_normal((3, size))
    group = np.arange(size) % _CLUSTERS
    options = {}
    if complex_sample:
        shocks = rng.standard_normal((2, _CLUSTERS))[:, group]
        error, offer = np.sqrt(0.7) * np.array([error, offer]) + np.sqrt(0.3) * shocks
        options = {"cov_type": "cluster", "cov_kwds": {"groups": group}}
    z = offer < ndtri(expit(x / 2))
    kind = rng.choice([1, 0, -1], size, p=[0.4 * (1 - share), share, 0.6 * (1 - share)])
    d = np.where(kind == 0, z, kind == 1)
    data = pd.DataFrame({"y": x + EFFECT * d + kind + error, "d": d, "z": z, "x": x})
    weights = rng.lognormal(0, 0.7, size) if complex_sample else None
    model = LocalQTE.from_formula("y ~ d | z | x", data, weights=weights)
    results = model.fit(QUANTILES, **options)
    sets = results.conf_set()
    scores = {f"cover by set at {q}": EFFECT in sets[q] for q in QUANTILES}
    scores["interval"] = np.mean([_covers(each) for each in results])
    if share >= 0.5:
        for q in QUANTILES:
            length = np.ptp(results[q].conf_int().loc["d"])
            scores[f"median length over interval's at {q}"] = sets[q].length / length
    return scores


JUDGES = {
    "30 judges": (Judges(30, 1.0), 3000),
    "30 judges, heteroskedastic": (Judges(30, 1.0, heteroskedastic=True), 3000),
    "30 judges, weighted": (Judges(30, 1.0, weighted=True), 3000),
    "30 judges, 150 clusters": (Judges(30, 1.0, clustered=True), 3000),
    "60 normal instruments": (Judges(60, 1.0, continuous=True), 2000),
    "100 weak judges": (Judges(100, 0.35), 4000),
}
_NESTED = {"40 judges": Judges(40, 1.0), "40 judges of no effect": Judges(40, 0.0)}


def _study(variant: str, name: str, size: int, replicate: partial[Scores]) -> Study:
    return Study("Instruments", variant, name, size, REPS, replicate)


def _on_judges(variant: str, function: Any, names: list[str]) -> list[Study]:
    return [
        _study(variant, name, JUDGES[name][1], partial(function, JUDGES[name][0])) for name in names
    ]


STUDIES = [
    *_on_judges("IVQR", sets_and_tests, list(JUDGES)),
    *_on_judges("IVQR, jackknife", jackknife, ["30 judges, 150 clusters", "100 weak judges"]),
    *_on_judges("MisclassifiedIVQR", misclassified, ["30 judges", "30 judges, 150 clusters"]),
    *(
        _study("IVQR, clustered by judge", name, 3000, partial(clustered_by_judge, design))
        for name, design in _NESTED.items()
    ),
    *(
        _study("LocalQTE", f"{share:.0%} compliers", 2000, partial(complier_set, share, False))
        for share in (0.02, 0.05, 0.15, 0.5)
    ),
    _study("LocalQTE", "15% compliers, weights, clusters", 2000, partial(complier_set, 0.15, True)),
]
