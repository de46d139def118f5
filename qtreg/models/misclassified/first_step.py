"""The first step: the confidence region CI_1 for the two rates (Ura 2019, assumption 9).

The rates satisfy p0 <= E[D | lower arm] and p1 <= E[1 - D | upper arm] of the instrument, and each
bound gets a one-sided confidence limit. Bonferroni's correction shares the level among the limits.
"""

from typing import Any, NamedTuple

from qtreg._notes import Note
from qtreg._options import check_alpha
from qtreg._typing import BoolArray
from qtreg.data.design import Design
from qtreg.errors import IdentificationWarning, OptionError
from qtreg.inference.dependence import Dependence
from qtreg.models.misclassified.rates import (
    Assumed,
    Rates,
    RatesRegion,
    admissible_limits,
    cell_limits,
    outcome_cells,
    ruled_out,
    upper_limits,
)
from qtreg.models.misclassified.second_measurement import (
    TwoReports,
    contradiction,
    read_measurement,
)

# The level of each check on assumed rates.
_CHECK_ALPHA = 0.005


class RatesEstimate(NamedTuple):
    """What is known of the rates.

    Attributes
    ----------
    region, searched
        The paper's confidence region, and the part of it that the union runs over.
    admissible
        The estimate of the rates that unlimited data would allow.
    """

    region: RatesRegion
    searched: RatesRegion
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
    dependence: Dependence,
    assumed: Assumed,
    second: Any,
    alpha: float,
    within_cells: bool,
) -> RatesEstimate:
    """Return the rates, with ``alpha`` shared equally among the tests that limit them.

    ``within_cells`` also bounds the rates within ranges of the outcome, by Ura's theorem 2.
    """
    d = design.endog[:, 0]
    weights = design.weights
    cells = outcome_cells(design.y, upper)
    notes = ruled_out(assumed, upper_limits(d, upper, weights, dependence, _CHECK_ALPHA))
    if any(assumed) and not notes:
        notes = _above_cell_limits(
            assumed, cell_limits(d, cells, weights, dependence, _CHECK_ALPHA)
        )
    tests = assumed.count(None) * (1 + within_cells + (second is not None))
    limits = upper_limits(d, upper, weights, dependence, alpha / tests) if tests else (1.0, 1.0)
    searched = region = RatesRegion(assumed[0] or (0.0, limits[0]), assumed[1] or (0.0, limits[1]))
    if within_cells and tests:
        p0, p1 = cell_limits(d, cells, weights, dependence, alpha / tests)
        searched = region._below((1.0 if assumed[0] else p0, 1.0 if assumed[1] else p1))
    source = ("assumed", "partly assumed", "bounded by the data")[assumed.count(None)]
    estimate = None
    if second is not None:
        name, values, remarks = read_measurement(design, second)
        reports = TwoReports(design, values, upper, dependence)
        notes += remarks
        if narrowed := reports.region((searched.p0[1], searched.p1[1]), alpha / tests):
            region = narrowed
            searched = narrowed
            source = f"estimated with {name}"
            if (estimate := reports.estimate(region)) is None:
                text = (
                    f"{name!r} says too little about the treatment to estimate the rates. "
                    "Their region and the confidence set remain valid."
                )
                notes.append(Note(text, IdentificationWarning))
        else:
            notes.append(contradiction(name))
    if estimate is None:
        admissible = searched._below(admissible_limits(d, cells, weights))
    else:
        admissible = RatesRegion((estimate[0], estimate[0]), (estimate[1], estimate[1]))
    return RatesEstimate(region, searched, admissible, estimate, source, notes)


def _above_cell_limits(assumed: Assumed, limits: Rates) -> list[Note]:
    """Note each assumed rate that exceeds its limit within ranges of the outcome."""
    return [
        Note(
            f"{name} is assumed to reach {ends[1]:g}, but the reports within ranges of the outcome "
            f"allow at most {limit:.3g} if misreporting does not depend on the outcome."
        )
        for name, ends, limit in zip(RatesRegion._fields, assumed, limits, strict=True)
        if ends and ends[1] > limit + 1e-12
    ]
