"""Conditional distributions P(y <= threshold | x), by distribution or by quantile regression.

Distribution regression is one binary regression for each threshold. With L the link's distribution
function, the model of Chernozhukov, Fernández-Val and Melly (2013) is P(y <= t | x) = L(x'beta(t)),
with its own coefficients at each threshold t. Separate fits can cross, so each row's probabilities
are sorted (Chernozhukov, Fernández-Val and Galichon 2010).
"""

import copy
from abc import ABC, abstractmethod
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy.linalg import eigh, lapack
from scipy.special import logit, ndtr

from qtreg._fast.threshold_refits import WarmStart
from qtreg._fast.tiles import (
    in_blocks,
    indices,
    out_of_blocks,
    sort_thresholds,
    to_probabilities,
)
from qtreg._jit import compiled
from qtreg._options import MOST_GRID_POINTS, check_integer, check_numbers
from qtreg._rows import row_blocks
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.errors import ConvergenceError, OptionError
from qtreg.solvers.binary import likelihood_terms, slope
from qtreg.solvers.orthonormal import cross_product, triangular_factor
from qtreg.solvers.quantile_lp import QuantileLP
from qtreg.solvers.thresholds import fit_thresholds, hessians_at

LINKS = ("logit", "probit", "linear")
_MAX_THRESHOLDS = 10_000
_MOST_SPLITS = 30
# Beside the outcome's mean absolute deviation.
_NEGLIGIBLE_GAP = 1e-3

# The penalty on the variance of the index, beside a log likelihood summed over rows.
_RIDGE = 1e-6
# Newton decrements are squared distances from the maximum in standard errors, before a last step.
_FIT_TOLERANCE = 1e-9
# A bootstrap refit starts at a decrement of about one a column, and stops at this part of it.
_REFIT_TOLERANCE = 1e-2
_REFIT_PRECISION = np.float32
# Refits share the first fit's Hessians unless those would take more numbers than this.
_STORED_HESSIANS = 2**24

_RANK_FLOOR = 1e-12


def choose_thresholds(
    y: FloatArray, weights: FloatArray, grid: Any, tails: bool = False
) -> FloatArray:
    """Return increasing thresholds from a list of them, or a number of evenly spaced quantiles.

    The largest outcome is always the last. A value that holds several of the quantiles is a mass
    point; the outcome just below it joins the thresholds, so that its jump is fitted by itself.
    With ``tails``, a counted grid gains thresholds where its gaps are wide enough to move a mean.
    """
    counted = isinstance(grid, Integral) or np.isscalar(grid)
    given = None if counted else check_numbers("grid", grid, MOST_GRID_POINTS).ravel()
    count = check_integer("grid", grid, 2) if given is None else len(given)
    if count > _MAX_THRESHOLDS:
        raise OptionError(f"grid has {count:,} thresholds. Use at most {_MAX_THRESHOLDS:,}.")
    if given is not None:
        inside = given[(given >= y.min()) & (given < y.max())]
        if not len(inside):
            raise OptionError(
                f"No threshold in grid lies within the outcome's range, {y.min():g} to "
                f"{y.max():g}. List values of the outcome, or give a number of thresholds."
            )
        return np.unique(np.append(inside, y.max()))
    order = np.argsort(y)
    ordered = y[order]
    cumulated = np.cumsum(weights[order])
    targets = (np.arange(1, count + 1) / count - 1e-10) * cumulated[-1]
    values, repeats = np.unique(ordered[np.searchsorted(cumulated, targets)], return_counts=True)
    below = np.searchsorted(ordered, values[repeats > 1]) - 1
    thresholds = np.unique(np.concatenate([values, ordered[below[below >= 0]], ordered[-1:]]))
    return _split_wide_gaps(thresholds, ordered, cumulated) if tails else thresholds


def _split_wide_gaps(
    thresholds: FloatArray, ordered: FloatArray, cumulated: FloatArray
) -> FloatArray:
    """Halve, again and again, the gap whose weight times its outcomes' range is largest.

    That product bounds the error which the gap can put into a mean.
    """
    shares = np.append(0.0, cumulated / cumulated[-1])
    deviations = np.abs(ordered - thresholds[len(thresholds) // 2])
    negligible = _NEGLIGIBLE_GAP * np.diff(shares) @ deviations
    ends = np.searchsorted(ordered, thresholds, side="right")
    for _ in range(_MOST_SPLITS):
        starts = np.append(0, ends[:-1])
        bounds = (shares[ends] - shares[starts]) * (ordered[ends - 1] - ordered[starts])
        if bounds[widest := int(bounds.argmax())] <= negligible:
            break
        middle = (ordered[starts[widest]] + ordered[ends[widest] - 1]) / 2
        ends = np.insert(ends, widest, np.searchsorted(ordered, middle, side="right"))
    return ordered[ends - 1]


class ConditionalDistribution(ABC):
    """The distribution of ``y`` given ``x`` among some rows, at fixed thresholds.

    ``x`` must have full rank over all rows, but need not among the chosen ``rows``. Where those
    leave the index undetermined, it is the one that varies least over all rows.
    """

    # Probabilities are 0 before this range of thresholds, and 1 after it.
    _fitted: tuple[int, int]
    _coef: FloatArray

    def __init__(
        self,
        y: FloatArray,
        x: FloatArray,
        weights: FloatArray,
        thresholds: FloatArray,
        rows: BoolArray | None,
    ) -> None:
        chosen = np.arange(len(y)) if rows is None else np.flatnonzero(rows)
        self.thresholds = thresholds
        self._rows = chosen[np.argsort(y[chosen], kind="stable")]
        self._inverse = lapack.dtrtri(triangular_factor(x, weights))[0]
        level = (weights @ x / weights.sum()) @ self._inverse
        # In orthonormal coordinates: the variance of the index, plus 0.001 of its squared mean.
        self._variation = np.eye(len(level)) - (1 - 1e-3) * np.outer(level, level)

    @abstractmethod
    def cdf(self, x: FloatArray) -> FloatArray:
        """Return probabilities as rows by thresholds, rearranged to increase along each row."""

    def tiled(self, x: FloatArray, for_refits: bool = False) -> FloatArray:
        """Lay out some rows for ``log_odds``; ``for_refits``, perhaps in single precision."""
        return in_blocks(x)

    def log_odds(self, blocks: FloatArray) -> FloatArray:
        """Return the logit of ``cdf`` at ``tiled`` rows, as blocks by thresholds by rows."""
        return in_blocks(logit(self.cdf(out_of_blocks(blocks))))

    def refit(self, weights: FloatArray) -> Self:
        """Return the fit under other weights of all rows, some perhaps zero, starting from this."""
        other = copy.copy(self)
        other._fit(weights[self._rows], warm=True)
        return other

    @property
    def state(self) -> FloatArray:
        """All that ``cdf`` takes from a fit, as one vector whose length no refit changes."""
        return np.concatenate([self._fitted, self._coef.ravel()])

    def restored(self, state: FloatArray) -> Self:
        """Return a copy whose ``cdf`` is that of the refit which had this ``state``."""
        other = copy.copy(self)
        other._fitted = int(state[0]), int(state[1])
        other._coef = state[2:].reshape(self._coef.shape)
        return other

    @abstractmethod
    def _fit(self, weights: FloatArray, warm: bool) -> None:
        """Fit under the weights of the chosen rows, changing no array in place."""


class DistributionRegression(ConditionalDistribution):
    """Distribution regression (Chernozhukov, Fernández-Val and Melly 2013).

    A threshold with all weight on one side gets the probability 0 or 1 exactly, and without any
    weight every probability is 0. A fit that does not converge raises ``ConvergenceError``.
    """

    def __init__(
        self,
        y: FloatArray,
        x: FloatArray,
        weights: FloatArray,
        thresholds: FloatArray,
        link: str = "logit",
        rows: BoolArray | None = None,
    ) -> None:
        super().__init__(y, x, weights, thresholds, rows)
        self.link = link
        self._penalty = _RIDGE * self._variation
        self._blocks = in_blocks(x[self._rows] @ self._inverse)
        counts = np.searchsorted(y[self._rows], thresholds, side="right")
        # Thresholds with none of these rows between them share a fit.
        self._counts, self._fit_of = np.unique(counts, return_inverse=True)
        self._thetas = np.zeros((len(self._counts), x.shape[1]))
        self._warm_start: WarmStart | None = None
        self._fit(weights[self._rows], warm=False)

    def index(self, x: FloatArray) -> FloatArray:
        """Return x'beta as rows by thresholds, unsorted; infinite where nothing is fitted."""
        first, last = self._fitted
        values = x @ self._coef
        values[:, :first] = -np.inf
        values[:, last:] = np.inf
        return values

    def cdf(self, x: FloatArray) -> FloatArray:
        """Return probabilities as rows by thresholds, rearranged to increase along each row."""
        first = self._fitted[0]
        if first == len(self.thresholds):
            return np.zeros((len(x), first))
        values = np.ascontiguousarray(self.index(x))
        values.sort(axis=1)
        if self.link == "linear":
            return np.clip(values, 0.0, 1.0, out=values)
        if self.link == "probit":
            return ndtr(values, out=values)
        to_probabilities(values.reshape(-1))
        return values

    def tiled(self, x: FloatArray, for_refits: bool = False) -> FloatArray:
        """Lay out some rows for ``log_odds``. A logit's are orthonormal, which saves digits."""
        if self.link != "logit":
            return super().tiled(x)
        return in_blocks(x @ self._inverse, _REFIT_PRECISION if for_refits else np.float64)

    def log_odds(self, blocks: FloatArray) -> FloatArray:
        """Return the logit of ``cdf`` at ``tiled`` rows, as blocks by thresholds by rows."""
        if self.link != "logit":
            return super().log_odds(blocks)
        first, last = self._fitted
        values = indices(self._thetas[self._fit_of], blocks)
        values[:, :first] = -np.inf
        values[:, last:] = np.inf
        sort_thresholds(values)
        return values

    def add_influence(self, gradient: FloatArray, weights: FloatArray, out: FloatArray) -> None:
        """Add to ``out`` what each row does to some targets by moving the coefficients.

        That is the sum over thresholds of w s x' H^-1 g, with s the row's score in the index, H the
        observed information and g the ``gradient``, which is thresholds by columns by targets.
        ``weights`` are those of the fit, and ``out`` is all rows by targets.
        """
        first, last = self._fitted
        if first >= last:
            return
        weights = weights[self._rows]
        scale = weights[weights > 0].mean()
        counts = self._counts[self._fit_of[first:last]]
        thetas = self._thetas[self._fit_of[first:last]]
        hessians = self._hessians(weights / scale, counts, thetas)
        loadings = np.linalg.solve(hessians, self._inverse.T @ gradient[first:last]) / scale
        columns = out_of_blocks(self._blocks, len(weights))
        for rows in row_blocks(len(weights), len(counts) + loadings[0].size, in_cache=False):
            x = columns[rows]
            index = x @ thetas.T
            below = 1.0 * (rows.start + np.arange(len(x))[:, None] < counts)
            if self.link == "linear":
                scores = below - index
            else:
                scores = likelihood_terms(index, below, self.link)[1]
            moves = np.einsum("ij,ijt->it", x, np.tensordot(scores, loadings, 1))
            out[self._rows[rows]] += weights[rows, None] * moves

    def _hessians(self, weights: FloatArray, counts: IntArray, thetas: FloatArray) -> FloatArray:
        penalty = self._penalty
        if self.link == "linear":
            columns = out_of_blocks(self._blocks, len(weights))
            return (columns.T * weights) @ columns + penalty
        return hessians_at(self._blocks, weights, counts, self.link == "probit", penalty, thetas)

    def _fit(self, weights: FloatArray, warm: bool) -> None:
        weighted_rows = np.flatnonzero(weights)
        first = last = len(self._counts)
        if len(weighted_rows):
            first, last = np.searchsorted(self._counts, weighted_rows[[0, -1]], side="right")
        self._thetas = self._thetas.copy()
        if first < last:
            self._solve(weights / weights[weighted_rows].mean(), np.arange(first, last), warm)
        self._fitted = int(np.sum(self._fit_of < first)), int(np.sum(self._fit_of < last))
        self._coef = self._inverse @ self._thetas[self._fit_of].T

    def _solve(self, weights: FloatArray, mixed: IntArray, warm: bool) -> None:
        """Fit the thresholds at the places ``mixed``, which have weight on both sides."""
        penalty = self._penalty
        if self.link == "linear":
            columns = out_of_blocks(self._blocks, len(weights)).T
            weighted = columns * weights
            gram = weighted @ columns.T + penalty
            totals = weighted.cumsum(axis=1)[:, self._counts[mixed] - 1]
            self._thetas[mixed] = np.linalg.solve(gram, totals).T
            return
        tolerance = _REFIT_TOLERANCE * len(penalty) if warm else _FIT_TOLERANCE
        if warm and self._warm_start is not None:
            mixed = self._warm_start.advance(weights, mixed, tolerance, self._thetas)
        thetas = self._thetas[mixed]
        counts = self._counts[mixed]
        converged = fit_thresholds(
            self._blocks, weights, counts, self.link == "probit", penalty, tolerance, thetas, warm
        )
        if not converged.all():
            raise ConvergenceError(
                f"The {self.link} fit did not converge at {np.sum(~converged)} of its thresholds. "
                "Use fewer controls, trim their extreme values, or try another link."
            )
        self._thetas[mixed] = thetas
        if not warm and self.link == "logit" and len(mixed) * penalty.size <= _STORED_HESSIANS:
            self._warm_start = WarmStart(self._blocks, weights, counts, penalty, thetas, mixed)


class CoefficientGradient:
    """The derivative of ``count`` targets in the coefficients, gathered block by block.

    Derivatives in probabilities are arrays of rows by thresholds by targets.
    """

    def __init__(self, fit: DistributionRegression, width: int, count: int) -> None:
        self._fit = fit
        self._gradient = np.zeros((width, len(fit.thresholds), count))

    def add(self, x: FloatArray, derivatives: FloatArray) -> None:
        """Add the part that runs through the targets' ``derivatives`` in ``fit.cdf(x)``."""
        index = self._fit.index(x)
        # Sorting moves each threshold's probability to another place, and its derivative with it.
        order = index.argsort(axis=1)
        index = np.take_along_axis(index, order, axis=1)
        link = self._fit.link
        slopes = 1.0 * ((index > 0) & (index < 1)) if link == "linear" else slope(index, link)
        in_index = np.zeros_like(derivatives)
        scatter(derivatives, slopes, order, in_index)
        self._gradient += np.tensordot(x.T, in_index, 1)

    def add_influence(self, weights: FloatArray, out: FloatArray) -> None:
        """Add each row's influence on the targets to ``out``, given the fit's ``weights``."""
        self._fit.add_influence(self._gradient.transpose(1, 0, 2), weights, out)


@compiled
def scatter(values: FloatArray, factors: FloatArray, places: IntArray, out: FloatArray) -> None:
    """Add ``factors[i, j] * values[i, j]`` to ``out[i, places[i, j]]``."""
    for i in range(len(values)):
        for j in range(values.shape[1]):
            factor = factors[i, j]
            place = places[i, j]
            for target in range(values.shape[2] if factor else 0):
                out[i, place, target] += factor * values[i, j, target]


class QuantileDistribution(ConditionalDistribution):
    """Linear quantile regressions at the midpoints of ``levels`` equal slices of (0, 1).

    With Q(u | x) = x'beta(u), F(t | x) is the share of the levels u at which Q(u | x) <= t
    (Wüthrich 2019, remark 3). The sorted fits are joined by straight lines, and the half slice
    beyond each end is put on the end. No mass lies beyond the last threshold if no outcome does.
    Without any weight every probability is 0.
    """

    def __init__(
        self,
        y: FloatArray,
        x: FloatArray,
        weights: FloatArray,
        thresholds: FloatArray,
        levels: int = 100,
        rows: BoolArray | None = None,
    ) -> None:
        super().__init__(y, x, weights, thresholds, rows)
        self._y = y[self._rows]
        self._x = x[self._rows]
        self._levels = (np.arange(levels) + 0.5) / levels
        self._fit(weights[self._rows], warm=False)

    def cdf(self, x: FloatArray) -> FloatArray:
        """Return probabilities as rows by thresholds, increasing along each row."""
        values = np.zeros((len(x), len(self.thresholds)))
        first, last = self._fitted
        if first < len(self.thresholds):
            fits = x @ self._coef
            fits.sort(axis=1)
            # A fit through a mass point must count as on it, whichever way it was rounded.
            slack = 1e-9 * np.diff(self.thresholds).mean() if len(self.thresholds) > 1 else 0.0
            _invert(fits, self.thresholds + slack, values)
            values[:, last:] = 1.0
        return values

    def _fit(self, weights: FloatArray, warm: bool) -> None:
        held = weights > 0
        count = len(self.thresholds)
        if not held.any():
            self._fitted = count, count
            self._coef = np.zeros((self._x.shape[1], len(self._levels)))
            return
        self._fitted = 0, count - int(self.thresholds[-1] >= self._y[-1])
        y = self._y[held]
        x = self._x[held]
        weights = weights[held] / weights[held].mean()
        whitened = x @ self._inverse
        sizes, directions = eigh(cross_product(whitened, whitened, weights), self._variation)
        spanned = sizes > _RANK_FLOOR * sizes[-1]
        basis = np.eye(len(sizes)) if spanned.all() else self._inverse @ directions[:, spanned]
        # Even in a refit, the neighbouring level is a nearer start than the earlier fit.
        self._coef = basis @ QuantileLP(x @ basis, weights).solve_path(y, self._levels)


@compiled
def _invert(fits: FloatArray, thresholds: FloatArray, values: FloatArray) -> None:
    levels = fits.shape[1]
    for row in range(len(fits)):
        passed = 0
        for place in range(len(thresholds)):
            while passed < levels and fits[row, passed] <= thresholds[place]:
                passed += 1
            share = 0.5
            if 0 < passed < levels:
                low = fits[row, passed - 1]
                share = (thresholds[place] - low) / (fits[row, passed] - low)
            values[row, place] = (passed - 0.5 + share) / levels
