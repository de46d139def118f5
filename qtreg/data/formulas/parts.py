"""Reading a formula into roles."""

import ast
import keyword
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from formulaic.parser.types import Factor, Term

from qtreg._notes import Advice, Cure, Finding, Findings, Note, check
from qtreg._options import list_names
from qtreg.data.formulas import syntax
from qtreg.data.formulas.algebra import Expander
from qtreg.data.formulas.expression import read_expression
from qtreg.data.formulas.syntax import EffectTerm, is_one_term, quote_effects
from qtreg.errors import DataWarning, FormulaError

Terms = tuple[Term, ...]
# As in state^year.
_FIXEST_EFFECT = re.compile(r"(?<=\w)\s*\^\s*(?=[^\W\d])")
_FORMS = "Write y ~ d | z + x, or y ~ d | z1 + z2 | x for several instruments."


@dataclass(frozen=True)
class Parts:
    """The terms of a formula by role, each in the order written."""

    outcome: Terms
    endogenous: Terms
    instruments: Terms
    controls: Terms
    intercept: bool
    short_form: bool = False
    notes: tuple[Note, ...] = ()
    effects: tuple[EffectTerm, ...] = ()

    @property
    def terms(self) -> Terms:
        """Every term but the fixed effects, the outcome first."""
        return self.outcome + self.endogenous + self.instruments + self.controls

    @property
    def effect_columns(self) -> Terms:
        """The columns that the fixed effects read, each as a term."""
        names = (name for effect in self.effects for name in effect.columns)
        return tuple(Term([Factor(name, eval_method="lookup")]) for name in names)

    def explicit(self) -> str:
        """Return the three-part formula that says the same."""
        controls = _written(self.controls) or "1"
        if not self.intercept:
            controls = f"0 + {controls}" if self.controls else "0"
        if self.effects:
            effects = [f"fe({':'.join(map(quote, each.columns))})" for each in self.effects]
            controls = " + ".join([controls] * bool(self.controls) + effects)
        outcome = _written(self.outcome)
        endogenous = _written(self.endogenous)
        return f"{outcome} ~ {endogenous} | {_written(self.instruments)} | {controls}"


def parse(formula: str, *, exogenous: bool = False, own_fe: bool = False) -> Parts:
    """Read any form of formula. A plain ``y ~ x`` has controls only, as ``exogenous`` demands.

    ``own_fe`` says that ``fe`` is a function of the caller's, and no fixed effect.
    """
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be a string, not {type(formula).__name__}. "
            "Call from_formula(formula, data) in that order."
        )
    syntax.check_length(formula)
    sides = syntax.split(re.sub(r"[\n\r]", " ", formula), "~")
    if len(sides) == 3 and len(syntax.split(sides[1], "|")) > 1:
        raise FormulaError(
            "The formula needs one '~'. Write fixest's y ~ x | firm | d ~ z as "
            "y ~ d | z | x + fe(firm): the treatment, its instruments, and then the controls "
            "with any fixed effects."
        )
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f"The formula needs one '~' with terms on both sides. {_FORMS}")
    expander = Expander()
    outcome = _read_outcome(sides[0], expander)
    right, effects = (sides[1], {}) if own_fe else quote_effects(sides[1])
    rest, blocks = syntax.cut_instrument_blocks(right)
    texts = syntax.split(rest, "|")
    if len(texts) > (1 if blocks else 3) or (not blocks and not all(texts)):
        raise FormulaError(f"The formula has an empty part or too many bars. {_FORMS}")
    if exogenous and (blocks or len(texts) > 1):
        raise _takes_no_instruments([] if blocks else texts, expander)
    if blocks:
        texts = [*(" + ".join(side) for side in zip(*blocks, strict=True)), rest or "1"]
    if not blocks and len(texts) == 2 and _FIXEST_EFFECT.search(syntax.outline(texts[1])):
        raise FormulaError(
            f"Instruments stand after the bar, and {texts[1]!r} looks like fixest's fixed effects. "
            "For fixed effects write y ~ x + fe(state:year)."
        )
    groups, intercepts = zip(*map(expander.expand, texts), strict=True)
    if len(groups) == 1:
        parts = Parts(outcome, (), (), groups[0], all(intercepts))
    elif len(groups) == 2:
        parts = _two_parts(outcome, groups[0], groups[1], all(intercepts))
    else:
        parts = _share_controls(Parts(outcome, groups[0], groups[1], groups[2], all(intercepts)))
    _check_roles(parts, instrumented=len(groups) > 1)
    used = {factor.expr for factor in factors_of(parts.terms)}
    if removed := [code for code in expander.factors if code not in used]:
        note = Note(f"Dropped by a minus sign in the formula: {list_names(removed, 50)}.")
        parts = replace(parts, notes=(*parts.notes, note))
    return _set_effects_apart(parts, effects)


def parse_terms(text: str) -> Parts:
    """Read a right-hand side alone, such as ``x + I(x**2)``, as controls."""
    syntax.check_length(text)
    text = text.strip().removeprefix("~").strip()
    if len(syntax.split(text, "~|")) > 1:
        raise FormulaError(f"Give terms only, as in 'x1 + x2', not {text!r}.")
    terms, intercept = Expander().expand(text)
    return Parts((), (), (), terms, intercept)


def is_lookup(factor: Factor) -> bool:
    """Whether the factor is a bare name."""
    return factor.eval_method is Factor.EvalMethod.LOOKUP


def factors_of(terms: Iterable[Term]) -> list[Factor]:
    """Return the distinct factors that are not literal numbers."""
    literal = Factor.EvalMethod.LITERAL
    found = {f.expr: f for term in terms for f in term.factors if f.eval_method is not literal}
    return list(found.values())


def names_in(terms: Iterable[Term]) -> list[str]:
    """Return every name that the terms look up."""
    return list(dict.fromkeys(name for f in factors_of(terms) for name in factor_names(f)))


def factor_names(factor: Factor, *, called: bool = False) -> tuple[str, ...]:
    """Return the names that a factor reads, or with ``called`` the functions that it calls."""
    if is_lookup(factor):
        return () if called else (factor.expr,)
    expression = read_expression(factor.expr)
    return tuple(expression.functions if called else expression.variables)


def only_groups(factor: Factor, name: str) -> bool:
    """Whether the factor reads a column only to group rows by it."""
    return not is_lookup(factor) and name in read_expression(factor.expr).keys


def quote(name: str) -> str:
    """Write a column's name as it may stand anywhere in a formula."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def column_named(factor: Factor) -> str:
    """Return the name that a factor consists of, bare or in ``C``, or else the empty string."""
    if is_lookup(factor):
        return factor.expr
    expression = read_expression(factor.expr)
    match expression.tree:
        case ast.Name():
            return next(iter(expression.variables))
        case ast.Call(ast.Name(alias), [ast.Name(), *_]) if alias == expression.functions.get("C"):
            return next(iter(expression.variables))
    return ""


def effects_hint(after_bar: Terms) -> str:
    """Say how to write the fixed effects that fixest and pyfixest put after a bar."""
    named = (list(map(column_named, term.factors)) for term in after_bar)
    crossings = [names for names in named if all(names)]
    effects = [
        names[0] if _is_effect(names[0]) else f"fe({':'.join(map(quote, names))})"
        for names in crossings[:6] or [["group"]]
    ]
    return f"For fixed effects write y ~ x + {' + '.join(effects)}."


def _read_outcome(text: str, expander: Expander) -> Terms:
    if len(syntax.split(text.removeprefix("+"), "+-|")) == 1:
        terms, constant = expander.expand(text, implied=False)
        if len(terms) == 1 and not constant:
            return terms
    raise FormulaError(f"The formula needs one outcome, not {text!r}. Wrap arithmetic in I(...).")


def _takes_no_instruments(texts: list[str], expander: Expander) -> FormulaError:
    after_bar = expander.expand(_FIXEST_EFFECT.sub(":", texts[1]))[0] if len(texts) == 2 else ()
    return FormulaError(
        f"QuantReg takes no bar and no instruments. {effects_hint(after_bar)} "
        "For instruments use IVQR."
    )


def _set_effects_apart(parts: Parts, effects: Mapping[str, EffectTerm]) -> Parts:
    """Move the fixed effects out of the controls, and refuse them anywhere else."""
    absorbed = {}
    for term in parts.terms[1:]:
        for effect in (effects[f.expr] for f in term.factors if f.expr in effects):
            dummies = ":".join(f"C({quote(name)})" for name in effect.columns)
            if len(term.factors) > 1:
                raise FormulaError(
                    f"{effect.label} cannot be part of the product {str(term)!r}. Cross factors "
                    f"inside it, as in fe(state:year), or write x:{dummies} for slopes by level."
                )
            if term not in parts.controls:
                raise FormulaError(
                    f"{effect.label} must stand among the controls, as in y ~ d | z | x + "
                    f"{effect.label}. For dummies as treatments or instruments write {dummies}."
                )
            absorbed[term] = effect
    controls = tuple(term for term in parts.controls if term not in absorbed)
    distinct = {frozenset(effect.columns): effect for effect in absorbed.values()}
    return replace(parts, controls=controls, effects=tuple(distinct.values()))


def _is_effect(name: str) -> bool:
    return name.startswith("fe(") and name.endswith(")")


def _share_controls(parts: Parts) -> Parts:
    """Make a control of each term that instruments itself, unless no other is endogenous."""
    instruments = set(parts.instruments)
    shared = dict.fromkeys(term for term in parts.endogenous if term in instruments)
    if len(shared) in (0, len(parts.endogenous)):
        return parts
    return replace(
        parts,
        endogenous=tuple(term for term in parts.endogenous if term not in shared),
        instruments=tuple(term for term in parts.instruments if term not in shared),
        controls=(*(term for term in shared if term not in parts.controls), *parts.controls),
    )


def _two_parts(outcome: Terms, left: Terms, right: Terms, intercept: bool) -> Parts:
    instruments = right[: len(left)]
    controls = right[len(left) :]
    excluded = tuple(term for term in instruments if term not in left)
    as_ivreg = _share_controls(Parts(outcome, left, right, (), intercept))
    if as_ivreg.controls:
        # Where the first terms already mirror the left side, the short form reads as well.
        mirrored = set(as_ivreg.controls) <= set(instruments)
        doubtful = tuple(term for term in controls if not _instrument_in(term, excluded))
        return replace(as_ivreg, notes=tuple(two_readings(as_ivreg, doubtful if mirrored else ())))
    for control in controls:
        if instrument := _instrument_in(control, excluded):
            raise FormulaError(
                f"The short form would read {str(control)!r} as a control, though it contains "
                f"the instrument {str(instrument)!r}. Write three parts: "
                "y ~ endogenous | instruments | controls."
            )
    return Parts(outcome, left, instruments, controls, intercept, short_form=True)


def _instrument_in(term: Term, instruments: Terms) -> Term | None:
    factors = set(term.factors)
    return next((each for each in instruments if factors.issuperset(each.factors)), None)


@check(DataWarning)
def two_readings(parts: Parts, doubtful: Terms) -> Findings:
    """Warn of instruments in a formula with one bar that may have been meant as controls."""
    if not doubtful:
        return
    instruments = tuple(term for term in parts.instruments if term not in doubtful)
    other = replace(parts, instruments=instruments, controls=parts.controls + doubtful)
    yield Finding(
        "With a term on both sides of the bar, all that stand only after it are instruments, "
        f"including {list_names(doubtful)}.",
        Advice("If that is meant, write {cures}.", Cure(parts.explicit(), rebuilds=True)),
        Advice("For controls write {cures}.", Cure(other.explicit(), rebuilds=True)),
    )


def _check_roles(parts: Parts, instrumented: bool) -> None:
    if instrumented and not parts.endogenous:
        raise FormulaError(f"The formula names no endogenous term. {_FORMS}")
    for role, terms in (("endogenous", parts.endogenous), ("an instrument", parts.instruments)):
        for term in terms:
            if term in parts.controls:
                raise FormulaError(
                    f"{str(term)!r} is both {role} and a control. Give it one role: controls "
                    "instrument themselves, and y ~ d | d | x makes d exogenous."
                )


def _written(terms: Terms) -> str:
    return " + ".join(":".join(map(_quoted, term.factors)) for term in terms)


def _quoted(factor: Factor) -> str:
    if is_lookup(factor):
        return factor.expr if _is_effect(factor.expr) else quote(factor.expr)
    return factor.expr if is_one_term(factor.expr) else f"{{{factor.expr}}}"
