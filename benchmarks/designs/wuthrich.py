"""The designs of Wüthrich (2019, section 5.1), and one with two-sided non-compliance."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from qtreg._typing import FloatArray

RANKS = (np.arange(100) + 0.5) / 100
FORMULA = "y ~ d | z | x"

# Never-takers, compliers and always-takers.
_SHARES = np.array([0.2, 0.65, 0.15])
_SCORES = np.linspace(-16, 16, 6401)


@dataclass(frozen=True, eq=False)
class Population:
    """Households with known potential outcomes, from which the paper's samples are drawn.

    The paper's five designs differ only in the model whose fit to the 401(k) data fills
    ``outcomes``, which is arms by the rows of ``controls`` by ``RANKS``.
    """

    controls: pd.DataFrame
    outcomes: FloatArray
    eligible: float

    def effect(self, q: FloatArray) -> FloatArray:
        """Return the true unconditional effect at the given quantiles."""
        untreated, treated = (np.quantile(arm, q, method="inverted_cdf") for arm in self.outcomes)
        return treated - untreated

    def simulate(self, size: int, rng: np.random.Generator) -> pd.DataFrame:
        """Draw a sample with D = Z 1{U > 0.9 V}, equation (14): U is the rank, and V is normal."""
        rows = rng.integers(len(self.controls), size=size)
        ranks = rng.integers(100, size=size)
        z = rng.random(size) < self.eligible
        d = (z & (RANKS[ranks] > 0.9 * rng.standard_normal(size))).astype(int)
        sample = self.controls.iloc[rows].reset_index(drop=True)
        return sample.assign(y=self.outcomes[d, rows, ranks], d=d, z=z.astype(int))


def simulate(size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw a sample whose quantile function is far from linear, with its ``y0`` and ``y1``.

    Ranks are the same in both arms and drive take-up. Each cell's distribution is exactly a logit
    in ``x`` at every threshold, so the plug-in estimator is correctly specified.
    """
    x = rng.uniform(-1, 1, size)
    z = rng.random(size) < expit(0.5 * x)
    kind = rng.choice(3, size, p=_SHARES)
    y0, y1 = _outcomes(x, _scores(rng.random(size))[:, kind, np.arange(size)])
    d = kind + z >= 2
    columns = {"y": np.where(d, y1, y0), "d": d, "z": z, "x": x, "y0": y0, "y1": y1}
    return pd.DataFrame(columns, dtype=float)


def effect(q: FloatArray, x: float | None = None) -> FloatArray:
    """Return the true effect in ``simulate``: unconditional, or at one value of the control."""
    controls = (np.arange(100) + 0.5) / 50 - 1 if x is None else np.array([x])
    scores = _scores((np.arange(2000) + 0.5) / 2000)
    outcomes = _outcomes(controls, scores[..., None])
    weights = np.broadcast_to(_SHARES[:, None, None], outcomes[0].shape).ravel()
    quantiles = []
    for arm in outcomes:
        order = arm.argsort(axis=None)
        below = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
        quantiles.append(np.interp(q, below, arm.ravel()[order]))
    return quantiles[1] - quantiles[0]


def _outcomes(x: FloatArray, scores: FloatArray) -> tuple[FloatArray, FloatArray]:
    return np.exp((scores[0] + x) / 6), 1.5 * np.exp((scores[1] + 5 * x) / 6)


def _scores(ranks: FloatArray) -> FloatArray:
    """Return both arms' scores at these ranks within each type, as arms by types by ranks."""
    never, compliers, always = _SHARES
    # The compliers are what is left of a logistic law when the shifted other type is taken out.
    untreated = ((compliers + never) * expit(_SCORES) - never * expit(_SCORES + 1)) / compliers
    treated = ((compliers + always) * expit(_SCORES) - always * expit(_SCORES - 1)) / compliers
    low = logit(ranks) - 1
    high = logit(ranks) + 1
    among_compliers = np.array(
        [np.interp(low, _SCORES, untreated), ranks, np.interp(high, _SCORES, treated)]
    )
    return np.array([np.interp(among_compliers, law, _SCORES) for law in (untreated, treated)])
