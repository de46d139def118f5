"""Estimates of the identified set (Ura 2019, theorem 2 and appendix A).

A pair (y0, y1) of potential quantiles belongs to the set if, by equation (4),

    P(Y <= y_D | Z) - q = p1 (P(Y <= y0 | Z) - q) + p0 (P(Y <= y1 | Z) - q)

at some rates with p0 + p1 < 1, p0 <= P(D = 1 | Y, Z) and p1 <= P(D = 0 | Y, Z). For a discrete
outcome, (6) puts >= in place of =. The paper has no controls here. We enter them linearly, as in
its (5), and solve (4) through the test of its section 5.
"""

from dataclasses import dataclass

import numpy as np

from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.checks.outcome import DISCRETE_VALUES
from qtreg.data.design import Design
from qtreg.models.misclassified.rates import RatesRegion, lattice
from qtreg.models.misclassified.second_step import EffectTest

_TRACED_PAIRS = 49
_DISCRETE_PAIRS = 2601
_MOST_VALUES = 100
_ROWS_PER_VALUE = 5
_ROWS_PER_CELL = 30
# Points of the discrete set: outside it, inside, and inside under the second inequality too.
OUTSIDE = 0
ONE_SIDED = 1
TWO_SIDED = 2


@dataclass(frozen=True, eq=False)
class DiscretePoints:
    """The values of a discrete outcome, and the grade of each pair: quantiles by y0 by y1."""

    support: FloatArray
    grades: IntArray


def trace(test: EffectTest, admissible: RatesRegion) -> FloatArray:
    """Solve equation (4) at each pair of rates, as rows of p0, p1, y0 and the effect.

    ``y0`` is the untreated quantile at the mean of the controls. Both are NaN where no effect
    solves the equation.
    """
    pairs = lattice(admissible, _TRACED_PAIRS)
    regression = test.regression
    centre, scale = test.locate(pairs[0])
    rows = []
    for rates in pairs:
        effect = test.root(rates, centre, scale, 0.02 * scale)
        if effect is None:
            rows.append((*rates, np.nan, np.nan))
        else:
            rows.append((*rates, float(regression.means @ test(effect, rates).coef), effect))
    return np.array(rows)


def is_discrete(design: Design) -> bool:
    """Whether the outcome has few values; with controls, so few that none can be continuous."""
    values = len(np.unique(design.y))
    most = DISCRETE_VALUES if has_controls(design) else _MOST_VALUES
    return bool(values <= min(most, design.nobs / _ROWS_PER_VALUE))


def has_controls(design: Design) -> bool:
    """Whether there is any control beside a constant."""
    return bool(np.ptp(design.controls, axis=0).any())


def discrete_points(
    design: Design, upper: BoolArray, admissible: RatesRegion, quantiles: FloatArray
) -> DiscretePoints:
    """Grade each pair (y0, y1) of the outcome's values, at each quantile.

    Inequality (6) amounts to P(Y <= y_D* | Z) >= q. With uniform ranks, P(Y < y_D* | Z) <= q holds
    too, which the paper does not use.
    """
    support, codes = np.unique(design.y, return_inverse=True)
    cells = np.unique(design.instruments, axis=0, return_inverse=True)[1].ravel()
    if np.bincount(cells).min() < _ROWS_PER_CELL:
        cells = upper.astype(int)
    masses = np.zeros((2, cells.max() + 1, len(support) + 1))
    np.add.at(masses, (design.endog[:, 0].astype(int), cells, codes + 1), design.weights)
    untreated, treated = masses.cumsum(axis=2) / masses.sum(axis=(0, 2))[:, None]
    both = untreated + treated
    levels = quantiles[:, None, None]
    grades = np.full((len(quantiles), len(support), len(support)), OUTSIDE)
    for p0, p1 in lattice(admissible, _DISCRETE_PAIRS):
        # Cells by y0 by y1; the leading zero makes the strict inequality a shift by one value.
        below = (untreated - p1 * both)[:, :, None] + (treated - p0 * both)[:, None, :]
        below /= 1 - p0 - p1
        reaches_q = below.min(axis=0)[1:, 1:] >= levels - 1e-12
        within_q = below.max(axis=0)[:-1, :-1] <= levels + 1e-12
        grades = np.maximum(grades, reaches_q * np.where(within_q, TWO_SIDED, ONE_SIDED))
    return DiscretePoints(support, grades)
