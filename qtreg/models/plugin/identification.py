"""Checks of assumption 2 in Wüthrich (2019): overlap, full rank, and the first stage it implies."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from qtreg._notes import Note
from qtreg._options import count_of, list_names
from qtreg._typing import FloatArray
from qtreg._weighted import effective_count
from qtreg.checks.instruments import ComplierShare, few_compliers
from qtreg.checks.sizes import Arms, binary_labels, measure_arms
from qtreg.data.design import Design
from qtreg.errors import IdentificationWarning
from qtreg.inference.case import Case
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.models.plugin.first_steps import CELLS, FirstSteps, inverse_scores
from qtreg.models.plugin.full_rank import FullRankCheck
from qtreg.models.shared.compliers.sample import check_compliers
from qtreg.smoothers.splines import SplineScore

_NO_OVERLAP = 0.005
_NO_COMPLIERS = 0.01
_MANY_ROWS = 0.05
_ROWS_PER_COLUMN = 5


class Assumptions:
    """Whether the data identify the closed form.

    Attributes
    ----------
    score
        The instrument's propensity score.
    contrast
        The sampling weights times (Z - p) / (p (1 - p)), over their total.
    share
        The instrument's average effect on take-up.
    full_rank
        The check of assumption 2.4, to which the point fit adds each block of rows.
    """

    def __init__(self, design: Design, cells: FirstSteps, dependence: Dependence) -> None:
        self._design = design
        self._cells = cells
        self._specification = specification = cells.specification
        x = specification.x
        weights = specification.weights
        on = cells.on
        self._weights = weights / weights.sum()
        self.score = SplineScore(x, on.astype(float), weights, dependence.codes)
        self.contrast = self._weights * inverse_scores(self.score.fitted, on) * (2 * on - 1)

        take_up = cells.take_up(x)
        self._first_stage = take_up[1] - take_up[0]
        self.share = round(float(self._weights @ self._first_stage), 7)
        self._names = design.instrument_names[0], design.roles.endogenous[0]
        check_compliers(*self._names, self.share)
        residuals = specification.treated - np.where(on, take_up[1], take_up[0])
        self._share_scores = (
            self._weights * (self._first_stage - self.share) + self.contrast * residuals
        )

        self.full_rank = FullRankCheck(design, specification, self.contrast, self._first_stage)

    def strength(self, dependence: Dependence) -> float:
        """Return the first stage's F statistic."""
        return (self.share / max(dependence.standard_error(self._share_scores), 1e-12)) ** 2

    def is_weak(self, dependence: Dependence) -> bool:
        """Whether the instrument is weak, which explains any other sign of trouble."""
        return self._complier_share(dependence).is_weak

    def check(self, case: Case, pooled: bool) -> Iterator[Note]:
        """Check them, once every row has been added to ``full_rank``."""
        dependence = case.dependence
        yield from few_compliers(case, self._complier_share(dependence))
        if not self.is_weak(dependence):
            yield from self._no_complier_notes(
                self._pooled_first_stage if pooled else self._first_stage
            )
        if self.share < 0:
            yield Note("The instrument lowers take-up, so its two values swap roles.")
        # The pooled form weights by the score, while the cells extrapolate along a linear index.
        cells = self._cells
        score = self.score.fitted if pooled else _assignment(cells, cells.specification.x)
        yield from _overlap_notes(score, self._weights)
        if not pooled:
            yield from _cell_notes(self._design, self._cells)
        yield from self.full_rank.notes(dependence)

    def arms(self, dependence: Dependence, quantiles: FloatArray | None) -> Iterator[Arms]:
        """Yield the rows by treatment and by instrument, and the compliers by treatment."""
        treated = self._specification.treated
        labels = "untreated rows", "treated rows"
        yield measure_arms(labels, treated, self._weights, dependence)
        labels = binary_labels(self._names[0])
        yield measure_arms(labels, self._cells.on, np.abs(self.contrast), dependence)
        if quantiles is not None:
            signed = self.contrast * (2 * treated - 1) * np.sign(self.share)
            labels = "untreated compliers", "treated compliers"
            yield measure_arms(labels, treated, signed, INDEPENDENT)

    def effective_compliers(self, arm: int) -> int:
        """Return about how many rows the compliers of one treatment arm are worth."""
        signed = self.contrast[self._specification.treated == arm] * (2 * arm - 1)
        return round(effective_count(signed * np.sign(self.share)))

    def at(self, x: FloatArray, terms: list[str]) -> tuple[Note, ...]:
        """Warn of chosen controls at which the data say little about the effect."""
        return _extrapolation_notes(self._cells, x, terms)

    def _complier_share(self, dependence: Dependence) -> ComplierShare:
        return ComplierShare(
            *self._names, self.share, dependence.standard_error(self._share_scores)
        )

    @cached_property
    def _pooled_first_stage(self) -> FloatArray:
        """The instrument's effects on take-up under common slopes, which have less noise."""
        specification = self._specification
        size = len(self._weights)
        both = replace(specification, x=np.column_stack([specification.x, self._cells.on]))
        fit = both.fit_probability(specification.treated, None)
        off, on = (fit.cdf(np.column_stack([specification.x, np.full(size, z)])) for z in (0, 1))
        return (on - off)[:, 0]

    def _no_complier_notes(self, first_stage: FloatArray) -> Iterator[Note]:
        if (
            unmoved := self._weights @ (np.sign(self.share) * first_stage < _NO_COMPLIERS)
        ) > _MANY_ROWS:
            text = (
                f"For {unmoved:.0%} of rows the instrument barely moves the treatment, or moves it "
                "the other way. Where it does not move it, effects are not identified; leave "
                "those rows out, or use LocalQTE, which concerns the compliers alone."
            )
            yield Note(text, IdentificationWarning)


def _extrapolation_notes(steps: FirstSteps, x: FloatArray, terms: list[str]) -> tuple[Note, ...]:
    fitted = steps.specification.x
    score = _assignment(steps, x)
    slack = 1e-9 * np.abs(fitted).max(axis=0)
    outside = (x < fitted.min(axis=0) - slack) | (x > fitted.max(axis=0) + slack)
    reasons = {
        "a control lies outside its range in the data": outside.any(axis=1),
        "the controls all but fix the instrument": np.minimum(score, 1 - score) < _NO_OVERLAP,
        "the instrument barely moves the treatment": np.ptp(steps.take_up(x), axis=0)
        < _NO_COMPLIERS,
    }
    return tuple(
        Note(
            f"For {list_names(np.compress(rows, terms).tolist())} {reason}, so the effect is "
            "extrapolated. Choose controls nearer the bulk of the data.",
            IdentificationWarning,
        )
        for reason, rows in reasons.items()
        if rows.any()
    )


def _assignment(steps: FirstSteps, x: FloatArray) -> FloatArray:
    """Return P(Z = 1 | x), by a logit whatever the link, since a linear fit strays to 0 and 1."""
    return replace(steps.specification, link="logit").fit_probability(steps.on, None).cdf(x)[:, 0]


def _overlap_notes(score: FloatArray, weights: FloatArray) -> list[Note]:
    share = weights @ (np.minimum(score, 1 - score) < _NO_OVERLAP)
    if share <= _MANY_ROWS / 5:
        return []
    text = (
        f"The controls all but fix the instrument for {share:.1%} of rows, so effects there are "
        "extrapolated. Leave those rows out, or merge rare categories."
    )
    return [Note(text, IdentificationWarning)]


def _cell_notes(design: Design, steps: FirstSteps) -> list[Note]:
    notes = []
    width = steps.specification.x.shape[1]
    for d, z in CELLS:
        if 0 < (count := int(steps.rows(d, z).sum())) < _ROWS_PER_COLUMN * width:
            text = (
                f"The cell with {design.roles.endogenous[0]} = {d} and the instrument "
                f"{('off', 'on')[z]} has {count_of(count, 'row')} for "
                f"{count_of(width, 'coefficient')}, so its distribution is poorly estimated."
            )
            # A thin cell does harm in proportion to its share of that side of the instrument.
            matters = count > 2 * _MANY_ROWS * np.sum(steps.on == z)
            notes.append(Note(text, IdentificationWarning if matters else None))
    return notes
