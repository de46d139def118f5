"""The kernel sandwiches of all quantiles on millions of rows, in two passes that they share.

The first pass finds the scale of each quantile's residuals, and so its bandwidth. The second adds
up the Jacobians. No vector of residuals is stored, and the numbers are those of ``sandwich``.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qtreg._jit import compiled, plain
from qtreg._rows import over_blocks
from qtreg._typing import FloatArray, IntArray
from qtreg._weighted import effective_count, lesser_scale, weighted_quantiles
from qtreg.inference.density import Density
from qtreg.inference.moments import QuantileMoments
from qtreg.inference.scores import score_on_fit

LEAST_ROWS = 2_000_000
# The rows near the quartiles of this many quantiles' residuals are held together.
AT_ONCE = 12
_QUARTILES = np.array([0.25, 0.75])
# Four standard errors of a quartile's rank, times the root of the sample's size. Unequal weights
# may all lie on its thinner side.
_MARGIN = 4 * math.sqrt(0.25 * 0.75)
_WEIGHTED_MARGIN = 4 * 0.75
# The places in a row of sums. The last two are the weights below each quartile's bracket.
_MOMENT, _SQUARES, _TIED, _NEGATIVE, _BELOW = range(5)


class TallJacobian(NamedTuple):
    """J at one quantile, the rows that carry weight in it, and the score of those on the fit."""

    jacobian: FloatArray
    near: int
    tied_score: float


def tall_jacobians(
    moments: QuantileMoments, params: FloatArray, quantiles: FloatArray, densities: list[Density]
) -> list[TallJacobian]:
    """Return the Jacobian of each column of ``params``, from no rows if its scale is lost."""
    total = float(moments.weights.sum())
    size = len(moments.y)
    centres, brackets = _from_sample(moments, params)
    sums, inside = _first_pass(moments, params, centres, brackets)
    bandwidths = np.zeros(len(quantiles))
    for column, (q, density) in enumerate(zip(quantiles, densities, strict=True)):
        if isinstance(density.bandwidth, str):
            pair = inside[2 * column : 2 * column + 2]
            scale = _scale(sums[column], pair, total, size, density.bandwidth)
            bandwidths[column] = scale * density.per_unit_scale(size, q)
        else:
            bandwidths[column] = density.bandwidth[0]
    jacobians, counts = _second_pass(moments, params, densities[0], bandwidths)
    found: list[TallJacobian] = []
    for q, own, jacobian, count in zip(quantiles, sums, jacobians, counts, strict=True):
        score = score_on_fit(own[_TIED], own[_NEGATIVE], total, q)
        found.append(TallJacobian(jacobian, int(count), score))
    return found


def _from_sample(moments: QuantileMoments, params: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return about the mean of each quantile's residuals, and limits around their quartiles."""
    size = len(moments.y)
    # Random rows, since a stride could fall in step with the layout of a panel.
    rows = np.sort(np.random.default_rng(0).integers(size, size=int(3 * size ** (2 / 3))))
    weights = moments.weights[rows]
    margin = _MARGIN if moments.equal_weights else _WEIGHTED_MARGIN
    margin = min(margin / math.sqrt(effective_count(weights) or 1.0), 0.2)
    levels = np.add.outer(_QUARTILES, [-margin, margin]).ravel()
    sample = moments.residual_table(params, rows)
    brackets = np.array([weighted_quantiles(each, weights, levels) for each in sample])
    return sample @ weights / (weights.sum() or 1.0), brackets.reshape(-1, 2, 2)


def _first_pass(
    moments: QuantileMoments, params: FloatArray, centres: FloatArray, brackets: FloatArray
) -> tuple[FloatArray, list[FloatArray]]:
    """Return each quantile's sums, and the residuals and weights within each of its brackets."""
    count = len(centres)

    def read_run(blocks: Iterator[slice]) -> tuple[FloatArray, list[list[FloatArray]]]:
        sums = np.zeros((count, _BELOW + 2))
        parts = []
        for block in blocks:
            residuals = moments.residual_table(params, block)
            weights = plain(moments.weights[block])
            _add_up(residuals, weights, centres, brackets, sums)
            rows, ends = _rows_between(residuals, brackets)
            owned = enumerate(np.split(rows, ends[:-1]))
            parts.append([np.array([residuals[k // 2, own], weights[own]]) for k, own in owned])
        return sums, parts

    runs = over_blocks(read_run, len(moments.y), len(params))
    by_bracket = zip(*(part for _, parts in runs for part in parts), strict=True)
    inside = [np.hstack(parts) for parts in by_bracket]
    return np.sum([sums for sums, _ in runs], axis=0), inside


@compiled
def _rows_between(residuals: FloatArray, limits: FloatArray) -> tuple[IntArray, IntArray]:
    """Return the rows within each pair of ``limits``, one pair after another, and where each ends.

    ``limits`` is quantiles by pairs by two. A pair of equal limits marks a heap, and gets no rows.
    """
    count, pairs, _ = limits.shape
    rows = np.empty(pairs * residuals.size + 1, np.intp)
    ends = np.empty(count * pairs, np.intp)
    found = 0
    for column in range(count):
        own = residuals[column]
        for pair in range(pairs):
            low = limits[column, pair, 0]
            high = limits[column, pair, 1]
            for i in range(len(own) if low < high else 0):
                rows[np.uintp(found)] = i
                found += (own[i] >= low) & (own[i] <= high)
            ends[column * pairs + pair] = found
    return rows[:found], ends


@compiled
def _add_up(
    residuals: FloatArray,
    weights: FloatArray,
    centres: FloatArray,
    brackets: FloatArray,
    sums: FloatArray,
) -> None:
    for column in range(len(residuals)):
        own = residuals[column]
        centre = centres[column]
        first, third = brackets[column, 0, 0], brackets[column, 1, 0]
        moment = squares = tied = negative = below_first = below_third = 0.0
        for i in range(len(own)):
            weight = weights[i]
            moment += weight * (own[i] - centre)
            squares += weight * (own[i] - centre) * (own[i] - centre)
            tied += weight * (own[i] == 0.0)
            negative += weight * (own[i] < 0.0)
            below_first += weight * (own[i] < first)
            below_third += weight * (own[i] < third)
        for place, value in enumerate((moment, squares, tied, negative, below_first, below_third)):
            sums[column, place] += value


def _scale(sums: FloatArray, inside: list[FloatArray], total: float, size: int, rule: str) -> float:
    """Return the scale of ``Density.choose``, or zero if a quartile lies outside its bracket."""
    variance = max(sums[_SQUARES] / total - (sums[_MOMENT] / total) ** 2, 0.0)
    deviation = math.sqrt(variance * size / (size - 1))
    if rule == "sd":
        return deviation
    quartiles = []
    slack = 1e-12 * total
    for target, (values, weights) in zip(_QUARTILES * total - sums[_BELOW:], inside, strict=True):
        if not 2 * slack < target < weights.sum() - 2 * slack:
            return 0.0
        quartiles.append(weighted_quantiles(values, weights, [target / weights.sum()])[0])
    return lesser_scale(deviation, *quartiles)


def _second_pass(
    moments: QuantileMoments, params: FloatArray, density: Density, bandwidths: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return sum w f P R' at each positive bandwidth, and the rows with a density that counts."""
    shape = len(bandwidths), moments.instruments.shape[1], len(params)
    limits = density.reach * bandwidths[:, None, None] * np.array([-1.0, 1.0])

    def read_run(blocks: Iterator[slice]) -> tuple[FloatArray, FloatArray]:
        jacobians = np.zeros(shape)
        counts = np.zeros(len(bandwidths))
        for block in blocks:
            residuals = moments.residual_table(params, block)
            rows, ends = _rows_between(residuals, limits)
            for column, near in enumerate(np.split(rows, ends[:-1])):
                if len(near):
                    bandwidth = bandwidths[column]
                    densities = density.at_zero(residuals[column, near], bandwidth)
                    counts[column] += np.count_nonzero(densities > 1e-3 / bandwidth)
                    jacobians[column] += moments.jacobian_of(block.start + near, densities)
        return jacobians, counts

    runs = over_blocks(read_run, len(moments.y), len(params))
    jacobians, counts = (np.sum(parts, axis=0) for parts in zip(*runs, strict=True))
    return jacobians, counts
