"""The formula's terms behind the columns, such as ``C(g)`` behind ``C(g)[T.1]``.

They are read from the columns' names, which are all that a results file holds.
"""

import ast
import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`""")
# A level is the user's own text, so it ends only where the next factor or the name does.
_LEVEL = re.compile(r"\[(.*?)\]\s*(?=:|$)", re.DOTALL)
_BARE_CATEGORY = re.compile(r"C\(([^(),]+)\)")
# The orders of more factors than this are too many to search a text for.
_MOST_REORDERED = 5

Meaning = tuple[tuple[str, str], ...]


class ColumnFactor(NamedTuple):
    """One factor of a column's name, with its level or the number of its basis function."""

    name: str
    level: str | None

    def __str__(self) -> str:
        return self.name if self.level is None else f"{self.name}[{self.level}]"

    @property
    def is_categorical(self) -> bool:
        """Whether the level is that of a category."""
        if self.level is None:
            return False
        return self.name.startswith("C(") or not (self.name.endswith(")") or self.level.isdigit())


def whole_term(column: str) -> str:
    """Return the name of the term that gave a column."""
    return ":".join(factor.name for factor in _factors(column))


def whole_terms(columns: Iterable[str]) -> dict[str, list[str]]:
    """Return the columns of each term whose name is not itself that of a column."""
    names = dict.fromkeys(columns)
    found: dict[str, list[str]] = {}
    for column in names:
        term = whole_term(column)
        if term not in names:
            found.setdefault(term, []).append(column)
    return found


def is_dummy(column: str) -> bool:
    """Say whether a column codes categories alone."""
    return all(factor.is_categorical for factor in _factors(column))


def meaning(name: str, categorical: bool = False) -> Meaning:
    """Return what all spellings of a column or a term share.

    They may differ in the order of their factors, in spaces and in quotes. ``C(g)`` is ``g`` where
    it has a level, or if the term is known to be ``categorical``.
    """
    if absorbed := re.fullmatch(r"fe\((.*)\)", name.strip()):
        return (("fe", ""), *meaning(absorbed[1]))
    parts = []
    for factor in _factors(name.strip()):
        code = _plain_code(factor.name.strip())
        if (categorical or factor.level is not None) and (bare := _BARE_CATEGORY.fullmatch(code)):
            code = bare[1]
        # A column of whole numbers turns into floats when it has a gap.
        parts.append((code, re.sub(r"(?<=\d)\.0$", "", factor.level or "")))
    return tuple(sorted(parts))


def respell(text: str, terms: Iterable[str]) -> str:
    """Write the terms in a text with the order, spaces and quotes that their names have."""
    known = dict.fromkeys(terms)
    words = set(re.findall(r"\w+", text))
    for term in known:
        if not re.search("[(:]", term) or not words.issuperset(re.findall(r"\w+", term)):
            continue
        factors = list(map(str, _factors(term)))
        orders = itertools.permutations(factors) if len(factors) <= _MOST_REORDERED else [factors]
        for spelling in map(":".join, orders):
            if spelling == term or spelling not in known:
                text = re.sub(_loose_pattern(spelling), term.replace("\\", r"\\"), text)
    return text


def _loose_pattern(name: str) -> str:
    """Match a name with any spaces and quotes, but not as part of a longer one."""
    tokens = re.findall(r"[\w.]+|\S", name)
    pattern = r"\s*".join("['\"]" if token in "'\"" else re.escape(token) for token in tokens)
    return rf"(?<![\w:]){pattern}(?![\w:])"


def _plain_code(code: str) -> str:
    """Write a factor without the spaces, quotes and wrappers that leave its values as they are."""
    code = re.sub(r"""\bQ\(\s*(['"])(.*?)\1\s*\)""", r"`\2`", code)
    if "(" in code:
        try:
            code = ast.unparse(ast.parse(code, mode="eval"))
        except (SyntaxError, ValueError, RecursionError):
            # Backticks are no Python, and neither is a name such as "income (log)".
            code = re.sub(r"\s*([^\w\s])\s*", r"\1", code).replace('"', "'")
        code = re.sub(r"\b(np|numpy)\.(?=(log|log2|log10|exp)\()", "", code)
        code = re.sub(r"^I\((.*)\)$", r"\1", code)
    return code.replace("`", "")


def _factors(column: str) -> list[ColumnFactor]:
    if "[" not in column and ":" not in column:
        return [ColumnFactor(column, None)]
    factors = []
    start = 0
    position = 0
    depth = 0
    while position < len(column):
        char = column[position]
        if (depth or char == "`") and (quoted := _QUOTED.match(column, position)):
            position = quoted.end()
        elif not depth and position > start and (level := _LEVEL.match(column, position)):
            factors.append(ColumnFactor(column[start:position], level[1]))
            start = position = level.end() + 1
        elif not depth and char == ":":
            factors.append(ColumnFactor(column[start:position], None))
            start = position = position + 1
        else:
            depth += (char in "({") - (char in ")}")
            position += 1
    if start < len(column):
        factors.append(ColumnFactor(column[start:], None))
    return factors
