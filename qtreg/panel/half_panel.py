"""The half-panel jackknife of Dhaene and Jochmans (2015).

Fixed effects bias the slopes by about B / T with T rows a group, and so by 2 B / T in half of each
group. The corrected estimate is therefore

    2 b - (the mean of the estimates on the halves),

and its influence is the same combination of theirs. Groups are split at random, by keys that owe
nothing to the order of the rows. Several splits are averaged, which takes out most of their noise.
"""

from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from qtreg._notes import Advice, Cure, Finding, Findings, Note, check
from qtreg._options import list_quantiles
from qtreg._progress import counted
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.data.design import Design
from qtreg.errors import ConvergenceWarning, IdentificationError
from qtreg.inference.case import Case
from qtreg.inference.clusters import MANY_CLUSTERS, Clusters
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate, PanelBias
from qtreg.inference.influence import Influence
from qtreg.matrix.effects import FixedEffects, scrambled

SPLITS = 4
E = TypeVar("E", bound=Estimate)
Fitter = Callable[[Design, Dependence], E]


class Half(NamedTuple):
    """Half of each group's rows, and the estimate on them."""

    rows: IntArray
    estimate: Estimate


class HalfPanelEstimate(Estimate, Generic[E]):
    """An estimate, corrected by the same ``estimator`` on halves of its design's groups.

    Attributes
    ----------
    uncorrected
        The estimate on the whole panel.
    """

    header: tuple[tuple[str, str], ...] = (("Bias correction", f"jackknife, {SPLITS} splits"),)

    def __init__(
        self, estimator: Fitter[E], design: Design, dependence: Dependence, whole: E
    ) -> None:
        assert design.effects is not None
        self.design = design
        self.uncorrected = whole
        self.terms = whole.terms
        self.quantiles = whole.quantiles
        self.weights = whole.weights
        self.robust_set = whole.robust_set
        self._halves: list[Half] = []
        for split in counted(range(SPLITS), "split"):
            first = _first_half(design.effects, split)
            self._halves += [_fit_half(estimator, design, dependence, on) for on in (first, ~first)]

        # A half that found no root is left out at that quantile.
        solved = np.array([half.estimate.converged for half in self._halves])
        self._shares = solved / np.maximum(solved.sum(axis=0), 1)
        enough = solved.sum(axis=0) > SPLITS
        self.params = self._corrected(whole.params, [h.estimate.params for h in self._halves])
        self.params[:, ~solved.any(axis=0)] = np.nan
        self.converged = whole.converged & enough
        self.notes = (*whole.notes, *unsolved_halves(self.quantiles[whole.converged & ~enough]))

    def refit(self, weights: FloatArray) -> FloatArray:
        """Refit the whole and the same halves."""
        halves = [half.estimate.refit(weights[half.rows]) for half in self._halves]
        return self._corrected(self.uncorrected.refit(weights), halves)

    def influence(self, density: Density) -> Influence:
        """Combine the influences, which holds the variance that the correction adds."""
        return self._influence(lambda estimate: estimate.influence(density))

    def iid_influence(self, density: Density) -> Influence | None:
        """Combine the simpler influences, or the robust ones where there are none."""
        return self._influence(lambda each: each.iid_influence(density) or each.influence(density))

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the uncorrected estimate."""
        return self.uncorrected.check_identification(case)

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Check the uncorrected estimate."""
        return self.uncorrected.check_inference(case)

    def panel_bias(self) -> PanelBias | None:
        """Return the bias that the jackknife set out to remove."""
        bias = self.uncorrected.panel_bias()
        return bias and bias._replace(is_corrected=True)

    def _corrected(self, whole: FloatArray, halves: list[FloatArray]) -> FloatArray:
        shares = self._shares[:, None]
        return 2 * whole - (shares * np.where(shares > 0, halves, 0.0)).sum(axis=0)

    def _influence(self, of: Callable[[Estimate], Influence]) -> Influence:
        influence = 2 * of(self.uncorrected)
        for half, shares in zip(self._halves, self._shares, strict=True):
            influence += (-shares * of(half.estimate)).among(half.rows, self.design.nobs)
        effects = self.design.effects
        assert effects is not None
        # A half's rows carry noise that cancels in their group, so many groups serve as clusters.
        if effects.counts[0] >= MANY_CLUSTERS:
            influence.groups = Clusters(pd.Series(effects.groups), "groups")
        return influence


def uncorrected(estimate: E) -> E:
    """Return any estimate as it was before a half-panel correction."""
    return getattr(estimate, "uncorrected", estimate)


@check(ConvergenceWarning)
def unsolved_halves(quantiles: FloatArray) -> Findings:
    """The whole panel has an estimate at some quantiles, but many of its halves have none."""
    if len(quantiles):
        yield Finding(
            f"Not converged at {list_quantiles(quantiles)}: many of the jackknife's half-panels "
            "have no solution.",
            Advice(
                "Leave out {cures}.", Cure("bias_correction", options={"bias_correction": None})
            ),
        )


def _first_half(effects: FixedEffects, split: int) -> BoolArray:
    """Flag half of each group's rows. Chance decides where an odd one goes."""
    keys = scrambled(effects.keys, split)
    order, bounds = effects.grouped(np.argsort(keys))
    sizes = np.diff(bounds)
    counts = (sizes + (keys[order[bounds[:-1]]] % 2).astype(np.intp)) // 2
    flags = np.empty(effects.size, dtype=bool)
    flags[order] = np.arange(effects.size) < np.repeat(bounds[:-1] + counts, sizes)
    return flags


def _fit_half(
    estimator: Fitter[E], design: Design, dependence: Dependence, flags: BoolArray
) -> Half:
    rows = np.flatnonzero(flags)
    try:
        return Half(rows, estimator(design.subset(rows), dependence.restricted(flags)))
    except IdentificationError:
        raise IdentificationError(
            "The jackknife fits half of each group, and there some term no longer varies within "
            "the groups. Drop terms that vary in few rows, or leave out bias_correction."
        ) from None
