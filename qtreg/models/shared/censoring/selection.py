"""Finding the rows whose quantile lies inside the limits, as Chernozhukov and Hong (2002) do.

Fit, keep the rows whose fit lies inside the limits by a margin, and repeat. The margin is about the
error of a fitted value, so it shrinks with the sample. With instruments the choice of rows must not
depend on the treatment, so a row is kept only if it lies inside at every value of the treatment.

The search ends when every row that was fitted lies inside. The estimate is then exactly that which
the uncensored outcomes of those rows would give.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from qtreg._typing import BoolArray, FloatArray
from qtreg._weighted import robust_scale
from qtreg.data.design import Design
from qtreg.errors import DataError, IdentificationError
from qtreg.inference.dependence import Dependence
from qtreg.models.shared.censoring.latent import Latent, logistic_scale
from qtreg.models.shared.censoring.limits import Limits
from qtreg.models.shared.censoring.part import AtQuantiles, Part, fit_part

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
        self._latent = Latent(design, limits)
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
                scale = logistic_scale(residuals[kept], q, scale)
            latent = replace(design, y=self._latent.outcomes(fitted, q, scale))
            try:
                part = fit_part(self._estimator, latent, self._dependence, kept, q)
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
