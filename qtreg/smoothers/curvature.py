"""Functions of the controls that a linear index leaves out, and score tests for adding them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qtreg._typing import FloatArray, IntArray
from qtreg.smoothers.base import Rows

# Tests read at most about this many rows, so that their cost and memory stay bounded.
_MOST_ROWS = 2**17
_PRODUCTS_TRIED = 2
# What is left of a term beside the model's own columns is rounding below this share of it.
_REDUNDANT = 1e-8


class Candidate(NamedTuple):
    """Columns that are tested together.

    Attributes
    ----------
    label
        What they describe, in words.
    rivals
        The number of candidates of this kind, any of which might have stood out by chance.
    """

    label: str
    columns: Sequence[int]
    rivals: int = 1


def tested_rows(size: int) -> slice:
    """Return all rows, or evenly spaced ones if they are very many."""
    return slice(None, None, (size // _MOST_ROWS) | 1)


def bounded(standard: FloatArray) -> FloatArray:
    """Bend standardised values into (-2, 2), so that no outlier decides a test."""
    return standard / np.sqrt(1 + standard * standard / 4)


class CurvatureTerms:
    """Two curves in each control with over two values, and the likeliest products of controls.

    ``scores`` are the weighted residuals of the ``tested_rows``, and ``variances`` their variances.
    They choose the products.
    """

    def __init__(
        self,
        controls: FloatArray,
        names: Sequence[str],
        scores: FloatArray,
        variances: FloatArray,
    ) -> None:
        sample = np.ascontiguousarray(controls[tested_rows(len(controls))].T)
        lowest = sample.min(axis=1, keepdims=True)
        highest = sample.max(axis=1, keepdims=True)
        self._controls = controls
        self._varying = np.flatnonzero(lowest < highest)
        self.many_valued = np.flatnonzero(((sample > lowest) & (sample < highest)).any(axis=1))
        self._means = sample.mean(axis=1)
        sample = sample - self._means[:, None]
        self._scales = np.sqrt(np.einsum("ji,ji->j", sample, sample) / sample.shape[1])
        self.pairs = self._likeliest_pairs(sample[self._varying], scores, variances)

        curves = len(self.many_valued)
        pair_count = len(self._varying) * (len(self._varying) - 1) // 2
        self.candidates = [
            Candidate(f"a curve in {names[column]!r}", [place, curves + place], curves)
            for place, column in enumerate(self.many_valued.tolist())
        ] + [
            Candidate(f"the product of {names[j]!r} and {names[k]!r}", [place], pair_count)
            for place, (j, k) in enumerate(self.pairs, start=2 * curves)
        ]

    def __call__(self, rows: Rows) -> FloatArray:
        """Return the terms at some rows, as terms by rows."""
        block = self._controls[rows].T
        curves = bounded(self._standard(block, self.many_valued))
        products = [self._standard(block, np.array(pair)).prod(axis=0) for pair in self.pairs]
        return np.vstack([curves, curves * curves, *products])

    def _standard(self, block: FloatArray, columns: IntArray) -> FloatArray:
        return (block[columns] - self._means[columns, None]) / self._scales[columns, None]

    def _likeliest_pairs(
        self, centred: FloatArray, scores: FloatArray, variances: FloatArray
    ) -> list[tuple[int, int]]:
        """Screen every product at once, by its score over a bound on that score's error."""
        first, second = np.triu_indices(len(centred), 1)
        if not len(first):
            return []
        totals = (centred * scores) @ centred.T
        squares = centred * centred * np.sqrt(variances)
        statistics = totals**2 / np.maximum(squares @ squares.T, 1e-300)
        best = np.argsort(-statistics[first, second], kind="stable")[:_PRODUCTS_TRIED]
        return [(int(self._varying[first[i]]), int(self._varying[second[i]])) for i in best]


class AddedTerms:
    """Neyman's C(alpha) tests for adding terms G to a model of a mean with an index in X.

    With residuals r and m' the mean's slope in its index, the score is S = sum w r (G - X B), where
    B is the regression of G on X under the weights w m'. Estimating the index does not move it,
    and S' Var(S)^-1 S is chi-squared if the model is right.

    Parameters
    ----------
    basis, added
        X and G, as columns by rows.
    scores, variances, slopes
        Each row's w r, the variance of that, and w m'.

    Attributes
    ----------
    terms
        G - X B, as columns by rows.
    loadings
        B transposed.
    totals, covariance
        S and its variance.
    """

    def __init__(
        self,
        basis: FloatArray,
        added: FloatArray,
        scores: FloatArray,
        variances: FloatArray,
        slopes: FloatArray,
    ) -> None:
        weighted = basis * slopes
        self.basis_inverse = generalised_inverse(weighted @ basis.T)
        self.loadings = added @ weighted.T @ self.basis_inverse
        self.terms = added - self.loadings @ basis
        left = np.einsum("ji,ji->j", self.terms, self.terms)
        redundant = left <= _REDUNDANT * np.einsum("ji,ji->j", added, added)
        self.terms[redundant] = 0.0
        self.totals = self.terms @ scores
        scaled = self.terms * np.sqrt(variances)
        self.covariance = scaled @ scaled.T

    def test(self, columns: Sequence[int]) -> tuple[float, int, FloatArray]:
        """Return the statistic, its degrees of freedom, and the combination that attains it."""
        covariance = self.covariance[np.ix_(columns, columns)]
        inverse = generalised_inverse(covariance)
        combination = np.zeros(len(self.totals))
        combination[columns] = inverse @ self.totals[columns]
        degrees = round(float(np.vdot(inverse, covariance)))
        return float(combination @ self.totals), degrees, combination


def generalised_inverse(gram: FloatArray) -> FloatArray:
    """Invert a matrix of second moments, whatever its units, on the space where it has rank."""
    scales = np.sqrt(np.maximum(gram.diagonal(), 0))
    scales[scales == 0] = np.inf
    values, vectors = np.linalg.eigh(gram / np.outer(scales, scales))
    kept = values > _REDUNDANT * 1e-2
    half = vectors[:, kept] / np.sqrt(values[kept]) / scales[:, None]
    return half @ half.T


def unexplained_parts(term: FloatArray, scores: FloatArray, slopes: FloatArray) -> FloatArray:
    """Return the rows' parts of a term's score, as they would be were the term in the model.

    Otherwise a real effect of a term that is constant in clusters would pass for their noise.
    """
    parts, information = scores * term, slopes * term * term
    return parts - information * (parts.sum() / (information.sum() or 1.0))


def design_effect(contributions: FloatArray, groups: IntArray | None) -> float:
    """Return the factor, at least one, by which clusters raise the variance of a sum."""
    if groups is None or not contributions.any():
        return 1.0
    totals = np.bincount(groups, contributions)
    return max(float(totals @ totals / (contributions @ contributions)), 1.0)
