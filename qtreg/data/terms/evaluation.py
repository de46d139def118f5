"""Evaluating each of a formula's factors once, on all rows, and finding the rows that lack one.

As in statsmodels, rows are dropped afterwards, so no term depends on what the others drop.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qtreg._typing import BoolArray
from qtreg.data.formulas.parts import Terms, factor_names, factors_of
from qtreg.data.memory import check_capacity
from qtreg.data.sample import Gaps
from qtreg.data.terms.factors import Evaluated, evaluate
from qtreg.data.terms.variables import Variables

Factors = dict[str, Evaluated]


def evaluate_all(
    terms: Terms, variables: Variables, states: Mapping[str, Any] | None = None
) -> Factors:
    """Return each factor's values. Stateful transforms use ``states``, or else learn."""
    found = {}
    columns = 0
    for factor in factors_of(terms):
        state = copy.deepcopy(states[factor.expr]) if states else {}
        found[factor.expr] = evaluate(factor, variables, state)
        if names := found[factor.expr].names:
            # Many bases, each within the limits, are stopped before all are made.
            columns += len(names)
            check_capacity(variables.size, columns)
    return found


def find_gaps(terms: Terms, variables: Variables, found: Factors) -> tuple[Gaps, Gaps]:
    """Return where factors are missing because a column is, and where they are undefined."""
    of_columns = []
    undefined = []
    for factor in factors_of(terms):
        if (missing := found[factor.expr].missing()) is None:
            continue
        unexplained = missing
        for name in filter(variables.columns.__contains__, factor_names(factor)):
            gap = missing & np.asarray(pd.isna(variables.columns[name]))
            of_columns.append((name, gap))
            unexplained = unexplained & ~gap
        undefined.append((factor.expr, unexplained))
    return of_columns, undefined


def complete_rows(found: Factors, wanted: BoolArray) -> BoolArray:
    """Return those of the rows that have every factor."""
    gaps = [gap for factor in found.values() if (gap := factor.missing()) is not None]
    return wanted & ~np.logical_or.reduce(gaps) if gaps else wanted


def at_rows(found: Factors, keep: BoolArray) -> Factors:
    """Return the factors at the rows that are used, where none may be infinite."""
    if not keep.all():
        found = {code: factor.rows(keep) for code, factor in found.items()}
    for code, factor in found.items():
        factor.check_finite(code)
    return found
