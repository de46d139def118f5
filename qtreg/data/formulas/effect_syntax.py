"""Reading ``fe(firm)`` and ``fe(state:year)`` in a formula."""

import re
from typing import NamedTuple

from qtreg.data.formulas import syntax
from qtreg.errors import FormulaError

_CALL = re.compile(r"(?<![\w.])fe\s*\((_*)\)")
_NAME = re.compile(r"(?P<bare>[^\W\d][\w.]*)|`(?P<quoted>[^`]+)`")
_WRAPPED = re.compile(r"C\((.*)\)")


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
    for call in reversed(list(_CALL.finditer(syntax.outline(text)))):
        terms = [_read(each) for each in syntax.split(text[slice(*call.span(1))], "+,")]
        found |= {term.label: term for term in terms}
        names = " + ".join(f"`{term.label}`" for term in terms)
        text = f"{text[: call.start()]}({names}){text[call.end() :]}"
    return text, found


def _read(text: str) -> EffectTerm:
    columns = []
    for piece in syntax.split(text, ":^"):
        wrapped = _WRAPPED.fullmatch(piece)
        if not (name := _NAME.fullmatch(wrapped[1].strip() if wrapped else piece)):
            raise FormulaError(
                f"fe() takes the names of columns, as in fe(firm) or fe(state:year), not {text!r}. "
                "Store any other grouping as a column first."
            )
        columns.append(name["bare"] or name["quoted"])
    return EffectTerm(tuple(dict.fromkeys(columns)))
