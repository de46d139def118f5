"""The three roles in a first step, and least squares as the plainest regression.

A ``Smoother`` holds the options for estimating the propensity score p(X) = P(Z = 1 | X). Fitting it
gives a ``PropensityScore``. Each score comes with a ``Regression``, which estimates E[T | X] for
other targets T about as flexibly. Targets and fits are read a few rows at a time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from qtreg._notes import Note
from qtreg._options import strict_keywords
from qtreg._rows import ALL, Rows, row_blocks
from qtreg._typing import FloatArray, IntArray
from qtreg.matrix.effects import content_ranks
from qtreg.solvers.orthonormal import cross_product

# Given some rows, returns their values as rows by columns, so all are never held at once.
RowFunction = Callable[[Rows], FloatArray]
C = TypeVar("C", bound=type[Any])
# A score this near 0 or 1 predicts the instrument perfectly.
CERTAIN = 1e-7

_NO_VARIATION = 1e-11


def by_rows(targets: RowFunction | FloatArray) -> RowFunction:
    """Accept a vector or a matrix where a function of rows is wanted."""
    return targets.reshape(len(targets), -1).__getitem__ if not callable(targets) else targets


def strict_options(cls: C) -> C:
    """Make a class refuse an unknown keyword, naming the nearest valid one."""
    cls.__init__ = strict_keywords(cls.__init__)
    return cls


class Regression(ABC):
    """A regression on fixed controls that is linear in its targets."""

    @abstractmethod
    def regress(self, targets: RowFunction, weights: FloatArray) -> RowFunction:
        """Fit on the rows with weight, and predict at any row."""

    @abstractmethod
    def transpose_apply(self, row_factors: FloatArray, weights: FloatArray) -> FloatArray:
        """Return S' row_factors, where the smoother matrix S maps targets to predictions.

        That is the weight of each row's target in the sum of predictions times ``row_factors``.
        """

    def fitted_values(self, target: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the fit of one target at every row."""
        return self.regress(by_rows(target), weights)(ALL)[:, 0]

    def tuned_to(self, pilot: FloatArray, weights: FloatArray) -> "Regression":
        """Return the regression whose smoothing suits the target ``pilot``."""
        return self


class PropensityScore(ABC):
    """A fitted P(Z = 1 | X).

    Attributes
    ----------
    kind
        ``"known"``, ``"parametric"`` or ``"flexible"``.
    fitted
        One value for each row. A linear fit may leave [0, 1].
    closed_form
        Whether ``linearise`` is exact.
    regression
        The regression of other targets that goes with this kind of fit.
    automatic
        Whether this fit took the place of a logit that the data reject.
    """

    kind: str
    label: str
    fitted: FloatArray
    regression: Regression
    notes: tuple[Note, ...] = ()
    closed_form = True
    automatic = False

    @abstractmethod
    def refit(self, weights: FloatArray) -> "PropensityScore":
        """Fit under other row weights, with the same smoothing."""

    def linearise(self, derivatives: RowFunction) -> RowFunction | None:
        """Return each row's influence, per unit of its weight, on sum w derivatives p.

        None means that there is no closed form. The influence is then E[derivatives | X] (Z - p).
        """
        return None

    def index_model(self) -> tuple[FloatArray, FloatArray] | None:
        """Return the columns with fitted coefficients, and the score's slope in their index.

        None stands for a score that has no such form to be tested.
        """
        return None


class Smoother(ABC):
    """A way to estimate a propensity score, with its options."""

    @abstractmethod
    def _fit(
        self, controls: FloatArray, z: FloatArray, weights: FloatArray, names: Sequence[str]
    ) -> PropensityScore:
        """Choose the smoothing and fit."""


def varying_columns(controls: FloatArray) -> list[int]:
    """Return the positions of the columns that are not constant."""
    return [place for place, column in enumerate(controls.T) if np.ptp(column) > 0]


def basis_with_constant(matrix: FloatArray) -> FloatArray:
    """Return independent columns, a constant first, that span a matrix and a constant."""
    centred = matrix - matrix.mean(axis=0)
    centred = centred[:, np.ptp(matrix, axis=0) > 0]
    centred /= np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(matrix))
    variances, axes = np.linalg.eigh(centred.T @ centred / len(matrix))
    kept = variances > _NO_VARIATION
    basis = np.ones((1 + int(kept.sum()), len(matrix)))
    np.matmul((axes[:, kept] / np.sqrt(variances[kept])).T, centred.T, out=basis[1:])
    return basis.T


def with_constant(controls: FloatArray) -> FloatArray:
    """Return controls of full rank as they are if a constant leads, and add one otherwise."""
    leads = controls.shape[1] > 0 and np.ptp(controls[:, 0]) == 0
    return controls if leads else basis_with_constant(controls)


def invert_moments(gram: FloatArray) -> FloatArray:
    """Invert the moments of a basis led by a constant, with no slope where nothing varies."""
    # Centring first keeps the constant out of the pseudo-inverse, so that fits shift with y.
    centring = np.eye(len(gram))
    centring[1:, 0] = -gram[1:, 0] / gram[0, 0]
    variances, axes = np.linalg.eigh(centring @ gram @ centring.T)
    kept = variances > _NO_VARIATION * gram[0, 0]
    half = centring.T @ (axes[:, kept] / np.sqrt(variances[kept]))
    return half @ half.T


class Projection(Regression):
    """Least squares on an orthonormal basis, rows by columns, whose first column is constant."""

    def __init__(self, basis: FloatArray) -> None:
        self.basis = basis

    def totals(self, targets: RowFunction, weights: FloatArray) -> FloatArray:
        """Return the weighted cross products of the basis and the targets."""
        blocks = row_blocks(len(weights))
        return np.asarray(sum((self.basis[r].T * weights[r]) @ targets(r) for r in blocks))

    def inverse(self, weights: FloatArray) -> FloatArray:
        """Return the inverse of the basis's weighted cross products."""
        return invert_moments(cross_product(self.basis, self.basis, weights))

    def regress(self, targets: RowFunction, weights: FloatArray) -> RowFunction:
        """Fit on the rows with weight, and predict at any row."""
        return Combination(self.basis, self.inverse(weights) @ self.totals(targets, weights))

    def transpose_apply(self, row_factors: FloatArray, weights: FloatArray) -> FloatArray:
        """Return S' row_factors, where the smoother matrix S maps targets to predictions."""
        return weights * (self.basis @ (self.inverse(weights) @ (row_factors @ self.basis)))


class Cells(Regression):
    """Means among the rows with equal controls. A cell without weight gets the overall mean."""

    def __init__(self, controls: FloatArray) -> None:
        self.codes = content_ranks(list(controls.T), len(controls))
        self.count = int(self.codes.max()) + 1

    def regress(self, targets: RowFunction, weights: FloatArray) -> RowFunction:
        """Fit on the rows with weight, and predict at any row."""
        totals = np.zeros((self.count, targets(slice(0, 1)).shape[1]))
        for rows in row_blocks(len(weights)):
            present, places = np.unique(self.codes[rows], return_inverse=True)
            members = sparse.csc_array((weights[rows], places, np.arange(len(places) + 1)))
            totals[present] += members @ targets(rows)
        sizes = np.bincount(self.codes, weights, self.count)
        empty = sizes == 0
        totals[empty] = totals.sum(axis=0)
        sizes[empty] = sizes.sum()
        return _Lookup(totals / sizes[:, None], self.codes)

    def transpose_apply(self, row_factors: FloatArray, weights: FloatArray) -> FloatArray:
        """Return S' row_factors, where the smoother matrix S maps targets to predictions."""
        sizes, totals = (np.bincount(self.codes, v, self.count) for v in (weights, row_factors))
        shares = totals / np.where(sizes > 0, sizes, 1)
        return weights * (shares[self.codes] + totals[sizes == 0].sum() / sizes.sum())


# These functions of rows are classes and not closures, so that they pickle.
@dataclass(eq=False)
class Combination:
    """Linear combinations of a basis, by rows."""

    basis: FloatArray
    coef: FloatArray

    def __call__(self, rows: Rows) -> FloatArray:
        """Return the values at some rows."""
        return self.basis[rows] @ self.coef


@dataclass(eq=False)
class Scaled:
    """A function of rows times one factor for each row."""

    values: RowFunction
    factors: FloatArray

    def __call__(self, rows: Rows) -> FloatArray:
        """Return the values at some rows."""
        return self.values(rows) * self.factors[rows, None]


@dataclass(eq=False)
class Summed:
    """The sum of two functions of rows."""

    first: RowFunction
    second: RowFunction

    def __call__(self, rows: Rows) -> FloatArray:
        """Return the values at some rows."""
        return self.first(rows) + self.second(rows)


@dataclass(eq=False)
class _Lookup:
    table: FloatArray
    codes: IntArray

    def __call__(self, rows: Rows) -> FloatArray:
        return self.table[self.codes[rows]]
