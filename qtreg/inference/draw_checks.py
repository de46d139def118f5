"""Checks of bootstrap draws, and of a survey's replicate weights."""

import math

import numpy as np

from qtreg._notes import Advice, Cure, Finding, Findings, check
from qtreg._options import at_quantiles, count_of
from qtreg._typing import BoolArray, FloatArray
from qtreg.errors import InferenceWarning

_MANY_FAILURES = 0.05
_FEW_DRAWS = 50
# As a share of all weight: negative replicate weights beyond this distort the variance if cut.
_MUCH_NEGATIVE = 0.005
# Raking and adjustments for non-response move the factors' standard deviation by less than this.
_SPREAD_TOLERANCE = 1.17
# The factors' pattern shows in this many rows.
_ROWS_READ = 20_000


@check(InferenceWarning)
def failed_draws(failed: BoolArray, quantiles: FloatArray) -> Findings:
    """Many bootstrap draws failed, so the rest understate the uncertainty."""
    reps = len(failed)
    if failures := int(failed.any(axis=(1, 2)).sum()):
        where = at_quantiles(quantiles[failed.any(axis=(0, 1))])
        text = f"{failures:,} of {reps:,} bootstrap draws failed{where} and are left out."
        if failures > _MANY_FAILURES * reps:
            bayesian = {"cov_kwds": {"scheme": "bayesian", "size": None}}
            yield Finding(
                f"{text} The rest understate the uncertainty. Weak instruments, extreme quantiles "
                "and rare categories cause this.",
                Advice(
                    "; {cures} never drops a category.", Cure("scheme='bayesian'", options=bayesian)
                ),
            )
        else:
            yield Finding(text, warns=False)
    if reps < _FEW_DRAWS:
        yield Finding(f"With {reps} bootstrap draws the standard errors are rough.", warns=False)


@check(InferenceWarning)
def failed_replicates(failed: BoolArray, quantiles: FloatArray) -> Findings:
    """The estimator failed under some of the replicate weights."""
    if failures := int(failed.any(axis=(1, 2)).sum()):
        where = at_quantiles(quantiles[failed.any(axis=(0, 1))])
        yield Finding(
            f"{failures:,} of {len(failed):,} replicates failed{where}, and the others stand for "
            "them, which may understate the uncertainty. A replicate that leaves a rare category "
            "without weight causes this.",
            "; merge such categories.",
        )


@check(InferenceWarning)
def negative_weights(replicates: FloatArray) -> Findings:
    """Many replicate weights are negative."""
    negative = replicates < 0
    if not negative.any():
        return
    share = -replicates[negative].sum() / np.abs(replicates).sum()
    text = (
        f"Replicate weights below zero, in {count_of(int(negative.any(axis=1).sum()), 'row')}, are "
        f"taken as zero, since a check loss cannot have them ({share:.2%} of all weight)."
    )
    if share <= _MUCH_NEGATIVE:
        yield Finding(text, warns=False)
    else:
        yield Finding(f"{text} So many understate the variance.", "; check the columns.")


@check(InferenceWarning)
def mismatched_weights(ratios: FloatArray, sampling: FloatArray, level: float) -> Findings:
    """The replicates do not average to the sampling weights, as far as their number allows.

    ``level`` is the mean of the replicates as they were given.
    """
    shares = sampling / sampling.sum()
    means = ratios.mean(axis=0)
    gap = shares @ (means - 1) ** 2
    by_chance = shares @ ratios.var(axis=0) / len(ratios)
    # Bare factors average to one in every row, whatever its weight.
    gap_as_factors = shares @ (means * sampling / (means @ sampling / len(means)) - 1) ** 2
    are_factors = abs(level - 1) < 0.1 and gap_as_factors < 0.7 * gap
    if gap <= (0 if are_factors else 5 * by_chance) + 0.05**2:
        return
    text = (
        "The replicate weights do not average to the model's weights, so the standard errors "
        "measure the wrong thing."
    )
    if are_factors:
        yield Finding(text, "They look like factors: multiply each column by the model's weights.")
    else:
        yield Finding(
            text,
            Advice(
                "Give the survey's full-sample weight as {cures} when you build the model.",
                Cure("weights=", rebuilds=True),
            ),
            "If the replicates are factors, multiply them by that weight.",
        )


@check(InferenceWarning)
def contradicted_method(ratios: FloatArray, label: str, scale: float) -> Findings:
    """The replicates are a jackknife's, or spread more or less than their method supposes."""
    count, size = ratios.shape
    squares = (ratios[:, :: math.ceil(size / _ROWS_READ)] - 1) ** 2
    spreads = squares.mean(axis=0)
    if spreads.max() < 1e-12:
        yield Finding(
            "The replicate weights all equal the model's weights, so the standard errors are zero.",
            "Check the columns.",
        )
        return
    # Units that were sampled with certainty keep their weights, and say nothing of the method.
    varied = spreads > 0.1 * np.quantile(spreads, 0.99)
    squares, spreads = squares[:, varied], spreads[varied]
    kurtosis = float(np.median((squares**2).mean(axis=0) / spreads**2))
    # R over the kurtosis counts the replicates that move a row: one or two in a jackknife.
    if count / kurtosis < min(2.6, count / 5):
        yield Finding(
            f"The replicate weights contradict the method ({label}): each row's weight changes in "
            "only one or two of them, as in a jackknife. The jackknife is inconsistent for "
            "quantiles under any method or scale, so the standard errors are wrong.",
            "If the survey names its sampling units, cluster by those instead.",
        )
        return
    # A bootstrap's rows differ by chance, so most rows must agree that c is wrong.
    low, high = np.sqrt(scale * count * np.quantile(spreads, [0.2, 0.8]))
    if low < _SPREAD_TOLERANCE and high > 1 / _SPREAD_TOLERANCE:
        return
    spread = float(spreads.mean())
    yield Finding(
        f"The replicate weights contradict the method ({label}): they differ from the model's "
        f"weights by {math.sqrt(spread):.0%}, where it supposes {(scale * count) ** -0.5:.0%}. The "
        f"standard errors are therefore {math.sqrt(scale * count * spread):.2g} times what they "
        "should be.",
        Advice(
            "The weights suit {cures}; check that in the survey's guide.",
            _suited_method(spread, kurtosis, count),
        ),
    )


def _suited_method(spread: float, kurtosis: float, count: int) -> Cure:
    """Return the options for factors with this mean square and kurtosis about one."""
    deviation = math.sqrt(spread)
    # Half-samples move every row equally far, which gives a kurtosis of one.
    is_halved = kurtosis < 1.4
    keys: dict[str, str | float]
    if abs(deviation - 1) < 0.08:
        keys = {"method": "brr" if is_halved else "bootstrap"}
    elif is_halved and deviation < 1:
        keys = {"method": "fay", "rho": round(1 - deviation, 2)}
    elif abs(deviation - 0.5) < 0.04:
        keys = {"method": "sdr"}
    else:
        keys = {"scale": float(f"{1 / (count * spread):.3g}")}
    text = " with ".join(f"{key}={value!r}" for key, value in keys.items())
    return Cure(text, options={"cov_kwds": dict.fromkeys(["method", "rho", "scale"]) | keys})
