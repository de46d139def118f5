"""Ordinary quantile regression (Koenker and Bassett 1978).

    b(q) = argmin sum w rho_q(y - x'b),    rho_q(e) = e (q - 1{e < 0})

It is ``QuantReg``'s estimate, the reduced form of ``MisclassifiedIVQR``, and what the other linear
models compare themselves with when they test exogeneity.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Self

import numpy as np

from qtreg._notes import Note
from qtreg._threads import ROWS_FOR_THREADS
from qtreg._typing import FloatArray
from qtreg.checks.curvature import missed_curvature, net_of_controls, shared_curvature
from qtreg.checks.sizes import lone_dummies
from qtreg.data.design import Design
from qtreg.inference.bootstrap import Reweighting, resample
from qtreg.inference.case import Case
from qtreg.inference.dependence import Dependence
from qtreg.inference.leverage import Leverage
from qtreg.inference.moments import QuantileMoments
from qtreg.models.shared.linear.estimate import LinearEstimate
from qtreg.solvers.absorbed_lp import quantile_lp
from qtreg.solvers.orthonormal import orthonormal


class QuantRegEstimate(LinearEstimate):
    """The quantile regression on all of a design's regressors, endogenous or not."""

    def __init__(self, design: Design, quantiles: FloatArray) -> None:
        super().__init__(design, quantiles)
        coordinates = self._coordinates = orthonormal(design.matrix, design.weights)
        self._lp = quantile_lp(coordinates)
        self._take(self._lp.solve_path(design.y, quantiles))
        self.converged = np.ones(len(quantiles), dtype=bool)
        moments = QuantileMoments(
            design.y,
            coordinates.original,
            coordinates.matrix,
            design.weights,
            is_orthonormal=design.effects is None,
        )
        self.moments = [moments] * len(quantiles)

    @classmethod
    def at(cls, quantiles: FloatArray, design: Design, dependence: Dependence) -> Self:
        """Fit a design, as an estimator that is handed the clusters too."""
        return cls(design, quantiles)

    def refit(self, weights: FloatArray) -> FloatArray:
        """Solve again from the point estimates."""
        lp = self._lp.reweighted(weights)
        pairs = zip(self.quantiles, self.coefs.T, strict=True)
        coefs = [lp.solve(self.design.y, q, coef).coef for q, coef in pairs]
        return np.column_stack(coefs)[: len(self.terms)]

    def draws(self, resampling: Reweighting) -> FloatArray:
        """Return the refits, from several threads if the data are large."""
        in_threads = self.design.nobs >= ROWS_FOR_THREADS
        return resample(self.refit, self.params.shape, self.weights, resampling, in_threads)

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Add curvature in the other regressors, which would pass for a treatment's effect."""
        yield from super().check_identification(case)
        if places := self.treatments():
            design = self.design
            treatment = design.matrix.columns(slice(places[0], places[-1] + 1))
            variation = net_of_controls(design, places, treatment)
            yield from missed_curvature(
                case,
                shared_curvature(
                    design, places, variation, self.coefs, self.quantiles, case.dependence
                ),
            )

    @cached_property
    def leverage(self) -> Leverage:
        """Least squares on the regressors, in the coordinates of the fit."""
        return Leverage(self._coordinates, self.design.y)

    @cached_property
    def dummies(self) -> list[int]:
        """The places of the dummies whose coefficients may be of interest."""
        return lone_dummies(self.design)

    def treatments(self) -> list[int]:
        """Return the treatments' places, which are adjacent."""
        return leading_dummy(self.design, self.dummies)


def has_own_instruments(design: Design) -> bool:
    """Whether every treatment is among the instruments, and so taken as exogenous already."""
    return all(any(np.array_equal(d, z) for z in design.instruments.T) for d in design.endog.T)


def leading_dummy(design: Design, dummies: list[int]) -> list[int]:
    """Return the place of the first regressor after the constant, if it is among the dummies."""
    first = int(np.ptp(design.matrix.columns(slice(0, 1))) == 0)
    return [first] if first in dummies else []
