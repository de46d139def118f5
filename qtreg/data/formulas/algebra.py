"""Expanding the operators of a formula into terms (Wilkinson and Rogers 1973).

From the loosest to the tightest they are ``+ -``, then ``* / %in%``, then ``:``, then ``**``.
What they would quietly reduce to another model, such as ``x**2`` to ``x``, is refused.
"""

import re
from collections.abc import Container
from itertools import chain

from formulaic.parser.types import Factor, Term

from qtreg.data.formulas.expression import standard_form
from qtreg.data.formulas.syntax import Token, TokenKind, tokenize, unreadable
from qtreg.errors import FormulaError

MAX_TERMS = 2_000
# Products that repeat add no terms, so the time that they take needs a bound of its own.
_MAX_PRODUCTS = 2_000_000

# Terms in the order written: the set of a term's factors, and their order.
TermSet = dict[frozenset[str], tuple[str, ...]]
_CONSTANT = frozenset[str]()


class Expander:
    """Expands the parts of one formula.

    Attributes
    ----------
    factors
        Every factor met so far, whether or not a term still holds it.
    """

    def __init__(self) -> None:
        self.factors: dict[str, Factor] = {}
        self._products = 0
        self._terms = 0

    def expand(self, text: str, *, implied: bool = True) -> tuple[tuple[Term, ...], bool]:
        """Return a part's terms, and whether it has an intercept, which may be ``implied``."""
        found = self._sum(text, implied) if text.strip() else {_CONSTANT: ()}
        terms = tuple(Term(map(self.factors.get, codes)) for codes in found.values() if codes)
        self._terms += len(terms)
        _check_count(self._terms)
        return terms, _CONSTANT in found

    def _sum(self, text: str, implied: bool) -> TermSet:
        total: TermSet = {_CONSTANT: ()} if implied else {}
        summands, signs = _cut(tokenize(text), ("+", "-"))
        if not summands[-1]:
            raise unreadable(text, "a term is missing at its end")
        minuses = 0
        previous = 0
        for sign, tokens in zip(["+", *signs], summands, strict=True):
            minuses += sign == "-"
            if not tokens:
                continue
            written = text[tokens[0].start : tokens[-1].stop]
            if written in ("0", "1"):
                terms: TermSet = {_CONSTANT: ()}
                minuses += written == "0"
            else:
                terms = self._product(tokens, written)
            if list(terms) == [_CONSTANT]:
                # The intercept may be removed twice, but not from brackets that never had it.
                acts = implied or _CONSTANT in total or minuses % 2 == 0
            else:
                acts = not minuses or any(key in total for key in terms if key)
            if not acts:
                raise _not_arithmetic(text if written == "0" else text[previous : tokens[-1].stop])
            for key, codes in terms.items():
                if minuses % 2:
                    total.pop(key, None)
                else:
                    total.setdefault(key, codes)
            _check_count(len(total) - 1)
            minuses = 0
            previous = tokens[0].start
        return total

    def _product(self, tokens: list[Token], written: str) -> TermSet:
        pieces, operators = _cut(tokens, ("*", "/", "%in%"))
        operands = [[self._power(each, written) for each in _cut(p, (":",))[0]] for p in pieces]
        flat = list(chain.from_iterable(operands))
        if len(flat) == 1:
            return flat[0]
        repeatable = [flat] if set(operators) <= {"*"} else operands
        squared = any(map(_repeats_a_factor, repeatable))
        if squared or any(not terms or _CONSTANT in terms for terms in flat):
            raise _not_arithmetic(written)
        total, *others = map(self._interaction, operands)
        for operator, other in zip(operators, others, strict=True):
            if operator == "*":
                total = _union(total, other, self._cross(total, other))
            else:
                outer, inner = (total, other) if operator == "/" else (other, total)
                whole = _factors(outer)
                total = _union(outer, self._cross({frozenset(whole): whole}, inner))
        return total

    def _interaction(self, operands: list[TermSet]) -> TermSet:
        total, *others = operands
        for other in others:
            total = self._cross(total, other)
        return total

    def _power(self, tokens: list[Token], written: str) -> TermSet:
        pieces = _cut(tokens, ("**",))[0]
        if any(len(piece) != 1 for piece in pieces):
            lacking = "a term" if not all(pieces) else "an operator"
            raise unreadable(written, f"{lacking} is missing")
        base = self._operand(tokens[0], written)
        if len(pieces) == 1:
            return base
        order = re.fullmatch(r"[(\[\s+]*([1-9][0-9]{0,8})[)\]\s]*", tokens[2].text)
        if len(pieces) > 2 or not order or _CONSTANT in base or len(_factors(base)) < 2:
            raise _not_arithmetic(written)
        total = base
        # No interaction joins more terms than there are.
        for _ in range(min(int(order[1]), len(base)) - 1):
            total = self._cross(total, base)
        return total

    def _operand(self, token: Token, written: str) -> TermSet:
        text = token.text
        if token.kind is TokenKind.GROUP:
            return self._sum(text[1:-1], implied=False)
        if token.kind is TokenKind.NUMBER:
            raise _not_arithmetic(written)
        if token.kind is TokenKind.NAME:
            factor = Factor(text.strip("`"), eval_method="lookup")
        else:
            code = text[1:-1] if token.kind is TokenKind.BRACES else text
            factor = Factor(standard_form(code), eval_method="python")
        code = factor.expr
        first = self.factors.setdefault(code, factor)
        # Factors are told apart by their text, and that of the intercept is 1.
        if code == "1" or (first.eval_method is not factor.eval_method and not code.isidentifier()):
            raise FormulaError(f"Write the column named {code} as Q({code!r}).")
        return {frozenset([code]): (code,)}

    def _cross(self, left: TermSet, right: TermSet) -> TermSet:
        """Return the interaction of each term on the left with each on the right."""
        crossed: TermSet = {}
        for first, codes in left.items():
            for second, further in right.items():
                if (key := first | second) not in crossed:
                    crossed[key] = tuple(dict.fromkeys(codes + further))
            _check_count(len(crossed))
            self._products += len(right) * (1 + len(first) // 16)
            if self._products > _MAX_PRODUCTS:
                raise FormulaError(
                    "The formula multiplies out the same terms too many times. "
                    "Use a lower power, or fewer products of brackets."
                )
        return crossed


def _cut(tokens: list[Token], operators: Container[str]) -> tuple[list[list[Token]], list[str]]:
    """Return the runs of tokens between some operators, and those operators."""
    runs: list[list[Token]] = [[]]
    between = []
    for token in tokens:
        if token.text in operators:
            runs.append([])
            between.append(token.text)
        else:
            runs[-1].append(token)
    return runs, between


def _factors(terms: TermSet) -> tuple[str, ...]:
    return tuple(dict.fromkeys(chain.from_iterable(terms.values())))


def _repeats_a_factor(operands: list[TermSet]) -> bool:
    singles = [codes[0] for codes in map(_factors, operands) if len(codes) == 1]
    return len(set(singles)) < len(singles)


def _union(*sets: TermSet) -> TermSet:
    total: TermSet = {}
    for key, codes in chain.from_iterable(terms.items() for terms in sets):
        total.setdefault(key, codes)
    _check_count(len(total))
    return total


def _check_count(terms: int) -> None:
    if terms > MAX_TERMS:
        raise FormulaError(
            f"The formula expands to more than {MAX_TERMS:,} terms, the limit. "
            "Use fewer interactions, or write groups of dummies as C(column)."
        )


def _not_arithmetic(written: str) -> FormulaError:
    written = written.strip()[:200]
    meant = written.replace("^", "**").replace(":", "*")
    return FormulaError(
        f"In a formula {written!r} is not arithmetic: its operators add, remove and interact "
        "terms, and here one has nothing to act on. The only numbers are a power, as in "
        f"(a + b)**2, and 0 or 1 for the intercept, outside brackets. For arithmetic write "
        f"I({meant})."
    )
