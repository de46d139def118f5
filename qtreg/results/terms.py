"""Choosing and renaming the terms of some results, and folding long runs of them."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from qtreg._options import count_of, list_names, suggest
from qtreg.errors import OptionError
from qtreg.inference.whole_terms import Meaning, is_dummy, meaning, whole_terms
from qtreg.results.record import Description, Record

CONSTANTS = ("Intercept", "const")
# The days of the week still show in full.
_LONGEST_RUN = 7


def choose_terms(terms: Any, known: Sequence[str], option: str = "terms") -> list[str]:
    """Return the known columns that ``"all"``, a name or a list of names stands for.

    A term of the formula, such as ``C(g)``, stands for all of its columns.
    """
    if isinstance(terms, str) and terms == "all":
        return list(known)
    names = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    if not names:
        raise OptionError(f"{option} is empty. Name at least one term.")
    return list(dict.fromkeys(column for name in names for column in _columns_of(name, known)))


def choose_column(term: Any, known: Sequence[str]) -> str:
    """Return the one known column that a name stands for."""
    columns = _columns_of(term, known)
    if len(columns) > 1:
        raise OptionError(
            f"{term!r} has {len(columns)} columns, and this takes one. Choose from "
            f"{list_names(columns)}. wald_test and plot_coefficients take a whole term."
        )
    return columns[0]


def long_runs(columns: Sequence[str], effects: Sequence[str]) -> dict[str, list[str]]:
    """Return the columns of each categorical control that has too many to show.

    Dummies that stand alone are no controls, but what the model is about.
    """
    runs = {
        term: run
        for term, run in whole_terms(columns).items()
        if len(run) > _LONGEST_RUN and all(map(is_dummy, run)) and run[0] not in effects
    }
    others = set(columns).difference(CONSTANTS, *runs.values())
    return runs if others else {}


def long_controls(record: Record[Any, Any]) -> dict[str, list[str]]:
    """Return the long runs among the terms of one fit."""
    about = record.description
    return long_runs(record.terms, about.endogenous + about.instruments)


def fixed_effects(about: Description) -> dict[str, str]:
    """Return the size of each absorbed factor, as in ``{"fe(firm)": "1,000 levels"}``."""
    return {label: size for label, size in about.header if label.startswith("fe(")}


def count_columns(run: Sequence[str]) -> str:
    """Say how many columns a term has, as in ``49 dummies``."""
    if all(map(is_dummy, run)):
        return f"{len(run):,} {'dummy' if len(run) == 1 else 'dummies'}"
    return f"{len(run):,} terms"


def fold(columns: Sequence[str], runs: dict[str, list[str]]) -> list[str]:
    """Put each run's term in place of its columns."""
    owners = {column: term for term, run in runs.items() for column in run}
    return list(dict.fromkeys(owners.get(column, column) for column in columns))


def shared_spellings(models: Iterable[Collection[str]]) -> dict[str, str]:
    """Map each column of several models to the first spelling of its meaning among them.

    Columns of one model are distinct, however alike their names.
    """
    meanings = [{name: meaning(name) for name in names} for names in models]
    counts = (Counter(each.values()) for each in meanings)
    ambiguous = {key for each in counts for key, count in each.items() if count > 1}
    first: dict[Meaning, str] = {}
    return {
        name: name if key in ambiguous else first.setdefault(key, name)
        for each in meanings
        for name, key in each.items()
    }


def by_meaning(names: Mapping[str, str], known: Iterable[str]) -> dict[str, str]:
    """Add to the user's names an entry for each known term that they spell another way."""
    given = {meaning(name): label for name, label in names.items()}
    meanings = {term: meaning(term) for term in known} if names else {}
    return {term: given[key] for term, key in meanings.items() if key in given} | dict(names)


def _columns_of(name: Any, known: Sequence[str]) -> list[str]:
    if isinstance(name, str) and name in known:
        return [name]
    wholes = whole_terms(known)
    if isinstance(name, str):
        key = meaning(name)
        if alike := [column for column in known if meaning(column) == key]:
            return alike
        # Several models may spell one term in several ways.
        key = meaning(name, categorical=True)
        runs = [run for term, run in wholes.items() if meaning(term, categorical=True) == key]
        if runs:
            return [column for run in runs for column in run]
    raise OptionError(f"There is no term {name!r}. {suggest(name, [*wholes, *known])}")


def check_text(option: str, given: Any, default: str) -> str:
    """Return a string, or the default in place of None."""
    if given is not None and not isinstance(given, str):
        raise OptionError(f"{option} must be a string, not {given!r}.")
    return default if given is None else given


def retitled(about: Description, yname: Any, title: Any) -> Description:
    """Return a description with the user's title and name for the outcome, where given."""
    outcome = check_text("yname", yname, about.outcome)
    return replace(about, outcome=outcome, title=check_text("title", title, about.title))


def rename(names: Sequence[str], xname: Any) -> list[str]:
    """Return the names to show: statsmodels' full list of them, or a dict of those to change."""
    if xname is None:
        return list(names)
    if isinstance(xname, Mapping):
        known = set(map(meaning, names))
        for name in xname:
            if meaning(str(name)) not in known:
                raise OptionError(f"xname has no {name!r} to rename. {suggest(name, names)}")
        shown = by_meaning({str(name): str(label) for name, label in xname.items()}, names)
        return [shown.get(name, name) for name in names]
    given = list(xname) if isinstance(xname, Iterable) and not isinstance(xname, str) else [xname]
    if len(given) != len(names):
        raise OptionError(
            f"xname has {count_of(len(given), 'name')} for {count_of(len(names), 'row')}. Give one "
            f"for each of {list_names(names, 12)}, or a dict of those to change."
        )
    return [str(name) for name in given]
