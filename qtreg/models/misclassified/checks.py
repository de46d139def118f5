"""The checks of the rates of misreporting, and of the sets that rest on them."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from qtreg._notes import OWN_SET, Advice, Cure, Finding, Findings, Note, by_option, check
from qtreg._options import count_of, list_quantiles
from qtreg._typing import FloatArray
from qtreg.errors import DataWarning, IdentificationWarning, InferenceWarning, WeakInstrumentWarning
from qtreg.inference.confidence_set import ConfidenceSet, Interval
from qtreg.models.misclassified.rates import Assumed, Rates, RatesRegion

_MEANINGS = (
    "p0, the share of the untreated who report treatment",
    "p1, the share of the treated who report none",
)


@check(IdentificationWarning)
def rates_ruled_out(assumed: Assumed, limits: Rates) -> Findings:
    """An assumed rate exceeds what the reports in the instrument's arms allow."""
    estimated = Cure("leave it to the data as None", options={"rates": None})
    for ends, limit, meaning in zip(assumed, limits, _MEANINGS, strict=True):
        if ends and ends[1] > limit + 1e-12:
            harm = "is not to be trusted" if ends[0] > limit else "is wider than it need be"
            yield Finding(
                f"The data rule out values above {limit:.3g} for {meaning}, but rates goes up to "
                f"{ends[1]:g}, so the set {harm}.",
                Advice("{Cures}.", "lower the rate", estimated),
            )


def rates_above_cell_limits(assumed: Assumed, limits: Rates) -> Iterator[Note]:
    """Remark on each assumed rate that exceeds its limit within ranges of the outcome."""
    for name, ends, limit in zip(RatesRegion._fields, assumed, limits, strict=True):
        if ends and ends[1] > limit + 1e-12:
            yield Note(
                f"{name} is assumed to reach {ends[1]:g}, but the reports within ranges of the "
                f"outcome allow at most {limit:.3g} if misreporting does not depend on the outcome."
            )


@check(DataWarning)
def incomplete_measurement(name: str, missing: int) -> Findings:
    """The second measurement is missing in some rows."""
    if missing:
        yield Finding(
            f"{name!r} is missing in {count_of(missing, 'row')}. The rates are estimated from the "
            "others, and the effect from all."
        )


@check(IdentificationWarning)
def unusable_measurement(name: str, region: RatesRegion | None, estimate: Rates | None) -> Findings:
    """The second measurement contradicts the report, or says too little to estimate the rates."""
    if region is None:
        yield Finding(
            f"No rates of misreporting fit both the report and {name!r}: their errors are related, "
            f"or depend on the instrument. {name!r} is left out, and the rates are only bounded."
        )
    elif estimate is None:
        yield Finding(
            f"{name!r} says too little about the treatment to estimate the rates. "
            "Their region and the confidence set remain valid."
        )


@check(WeakInstrumentWarning)
def unbounded_set(quantiles: FloatArray, sets: Sequence[list[Interval]]) -> Findings:
    """At some rates of misreporting, the instrument rules out no effect for being too large."""
    unbounded = [not ConfidenceSet(each).is_bounded for each in sets]
    if any(unbounded):
        sensitivity = Cure("sensitivity()", member="sensitivity")
        yield Finding(
            f"The confidence set is unbounded at {list_quantiles(quantiles[unbounded])}: at some "
            "of the rates, the instrument is too weak to rule out effects of any size.",
            Advice("{cures} shows from which rate on.", sensitivity),
        )


@check(IdentificationWarning)
def empty_set(quantiles: FloatArray, sets: Sequence[list[Interval]]) -> Findings:
    """No effect fits the data at the allowed rates of misreporting."""
    empty = [not each for each in sets]
    if any(empty):
        yield Finding(
            f"The confidence set is empty at {list_quantiles(quantiles[empty])}: no effect fits "
            "the data at these rates.",
            "Check the rates, and whether every instrument is valid.",
        )


@check(InferenceWarning)
def biased_probit(quantiles: FloatArray, biased: list[bool]) -> Findings:
    """The probit for the reported treatment is wrong enough to shift the test."""
    if any(biased):
        yield Finding(
            f"At {list_quantiles(quantiles[biased])} the probit for the reported treatment visibly "
            "shifts the test, so the set may miss the effect.",
            Advice("Use {cures}.", by_option("method", "debiased")),
        )


@check(IdentificationWarning)
def unsolved_rates(quantiles: FloatArray, effects: FloatArray) -> Findings:
    """At some admissible rates no effect fits, so the identified set may be unbounded."""
    if len(unsolved := pd.unique(quantiles[np.isnan(effects)])):
        yield Finding(
            f"At {list_quantiles(unsolved)} no effect fits some of the admissible rates, so the "
            "identified set may be unbounded. The instrument is weak there.",
            Advice("; use {cures}.", OWN_SET),
        )
