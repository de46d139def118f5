"""Local polynomial regression with a product kernel, and its bandwidths by cross-validation.

``local_loops`` gives the fit at a point. Cross-validation minimises the weighted squared error of
leave-one-out fits over a grid of bandwidths, with the sum taken over at most 1,500 rows.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import polynomial

from qtreg._options import suggest
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.errors import DataError, OptionError
from qtreg.smoothers.base import Regression, RowFunction, by_rows, varying_columns
from qtreg.smoothers.local_loops import fit_points

# The power of (1 - u^2) on [-1, 1].
_POWERS = {"epanechnikov": 1, "biweight": 2, "triweight": 3, "uniform": 0}
KERNELS = (*_POWERS, "gaussian")
ORDERS = (2, 4, 6, 8)
_GAUSSIAN_REACH = 8.5

# The compiled loop fits this many evaluation points in one call.
_POINTS_PER_CALL = 32
_VALIDATION_POINTS = 1500
# In standard deviations, for a kernel on [-1, 1].
_BANDWIDTHS = 12.8 / 2 ** (np.arange(17) / 2)
_POOLINGS = (1.0, 0.5, 0.25, 0.1, 0.03, 0.0)
_NO_RESPONSE = np.empty(0)


class Kernel(NamedTuple):
    """Two polynomials in u^2 within ``reach`` of zero, times exp(-u^2 / 2) if ``gaussian``.

    A kernel of order r is K(u) = P(u^2) K2(u), where K2 is of second order. The polynomial P, of
    degree r / 2 - 1, makes K integrate to one and u^j K integrate to zero for 0 < j < r. ``shape``
    gives K2, and ``factor`` is P.
    """

    shape: FloatArray
    factor: FloatArray
    gaussian: bool
    reach: float

    def at(self, u: FloatArray) -> FloatArray:
        """Return the kernel's values."""
        coef = polynomial.polymul(self.shape, self.factor)
        values = polynomial.polyval(u * u, coef) * (np.abs(u) <= self.reach)
        return values * np.exp(-u * u / 2) if self.gaussian else values

    def nodes(self) -> tuple[FloatArray, FloatArray]:
        """Return points, and weights that integrate a smooth function against the kernel."""
        points, weights = np.polynomial.legendre.leggauss(80)
        return points * self.reach, weights * self.reach * self.at(points * self.reach)


@cache
def make_kernel(name: str, order: int = 2) -> Kernel:
    """Return the kernel that integrates to one and has no moments below ``order``."""
    gaussian = name == "gaussian"
    shape = polynomial.polypow([1.0, -1.0], _POWERS.get(name, 0))
    base = Kernel(shape, np.ones(1), gaussian, _GAUSSIAN_REACH if gaussian else 1.0)
    points, weights = base.nodes()
    powers = polynomial.polyvander(points**2, order // 2 - 1)
    factor = np.linalg.solve((powers.T * weights) @ powers, np.eye(order // 2)[0])
    return base._replace(factor=factor)


class KernelVariables(NamedTuple):
    """Rows by variables: standardised continuous controls, and the codes of discrete ones."""

    continuous: FloatArray
    scales: FloatArray
    names: list[str]
    codes: FloatArray
    ordered: BoolArray


def classify(
    controls: FloatArray, names: Sequence[str], ordered: Sequence[str], unordered: Sequence[str]
) -> KernelVariables:
    """Sort the columns into kinds. Adjacent dummies that exclude each other are one variable."""
    places = varying_columns(controls)
    for name in (*ordered, *unordered):
        if name not in (valid := [names[place] for place in places]):
            raise OptionError(f"The smoother names {name!r}, not a control. {suggest(name, valid)}")
    continuous = []
    codes = list[FloatArray]()
    ranked = []
    extendable = False
    for place in places:
        values, ranks = np.unique(controls[:, place], return_inverse=True)
        dummy = len(values) == 2
        if dummy and extendable and not codes[-1][ranks == 1].any():
            codes[-1][ranks == 1] = codes[-1].max() + 1
        elif dummy or names[place] in (*ordered, *unordered):
            codes.append(ranks.astype(float))
            ranked.append(not dummy and names[place] in ordered)
        else:
            continuous.append(place)
        extendable = dummy
    x = controls[:, continuous]
    return KernelVariables(
        (x - x.mean(axis=0)) / x.std(axis=0),
        x.std(axis=0),
        [names[place] for place in continuous],
        np.array(codes).reshape(len(codes), len(controls)).T,
        np.array(ranked, dtype=bool),
    )


@dataclass(frozen=True, eq=False)
class LocalRegression(Regression):
    """A local polynomial in the continuous controls, with a product kernel over all of them.

    Attributes
    ----------
    bandwidths
        One for each continuous control, in its standard deviations.
    pooling
        One for each discrete control: the weight of a row in another category.
    undersmooth
        The factor on what cross-validation chooses.
    free
        Whether the bandwidths, and the pooling, are left to cross-validation.
    """

    variables: KernelVariables
    kernel: Kernel
    degree: int
    bandwidths: FloatArray
    pooling: FloatArray
    leave_one_out: bool
    min_neighbors: int
    undersmooth: float = 1.0
    free: tuple[bool, bool] = (False, False)

    def regress(self, targets: RowFunction, weights: FloatArray) -> RowFunction:
        """Fit on the rows with weight, and predict at any row."""
        return by_rows(self.predict(targets(slice(None)), weights)[0])

    def transpose_apply(self, row_factors: FloatArray, weights: FloatArray) -> FloatArray:
        """Return S' row_factors, where the smoother matrix S maps targets to predictions."""
        result = np.zeros(len(weights))
        for points, rows, shares, _ in self.blocks(weights):
            result[rows] += row_factors[points] @ shares
        return result

    def predict(
        self, targets: FloatArray, weights: FloatArray, points: IntArray | None = None
    ) -> tuple[FloatArray, int]:
        """Return fits at all rows, or at ``points`` and zero elsewhere; and the count widened."""
        fitted = np.zeros(targets.shape)
        widened = 0
        for block, rows, shares, report in self.blocks(weights, points):
            fitted[block] = shares @ targets[rows]
            widened += int(np.count_nonzero(report[:, 2]))
        return fitted, widened

    def log_odds(self, response: FloatArray, weights: FloatArray) -> tuple[FloatArray, int]:
        """Return the local logit's index at all rows, NaN if it failed; and the count widened."""
        odds = np.empty(len(weights))
        widened = 0
        for block, _, _, report in self.blocks(weights, response=response):
            odds[block] = report[:, 3]
            widened += int(np.count_nonzero(report[:, 2]))
        return odds, widened

    def blocks(
        self,
        weights: FloatArray,
        points: IntArray | None = None,
        response: FloatArray | None = None,
    ) -> Iterator[tuple[IntArray, IntArray, FloatArray, FloatArray]]:
        """Yield a few points, the rows near them, that part of the smoother matrix and a report."""
        x = self.variables.continuous / self.bandwidths
        codes = self.variables.codes
        order = np.argsort(x[:, 0]) if x.size else np.arange(len(x))
        rows = order[weights[order] > 0]
        if len(rows) < 2:
            raise DataError("A local regression needs at least two rows at each instrument value.")
        points = order if points is None else order[np.isin(order, points)]
        own = np.full(len(x), -1)
        if self.leave_one_out:
            own[rows] = np.arange(len(rows))
        data = (
            np.ascontiguousarray(x[rows].T),
            np.ascontiguousarray(codes[rows].T),
            weights[rows] / weights[rows].mean(),
            weights[rows].mean() / weights[rows],
            _NO_RESPONSE if response is None else response[rows],
        )
        # Beyond twice the data's range, widening changes little.
        extent = 2 * float(np.ptp(x, axis=0).max(initial=0))
        shape, factor = (np.pad(coef / coef[0], (0, 4 - len(coef))) for coef in self.kernel[:2])
        kernel = (shape, factor, *self.kernel[2:])
        products = _products(x.shape[1], self.degree)
        settings = extent, self.pooling, self.variables.ordered, kernel, products
        work = np.ones((8 + x.shape[1] + len(products), len(rows)))
        shares = np.zeros((_POINTS_PER_CALL, len(rows)))
        report = np.empty((_POINTS_PER_CALL, 4))
        for start in range(0, len(points), _POINTS_PER_CALL):
            block = points[start : start + _POINTS_PER_CALL]
            centres = np.ascontiguousarray(x[block]), np.ascontiguousarray(codes[block]), own[block]
            arguments = (*data, *centres, *settings, float(self.min_neighbors))
            fit_points(*arguments, work, shares, report)
            done = report[: len(block)]
            window = slice(int(done[:, 0].min()), int(done[:, 1].max()))
            yield block, rows[window], shares[: len(block), window], done

    def tuned_to(self, pilot: FloatArray, weights: FloatArray) -> Self:
        """Minimise the leave-one-out squared error for ``pilot``, then undersmooth."""
        best = _BandwidthSearch(self, pilot, weights).run()
        # Bias grows with the square of a bandwidth, but in proportion to the pooling.
        factors = [self.undersmooth if free else 1.0 for free in self.free]
        return replace(
            self, bandwidths=best.bandwidths * factors[0], pooling=best.pooling * factors[1] ** 2
        )


class _BandwidthSearch:
    """Walks a grid: first with one value for all controls of a kind, then control by control."""

    def __init__(self, model: LocalRegression, target: FloatArray, weights: FloatArray) -> None:
        self._model = replace(model, leave_one_out=True)
        self._weights = weights
        self._target = target - np.average(target, weights=weights)
        variables = model.variables
        # Every k-th row in sorted order is a sample that does not depend on the order of rows.
        order = np.lexsort((weights, target, *variables.codes.T, *variables.continuous.T))
        order = order[weights[order] > 0]
        self._points = order[:: -(-len(order) // _VALIDATION_POINTS)]
        self._counts = len(model.bandwidths), len(model.pooling)
        self._errors: dict[tuple[int, ...], float] = {}
        total_squares = float(weights[self._points] @ self._target[self._points] ** 2)
        self._tolerance = 1e-9 * total_squares + 1e-20

    def run(self) -> LocalRegression:
        width, discrete = self._counts
        free = self._model.free
        smooth = list(range(width)) if free[0] else []
        pooled = list(range(width, width + discrete)) if free[1] else []
        steps = (0,) * width + (2,) * discrete
        if smooth:
            steps = self._scan(steps, smooth, range(0, len(_BANDWIDTHS), 2))
        if pooled:
            steps = self._scan(steps, pooled, range(len(_POOLINGS)))
        singles = [[place] for group in (smooth, pooled) if len(group) > 1 for place in group]
        for places in [*singles, smooth] if smooth else singles:
            stride = 2 if places[0] < width and places is not smooth else 1
            steps = self._descend(steps, places, stride)
        return self._at(steps)

    def _scan(self, steps: tuple[int, ...], places: list[int], values: range) -> tuple[int, ...]:
        best = None
        misses = 0
        for value in values:
            trial = tuple(value if j in places else step for j, step in enumerate(steps))
            if best is None or self._improves(trial, best):
                best = trial
                misses = 0
            elif (misses := misses + 1) > 4:
                break
        return best or steps

    def _descend(self, steps: tuple[int, ...], places: list[int], stride: int) -> tuple[int, ...]:
        count = len(_BANDWIDTHS if places[0] < self._counts[0] else _POOLINGS)
        for move in (-stride, stride):
            while True:
                moved = (min(max(step + move, 0), count - 1) for step in steps)
                trial = tuple(new if j in places else steps[j] for j, new in enumerate(moved))
                if not self._improves(trial, steps):
                    break
                steps = trial
        return steps

    def _improves(self, trial: tuple[int, ...], best: tuple[int, ...]) -> bool:
        return self._error(trial) < self._error(best) - self._tolerance

    def _error(self, steps: tuple[int, ...]) -> float:
        if steps not in self._errors:
            fitted = self._at(steps).predict(self._target, self._weights, self._points)[0]
            residuals = (self._target - fitted)[self._points]
            self._errors[steps] = float(self._weights[self._points] @ residuals**2)
        return self._errors[steps]

    def _at(self, steps: tuple[int, ...]) -> LocalRegression:
        model = self._model
        width = self._counts[0]
        if model.free[0]:
            unit = 0.45 if model.kernel.gaussian else 1.0
            model = replace(model, bandwidths=unit * _BANDWIDTHS[list(steps[:width])])
        if model.free[1]:
            model = replace(model, pooling=np.array([_POOLINGS[step] for step in steps[width:]]))
        return model


def _products(width: int, degree: int) -> IntArray:
    """List each term of degree two or more as the product of two earlier terms."""
    terms = [
        term
        for order in range(degree + 1)
        for term in itertools.combinations_with_replacement(range(width), order)
    ]
    places = {term: place for place, term in enumerate(terms)}
    pairs = [(places[term[:-1]], places[term[-1:]]) for term in terms[1 + width :]]
    return np.array(pairs, dtype=np.intp).reshape(len(pairs), 2)
