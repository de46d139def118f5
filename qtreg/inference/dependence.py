"""How rows depend on each other, which turns their scores into the variance of their sum.

Every covariance here has one form. The scores are added up into sets of totals s, and

    V = sum over the sets of (a factor) sum s s'.

Independent rows are their own totals. ``clusters`` has one set for each dimension and one for
their intersections, and ``replicates`` a total for each set of weights.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from qtreg._rows import Rows, row_blocks
from qtreg._typing import BoolArray, FloatArray, IntArray

if TYPE_CHECKING:
    from qtreg.inference.clusters import Clusters

# Some rows' scores, with the rows on the first axis.
RowScores = Callable[[Rows], FloatArray]


class Dependence(ABC):
    """Independent rows, clusters or replicate weights.

    Attributes
    ----------
    codes
        Each row's cluster, for the layers that know clusters only as numbers. None without any.
    """

    codes: IntArray | None = None
    is_independent = False

    @property
    @abstractmethod
    def count(self) -> float:
        """The number of independent totals, which bounds the covariance's rank."""

    @property
    @abstractmethod
    def factors(self) -> tuple[float, ...]:
        """The coefficient of each set of totals."""

    @abstractmethod
    def score_totals(self, scores: FloatArray) -> list[FloatArray]:
        """Return each set of totals of the rows of ``scores``."""

    @abstractmethod
    def totals(self, scores: RowScores, size: int, width: int) -> Iterator[tuple[int, FloatArray]]:
        """Yield the sets of totals of ``size`` rows in blocks, each with its set's number.

        ``scores`` has ``width`` numbers a row, and is never asked for all rows at once.
        """

    @abstractmethod
    def restricted(self, rows: BoolArray) -> "Dependence":
        """Return the dependence among some of the rows."""

    @property
    def dimensions(self) -> tuple["Clusters", ...]:
        """The one-way clusters behind it, fewest first."""
        return ()

    @property
    def clustering(self) -> "Dependence":
        """As much of it as labels show, which is all that an estimator can allow for."""
        return self

    @property
    def cluster_count(self) -> int:
        """The number of clusters in the dimension with the fewest, or zero."""
        return self.dimensions[0].count if self.dimensions else 0

    @property
    def df(self) -> float:
        """The degrees of freedom of Student's law for a t ratio; infinite for the normal law."""
        return math.inf

    def header(self) -> list[tuple[str, str]]:
        """Return labelled lines for a summary's header."""
        counts = [f"{each.count:,} ({each.name})" for each in self.dimensions]
        return [("Clusters", " and ".join(counts))] if counts else []

    def combine(self, sums: Sequence[FloatArray]) -> FloatArray:
        """Return the covariance, from each set's sum of outer products."""
        return self.combine_variances(sums)

    def combine_variances(self, sums: Sequence[FloatArray]) -> FloatArray:
        """Return variances, from each set's sums of squares."""
        return self.factors[0] * sums[0]

    def covariance(self, scores: FloatArray) -> FloatArray:
        """Return the covariance of the sum of the rows of ``scores``, which have mean zero."""
        return self.combine([totals.T @ totals for totals in self.score_totals(scores)])

    def standard_error(self, scores: FloatArray) -> float:
        """Return the standard error of the sum of one score for each row."""
        return float(np.sqrt(self.covariance(scores[:, None])[0, 0]))

    def blockwise_covariance(self, scores: RowScores, size: int, width: int) -> FloatArray:
        """Return the ``covariance`` of scores that are served in blocks."""
        sums = np.zeros((len(self.factors), width, width))
        for part, totals in self.totals(scores, size, width):
            sums[part] += totals.T @ totals
        return self.combine(list(sums))


@dataclass(frozen=True)
class Independent(Dependence):
    """Rows that owe nothing to each other."""

    is_independent = True

    @property
    def count(self) -> float:
        """Infinity: the rows are too many to bound a rank."""
        return math.inf

    @property
    def factors(self) -> tuple[float, ...]:
        """One."""
        return (1.0,)

    def score_totals(self, scores: FloatArray) -> list[FloatArray]:
        """Return the scores themselves."""
        return [scores]

    def totals(self, scores: RowScores, size: int, width: int) -> Iterator[tuple[int, FloatArray]]:
        """Yield the scores themselves."""
        return ((0, scores(rows)) for rows in row_blocks(size, width, in_cache=False))

    def restricted(self, rows: BoolArray) -> Self:
        """Return this."""
        return self


INDEPENDENT = Independent()
