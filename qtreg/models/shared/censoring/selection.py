"""Finding the rows whose quantile lies inside the limits, as Chernozhukov and Hong (2002) do.

Fit, keep the rows whose fit lies inside the limits by a margin, and repeat. The margin is about the
error of a fitted value, so it shrinks with the sample. With instruments the choice of rows must not
depend on the treatment, so a row is kept only if it lies inside at every value of the treatment.

The search ends when every row that was fitted lies inside. The estimate is then exactly that which
the uncensored outcomes of those rows would give.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg._weighted import robust_scale
from qtreg.data.assembly import within_columns
from qtreg.data.design import Design
from qtreg.data.rank import dependent_columns, gram_matrix
from qtreg.errors import DataError, IdentificationError
from qtreg.inference.dependence import Dependence
from qtreg.matrix.effects import content_ranks
from qtreg.models.shared.censoring.limits import Limits
from qtreg.models.shared.linear.estimate import LinearEstimate
from qtreg.solvers.orthonormal import orthonormal

# In the residuals' scale, times the root of the coefficients for each row.
_MARGIN = 2.0
# Rows may come back in the first rounds. After those they only leave, which ends the search.
_OPEN_ROUNDS = 3
_MOST_ROUNDS = 30
# The share of rows that may be left out although they lie inside.
_SETTLED = 0.02
_LEAST_SHARE = 0.05
_ROWS_BEYOND = 5
# The start is a guess, so the rows furthest inside get a trial even if it says that none are.
_TRIAL_SHARE = 0.2

AtQuantiles = Callable[[FloatArray, Design, Dependence], LinearEstimate]
_NEGLIGIBLE = 1e-7

_GOLDEN = (5**0.5 - 1) / 2
# Beyond this many scales from a limit, the law's tail is exponential to within rounding.
_FAR = 30.0


class Part(NamedTuple):
    """An estimate at one quantile on the rows ``kept``.

    Attributes
    ----------
    places
        Where its coefficients, fixed effects included, stand among the whole design's.
    identified
        Which of them mean what they would in the whole design.
    fitted
        The fitted quantile of all rows, NaN where the kept rows do not determine it.
    """

    kept: BoolArray
    estimate: LinearEstimate
    places: IntArray
    identified: BoolArray
    fitted: FloatArray

    def spread(self, values: FloatArray, length: int) -> FloatArray:
        """Put its leading coefficients at their places among so many, with NaN for the rest."""
        spread = np.full(length, np.nan)
        count = len(values)
        spread[self.places[:count]] = np.where(self.identified[:count], values, np.nan)
        return spread


class Selection(NamedTuple):
    """The fit at one quantile, if there is one, and the rows inside at their own treatment."""

    part: Part | None
    inside_as_treated: int


class Selector:
    """Fits one design at any quantile, starting from the least censored one."""

    def __init__(
        self, estimator: AtQuantiles, design: Design, limits: Limits, dependence: Dependence
    ) -> None:
        self._estimator = estimator
        self._design = design
        self._limits = limits
        self._dependence = dependence
        self._latent = _Latent(design, limits)
        below, above = limits.shares(design)
        if below + above >= 1 - _LEAST_SHARE:
            raise DataError(
                f"{below + above:.1%} of {design.outcome!r} lies at the censoring limits, which "
                "leaves too little to fit a quantile to. Give each row the limit that would have "
                "applied to it, never its own outcome. If the limits are right, model the chance "
                "of being at one."
            )
        self._safest = (1 + below - above) / 2
        start = estimator(np.array([self._safest]), design, dependence)
        self._start = design.matrix.multiply(start.coefs[:, 0])
        self._start_effects = start.params[design.endogenous, 0]
        residuals = design.y - self._start
        is_free = (limits.low < design.y) & (design.y < limits.high)
        spread = robust_scale(residuals[is_free], design.weights[is_free])
        self._spread = spread or float(np.ptp(design.y))
        self._margin = _MARGIN * self._spread * np.sqrt(design.matrix.shape[1] / design.nobs)

    def select(self, q: float) -> Selection:
        """Search at one quantile."""
        design = self._design
        scale = self._spread / 2
        fitted = self._start + scale * (logit(q) - logit(self._safest))
        room = self._room(fitted, self._start_effects)
        kept = room > min(self._margin, np.quantile(room, 1 - _TRIAL_SHARE, method="lower"))
        kept |= room == room.max()
        for turn in range(_MOST_ROUNDS):
            if not self._are_enough(kept, q):
                break
            for _ in range(2):
                residuals = self._latent.outcomes(fitted, q, scale) - fitted
                scale = _logistic_scale(residuals[kept], q, scale)
            latent = replace(design, y=self._latent.outcomes(fitted, q, scale))
            try:
                part = _fit_part(self._estimator, latent, self._dependence, kept, q)
            except (IdentificationError, DataError):
                break
            fitted = part.fitted
            room = self._room(fitted, part.estimate.params[part.estimate.design.endogenous, 0])
            inside = room > self._margin
            is_open = turn < _OPEN_ROUNDS
            is_missing_rows = is_open and (inside & ~kept).sum() > _SETTLED * kept.sum()
            if (room[kept] > 0).all() and not is_missing_rows:
                return Selection(part, self._inside_as_treated(fitted))
            kept = inside if is_open else inside & kept
        return Selection(None, self._inside_as_treated(fitted))

    def _room(self, fitted: FloatArray, effects: FloatArray) -> FloatArray:
        """Return how far inside the limits each fit lies, at the worst value of the treatments."""
        own = self._design.endog @ effects
        above_floor = fitted - own + own.min() - self._limits.low
        below_ceiling = self._limits.high - (fitted - own + own.max())
        room = np.minimum(above_floor, below_ceiling)
        return np.where(np.isnan(room), -np.inf, room)

    def _inside_as_treated(self, fitted: FloatArray) -> int:
        return int(np.count_nonzero(self._room(fitted, 0 * self._start_effects) > self._margin))

    def _are_enough(self, kept: BoolArray, q: float) -> bool:
        count = kept.sum()
        beyond = count * min(q, 1 - q)
        return bool(kept.all() or (count >= _LEAST_SHARE * len(kept) and beyond >= _ROWS_BEYOND))


def _fit_part(
    estimator: AtQuantiles, design: Design, dependence: Dependence, kept: BoolArray, q: float
) -> Part:
    """Fit the kept rows, without the controls and instruments that are redundant among them."""
    rows = np.flatnonzero(kept)
    subset = design.subset(rows)
    dependence = dependence.restricted(kept)
    width = len(design.terms)
    places = np.arange(width)
    if design.effects is not None:
        places = np.append(places, width + design.effects.take(rows)[1])
    dropped: list[int] = []
    try:
        estimate = estimator(np.array([q]), subset, dependence)
    except IdentificationError:
        subset, dropped = _without_redundant(subset)
        places = np.delete(places, dropped)
        estimate = estimator(np.array([q]), subset, dependence)

    def predict(coefs: FloatArray) -> FloatArray:
        whole = np.full(design.matrix.shape[1], np.nan)
        whole[dropped] = 0.0
        whole[places] = coefs
        return design.matrix.multiply(whole)

    fitted = predict(estimate.coefs[:, 0])
    identified = np.ones(len(places), dtype=bool)
    for column in design.regressors.T[dropped]:
        # The other coefficients have absorbed this column, as far as it depends on theirs.
        relation = orthonormal(subset.matrix, subset.weights).regress(column[rows])
        sizes = np.ones(len(places))
        sizes[: len(subset.terms)] = np.abs(subset.regressors).max(axis=0)
        tolerance = _NEGLIGIBLE * np.abs(column).max()
        identified &= np.abs(relation) * sizes <= tolerance
        fitted[~(np.abs(column - predict(relation)) <= tolerance)] = np.nan
    return Part(kept, estimate, places, identified, fitted)


def _without_redundant(design: Design) -> tuple[Design, list[int]]:
    """Return the design without dependent controls and instruments, and those controls' places."""
    width = len(design.terms)
    matrix = np.hstack([design.regressors, design.instruments])
    if design.effects is not None:
        within, absorbed = within_columns(matrix, design.effects)
        matrix = within * ~absorbed
    endogenous = list(range(width)[design.endogenous])
    order = [place for place in range(matrix.shape[1]) if place not in endogenous]
    redundant = dependent_columns(matrix, gram_matrix(matrix), order)
    regressors = [place for place in range(width) if place not in redundant]
    instruments = [j for j in range(design.instruments.shape[1]) if width + j not in redundant]
    if not regressors or len(instruments) < len(endogenous):
        raise IdentificationError("The rows kept do not identify the model.")
    start = regressors.index(endogenous[0]) if endogenous else 0
    reduced = replace(
        design,
        regressors=np.asfortranarray(design.regressors[:, regressors]),
        instruments=np.asfortranarray(design.instruments[:, instruments]),
        terms=tuple(design.terms[place] for place in regressors),
        instrument_names=tuple(design.instrument_names[j] for j in instruments),
        endogenous=slice(start, start + len(endogenous)),
    )
    return reduced, [place for place in redundant if place < width]


class _Latent:
    """The outcomes of one design, with stand-ins for the censored ones beyond their limits.

    A fit that lies inside the limits is the same whatever values stand beyond them, since only the
    residuals' signs matter. Estimates of the density do see them, and would be far too high at the
    pile on a limit. So the pile is spread out, as the tail of a logistic law whose quantile is the
    fit and whose density there is that of the other residuals.
    """

    def __init__(self, design: Design, limits: Limits) -> None:
        self._y = design.y
        self._rows = rows = np.flatnonzero((design.y == limits.low) | (design.y == limits.high))
        self._sides = np.where(design.y[rows] == limits.high[rows], 1.0, -1.0)
        columns = [design.y, *design.regressors.T, *design.instruments.T, design.weights]
        if design.effects is not None:
            columns.append(design.effects.keys)
        # An evenly spread sequence, dealt by the rows' contents and not by their order.
        order = np.argsort(content_ranks([column[rows] for column in columns], len(rows)))
        self._chances = np.empty(len(rows))
        self._chances[order] = (np.arange(1, len(rows) + 1) * _GOLDEN) % 1

    def outcomes(self, fitted: FloatArray, q: float, scale: float) -> FloatArray:
        """Return the outcomes, given the fitted q-quantiles and the logistic law's scale."""
        y = self._y.copy()
        sides = self._sides
        gaps = sides * (np.nan_to_num(y[self._rows] - fitted[self._rows]) / scale + logit(q))
        gaps = np.minimum(gaps, _FAR)
        beyond = np.log1p(-self._chances * expit(-gaps)) - np.log(self._chances * expit(-gaps))
        y[self._rows] += sides * scale * (beyond - gaps)
        return y


def _logistic_scale(residuals: FloatArray, q: float, fallback: float) -> float:
    """Return the scale of the logistic law with the residuals' own density near their quantile."""
    off_fit = residuals[np.abs(residuals) > 1e-9 * fallback]
    if len(off_fit) < 2:
        return fallback
    ranks = q + np.array([-0.5, 0.5]) * min(q, 1 - q)
    scale = float(np.ptp(np.quantile(off_fit, ranks)) / np.ptp(logit(ranks)))
    return scale if scale > 0 else fallback
