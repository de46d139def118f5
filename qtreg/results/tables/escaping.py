"""Plain text made safe for each output format, so that a name is never read as markup."""

import re
import unicodedata

NUMBER = re.compile(r"[-+]?(?:\d[\d,]*\.?\d*(?:e[-+]?\d+)?|inf|nan)")

# The Greek letters that LaTeX has commands for, under their Unicode names.
_GREEK = {
    char: unicodedata.name(char).split()[-1].lower().replace("lamda", "lambda")
    for char in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
}
_MATH = {
    **{char: "\\" + (name.title() if char.isupper() else name) for char, name in _GREEK.items()},
    **{"≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "∞": r"\infty", "\u2212": "-"},
    **{chr(0x2080 + n): f"_{n}" for n in range(10)},
    **{char: char for char in "<>|"},
}
_LATEX = str.maketrans(
    {
        **{char: f"${code}$" for char, code in _MATH.items()},
        **{char: "\\" + char for char in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"$\sim$",
        "^": r"\textasciicircum{}",
        "`": r"\`{}",
        '"': r"\texttt{\char34}",
    }
)


def one_line(text: str) -> str:
    """Replace line breaks and control characters, and join accents to their letters."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", unicodedata.normalize("NFC", text))


def latex(text: str) -> str:
    """Escape text for LaTeX, with no package beyond its kernel."""
    escaped = re.sub("-(?=-)", "-{}", one_line(text).translate(_LATEX))
    # LaTeX sets every ' as a closing quote.
    escaped = re.sub(r"(?<![^\s(\[=])'(?=\S)", "`", escaped)
    # At the start of a row, the line break before would take these as its own arguments.
    return "{}" + escaped if escaped.lstrip().startswith(("[", "*")) else escaped


def markdown(text: str) -> str:
    """Escape text for Markdown."""
    return re.sub(r"[\\`*_\[\]<>|#$~&^]", r"\\\g<0>", one_line(text))


def csv(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    text = one_line(text)
    risky = text.lstrip().startswith(("=", "+", "-", "@")) and not NUMBER.fullmatch(text)
    return "'" + text if risky else text
