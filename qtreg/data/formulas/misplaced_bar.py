"""Noticing fixed effects that are written after a bar, as in fixest, where instruments stand."""

import numpy as np
import pandas as pd

from qtreg._notes import Advice, Cure, Finding, Findings, check
from qtreg._options import list_names
from qtreg._typing import BoolArray
from qtreg.data.formulas.parts import Parts, effects_hint, factors_of, is_lookup
from qtreg.data.terms.variables import Variables
from qtreg.errors import DataWarning

_YEARS = (1800, 2100)
# So many levels are enough for an id if they are of like size, and so many whatever their sizes.
_EVEN_LEVELS = 10
_MANY_LEVELS = 40
# Levels are of like size if their effective number is this share of their count.
_EVENNESS = 0.8
_GLANCE = 1_000


@check(DataWarning)
def question_bar(parts: Parts, variables: Variables, keep: BoolArray) -> Findings:
    """Warn if all that follows a formula's only bar looks like the ids of a panel.

    Such a formula may be meant, as with judges for instruments, so it is not refused. A dummy, a
    continuous variable or a heaped one, such as years of schooling, is taken for an instrument.
    """
    after = factors_of(parts.instruments + parts.controls)
    if not parts.short_form or parts.effects or parts.instruments == parts.endogenous:
        return
    if not all(is_lookup(factor) and factor.expr in variables.columns for factor in after):
        return
    instruments = [factor.expr for factor in factors_of(parts.instruments)]
    has_id = False
    for name in (factor.expr for factor in after):
        if (sizes := _level_sizes(variables.columns[name], keep)) is None:
            return
        is_even = sizes.sum() ** 2 / (sizes**2).sum() >= _EVENNESS * len(sizes)
        is_id = len(sizes) >= (_EVEN_LEVELS if is_even else _MANY_LEVELS) or _are_years(sizes.index)
        if name in instruments and not (is_id or (is_even and len(sizes) > 2)):
            return
        has_id |= is_id
    if not has_id:
        return
    yield Finding(
        f"What follows the bar looks like fixed effects, but {list_names(instruments)} is read as "
        "an instrument.",
        Advice("{cures}", Cure(effects_hint(parts.instruments + parts.controls), rebuilds=True)),
        Advice("If an instrument is meant, write {cures}.", Cure(parts.explicit(), rebuilds=True)),
    )


def _level_sizes(values: np.ndarray | pd.Categorical, keep: BoolArray) -> pd.Series | None:
    """Count the rows of each label or whole number, or return None if the values are no levels."""
    if isinstance(values, pd.Categorical):
        values = values.codes
    elif (values[:_GLANCE] % 1 > 0).any():
        return None
    sizes = pd.Series(values[keep]).value_counts(sort=False).astype(float)
    return sizes if 2 * len(sizes) <= sizes.sum() else None


def _are_years(levels: pd.Index) -> bool:
    return bool(_YEARS[0] <= levels.min() and levels.max() <= _YEARS[1])
