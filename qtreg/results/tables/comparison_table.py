"""The table that ``compare`` returns, in each of its formats."""

import importlib.util
import io
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

import pandas as pd

from qtreg._options import check_flag, check_integer, strict_keywords
from qtreg.errors import OptionError, ResultsFileError
from qtreg.results.tables import escaping, html, latex
from qtreg.results.tables.table import Table, csv_lines, text_notes, user_text
from qtreg.results.terms import check_text

# Text that is wider would wrap in most consoles.
_WIDEST_TEXT = 120


class Comparison:
    """A table of estimates over their standard errors, made by ``qtreg.compare``.

    It prints as text and shows as HTML in a notebook.

    See Also
    --------
    compare : What makes it.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("engel")
    >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
    >>> table = qtreg.compare(results)
    >>> table.to_frame().loc["income", "estimate"].round(2).to_dict()
    {'q = 0.25': 0.47, 'q = 0.75': 0.64}
    """

    def __init__(
        self,
        table: Table,
        notes: Sequence[str],
        numbers: pd.DataFrame,
        paper_notes: Sequence[str] | None = None,
    ) -> None:
        self._table = table
        self._notes = list(notes)
        self._paper_notes = list(notes if paper_notes is None else paper_notes)
        self._numbers = numbers

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    @strict_keywords
    def as_text(self) -> str:
        """Return the table as aligned text, in parts if it is very wide."""
        parts = self._table.parts(lambda part: _text_width(part) <= _WIDEST_TEXT)
        width = max(map(_text_width, parts))
        lines = ["=" * width]
        for part in parts:
            lines += [*part.text_lines(width), "=" * width]
        return "\n".join([*lines, *text_notes(self._notes, max(width, 60))])

    @strict_keywords
    def as_html(self) -> str:
        """Return the table as HTML, which scrolls if it is wider than the page."""
        table = f'<div style="overflow-x: auto">\n{html.table(self._table, "center")}\n</div>'
        return f"{table}\n{html.small_print(self._notes)}".strip()

    @strict_keywords
    def as_markdown(self) -> str:
        """Return the table as Markdown, in the pipe style of GitHub and Pandoc."""
        return "\n\n".join([self._table.markdown(), *map(escaping.markdown, self._notes)])

    @strict_keywords
    def as_latex(
        self,
        caption: str | None = None,
        label: str | None = None,
        *,
        escape: bool = True,
        max_columns: int | None = None,
    ) -> str:
        """Return the table as LaTeX, which needs the booktabs package.

        A wide table is set in smaller type, and a wider one in parts, so that it fits the text
        width of the standard classes.

        Parameters
        ----------
        caption, label : str, optional
            With either, the table is wrapped in a floating ``table``.
        escape : bool
            With False, what you wrote is passed on as LaTeX: the caption, the names of columns,
            ``labels``, ``rows`` and ``notes``. Names from the data are escaped either way.
        max_columns : int, optional
            The most columns of estimates in one part, for a page of another width.

        Returns
        -------
        str

        See Also
        --------
        to_docx : The table for Word.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("engel")
        >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
        >>> latex = qtreg.compare(results).as_latex(caption="Engel curves", label="tab:engel")
        >>> "caption{Engel curves}" in latex
        True
        """
        escape = check_flag("escape", escape)
        parts = self._parts(partial(latex.fits_page, escape=escape), max_columns)
        caption = None if caption is None else user_text(caption)
        return latex.paper_table(parts, self._paper_notes, caption, label, escape)

    @strict_keywords
    def to_excel(
        self, path: str | os.PathLike[str] | IO[bytes], *, caption: str | None = None
    ) -> None:
        """Write the table to an Excel workbook. It needs openpyxl, from the ``excel`` extra.

        Estimates are unrounded numbers, formatted with their brackets and stars. Text stays text,
        even if it looks like a formula.

        Parameters
        ----------
        path : str, path or binary file
            A name ends in ``.xlsx``. An existing file is replaced.
        caption : str, optional
            A line above the table.
        """
        _require("openpyxl", "openpyxl", "excel")
        from qtreg.results.tables import excel

        book = excel.workbook(self._table, self._paper_notes, check_text("caption", caption, ""))
        _write(path, ".xlsx", book.save)

    @strict_keywords
    def to_docx(
        self,
        path: str | os.PathLike[str] | IO[bytes],
        *,
        caption: str | None = None,
        max_columns: int | None = None,
    ) -> None:
        """Write the table to a Word document. It needs python-docx, from the ``docx`` extra.

        A wide table is set in smaller type, and a wider one in parts, so that it fits the page.

        Parameters
        ----------
        path : str, path or binary file
            A name ends in ``.docx``. An existing file is replaced.
        caption : str, optional
            A line above the table.
        max_columns : int, optional
            The most columns of estimates in one part.
        """
        _require("docx", "python-docx", "docx")
        from qtreg.results.tables import word

        parts = self._parts(word.fits_page, max_columns)
        document = word.document(parts, self._paper_notes, check_text("caption", caption, ""))
        _write(path, ".docx", document.save)

    @strict_keywords
    def as_csv(self) -> str:
        """Return the numbers of ``to_frame`` as CSV.

        Standard errors have rows of their own, since a spreadsheet reads (0.5) as negative.
        """
        frame = self._numbers
        names = [", ".join(name) if isinstance(name, tuple) else name for name in frame.columns]
        rows = frame.set_axis(names, axis=1).reset_index(allow_duplicates=True)
        cells = [["" if pd.isna(cell) else str(cell) for cell in row] for row in rows.to_numpy()]
        return csv_lines([list(rows.columns), *cells]) + "\n"

    @strict_keywords
    def to_frame(self, formatted: bool = False) -> pd.DataFrame:
        """Return the table as a data frame.

        Parameters
        ----------
        formatted : bool
            Return the cells as they print, in place of the numbers.

        Returns
        -------
        DataFrame
            The table's columns. The numbers are indexed by ``term``, by ``q`` if quantiles run
            down the rows, and by ``statistic``, which is ``estimate`` or ``std_error``. They
            include any dummies that the table folds into one row.
        """
        if not check_flag("formatted", formatted):
            return self._numbers.copy()
        rows = [*self._table.rows, *self._table.footer]
        cells = [[str(cell) for cell in row[1:]] for row in rows]
        labels = [str(row[0]) for row in rows]
        return pd.DataFrame(cells, index=labels, columns=self._numbers.columns)

    def _parts(self, fits_page: Callable[[Table], bool], max_columns: int | None) -> list[Table]:
        if max_columns is None:
            return self._table.parts(fits_page)
        most = check_integer("max_columns", max_columns, 1)
        return self._table.parts(lambda part: part.column_count <= most)


def _text_width(table: Table) -> int:
    return table.width + table.column_count


def _require(module: str, package: str, extra: str) -> None:
    """Say how to install the package behind ``to_excel`` or ``to_docx``, if it is missing."""
    if importlib.util.find_spec(module) is None:
        raise OptionError(
            f"to_{extra} needs {package}, from the extra qtreg[{extra}]. Run: pip install {package}"
        )


def _write(path: Any, suffix: str, save: Callable[[IO[bytes]], object]) -> None:
    """Write what ``save`` makes to a path or a binary file, once it is complete."""
    is_file = isinstance(path, io.IOBase) and not isinstance(path, io.TextIOBase)
    if not is_file and not isinstance(path, str | os.PathLike):
        raise OptionError(
            f"path must be a name such as 'table{suffix}' or a binary file, not {path!r}."
        )
    if not is_file and Path(path).suffix.lower() != suffix:
        raise OptionError(
            f"{os.fspath(path)!r} must end in {suffix}, or other programs will not open it."
        )
    buffer = io.BytesIO()
    save(buffer)
    try:
        if is_file:
            path.write(buffer.getvalue())
        else:
            Path(path).expanduser().write_bytes(buffer.getvalue())
    except OSError as error:
        raise ResultsFileError(
            f"Cannot write {str(path)!r} ({error.strerror or error}). Name a file in a folder that "
            "exists and that you may write to, and close it in any other program."
        ) from None
