"""LATE's intervals and sets, and tables 1 and 2 of Donald, Hsu and Lieli (2012)."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.calibration.study import ANALYTIC_REPS, BOOTSTRAP_REPS, Scores, Study, score
from benchmarks.designs import donald_hsu_lieli as designs
from qtreg import LATE
from qtreg.smoothers import LocalPolynomial, SeriesLogit

# The paper's bandwidths: for weighting and imputation by design and size, and for the test.
TABLE_1 = {(False, 200): (0.62, 0.12), (True, 200): (0.14, 0.12)}
TABLE_2 = {100: (0.8, 1.6, 2.4), 300: (0.6, 1.2, 1.8)}


def model(data: Any, controls: str = "x") -> LATE:
    y, d, z, *x = (data[name].to_numpy() for name in "ydz" + controls)
    return LATE(y, np.column_stack(x), d, z)


def intervals(size: int, rng: np.random.Generator, curved: bool, **options: Any) -> Scores:
    results = model(designs.simulate_confounded(size, rng, curved), "xg").fit(**options)
    return score(results, designs.LATE)


def weak(size: int, rng: np.random.Generator, compliers: float) -> Scores:
    results = model(designs.simulate_confounded(size, rng, compliers=compliers), "xg").fit()
    found = results.conf_set()
    return {"cover, robust set": designs.LATE in found, "bounded": found.is_bounded}


def squared_errors(size: int, rng: np.random.Generator, curved: bool) -> Scores:
    fit = partial(model(designs.simulate_late(size, rng, curved)).fit, cov_type="none")
    wide, narrow = (LocalPolynomial(bandwidth=h) for h in TABLE_1[curved, size])
    fits = {
        "weighting": fit(propensity=wide, bias_correction=True, normalize=False),
        "imputation": fit(propensity=narrow, method="imputation"),
    }
    errors = {f"n MSE, {k}": size * (v.params["d"] - designs.LATE) ** 2 for k, v in fits.items()}
    return {**errors, "n MSE, gap": errors["n MSE, weighting"] - errors["n MSE, imputation"]}


def plug_in(size: int, rng: np.random.Generator, curved: bool) -> Scores:
    smoother = LocalPolynomial(bandwidth="plugin")
    results = model(designs.simulate_late(size, rng, curved)).fit(
        method="auto", propensity=smoother
    )
    return {**score(results, designs.LATE), "picks weighting": results.method == "ipw"}


def table_2(size: int, rng: np.random.Generator, confounding: float) -> Scores:
    """Rejection rates of the paper's form of the test, which is not held to 5%."""
    fit = partial(model(designs.simulate_test(size, rng, confounding)).fit, normalize=False)
    steps: dict[str, Any] = {
        f"h = {h}": LocalPolynomial(bandwidth=h, leave_one_out=True) for h in TABLE_2[size]
    }
    steps["series"] = SeriesLogit(2)
    return {
        f"rejects, {name}": fit(propensity=step).unconfoundedness_test().pvalue < 0.05
        for name, step in steps.items()
    }


def default_test(size: int, rng: np.random.Generator, **options: Any) -> Scores:
    test = model(designs.simulate_test(size, rng)).fit(**options).unconfoundedness_test()
    error = abs(test.combined - designs.effect_on_treated())
    return {"size": test.pvalue < 0.05, "cover, combined": error < 1.96 * test.combined_se}


def study(variant: str, design: str, size: int, replicate: Any, **options: Any) -> Study:
    reps = BOOTSTRAP_REPS if options.get("cov_type") == "bootstrap" else ANALYTIC_REPS
    return Study("LATE", variant, design, size, reps, partial(replicate, **options))


METHODS = ("ipw", "imputation", "doubly_robust")
SCORES = {False: "dhl-linear", True: "dhl-curved"}
DRAWS = {"cov_type": "bootstrap", "cov_kwds": {"n_jobs": 1, "progress": False}}
STUDIES = [
    *(study(m, "confounded", 2000, intervals, curved=False, method=m) for m in METHODS),
    study("bootstrap", "confounded", 500, intervals, curved=False, **DRAWS),
    *(
        study(
            f"{m}, {p}", "confounded-curved", size, intervals, curved=True, method=m, propensity=p
        )
        for m, p, size in [
            *((m, "series", 2000) for m in METHODS),
            *(("ipw", "local_logit", size) for size in (500, 5000)),
            ("doubly_robust", "local_logit", 500),
        ]
    ),
    *(study("conf_set", f"compliers-{c}", 1000, weak, compliers=c) for c in (0.0, 0.05)),
    *(study("table 1", SCORES[c], size, squared_errors, curved=c) for c, size in TABLE_1),
    study("plug-in", SCORES[True], 300, plug_in, curved=True),
    *(
        study("table 2", f"dhl-test-{a}", size, table_2, confounding=a)
        for size in TABLE_2
        for a in (0.0, 0.25, 0.5, 1.0)
    ),
    study("test", "dhl-test-0.0", 5000, default_test),
    study(
        "test, h = 0.6",
        "dhl-test-0.0",
        300,
        default_test,
        propensity=LocalPolynomial(bandwidth=0.6),
    ),
]
