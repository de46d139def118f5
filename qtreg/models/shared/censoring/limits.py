"""The option ``censoring=(low, high)``, read and checked against the outcome."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from qtreg._typing import FloatArray, IntArray
from qtreg.data.columns.cleaning import as_numbers, clean
from qtreg.data.design import Design
from qtreg.errors import OptionError
from qtreg.models.shared.censoring.contradictions import ROUNDING, Side


@dataclass(frozen=True, eq=False)
class Limits:
    """The floor and the ceiling of the user's rows at the positions ``rows``, perhaps infinite."""

    low: FloatArray
    high: FloatArray
    rows: IntArray
    written: tuple[str, str]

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
        written = _as_written(censoring[0]), _as_written(censoring[1])
        if (low >= high).any():
            raise OptionError("In censoring=(low, high), low must lie below high in every row.")
        low, high = (_rounded_as(design.y, limit) for limit in (low, high))
        limits = cls(low, high, design.rows, written)
        for side in limits.sides(design):
            side.refuse_missing()
            side.refuse_outcomes_beyond()
            side.refuse_limit_from_outcome()
        return limits

    def sides(self, design: Design) -> list[Side]:
        """Return each limit that was given, beside the outcomes of the same rows."""
        floor = Side(design.outcome, 1, design.y, self.low, self.written[1])
        ceiling = Side(design.outcome, -1, -design.y, -self.high, self.written[0])
        return [side for side in (floor, ceiling) if (side.floor != -np.inf).any()]

    def at(self, design: Design) -> Self:
        """Return the limits of a design that has all of these rows, or some."""
        if design.nobs == len(self.rows):
            return self
        places = np.searchsorted(self.rows, design.rows)
        return type(self)(self.low[places], self.high[places], design.rows, self.written)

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


def _as_written(given: Any) -> str:
    if isinstance(given, str):
        return repr(given)
    return str(given) if given is None or isinstance(given, Real) else "..."
