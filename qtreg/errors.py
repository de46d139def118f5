"""Errors and warnings, by cause."""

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
