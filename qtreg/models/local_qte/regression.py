"""Signed masses on the rows from regressions: theorem 1 of Frölich and Melly (2007).

Up to the share of compliers, by which ``LocalEstimate`` divides, their equation (3) is

    F_1(u) = mean of P(Y <= u, D = 1 | X, Z = 1) - P(Y <= u, D = 1 | X, Z = 0),
    F_0(u) = mean of P(Y <= u, D = 0 | X, Z = 0) - P(Y <= u, D = 0 | X, Z = 1).

An ``OutcomeModel`` fits the probabilities at each value of Z, and ``_targets`` weights the means.
For the treated compliers, they run over the rows with Z = 1.
"""

import copy
from typing import Self

import numpy as np
from scipy.special import logit

from qtreg._notes import Advice, Finding, Findings, Note, by_option, check
from qtreg._rows import ALL, Rows, row_blocks
from qtreg._typing import BoolArray, FloatArray
from qtreg.errors import InferenceWarning
from qtreg.models.local_qte.weighting import MassEstimator
from qtreg.models.shared.compliers.sample import ComplierSample
from qtreg.smoothers.base import Cells, RowFunction, basis_with_constant, with_constant
from qtreg.smoothers.distribution import DistributionRegression, choose_thresholds
from qtreg.smoothers.first_step import FirstStep
from qtreg.smoothers.splines import (
    chosen_under_clusters,
    fit_logit,
    grow_splines,
    outcome_fit,
    with_terms,
)
from qtreg.solvers.orthonormal import Orthonormal

_ROWS_PER_REGRESSOR = 10
_MOST_CELLS = 100
_CELL_ROWS = 20
_MOST_BINS = 100
_LEAST_ROWS_IN_A_BIN = 10
# Beside a hessian of about a quarter for each row. It tames thresholds that separate the data.
_RIDGE = 1e-2
# Lets a bin whose rows all lost their weight in a draw still hold its mass.
_TRACE = 1e-12


class OutcomeRegression(MassEstimator):
    """Equation (3), with logits on the controls."""

    _models: tuple["OutcomeModel", ...] = ()
    _width: int
    regression_only = True

    def notes(self) -> list[Note]:
        """Check the rows behind the logits."""
        return few_rows_for_logits(self.sample, self._width)

    def linearise(self, functions: RowFunction) -> RowFunction:
        """Add the influence of every logit to that of averaging over the rows."""
        targets = self._targets(self.sample.first)
        fitted, influences = zip(
            *(
                m.linearise(functions, target)
                for m, target in zip(self._models, targets, strict=True)
            ),
            strict=True,
        )
        further = self._further_influence(functions, fitted)

        def contributions(rows: Rows) -> FloatArray:
            parts = (targets[z][rows, None] * fitted[z](rows) + influences[z](rows) for z in (0, 1))
            return sum(parts, further(rows))

        return contributions

    def _fit(self, first: FirstStep) -> None:
        self._models = self._fit_models(first)
        off, on = self._targets(first)
        self.masses = self._models[0].masses(off) + self._models[1].masses(on)

    def _fit_models(self, first: FirstStep) -> tuple["OutcomeModel", ...]:
        if self._models:
            return tuple(model.refit(first.weights) for model in self._models)
        regressors = self._regressors()
        self._width = regressors.shape[1]
        return self._new_models(regressors, first.weights)

    def _regressors(self) -> FloatArray:
        """Return the columns of the logits, as flexible as the propensity score's."""
        sample = self.sample
        score = self.sample.first.score
        controls = sample.design.controls
        weights = sample.design.weights
        if score.kind != "flexible":
            return with_constant(controls)
        cells = score.regression
        if isinstance(cells, Cells) and cells.count <= min(_MOST_CELLS, len(weights) / _CELL_ROWS):
            return np.eye(cells.count)[cells.codes]
        # A series would cost each logit too many columns. Only terms that predict the instrument
        # or the outcome can bias the estimate by their absence.
        groups = sample.dependence.codes
        fits = (
            grow_splines(controls, sample.z, weights, fit_logit, groups),
            outcome_fit(controls, sample.y, weights, groups),
        )
        if any(fit.held_back for fit in fits):
            self.choices = (chosen_under_clusters("the terms of the outcome's model"),)
        terms = fits[0].terms + fits[1].terms
        return basis_with_constant(with_terms(controls, terms))

    def _new_models(self, x: FloatArray, weights: FloatArray) -> tuple["OutcomeModel", ...]:
        x = np.ascontiguousarray(Orthonormal(x, self.sample.design.weights).matrix.rows(ALL))
        return tuple(OutcomeModel(self.sample, value, x, weights) for value in (0, 1))

    def _targets(self, first: FirstStep) -> tuple[FloatArray, FloatArray]:
        """Return the row weights with which the model at each instrument value is averaged."""
        target = first.weights * self.sample.z if self.sample.treated else first.weights
        return target, target

    def _further_influence(
        self, functions: RowFunction, fitted: tuple[RowFunction, ...]
    ) -> RowFunction:
        return lambda rows: np.zeros(1)

    def _propensity_correction(
        self, functions: RowFunction, fitted: tuple[RowFunction, ...]
    ) -> RowFunction:
        """Return the propensity score's correction for what the regressions leave unexplained."""
        sample = self.sample

        def residuals(rows: Rows) -> FloatArray:
            explained = np.where(sample.z[rows, None] == 1, fitted[1](rows), fitted[0](rows))
            complies = np.where(sample.d[rows] == sample.z[rows], 1.0, -1.0)
            return functions(rows) - complies[:, None] * explained

        return sample.weight_correction(residuals)


class DoublyRobust(OutcomeRegression):
    """Equation (3), plus the regressions' residuals weighted by W. This is not in the paper.

    The masses are those of equation (5), plus the fitted ones averaged with the weights
    1 - Z / p for the model at Z = 1, and 1 - (1 - Z) / (1 - p) for that at Z = 0. They are right
    if either the logits or the score are.
    """

    regression_only = False

    def _fit(self, first: FirstStep) -> None:
        super()._fit(first)
        self._weighted = first.weights * self.sample.signed_weights(first.p)
        self.masses = self.masses + self._weighted

    def _targets(self, first: FirstStep) -> tuple[FloatArray, FloatArray]:
        z = self.sample.z
        p = first.p
        everyone = super()._targets(first)[0]
        weights = first.weights * self.sample.target(p)
        return everyone - weights * (1 - z) / (1 - p), everyone - weights * z / p

    def _further_influence(
        self, functions: RowFunction, fitted: tuple[RowFunction, ...]
    ) -> RowFunction:
        correction = self._propensity_correction(functions, fitted)
        return lambda rows: self._weighted[rows, None] * functions(rows) + correction(rows)


class PropensityMatching(OutcomeRegression):
    """Equation (4): as (3), with logits on a natural cubic spline in the score's log odds."""

    regression_only = False

    def notes(self) -> list[Note]:
        """Return doubts about the propensity score."""
        return self.sample.first.weighting_notes()

    def _fit_models(self, first: FirstStep) -> tuple["OutcomeModel", ...]:
        return self._new_models(_spline(first.p, self.sample.first.weights), first.weights)

    def _further_influence(
        self, functions: RowFunction, fitted: tuple[RowFunction, ...]
    ) -> RowFunction:
        # The regressor is estimated, which moves the fit as it would move weighted residuals.
        return self._propensity_correction(functions, fitted)


def _spline(p: FloatArray, weights: FloatArray) -> FloatArray:
    """Return a basis with knots at quantiles of the score; dummies if it takes few values."""
    from scipy.interpolate import CubicSpline

    values, places = np.unique(logit(p).round(9), return_inverse=True)
    count = max(3, round(len(p) ** 0.2))
    if len(values) <= 2 * count:
        return np.eye(len(values))[places]
    cumulated = np.cumsum(np.bincount(places, weights))
    levels = np.linspace(0.025, 0.975, count) - 1e-10
    knots = np.unique(values[np.searchsorted(cumulated, levels * cumulated[-1])])
    knots = knots if len(knots) > 1 else values[[0, -1]]
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = values.clip(*knots[[0, -1]])
    return (spline(inside) + (values - inside)[:, None] * spline(inside, 1))[places]


class OutcomeCell:
    """The rows with one treatment and one instrument value, binned by outcome.

    A logit for each threshold gives the probability of each bin given the regressors. A bin's
    mass is spread over its own rows, so the estimated distribution is not tied to a grid.
    """

    def __init__(self, sample: ComplierSample, rows: BoolArray, arm: int, sign: int) -> None:
        self.rows = rows
        self.arm = arm
        self.sign = sign
        y = sample.y[rows]
        size = int(rows.sum())
        count = int(min(2 * np.sqrt(size), size / _LEAST_ROWS_IN_A_BIN, _MOST_BINS))
        self.thresholds = np.array([y.max()])
        if count > 1:
            self.thresholds = choose_thresholds(y, sample.design.weights[rows], count)
        self.bins = np.searchsorted(self.thresholds, sample.y).clip(max=len(self.thresholds) - 1)

    def shares(self, weights: FloatArray) -> FloatArray:
        """Return each row's share of its bin's weight, and zero outside the cell."""
        weights = (weights + _TRACE) * self.rows
        return weights / np.bincount(self.bins, weights)[self.bins]

    def bin_means(self, functions: RowFunction, weights: FloatArray) -> FloatArray:
        """Return the weighted means of the functions, as bins by functions."""
        members = np.flatnonzero(self.rows)
        shares = self.shares(weights)
        bins = np.arange(len(self.thresholds))[:, None]
        parts = (members[block] for block in row_blocks(len(members)))
        return np.sum(
            [((self.bins[rows] == bins) * shares[rows]) @ functions(rows) for rows in parts], 0
        )


class OutcomeModel:
    """Logits for the treatment, and for the outcome in each of its cells, where ``z`` is ``value``.

        P(Y <= u, D = d | X, Z = z) = P(D = d | X, Z = z) P(Y <= u | D = d, X, Z = z)

    The first factor is a logit, and the second a logit for each threshold u.
    ``x`` has orthonormal columns. Masses and fitted means carry the signs of equation (3).
    """

    def __init__(
        self, sample: ComplierSample, value: int, x: FloatArray, weights: FloatArray
    ) -> None:
        self._d = sample.d
        self._rows = sample.z == value
        self._x = x
        self._weights = weights
        self._cells = [
            OutcomeCell(sample, rows, arm, 1 if arm == value else -1)
            for arm in (0, 1)
            if (rows := self._rows & (sample.d == arm)).any()
        ]
        self._take_up = DistributionRegression(
            sample.d, x, weights, np.arange(2.0), rows=self._rows
        )
        self._outcomes = [
            DistributionRegression(sample.y, x, weights, cell.thresholds, rows=cell.rows)
            for cell in self._cells
        ]

    def refit(self, weights: FloatArray) -> Self:
        """Return the fit under other weights, starting from this one."""
        other = copy.copy(self)
        other._weights = weights
        other._take_up = self._take_up.refit(weights)
        other._outcomes = [outcome.refit(weights) for outcome in self._outcomes]
        return other

    def masses(self, target: FloatArray) -> FloatArray:
        """Return the fitted law, summed over rows with the weights ``target``, as row masses."""
        masses = np.zeros(len(target))
        arms = self._arm_probabilities() * target
        for cell, outcome in zip(self._cells, self._outcomes, strict=True):
            cumulated = sum(
                arms[cell.arm, rows] @ outcome.cdf(self._x[rows])
                for rows in row_blocks(len(target))
            )
            in_bins = np.diff(cumulated, prepend=0.0)
            masses += cell.sign * in_bins[cell.bins] * cell.shares(self._weights)
        return masses

    def linearise(
        self, functions: RowFunction, target: FloatArray
    ) -> tuple[RowFunction, RowFunction]:
        """Return the fitted signed mean of functions g(Y, D), and the influence on its total.

        With m_dk the mean of g in bin k of cell d, summation by parts gives the fitted mean as

            sum over d of sign_d P(D = d | x) sum over k of F(t_k | d, x) (m_dk - m_d,k+1).

        The total weights it by ``target``. A row moves that total through each logit, by
        (gradient of the total)' (Hessian)^-1 (the row's likelihood score), and through its bin's
        mean.
        """
        x = self._x
        weights = self._weights
        arms = self._arm_probabilities()
        variance = arms[0] * arms[1]
        masses = self.masses(target)
        means = [cell.bin_means(functions, weights) for cell in self._cells]
        # Summing by parts turns means in the bins into steps at the thresholds.
        steps = [
            -c.sign * np.diff(m, axis=0, append=0) for c, m in zip(self._cells, means, strict=True)
        ]
        parts = list(zip(self._cells, self._outcomes, means, steps, strict=True))
        loadings = [self._threshold_loadings(c, o, target * arms[c.arm]) for c, o, _, _ in parts]
        gradient = sum(
            (2 * cell.arm - 1)
            * (x[rows].T * (target * variance)[rows] @ outcome.cdf(x[rows]))
            @ step
            for cell, outcome, _, step in parts
            for rows in row_blocks(len(x))
        )
        hessian = (x.T * (weights * variance * self._rows)) @ x
        take_up_loading = np.linalg.solve(hessian + _RIDGE * np.eye(x.shape[1]), gradient)
        take_up_score = weights * self._rows * (self._d - arms[1])

        def fitted(rows: Rows) -> FloatArray:
            each = [arms[c.arm, rows, None] * (o.cdf(x[rows]) @ step) for c, o, _, step in parts]
            return sum(each[1:], each[0])

        def influence(rows: Rows) -> FloatArray:
            total = take_up_score[rows, None] * (x[rows] @ take_up_loading)
            own_values = functions(rows)
            for (cell, outcome, mean, step), loading in zip(parts, loadings, strict=True):
                inside = np.flatnonzero(cell.rows[rows])
                here = x[rows][inside]
                bins = cell.bins[rows][inside]
                errors = (bins[:, None] <= np.arange(len(step))) - outcome.cdf(here)
                total[inside] += weights[rows][inside, None] * ((errors * (here @ loading)) @ step)
                total[inside] += masses[rows][inside, None] * (own_values[inside] - mean[bins])
            return total

        return fitted, influence

    def _arm_probabilities(self) -> FloatArray:
        untreated = self._take_up.cdf(self._x)[:, 0]
        return np.array([untreated, 1 - untreated])

    def _threshold_loadings(
        self, cell: OutcomeCell, outcome: DistributionRegression, target: FloatArray
    ) -> FloatArray:
        """Return how a score of each threshold's logit moves its ``target`` sum, by column."""
        width = self._x.shape[1]
        count = len(cell.thresholds)
        gradient = np.zeros((count, width))
        hessian = np.zeros((count, width, width))
        for rows in row_blocks(len(target)):
            x = self._x[rows]
            inside = cell.rows[rows]
            slopes = outcome.cdf(x)
            slopes *= 1 - slopes
            gradient += slopes.T @ (x * target[rows, None])
            x = x[inside]
            slopes = slopes[inside] * self._weights[rows][inside, None]
            for column in range(width):
                hessian[:, column] += slopes.T @ (x * x[:, column, None])
        return np.linalg.solve(hessian + _RIDGE * np.eye(width), gradient[..., None])[..., 0].T


@check(InferenceWarning)
def few_rows_for_logits(sample: ComplierSample, width: int) -> Findings:
    """A cell that holds the compliers has too few rows for its logits."""
    counts = [np.sum(sample.first.keep & (sample.d == v) & (sample.z == v)) for v in (0, 1)]
    if min(counts) < _ROWS_PER_REGRESSOR * width:
        yield Finding(
            f"Only {min(counts):,} rows are {('untreated', 'treated')[np.argmin(counts)]} in line "
            f"with the instrument, for logits on {width} columns. Standard errors tend to be too "
            "small.",
            Advice("Use {cures}.", "fewer controls", by_option("method", "weighting")),
        )
