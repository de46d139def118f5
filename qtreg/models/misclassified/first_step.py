"""The first step: the region of rates over which the confidence set is a union."""

from typing import Any, NamedTuple

from qtreg._options import check_alpha
from qtreg._typing import BoolArray
from qtreg.design.design import Design
from qtreg.errors import IdentificationWarning, Note, OptionError
from qtreg.inference.clusters import Clusters
from qtreg.models.misclassified.rates import (
    Assumed,
    Rates,
    RatesRegion,
    admissible_limits,
    ruled_out,
    upper_limits,
)
from qtreg.models.misclassified.second_measurement import (
    TwoReports,
    contradiction,
    read_measurement,
)

# The level of each check on assumed rates, which is the default of each bound.
_CHECK_ALPHA = 0.005


class FirstStep(NamedTuple):
    """A confidence region for the rates, and an estimate of those that are admissible."""

    region: RatesRegion
    admissible: RatesRegion
    estimate: Rates | None
    source: str
    notes: list[Note]


def check_rates_alpha(rates_alpha: Any, alpha: float, assumed: Assumed, second: Any) -> float:
    """Return the part of ``alpha`` that is spent on the rates."""
    if second is not None and any(assumed):
        raise OptionError(
            "second_measurement estimates the rates, so they cannot also be given. "
            "Drop it, or drop rates."
        )
    if all(assumed):
        if rates_alpha is not None:
            raise OptionError(
                "rates_alpha has no effect when both rates are given, since none is estimated. "
                "Drop it, or drop rates."
            )
        return 0.0
    if rates_alpha is None:
        return alpha / 5
    if check_alpha(rates_alpha, "rates_alpha") >= alpha:
        raise OptionError(
            f"rates_alpha={rates_alpha:g} must be less than alpha={alpha:g}, of which it is a "
            "part. The default is a fifth of alpha."
        )
    return float(rates_alpha)


def first_step(
    design: Design,
    upper: BoolArray,
    clusters: Clusters | None,
    assumed: Assumed,
    second: Any,
    alpha: float,
) -> FirstStep:
    """Return the rates, with ``alpha`` shared equally among the tests that limit them."""
    d, weights = design.endog[:, 0], design.weights
    notes = ruled_out(assumed, upper_limits(d, upper, weights, clusters, _CHECK_ALPHA))
    tests = assumed.count(None) * (1 if second is None else 2)
    limits = upper_limits(d, upper, weights, clusters, alpha / tests) if tests else (1.0, 1.0)
    region = RatesRegion(assumed[0] or (0.0, limits[0]), assumed[1] or (0.0, limits[1]))
    source = ("assumed", "partly assumed", "bounded by the data")[assumed.count(None)]
    estimate = None
    if second is not None:
        name, values, remarks = read_measurement(design, second)
        reports = TwoReports(design, values, upper, clusters)
        notes += remarks
        if narrowed := reports.region(limits, alpha / tests):
            region, source = narrowed, f"estimated with {name}"
            estimate = reports.estimate(region)
            if estimate is None:
                text = f"{name!r} says too little about the treatment to estimate the rates. "
                text += "Their region and the confidence set remain valid."
                notes.append(Note(text, IdentificationWarning))
        else:
            notes.append(contradiction(name))
    if estimate is not None:
        admissible = RatesRegion((estimate[0], estimate[0]), (estimate[1], estimate[1]))
    else:
        ceilings = admissible_limits(design.y, d, upper, weights)
        admissible = RatesRegion._make(
            (low, min(max(ceiling, low), high))
            for (low, high), ceiling in zip(region, ceilings, strict=True)
        )
    return FirstStep(region, admissible, estimate, source, notes)
