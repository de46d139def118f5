"""Which form of the estimator the data can bear: row by row, pooled, or pooled in strata."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from qtreg._notes import Note
from qtreg._typing import FloatArray
from qtreg._weighted import weighted_quantiles
from qtreg.data.design import Design
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.models.plugin.closed_form import FirstSteps, Specification, share_below
from qtreg.models.plugin.fits import Fits
from qtreg.models.plugin.identification import Assumptions
from qtreg.models.plugin.pooled import PooledSteps, Strata
from qtreg.models.plugin.splits import Split, binary_design
from qtreg.smoothers.base import varying_columns
from qtreg.smoothers.curvature import bounded
from qtreg.smoothers.splines import chosen_under_clusters, outcome_fit
from qtreg.solvers.orthonormal import least_squares

METHODS = ("auto", "rowwise", "pooled")

# Sound fits have improper complier distributions in a few rows in a hundred, biased ones in most.
_MANY_IMPROPER = 0.15
_CHECKED_RANKS = np.array([0.2, 0.5, 0.8])
# The statistic is about the bias in standard errors, with a noise of a half. Pooling costs little,
# so it takes less evidence than a warning, and least where the instrument is known to be nonlinear.
_MISFIT_TO_POOL = 1.5
_MISFIT_WITH_CURVATURE = 1.0
_STRATA_LEVEL = 0.01
_F_IN_A_STRATUM = 50
_MOST_STRATA = 8


class ChosenFit:
    """The estimator with one binary instrument, in the form that suits the data.

    Attributes
    ----------
    cells
        The paper's first steps, which the checks use whichever form is fitted.
    fits
        The form that gives the estimates.
    notes
        Why that form was chosen.
    varying
        The columns of the controls that are not constant.
    """

    def __init__(
        self, design: Design, specification: Specification, method: str, dependence: Dependence
    ) -> None:
        self.design = design
        self.specification = specification
        self._method = method
        self._dependence = dependence
        self.cells = FirstSteps(specification, design.instruments[:, 0] == 1)
        self.assumptions = Assumptions(design, self.cells, dependence)
        self.fits = Fits(self.cells, self.assumptions.full_rank.add_block)
        self.notes: list[Note] = []
        self.varying = varying_columns(specification.x)
        # Without controls the two forms are the same estimator.
        fault = None
        self._held_back = self.assumptions.score.held_back and method != "rowwise"
        if self.varying and method == "auto":
            fault = self.rowwise_fault(dependence, _MISFIT_TO_POOL)
            if fault is None and dependence.dimensions:
                self._held_back |= self.rowwise_fault(INDEPENDENT, _MISFIT_TO_POOL) is not None
        if fault is not None:
            text = f"The closed form is pooled over the rows, since row by row {fault}."
            self.notes.append(Note(text))
        if fault is not None or method == "pooled":
            self._pool()
        if self._held_back:
            self.notes.append(chosen_under_clusters("the form and its first steps"))

    @property
    def is_pooled(self) -> bool:
        """Whether the estimates come from the pooled form."""
        return isinstance(self.fits.point.steps, PooledSteps)

    def with_split(self, split: Split) -> "ChosenFit":
        """Return the fit with another binary instrument."""
        design = replace(binary_design(self.design, split), instrument_names=(split.rule,))
        return ChosenFit(design, self.specification, self._method, self._dependence)

    def exogenous(self) -> "ChosenFit":
        """Return the fit with the treatment as its own instrument."""
        return self.with_split(Split(self.specification.treated, self.design.roles.endogenous[0]))

    def tail_strength(self, quantiles: FloatArray) -> FloatArray:
        """Return the instrument's F statistic among the rows that rank beyond each quantile."""
        ranks = self.fits.ranks.mean(axis=1)
        treated = self.specification.treated
        statistics = np.zeros(len(quantiles))
        for column, q in enumerate(quantiles):
            beyond = (ranks > q) if q > 0.5 else (ranks < q)
            contrast = self.assumptions.contrast[beyond]
            taken = treated[beyond]
            if taken.any() and not taken.all():
                parts = contrast * (taken - np.average(taken, weights=np.abs(contrast)))
                statistics[column] = parts.sum() ** 2 / (len(parts) * parts.var() or 1e-300)
        return statistics

    def rowwise_fault(self, dependence: Dependence, limit: float) -> str | None:
        """Say what is wrong with the paper's form, if anything. ``limit`` is for a z statistic."""
        if (improper := self.assumptions.full_rank.improper_share) > _MANY_IMPROPER:
            return (
                f"the compliers' distributions are too noisy, and leave [0, 1] for {improper:.0%} "
                "of rows"
            )
        # The model says that ranks are independent of the instrument, given the controls.
        worst = max(
            abs(self.assumptions.statistic(below, dependence))
            for below in share_below(self.fits.ranks, _CHECKED_RANKS).T
        )
        if worst > (_MISFIT_WITH_CURVATURE if self.assumptions.score.terms else limit):
            return f"the fitted ranks still depend on the instrument (z = {worst:.1f})"
        return None

    def _pool(self) -> None:
        """Pool all rows, and then in strata if selection differs along some control."""
        specification = self.specification
        on = self.cells.on
        score = self.assumptions.score
        terms = score.terms
        if terms:
            # The outcome's model follows the score's flexibility.
            groups = self._dependence.codes
            fit = outcome_fit(specification.x, specification.y, specification.weights, groups)
            terms += fit.terms
            self._held_back |= fit.held_back
        self.fits = Fits(PooledSteps(specification, on, score, terms, None))
        if not self.varying:
            return
        count, direction, label = self._strata_wanted(self._dependence)
        if self._dependence.dimensions:
            other_count, _, other_label = self._strata_wanted(INDEPENDENT)
            self._held_back |= count != other_count or (count > 1 and label != other_label)
        if count < 2:
            return
        index = specification.x @ direction
        cuts = _cuts_between_values(index, specification.weights, count)
        strata = Strata(direction, cuts)
        if np.bincount(2 * strata.of(specification.x) + on, minlength=2 * len(cuts) + 2).all():
            self.fits = Fits(PooledSteps(specification, on, score, terms, strata))
            text = f"Selection varies with {label}, so it is pooled in {len(cuts) + 1} strata."
            self.notes.append(Note(text))

    def _strata_wanted(self, dependence: Dependence) -> tuple[int, FloatArray, str]:
        """Return how many strata the data ask for and can bear, and along what."""
        statistic, direction, label = self.most_uneven(dependence)
        count = int(min(self.assumptions.strength(dependence) / _F_IN_A_STRATUM, _MOST_STRATA))
        return max(count, 1) if statistic >= self.critical_unevenness else 1, direction, label

    def most_uneven(self, dependence: Dependence) -> tuple[float, FloatArray, str]:
        """Find the control, or index of take-up, along which the instrument most moves ranks."""
        x = self.specification.x
        weights = self.specification.weights
        treated = self.specification.treated[:, None].astype(float)
        take_up = least_squares(np.column_stack([x, self.cells.on]), treated, weights)[:-1, 0]
        names = self.design.roles.controls
        directions = [(np.eye(x.shape[1])[j], repr(names[j])) for j in self.varying]
        ranks = self.fits.ranks.mean(axis=1) - 0.5
        found = []
        for direction, label in [*directions, (take_up, "the chance of treatment")]:
            index = x @ direction
            index = index - np.average(index, weights=weights)
            products = ranks * bounded(index / (index.std() or 1.0))
            statistic = self.assumptions.statistic(products, dependence)
            found.append((round(abs(statistic), 6), direction, label))
        return max(found, key=lambda each: each[0])

    @property
    def critical_unevenness(self) -> float:
        """The critical value of the statistic of ``most_uneven``."""
        return float(-ndtri(_STRATA_LEVEL / 2 / (len(self.varying) + 1)))


def _cuts_between_values(index: FloatArray, weights: FloatArray, count: int) -> FloatArray:
    """Cut an index into at most so many equal parts, never at a value that rounding could move."""
    values = np.unique(index.round(10))
    wanted = weighted_quantiles(index, weights, np.arange(1, count) / count)
    above = np.searchsorted(values, wanted.round(10), side="right").clip(1, len(values) - 1)
    return np.unique((values[above - 1] + values[above]) / 2)
