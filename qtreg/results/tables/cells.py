"""The text of a table's cells, with what some formats need to know besides."""

import re

from qtreg.results.tables import escaping

# A number with what hangs off it: the brackets of a standard error, stars and a flag.
FIGURE = re.compile(rf"(\(?{escaping.NUMBER.pattern})(\)?)(\**)(!?)")
# A label that starts so stands under the one above.
INDENT = "  "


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
