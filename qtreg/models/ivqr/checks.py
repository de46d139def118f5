"""What can go wrong in an inverse quantile regression, beyond what all estimators share."""

import numpy as np

from qtreg._notes import OWN_SET, Advice, Cure, Finding, Findings, Note, check
from qtreg._options import list_quantiles
from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    InferenceWarning,
    UnavailableError,
)
from qtreg.inference.case import Case
from qtreg.models.shared.linear.quantile_regression import has_own_instruments

NO_ROOT = (
    "no single effect makes the instruments' coefficients zero, so the one with the least Wald "
    "statistic is shown. The instruments may be weak there, or the quantile extreme."
)
RELY_ON_SET = Advice("Rely on {cures} instead.", OWN_SET)
# In standard errors.
_WIDE_FLAT = 0.2
_APART = 3.0
_MUCH_EXTRAPOLATED = 2.0
_MUCH_CORRECTED = 0.5
# As a share of the nodes.
_MANY_GAPS = 0.1


@check(ConvergenceWarning)
def not_converged(quantiles: FloatArray, reason: str, advice: Advice = RELY_ON_SET) -> Findings:
    """The search found no estimate at some quantiles."""
    if len(quantiles):
        yield Finding(f"Not converged at {list_quantiles(quantiles)}: {reason}", advice)


def flat_notes(
    flats: dict[int, tuple[float, float]], errors: FloatArray, quantiles: FloatArray
) -> tuple[Note, ...]:
    """Name the stretches of roots that are wide beside the effect's standard errors."""
    stretches = [
        f"[{low:.5g}, {high:.5g}] at q = {quantiles[column]:g}"
        for column, (low, high) in flats.items()
        if not high - low <= _WIDE_FLAT * errors[column]
    ]
    text = (
        f"A whole interval of effects solves the equation: {', '.join(stretches)}. "
        "Where it is bounded, the estimate is its midpoint."
    )
    return (Note(text),) if stretches else ()


@check(IdentificationWarning)
def efficient_disagrees(quantiles: FloatArray, gaps: FloatArray, errors: FloatArray) -> Findings:
    """The efficient estimate lies far from the default one.

    When the model holds, their gap varies less than the default, whose ``errors`` are given.
    """
    if (apart := (np.abs(gaps) > _APART * errors).any(axis=0)).any():
        yield Finding(
            f"The efficient estimate is more than {_APART:g} standard errors from the default one "
            f"at {list_quantiles(quantiles[apart])}. The effect or the quantile function is "
            "probably not linear as specified, so the weights change what is estimated.",
            "Add interactions or flexible controls.",
        )


@check(ConvergenceWarning)
def gaps_in_process(gaps: FloatArray, count: int) -> Findings:
    """Many of the quantiles behind an average or unconditional effect did not converge."""
    if len(gaps):
        yield Finding(
            f"The fit did not converge at {len(gaps)} of {count} quantiles "
            f"({list_quantiles(gaps)}), where neighbouring estimates stand in.",
            warns=len(gaps) > _MANY_GAPS * count,
        )


@check(InferenceWarning)
def much_extrapolated(
    case: Case, terms: tuple[str, ...], amounts: FloatArray, low: float, high: float
) -> Findings:
    """Much of an average effect comes from ranks beyond those that the instruments identify."""
    trim = Cure("trim=0.05", options={"trim": 0.05})
    for term, amount, error in zip(terms, amounts, case.std_errors[:, 0], strict=True):
        if abs(amount) > _MUCH_EXTRAPOLATED * error:
            yield Finding(
                f"Of the average effect of {term!r}, {amount:.4g} comes from the tails beyond "
                f"ranks {low:.3g} and {high:.6g}, where the instruments say little. That part "
                "assumes that a tail has one shape under every treatment.",
                Advice("{cures} gives the average over the middle ranks, which does not.", trim),
            )


@check(InferenceWarning)
def set_not_corrected(corrections: FloatArray, errors: FloatArray) -> Findings:
    """The half-panel jackknife moves the estimate, and a confidence set does not follow it."""
    if (np.abs(corrections) > _MUCH_CORRECTED * errors).any():
        intervals = Cure("conf_int()", member="conf_int")
        yield Finding(
            "The confidence set is not corrected for the bias of a short panel, which the "
            "jackknife found to matter.",
            Advice("Unless the instruments are weak, prefer {cures}.", intervals),
        )


def check_not_own_instrument(design: Design) -> None:
    """Refuse to compare an exogenous treatment with itself, from which it differs by rounding."""
    if has_own_instruments(design):
        raise UnavailableError(
            "The treatment is its own instrument, so this fit already takes it as exogenous. "
            "To compare the two, fit with an excluded instrument."
        )
