"""Short panels: whether intervals cover, with the jackknife and without, and when a fit warns."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

import qtreg
from benchmarks.calibration.study import Scores, Study, score

GROUPS = 500
QUANTILES = (0.1, 0.25, 0.5)
# With this slope the effect at rank q is 1 + 0.7 Phi^-1(q).
BY_RANK = 0.7


def simulate(
    firm: np.ndarray, slope: float, endogenous: bool, rng: np.random.Generator
) -> pd.DataFrame:
    """Draw a binary treatment and a control, both related to the firm's effect."""
    effect = rng.standard_normal(firm.max() + 1)[firm]
    x, z, error, taste = rng.standard_normal((4, len(firm)))
    x += effect / 2
    d = 1.5 * z + effect / 2 + 0.6 * endogenous * error + 0.8 * taste > 0
    y = d * (1 + slope * error) + x + effect + error
    return pd.DataFrame({"y": y, "d": d * 1.0, "z": z, "x": x, "firm": firm})


def by_quantile(results: Any, slope: float) -> Scores:
    """Score each quantile apart, and say whether a warning about the panel names it."""
    warned = " ".join(note for note in results.notes if "fixed effect" in note or "panel" in note)
    named = [float(q) for each in re.findall(r"q = ([\d., ]*\d)", warned) for q in each.split(",")]
    scores = {}
    for one in results:
        truth = 1 + slope * ndtri(one.q)
        ratio = (one.params["d"] - truth) / one.bse["d"]
        low, high = one.conf_int().loc["d"]
        scores[f"cover at {one.q}"] = low <= truth <= high
        scores[f"warned at {one.q}"] = one.q in named
        scores[f"spread of t at {one.q}"] = ratio
    return scores


def short_panel(
    estimator: str, slope: float, correction: str | None, size: int, rng: np.random.Generator
) -> Scores:
    data = simulate(np.arange(size) % GROUPS, slope, estimator == "IVQR", rng)
    formula = "y ~ d | z + x + fe(firm)" if estimator == "IVQR" else "y ~ d + x + fe(firm)"
    model = getattr(qtreg, estimator).from_formula(formula, data)
    return by_quantile(model.fit(QUANTILES, bias_correction=correction), slope)


def awkward_panel(cov_type: str, size: int, rng: np.random.Generator) -> Scores:
    """Unbalanced firms of unequal scale, with years, weights and three instruments."""
    sizes = rng.lognormal(0, 0.7, size // 15)
    firm = np.sort(rng.choice(len(sizes), size, p=sizes / sizes.sum()))
    year = rng.integers(30, size=size)
    data = simulate(firm, 0.0, True, rng).assign(year=year, w=rng.uniform(0.3, 2, size))
    untreated = data["y"] - data["d"] - data["x"]
    data["y"] = data["d"] + data["x"] + rng.lognormal(0, 0.5, len(sizes))[firm] * untreated
    data["y"] += np.sin(year)
    data[["z2", "z3"]] = rng.standard_normal((size, 2))
    formula = "y ~ d | z + z2 + z3 | x + fe(firm) + fe(year)"
    options = {"cluster": {"groups": "firm"}, "bootstrap": {"reps": 40, "seed": size}}.get(cov_type)
    results = qtreg.IVQR.from_formula(formula, data, weights="w").fit(
        0.5 if cov_type == "bootstrap" else [0.25, 0.5, 0.75], cov_type=cov_type, cov_kwds=options
    )
    if cov_type == "bootstrap":
        return score(results, 1.0)
    median = results[0.5]
    two_way = results.get_robustcov_results("cluster", groups=["firm", "year"])
    return score(results, 1.0) | {
        "cover by set": median.conf_set(at=1.0).pvalue > 0.05,
        "cover, two-way": score(two_way, 1.0)["interval"],
    }


def autoregression(shocks: np.ndarray, rho: float) -> np.ndarray:
    """Filter units by periods of shocks, starting in the stationary distribution."""
    values = shocks.copy()
    values[:, 0] /= np.sqrt(1 - rho**2)
    for period in range(1, values.shape[1]):
        values[:, period] += rho * values[:, period - 1]
    return values


def as_panel(**columns: np.ndarray) -> pd.DataFrame:
    firm, year = np.indices(columns["y"].shape).reshape(2, -1)
    flat = {name: values.ravel() for name, values in columns.items()}
    return pd.DataFrame({**flat, "firm": firm, "year": year})


def lagged_outcome(
    units: int, periods: int, rng: np.random.Generator, rho: float = 0.5
) -> pd.DataFrame:
    """Draw y = a + rho d + e, where d is last period's y."""
    y = autoregression(rng.standard_normal((units, periods + 1)), rho)
    y += rng.standard_normal((units, 1)) / (1 - rho)
    return as_panel(y=y[:, 1:], d=y[:, :-1])


def staggered(
    units: int, periods: int, rng: np.random.Generator, slope: float = 0.5, rho: float = 0.8
) -> pd.DataFrame:
    """Draw y = a + d (1 + slope u) + u, with persistent u. Some units are never treated."""
    u = autoregression(rng.standard_normal((units, periods)), rho) * np.sqrt(1 - rho**2)
    d = (np.arange(periods) >= rng.integers(2, periods * 5 // 4, (units, 1))) * 1.0
    return as_panel(y=rng.standard_normal((units, 1)) + d * (1 + slope * u) + u, d=d)


def in_time(slope: float | None, options: dict, size: int, rng: np.random.Generator) -> Scores:
    """Fit a lagged outcome if ``slope`` is None, and otherwise staggered adoption."""
    quartiles = np.array([0.25, 0.5, 0.75])
    if slope is None:
        data, effects, truth = lagged_outcome(size // 10, 10, rng), "fe(firm)", 0.5
    else:
        data, effects = staggered(size // 20, 20, rng, slope), "fe(firm) + fe(year)"
        truth = 1 + slope * ndtri(quartiles)
    model = qtreg.QuantReg.from_formula(f"y ~ d + {effects}", data)
    results = model.fit(quartiles, cov_type="cluster", cov_kwds={"groups": "firm"}, **options)
    return score(results, truth)


def _studies() -> Iterator[Study]:
    for estimator in ("QuantReg", "IVQR"):
        for correction, reps in ((None, 500), ("jackknife", 300)):
            for slope, effect in ((0.0, "constant effect"), (BY_RANK, "effect varies by rank")):
                for rows in (10, 20, 50):
                    yield Study(
                        "Fixed effects",
                        f"{estimator}, jackknife" if correction else estimator,
                        f"{GROUPS} groups of {rows}, {effect}",
                        GROUPS * rows,
                        reps,
                        partial(short_panel, estimator, slope, correction),
                    )
    for cov_type, size in (("robust", 3000), ("cluster", 3000), ("bootstrap", 1500)):
        replicate = partial(awkward_panel, cov_type)
        yield Study("Fixed effects", f"IVQR, {cov_type}", "awkward panel", size, 300, replicate)
    for name, options in (
        ("QuantReg", {}),
        ("QuantReg, jackknife in time", {"time": "year", "bias_correction": "jackknife"}),
    ):
        for design, slope, size in (
            ("lagged outcome, 200 units of 10", None, 2000),
            ("staggered, AR(0.8) errors, effect varies by rank", 0.5, 10_000),
            ("staggered, AR(0.8) errors, constant effect", 0.0, 10_000),
        ):
            yield Study("Fixed effects", name, design, size, 300, partial(in_time, slope, options))


STUDIES = list(_studies())
