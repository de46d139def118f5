"""Text made safe for matplotlib, which reads two dollar signs as mathematics."""

import re

from qtreg.results.tables import escaping

_SPAN = re.compile(r"(?<!\\)\$((?:\\.|[^$\\\n])+)\$")


def literal(text: str) -> str:
    """Keep matplotlib from reading a name as mathematics, or as LaTeX where that is in use."""
    from matplotlib import rcParams

    if rcParams["text.usetex"]:
        return escaping.latex(text)
    return text.replace("$", r"\$") if rcParams["text.parse_math"] else text


def user_label(text: str) -> str:
    """Keep a label as text, but for the parts that were written as mathematics."""
    from matplotlib import rcParams

    if rcParams["text.usetex"] and "\\" in text:
        return text
    if not (rcParams["text.usetex"] or rcParams["text.parse_math"]):
        return text
    parts = []
    done = position = 0
    while span := _SPAN.search(text, position):
        if _is_mathematics(span):
            parts += [_plain(text[done : span.start()]), span[0]]
            done = position = span.end()
        else:
            position = span.end() - 1
    return "".join([*parts, _plain(text[done:])])


def _plain(text: str) -> str:
    # A dollar sign that the user has escaped already is escaped only once.
    return "\n".join(map(literal, text.replace(r"\$", "$").split("\n")))


def _is_mathematics(span: re.Match[str]) -> bool:
    """Tell ``$x^2$`` from the text between two dollar signs, as in "$5-$10" or "US$ or CA$"."""
    from matplotlib.mathtext import MathTextParser

    inner = span[1]
    before = span.string[: span.start()][-1:]
    after = span.string[span.end() :][:1]
    if "\\" not in inner:
        is_amount = after.isdigit() or (inner[0].isdigit() and not re.search("[=<>^{]", inner))
        is_unit = before.isalnum() and inner[0] not in "_^"
        is_prose = re.search(r"^[\s)\],/]|[\s(\[/-]$|[^\W\d_]{3}\s|\s[^\W\d_]{3}", inner)
        if is_amount or is_unit or (is_prose and not re.search("[=^{]", inner)):
            return False
    try:
        MathTextParser("path").parse(span[0])
    except ValueError:
        return False
    return True
