"""A table as an Excel workbook. Importing this module imports openpyxl, which is optional."""

import math
import re
from collections.abc import Sequence
from typing import Any

from openpyxl import Workbook  # type: ignore[import-untyped]
from openpyxl.styles import Alignment, Border, Font, Side  # type: ignore[import-untyped]
from openpyxl.utils import get_column_letter  # type: ignore[import-untyped]

from qtreg.results.tables import escaping
from qtreg.results.tables.table import INDENT, Numeral, Table, column_widths, ems, is_long, runs

_PRINTED = re.compile(r"(\(?)[-+]?([\d,]+)\.?(\d*)(e[-+]?\d+)?(.*)")
# Excel measures columns in digits, of half an em, and rows in points.
_DIGITS_PER_EM = 2
_BODY_SIZE = 11
_LEADING = 1.4
_PORTRAIT_DIGITS = 90
_THIN = Side(style="thin")
_THICK = Side(style="medium")


def workbook(table: Table, notes: Sequence[str], caption: str | None) -> Any:
    """Lay the table out on one sheet, which prints one page wide."""
    book = Workbook()
    sheet = book.active
    sheet.title = "Estimates"
    widths = [_DIGITS_PER_EM * width + 3 for width in column_widths(table)]
    for column, width in enumerate(widths, start=1):
        sheet.column_dimensions[get_column_letter(column)].width = width
    line = 1
    if caption:
        _paragraph(sheet, line, caption, widths, Font(name="Calibri", size=_BODY_SIZE, bold=True))
        line += 1
    line = _body(sheet, line, table)
    for offset, note in enumerate(notes):
        _paragraph(sheet, line + offset, note, widths, Font(name="Calibri", size=9))
    sheet.sheet_view.showGridLines = False
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.fitToHeight = 0
    sheet.page_setup.orientation = "landscape" if sum(widths) > _PORTRAIT_DIGITS else "portrait"
    return book


def _body(sheet: Any, first: int, table: Table) -> int:
    """Write the table from the given line on, and return the line after it."""
    line = first
    if table.groups:
        for name, start, stop in runs(table.groups):
            _put(sheet, line, start + 1, name)
            sheet.merge_cells(None, line, start + 1, line, stop)
            for cell in sheet[line][start:stop] if name else ():
                cell.border = Border(bottom=_THIN)
        line += 1
    for section in table.sections():
        for row in section:
            for column, text in enumerate(row, start=1):
                _put(sheet, line, column, text)
            if is_long(row[0]):
                # Wrapping at words leaves part of each line empty.
                room = 0.85 * sheet.column_dimensions["A"].width
                _fit_height(sheet, line, row[0], room, _BODY_SIZE)
            line += 1
        for cell in sheet[line - 1]:
            cell.border = Border(bottom=_THIN)
    for cell in sheet[first]:
        cell.border = Border(top=_THICK, bottom=cell.border.bottom)
    for cell in sheet[line - 1]:
        cell.border = Border(bottom=_THICK)
    return line


def _put(sheet: Any, line: int, column: int, text: str) -> Any:
    cell = sheet.cell(line, column)
    if isinstance(text, Numeral) and math.isfinite(text.value):
        cell.value = text.value
        cell.number_format = _number_format(text)
    elif text:
        cell.value = escaping.one_line(text).strip()
        # openpyxl takes "=1+1" for a formula and "#N/A" for an error. The prefix outlasts editing.
        cell.data_type = "s"
        cell.quotePrefix = True
    if column == 1:
        cell.alignment = Alignment(
            "left", indent=int(text.startswith(INDENT)), wrap_text=is_long(text)
        )
    else:
        cell.alignment = Alignment(horizontal="center")
    return cell


def _number_format(text: str) -> str:
    """Return the format under which a number shows as it prints, with its brackets and stars."""
    printed = _PRINTED.fullmatch(text)
    if printed is None:
        return "General"
    before, whole, decimals, exponent, after = printed.groups()
    digits = "#,##0" if "," in whole else "0"
    if decimals:
        digits += "." + "0" * len(decimals)
    if exponent:
        digits += "E+00"
    return (before and f'"{before}"') + digits + (after and f'"{after}"')


def _paragraph(sheet: Any, line: int, text: str, widths: Sequence[float], font: Any) -> None:
    cell = _put(sheet, line, 1, text)
    cell.font = font
    cell.alignment = Alignment(horizontal="left", vertical="top", wrap_text=True)
    sheet.merge_cells(None, line, 1, line, len(widths))
    _fit_height(sheet, line, text, sum(widths), font.size)


def _fit_height(sheet: Any, line: int, text: str, width: float, size: float) -> None:
    """Give wrapped text its lines, which a spreadsheet does not do on opening a file."""
    lines = math.ceil(_DIGITS_PER_EM * ems(text) * size / _BODY_SIZE / width)
    sheet.row_dimensions[line].height = _LEADING * size * max(lines, 1)
