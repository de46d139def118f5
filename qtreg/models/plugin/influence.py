"""The influence function of the plug-in estimator (Wüthrich 2019, theorems 1 to 4).

The paper derives the limiting law by the delta method, and leaves its estimation to the bootstrap.
Here the same chain rule is applied to the estimates. A functional T of F_d changes by the integral
of its gradient against dF_d. A row moves F_d in three ways:

    through the first steps                   ``step_influence``
    by its controls, in the average           w (F_d(y | x) - F_d(y)) / sum w
    by its outcome, between two thresholds    ``Support.linearise``
"""

from collections.abc import Sequence

import numpy as np

from qtreg._typing import FloatArray
from qtreg._weighted import effective_count
from qtreg.errors import UnavailableError
from qtreg.models.plugin.first_steps import FirstSteps, Specification
from qtreg.models.plugin.fits import Fits
from qtreg.models.plugin.step_influence import pooled_influence, rowwise_influence
from qtreg.models.shared.potential.functionals import Curve

# Times n^(-1/5), the half-width in log odds of the window over which slopes in ranks are taken.
_WINDOW = 2.0
# A gigabyte.
_MOST_NUMBERS = 2**27


def check_analytic(specification: Specification, estimates: int) -> None:
    """Refuse an analytic covariance that does not exist, or would not fit in memory."""
    if specification.distribution != "dr":
        raise UnavailableError(
            f"distribution={specification.distribution!r} has no analytic covariance. "
            "Use distribution='dr', or cov_type='bootstrap'."
        )
    if len(specification.y) * estimates > _MOST_NUMBERS:
        raise UnavailableError(
            f"An analytic covariance of {estimates:,} estimates from {len(specification.y):,} rows "
            "needs too much memory. Ask for fewer quantiles or rows of controls at a time, or use "
            "cov_type='bootstrap'."
        )


def influence_on(fits: Fits, x: FloatArray | None, gradients: Sequence[Curve]) -> FloatArray:
    """Return each row's influence on some targets, as rows by targets.

    ``gradients`` holds the targets' gradients in each arm's distribution: the unconditional one,
    or that at the row of controls ``x``.
    """
    weights = fits.specification.weights
    point = fits.point
    cdfs = point.marginal if x is None else point.conditional(x[None])[:, 0]
    arms = [
        support.linearise(gradient, cdf, weights)
        for support, gradient, cdf in zip(fits.supports, gradients, cdfs, strict=True)
    ]
    loadings = np.array([arm.loadings for arm in arms])
    controls = fits.profiles if x is None else x[None]
    frequencies = fits.frequencies(weights) if x is None else np.ones(1)
    half_width = _WINDOW * effective_count(weights) ** -0.2
    if isinstance(point.steps, FirstSteps):
        influence = rowwise_influence(point.steps, controls, frequencies, loadings, half_width)
    else:
        influence = pooled_influence(point.steps, controls, frequencies, loadings, half_width)
    for arm in arms:
        influence[arm.rows] += arm.influence
    if x is None:
        influence += _through_controls(fits, loadings)
    return influence


def _through_controls(fits: Fits, loadings: FloatArray) -> FloatArray:
    """Return the influence that each row has because its controls count in the average."""
    targets = np.empty((len(fits.profiles), loadings.shape[2]))
    for rows, (untreated, treated) in fits.point.steps.potential(fits.profiles):
        targets[rows] = untreated @ loadings[0] + treated @ loadings[1]
    weights = fits.specification.weights
    targets -= fits.frequencies(weights) @ targets
    return (weights / weights.sum())[:, None] * targets[fits.profile_of]
