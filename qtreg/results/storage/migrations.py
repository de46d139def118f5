"""What the files of releases 0.1 and 0.2 lack, supplied once on loading."""

import re
from typing import Any

# A call, a keyword argument, or advice on how to write the formula.
_CODE = re.compile(r"\w\(\)|\w=[^\s=]|\b(?:fe|bs|C)\(\w+(?:, df=\d+)?\)(?:\.|,| absorbs)")
_CLAUSE = re.compile(r"(?<=[.;]) (?=[A-Za-z])")


def complete_note(fields: dict[str, Any]) -> dict[str, Any]:
    """Give a note its wording on paper, if its file is from before notes had one."""
    if "on_paper" in fields:
        return fields
    return {**fields, "on_paper": _without_advice(fields["text"])}


def _without_advice(note: str) -> str:
    """Return a released note with its finding, but without the advice on what to type."""
    finding, *others = _CLAUSE.split(note)
    kept = [finding]
    for clause in others:
        if not _CODE.search(clause):
            kept.append(clause)
        elif kept[-1].endswith(";") and not clause.endswith(";"):
            kept[-1] = kept[-1].removesuffix(";") + "."
    return " ".join(kept)
