"""Finding columns that earlier columns determine."""

import numpy as np
from scipy.linalg import lapack

from qtreg._typing import FloatArray

_CLEARLY_INDEPENDENT = 1e-4
_DEPENDENT = 1e-7
_ROUNDING = 1e-12


def dependent_columns(matrix: FloatArray, gram: FloatArray) -> list[int]:
    """Return the columns that lie in the span of those kept before them."""
    factor, failed = lapack.dpotrf(gram)
    if not failed and (factor.diagonal() > _CLEARLY_INDEPENDENT * np.sqrt(gram.diagonal())).all():
        return []
    # The Gram matrix squares the condition number, so doubtful cases go to QR.
    reduced = np.asarray(np.linalg.qr(matrix, mode="r"))
    spread = matrix.std(axis=0) * np.sqrt(len(matrix))
    kept, dependent = np.empty((len(reduced), 0)), []
    for position, column in enumerate(reduced.T):
        left = column - kept @ (kept.T @ column)
        left -= kept @ (kept.T @ left)
        norm = np.linalg.norm(left)
        if norm <= _DEPENDENT * spread[position] + _ROUNDING * np.linalg.norm(column):
            dependent.append(position)
        else:
            kept = np.column_stack([kept, left / norm])
    return dependent
