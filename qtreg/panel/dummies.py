"""Factors that are written out as dummies, found from their columns however they are spelled."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qtreg._typing import BoolArray, IntArray
from qtreg.data.design import Design
from qtreg.errors import IdentificationError
from qtreg.matrix.base import DesignMatrix
from qtreg.matrix.effects import FixedEffects
from qtreg.solvers.orthonormal import orthonormal

_MANY_LEVELS = 5
# Effects bias a slope by about G / sqrt(n) standard errors, which is harmless below this.
_HARMLESS = 0.25


class PanelView(NamedTuple):
    """A design with fixed effects, and where its terms stand among those of the user's model."""

    design: Design
    places: IntArray


def as_panel(design: Design) -> PanelView | None:
    """Return the design as it would be with its largest factor in ``fe()``, if it has any."""
    width = len(design.terms)
    effects = design.effects
    levels = _HARMLESS * np.sqrt(design.nobs) if effects is None else effects.counts[0]
    unchanged = None if effects is None else PanelView(design, np.arange(width))
    runs = []
    if width > levels and design.time is None:
        runs = [
            run
            for run in factor_runs(design.matrix.explicit, design.terms)
            if np.isin(design.regressors[:, run], (0.0, 1.0)).all()
            and not set(run) & set(range(width)[design.endogenous])
        ]
    if not runs or len(runs[0]) < levels:
        return unchanged
    codes = [] if effects is None else list(effects.codes)
    is_kept = np.ptp(design.regressors, axis=0) > 0
    for run in runs:
        numbers = design.regressors[:, run] @ np.arange(1, len(run) + 1)
        codes.append(np.unique(numbers, return_inverse=True)[1])
        is_kept[run] = False
    if not len(places := np.flatnonzero(is_kept)):
        return unchanged
    codes.sort(key=lambda each: -each.max())
    start = int(is_kept[: design.endogenous.start].sum())
    regressors = np.asfortranarray(design.regressors[:, places])
    absorbed = replace(
        design,
        regressors=regressors,
        terms=tuple(design.terms[place] for place in places),
        endogenous=slice(start, start + design.endog.shape[1]),
        effects=FixedEffects(codes, [design.y, *regressors.T]),
        factors=(),
    )
    try:
        orthonormal(absorbed.matrix, design.weights)
    except IdentificationError:
        # Other columns add up to the constant, in a way that this reading does not undo.
        return unchanged
    return PanelView(absorbed, places)


def incidental_columns(matrix: DesignMatrix, terms: Sequence[str]) -> BoolArray:
    """Flag the constant, and the columns of each factor that has many levels."""
    flags = np.array([np.ptp(matrix.columns(slice(j, j + 1))) == 0 for j in range(len(terms))])
    for run in factor_runs(matrix, terms):
        flags[run] = True
    return flags


def factor_runs(matrix: DesignMatrix, terms: Sequence[str]) -> list[range]:
    """Return the long runs of columns of which no row uses more than one, longest first.

    Those are the levels of a factor, or their products with a regressor. A name serves only to
    end a run, where a formula shows that one factor's levels stop.
    """
    stems = [term.partition("[")[0] if "[" in term else "" for term in terms]
    starts = np.zeros(len(terms), np.intp)
    last_used = np.full(matrix.shape[0], -1)
    for place in range(len(terms)):
        rows = np.flatnonzero(matrix.columns(slice(place, place + 1)))
        starts[place] = place
        if place and stems[place] == stems[place - 1]:
            starts[place] = max(starts[place - 1], last_used[rows].max(initial=-1) + 1)
        last_used[rows] = place
    stops = np.arange(1, len(terms) + 1)
    runs = []
    while (lengths := stops - starts).max() >= _MANY_LEVELS:
        run = range(starts[lengths.argmax()], stops[lengths.argmax()])
        runs.append(run)
        starts[run.start :] = np.maximum(starts[run.start :], run.stop)
    return runs
