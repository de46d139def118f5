"""Formula text at its top level, outside quotes and brackets: its parts, tokens and ``fe()``.

The text of ``groups``, as in ``"state:year"``, is cut by the same rules.
"""

import re
from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import Any, NamedTuple

from qtreg.errors import FormulaError, OptionError

MAX_LENGTH = 50_000
MAX_DEPTH = 20
# A Python string, or a name in back-quotes.
QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`""", re.DOTALL)
_QUOTED_OR_UNCLOSED = re.compile(QUOTED.pattern + "|[`'\"]", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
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
_CALL = re.compile(r"(?<![\w.])fe\s*\((_*)\)")
_NAME = re.compile(r"(?P<bare>[^\W\d][\w.]*)|`(?P<quoted>[^`]+)`")
_GROUP_FORMS = "Write 'a:b' for one cluster for each combination, or 'a + b' for two-way clusters."
_WRAPPED = re.compile(r"C\((.*)\)")


def outline(text: str) -> str:
    """Return the text with underscores for whatever stands inside quotes and brackets."""
    text = _QUOTED_OR_UNCLOSED.sub(_blank_quote, text)
    pieces = []
    expected: list[str] = []
    copied = 0
    for mark in re.finditer(r"[\[\](){}]", text):
        char = mark[0]
        if char in _CLOSERS:
            if not expected:
                pieces.append(text[copied : mark.end()])
                copied = mark.end()
            expected.append(_CLOSERS[char])
            if len(expected) > MAX_DEPTH:
                raise FormulaError(
                    f"The formula nests brackets more than {MAX_DEPTH} deep. "
                    "Compute the term as a column of the data."
                )
        else:
            if not expected or expected.pop() != char:
                raise FormulaError(f"The formula has an unmatched {char!r}. Check its brackets.")
            if not expected:
                pieces.append("_" * (mark.start() - copied))
                copied = mark.start()
    if expected:
        raise FormulaError(f"The formula lacks a closing {expected[-1]!r}. Add it.")
    return "".join(pieces) + text[copied:]


def split(text: str, separators: str) -> list[str]:
    """Split at each top-level character among ``separators``."""
    cuts = [mark.start() for mark in re.finditer(f"[{re.escape(separators)}]", outline(text))]
    return [text[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def cut_instrument_blocks(text: str) -> tuple[str, list[list[str]]]:
    """Remove each ``[d ~ z]``; return the rest and the two sides of each block."""
    if "[" not in text:
        return text.strip().removeprefix("+"), []
    marks = [mark.start() for mark in re.finditer(r"[\[\]]", outline(text))]
    blocks: list[list[str]] = []
    for start, stop in reversed(list(zip(marks[::2], marks[1::2], strict=True))):
        sides = split(text[start + 1 : stop], "~")
        if len(sides) == 1:
            continue
        before = text[:start].rstrip()
        after = text[stop + 1 :].lstrip()
        if len(sides) > 2 or before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
            raise FormulaError("Add the brackets as a term of their own: y ~ x + [d ~ z].")
        blocks.insert(0, sides)
        text = before.removesuffix("+") + " " + after
    return text.strip().removeprefix("+"), blocks


def check_length(text: str) -> None:
    """Refuse a formula that would take long to read."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}. "
            "Write groups of dummies as C(column), or pass arrays."
        )


def _blank_quote(quoted: re.Match[str]) -> str:
    quote = quoted[0][0]
    if quoted[0] == quote:
        raise FormulaError(f"The formula lacks a closing {quote!r}. Add it.")
    return quote + "_" * (len(quoted[0]) - 2) + quote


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


class EffectTerm(NamedTuple):
    """One absorbed factor: the combinations of some columns."""

    columns: tuple[str, ...]

    @property
    def label(self) -> str:
        """The name in summaries and in ``fixed_effects``."""
        return f"fe({':'.join(self.columns)})"


def quote_effects(text: str) -> tuple[str, dict[str, EffectTerm]]:
    """Write each ``fe(...)`` as one quoted name, which the parser then treats as any other term."""
    found: dict[str, EffectTerm] = {}
    if "fe" not in text:
        return text, found
    for call in reversed(list(_CALL.finditer(outline(text)))):
        terms = [_read_effect(each) for each in split(text[slice(*call.span(1))], "+,")]
        found |= {term.label: term for term in terms}
        names = " + ".join(f"`{term.label}`" for term in terms)
        text = f"{text[: call.start()]}({names}){text[call.end() :]}"
    return text, found


def _read_effect(text: str) -> EffectTerm:
    columns = []
    for piece in split(text, ":^"):
        wrapped = _WRAPPED.fullmatch(piece)
        if not (name := _NAME.fullmatch(wrapped[1].strip() if wrapped else piece)):
            raise FormulaError(
                f"fe() takes the names of columns, as in fe(firm) or fe(state:year), not {text!r}. "
                "Store any other grouping as a column first."
            )
        columns.append(name["bare"] or name["quoted"])
    return EffectTerm(tuple(dict.fromkeys(columns)))


def split_groups(given: Iterable[Any], is_column: Callable[[str], bool]) -> list[tuple[Any, ...]]:
    """Return the columns that each dimension of clusters crosses, as names or as values."""
    dimensions: list[tuple[Any, ...]] = []
    for each in given:
        dimensions += _read_groups(each, is_column) if isinstance(each, str) else [(each,)]
    if len(dimensions) not in (1, 2):
        raise OptionError(
            f"groups has {len(dimensions)} columns, but clusters can have one or two dimensions. "
            "For labels, give one for each row. For one cluster for each combination, write 'a:b'."
        )
    return dimensions


def _read_groups(text: str, is_column: Callable[[str], bool]) -> list[tuple[str, ...]]:
    """Read ``"state:year"`` or ``"firm + year"``. A column's own name wins."""

    def cut(piece: str, separators: str) -> list[str]:
        try:
            pieces = [piece] if is_column(piece) else split(piece, separators)
        except FormulaError:
            # An odd quote or bracket belongs to a name.
            return [piece]
        if len(pieces) > 1 and not all(pieces):
            raise OptionError(f"groups={text!r} lacks a name. {_GROUP_FORMS}")
        return pieces

    def name_in(piece: str) -> str:
        if is_column(piece):
            return piece
        wrapped = _WRAPPED.fullmatch(piece)
        name = (wrapped[1].strip() if wrapped else piece).strip("`")
        several = re.split(r"[ *,/&|]+", name)
        if not is_column(name) and len(several) > 1 and all(map(is_column, several)):
            raise OptionError(f"groups={text!r} names several columns. {_GROUP_FORMS}")
        return name

    return [tuple(dict.fromkeys(map(name_in, cut(each, ":^#")))) for each in cut(text, "+")]
