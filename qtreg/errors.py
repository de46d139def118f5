"""Errors and warnings, by cause."""

import os
import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

from qtreg._progress import status_hidden

__all__ = [
    "CollinearityWarning",
    "ConvergenceError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "IdentificationError",
    "IdentificationWarning",
    "InferenceWarning",
    "NotApplicableError",
    "NotSavedError",
    "OptionError",
    "QtregError",
    "QtregWarning",
    "ResultsFileError",
    "UnavailableError",
    "UnknownQuantileError",
    "WeakInstrumentWarning",
]


class QtregError(ValueError):
    """Root of every error that qtreg raises."""


class FormulaError(QtregError):
    """The formula cannot be read or evaluated."""


class DataError(QtregError):
    """The data cannot be used as they are."""


class OptionError(QtregError):
    """An argument is unknown or has an invalid value."""


class UnknownQuantileError(OptionError, KeyError):
    """Results were indexed by a quantile that was not fitted."""

    __str__ = OptionError.__str__


class IdentificationError(QtregError):
    """The data cannot tell the model's parameters apart."""


class ConvergenceError(QtregError):
    """A numerical method stopped without an answer."""


class UnavailableError(QtregError):
    """These results do not hold what was asked for."""


class NotApplicableError(UnavailableError, AttributeError):
    """The member has no meaning for this model, so ``hasattr`` is false for it."""


class NotSavedError(UnavailableError, AttributeError):
    """What was asked for needs the data, which results from a file lack."""


class ResultsFileError(QtregError):
    """A results file cannot be written or read."""


class QtregWarning(UserWarning):
    """Root of every warning that qtreg issues."""


class DataWarning(QtregWarning):
    """The data were read in a way that deserves a look."""


class CollinearityWarning(DataWarning):
    """A column was dropped because the others determine it."""


class IdentificationWarning(QtregWarning):
    """The data barely identify the effect, or contradict an assumption."""


class WeakInstrumentWarning(IdentificationWarning):
    """The instruments barely move the treatment."""


class ConvergenceWarning(QtregWarning):
    """An estimate does not solve its equations."""


class InferenceWarning(QtregWarning):
    """Standard errors, intervals or tests may be unreliable."""


@dataclass(frozen=True)
class Note:
    """A line under the summary table. One with a category is also issued as a warning."""

    text: str
    category: type[QtregWarning] | None = None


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
