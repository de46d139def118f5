"""The tables of coefficients in a summary."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from qtreg.results.tables import stacked
from qtreg.results.tables.numbers import format_rows
from qtreg.results.tables.stacked import Cell
from qtreg.results.tables.table import PAGE_WIDTH, Table


def coefficient_headings(alpha: float, df: float) -> list[str]:
    """Return statsmodels' headings of an estimate, its test and its interval."""
    law = "z" if math.isinf(df) else "t"
    return ["coef", "std err", law, f"P>|{law}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def coefficient_table(
    title: str | None, headings: list[str], labels: Sequence[str], estimates: pd.DataFrame
) -> Table:
    """Write rows of ``to_frame()`` with their tests and intervals, under as many headings."""
    numbers = estimates[["estimate", "std_error", "lower", "upper"]].to_numpy().tolist()
    written = format_rows(numbers, estimates["std_error"].tolist())
    tests = zip(estimates["statistic"], estimates["p_value"], strict=True)
    rows = []
    for label, cells, (z, p) in zip(labels, written, tests, strict=True):
        statistic = f"{z:.2e}" if abs(z) >= 1e5 else f"{z:z.3f}"
        row = [label, *cells[:2], statistic, f"{p:.3f}", *cells[2:]]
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
    decimals = stacked.decimals_for(cells for _, cells in terms)
    lines = [stacked.stack([label], [cells], decimals, levels) for label, cells in terms]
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
