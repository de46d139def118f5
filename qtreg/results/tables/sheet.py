"""statsmodels' summary classes, with our own alignment and with names escaped in every format.

Importing this module imports statsmodels, so it happens on first use.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import Summary as Summary2
from statsmodels.iolib.table import SimpleTable

from qtreg.errors import OptionError
from qtreg.results.tables import escaping, html, latex
from qtreg.results.tables.table import (
    PAGE_WIDTH,
    Table,
    csv_lines,
    display_width,
    text_notes,
    user_text,
)

_GUTTER = 4
_WHOLE_LINE = r"\multicolumn{2}{@{}p{\linewidth}@{}}{%s}"
_HALF_LINE = r"\makebox[0.47\linewidth]{%s\hfill %s}"


class Panel(SimpleTable):
    """One table of a summary. It is written from its present cells, so edits to them show."""

    def __init__(self, table: Table) -> None:
        super().__init__(table.rows, table.header, title=table.title or "")
        self._has_header = bool(table.header)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex_tabular()

    @property
    def width(self) -> int:
        """The fewest characters in a line of text."""
        return max(self._table().width, display_width(self.title))

    def text_lines(self, width: int) -> list[str]:
        """Return the lines between the outer rules."""
        return [escaping.one_line(self.title)] * bool(self.title) + self._table().text_lines(width)

    def latex_lines(self) -> list[str]:
        """Return the rows between the outer rules."""
        # A box of no width keeps a long title from widening the first column.
        title = rf"\makebox[0pt][l]{{\textbf{{{escaping.latex(self.title)}}}}} \\"
        return [title] * bool(self.title) + latex.rows(self._table())

    def as_text(self, **fmt_dict: Any) -> str:
        """Return the table as text; given formatting options, as statsmodels writes it."""
        return super().as_text(**fmt_dict) if fmt_dict else _text([self])

    def as_html(self, **fmt_dict: Any) -> str:
        """Return the table as HTML; given formatting options, as statsmodels writes it."""
        return super().as_html(**fmt_dict) if fmt_dict else self._html()

    def as_csv(self, **fmt_dict: Any) -> str:
        """Return the table as CSV; given formatting options, as statsmodels writes it."""
        return super().as_csv(**fmt_dict) if fmt_dict else self._table().csv()

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        """Return the table as LaTeX; given formatting options, as statsmodels writes it."""
        if fmt_dict:
            return super().as_latex_tabular(center, **fmt_dict)
        return _centred(_latex([self])) if center else _latex([self])

    def _aligns(self) -> str:
        return "l" + "r" * (len(self[0]) - 1)

    def _html(self) -> str:
        return html.table(self._table(), "right", html.SUMMARY_WIDTH)

    def _as_typeset(self) -> Table:
        """Return a table that is as wide as this one in LaTeX."""
        return self._table()

    def _table(self) -> Table:
        rows = [[str(cell) for cell in row] for row in self.data]
        return Table(self.title, rows[0] if self._has_header else None, rows[self._has_header :])


class Heading(Panel):
    """Lines on the sample and the method, side by side. A long one takes a line of its own."""

    def __init__(
        self, title: str, sample: Sequence[tuple[str, str]], method: Sequence[tuple[str, str]]
    ) -> None:
        pairs = [[f"{label}:", escaping.one_line(value)] for label, value in (*sample, *method)]
        short = [pair for pair in pairs if not _is_long(pair)]
        depth = max(sum(pair in short for pair in pairs[: len(sample)]), (len(short) + 1) // 2)
        left = short[:depth]
        right = short[depth:] + [["", ""]] * depth
        rows = [first + second for first, second in zip(left, right, strict=False)]
        super().__init__(Table(title, None, rows + [[*p, "", ""] for p in pairs if _is_long(p)]))

    @property
    def width(self) -> int:
        """The fewest characters in a line of text."""
        return PAGE_WIDTH

    def text_lines(self, width: int) -> list[str]:
        """Return the lines between the outer rules."""
        half = (width - _GUTTER) // 2
        lines = []
        for row in self._table().rows:
            if _is_long(row[:2]):
                lines += text_notes([" ".join(row)], width)
            else:
                right = _spread(row[2], row[3], width - half - _GUTTER)
                lines.append((_spread(row[0], row[1], half) + " " * _GUTTER + right).rstrip())
        return lines

    def latex_lines(self) -> list[str]:
        """Return the rows between the outer rules."""
        lines = []
        for row in self._table().rows:
            cells = list(map(escaping.latex, row))
            if _is_long(row[:2]):
                lines.append(_WHOLE_LINE % " ".join(cells))
            else:
                lines.append(_HALF_LINE % tuple(cells[:2]) + " & " + _HALF_LINE % tuple(cells[2:]))
        return [line + r" \\" for line in lines]

    def _aligns(self) -> str:
        return "lr"

    def _as_typeset(self) -> Table:
        rows = [row for row in self._table().rows if not _is_long(row[:2])]
        halves = [" ".join(row[start : start + 2]) for row in rows for start in (0, 2)]
        return Table(None, None, [["", half, half] for half in halves])

    def _html(self) -> str:
        rows = []
        for row in self._table().rows:
            if _is_long(row[:2]):
                cells = [html.cell(" ".join(row[:2]), "td", "left", span=4)]
            else:
                cells = [html.label(row[0]), html.cell(row[1], "td", "right")]
                cells += [html.label(row[2]), html.cell(row[3], "td", "right")]
            rows.append(html.row(cells))
        return html.element(self.title, [], rows, html.SUMMARY_WIDTH)


class Sheet(Summary):
    """A heading, tables and notes. ``extra_txt`` holds one note a line.

    ``on_paper`` gives the wording of some notes in LaTeX, where an empty one is left out.
    """

    def __init__(
        self,
        heading: Heading,
        tables: Sequence[Table],
        notes: Sequence[str],
        on_paper: Mapping[str, str],
    ) -> None:
        super().__init__()
        self.tables = [heading, *map(Panel, tables)]
        self.extra_txt = "\n".join(map(escaping.one_line, notes))
        self._on_paper = {escaping.one_line(note): text for note, text in on_paper.items()}

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return the summary as aligned text."""
        panels = self._panels()
        return "\n".join([_text(panels), *text_notes(self._notes(), _width(panels))])

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return "\n".join([*(p.as_html() for p in self._panels()), html.small_print(self._notes())])

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        notes = [self._on_paper.get(note, note) for note in self._notes()]
        small_print = latex.small_print([note for note in notes if note])
        return _centred(_latex(self._panels()) + "\n" + small_print)

    def as_csv(self) -> str:
        """Return the summary as CSV, with an empty line between tables."""
        notes = csv_lines([note] for note in self._notes())
        return "\n\n".join([*(panel.as_csv() for panel in self._panels()), notes])

    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def _panels(self) -> list[Panel]:
        """Return the tables, with any that the user added written like ours."""
        return [
            table if isinstance(table, Panel) else Panel(Table(table.title, None, table.data))
            for table in self.tables
        ]


def _width(panels: Sequence[Panel]) -> int:
    return max([PAGE_WIDTH, *(panel.width for panel in panels)])


def _text(panels: Sequence[Panel]) -> str:
    width = _width(panels)
    lines = [escaping.one_line(title).center(width).rstrip() for title in _title(panels)]
    for panel in panels:
        lines += ["=" * width, *panel.text_lines(width)]
    return "\n".join([*lines, "=" * width])


def _latex(panels: Sequence[Panel]) -> str:
    """Stack tables of one width, so that they read as one."""
    lines = [
        rf"\textbf{{{escaping.latex(title)}}}\par\nopagebreak\smallskip" for title in _title(panels)
    ]
    size = latex.type_size([panel._as_typeset() for panel in panels])
    for position, panel in enumerate(panels, start=1):
        lines += [
            rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{panel._aligns()}@{{}}}}",
            r"\toprule" if position == 1 else r"\midrule",
            *panel.latex_lines(),
            *[r"\bottomrule"] * (position == len(panels)),
            r"\end{tabular*}" + r"\par\nopagebreak" * (position < len(panels)),
        ]
    stack = "\n".join(lines)
    return f"{{{size.declaration}%\n{stack}\\par}}\\nopagebreak" if size.command else stack


def _title(panels: Sequence[Panel]) -> list[str]:
    return [panel.title for panel in panels[:1] if isinstance(panel, Heading) and panel.title]


def _centred(latex: str) -> str:
    return f"\\begin{{center}}\n{latex}\n\\end{{center}}"


def _is_long(pair: Sequence[str]) -> bool:
    return display_width(" ".join(pair)) > (PAGE_WIDTH - _GUTTER) // 2


def _spread(label: str, value: str, width: int) -> str:
    return label + " " * (width - display_width(label + value)) + value


class FrameSummary(Summary2):
    """A summary of data frames. Unlike its parent, it escapes names in HTML and LaTeX."""

    def __init__(
        self,
        title: str,
        heading: Sequence[tuple[str, str]],
        coefficients: pd.DataFrame,
        notes: Sequence[str],
        on_paper: Mapping[str, str],
        float_format: Any,
    ) -> None:
        super().__init__()
        self._on_paper = on_paper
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
        notes = [self._on_paper.get(note, note) for note in self.extra_txt]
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
