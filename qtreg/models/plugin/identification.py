"""What the data say of assumption 2 in Wüthrich (2019): overlap, a first stage, and full rank.

By the proof of the paper's lemma 1, the full-rank condition makes both complier distributions, (5)
and (6), strictly monotone. At a single row of controls their estimates are too noisy to judge, so
they are averaged: over all rows, and over those above and below the mean of each control.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qtreg._rows import row_blocks
from qtreg._typing import FloatArray
from qtreg._weighted import effective_count
from qtreg.checks.instruments import ComplierShare
from qtreg.data.design import Design
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.models.plugin.closed_form import FirstSteps, Observables, Specification
from qtreg.models.plugin.pooled import inverse_scores
from qtreg.models.shared.compliers.sample import check_compliers
from qtreg.smoothers.base import varying_columns
from qtreg.smoothers.curvature import design_effect
from qtreg.smoothers.splines import SplineScore

_KNOTS = 20
# A fall must be large beside the compliers, and beyond what the search over many ranges finds.
_LARGE_FALL = 0.1
_SIGNIFICANT = 4.0
# A complier distribution this far outside [0, 1] counts as improper.
_STRAY = 0.05


class Assumptions:
    """The propensity score and the first stage, on which identification rests.

    Attributes
    ----------
    score
        The instrument's propensity score.
    contrast
        The sampling weights times (Z - p) / (p (1 - p)), over their total.
    first_stage, share
        The instrument's effect on take-up at each row, and on average.
    full_rank
        The check of assumption 2.4, to which the point fit adds each block of rows.
    """

    def __init__(self, design: Design, cells: FirstSteps, dependence: Dependence) -> None:
        self._cells = cells
        self._specification = specification = cells.specification
        x = specification.x
        weights = specification.weights
        on = cells.on
        self._weights = weights / weights.sum()
        self.score = SplineScore(x, on.astype(float), weights, dependence.codes)
        self.contrast = self._weights * inverse_scores(self.score.fitted, on) * (2 * on - 1)

        take_up = cells.take_up(x)
        self.first_stage = take_up[1] - take_up[0]
        self.share = round(float(self._weights @ self.first_stage), 7)
        self._names = design.instrument_names[0], design.roles.endogenous[0]
        check_compliers(*self._names, self.share)
        residuals = specification.treated - np.where(on, take_up[1], take_up[0])
        self._share_scores = (
            self._weights * (self.first_stage - self.share) + self.contrast * residuals
        )

        self.full_rank = FullRank(design, specification, self.contrast, self.first_stage)

    def strength(self, dependence: Dependence) -> float:
        """Return the first stage's F statistic."""
        return (self.share / max(dependence.standard_error(self._share_scores), 1e-12)) ** 2

    def effective_compliers(self, arm: int) -> int:
        """Return about how many rows the compliers of one treatment arm are worth."""
        signed = self.contrast[self._specification.treated == arm] * (2 * arm - 1)
        return round(effective_count(signed * np.sign(self.share)))

    def compliers(self, dependence: Dependence) -> ComplierShare:
        """Return ``share`` with its standard error."""
        error = dependence.standard_error(self._share_scores)
        return ComplierShare(*self._names, self.share, error)

    def statistic(self, values: FloatArray, dependence: Dependence) -> float:
        """Return the z statistic of the instrument's effect on the mean of some values."""
        parts = self.contrast * (values - np.average(values, weights=self._specification.weights))
        inflation = design_effect(parts - parts.mean(), dependence.codes)
        return float(parts.sum() / (np.sqrt(inflation * (parts @ parts)) or 1.0))

    def assignment(self, x: FloatArray) -> FloatArray:
        """Return P(Z = 1 | x), by a logit whatever the link: a linear fit strays to 0 and 1."""
        logit = replace(self._specification, link="logit")
        return logit.fit_probability(self._cells.on, None).cdf(x)[:, 0]

    @cached_property
    def pooled_first_stage(self) -> FloatArray:
        """The instrument's effects on take-up under common slopes, which have less noise."""
        x = self._specification.x
        both = replace(self._specification, x=np.column_stack([x, self._cells.on]))
        fit = both.fit_probability(self._specification.treated, None)
        off, on = (fit.cdf(np.column_stack([x, np.full(len(x), z)])) for z in (0, 1))
        return (on - off)[:, 0]


class Fall(NamedTuple):
    """Where one complier distribution falls most surely; see ``PlugInIVQRResults.rank_check``."""

    fall: float
    statistic: float
    lower: float
    upper: float
    among: str
    violated: bool


class FullRank:
    """Averages the complier distributions while the point fit passes over the rows.

    Parameters
    ----------
    contrast
        The sampling weights times (Z - p) / (p (1 - p)), over their total.
    first_stage
        The instrument's effect on take-up at each row.

    Attributes
    ----------
    improper_share
        The share of rows whose own complier distributions stray well outside [0, 1].
    """

    def __init__(
        self,
        design: Design,
        specification: Specification,
        contrast: FloatArray,
        first_stage: FloatArray,
    ) -> None:
        self._specification = specification
        self._signed = contrast * np.where(first_stage >= 0, 1, -1)
        x = specification.x
        shares = specification.weights / specification.weights.sum()
        self._varying = varying_columns(x)
        self._means = (shares @ x)[self._varying]
        self._labels = ["all rows"] + [
            f"rows with {design.roles.controls[column]!r} {side} its mean"
            for side in ("above", "at most")
            for column in self._varying
        ]
        last = len(specification.thresholds) - 1
        cumulated = np.cumsum(np.bincount(specification.bin_index, shares))
        inner = np.searchsorted(cumulated, np.arange(1, _KNOTS) / _KNOTS - 1e-10)
        self._knots = np.union1d(inner, last)
        # By arm, then the instrument's value that favours the arm or not, stratum and knot.
        self._masses = np.zeros((2, 2, len(self._labels), len(self._knots)))
        self.improper_share = 0.0

    def add_block(self, x: FloatArray, weights: FloatArray, observed: Observables) -> None:
        """Add a block of rows to the averages."""
        strata = self._strata(x) * weights
        raised = (observed.take_up[1] >= observed.take_up[0])[:, None]
        compliers = np.abs(observed.take_up[1] - observed.take_up[0])[:, None]
        improper = np.zeros(len(x), dtype=bool)
        for arm, cells in enumerate(observed.cells):
            shares = observed.shares(arm)
            off, on = (cells[z][:, self._knots] * shares[z, :, None] for z in (0, 1))
            own = np.where(raised == arm, on, off)
            other = np.where(raised == arm, off, on)
            self._masses[arm, 0] += strata @ own
            self._masses[arm, 1] += strata @ other
            from_middle = np.abs(own - other - compliers / 2)
            improper |= (from_middle > (0.5 + _STRAY) * compliers + 1e-6).any(axis=1)
        self.improper_share += float(weights @ improper)

    def falls(self, dependence: Dependence) -> list[Fall]:
        """Return the worst fall of each complier distribution."""
        noise = self._noise(np.abs(self._signed))
        return [self._worst_fall(arm, noise, dependence) for arm in (0, 1)]

    def _strata(self, x: FloatArray) -> FloatArray:
        above = (x[:, self._varying] > self._means).T
        return np.concatenate([np.ones((1, len(x))), above, ~above])

    def _noise(self, weights: FloatArray) -> FloatArray:
        """Return the variance of each stratum's contrast, per unit of mass on its two sides."""
        x = self._specification.x
        sums = np.zeros((len(self._labels), 2))
        for rows in row_blocks(len(x), len(self._labels), in_cache=False):
            sums += self._strata(x[rows]) @ np.column_stack([weights[rows] ** 2, weights[rows]])
        return sums[:, 0] / np.maximum(sums[:, 1], 1e-300)

    def _worst_fall(self, arm: int, noise: FloatArray, dependence: Dependence) -> Fall:
        """Find the range and stratum in which a complier distribution falls most surely."""
        specification = self._specification
        own, other = np.pad(self._masses[arm], ((0, 0), (0, 0), (1, 0)))
        compliers = np.maximum(own[:, -1] - other[:, -1], 1e-300)
        low, high = np.triu_indices(len(self._knots) + 1, 1)
        own = own[:, high] - own[:, low]
        other = other[:, high] - other[:, low]
        errors = np.sqrt(noise[:, None] * (np.abs(own + other) + noise[:, None]))
        falls = (other - own) / compliers[:, None]
        ratios = (other - own) / errors
        # Large falls come first, so that a small but sure one does not hide them.
        ranking = np.where((falls > _LARGE_FALL) & (ratios > _SIGNIFICANT), ratios + 1e6, ratios)
        stratum, span = np.unravel_index(ranking.argmax(), ranking.shape)
        fall = max(float(falls[stratum, span]), 0.0)
        ratio = max(float(ratios[stratum, span]), 0.0)
        if fall < 1e-6:
            return Fall(0.0, 0.0, np.nan, np.nan, "", violated=False)
        edges = np.append(-np.inf, specification.thresholds[self._knots])
        lower = float(edges[low[span]])
        upper = float(edges[high[span]])
        if dependence.dimensions:
            member = self._strata(specification.x)[stratum]
            inside = (lower < specification.y) & (specification.y <= upper)
            scores = self._signed * member * inside * (specification.treated == arm)
            scores -= scores.mean()
            if scores.any():
                inflation = dependence.standard_error(scores) / INDEPENDENT.standard_error(scores)
                ratio /= max(inflation, 1.0)
        violated = fall > _LARGE_FALL and ratio > _SIGNIFICANT
        return Fall(fall, ratio, lower, upper, self._labels[stratum], violated)
