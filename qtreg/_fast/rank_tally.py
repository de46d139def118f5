"""One pass over the rows that gathers what the pooled closed form needs of H_d(y | x).

The distortion G_d is linear between fixed ranks, its knots. The average of G_d(H_d(y | x)) over the
rows is therefore a weighted sum of G_d at the knots, whose weights can be tallied before G_d is
known. So one pass serves both to estimate G_d and to apply it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from qtreg._fast.tiles import TILE, logistic, tile_runs
from qtreg._jit import compiled
from qtreg._progress import heartbeat
from qtreg._typing import FloatArray, IntArray
from qtreg.smoothers.distribution import ConditionalDistribution

# The knots are evenly spaced in log odds, and so dense near 0 and 1, where means are decided.
_REACH = 9.0
_SPACINGS = 120
RANKS = np.append(expit(np.linspace(-_REACH, _REACH, _SPACINGS + 1)), 1.0)
KNOTS = np.append(0.0, RANKS)


class Tally(NamedTuple):
    """One arm's fitted distribution, summed over the rows.

    Attributes
    ----------
    knot_weights
        The rows' weight at each of ``RANKS``, as strata by thresholds by ranks. A row whose
        H_d(threshold | x) lies between two knots is shared between them.
    own_ranks
        For each row of the arm, H_d at the thresholds around its own outcome, in two columns.
    """

    knot_weights: FloatArray
    own_ranks: FloatArray


def tally_ranks(
    observed: ConditionalDistribution,
    blocks: FloatArray,
    weights: FloatArray,
    strata: IntArray,
    stratum_count: int,
    gaps: IntArray,
) -> Tally:
    """Pass over the rows in ``blocks``. ``gaps`` is each row's bin, or -1 in the other arm."""
    count = len(observed.thresholds)
    sums = np.zeros((count, stratum_count * len(RANKS), 2))
    own = np.zeros((len(weights), 2))
    for run in tile_runs(len(blocks), count):
        heartbeat()
        rows = slice(run.start * TILE, run.stop * TILE)
        log_odds = observed.log_odds(blocks[run])
        _add_rows(log_odds, weights[rows], strata[rows], gaps[rows], sums, own[rows])
    mass, moment = sums.reshape(count, stratum_count, -1, 2).transpose(3, 1, 0, 2)
    knot_weights = (moment - mass * KNOTS[:-1]) / np.diff(KNOTS)
    knot_weights[..., :-1] += (mass - knot_weights)[..., 1:]
    return Tally(knot_weights, own)


@compiled
def _add_rows(
    log_odds: FloatArray,
    weights: FloatArray,
    strata: IntArray,
    gaps: IntArray,
    sums: FloatArray,
    own: FloatArray,
) -> None:
    """Add each row's weight, and its weight times its rank, to the rank's span between knots.

    ``log_odds`` is overwritten with the ranks.
    """
    real = log_odds.dtype.type
    spans = np.empty(TILE, dtype=np.uint32)
    offsets = np.empty(TILE, dtype=np.int32)
    for block in range(len(log_odds)):
        start = block * TILE
        here = weights[start : start + TILE]
        for i in range(len(here)):
            offsets[i] = strata[start + i] * (_SPACINGS + 2)
        for place in range(log_odds.shape[1]):
            values = log_odds[block, place]
            for i in range(len(here)):
                index = values[i]
                position = (index + real(_REACH)) * real(_SPACINGS / (2 * _REACH)) + real(1)
                spans[i] = np.int32(min(max(position, real(0)), real(_SPACINGS + 1))) + offsets[i]
                values[i] = logistic(index)
            totals = sums[place]
            for i in range(len(here)):
                weight = here[i]
                moment = weight * values[i]
                totals[spans[i], 0] += weight
                totals[spans[i], 1] += moment
        for i in range(len(here)):
            gap = gaps[start + i]
            if gap > 0:
                own[start + i, 0] = log_odds[block, gap - 1, i]
            if gap >= 0:
                own[start + i, 1] = log_odds[block, gap, i]


@compiled
def add_shares_below(
    own_ranks: FloatArray,
    weights: FloatArray,
    cells: IntArray,
    levels: FloatArray,
    masses: FloatArray,
) -> None:
    """Add to its cell's ``masses`` each row's weight times its ``share_below`` each level.

    The last level takes the whole weight.
    """
    last = len(levels) - 1
    for row in range(len(weights)):
        low = own_ranks[row, 0]
        steepness = 1.0 / max(own_ranks[row, 1] - low, 1e-12)
        weight = weights[row]
        totals = masses[cells[row]]
        for place in range(last):
            totals[place] += weight * min(max((levels[place] - low) * steepness, 0.0), 1.0)
        totals[last] += weight
