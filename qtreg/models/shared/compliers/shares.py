"""The shares of compliers, always-takers and never-takers.

With p = P(Z = 1 | X), weighting by Z / p and by (1 - Z) / (1 - p) gives the shares treated were the
instrument on, and off, for all. The second is the share of always-takers, one less the first that
of never-takers, and their difference that of compliers (Frölich and Melly 2007, section 3).
Unlike there, each set of weights is scaled to sum to one.
"""

from typing import Any, NamedTuple

import numpy as np

from qtreg._typing import FloatArray
from qtreg.errors import IdentificationError


class Shares(NamedTuple):
    """The population's shares of the three types."""

    compliers: float
    always_takers: float
    never_takers: float

    def header(self) -> list[tuple[str, str]]:
        """Return lines for the head of a summary."""
        labels = "Compliers", "Always-takers", "Never-takers"
        return [(label, f"{share:.1%}") for label, share in zip(labels, self, strict=True)]


def take_up(d: FloatArray, z: FloatArray, weights: FloatArray, p: Any = None) -> FloatArray:
    """Return the shares treated were the instrument off, and on, for all.

    ``p`` is P(Z = 1 | X), or None for an instrument that is assigned at random.
    """
    on = weights * z
    off = weights * (1 - z)
    if p is not None:
        on = on / p
        off = off / (1 - p)
    if not (on.any() and off.any()):
        raise IdentificationError("Only one value of the instrument is left in the rows used.")
    return np.array([off @ d / off.sum(), on @ d / on.sum()])


def compliance_shares(d: FloatArray, z: FloatArray, weights: FloatArray, p: Any = None) -> Shares:
    """Return the shares of the types. That of compliers is negative if z lowers take-up."""
    off, on = take_up(d, z, weights, p)
    return Shares(float(on - off), float(off), max(float(1 - on), 0.0))


def check_compliers(instrument: str, treatment: str, share: float) -> None:
    """Refuse a share of compliers of zero."""
    if not abs(share) > 1e-9:
        raise IdentificationError(
            f"There are no compliers: the instrument {instrument!r} leaves the share with "
            f"{treatment!r} unchanged. Use an instrument that moves the treatment."
        )
