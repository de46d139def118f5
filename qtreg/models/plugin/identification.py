"""Checks of assumption 2 in Wüthrich (2019): overlap, a first stage, and full rank."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qtreg._options import count_of, list_names
from qtreg._typing import BoolArray, FloatArray
from qtreg.design.design import Design
from qtreg.errors import IdentificationWarning, Note
from qtreg.inference.clusters import Clusters, score_covariance
from qtreg.models.binary import check_compliers
from qtreg.models.plugin.closed_form import Observables
from qtreg.models.plugin.first_steps import CELLS, FirstSteps, Specification
from qtreg.models.plugin.fits import Fits
from qtreg.models.plugin.splits import Split, is_binary

_NO_OVERLAP, _NO_COMPLIERS = 0.005, 0.01
_MANY_ROWS = 0.05
_ROWS_PER_COLUMN = 5
_KNOTS = 20
# A fall must be large beside the compliers, and beyond what the search over many ranges finds.
_LARGE_FALL, _SIGNIFICANT = 0.1, 4.0


class Findings(NamedTuple):
    """The instrument's average effect on take-up, the table of the rank check, and notes."""

    first_stage: float
    rank_check: dict[str, list[Any]]
    notes: list[Note]


class _Checks:
    """Gathers what the checks need while the point fit passes over the rows.

    Full rank means that both complier distributions increase. At a single row of controls they
    are too noisy to judge, so they are averaged: over all rows, and over those above and below the
    mean of each control.
    """

    def __init__(self, specification: Specification, on: BoolArray, names: list[str]) -> None:
        self._specification, self._on = specification, on
        x, weights = specification.x, specification.weights
        self._varying = np.flatnonzero(np.ptp(x, axis=0) > 0)
        self._means = (weights @ x / weights.sum())[self._varying]
        self._labels = ["all rows"] + [
            f"rows with {names[column]!r} {side} its mean"
            for side in ("above", "at most")
            for column in self._varying
        ]
        last = len(specification.thresholds) - 1
        self._knots = np.unique(np.linspace(0, last, _KNOTS + 1)[1:].round().astype(int))
        # By arm, then the instrument's value that favours the arm or not, stratum and knot.
        self._masses = np.zeros((2, 2, len(self._labels), len(self._knots)))

    def watch(self, x: FloatArray, weights: FloatArray, seen: Observables) -> None:
        """Add a block of rows to the averages."""
        strata = self._strata(x) * weights
        raised = (seen.take_up[1] >= seen.take_up[0])[:, None]
        for arm, cells in enumerate(seen.cells):
            shares = seen.shares(arm)
            off, on = (cells[z][:, self._knots] * shares[z, :, None] for z in (0, 1))
            self._masses[arm, 0] += strata @ np.where(raised == arm, on, off)
            self._masses[arm, 1] += strata @ np.where(raised == arm, off, on)

    def report(self, design: Design, steps: FirstSteps, clusters: Clusters | None) -> Findings:
        """Judge the averages, once every row has been seen."""
        x, treated, on = self._specification.x, self._specification.treated, self._on
        chance, take_up = _assignment(steps, x), steps.take_up(x)
        weights, moved = design.weights / design.weights.sum(), take_up[1] - take_up[0]
        inverse = 1 / np.clip(np.where(on, chance, 1 - chance), 2 * _NO_OVERLAP, None)
        contrast = np.where(on, inverse, -inverse)
        share = round(float(weights @ moved), 7)
        scores = weights * (moved - share + contrast * (treated - np.where(on, *take_up[::-1])))
        notes = check_compliers(design, share, _std_error(scores, clusters))
        if not notes and (stuck := weights @ (np.sign(share) * moved < _NO_COMPLIERS)) > _MANY_ROWS:
            text = (
                f"For {stuck:.0%} of rows the instrument barely moves the treatment, or moves it "
                "the other way. Where it does not move it, effects are not identified; leave "
                "those rows out, or use fewer controls."
            )
            notes.append(Note(text, IdentificationWarning))
        if share < 0:
            notes.append(Note("The instrument lowers take-up, so its two values swap roles."))
        notes += _overlap_notes(chance, weights) + _cell_notes(design, steps)
        signed = weights * contrast * np.where(moved >= 0, 1, -1)
        noise = self._noise(weights * inverse)
        falls = [self._worst_fall(arm, noise, signed, clusters) for arm in (0, 1)]
        notes += [_rank_note(design, arm, x) for arm, x in enumerate(falls) if x["violated"]]
        table = {key: [fall[key] for fall in falls] for key in falls[0]}
        return Findings(abs(share), table, notes)

    def _strata(self, x: FloatArray) -> FloatArray:
        above = (x[:, self._varying] > self._means).T
        return np.concatenate([np.ones((1, len(x))), above, ~above])

    def _noise(self, weights: FloatArray) -> FloatArray:
        """Return the variance of each stratum's contrast, per unit of mass on its two sides."""
        x, sums = self._specification.x, np.zeros((len(self._labels), 2))
        for start in range(0, len(x), 2**14):
            rows = slice(start, start + 2**14)
            sums += self._strata(x[rows]) @ np.column_stack([weights[rows] ** 2, weights[rows]])
        return sums[:, 0] / np.maximum(sums[:, 1], 1e-300)

    def _worst_fall(
        self, arm: int, noise: FloatArray, signed: FloatArray, clusters: Clusters | None
    ) -> dict[str, Any]:
        """Find the range and stratum in which a complier distribution falls most surely."""
        specification = self._specification
        own, other = np.pad(self._masses[arm], ((0, 0), (0, 0), (1, 0)))
        compliers = np.maximum(own[:, -1] - other[:, -1], 1e-300)
        low, high = np.triu_indices(len(self._knots) + 1, 1)
        own, other = own[:, high] - own[:, low], other[:, high] - other[:, low]
        errors = np.sqrt(noise[:, None] * (np.abs(own + other) + noise[:, None]))
        falls, ratios = (other - own) / compliers[:, None], (other - own) / errors
        # Large falls come first, so that a small but sure one does not hide them.
        ranking = np.where((falls > _LARGE_FALL) & (ratios > _SIGNIFICANT), ratios + 1e6, ratios)
        stratum, span = np.unravel_index(ranking.argmax(), ranking.shape)
        fall, ratio = max(float(falls[stratum, span]), 0.0), max(float(ratios[stratum, span]), 0.0)
        if fall < 1e-6:
            nowhere = {"lower": np.nan, "upper": np.nan, "among": "", "violated": False}
            return {"fall": 0.0, "statistic": 0.0, **nowhere}
        edges = np.append(-np.inf, specification.thresholds[self._knots])
        lower, upper = float(edges[low[span]]), float(edges[high[span]])
        if clusters is not None:
            member = self._strata(specification.x)[stratum]
            inside = (lower < specification.y) & (specification.y <= upper)
            scores = signed * member * inside * (specification.treated == arm)
            scores -= scores.mean()
            if scores.any():
                ratio /= max(_std_error(scores, clusters) / _std_error(scores, None), 1.0)
        return {
            "fall": fall,
            "statistic": ratio,
            "lower": lower,
            "upper": upper,
            "among": self._labels[stratum],
            "violated": fall > _LARGE_FALL and ratio > _SIGNIFICANT,
        }


def fit_checked(
    design: Design, specification: Specification, split: Split, clusters: Clusters | None
) -> tuple[Fits, Findings]:
    """Fit the closed form with one binary instrument, and check that it identifies the effects."""
    if not is_binary(design):
        design = replace(design, instrument_names=(split.rule,))
    checks = _Checks(specification, split.on, design.roles.controls)
    fits = Fits(specification, split.on, checks.watch)
    return fits, checks.report(design, fits.point.steps, clusters)


def extrapolation_notes(steps: FirstSteps, x: FloatArray, terms: list[str]) -> tuple[Note, ...]:
    """Warn of chosen controls at which the data say little about the effect."""
    fitted, chance = steps.specification.x, _assignment(steps, x)
    slack = 1e-9 * np.abs(fitted).max(axis=0)
    outside = (x < fitted.min(axis=0) - slack) | (x > fitted.max(axis=0) + slack)
    reasons = {
        "a control lies outside its range in the data": outside.any(axis=1),
        "the controls all but fix the instrument": np.minimum(chance, 1 - chance) < _NO_OVERLAP,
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
    return replace(steps.specification, link="logit").fit_chance(steps.on, None).cdf(x)[:, 0]


def _std_error(scores: FloatArray, clusters: Clusters | None) -> float:
    return float(np.sqrt(score_covariance(scores[:, None], clusters)[0, 0]))


def _overlap_notes(chance: FloatArray, weights: FloatArray) -> list[Note]:
    lonely = weights @ (np.minimum(chance, 1 - chance) < _NO_OVERLAP)
    if lonely <= _MANY_ROWS / 5:
        return []
    text = (
        f"The controls all but fix the instrument for {lonely:.1%} of rows, so effects there are "
        "extrapolated. Leave those rows out, or merge rare categories."
    )
    return [Note(text, IdentificationWarning)]


def _cell_notes(design: Design, steps: FirstSteps) -> list[Note]:
    notes, width = [], steps.specification.x.shape[1]
    for d, z in CELLS:
        if 0 < (count := int(steps.rows(d, z).sum())) < _ROWS_PER_COLUMN * width:
            text = (
                f"The cell with {design.roles.endogenous[0]} = {d} and the instrument "
                f"{('off', 'on')[z]} has {count_of(count, 'row')} for "
                f"{count_of(width, 'coefficient')}, so its distribution is poorly estimated."
            )
            # A thin cell does harm in proportion to its share of that side of the instrument.
            weighty = count > 2 * _MANY_ROWS * np.sum(steps.on == z)
            notes.append(Note(text, IdentificationWarning if weighty else None))
    return notes


def _rank_note(design: Design, arm: int, fall: dict[str, Any]) -> Note:
    text = (
        f"The full-rank condition looks violated: among {fall['among']}, the compliers' "
        f"{('untreated', 'treated')[arm]} distribution falls by {fall['fall']:.0%} of their mass "
        f"for {design.outcome!r} from {fall['lower']:.4g} to {fall['upper']:.4g} "
        f"({fall['statistic']:.1f} standard errors). It should increase. The instrument may be "
        "invalid or the controls too rigid; see rank_check and specification_test()."
    )
    return Note(text, IdentificationWarning)
