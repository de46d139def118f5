"""Polynomials in the controls, and the series logit of Hirano, Imbens and Ridder (2003)."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qtreg._options import MOST_DEGREE, check_flag, check_integer
from qtreg._typing import FloatArray
from qtreg._weighted import effective_count
from qtreg.errors import OptionError
from qtreg.smoothers.base import (
    Projection,
    Regression,
    Smoother,
    basis_with_constant,
    strict_options,
    varying_columns,
)
from qtreg.smoothers.parametric import IndexScore

_DEGREES = (2, 3, 4, 5)
_AUTOMATIC_CELLS = 4 * 10**7
_MOST_CELLS = 2 * 10**8
_MOST_TERMS = 2000


@strict_options
@dataclass(frozen=True)
class SeriesLogit(Smoother):
    """A logit on a polynomial in the controls.

    Parameters
    ----------
    degree : int, optional
        By default Akaike's criterion chooses from 2 to 5.
    interactions : bool, optional
        Whether products of different controls enter. By default they do if the quadratic then
        has at most ``2 sqrt(n)`` terms, and ten rows for each term.

    See Also
    --------
    LocalLogit : A logit around each point, which suits few continuous controls.
    CrossFitted : Any scikit-learn classifier as the score.

    Notes
    -----
    The score is L(R(X)'b), where L is the logistic function, R(X) holds the powers of the controls
    up to ``degree``, and b maximises the likelihood. Hirano, Imbens and Ridder (2003) show that
    weighting by this score is efficient if the degree grows suitably with the sample. The choice of
    degree by Akaike's criterion is ours.

    References
    ----------
    Hirano, K., Imbens, G. and Ridder, G. (2003). Efficient estimation of average treatment effects
    using the estimated propensity score. Econometrica 71, 1161-1189.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("401k")
    >>> model = qtreg.LATE.from_formula("nettfa ~ p401k | e401k | inc", data)
    >>> smoother = qtreg.smoothers.SeriesLogit(degree=3)
    >>> print(model.fit(propensity=smoother).params["p401k"].round(1))
    11.1
    """

    degree: int | None = None
    interactions: bool | None = None

    def __post_init__(self) -> None:
        if self.degree is not None:
            check_integer("degree", self.degree, 1, MOST_DEGREE)
        if self.interactions is not None:
            check_flag("interactions", self.interactions)

    def _fit(
        self, controls: FloatArray, z: FloatArray, weights: FloatArray, names: Sequence[str]
    ) -> IndexScore:
        family = Polynomials(controls, self)
        best = None
        least = np.inf
        for degree, basis in family.bases():
            score = IndexScore(basis, z, weights, "logit")
            criterion = score.akaike()
            # Separation lowers the loss without describing the score any better.
            if best is None or (criterion < least and score.separated <= best.separated):
                best = score
                least = criterion
                best.kind = "flexible"
                best.regression = SeriesRegression(basis, family)
                best.label = f"series, degree {degree}"
        assert best is not None
        return best


class Polynomials:
    """The polynomial bases from which a recipe may choose."""

    def __init__(self, controls: FloatArray, recipe: SeriesLogit) -> None:
        self._controls = controls
        self._recipe = recipe
        # A column with k values has no use for powers beyond k - 1.
        self._powers = {j: len(np.unique(controls[:, j])) - 1 for j in varying_columns(controls)}
        size = len(controls)
        self._limit = int(min(2 * np.sqrt(size), size / 10, _AUTOMATIC_CELLS / size))
        self._interactions = recipe.interactions
        if recipe.interactions is None:
            self._interactions = len(self._terms(2, True)) < self._limit

    def bases(self) -> Iterator[tuple[int, FloatArray]]:
        """Yield each degree with its orthonormal basis."""
        count = -1
        size = len(self._controls)
        for degree in _DEGREES if self._recipe.degree is None else (self._recipe.degree,):
            terms = self._terms(degree, bool(self._interactions))
            if count >= 0 and (len(terms) == count or len(terms) >= self._limit):
                return
            count = len(terms)
            if count >= min(size - 1, _MOST_TERMS) or count * size > _MOST_CELLS:
                raise OptionError(
                    f"A series of degree {degree} has too many terms for {size:,} rows. Use "
                    "SeriesLogit with a lower degree or interactions=False, or fewer controls."
                )
            yield degree, self._basis(terms)

    def _terms(self, degree: int, interactions: bool) -> list[tuple[int, ...]]:
        powers = self._powers
        if not interactions:
            return [(j,) * k for j in powers for k in range(1, min(degree, powers[j]) + 1)]
        every = (
            term
            for order in range(1, min(degree, sum(powers.values())) + 1)
            for term in itertools.combinations_with_replacement(powers, order)
            if all(term.count(j) <= powers[j] for j in term)
        )
        return list(itertools.islice(every, _MOST_TERMS))

    def _basis(self, terms: list[tuple[int, ...]]) -> FloatArray:
        columns = {j: self._controls[:, j] for j in self._powers}
        standard = {j: (x - x.mean()) / x.std() for j, x in columns.items()}
        matrix = np.ones((len(self._controls), len(terms)), order="F")
        for place, term in enumerate(terms):
            for j in term:
                matrix[:, place] *= standard[j]
        return basis_with_constant(matrix)


class SeriesRegression(Projection):
    """Least squares on one polynomial of a family."""

    def __init__(self, basis: FloatArray, family: Polynomials) -> None:
        super().__init__(basis)
        self._family = family

    def tuned_to(self, pilot: FloatArray, weights: FloatArray) -> Regression:
        """Choose the degree by Akaike's criterion for ``pilot``."""

        def criterion(basis: FloatArray) -> float:
            fitted = Projection(basis).fitted_values(pilot, weights)
            penalty = np.exp(min(2 * basis.shape[1] / effective_count(weights), 50))
            return float(weights @ (pilot - fitted) ** 2 * penalty)

        return SeriesRegression(
            min((b for _, b in self._family.bases()), key=criterion), self._family
        )
