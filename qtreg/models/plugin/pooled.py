"""The closed form applied once, to ranks, instead of at every row of controls.

Wüthrich (2019) inverts a difference of fitted distributions at each x, whose total is the share of
compliers. With few compliers every error of the fits is large beside that total, and inverting
turns the errors into a bias that averaging over the rows does not remove.

Here H_d(y | x) = P(Y <= y | D = d, x) is fitted in each treatment arm, and the potential
distributions are F_d(y | x) = G_d(H_d(y | x)). The distortions G_0 and G_1 undo selection. They are
the closed form, without controls, for the ranks H_D(Y | X), in rows weighted by 1 / P(Z | X). They
are common to all rows of a stratum, which assumes that selection acts alike on the ranks there.
"""

import copy
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from qtreg._fast.rank_tally import KNOTS, RANKS, add_shares_below, tally_ranks
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.data.rank import dependent_columns
from qtreg.errors import IdentificationError
from qtreg.models.plugin.closed_form import Observables, Specification, potential_cdfs
from qtreg.smoothers.distribution import ConditionalDistribution
from qtreg.smoothers.parametric import IndexScore
from qtreg.smoothers.splines import Term, with_terms

_LEAST_SCORE = 0.01


class Strata(NamedTuple):
    """Groups of rows, between increasing ``cuts`` of the index ``x @ direction``."""

    direction: FloatArray
    cuts: FloatArray

    def of(self, x: FloatArray) -> IntArray:
        """Return each row's stratum."""
        return np.searchsorted(self.cuts, x @ self.direction)


class PooledSteps:
    """The two observed distributions H_d, and their distortions G_d in each stratum.

    ``terms`` join the controls in the fits of H_d.

    Attributes
    ----------
    observed, distortions
        H_d for each arm, and G as arms by strata by ranks.
    balancing
        The rows' weights over P(Z | X).
    sizes, ranked
        The total of those by treatment, instrument and stratum, and the first steps for the ranks,
        with a row for each stratum.
    average
        The potential distributions averaged over the rows, as arms by thresholds.
    """

    def __init__(
        self,
        specification: Specification,
        on: BoolArray,
        score: IndexScore,
        terms: Sequence[Term],
        strata: Strata | None,
    ) -> None:
        self.specification = specification
        self.on = on
        self.score = score
        self.strata = strata or Strata(np.zeros(specification.x.shape[1]), np.zeros(0))
        weights = specification.weights * inverse_scores(score.fitted, on)
        wide = with_terms(specification.x, terms)
        redundant = dependent_columns(wide, wide.T @ wide) if terms else []
        self._terms = terms
        self._kept = [j for j in range(wide.shape[1]) if j not in redundant]
        weighted = replace(specification, x=wide[:, self._kept], weights=weights)
        self.observed = [weighted.fit_cell(specification.treated == d) for d in (0, 1)]
        self._stratum_of = self.strata.of(specification.x)
        self._distort(specification.weights, weights, (o.tiled(weighted.x) for o in self.observed))
        self._tiled = [observed.tiled(weighted.x, for_refits=True) for observed in self.observed]

    def potential(self, x: FloatArray) -> Iterator[tuple[slice, list[FloatArray]]]:
        """Yield both potential distributions at the rows of ``x``, block by block."""
        strata = self.strata.of(x)
        for rows in self.specification.blocks(len(x)):
            regressors = self.regressors(x[rows])
            cdfs = [observed.cdf(regressors) for observed in self.observed]
            for stratum in np.unique(strata[rows]):
                inside = strata[rows] == stratum
                for cdf, distortions in zip(cdfs, self.distortions, strict=True):
                    cdf[inside] = np.interp(cdf[inside], KNOTS, np.append(0, distortions[stratum]))
            yield rows, cdfs

    def refit(self, weights: FloatArray) -> Self:
        """Return the steps under other weights, with the same strata."""
        score = self._score_fit.refit(weights).cdf(self.score.index_model()[0])[:, 0]
        balancing = weights * inverse_scores(score, self.on)
        other = copy.copy(self)
        other.observed = [observed.refit(balancing) for observed in self.observed]
        other._distort(weights, balancing, self._tiled)
        return other

    @property
    def state(self) -> FloatArray:
        """All that ``potential`` needs, as one vector."""
        return np.concatenate([*(each.state for each in self.observed), self.distortions.ravel()])

    def restored(self, state: FloatArray) -> Self:
        """Return the steps of the refit that had this ``state``."""
        *parts, distortions = np.split(state, np.cumsum([len(x.state) for x in self.observed]))
        other = copy.copy(self)
        other.observed = [x.restored(part) for x, part in zip(self.observed, parts, strict=True)]
        other.distortions = distortions.reshape(self.distortions.shape)
        return other

    def regressors(self, x: FloatArray) -> FloatArray:
        """Return the columns of the fits of H_d at some controls."""
        return with_terms(x, self._terms)[:, self._kept] if self._terms else x

    @cached_property
    def _score_fit(self) -> ConditionalDistribution:
        """The score's logit as a distribution regression, whose refits are several times faster."""
        columns = self.score.index_model()[0]
        return replace(self.specification, x=columns, link="logit").fit_probability(self.on, None)

    def _distort(
        self, weights: FloatArray, balancing: FloatArray, tiled: Iterable[FloatArray]
    ) -> None:
        """Estimate G under the ``balancing`` weights, and average G(H) under ``weights``.

        ``tiled`` holds all the rows, as each arm's H reads them.
        """
        specification = self.specification
        self.balancing = balancing
        count = len(self.strata.cuts) + 1
        cell_of = self.on * count + self._stratum_of
        masses = np.zeros((2, 2 * count, len(RANKS)))
        knot_weights = []
        for d, (observed, blocks) in enumerate(zip(self.observed, tiled, strict=True)):
            rows = specification.treated == d
            gaps = np.where(rows, specification.bin_index, -1)
            tally = tally_ranks(observed, blocks, weights, self._stratum_of, count, gaps)
            own_ranks = tally.own_ranks[rows]
            add_shares_below(own_ranks, balancing[rows], cell_of[rows], RANKS, masses[d])
            knot_weights.append(tally.knot_weights)
        by_cell = masses.reshape(2, 2, count, -1)
        self.sizes = sizes = by_cell[..., -1]
        if not (sizes.sum(axis=0).all() and sizes.sum(axis=(1, 2)).all()):
            raise IdentificationError("The treatment or the instrument has only one value left.")
        cells = by_cell / np.where(sizes > 0, sizes, 1.0)[..., None]
        self.ranked = Observables(sizes[1] / sizes.sum(axis=0), [list(arm) for arm in cells])
        self.distortions = np.array(potential_cdfs(self.ranked))
        self.average = np.einsum("dskr,dsr->dk", knot_weights, self.distortions) / weights.sum()


def inverse_scores(score: FloatArray, on: BoolArray) -> FloatArray:
    """Return one over the probability of each row's own value of the instrument, within bounds."""
    return 1 / np.maximum(np.where(on, score, 1 - score), _LEAST_SCORE)


def inverse_score_slopes(score: FloatArray, on: BoolArray) -> FloatArray:
    """Return the derivative of the log of ``inverse_scores`` in the score."""
    is_free = np.where(on, score, 1 - score) > _LEAST_SCORE
    return np.where(on, -1.0, 1.0) * is_free * inverse_scores(score, on)
