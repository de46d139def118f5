"""One part of a formula, cut into operators and what they act on."""

import re
from enum import Enum, auto
from typing import NamedTuple

from qtreg.data.formulas.syntax import outline
from qtreg.errors import FormulaError

# These patterns read an outline, in which the inside of brackets and quotes is underscores.
_BRACKETS = r"(?:\(_*\)|\[_*\])"
_ATTRIBUTE = r"\s*\.[^\W\d]\w*"
_TOKEN = re.compile(
    rf"""
      (?P<OPERATOR> \*\s*\* | [-+*/:^] | %in% )
    | (?P<CODE>
        (?: [\w.]++ {_BRACKETS} | (?: `_*` | {_BRACKETS} ) {_ATTRIBUTE} )
        (?: {_BRACKETS} | {_ATTRIBUTE} )*
      )
    | (?P<NUMBER> [0-9.]++ (?!\w) )
    | (?P<NAME> [\w.]+ | `_+` )
    | (?P<GROUP> {_BRACKETS} )
    | (?P<BRACES> \{{_*\}} )
    | \S
    """,
    re.VERBOSE,
)


class TokenKind(Enum):
    """What a token is. A group holds terms in brackets, and braces hold Python code."""

    OPERATOR = auto()
    CODE = auto()
    NUMBER = auto()
    NAME = auto()
    GROUP = auto()
    BRACES = auto()


class Token(NamedTuple):
    """A token as written, and its place in the text."""

    kind: TokenKind
    text: str
    start: int
    stop: int


def tokenize(text: str) -> list[Token]:
    """Return the top-level tokens. A chain such as ``x.diff().shift(1)`` is one token."""
    tokens = []
    for match in _TOKEN.finditer(outline(text)):
        written = text[match.start() : match.end()]
        if written == ".":
            raise FormulaError("'.' for all other columns is not supported. List the columns.")
        if match.lastgroup is None:
            raise unreadable(text, f"{written!r} has no meaning there")
        kind = TokenKind[match.lastgroup]
        if kind is TokenKind.OPERATOR and (written == "^" or written.count("*") == 2):
            written = "**"
        tokens.append(Token(kind, written, match.start(), match.end()))
    return tokens


def is_one_term(code: str) -> bool:
    """Whether Python code can stand in a formula without braces round it."""
    match = _TOKEN.fullmatch(outline(code))
    return match is not None and match.lastgroup == "CODE"


def unreadable(text: str, reason: str) -> FormulaError:
    """Return the error for text that is not a list of terms."""
    return FormulaError(
        f"Cannot read {text[:200]!r} in the formula: {reason}. Put back-quotes round names "
        "with spaces or symbols, or write Q('name'), and wrap arithmetic in I(...)."
    )
