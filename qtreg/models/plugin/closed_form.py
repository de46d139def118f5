"""Equations (7) to (12) of Wüthrich (2019), for each row of controls x.

The first steps are p_z = P(D = 1 | Z = z, x) and F_dz(y) = P(Y <= y | D = d, Z = z, x). With L the
link, each is a binary regression in its own rows, (8) once for each threshold y:

    p_z = L(x'g_z)                                               (7)
    F_dz(y) = L(x'b_dz(y))                                       (8)

Remark 3 there fits (8) by quantile regressions instead. The closed form composes them:

    F_1(y) = p_1 F_11(y) + (1 - p_1) F_01(C_0^-1(C_1(y)))        (9)
    F_0(y) = (1 - p_0) F_00(y) + p_0 F_10(C_1^-1(C_0(y)))        (10)
    C_1(y) = p_1 F_11(y) - p_0 F_10(y)                           (11)
    C_0(y) = (1 - p_0) F_00(y) - (1 - p_1) F_01(y)               (12)

C_1 and C_0 are the compliers' distributions, times their share p_1 - p_0. In (9), those who stay
untreated at Z = 1 are given the treated outcome of the compliers with the same untreated outcome.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from qtreg._jit import compiled
from qtreg._rows import row_blocks
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.errors import IdentificationError
from qtreg.smoothers.distribution import (
    ConditionalDistribution,
    DistributionRegression,
    QuantileDistribution,
)

CELLS = ((0, 0), (0, 1), (1, 0), (1, 1))

_LEAST_LEVELS = 100
# Separated fits come this close to 0 and 1, and should count as having reached them.
EDGE = 1e-5


@dataclass(frozen=True, eq=False)
class Specification:
    """The rows, and how their conditional distributions are modelled."""

    y: FloatArray
    treated: BoolArray
    x: FloatArray
    weights: FloatArray
    thresholds: FloatArray
    link: str
    distribution: str

    @cached_property
    def bin_index(self) -> IntArray:
        """The first threshold at or above each row's outcome."""
        return np.searchsorted(self.thresholds, self.y)

    def fit_cell(self, rows: BoolArray, y: FloatArray | None = None) -> ConditionalDistribution:
        """Fit the distribution of the outcome, or of another one, among some rows."""
        given = self.y if y is None else y, self.x, self.weights, self.thresholds
        if self.distribution == "qr":
            return QuantileDistribution(*given, max(len(self.thresholds), _LEAST_LEVELS), rows)
        return DistributionRegression(*given, self.link, rows)

    def fit_probability(self, event: BoolArray, rows: BoolArray | None) -> ConditionalDistribution:
        """Fit the probability of an event, as that of ``1 - event <= 0``."""
        return DistributionRegression(
            1.0 - event, self.x, self.weights, np.zeros(1), self.link, rows
        )

    def blocks(self, size: int) -> Iterator[slice]:
        """Split rows into blocks whose arrays of rows by thresholds stay in the cache."""
        return row_blocks(size, len(CELLS) * len(self.thresholds))


class Observables(NamedTuple):
    """The first steps at some rows of controls.

    Attributes
    ----------
    take_up
        P(D = 1 | Z = z, x), as z by rows.
    cells
        ``cells[d][z]`` is P(Y <= threshold | D = d, Z = z, x), as rows by thresholds.
    """

    take_up: FloatArray
    cells: list[list[FloatArray]]

    def shares(self, arm: int) -> FloatArray:
        """Return P(D = arm | Z = z, x), as z by rows."""
        return self.take_up if arm else 1.0 - self.take_up


class FirstSteps:
    """Equations (7) and (8): take-up given z, and the outcome's distribution in each cell."""

    def __init__(self, specification: Specification, on: BoolArray) -> None:
        self.specification = specification
        self.on = on
        take_up = [specification.fit_probability(specification.treated, on == z) for z in (0, 1)]
        self._fits = take_up + [specification.fit_cell(self.rows(d, z)) for d, z in CELLS]

    def rows(self, d: int, z: int) -> BoolArray:
        """Return the rows of one cell."""
        return (self.specification.treated == d) & (self.on == z)

    def cell(self, d: int, z: int) -> ConditionalDistribution:
        """Return the fitted F(y | d, z, x) of equation (8)."""
        return self._fits[2 + CELLS.index((d, z))]

    def take_up_fit(self, z: int) -> ConditionalDistribution:
        """Return the fitted p(z, x) of equation (7), as a distribution with one threshold."""
        return self._fits[z]

    def take_up(self, x: FloatArray) -> FloatArray:
        """Return p(z, x) of equation (7), as z by rows."""
        return np.array([fit.cdf(x)[:, 0] for fit in self._fits[:2]])

    def observables(self, x: FloatArray) -> Iterator[tuple[slice, Observables]]:
        """Yield all first steps at the rows of ``x``, block by block."""
        take_up = self.take_up(x)
        for rows in self.specification.blocks(len(x)):
            cells = [[self.cell(d, z).cdf(x[rows]) for z in (0, 1)] for d in (0, 1)]
            yield rows, Observables(take_up[:, rows].copy(), cells)

    def potential(self, x: FloatArray) -> Iterator[tuple[slice, list[FloatArray]]]:
        """Yield both potential distributions at the rows of ``x``, block by block."""
        return ((rows, potential_cdfs(seen)) for rows, seen in self.observables(x))

    def refit(self, weights: FloatArray) -> Self:
        """Return the first steps under other weights."""
        held = weights > 0
        if not all(
            0 < np.sum(held & x) < held.sum() for x in (self.on, self.specification.treated)
        ):
            raise IdentificationError("The treatment or the instrument has only one value left.")
        return self._with([fit.refit(weights) for fit in self._fits])

    @property
    def state(self) -> FloatArray:
        """The coefficients of all fits, as one vector."""
        return np.concatenate([fit.state for fit in self._fits])

    def restored(self, state: FloatArray) -> Self:
        """Return the first steps of the refit that had this ``state``."""
        parts = np.split(state, np.cumsum([len(fit.state) for fit in self._fits[:-1]]))
        return self._with([fit.restored(x) for fit, x in zip(self._fits, parts, strict=True)])

    def _with(self, fits: list[ConditionalDistribution]) -> Self:
        other = copy.copy(self)
        other._fits = fits
        return other


def potential_cdfs(observed: Observables) -> list[FloatArray]:
    """Return the distribution functions of Y0 and Y1, each as rows by thresholds.

    The instrument may raise take-up at some controls and lower it at others. In each row, an
    arm's own value of the instrument is the one that makes the arm more likely.
    """
    shares = [observed.shares(0), observed.shares(1)]
    compliers = [np.empty_like(observed.cells[0][0]) for _ in range(2)]
    for arm in (0, 1):
        off, on = observed.cells[arm]
        if not _complier_cdfs(shares[arm], off, on, compliers[arm]):
            compliers[arm].sort(axis=1)
    potentials = [np.empty_like(each) for each in compliers]
    for arm, other in ((0, 1), (1, 0)):
        own, others = ((*observed.cells[each], compliers[each]) for each in (arm, other))
        _match_ranks(shares[arm], own, others, potentials[arm])
    return potentials


@compiled
def _complier_cdfs(shares: FloatArray, off: FloatArray, on: FloatArray, out: FloatArray) -> bool:
    """Fill in C_d of (11) or (12), divided by the share of compliers, which cancels in (9).

    ``shares`` is P(D = d | Z = z, x), and ``off`` and ``on`` are F_d0 and F_d1. Returns whether
    each row surely rises; if not, the caller sorts it.
    """
    rising = True
    for row in range(len(out)):
        complier_share = shares[1, row] - shares[0, row]
        # Without compliers nothing links the arms, and equal ranks are taken as the link.
        on_weight, off_weight = (
            (shares[1, row] / complier_share, shares[0, row] / complier_share)
            if complier_share
            else (0.5, -0.5)
        )
        rising &= on_weight == 0 or off_weight == 0
        for place in range(out.shape[1]):
            out[row, place] = on_weight * on[row, place] - off_weight * off[row, place]
    return rising


@compiled
def _match_ranks(
    shares: FloatArray, own: tuple[FloatArray, ...], other: tuple[FloatArray, ...], out: FloatArray
) -> None:
    """Fill in F_d of (9) or (10), interpolating to invert the other arm's C.

    ``own`` holds F_d0, F_d1 and C_d, and ``other`` the same of the other arm.
    """
    count = out.shape[1]
    one = np.uint64(1)
    own_ranks = np.zeros(count)
    other_ranks = np.zeros(count + 2)
    other_cdf = np.zeros(count + 2)
    below = np.zeros(count, dtype=np.uint64)
    other_ranks[-1] = np.inf
    for row in range(len(out)):
        z = int(shares[1, row] >= shares[0, row])
        share = shares[z, row]
        own_cell = own[z]
        other_cell = other[z]
        for place in range(count):
            out[row, place] = share * own_cell[row, place]
        if share == 1:
            continue
        for place in range(count):
            own_ranks[place] = min(own[2][row, place], 1 - EDGE)
            other_ranks[place + 1] = other[2][row, place]
            other_cdf[place + 1] = other_cell[row, place]
        # Merge the two sorted lists without a branch, which the processor could not predict.
        done = passed = np.uint64(0)
        while done < np.uint64(count):
            below[done] = passed
            ahead = np.uint64(other_ranks[passed + one] < own_ranks[done])
            passed = passed + ahead
            done = done + one - ahead
        for place in range(count):
            low = below[place]
            rank = own_ranks[place]
            part = (rank - other_ranks[low]) / (other_ranks[low + one] - other_ranks[low])
            matched = other_cdf[low] + part * (other_cdf[low + one] - other_cdf[low])
            # Those who rank beyond all compliers go with the most extreme complier.
            matched = 0.0 if rank < EDGE else 1.0 if rank == 1 - EDGE else matched
            out[row, place] += (1 - share) * matched


def own_ranks(cdfs: FloatArray, rows: IntArray, gaps: IntArray) -> FloatArray:
    """Return some rows' distribution functions at the thresholds around their own outcomes."""
    return np.column_stack([np.where(gaps > 0, cdfs[rows, gaps - 1], 0.0), cdfs[rows, gaps]])


def share_below(ranks: FloatArray, levels: FloatArray) -> FloatArray:
    """Return the part of each row's range of ranks that lies below each level."""
    low = ranks[:, :1]
    high = ranks[:, 1:]
    shares = (levels - low) / np.maximum(high - low, 1e-12)
    return np.clip(shares, 0, 1, out=shares)
