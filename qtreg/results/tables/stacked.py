"""Estimates written over their standard errors, as in a paper's table."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from qtreg.results.tables.cells import numeral
from qtreg.results.tables.numbers import format_rows, shared_decimals


class Cell(NamedTuple):
    """One estimate."""

    estimate: float
    std_error: float
    p_value: float
    converged: bool = True


# One row of a table, with None where a column lacks the estimate.
CellRow = Sequence[Cell | None]


def decimals_for(rows: Iterable[CellRow]) -> int | None:
    """Return the decimals that suit all the estimates, or None if they differ too much in size."""
    cells = [cell for row in rows for cell in row if cell]
    return shared_decimals([cell.estimate for cell in cells], [cell.std_error for cell in cells])


def stack(
    labels: Sequence[str], rows: Sequence[CellRow], decimals: int | None, levels: Sequence[float]
) -> list[list[str]]:
    """Write each of one term's rows as a line of estimates over one of standard errors, if any."""
    present = [cell for row in rows for cell in row if cell]
    if decimals is None:
        decimals = decimals_for(rows)
    if decimals is None:
        texts = format_rows([cell[:2] for cell in present], [cell.std_error for cell in present])
    else:
        texts = [[f"{value:z.{decimals}f}" for value in cell[:2]] for cell in present]
    remaining = iter(texts)
    lines = []
    for label, row in zip(labels, rows, strict=True):
        pairs = [_pair(cell, next(remaining), levels) if cell else ("", "") for cell in row]
        estimates, std_errors = zip(*pairs, strict=True)
        lines.append([label, *estimates])
        if any(std_errors):
            lines.append(["", *std_errors])
    return lines


def legend(lines: Sequence[Sequence[str]], levels: Sequence[float]) -> list[str]:
    """Explain the brackets, stars and flags that the lines use."""
    cells = [cell for line in lines for cell in line[1:]]
    sentences = []
    if any(cell.startswith("(") for cell in cells):
        sentences.append("Standard errors in parentheses.")
    if levels:
        stars = (f"{'*' * count} p < {level:g}" for count, level in enumerate(levels, start=1))
        sentences.append(", ".join(stars) + ".")
    if any("!" in cell for cell in cells):
        sentences.append("! marks estimates that did not converge.")
    return sentences


def _pair(cell: Cell, texts: Sequence[str], levels: Sequence[float]) -> tuple[str, str]:
    stars = "*" * sum(cell.p_value < level for level in levels)
    flag = "" if cell.converged or math.isnan(cell.estimate) else "!"
    estimate = numeral(texts[0] + stars + flag, cell.estimate)
    if math.isnan(cell.std_error):
        return estimate, ""
    return estimate, numeral(f"({texts[1]})", cell.std_error)
