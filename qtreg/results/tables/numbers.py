"""Writing estimates: their decimals, in rows with their tests, or over their standard errors."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from qtreg.inference.outcomes import format_df
from qtreg.results.tables.table import PAGE_WIDTH, Table, numeral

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


def explain_marks(lines: Sequence[Sequence[str]], levels: Sequence[float]) -> list[str]:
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


def coefficient_headings(alpha: float, symbol: str, own_df: bool = False) -> list[str]:
    """Return statsmodels' headings of an estimate, its test and its interval.

    Estimates that have their ``own_df`` also get a column for those, if the symbol is t.
    """
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    df = ["df"] if own_df and symbol == "t" else []
    return ["coef", "std err", symbol, f"P>|{symbol}|", *limits, *df]


def coefficient_table(
    title: str | None, headings: list[str], labels: Sequence[str], estimates: pd.DataFrame
) -> Table:
    """Write rows of ``to_frame()`` and their ``df``, in as many columns as there are headings."""
    numbers = estimates[["estimate", "std_error", "lower", "upper"]].to_numpy().tolist()
    written = format_rows(numbers, estimates["std_error"].tolist())
    tests = zip(estimates["statistic"], estimates["p_value"], estimates["df"], strict=True)
    rows = []
    for label, cells, (z, p, df) in zip(labels, written, tests, strict=True):
        statistic = f"{z:.2e}" if abs(z) >= 1e5 else f"{z:z.3f}"
        row = [label, *cells[:2], statistic, f"{p:.3f}", *cells[2:], format_df(df)]
        rows.append(row[: len(headings)])
    return Table(title, headings, rows)


def folded_rows(folded: Mapping[str, str], width: int) -> list[list[str]]:
    """Return a row of ``width`` cells for each term that is counted rather than shown."""
    return [[term, count, *[""] * (width - 2)] for term, count in folded.items()]


def quantile_grid(
    title: str | None,
    terms: Sequence[tuple[str, Sequence[Cell]]],
    folded: Mapping[str, str],
    axis: str,
    points: Sequence[str],
    levels: Sequence[float],
) -> list[Table]:
    """Write labelled terms by quantiles as one table, or in parts if it is too wide either way."""
    decimals = decimals_for(cells for _, cells in terms)
    lines = [stack([label], [cells], decimals, levels) for label, cells in terms]
    rows = [line for pair in lines for line in pair]
    symbol = "q" if axis == "Quantile" else axis
    headings = ["", *(f"{symbol} = {point}" for point in points)]
    across = Table(title, headings, rows + folded_rows(folded, 1 + len(points)))
    if across.width <= PAGE_WIDTH:
        return [across]
    if terms:
        down = _quantiles_down(title, lines, axis, points)
        down = replace(down, rows=down.rows + folded_rows(folded, 1 + len(terms)))
        if down.width <= PAGE_WIDTH:
            return [down]
    return across.parts(lambda part: part.width <= PAGE_WIDTH)


def _quantiles_down(
    title: str | None, terms: Sequence[list[list[str]]], axis: str, points: Sequence[str]
) -> Table:
    """Turn each term's line of estimates, and its line of errors if it has one, into a column."""
    rows = []
    for place, point in enumerate(points, start=1):
        rows.append([point, *(lines[0][place] for lines in terms)])
        std_errors = [lines[1][place] if len(lines) > 1 else "" for lines in terms]
        if any(std_errors):
            rows.append(["", *std_errors])
    return Table(title, [axis, *(lines[0][0] for lines in terms)], rows)
