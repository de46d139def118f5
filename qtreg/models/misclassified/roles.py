"""Which column is the instrument, and its split into a lower and an upper arm."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qtreg._notes import Note
from qtreg._typing import BoolArray, FloatArray
from qtreg.data.design import Design
from qtreg.data.rank import dependent_columns
from qtreg.errors import FormulaError, IdentificationError
from qtreg.solvers.orthonormal import least_squares


class MedianSplit(NamedTuple):
    """An instrument cut in two. ``upper`` marks the arm in which treatment is more common."""

    name: str
    upper: BoolArray


def has_treatment(design: Design) -> bool:
    """Whether any report of the treatment is observed."""
    return design.endog.shape[1] > 0


def split_instruments(design: Design) -> list[MedianSplit]:
    """Cut each instrument as near its median as its values allow; drop cuts that add nothing."""
    splits = []
    for name, z in zip(design.instrument_names, design.instruments.T, strict=True):
        values, codes = np.unique(z, return_inverse=True)
        below = np.cumsum(np.bincount(codes, design.weights))[:-1] / design.weights.sum()
        cut = values[np.abs(below - 0.5).round(12).argmin()] if len(values) > 1 else values[0]
        upper = z > cut
        if upper.any() and has_treatment(design) and _lowers_take_up(design, upper):
            splits.append(MedianSplit(f"I({name} <= {cut:g})", ~upper))
        else:
            splits.append(
                MedianSplit(name if np.array_equal(z, upper) else f"I({name} > {cut:g})", upper)
            )
    matrix = np.column_stack([design.controls, *(split.upper for split in splits)])
    dependent = dependent_columns(matrix, matrix.T @ matrix)
    kept = [
        split
        for position, split in enumerate(splits, start=design.controls.shape[1])
        if position not in dependent and split.upper.any()
    ]
    if not kept:
        raise IdentificationError(
            f"Cut at its median, the instrument {design.instrument_names[0]!r} is constant or "
            "collinear with the controls. Recode it as 0 and 1 at another point."
        )
    return kept


def strongest_split(design: Design, splits: list[MedianSplit]) -> BoolArray:
    """Return the upper arm of the split whose arms differ most in their reports."""
    d = design.endog[:, 0]
    weights = design.weights
    centred = weights * (d - np.average(d, weights=weights))

    def strength(split: MedianSplit) -> float:
        share = np.average(split.upper, weights=weights)
        return float(centred @ split.upper / np.sqrt(share * (1 - share)))

    best = max(splits, key=lambda split: abs(strength(split)))
    return best.upper if strength(best) >= 0 else ~best.upper


def first_stage(design: Design, instruments: FloatArray) -> FloatArray:
    """Return the instruments' coefficients in the regression of the report on all columns."""
    matrix = np.column_stack([instruments, design.controls])
    return least_squares(matrix, design.endog, design.weights)[: instruments.shape[1], 0]


def _lowers_take_up(design: Design, upper: BoolArray) -> bool:
    try:
        return bool(first_stage(design, upper[:, None].astype(float))[0] < 0)
    except IdentificationError:
        # The cut is collinear with the controls, and the caller drops it.
        return False


def first_term_as_instrument(design: Design, estimator: str) -> Design:
    """Read a formula without bars as that of the reduced form."""
    varying = np.flatnonzero(np.ptp(design.regressors, axis=0) > 0)
    if len(varying) == 0:
        raise FormulaError(
            f"{estimator} needs an instrument, as in y ~ d | z + x, or y ~ z + x when no "
            "treatment is observed."
        )
    place = int(varying[0])
    terms = design.terms
    note = Note(f"No treatment is given, so the first term, {terms[place]!r}, is the instrument.")
    return replace(
        design,
        regressors=np.delete(design.regressors, place, axis=1),
        instruments=design.regressors[:, [place]],
        terms=terms[:place] + terms[place + 1 :],
        endogenous=slice(0, 0),
        instrument_names=(terms[place],),
        notes=(*design.notes, note),
    )
