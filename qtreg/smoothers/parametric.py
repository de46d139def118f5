"""Scores on fixed columns: known, a logit or probit, or fitted by least squares.

A logit or probit is p = L(X'b). Let s be a row's likelihood score in the index and H the observed
information. The row's influence on sum w g' p, for any derivatives g', is

    s X' H^-1 sum w g' L'(X'b) X.
"""

import copy

import numpy as np

from qtreg._rows import ALL
from qtreg._typing import FloatArray
from qtreg._weighted import effective_count
from qtreg.errors import ConvergenceError
from qtreg.smoothers.base import (
    Cells,
    Combination,
    Projection,
    PropensityScore,
    Regression,
    RowFunction,
    Scaled,
)
from qtreg.solvers.binary import BinaryRegression, likelihood_terms, slope


class KnownScore(PropensityScore):
    """A score given by the design of the study."""

    kind = "known"

    def __init__(self, fitted: FloatArray, regression: Regression) -> None:
        self.fitted = fitted
        self.regression = regression
        self.label = f"known, {fitted[0]:.4g}" if np.ptp(fitted) == 0 else "known"

    def refit(self, weights: FloatArray) -> PropensityScore:
        """Return the same score."""
        return self

    def linearise(self, derivatives: RowFunction) -> RowFunction:
        """Return zeros: no row moves a known score."""
        width = derivatives(slice(0, 1)).shape[1]
        return Combination(self.fitted[:, None], np.zeros((1, width)))

    def index_model(self) -> tuple[FloatArray, FloatArray]:
        """Return no columns, since nothing is fitted."""
        return np.empty((len(self.fitted), 0)), self.fitted * (1 - self.fitted)


class IndexScore(PropensityScore):
    """A logit, probit or balancing score on independent columns, led by a constant."""

    kind = "parametric"

    def __init__(self, matrix: FloatArray, z: FloatArray, weights: FloatArray, link: str) -> None:
        self._solver = BinaryRegression(matrix, weights, link)
        self._z = z
        self.label = link
        self.regression = self._projection = Projection(self._solver.coordinates.matrix.rows(ALL))
        self.width = matrix.shape[1]
        self._solve(weights, None)

    def refit(self, weights: FloatArray) -> PropensityScore:
        """Fit under other row weights, starting from this fit."""
        score = copy.copy(self)
        score._solve(weights, self._coef)
        return score

    def linearise(self, derivatives: RowFunction) -> RowFunction:
        """Project on the scores, with the observed information: the model may be wrong."""
        index = self._index()
        link = self._solver.link
        projection = self._projection
        _, scores, curvatures = likelihood_terms(index, self._z, link)
        gradient = projection.totals(derivatives, self._weights * slope(index, link))
        coef = projection.inverse(self._weights * curvatures + 1e-300) @ gradient
        return Scaled(Combination(projection.basis, coef), scores)

    def index_model(self) -> tuple[FloatArray, FloatArray]:
        """Return the columns and the link's slope."""
        if self._solver.link == "probit":
            return self._projection.basis, slope(self._index(), "probit")
        return self._projection.basis, self.fitted * (1 - self.fitted)

    def akaike(self) -> float:
        """Return half of Akaike's criterion for each row, with rows counted by weight."""
        losses = likelihood_terms(self._index(), self._z, self._solver.link)[0]
        weights = self._weights
        return float(np.average(losses, weights=weights)) + self.width / effective_count(weights)

    def _index(self) -> FloatArray:
        return self._projection.basis @ (self._solver.coordinates.factor @ self._coef)

    def _solve(self, weights: FloatArray, start: FloatArray | None) -> None:
        fit = self._solver.solve(self._z, start, weights)
        if self._solver.link == "balancing" and (fit.separated or not fit.converged):
            raise ConvergenceError(
                "No propensity score balances the controls, since the rows with the instrument on "
                "and off do not overlap in them. Merge rare categories, or use propensity='auto'."
            )
        if not fit.converged:
            raise ConvergenceError(
                f"The {self._solver.link} for the propensity score did not converge. Drop "
                "controls with extreme values or rare categories, or use another propensity."
            )
        self._coef: FloatArray = fit.coef
        self._weights = weights
        self.fitted = fit.fitted
        self.separated = fit.separated


class ProjectedScore(PropensityScore):
    """The least-squares fit of the instrument: a constant, a linear function or cell means."""

    def __init__(
        self,
        model: Regression,
        regression: Regression,
        z: FloatArray,
        weights: FloatArray,
        label: str,
    ) -> None:
        self._model = model
        self._z = z
        self._weights = weights
        self.regression = regression
        self.label = label
        self.kind = "flexible" if isinstance(model, Cells) else "parametric"
        self.fitted = model.fitted_values(z, weights)

    def refit(self, weights: FloatArray) -> PropensityScore:
        """Fit under other row weights."""
        return ProjectedScore(self._model, self.regression, self._z, weights, self.label)

    def linearise(self, derivatives: RowFunction) -> RowFunction:
        """Project the derivatives, which is exact since a projection is its own adjoint."""
        return Scaled(self._model.regress(derivatives, self._weights), self._z - self.fitted)

    def index_model(self) -> tuple[FloatArray, FloatArray] | None:
        """Return the columns of a linear fit. Cell means leave nothing to test."""
        if not isinstance(self._model, Projection):
            return None
        return self._model.basis, np.ones(len(self.fitted))
