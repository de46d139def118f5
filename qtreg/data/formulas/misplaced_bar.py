"""Noticing fixed effects that are written after a bar, as in fixest, where instruments stand."""

import datetime
from itertools import product
from numbers import Real

import numpy as np
import pandas as pd

from qtreg._notes import Advice, Cure, Finding, Findings, check
from qtreg._options import list_names
from qtreg._typing import BoolArray
from qtreg.data.columns.ids import Ids, crossed
from qtreg.data.formulas.parts import Parts, column_named, effects_hint, factors_of
from qtreg.data.terms.factors import Evaluated, Factors
from qtreg.errors import DataWarning

_YEARS = (1800, 2100)
_FEWEST_UNITS = 10
_MANY_LEVELS = 40
# A panel has a row for at least this share of its pairs of a unit and a period.
_FILLED = 0.2
_GLANCE = 1_000


@check(DataWarning)
def effects_after_bar(
    parts: Parts, found: Factors, keep: BoolArray, instruments_unusual: bool
) -> Findings:
    """Warn if what follows a formula's only bar looks like fixed effects.

    Categories such as judges or quarters of birth are fair instruments, so a model that is made
    for instruments asks for signs of a panel. In one where they are unusual, categories suffice.
    """
    if not parts.short_form or parts.effects or parts.instruments == parts.endogenous:
        return
    after_bar = parts.instruments + parts.controls
    levels = {}
    for factor in factors_of(after_bar):
        if not column_named(factor) or (ids := _levels(found[factor.expr], keep)) is None:
            return
        levels[factor.expr] = ids
    names = [factor.expr for factor in factors_of(parts.instruments)]
    if not names:
        return
    instruments = [levels[name] for name in names]
    are_ids = all(_are_periods(ids) or _are_balanced_units(ids) for ids in instruments)
    # A dummy beside the ids of pairs is also what a matched experiment gives.
    indices = [ids for ids in instruments if instruments_unusual or len(ids.labels) > 2]
    is_panel = any(_index_a_panel(*pair) for pair in product(indices, levels.values()))
    # Dummies are seldom absorbed, so they point to an instrument and its controls.
    has_dummy = any(len(ids.labels) <= 2 for ids in levels.values())
    are_categories = not has_dummy or all(len(ids.labels) >= _MANY_LEVELS for ids in instruments)
    if are_ids or is_panel or (instruments_unusual and are_categories):
        yield Finding(
            f"What follows the bar looks like fixed effects, but {list_names(names)} is read as "
            "an instrument.",
            Advice("{cures}", Cure(effects_hint(after_bar), rebuilds=True)),
            Advice(
                "If an instrument is meant, write {cures}.", Cure(parts.explicit(), rebuilds=True)
            ),
        )


def _levels(factor: Evaluated, keep: BoolArray) -> Ids | None:
    """Code labels or whole numbers that repeat. Return None for other values."""
    values = factor.values
    has_fractions = factor.is_plain and (np.floor(values[:_GLANCE]) < values[:_GLANCE]).any()
    if has_fractions or factor.names:
        return None
    codes, distinct = pd.factorize((values.codes if factor.is_categorical else values)[keep])
    labels = values.categories.take(distinct) if factor.is_categorical else pd.Index(distinct)
    return Ids(codes, labels) if 2 * len(labels) <= len(codes) else None


def _are_periods(ids: Ids) -> bool:
    return all(
        _YEARS[0] <= float(label) <= _YEARS[1]
        if isinstance(label, Real)
        else isinstance(label, datetime.date | pd.Period)
        for label in ids.labels
    )


def _are_balanced_units(ids: Ids) -> bool:
    """Whether most of many levels have the largest size, as assignment by chance would not give."""
    sizes = np.bincount(ids.codes)
    return len(sizes) >= _FEWEST_UNITS and 2 * int((sizes == sizes.max()).sum()) > len(sizes)


def _index_a_panel(first: Ids, second: Ids) -> bool:
    """Whether two columns tell all rows apart, and not by chance among very many combinations."""
    rows = len(first.codes)
    cells = len(first.labels) * len(second.labels)
    return _FILLED * cells <= rows <= cells and crossed([first, second]).max() + 1 == rows
