"""What the checks of one estimate know of its covariance, and what they have said so far."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from qtreg._notes import Cure
from qtreg._typing import BoolArray, FloatArray
from qtreg.inference.dependence import Dependence


@dataclass(frozen=True, eq=False)
class Case:
    """An estimate under review. Checks name each kind of fault once a quantile.

    Attributes
    ----------
    std_errors
        Terms by quantiles.
    robust_set
        The nearest confidence set that stays valid with weak instruments.
    from_draws
        Whether the standard errors come from refits, and so need no density.
    is_steady
        Whether they allow for heaps of the outcome, and for rows that fit themselves.
    is_average
        Whether the results average over the quantiles that the checks name.
    """

    dependence: Dependence
    std_errors: FloatArray
    robust_set: Cure
    from_draws: bool
    is_steady: bool
    is_average: bool
    _named: dict[str, set[float]] = field(default_factory=dict)

    def restricted(self, rows: BoolArray) -> Self:
        """Return the same case, for a part of the estimate that rests on some of the rows."""
        return replace(self, dependence=self.dependence.restricted(rows))

    def unwidened(self) -> Self:
        """Return the same case, for an estimator whose errors cannot allow for heaps."""
        return replace(self, is_steady=False)

    def fresh(self, fault: str, quantiles: FloatArray, flags: BoolArray) -> BoolArray:
        """Keep the flags of quantiles at which no note has named this fault, and record them."""
        if flags.any():
            named = self._named.setdefault(fault, set())
            flags = flags & ~np.isin(quantiles, list(named))
            named.update(quantiles[flags].tolist())
        return flags

    def is_first(self, fault: str) -> bool:
        """Whether no note has named a fault of the whole fit, which is now recorded."""
        is_first = not self.has_named(fault)
        self._named.setdefault(fault, set())
        return is_first

    def has_named(self, fault: str) -> bool:
        """Whether a fault is recorded."""
        return fault in self._named

    def is_explained(self, quantiles: FloatArray) -> BoolArray:
        """Flag the quantiles that a note has named for a thin tail or a mass."""
        return np.isin(quantiles, [*self._named.get("tail", ()), *self._named.get("mass", ())])

    def elsewhere(self, other_quantiles: str) -> Cure:
        """Say how to avoid some quantiles, which those who asked for an average cannot choose."""
        if self.is_average:
            text = "report the effects at other quantiles, from fit(), in place of their average"
            return Cure(text, estimator="IVQR")
        return Cure(other_quantiles)
