"""Several instruments, compared at two of their joint values (Frölich and Melly 2007, section 2).

The most rows comply with a move between the pair (z1, z2) that maximises

    | mean of E[D | X, Z = z2] - E[D | X, Z = z1] |.

The paper takes that pair as known. Unless the user names it, it is read here from the regression
of D on the controls and a dummy for each joint value.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from qtreg._notes import Note
from qtreg._options import count_of, list_names
from qtreg._typing import FloatArray, IntArray
from qtreg.data.design import Design
from qtreg.data.rank import dependent_columns, gram_matrix
from qtreg.errors import (
    CollinearityWarning,
    DataError,
    DataWarning,
    IdentificationError,
    InferenceWarning,
    OptionError,
)
from qtreg.smoothers.base import varying_columns

_MOST_VALUES = 100
# A joint value with fewer rows could be extreme by chance alone.
_LEAST_ROWS = 20
# In standard errors.
_CLEARLY_APART = 2.0


def has_several(design: Design) -> bool:
    """Whether there are several instruments. The dummies of one category count as one."""
    return len(design.instrument_names) > 1 and design.instrument_labels is None


def at_extreme_pair(design: Design, estimator: str, values: Any) -> Design:
    """Return the design at two joint values, with one instrument that is 1 at the second."""
    joint, cells = np.unique(design.instruments, axis=0, return_inverse=True)
    cells = cells.ravel()
    names = ", ".join(design.instrument_names)
    notes: list[Note] = []
    if values is not None:
        off, on = _read_pair(values, joint, design)
    elif len(joint) > _MOST_VALUES:
        raise DataError(
            f"{estimator} compares two joint values of the instruments, but ({names}) take "
            f"{len(joint):,}. Recode them with a few values each, or use IVQR, which takes "
            "continuous instruments."
        )
    else:
        off, on = _choose_pair(design, joint, cells, notes)
    rows = np.flatnonzero((cells == off) | (cells == on))
    text = (
        f"The instruments ({names}) take {len(joint):,} joint values. Comparing "
        f"{_shown(joint[on])} with {_shown(joint[off])} leaves {count_of(len(rows), 'row')} of "
        f"{design.nobs:,}, which the estimates describe."
    )
    if values is None:
        text += " Take-up differs most between these; instrument_values names another pair."
    notes.insert(0, Note(text, DataWarning if values is None else None))
    pair = replace(
        design.subset(rows),
        instruments=(cells[rows] == on).astype(float)[:, None],
        instrument_names=(f"({names})",),
        notes=(*design.notes, *notes),
    )
    return _without_redundant_controls(pair)


def _read_pair(values: Any, joint: FloatArray, design: Design) -> tuple[int, int]:
    width = joint.shape[1]
    try:
        pair = np.array(values, dtype=float)
    except (TypeError, ValueError):
        pair = np.empty(0)
    if pair.shape != (2, width) or np.array_equal(pair[0], pair[1]):
        raise OptionError(
            f"instrument_values must be (off, on), each with a number for the columns "
            f"{list_names(design.instrument_names)}, as in ({_shown(joint[0])}, "
            f"{_shown(joint[-1])}), not {values!r}."
        )
    places = []
    for value in pair:
        found = np.flatnonzero((joint == value).all(axis=1))
        if not len(found):
            raise OptionError(
                f"instrument_values names {_shown(value)}, which the instruments never take. "
                f"Their values include {', '.join(map(_shown, joint[:10]))}."
            )
        places.append(int(found[0]))
    return places[0], places[1]


def _choose_pair(
    design: Design, joint: FloatArray, cells: IntArray, notes: list[Note]
) -> tuple[int, int]:
    """Return the joint values with the least and the greatest take-up, given the controls."""
    eligible = np.flatnonzero(np.bincount(cells) >= _LEAST_ROWS)
    if len(eligible) < 2:
        raise DataError(
            f"Fewer than two joint values of the instruments have {_LEAST_ROWS} rows. Recode them "
            "with fewer values, or name a pair with instrument_values."
        )
    take_up, influence = _adjusted_take_up(design, cells)
    order = eligible[np.argsort(take_up[eligible])]

    def rivals() -> Iterator[int]:
        for end in (order[0], order[-1]):
            for other in order[1:-1]:
                error = np.linalg.norm(influence(end) - influence(other))
                if abs(take_up[end] - take_up[other]) < _CLEARLY_APART * error:
                    yield other

    if close := list(dict.fromkeys(rivals())):
        text = (
            f"Take-up at {', '.join(_shown(joint[each]) for each in close[:4])} is not clearly "
            "less extreme than at the pair compared. Standard errors do not allow for a pair that "
            "chance chose, so name it with instrument_values, from what the instruments mean."
        )
        notes.append(Note(text, InferenceWarning))
    return int(order[0]), int(order[-1])


def _adjusted_take_up(
    design: Design, cells: IntArray
) -> tuple[FloatArray, Callable[[int], FloatArray]]:
    """Return each joint value's coefficient, and a function for the rows' influence on one."""
    weights = design.weights
    totals = np.bincount(cells, weights)
    columns = np.column_stack([design.endog, design.controls[:, varying_columns(design.controls)]])
    columns = (columns - columns.mean(axis=0)) / np.r_[1.0, columns.std(axis=0)[1:]]
    means = np.column_stack([np.bincount(cells, weights * x) / totals for x in columns.T])
    within = columns - means[cells]
    d = within[:, 0]
    x = within[:, 1:]
    inverse = np.linalg.pinv((x.T * weights) @ x, 1e-10, hermitian=True)
    slopes = inverse @ (x.T @ (weights * d))
    scores = weights * (d - x @ slopes)

    def influence(cell: int) -> FloatArray:
        return scores * ((cells == cell) / totals[cell] - x @ (inverse @ means[cell, 1:]))

    return means[:, 0] - means[:, 1:] @ slopes, influence


def _without_redundant_controls(design: Design) -> Design:
    """Drop the controls that others determine in the rows that are left."""
    treatment = design.endogenous.start
    if np.ptp(design.endog) == 0:
        raise IdentificationError(
            "The treatment is the same in every row at these two values of the instruments, so "
            "there are no compliers. Name another pair with instrument_values."
        )
    controls = [place for place in range(len(design.terms)) if place != treatment]
    redundant = dependent_columns(design.regressors, gram_matrix(design.regressors), controls)
    if not redundant:
        return design
    kept = [place for place in range(len(design.terms)) if place not in redundant]
    names = list_names([design.terms[place] for place in redundant])
    text = f"Dropped from the controls, as collinear in the rows compared: {names}."
    return replace(
        design,
        regressors=np.asfortranarray(design.regressors[:, kept]),
        terms=tuple(design.terms[place] for place in kept),
        endogenous=slice(kept.index(treatment), kept.index(treatment) + 1),
        notes=(*design.notes, Note(text, CollinearityWarning)),
    )


def _shown(value: FloatArray) -> str:
    return f"({', '.join(f'{each:g}' for each in value)})"
