"""The option ``time``: the order of each unit's rows, and the factor that is the unit."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from qtreg._options import count_of
from qtreg._typing import IntArray
from qtreg.data.effect_levels import AbsorbedFactor
from qtreg.errors import DataError
from qtreg.matrix.effects import FixedEffects

# A part of a unit with one period would say nothing of the slopes.
FEWEST_IN_A_PART = 2
# What pandas calls the kinds of values that have one order.
_ORDERED = {
    *("integer", "floating", "mixed-integer-float", "decimal", "boolean"),
    *("datetime64", "datetime", "date", "timedelta64", "timedelta", "period"),
}


class Time(NamedTuple):
    """The order of a panel's rows.

    Attributes
    ----------
    name, unit_name
        The words for the periods and for the units.
    periods
        Each row's period, numbered in order.
    unit
        The number, among the design's effects, of the factor whose rows the periods order.
    """

    name: str
    unit_name: str
    periods: IntArray
    unit: int

    @classmethod
    def read(
        cls, given: Any, values: pd.Series, effects: FixedEffects, terms: tuple[AbsorbedFactor, ...]
    ) -> Self:
        """Read the ``values`` that the option gives at the rows used."""
        name = given if isinstance(given, str) else str(getattr(given, "name", None) or "time")
        periods = _periods(values, name)
        unit = _unit(effects, periods)
        if unit is None:
            raise DataError(
                f"The time {name!r} does not vary within the levels of the fixed effects, so it "
                "orders no unit's rows. Give the units an effect, as in fe(firm), or pass a finer "
                "time."
            )
        label = next(each.term.label for each in terms if each.start == effects.starts[unit])
        return cls(name, label, periods, unit)

    @property
    def header(self) -> tuple[str, str]:
        """A line for the summary's header."""
        return "Time", f"{self.name}, within {self.unit_name}"


class UnitPeriods(NamedTuple):
    """The cells, or pairs of a unit and a period, ordered by unit and then by period.

    Attributes
    ----------
    of_rows
        Each row's cell.
    units
        Each cell's unit.
    lengths
        Each unit's number of cells.
    """

    of_rows: IntArray
    units: IntArray
    lengths: IntArray

    @classmethod
    def of(cls, units: IntArray, periods: IntArray) -> Self:
        """Find them from each row's unit and period."""
        span = int(periods.max()) + 1
        pairs = units * span + periods
        if (pairs[1:] > pairs[:-1]).all():
            of_rows = np.arange(len(pairs))
        else:
            pairs, of_rows = np.unique(pairs, return_inverse=True)
        return cls(of_rows, pairs // span, np.bincount(pairs // span))

    @property
    def ranks(self) -> IntArray:
        """Each cell's place within its unit, from zero."""
        return np.arange(len(self.units)) - (np.cumsum(self.lengths) - self.lengths)[self.units]


def has_clear_order(values: pd.Series | pd.Index) -> bool:
    """Whether the values are numbers, dates, periods or ordered categories."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return bool(values.dtype.ordered) or has_clear_order(values.dtype.categories)
    return pd.api.types.infer_dtype(values) in _ORDERED


def _periods(values: pd.Series, name: str) -> IntArray:
    if missing := int((values.isna() | values.isin([np.inf, -np.inf])).sum()):
        raise DataError(
            f"The time {name!r} is missing in {count_of(missing, 'row')} of the fit, so their "
            "place in the order is not known. Fill it in, or drop those rows."
        )
    unclear = DataError(
        f"The order of the time {name!r} is not clear, with values such as {values.iloc[0]!r}. "
        "Give numbers, dates, periods or ordered categories, all of one kind: convert it with "
        "pandas.to_numeric, pandas.to_datetime or pandas.Categorical(..., ordered=True)."
    )
    if not has_clear_order(values):
        raise unclear
    if isinstance(values.dtype, pd.CategoricalDtype) and not values.dtype.ordered:
        values = values.astype(values.dtype.categories.dtype)
    try:
        codes, labels = pd.factorize(values)
        return np.argsort(labels.argsort())[codes]
    except (TypeError, ValueError):
        raise unclear from None


def _unit(effects: FixedEffects, periods: IntArray) -> int | None:
    """Return the factor with the most levels under way at one time, if time varies within any.

    A factor that the period determines, such as the month of the year, comes last.
    """
    found = []
    for factor in effects.unnested:
        cells = UnitPeriods.of(effects.codes[factor], periods)
        in_order = np.empty(len(cells.units), np.intp)
        in_order[cells.of_rows] = periods
        ends = np.cumsum(cells.lengths)
        if spans := int((in_order[ends - 1] - in_order[ends - cells.lengths]).sum()):
            found.append((len(cells.units) > periods.max() + 1, spans, factor))
    return max(found)[-1] if found else None
