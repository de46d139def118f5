"""What changes when a table goes on paper: its notes, and its width in proportional type."""

import re
from collections.abc import Callable

from qtreg.results.tables.cells import INDENT
from qtreg.results.tables.table import Table, runs

# A call, a keyword argument, or advice on how to write the formula.
_CODE = re.compile(r"\w\(\)|\w=[^\s=]|\b(?:fe|bs|C)\(\w+(?:, df=\d+)?\)(?:\.|,| absorbs)")
_CLAUSE = re.compile(r"(?<=[.;]) (?=[A-Za-z])")
# Computer Modern's widths in ems. Times and Calibri are narrower.
_EMS = {
    **dict.fromkeys(" fijlI.,:;!'[]|", 0.32),
    **dict.fromkeys("rst()*", 0.41),
    **dict.fromkeys("0123456789acegoz/", 0.5),
    **dict.fromkeys("bdhknpquvxy", 0.56),
    **dict.fromkeys("mMW%@", 0.92),
}
_OTHER_EMS = 0.76
# A label that is longer than the first of these is wrapped at the second.
_LONGEST_LABEL = 14.0
_WRAPPED_LABEL = 10.0


def without_hints(note: str) -> str:
    """Return one of our notes with its finding, but without the advice on what to type."""
    finding, *others = _CLAUSE.split(note)
    kept = [finding]
    for clause in others:
        if not _CODE.search(clause):
            kept.append(clause)
        elif kept[-1].endswith(";") and not clause.endswith(";"):
            kept[-1] = kept[-1].removesuffix(";") + "."
    return " ".join(kept)


def ems(text: str) -> float:
    """Estimate the width of a text, as a multiple of the size of its type."""
    indent = 1.0 if text.startswith(INDENT) else 0.0
    return indent + sum(_EMS.get(char, _OTHER_EMS) for char in text.strip())


def is_long(label: str, measure: Callable[[str], float] = ems) -> bool:
    """Say whether a label is to be wrapped."""
    return measure(label) > _LONGEST_LABEL


def column_widths(table: Table, measure: Callable[[str], float] = ems) -> list[float]:
    """Estimate the width of each column's contents in ems, with long labels wrapped."""
    labels, *others = zip(*(row for section in table.sections() for row in section), strict=True)
    widths = [max(_label_width(label, measure) for label in labels)]
    widths += [max(map(measure, column)) for column in others]
    for name, start, stop in runs(table.groups or []):
        lacking = max(measure(name) - sum(widths[start:stop]), 0)
        for column in range(start, stop):
            widths[column] += lacking / (stop - start)
    return widths


def _label_width(label: str, measure: Callable[[str], float]) -> float:
    if not is_long(label, measure):
        return measure(label)
    return max(_WRAPPED_LABEL, *map(measure, label.split()))
