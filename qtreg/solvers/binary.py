"""Weighted logit, probit and covariate-balancing fits by Newton's method.

The logit and probit maximise sum w (Z log p + (1 - Z) log(1 - p)), with p = L(X'b) for the link L.

The balancing fit is a logit whose coefficients solve sum w (Z - p) X / (p (1 - p)) = 0 (Imai and
Ratkovic 2014). That is the first-order condition of the convex loss Z (exp(-t) - t) +
(1 - Z) (exp(t) + t) in the index t.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from qtreg._typing import FloatArray
from qtreg.matrix.base import DesignMatrix
from qtreg.solvers.orthonormal import Orthonormal

LINKS = ("logit", "probit")
_MAX_STEPS = 100
_PILOT_ROWS = 20_000
# Newton's error is about the square of its last move of the index.
_LAST_MOVE = 1e-5
_FLAT_LOSS = 1e-13
_LARGEST_EXPONENT = 300.0


class BinaryFit(NamedTuple):
    """A maximum-likelihood fit.

    Attributes
    ----------
    coef
        In the units of the design's columns.
    fitted
        The probability at every row, including rows without weight.
    converged
        Whether the probabilities have converged. They do under separation too.
    separated
        Whether some rows are predicted perfectly, so that coefficients run off to infinity.
    """

    coef: FloatArray
    fitted: FloatArray
    converged: bool
    separated: bool


def probability(index: FloatArray, link: str) -> FloatArray:
    """Return the link's distribution function at the index."""
    return special.ndtr(index) if link == "probit" else special.expit(index)


def slope(index: FloatArray, link: str) -> FloatArray:
    """Return the derivative of ``probability``."""
    if link != "probit":
        odds = np.exp(-np.abs(index))
        return odds / (1 + odds) ** 2
    return np.exp(-index * index / 2) / np.sqrt(2 * np.pi)


def likelihood_terms(
    index: FloatArray, response: FloatArray, link: str
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return each row's loss, and its score and curvature with respect to the index."""
    if link == "balancing":
        side = 2 * response - 1
        odds_against = np.exp(np.minimum(-side * index, _LARGEST_EXPONENT))
        return odds_against - side * index, side * (1 + odds_against), odds_against
    # Working from the likelier outcome's side keeps full precision in both tails.
    size = np.abs(index)
    sign = np.copysign(1.0, index)
    # One where the response is the outcome that the index makes less likely, and otherwise zero.
    unlikely = (0.5 + 0.5 * sign) - sign * response
    if link == "logit":
        odds = np.exp(-size)
        tail = odds / (1 + odds)
        return np.log1p(odds) + unlikely * size, sign * (tail - unlikely), tail * (1 - tail)
    scaled = special.erfcx(size / np.sqrt(2)) / 2
    half_square = size * size / 2
    gaussian = np.exp(-half_square)
    tail = scaled * gaussian
    likely = 1 - unlikely
    hazard_likely = gaussian / ((1 - tail) * np.sqrt(2 * np.pi))
    hazard_unlikely = 1 / (scaled * np.sqrt(2 * np.pi))
    loss = unlikely * (half_square - np.log(scaled)) - likely * np.log1p(-tail)
    curvature = likely * hazard_likely * (hazard_likely + size)
    curvature += unlikely * hazard_unlikely * np.maximum(hazard_unlikely - size, 0)
    return loss, sign * (likely * hazard_likely - unlikely * hazard_unlikely), curvature


class BinaryRegression:
    """A design of full rank on which responses in [0, 1] are fitted, under any row weights.

    Attributes
    ----------
    coordinates : Orthonormal
        The design in the coordinates in which the steps are taken.
    """

    def __init__(self, matrix: FloatArray, weights: FloatArray, link: str = "logit") -> None:
        self.coordinates = Orthonormal(matrix, weights)
        self.weights = weights
        self.link = link

    def solve(
        self,
        response: FloatArray,
        start: FloatArray | None = None,
        weights: FloatArray | None = None,
    ) -> BinaryFit:
        """Fit from the coefficients ``start``, under the design's own weights or others.

        Other weights may be zero. Directions that they leave undetermined keep their start.
        """
        matrix = self.coordinates.matrix
        link = self.link
        weights = self.weights if weights is None else weights
        converged = separated = False
        if start is not None:
            coef: FloatArray = self.coordinates.factor @ start
            coef, converged, separated = _newton(matrix, response, weights, coef, link)
        if not converged:
            coef = self._cold_start(response, weights)
            coef, converged, separated = _newton(matrix, response, weights, coef, link)
        fitted = probability(matrix.multiply(coef), link)
        return BinaryFit(self.coordinates.inverse @ coef, fitted, converged, separated)

    def _cold_start(self, response: FloatArray, weights: FloatArray) -> FloatArray:
        matrix = self.coordinates.matrix
        zero: FloatArray = np.zeros(matrix.shape[1])
        stride = len(response) // _PILOT_ROWS
        if stride < 5 or not weights[::stride].any():
            return zero
        pilot = (
            matrix.take(np.arange(0, len(response), stride)),
            response[::stride],
            weights[::stride],
        )
        coef, converged, separated = _newton(*pilot, zero, self.link)
        return coef if converged and not separated else zero


def _newton(
    matrix: DesignMatrix, response: FloatArray, weights: FloatArray, coef: FloatArray, link: str
) -> tuple[FloatArray, bool, bool]:
    """Return the coefficients, whether they converged, and whether the data are separated."""
    shares = weights / weights.sum()
    index = matrix.multiply(coef)
    counted = slice(None) if weights.all() else weights > 0
    loss, gradient, hessian = _evaluate(matrix, response, shares, index, link)
    for _ in range(_MAX_STEPS):
        curvatures, axes = np.linalg.eigh(hessian)
        rotated = gradient @ axes
        rotated[np.abs(rotated) < 1e-15] = 0
        step = axes @ (rotated / np.maximum(curvatures, 1e-15))
        change = matrix.multiply(step)
        gain = float(step @ gradient)
        move = np.abs(change[counted]).max()
        if move < _LAST_MOVE:
            return coef + step, True, bool(_is_saturated(curvatures, matrix, shares, axes))
        if gain < _FLAT_LOSS and move > 0.01:
            # The index still moves although the likelihood no longer does.
            return coef, True, True
        length = min(1.0, (10 + 2 * np.abs(index[counted]).max()) / move)
        for _ in range(60):
            trial = _evaluate(matrix, response, shares, index + length * change, link)
            if trial[0] <= loss + 1e-13 * abs(loss) - 1e-4 * length * gain:
                break
            length /= 2
        else:
            break
        coef = coef + length * step
        index = index + length * change
        loss, gradient, hessian = trial
    return coef, False, False


def _is_saturated(
    curvatures: FloatArray, matrix: DesignMatrix, shares: FloatArray, axes: FloatArray
) -> bool:
    """Whether the likelihood is flat in a direction in which the weighted rows do vary."""
    flat = axes[:, curvatures < _FLAT_LOSS]
    return bool(flat.size and (shares @ matrix.multiply(flat) ** 2).max() > 1e-10)


def _evaluate(
    matrix: DesignMatrix, response: FloatArray, shares: FloatArray, index: FloatArray, link: str
) -> tuple[float, FloatArray, FloatArray]:
    """Return the mean loss, its downhill gradient and its Hessian, from blocks that fit cache."""
    width = matrix.shape[1]
    loss = 0.0
    gradient = np.zeros(width)
    hessian = np.zeros((width, width))
    for rows in matrix.blocks():
        losses, score, curvature = likelihood_terms(index[rows], response[rows], link)
        block = matrix.rows(rows).T
        share = shares[rows]
        loss += float(share @ losses)
        gradient += block @ (share * score)
        scaled = block * np.sqrt(share * curvature)
        hessian += scaled @ scaled.T
    return loss, gradient, hessian
