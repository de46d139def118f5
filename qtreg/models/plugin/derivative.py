"""The derivative of the closed form, on which theorem 1 of Wüthrich (2019) rests.

In the notation of ``closed_form``, let u = C_1(y) and y* = C_0^-1(u), with each C divided by the
share of compliers, and let M(u) = F_01(y*). Then (9) is F_1(y) = p_1 F_11(y) + (1 - p_1) M(u), and

    dF_1(y) = (F_11(y) - M(u)) dp_1 + p_1 dF_11(y)
              + (1 - p_1) (dF_01(y*) + M'(u) (dC_1(y) - dC_0(y*))).

That of (10) is its mirror image. M' is a ratio of two densities. Between neighbouring thresholds it
would be mostly noise, so it is taken over a ``window`` of ranks.

The chain rule runs backwards, from the derivatives of some targets in F_0 and F_1 to those in the
first steps. Derivatives have the shape of what they are taken in, and a last axis for the targets.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qtreg._jit import compiled
from qtreg._typing import FloatArray, IntArray
from qtreg.models.plugin.closed_form import EDGE, Observables
from qtreg.smoothers.distribution import scatter


class Derivatives(NamedTuple):
    """Those in ``Observables``, with ``cells`` as one array that is indexed by d and z."""

    take_up: FloatArray
    cells: FloatArray


class Crossing(NamedTuple):
    """Where each row's distribution function reaches some ranks.

    Attributes
    ----------
    places, parts
        The first threshold at which it does, and the share of the rise to there that is needed.
    """

    places: IntArray
    parts: FloatArray

    @classmethod
    def of(cls, cdfs: FloatArray, ranks: FloatArray) -> "Crossing":
        """Find the crossings of ``ranks``, which increase along each row."""
        crossing = cls(np.empty(ranks.shape, dtype=np.intp), np.empty(ranks.shape))
        _cross(cdfs, ranks, *crossing)
        return crossing

    def read(self, cdfs: FloatArray) -> FloatArray:
        """Interpolate other distribution functions at the crossings."""
        high = np.take_along_axis(cdfs, self.places, axis=1)
        low = np.take_along_axis(cdfs, self.places - 1, axis=1) * (self.places > 0)
        return low + self.parts * (high - low)

    def spread(self, derivatives: FloatArray, factors: FloatArray, out: FloatArray) -> None:
        """Turn ``factors`` times derivatives in what ``read`` gives into those in what it takes."""
        scatter(derivatives, factors * self.parts, self.places, out)
        lower = factors * (1 - self.parts) * (self.places > 0)
        scatter(derivatives, lower, self.places - 1, out)


def window(ranks: FloatArray, half_width: float) -> tuple[FloatArray, FloatArray]:
    """Return the ranks that lie ``half_width`` below and above these, in log odds."""
    factor = np.exp(half_width)
    return ranks / (ranks + factor * (1 - ranks)), ranks / (ranks + (1 - ranks) / factor)


def pull_back(
    observed: Observables, in_potential: Sequence[FloatArray], half_width: float
) -> Derivatives:
    """Return the derivatives in the first steps, given those in ``potential_cdfs(observed)``."""
    shape = in_potential[0].shape
    found = Derivatives(np.zeros((2, shape[0], shape[2])), np.zeros((2, 2, *shape)))
    compliers = [_Compliers(observed, arm, shape[2]) for arm in (0, 1)]
    for arm, derivatives in enumerate(in_potential):
        _pull_back_arm(observed, arm, derivatives, compliers, half_width, found)
    for each in compliers:
        each.pass_on(found)
    return found


class _Compliers:
    """One arm's C over the share of compliers, sorted, and the derivatives in it so far."""

    def __init__(self, observed: Observables, arm: int, count: int) -> None:
        self._arm = arm
        self._cells = off, on = observed.cells[arm]
        shares = observed.shares(arm)[..., None]
        share = shares[1] - shares[0]
        self._inverse_share = np.divide(1.0, share, out=np.zeros_like(share), where=share != 0)
        self._on_weight = np.where(share != 0, shares[1] * self._inverse_share, 0.5)
        self._unsorted = self._on_weight * on + (1 - self._on_weight) * off
        self._order = self._unsorted.argsort(axis=1, kind="stable")
        self.cdfs = np.take_along_axis(self._unsorted, self._order, axis=1)
        self.derivatives = np.zeros((*self.cdfs.shape, count))

    def pass_on(self, found: Derivatives) -> None:
        """Add to the derivatives in the first steps, by (11) or (12)."""
        ones = np.ones(self.cdfs.shape)
        for z, weight in enumerate((1 - self._on_weight, self._on_weight)):
            scatter(self.derivatives, weight * ones, self._order, found.cells[self._arm, z])
            gaps = np.take_along_axis(self._cells[z] - self._unsorted, self._order, axis=1)
            slopes = (1 if z == self._arm else -1) * self._inverse_share * gaps
            found.take_up[z] += np.einsum("ik,ikt->it", slopes, self.derivatives)


def _pull_back_arm(
    observed: Observables,
    arm: int,
    derivatives: FloatArray,
    compliers: list[_Compliers],
    half_width: float,
    found: Derivatives,
) -> None:
    """Add the derivatives that run through one potential distribution."""
    other = 1 - arm
    shares = observed.shares(arm)
    favoured = (shares[1] >= shares[0])[:, None]
    share = shares.max(axis=0)[:, None]
    own_cell, other_cell = (np.where(favoured, *observed.cells[d][::-1]) for d in (arm, other))

    # Beyond the compliers' ranks M is constant, at 0 or 1.
    ranks = compliers[arm].cdfs.clip(EDGE, 1 - EDGE)
    inside = ranks == compliers[arm].cdfs
    crossing = Crossing.of(compliers[other].cdfs, ranks)
    matched = np.where(inside, crossing.read(other_cell), ranks > 0.5)
    low, high = window(ranks, half_width)
    at_low, at_high = (Crossing.of(compliers[other].cdfs, u).read(other_cell) for u in (low, high))
    stayers = (1 - share) * inside
    slopes = stayers * (at_high - at_low) / (high - low)

    compliers[arm].derivatives += slopes[..., None] * derivatives
    crossing.spread(derivatives, -slopes, compliers[other].derivatives)
    in_share = np.einsum("ik,ikt->it", own_cell - matched, derivatives)
    for z in (0, 1):
        if (rows := favoured == z).any():
            found.take_up[z] += (1 if arm else -1) * rows * in_share
            found.cells[arm, z] += (rows * share)[..., None] * derivatives
            crossing.spread(derivatives, rows * stayers, found.cells[other, z])


@compiled
def _cross(cdfs: FloatArray, ranks: FloatArray, places: IntArray, parts: FloatArray) -> None:
    last = cdfs.shape[1] - 1
    for row in range(len(cdfs)):
        place = 0
        for column in range(ranks.shape[1]):
            rank = ranks[row, column]
            while place < last and cdfs[row, place] < rank:
                place += 1
            low = cdfs[row, place - 1] if place else 0.0
            rise = cdfs[row, place] - low
            places[row, column] = place
            parts[row, column] = min((rank - low) / rise, 1.0) if rise > 0 else 1.0
