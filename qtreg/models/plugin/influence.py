"""The influence function of the plug-in estimator (Wüthrich 2019, theorems 1 to 4).

The paper derives the limiting law by the delta method, and leaves its estimation to the bootstrap.
Here the same chain rule is applied to the estimates. A functional T of F_d changes by the integral
of its gradient against dF_d. A row moves F_d in three ways:

    through the first steps                   ``_rowwise_influence``, ``_pooled_influence``
    by its controls, in the average           w (F_d(y | x) - F_d(y)) / sum w
    by its outcome, between two thresholds    ``Support.linearise``

The targets are thus sums over some rows of controls x, the arms d and the thresholds y,

    sum frequency(x) loading_d(y) F_d(y | x).

``loadings`` is arms by thresholds by targets, and an influence is the sample's rows by targets.
``derivative`` differentiates the closed form itself.
"""

from collections.abc import Sequence

import numpy as np

from qtreg._fast.rank_tally import KNOTS, RANKS, tally_ranks
from qtreg._rows import ALL, row_blocks
from qtreg._typing import FloatArray, IntArray
from qtreg._weighted import effective_count
from qtreg.errors import UnavailableError
from qtreg.models.plugin.closed_form import (
    CELLS,
    EDGE,
    FirstSteps,
    Specification,
    own_ranks,
    share_below,
)
from qtreg.models.plugin.derivative import Crossing, Derivatives, pull_back, window
from qtreg.models.plugin.fits import Fits
from qtreg.models.plugin.pooled import PooledSteps, inverse_score_slopes
from qtreg.models.shared.potential.functionals import Curve
from qtreg.smoothers.base import by_rows
from qtreg.smoothers.distribution import (
    CoefficientGradient,
    ConditionalDistribution,
    DistributionRegression,
)

# Times n^(-1/5), the half-width in log odds of the window over which slopes in ranks are taken.
_WINDOW = 2.0
# A gigabyte.
_MOST_NUMBERS = 2**27


def check_analytic(specification: Specification, estimates: int) -> None:
    """Refuse an analytic covariance that does not exist, or would not fit in memory."""
    if specification.distribution != "dr":
        raise UnavailableError(
            f"distribution={specification.distribution!r} has no analytic covariance. "
            "Use distribution='dr', or cov_type='bootstrap'."
        )
    if len(specification.y) * estimates > _MOST_NUMBERS:
        raise UnavailableError(
            f"An analytic covariance of {estimates:,} estimates from {len(specification.y):,} rows "
            "needs too much memory. Ask for fewer quantiles or rows of controls at a time, or use "
            "cov_type='bootstrap'."
        )


def influence_on(fits: Fits, x: FloatArray | None, gradients: Sequence[Curve]) -> FloatArray:
    """Return each row's influence on some targets, as rows by targets.

    ``gradients`` holds the targets' gradients in each arm's distribution: the unconditional one,
    or that at the row of controls ``x``.
    """
    weights = fits.specification.weights
    point = fits.point
    cdfs = point.at(x)
    arms = [
        support.linearise(gradient, cdf, weights)
        for support, gradient, cdf in zip(fits.supports, gradients, cdfs, strict=True)
    ]
    loadings = np.array([arm.loadings for arm in arms])
    controls = fits.profiles if x is None else x[None]
    frequencies = fits.frequencies(weights) if x is None else np.ones(1)
    half_width = _WINDOW * effective_count(weights) ** -0.2
    if isinstance(point.steps, FirstSteps):
        influence = _rowwise_influence(point.steps, controls, frequencies, loadings, half_width)
    else:
        influence = _pooled_influence(point.steps, controls, frequencies, loadings, half_width)
    for arm in arms:
        influence[arm.rows] += arm.influence
    if x is None:
        influence += _through_controls(fits, loadings)
    return influence


def _through_controls(fits: Fits, loadings: FloatArray) -> FloatArray:
    """Return the influence that each row has because its controls count in the average."""
    targets = np.empty((len(fits.profiles), loadings.shape[2]))
    for rows, (untreated, treated) in fits.point.steps.potential(fits.profiles):
        targets[rows] = untreated @ loadings[0] + treated @ loadings[1]
    weights = fits.specification.weights
    targets -= fits.frequencies(weights) @ targets
    return (weights / weights.sum())[:, None] * targets[fits.profile_of]


def _rowwise_influence(
    steps: FirstSteps,
    x: FloatArray,
    frequencies: FloatArray,
    loadings: FloatArray,
    half_width: float,
) -> FloatArray:
    """Return the influence through the coefficients of (7) and (8) in Wüthrich (2019)."""
    count = loadings.shape[2]
    take_up = [_gradient(steps.take_up_fit(z), x, count) for z in (0, 1)]
    cells = {
        cell: _gradient(steps.cell(*cell), x, count) for cell in CELLS if steps.rows(*cell).any()
    }
    for rows, observed in steps.observables(x):
        in_potential = [frequencies[rows, None, None] * each for each in loadings]
        found = pull_back(observed, in_potential, half_width)
        for z, gradient in enumerate(take_up):
            gradient.add(x[rows], found.take_up[z][:, None])
        for cell, gradient in cells.items():
            gradient.add(x[rows], found.cells[cell])
    weights = steps.specification.weights
    influence = np.zeros((len(weights), count))
    for gradient in (*take_up, *cells.values()):
        gradient.add_influence(weights, influence)
    return influence


def _pooled_influence(
    steps: PooledSteps,
    x: FloatArray,
    frequencies: FloatArray,
    loadings: FloatArray,
    half_width: float,
) -> FloatArray:
    """Return the influence through the three fits behind F_d = G_d(H_d).

    A row counts in the distributions of ranks from which G is composed. It moves H, which is both
    the argument of G and the source of those ranks. And it moves the propensity score, by which
    all rows are weighted in the fits of H and of G.
    """
    regressors = steps.regressors(x)
    strata = steps.strata.of(x)
    in_distortions = _in_distortions(steps, regressors, frequencies, strata, loadings)
    in_ranked = pull_back(steps.ranked, in_distortions, half_width)
    influence = np.zeros((len(steps.on), loadings.shape[2]))
    for d, observed in enumerate(steps.observed):
        gradient = _gradient(observed, regressors, loadings.shape[2])
        for rows in row_blocks(len(x), loadings[d].size, in_cache=False):
            cdfs = observed.cdf(regressors[rows])
            slopes = _distortion_slopes(steps.distortions[d], strata[rows], cdfs, half_width)
            slopes *= frequencies[rows, None]
            gradient.add(regressors[rows], slopes[..., None] * loadings[d])
        _add_through_ranks(steps, d, in_ranked, half_width, gradient, influence)
        gradient.add_influence(steps.balancing, influence)
    # So far each row has the derivative in the log of its weight over the score.
    weights = steps.specification.weights
    log_slopes = inverse_score_slopes(steps.score.fitted, steps.on)
    through_score = steps.score.linearise(by_rows(influence * (log_slopes / weights)[:, None]))
    assert through_score is not None
    return influence + weights[:, None] * through_score(ALL)


def _in_distortions(
    steps: PooledSteps,
    regressors: FloatArray,
    frequencies: FloatArray,
    strata: IntArray,
    loadings: FloatArray,
) -> list[FloatArray]:
    """Return the derivatives in each G_d, as strata by ranks by targets."""
    count = len(steps.strata.cuts) + 1
    no_gaps = np.full(len(regressors), -1)
    derivatives = []
    for observed, loading in zip(steps.observed, loadings, strict=True):
        blocks = observed.tiled(regressors)
        tally = tally_ranks(observed, blocks, frequencies, strata, count, no_gaps)
        derivatives.append(tally.knot_weights.transpose(0, 2, 1) @ loading)
    return derivatives


def _distortion_slopes(
    distortions: FloatArray, strata: IntArray, ranks: FloatArray, half_width: float
) -> FloatArray:
    """Return the slope of each row's G over the window around each of its ``ranks``."""
    slopes = np.zeros(ranks.shape)
    for stratum in np.unique(strata):
        rows = strata == stratum
        low, high = window(ranks[rows].clip(EDGE, 1 - EDGE), half_width)
        values = np.append(0.0, distortions[stratum])
        rises = np.interp(high, KNOTS, values) - np.interp(low, KNOTS, values)
        slopes[rows] = rises / (high - low)
    return slopes


def _add_through_ranks(
    steps: PooledSteps,
    d: int,
    in_ranked: Derivatives,
    half_width: float,
    gradient: CoefficientGradient,
    influence: FloatArray,
) -> None:
    """Add what the rows of one arm do to the distributions of ranks in their cells.

    Their own ranks go into ``influence``, and the dependence of the ranks on H into ``gradient``.
    """
    specification = steps.specification
    strata = steps.strata.of(specification.x)
    low, high = window(RANKS[:-1], half_width)
    for z, stratum in zip(*np.nonzero(steps.sizes[d]), strict=True):
        in_cell = in_ranked.cells[d, z, stratum, :-1] / steps.sizes[d, z, stratum]
        cell = steps.ranked.cells[d][z][stratum, :-1]
        in_take_up = in_ranked.take_up[z, stratum] / steps.sizes[:, z, stratum].sum()
        surprise = d - steps.ranked.take_up[z, stratum]
        inside = (specification.treated == d) & (steps.on == z) & (strata == stratum)
        members = np.flatnonzero(inside)
        width = max(len(RANKS), len(specification.thresholds)) * influence.shape[1]
        for block in row_blocks(len(members), width, in_cache=False):
            rows = members[block]
            weights = steps.balancing[rows, None]
            regressors = steps.regressors(specification.x[rows])
            cdfs = steps.observed[d].cdf(regressors)
            ranks = own_ranks(cdfs, np.arange(len(rows)), specification.bin_index[rows])
            below = share_below(ranks, RANKS[:-1])
            influence[rows] += weights * ((below - cell) @ in_cell + surprise * in_take_up)

            # Raising H where it crosses a level takes the ranks near that level above it.
            densities = (share_below(ranks, high) - share_below(ranks, low)) / (high - low)
            crossing = Crossing.of(cdfs, np.tile(RANKS[:-1], (len(rows), 1)))
            in_cdfs = np.zeros((*cdfs.shape, influence.shape[1]))
            crossing.spread(np.tile(in_cell, (len(rows), 1, 1)), -weights * densities, in_cdfs)
            gradient.add(regressors, in_cdfs)


def _gradient(fit: ConditionalDistribution, x: FloatArray, count: int) -> CoefficientGradient:
    assert isinstance(fit, DistributionRegression)
    return CoefficientGradient(fit, x.shape[1], count)
