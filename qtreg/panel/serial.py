"""The further bias that fixed effects bring where a unit's rows depend on each other over time.

It has two sources, which are measured by least squares within the effects. That needs no further
quantile fit, and has far less noise than a split in time. Take residuals e, instruments P~ and T
periods in a unit.

Feedback. An effect takes up the mean of its unit's errors, so if P responds to past errors, as the
outcome's lag does, the moments sum P~ e are off by (Nickell 1981)

    -(1 / T) sum over t and s of P~_t e_s.

The sum is cut to the nearest periods, where most of it lies.

Persistence. If the errors are correlated over time, their mean has k times the variance that
independent errors give it. What is left around it is narrower by sqrt((T - k) / (T - 1)), so the
part of a quantile's slope that comes from a change in the outcome's spread shrinks as much.

Each counts only where it is significant, so that chance alone brings no warning.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.data.design import Design
from qtreg.data.time import UnitPeriods, has_clear_order
from qtreg.inference.estimate import SerialBias
from qtreg.matrix.absorbed import EffectsGram
from qtreg.matrix.effects import FixedEffects, scrambled

# The chance that noise passes for a bias, over all the terms.
_LEVEL = 0.002
_MOST_LAGS = 4
_CORRELATIONS = np.linspace(0, 0.9, 19)
# In mean absolute residuals.
_LARGEST_ERROR = 5.0
# Read by the smaller factor, a panel this much wider than long has no bias to speak of.
_WIDEST = 10
# A lag is sought among this many rows.
_SAMPLED_ROWS = 2000


class Order(NamedTuple):
    """A way to read the rows as a panel, and the value of ``time`` that asks for it."""

    unit: int
    periods: IntArray
    option: Any
    may_be_reversed: bool = False


def serial_bias(design: Design, quantiles: FloatArray) -> SerialBias | None:
    """Return the biases under the first order of the rows that shows any."""
    assert design.effects is not None
    fit = _WithinFit(design)
    if not fit.errors.any():
        return None
    units = design.effects.unnested[:2] if design.time is None else [design.time.unit]
    lags = {unit: _outcome_lag(design, fit.columns, unit) for unit in units}
    lagged = [unit for unit in units if lags[unit] is not None]
    for order in _orders(design, lagged[:1] or units):
        panel = _Panel(fit, design.effects.codes[order.unit], order)
        feedback = panel.feedback()
        if (lag := lags[order.unit]) is not None:
            least = panel.least_feedback(lag)
            feedback = np.where(np.abs(feedback) > np.abs(least), feedback, least)
        persistence = panel.persistence(quantiles)
        if feedback.any() or persistence.any():
            name = None if lag is None else fit.names[lag]
            everywhere = np.outer(feedback, np.ones(len(quantiles)))
            return SerialBias(everywhere, persistence, name, order.option, panel.length)
    return None


def is_significant(ratios: FloatArray, units: int) -> BoolArray:
    """Flag the t ratios, with the terms on the first axis, that chance does not explain."""
    return np.abs(ratios) > -stdtrit(max(units - 1, 1), _LEVEL / 2 / len(ratios))


class _WithinFit:
    """Two-stage least squares within the effects, whose slopes are ``bread @ sum w P~ y``.

    Attributes
    ----------
    columns, names, instruments
        The controls and the excluded instruments P, their names, and P~.
    errors
        The residuals, with outliers pulled in.
    """

    def __init__(self, design: Design) -> None:
        assert design.effects is not None
        self.weights = weights = design.weights
        self._effects = design.effects
        self._gram = EffectsGram(design.effects, weights)
        regressors = self._within(design.regressors)
        self.columns, self.names, self.instruments = design.regressors, design.terms, regressors
        if design.endog.size:
            self.columns = np.hstack([design.controls, design.instruments])
            self.names = (*design.roles.controls, *design.instrument_names)
            controls = np.delete(regressors, design.endogenous, axis=1)
            self.instruments = np.hstack([controls, self._within(design.instruments)])
        weighted = self.instruments.T * weights
        products = weighted @ regressors
        first_stage = _inverse(weighted @ self.instruments) @ products
        self.bread = _inverse(first_stage.T @ products) @ first_stage.T
        self._regressors = regressors
        errors = self.residuals(self._within(design.y))
        limit = _LARGEST_ERROR * np.abs(errors).mean()
        self.errors = errors.clip(-limit, limit)

    def residuals(self, within: FloatArray) -> FloatArray:
        """Return the residuals of a column from which the effects have been taken."""
        slopes = self.bread @ (self.instruments.T @ (self.weights * within))
        return within - self._regressors @ slopes

    @cached_property
    def sizes(self) -> FloatArray:
        """|e|, less its regression on the effects."""
        return self._within(np.abs(self.errors))

    def _within(self, values: FloatArray) -> FloatArray:
        # A check needs none of the further rounds that make ``EffectsGram.regress`` exact.
        effects = self._effects
        return values - effects.multiply(self._gram.solve(effects.totals(values, self.weights)))


class _Panel:
    """The residuals of a within fit, averaged in each period of each unit."""

    def __init__(self, fit: _WithinFit, units: IntArray, order: Order) -> None:
        self._fit = fit
        self._units = units
        self._order = order
        self._cells = cells = UnitPeriods.of(units, order.periods)
        self.length = float(cells.lengths.mean())
        self._masses = np.bincount(cells.of_rows, fit.weights)
        self._sums = np.bincount(cells.of_rows, fit.weights * fit.errors)
        self._unit_masses = np.bincount(cells.units, self._masses)

    def feedback(self) -> FloatArray:
        """Return each slope's bias from the errors of nearby periods, earlier or later."""
        units = self._cells.units
        nearby = np.zeros(len(units))
        for lag in range(1, int(np.clip(self.length // 4, 1, _MOST_LAGS)) + 1):
            same = units[lag:] == units[:-lag]
            nearby[lag:] += same * self._sums[:-lag]
            nearby[:-lag] += same * self._sums[lag:]
        values = -(nearby / self._unit_masses[units])[self._cells.of_rows]
        parts = self._parts(values, self._units)
        is_found = _differs_from_zero(parts)
        # If the units are really the periods, their parts are correlated.
        if is_found.any() and self._order.may_be_reversed:
            is_found &= _differs_from_zero(self._parts(values, self._order.periods))
        return parts.sum(axis=0) * is_found

    def least_feedback(self, column: int) -> FloatArray:
        """Return the bias that a lag of the outcome causes through the very next period alone."""
        totals = np.bincount(self._cells.units, self._sums**2)
        return -self._fit.bread[:, column] * (totals / self._unit_masses).sum()

    def persistence(self, quantiles: FloatArray) -> FloatArray:
        """Return the bias from errors that persist, as terms by quantiles."""
        fit = self._fit
        if not (narrowing := self._narrowing()):
            return np.zeros((len(fit.bread), len(quantiles)))
        spreads = self._parts(fit.sizes, self._units).sum(axis=0)
        noise = self._parts(fit.residuals(fit.sizes), self._units)
        spreads *= _differs_from_zero(noise + spreads / len(noise))
        errors = np.quantile(fit.errors, quantiles) / np.abs(fit.errors).mean()
        return -narrowing * np.outer(spreads, errors)

    def _narrowing(self) -> float:
        """Return the share by which the residuals would be wider if the errors were independent.

        Without dependence, half the squared steps between periods add up to the squared deviations.
        Their shortfall gives the correlation of a first-order autoregression, and so k.
        """
        units = self._cells.units
        means = self._sums / self._masses
        means -= (np.bincount(units, means) / self._cells.lengths)[units]
        squares = np.bincount(units, means**2)
        steps = np.append(0.0, np.diff(means) ** 2 * (units[1:] == units[:-1]))
        shortfalls = squares - np.bincount(units, steps) / 2
        length = round(self.length)
        if length < 3 or shortfalls.sum() <= 0 or not _differs_from_zero(shortfalls[:, None])[0]:
            return 0.0
        lags = np.arange(1, length)
        factors = 1 + 2 * _CORRELATIONS[:, None] ** lags @ (1 - lags / length)
        expected = 1 - (1 - _CORRELATIONS) * (length - 1) / (length - factors)
        factor = np.interp(shortfalls.sum() / squares.sum(), expected, factors)
        lost = squares.sum() / len(units) * (factor - 1) / (length - factor)
        return float(np.sqrt(1 + lost / np.mean(self._fit.errors**2)) - 1)

    def _parts(self, values: FloatArray, levels: IntArray) -> FloatArray:
        """Return each level's part of the slopes of some values."""
        fit = self._fit
        return FixedEffects([levels]).totals(fit.instruments, fit.weights * values) @ fit.bread.T


def _differs_from_zero(parts: FloatArray) -> BoolArray:
    """Flag the columns whose sum over the units is significant."""
    largest = np.abs(parts).max(axis=0)
    parts = parts / np.where(largest > 0, largest, 1.0)
    errors = np.sqrt(((parts - parts.mean(axis=0)) ** 2).sum(axis=0))
    return is_significant(parts.sum(axis=0) / np.where(errors > 0, errors, np.inf), len(parts))


def _inverse(gram: FloatArray) -> FloatArray:
    scales = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    return (
        np.linalg.pinv(gram / scales / scales[:, None], hermitian=True) / scales / scales[:, None]
    )


def _orders(design: Design, units: list[int]) -> Iterator[Order]:
    """Yield the order that ``time`` gives, or else those of a second factor and of the rows."""
    effects = design.effects
    assert effects is not None
    if design.time is not None:
        yield Order(design.time.unit, design.time.periods, None)
        return
    by_start = {factor.start: factor for factor in design.factors}
    is_full = False
    for unit, other in permutations(effects.unnested[:2], 2):
        factor = by_start.get(int(effects.starts[other]))
        is_square = effects.counts[0] < _WIDEST * effects.counts[max(unit, other)]
        if unit in units and (is_square or unit == units[0]) and factor is not None:
            names = factor.term.columns
            if len(names) == 1 and has_clear_order(factor.levels):
                yield Order(unit, effects.codes[other], names[0], is_square and len(units) > 1)
                pairs = effects.counts[unit] * effects.counts[other]
                is_full |= pairs / 2 < design.nobs <= pairs
    # With about one row for each pair of levels, the second factor is the period.
    if is_full:
        return
    is_informative = not _is_sorted_by_errors(design, units[0])
    rows = np.arange(design.nobs) if is_informative else np.argsort(np.argsort(effects.keys))
    yield Order(units[0], rows, rows)


def _is_sorted_by_errors(design: Design, unit: int) -> bool:
    """Whether each unit's rows are sorted by the outcome, or by an endogenous term."""
    assert design.effects is not None
    units = design.effects.codes[unit]
    order = np.argsort(units, kind="stable")
    same = np.diff(units[order]) == 0
    steps = (np.diff(column[order])[same] for column in (design.y, *design.endog.T))
    return any((each >= 0).all() or (each <= 0).all() for each in steps)


def _outcome_lag(design: Design, columns: FloatArray, unit: int) -> int | None:
    """Return a column that mostly holds the outcomes of the unit's other rows, in any order.

    Values that also match the outcomes of another unit are no evidence, as with counts.
    """
    assert design.effects is not None
    units = design.effects.codes[unit]
    count = design.effects.counts[unit]
    taken = min(max(count * _SAMPLED_ROWS // design.nobs, 2), count)
    rows = np.flatnonzero(units < taken)

    def pairs(owners: IntArray, values: FloatArray) -> Any:
        return scrambled(values.astype(float).view(np.uint64)) + owners.astype(np.uint64)

    outcomes = pairs(units[rows], design.y[rows])
    for place, values in enumerate(columns[rows].T):
        own = np.isin(pairs(units[rows], values), outcomes) & (values != design.y[rows])
        if own.sum() > (len(rows) - taken) / 2:
            foreign = np.isin(pairs((units[rows] + 1) % taken, values), outcomes)
            if foreign.sum() < own.sum() / 4 and len(np.unique(values)) > taken:
                return place
    return None
