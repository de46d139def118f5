"""Survey replicate weights, which carry a sample's strata and clusters without naming them.

The estimator is refitted under each of R sets of weights. With b_r the refits and b the estimate,

    V = c sum (b_r - b) (b_r - b)',

where c is 1 / R for balanced repeated replication and for the bootstrap, 1 / (R (1 - rho)^2) for
Fay's method, and 4 / R for successive differences. Each c is such that a row's factors f_r
on its weight have c sum (f_r - 1)^2 = 1, which gives a total its variance. So the weights reveal c.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Real
from typing import Any, Self

import numpy as np

from qtreg._notes import Note
from qtreg._options import at_quantiles, check_choice, count_of
from qtreg._rows import row_blocks
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.errors import DataError, InferenceWarning, OptionError
from qtreg.inference.dependence import INDEPENDENT, Dependence, RowScores
from qtreg.inference.parallel import check_workers
from qtreg.inference.uncertainty import Uncertainty, power_of_two

METHODS = ("brr", "fay", "sdr", "bootstrap")
# As a share of all weight: negative replicate weights beyond this distort the variance if cut.
_MUCH_NEGATIVE = 0.005
# Raking and adjustments for non-response move the factors' standard deviation by less than this.
_SPREAD_TOLERANCE = 1.17
# The factors' pattern shows in this many rows.
_ROWS_READ = 20_000


@dataclass(frozen=True, eq=False)
class Replicates(Dependence):
    """Each replicate's weights over the sampling weights, as replicates by rows, and c."""

    ratios: FloatArray
    method: str
    scale: float
    n_jobs: int | None = None
    progress: bool | None = None
    notes: tuple[Note, ...] = ()

    @classmethod
    def from_options(
        cls,
        replicates: FloatArray,
        sampling: FloatArray,
        method: Any = None,
        rho: Any = None,
        scale: Any = None,
        n_jobs: Any = None,
        progress: Any = None,
    ) -> Self:
        """Check the user's ``cov_kwds``, given the replicate weights as rows by replicates."""
        check_workers(n_jobs, progress)
        count = replicates.shape[1]
        if count < 2:
            raise OptionError("weights must hold two or more replicates, one in each column.")
        label, factor = _scale(method, rho, scale, count)
        notes = _negative_notes(replicates)
        ratios = np.maximum(replicates.T, 0, order="C")
        if not ratios.any(axis=1).all():
            raise DataError("A replicate has no positive weight in the rows used. Check weights.")
        # Only the weights' proportions matter, and the model's have been scaled to mean one.
        ratios *= sampling.mean() / ratios.mean() / sampling
        mismatch = _mismatch_notes(ratios, sampling, float(replicates.mean()))
        notes += mismatch or _method_notes(ratios, label, factor)
        return cls(ratios, label, factor, n_jobs, progress, notes)

    @property
    def reps(self) -> int:
        """R."""
        return len(self.ratios)

    @property
    def count(self) -> int:
        """R, which bounds the covariance's rank."""
        return self.reps

    @property
    def factors(self) -> tuple[float, ...]:
        """The one factor, c."""
        return (self.scale,)

    @property
    def deviation_scale(self) -> float:
        """The factor that gives a refit's deviation the spread of the estimation error."""
        return math.sqrt(self.scale * self.reps)

    def multipliers(self, draw: int) -> FloatArray:
        """Return one replicate's factors on the sampling weights."""
        return self.ratios[draw % self.reps]

    def score_totals(self, scores: FloatArray) -> list[FloatArray]:
        """Return how far each replicate moves the total of each column."""
        return [self.ratios @ scores - scores.sum(axis=0)]

    def totals(self, scores: RowScores, size: int, width: int) -> Iterator[tuple[int, FloatArray]]:
        """Yield the same for rows that are served in blocks."""
        blocks = row_blocks(size, width + self.reps, in_cache=False)
        parts = (np.tensordot(self.ratios[:, rows] - 1, scores(rows), 1) for rows in blocks)
        yield 0, reduce(np.add, parts)

    @property
    def clustering(self) -> Dependence:
        """Independent rows, since replicates name no clusters."""
        return INDEPENDENT

    def header(self) -> list[tuple[str, str]]:
        """Return a labelled line for a summary."""
        return [("Replicates", f"{self.reps:,} ({self.method})")]

    def reseeded(self, seed: int) -> Self:
        """Return the replicates in another order."""
        return replace(self, ratios=np.random.default_rng(seed).permutation(self.ratios))

    def restricted(self, rows: BoolArray) -> Self:
        """Return the replicates of some rows."""
        return replace(self, ratios=self.ratios[:, rows])


class Replicated(Uncertainty):
    """Normal errors with the covariance V, from b_r - b as replicates by terms by quantiles.

    The replicates that succeed at a quantile stand for any that fail there.
    """

    def __init__(self, deviations: FloatArray, replicates: Replicates) -> None:
        self._failed = ~np.isfinite(deviations)
        succeeded = (~self._failed).sum(axis=0)
        factors = replicates.deviation_scale / np.sqrt(np.where(succeeded > 1, succeeded, np.nan))
        self._parts = np.where(self._failed, 0.0, deviations) * factors
        self.most_restrictions = replicates.reps
        unit = power_of_two(np.abs(self._parts).max(axis=0))
        self.std_errors = unit * np.linalg.norm(self._parts / unit, axis=0)

    def scaled_covariance(self, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return V."""
        parts = (self._parts / self.units[:, None])[:, terms][:, :, columns]
        flat = parts.reshape(len(parts), -1)
        return flat.T @ flat

    def notes(self, quantiles: FloatArray) -> list[Note]:
        """Warn of replicates that failed."""
        failed = self._failed & self.estimated
        if not (failures := int(failed.any(axis=(1, 2)).sum())):
            return []
        affected = quantiles[failed.any(axis=(0, 1))]
        where = at_quantiles(affected)
        text = (
            f"{failures:,} of {len(self._failed):,} replicates failed{where}, and the others stand "
            "for them, which may understate the uncertainty. A replicate that leaves a rare "
            "category without weight causes this; merge such categories."
        )
        return [Note(text, InferenceWarning)]


def _scale(method: Any, rho: Any, scale: Any, count: int) -> tuple[str, float]:
    """Return a label for the summary, and c."""
    if method in ("jackknife", "jk1", "jk2", "jkn"):
        raise OptionError(
            "The jackknife is inconsistent for quantiles, so its replicates cannot be used. If the "
            "survey names its sampling units, cluster by those instead."
        )
    if method is None and scale is None:
        raise OptionError(
            "cov_type='replicate' needs cov_kwds['method'], which the survey's guide gives: 'sdr' "
            "(the ACS and CPS), 'fay' with rho (the SIPP), 'brr' or 'bootstrap'. Or give scale."
        )
    label = "given scale" if method is None else check_choice("method", method, METHODS)
    if rho is not None and (method != "fay" or scale is not None):
        raise OptionError("rho has an effect only with method='fay' and no scale. Drop it.")
    if scale is not None:
        if (
            isinstance(scale, bool)
            or not isinstance(scale, Real)
            or not 0 < float(scale) < math.inf
        ):
            raise OptionError(f"scale must be a positive number, such as 4/80, not {scale!r}.")
        return f"{method + ', ' if method else ''}scale {float(scale):.4g}", float(scale)
    if method == "fay":
        if isinstance(rho, bool) or not isinstance(rho, Real) or not 0 <= float(rho) < 1:
            raise OptionError(
                f"method='fay' needs rho, at least 0 and below 1, not {rho!r}. The SIPP has 0.5."
            )
        return f"fay, rho {float(rho):g}", 1 / (count * (1 - float(rho)) ** 2)
    return label, (4 if method == "sdr" else 1) / count


def _negative_notes(replicates: FloatArray) -> tuple[Note, ...]:
    negative = replicates < 0
    if not negative.any():
        return ()
    share = -replicates[negative].sum() / np.abs(replicates).sum()
    text = (
        f"Replicate weights below zero, in {count_of(int(negative.any(axis=1).sum()), 'row')}, are "
        f"taken as zero, since a check loss cannot have them ({share:.2%} of all weight)."
    )
    if share <= _MUCH_NEGATIVE:
        return (Note(text),)
    return (Note(f"{text} So many understate the variance; check the columns.", InferenceWarning),)


def _mismatch_notes(ratios: FloatArray, sampling: FloatArray, level: float) -> tuple[Note, ...]:
    """Warn unless the replicates average to the sampling weights, as far as their number allows.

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
        return ()
    cure = (
        "They look like factors: multiply each column by the model's weights."
        if are_factors
        else "Give the survey's full-sample weight as weights= when you build the model. If the "
        "replicates are factors, multiply them by that weight."
    )
    text = (
        "The replicate weights do not average to the model's weights, so the standard errors "
        f"measure the wrong thing. {cure}"
    )
    return (Note(text, InferenceWarning),)


def _method_notes(ratios: FloatArray, label: str, scale: float) -> tuple[Note, ...]:
    """Warn if the factors are a jackknife's, or spread more or less than c supposes."""
    count, size = ratios.shape
    squares = (ratios[:, :: math.ceil(size / _ROWS_READ)] - 1) ** 2
    spreads = squares.mean(axis=0)
    if spreads.max() < 1e-12:
        text = (
            "The replicate weights all equal the model's weights, so the standard errors are "
            "zero. Check the columns."
        )
        return (Note(text, InferenceWarning),)
    # Units that were sampled with certainty keep their weights, and say nothing of the method.
    varied = spreads > 0.1 * np.quantile(spreads, 0.99)
    squares, spreads = squares[:, varied], spreads[varied]
    kurtosis = float(np.median((squares**2).mean(axis=0) / spreads**2))
    # R over the kurtosis counts the replicates that move a row: one or two in a jackknife.
    if count / kurtosis < min(2.6, count / 5):
        text = (
            f"The replicate weights contradict the method ({label}): each row's weight changes in "
            "only one or two of them, as in a jackknife. The jackknife is inconsistent for "
            "quantiles under any method or scale, so the standard errors are wrong. If the survey "
            "names its sampling units, cluster by those instead."
        )
        return (Note(text, InferenceWarning),)
    # A bootstrap's rows differ by chance, so most rows must agree that c is wrong.
    low, high = np.sqrt(scale * count * np.quantile(spreads, [0.2, 0.8]))
    if low < _SPREAD_TOLERANCE and high > 1 / _SPREAD_TOLERANCE:
        return ()
    spread = float(spreads.mean())
    text = (
        f"The replicate weights contradict the method ({label}): they differ from the model's "
        f"weights by {math.sqrt(spread):.0%}, where it supposes {(scale * count) ** -0.5:.0%}. The "
        f"standard errors are therefore {math.sqrt(scale * count * spread):.2g} times what they "
        f"should be. The weights suit {_suited_option(spread, kurtosis, count)}; check that in the "
        "survey's guide."
    )
    return (Note(text, InferenceWarning),)


def _suited_option(spread: float, kurtosis: float, count: int) -> str:
    """Name the option for factors with this mean square and kurtosis about one."""
    deviation = math.sqrt(spread)
    # Half-samples move every row equally far, which gives a kurtosis of one.
    is_halved = kurtosis < 1.4
    if abs(deviation - 1) < 0.08:
        return "method='brr'" if is_halved else "method='bootstrap'"
    if is_halved and deviation < 1:
        return f"method='fay' with rho={round(1 - deviation, 2):g}"
    if abs(deviation - 0.5) < 0.04:
        return "method='sdr'"
    return f"scale={1 / (count * spread):.3g}"
