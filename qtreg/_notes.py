"""Notes, and the one way in which a check turns a finding into a warning.

A check is a function that measures something, holds it against a threshold, and yields a
``Finding`` with advice. Advice that names an option or an estimator is a ``Cure``, which is data:
a fit offers only the cures that it would accept, and a test can follow them.
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, ParamSpec

from qtreg._progress import status_hidden
from qtreg.errors import QtregWarning

P = ParamSpec("P")

# Every check, with the category of its warnings.
CHECKS: dict[Callable[..., Any], type[QtregWarning]] = {}


@dataclass(frozen=True, eq=False)
class Cure:
    """One thing that the user can do.

    Attributes
    ----------
    text
        The words for it.
    estimator
        The model to fit on the same formula and data, if not this one with its options.
    options
        Arguments of ``fit``. None stands for leaving one out, and ``cov_kwds`` add to the user's.
    member
        What to call on the results.
    rebuilds
        Whether the words hold code for building the model again, such as a formula's terms.
    """

    text: str
    estimator: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    member: str | None = None
    rebuilds: bool = False

    @property
    def is_typed(self) -> bool:
        """Whether the words hold code, which a paper's reader has no use for."""
        return bool(self.options or self.member or self.rebuilds)


BOOTSTRAP = Cure("cov_type='bootstrap'", options={"cov_type": "bootstrap"})
SMALL_SAMPLE = Cure("leave out small_sample=False", options={"cov_kwds": {"small_sample": True}})
OWN_SET = Cure("conf_set()", member="conf_set")


def by_estimator(name: str) -> Cure:
    """Return the cure of fitting the same formula with another estimator."""
    return Cure(name, estimator=name)


def by_option(name: str, value: str) -> Cure:
    """Return the cure of setting one option of ``fit``."""
    return Cure(f"{name}={value!r}", options={name: value})


def by_set_of(name: str) -> Cure:
    """Return the cure of another estimator's confidence set."""
    return Cure(f"the conf_set() of {name}.fit", estimator=name, member="conf_set")


class Advice:
    """A sentence that offers some cures as alternatives, and is left out if none is open.

    ``{cures}`` in the sentence stands for them, or ``{Cures}`` at its start. A sentence that starts
    with a semicolon continues the one before. A cure that is only words is always open.
    """

    def __init__(self, sentence: str, *cures: Cure | str, joint: str = ", or ") -> None:
        self.sentence = sentence
        self.cures = tuple(Cure(each) if isinstance(each, str) else each for each in cures)
        self.joint = joint

    def __str__(self) -> str:
        words = self.joint.join(cure.text for cure in self.cures)
        return self.sentence.replace("{cures}", words).replace("{Cures}", capitalised(words))


class Finding:
    """What a check found, in whole sentences, and advice. Unless it ``warns``, it is a remark."""

    def __init__(self, text: str, *advice: Advice | str, warns: bool = True) -> None:
        self.text = text
        self.advice = tuple(
            Advice("{cures}", each) if isinstance(each, str) else each for each in advice
        )
        self.warns = warns

    def note(self, category: type[QtregWarning] | None) -> "Note":
        """Return it as a note."""
        untyped = [each for each in self.advice if not any(cure.is_typed for cure in each.cures)]
        return Note(self._with(self.advice), category, self._with(untyped), self)

    def _with(self, advice: Iterable[Advice]) -> str:
        text = self.text
        for sentence in map(str, advice):
            goes_on = sentence.startswith(";")
            text = text.removesuffix(".") + sentence if goes_on else f"{text} {sentence}"
        return text


Findings = Iterator[Finding]


@dataclass(frozen=True)
class Note:
    """A line under the summary table. One with a category comes from a check, and is a warning.

    Attributes
    ----------
    on_paper
        The text without advice on what to type, if it has any.
    finding
        What the text was made from. It is not saved.
    """

    text: str
    category: type[QtregWarning] | None = None
    on_paper: str | None = field(default=None, compare=False)
    finding: Finding | None = field(
        default=None, compare=False, repr=False, metadata={"saved": False}
    )

    @property
    def cures(self) -> list[Cure]:
        """The cures that it offers."""
        advice = self.finding.advice if self.finding else ()
        return [cure for each in advice for cure in each.cures]

    def offering(self, is_open: Callable[[Cure], bool]) -> "Note":
        """Return the note with only the cures that are open to the user."""
        if self.finding is None:
            return self
        advice = [
            Advice(each.sentence, *cures, joint=each.joint)
            for each in self.finding.advice
            if (cures := list(filter(is_open, each.cures)))
        ]
        return Finding(self.finding.text, *advice).note(self.category)

    def about(self, subject: str) -> "Note":
        """Return the note after some words that say what it concerns."""
        if self.finding is None:
            return replace(self, text=f"{subject}: {self.text}")
        return Finding(f"{subject}: {self.finding.text}", *self.finding.advice).note(self.category)


def check(
    category: type[QtregWarning],
) -> Callable[[Callable[P, Findings]], Callable[P, list[Note]]]:
    """Make a function that yields findings into a check, which returns notes of this category."""

    def decorate(find: Callable[P, Findings]) -> Callable[P, list[Note]]:
        @wraps(find)
        def notes(*args: P.args, **kwargs: P.kwargs) -> list[Note]:
            return [each.note(category if each.warns else None) for each in find(*args, **kwargs)]

        CHECKS[notes] = category
        return notes

    return decorate


def capitalised(text: str) -> str:
    """Return a text with its first letter in upper case, and the others as they are."""
    return text[:1].upper() + text[1:]


def announce(notes: Iterable[Note]) -> None:
    """Issue the notes that are warnings, pointing at the caller's own line."""
    for note in notes:
        if note.category is not None:
            with status_hidden():
                warnings.warn(note.text, note.category, stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    package = os.path.dirname(__file__) + os.sep
    frame = sys._getframe(1)
    depth = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        depth = depth + 1
    return depth
