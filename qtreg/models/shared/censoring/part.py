"""A fit on some of a design's rows, which may not identify every coefficient."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.data.assembly import within_columns
from qtreg.data.design import Design
from qtreg.data.rank import dependent_columns, gram_matrix
from qtreg.errors import IdentificationError
from qtreg.inference.dependence import Dependence
from qtreg.models.shared.linear.estimate import LinearEstimate
from qtreg.solvers.orthonormal import orthonormal

AtQuantiles = Callable[[FloatArray, Design, Dependence], LinearEstimate]
_NEGLIGIBLE = 1e-7


class Part(NamedTuple):
    """An estimate at one quantile on the rows ``kept``.

    Attributes
    ----------
    places
        Where its coefficients, fixed effects included, stand among the whole design's.
    identified
        Which of them mean what they would in the whole design.
    fitted
        The fitted quantile of all rows, NaN where the kept rows do not determine it.
    """

    kept: BoolArray
    estimate: LinearEstimate
    places: IntArray
    identified: BoolArray
    fitted: FloatArray

    def spread(self, values: FloatArray, length: int) -> FloatArray:
        """Put its leading coefficients at their places among so many, with NaN for the rest."""
        spread = np.full(length, np.nan)
        count = len(values)
        spread[self.places[:count]] = np.where(self.identified[:count], values, np.nan)
        return spread


def fit_part(
    estimator: AtQuantiles, design: Design, dependence: Dependence, kept: BoolArray, q: float
) -> Part:
    """Fit the kept rows, without the controls and instruments that are redundant among them."""
    rows = np.flatnonzero(kept)
    subset = design.subset(rows)
    dependence = dependence.restricted(kept)
    width = len(design.terms)
    places = np.arange(width)
    if design.effects is not None:
        places = np.append(places, width + design.effects.take(rows)[1])
    dropped: list[int] = []
    try:
        estimate = estimator(np.array([q]), subset, dependence)
    except IdentificationError:
        subset, dropped = _without_redundant(subset)
        places = np.delete(places, dropped)
        estimate = estimator(np.array([q]), subset, dependence)

    def predict(coefs: FloatArray) -> FloatArray:
        whole = np.full(design.matrix.shape[1], np.nan)
        whole[dropped] = 0.0
        whole[places] = coefs
        return design.matrix.multiply(whole)

    fitted = predict(estimate.coefs[:, 0])
    identified = np.ones(len(places), dtype=bool)
    for column in design.regressors.T[dropped]:
        # The other coefficients have absorbed this column, as far as it depends on theirs.
        relation = orthonormal(subset.matrix, subset.weights).regress(column[rows])
        sizes = np.ones(len(places))
        sizes[: len(subset.terms)] = np.abs(subset.regressors).max(axis=0)
        tolerance = _NEGLIGIBLE * np.abs(column).max()
        identified &= np.abs(relation) * sizes <= tolerance
        fitted[~(np.abs(column - predict(relation)) <= tolerance)] = np.nan
    return Part(kept, estimate, places, identified, fitted)


def _without_redundant(design: Design) -> tuple[Design, list[int]]:
    """Return the design without dependent controls and instruments, and those controls' places."""
    width = len(design.terms)
    matrix = np.hstack([design.regressors, design.instruments])
    if design.effects is not None:
        within, absorbed = within_columns(matrix, design.effects)
        matrix = within * ~absorbed
    endogenous = list(range(width)[design.endogenous])
    order = [place for place in range(matrix.shape[1]) if place not in endogenous]
    redundant = dependent_columns(matrix, gram_matrix(matrix), order)
    regressors = [place for place in range(width) if place not in redundant]
    instruments = [j for j in range(design.instruments.shape[1]) if width + j not in redundant]
    if not regressors or len(instruments) < len(endogenous):
        raise IdentificationError("The rows kept do not identify the model.")
    start = regressors.index(endogenous[0]) if endogenous else 0
    reduced = replace(
        design,
        regressors=np.asfortranarray(design.regressors[:, regressors]),
        instruments=np.asfortranarray(design.instruments[:, instruments]),
        terms=tuple(design.terms[place] for place in regressors),
        instrument_names=tuple(design.instrument_names[j] for j in instruments),
        endogenous=slice(start, start + len(endogenous)),
    )
    return reduced, [place for place in redundant if place < width]
