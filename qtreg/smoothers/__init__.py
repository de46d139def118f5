"""First steps that can be configured and passed as ``propensity``.

See Also
--------
qtreg.LATE.fit, qtreg.LocalQTE.fit, qtreg.ComplierQuantReg.fit : The fits that take them.
"""

from qtreg.smoothers.crossfit import CrossFitted
from qtreg.smoothers.local import LocalLogit, LocalPolynomial
from qtreg.smoothers.series import SeriesLogit

__all__ = ["CrossFitted", "LocalLogit", "LocalPolynomial", "SeriesLogit"]
