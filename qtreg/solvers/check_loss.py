"""The weighted check loss with fixed effects or without, and Newton steps towards its minimum.

With Q the design in orthonormal coordinates, the loss of Koenker and Bassett (1978) is

    L(theta) = sum w rho_q(y - Q theta),    rho_q(e) = e (q - 1{e < 0}).

It has no curvature of its own. A Newton step takes as its Hessian sum w f Q Q', where f is a
uniform kernel on the rows nearest the fit. The steps only choose where the exact solver starts, so
no answer depends on their constants.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from qtreg._jit import plain
from qtreg._progress import heartbeat
from qtreg._typing import FloatArray, IntArray
from qtreg.matrix.absorbed import AbsorbedMatrix, NormalEquations
from qtreg.matrix.base import CheckLossPass, DesignMatrix
from qtreg.matrix.effects import as_noise
from qtreg.matrix.group_quantiles import group_quantiles
from qtreg.solvers import simplex
from qtreg.solvers.ties import NOISE

# The tilt that picks one of several optimal vertices, as a share of a light row's weight.
TILT = 1e-6
_MAX_NEWTON_STEPS = 15
_MAX_PROFILED_STEPS = 12
# A pilot sample pays once the passes that it saves are this many times longer than its own.
_PILOT_SAVING = 20
# The ridge covers directions, such as rare dummies, that the rows near the fit miss.
_RIDGE = 0.02


@dataclass(frozen=True, eq=False)
class RowWeights:
    """Non-negative row weights, with the summaries that set the solver's tolerances.

    Attributes
    ----------
    positive
        The number of rows with weight.
    light
        The least weight, or a hundredth of the typical positive one if that is more.
    """

    values: FloatArray
    positive: int
    total: float
    mean: float
    light: float

    @classmethod
    def of(cls, weights: FloatArray) -> Self:
        """Summarise some weights."""
        values = plain(weights)
        total = float(values.sum())
        positive = int(np.count_nonzero(values))
        light = max(float(values.min()), 0.01 * (total / max(positive, 1)))
        return cls(values, positive, total, total / len(values), light)

    def on(self, rows: IntArray) -> Self:
        """Return the weights of some rows that have weight, with the tolerances of the whole."""
        return replace(self, values=self.values[rows], positive=len(rows))

    def tilt_strength(self, q: float) -> float:
        """Return the size of the tie-breaking tilt, which shrinks in the tails as scores do."""
        return TILT * self.light * min(1.0, 10 * q, 10 * (1 - q))


@dataclass(frozen=True, eq=False)
class CheckLoss:
    """The loss on a design in orthonormal coordinates, for any outcome and quantile.

    Attributes
    ----------
    inverse_norms
        One over each row's length. A residual times this is the row's distance from the fit.
    folded_score
        The score of further rows that are left out, and taken to stay on their sides of the fit.
    is_subset
        Whether the rows were picked from a larger design, and so need no pilot sample.
    """

    matrix: DesignMatrix
    inverse_norms: FloatArray
    weights: RowWeights
    folded_score: FloatArray | None = None
    is_subset: bool = False

    def evaluate(self, y: FloatArray, q: float, theta: FloatArray) -> CheckLossPass:
        """Return the residuals, the score and the loss at ``theta``."""
        point = self.matrix.check_loss_pass(y, self.weights.values, q, theta)
        if self.folded_score is None:
            return point
        loss = point.loss - float(self.folded_score @ theta)
        return CheckLossPass(theta, point.residuals, point.score + self.folded_score, loss)

    def on(self, rows: IntArray, folded_score: FloatArray | None) -> "CheckLoss":
        """Return the loss on some rows with weight, given the score of any others."""
        arguments = self.matrix.take(rows), self.inverse_norms[rows], self.weights.on(rows)
        return CheckLoss(*arguments, folded_score, is_subset=True)

    def approach(self, y: FloatArray, q: float, theta: FloatArray) -> CheckLossPass:
        """Return a point near the minimum. From afar, the first steps use the pilot sample."""
        if self._pilot:
            rows, sample = self._pilot
            outcome = y[rows]
            point = sample.evaluate(outcome, q, theta)
            weights = sample.weights.values
            noise = np.sqrt(len(theta) * q * (1 - q) * weights @ weights)
            # A start within the sample's own noise is better than what the sample can find.
            if np.linalg.norm(point.score) > 1.7 * noise:
                theta = sample._descend(outcome, q, point).coef
        return self._descend(y, q, self.evaluate(y, q, theta))

    def crossings(self, point: CheckLossPass) -> float:
        """Estimate how many rows must change sides: each takes about one weight off the score."""
        return float(point.score @ point.score) ** 0.5 / self.weights.mean

    def radius_holding(self, residuals: FloatArray, count: int) -> float:
        """Estimate from a sample how far from the fit the nearest ``count`` rows lie."""
        stride = max(count // 48, len(residuals) // 2000) | 1
        distances = np.abs(residuals[::stride]) * self.inverse_norms[::stride]
        rank = min(max(count // stride, 48), len(distances) - 1)
        distances.partition(rank)
        # So close to the fit, rows are spread evenly.
        return float(distances[rank]) * min(1.0, count / (rank * stride))

    def rows_within(self, residuals: FloatArray, radius: float, stride: int = 1) -> IntArray:
        """Return every ``stride``-th row that has weight and lies within a distance of the fit."""
        weights = self.weights.values
        return simplex.rows_within(residuals, self.inverse_norms, weights, radius, stride)

    @cached_property
    def _pilot(self) -> "tuple[IntArray, CheckLoss] | None":
        """A fixed sample of about n^(2/3) rows and its loss, if there are rows enough."""
        size, width = self.matrix.shape
        count = int(size ** (2 / 3) * width**0.5)
        if self.is_subset or _PILOT_SAVING * count > self.weights.positive:
            return None
        # Random rows, since a stride could fall in step with the layout of a panel.
        rows = np.unique(np.random.default_rng(0).integers(size, size=count))
        rows = rows[self.weights.values[rows] > 0]
        if len(rows) < 30 * width:
            return None
        weights = RowWeights.of(self.weights.values[rows])
        matrix = self.matrix.take(rows)
        return rows, CheckLoss(matrix, self.inverse_norms[rows], weights, is_subset=True)

    def _descend(self, y: FloatArray, q: float, point: CheckLossPass) -> CheckLossPass:
        """Take Newton steps while they are cheaper than the pivots that they save."""
        size, width = self.matrix.shape
        for turn in range(_MAX_NEWTON_STEPS):
            crossings = self.crossings(point)
            if crossings < 3 * width + 100 + size / (40 * width):
                break
            step = self._newton_step(point, crossings, rough=not turn)
            if step is None:
                break
            trial = self.evaluate(y, q, point.coef + step)
            for _ in range(3):
                if trial.loss < point.loss:
                    break
                before = point.score @ step
                after = trial.score @ step
                step = step * (0.7 * before / (before - after) if after < 0 < before else 0.3)
                trial = self.evaluate(y, q, point.coef + step)
            if not trial.loss < point.loss:
                break
            point = trial
            if self.crossings(point) > 0.9 * crossings and crossings < 30 * width:
                break
        return point

    def _newton_step(
        self, point: CheckLossPass, crossings: float, rough: bool
    ) -> FloatArray | None:
        """Return a step. A ``rough`` one may take its Hessian from the pilot sample."""
        size, width = self.matrix.shape
        if rough and self._pilot:
            rows, sample = self._pilot
            score = len(rows) / self.weights.positive * point.score
            count = int(np.clip(2 * crossings / size, 0.15, 0.7) * len(rows))
            return sample._solve_hessian(point.residuals[rows], score, count, 1)
        enough = 30 * width + 200 + size // (20 * width)
        count = int(min(max(2 * crossings, enough), 0.7 * size))
        return self._solve_hessian(point.residuals, point.score, count, (count // (2 * enough)) | 1)

    def _solve_hessian(
        self, residuals: FloatArray, score: FloatArray, count: int, stride: int
    ) -> FloatArray | None:
        """Divide the score by the Hessian of every ``stride``-th of the ``count`` nearest rows."""
        radius = self.radius_holding(residuals, count)
        rows = self.rows_within(residuals, radius, stride)
        # A row's kernel has the half-width radius / inverse_norm, in the outcome's units.
        densities = self.weights.values[rows] * self.inverse_norms[rows]
        step = self.matrix.take(rows).solve_gram(densities, score, _RIDGE)
        return None if step is None or radius == 0 else step * (2 * radius / stride)


class Profile(NamedTuple):
    """A fit whose groups' effects are optimal, given its other coefficients.

    Attributes
    ----------
    anchors
        For each group, a row on the fit.
    scores, score
        The rows' w psi, and their total on each column less the tilt.
    """

    theta: FloatArray
    residuals: FloatArray
    anchors: IntArray
    scores: FloatArray
    score: FloatArray
    loss: float


class ProfiledLoss:
    """The loss at one quantile, with the largest factor's effects minimised out.

    Given the slopes and any further effects, a group's effect is the quantile of its residuals.
    What is left has few coefficients, and so many kinks that it is nearly smooth. The design's
    explicit columns are orthonormal.

    Attributes
    ----------
    tilt
        The tiny linear term of the loss that picks one vertex where several are optimal. It prefers
        low effects, and then follows noise that owes nothing to the order of the rows.
    """

    def __init__(self, matrix: AbsorbedMatrix, weights: RowWeights, q: float) -> None:
        self.matrix = matrix
        self.weights = weights
        self.q = q
        effects = matrix.effects
        self._slopes = width = matrix.explicit.shape[1]
        self.groups = slice(width, width + effects.counts[0])

        strength = weights.tilt_strength(q)
        of_groups = np.maximum(effects.totals(weights.values)[effects.groups], 0.01 * weights.light)
        by_row = strength * weights.values / of_groups
        if len(effects.counts) > 1:
            by_row *= 1 + 0.5 * as_noise(effects.keys)
        self.tilt = matrix.transpose_multiply(by_row)
        self.tilt[:width] += 0.3 * strength * np.resize(NOISE[:width], width)

    def evaluate(self, y: FloatArray, theta: FloatArray) -> Profile:
        """Return the fit with the groups' effects in ``theta`` replaced by the best ones."""
        heartbeat()
        matrix = self.matrix
        values = y - matrix.multiply(theta)
        found = group_quantiles(
            matrix.effects, values, self.weights.values, self.q, self.tilt[self.groups]
        )
        theta = theta.copy()
        theta[self.groups] += found.levels
        score = matrix.transpose_multiply(found.scores) - self.tilt
        loss = float(found.scores @ found.residuals)
        return Profile(theta, found.residuals, found.anchors, found.scores, score, loss)

    def crossings(self, point: Profile) -> float:
        """Estimate how many rows must change sides: each takes about one weight off the score."""
        of_slopes = np.linalg.norm(point.score[: self._slopes])
        of_further = np.abs(point.score[self.groups.stop :]).sum()
        return float(of_slopes + of_further) / self.weights.mean

    def approach(self, y: FloatArray, theta: FloatArray) -> Profile:
        """Take Newton steps while they are cheaper than the rows that they spare the solver."""
        point = self.evaluate(y, theta)
        size, width = self.matrix.shape
        unknowns = width - self.matrix.effects.counts[0]
        # The next solver's work on a row is about that of a hundred passes here.
        enough = 2 * unknowns + 30 + size / 1000
        hessian = None
        length = 1.0
        for turn in range(_MAX_PROFILED_STEPS if size > 20 * unknowns else 0):
            crossings = self.crossings(point)
            if crossings < enough:
                break
            if turn % 3 == 0 and (hessian := self._hessian(point, unknowns)) is None:
                break
            assert hessian is not None
            step = hessian.solve(point.score)
            before = float(point.score @ step)
            for _ in range(3):
                trial = self.evaluate(y, point.theta + length * step)
                # The secant along the step corrects the level of the kernel's density.
                fall = max(before - float(trial.score @ step), 1e-300)
                length *= min(max(before / fall, 0.2), 2.0)
                if trial.loss < point.loss:
                    break
            else:
                break
            point = trial
            if turn > 1 and self.crossings(point) > 0.9 * crossings:
                break
        return point

    def _hessian(self, point: Profile, unknowns: int) -> NormalEquations | None:
        """Return sum w f A A', with f a uniform kernel on the rows nearest the fit."""
        distances = np.abs(point.residuals)
        size = len(distances)
        share = min(max(0.15, 40 * unknowns / size), 0.7)
        sample = distances[:: size // 2000 | 1]
        if not sample.any():
            return None
        radius = float(np.quantile(sample[sample > 0], share))
        densities = ((distances <= radius) + 0.01 * share) * self.weights.values / (2 * radius)
        return NormalEquations(self.matrix, densities, _RIDGE)
