"""The probit for nu = E[D | Y, X, Z] (Ura 2019, assumption 10 and section 6.1).

With nu in place of the report D, the stacked regression's weights are not negative at the true
rates. The paper interacts (1, X, Z) with a cubic in the outcome; we use a cubic in its rank.

Estimating the coefficients delta adds G H^-1 s to a row's moments, where s is the row's probit
score, H the probit's information, and G the derivative of the summed moments in delta.
"""

import numpy as np

from qtreg._notes import Note
from qtreg._rows import ALL
from qtreg._typing import BoolArray, FloatArray
from qtreg.data.design import Design
from qtreg.data.rank import dependent_columns
from qtreg.errors import ConvergenceError
from qtreg.solvers.binary import BinaryRegression, likelihood_terms, slope

_DEGREE = 3
_REPORTS_PER_TERM = 5
_FLAT = 1e-10


class ReportProbit:
    """The probit of the report on (X, Z) and their products with a cubic in the outcome's rank.

    Attributes
    ----------
    fitted : ndarray
        The probability of reporting treatment, at every row.
    """

    def __init__(self, design: Design, arms: list[BoolArray]) -> None:
        d = design.endog[:, 0]
        self.fitted: FloatArray = d.copy()
        self.notes: list[Note] = []
        # Where an arm's reports all agree, as when the ineligible cannot take part, they are known.
        known = np.zeros(design.nobs, dtype=bool)
        for arm in (side for upper in arms for side in (upper, ~upper)):
            known |= arm & (np.ptp(d[arm]) == 0)
        self._rows = rows = np.flatnonzero(~known)
        if len(rows) == 0:
            return
        d = d[rows]
        weights = design.weights[rows]
        regression = BinaryRegression(self._terms(design), weights, "probit")
        fit = regression.solve(d)
        if not fit.converged:
            raise ConvergenceError(
                "The probit of the reported treatment on the outcome, controls and instruments "
                "did not converge. Use fewer controls, or transform those with extreme values."
            )
        self.fitted[rows] = fit.fitted
        self._columns = regression.coordinates.matrix.rows(ALL).T
        index = (regression.coordinates.factor @ fit.coef) @ self._columns
        _, scores, curvatures = likelihood_terms(index, d, "probit")
        self._slopes = slope(index, "probit")
        self._scores = weights * scores
        hessian = (self._columns * (weights * curvatures)) @ self._columns.T
        # Rows that are predicted perfectly leave flat directions, along which nothing varies.
        self._bread = np.linalg.pinv(hessian, _FLAT, hermitian=True)

    def add_influence(self, scores: FloatArray, derivatives: FloatArray) -> None:
        """Add to each row's ``scores`` what it does to their total by moving the probit.

        Both arrays are moments by rows. ``derivatives`` are with respect to each row's ``fitted``.
        """
        if len(self._rows) == 0:
            return
        shift = (derivatives[:, self._rows] * self._slopes) @ self._columns.T
        scores[:, self._rows] += (shift @ self._bread @ self._columns) * self._scores

    def _terms(self, design: Design) -> FloatArray:
        rows = self._rows
        d = design.endog[self._rows, 0]
        base = np.column_stack([design.instruments[rows], design.controls[rows]])
        scales = base.std(axis=0)
        count = design.instruments.shape[1]
        varying = np.ptp(base, axis=0) > 0
        base = (base - base.mean(axis=0))[:, varying] / scales[varying]
        base = np.column_stack([np.ones(len(rows)), base])
        interacted = base
        if min(d.sum(), len(d) - d.sum()) < _REPORTS_PER_TERM * (_DEGREE + 1) * base.shape[1]:
            interacted = base[:, : 1 + varying[:count].sum()]
            if interacted.shape != base.shape:
                text = "With so few reports of one kind, the probit takes the controls additively."
                self.notes.append(Note(text))
        # Powers of a skewed outcome would spend the cubic on its tails; those of its rank do not.
        codes = np.unique(design.y[rows], return_inverse=True)[1]
        masses = np.bincount(codes, design.weights[rows])
        rank = ((2 * masses.cumsum() - masses) / masses.sum() - 1)[codes, None]
        matrix = np.hstack([base, *(interacted * rank**power for power in range(1, _DEGREE + 1))])
        return np.delete(matrix, dependent_columns(matrix, matrix.T @ matrix), axis=1)
