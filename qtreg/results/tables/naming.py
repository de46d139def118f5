"""Checks on the names and titles that users give to the parts of a table."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from qtreg._options import count_of, list_names, suggest
from qtreg.errors import OptionError
from qtreg.inference.whole_terms import meaning
from qtreg.results.record import Description
from qtreg.results.terms import by_meaning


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
