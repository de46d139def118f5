"""Designs for complier effects, after the outline in Frölich and Melly (2007, section 5.1).

The paper does not print its equations. As there, three continuous controls drive the instrument,
the treatment and the outcome, and half the rows have the instrument on and half are treated.

Our own equations, with standard normal X and e, and the curve c = bend (0.6 - exp(-X1^2)), are

    P(Z = 1 | X) = logistic(confounding (0.6 X1 + 0.3 X2 + 0.2 X3 + c)),
    Y = 0.8 X1 + 0.4 X2 + c + D + (1 + 0.5 D) e    for compliers.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from qtreg._typing import FloatArray

FORMULA = "y ~ d | z | x1 + x2 + x3"
_SLOPES = np.array([0.8, 0.4, 0.0])
_SCALES = 1.0, 1.5
_SHIFT = 1.0


def conditional_effect(q: FloatArray) -> FloatArray:
    """Return the compliers' true effect at conditional quantiles."""
    return _SHIFT + (_SCALES[1] - _SCALES[0]) * ndtri(q)


def potential_quantiles(q: FloatArray, bend: float = 0.0) -> FloatArray:
    """Return the compliers' true unconditional quantiles, as arms by quantiles."""
    from scipy.optimize import brentq

    nodes, masses = np.polynomial.hermite_e.hermegauss(60)
    x1, x2 = (grid.ravel() for grid in np.meshgrid(nodes, nodes))
    controls = np.column_stack([x1, x2, np.zeros(len(x1))])
    always, never = _other_types(controls)
    shares = np.outer(masses, masses).ravel() * (1 - always - never)
    means = _mean(controls, bend)

    def excess(y: float, arm: int, level: float) -> float:
        return np.average(ndtr((y - means - _SHIFT * arm) / _SCALES[arm]), weights=shares) - level

    return np.array([[brentq(excess, -50, 50, (arm, t)) for t in np.ravel(q)] for arm in (0, 1)])


def effect(q: FloatArray, bend: float = 0.0) -> FloatArray:
    """Return the compliers' true effect at unconditional quantiles."""
    return np.diff(potential_quantiles(q, bend), axis=0)[0]


def simulate(
    size: int,
    rng: np.random.Generator,
    confounding: float = 1.0,
    bend: float = 0.0,
    selection: float = 1.0,
) -> pd.DataFrame:
    """Draw a sample with two-sided non-compliance; the column ``p`` is the true propensity.

    About 60% comply. ``confounding`` scales the controls' effect on the instrument, so 0 assigns
    it at random. ``bend`` adds a curve in ``x1`` to the outcome and to the instrument's log odds,
    which makes models that are linear in the controls wrong. ``selection`` scales how far the
    outcomes of always-takers and never-takers lie from those of compliers.
    """
    controls = rng.standard_normal((size, 3))
    p = expit(confounding * (controls @ [0.6, 0.3, 0.2] + _curve(controls, bend)))
    z = rng.random(size) < p
    draw = rng.random(size)
    always_share, never_share = _other_types(controls)
    always = draw < always_share
    never = draw > 1 - never_share
    d = always | (z & ~never)
    noise = np.take(_SCALES, d) * rng.standard_normal(size)
    y = _mean(controls, bend) + _SHIFT * d + noise + selection * (0.8 * always - 0.5 * never)
    columns = {f"x{number}": column for number, column in enumerate(controls.T, start=1)}
    return pd.DataFrame({"y": y, "d": d, "z": z, **columns, "p": p}, dtype=float)


def _other_types(controls: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the probabilities of being an always-taker and a never-taker."""
    return expit(-1.4 + 0.3 * controls[:, 1]), expit(-1.4 - 0.3 * controls[:, 1])


def _mean(controls: FloatArray, bend: float) -> FloatArray:
    return controls @ _SLOPES + _curve(controls, bend)


def _curve(controls: FloatArray, bend: float) -> FloatArray:
    return bend * (0.6 - np.exp(-(controls[:, 0] ** 2)))
