"""Formula text at its top level: outside quotes and brackets."""

import re

from qtreg.errors import FormulaError

MAX_LENGTH = 50_000
MAX_DEPTH = 20
# A Python string, or a name in back-quotes.
QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`""", re.DOTALL)
_QUOTED_OR_UNCLOSED = re.compile(QUOTED.pattern + "|[`'\"]", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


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
