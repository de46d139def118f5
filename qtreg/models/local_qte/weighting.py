"""Signed masses on the rows by inverse propensity weighting (Frölich and Melly 2007).

    W = (2 D - 1) (Z - p) / (p (1 - p)),    p = P(Z = 1 | X)        (6)
    W+ = E[W | Y, D]                                                (11)

W is negative where D differs from Z, which cancels the always-takers and never-takers among the
rows where they agree. W+ gives the same distributions, and is never negative in the limit.

Truncated weights are recentred, as in their section 5.1: (2 D - 1) W loses its mean, so that both
arms have the same total.
"""

import copy
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from qtreg._notes import Note
from qtreg._rows import Rows, row_blocks
from qtreg._typing import FloatArray
from qtreg.models.shared.compliers.ranks import rank_hats
from qtreg.models.shared.compliers.sample import ComplierSample
from qtreg.smoothers.base import RowFunction
from qtreg.smoothers.first_step import FirstStep


class MassEstimator(ABC):
    """A way to weight the rows so that each treatment arm stands for the compliers.

    Attributes
    ----------
    masses
        One for each row, sampling weights included. In each arm they add up to an estimate of the
        number of compliers.
    regression_only
        Whether the estimate rests on a model of the outcome given the controls alone.
    """

    masses: FloatArray
    regression_only = False
    # Remarks on what the data chose.
    choices: tuple[Note, ...] = ()

    def __init__(self, sample: ComplierSample) -> None:
        self.sample = sample
        self._fit(sample.first)

    def refit(self, weights: FloatArray) -> Self:
        """Return the masses under other row weights, with every first step redone."""
        other = copy.copy(self)
        other._fit(self.sample.first.refit(weights))
        return other

    def steadied(self) -> Self:
        """Return the same masses, whose influence allows for small strata of the score."""
        other = copy.copy(self)
        other.sample = self.sample.steadied()
        return other

    def notes(self) -> list[Note]:
        """Return doubts about the first steps on which this method rests."""
        return self.sample.first.weighting_notes()

    def _signed_weights(self, first: FirstStep) -> FloatArray:
        """Return W, recentred if it is truncated."""
        signed = self.sample.signed_weights(first.p)
        if self.sample.cap is None:
            return signed
        signs = 2 * self.sample.d - 1
        return signed - signs * np.average(signs * signed, weights=first.weights)

    def _recentred(self, functions: RowFunction) -> RowFunction:
        """Return functions whose influence allows for the estimated centre of truncated weights.

        Recentring the weights gives the same sum as recentring (2 D - 1) times the functions.
        """
        if self.sample.cap is None:
            return functions
        signs = 2 * self.sample.d - 1
        shares = signs * self.sample.first.weights / self.sample.first.weights.sum()
        centre = sum(shares[rows] @ functions(rows) for rows in row_blocks(len(signs)))
        return lambda rows: functions(rows) - signs[rows, None] * centre

    @abstractmethod
    def linearise(self, functions: RowFunction) -> RowFunction:
        """Return each row's influence on ``masses @ functions``, first steps included.

        ``functions`` depend on the outcome and the treatment alone.
        """

    @abstractmethod
    def _fit(self, first: FirstStep) -> None:
        """Set ``masses``, changing no array in place."""


class Weighting(MassEstimator):
    """The masses w W of equations (5) and (6)."""

    def linearise(self, functions: RowFunction) -> RowFunction:
        """Add the propensity score's correction to the weighted functions."""
        functions = self._recentred(functions)
        correction = self.sample.weight_correction(functions)
        return lambda rows: self.masses[rows, None] * functions(rows) + correction(rows)

    def _fit(self, first: FirstStep) -> None:
        self.masses = first.weights * self._signed_weights(first)


class ProjectedWeighting(MassEstimator):
    """The masses w W+ of equation (11), by a series in the outcome's rank in each arm."""

    def __init__(self, sample: ComplierSample) -> None:
        from scipy import sparse

        arms = [np.flatnonzero(sample.d == arm) for arm in (0, 1)]
        weights = sample.design.weights
        hats = [rank_hats(sample.y[arm], weights[arm], round(len(arm) ** (1 / 3))) for arm in arms]
        self._basis = sparse.csr_array(sparse.block_diag(hats))[np.argsort(np.concatenate(arms))]
        super().__init__(sample)

    def linearise(self, functions: RowFunction) -> RowFunction:
        """Project the functions, since projecting them or the weights gives the same sum."""
        functions = self._recentred(functions)
        basis = self._basis
        first = self.sample.first
        coef = self._inverse @ sum(
            basis[rows].T @ (first.weights[rows, None] * functions(rows))
            for rows in row_blocks(basis.shape[0])
        )
        correction = self.sample.weight_correction(lambda rows: basis[rows] @ coef)
        left_over = first.weights * self._signed_weights(first) - self.masses

        def contributions(rows: Rows) -> FloatArray:
            projected = left_over[rows, None] * (basis[rows] @ coef)
            return self.masses[rows, None] * functions(rows) + projected + correction(rows)

        return contributions

    def _fit(self, first: FirstStep) -> None:
        basis = self._basis
        weights = first.weights
        gram = (basis.T @ basis.multiply(weights[:, None])).toarray()
        self._inverse = np.linalg.pinv(gram, 1e-12, hermitian=True)
        totals = basis.T @ (weights * self._signed_weights(first))
        self.masses = weights * (basis @ (self._inverse @ totals))
