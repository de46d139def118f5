"""The degrees of freedom of combinations and of joint tests, from those of the estimates.

If estimates with df_j degrees of freedom have the shares s_j of a combination's variance, then

    1 / sqrt(df) = sum s_j / sqrt(df_j).

This is Satterthwaite's (1946) rule for variances whose errors move together. They come from the
same rows or clusters, so adding estimates gains no degrees of freedom.

An estimate's share is its own variance over the combination's. Where estimates offset each other,
as an intercept and a slope do, the shares add up to more than one. Those with the fewest degrees
of freedom then count first, so that an uncentred regressor cannot hide a small group.
"""

import numpy as np
from scipy.special import stdtridf

from qtreg._typing import FloatArray
from qtreg.inference.outcomes import critical_values

_LEVEL = 0.05


def combination_df(parts: FloatArray, variances: FloatArray, df: FloatArray) -> FloatArray:
    """Return the degrees of freedom of each combination.

    ``parts`` is combinations by estimates, and holds the variance of each estimate's part in each.
    """
    shares = parts / np.where(variances > 0, variances, np.inf)[:, None]
    return _within_range(_df_of_slice(shares, df, 0, 1), shares, df)


def joint_df(shares: FloatArray, df: FloatArray, count: int) -> float:
    """Return the degrees of freedom of a test of ``count`` restrictions.

    ``shares`` says how much of one restriction each estimate makes up. The squared 5% critical
    value of the answer is the mean of the restrictions' own, since the statistic is a sum of
    squared t ratios.
    """
    shares = np.minimum(shares, 1)[None]
    each = np.concatenate([_df_of_slice(shares, df, start, count) for start in range(count)])
    pooled = each.min()
    if pooled < each.max():
        critical = np.sqrt(np.mean(critical_values(_LEVEL, each) ** 2))
        pooled = np.clip(stdtridf(1 - _LEVEL / 2, critical), pooled, each.max())
    return float(_within_range(np.array([pooled]), shares, df)[0])


def _df_of_slice(shares: FloatArray, df: FloatArray, start: int, count: int) -> FloatArray:
    """Line the shares up, fewest df first, and pool those between ``start`` and ``start + 1``.

    Shares that fall short of ``count`` in all are scaled up to it.
    """
    order = np.argsort(df)
    filled = np.cumsum(shares[:, order], axis=1)
    totals = shares.sum(axis=1, keepdims=True)
    filled /= np.where(totals > 0, np.minimum(totals / count, 1), 1)
    taken = np.diff(np.clip(filled - start, 0, 1), axis=1, prepend=0)
    with np.errstate(divide="ignore", over="ignore"):
        return np.asarray((taken @ df[order] ** -0.5) ** -2.0)


def _within_range(pooled: FloatArray, shares: FloatArray, df: FloatArray) -> FloatArray:
    """Undo rounding, so that estimates with the same degrees of freedom pass them on exactly."""
    entering = np.broadcast_to(df, shares.shape)
    least = entering.min(axis=1, where=shares > 0, initial=np.inf)
    most = entering.max(axis=1, where=shares > 0, initial=0)
    return np.maximum(np.minimum(pooled, most), least)
