"""Measurements that several estimators offer as facts."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import ndtri

from qtreg._rows import row_blocks
from qtreg._typing import BoolArray, FloatArray
from qtreg._weighted import kish
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.diagnostics.facts import Arms, ComplierShare, DominantRow, Gap

# Fewer tied rows than this are neither a heap nor a limit.
LEAST_HEAP = 10
# Beside the range of the middle nine tenths of the outcomes.
_WIDE_GAP = 0.15
_ROWS_FOR_GAPS = 200


def measure_arms(
    labels: tuple[str, str],
    second: BoolArray,
    weights: FloatArray,
    dependence: Dependence,
    quantiles: FloatArray | None,
) -> Arms:
    """Count by weight the rows and clusters outside and inside the group ``second``."""
    sums = np.zeros((2, 2))
    for some in row_blocks(len(weights), 4):
        for arm, side in enumerate((weights[some] * ~second[some], weights[some] * second[some])):
            sums[arm] += side.sum(), side @ side
    rows = np.array([kish(*arm) for arm in sums])
    if not dependence.dimensions:
        return Arms(labels, rows, None, quantiles)
    counts = [
        dependence.dimensions[0].effective_count(weights * side) for side in (~second, second)
    ]
    return Arms(labels, rows, np.array(counts), quantiles)


def measure_share(
    instrument: str, treatment: str, share: float, influence: FloatArray, dependence: Dependence
) -> ComplierShare:
    """Give a share of compliers its standard error, from each row's ``influence`` on it."""
    return ComplierShare(instrument, treatment, share, dependence.standard_error(influence))


def binary_labels(name: str) -> tuple[str, str]:
    """Name the rows at the two values of a binary variable."""
    return f"rows with {name!r} off", f"rows with {name!r} on"


def dominant_row(contributions: FloatArray, weights: FloatArray, on: BoolArray) -> DominantRow:
    """Find the row that adds most to the variance of a contrast between ``on`` and the rest."""
    squares = contributions**2
    row = int(squares.argmax())
    arms = [weights[(on == value) & (weights > 0)] for value in (on[row], ~on[row])]
    share = float(squares[row] / (squares.sum() or 1.0))
    return DominantRow(share, float(weights[row] / arms[0].mean()), min(map(len, arms)))


def piled_limits(y: FloatArray) -> Iterator[tuple[bool, float, int]]:
    """Yield each end of the outcome at which rows pile up: if it is the upper, its value, count."""
    for upper, value in ((False, y.min()), (True, y.max())):
        if (count := int(np.count_nonzero(y == value))) >= LEAST_HEAP:
            yield upper, float(value), count


def cdf_noise(size: int, quantiles: FloatArray) -> FloatArray:
    """Return the standard deviation of the number of rows below each quantile."""
    return np.sqrt(size * quantiles * (1 - quantiles))


def heap_share(starts: FloatArray, ends: FloatArray, size: int, q: float) -> float:
    """Return the default kernel's weight at ``q`` on heaps that span these ranks, from 0 to 1.

    A heap counts once it is as large as the sampling error of the distribution function.
    """
    large = (ends - starts) * size > max(float(cdf_noise(size, np.array(q))), LEAST_HEAP)
    reach = np.sqrt(5) * Density().per_unit_scale(size, q)
    ranks = np.clip([starts[large], ends[large]], 0, 1)
    u = np.clip((ndtri(ranks) - ndtri(q)) / reach, -1, 1)
    integral = (3 * u - u**3) / 4
    return float((integral[1] - integral[0]).sum())


def wide_gap(
    outcome: str, ordered: FloatArray, cdf: Callable[[float], FloatArray], quantiles: FloatArray
) -> Iterator[Gap]:
    """Yield the widest gap among sorted outcomes, if it is wide. ``cdf`` gives its ranks."""
    size = len(ordered)
    if size < _ROWS_FOR_GAPS:
        return
    middle = ordered[size // 20 : size - size // 20]
    # A gap this wide lies within a wide one among every so many outcomes.
    step = size // _ROWS_FOR_GAPS
    coarse = np.append(middle[::step], middle[-1])
    if np.diff(coarse).max() <= _WIDE_GAP * (middle[-1] - middle[0]):
        return
    widest = int(np.diff(middle).argmax())
    low, high = middle[widest : widest + 2].tolist()
    if high - low > _WIDE_GAP * (middle[-1] - middle[0]):
        distances = np.abs(cdf(low)[:, None] - quantiles).min(axis=0)
        yield Gap(outcome, low, high, quantiles, distances * size / cdf_noise(size, quantiles))
