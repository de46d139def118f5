"""The law of a test statistic that is studentised afresh at each value of the effect."""

import math
from typing import NamedTuple, Self

from scipy.special import chdtri, ndtr, stdtrit

from qtreg._options import check_alpha
from qtreg.inference.covariance import Covariance
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate
from qtreg.inference.outcomes import (
    HypothesisTest,
    corrected_wald_outcome,
    critical_value,
    wald_outcome,
)
from qtreg.inference.reliability import Reliability
from qtreg.inference.replicates import Replicates

_LEAST_LEVEL = 1e-100


class NullLaw(NamedTuple):
    """What an effect's leverage implies for the tests that robust confidence sets invert.

    Their statistics have the textbook variance. Under the null they need no density, so the
    working model's figures are all that they take. The defaults give the chi-squared law.

    Attributes
    ----------
    factor, df
        What the variance is multiplied by, and its degrees of freedom.
    is_corrected
        Whether ``df`` comes from leverage, and not from the number of clusters or replicates.
    """

    factor: float = 1.0
    df: float = math.inf
    is_corrected: bool = False

    @classmethod
    def of(
        cls, estimate: Estimate, covariance: Covariance, places: slice | list[int] = slice(None)
    ) -> Self:
        """Return the law for the effects at some places, under the user's covariance."""
        dependence = covariance.dependence
        if covariance.is_textbook or isinstance(dependence, Replicates):
            return cls(df=dependence.df)
        return cls.corrected(estimate.reliability(dependence).of(places), dependence)

    @classmethod
    def corrected(cls, working: Reliability, dependence: Dependence) -> Self:
        """Return the law for the weakest of some terms."""
        factor, df, _, _ = (float(each[0, 0]) for each in working.typical().weakest())
        if not math.isfinite(df):
            return cls(df=dependence.df)
        return cls(factor, max(df, 1.0), is_corrected=True)

    def for_scores(self, count: int, dependence: Dependence) -> "NullLaw":
        """Return the law of a score statistic of ``count`` moments, which takes the factor alone.

        Its variance comes from the same uncentred totals as its moments, so its tails are no
        heavier than the normal's. It may never reach Student's critical value.
        """
        return NullLaw(self.factor, dependence.df if count == 1 else math.inf)

    def critical_distance(self, alpha: float, count: int = 1) -> float:
        """Return the root of the largest statistic that passes; of several moments, a score's."""
        if count == 1:
            return math.sqrt(self.factor) * critical_value(alpha, self.df)
        return math.sqrt(self.factor * chdtri(count, check_alpha(alpha)))

    def normal_level(self, alpha: float, sides: int = 2) -> float:
        """Return the level at which a textbook test by the normal law has the size ``alpha``."""
        if not self.is_corrected:
            return alpha
        limit = math.sqrt(self.factor) * stdtrit(self.df, alpha / sides)
        return max(sides * float(ndtr(limit)), _LEAST_LEVEL)

    def outcome(
        self, name: str, null: str, statistic: float, count: int, clusters: int = 0
    ) -> HypothesisTest:
        """Return the test. Give the ``clusters`` if the statistic inverts their covariance."""
        statistic /= self.factor
        if not self.is_corrected:
            return wald_outcome(name, null, statistic, count, self.df)
        return corrected_wald_outcome(name, null, statistic, count, self.df, clusters)
