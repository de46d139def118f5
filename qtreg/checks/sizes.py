"""Estimates that rest on too few rows or clusters."""

from collections import Counter

import numpy as np
from scipy.special import ndtri, stdtrit

from qtreg._notes import BOOTSTRAP, SMALL_SAMPLE, Advice, Finding, Findings, check
from qtreg._options import at_quantiles, count_of, list_names
from qtreg._typing import BoolArray, FloatArray
from qtreg.data.design import Design
from qtreg.errors import InferenceWarning
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.estimate import Estimate
from qtreg.inference.reliability import Reliability

_TAIL_ROWS = 10
# An estimate needs a second unit for its variance.
_LEAST_UNITS = 1.5
# A textbook interval that is shorter than the corrected one by this factor covers under 90%.
_TOO_SHORT = 1.2
_KERNEL_ROWS = 6
_DOMINANT_SHARE = 0.5
_OVERWHELMING_SHARE = 0.9
_HEAVY_WEIGHT = 5.0
_ROWS_FOR_DOMINANCE = 50


@check(InferenceWarning)
def one_unit(case: Case, estimate: Estimate, working: Reliability) -> Findings:
    """An estimate rests on one cluster or one row, whose error nothing in the data can show."""
    alone = (working.units < _LEAST_UNITS).any(axis=1)
    if not alone.any() or not (alone := alone & ~estimate.incidental()).any():
        return
    unit = "cluster" if case.dependence.dimensions else "row"
    names = list_names([estimate.terms[place] for place in np.flatnonzero(alone)])
    case.is_first("one unit")
    yield Finding(
        f"The estimate for {names} rests on one {unit}, so no standard error for it can be "
        "trusted.",
        f"It needs more {unit}s in which that term varies.",
    )


@check(InferenceWarning)
def uncorrected_errors(case: Case, estimate: Estimate, working: Reliability) -> Findings:
    """The textbook sandwich was asked for, in a sample that is too small or uneven for it."""
    textbook = stdtrit(min(case.dependence.df, 1e9), 0.975)
    corrected = stdtrit(np.clip(working.df, 1, 1e9), 0.975) * np.sqrt(working.factors)
    shortfalls = corrected.max(axis=1) / textbook
    if case.has_named("one unit") or not (shortfalls > _TOO_SHORT).any():
        return
    shortfalls[estimate.incidental()] = 0.0
    if shortfalls[worst := int(shortfalls.argmax())] > _TOO_SHORT and case.is_first("small"):
        unit = "cluster" if case.dependence.dimensions else "row"
        yield Finding(
            f"The estimate for {estimate.terms[worst]!r} rests on about "
            f"{count_of(round(working.units[worst].min()), unit)} of high leverage, so its "
            "textbook interval is too narrow.",
            Advice("{Cures}.", SMALL_SAMPLE),
        )


@check(InferenceWarning)
def thin_kernel(case: Case, estimate: Estimate, rows: FloatArray, size: int) -> Findings:
    """Powell's Jacobian of some term rests on few of the ``rows`` behind it, among ``size``."""
    q = estimate.quantiles
    density = Density()
    normal = np.exp(-(ndtri(q) ** 2) / 2) / np.sqrt(2 * np.pi)
    near = np.outer(rows, normal * density.per_unit_scale(size, 0.5) / density.peak)
    if case.from_draws or case.has_named("one unit") or near.min() >= _KERNEL_ROWS:
        return
    near[estimate.incidental()] = np.inf
    if (thin := (near < _KERNEL_ROWS).any(axis=0)).any():
        worst = int(near.min(axis=1).argmin())
        yield Finding(
            f"The estimate for {estimate.terms[worst]!r} rests on about {rows[worst]:,.0f} rows, "
            f"and too few of them lie near the fit{at_quantiles(q[thin])} to give a density. Its "
            "standard error can be far too small.",
            Advice("Use {cures}.", BOOTSTRAP, "a sample that keeps those rows, in memory"),
        )


@check(InferenceWarning)
def thin_tails(case: Case, size: int, width: int, quantiles: FloatArray) -> Findings:
    """Few rows lie beyond an extreme quantile, for the coefficients that are fitted there."""
    beyond = size * np.minimum(quantiles, 1 - quantiles)
    thin = case.fresh("tail", quantiles, beyond + 1e-9 < max(_TAIL_ROWS, width))
    if thin.any():
        yield Finding(
            f"Few rows (about {beyond.min():.0f}) lie beyond the extreme quantile,"
            f"{at_quantiles(quantiles[thin])}. Standard errors there are unreliable.",
            "; use a less extreme quantile or more data.",
        )


@check(InferenceWarning)
def dominant_row(contributions: FloatArray, weights: FloatArray, on: BoolArray) -> Findings:
    """One row makes most of the variance of a mean contrast between two arms."""
    squares = contributions**2
    row = int(squares.argmax())
    own, other = (weights[(on == value) & (weights > 0)] for value in (on[row], ~on[row]))
    share = squares[row] / (squares.sum() or 1.0)
    if min(len(own), len(other)) < _ROWS_FOR_DOMINANCE or share <= _DOMINANT_SHARE:
        return
    fault = f"makes {share:.0%} of the variance, so the estimate and its error are fragile"
    if (relative_weight := weights[row] / own.mean()) > _HEAVY_WEIGHT:
        yield Finding(
            f"One row, with {relative_weight:.0f} times the usual weight, {fault}.",
            "Check that row and its propensity score, which may need more flexible terms.",
        )
    else:
        # A heavy tail widens the interval as it should, so it is only worth a warning at its worst.
        yield Finding(
            f"One row {fault}.",
            "Check the outcome for errors, or estimate quantile effects.",
            warns=bool(share > _OVERWHELMING_SHARE),
        )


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


def _column(design: Design, place: int) -> FloatArray:
    return design.matrix.columns(slice(place, place + 1))[:, 0]


def _has_two_values(column: FloatArray) -> bool:
    if len(set(column[:32].tolist())) > 2:
        return False
    low = column.min()
    high = column.max()
    return bool(low < high and ((column == low) | (column == high)).all())
