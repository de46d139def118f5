"""Instruments that are weak, overall or in a tail, or so many that they fit noise."""

from typing import NamedTuple

from qtreg._notes import Advice, Finding, Findings, by_option, check
from qtreg._options import at_quantiles
from qtreg._typing import FloatArray
from qtreg.errors import WeakInstrumentWarning
from qtreg.inference.case import Case

WEAK_F = 10.0
_MODEST_F = 30.0
_WEAK_F_IN_A_TAIL = 8.0
# The closed form inverts the compliers' tails, and its intervals miss at a higher F than IVQR's.
_WEAK_F_FOR_CLOSED_FORM = 16.0
# In standard errors. It is measured at the biased estimate, which hides part of it.
HARMFUL_OVERFITTING = 0.5


class FirstStageF(NamedTuple):
    """The F statistic of the instruments for one term; ``conditional`` on other endogenous ones.

    ``has_set`` is false if the clusters allow no test of all the instruments. With ``jackknife``,
    the statistic is that of the jackknife instrument.
    """

    treatment: str
    statistic: float
    conditional: bool
    has_set: bool = True
    jackknife: bool = False


class ComplierShare(NamedTuple):
    """The share of rows that a binary instrument moves, and its standard error."""

    instrument: str
    treatment: str
    share: float
    error: float

    @property
    def is_weak(self) -> bool:
        """Whether the share is small beside its standard error."""
        return self.share**2 < WEAK_F * self.error**2


@check(WeakInstrumentWarning)
def weak_first_stage(case: Case, strengths: list[FirstStageF]) -> Findings:
    """The instruments barely move a treatment."""
    for treatment, statistic, conditional, has_set, jackknife in strengths:
        kind = "conditional F" if conditional else "F"
        kind += " of the jackknife instrument" * jackknife
        if not has_set:
            case.is_first("no set")
        if statistic >= _MODEST_F or not case.is_first(f"first stage of {treatment}"):
            continue
        if statistic >= WEAK_F:
            advice = [Advice("Check {cures} before relying on the intervals.", case.robust_set)]
            yield Finding(
                f"The first-stage {kind} for {treatment!r} is only {statistic:.1f}, and each "
                "quantile draws on part of the rows.",
                *([] if case.has_named("no set") else advice),
                warns=False,
            )
            continue
        case.is_first("weak")
        yield Finding(
            f"The instruments are weak for {treatment!r}: the first-stage {kind} is "
            f"{statistic:.2f}, below {WEAK_F:g}. Estimates and standard errors are unreliable.",
            _robust_set(case),
        )


@check(WeakInstrumentWarning)
def weak_tail(
    case: Case, quantiles: FloatArray, statistics: FloatArray, closed_form: bool = False
) -> Findings:
    """The instruments barely move the treatment of the rows beyond a quantile."""
    least = _WEAK_F_FOR_CLOSED_FORM if closed_form else _WEAK_F_IN_A_TAIL
    weak = (statistics < least) & ~case.is_explained(quantiles)
    if weak.any() and case.is_first("weak"):
        yield Finding(
            f"The instruments are weak{at_quantiles(quantiles[weak])}: they barely move the "
            f"treatment of the rows beyond the fit (F = {statistics[weak].min():.1f}). "
            "Estimates and standard errors there are unreliable.",
            _robust_set(case),
        )


@check(WeakInstrumentWarning)
def few_compliers(case: Case, compliers: ComplierShare) -> Findings:
    """The share of compliers is small beside its standard error."""
    if compliers.is_weak:
        case.is_first("weak")
        instrument, treatment, share, error = compliers
        yield Finding(
            f"Compliers are few: the instrument {instrument!r} moves {treatment!r} for "
            f"{share:.1%} of rows, with a standard error of {error:.1%} "
            f"(F = {(share / error) ** 2:.1f}, below {WEAK_F:g}). Estimates and standard errors "
            "are unreliable.",
            _robust_set(case),
        )


@check(WeakInstrumentWarning)
def many_instruments(
    treatment: str, count: int, quantiles: FloatArray, shifts: FloatArray
) -> Findings:
    """Many instruments fit each row's own noise, which shifts the estimate."""
    if (biased := shifts > HARMFUL_OVERFITTING).any():
        yield Finding(
            f"With {count} instruments, the first stage fits some of each row's own noise. That "
            f"biases the estimate for {treatment!r} towards ordinary quantile regression"
            f"{at_quantiles(quantiles[biased])}, by {shifts[biased].max():.1f} standard errors or "
            "more.",
            Advice("Use {cures}.", by_option("instruments", "jackknife")),
        )


def _robust_set(case: Case) -> Advice | str:
    if case.has_named("no set"):
        return "; no confidence set allows for these clusters, but one for finer clusters may."
    return Advice("; {cures} stays valid.", case.robust_set)
