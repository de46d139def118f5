"""statsmodels' second kind of summary, whose tables are data frames.

Importing this module imports statsmodels, so it happens on first use.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import pandas as pd
from statsmodels.iolib.summary2 import Summary

from qtreg.errors import OptionError
from qtreg.results.tables import html, latex, paper
from qtreg.results.tables.cells import user_text
from qtreg.results.tables.table import Table


class FrameSummary(Summary):
    """A summary of data frames. Unlike its parent, it escapes names in HTML and LaTeX."""

    def __init__(
        self,
        title: str,
        heading: Sequence[tuple[str, str]],
        coefficients: pd.DataFrame,
        notes: Sequence[str],
        float_format: Any,
    ) -> None:
        super().__init__()
        self.add_title(title)
        self.add_dict({f"{label}:": value for label, value in heading})
        self.add_df(coefficients, float_format=_check_format(float_format))
        # statsmodels prints every table in the format of the first.
        self.settings[0]["float_format"] = float_format
        for note in notes:
            self.add_text(note)

    def __repr__(self) -> str:
        return str(self.as_text())

    def as_html(self) -> str:
        """Return the summary as HTML."""
        tables = [html.table(table, "right", html.SUMMARY_WIDTH) for table in self._written()]
        return "\n".join([*tables, html.small_print(self.extra_txt)])

    def as_latex(self, label: str = "") -> str:
        """Return the summary as a floating table, which needs the booktabs package."""
        notes = [paper.without_hints(note) for note in self.extra_txt]
        body = latex.paper_table(self._written(), notes, None, None, escape=True)
        head = latex.float_head(user_text(self.title or ""), label or None, escape=True)
        return f"{head}\n{body}\n\\end{{table}}"

    def _written(self) -> list[Table]:
        """Write the frames as they now stand, so that edits to them show."""
        tables: list[Table] = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            header = [str(name) for name in frame.columns]
            if settings["index"]:
                header.insert(0, "")
            rows = [
                [
                    settings["float_format"] % cell if isinstance(cell, Real) else str(cell)
                    for cell in row
                ]
                for row in frame.rename(index=str).itertuples(index=settings["index"])
            ]
            title = None if tables else self.title
            tables.append(Table(title, header if settings["header"] else None, rows))
        return tables


def _check_format(float_format: Any) -> str:
    try:
        if isinstance(float_format, str) and float_format % 1.0:
            return float_format
    except (TypeError, ValueError):
        pass
    raise OptionError(f"float_format must be a format such as '%.4f', not {float_format!r}.")
