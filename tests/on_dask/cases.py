"""Data, and the comparison of a fit over partitions with the same fit in memory."""

import warnings

import numpy as np
import pandas as pd
import pytest

import qtreg

dd = pytest.importorskip("dask.dataframe")

QUANTILES = [0.1, 0.5, 0.8]


def simulate(size=40_000, seed=0):
    rng = np.random.default_rng(seed)
    x, noise, choice, z2, z3 = rng.standard_normal((5, size))
    z = rng.integers(2, size=size)
    state = rng.integers(60, size=size)
    region = rng.integers(4, size=size)
    d = (1.5 * z + 0.2 * z2 + 0.5 * noise + choice > 0.7).astype(int)
    y = 1 + d * (1 + 0.3 * noise) + x + 0.2 * region + noise + 0.2 * rng.normal(size=60)[state]
    columns = {"y": y, "d": d, "z": z, "z2": z2, "z3": z3, "x": x, "state": state}
    return pd.DataFrame(columns).assign(
        region=np.array(["east", "north", "south", "west"])[region],
        w=rng.exponential(size=size) + 0.1,
        # One firm has a tenth of the rows.
        firm=rng.integers(size // 4, size=size) * (rng.random(size) > 0.1),
    )


def split(data, cuts=(0.2, 0.5, 0.7)):
    """Return a Dask frame with partitions that end at these shares of the rows."""
    ends = [0, *(int(cut * len(data)) for cut in cuts), len(data)]
    parts = [data.iloc[ends[j] : ends[j + 1]] for j in range(len(ends) - 1)]
    return dd.concat(
        [dd.from_pandas(part, npartitions=1, sort=False) for part in parts],
        ignore_unknown_divisions=True,
    )


def fit_both(model, formula, data, frame=None, q=QUANTILES, weights=None, **options):
    """Return the fits over partitions and in memory, which must give the same kinds of warning."""
    fits = []
    kinds = []
    for rows in (split(data) if frame is None else frame, data):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", qtreg.QtregWarning)
            fits.append(model.from_formula(formula, rows, weights=weights).fit(q, **options))
        kinds.append({each.category for each in caught})
    assert kinds[0] == kinds[1]
    return fits


def assert_agree(ours, theirs):
    assert list(ours.params.index) == list(theirs.params.index)
    assert ours.nobs == theirs.nobs
    assert np.all(np.abs(ours.params - theirs.params) < 0.1 * theirs.bse)
    # The sandwich is the same, but where there are several roots the fits may differ.
    is_same_fit = np.all(np.abs(ours.params - theirs.params) < 1e-9 * theirs.bse)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-8 if is_same_fit else 0.01)


def check_loss(residuals, quantiles, weights=1.0):
    residuals = np.asarray(residuals)
    return (residuals * (np.asarray(quantiles) - (residuals < 0))).T.dot(
        weights * np.ones(len(residuals))
    )
