"""A design whose rows stay in their partitions."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from qtreg._dask.data.labels import Grouping
from qtreg._dask.data.pilot import DistinctRows, SampledRows, Sampler
from qtreg._dask.data.rows import PartitionedRows, RowBlock
from qtreg._notes import Note
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.checks.outcome import count_at
from qtreg.data.design import Design, Encoder, Roles
from qtreg.errors import UnavailableError

if TYPE_CHECKING:
    from qtreg._dask.data.source import PartitionedSource


def not_on_dask(what: str, cure: str = "") -> UnavailableError:
    """Return the error for something that needs all the rows in memory."""
    in_memory = "a pandas frame, such as data.sample(frac=0.01, random_state=0).compute()."
    cure = f"{cure}, or fit" if cure else "Fit"
    return UnavailableError(f"{what} is not available on a Dask DataFrame. {cure} {in_memory}")


@dataclass(frozen=True, eq=False)
class PartitionedDesign:
    """The names of a ``Design``, with blocks to measure and a few rows in place of its arrays.

    Attributes
    ----------
    equivalent
        Columns by a few rows, with the weighted means and covariances of all the rows.
    least, greatest
        The range of each column.
    template
        Those few rows as a design, which has the names.
    groups
        The clusters whose rows without a label have been dropped.
    """

    source: "PartitionedSource"
    blocks: PartitionedRows
    equivalent: FloatArray
    least: FloatArray
    greatest: FloatArray
    equal_weights: bool
    template: Design
    groups: tuple[Grouping, ...] = ()
    # Fixed effects are refused before any row is read.
    effects = None
    factors = ()

    @property
    def y(self) -> NoReturn:
        """Refuse, for the members of models and results that would hand out all the rows."""
        raise not_on_dask("This needs all the rows in memory, and so")

    regressors = endog = y

    @property
    def outcome(self) -> str:
        """The outcome's name."""
        return self.template.outcome

    @property
    def terms(self) -> tuple[str, ...]:
        """The regressors' names."""
        return self.template.terms

    @property
    def endogenous(self) -> slice:
        """Where the endogenous columns stand among the regressors."""
        return self.template.endogenous

    @property
    def instrument_names(self) -> tuple[str, ...]:
        """The instruments' names."""
        return self.template.instrument_names

    @property
    def weights_name(self) -> str | None:
        """The name of any weights."""
        return self.template.weights_name

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.blocks.size

    @property
    def roles(self) -> Roles:
        """Column names by role."""
        return self.template.roles

    @property
    def notes(self) -> tuple[Note, ...]:
        """What the user should know of the data."""
        return self.template.notes

    @property
    def encoder(self) -> Encoder:
        """Builds the regressors for new rows."""
        return self.template.encoder

    @property
    def width(self) -> int:
        """The number of columns in a block."""
        return len(self.equivalent)

    @cached_property
    def sampler(self) -> Sampler:
        """The rule by which the pilot is drawn."""
        return Sampler.of(self.equivalent, self.nobs)

    @property
    def pilot(self) -> SampledRows:
        """A random sample, in which rows have unequal chances. The first use takes a pass."""
        return self._drawn[0]

    @property
    def simple_sample(self) -> SampledRows:
        """The part of the pilot that is a simple random sample."""
        return self.pilot.take(self._drawn[1])

    @property
    def is_held(self) -> bool:
        """Whether the rows are so few that the pilot is all of them, in their order."""
        return self.sampler.least_chance == 1

    @cached_property
    def all_rows(self) -> tuple[FloatArray, FloatArray] | None:
        """The values and weights of all rows, if they are few once equal ones are pooled."""
        values, weights = self.pilot[:2]
        if self.is_held:
            return values, weights
        # The pass is worth trying only if the pilot's own rows repeat.
        if DistinctRows.of(len(weights) // 3, RowBlock(values, weights, weights)).rows is None:
            return None
        return self.blocks.total(partial(DistinctRows.of, 2 * len(weights)), "pooling rows").rows

    def holding(self, values: FloatArray, weights: FloatArray) -> Design:
        """Return some rows, given as in a block, as a design in memory."""
        return holding(self.template, values, weights)

    @property
    def portable(self) -> Design:
        """The template as workers need it, without its encoder."""
        no_encoder: Any = None
        return replace(self.template, encoder=no_encoder)

    def selector(self, role: str) -> FloatArray:
        """Return the matrix that picks columns of a block by their role, as columns by picks."""
        return np.array(getattr(self.holding(np.eye(self.width), np.ones(self.width)), role))

    def residual_of(self, params: FloatArray) -> FloatArray:
        """Return the combination of a block's columns that is y - R'b, for each column b."""
        return self.selector("y") - (self.selector("regressors") @ params).T

    @property
    def rows_at_ends(self) -> IntArray:
        """The numbers of rows at the least outcome and at the greatest."""
        return self._drawn[2]

    @cached_property
    def _drawn(self) -> tuple[SampledRows, BoolArray, IntArray]:
        counts = self.blocks.later(partial(_count_outcomes, (self.least[0], self.greatest[0])))
        rows, is_simple = self.blocks.total(self.sampler, "drawing a sample")
        return rows, is_simple.entries, counts.result()


def _count_outcomes(ends: tuple[float, float], block: RowBlock) -> IntArray:
    return count_at(ends, block.values[0])


def holding(template: Design, values: FloatArray, weights: FloatArray) -> Design:
    """Return a design with the template's names and these rows, given as in a block."""
    end = 1 + len(template.terms)
    return replace(
        template,
        y=values[0],
        regressors=values[1:end].T,
        instruments=values[end:].T,
        weights=weights,
        rows=np.arange(len(weights)),
    )
