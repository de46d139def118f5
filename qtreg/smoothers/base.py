"""The three roles in a first step.

A ``Smoother`` holds the options for estimating the propensity score p(X) = P(Z = 1 | X). Fitting it
gives a ``PropensityScore``. Each score comes with a ``Regression``, which estimates E[T | X] for
other targets T about as flexibly.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from qtreg._notes import Note
from qtreg._options import strict_keywords
from qtreg._rows import ALL, Rows
from qtreg._typing import FloatArray

# Given some rows, returns their values as rows by columns, so all are never held at once.
RowFunction = Callable[[Rows], FloatArray]
C = TypeVar("C", bound=type[Any])
# A score this near 0 or 1 predicts the instrument perfectly.
CERTAIN = 1e-7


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
