"""Trimming, and whether rows with the instrument on and off are comparable."""

from typing import Any, NamedTuple

import numpy as np

from qtreg._notes import Note
from qtreg._options import check_numbers, count_of
from qtreg._typing import BoolArray, FloatArray
from qtreg.errors import IdentificationError, IdentificationWarning, OptionError

DEFAULT_TRIM = 0.001
CERTAIN = 1e-7
# Weighting that costs an arm more than three quarters of its rows.
POOR_OVERLAP = 4.0
_NEARLY_SEPARATED = 0.75


class Trim(NamedTuple):
    """The scores kept, and whether the user chose the bounds."""

    low: float
    high: float
    chosen: bool

    @classmethod
    def from_option(cls, trim: Any) -> "Trim":
        """Read ``trim``: None, a number t for [t, 1 - t], or a pair of bounds."""
        if trim is None:
            return cls(DEFAULT_TRIM, 1 - DEFAULT_TRIM, False)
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


def check_overlap(
    fitted: FloatArray, z: FloatArray, weights: FloatArray, keep: BoolArray, trim: Trim, name: str
) -> None:
    """Refuse a score that separates the instrument's values, or a trim that leaves only one."""
    on = (weights > 0) & (z == 1)
    off = (weights > 0) & (z == 0)
    if not (on.any() and off.any()):
        raise IdentificationError(f"Only one value of {name!r} is left in the rows used.")
    if np.where(on, fitted, np.inf).min() > np.where(off, fitted, -np.inf).max() + CERTAIN:
        raise IdentificationError(
            f"The controls predict {name!r} perfectly, so no rows with it on and off can be "
            "compared. Drop the controls that determine it; propensity='cells' needs discrete "
            "controls."
        )
    if not ((on & keep).any() and (off & keep).any()):
        raise IdentificationError(
            f"Trimming to [{trim.low:g}, {trim.high:g}] leaves no rows at one value of {name!r}: "
            f"the propensity score runs from {fitted.min():.3g} to {fitted.max():.3g}. Use a "
            "smaller trim or fewer controls."
        )


def trimming_notes(
    fitted: FloatArray, z: FloatArray, keep: BoolArray, trim: Trim, name: str
) -> list[Note]:
    """Say how many rows were trimmed, and why."""
    if keep.all():
        return []
    dropped = int((~keep).sum())
    text = (
        f"{count_of(dropped, 'row')} of {len(z):,} trimmed: the propensity score lies outside "
        f"[{trim.low:g}, {trim.high:g}]. The estimates describe the other rows."
    )
    if certain := int((~keep & (np.abs(fitted - z) < CERTAIN)).sum()):
        text += (
            f" The controls predict {name!r} perfectly in {certain:,} of them: their cell is empty "
            "at its other value. Merge rare categories or drop a control to keep them."
        )
    elif beyond := int((~keep & (np.abs(fitted - 0.5) > 0.5)).sum()):
        text += f" The linear fit leaves [0, 1] in {beyond:,} of them; a logit would not."
    elif not trim.chosen:
        text += " Overlap is poor there, so report the effect as one for the rest."
    return [Note(text, None if trim.chosen and not certain else IdentificationWarning)]


def overlap_notes(
    p: FloatArray, z: FloatArray, weights: FloatArray, on_only: bool, name: str
) -> list[Note]:
    """Warn if inverse weighting rests on a small part of the rows at either value.

    The loss is Kish's design effect E[v^2] / E[v]^2 of the inverse weights v within an arm.
    """
    used = weights > 0
    low = p[used & (z == 1)].min()
    high = p[used & (z == 0)].max()
    apart = np.average((p < low - CERTAIN) | (p > high + CERTAIN), weights=weights)
    if apart > _NEARLY_SEPARATED and min(used @ z, used @ (1 - z)) >= 10:
        text = (
            f"Overlap is poor: the controls predict {name!r} almost perfectly. For {apart:.0%} of "
            "the rows, none at its other value has a like score. Drop the controls that do so."
        )
        return [Note(text, IdentificationWarning)]
    shares = weights / weights.sum()
    target = p if on_only else np.ones(len(p))
    losses = {}
    for value, member, propensity in [(0, 1 - z, 1 - p), (1, z, p)][: 1 if on_only else 2]:
        ratio = target / propensity
        inside = shares * member
        # The expected loss sees regions where the arm has no rows; the realised one sees outliers.
        expected = (shares @ (target * ratio)) * (shares @ propensity) / (shares @ target) ** 2
        realised = (inside @ ratio**2) * inside.sum() / (inside @ ratio) ** 2
        losses[value] = max(expected, realised), np.count_nonzero(inside)
    value, (loss, rows) = max(losses.items(), key=lambda item: item[1])
    if loss <= POOR_OVERLAP:
        return []
    text = (
        f"Overlap is poor: the propensity score runs from {p[used].min():.3g} to "
        f"{p[used].max():.4g}, and weighting makes the {rows:,} rows with {name!r} "
        f"{'on' if value else 'off'} worth about {max(rows / loss, 1):,.0f}. Estimates and "
        "standard errors may be unreliable. Estimate the effect where the arms overlap, as with "
        "trim=0.05, and report it for that population."
    )
    return [Note(text, IdentificationWarning)]
