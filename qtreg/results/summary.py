"""The summary table."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qtreg._options import list_quantiles
from qtreg.errors import Note
from qtreg.results.record import Description, Record

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_WIDTH = 78


@dataclass(frozen=True)
class Table:
    """Cells of plain text. The first column holds labels."""

    title: str | None
    header: list[str] | None
    rows: list[list[str]]


def summarise(
    record: Record,
    estimates: pd.DataFrame,
    terms: Sequence[str],
    alpha: float,
    further: Sequence[Table],
    hint: bool,
) -> "Summary":
    """Lay out ``Results.to_frame()``, with a ``converged`` column, for the given terms."""
    about = record.description
    quantiles = estimates["q"].unique()
    facts = [("Quantile", f"{quantiles[0]:g}")] if len(quantiles) == 1 and quantiles[0] > 0 else []
    if not estimates["converged"].all():
        failed = estimates["q"][~estimates["converged"]].unique()
        facts.append(("Not converged", "yes" if np.isnan(failed[0]) else list_quantiles(failed)))
    by_term = {term: estimates[estimates["term"] == term] for term in terms}
    header = ["coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    header = header[:1] if record.cov_type == "none" else header
    if len(quantiles) == 1:
        rows = [[term, *_cells(part)[0][: len(header)]] for term, part in by_term.items()]
        tables = [Table(None, ["", *header], rows)]
    else:
        tables = [_by_quantile(term, part, header, about) for term, part in by_term.items()]
    notes = [*about.notes, *record.cov_notes]
    if hint:
        notes.append(Note('summary(terms="all") shows the other coefficients.'))
    return compose(about, [*facts, *record.cov_facts], [*tables, *further], notes)


def compose(
    about: Description,
    facts: Sequence[tuple[str, str]],
    tables: Sequence[Table],
    notes: Sequence[Note],
) -> "Summary":
    """Put a description and further facts above the tables, and roles and notes below them."""
    from statsmodels.iolib.summary import Summary
    from statsmodels.iolib.table import SimpleTable

    rows = f"{about.nobs:,}" + (f" ({about.dropped:,} dropped)" if about.dropped else "")
    pairs = [("Dep. variable", about.outcome), ("Model", about.estimator), ("Observations", rows)]
    pairs += [("Weights", about.weights)] if about.weights else []
    pairs += [*about.facts, *facts]
    top = Table(about.title, None, [[f"{label}:", value] for label, value in pairs])
    summary = Summary()
    for table in [top, *tables]:
        summary.tables.append(SimpleTable(table.rows, table.header, title=table.title or ""))
    summary.add_extra_txt([textwrap.fill(line, _WIDTH) for line in footer(about, notes)])
    return summary


def footer(about: Description, notes: Sequence[Note]) -> list[str]:
    """Return the lines under the tables: the formula, each term's role, notes and warnings."""
    listed = {
        "Formula": [about.formula] if about.formula else [],
        "Read as": [about.explicit_formula] if about.explicit_formula else [],
        "Endogenous": about.endogenous,
        "Instruments": about.instruments,
        "Controls" if about.endogenous else "Regressors": about.controls,
    }
    lines = [f"{label}: {', '.join(names)}" for label, names in listed.items() if names]
    return lines + [f"{'Warning' if note.category else 'Note'}: {note.text}" for note in notes]


def format_numbers(values: Sequence[float], precision: float) -> list[str]:
    """Write numbers with the decimals that show ``precision`` to about four digits."""
    if not 0 < precision < math.inf:
        precision = (
            max((abs(value) for value in values if math.isfinite(value)), default=1.0) or 1.0
        )
    decimals = max(0, 3 - math.floor(math.log10(precision)))
    plain = decimals <= 8 and not any(1e11 < abs(value) < math.inf for value in values)
    return [f"{value:z.{decimals}f}" if plain else f"{value:.3e}" for value in values]


def _by_quantile(term: str, part: pd.DataFrame, header: list[str], about: Description) -> Table:
    labels = [
        f"{q:g}{'' if ok else ' (!)'}" for q, ok in zip(part["q"], part["converged"], strict=True)
    ]
    rows = [[q, *cells[: len(header)]] for q, cells in zip(labels, _cells(part), strict=True)]
    title = f"Effect of {term}" if term in about.endogenous else term
    return Table(title, ["q", *header], rows)


def _cells(part: pd.DataFrame) -> list[list[str]]:
    precision = part["std_error"].min()
    columns = {
        name: format_numbers(part[name].tolist(), precision)
        for name in ("estimate", "std_error", "lower", "upper")
    }
    columns |= {name: [f"{x:.3f}" for x in part[name]] for name in ("statistic", "p_value")}
    order = ("estimate", "std_error", "statistic", "p_value", "lower", "upper")
    return [list(row) for row in zip(*(columns[name] for name in order), strict=True)]
