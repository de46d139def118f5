"""The errors of linear combinations of some estimates, such as predictions.

The combination g'b has the variance g'Vg. An estimate that is NaN, or whose error is, spoils only
the combinations that depend on it.
"""

import numpy as np

from qtreg._rows import row_blocks
from qtreg._typing import FloatArray, IntArray
from qtreg.inference.uncertainty import Uncertainty


def combination_errors(
    uncertainty: Uncertainty, loadings: FloatArray, columns: IntArray
) -> FloatArray:
    """Return the errors of ``loadings @ params``, as rows by the quantiles ``columns``."""
    errors = np.full((len(loadings), len(columns)), np.nan)
    for position, column in enumerate(columns):
        known = np.isfinite(uncertainty.std_errors[:, column])
        if not known.any():
            continue
        covariance = uncertainty.scaled_covariance(np.flatnonzero(known), np.array([column]))
        units = uncertainty.units[known]
        for rows in row_blocks(len(loadings), len(known)):
            scaled = loadings[rows][:, known] * (units / units.max())
            variances = ((scaled @ covariance) * scaled).sum(axis=1)
            errors[rows, position] = units.max() * np.sqrt(np.maximum(variances, 0))
        errors[(loadings[:, ~known] != 0).any(axis=1), position] = np.nan
    return errors
