"""The instrument's propensity score on a design, with the instrument turned to raise take-up."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qtreg._notes import Note
from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.inference.dependence import Dependence
from qtreg.models.shared.compliers.shares import compliance_shares
from qtreg.smoothers.first_step import FirstStep
from qtreg.smoothers.propensity import fit_propensity, is_known, read_known


def flip_instrument(design: Design) -> Design:
    """Return the design with the instrument's values swapped, and a note that says so."""
    note = Note(
        f"The instrument {design.instrument_names[0]!r} lowers take-up, so it is flipped: "
        "compliers are treated when it is off and untreated when it is on."
    )
    return replace(design, instruments=1 - design.instruments, notes=(*design.notes, note))


def align_propensity(design: Design, propensity: Any) -> Any:
    """Return the option ``propensity``, with known values brought to the rows used."""
    if is_known(propensity):
        return read_known(propensity, design.nobs, design.column)
    return propensity


def known_score(step: FirstStep, dependence: Dependence) -> FloatArray | None:
    """Return a known score that the data agree with, for the instrument as the user coded it."""
    trusted = step.kind == "known" and not step.rejection(dependence.codes)
    return step.score.fitted if trusted else None


def fit_first_step(
    design: Design,
    propensity: Any,
    trim: Any,
    dependence: Dependence,
    *,
    on_only: bool = False,
    cap: float | None = None,
) -> tuple[Design, FirstStep]:
    """Fit the propensity score of a 0/1 instrument, and flip both if it lowers take-up."""
    d = design.endog[:, 0]
    z = design.instruments[:, 0]
    fit = partial(
        fit_propensity,
        propensity,
        design.controls,
        weights=design.weights,
        trim=trim,
        name=design.instrument_names[0],
        names=design.roles.controls,
        outcome=design.y,
        groups=dependence.codes,
        on_only=on_only,
        cap=cap,
    )
    step = fit(z)
    if on_only:
        # Scores near zero are kept here, so their inverses could decide the sign.
        rise = float((step.weights * (z - step.p)) @ (d - np.average(d, weights=step.weights)))
    else:
        rise = compliance_shares(d, z, step.weights, step.p).compliers
    if rise >= 0:
        return design, step
    step = step.flipped()
    if on_only and step.kind != "known":
        # The choice of a score and its test depend on which rows are the target.
        step = fit(1 - z).with_trim(step.trim)
    return flip_instrument(design), step
