"""Making instruments binary (Wüthrich 2019, appendix B)."""

from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qtreg._options import list_names
from qtreg._typing import BoolArray, FloatArray
from qtreg.data.design import Design
from qtreg.errors import OptionError, UnavailableError
from qtreg.solvers.orthonormal import least_squares


class Split(NamedTuple):
    """The rows in which the instrument counts as on, and the rule in words."""

    on: BoolArray
    rule: str


def is_binary(design: Design) -> bool:
    """Whether there is one instrument, and it has two values."""
    z = design.instruments
    return z.shape[1] == 1 and bool(((z == z.min()) | (z == z.max())).all())


def binary_design(design: Design, split: Split) -> Design:
    """Return the design with the split as its one instrument, coded 0 and 1."""
    names = design.instrument_names if is_binary(design) else (split.rule,)
    return replace(design, instruments=split.on[:, None].astype(float), instrument_names=names)


def read_split(design: Design, x: FloatArray, split: Any) -> Split:
    """Apply the user's rule: ``"median"``, a cut, or a function of the instruments."""
    names = list(design.instrument_names)
    if isinstance(split, str) and split == "median":
        return _cut(design, x, slice(None), [0.5])[0]
    if not callable(split) and (isinstance(split, bool) or not isinstance(split, Real)):
        raise OptionError(
            f"split must be 'median', a number or a function of the instruments, not {split!r}."
        )
    if is_binary(design):
        raise OptionError(f"The instrument {names[0]!r} is binary already. Drop split.")
    if callable(split):
        on = np.asarray(split(pd.DataFrame(design.instruments, columns=names, copy=True)))
        if on.shape not in ((design.nobs,), (design.nobs, 1)) or not np.isin(on, (0, 1)).all():
            raise OptionError(
                "split must return True or False for each row of the instruments' columns, "
                f"as in lambda z: z[{names[0]!r}] > 0."
            )
        found = Split(on.ravel().astype(bool), "the given function of the instruments is true")
    elif len(names) > 1:
        raise OptionError(
            f"A number cannot split several instruments ({list_names(names)}). "
            f"Give split a function, such as lambda z: z[{names[0]!r}] > {split:g}."
        )
    else:
        found = Split(design.instruments[:, 0] > split, f"{names[0]} > {split:g}")
    if found.on.all() or not found.on.any():
        raise OptionError(
            f"split leaves no rows on one side: {found.rule} in {'all' if found.on[0] else 'no'} "
            "rows. Choose a rule that divides them."
        )
    return found


def read_splits(design: Design, x: FloatArray, splits: Any) -> list[Split]:
    """Return the two splits that the overidentification test compares."""
    z = design.instruments
    if is_binary(design):
        raise UnavailableError(
            f"The model is just identified: the binary instrument {design.instrument_names[0]!r} "
            "can be split in one way only. The test needs a third value or a second instrument."
        )
    if splits is not None:
        if not isinstance(splits, list | tuple) or len(splits) != 2:
            raise OptionError(f"splits must be a pair of rules, such as (1, 2), not {splits!r}.")
        pair = [read_split(design, x, split) for split in splits]
    elif z.shape[1] == 1 or (np.isin(z, (0, 1)).all() and z.sum(axis=1).max() == 1):
        pair = _cut(design, x, slice(None), [1 / 3, 2 / 3])
    else:
        # Two cuts of one index treat all instruments alike, so one invalid among them would pass.
        pair = _cut(design, x, slice(1), [0.5]) + _cut(design, x, slice(1, None), [0.5])
    if len(np.unique(pair[0].on == pair[1].on)) == 1:
        raise OptionError("The two splits divide the rows alike. Give splits two that differ.")
    return pair


def _cut(design: Design, x: FloatArray, columns: slice, shares: list[float]) -> list[Split]:
    """Cut the instruments' index at distinct values, leaving as nearly as can be each share off."""
    z = design.instruments[:, columns]
    names = design.instrument_names[columns]
    index = z[:, 0]
    label = names[0]
    if len(names) > 1:
        # The whole propensity score would be split by the controls too, leaving no overlap.
        regressors = np.column_stack([x, design.instruments])
        slopes = least_squares(regressors, design.endog, design.weights)[x.shape[1] :, 0][columns]
        index = np.round(sum(slope * column for slope, column in zip(slopes, z.T, strict=True)), 12)
        label = f"the first-stage index of {list_names(names)}"
    values, number = np.unique(index, return_inverse=True)
    below = np.cumsum(np.bincount(number, design.weights))[:-1] / design.weights.sum()
    if len(below) < len(shares):
        raise OptionError(
            f"No default split exists: {label} takes too few values. Give a rule of your own."
        )
    splits = []
    for share in shares:
        place = int(np.abs(below - share).round(12).argmin())
        below[place] = np.inf
        splits.append(Split(number > place, f"{label} > {values[place]:.6g}"))
    return splits
