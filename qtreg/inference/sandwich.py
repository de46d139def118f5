"""The quantile sandwich, with the kernel Jacobian of Powell (1991).

Take regressors R, instruments P, residuals e with scores psi = q - 1{e < 0}, and a kernel K of
bandwidth h. Coefficients that solve the moment conditions sum w psi P = 0 have the error and the
covariance

    J^-1 sum w psi P    and    J^-1 S J^-T,

    J = sum w f P R',    f = K(e / h) / h,    S = sum w^2 psi^2 P P'.

J^-1 is the bread and S the meat. This is equation (12) of Chernozhukov and Hansen (2001). With
equal weights, q (1 - q) takes the place of psi^2. With clusters, the rows' contributions are first
added up within each. With more instruments than terms, combinations C'g are set to zero, and the
bread is (C'J)^-1 C'.

Each sum is a function of one block of rows, and ``blocks`` says where the blocks are added up:

    the residuals' sides and spread    Blocks.residuals    the tied score, and h
    J, and the rows near the fit       PowellKernel.sums   the bread, once h is wide enough
    J^-1 w psi P                       contributions       the meat, unless it has a closed form
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from qtreg._fast import thread_blocks
from qtreg._notes import Finding, Findings, check
from qtreg._options import list_quantiles
from qtreg._rows import Rows
from qtreg._threads import ROWS_FOR_THREADS, thread_map
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.errors import InferenceWarning
from qtreg.inference.blocks import Blocks, OneBlock
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.influence import Influence
from qtreg.inference.moments import Block, Moments, QuantileMoments, scores_with_ties

MAX_WIDENINGS = 60
# A row is near the fit if its K(e / h) is above this.
_NEAR = 1e-3
_SINGULAR = 1e-12
_INDEFINITE = 1e-8


class Sandwich(NamedTuple):
    """The sandwich at one quantile. Its bread is NaN if the Jacobian has no inverse."""

    moments: Moments
    q: float
    bread: FloatArray

    def of(self, selector: FloatArray) -> "Sandwich":
        """Return the sandwich of the linear combinations ``selector @ coef``."""
        return self._replace(bread=selector @ self.bread)

    def newton_step(self, scores: FloatArray) -> FloatArray:
        """Return J^-1 sum w psi P: the move of the coefficients that offsets these scores."""
        return self.bread @ self.moments.total(scores)

    def influence(self, scores: FloatArray) -> FloatArray:
        """Return each row's part J^-1 w psi P of that move, as rows by coefficients."""
        return self.moments.contributions(self.bread, scores)

    def covariance(self, residuals: FloatArray, dependence: Dependence) -> FloatArray:
        """Return J^-1 S J^-T. Residuals on the fit must be exactly zero."""
        moments = self.moments
        if dependence.is_independent and moments.equal_weights:
            root = self.bread @ moments.meat_root
            return root @ root.T * score_covariance(self.q, self.q)
        return dependence.covariance(self.influence(moments.scores(residuals, self.q)))


class KernelSums(NamedTuple):
    """J, the number of rows near the fit, and sum w f."""

    jacobian: FloatArray | None
    near: int
    mass: float


class PowellKernel(NamedTuple):
    """A kernel with its bandwidth. With ``iid``, all rows take the mean of the densities."""

    density: Density
    bandwidth: float
    iid: bool = False

    def sums(self, block: Block) -> KernelSums:
        """Measure a block."""
        densities = block.densities(self.density, self.bandwidth)
        near = int(np.count_nonzero(densities > _NEAR / self.bandwidth))
        if self.iid:
            return KernelSums(None, near, float(block.weights @ densities))
        return KernelSums(block.jacobian(densities), near, 0.0)


class Inverted(NamedTuple):
    """A Jacobian and its bread, which is NaN if no bandwidth gives one."""

    jacobian: FloatArray
    bread: FloatArray


def invert_kernels(
    blocks: Blocks, kernels: Sequence[PowellKernel], combinations: Sequence[FloatArray | None]
) -> list[Inverted]:
    """Return each fit's bread. A bandwidth widens until enough rows carry weight to invert J."""
    width, terms = blocks.shape
    enough = min(2 * terms + 3, blocks.size)
    found: dict[int, Inverted] = {}
    left = {fit: kernel for fit, kernel in enumerate(kernels) if kernel.bandwidth > 0}
    products = blocks.mean_products() if any(kernel.iid for kernel in kernels) else np.empty(0)
    for _ in range(MAX_WIDENINGS):
        if not left:
            break
        measures = {fit: kernel.sums for fit, kernel in left.items()}
        reaches = {fit: kernel.density.reach * kernel.bandwidth for fit, kernel in left.items()}
        for fit, sums in zip(measures, blocks.total(measures, reaches), strict=True):
            kernel = left.pop(fit)
            jacobian = sums.mass * products if sums.jacobian is None else sums.jacobian
            bread = bread_of(jacobian, combinations[fit]) if sums.near >= enough else None
            if bread is not None:
                found[fit] = Inverted(jacobian, bread)
            elif sums.near < blocks.size:
                left[fit] = kernel._replace(bandwidth=1.5 * kernel.bandwidth)
    return [
        found.get(fit) or Inverted(np.zeros((width, terms)), np.full((terms, width), np.nan))
        for fit in range(len(kernels))
    ]


def breads_and_ties(
    blocks: Blocks,
    densities: Sequence[Density],
    combinations: Sequence[FloatArray | None],
    iid: bool,
) -> list[tuple[FloatArray, float]]:
    """Return each fit's bread under its own density, and the score of the rows on that fit."""
    kernels = []
    tied_scores = []
    for density, q, residuals in zip(densities, blocks.quantiles, blocks.residuals(), strict=True):
        kernels.append(PowellKernel(density, density.bandwidth_for(residuals.spread, q), iid))
        tied_scores.append(residuals.sides.tied_score(q))
    breads = [each.bread for each in invert_kernels(blocks, kernels, combinations)]
    return list(zip(breads, tied_scores, strict=True))


def contributions(
    loaded: FloatArray, residuals: FloatArray, weights: FloatArray | float, q: float, tied: float
) -> None:
    """Turn a block's J^-1 P, as terms by rows, into its J^-1 w psi P."""
    loaded *= weights * scores_with_ties(residuals, q, tied)


def score_covariance(t: FloatArray | float, u: FloatArray | float) -> FloatArray:
    """Return min(t, u) - t u, the covariance of a row's scores at two quantiles."""
    return np.minimum(t, u) - t * u


def kernel_sandwich(
    moments: Moments, residuals: FloatArray, q: float, density: Density, bandwidth: float
) -> tuple[Sandwich, FloatArray]:
    """Return the sandwich of one fit in memory, and each row's density f behind its bread."""
    block = moments.at(residuals, q)
    (found,) = invert_kernels(OneBlock(block), [PowellKernel(density, bandwidth)], [None])
    return _sandwich_of(block, found.bread)


def _sandwich_of(block: Block, bread: FloatArray) -> tuple[Sandwich, FloatArray]:
    if np.isnan(bread).any():
        size = len(block.residuals)
        return Sandwich(block.reported(np.ones(size))[0], block.q, bread), np.zeros(size)
    moments, densities = block.behind_jacobian
    return Sandwich(moments, block.q, bread), densities


def signed_sandwich(moments: Moments, q: float, densities: FloatArray) -> Sandwich | None:
    """Return the sandwich of a regression whose weights make some ``densities`` negative.

    There is none unless the Jacobian is positive definite, as it is in the population.
    """
    jacobian = moments.jacobian(densities)
    values = np.linalg.eigvalsh(jacobian)
    bread = invert_jacobian(jacobian) if values[0] > _INDEFINITE * abs(values[-1]) else None
    return None if bread is None else Sandwich(moments, q, bread)


class ClosedFormMeat(Influence):
    """Sandwiches whose covariances need no pass over independent rows of equal weight.

    Between the quantiles t and u it is (min(t, u) - t u) J(t)^-1 (sum w^2 P P') J(u)^-T.
    """

    quantiles: FloatArray

    @abstractmethod
    def has_closed_form(self, dependence: Dependence) -> bool:
        """Whether the rows are independent, with equal weights and one P for all quantiles."""

    @abstractmethod
    def roots(self, terms: IntArray, columns: IntArray, units: FloatArray) -> FloatArray:
        """Return J^-1 (sum w^2 P P')^(1/2) in those units, as terms by quantiles by moments."""

    def variances(self, dependence: Dependence, units: FloatArray) -> FloatArray:
        """Return the variance of every estimate over its term's unit."""
        if not self.has_closed_form(dependence):
            return super().variances(dependence, units)
        roots = self.roots(np.arange(self.shape[1]), np.arange(self.shape[2]), units)
        return (roots**2).sum(axis=2) * score_covariance(self.quantiles, self.quantiles)

    def covariance(
        self, terms: IntArray, columns: IntArray, dependence: Dependence, units: FloatArray
    ) -> FloatArray:
        """Return the joint covariance in those units, ordered by term and then by quantile."""
        if not self.has_closed_form(dependence):
            return super().covariance(terms, columns, dependence, units)
        roots = self.roots(terms, columns, units).reshape(len(terms) * len(columns), -1)
        q = np.tile(self.quantiles[columns], len(terms))
        return roots @ roots.T * score_covariance(q[:, None], q)


class SandwichInfluence(ClosedFormMeat):
    """The sandwiches of several quantiles in memory.

    Parameters
    ----------
    moments
        One for each quantile. Often all are the same object.
    params
        Coefficients by quantiles, fixed effects included.
    combinations
        With more instruments than terms, the combinations of moments that are set to zero:
        instruments by terms, one for each quantile.
    iid
        Use one density for all rows.
    who
        What a warning calls the rows.
    """

    def __init__(
        self,
        moments: Sequence[QuantileMoments],
        params: FloatArray,
        quantiles: FloatArray,
        density: Density,
        *,
        combinations: Sequence[FloatArray | None] | None = None,
        iid: bool = False,
        who: str = "data",
    ) -> None:
        self._moments = moments
        self._params = params
        self.quantiles = quantiles
        self._shared = all(each is moments[0] for each in moments)
        self.shape = (*moments[0].regressors.explicit.shape, len(quantiles))
        count = len(quantiles)
        densities = [density.at_quantile(count, column) for column in range(count)]
        combinations = combinations or [None] * count

        def alone(column: int) -> tuple[Sandwich, float]:
            block = self.all_rows(column)
            own = slice(column, column + 1)
            ((bread, tied),) = breads_and_ties(
                OneBlock(block), densities[own], combinations[own], iid
            )
            return _sandwich_of(block, bread)[0], tied

        def together(some: slice) -> Iterator[tuple[Sandwich, float]]:
            blocks = thread_blocks.ThreadBlocks(moments[0], params[:, some], quantiles[some])
            fits = breads_and_ties(blocks, densities[some], combinations[some], iid)
            for q, (bread, tied) in zip(blocks.quantiles, fits, strict=True):
                yield Sandwich(moments[0], q, bread), tied

        if self.shares_passes():
            step = thread_blocks.AT_ONCE
            groups = [slice(start, start + step) for start in range(0, count, step)]
            found = [each for some in groups for each in together(some)]
        else:
            found = thread_map(alone, range(count), pays=self.shape[0] >= ROWS_FOR_THREADS)
        self.sandwiches = [sandwich for sandwich, _ in found]
        self._tied_scores = [score for _, score in found]
        singular = [np.isnan(sandwich.bread).any() for sandwich in self.sandwiches]
        self.notes = tuple(singular_jacobian(quantiles, np.array(singular), who))

    def with_breads(self, breads: Sequence[FloatArray]) -> Self:
        """Return the same scores under other breads, without the kernel's notes."""
        other = copy(self)
        pairs = zip(self.sandwiches, breads, strict=True)
        other.sandwiches = [each._replace(bread=bread) for each, bread in pairs]
        other.notes = ()
        return other

    def all_rows(self, column: int) -> Block:
        """Return the rows at one quantile's fit."""
        moments = self._moments[column]
        return moments.at(moments.residuals(self._params[:, column]), self.quantiles[column])

    def shares_passes(self) -> bool:
        """Whether the quantiles are measured together, on many blocks."""
        return self._shared and self.shape[0] >= thread_blocks.LEAST_ROWS

    def block(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return J^-1 w psi P."""
        return self.weighted_block(rows, terms, columns, self._moments[0].weights[rows])

    def weighted_block(
        self, rows: Rows, terms: IntArray, columns: IntArray, weights: FloatArray | float
    ) -> FloatArray:
        """Return J^-1 psi P times any weights of these rows, as rows by terms by quantiles."""
        instruments = self._moments[0].instruments.rows(rows)
        block = np.empty((len(columns), len(terms), len(instruments)))
        for loaded, column in zip(block, columns, strict=True):
            moments = self._moments[column]
            if not self._shared:
                instruments = moments.instruments.rows(rows)
            np.matmul(self.sandwiches[column].bread[terms], instruments.T, out=loaded)
            residuals = moments.residuals(self._params[:, column], rows)
            q = self.quantiles[column]
            contributions(loaded, residuals, weights, q, self._tied_scores[column])
        return block.T

    def has_closed_form(self, dependence: Dependence) -> bool:
        """Whether the rows are independent, with equal weights and one P for all quantiles."""
        is_equal = self.sandwiches[0].moments.equal_weights
        return dependence.is_independent and self._shared and is_equal

    def roots(self, terms: IntArray, columns: IntArray, units: FloatArray) -> FloatArray:
        """Return J^-1 (sum w^2 P P')^(1/2) in the terms' units."""
        breads = np.stack([self.sandwiches[column].bread[terms] for column in columns], axis=1)
        breads /= units[terms, None, None]
        roots = breads.reshape(-1, breads.shape[2]) @ self._moments[0].meat_root
        return roots.reshape(breads.shape)


@check(InferenceWarning)
def singular_jacobian(quantiles: FloatArray, singular: BoolArray, who: str = "data") -> Findings:
    """The rows near a fit do not identify every coefficient."""
    if singular.any():
        yield Finding(
            f"Standard errors are NaN at {list_quantiles(quantiles[singular])}: the {who} near "
            "the fit do not identify every coefficient, or the fit is perfect."
        )


def bread_of(jacobian: FloatArray, combination: FloatArray | None) -> FloatArray | None:
    """Return J^-1 or (C'J)^-1 C', or None if there is none."""
    if combination is None:
        return invert_jacobian(jacobian)
    inverse = invert_jacobian(combination.T @ jacobian)
    return None if inverse is None else inverse @ combination.T


def invert_jacobian(matrix: FloatArray) -> FloatArray | None:
    """Invert a Jacobian, whatever the units of its columns, or return None if it is singular."""
    sizes = np.abs(matrix).max(axis=0)
    if not sizes.min() > 0:
        return None
    factors, order, singular = lapack.dgetrf(matrix / sizes)
    inverse = None if singular else lapack.dgetri(factors, order, lwork=64 * len(matrix))[0]
    if inverse is None or not np.abs(inverse).max() < 1 / _SINGULAR:
        return None
    return inverse / sizes[:, None]
