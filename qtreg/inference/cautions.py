"""Features of an outcome under which a quantile's standard error cannot be trusted."""

from collections.abc import Sequence

import numpy as np

from qtreg._options import list_quantiles
from qtreg._typing import FloatArray
from qtreg.errors import InferenceWarning, Note

DISCRETE_VALUES = 20
TAIL_ROWS = 10


def quantile_cautions(
    y: FloatArray, outcome: str, quantiles: FloatArray, ties: Sequence[int], width: int
) -> list[Note]:
    """Warn of a discrete outcome, of a mass at a fitted quantile, and of thin tails.

    ``ties`` counts the rows on the fit at each quantile, and ``width`` the coefficients, which
    put that many rows on the fit by themselves.
    """
    texts, size = [], len(y)
    # A mass matters once it is as large as the sampling error of the distribution function.
    noise = np.sqrt(size * quantiles * (1 - quantiles))
    heaped = np.subtract(ties, width) > np.maximum(noise, max(width, 10))
    if (values := _count_few_values(y)) and size > 3 * values:
        texts.append(
            f"The outcome {outcome!r} is discrete, with {values} distinct values. Standard errors "
            "assume a continuous outcome and are unreliable; a mean effect may serve better."
        )
    elif heaped.any():
        share = np.max(np.compress(heaped, ties)) / size
        texts.append(
            f"A mass of {outcome!r} lies exactly at the fitted quantile, at "
            f"{list_quantiles(quantiles[heaped])} (up to {share:.1%} of rows). Standard errors "
            "there are unreliable; prefer quantiles away from the mass."
        )
    beyond = size * np.minimum(quantiles, 1 - quantiles)
    if (extreme := beyond + 1e-9 < max(TAIL_ROWS, width)).any():
        texts.append(
            f"Few rows (about {beyond.min():.0f}) lie beyond the extreme quantile, at "
            f"{list_quantiles(quantiles[extreme])}. Standard errors there are unreliable; "
            "use a less extreme quantile or more data."
        )
    return [Note(text, InferenceWarning) for text in texts]


def _count_few_values(y: FloatArray) -> int:
    """Return the number of distinct values if they are few, and otherwise zero."""
    for sample in (y[:: len(y) // 200 + 1], y):
        if (count := len(np.unique(sample))) > DISCRETE_VALUES:
            return 0
    return count
