"""Quantile treatment effects when the treatment is endogenous.

The public interface is what this module and ``qtreg.datasets`` export. Other modules are private.
"""

from qtreg import datasets
from qtreg._version import __version__
from qtreg.errors import (
    CollinearityWarning,
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    IdentificationError,
    IdentificationWarning,
    InferenceWarning,
    OptionError,
    QtregError,
    QtregWarning,
    ResultsFileError,
    UnavailableError,
    WeakInstrumentWarning,
)
from qtreg.inference.confidence_set import ConfidenceSet
from qtreg.models.ivqr.model import IVQR
from qtreg.models.misclassified.model import MisclassifiedIVQR
from qtreg.models.quantreg import QuantReg
from qtreg.results.comparison import Comparison, compare
from qtreg.results.storage.savable import load

__all__ = [
    "IVQR",
    "CollinearityWarning",
    "Comparison",
    "ConfidenceSet",
    "ConvergenceError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "IdentificationError",
    "IdentificationWarning",
    "InferenceWarning",
    "MisclassifiedIVQR",
    "OptionError",
    "QtregError",
    "QtregWarning",
    "QuantReg",
    "ResultsFileError",
    "UnavailableError",
    "WeakInstrumentWarning",
    "__version__",
    "compare",
    "datasets",
    "load",
]
