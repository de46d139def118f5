"""IVQR's variants, tests and confidence sets on the papers' designs."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.calibration.study import ANALYTIC_REPS, BOOTSTRAP_REPS, Scores, Study, score
from benchmarks.designs import chernozhukov_hansen as designs
from benchmarks.designs import ura
from benchmarks.reference import DECILES
from qtreg import IVQR

Generator = np.random.Generator
QUARTILES = np.array([0.25, 0.5, 0.75])
NULLS = ("no_effect", "constant", "nonnegative", "nonpositive", "exogeneity")


def deciles(size: int, rng: Generator) -> Scores:
    results = IVQR.from_formula(ura.FORMULA, ura.simulate(size, rng)).fit(DECILES)
    return score(results, ura.effect(np.array(DECILES)))


def process_tests(size: int, rng: Generator) -> Scores:
    data = ura.simulate(size, rng, effect=np.zeros_like, endogeneity=0)
    results = IVQR.from_formula(ura.FORMULA, data).fit(DECILES)
    return {
        f"size {statistic} {null}": results.ks_test(null, statistic=statistic).pvalue < 0.05
        for statistic in ("ks", "cvm")
        for null in NULLS
    }


def scheme(name: str, size: int, rng: Generator) -> Scores:
    options = {"scheme": name, "seed": int(rng.integers(2**31))}
    model = IVQR.from_formula(ura.FORMULA, ura.simulate(size, rng))
    results = model.fit(cov_type="bootstrap", cov_kwds=options)
    truth = ura.effect(np.array(0.5))
    low, high = results.conf_int(method="percentile").loc["d"]
    return {**score(results, truth), "cover by percentiles": low <= truth <= high}


def clustered(size: int, rng: Generator) -> Scores:
    plain = IVQR.from_formula(*designs.shared_shocks(size, rng)).fit(QUARTILES)
    results = plain.get_robustcov_results("cluster", groups="g")
    return {
        **score(results, 1),
        "cover by conf_set": results[0.5].conf_set(at=1).pvalue > 0.05,
        "unclustered intervals": score(plain, 1)["interval"],
    }


def irrelevant(size: int, rng: Generator) -> Scores:
    results = IVQR.from_formula(*designs.three_instruments(size, rng, strength=0.005)).fit()
    accepted = results.conf_set()
    return {"cover by conf_set": 1 in accepted, "unbounded": not accepted.is_bounded}


def several(count: int, size: int, rng: Generator) -> Scores:
    results = IVQR.from_formula(*designs.several_treatments(size, rng, count)).fit(0.25)
    terms = results.model.roles.endogenous
    truth = designs.effect(0.25)
    each = [score(results, truth, term) for term in terms]
    return {
        **{key: np.mean([scores[key] for scores in each]) for key in each[0]},
        "converged": results.converged,
        "cover by conf_set": results.conf_set(at=[truth] * count).pvalue > 0.05,
    }


def efficient(size: int, rng: Generator) -> Scores:
    model = IVQR.from_formula(*designs.three_instruments(size, rng, 1.5, heteroskedasticity=6))
    results = model.fit(instruments="efficient")
    default = model.fit()
    return {
        **score(results, 1),
        "n x squared error": size * (results.params["d"] - 1) ** 2,
        "the default's": size * (default.params["d"] - 1) ** 2,
    }


def variant(options: dict[str, Any], size: int, rng: Generator) -> Scores:
    model = IVQR.from_formula(*designs.three_instruments(size, rng, heteroskedasticity=0.5))
    return score(model.fit(0.25, **options), 1)


def overidentified(size: int, rng: Generator) -> Scores:
    valid, invalid = (
        IVQR.from_formula(*designs.three_instruments(size, rng, direct_effect=flaw)).fit(
            instruments="all"
        )
        for flaw in (0, 0.1)
    )
    rejects = {"size overid": valid.overid_test(), "power overid": invalid.overid_test()}
    return {**score(valid, 1), **{key: test.pvalue < 0.05 for key, test in rejects.items()}}


def average(size: int, rng: Generator) -> Scores:
    formula, data = designs.selection_on_gains(size, rng)
    results = IVQR.from_formula(formula, data).average_effect()
    truth = designs.RANK_DEPENDENT_AVERAGE
    two_stage = np.cov(data["y"], data["z"])[0, 1] / np.cov(data["d"], data["z"])[0, 1]
    return {**score(results, truth), "bias of 2SLS": two_stage - truth}


def unconditional(size: int, rng: Generator) -> Scores:
    results = IVQR.from_formula(*designs.selection_on_gains(size, rng)).unconditional(QUARTILES)
    return score(results, designs.unconditional_effect(QUARTILES))


_BOTH = (500, 5000)
_GEL = {"method": "gel", "instruments": "all"}
_ANALYTIC = [
    ("robust, deciles", "Ura 6.2", (500, 2000, 5000), deciles),
    ("robust, deciles", "Ura 6.2, null", (2000,), process_tests),
    ("cluster", "100 clusters", (2000,), clustered),
    ("robust", "3 irrelevant instruments", (2000,), irrelevant),
    *[("robust", f"{k} treatments", _BOTH, partial(several, k)) for k in (2, 3, 5)],
    ("efficient", "strongly heteroskedastic", _BOTH, efficient),
    ("all", "3 instruments", _BOTH, overidentified),
    ("smooth", "3 instruments", _BOTH, partial(variant, {"method": "smooth"})),
    ("gel", "3 instruments", _BOTH, partial(variant, _GEL)),
    ("average_effect", "example 4.1", _BOTH, average),
    ("unconditional", "example 4.1", _BOTH, unconditional),
]
STUDIES = [
    Study("IVQR", name, design, size, ANALYTIC_REPS, run)
    for name, design, sizes, run in _ANALYTIC
    for size in sizes
] + [
    Study("IVQR", f"bootstrap, {name}", "Ura 6.2", 2000, BOOTSTRAP_REPS, partial(scheme, name))
    for name in ("bayesian", "empirical", "m_out_of_n", "subsampling")
]
