"""One fit of the closed form, and its bootstrap draws, from which every estimate is read."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.inference.bootstrap import Resampling
from qtreg.models.plugin.closed_form import Observables, potential_cdfs
from qtreg.models.plugin.first_steps import FirstSteps, Specification
from qtreg.models.plugin.support import Support
from qtreg.models.potential.draws import SharedDraws

Watcher = Callable[[FloatArray, FloatArray, Observables], None]


class Fit(NamedTuple):
    """The estimator under one set of weights.

    Attributes
    ----------
    marginal
        The unconditional distribution functions, as arms by thresholds.
    positions
        For each arm, how its mass is spread between the thresholds.
    """

    steps: FirstSteps
    marginal: FloatArray
    positions: list[FloatArray]

    def conditional(self, x: FloatArray) -> FloatArray:
        """Return the conditional distribution functions, as arms by rows by thresholds."""
        blocks = [potential_cdfs(seen) for _, seen in self.steps.observables(x)]
        return np.concatenate(blocks, axis=1)


class Fits:
    """The point fit, and refits under other weights.

    ``watch(x, weights, observables)`` is shown each block of rows of the point fit.
    """

    def __init__(
        self, specification: Specification, on: BoolArray, watch: Watcher | None = None
    ) -> None:
        self.specification, weights = specification, specification.weights
        self.supports = [
            Support(specification.y, weights, specification.treated == d, specification.thresholds)
            for d in (0, 1)
        ]
        self._profiles, self._profile_of = _distinct_rows(specification.x)
        self.point = self._complete(FirstSteps(specification, on), weights, watch)
        self._ends = np.cumsum([len(part) for part in _parts(self.point)])
        self._shared = SharedDraws(weights, int(self._ends[-1]))

    def refit(self, weights: FloatArray) -> Fit:
        """Redo every step under other weights."""
        return self._complete(self.point.steps.refit(weights), weights)

    def draws_of(
        self, read: Callable[[Fit], FloatArray], shape: tuple[int, ...], resampling: Resampling
    ) -> FloatArray:
        """Stack ``read`` of each bootstrap fit, with NaN where one fails. Fits are made once."""

        def read_state(state: FloatArray) -> FloatArray:
            steps, marginal, *positions = np.split(state, self._ends[:-1])
            return read(Fit(self.point.steps.restored(steps), marginal.reshape(2, -1), positions))

        return self._shared.read(self._state, read_state, shape, resampling)

    def _state(self, weights: FloatArray) -> FloatArray:
        return np.concatenate(_parts(self.refit(weights)))

    def _complete(
        self, steps: FirstSteps, weights: FloatArray, watch: Watcher | None = None
    ) -> Fit:
        """Average the conditional distributions over the controls."""
        x, masses = self._profiles, np.bincount(self._profile_of, weights) / weights.sum()
        if not masses.all():
            x, masses = x[masses > 0], masses[masses > 0]
        marginal = np.zeros((2, len(self.specification.thresholds)))
        for rows, seen in steps.observables(x):
            for total, cdfs in zip(marginal, potential_cdfs(seen), strict=True):
                total += masses[rows] @ cdfs
            if watch is not None:
                watch(x[rows], masses[rows], seen)
        marginal = np.maximum.accumulate(marginal / marginal[:, -1:], axis=1)
        return Fit(steps, marginal, [support.positions(weights) for support in self.supports])


def _parts(fit: Fit) -> list[FloatArray]:
    return [fit.steps.state, fit.marginal.ravel(), *fit.positions]


def _distinct_rows(x: FloatArray) -> tuple[FloatArray, IntArray]:
    """Return the distinct rows and each row's number among them, by sorting one mixture."""
    spans = np.ptp(x, axis=0)
    mixture = np.random.default_rng(0).uniform(1, 2, len(spans)) / np.where(
        spans > 0, spans, np.inf
    )
    _, first, number = np.unique(x @ mixture, return_index=True, return_inverse=True)
    if not all(np.array_equal(column, column[first[number]]) for column in x.T):
        return np.ascontiguousarray(x), np.arange(len(x))
    return np.ascontiguousarray(x[first]), number
