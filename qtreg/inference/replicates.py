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
from qtreg._options import check_choice
from qtreg._rows import row_blocks
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.errors import DataError, OptionError
from qtreg.inference.dependence import INDEPENDENT, Dependence, RowScores
from qtreg.inference.draw_checks import (
    contradicted_method,
    failed_replicates,
    mismatched_weights,
    negative_weights,
)
from qtreg.inference.parallel import check_workers
from qtreg.inference.uncertainty import Uncertainty, power_of_two

METHODS = ("brr", "fay", "sdr", "bootstrap")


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
        notes = negative_weights(replicates)
        ratios = np.maximum(replicates.T, 0, order="C")
        if not ratios.any(axis=1).all():
            raise DataError("A replicate has no positive weight in the rows used. Check weights.")
        # Only the weights' proportions matter, and the model's have been scaled to mean one.
        ratios *= sampling.mean() / ratios.mean() / sampling
        mismatch = mismatched_weights(ratios, sampling, float(replicates.mean()))
        notes += mismatch or contradicted_method(ratios, label, factor)
        return cls(ratios, label, factor, n_jobs, progress, tuple(notes))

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
        return failed_replicates(self._failed & self.estimated, quantiles)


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
