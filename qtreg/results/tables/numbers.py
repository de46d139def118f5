"""Writing estimates with as many decimals as their standard errors warrant."""

import math
from collections.abc import Sequence

_WIDEST = 11


def format_numbers(values: Sequence[float], precision: float, digits: int = 4) -> list[str]:
    """Write numbers with the decimals that show ``precision`` to about so many digits."""
    decimals = _decimals(values, precision, digits)
    if decimals <= 8 and not any(1e11 < abs(value) < math.inf for value in values):
        return [f"{value:z.{decimals}f}" for value in values]
    return [f"{value:z.3e}" for value in values]


def format_rows(rows: Sequence[Sequence[float]], precisions: Sequence[float]) -> list[list[str]]:
    """Write rows with the same decimals if they are of a size, and otherwise each with its own."""
    pairs = list(zip(rows, precisions, strict=True))
    known = [pair for pair in pairs if 0 < pair[1] < math.inf]
    decimals = max((_decimals(*pair, 3 if known else 4) for pair in known or pairs), default=0)
    shared = [[f"{value:z.{decimals}f}" for value in row] for row in rows]
    if decimals <= 6 and all(len(cell) <= _WIDEST for row in shared for cell in row):
        return shared
    return [format_numbers(*pair) for pair in pairs]


def shared_decimals(values: Sequence[float], std_errors: Sequence[float]) -> int | None:
    """Return decimals for all: three digits of a typical standard error and two of the least.

    None if the numbers differ too much in size to share them.
    """
    known = sorted(error for error in std_errors if 0 < error < math.inf)
    if not known:
        return None
    decimals = max(_decimals([], known[len(known) // 2], 3), _decimals([], known[0], 2))
    fits = decimals <= 4 and all(len(f"{value:.{decimals}f}") < _WIDEST for value in values)
    return decimals if fits else None


def _decimals(values: Sequence[float], precision: float, digits: int) -> int:
    if not 0 < precision < math.inf:
        precision = max((abs(value) for value in values if math.isfinite(value)), default=0) or 1
    return max(0, digits - 1 - math.floor(math.log10(precision)))
