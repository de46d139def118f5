"""MisclassifiedIVQR at the median, on the design of Ura (2019, section 6.2)."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import ndtri

from benchmarks.calibration.hard_designs import COMBINED, FORMULA, Design
from benchmarks.calibration.study import ANALYTIC_REPS, Scores, Study
from benchmarks.designs import ura
from qtreg import MisclassifiedIVQR
from qtreg.inference.clusters import Clusters
from qtreg.inference.density import Density
from qtreg.inference.dependence import INDEPENDENT
from qtreg.inference.null_law import NullLaw
from qtreg.models.misclassified.first_step import first_step
from qtreg.models.misclassified.rates import Rates, RatesRegion, lattice
from qtreg.models.misclassified.second_step import PAIRS, EffectTest
from qtreg.models.misclassified.stacked import StackedRegression

MEDIAN = np.array([0.5])
TRUTH = float(ura.effect(np.array(0.5)))


class AtTruth:
    """The tests of the true effect. They decide coverage at a fraction of a whole set's cost."""

    def __init__(
        self, data: pd.DataFrame, second: str | None = None, hard: Design | None = None
    ) -> None:
        formula, weights = (ura.FORMULA, None) if hard is None else (FORMULA, "w")
        design = MisclassifiedIVQR.from_formula(formula, data, weights=weights)._design
        clusters = Clusters(data["g"], "g") if hard and hard.clustered else INDEPENDENT
        self.truth = TRUTH if hard is None else float(hard.effect(MEDIAN)[0])
        upper = design.instruments[:, 0] == 1
        self.region = first_step(
            design, upper, clusters, (None, None), second, 0.01, within_cells=True, law=NullLaw()
        ).searched
        regression = StackedRegression(design, [upper], Density(), clusters)
        self.tests = [EffectTest(regression, MEDIAN, 0, debiased) for debiased in (False, True)]

    def passes(self, rates: Rates, alpha: float = 0.05, debiased: bool = True) -> bool:
        """Whether the set at one pair of rates holds the truth."""
        return self.tests[debiased](self.truth, rates).distance <= -ndtri(alpha / 2)

    def in_union(self, likely: Rates) -> bool:
        """Whether any pair of the region's lattice accepts it; the likeliest are tried first."""
        pairs = lattice(self.region, PAIRS)
        pairs.sort(key=lambda pair: np.abs(np.subtract(pair, likely)).sum())
        return any(self.passes(pair, 0.04) for pair in pairs)


def holds(region: RatesRegion, rates: Rates) -> bool:
    return all(low <= rate <= high for (low, high), rate in zip(region, rates, strict=True))


def coverage(rates: Rates, size: int, rng: np.random.Generator) -> Scores:
    truth = AtTruth(ura.simulate(size, rng, rates))
    return {
        "interval": truth.in_union(rates),
        "at true rates": truth.passes(rates),
        "at true rates, probit": truth.passes(rates, debiased=False),
        "ignoring misclassification": truth.passes((0.0, 0.0)),
    }


def on_hard_design(design: Design, size: int, rng: np.random.Generator) -> Scores:
    data = design.simulate(size, rng)
    rates = (0.1, 0.1)
    truth = AtTruth(data.assign(d=data["d"] != (rng.random(len(data)) < rates[0])), hard=design)
    return {"interval": truth.in_union(rates), "at true rates": truth.passes(rates)}


def whole_set(rates: Rates, size: int, rng: np.random.Generator) -> Scores:
    found = MisclassifiedIVQR.from_formula(ura.FORMULA, ura.simulate(size, rng, rates)).fit()
    found = found.conf_set()
    return {
        "interval": TRUTH in found,
        "excludes zero": 0 not in found,
        "bounded": found.is_bounded,
    }


def two_reports(rates: Rates, size: int, rng: np.random.Generator) -> Scores:
    data = ura.simulate(size, rng, rates)
    data["v"] = data["d_true"] != (rng.random(size) < 0.15)
    truth = AtTruth(data, "v")
    return {
        "interval": truth.in_union(rates),
        "region holds the rates": holds(truth.region, rates),
        "cover at true rates": truth.passes(rates),
        "at true rates, probit": truth.passes(rates, debiased=False),
    }


def no_effect(size: int, rng: np.random.Generator) -> Scores:
    data = ura.simulate(size, rng, effect=np.zeros_like)
    results = MisclassifiedIVQR.from_formula("y ~ z + x1 + x2 + x3 + x4", data).fit(
        [0.25, 0.5, 0.75]
    )
    return {"size of no effect": results.reduced_form.no_effect_test().pvalue < 0.05}


def study(variant: str, replicate: partial[Scores], size: int, reps: int) -> Study:
    design = "ura {:g} {:g}".format(*replicate.args[0])
    return Study("MisclassifiedIVQR", variant, design, size, reps, replicate)


ALL_RATES = list(product((0.0, 0.1, 0.2), repeat=2))
STUDIES = [
    *(study("coverage", partial(coverage, rates), 1000, ANALYTIC_REPS) for rates in ALL_RATES),
    *(study("whole set", partial(whole_set, rates), 1000, ANALYTIC_REPS) for rates in ALL_RATES),
    study("second measurement", partial(two_reports, (0.2, 0.2)), 5000, ANALYTIC_REPS),
    Study("MisclassifiedIVQR", "reduced form", "ura no effect", 5000, ANALYTIC_REPS, no_effect),
]
STUDIES += [
    Study(
        "MisclassifiedIVQR",
        "rates 0.1",
        each.name,
        size,
        ANALYTIC_REPS,
        partial(on_hard_design, each),
    )
    for each in COMBINED
    for size in (500, 5000)
]
