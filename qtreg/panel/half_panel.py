"""The half-panel jackknife of Dhaene and Jochmans (2015).

Fixed effects bias the slopes by about B / T with T rows a group, and so by 2 B / T in half of each
group. The corrected estimate is therefore

    2 b - (the mean of the estimates on the halves),

and its influence is the same combination of theirs. Random halves keep each group's dependence over
time, and so the bias from it; an early and a late half double that too. Several splits are
averaged, which takes out much of their noise. With thirds, the correction is half the difference.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from qtreg._notes import Advice, Cure, Finding, Findings, Note, check
from qtreg._options import list_names, list_quantiles
from qtreg._progress import counted
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.data.design import Design
from qtreg.errors import ConvergenceWarning, IdentificationError
from qtreg.inference.case import Case
from qtreg.inference.clusters import MANY_CLUSTERS, Clusters
from qtreg.inference.density import Density
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.inference.estimate import Estimate, PanelBias
from qtreg.inference.influence import Influence
from qtreg.inference.reliability import Reliability
from qtreg.inference.uncertainty import standard_errors
from qtreg.panel.serial import is_significant
from qtreg.panel.splits import RANDOM_SPLITS, SplitPanel, at_random, in_time

E = TypeVar("E", bound=Estimate)
Fitter = Callable[[Design, Dependence], E]


# The share of a bias that the jackknife may leave, where half a group reveals the quantile.
_LEFT_OVER = 0.2
# By simulation, a split in time leaves about these shares of what ``serial`` measures.
_LEFT_OF_FEEDBACK = 0.12
_LEFT_OF_PERSISTENCE = 0.6
# Halves of under three periods leave as much of either.
_FEW_PERIODS = 6


class Half(NamedTuple):
    """The estimate on a split, its rows, and the places in it of the terms to correct."""

    rows: IntArray
    estimate: Estimate
    places: list[int]


class HalfPanelEstimate(Estimate, Generic[E]):
    """An estimate, corrected by the same ``estimator`` on halves of its design's groups.

    Attributes
    ----------
    uncorrected
        The estimate on the whole panel.
    """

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
        self._units = design.effects.codes[0 if design.time is None else design.time.unit]
        splits, parts, self._unsplit = at_random(design) if design.time is None else in_time(design)
        self._gain = 1 / (parts - 1)
        how = {2: "halves in time", 3: "thirds in time"}[parts]
        how = f"{RANDOM_SPLITS} splits" if design.time is None else how
        self.header: tuple[tuple[str, str], ...] = (("Bias correction", f"jackknife, {how}"),)

        kept = [term for term in self.terms if all(term in split.terms for split in splits)]
        self._places = [self.terms.index(term) for term in kept]
        self._halves = [
            _fit_half(estimator, split, dependence, kept) for split in counted(splits, "split")
        ]
        # A half that found no root is left out at that quantile.
        solved = np.array([half.estimate.converged for half in self._halves])
        self._shares = solved / np.maximum(solved.sum(axis=0), 1)
        enough = solved.mean(axis=0) > 0.5
        self.params = self._corrected(whole.params, [h.estimate.params for h in self._halves])
        self.params[:, ~solved.any(axis=0)] = np.nan
        self.converged = whole.converged & enough
        self.notes = (*whole.notes, *unsolved_halves(self.quantiles[whole.converged & ~enough]))
        if others := [term for term in self.terms if term not in kept]:
            text = (
                f"Not corrected, since the split in time cannot identify them: "
                f"{list_names(others)}."
            )
            self.notes += (Note(text),)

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

    def reliability(self, dependence: Dependence, density: Density | None = None) -> Reliability:
        """Return the whole panel's figures, under the dependence that the variance allows for."""
        if density is not None and dependence.is_independent:
            dependence = self._groups
        return self.uncorrected.reliability(dependence, density)

    def incidental(self) -> BoolArray:
        """Flag the whole panel's incidental terms."""
        return self.uncorrected.incidental()

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the uncorrected estimate."""
        return self.uncorrected.check_identification(case)

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Check the uncorrected estimate."""
        return self.uncorrected.check_inference(case)

    def panel_bias(self) -> PanelBias | None:
        """Return what the jackknife may leave of the bias."""
        if (bias := self.uncorrected.panel_bias()) is None:
            return None
        share = np.where(bias.is_hidden(0.5), 1.0, bias.left_over or _LEFT_OVER)
        left = share * bias.biases
        if (serial := bias.serial) is not None:
            feedback, persistence = serial.feedback, serial.persistence
            shares_left = _LEFT_OF_FEEDBACK, _LEFT_OF_PERSISTENCE
            if self.design.time is None:
                shares_left = 1.0, 1.0
            elif serial.periods < _FEW_PERIODS:
                shares_left = _LEFT_OF_PERSISTENCE, _LEFT_OF_PERSISTENCE
            left += (shares_left[0] - share) * feedback + (shares_left[1] - share) * persistence
        shares = np.ones((len(self.terms), 1))
        shares[self._places] = self._unsplit
        shares = shares[bias.places]
        return bias._replace(biases=shares * bias.biases + (1 - shares) * left, is_corrected=True)

    def found_bias(self) -> FloatArray:
        """Return the bias that the splits find, where it is more than their noise, or else zero."""
        biases = self.uncorrected.params - self.params
        moves = self.influence(Density()) - self.uncorrected.influence(Density())
        errors = standard_errors(moves, self._clusters())
        ratios = np.nan_to_num(biases / np.where(errors > 0, errors, np.inf))
        return np.where(is_significant(ratios, int(self._units.max()) + 1), biases, 0.0)

    def _corrected(self, whole: FloatArray, halves: list[FloatArray]) -> FloatArray:
        shares = self._shares[:, None]
        own = [params[half.places] for half, params in zip(self._halves, halves, strict=True)]
        mean = (shares * np.where(shares > 0, own, 0.0)).sum(axis=0)
        corrected = whole.copy()
        corrected[self._places] = (1 + self._gain) * whole[self._places] - self._gain * mean
        return corrected

    def _influence(self, of: Callable[[Estimate], Influence]) -> Influence:
        width, count = self.params.shape
        loadings = np.repeat(np.eye(width)[:, :, None], count, axis=2)
        loadings[self._places] *= 1 + self._gain
        influence = of(self.uncorrected).combined(loadings)
        for half, shares in zip(self._halves, self._shares, strict=True):
            loadings = np.zeros((width, len(half.estimate.terms), count))
            loadings[self._places, half.places] = -self._gain * shares
            influence += of(half.estimate).combined(loadings).among(half.rows, self.design.nobs)
        influence.groups = self._groups
        return influence

    @cached_property
    def _groups(self) -> Dependence:
        """A half's rows carry noise that cancels in their unit, so many units serve as clusters."""
        return self._clusters() if self._units.max() + 1 >= MANY_CLUSTERS else INDEPENDENT

    def _clusters(self) -> Clusters:
        return Clusters(pd.Series(self._units), "groups")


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


def _fit_half(
    estimator: Fitter[E], split: SplitPanel, dependence: Dependence, terms: list[str]
) -> Half:
    try:
        estimate = estimator(split.design, dependence.restricted(split.rows))
    except IdentificationError:
        raise IdentificationError(
            "The jackknife fits half of each group, and there some term no longer varies within "
            "the groups. Drop terms that vary in few rows, or leave out bias_correction."
        ) from None
    return Half(np.flatnonzero(split.rows), estimate, list(map(estimate.terms.index, terms)))
