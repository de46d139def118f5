"""Signed masses on the rows from regressions: theorem 1 of Frölich and Melly (2007).

Up to the share of compliers, by which ``LocalEstimate`` divides, their equation (3) is

    F_1(u) = mean of P(Y <= u, D = 1 | X, Z = 1) - P(Y <= u, D = 1 | X, Z = 0),
    F_0(u) = mean of P(Y <= u, D = 0 | X, Z = 0) - P(Y <= u, D = 0 | X, Z = 1).

An ``OutcomeModel`` fits the probabilities at each value of Z, and ``_targets`` weights the means.
For the treated compliers, they run over the rows with Z = 1.
"""

import numpy as np
from scipy.special import logit

from qtreg._notes import Note
from qtreg._rows import ALL, Rows
from qtreg._typing import FloatArray
from qtreg.errors import InferenceWarning
from qtreg.models.local_qte.outcome_model import OutcomeModel
from qtreg.models.local_qte.weighting import MassEstimator
from qtreg.smoothers.base import RowFunction
from qtreg.smoothers.first_step import FirstStep
from qtreg.smoothers.projection import Cells, basis_with_constant, with_constant
from qtreg.smoothers.splines import fit_logit, grow_splines, outcome_terms, with_terms
from qtreg.solvers.orthonormal import Orthonormal

_ROWS_PER_REGRESSOR = 10
_MOST_CELLS = 100
_CELL_ROWS = 20


class OutcomeRegression(MassEstimator):
    """Equation (3), with logits on the controls."""

    _models: tuple[OutcomeModel, ...] = ()
    _width: int
    regression_only = True

    def notes(self) -> list[Note]:
        """Warn if a cell that holds the compliers has too few rows for its logits."""
        sample = self.sample
        width = self._width
        counts = [np.sum(sample.first.keep & (sample.d == v) & (sample.z == v)) for v in (0, 1)]
        if min(counts) >= _ROWS_PER_REGRESSOR * width:
            return []
        text = (
            f"Only {min(counts):,} rows are {('untreated', 'treated')[np.argmin(counts)]} in line "
            f"with the instrument, for logits on {width} columns. Standard errors tend to be too "
            "small. Use fewer controls, or method='weighting'."
        )
        return [Note(text, InferenceWarning)]

    def linearise(self, functions: RowFunction) -> RowFunction:
        """Add the influence of every logit to that of averaging over the rows."""
        targets = self._targets(self.sample.first)
        fitted, influences = zip(
            *(
                m.linearise(functions, target)
                for m, target in zip(self._models, targets, strict=True)
            ),
            strict=True,
        )
        further = self._further_influence(functions, fitted)

        def contributions(rows: Rows) -> FloatArray:
            parts = (targets[z][rows, None] * fitted[z](rows) + influences[z](rows) for z in (0, 1))
            return sum(parts, further(rows))

        return contributions

    def _fit(self, first: FirstStep) -> None:
        self._models = self._fit_models(first)
        off, on = self._targets(first)
        self.masses = self._models[0].masses(off) + self._models[1].masses(on)

    def _fit_models(self, first: FirstStep) -> tuple[OutcomeModel, ...]:
        if self._models:
            return tuple(model.refit(first.weights) for model in self._models)
        regressors = self._regressors()
        self._width = regressors.shape[1]
        return self._new_models(regressors, first.weights)

    def _regressors(self) -> FloatArray:
        """Return the columns of the logits, as flexible as the propensity score's."""
        sample = self.sample
        score = self.sample.first.score
        controls = sample.design.controls
        weights = sample.design.weights
        if score.kind != "flexible":
            return with_constant(controls)
        cells = score.regression
        if isinstance(cells, Cells) and cells.count <= min(_MOST_CELLS, len(weights) / _CELL_ROWS):
            return np.eye(cells.count)[cells.codes]
        # A series would cost each logit too many columns. Only terms that predict the instrument
        # or the outcome can bias the estimate by their absence.
        groups = sample.dependence.codes
        terms = grow_splines(controls, sample.z, weights, fit_logit, groups).terms
        terms += outcome_terms(controls, sample.y, weights, groups)
        return basis_with_constant(with_terms(controls, terms))

    def _new_models(self, x: FloatArray, weights: FloatArray) -> tuple[OutcomeModel, ...]:
        x = np.ascontiguousarray(Orthonormal(x, self.sample.design.weights).matrix.rows(ALL))
        return tuple(OutcomeModel(self.sample, value, x, weights) for value in (0, 1))

    def _targets(self, first: FirstStep) -> tuple[FloatArray, FloatArray]:
        """Return the row weights with which the model at each instrument value is averaged."""
        target = first.weights * self.sample.z if self.sample.treated else first.weights
        return target, target

    def _further_influence(
        self, functions: RowFunction, fitted: tuple[RowFunction, ...]
    ) -> RowFunction:
        return lambda rows: np.zeros(1)

    def _propensity_correction(
        self, functions: RowFunction, fitted: tuple[RowFunction, ...]
    ) -> RowFunction:
        """Return the propensity score's correction for what the regressions leave unexplained."""
        sample = self.sample

        def residuals(rows: Rows) -> FloatArray:
            explained = np.where(sample.z[rows, None] == 1, fitted[1](rows), fitted[0](rows))
            complies = np.where(sample.d[rows] == sample.z[rows], 1.0, -1.0)
            return functions(rows) - complies[:, None] * explained

        return sample.weight_correction(residuals)


class DoublyRobust(OutcomeRegression):
    """Equation (3), plus the regressions' residuals weighted by W. This is not in the paper.

    The masses are those of equation (5), plus the fitted ones averaged with the weights
    1 - Z / p for the model at Z = 1, and 1 - (1 - Z) / (1 - p) for that at Z = 0. They are right
    if either the logits or the score are.
    """

    regression_only = False

    def _fit(self, first: FirstStep) -> None:
        super()._fit(first)
        self._weighted = first.weights * self.sample.signed_weights(first.p)
        self.masses = self.masses + self._weighted

    def _targets(self, first: FirstStep) -> tuple[FloatArray, FloatArray]:
        z = self.sample.z
        p = first.p
        everyone = super()._targets(first)[0]
        weights = first.weights * self.sample.target(p)
        return everyone - weights * (1 - z) / (1 - p), everyone - weights * z / p

    def _further_influence(
        self, functions: RowFunction, fitted: tuple[RowFunction, ...]
    ) -> RowFunction:
        correction = self._propensity_correction(functions, fitted)
        return lambda rows: self._weighted[rows, None] * functions(rows) + correction(rows)


class PropensityMatching(OutcomeRegression):
    """Equation (4): as (3), with logits on a natural cubic spline in the score's log odds."""

    regression_only = False

    def notes(self) -> list[Note]:
        """Return doubts about the propensity score."""
        return self.sample.first.weighting_notes()

    def _fit_models(self, first: FirstStep) -> tuple[OutcomeModel, ...]:
        return self._new_models(_spline(first.p, self.sample.first.weights), first.weights)

    def _further_influence(
        self, functions: RowFunction, fitted: tuple[RowFunction, ...]
    ) -> RowFunction:
        # The regressor is estimated, which moves the fit as it would move weighted residuals.
        return self._propensity_correction(functions, fitted)


def _spline(p: FloatArray, weights: FloatArray) -> FloatArray:
    """Return a basis with knots at quantiles of the score; dummies if it takes few values."""
    from scipy.interpolate import CubicSpline

    values, places = np.unique(logit(p).round(9), return_inverse=True)
    count = max(3, round(len(p) ** 0.2))
    if len(values) <= 2 * count:
        return np.eye(len(values))[places]
    cumulated = np.cumsum(np.bincount(places, weights))
    levels = np.linspace(0.025, 0.975, count) - 1e-10
    knots = np.unique(values[np.searchsorted(cumulated, levels * cumulated[-1])])
    knots = knots if len(knots) > 1 else values[[0, -1]]
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = values.clip(*knots[[0, -1]])
    return (spline(inside) + (values - inside)[:, None] * spline(inside, 1))[places]
