"""Tables as HTML. The styles are inline, since only notebooks bring any of their own."""

from collections.abc import Sequence
from html import escape

from qtreg.results.tables.table import INDENT, Table, is_long, runs

# These keep notebooks from reading ``$`` as mathematics.
_NO_MATH = "tex2jax_ignore mathjax_ignore"
_TABLE = (
    "border-collapse: collapse; border-top: 2px solid; border-bottom: 2px solid; "
    "margin: 0.6em 0; font-variant-numeric: tabular-nums"
)
_RULE = "border-bottom: 1px solid"
# The tables of a summary are all this wide at least, so that they read as one.
SUMMARY_WIDTH = "min-width: min(46em, 100%)"


def table(source: Table, align: str, style: str = "") -> str:
    """Return a table element, whose cells but for the labels have the given alignment."""
    head = []
    if source.groups:
        names = [
            cell(name, "th", "center", _RULE if name else "", span=stop - start)
            for name, start, stop in runs(source.groups)
        ]
        head.append(row(names))
    if source.header:
        headings = [cell(text, "th", align) for text in source.header[1:]]
        head.append(row([label(source.header[0]), *headings], _RULE))
    body = []
    for position, (name, *texts) in enumerate([*source.rows, *source.footer], start=1):
        cells = [cell(text, "td", align, "white-space: nowrap") for text in texts]
        body.append(row([label(name), *cells], _RULE if position == len(source.rows) else ""))
    return element(source.title, head, body, style)


def element(title: str | None, head: Sequence[str], body: Sequence[str], style: str) -> str:
    """Wrap rows in a table element."""
    lines = [f'<table class="simpletable {_NO_MATH}" style="{_styles(_TABLE, style)}">']
    if title:
        caption_style = "text-align: left; font-weight: bold; padding: 0.2em 0.6em"
        lines.append(f'<caption style="{caption_style}">{_escaped(title)}</caption>')
    if head:
        lines += ["<thead>", *head, "</thead>"]
    return "\n".join([*lines, "<tbody>", *body, "</tbody>", "</table>"])


def row(cells: Sequence[str], style: str = "") -> str:
    """Wrap cells in a row."""
    attribute = f' style="{style}"' if style else ""
    return f"<tr{attribute}>{''.join(cells)}</tr>"


def label(text: str) -> str:
    """Return the cell that names a row."""
    indent = "padding-left: 1.8em" if text.startswith(INDENT) else ""
    wrapping = "min-width: 10em" if is_long(text) else "white-space: nowrap"
    return cell(text.strip(), "th", "left", _styles("font-weight: normal", indent, wrapping))


def cell(text: str, tag: str, align: str, style: str = "", span: int = 1) -> str:
    """Return one escaped cell."""
    spanning = f' colspan="{span}"' if span > 1 else ""
    style = _styles(f"text-align: {align}", "padding: 0.15em 0.6em", style)
    return f'<{tag}{spanning} style="{style}">{_escaped(text)}</{tag}>'


def small_print(notes: Sequence[str]) -> str:
    """Return notes as a paragraph of small print."""
    if not notes:
        return ""
    lines = "<br/>\n".join(map(_escaped, notes))
    return f'<p class="{_NO_MATH}" style="max-width: 46em; margin: 0"><small>{lines}</small></p>'


def _styles(*styles: str) -> str:
    return "; ".join(filter(None, styles))


def _escaped(text: str) -> str:
    """Escape markup, and all beyond ASCII, since a fragment cannot declare its encoding."""
    return escape(text, quote=False).encode("ascii", "xmlcharrefreplace").decode()
