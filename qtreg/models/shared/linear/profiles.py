"""The arguments of ``percentage_effect``, read into rows of regressors."""

import re
from typing import Any

import numpy as np
import pandas as pd

from qtreg._options import check_flag, count_of, list_names
from qtreg._typing import FloatArray
from qtreg.data.columns.frames import as_frame
from qtreg.data.design import Design, choose_variable
from qtreg.data.from_arrays import ArrayEncoder
from qtreg.data.from_formula import FormulaSource
from qtreg.data.terms.encoding import FormulaEncoder
from qtreg.errors import DataError, OptionError
from qtreg.models.shared.linear.percentage import Profiles

_NATURAL_LOG = re.compile(r"(?:np\.|numpy\.)?log\((?:[^(),]|\([^()]*\))*\)")
_LIKE_A_LOG = re.compile(r"(?:\b|_)(?:log|ln|lwage|learn|linc|lprice|arcsinh)", re.IGNORECASE)


def read_profiles(design: Design, data: Any, treatment: Any, values: Any, logged: Any) -> Profiles:
    """Return the regressors of each row of ``data`` at two values of the treatment."""
    is_logged = _is_logged(design.outcome, logged)
    name = _treatment(design, treatment)
    pair = list(values) if isinstance(values, list | tuple | np.ndarray) else []
    if len(pair) != 2 or not all(pd.api.types.is_scalar(x) and not pd.isna(x) for x in pair):
        raise OptionError(f"values must be two values, (untreated, treated), not {values!r}.")
    frame = as_frame(data, "Give the controls by column, as in {'age': [30, 50]}.")
    if not len(frame):
        raise DataError("data has no rows. Give one row for each set of controls.")
    untreated, treated = (_regressors(design, frame, name, value) for value in pair)
    if (incomplete := ~np.isfinite(untreated + treated).all(axis=1)).any():
        raise DataError(
            f"Some terms are missing or undefined in {count_of(int(incomplete.sum()), 'row')} of "
            f"data ({list_names(list(frame.index[incomplete]))}). Fill in the controls, or use "
            "other values of the treatment."
        )
    if np.array_equal(untreated, treated):
        raise OptionError(f"No term changes between the values {values!r} of {name!r}. Use others.")
    if not is_logged:
        _check_base(design, name, pair[0])
    labels = [str(label) for label in frame.index]
    labels = labels if len(set(labels)) == len(labels) else list(map(str, range(len(labels))))
    names = tuple(f"{name} at {label}" for label in labels)
    return Profiles(names, untreated, treated - untreated, is_logged)


def _is_logged(outcome: str, logged: Any) -> bool:
    if logged is not None:
        return check_flag("logged", logged)
    if _NATURAL_LOG.fullmatch(outcome):
        return True
    if _LIKE_A_LOG.search(outcome):
        raise OptionError(
            f"The outcome {outcome!r} may be a logarithm. Pass logged=True if it is the natural "
            "log of what the percentage concerns, or logged=False for one of its own level."
        )
    return False


def _treatment(design: Design, treatment: Any) -> str:
    """Return the named variable, or else the only one that is endogenous."""
    source = design.source
    if not isinstance(source, FormulaSource):
        return choose_variable(treatment, design.roles.endogenous, list(design.terms))
    return source.treatment(treatment)


def _regressors(design: Design, frame: pd.DataFrame, name: str, value: Any) -> FloatArray:
    encoder = design.encoder
    assert isinstance(encoder, FormulaEncoder | ArrayEncoder)
    frame = frame.copy(deep=False)
    frame[name] = encoder.codings[name].label(value) if name in encoder.codings else value
    return encoder.encode(frame, list(design.terms))[0]


def _check_base(design: Design, name: str, value: Any) -> None:
    """Refuse to divide by the quantile at a treatment that lies outside the data."""
    if name not in design.terms or isinstance(value, str):
        return
    column = design.regressors[:, design.terms.index(name)]
    if not column.min() <= value <= column.max():
        raise OptionError(
            f"The percentage divides by the quantile at {name} = {value:g}, but the data run from "
            f"{column.min():g} to {column.max():g}. Give values=(from, to) within that range."
        )
