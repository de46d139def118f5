"""A first step that caps large inverse weights and keeps their rows.

This is the truncation of Frölich and Melly (2007, section 5.1). A row's inverse weight is one over
the probability of its own value of the instrument. Under a cap c, rows like it stand for the share
min(1, c p) of their population at Z = 1, and min(1, c (1 - p)) at Z = 0. The rest is lost.
"""

from numbers import Real
from typing import Any

import numpy as np

from qtreg._notes import Note
from qtreg._options import count_of
from qtreg._typing import BoolArray, FloatArray
from qtreg.errors import IdentificationWarning, OptionError
from qtreg.smoothers.base import PropensityScore
from qtreg.smoothers.first_step import FirstStep
from qtreg.smoothers.overlap import CERTAIN, Trim, overlap_notes
from qtreg.smoothers.specification import SpecificationTest

# The bias in standard errors if all that is lost lay on one side of the median.
_HARMFUL_LOSS = 0.4


def check_cap(truncate: Any) -> float:
    """Return the option ``truncate``."""
    if not isinstance(truncate, Real) or not 2 < float(truncate) < np.inf:
        raise OptionError(
            f"truncate is the largest inverse weight, a number above 2, not {truncate!r}. "
            "To cap the weights of scores beyond 0.02 and 0.98, use truncate=50."
        )
    return float(truncate)


class TruncatedStep(FirstStep):
    """A first step whose ``p`` gives no row an inverse weight above ``cap``.

    It trims only on request, and so keeps a linear score that leaves (0, 1).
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
        cap: float,
    ) -> None:
        self.cap = cap
        super().__init__(score, test, z, weights, trim, name, on_only)

    @property
    def capped(self) -> BoolArray:
        """The rows whose weight is cut. For an effect on rows with Z on, theirs need no weight."""
        own = np.where(self.z == 1, self.fitted, 1 - self.fitted)
        return self.keep & (own < 1 / self.cap) & ~(self.on_only & (self.z == 1))

    @property
    def overlap_notes(self) -> list[Note]:
        """What the cap cuts, with a warning if that can bias the estimate or overlap stays poor."""
        bounded = self.fitted.clip(CERTAIN if self.on_only else 1 / self.cap, 1 - 1 / self.cap)
        notes = overlap_notes(bounded, self.z, self.weights, self.on_only, self.name)
        fitted = self.fitted.clip(0, 1)
        lost = np.maximum(1 - self.cap * (1 - fitted), 0)
        if not self.on_only:
            lost += np.maximum(1 - self.cap * fitted, 0)
        target = self.p if self.on_only else np.ones(len(fitted))
        inverse = target / np.where(self.z == 1, self.p, 1 - self.p)
        if (self.weights @ lost) > _HARMFUL_LOSS * np.linalg.norm(self.weights * inverse):
            text = (
                f"Truncating the weights at {self.cap:g} leaves "
                f"{(self.weights @ lost) / (self.weights @ target):.1%} of the population without "
                f"a counterpart at one value of {self.name!r}, which can bias the estimates. Raise "
                "truncate, or use trim and report the effect for the rows kept."
            )
            notes.append(Note(text, IdentificationWarning))
        return notes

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
