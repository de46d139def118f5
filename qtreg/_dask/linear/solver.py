"""Exact quantile fits in a few passes, which all the quantiles share.

Each fit starts from the pilot sample. A pass gives it a surrogate problem at its present
coefficients. If those solve the surrogate, that proves them optimal over all rows. If not, the
surrogate's solution is the next centre, and its band is narrower and so more densely sampled. The
constants here decide how many passes that takes, and no answer depends on them.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from qtreg._dask.data.design import PartitionedDesign
from qtreg._dask.data.pilot import ROWS_PER_COLUMN
from qtreg._dask.linear.surrogate import (
    Band,
    Centre,
    Cuts,
    Fold,
    Folding,
    StandIns,
    stand_ins,
    with_folded_rows,
)
from qtreg._progress import heartbeat
from qtreg._typing import FloatArray
from qtreg.errors import ConvergenceError
from qtreg.solvers.quantile_lp import QuantileLP

BAND_ROWS = 80_000
# The numbers that one pass may bring to the client: 400 MB.
_MOST_NUMBERS = 50_000_000
# A band holds this many times the rows that the next step is expected to cross.
_BAND_MARGIN = 12
_ROWS_FOR_A_RADIUS = 100
_RANDOM_CUTS = 12
# A row's sides of all the cuts must fit in the 53 bits of a float.
_COLUMN_CUTS = 8
_EARLIER_CUTS = 30
# A loss that falls by less than this part of one row's score is flat.
_FLAT = 1e-5


class PassFit(ABC):
    """Coefficients at one quantile, which are improved pass by pass.

    Attributes
    ----------
    amplification
        How much further the fit moves, for an error in its score, than a quantile regression would.
    crossings
        If known, the rows between the start and the solution. None starts from the pilot.
    """

    q: float
    amplification = 1.0
    crossings: float | None = None
    most_passes = 40

    @property
    @abstractmethod
    def residual(self) -> FloatArray:
        """The combination of a block's columns that is the residual."""

    @abstractmethod
    def step(self, values: FloatArray, weights: FloatArray, tolerance: float | None) -> bool:
        """Move to the solution on these rows, unless the fit is one. Return whether to stop.

        A ``tolerance`` of None says that the rows are the pilot, so that the fit has no start.
        """

    def solve_outright(self, values: FloatArray, weights: FloatArray) -> None:
        """Solve on rows that are all the data."""
        self.step(values, weights, None)

    def give_up(self) -> None:
        """Respond to having run out of passes."""
        raise ConvergenceError(
            f"The fit at q = {self.q:g} did not settle in {self.most_passes} passes over the data. "
            "Drop nearly collinear regressors, or centre those whose level dwarfs their spread."
        )


class PassRegression(PassFit):
    """The quantile regression of ``outcome @ row`` on ``row @ regressors``."""

    def __init__(
        self, q: float, outcome: FloatArray, regressors: FloatArray, coef: FloatArray | None = None
    ) -> None:
        self.q = float(q)
        self._outcome = outcome
        self._regressors = regressors
        self.coef = np.zeros(regressors.shape[1]) if coef is None else coef

    @property
    def residual(self) -> FloatArray:
        """The outcome less the fit."""
        return self._outcome - self._regressors @ self.coef

    def step(self, values: FloatArray, weights: FloatArray, tolerance: float | None) -> bool:
        """Solve the LP. Where several fits are optimal, the present one stays."""
        matrix = (self._regressors.T @ values).T
        guess = None if tolerance is None else self.coef
        coef = QuantileLP(matrix, weights).solve(self._outcome @ values, self.q, guess).coef
        if tolerance is not None:
            shift = matrix @ (coef - self.coef)
            if _gains_nothing(self.residual @ values, shift, weights, self.q, tolerance):
                return True
        self.coef = coef
        return False


def _gains_nothing(
    residuals: FloatArray, shift: FloatArray, weights: FloatArray, q: float, tolerance: float
) -> bool:
    """Whether raising the fit by ``shift`` is rounding, or leaves the check loss as it is."""
    size = np.sqrt(weights @ shift**2 / weights.sum())
    moved = residuals - shift
    # The difference of the two losses would lose all its digits.
    crossed = (residuals < 0) != (moved < 0)
    gain = weights @ ((q - (residuals < 0)) * shift - crossed * np.abs(moved))
    return bool(size <= tolerance or gain <= _FLAT * size)


def band_rows(design: PartitionedDesign) -> int:
    """Return about how many rows a pass may bring back from one band."""
    return max(BAND_ROWS, ROWS_PER_COLUMN * design.width)


def fits_in_a_pass(design: PartitionedDesign) -> int:
    """Return how many bands the client has memory for."""
    return max(_MOST_NUMBERS // (band_rows(design) * (design.width + 3)), 1)


def solve_all(design: PartitionedDesign, fits: Sequence[PassFit]) -> None:
    """Bring each fit to its exact solution, with as many in each pass as the memory allows."""
    if (everything := design.all_rows) is not None:
        for fit in fits:
            fit.solve_outright(*everything)
        return
    together = fits_in_a_pass(design)
    for start in range(0, len(fits), together):
        searches = [_Search(design, fit) for fit in fits[start : start + together]]
        while searches := [each for each in searches if each.band is not None]:
            bands = [each.band for each in searches if each.band is not None]
            measure = Folding(design.sampler, bands, [each.cuts() for each in searches])
            folds = list(design.blocks.total(measure, "solving"))
            for search in searches:
                heartbeat("solving")
                search.advance(folds.pop(0))


def band_around(
    design: PartitionedDesign, centre: Centre, sample: StandIns, crossings: float, least: float = 0
) -> Band:
    """Return a band that should hold a step across so many rows, judging by a sample.

    Rows no further than ``least`` from the centre are not counted.
    """
    budget = band_rows(design)
    wanted = _BAND_MARGIN * crossings
    # Spare rows cost less than the further pass that a missed one brings.
    wanted = max(wanted, min(3 * wanted + budget / 8, 0.9 * budget))
    distances = np.abs(sample.distances(centre))
    order = np.argsort(distances)
    order = order[distances[order] >= least]
    reached = sample.rows.weights[order].cumsum()
    if not len(order) or reached[-1] <= wanted:
        radius = np.inf
        share = 1.0
    else:
        last = max(int(reached.searchsorted(wanted)), min(_ROWS_FOR_A_RADIUS, len(order) - 1))
        # The edge stops short of a heap of equal rows, which could fill the band by itself.
        edge = (1 - 1e-6) * distances[order[last]]
        order = order[distances[order] < edge]
        # So close to the fit, rows are spread evenly.
        share = wanted / max(float(sample.rows.weights[order].sum()), wanted)
        radius = float(share * edge)
    counts = share * sample.counts[order]
    if counts.sum() <= budget:
        return Band(centre, radius, np.inf)
    return Band(centre, radius, max(budget / float(counts @ sample.rows.chances[order]), 1.0))


class _Search:
    """One fit, and the band that its next pass should measure; None once it has finished."""

    def __init__(self, design: PartitionedDesign, fit: PassFit) -> None:
        self._design = design
        self._fit = fit
        self._earlier: list[Centre] = []
        self.band: Band | None = None
        pilot = StandIns.of(design.pilot)
        crossings = fit.crossings
        if crossings is None:
            if fit.step(pilot.rows.values, pilot.rows.weights, None):
                return
            crossings = self._sampling_error(pilot, np.full(len(pilot.counts), fit.q * (1 - fit.q)))
        self._aim(Centre.of(design, fit.q, fit.residual), pilot, crossings)

    def advance(self, fold: Fold) -> None:
        """Solve the surrogate that a pass has measured."""
        assert self.band is not None
        design = self._design
        fit = self._fit
        centre = self.band.centre
        sample, is_tied = stand_ins(design, self.band, fold)
        self.band = None
        self._earlier.append(centre)
        values, weights = sample.rows[:2]
        before = sample.distances(centre)
        missed = fold.score - values @ (weights * (fit.q - (before < 0)) * ~is_tied)
        if fit.step(*with_folded_rows(design, centre, values, weights, missed), centre.tolerance):
            return
        if len(self._earlier) == fit.most_passes:
            fit.give_up()
            return
        centre = Centre.of(design, fit.q, fit.residual)
        after = sample.distances(centre)
        crossed = np.sign(before) * ~is_tied != np.sign(after) * (np.abs(after) > centre.tolerance)
        self._aim(centre, sample, self._sampling_error(sample, crossed.astype(float)))

    def cuts(self) -> Cuts:
        """Return the hyperplanes that tied rows are not pooled across.

        An earlier centre is one of them, since pooling may be what made it look better.
        """
        design = self._design
        whitener = design.sampler.whitener
        rng = np.random.default_rng(0)
        random = rng.standard_normal((_RANDOM_CUTS, len(whitener))) @ whitener
        columns = np.hstack([design.selector("endog"), design.selector("instruments")])
        central = np.vstack([random, columns.T[:_COLUMN_CUTS]])
        earlier = self._earlier[-_EARLIER_CUTS:]
        normals = np.vstack([central, *(each.residual for each in earlier)])
        levels = np.append(central @ design.sampler.mean, [each.tolerance for each in earlier])
        return Cuts(normals, levels, band_rows(design) // 8)

    def _aim(self, centre: Centre, sample: StandIns, crossings: float) -> None:
        self.band = band_around(self._design, centre, sample, crossings, centre.tolerance)

    def _sampling_error(self, sample: StandIns, squared_scores: FloatArray) -> float:
        """Return the error that sampling leaves in the score, which is about the rows to cross."""
        rows = sample.rows
        variances = (rows.weights * rows.lengths) ** 2 * (1 - 1 / sample.counts)
        columns = len(self._design.terms)
        return self._fit.amplification * float(np.sqrt(columns * variances @ squared_scores))
