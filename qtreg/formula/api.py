"""Each model's ``from_formula`` under a lower-case name, as in ``statsmodels.formula.api``.

See Also
--------
qtreg.QuantReg.from_formula : The arguments that all of them take.

Examples
--------
>>> import qtreg
>>> import qtreg.formula.api as smf
>>> print(smf.quantreg("foodexp ~ income", qtreg.datasets.load("engel")).fit().df_resid)
233
"""

from qtreg.models.complier_quantreg.model import ComplierQuantReg
from qtreg.models.ivqr.model import IVQR
from qtreg.models.late.model import LATE
from qtreg.models.local_qte.model import LocalQTE
from qtreg.models.location_scale.model import LocationScaleQR
from qtreg.models.misclassified.model import MisclassifiedIVQR
from qtreg.models.plugin.model import PlugInIVQR
from qtreg.models.quantreg import QuantReg

__all__ = [
    "complier_quantreg",
    "ivqr",
    "late",
    "local_qte",
    "location_scale_qr",
    "misclassified_ivqr",
    "plugin_ivqr",
    "quantreg",
]

complier_quantreg = ComplierQuantReg.from_formula
ivqr = IVQR.from_formula
late = LATE.from_formula
local_qte = LocalQTE.from_formula
location_scale_qr = LocationScaleQR.from_formula
misclassified_ivqr = MisclassifiedIVQR.from_formula
plugin_ivqr = PlugInIVQR.from_formula
quantreg = QuantReg.from_formula
