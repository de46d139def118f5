"""The first step: the confidence region CI_1 for the two rates (Ura 2019, assumption 9).

The rates satisfy p0 <= E[D | lower arm] and p1 <= E[1 - D | upper arm] of the instrument, and each
bound gets a one-sided confidence limit. Bonferroni's correction shares the level among the limits.

A second measurement V of the treatment identifies them (section 4.2). E[V (D - p0) | Z] over
E[D - p0 | Z] is E[V | D* = 1] in both arms of the instrument, and the same ratio at 1 - p1 is
E[V | D* = 0]. So p0 and 1 - p1 are the two roots x of the quadratic

    E[V (D - x) | Z = 1] E[D - x | Z = 0] - E[V (D - x) | Z = 0] E[D - x | Z = 1].

They are the eigenvector ratios in the proof of the paper's lemma 2. The paper shows identification
only. Our confidence region inverts a delta-method test that the quadratic is zero.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import ndtri

from qtreg._notes import Note
from qtreg._options import check_alpha, count_of
from qtreg._typing import BoolArray, FloatArray
from qtreg.checks.instruments import WEAK_F
from qtreg.data.columns.binary import find_coding
from qtreg.data.columns.cleaning import as_numbers, check_finite, clean
from qtreg.data.design import Design
from qtreg.errors import DataError, OptionError
from qtreg.inference.confidence_set import Interval
from qtreg.inference.dependence import Dependence
from qtreg.inference.null_law import NullLaw
from qtreg.models.misclassified.checks import (
    incomplete_measurement,
    rates_above_cell_limits,
    rates_ruled_out,
    unusable_measurement,
)
from qtreg.models.misclassified.rates import (
    Assumed,
    Rates,
    RatesRegion,
    admissible_limits,
    cell_limits,
    outcome_cells,
    upper_limits,
)

# The level of each check on assumed rates.
_CHECK_ALPHA = 0.005
_TRIAL_RATES = 2001


class RatesEstimate(NamedTuple):
    """What is known of the rates.

    Attributes
    ----------
    region, searched
        The paper's confidence region, and the part of it that the union runs over.
    admissible
        The estimate of the rates that unlimited data would allow.
    """

    region: RatesRegion
    searched: RatesRegion
    admissible: RatesRegion
    estimate: Rates | None
    source: str
    notes: list[Note]


def check_rates_alpha(rates_alpha: Any, alpha: float, assumed: Assumed, second: Any) -> float:
    """Return the part of ``alpha`` that is spent on the rates."""
    if second is not None and any(assumed):
        raise OptionError(
            "second_measurement estimates the rates, so they cannot also be given. "
            "Drop it, or drop rates."
        )
    if all(assumed):
        if rates_alpha is not None:
            raise OptionError(
                "rates_alpha has no effect when both rates are given, since none is estimated. "
                "Drop it, or drop rates."
            )
        return 0.0
    if rates_alpha is None:
        return alpha / 5
    if check_alpha(rates_alpha, "rates_alpha") >= alpha:
        raise OptionError(
            f"rates_alpha={rates_alpha:g} must be less than alpha={alpha:g}, of which it is a "
            "part. The default is a fifth of alpha."
        )
    return float(rates_alpha)


def first_step(
    design: Design,
    upper: BoolArray,
    dependence: Dependence,
    assumed: Assumed,
    second: Any,
    alpha: float,
    within_cells: bool,
    law: NullLaw,
) -> RatesEstimate:
    """Return the rates, with ``alpha`` shared equally among the tests that limit them.

    ``within_cells`` also bounds the rates within ranges of the outcome, by Ura's theorem 2.
    """
    d = design.endog[:, 0]
    weights = design.weights
    cells = outcome_cells(design.y, upper)
    if dependence.is_independent and np.ptp(weights) == 0:
        # A plain proportion's variance is known under the null, however few the rows.
        law = NullLaw()
    check_level = law.normal_level(_CHECK_ALPHA, sides=1)
    limits = upper_limits(d, upper, weights, dependence, check_level)
    notes = rates_ruled_out(assumed, limits)
    if any(assumed) and not notes:
        limits = cell_limits(d, cells, weights, dependence, check_level)
        notes += rates_above_cell_limits(assumed, limits)
    tests = assumed.count(None) * (1 + within_cells + (second is not None))
    level = law.normal_level(alpha / tests, sides=1) if tests else 0.0
    limits = upper_limits(d, upper, weights, dependence, level) if tests else (1.0, 1.0)
    searched = region = RatesRegion(assumed[0] or (0.0, limits[0]), assumed[1] or (0.0, limits[1]))
    if within_cells and tests:
        p0, p1 = cell_limits(d, cells, weights, dependence, level)
        searched = region._below((1.0 if assumed[0] else p0, 1.0 if assumed[1] else p1))
    source = ("assumed", "partly assumed", "bounded by the data")[assumed.count(None)]
    estimate = None
    if second is not None:
        name, values, remarks = _read_measurement(design, second)
        reports = _TwoReports(design, values, upper, dependence)
        ceilings = searched.p0[1], searched.p1[1]
        if narrowed := reports.region(ceilings, law.normal_level(alpha / tests)):
            searched = region = narrowed
            source = f"estimated with {name}"
            estimate = reports.estimate(region)
        notes += [*remarks, *unusable_measurement(name, narrowed, estimate)]
    if estimate is None:
        admissible = searched._below(admissible_limits(d, cells, weights))
    else:
        admissible = RatesRegion((estimate[0], estimate[0]), (estimate[1], estimate[1]))
    return RatesEstimate(region, searched, admissible, estimate, source, notes)


def _read_measurement(design: Design, given: Any) -> tuple[str, FloatArray, list[Note]]:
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
    missing = int((~seen).sum())
    if missing and design.source.missing == "raise":
        raise DataError(
            f"{name!r} is missing in {count_of(missing, 'row')}. "
            "Fill them in, or use missing='drop'."
        )
    return name, values, notes + incomplete_measurement(name, missing)


class _TwoReports:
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
