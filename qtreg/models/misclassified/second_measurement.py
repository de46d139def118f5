"""The two rates, identified by a second measurement V of the treatment (Ura 2019, section 4.2).

E[V (D - p0) | Z] / E[D - p0 | Z] is E[V | D* = 1] in both arms of the instrument, and the same
ratio at 1 - p1 is E[V | D* = 0]. So p0 and 1 - p1 are the two roots x of the quadratic

    E[V (D - x) | Z = 1] E[D - x | Z = 0] - E[V (D - x) | Z = 0] E[D - x | Z = 1].

They are the eigenvector ratios in the proof of the paper's lemma 2. The paper shows identification
only. Our confidence region inverts a delta-method test that the quadratic is zero.
"""

from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import ndtri

from qtreg._notes import Note
from qtreg._options import count_of
from qtreg._typing import BoolArray, FloatArray
from qtreg.checks.instruments import WEAK_F
from qtreg.data.columns.binary import find_coding
from qtreg.data.columns.cleaning import as_numbers, check_finite, clean
from qtreg.data.design import Design
from qtreg.errors import DataError, DataWarning, IdentificationWarning
from qtreg.inference.confidence_set import Interval
from qtreg.inference.dependence import Dependence
from qtreg.models.misclassified.rates import Rates, RatesRegion

_TRIAL_RATES = 2001


def read_measurement(design: Design, given: Any) -> tuple[str, FloatArray, list[Note]]:
    """Return the second measurement's name, its values with NaN where missing, and notes."""
    name = given if isinstance(given, str) else str(getattr(given, "name", None) or "V")
    notes: list[Note] = []
    column = clean(design.column(given, "second_measurement"), name, notes)
    # Which label counts as 1 changes nothing, so the coding needs no note.
    coding = find_coding(column, name, "treatment", [])
    values = coding.apply(column) if coding else as_numbers(column, name, notes)
    check_finite(values, name)
    seen = ~np.isnan(values)
    if len(np.unique(values[seen])) < 2:
        raise DataError(f"The second measurement {name!r} does not vary. Check the column.")
    d = design.endog[seen, 0]
    if all(len(np.unique(values[seen][d == report])) <= 1 for report in (0, 1)):
        raise DataError(
            f"The second measurement {name!r} only repeats the reported treatment. It must come "
            "from another source; if the report has no errors, use rates=(0, 0)."
        )
    if not seen.all():
        text = f"{name!r} is missing in {count_of(int((~seen).sum()), 'row')}."
        if design.source.missing == "raise":
            raise DataError(f"{text} Fill them in, or use missing='drop'.")
        text += " The rates are estimated from the others, and the effect from all."
        notes.append(Note(text, DataWarning))
    return name, values, notes


class TwoReports:
    """The quadratic whose roots are p0 and 1 - p1, with its sampling error."""

    def __init__(
        self, design: Design, v: FloatArray, upper: BoolArray, dependence: Dependence
    ) -> None:
        seen = ~np.isnan(v)
        d = design.endog[:, 0]
        v = np.where(seen, (v - v[seen].mean()) / v[seen].std(), 0.0)
        columns = np.column_stack([v * d, v, d])
        means = []
        scores = []
        for arm in (~upper, upper):
            if (arm & seen).sum() < 2:
                raise DataError(
                    "The second measurement is missing in one arm of the instrument. "
                    "It must be observed in both."
                )
            shares = design.weights * (arm & seen) / design.weights[arm & seen].sum()
            means.append(shares @ columns)
            scores.append(shares[:, None] * (columns - means[-1]))
        self._covariance = dependence.covariance(np.hstack(scores))
        # The quadratic's leading coefficient is the difference in V between the arms.
        contrast = np.array([0, -1, 0, 0, 1, 0])
        difference = contrast @ np.concatenate(means)
        self._is_weak = difference**2 <= WEAK_F * contrast @ self._covariance @ contrast
        x = Polynomial([0.0, 1.0])
        (numerator0, denominator0), (numerator1, denominator1) = (
            (vd - x * v, d - x) for vd, v, d in means
        )
        self._quadratic = numerator1 * denominator0 - numerator0 * denominator1
        self._gradient = [
            -denominator1,
            x * denominator1,
            numerator1,
            denominator0,
            -x * denominator0,
            -numerator0,
        ]

    def estimate(self, region: RatesRegion) -> Rates | None:
        """Return the roots as rates, moved into the region; None if they are mostly noise."""
        if self._is_weak or np.iscomplex(roots := self._quadratic.roots()).any():
            return None
        low, high = np.sort(roots.real)
        rates = float(np.clip(low, *region.p0)), float(np.clip(1 - high, *region.p1))
        return rates if sum(rates) < 1 else None

    def region(self, limits: Rates, alpha: float) -> RatesRegion | None:
        """Return the rates below ``limits`` that pass a test at level ``alpha``, if any do.

        Inverting the test keeps the region valid when V says little about the treatment.
        """
        p0, p1 = (self._accepted(limits[side], side, alpha) for side in (0, 1))
        return RatesRegion(p0, p1) if p0 and p1 and p0[0] + p1[0] < 1 - 1e-9 else None

    def _accepted(self, limit: float, side: int, alpha: float) -> Interval | None:
        rates = np.linspace(0, limit, _TRIAL_RATES)
        x = 1 - rates if side else rates
        gradient = np.array([part(x) for part in self._gradient])
        variance = np.maximum(((self._covariance @ gradient) * gradient).sum(axis=0), 0)
        gap = self._quadratic(x)
        passed = np.abs(gap) <= -ndtri(alpha / 2) * np.sqrt(variance) + 1e-12
        # In a huge sample the accepted rates can fall between two trial values.
        passed[1:] |= gap[1:] * gap[:-1] < 0
        if not passed.any():
            return None
        first, last = np.flatnonzero(passed)[[0, -1]]
        return float(rates[max(first - 1, 0)]), float(rates[min(last + 1, len(rates) - 1)])


def contradiction(name: str) -> Note:
    """Warn that no rates fit the two measurements."""
    return Note(
        f"No rates of misreporting fit both the report and {name!r}: their errors are related, or "
        f"depend on the instrument. {name!r} is left out, and the rates are only bounded.",
        IdentificationWarning,
    )
