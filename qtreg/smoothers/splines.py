"""Regressions on linear splines and products of the controls, added while the data ask for them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from qtreg._typing import FloatArray
from qtreg._weighted import weighted_quantiles
from qtreg.smoothers.base import Score
from qtreg.smoothers.curvature import AddedTerms, CurvatureTerms, bounded, tested_rows
from qtreg.smoothers.parametric import IndexScore
from qtreg.smoothers.projection import Projection, basis_with_constant

_KNOTS = (0.05, 0.2, 0.4, 0.6, 0.8, 0.95)
_LEVEL = 0.05
_MOST_STEPS = 12
_ROWS_PER_COLUMN = 20


class MeanFit(NamedTuple):
    """A fitted mean on an orthonormal ``basis``, with its slope in the index and the variance."""

    basis: FloatArray
    fitted: FloatArray
    slopes: FloatArray
    variances: FloatArray


Fitter = Callable[[FloatArray, FloatArray, FloatArray], MeanFit]


def fit_logit(basis: FloatArray, response: FloatArray, weights: FloatArray) -> MeanFit:
    """Fit the probability of a response that is 0 or 1."""
    p = IndexScore(basis, response, weights, "logit").fitted
    return MeanFit(basis, p, p * (1 - p), p * (1 - p))


def fit_linear(basis: FloatArray, response: FloatArray, weights: FloatArray) -> MeanFit:
    """Fit the mean of any response by least squares."""
    fitted = Projection(basis).regress(response[:, None].__getitem__, weights)(slice(None))[:, 0]
    variance = np.average((response - fitted) ** 2, weights=weights)
    return MeanFit(basis, fitted, np.ones(len(fitted)), np.full(len(fitted), variance))


def grow_splines(
    controls: FloatArray, response: FloatArray, weights: FloatArray, fitter: Fitter
) -> MeanFit:
    """Start linear in the controls, and add the spline or product that a score test most wants.

    Terms that the data do not ask for stay out, since their noise would pass for structure.
    """
    rows, names = tested_rows(len(response)), [""] * controls.shape[1]
    fit = fitter(basis_with_constant(controls), response, weights)
    splines: dict[int, FloatArray] = {}
    for _ in range(_MOST_STEPS):
        scores, variances = _scores(fit, response, weights)
        curvature = CurvatureTerms(controls, names, scores[rows], variances[rows])
        for column in set(curvature.many_valued.tolist()) - set(splines):
            splines[column] = _hinges(controls[:, column], weights)
        groups = [splines[column] for column in curvature.many_valued.tolist()]
        groups += [_product(controls[:, j], controls[:, k]) for j, k in curvature.pairs]
        rivals = [each.rivals for each in curvature.candidates]
        if (chosen := _most_wanted(fit, groups, rivals, response, weights)) is None:
            break
        wider = np.column_stack([fit.basis, chosen.T])
        if wider.shape[1] * _ROWS_PER_COLUMN > len(response):
            break
        fit = fitter(basis_with_constant(wider), response, weights)
    return fit


def controls_matter(controls: FloatArray, response: FloatArray, weights: FloatArray) -> bool:
    """Whether a linear function of the controls predicts the response, beyond chance."""
    constant = fit_linear(np.ones((len(response), 1)), response, weights)
    slopes = basis_with_constant(controls)[:, 1:].T
    return _most_wanted(constant, [slopes], [5], response, weights) is not None


def spline_logit(controls: FloatArray, z: FloatArray, weights: FloatArray) -> Score:
    """Return a propensity score on the splines and products that the data ask for."""
    basis = grow_splines(controls, z, weights, fit_logit).basis
    score = IndexScore(basis, z, weights, "logit")
    score.kind = "flexible"
    score.label = f"splines, {basis.shape[1]} columns"
    return score


def _scores(
    fit: MeanFit, response: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    scores = weights * (response - fit.fitted)
    return scores, (scores**2 + weights**2 * fit.variances) / 2


def _most_wanted(
    fit: MeanFit,
    groups: list[FloatArray],
    rivals: list[int],
    response: FloatArray,
    weights: FloatArray,
) -> FloatArray | None:
    """Return the group of columns with the least corrected p-value, if that is small."""
    if not groups:
        return None
    rows = tested_rows(len(response))
    scores, variances = _scores(fit, response, weights)
    added = np.vstack([group[:, rows] for group in groups])
    slopes = (weights * fit.slopes)[rows]
    tests = AddedTerms(fit.basis[rows].T, added, scores[rows], variances[rows], slopes)
    best, least, start = None, (_LEVEL, 0.0), 0
    for group, count in zip(groups, rivals, strict=True):
        statistic, degrees, _ = tests.test(range(start, start + len(group)))
        start += len(group)
        if degrees and (rank := (chdtrc(degrees, statistic) * count, -statistic)) < least:
            best, least = group, rank
    return best


def _hinges(values: FloatArray, weights: FloatArray) -> FloatArray:
    knots = np.unique(weighted_quantiles(values, weights, _KNOTS))
    return np.maximum(values - knots[:, None], 0)


def _product(first: FloatArray, second: FloatArray) -> FloatArray:
    left, right = ((each - each.mean()) / each.std() for each in (first, second))
    return (bounded(left / 2) * bounded(right / 2))[None]
