"""Every interval, p-value and band follows the degrees of freedom of its own estimate."""

from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from qtreg.results.record import Record

DF = np.append(np.arange(2.0, 13), np.inf).reshape(4, 3)


def test_each_estimate_may_have_its_own_degrees_of_freedom(results, monkeypatch):
    shared = results._record.pointwise
    monkeypatch.setattr(Record, "pointwise", replace(shared, df=DF))
    params, bse = results.params.to_numpy(), results.bse.to_numpy()
    upper = params + stats.t.ppf(0.95, DF) * bse
    assert_allclose(results.pvalues, 2 * stats.t.sf(np.abs(params / bse), DF))
    assert_allclose(results.conf_int(0.1)["upper"], upper.ravel())
    assert_allclose(results[0.75].to_frame(0.1)["upper"], upper[:, 2])
    assert (results.conf_band("all", 0.1)["upper"] >= upper.ravel() - 1e-9).all()
    assert_allclose(results.conf_band("Intercept", 0.1)["upper"].iloc[0], upper[0, 0])
    assert "P>|t|" in str(results.summary())
