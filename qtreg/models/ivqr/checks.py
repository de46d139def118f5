"""What can go wrong in an inverse quantile regression, beyond what all estimators share."""

from qtreg._notes import OWN_SET, Advice, Finding, Findings, check
from qtreg._options import list_quantiles
from qtreg._typing import FloatArray
from qtreg.errors import ConvergenceWarning

NO_ROOT = (
    "no single effect makes the instruments' coefficients zero, so the one with the least Wald "
    "statistic is shown. The instruments may be weak there, or the quantile extreme."
)
RELY_ON_SET = Advice("Rely on {cures} instead.", OWN_SET)


@check(ConvergenceWarning)
def not_converged(quantiles: FloatArray, reason: str, advice: Advice = RELY_ON_SET) -> Findings:
    """The search found no estimate at some quantiles."""
    if len(quantiles):
        yield Finding(f"Not converged at {list_quantiles(quantiles)}: {reason}", advice)
