"""The Bayesian bootstrap over partitions, in which many draws share a pass.

A row's multiplier in a draw is a function of the seed, the draw and the row's own random number, so
the workers and the client find the same one. A pass returns each draw's exact score at each
estimate, and one band of rows around that estimate. Each draw then solves its own surrogate
problem. Where the band has to be sampled, that adds a little noise to a draw.

Clusters are not supported: their draws move some coefficients so far that this noise would swamp
the errors of the others.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qtreg._dask.data.design import PartitionedDesign
from qtreg._dask.data.passes import Collected
from qtreg._dask.data.pilot import SampledRows, Sampler
from qtreg._dask.data.rows import RowBlock
from qtreg._dask.linear.solver import band_around, fits_in_a_pass
from qtreg._dask.linear.surrogate import Band, StandIns, with_folded_rows
from qtreg._progress import counted, make_bar
from qtreg._rows import merge, row_blocks
from qtreg._typing import FloatArray
from qtreg.data.columns.ids import Keys
from qtreg.errors import QtregError, UnavailableError
from qtreg.inference.bootstrap import Resampling, Reweighting

if TYPE_CHECKING:
    from qtreg._dask.linear.estimate import PartitionedEstimate

_DRAWS_IN_A_PASS = 500
# In standard errors. So much noise in the draws would add 2% to their spread.
_MOST_NOISE = 0.2


class Refit(NamedTuple):
    """One draw's surrogate at one quantile, and the change in its first stage's coefficients."""

    column: int
    values: FloatArray
    weights: FloatArray
    first_stage_shift: FloatArray | None


def multipliers(identities: Keys, seeds: Keys) -> FloatArray:
    """Return standard exponentials as draws by rows, from the finaliser of SplitMix64."""
    bits = identities + seeds[:, None]
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits >>= np.uint64(12)
    return 52 * np.log(2) - np.log(bits.view(np.int64) + 0.5)


@dataclass(frozen=True, eq=False)
class _DrawSums:
    """Measures the draws' scores at some centres, and returns the bands' rows and the pilot's.

    ``first_stage`` maps a row to the orthonormal regressors and the residuals of a first stage.
    """

    sampler: Sampler
    bands: Sequence[Band]
    seeds: Keys
    first_stage: tuple[FloatArray, FloatArray] | None

    def __call__(self, block: RowBlock) -> tuple[Any, ...]:
        identities = block.draws.view(np.uint64)
        rows = self.sampler.measure(block)
        least_boosts = block.draws / rows.chances
        scores = []
        samples = []
        for centre, radius, boost in self.bands:
            distances = centre.residual @ block.values / rows.lengths
            scores.append(centre.q - (distances < -centre.tolerance))
            drawn = np.flatnonzero((np.abs(distances) <= radius) & (least_boosts < boost))
            samples.append((rows.take(drawn), Collected(identities[drawn])))
        drawn = np.flatnonzero(least_boosts < 1)
        samples.append((rows.take(drawn), Collected(identities[drawn])))

        psi = np.array(scores)
        totals: Any = 0.0
        for some in row_blocks(len(identities), len(self.seeds), in_cache=False):
            values = block.values[:, some]
            parts = [(psi[:, None, some] * values).reshape(-1, values.shape[1])]
            if self.first_stage is not None:
                regressors, residuals = (each.T @ values for each in self.first_stage)
                parts.append((regressors[:, None] * residuals).reshape(-1, values.shape[1]))
            weights = multipliers(identities[some], self.seeds) * block.weights[some]
            totals = totals + weights @ np.vstack(parts).T
        return totals, tuple(samples)


def draw_all(
    estimate: "PartitionedEstimate",
    plan: Reweighting,
    refit: Callable[[Refit], FloatArray],
    first_stage: tuple[FloatArray, FloatArray] | None,
) -> FloatArray:
    """Return draws by terms by quantiles, NaN where one failed."""
    assert isinstance(plan, Resampling)
    design = estimate.design
    seeds: Any = np.random.SeedSequence(plan.seed).generate_state(plan.reps, np.uint64)
    bands = _bands(estimate)
    draws = np.full((plan.reps, *estimate.params.shape), np.nan)
    together = fits_in_a_pass(design)
    batches = product(range(0, len(bands), together), range(0, plan.reps, _DRAWS_IN_A_PASS))
    total = plan.reps * len(bands)
    with make_bar(total=total, desc="Bootstrap", disable=not plan.progress) as bar:
        for first_column, first in batches:
            some = bands[first_column : first_column + together]
            batch = seeds[first : first + _DRAWS_IN_A_PASS]
            measure = _DrawSums(design.sampler, some, batch, first_stage)
            sums = design.blocks.total(measure, "bootstrap")
            for draw, each in _surrogates(design, measure, *sums):
                column = first_column + each.column
                # A failed draw is counted and reported by whoever reads the draws.
                with suppress(QtregError, np.linalg.LinAlgError):
                    draws[first + draw, :, column] = refit(each._replace(column=column))
                bar.update()
    return draws


def _surrogates(
    design: PartitionedDesign, measure: _DrawSums, totals: FloatArray, samples: tuple[Any, ...]
) -> Iterator[tuple[int, Refit]]:
    """Yield each draw's surrogate at each band, from what a pass has measured."""
    seeds = measure.seeds
    scores, moments = np.split(totals, [len(measure.bands) * design.width], axis=1)
    scores = scores.reshape(len(seeds), len(measure.bands), -1)
    for place, band in enumerate(counted(measure.bands, "quantile")):
        centre = band.centre
        sample, identities = _sample(band, samples[place], samples[-1])
        values = sample.rows.values
        psi = centre.q - (sample.distances(centre) < -centre.tolerance)
        for draw in counted(range(len(seeds)), "draw"):
            weights = sample.rows.weights * multipliers(identities, seeds[draw, None])[0]
            missed = scores[draw, place] - values @ (weights * psi)
            shift = None
            if measure.first_stage is not None:
                # One Newton step, which is the draw's own least-squares fit to first order.
                regressors = measure.first_stage[0]
                shift = regressors @ moments[draw].reshape(regressors.shape[1], -1) / design.nobs
            rows, weights = with_folded_rows(design, centre, values, weights, missed)
            yield draw, Refit(place, rows, weights, shift)


def _bands(estimate: "PartitionedEstimate") -> list[Band]:
    """Return bands that should hold the draws, unless they would be sampled too thinly."""
    design = estimate.design
    pilot = StandIns.of(design.pilot)
    squares = float((pilot.rows.weights**2 / pilot.counts).sum())
    bands = []
    for centre in estimate.centres:
        variance = centre.q * (1 - centre.q) * squares
        crossings = estimate.amplification * np.sqrt(len(design.terms) * variance)
        bands.append(band := band_around(design, centre, pilot, crossings))
        chance = min(2 * design.sampler.least_chance * band.boost, 1.0)
        if crossings * (1 / chance - 1) > _MOST_NOISE**2 * variance:
            raise UnavailableError(
                f"At q = {centre.q:g} the bootstrap's draws cross too many rows to be found in one "
                "pass over a Dask DataFrame, as with weak instruments or very many terms. Use "
                "cov_type='robust', and conf_set() if the instruments are weak."
            )
    return bands


def _sample(
    band: Band, near: tuple[SampledRows, Collected], pilot: tuple[SampledRows, Collected]
) -> tuple[StandIns, Keys]:
    """Return the band's rows and the pilot's beyond it, with their identities."""
    rows, (identities,) = merge(near, pilot)
    is_near = np.arange(len(identities)) < len(near[0].weights)
    kept = is_near | (np.abs(band.centre.residual @ rows.values) / rows.lengths > band.radius)
    return StandIns.of(rows.take(kept), np.where(is_near[kept], band.boost, 1.0)), identities[kept]
