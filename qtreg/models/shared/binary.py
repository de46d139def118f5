"""Coding one treatment, and one instrument, as 0 and 1."""

from collections.abc import Iterable, Set
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qtreg._notes import Note
from qtreg._options import check_numbers, count_of, list_names
from qtreg._typing import FloatArray
from qtreg.data.columns.binary import Coding, coding_note, find_label, is_coding_note
from qtreg.data.columns.cleaning import tally_labels
from qtreg.data.design import Design
from qtreg.errors import DataError, DataWarning, OptionError


def with_coded_treatment(design: Design) -> Design:
    """Return the design with any treatment, which has two values, coded 0 and 1."""
    if not design.roles.endogenous or _is_dummy(d := design.endog[:, 0]):
        return design
    regressors = design.regressors.copy(order="F")
    regressors[:, design.endogenous.start] = d == d.max()
    note = _coding_note("treatment", design.roles.endogenous[0], d.min(), d.max())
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


def two_instrument_values(design: Design, estimator: str, values: Any = None) -> Design:
    """Return the design at two values of the instrument, coded 0 and 1.

    They are the pair ``values`` (off, on), as numbers or labels, or else the least and the
    greatest. New notes are appended to the design's own, and are not announced here.
    """
    if (arms := _choose_arms(design, estimator, values)) is not None:
        return _two_arms(design, estimator, arms, chosen=values is not None)
    name = design.instrument_names[0]
    z = design.instruments[:, 0]
    if values is None and _is_dummy(z):
        return design
    off, on = (z.min(), z.max()) if values is None else _check_pair(values, z, name)
    notes = [_coding_note("instrument", name, off, on)]
    if (between := (z != off) & (z != on)).any():
        count = len(np.unique(z))
        if min((z == off).sum(), (z == on).sum()) < 2:
            raise one_row_in_an_arm(design, estimator, off, on)
        design = with_coded_treatment(
            design.without(between, f"{name!r} is neither {off:g} nor {on:g}")
        )
        if len(np.unique(z := design.instruments[:, 0])) != 2:
            raise DataError(
                f"The instrument {name!r} changes when rows are left out. Store it as a column."
            )
        # Building again may have recoded the two values that remain, in their order.
        z = np.where(z == z.max(), max(off, on), min(off, on))
        text = (
            f"The instrument {name!r} has {count:,} values. Comparing {on:g} with {off:g} leaves "
            f"{count_of(design.nobs, 'row')} of {len(between):,}."
        )
        notes = [Note(text, DataWarning if values is None else None)]
    instruments = (z == on).astype(float)[:, None]
    notes = [*design.notes, *notes]
    return replace(design, instruments=instruments, instrument_labels=None, notes=tuple(notes))


def is_own_instrument(design: Design) -> bool:
    """Whether the instrument equals the treatment, so that everyone complies."""
    return np.array_equal(design.endog[:, 0], design.instruments[:, 0])


def _is_dummy(values: FloatArray) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _coding_note(role: str, name: str, off: float, on: float) -> Note:
    meaning = "treated" if role == "treatment" else "on"
    return Note(f"The {role} {name!r} is coded 1 ({meaning}) for {on:g} and 0 for {off:g}.")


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


def _two_arms(design: Design, estimator: str, arms: tuple[int, int], chosen: bool) -> Design:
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
        off = str(coding.off)
        on = str(coding.on)
        design = with_coded_treatment(
            design.without(others, f"{name!r} is neither {off!r} nor {on!r}")
        )
        if design.instrument_labels is None or design.instrument_labels.nunique() != 2:
            raise DataError(
                f"The instrument {name!r} changes when rows are left out. Store it as a column."
            )
        codes = codes[np.searchsorted(rows, design.rows)]
        text = (
            f"The instrument {name!r} has {len(labels):,} values. Comparing {on!r} with {off!r} "
            f"leaves {count_of(design.nobs, 'row')} of {len(rows):,}."
        )
        notes.append(Note(text, None if chosen else DataWarning))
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
