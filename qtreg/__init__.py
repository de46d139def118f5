"""Quantile treatment effects when the treatment is endogenous.

The public interface is what this module, ``qtreg.datasets``, ``qtreg.formula.api`` and
``qtreg.smoothers`` export. Other modules are private.
"""

from qtreg import datasets, formula, smoothers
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
    NotApplicableError,
    NotSavedError,
    OptionError,
    QtregError,
    QtregWarning,
    ResultsFileError,
    UnavailableError,
    UnknownQuantileError,
    WeakInstrumentWarning,
)
from qtreg.inference.confidence_set import ConfidenceSet
from qtreg.models.complier_quantreg.model import ComplierQuantReg
from qtreg.models.ivqr.model import IVQR
from qtreg.models.late.model import LATE
from qtreg.models.local_qte.model import LocalQTE
from qtreg.models.location_scale.model import LocationScaleQR
from qtreg.models.misclassified.model import MisclassifiedIVQR
from qtreg.models.plugin.model import PlugInIVQR
from qtreg.models.quantreg import QuantReg
from qtreg.results.storage.codec import load
from qtreg.results.tables.comparison import compare
from qtreg.results.tables.comparison_table import Comparison

__all__ = [
    "IVQR",
    "LATE",
    "CollinearityWarning",
    "Comparison",
    "ComplierQuantReg",
    "ConfidenceSet",
    "ConvergenceError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "IdentificationError",
    "IdentificationWarning",
    "InferenceWarning",
    "LocalQTE",
    "LocationScaleQR",
    "MisclassifiedIVQR",
    "NotApplicableError",
    "NotSavedError",
    "OptionError",
    "PlugInIVQR",
    "QtregError",
    "QtregWarning",
    "QuantReg",
    "ResultsFileError",
    "UnavailableError",
    "UnknownQuantileError",
    "WeakInstrumentWarning",
    "__version__",
    "compare",
    "datasets",
    "formula",
    "load",
    "smoothers",
]
