"""Tails that are thin in one treatment arm, however many rows there are in all."""

from collections.abc import Sequence

import numpy as np

from qtreg._options import list_quantiles
from qtreg._typing import FloatArray
from qtreg.errors import InferenceWarning, Note
from qtreg.inference.cautions import TAIL_ROWS


def thin_arm_cautions(arms: Sequence[FloatArray], quantiles: FloatArray, who: str) -> list[Note]:
    """Warn where the untreated or the treated rows, given by their weights, have a thin tail.

    An arm is worth as many equally weighted rows as would give a mean the same variance. Weights
    may be negative, and then count against it.
    """
    sizes = [max(float(each.sum()), 0) ** 2 / (float(each @ each) or 1.0) for each in arms]
    arm = int(np.argmin(sizes))
    beyond = sizes[arm] * np.minimum(quantiles, 1 - quantiles)
    if not (thin := beyond + 1e-9 < TAIL_ROWS).any():
        return []
    text = (
        f"The {('untreated', 'treated')[arm]} {who} are worth about {sizes[arm]:,.0f} equally "
        f"weighted rows, of which under {TAIL_ROWS} lie beyond the quantile at "
        f"{list_quantiles(quantiles[thin])}. Intervals there can be too narrow; use a less "
        "extreme quantile or more data."
    )
    return [Note(text, InferenceWarning)]
