"""What a small or uneven sample does to each estimate's textbook variance."""

from typing import NamedTuple

import numpy as np

from qtreg._typing import FloatArray

# A density from far fewer rows than this is mostly the pooled one, and so has less of their noise.
PRIOR_ROWS = 16


class Reliability(NamedTuple):
    """Figures of terms by quantiles. One row or one column may stand for all.

    Attributes
    ----------
    factors
        What the textbook variance is multiplied by, so that it is not too small on average.
    df
        The degrees of freedom of that variance.
    units, rows
        How many equal clusters, and how many equal rows, the estimate rests on. Without clusters
        the two are the same.
    """

    factors: FloatArray
    df: FloatArray
    units: FloatArray
    rows: FloatArray

    @classmethod
    def ample(cls) -> "Reliability":
        """Return the figures of a sample that needs no correction."""
        return cls(np.ones((1, 1)), *np.full((3, 1, 1), np.inf))

    def spread(self, shape: tuple[int, ...]) -> "Reliability":
        """Return them for every term and quantile."""
        return Reliability(*(np.broadcast_to(each, shape) for each in self))

    def of(self, terms: slice | list[int]) -> "Reliability":
        """Return the figures of some terms."""
        return Reliability(*(each if len(each) == 1 else each[terms] for each in self))

    def weakest(self) -> "Reliability":
        """Return, at each quantile, those of the term with the fewest degrees of freedom.

        They stand for any function of the terms.
        """
        figures = np.array(np.broadcast_arrays(*self))
        places = np.nan_to_num(figures[1], nan=np.inf).argmin(axis=0)
        return Reliability(*figures[:, places, np.arange(len(places))][:, None])

    def typical(self) -> "Reliability":
        """Return each term's medians, which stand for a function of all the quantiles."""
        if all(each.shape[1] == 1 for each in self):
            return self
        return Reliability(*(np.median(each, axis=1, keepdims=True) for each in self))

    def beside(self, other: "Reliability") -> "Reliability":
        """Return the figures of a contrast with another estimate: those of the weaker one."""
        is_weaker = self.df <= other.df
        return Reliability(*(np.where(is_weaker, *pair) for pair in zip(self, other, strict=True)))

    def at_quantiles(self, q: FloatArray) -> "Reliability":
        """Allow for the scores of a tail, in which a few large ones make most of the meat.

        A variance with k degrees of freedom has the relative variance 2 / k (Satterthwaite 1946).
        An excess kurtosis of the units' scores adds that kurtosis over their number. A row's is
        1 / (q (1 - q)) - 6. A cluster's is less, by a factor up to its size, taken as the root.
        """
        kurtosis = np.maximum(1 / (q * (1 - q)) - 6, 0.0)
        return self._with_noise(kurtosis / np.sqrt(self.rows * self.units))

    def with_known_meat(self) -> "Reliability":
        """Return the figures of a meat of q (1 - q), which has no sampling error."""
        return self._replace(df=np.full_like(self.df, np.inf))

    def with_density(self, noise: FloatArray) -> "Reliability":
        """Allow for a density with the relative variance ``noise``, which enters squared."""
        return self._with_noise(4 * noise)

    def _with_noise(self, relative_variance: FloatArray) -> "Reliability":
        # These are first-order terms, which overstate what a handful of rows can do.
        bounded = relative_variance / (1 + PRIOR_ROWS * relative_variance / 4)
        with np.errstate(divide="ignore"):
            return self._replace(df=1 / (1 / self.df + bounded / 2))
