"""The exchangeable bootstrap of Wüthrich (2019, section 4.2 and remark 5).

Each draw refits the estimator with its row weights multiplied by random numbers: standard
exponentials (``"bayesian"``), or the counts of m out of n units drawn with replacement
(``"empirical"`` with m = n, and ``"m_out_of_n"``) or without (``"subsampling"``). The law of

    c (draw - estimate),    c = sqrt(m / n), or sqrt(m / (n - m)) for subsampling,

estimates that of the estimation error. The units may be clusters, which the paper does not treat.
With two dimensions of clusters, a row's number is the product of one drawn for each.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from qtreg._options import MOST_REPS, check_choice, check_integer
from qtreg._typing import BoolArray, FloatArray
from qtreg.errors import OptionError, QtregError
from qtreg.inference.dependence import Dependence
from qtreg.inference.parallel import check_workers, parallel_map

SCHEMES = ("bayesian", "empirical", "m_out_of_n", "subsampling")


class Reweighting(Protocol):
    """Sets of row weights under which an estimator is refitted, to measure its spread."""

    @property
    def reps(self) -> int:
        """The number of sets."""

    @property
    def n_jobs(self) -> int | None:
        """The number of workers."""

    @property
    def progress(self) -> bool | None:
        """Whether to show a bar."""

    @property
    def deviation_scale(self) -> float:
        """The factor that gives a refit's deviation the spread of the estimation error."""

    def multipliers(self, draw: int) -> FloatArray:
        """Return the factors on the sampling weights in one set."""

    def header(self) -> list[tuple[str, str]]:
        """Return labelled lines for a summary."""

    def reseeded(self, seed: int) -> "Reweighting":
        """Return other sets of the same kind, or the same in another order."""

    def restricted(self, rows: BoolArray) -> "Reweighting":
        """Return the sets for some of the rows."""


@dataclass(frozen=True, eq=False)
class Resampling:
    """How to draw: ``size`` out of ``units`` rows or clusters, ``reps`` times."""

    units: int
    size: int
    dependence: Dependence
    reps: int
    scheme: str
    seed: int
    n_jobs: int | None
    progress: bool | None

    @classmethod
    def from_options(
        cls,
        rows: int,
        dependence: Dependence,
        reps: Any = 200,
        scheme: Any = "bayesian",
        size: Any = None,
        seed: Any = 0,
        n_jobs: Any = None,
        progress: Any = None,
    ) -> Self:
        """Check the user's ``cov_kwds``."""
        scheme = check_choice("scheme", scheme, SCHEMES)
        check_workers(n_jobs, progress)
        units = dependence.cluster_count or rows
        if scheme in ("bayesian", "empirical"):
            if size is not None:
                raise OptionError(
                    f"size has no meaning for scheme={scheme!r}. "
                    "Drop it, or use scheme='m_out_of_n' or 'subsampling'."
                )
            size = units
        elif len(dependence.dimensions) > 1:
            raise OptionError(
                f"scheme={scheme!r} has no two-way form. Use scheme='bayesian' or 'empirical'."
            )
        elif size is None:
            size = max(1, min(round(units**0.85), units // 2))
        most = units - (scheme == "subsampling")
        if check_integer("size", size, 1) > most:
            raise OptionError(
                f"size={size} is too large: scheme={scheme!r} can draw at most {most:,} of the "
                f"{units:,} {'clusters' if dependence.dimensions else 'rows'}."
            )
        reps = check_integer("reps", reps, 2, MOST_REPS)
        seed = check_integer("seed", seed, 0)
        return cls(units, int(size), dependence, reps, scheme, seed, n_jobs, progress)

    @property
    def deviation_scale(self) -> float:
        """The factor that gives a draw's deviation the spread of the estimation error.

        Estimators ignore the scale of their weights, so the factors that the paper puts on the
        weights go on the deviations.
        """
        if self.scheme == "subsampling":
            return math.sqrt(self.size / (self.units - self.size))
        variance = self.size / self.units
        if self.dependence.dimensions:
            # Draws of a mean then have the variance of the sandwich with its G / (G - 1).
            variance *= (self.units + (self.scheme == "bayesian")) / (self.units - 1)
        return math.sqrt(variance)

    def multipliers(self, draw: int) -> FloatArray:
        """Return one draw's row weights, which depend on the seed and its number alone."""
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(draw,)))
        if not self.dependence.dimensions:
            return self._counts(rng, self.units, self.size)
        first, *others = self.dependence.dimensions
        multipliers = self._counts(rng, self.units, self.size)[first.codes]
        for other in others:
            multipliers = multipliers * self._counts(rng, other.count, other.count)[other.codes]
        return multipliers

    def header(self) -> list[tuple[str, str]]:
        """Return labelled lines for a summary."""
        resampled = {
            "bayesian": "reweighted",
            "empirical": "resampled",
            "m_out_of_n": f"resamples of {self.size:,}",
            "subsampling": f"subsamples of {self.size:,}",
        }
        draws = f"{self.reps:,} {resampled[self.scheme]}, seed {self.seed}"
        return [*self.dependence.header(), ("Replications", draws)]

    def reseeded(self, seed: int) -> Self:
        """Return other draws of the same kind."""
        return replace(self, seed=seed)

    def restricted(self, rows: BoolArray) -> Self:
        """Return the plan for some of the rows, which draws the same share of them."""
        dependence = self.dependence.restricted(rows)
        units = dependence.cluster_count or int(rows.sum())
        size = max(1, self.size * units // self.units)
        return replace(self, units=units, size=size, dependence=dependence)

    def _counts(self, rng: np.random.Generator, units: int, size: int) -> FloatArray:
        if self.scheme == "bayesian":
            return rng.standard_exponential(units)
        chosen = rng.choice(units, size, replace=self.scheme != "subsampling")
        return np.bincount(chosen, minlength=units) * (units / size)


@dataclass(frozen=True, eq=False)
class _Draw:
    refit: Callable[[FloatArray], FloatArray]
    shape: tuple[int, ...]
    weights: FloatArray
    resampling: Reweighting

    def __call__(self, draw: int) -> FloatArray:
        try:
            return self.refit(self.weights * self.resampling.multipliers(draw))
        except (QtregError, np.linalg.LinAlgError):
            # Counted and reported by whoever reads the draws.
            return np.full(self.shape, np.nan)


def resample(
    refit: Callable[[FloatArray], FloatArray],
    shape: tuple[int, ...],
    weights: FloatArray,
    resampling: Reweighting,
    in_threads: bool = False,
) -> FloatArray:
    """Stack ``refit(weights times multipliers)`` over the draws, with NaN where one fails.

    ``in_threads`` says that ``refit`` may run in several threads at once, and gains from it.
    """
    return np.array(
        parallel_map(
            _Draw(refit, shape, weights, resampling),
            range(resampling.reps),
            n_jobs=resampling.n_jobs,
            in_threads=in_threads,
            progress=resampling.progress,
            label="Bootstrap" if isinstance(resampling, Resampling) else "Replicates",
        )
    )
