"""Where the checks' own measurements of a linear fit are added up over partitions.

Counts and sums cover all rows. A heap, a gap or curvature is looked for in the pilot sample, where
any that is large enough to matter shows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from qtreg._dask.data.design import PartitionedDesign, holding
from qtreg._dask.data.rows import RowBlock
from qtreg._dask.linear.clusters import FewValues, parts_of
from qtreg._dask.linear.surrogate import Centre, StandIns
from qtreg._notes import Note
from qtreg._typing import FloatArray
from qtreg.checks.curvature import SharedCurvature, net_of_controls, shared_curvature
from qtreg.checks.outcome import (
    DISCRETE_VALUES,
    Pile,
    Ties,
    heaps_near,
    limit_reached,
    limit_sums,
    masses,
    piles_at,
    wide_gap,
)
from qtreg.data.design import Design
from qtreg.inference.case import Case
from qtreg.inference.clusters import Clusters
from qtreg.inference.dependence import INDEPENDENT, Dependence


@dataclass(frozen=True, eq=False)
class _LimitSums:
    """Measures ``limit_sums`` at one end of the outcome."""

    template: Design
    params: FloatArray
    variation_map: FloatArray | None
    pile: Pile
    span: float

    def __call__(self, block: RowBlock) -> tuple[FloatArray, FloatArray, float]:
        rows = holding(self.template, block.values, block.weights)
        variation = None if self.variation_map is None else block.values.T @ self.variation_map
        return limit_sums(rows, self.params, variation, self.pile, self.span)


class OutcomeFacts:
    """The outcome's limits, masses and gaps, from the next pass."""

    def __init__(
        self,
        design: PartitionedDesign,
        params: FloatArray,
        centres: Sequence[Centre],
        variation_map: FloatArray | None,
    ) -> None:
        self._design = design
        self._centres = centres
        self._quantiles = np.array([centre.q for centre in centres])
        low, high = float(design.least[0]), float(design.greatest[0])
        piles = piles_at(design.outcome, (low, high), design.rows_at_ends, design.nobs)
        self._limits = {
            pile: design.blocks.later(
                _LimitSums(design.portable, params, variation_map, pile, high - low)
            )
            for pile in piles
        }
        self._values = design.blocks.later(_distinct_outcomes)

    def check_limits(self, case: Case) -> Iterator[Note]:
        """Check each end of the outcome at which rows pile up."""
        for pile, request in self._limits.items():
            yield from limit_reached(case, pile, self._quantiles, request.result("diagnostics"))

    def check_masses(self, case: Case, on_fit: FloatArray) -> Iterator[Note]:
        """Check the rows on each fit and the heaps beside it, and any wide gap."""
        design = self._design
        size = design.nobs
        few = self._values.result("diagnostics").values
        values = size if few is None else len(few)
        pilot = StandIns.of(design.pilot)
        nearby = np.array(
            [
                heaps_near(centre.residual @ pilot.rows.values, centre.q, size, pilot.counts)
                for centre in self._centres
            ]
        )
        width = len(design.terms)
        ties = Ties(design.outcome, size, values, self._quantiles, on_fit, nearby, width)
        yield from masses(case, ties)

        def rank(value: float) -> FloatArray:
            return np.array([design.blocks.total(partial(_weight_up_to, value), "gaps") / size])

        ordered = np.sort(design.simple_sample.values[0])
        yield from wide_gap(case, design.outcome, ordered, rank, self._quantiles, size)


def _distinct_outcomes(block: RowBlock) -> FewValues:
    return FewValues.of(block.values[0], DISCRETE_VALUES)


def _weight_up_to(value: float, block: RowBlock) -> float:
    return float(block.weights @ (block.values[0] <= value))


def sampled_curvature(
    design: PartitionedDesign,
    places: Sequence[int],
    variation_map: FloatArray | None,
    params: FloatArray,
    quantiles: FloatArray,
    dependence: Dependence,
) -> Iterator[SharedCurvature]:
    """Yield ``shared_curvature`` from a sample, as it is for very many rows in memory.

    Without ``variation_map``, the terms at ``places`` are their own instruments.
    """
    if dependence.is_independent:
        values, weights = design.simple_sample[:2]
        own_clusters: Dependence = INDEPENDENT
    else:
        values, weights, keys = parts_of(dependence)[0].sample
        is_one = len(np.unique(keys)) < 2
        own_clusters = INDEPENDENT if is_one else Clusters(pd.Series(keys), "sample")
    rows = design.holding(values, weights / weights.mean())
    if variation_map is None:
        variation = net_of_controls(rows, places, rows.regressors[:, places])
    else:
        variation = net_of_controls(rows, places, values.T @ variation_map)
    for fact in shared_curvature(rows, places, variation, params, quantiles, own_clusters):
        yield fact._replace(shifts=fact.shifts * np.sqrt(design.nobs / rows.nobs))
