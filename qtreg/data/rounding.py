"""Columns that other columns determine but for the rounding with which the data were stored.

No one tolerance can tell them: the square of a year is nearer to a line than that. So each column's
own digits say how much noise it carries, which is none for whole numbers and for double precision.
"""

import numpy as np
from scipy.linalg import lapack

from qtreg._typing import FloatArray
from qtreg.data.rank import clearly_independent, triangular_factor

# What is left of a column counts as rounding up to this multiple of the size expected of that.
MARGIN = 3.0
# The most noise that seven digits leave, relative to the values.
MOST_NOISE = 1e-6 / np.sqrt(12)
_SAMPLED_ROWS = 1000
# Single precision has 24 bits, and is written out in seven to nine digits.
_BITS = 24
_DIGITS = (7, 8, 9)


def rounding_noise(column: FloatArray) -> float:
    """Return a column's errors from single precision or seven digits, relative to its values."""
    values = np.abs(column[column != 0])
    values = values[:: len(values) // _SAMPLED_ROWS + 1]
    if not len(values):
        return 0.0
    is_whole = not (values % 1).any()
    if is_whole and values.max() < 1e7:
        return 0.0
    fractions, exponents = np.frexp(values)
    steps = np.ldexp(1.0, exponents - _BITS)
    if (fractions * 2**_BITS % 1).any() or not (fractions * 2 ** (_BITS - 3) % 1).any():
        decades = 10 ** np.floor(np.log10(values))
        digits = _digits(values / decades)
        if digits not in (_DIGITS[:1] if is_whole else _DIGITS):
            return 0.0
        steps = np.maximum(steps, decades * 10.0 ** (1 - digits))
    return float(np.linalg.norm(steps) / np.linalg.norm(values) / 12**0.5)


def may_hide_relations(gram: FloatArray, lengths: FloatArray) -> bool:
    """Whether the most rounding of columns of these ``lengths`` could be all that parts them."""
    if not clearly_independent(gram):
        return True
    return bool(_within_noise(lapack.dpotrf(gram)[0], MOST_NOISE * lengths).any())


def dependent_but_for_rounding(
    matrix: FloatArray, gram: FloatArray, among: list[int], stored: FloatArray, lengths: FloatArray
) -> list[int]:
    """Return those of some independent columns that only rounding parts from earlier ones.

    ``stored`` has some or all rows as they were read, and ``lengths`` are the columns' norms before
    any fixed effects were taken out.
    """
    if not among or not may_hide_relations(gram[np.ix_(among, among)], lengths[among]):
        return []
    noise = lengths[among] * np.array([rounding_noise(stored[:, place]) for place in among])
    if not noise.any():
        return []
    kept = np.array(among)
    upper = np.triu(triangular_factor(matrix, kept))
    while True:
        inverse = lapack.dtrtri(upper)[0]
        for j in np.flatnonzero(_within_noise(upper, noise)):
            relation = np.zeros(matrix.shape[1])
            relation[kept] = inverse[:, j]
            if not _is_curve(stored[:, kept[j]], stored @ relation):
                break
        else:
            return sorted(set(among) - set(kept.tolist()))
        kept, noise = np.delete(kept, j), np.delete(noise, j)
        upper = np.asarray(np.linalg.qr(np.delete(upper, j, axis=1), mode="r"))


def _digits(mantissas: FloatArray) -> int:
    """Return the fewest significant digits that hold numbers from 1 to 10, or ten for more."""
    scaled = mantissas[:, None] * 10.0 ** np.arange(9)
    is_enough = (np.abs(scaled - scaled.round()) <= 1e-14 * scaled).all(axis=0)
    return int(np.append(is_enough, True).argmax()) + 1


def _within_noise(upper: FloatArray, noise: FloatArray) -> np.ndarray:
    """Flag the columns whose residual on the earlier ones could be their noise.

    Column j of R^-1 combines the columns into that residual, at the length one.
    """
    return MARGIN * np.linalg.norm(lapack.dtrtri(upper)[0] * noise[:, None], axis=0) > 1


def _is_curve(column: FloatArray, residuals: FloatArray) -> bool:
    """Whether residuals change smoothly with a column, as those of a power do and noise does not.

    The squared steps of noise add up to twice its squared deviations.
    """
    ordered = residuals[np.unique(column, return_index=True)[1]]
    return bool((np.diff(ordered) ** 2).sum() < len(ordered) * ordered.var() / 2)
