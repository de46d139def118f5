"""Signs that a censoring limit is not the true one, or leaves too few rows.

As in ``limits``, each is written for a floor.
"""

import numpy as np
from scipy.special import bdtrc

from qtreg._notes import Advice, Finding, Findings, check
from qtreg._options import count_of, list_names, list_quantiles
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.checks.outcome import LEAST_HEAP
from qtreg.errors import IdentificationWarning, InferenceWarning
from qtreg.models.shared.censoring.limits import NEARLY_ALL, ROUNDING, Side, alike_limits

# Rounded outcomes tie everywhere, so a pile must outnumber the ties next to it this many times.
_PILE_OVER_TIES = 3
_NEGLIGIBLE_CHANCE = 1e-9
# With under this share of the rows, the choice of rows is no longer negligible.
_FEW_KEPT = 0.2
_FURTHER_INSIDE = "Use quantiles further from the limit."


@check(InferenceWarning)
def pile_inside_limit(side: Side) -> Findings:
    """Outcomes pile up inside a censoring limit, where they are taken as uncensored."""
    advice: Advice | str
    if pile := _tied_pile(side):
        count, stated, value = pile
        where = f"at {side.write(value)}, inside"
        advice = side.replacement(stated, value)
    elif count := _loose_pile(side):
        where = "just inside"
        advice = "Give each such row's limit exactly as the outcome has it, without rounding."
    else:
        return
    yield Finding(
        f"{count_of(count, 'row')} of {side.outcome!r} pile up {where} the {side.name} "
        "censoring limit. They are taken as uncensored, so if they are censored the estimates "
        "are biased and the standard errors too small.",
        advice,
    )


@check(InferenceWarning)
def limit_always_binds(side: Side, kept_rows: dict[float, BoolArray]) -> Findings:
    """The rows with some censoring limit are all censored, though their quantile lies inside it.

    Under a known limit, such a row is censored with a chance below q, or 1 - q at a ceiling.
    """
    for q, kept in kept_rows.items():
        limits, groups, sizes = alike_limits(side.floor[kept])
        censored = np.bincount(groups[(side.y == side.floor)[kept]], minlength=len(limits))
        suspect = (censored >= NEARLY_ALL * sizes) & (censored >= LEAST_HEAP)
        chances = bdtrc(censored[suspect] - 1, sizes[suspect], q if side.sign > 0 else 1 - q)
        if (chances < _NEGLIGIBLE_CHANCE).any():
            limit = side.write(limits[suspect][chances.argmin()])
            yield Finding(
                f"Nearly all rows with the {side.name} censoring limit {limit} are censored, even "
                "where the fitted quantile lies inside it. The limit then depends on the outcome, "
                "and the estimates are biased.",
                "Give the uncensored rows the limit that would have applied to them too, or "
                "control for what sets the limit.",
            )
            return


@check(IdentificationWarning)
def few_rows_inside(
    quantiles: FloatArray, counts: IntArray, as_treated: IntArray, size: int
) -> Findings:
    """Few rows have a quantile inside the censoring limits.

    ``counts`` lie inside at every value of the treatment, and ``as_treated`` at their own.
    """
    few = counts < _FEW_KEPT * size
    advice = [_FURTHER_INSIDE]
    if (as_treated > np.maximum(2 * counts, _FEW_KEPT * size))[few].any():
        advice.insert(
            0,
            "A row must lie inside at every value of the treatment, and few do at the ends of its "
            "range.",
        )
    if (lost := counts == 0).any():
        yield Finding(
            f"Not identified at {list_quantiles(quantiles[lost])}: too few rows have that "
            "quantile inside the censoring limits, so there is no estimate.",
            *advice,
        )
    if (barely := few & ~lost).any():
        yield Finding(
            f"Only {counts[barely].min() / size:.0%} of the rows lie inside the censoring limits "
            f"at {list_quantiles(quantiles[barely])}, so the estimate is barely identified and "
            "its intervals can miss.",
            *advice,
        )


@check(IdentificationWarning)
def hidden_terms(terms: tuple[str, ...], quantiles: FloatArray, unknown: BoolArray) -> Findings:
    """Only rows beyond the censoring limits could tell some coefficients."""
    if unknown.any():
        names = [term for term, row in zip(terms, unknown, strict=True) if row.any()]
        yield Finding(
            f"Not identified at {list_quantiles(quantiles[unknown.any(axis=0)])}: the "
            f"coefficients of {list_names(names)}, which only rows beyond the censoring limits "
            "could tell.",
            _FURTHER_INSIDE,
        )


def _tied_pile(side: Side) -> tuple[int, float, float] | None:
    """Return the size, stated limit and outcome of the largest pile at the end of its rows."""
    limits, groups, sizes = alike_limits(side.floor)
    by_limit = side.y[np.argsort(groups)]
    ends = sizes.cumsum()
    piles = []
    for place in np.flatnonzero((sizes >= LEAST_HEAP) & np.isfinite(limits)):
        outcomes = by_limit[ends[place] - sizes[place] : ends[place]]
        values, counts = np.unique(outcomes, return_counts=True)
        is_last = counts.cumsum() - counts <= (1 - NEARLY_ALL) * counts
        is_inside = values > limits[place] + 2 * ROUNDING * np.abs(values)
        next_ties = np.append(counts[1:], 0)
        is_pile = is_last & (counts >= np.maximum(LEAST_HEAP, _PILE_OVER_TIES * next_ties))
        for at in np.flatnonzero(is_pile & is_inside):
            piles.append((int(counts[at]), float(limits[place]), float(values[at])))
    return max(piles, default=None)


def _loose_pile(side: Side) -> int:
    """Count the rows that crowd against their limits without ties, as under rounded limits."""
    gaps = side.y - side.floor
    gaps = np.sort(gaps[(gaps > 0) & np.isfinite(gaps)])
    counts = np.arange(max(2 * LEAST_HEAP, len(side.y) // 100), len(gaps) * 4 // 5)
    # Under a density, a quarter more rows reach about a quarter further, and not ten times.
    crowded = counts[gaps[counts + counts // 4 - 1] > 10 * gaps[counts - 1]]
    if not len(crowded) or gaps[crowded[-1]] > 0.1 * np.std(side.y):
        return 0
    # A heap beside a larger pile on the limit itself, such as $1 beside $0, is no rounding.
    return int(crowded[-1]) if crowded[-1] > np.count_nonzero(side.y == side.floor) else 0
