"""Tables as LaTeX that needs booktabs alone, and fits the text width of the standard classes."""

import re
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from qtreg.results.tables.table import (
    FIGURE,
    INDENT,
    Table,
    UserText,
    column_widths,
    ems,
    is_long,
    runs,
    to_latex,
)

# The article class at 11pt has the least, 32.9 ems.
_TEXT_WIDTH = 32.5


class TypeSize(NamedTuple):
    """A size of type, its width relative to the text's, and the ems between columns."""

    command: str
    scale: float
    gap: float

    def holds(self, widths: list[float]) -> bool:
        """Say whether columns of these widths fit the page."""
        return self.scale * (sum(widths) + self.gap * len(widths)) <= _TEXT_WIDTH

    @property
    def declaration(self) -> str:
        """The commands that select it."""
        return self.command and rf"{self.command}\setlength{{\tabcolsep}}{{{self.gap / 2:g}em}}"


_SIZES = (
    TypeSize("", 1.0, 1.3),
    TypeSize(r"\small", 0.93, 0.8),
    TypeSize(r"\footnotesize", 0.86, 0.6),
    TypeSize(r"\scriptsize", 0.8, 0.5),
)
# A table is cut into parts sooner than it is set in the smallest type.
_LEAST_LEGIBLE = _SIZES[-2]


def type_size(tables: Sequence[Table], escape: bool = True) -> TypeSize:
    """Return the largest type in which all the tables fit, or else the smallest."""
    widths = [_widths(table, escape) for table in tables]
    return next((size for size in _SIZES if all(map(size.holds, widths))), _SIZES[-1])


def fits_page(table: Table, escape: bool) -> bool:
    """Say whether a table fits in type that is easy to read."""
    return _LEAST_LEGIBLE.holds(_widths(table, escape))


def rows(table: Table, escape: bool = True) -> list[str]:
    """Return the rows between the outer rules."""
    lines = []
    if table.groups:
        spans = runs(table.groups)
        names = (rf"\multicolumn{{{b - a}}}{{c}}{{{to_latex(n, escape)}}}" for n, a, b in spans)
        lines.append(" & ".join(names) + r" \\")
        lines.append(" ".join(rf"\cmidrule(lr){{{a + 1}-{b}}}" for name, a, b in spans if name))
    label_width = _widths(table, escape)[0]
    for position, section in enumerate(table.sections()):
        if position:
            lines.append(r"\midrule")
        for row in section:
            cells = [_cell(cell, escape) for cell in row]
            if is_long(row[0], partial(_ems, escape=escape)):
                # Its last line carries the estimate, so that the standard error comes next.
                cells[0] = rf"\parbox[b]{{{label_width:.1f}em}}{{\raggedright\strut {cells[0]}}}"
            lines.append(" & ".join(cells) + r" \\")
    return lines


def small_print(notes: Sequence[str], escape: bool = True) -> str:
    """Return notes as paragraphs of small print, as wide as the text."""
    lines = "\\par\n".join(to_latex(note, escape) for note in notes)
    return (
        rf"\par\nopagebreak\smallskip{{\footnotesize\raggedright\noindent {lines}\par}}"
        if notes
        else ""
    )


def paper_table(
    parts: Sequence[Table],
    notes: Sequence[str],
    caption: str | None,
    label: str | None,
    escape: bool,
) -> str:
    """Write the parts of a table, with the notes under the last. A page may break between them."""
    size = type_size(parts, escape)
    bodies = [_tabular(part, size, escape) for part in parts]
    if notes:
        # Measuring the table lets the notes wrap at its width.
        bodies[-1] = "\n".join(
            [
                f"\\sbox0{{%\n{bodies[-1]}}}%",
                r"\begin{minipage}{\wd0}\usebox0",
                small_print(notes, escape),
                r"\end{minipage}",
            ]
        )
    if caption is not None or label is not None:
        lines = []
        for place, body in enumerate(bodies):
            lines += [float_head(caption, label, escape, place > 0), body, r"\end{table}"]
        return "\n".join(lines)
    if size.command or len(parts) > 1:
        return "\n\\par\\bigskip\n".join(rf"\noindent{body}" for body in bodies)
    return bodies[0]


def _tabular(table: Table, size: TypeSize, escape: bool) -> str:
    columns = "l" + "c" * table.column_count
    body = [r"\toprule", *rows(table, escape), r"\bottomrule"]
    tabular = "\n".join([rf"\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}"])
    return f"{{{size.declaration}%\n{tabular}}}" if size.command else tabular


def float_head(
    caption: str | None, label: str | None, escape: bool, is_continued: bool = False
) -> str:
    """Open a floating table."""
    lines = [r"\begin{table}[htbp]", r"\centering"]
    if caption is not None and is_continued:
        # A continuation keeps the number, and stays out of the list of tables.
        lines.append(r"\addtocounter{table}{-1}\renewcommand{\addcontentsline}[3]{}")
        lines.append(rf"\caption{{{to_latex(caption, escape)} (continued)}}")
    elif caption is not None:
        lines.append(rf"\caption{{{to_latex(caption, escape)}}}")
    if label is not None and not is_continued:
        lines.append(rf"\label{{{label}}}")
    return "\n".join([*lines, r"\smallskip"])


def _cell(cell: str, escape: bool) -> str:
    if isinstance(cell, UserText) and not escape:
        return cell.raw_latex
    if figure := FIGURE.fullmatch(cell):
        number, bracket, stars, flag = figure.groups()
        marks = f"$^{{{stars}{flag}}}$" if stars or flag else ""
        return re.sub("(?<!e)-", "$-$", number) + bracket + marks
    indent = r"\quad " if cell.startswith(INDENT) else ""
    return indent + to_latex(cell.strip())


def _widths(table: Table, escape: bool) -> list[float]:
    return column_widths(table, partial(_ems, escape=escape))


def _ems(cell: str, escape: bool) -> float:
    if isinstance(cell, UserText) and not escape:
        # A command sets about one character, and its brackets none.
        cell = re.sub(r"[${}^_]", "", re.sub(r"\\[a-zA-Z]+", "x", cell))
    return ems(cell)
