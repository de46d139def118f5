"""Refits on data with no effect, and how often they find one."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from qtreg._typing import FloatArray, IntArray
from qtreg.errors import QtregError
from qtreg.inference.covariance import Covariance
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate
from qtreg.inference.parallel import parallel_map
from qtreg.inference.uncertainty import draw_scale

NullFit = Callable[[np.random.Generator], Estimate]
# A full bootstrap in every refit would take hours, so the refits pool at least this many draws.
_POOLED_DRAWS = 400


class Refitter(Protocol):
    """An estimator with its options, which can be run again on other treatments."""

    def under_no_effect(self, dependence: Dependence) -> NullFit:
        """Return a function that draws a treatment with no effect, and estimates that effect."""

    def then(self, derive: Callable[[Any], Estimate]) -> Self:
        """Return the refitter of an estimate that is derived from this one's."""


@dataclass(frozen=True, eq=False)
class _Replication:
    """Returns the estimates, and under them their standard errors and df, or bootstrap errors."""

    fit: NullFit
    covariance: Covariance
    places: IntArray
    columns: IntArray
    draws: int
    seed: int

    def __call__(self, number: int) -> FloatArray:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(number,)))
        answer = np.full((1 + (self.draws or 2), len(self.places), len(self.columns)), np.nan)
        wanted = np.ix_(self.places, self.columns)
        # A refit that fails stays NaN, and is counted by whoever reads it.
        with suppress(QtregError, np.linalg.LinAlgError):
            estimate = self.fit(rng)
            answer[0] = np.where(estimate.converged, estimate.params, np.nan)[wanted]
            if (plan := self.covariance.resampling) is None:
                uncertainty = self.covariance.uncertainty(estimate)[0]
                answer[1:] = uncertainty.std_errors[wanted], uncertainty.df[wanted]
                return answer
            plan = plan.reseeded(int(rng.integers(2**31)))
            for draw in range(self.draws):
                drawn = estimate.refit(estimate.weights * plan.multipliers(draw))
                answer[1 + draw] = plan.deviation_scale * (drawn - estimate.params)[wanted]
        return answer


def replicate(
    refitter: Refitter,
    covariance: Covariance,
    places: IntArray,
    columns: IntArray,
    reps: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[FloatArray, FloatArray, FloatArray | None]:
    """Return placebo estimates, standard errors and df, each as refits by terms by quantiles.

    With the bootstrap, each refit takes only a few draws, and all share the standard error of the
    pooled draws: the warp-speed method of Giacomini, Politis and White (2013). They then have no
    degrees of freedom of their own.
    """
    draws = 0 if covariance.resampling is None else min(math.ceil(_POOLED_DRAWS / reps), 10)
    fit = refitter.under_no_effect(covariance.clustering)
    replication = _Replication(fit, covariance, places, columns, draws, seed)
    found = np.array(
        parallel_map(replication, range(reps), n_jobs=n_jobs, progress=progress, label="Placebo")
    )
    estimates = found[:, 0]
    if covariance.resampling is None:
        return estimates, found[:, 1], found[:, 2]
    pooled = draw_scale(found[:, 1:].reshape(-1, *estimates.shape[1:]))
    return estimates, np.broadcast_to(pooled, estimates.shape), None
