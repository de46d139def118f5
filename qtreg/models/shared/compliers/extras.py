"""Small tables that describe the compliers and the propensity score."""

from dataclasses import dataclass

import numpy as np

from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.models.shared.compliers.shares import compliance_shares
from qtreg.smoothers.base import varying_columns
from qtreg.smoothers.first_step import FirstStep

_SCORE_BINS = 40


@dataclass(frozen=True, eq=False)
class ComplierExtras:
    """What ``ComplierResults`` show without the data.

    Attributes
    ----------
    characteristics, type_means
        The controls that vary, and their ``type_means``.
    score_edges, score_shares
        Histograms of the propensity score, with the instrument off and on.
    score_bounds
        The trimming bounds, if they dropped any row.
    shares
        Those of compliers, always-takers and never-takers.
    """

    characteristics: list[str]
    type_means: FloatArray
    score_edges: FloatArray
    score_shares: FloatArray
    score_bounds: list[float]
    shares: list[float]


def type_means(
    design: Design, first: FirstStep, matrix: FloatArray, treated: bool = False
) -> FloatArray:
    """Return the columns' means among all rows, compliers, always-takers and never-takers.

    Always-takers show themselves where the instrument is off, never-takers where it is on, and
    compliers are the rest. A type that is absent has NaN. With ``treated`` all these are rows with
    the instrument on, whose compliers are the treated ones.
    """
    d = design.endog[:, 0]
    weights = first.weights * first.p if treated else first.weights
    off = weights * (1 - first.z) / (1 - first.p)
    on = weights * first.z / first.p
    everyone = weights / weights.sum()
    always = off * d / off.sum()
    never = on * (1 - d) / on.sum()
    types = np.array([everyone, everyone - always - never, always, never])
    shares = types.sum(axis=1)
    return (types @ matrix).T / np.where(shares > 0, shares, np.nan)


def complier_extras(design: Design, first: FirstStep, treated: bool = False) -> ComplierExtras:
    """Describe the compliers and the propensity score."""
    varying = varying_columns(design.controls)
    names = design.roles.controls
    scores = first.fitted.round(12)
    edges = np.linspace(min(scores.min(), 0), max(scores.max(), 1), _SCORE_BINS + 1)
    counts = [np.histogram(scores, edges, weights=first.arm_weights(z))[0] for z in (0, 1)]
    weights = first.weights * first.p if treated else first.weights
    return ComplierExtras(
        characteristics=[names[place] for place in varying],
        type_means=type_means(design, first, design.controls, treated)[varying],
        score_edges=edges,
        score_shares=np.array([each / each.sum() for each in counts]),
        score_bounds=[] if first.keep.all() else [first.trim.low, first.trim.high],
        shares=list(compliance_shares(design.endog[:, 0], first.z, weights, first.p)),
    )
