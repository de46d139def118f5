"""The facts that a linear quantile fit offers about its outcome, its arms and its controls."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from qtreg._typing import FloatArray
from qtreg.design.design import Design
from qtreg.inference.dependence import Dependence
from qtreg.inference.diagnostics import facts
from qtreg.inference.diagnostics.measures import (
    LEAST_HEAP,
    binary_labels,
    cdf_noise,
    heap_share,
    measure_arms,
    piled_limits,
    wide_gap,
)
from qtreg.inference.moments import QuantileMoments


def limits(
    design: Design, params: FloatArray, quantiles: FloatArray, variation: FloatArray | None
) -> Iterator[facts.Limit]:
    """Yield each limit of the outcome, with the bias from the fitted quantiles that reach it.

    Beyond a limit, a row's score is q - 1 or q for certain, where its mean should be zero. The sum
    of those scores times ``variation``, the instruments given the controls, biases the effects.
    Without instruments every coefficient matters, and the plain sum stands for them.
    """
    for upper, value, count in piled_limits(design.y):
        sums = limit_sums(design, params, variation, upper, value, float(np.ptp(design.y)))
        yield limit_fact(design.outcome, upper, value, count / design.nobs, quantiles, *sums)


def limit_sums(
    design: Design,
    params: FloatArray,
    variation: FloatArray | None,
    upper: bool,
    value: float,
    span: float,
) -> tuple[FloatArray, FloatArray, float]:
    """Sum the weighted instruments beyond a limit, their squares everywhere, and the weights.

    ``span`` is the range of the outcome, beside which a fit may miss the limit by rounding.
    """
    instruments = np.ones((design.nobs, 1))
    instruments = instruments if variation is None else np.hstack([instruments, variation])
    instruments *= design.weights[:, None]
    side = 1 if upper else -1
    matrix = design.matrix

    def beyond(rows: slice) -> FloatArray:
        fitted = matrix.multiply(params, rows).T
        return (side * (fitted - value) >= -1e-9 * span) @ instruments[rows]

    totals = matrix.explicit.sum_blocks(beyond, (params.shape[1], instruments.shape[1]))
    return totals, np.einsum("ik,ik->k", instruments, instruments), float(design.weights.sum())


def limit_fact(
    outcome: str,
    upper: bool,
    value: float,
    share: float,
    quantiles: FloatArray,
    totals: FloatArray,
    squares: FloatArray,
    weight: float,
) -> facts.Limit:
    """Return the fact of one limit, from its ``limit_sums``."""
    shifts = np.abs(totals / np.sqrt(squares))
    shifts = shifts[:, 0] if len(squares) == 1 else shifts[:, 1:].max(axis=1)
    shifts *= np.abs(upper - quantiles) / np.sqrt(quantiles * (1 - quantiles))
    return facts.Limit(outcome, upper, value, share, quantiles, totals[:, 0] / weight, shifts)


def masses(
    design: Design, moments: QuantileMoments, params: FloatArray, quantiles: FloatArray
) -> Iterator[facts.Masses | facts.Gap]:
    """Count the rows on each fit, weigh the heaps of residuals beside it, and look for a gap."""
    ordered = np.sort(design.y)
    distinct = 1 + int(np.count_nonzero(ordered[1:] != ordered[:-1]))
    least = int(max(cdf_noise(design.nobs, quantiles).min(), LEAST_HEAP))
    frequent = ordered[least:][ordered[least:] == ordered[:-least]]
    nearby = np.zeros(len(quantiles))
    # Only rows with equal outcomes and equal regressors heap their residuals.
    if len(frequent):
        heaped = np.flatnonzero(np.isin(design.y, np.unique(frequent)))
        mixture = design.y[heaped] + design.matrix.multiply(params.mean(axis=1), heaped)
        if np.unique(mixture, return_counts=True)[1].max() > least:
            pairs = zip(params.T, quantiles, strict=True)
            nearby = np.array([_heaps_near(moments.residuals(coef), q) for coef, q in pairs])
    on_fit = moments.ties(params).astype(float)
    width = design.matrix.shape[1]
    yield facts.Masses(design.outcome, design.nobs, distinct, quantiles, on_fit, nearby, width)

    def rank(value: float) -> FloatArray:
        return np.array([np.average(design.y <= value, weights=design.weights)])

    yield from wide_gap(design.outcome, ordered, rank, quantiles)


def _heaps_near(residuals: FloatArray, q: float) -> float:
    scale = np.abs(residuals).mean() or 1.0
    counts = np.unique((residuals / scale).round(9), return_counts=True)[1]
    ends = np.cumsum(counts) / len(residuals)
    return heap_share(ends - counts / len(residuals), ends, len(residuals), q)


def lone_dummies(design: Design) -> list[int]:
    """Return the places of the dummies among the regressors.

    The levels of a factor with several are left out: they are seldom the point, and often small.
    """
    stems = [term.partition("[")[0] for term in design.terms]
    counts = Counter(stems)
    return [
        j
        for j, stem in enumerate(stems)
        if counts[stem] == 1 and _has_two_values(_column(design, j))
    ]


def dummy_arms(
    design: Design, places: Iterable[int], dependence: Dependence, quantiles: FloatArray
) -> list[facts.Arms]:
    """Measure the two groups of each dummy at these places, thinnest first."""
    found = []
    for place in places:
        labels = binary_labels(design.terms[place])
        column = _column(design, place)
        on = column == column.max()
        found.append(measure_arms(labels, on, design.weights, dependence, quantiles))
    return sorted(found, key=lambda arms: arms.rows.min())


def _column(design: Design, place: int) -> FloatArray:
    return design.matrix.columns(slice(place, place + 1))[:, 0]


def _has_two_values(column: FloatArray) -> bool:
    if len(set(column[:32].tolist())) > 2:
        return False
    low = column.min()
    high = column.max()
    return bool(low < high and ((column == low) | (column == high)).all())


def instrument_arms(
    design: Design, variation: FloatArray, dependence: Dependence, quantiles: FloatArray
) -> Iterator[facts.Arms]:
    """Measure the rows on each side of the instruments, weighted as they enter each effect.

    ``variation`` holds the fitted endogenous terms less their regression on the controls.
    """
    is_binary = has_binary_instrument(design)
    for term, column in zip(design.roles.endogenous, variation.T, strict=True):
        on = design.instruments[:, 0] == design.instruments.max() if is_binary else column > 0
        labels = instrument_labels(design, term, is_binary)
        weights = np.abs(column)
        weights *= design.weights
        yield measure_arms(labels, on, weights, dependence, quantiles)


def has_binary_instrument(design: Design) -> bool:
    """Whether there is one instrument, and it has two values."""
    return design.instruments.shape[1] == 1 and _has_two_values(design.instruments[:, 0])


def instrument_labels(design: Design, term: str, is_binary: bool) -> tuple[str, str]:
    """Name the rows on each side of the instruments."""
    if is_binary:
        return binary_labels(design.instrument_names[0])
    return (
        f"rows in which the instruments lower {term!r}",
        f"rows in which the instruments raise {term!r}",
    )
