"""A fitted propensity score with its trimming, and what estimating it adds to an influence.

Let an estimator solve sum w g(p) = 0, and let g' be the derivative of a row's moments in its own
propensity score p. A nonparametric estimate of p adds

    E[g' | X] (Z - p)

to each row's moments, as in Hirano, Imbens and Ridder (2003). A parametric one adds the projection
on its likelihood scores (``PropensityScore.linearise``), and a known one adds nothing.
"""

import copy
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from qtreg._notes import Note
from qtreg._options import check_numbers, count_of
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.errors import IdentificationError, OptionError
from qtreg.smoothers.base import (
    CERTAIN,
    PropensityScore,
    Regression,
    RowFunction,
    Scaled,
    Summed,
    by_rows,
)
from qtreg.smoothers.checks import (
    loss_to_truncation,
    poor_overlap,
    trimmed_rows,
    weighting_by_classifier,
)
from qtreg.smoothers.specification import Misfit, SpecificationTest

_DEFAULT_TRIM = 0.001


class Trim(NamedTuple):
    """The scores kept, and whether the user chose the bounds."""

    low: float
    high: float
    chosen: bool

    @classmethod
    def from_option(cls, trim: Any) -> "Trim":
        """Read ``trim``: None, a number t for [t, 1 - t], or a pair of bounds."""
        if trim is None:
            return cls(_DEFAULT_TRIM, 1 - _DEFAULT_TRIM, False)
        bounds = check_numbers("trim", trim)
        bounds = np.array([bounds, 1 - bounds]) if bounds.ndim == 0 else bounds
        if bounds.shape != (2,) or not 0 <= bounds[0] < bounds[1] <= 1:
            raise OptionError(
                f"trim must be a number from 0 to below 0.5, or a pair (low, high) of propensity "
                f"scores between 0 and 1, not {trim!r}."
            )
        return cls(float(bounds[0]), float(bounds[1]), True)

    def mirrored(self) -> "Trim":
        """Return the bounds on one minus the score."""
        return Trim(1 - self.high, 1 - self.low, self.chosen)

    def keeps(self, fitted: FloatArray, on_only: bool) -> BoolArray:
        """Flag the rows within the bounds. A score of 0 or 1 never is, if it would divide."""
        # The slack keeps a cell whose frequency equals a bound, however it was rounded.
        keep = fitted <= min(self.high + 1e-12, 1 - CERTAIN)
        if on_only and not (self.chosen and self.low > 0):
            return keep
        return keep & (fitted >= max(self.low - 1e-12, CERTAIN))


@dataclass(eq=False, repr=False)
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
    regressions
        How other targets are regressed on the controls, with the instrument off and on.
    on_only
        Whether the estimand concerns rows with the instrument on, so that low scores are harmless.
    is_flipped
        Whether ``z`` has its values swapped, so that ``score`` is that of 1 - z.
    """

    score: PropensityScore
    test: SpecificationTest
    z: FloatArray
    sampling: FloatArray
    trim: Trim
    name: str
    on_only: bool
    regressions: tuple[Regression, ...]
    is_flipped: bool = False

    def __post_init__(self) -> None:
        self.kind = self.score.kind
        self.label = self.score.label
        self.fitted = 1 - self.score.fitted if self.is_flipped else self.score.fitted
        self._trim_and_clip()
        self.weights: FloatArray = self.sampling * self.keep
        self._refuse_without_overlap()

    @property
    def trimming_notes(self) -> list[Note]:
        """How many rows were trimmed, and why."""
        return trimmed_rows(self)

    @property
    def overlap_notes(self) -> list[Note]:
        """A warning if overlap is poor."""
        return poor_overlap(self, self.p)

    @property
    def notes(self) -> list[Note]:
        """What was smoothed and trimmed, and a warning if overlap is poor."""
        return [*self.score.notes, *self.trimming_notes, *self.overlap_notes]

    def rejection(self, groups: IntArray | None) -> Misfit | None:
        """Return why the data reject the score, if they do. ``groups`` are codes of clusters."""
        return self.test.rejection(groups)

    def header(self) -> list[tuple[str, str]]:
        """Return lines for the head of a summary."""
        return [("Propensity", self.label), ("Rows trimmed", f"{int((~self.keep).sum()):,}")]

    def weighting_notes(self) -> list[Note]:
        """Return doubts about an estimator that rests on this score alone."""
        return weighting_by_classifier(self.score)

    def refit(self, weights: FloatArray) -> Self:
        """Fit and trim again under other row weights, some perhaps zero, with the same tuning."""
        return replace(self, score=self.score.refit(weights), sampling=weights)

    def flipped(self) -> Self:
        """Return the first step of the instrument with its values swapped."""
        return replace(
            self,
            z=1 - self.z,
            trim=self.trim.mirrored(),
            regressions=self.regressions[::-1],
            is_flipped=not self.is_flipped,
        )

    def with_trim(self, trim: Trim) -> Self:
        """Return the same fit with other bounds."""
        return replace(self, trim=trim)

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
        signed = Scaled(derivatives, interior * (-1.0 if self.is_flipped else 1.0))
        if (exact := self.score.linearise(signed)) is not None:
            return exact
        # Inverse weights put 1 / p^2 in the derivative; what is left is smooth enough to regress.
        parts = []
        for arm, propensity in enumerate((1 - self.p, self.p)):
            scaled = Scaled(derivatives, propensity**2)
            mean = self.score.regression.regress(scaled, self.weights * (self.z == arm))
            parts.append(Scaled(mean, interior * (self.z - self.p) / propensity))
        return Summed(*parts)

    def _refuse_without_overlap(self) -> None:
        """Refuse a score that separates the instrument's values, or a trim that leaves only one."""
        fitted = self.fitted
        on = (self.sampling > 0) & (self.z == 1)
        off = (self.sampling > 0) & (self.z == 0)
        if not (on.any() and off.any()):
            raise IdentificationError(f"Only one value of {self.name!r} is left in the rows used.")
        if np.where(on, fitted, np.inf).min() > np.where(off, fitted, -np.inf).max() + CERTAIN:
            raise IdentificationError(
                f"The controls predict {self.name!r} perfectly, so no rows with it on and off can "
                "be compared. Drop the controls that determine it; propensity='cells' needs "
                "discrete controls."
            )
        if not ((on & self.keep).any() and (off & self.keep).any()):
            raise IdentificationError(
                f"Trimming to [{self.trim.low:g}, {self.trim.high:g}] leaves no rows at one value "
                f"of {self.name!r}: the propensity score runs from {fitted.min():.3g} to "
                f"{fitted.max():.3g}. Use a smaller trim or fewer controls."
            )

    def _trim_and_clip(self) -> None:
        """Set ``keep`` and ``p`` from ``fitted``."""
        self.keep = self.trim.keeps(self.fitted, self.on_only)
        self.p = np.clip(self.fitted, CERTAIN, 1 - CERTAIN)


@dataclass(eq=False, repr=False)
class TruncatedStep(FirstStep):
    """A first step whose ``p`` gives no row an inverse weight above ``cap``.

    This is the truncation of Frölich and Melly (2007, section 5.1). A row's inverse weight is one
    over the probability of its own value of the instrument.

    It trims only on request, and so keeps a linear score that leaves (0, 1).
    """

    cap: float = field(kw_only=True)

    @property
    def capped(self) -> BoolArray:
        """The rows whose weight is cut. For an effect on rows with Z on, theirs need no weight."""
        own = np.where(self.z == 1, self.fitted, 1 - self.fitted)
        return self.keep & (own < 1 / self.cap) & ~(self.on_only & (self.z == 1))

    @property
    def overlap_notes(self) -> list[Note]:
        """Warnings if overlap stays poor, or if the cap can bias the estimate."""
        bounded = self.fitted.clip(CERTAIN if self.on_only else 1 / self.cap, 1 - 1 / self.cap)
        return [*poor_overlap(self, bounded), *loss_to_truncation(self)]

    def header(self) -> list[tuple[str, str]]:
        """Add the cap, and how many rows it cuts."""
        count = count_of(int(self.capped.sum()), "row")
        return [*super().header(), ("Weights truncated", f"{count}, at {self.cap:g}")]

    def _trim_and_clip(self) -> None:
        self.keep = np.ones(len(self.z), dtype=bool)
        if self.trim.chosen:
            self.keep = self.trim.keeps(self.fitted, self.on_only)
        at_cap = np.where(self.z == 1, 1 / self.cap, 1 - 1 / self.cap)
        self.p = np.where(self.capped, at_cap, self.fitted.clip(CERTAIN, 1 - CERTAIN))


def check_cap(truncate: Any) -> float:
    """Return the option ``truncate``."""
    if not isinstance(truncate, Real) or not 2 < float(truncate) < np.inf:
        raise OptionError(
            f"truncate is the largest inverse weight, a number above 2, not {truncate!r}. "
            "To cap the weights of scores beyond 0.02 and 0.98, use truncate=50."
        )
    return float(truncate)
