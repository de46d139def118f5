"""Excel and Word files, read back with the packages that write them."""

import io
import sys

import docx
import numpy as np
import openpyxl
import pytest
from docx.oxml.table import CT_Row

from qtreg import OptionError, QuantReg, ResultsFileError, compare


@pytest.fixture(scope="module")
def table(awkward):
    rows = {"Code": ["007", "#N/A"], "Mean": [0.5, 2.25]}
    return compare({"=A1": awkward}, stars=[0.5], decimals=3, rows=rows, notes="=SUM(B:B)")


def test_excel_holds_numbers_as_numbers_and_text_as_text(table, awkward, tmp_path):
    table.to_excel(tmp_path / "table.xlsx", caption="+Pay")
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    cells = [cell for row in sheet.iter_rows() for cell in row if cell.value is not None]
    assert {cell.data_type for cell in cells} == {"s", "n"}
    texts = {cell.value for cell in cells if cell.data_type == "s"}
    assert {*awkward.params.index, "=A1", "007", "#N/A", "=SUM(B:B)", "+Pay"} <= texts

    body = sheet["B4:C21"]
    np.testing.assert_allclose([[cell.value for cell in row] for row in body], table.to_frame())
    stars = [[cell.number_format == '0.000"*"' for cell in row] for row in body[::2]]
    assert stars == (awkward.pvalues < 0.5).to_numpy().tolist()
    assert body[1][0].number_format == '"("0.000")"'
    assert {600, 2.25} <= {cell.value for cell in cells}


def test_word_holds_the_table_as_it_prints(table):
    file = io.BytesIO()
    table.to_docx(file, caption="Pay <b>")
    document = docx.Document(file)
    (grid,) = document.tables
    rows = [[cell.text for cell in row.cells] for row in grid.rows]
    assert rows[:2] == [["", "=A1", "=A1"], ["", "q = 0.25", "q = 0.5"]]
    assert rows[2:] == table.to_frame(formatted=True).reset_index().to_numpy().tolist()
    paragraphs = [paragraph.text for paragraph in document.paragraphs]
    assert (paragraphs[0], paragraphs[-1]) == ("Pay <b>", "=SUM(B:B)")


def test_a_wide_table_fits_the_page_in_word(data, tmp_path):
    wide = compare(QuantReg.from_formula("y ~ x", data).fit(np.arange(3, 18) / 20), stats=[])
    wide.to_docx(tmp_path / "table.docx")
    document = docx.Document(tmp_path / "table.docx")
    headings = [cell.text for grid in document.tables for cell in grid.rows[0].cells[1:]]
    assert headings == list(wide.to_frame().columns)
    assert len(document.tables) > 1
    page = document.sections[0]
    for grid in document.tables:
        width = sum(column.width for column in grid.columns)
        assert width <= page.page_width - page.left_margin - page.right_margin


def test_bad_paths(table, tmp_path):
    with pytest.raises(OptionError, match=r"must end in \.xlsx"):
        table.to_excel(tmp_path / "table.xls")
    with pytest.raises(OptionError, match="binary file"):
        table.to_excel(io.StringIO())
    with pytest.raises(ResultsFileError, match="folder that exists"):
        table.to_excel(tmp_path / "missing" / "table.xlsx")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("module", "extra"), [("openpyxl", "excel"), ("docx", "docx")])
def test_a_missing_package_names_its_extra(table, monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(OptionError, match=rf"qtreg\[{extra}\]"):
        getattr(table, f"to_{extra}")(io.BytesIO())


def test_a_table_is_written_if_python_docx_renames_its_private_parts(
    results, tmp_path, monkeypatch
):
    monkeypatch.delattr(CT_Row, "get_or_add_trPr")
    table = compare(results)
    table.to_docx(tmp_path / "table.docx")
    written = docx.Document(tmp_path / "table.docx").tables[0]
    assert written.cell(1, 1).text == table.to_frame(formatted=True).iloc[0, 0]
