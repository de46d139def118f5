"""A fitted propensity score with its trimming, and what estimating it adds to an influence.

Let an estimator solve sum w g(p) = 0, and let g' be the derivative of a row's moments in its own
propensity score p. A nonparametric estimate of p adds

    E[g' | X] (Z - p)

to each row's moments, as in Hirano, Imbens and Ridder (2003). A parametric one adds the projection
on its likelihood scores (``PropensityScore.linearise``), and a known one adds nothing.
"""

import copy
from typing import Self

import numpy as np

from qtreg._notes import Note
from qtreg._rows import Rows
from qtreg._typing import FloatArray, IntArray
from qtreg.errors import InferenceWarning
from qtreg.smoothers.base import PropensityScore, Regression, RowFunction, by_rows
from qtreg.smoothers.crossfit import CrossFittedScore
from qtreg.smoothers.overlap import CERTAIN, Trim, check_overlap, overlap_notes, trimming_notes
from qtreg.smoothers.projection import Scaled
from qtreg.smoothers.specification import Misfit, SpecificationTest


class FirstStep:
    """A fitted propensity score with its trimming. It pickles.

    Attributes
    ----------
    fitted
        P(Z = 1 | X) as estimated.
    p
        The same, held strictly inside (0, 1) so that it can divide.
    keep
        False at the rows trimmed.
    sampling, weights
        The row weights of the fit, and the same with zeros at the rows trimmed.
    kind, label
        ``"known"``, ``"parametric"`` or ``"flexible"``; and a description.
    regressions
        How other targets are regressed on the controls, with the instrument off and on.
    on_only
        Whether the estimand concerns rows with the instrument on, so that low scores are harmless.
    """

    def __init__(
        self,
        score: PropensityScore,
        test: SpecificationTest,
        z: FloatArray,
        weights: FloatArray,
        trim: Trim,
        name: str,
        on_only: bool,
    ) -> None:
        self._test = test
        self.z = z
        self.trim = trim
        self.name = name
        self.on_only = on_only
        self.kind = score.kind
        self.label = score.label
        self._flipped = False
        self.regressions: tuple[Regression, ...] = (score.regression, score.regression)
        self._set_score(score, weights)

    @property
    def trimming_notes(self) -> list[Note]:
        """How many rows were trimmed, and why."""
        return trimming_notes(self.fitted, self.z, self.keep, self.trim, self.name)

    @property
    def overlap_notes(self) -> list[Note]:
        """A warning if overlap is poor."""
        return overlap_notes(self.p, self.z, self.weights, self.on_only, self.name)

    @property
    def notes(self) -> list[Note]:
        """What was smoothed and trimmed, and a warning if overlap is poor."""
        return [*self.score.notes, *self.trimming_notes, *self.overlap_notes]

    def rejection(self, groups: IntArray | None) -> Misfit | None:
        """Return why the data reject the score, if they do. ``groups`` are codes of clusters."""
        return self._test.rejection(groups)

    def header(self) -> list[tuple[str, str]]:
        """Return lines for the head of a summary."""
        return [("Propensity", self.label), ("Rows trimmed", f"{int((~self.keep).sum()):,}")]

    def weighting_notes(self) -> list[Note]:
        """Return doubts about an estimator that rests on this score alone."""
        if not isinstance(self.score, CrossFittedScore):
            return []
        text = (
            "A classifier's error passes into a weighting estimate, and standard errors do not "
            "allow for it. Use propensity='auto', or method='doubly_robust' in LATE or LocalQTE."
        )
        return [Note(text, InferenceWarning)]

    def refit(self, weights: FloatArray) -> Self:
        """Fit and trim again under other row weights, some perhaps zero, with the same tuning."""
        step = copy.copy(self)
        step._set_score(self.score.refit(weights), weights)
        return step

    def flipped(self) -> Self:
        """Return the first step of the instrument with its values swapped."""
        step = copy.copy(self)
        step.z = 1 - self.z
        step.trim = self.trim.mirrored()
        step._flipped = not self._flipped
        step.regressions = self.regressions[::-1]
        step._set_score(self.score, self.sampling)
        return step

    def with_trim(self, trim: Trim) -> Self:
        """Return the same fit with other bounds."""
        step = copy.copy(self)
        step.trim = trim
        step._set_score(self.score, self.sampling)
        return step

    def tuned_to(self, pilot: FloatArray) -> Self:
        """Return the step whose ``regress`` within each arm is smoothed to suit ``pilot``."""
        step = copy.copy(self)
        pairs = enumerate(self.regressions)
        step.regressions = tuple(model.tuned_to(pilot, self.arm_weights(z)) for z, model in pairs)
        return step

    def arm_weights(self, arm: int) -> FloatArray:
        """Return the sampling weights of the rows at one value of the instrument."""
        return self.sampling * (self.z == arm)

    def regress(self, targets: RowFunction | FloatArray, arm: int) -> RowFunction:
        """Regress targets on the controls within an arm, and predict at any row.

        The regression is linear for a known or parametric score, and otherwise as flexible as the
        score.
        """
        return self.regressions[arm].regress(by_rows(targets), self.arm_weights(arm))

    def correction(self, derivative: RowFunction | FloatArray) -> RowFunction:
        """Return what estimating the score adds to each row's moments.

        ``derivative`` is that of a row's moments with respect to its own ``p``. The sum of
        ``weights * moments`` then has the influence ``weights * moments + sampling * correction``:
        trimmed rows have no moments, but still move the score.
        """
        derivatives = by_rows(derivative)
        # Where the score is trimmed or clipped, a small change in it moves no moment.
        interior = self.keep & (self.fitted == self.p)
        signed = Scaled(derivatives, interior * (-1.0 if self._flipped else 1.0))
        if (exact := self.score.linearise(signed)) is not None:
            return exact
        # Inverse weights put 1 / p^2 in the derivative; what is left is smooth enough to regress.
        parts = []
        for arm, propensity in enumerate((1 - self.p, self.p)):
            scaled = Scaled(derivatives, propensity**2)
            mean = self.score.regression.regress(scaled, self.weights * (self.z == arm))
            parts.append(Scaled(mean, interior * (self.z - self.p) / propensity))
        return _Sum(*parts)

    def _set_score(self, score: PropensityScore, weights: FloatArray) -> None:
        self.score = score
        self.sampling = weights
        self.fitted = 1 - score.fitted if self._flipped else score.fitted
        self._trim_and_clip()
        self.weights = weights * self.keep
        check_overlap(self.fitted, self.z, weights, self.keep, self.trim, self.name)

    def _trim_and_clip(self) -> None:
        """Set ``keep`` and ``p`` from ``fitted``."""
        self.keep = self.trim.keeps(self.fitted, self.on_only)
        self.p = np.clip(self.fitted, CERTAIN, 1 - CERTAIN)


class _Sum:
    def __init__(self, first: RowFunction, second: RowFunction) -> None:
        self._first = first
        self._second = second

    def __call__(self, rows: Rows) -> FloatArray:
        return self._first(rows) + self._second(rows)
