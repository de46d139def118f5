"""The law of the estimation error: normal with an analytic covariance, or bootstrap draws."""

import copy
import math
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from qtreg._notes import Note
from qtreg._rows import row_blocks
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg._weighted import NORMAL_IQR
from qtreg.errors import UnavailableError
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.inference.draw_checks import failed_draws
from qtreg.inference.influence import Influence

NORMAL_DRAWS = 20_000
_WINSOR_LIMIT = 3.0
_ORDINARY_EXPONENT = 400


class Uncertainty(ABC):
    """Standard errors, as terms by quantiles, and the joint law behind them.

    Attributes
    ----------
    cluster_count
        The number of clusters behind the standard errors, or zero.
    common_df
        The degrees of freedom that all estimates share, unless ``corrected``.
    own_df
        Each estimate's effective degrees of freedom, as terms by quantiles, if it has its own.
    most_restrictions
        How many restrictions the clusters or replicates can support at once.
    estimated
        Which terms and quantiles have an estimate. A draw that lacks the others has not failed.
    """

    std_errors: FloatArray
    cluster_count: int = 0
    common_df: float = math.inf
    own_df: FloatArray | None = None
    most_restrictions: float = math.inf
    estimated: BoolArray | bool = True

    @property
    def corrected(self) -> bool:
        """Whether each estimate has degrees of freedom of its own."""
        return self.own_df is not None

    @property
    def df(self) -> FloatArray:
        """The degrees of freedom of Student's law, as terms by quantiles; infinite if normal."""
        df = self.common_df if self.own_df is None else self.own_df
        return np.broadcast_to(np.asarray(df, dtype=float), self.std_errors.shape)

    @property
    def units(self) -> FloatArray:
        """Each term's unit in ``scaled_covariance``: one, unless its variance is out of range."""
        return power_of_two(np.nan_to_num(self.std_errors).max(axis=1))

    @abstractmethod
    def scaled_covariance(self, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return the joint covariance of the estimates over their ``units``."""

    def covariance(self, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return the joint covariance, ordered by term and then by quantile."""
        units = np.repeat(self.units[terms], len(columns))
        with np.errstate(over="ignore", under="ignore"):
            return self.scaled_covariance(terms, columns) * units * units[:, None]

    def process(
        self, term: int, columns: IntArray, seed: int, *, centred: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Return draws of one term's errors, as draws by quantiles, and their standard errors.

        With ``centred``, the errors are taken about their mean over the quantiles. Each quantile's
        draws are stretched to Student's law: its own, or else that of the clusters, however many.
        """
        errors, scales = self._process(term, columns, seed, centred)
        if self.own_df is not None:
            df = self.own_df[term, columns]
        else:
            df = np.full(len(columns), self.cluster_count - 1 if self.cluster_count else math.inf)
        if np.isfinite(df).any():
            errors = errors * _student_factors(self._normal_sizes(errors, scales), df)
        return errors, scales

    def unclustered(self, terms: IntArray, columns: IntArray) -> FloatArray | None:
        """Return ``scaled_covariance`` as it would be without clusters, if that can be told."""
        return None

    def _allow_for(self, dependence: Dependence, df: FloatArray | None) -> None:
        self.cluster_count = dependence.cluster_count
        self.common_df = dependence.df
        self.own_df = None if df is None else np.maximum(df, 1.0)
        self.most_restrictions = dependence.count - 1

    def _normal_sizes(self, errors: FloatArray, scales: FloatArray) -> FloatArray:
        """Return how far out each draw lies, on the scale of a standard normal."""
        return np.abs(errors) / np.where(scales > 0, scales, np.inf)

    def _process(
        self, term: int, columns: IntArray, seed: int, centred: bool
    ) -> tuple[FloatArray, FloatArray]:
        covariance = self.scaled_covariance(np.array([term]), columns)
        if not np.isfinite(covariance).all():
            raise UnavailableError(
                "Some standard errors are NaN, so nothing holds jointly. Leave out those quantiles."
            )
        if centred:
            covariance = covariance - covariance.mean(axis=0)
            covariance = covariance - covariance.mean(axis=1, keepdims=True)
        values, vectors = np.linalg.eigh(covariance)
        # The symmetric root is unique, so the draws do not depend on the signs of eigenvectors.
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        errors = (root @ _normals(seed, len(columns))).T
        unit = self.units[term]
        return unit * errors, unit * np.sqrt(np.maximum(covariance.diagonal(), 0))


class Analytic(Uncertainty):
    """Normal errors. Joint covariances are built only for the terms asked for.

    ``df`` holds each estimate's degrees of freedom. Without it, all take those of ``dependence``.
    """

    def __init__(
        self, influence: Influence, dependence: Dependence, df: FloatArray | None = None
    ) -> None:
        self.influence = influence
        self.dependence = dependence
        self._allow_for(dependence, df)
        self.std_errors = standard_errors(influence, dependence)
        self._stretch = np.ones(self.std_errors.shape)

    def scaled(self, factors: float | FloatArray) -> Self:
        """Return a copy with the variances times a number, or an array of terms by quantiles."""
        scaled = copy.copy(self)
        scaled.std_errors = np.sqrt(factors) * self.std_errors
        scaled._stretch = np.sqrt(factors) * self._stretch
        return scaled

    def scaled_covariance(self, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return the sandwich covariance."""
        covariance = self.influence.covariance(terms, columns, self.dependence, self.units)
        stretch = self._stretch[np.ix_(terms, columns)].ravel()
        return covariance * np.outer(stretch, stretch)

    def unclustered(self, terms: IntArray, columns: IntArray) -> FloatArray | None:
        """Return the sandwich of independent rows, if this one is clustered."""
        if self.dependence.is_independent:
            return None
        return self.influence.covariance(terms, columns, INDEPENDENT, self.units)


class Bootstrapped(Uncertainty):
    """Draws of the estimation error, as draws by terms by quantiles, NaN where one failed.

    Draws of IV estimates have heavy tails, so scales and correlations come from winsorised draws.
    ``df`` is as for ``Analytic``.
    """

    def __init__(
        self, errors: FloatArray, dependence: Dependence = INDEPENDENT, df: FloatArray | None = None
    ) -> None:
        self._allow_for(dependence, df)
        self.errors = np.where(np.isfinite(errors), errors, np.nan)
        self.std_errors = draw_scale(self.errors)

    @property
    def failures(self) -> int:
        """The number of draws that failed at one quantile or more."""
        return int((np.isnan(self.errors) & self.estimated).any(axis=(1, 2)).sum())

    def notes(self, quantiles: FloatArray) -> list[Note]:
        """Report failed draws, and say so if the draws are few."""
        return failed_draws(np.isnan(self.errors) & self.estimated, quantiles)

    def scaled_covariance(self, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return the correlation of the draws, scaled to the standard errors."""
        units = np.repeat(self.units[terms], len(columns))
        errors: FloatArray = self._complete(terms, columns) / units
        scales = self.std_errors[np.ix_(terms, columns)].ravel() / units
        errors = _winsorised(errors)
        errors = errors - errors.mean(axis=0)
        norms = np.linalg.norm(errors, axis=0)
        errors = errors * np.divide(scales, norms, out=np.zeros_like(norms), where=norms > 0)
        return errors.T @ errors

    def percentiles(self, levels: tuple[float, ...]) -> FloatArray:
        """Return quantiles of the errors, as levels by terms by quantiles."""
        return _quantiles(self.errors, levels)

    def _process(
        self, term: int, columns: IntArray, seed: int, centred: bool
    ) -> tuple[FloatArray, FloatArray]:
        errors = self._complete(np.array([term]), columns)
        if not centred:
            return errors, self.std_errors[term, columns]
        errors = errors - errors.mean(axis=1, keepdims=True)
        return errors, draw_scale(errors)

    def _normal_sizes(self, errors: FloatArray, scales: FloatArray) -> FloatArray:
        # Ranks keep draws whose tails are already heavy from getting enormous factors.
        ranks = np.abs(errors).argsort(axis=0).argsort(axis=0) + 1
        return ndtri(0.5 + 0.5 * ranks / (len(errors) + 1))

    def _complete(self, terms: IntArray, columns: IntArray) -> FloatArray:
        errors = self.errors[:, terms][:, :, columns].reshape(len(self.errors), -1)
        errors = errors[~np.isnan(errors).any(axis=1)]
        if len(errors) < 2:
            raise UnavailableError(
                "Fewer than two bootstrap draws succeeded at all these quantiles together. "
                "Leave out the quantiles at which draws failed."
            )
        return errors


class PointOnly(Uncertainty):
    """No uncertainty: standard errors are NaN, and joint questions are an error."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.std_errors = np.full(shape, np.nan)

    def scaled_covariance(self, terms: IntArray, columns: IntArray) -> FloatArray:
        """Refuse."""
        raise UnavailableError(
            "These results have point estimates only (cov_type='none'). "
            "Call get_robustcov_results with another cov_type first."
        )


def standard_errors(influence: Influence, dependence: Dependence = INDEPENDENT) -> FloatArray:
    """Return them as terms by quantiles, even where the variances underflow or overflow."""
    _, terms, columns = influence.shape
    with np.errstate(over="ignore", under="ignore"):
        errors = np.sqrt(influence.variances(dependence, np.ones(terms)))
    if not ((errors == 0) | (errors == np.inf) | (power_of_two(errors) != 1)).any():
        return errors
    largest = np.zeros(terms)
    for rows in row_blocks(influence.shape[0], terms * columns, in_cache=False):
        block = np.nan_to_num(influence.block(rows, np.arange(terms), np.arange(columns)))
        largest = np.maximum(largest, np.abs(block).max(axis=(0, 2)))
    units = power_of_two(largest)
    return units[:, None] * np.sqrt(influence.variances(dependence, units))


@lru_cache(maxsize=1)
def _normals(seed: int, count: int) -> FloatArray:
    return np.random.default_rng(seed).standard_normal((count, NORMAL_DRAWS))


def _student_factors(sizes: FloatArray, df: FloatArray) -> FloatArray:
    """Return the factors that take normal draws of these sizes to each column's Student's t.

    The factor at size z is the t quantile at Phi(z), over z. It allows for the sampling error of a
    variance, which matters most for the largest of several t ratios.
    """
    knots = np.linspace(0.01, 6, 300)
    factors = np.ones_like(sizes)
    for degrees in np.unique(df[np.isfinite(df)]):
        at_knots = -stdtrit(degrees, ndtr(-knots)) / knots
        factors[:, df == degrees] = np.interp(sizes[:, df == degrees], knots, at_knots)
    return factors


def draw_scale(draws: FloatArray) -> FloatArray:
    """Return the standard deviation of the winsorised draws, along the first axis."""
    winsorised = _winsorised(draws)
    valid = ~np.isnan(winsorised)
    counts = valid.sum(axis=0)
    # Squares of the draws themselves could underflow or overflow.
    unit = power_of_two(np.abs(winsorised).max(axis=0, initial=0, where=valid))
    scaled = winsorised / unit
    means = scaled.sum(axis=0, where=valid) / np.maximum(counts, 1)
    squares = ((scaled - means) ** 2).sum(axis=0, where=valid)
    return unit * np.sqrt(squares / np.where(counts > 1, counts - 1, np.nan))


def _winsorised(draws: FloatArray) -> FloatArray:
    """Centre draws at their median and clip them at three scales, the scale being IQR / 1.349.

    That scale would serve by itself, but is so noisy that intervals cover too little.
    """
    low, median, high = _quantiles(draws, (0.25, 0.5, 0.75))
    tied = high - low <= 1e-12 * np.abs(draws).max(axis=0, initial=0, where=~np.isnan(draws))
    limit = np.where(tied, np.inf, _WINSOR_LIMIT * (high - low) / NORMAL_IQR)
    return np.clip(draws - median, -limit, limit)


def _quantiles(draws: FloatArray, levels: tuple[float, ...]) -> FloatArray:
    failed = np.isnan(draws)
    if not failed.any():
        return np.quantile(draws, levels, axis=0, method="normal_unbiased")
    # A quantile at which every draw failed is NaN, and the notes say so.
    hopeless = failed.all(axis=0)
    found = np.nanquantile(np.where(hopeless, 0, draws), levels, axis=0, method="normal_unbiased")
    return np.where(hopeless, np.nan, found)


def power_of_two(sizes: FloatArray) -> FloatArray:
    """Return a unit near each size whose square is out of range, and one for ordinary sizes."""
    exponents = np.frexp(np.nan_to_num(sizes))[1]
    return np.ldexp(1.0, np.where(np.abs(exponents) > _ORDINARY_EXPONENT, exponents - 1, 0))
