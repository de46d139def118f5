"""How far each row's residual can move with the coefficients and one effect together."""

from functools import cached_property

import numpy as np

from qtreg._rows import ALL, for_blocks
from qtreg._typing import FloatArray
from qtreg.solvers.orthonormal import Orthonormal


class RowNorms:
    """The rows' lengths in the columns (X, Phi) and in the part of D that those leave unexplained.

    Attributes
    ----------
    inverse
        One over each row's length.
    treatment_scale
        The root mean square of that part, which is its unit in those lengths.
    """

    def __init__(
        self, coordinates: Orthonormal, endog: FloatArray, treatment_coefs: FloatArray
    ) -> None:
        self._coordinates = coordinates
        self._endog = endog
        self._treatment_coefs = treatment_coefs
        rest = self._unexplained()
        scale = max(float(np.sqrt(rest @ rest / len(rest))), 1e-100)
        inverse_norms = coordinates.inverse_norms

        def replace_by_norms(rows: slice) -> None:
            rest[rows] = 1 / np.sqrt(1 / inverse_norms[rows] ** 2 + (rest[rows] / scale) ** 2)

        for_blocks(replace_by_norms, len(rest), 4)
        self.inverse = rest
        self.treatment_scale = scale

    @cached_property
    def columns(self) -> FloatArray | None:
        """The orthonormal columns and the unexplained part of D, if any, as columns by rows."""
        scale = self.treatment_scale
        if scale < 1e-4 * np.abs(self._endog).max():
            return None
        columns = self._coordinates.matrix.rows(ALL).T
        return np.ascontiguousarray(np.vstack([columns, self._unexplained() / scale]))

    def travel(self, effects: FloatArray, theta: FloatArray) -> float:
        """Return the length of a move in the effect and in the orthonormal coefficients."""
        along_columns = theta + self._coordinates.factor @ self._treatment_coefs @ effects
        along_rest = self.treatment_scale * effects[0]
        return float(np.sqrt(along_columns @ along_columns + along_rest**2))

    def _unexplained(self) -> FloatArray:
        fitted = self._coordinates.fitted(self._treatment_coefs[:, 0])
        return np.subtract(self._endog[:, 0], fitted, out=fitted)
