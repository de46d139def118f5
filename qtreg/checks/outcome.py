"""Outcomes that pile up at a limit, have masses or heaps, or leave a gap."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qtreg._notes import (
    BOOTSTRAP,
    Advice,
    Cure,
    Finding,
    Findings,
    Note,
    by_estimator,
    capitalised,
    check,
)
from qtreg._options import at_quantiles
from qtreg._typing import FloatArray, IntArray
from qtreg.data.design import Design
from qtreg.errors import InferenceWarning
from qtreg.inference.case import Case
from qtreg.inference.heaps import kernel_share
from qtreg.inference.moments import QuantileMoments

DISCRETE_VALUES = 20
# Fewer tied rows than this are neither a heap nor a limit.
LEAST_HEAP = 10
# Censoring flattens the fit, so fewer rows reach the limit than should, and the shift understates.
_HARMFUL_CENSORING = 0.4
_MUCH_CENSORING = 0.2
# Heaps that hold this share of the kernel shrink a standard error by as much.
_HARMFUL_HEAPS = 0.15
# Beside the range of the middle nine tenths of the outcomes.
_WIDE_GAP = 0.15
_ROWS_FOR_GAPS = 200
# Arms and compliers are fewer than all rows, so their ranks are two or three times as noisy.
_NEAR_A_GAP = 6.0


class Pile(NamedTuple):
    """The least or the greatest outcome, where a ``share`` of the rows pile up."""

    outcome: str
    upper: bool
    value: float
    share: float


def piles(design: Design) -> list[Pile]:
    """Return each end of the outcome at which rows pile up."""
    ends = float(design.y.min()), float(design.y.max())
    return piles_at(design.outcome, ends, count_at(ends, design.y), design.nobs)


def count_at(ends: tuple[float, float], y: FloatArray) -> IntArray:
    """Count a block's outcomes at the least value and at the greatest."""
    return np.array([np.count_nonzero(y == end) for end in ends])


def piles_at(outcome: str, ends: tuple[float, float], counts: IntArray, size: int) -> list[Pile]:
    """Return the ``piles``, given those counts over all ``size`` rows."""
    return [
        Pile(outcome, upper, end, count / size)
        for upper, end, count in zip((False, True), ends, counts.tolist(), strict=True)
        if count >= LEAST_HEAP
    ]


def limit_sums(
    design: Design, params: FloatArray, variation: FloatArray | None, pile: Pile, span: float
) -> tuple[FloatArray, FloatArray, float]:
    """Sum the weighted instruments beyond a limit, their squares everywhere, and the weights.

    ``variation`` holds the instruments given the controls. ``span`` is the range of the outcome,
    beside which a fit may miss the limit by rounding.
    """
    instruments = np.ones((design.nobs, 1))
    instruments = instruments if variation is None else np.hstack([instruments, variation])
    instruments *= design.weights[:, None]
    side = 1 if pile.upper else -1
    matrix = design.matrix

    def beyond(rows: slice) -> FloatArray:
        fitted = matrix.multiply(params, rows).T
        return (side * (fitted - pile.value) >= -1e-9 * span) @ instruments[rows]

    totals = matrix.explicit.sum_blocks(beyond, (params.shape[1], instruments.shape[1]))
    return totals, np.einsum("ik,ik->k", instruments, instruments), float(design.weights.sum())


@check(InferenceWarning)
def limit_reached(
    case: Case, pile: Pile, quantiles: FloatArray, sums: tuple[FloatArray, FloatArray, float]
) -> Findings:
    """Fitted quantiles reach a floor or a ceiling of the outcome.

    Beyond a limit, a row's score is q - 1 or q for certain, where its mean should be zero. The sum
    of those scores times the instruments, from ``limit_sums``, biases the effects. Without
    instruments every coefficient matters, and the plain sum stands for them.
    """
    totals, squares, weight = sums
    reached = totals[:, 0] / weight
    shifts = np.abs(totals / np.sqrt(squares))
    shifts = shifts[:, 0] if len(squares) == 1 else shifts[:, 1:].max(axis=1)
    shifts *= np.abs(pile.upper - quantiles) / np.sqrt(quantiles * (1 - quantiles))
    biased = (shifts > _HARMFUL_CENSORING) | (reached > _MUCH_CENSORING)
    if not biased.any():
        return
    case.fresh("mass", quantiles, biased)
    side, direction = ("ceiling", "lower") if pile.upper else ("floor", "higher")
    options = {"censoring": (None, pile.value) if pile.upper else (pile.value, None)}
    limits = f"None, {pile.value:.10g}" if pile.upper else f"{pile.value:.10g}, None"
    censored = [
        Cure(f"fit {name} with censoring=({limits})", name, options)
        for name in ("QuantReg", "IVQR")
    ]
    yield Finding(
        f"A mass of {pile.outcome!r} ({pile.share:.1%} of rows) lies at its {side}, "
        f"{pile.value:.6g}, which the fitted quantile reaches for up to "
        f"{reached[biased].max():.0%} of rows{at_quantiles(quantiles[biased])}. The model takes "
        "such censored outcomes at face value, so estimates there are biased and intervals miss.",
        Advice("{Cures}.", *censored, case.elsewhere(f"use {direction} quantiles")),
        Advice(
            "Keep any limit at the other end, and give a column if the limit varies by row.",
            *censored,
        ),
        Advice(
            "With a binary treatment and instrument, {cures}'s quantiles inside the limit are "
            "unaffected.",
            by_estimator("LocalQTE"),
        ),
    )


class Ties(NamedTuple):
    """Tied outcomes among ``size`` rows, described as ``who`` unless they are all.

    Attributes
    ----------
    values
        The number of distinct outcomes.
    on_fit, width
        The rows exactly on each fitted quantile, and how many the coefficients alone put there.
    nearby
        By quantile, the share of the kernel density that comes from heaps beside the fit.
    """

    outcome: str
    size: int
    values: int
    quantiles: FloatArray
    on_fit: FloatArray
    nearby: FloatArray
    width: int = 1
    who: str | None = None


@check(InferenceWarning)
def masses(case: Case, ties: Ties) -> Findings:
    """The outcome is discrete, or has a mass on a fitted quantile or a heap beside it."""
    among = "" if ties.who is None else f"Among {ties.who}, "
    quantiles = ties.quantiles
    if ties.values <= DISCRETE_VALUES and ties.size > 3 * ties.values:
        case.fresh("mass", quantiles, np.ones(len(quantiles), dtype=bool))
        late = Cure("from LATE with an instrument", "LATE")
        yield Finding(
            capitalised(
                f"{among}the outcome {ties.outcome!r} is discrete, with {ties.values} distinct "
                "values. Standard errors assume a continuous outcome and are unreliable."
            ),
            Advice(
                "A mean effect, {cures}, suits any outcome.",
                "from least squares",
                late,
                joint=" or ",
            ),
        )
        return
    if case.is_steady:
        return
    least = np.maximum(cdf_noise(ties.size, quantiles), max(ties.width, LEAST_HEAP))
    on_fit = ties.on_fit - ties.width > least
    # Each arm has masses of its own, but a limit has been named for all rows.
    fresh = case.fresh("mass", quantiles, on_fit)
    fresh = on_fit if ties.who else fresh
    if fresh.any():
        yield Finding(
            capitalised(
                f"{among}a mass of {ties.outcome!r} lies exactly at the fitted quantile,"
                f"{at_quantiles(quantiles[fresh])} (up to "
                f"{ties.on_fit[fresh].max() / ties.size:.1%} of rows). Standard errors there are "
                "unreliable."
            ),
            Advice("; {cures}.", case.elsewhere("prefer quantiles away from the mass")),
        )
    near = (ties.nearby > _HARMFUL_HEAPS) & ~on_fit
    if near.any() and not case.from_draws:
        yield Finding(
            capitalised(
                f"{among}a heap of {ties.outcome!r} lies near the fitted quantile,"
                f"{at_quantiles(quantiles[near])}. It inflates the estimated density, so standard "
                "errors there are too small."
            ),
            Advice("Use {cures}, which needs no density.", BOOTSTRAP),
        )


@check(InferenceWarning)
def wide_gap(
    case: Case,
    outcome: str,
    ordered: FloatArray,
    cdf: Callable[[float], FloatArray],
    quantiles: FloatArray,
    size: int,
) -> Findings:
    """A quantile lies near a wide range of the outcome that holds no rows.

    ``ordered`` holds the sorted outcomes of ``size`` rows, or a sample of them. ``cdf`` gives a
    value's ranks.
    """
    count = len(ordered)
    if count < _ROWS_FOR_GAPS:
        return
    middle = ordered[count // 20 : count - count // 20]
    wide = _WIDE_GAP * (middle[-1] - middle[0])
    # A gap this wide lies within a wide one among every so many outcomes.
    coarse = np.append(middle[:: count // _ROWS_FOR_GAPS], middle[-1])
    if np.diff(coarse).max() <= wide:
        return
    widest = int(np.diff(middle).argmax())
    low, high = middle[widest : widest + 2].tolist()
    if high - low <= wide:
        return
    distances = (
        np.abs(cdf(low)[:, None] - quantiles).min(axis=0) * size / cdf_noise(size, quantiles)
    )
    if (near := case.fresh("mass", quantiles, distances < _NEAR_A_GAP)).any():
        yield Finding(
            f"No {outcome!r} lies between {low:.4g} and {high:.4g}, and the estimate"
            f"{at_quantiles(quantiles[near])} may fall on either side of that gap. Standard errors "
            "there are unreliable.",
            Advice("; {cures}.", case.elsewhere("prefer quantiles away from it")),
        )


def masses_of_fit(
    case: Case, design: Design, moments: QuantileMoments, params: FloatArray, quantiles: FloatArray
) -> list[Note]:
    """Count the rows on a linear fit, weigh the heaps of residuals beside it, and seek a gap."""
    ordered = np.sort(design.y)
    distinct = 1 + int(np.count_nonzero(ordered[1:] != ordered[:-1]))
    least = int(max(cdf_noise(design.nobs, quantiles).min(), LEAST_HEAP))
    frequent = ordered[least:][ordered[least:] == ordered[:-least]]
    nearby = np.zeros(len(quantiles))
    # Only rows with equal outcomes and equal regressors heap their residuals.
    if len(frequent) and not case.is_steady:
        heaped = np.flatnonzero(np.isin(design.y, np.unique(frequent)))
        mixture = design.y[heaped] + design.matrix.multiply(params.mean(axis=1), heaped)
        if np.unique(mixture, return_counts=True)[1].max() > least:
            pairs = zip(params.T, quantiles, strict=True)
            nearby = np.array(
                [heaps_near(moments.residuals(coef), q, design.nobs) for coef, q in pairs]
            )
    on_fit = nearby if case.is_steady else moments.rows_on_fit(params)
    width = design.matrix.shape[1]
    ties = Ties(design.outcome, design.nobs, distinct, quantiles, on_fit, nearby, width)

    def rank(value: float) -> FloatArray:
        return np.array([np.average(design.y <= value, weights=design.weights)])

    return masses(case, ties) + wide_gap(
        case, design.outcome, ordered, rank, quantiles, design.nobs
    )


def cdf_noise(size: int, quantiles: FloatArray) -> FloatArray:
    """Return the standard deviation of the number of rows below each quantile."""
    return np.sqrt(size * quantiles * (1 - quantiles))


def heap_share(starts: FloatArray, ends: FloatArray, size: int, q: float) -> float:
    """Return the default kernel's weight at ``q`` on heaps that span these ranks, from 0 to 1.

    A heap counts once it is as large as the sampling error of the distribution function.
    """
    large = (ends - starts) * size > max(float(cdf_noise(size, np.array(q))), LEAST_HEAP)
    return kernel_share(starts[large], ends[large], size, q)


def heaps_near(
    residuals: FloatArray, q: float, size: int, counts: FloatArray | None = None
) -> float:
    """Return the ``heap_share`` of equal residuals.

    In a sample of the ``size`` rows, each residual stands for ``counts`` of them.
    """
    rounded = (residuals / (np.abs(residuals).mean() or 1.0)).round(9)
    repeats = np.unique(rounded, return_counts=True)[1]
    lasts = np.cumsum(repeats)
    rows = lasts if counts is None else np.cumsum(counts[np.argsort(rounded)])[lasts - 1]
    ranks = np.append(0.0, rows / rows[-1])
    # A lone row of a sample stands for many, but is no heap.
    heaped = repeats > 2
    return heap_share(ranks[:-1][heaped], ranks[1:][heaped], size, q)
