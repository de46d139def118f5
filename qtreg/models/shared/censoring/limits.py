"""The option ``censoring=(low, high)``, read and checked against the outcome.

A limit must be known for every row, whatever its outcome (Powell 1986), and the censored outcomes
must lie on it. Each refusal is written for a floor. A ceiling is the floor of the negated outcome.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from qtreg._notes import Advice, Cure
from qtreg._options import count_of
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.checks.outcome import LEAST_HEAP
from qtreg.data.columns.cleaning import as_numbers, clean
from qtreg.data.design import Design
from qtreg.errors import DataError, OptionError

# A limit and an outcome that were stored in single precision agree no better than this.
ROUNDING = 2e-7
# Fewer rows than this may all be censored by chance.
_LEAST_CENSORED = 5
# A rule that holds for this share of the rows is taken to hold, since data have stray rows.
NEARLY_ALL = 0.95


@dataclass(frozen=True, eq=False)
class Limits:
    """The floor and the ceiling of the user's rows at the positions ``rows``, perhaps infinite.

    ``given`` is the option itself, with an ellipsis in place of an array.
    """

    low: FloatArray
    high: FloatArray
    rows: IntArray
    given: tuple[Any, ...]

    @classmethod
    def read(cls, design: Design, censoring: Any) -> Self:
        """Check the option, and that the outcomes do not contradict it."""
        if not isinstance(censoring, list | tuple) or len(censoring) != 2:
            raise OptionError(
                "censoring must be a pair (low, high) of numbers, column names or None, such as "
                "(0, None) for an outcome that piles up at zero."
            )
        low = _read_limit(design, censoring[0], "lower", -np.inf)
        high = _read_limit(design, censoring[1], "upper", np.inf)
        given = tuple(each if isinstance(each, str | Real | None) else ... for each in censoring)
        if (low >= high).any():
            raise OptionError("In censoring=(low, high), low must lie below high in every row.")
        low, high = (_rounded_as(design.y, limit) for limit in (low, high))
        limits = cls(low, high, design.rows, given)
        for side in limits.sides(design):
            side.refuse_missing()
            side.refuse_outcomes_beyond()
            side.refuse_limit_from_outcome()
        return limits

    def sides(self, design: Design) -> list["Side"]:
        """Return each limit that was given, beside the outcomes of the same rows."""
        floor = Side(design.outcome, 1, design.y, self.low, self.given[1])
        ceiling = Side(design.outcome, -1, -design.y, -self.high, self.given[0])
        return [side for side in (floor, ceiling) if (side.floor != -np.inf).any()]

    def at(self, design: Design) -> Self:
        """Return the limits of a design that has all of these rows, or some."""
        if design.nobs == len(self.rows):
            return self
        places = np.searchsorted(self.rows, design.rows)
        return type(self)(self.low[places], self.high[places], design.rows, self.given)

    def shares(self, design: Design) -> tuple[float, float]:
        """Return the weighted shares of the outcomes at the floor and at the ceiling."""
        total = design.weights.sum()
        below, above = (design.weights @ (design.y == x) / total for x in (self.low, self.high))
        return float(below), float(above)

    def header(self, design: Design) -> tuple[tuple[str, str], ...]:
        """Return a line for the summary's header for each limit that was given."""
        lines = []
        sides = zip(("below", "above"), (self.low, self.high), self.shares(design), strict=True)
        for side, limit, share in sides:
            if np.isfinite(limit).any():
                where = f"at {limit[0]:.6g}" if np.allclose(limit, limit[0], atol=0) else "by row"
                lines.append((f"Censored {side}", f"{share:.1%}, {where}"))
        return tuple(lines)


def _read_limit(design: Design, given: Any, side: str, none: float) -> FloatArray:
    if given is None or (isinstance(given, Real) and not isinstance(given, bool)):
        return np.full(design.nobs, none if given is None else float(given))
    name = given if isinstance(given, str) else f"the {side} limit"
    return as_numbers(clean(design.column(given, "censoring"), name, []), name, [])


def _rounded_as(y: FloatArray, limit: FloatArray) -> FloatArray:
    """Give a limit the outcome's own rounding, so that the two compare as equal."""
    return np.where(np.abs(y - limit) <= ROUNDING * np.abs(y), y, limit)


@dataclass(frozen=True, eq=False)
class Side:
    """The outcomes and one of their limits, both times ``sign``, which is -1 for a ceiling.

    ``other`` is the limit at the other end as the user gave it, which advice must keep.
    """

    outcome: str
    sign: int
    y: FloatArray
    floor: FloatArray
    other: Any

    @property
    def name(self) -> str:
        """Which limit this is."""
        return "lower" if self.sign > 0 else "upper"

    def refuse_missing(self) -> None:
        """Refuse a limit that some rows lack."""
        if (missing := np.isnan(self.floor)).any():
            raise DataError(
                f"The {self.name} censoring limit is missing in "
                f"{count_of(int(missing.sum()), 'row')}. {self._cure(self.floor[~missing])}"
            )

    def refuse_outcomes_beyond(self) -> None:
        """Refuse outcomes that lie beyond their limit."""
        beyond = self.y < self.floor
        if not beyond.any():
            return
        stated = self.floor[beyond][0]
        alike = self.y[beyond & (self.floor == stated)]
        cure = (
            "Give the limit on the scale of the outcome as the formula has it, without rounding "
            "it. If the data hold imputed values beyond it, clip them to the limit."
        )
        if np.count_nonzero(alike == alike.min()) >= max(2, min(LEAST_HEAP, len(alike))):
            cure = f"The outcomes pile up there. {self.replacement(stated, alike.min())}"
        raise DataError(
            f"{self.outcome!r} lies {'below' if self.sign > 0 else 'above'} its censoring limit in "
            f"{count_of(int(beyond.sum()), 'row')}, as with {self.write(alike.min())}. {cure}"
        )

    def refuse_limit_from_outcome(self) -> None:
        """Refuse a limit that was filled in according to each row's outcome."""
        censored = self.y == self.floor
        if self._only_censored_rows_have_it(censored):
            fault = f"Only the censored rows have the {self.name} censoring limit"
        elif self._follows_outcome(~censored & np.isfinite(self.floor)):
            fault = f"The {self.name} censoring limit is computed from the outcome"
        else:
            return
        raise DataError(
            f"{fault}, so it is not a known limit, and the estimates would be biased. "
            f"{self._cure(self.floor[censored])}"
        )

    def _only_censored_rows_have_it(self, censored: BoolArray) -> bool:
        count = int(censored.sum())
        if count < _LEAST_CENSORED or censored.all():
            return False
        loosest = np.quantile(self.floor[censored], 1 - NEARLY_ALL, method="lower")
        others = self.floor[~censored]
        as_tight = others >= loosest - ROUNDING * abs(loosest)
        if np.count_nonzero(as_tight) > 0.01 * min(count, len(others)):
            return False
        # Known limits that vary far more than the outcome also part the rows in two. But they
        # share no stand-in value, and the outcomes under loose limits pass the tight ones.
        commonest = np.unique(others, return_counts=True)[1].max()
        inside = np.count_nonzero(self.y[~censored] > loosest)
        return bool(commonest >= NEARLY_ALL * len(others) or inside == len(others))

    def _follows_outcome(self, rows: BoolArray) -> bool:
        y, floor = self.y[rows], self.floor[rows]
        if len(np.unique(floor)) < 2 * LEAST_HEAP or y.min() == y.max():
            return False
        return bool(abs(np.corrcoef(y, floor / np.abs(floor).max())[0, 1]) > 1 - 1e-9)

    def _cure(self, known: FloatArray) -> str:
        cure = "Give every row, censored or not, the limit that would have applied to it."
        values = np.unique(known)
        if len(values) == 1 and -np.inf < values[0] <= self.y.min():
            return f"{cure} If that is the same for all, use {self._option(values[0]).text}."
        return (
            f"{cure} Write {-self.sign * np.inf} only for a row that could not have been censored, "
            "whatever its outcome."
        )

    def replacement(self, stated: float, value: float) -> Advice:
        """Say how to give the limit ``value`` in place of the one that was stated."""
        if len(alike_limits(self.floor)[0]) == 1:
            return Advice("If that is the limit, use {cures}.", self._option(value))
        rewrite = f"write {self.write(value)} for {self.write(stated)}"
        return Advice("If that is the limit, {cures}, and check the other rows' limits.", rewrite)

    def _option(self, value: float) -> Cure:
        other = repr(self.other) if isinstance(self.other, str) else str(self.other)
        words = (self.write(value), "..." if self.other is ... else other)[:: self.sign]
        pair = (self.sign * value, self.other)[:: self.sign]
        return Cure(f"censoring=({', '.join(words)})", options={"censoring": pair})

    def write(self, value: float) -> str:
        """Write a value on the user's own scale, with every digit."""
        return repr(float(self.sign * value) + 0.0).removesuffix(".0")


def alike_limits(limits: FloatArray) -> tuple[FloatArray, IntArray, IntArray]:
    """Return the limits that differ by more than rounding, each row's among them, and counts."""
    values, places = np.unique(limits, return_inverse=True)
    is_new = np.append(True, ~np.isclose(values[1:], values[:-1], rtol=ROUNDING, atol=0))
    groups = (is_new.cumsum() - 1)[places]
    return values[is_new], groups, np.bincount(groups)
