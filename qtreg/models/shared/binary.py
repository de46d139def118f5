"""Coding one treatment as 0 and 1, and choosing the two values of the instruments to compare."""

from collections.abc import Callable, Iterable, Iterator, Set
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qtreg._notes import Advice, Cure, Finding, Findings, Note, check
from qtreg._options import check_numbers, count_of, list_names
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.data.columns.binary import Coding, coding_note, find_label, is_coding_note
from qtreg.data.columns.cleaning import tally_labels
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


def with_coded_treatment(design: Design) -> Design:
    """Return the design with any treatment, which has two values, coded 0 and 1."""
    if not design.roles.endogenous or _is_dummy(d := design.endog[:, 0]):
        return design
    regressors = design.regressors.copy(order="F")
    regressors[:, design.endogenous.start] = d == d.max()
    note = coding_note(Coding(design.roles.endogenous[0], d.min(), d.max()), "treatment")
    return replace(design, regressors=regressors, notes=(*design.notes, note))


def one_row_in_an_arm(design: Design, estimator: str, off: float, on: float) -> DataError:
    """Return the error for two values of the instrument, one of which a single row has."""
    z = design.instruments[:, 0]
    return DataError(
        f"{estimator} compares two values of the instrument, but {design.instrument_names[0]!r} "
        f"has {len(np.unique(z)):,} values and only one row at "
        f"{off if (z == off).sum() < 2 else on:g}. Recode it as 0 and 1, or use IVQR, which takes "
        "a continuous instrument."
    )


def two_instrument_values(design: Design, estimator: str, values: Any) -> Design:
    """Return the design at two values of the instrument, coded 0 and 1.

    They are the pair ``values`` (off, on), as numbers or labels, or else the least and the
    greatest. New notes are appended to the design's own, and are not announced here.
    """
    # The dummies of one category count as one instrument.
    if len(design.instrument_names) > 1 and design.instrument_labels is None:
        return _at_extreme_pair(design, estimator, values)
    if (arms := _choose_arms(design, estimator, values)) is not None:
        return _two_arms(design, arms, chosen=values is not None)
    name = design.instrument_names[0]
    z = design.instruments[:, 0]
    if values is None and _is_dummy(z):
        return design
    off, on = (z.min(), z.max()) if values is None else _check_pair(values, z, name)
    notes = [coding_note(Coding(name, off, on), "instrument")]
    if (between := (z != off) & (z != on)).any():
        if min((z == off).sum(), (z == on).sum()) < 2:
            raise one_row_in_an_arm(design, estimator, off, on)
        count = len(np.unique(z))
        shown = f"{off:g}", f"{on:g}"
        design, notes = _without_others(design, name, count, between, shown, values is not None)
        if len(np.unique(z := design.instruments[:, 0])) != 2:
            raise _changes_with_the_rows(name)
        # Building again may have recoded the two values that remain, in their order.
        z = np.where(z == z.max(), max(off, on), min(off, on))
    instruments = (z == on).astype(float)[:, None]
    notes = [*design.notes, *notes]
    return replace(design, instruments=instruments, instrument_labels=None, notes=tuple(notes))


def _is_dummy(values: FloatArray) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _choose_arms(design: Design, estimator: str, values: Any) -> tuple[int, int] | None:
    """Return the places of the two labels to compare, or None to go by the column's numbers."""
    if design.instrument_labels is None:
        return None
    name = design.instrument_labels.name
    column = design.instrument_labels.array
    labels = column.categories.tolist()
    is_dummy = len(labels) == 2 and len(design.instrument_names) == 1
    if values is None:
        if is_dummy:
            return None
        if len(labels) == 2 or column.ordered or not any(isinstance(x, str) for x in labels):
            return 0, len(labels) - 1
        raise OptionError(
            f"{estimator} compares two arms of the instrument, but {name!r} has "
            f"{tally_labels(column)}. Name two as (off, on), as in "
            f"instrument_values={(labels[0], labels[1])!r}."
        )
    is_list = isinstance(values, Iterable) and not isinstance(values, str | Set)
    pair = list(values) if is_list and getattr(values, "ndim", 1) == 1 else []
    if len(pair) == 2 and all(pd.api.types.is_scalar(x) and not pd.isna(x) for x in pair):
        off, on = (find_label(labels, value) for value in pair)
        if off is None or on is None:
            if is_dummy and not any(isinstance(value, str) for value in pair):
                return None
            raise OptionError(
                f"instrument_values names {pair[0] if off is None else pair[1]!r}, which {name!r} "
                f"never takes. Its values include {list_names(labels, 10)}."
            )
        if off != on:
            return off, on
    raise OptionError(f"instrument_values must be two values, (off, on), not {values!r}.")


def _two_arms(design: Design, arms: tuple[int, int], chosen: bool) -> Design:
    """Return the design at two labels of the instrument, given by their places (off, on)."""
    assert design.instrument_labels is not None
    name = str(design.instrument_labels.name)
    column = design.instrument_labels.array
    labels = column.categories.tolist()
    coding = Coding(name, labels[arms[0]], labels[arms[1]])
    names = design.instrument_names if len(labels) == 2 else (name,)
    codes = column.codes
    notes = [coding_note(coding, "instrument")]
    if (others := ~np.isin(codes, arms)).any():
        rows = design.rows
        shown = repr(str(coding.off)), repr(str(coding.on))
        design, left_out = _without_others(design, name, len(labels), others, shown, chosen)
        if design.instrument_labels is None or design.instrument_labels.nunique() != 2:
            raise _changes_with_the_rows(name)
        codes = codes[np.searchsorted(rows, design.rows)]
        notes += left_out
    z = (codes == arms[1]).astype(float)
    # The design may have coded the two labels by itself, and the other way round.
    earlier = [note for note in design.notes if not is_coding_note(note, "instrument", name)]
    return replace(
        design,
        instruments=z[:, None],
        instrument_names=names if len(names) == 1 else (name,),
        instrument_labels=pd.Series(coding.decode(z), name=name),
        notes=(*earlier, *notes),
    )


def _without_others(
    design: Design, name: str, count: int, others: BoolArray, shown: tuple[str, str], chosen: bool
) -> tuple[Design, list[Note]]:
    """Build the design again at two of an instrument's ``count`` values, and say so."""
    off, on = shown
    design = with_coded_treatment(design.without(others, f"{name!r} is neither {off} nor {on}"))
    text = (
        f"The instrument {name!r} has {count:,} values. Comparing {on} with {off} leaves "
        f"{count_of(design.nobs, 'row')} of {len(others):,}."
    )
    return design, values_left_out(text, chosen)


def _changes_with_the_rows(name: str) -> DataError:
    return DataError(
        f"The instrument {name!r} changes when rows are left out. Store it as a column."
    )


def _check_pair(values: Any, z: FloatArray, name: str) -> tuple[float, float]:
    pair = check_numbers("instrument_values", values)
    if pair.shape != (2,) or pair[0] == pair[1]:
        raise OptionError(f"instrument_values must be two values, (off, on), not {values!r}.")
    for value in pair:
        if not (z == value).any():
            present = ", ".join(f"{v:g}" for v in np.sort(pd.unique(z))[:10])
            raise OptionError(
                f"instrument_values names {value:g}, which {name!r} never takes. "
                f"Its values include {present}."
            )
    return float(pair[0]), float(pair[1])


def _at_extreme_pair(design: Design, estimator: str, values: Any) -> Design:
    """Return the design at two joint values, with one instrument that is 1 at the second.

    By section 2 of Frölich and Melly (2007), the most rows comply with a move between the pair
    (z1, z2) that maximises

        | mean of E[D | X, Z = z2] - E[D | X, Z = z1] |.

    The paper takes that pair as known. Unless the user names it, it is read here from the
    regression of D on the controls and a dummy for each joint value.
    """
    joint, cells = np.unique(design.instruments, axis=0, return_inverse=True)
    cells = cells.ravel()
    names = ", ".join(design.instrument_names)
    doubts: list[Note] = []
    if values is not None:
        off, on = _read_pair(values, joint, design)
    elif len(joint) > _MOST_VALUES:
        raise DataError(
            f"{estimator} compares two joint values of the instruments, but ({names}) take "
            f"{len(joint):,}. Recode them with a few values each, or use IVQR, which takes "
            "continuous instruments."
        )
    else:
        off, on, rivals = _choose_pair(design, cells)
        doubts = unclear_pair(joint[[off, on]], joint[rivals])
    rows = np.flatnonzero((cells == off) | (cells == on))
    text = (
        f"The instruments ({names}) take {len(joint):,} joint values. Comparing "
        f"{_shown(joint[on])} with {_shown(joint[off])} leaves {count_of(len(rows), 'row')} of "
        f"{design.nobs:,}, which the estimates describe."
    )
    naming = _naming("instrument_values names another pair", joint[[off, on]])
    advice = [Advice("Take-up differs most between these; {cures}.", naming)]
    compared = values_left_out(text, values is not None, *(advice if values is None else []))
    pair = replace(
        design.subset(rows),
        instruments=(cells[rows] == on).astype(float)[:, None],
        instrument_names=(f"({names})",),
        notes=(*design.notes, *compared, *doubts),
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


def _choose_pair(design: Design, cells: IntArray) -> tuple[int, int, list[int]]:
    """Return the joint values with the least and the greatest take-up, and those close to them."""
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

    return int(order[0]), int(order[-1]), list(dict.fromkeys(rivals()))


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
    notes = collinear_in_the_pair([design.terms[place] for place in redundant])
    return replace(
        design,
        regressors=np.asfortranarray(design.regressors[:, kept]),
        terms=tuple(design.terms[place] for place in kept),
        endogenous=slice(kept.index(treatment), kept.index(treatment) + 1),
        notes=(*design.notes, *notes),
    )


def _shown(value: FloatArray) -> str:
    return f"({', '.join(f'{each:g}' for each in value)})"


@check(DataWarning)
def values_left_out(comparison: str, chosen: bool, *advice: Advice) -> Findings:
    """Only two of the instruments' values are compared, and the user did not choose them."""
    yield Finding(comparison, *advice, warns=not chosen)


@check(InferenceWarning)
def unclear_pair(pair: FloatArray, rivals: FloatArray) -> Findings:
    """Chance may have chosen which two joint values of the instruments are compared."""
    if len(rivals):
        doubt = "Standard errors do not allow for a pair that chance chose, so {cures}."
        naming = _naming("name it with instrument_values, from what the instruments mean", pair)
        yield Finding(
            f"Take-up at {', '.join(map(_shown, rivals[:4]))} is not clearly less extreme than at "
            "the pair compared.",
            Advice(doubt, naming),
        )


@check(CollinearityWarning)
def collinear_in_the_pair(dropped: list[str]) -> Findings:
    """Some controls are collinear in the rows at the two joint values that are compared."""
    yield Finding(
        f"Dropped from the controls, as collinear in the rows compared: {list_names(dropped)}."
    )


def _naming(words: str, pair: FloatArray) -> Cure:
    return Cure(words, options={"instrument_values": pair.tolist()})
