"""A table as a Word document. Importing this module imports python-docx, which is optional."""

from collections.abc import Sequence
from typing import Any

from docx import Document
from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt

from qtreg.results.tables import escaping
from qtreg.results.tables.table import INDENT, Table, column_widths, runs

# In points. With margins of an inch, the text is this wide on A4 and wider on letter paper.
_TEXT_WIDTH = 451
_TYPE_SIZES = (10, 9, 8)
# Word's own margins within a cell, on both sides together.
_PADDING = 11
# In eighths of a point.
_THIN = 4
_THICK = 8


def fits_page(table: Table, size: int = _TYPE_SIZES[-1]) -> bool:
    """Say whether a table fits between the margins, by default in the smallest type."""
    return sum(_widths(table, size)) <= _TEXT_WIDTH


def document(parts: Sequence[Table], notes: Sequence[str], caption: str | None) -> Any:
    """Set the parts of a table one under the other, between its caption and its notes."""
    fitting = (size for size in _TYPE_SIZES if all(fits_page(part, size) for part in parts))
    size = next(fitting, _TYPE_SIZES[-1])
    page = Document()
    # The template names its maker as the author.
    page.core_properties.author = ""
    page.core_properties.comments = ""
    page.sections[0].left_margin = page.sections[0].right_margin = Inches(1)
    if caption:
        heading = page.add_paragraph()
        _write(heading, caption, 11).bold = True
        heading.paragraph_format.space_after = Pt(4)
        heading.paragraph_format.keep_with_next = True
    for position, part in enumerate(parts):
        if position:
            # Word joins tables that touch.
            page.add_paragraph()
        _add_table(page, part, size)
    for note in notes:
        _write(page.add_paragraph(), note, min(size, 9))
    return page


def _widths(table: Table, size: int) -> list[float]:
    return [size * width + _PADDING for width in column_widths(table)]


def _add_table(page: Any, table: Table, size: int) -> None:
    widths = _widths(table, size)
    shrink = min(_TEXT_WIDTH / sum(widths), 1)
    grid = page.add_table(0, len(widths))
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = Pt(shrink * width)
    if table.groups:
        _add_groups(grid, table.groups, size)
    sections = table.sections()
    for section in sections:
        for texts in section:
            cells = grid.add_row().cells
            for position, (cell, text) in enumerate(zip(cells, texts, strict=True)):
                _fill(cell, text, size, is_label=position == 0)
        for cell in cells:
            _rule(cell, "bottom", _THICK if section is sections[-1] else _THIN)
    if not table.groups:
        for cell in grid.rows[0].cells:
            _rule(cell, "top", _THICK)
    for row in grid.rows[: bool(table.groups) + bool(table.header)]:
        _properties(row, "tr").append(OxmlElement("w:tblHeader"))
    # An estimate stands by the last line of a long label, and so next to its standard error.
    for row in grid.rows:
        for cell in row.cells:
            cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
    for cell in grid.rows[-1].cells:
        cell.paragraphs[0].paragraph_format.keep_with_next = False


def _add_groups(grid: Any, groups: Sequence[str], size: int) -> None:
    cells = grid.add_row().cells
    for name, start, stop in runs(groups):
        cell = cells[start].merge(cells[stop - 1])
        _fill(cell, name, size, is_label=False)
        if name:
            _rule(cell, "bottom", _THIN)
        _rule(cell, "top", _THICK)


def _fill(cell: Any, text: str, size: int, is_label: bool) -> None:
    paragraph = cell.paragraphs[0]
    _write(paragraph, text, size)
    paragraph.alignment = WD_ALIGN_PARAGRAPH.LEFT if is_label else WD_ALIGN_PARAGRAPH.CENTER
    # A page then breaks between tables where it can, and not between an estimate and its error.
    paragraph.paragraph_format.keep_with_next = True
    if text.startswith(INDENT):
        paragraph.paragraph_format.left_indent = Pt(size)


def _write(paragraph: Any, text: str, size: int) -> Any:
    paragraph.paragraph_format.space_before = Pt(1)
    paragraph.paragraph_format.space_after = Pt(1)
    paragraph.paragraph_format.line_spacing = Pt(1.2 * size)
    run = paragraph.add_run(escaping.one_line(text).strip())
    run.font.name = "Times New Roman"
    run.font.size = Pt(size)
    return run


def _rule(cell: Any, side: str, weight: int) -> None:
    """Draw a cell's border, for which python-docx has no call. The schema wants the top first."""
    properties = _properties(cell, "tc")
    borders = properties.find(qn("w:tcBorders"))
    if borders is None:
        borders = OxmlElement("w:tcBorders")
        properties.append(borders)
    rule = OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): str(weight)})
    borders.insert(0 if side == "top" else len(borders), rule)


def _properties(part: Any, tag: str) -> Any:
    """Return the XML properties of a row ("tr") or a cell ("tc").

    python-docx has only private names for them. If those go, edits fall on an element that is in
    no document, and the table lacks only its rules and its repeated heading.
    """
    try:
        return getattr(getattr(part, f"_{tag}"), f"get_or_add_{tag}Pr")()
    except AttributeError:
        return OxmlElement(f"w:{tag}Pr")
