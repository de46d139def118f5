"""Estimates that rest on too few rows or clusters."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from qtreg._notes import Finding, Findings, check
from qtreg._options import at_quantiles
from qtreg._rows import merge_all, row_blocks
from qtreg._typing import BoolArray, FloatArray
from qtreg._weighted import kish
from qtreg.data.design import Design
from qtreg.errors import InferenceWarning
from qtreg.inference.case import Case
from qtreg.inference.dependence import Dependence

_TAIL_ROWS = 10
_FEW_CLUSTERS = 30
_FEW_EFFECTIVE_CLUSTERS = 15
_FEW_CLUSTERS_IN_AN_ARM = 12
_DOMINANT_SHARE = 0.5
_OVERWHELMING_SHARE = 0.9
_HEAVY_WEIGHT = 5.0
_ROWS_FOR_DOMINANCE = 50


@check(InferenceWarning)
def few_clusters(case: Case, weights: FloatArray) -> Findings:
    """The clusters are few, or so unequal in weight that they count as few."""
    for clusters in case.dependence.dimensions:
        effective = clusters.effective_count(weights)
        if clusters.count < _FEW_CLUSTERS:
            fault = f"There are only {clusters.count} clusters"
        elif effective < _FEW_EFFECTIVE_CLUSTERS:
            fault = f"The {clusters.count:,} clusters are so unequal that they count as"
            fault += f" {effective:.0f}"
        else:
            continue
        case.is_first("clusters")
        yield Finding(
            f"{fault} in {clusters.name!r}. With so few, standard errors tend to be too small.",
            "; treat borderline results as inconclusive.",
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


class Arms(NamedTuple):
    """Two groups of rows that an estimate compares.

    Attributes
    ----------
    rows, clusters
        How many equally weighted rows, and equally heavy clusters, each group is worth.
    """

    labels: tuple[str, str]
    rows: FloatArray
    clusters: FloatArray | None


@check(InferenceWarning)
def thin_arms(case: Case, compared: Iterable[Arms], quantiles: FloatArray | None) -> Findings:
    """One of two groups that are compared, at some quantiles or in the mean, is worth little."""
    for arms in compared:
        yield from _thin_in_rows(case, arms, quantiles)
        if arms.clusters is None:
            continue
        arm, worth = _thinner(arms.clusters)
        if worth < _FEW_CLUSTERS_IN_AN_ARM and case.is_first("clusters"):
            yield Finding(
                f"The {arms.labels[arm]} lie in about {arms.clusters[arm]:.0f} clusters, counted "
                "by weight. With so few, standard errors tend to be too small however many "
                "clusters there are in all.",
                "; treat borderline results as inconclusive.",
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


class WeightSums(NamedTuple):
    """The number of units, and the sums and the sums of squares of their weights."""

    units: int
    totals: FloatArray
    squares: FloatArray

    @classmethod
    def of(cls, weights: FloatArray) -> "WeightSums":
        """Summarise a block of weights, given as units by columns."""
        return cls(len(weights), weights.sum(axis=0), np.einsum("uk,uk->k", weights, weights))

    @property
    def effective(self) -> FloatArray:
        """How many units of equal weight each column is worth."""
        return np.array(list(map(kish, self.totals, self.squares)))


def arm_weights(second: BoolArray, weights: FloatArray) -> FloatArray:
    """Return a block's weights outside and inside the group ``second``, as arms by rows."""
    return np.array([~second, second]) * weights


def measure_arms(
    labels: tuple[str, str], second: BoolArray, weights: FloatArray, dependence: Dependence
) -> Arms:
    """Count by weight the rows and clusters outside and inside the group ``second``."""
    sums = merge_all(
        WeightSums.of(arm_weights(second[some], weights[some]).T)
        for some in row_blocks(len(weights), 4)
    )
    if not dependence.dimensions:
        return Arms(labels, sums.effective, None)
    counts = map(dependence.dimensions[0].effective_count, arm_weights(second, weights))
    return Arms(labels, sums.effective, np.array(list(counts)))


def binary_labels(name: str) -> tuple[str, str]:
    """Name the rows at the two values of a binary variable."""
    return f"rows with {name!r} off", f"rows with {name!r} on"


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


def dummy_arms(design: Design, places: Iterable[int], dependence: Dependence) -> list[Arms]:
    """Measure the two groups of each dummy at these places, thinnest first."""
    found = []
    for place in places:
        labels = binary_labels(design.terms[place])
        column = _column(design, place)
        on = column == column.max()
        found.append(measure_arms(labels, on, design.weights, dependence))
    return sorted(found, key=lambda arms: arms.rows.min())


def instrument_arms(
    design: Design, variation: FloatArray, dependence: Dependence
) -> Iterator[Arms]:
    """Measure the rows on each side of the instruments, weighted as they enter each effect.

    ``variation`` holds the fitted endogenous terms less their regression on the controls.
    """
    is_binary = has_binary_instrument(design)
    for term, column in zip(design.roles.endogenous, variation.T, strict=True):
        on = design.instruments[:, 0] == design.instruments.max() if is_binary else column > 0
        labels = instrument_labels(design, term, is_binary)
        weights = np.abs(column)
        weights *= design.weights
        yield measure_arms(labels, on, weights, dependence)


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


def _column(design: Design, place: int) -> FloatArray:
    return design.matrix.columns(slice(place, place + 1))[:, 0]


def _has_two_values(column: FloatArray) -> bool:
    if len(set(column[:32].tolist())) > 2:
        return False
    low = column.min()
    high = column.max()
    return bool(low < high and ((column == low) | (column == high)).all())


def _thin_in_rows(case: Case, arms: Arms, quantiles: FloatArray | None) -> Findings:
    arm, worth = _thinner(arms.rows)
    label = arms.labels[arm]
    rows = arms.rows[arm]
    if quantiles is None:
        if worth < _TAIL_ROWS and case.is_first("rows"):
            yield Finding(
                f"Only {rows:.0f} of the rows count, once weighted, among the {label}. That is "
                "too few for a reliable standard error.",
                "; more such rows are needed.",
            )
        return
    thin = worth * np.minimum(quantiles, 1 - quantiles) + 1e-9 < _TAIL_ROWS
    if (thin := case.fresh("tail", quantiles, thin)).any():
        cure = "a less extreme quantile or " if worth >= 2 * _TAIL_ROWS else ""
        yield Finding(
            f"The {label} are worth about {rows:,.0f} equally weighted rows, so too few lie "
            f"beyond the quantile{at_quantiles(quantiles[thin])}. Intervals that rest on them can "
            "be too narrow.",
            f"; use {cure}more data.",
        )


def _thinner(counts: FloatArray) -> tuple[int, float]:
    """Return the smaller arm, and its count over its share of the contrast's variance.

    Two equal arms pool their evidence, while a lone thin one must stand by itself.
    """
    arm = int(counts.argmin())
    return arm, float(counts[arm] * (1 + counts[arm] / (counts.max() or 1.0)))
