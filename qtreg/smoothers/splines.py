"""Regressions on splines, steps and products of the controls, chosen by forward selection.

Each round runs a score test (``curvature.AddedTerms``) for every candidate term, and adds the most
significant one after Bonferroni's correction. Selection stops when none is significant.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from qtreg._notes import Note
from qtreg._typing import FloatArray, IntArray
from qtreg._weighted import weighted_quantiles
from qtreg.smoothers.base import Projection, basis_with_constant
from qtreg.smoothers.curvature import (
    AddedTerms,
    CurvatureTerms,
    StandardControls,
    bounded,
    design_effect,
    tested_rows,
    unexplained_parts,
)
from qtreg.smoothers.parametric import IndexScore

_KNOTS = (0.05, 0.2, 0.4, 0.6, 0.8, 0.95)
# In ranges between the 1st and the 99th percentile.
_FAR_OUT = 5.0
_LEVEL = 0.05
# Using the controls at all takes firmer evidence than adding a term to them.
_CONTROLS_LEVEL = 0.01
# Searching over all cuts rejects a true null about as often as this many independent tests.
_CUT_COMPARISONS = 200
_LEAST_SIDE = 0.02
_MOST_STEPS = 12
_ROWS_PER_COLUMN = 20


class Spline(NamedTuple):
    """The hinges max(x - knot, 0) of one control."""

    column: int
    knots: FloatArray

    def __call__(self, controls: FloatArray) -> FloatArray:
        """Return the terms, as rows by knots."""
        return np.maximum(controls[:, self.column, None] - self.knots, 0)


class Product(NamedTuple):
    """The product of two standardised controls, bounded far out."""

    columns: list[int]
    means: FloatArray
    scales: FloatArray

    def __call__(self, controls: FloatArray) -> FloatArray:
        """Return the term as one column."""
        standard = (controls[:, self.columns] - self.means) / self.scales
        return bounded(standard / 2).prod(axis=1, keepdims=True)


class Step(NamedTuple):
    """Whether one control exceeds a cut, as in a rule of eligibility."""

    column: int
    cut: float

    def __call__(self, controls: FloatArray) -> FloatArray:
        """Return the term as one column."""
        return (controls[:, self.column, None] > self.cut).astype(float)


Term = Spline | Product | Step


class MeanFit(NamedTuple):
    """A fitted mean on an orthonormal ``basis``, with its slope in the index and the variance.

    Attributes
    ----------
    terms
        What the basis holds beyond the controls.
    held_back
        Whether allowing for clusters changed the choice of those terms.
    """

    basis: FloatArray
    fitted: FloatArray
    slopes: FloatArray
    variances: FloatArray
    terms: tuple[Term, ...] = ()
    held_back: bool = False


Fitter = Callable[[FloatArray, FloatArray, FloatArray], MeanFit]


def fit_logit(basis: FloatArray, response: FloatArray, weights: FloatArray) -> MeanFit:
    """Fit the probability of a response that is 0 or 1."""
    p = IndexScore(basis, response, weights, "logit").fitted
    return MeanFit(basis, p, p * (1 - p), p * (1 - p))


def fit_linear(basis: FloatArray, response: FloatArray, weights: FloatArray) -> MeanFit:
    """Fit the mean of any response by least squares."""
    fitted = Projection(basis).fitted_values(response, weights)
    variance = np.average((response - fitted) ** 2, weights=weights)
    return MeanFit(basis, fitted, np.ones(len(fitted)), np.full(len(fitted), variance))


def grow_splines(
    controls: FloatArray,
    response: FloatArray,
    weights: FloatArray,
    fitter: Fitter,
    groups: IntArray | None = None,
) -> MeanFit:
    """Start linear in the controls, and add the most significant term in each round.

    Insignificant terms stay out, since they would only fit noise.
    ``groups`` are the codes of clusters, which weaken the evidence.
    """
    rows = tested_rows(len(response))
    names = [""] * controls.shape[1]
    sample = controls[rows]
    first = outlier_hinges(sample)
    fit = fitter(basis_with_constant(with_terms(controls, first)), response, weights)
    fit = fit._replace(terms=first)
    standard = StandardControls(controls, rows)
    curved = [standard.places[j] for j in standard.many_valued]
    orders = [np.argsort(sample[:, j], kind="stable") for j in curved]
    splines = [
        Spline(j, np.unique(weighted_quantiles(controls[:, j], weights, _KNOTS))) for j in curved
    ]
    held_back = False
    for _ in range(_MOST_STEPS):
        score_tests = _ScoreTests(fit, response, weights, groups)
        curvature = CurvatureTerms(standard, names, score_tests.scores, score_tests.variances)
        terms: list[Term] = [*splines]
        terms += [Product(p, sample[:, p].mean(0), sample[:, p].std(0)) for p in curvature.pairs]
        levels = [_LEVEL / candidate.comparisons for candidate in curvature.candidates]
        for j, order in zip(curved, orders, strict=True):
            terms.append(Step(j, score_tests.best_cut(sample[:, j], order)))
            levels.append(_LEVEL / _CUT_COMPARISONS / len(curved))
        best, by_rows = score_tests.best_candidates([term(sample) for term in terms], levels)
        held_back |= best != by_rows
        if best is None:
            break
        wider = np.hstack([fit.basis, terms[best](controls)])
        if wider.shape[1] * _ROWS_PER_COLUMN > len(response):
            break
        chosen = (*fit.terms, terms[best])
        fit = fitter(basis_with_constant(wider), response, weights)._replace(terms=chosen)
    return fit._replace(held_back=held_back)


def outlier_hinges(controls: FloatArray) -> tuple[Term, ...]:
    """Free the slope beyond a control's bulk if some values lie far out, as codes for missing do.

    Such rows flatten a linear fit, and also swamp the variance of any test of it.
    """
    hinges = []
    for column, values in enumerate(controls.T):
        low, high = np.quantile(values, (0.01, 0.99))
        beyond = np.array([low - values.min(), values.max() - high])
        if high > low and (far := beyond > _FAR_OUT * (high - low)).any():
            hinges.append(Spline(column, np.array([low, high])[far]))
    return tuple(hinges)


def outcome_fit(
    controls: FloatArray, y: FloatArray, weights: FloatArray, groups: IntArray | None = None
) -> MeanFit:
    """Choose the splines and products that predict an outcome, apart from its outliers."""
    winsorised = y.clip(*weighted_quantiles(y, weights, (0.001, 0.999)))
    return grow_splines(controls, winsorised, weights, fit_linear, groups)


def chosen_under_clusters(what: str) -> Note:
    """Say why an estimate depends on the clusters. Tests that ignored them would fit noise."""
    return Note(
        f"The estimates can differ from those without clusters: the tests that choose {what} "
        "allow for the clusters, which here changes what they choose."
    )


def with_terms(controls: FloatArray, terms: Sequence[Term]) -> FloatArray:
    """Return the controls followed by further terms, which may repeat each other."""
    return np.hstack([controls, *(term(controls) for term in terms)])


def controls_matter(controls: FloatArray, response: FloatArray, weights: FloatArray) -> bool:
    """Whether a linear function of the controls predicts the response significantly."""
    constant = fit_linear(np.ones((len(response), 1)), response, weights)
    slopes = basis_with_constant(controls)[tested_rows(len(response)), 1:]
    score_tests = _ScoreTests(constant, response, weights, None)
    return score_tests.best_candidates([slopes], [_CONTROLS_LEVEL])[0] is not None


class SplineScore(IndexScore):
    """A propensity score on the controls, and on the further ``terms`` that score tests select."""

    kind = "flexible"

    def __init__(
        self, controls: FloatArray, z: FloatArray, weights: FloatArray, groups: IntArray | None
    ) -> None:
        fit = grow_splines(controls, z, weights, fit_logit, groups)
        super().__init__(fit.basis, z, weights, "logit")
        self.terms = fit.terms
        self.held_back = fit.held_back
        self.label = f"splines, {self.width} columns"


class _ScoreTests:
    """A fit's residuals in the tested rows, as evidence for further terms."""

    def __init__(
        self, fit: MeanFit, response: FloatArray, weights: FloatArray, groups: IntArray | None
    ) -> None:
        rows = tested_rows(len(response))
        self._basis = fit.basis[rows]
        self._slopes = (weights * fit.slopes)[rows]
        self._groups = None if groups is None else groups[rows]
        self.scores = (weights * (response - fit.fitted))[rows]
        self.variances = (self.scores**2 + (weights**2 * fit.variances)[rows]) / 2

    def best_cut(self, values: FloatArray, order: IntArray) -> float:
        """Return the value up to which the residuals' sum lies furthest from zero."""
        ordered = values[order]
        sums = np.cumsum(self.scores[order])[:-1]
        shares = np.arange(1, len(order)) / len(order)
        statistics = sums**2 / (shares * (1 - shares) + _LEAST_SIDE)
        place = int(np.where(np.diff(ordered) > 0, statistics, -1).argmax())
        return float(ordered[place] + ordered[place + 1]) / 2

    def best_candidates(
        self, candidates: list[FloatArray], levels: list[float]
    ) -> tuple[int | None, int | None]:
        """Return the place of the columns whose p-value lies furthest below their level, if any.

        With it comes the place that would be chosen if the rows were independent.
        """
        if not candidates:
            return None, None
        added = np.hstack(candidates).T
        tests = AddedTerms(self._basis.T, added, self.scores, self.variances, self._slopes)
        best: list[int | None] = [None, None]
        least = [(1.0, 0.0)] * 2
        start = 0
        for place, (columns, level) in enumerate(zip(candidates, levels, strict=True)):
            places = list(range(start, start + columns.shape[1]))
            start += len(places)
            statistic, degrees = tests.statistic(places)
            if not degrees:
                continue
            inflation = 1.0
            if self._groups is not None:
                parts = unexplained_parts(tests.most_significant(places), self.scores, self._slopes)
                inflation = design_effect(parts, self._groups)
            for kind, value in enumerate((statistic / inflation, statistic)):
                rank = (chdtrc(degrees, value) / level, -value)
                if rank < least[kind]:
                    best[kind] = place
                    least[kind] = rank
        return best[0], best[1]
