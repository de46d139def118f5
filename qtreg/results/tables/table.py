"""A table of text: its cells, its width on a screen and on paper, and its plain formats."""

import csv
import io
import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

from qtreg.results.tables import escaping

# A number with what hangs off it: the brackets of a standard error, stars and a flag.
FIGURE = re.compile(rf"(\(?{escaping.NUMBER.pattern})(\)?)(\**)(!?)")
# A label that starts so stands under the one above.
INDENT = "  "
GAP = 2
# The characters in a line of a summary.
PAGE_WIDTH = 78
_STRETCH = 18
# Computer Modern's widths in ems. Times and Calibri are narrower.
_EMS = {
    **dict.fromkeys(" fijlI.,:;!'[]|", 0.32),
    **dict.fromkeys("rst()*", 0.41),
    **dict.fromkeys("0123456789acegoz/", 0.5),
    **dict.fromkeys("bdhknpquvxy", 0.56),
    **dict.fromkeys("mMW%@", 0.92),
}
_OTHER_EMS = 0.76
# A label that is longer than the first of these is wrapped at the second.
_LONGEST_LABEL = 14.0
_WRAPPED_LABEL = 10.0


class Numeral(str):
    """A number as printed. A spreadsheet holds its unrounded ``value``."""

    value: float


class UserText(str):
    """Text that the user wrote, wholly or in part. ``raw_latex`` escapes only the other parts."""

    raw_latex: str


def numeral(text: str, value: float) -> Numeral:
    """Keep a number with its text."""
    cell = Numeral(text)
    cell.value = value
    return cell


def user_text(given: object) -> UserText:
    """Mark text as the user's own, which may be LaTeX."""
    text = UserText(given)
    text.raw_latex = str(given)
    return text


def joined(*parts: str) -> UserText:
    """Join our text and the user's."""
    text = UserText("".join(parts))
    text.raw_latex = "".join(to_latex(part, escape=False) for part in parts)
    return text


def to_latex(text: str, escape: bool = True) -> str:
    """Escape text for LaTeX. Names from the data are escaped even if the user's text is not."""
    if isinstance(text, UserText) and not escape:
        return text.raw_latex
    return escaping.latex(text)


@dataclass(frozen=True)
class Table:
    """Cells of plain text. The first column holds labels.

    Attributes
    ----------
    groups
        A row above the header, in which equal neighbours are joined.
    footer
        Rows under a rule of their own.
    """

    title: str | None
    header: list[str] | None
    rows: list[list[str]]
    groups: list[str] | None = None
    footer: Sequence[list[str]] = ()

    @property
    def width(self) -> int:
        """The fewest characters in a line of text."""
        return _span(self._text_cells()[1])

    @property
    def column_count(self) -> int:
        """The number of columns beside the labels."""
        return len(self.sections()[0][0]) - 1

    def parts(self, fits: "Callable[[Table], bool]") -> "list[Table]":
        """Cut the table into runs of columns that fit, each with the labels.

        It is cut between groups where it can be, and otherwise into parts of equal size.
        """
        if fits(self):
            return [self]
        groups = runs((self.groups or [""] * (self.column_count + 1))[1:])
        cuts = [0]
        for _, start, stop in groups:
            if start and not fits(self._columns(cuts[-1], stop)):
                cuts.append(start)
            if cuts[-1] == start:
                cuts += self._even_cuts(start, stop, fits)
        return [self._columns(*ends) for ends in pairwise([*cuts, self.column_count])]

    def text_lines(self, width: int) -> list[str]:
        """Return the lines between the outer rules, stretched towards ``width``."""
        sections, widths = self._text_cells()
        for _ in range(width - self.width):
            narrowest = min(widths[1:] or widths)
            widths[widths.index(narrowest, len(widths) > 1)] += narrowest < _STRETCH
        lines = []
        if self.groups:
            spans = [
                (escaping.one_line(name), _span(widths[a:b])) for name, a, b in runs(self.groups)
            ]
            lines.append((" " * GAP).join(_pad(name, size, "^") for name, size in spans))
            lines.append((" " * GAP).join(("-" if name else " ") * size for name, size in spans))
        aligns = "<" + ">" * (len(widths) - 1)
        for position, section in enumerate(sections):
            lines += ["-" * width] * (position > 0)
            lines += [(" " * GAP).join(map(_pad, row, widths, aligns)) for row in section]
        return [line.rstrip() for line in lines]

    def markdown(self) -> str:
        """Return a pipe table."""
        header = self.header or [""] * len(self.rows[0])
        if self.groups:
            header = [", ".join(filter(None, p)) for p in zip(self.groups, header, strict=True)]
        rows = [list(map(escaping.markdown, row)) for row in [header, *self.rows, *self.footer]]
        widths = [max(3, *map(display_width, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, [":".ljust(widths[0], "-"), *(":".rjust(n, "-") for n in widths[1:])])
        aligns = "<" + ">" * (len(widths) - 1)
        return "\n".join(f"| {' | '.join(map(_pad, row, widths, aligns))} |" for row in rows)

    def csv(self) -> str:
        """Return the title and the cells, separated by commas."""
        above = filter(None, [[self.title] if self.title else None, self.groups])
        return csv_lines([*above, *(row for section in self.sections() for row in section)])

    def sections(self) -> list[Sequence[list[str]]]:
        """Return the header, the rows and the footer, as far as there are any."""
        return [
            part for part in ([self.header] if self.header else [], self.rows, self.footer) if part
        ]

    def _even_cuts(self, start: int, stop: int, fits: "Callable[[Table], bool]") -> list[int]:
        """Return the fewest evenly spaced cuts that leave parts which fit, or single columns."""
        size = stop - start
        for count in range(1, size + 1):
            edges = [start + math.ceil(size * part / count) for part in range(count + 1)]
            if all(fits(self._columns(*ends)) for ends in pairwise(edges)):
                break
        return edges[1:-1]

    def _columns(self, start: int, stop: int) -> "Table":
        """Return the labels with some of the other columns, and no rows that are empty there."""

        def cut(row: list[str]) -> list[str]:
            return [row[0], *row[1 + start : 1 + stop]]

        # A row that is empty throughout is a heading.
        rows = [cut(row) for row in self.rows if any(cut(row)[1:]) or not any(row[1:])]
        return Table(
            None if start else self.title,
            self.header and cut(self.header),
            rows,
            self.groups and cut(self.groups),
            [cut(row) for row in self.footer if any(cut(row)[1:])],
        )

    def _text_cells(self) -> tuple[list[list[list[str]]], list[int]]:
        """Return the cells, padded so that last digits line up, and the widths of the columns."""
        hang = max((_overhang(cell) for row in self.rows for cell in row[1:]), default=0)
        sections = [
            [
                [
                    escaping.one_line(cell) + " " * (position and hang - _overhang(cell))
                    for position, cell in enumerate(row)
                ]
                for row in section
            ]
            for section in self.sections()
        ]
        rows = [row for section in sections for row in section]
        widths = [max(map(display_width, column)) for column in zip(*rows, strict=True)]
        for name, start, stop in runs(self.groups or []):
            widths[start] += max(display_width(name) - _span(widths[start:stop]), 0)
        return sections, widths


def display_width(text: str) -> int:
    """Count the cells that text takes in a terminal, where East Asian characters take two."""
    if text.isascii():
        return len(text)
    letters = (char for char in text if not unicodedata.combining(char))
    return sum(1 + (unicodedata.east_asian_width(char) in "WF") for char in letters)


def text_notes(notes: Iterable[str], width: int) -> list[str]:
    """Wrap notes, indenting each one's further lines."""
    wrapper = textwrap.TextWrapper(
        width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return [line for note in notes for line in wrapper.wrap(escaping.one_line(note))]


def csv_lines(rows: Iterable[Sequence[str]]) -> str:
    """Write rows that a spreadsheet opens as numbers and text, never as formulas."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(escaping.csv, row) for row in rows)
    return buffer.getvalue().removesuffix("\n")


def _overhang(cell: str) -> int:
    figure = FIGURE.fullmatch(cell)
    return len(cell) - figure.end(1) if figure else 0


def runs(groups: Sequence[str]) -> list[tuple[str, int, int]]:
    """Return each run of equal neighbours, with where it starts and stops."""
    found = []
    start = 0
    for name, run in groupby(groups):
        stop = start + len(list(run))
        found.append((name, start, stop))
        start = stop
    return found


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + GAP * (len(widths) - 1)


def _pad(text: str, width: int, align: str) -> str:
    return f"{text:{align}{max(width + len(text) - display_width(text), 1)}}"


def ems(text: str) -> float:
    """Estimate the width of a text, as a multiple of the size of its type."""
    indent = 1.0 if text.startswith(INDENT) else 0.0
    return indent + sum(_EMS.get(char, _OTHER_EMS) for char in text.strip())


def is_long(label: str, measure: Callable[[str], float] = ems) -> bool:
    """Say whether a label is to be wrapped."""
    return measure(label) > _LONGEST_LABEL


def column_widths(table: Table, measure: Callable[[str], float] = ems) -> list[float]:
    """Estimate the width of each column's contents in ems, with long labels wrapped."""
    labels, *others = zip(*(row for section in table.sections() for row in section), strict=True)
    widths = [max(_label_width(label, measure) for label in labels)]
    widths += [max(map(measure, column)) for column in others]
    for name, start, stop in runs(table.groups or []):
        lacking = max(measure(name) - sum(widths[start:stop]), 0)
        for column in range(start, stop):
            widths[column] += lacking / (stop - start)
    return widths


def _label_width(label: str, measure: Callable[[str], float]) -> float:
    if not is_long(label, measure):
        return measure(label)
    return max(_WRAPPED_LABEL, *map(measure, label.split()))
