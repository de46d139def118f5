"""Censoring limits and replicate methods that the data contradict, and counts too large."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

import qtreg
from qtreg.inference.replicates import Replicates

SIZE = 1500


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(6)
    x, error, other = rng.standard_normal((3, SIZE))
    latent = 1 + 1.4 * x + 1.5 * error
    return pd.DataFrame({"x": x, "latent": latent, "other": other, "g": np.arange(SIZE) % 3})


def fit(data, true, stated, sign=1):
    """Censor from below at ``true``, or with sign -1 mirror everything into a ceiling."""
    frame = data.assign(y=sign * np.maximum(data["latent"], true))
    limits = (sign * stated, None)[::sign]
    return qtreg.QuantReg.from_formula("y ~ x", frame).fit(0.5 - sign / 4, censoring=limits)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("elsewhere", ["-inf", "nan", "-999", "-1e9", "-1", "latent - 1"])
def test_a_limit_that_only_censored_rows_have_is_refused_with_the_right_one(data, sign, elsewhere):
    filler = data["latent"] - 1 if "latent" in elsewhere else float(elsewhere)
    advice = "censoring=(0, None)" if sign > 0 else "censoring=(None, 0)"
    with pytest.raises(qtreg.DataError, match=re.escape(advice)):
        fit(data, 0, np.where(data["latent"] <= 0, 0, filler), sign)


@pytest.mark.parametrize("by", ["g", "other"])
def test_so_are_varying_limits_that_only_censored_rows_have(data, by):
    with pytest.raises(qtreg.DataError, match="Only the censored rows"):
        fit(data, data[by], data[by].where(data["latent"] <= data[by], -999))
    with pytest.raises(qtreg.DataError, match="never its own outcome"):
        fit(data, data[by], np.maximum(data["latent"], data[by]))


def test_such_a_limit_in_part_of_the_data_draws_a_warning(data):
    true = np.where(data["g"] == 0, -1.0, 1.0)
    stated = np.where((data["g"] == 0) | (data["latent"] <= 1), true, -np.inf)
    with pytest.warns(qtreg.InferenceWarning, match="Nearly all rows with the lower .* limit 1 "):
        fit(data, true, stated)


@pytest.mark.parametrize("sign", [1, -1])
def test_known_limits_give_the_true_slope_in_silence(data, sign):
    by_group = [np.choose(data["g"], each) for each in ([0, 1, -np.inf], [-999, 0, 50])]
    for limit in (0, *by_group, data["other"], 300 * data["other"], data["x"] / 2):
        results = fit(data, limit, limit, sign)
        assert abs(results.params["x"] - sign * 1.4) < 3 * results.bse["x"]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_rounded_limit_is_answered_with_the_exact_one(data, sign):
    true = np.log(1.5)
    exact = re.escape(f"censoring={(float(sign * true), None)[::sign]}")
    with pytest.warns(qtreg.InferenceWarning, match=f"pile up.*{exact}"):
        fit(data, true, 0.4, sign)
    with pytest.raises(qtreg.DataError, match=exact):
        fit(data, true, 0.41, sign)
    fit(data, true, float(np.float32(true)), sign)


def test_rounded_limits_by_group_or_by_row_are_noticed(data):
    by_group = np.log(1.5 + data["g"])
    with pytest.warns(qtreg.InferenceWarning, match=r"write 1.252762968\d+ for 1.25,"):
        fit(data, by_group, np.floor(100 * by_group) / 100)
    with pytest.warns(qtreg.InferenceWarning, match="pile up just inside"):
        fit(data, data["other"], np.floor(100 * data["other"]) / 100)


def factors(kind, count=32):
    rng = np.random.default_rng(8)
    stratum = rng.integers(1, count - 1, SIZE)
    half = rng.choice([-1, 1], (SIZE, 1))
    signs = hadamard(count)
    own = np.eye(count)[stratum]
    return {
        "brr": 1 + half * signs[stratum],
        "fay 0.5": 1 + 0.5 * half * signs[stratum],
        "fay 0.3": 1 + 0.7 * half * signs[stratum],
        "sdr": 1 + (signs[stratum] - signs[stratum + 1]) / 8**0.5,
        "bootstrap": rng.poisson(size=(SIZE, count)),
        "bayesian": rng.exponential(size=(SIZE, count)),
        "jk1": (1 - own) * count / (count - 1),
        "jk2": 1 + half * own,
    }[kind] * 1.0


def warnings_of(replicates, weights, **options):
    notes = Replicates.from_options(replicates, weights / weights.mean(), **options).notes
    return " ".join(note.text for note in notes if note.category)


WEIGHTS = np.linspace(50, 150, SIZE)
OPTIONS = {
    "brr": {"method": "brr"},
    "fay 0.5": {"method": "fay", "rho": 0.5},
    "fay 0.3": {"method": "fay", "rho": 0.3},
    "sdr": {"method": "sdr"},
    "bootstrap": {"method": "bootstrap"},
    "bayesian": {"method": "bootstrap"},
}


@pytest.mark.parametrize("kind", OPTIONS)
def test_honest_replicates_stay_quiet_after_raking_and_with_certainty_units(kind):
    replicates = WEIGHTS[:, None] * factors(kind)
    replicates[: SIZE // 3] = WEIGHTS[: SIZE // 3, None]
    assert not warnings_of(replicates, WEIGHTS, **OPTIONS[kind])
    for cells in (np.arange(SIZE) % 20, np.arange(SIZE) % 7):
        totals = pd.DataFrame(replicates).groupby(cells).transform("sum").to_numpy()
        replicates *= np.bincount(cells, WEIGHTS)[cells, None] / totals
    assert not warnings_of(replicates, WEIGHTS, **OPTIONS[kind])


@pytest.mark.parametrize(
    ("kind", "named", "advice"),
    [
        ("fay 0.5", "brr", "0.5 times what they should be.*method='fay' with rho=0.5;"),
        ("fay 0.3", "fay 0.5", "rho=0.3;"),
        ("brr", "sdr", "method='brr'"),
        ("sdr", "bootstrap", "method='sdr'"),
        ("bootstrap", "fay 0.5", "method='bootstrap'"),
        ("jk1", "bootstrap", "jackknife is inconsistent"),
        ("jk2", "brr", "jackknife is inconsistent"),
    ],
)
def test_replicates_under_another_name_draw_the_right_option(data, kind, named, advice):
    model = qtreg.QuantReg.from_formula("latent ~ x", data, weights=WEIGHTS)
    request = {"weights": WEIGHTS[:, None] * factors(kind), **OPTIONS[named]}
    with pytest.warns(qtreg.InferenceWarning, match=advice):
        model.fit(cov_type="replicate", cov_kwds=request)


@pytest.mark.parametrize("kind", OPTIONS)
def test_factors_in_place_of_weights_are_noticed(kind):
    assert "look like factors" in warnings_of(factors(kind, 16), WEIGHTS, **OPTIONS[kind])


@pytest.mark.parametrize(
    "options",
    [
        {"q": np.linspace(0.01, 0.99, 100_000)},
        {"q": (1 / n for n in itertools.count(2))},
        {"grid": range(10**12)},
        {"cov_type": "bootstrap", "cov_kwds": {"reps": 10**9}},
    ],
)
def test_counts_that_would_never_finish_are_refused(data, options):
    model = qtreg.IVQR.from_formula("latent ~ x | other", data)
    with pytest.raises(qtreg.OptionError, match="Use at most"):
        model.fit(**options)


def test_dask_does_not_advise_leaving_the_limits_out(data):
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, 2)
    with pytest.raises(qtreg.UnavailableError, match=r"DataFrame\. Fit a pandas frame"):
        qtreg.QuantReg.from_formula("latent ~ x", frame).fit(censoring=(0, None))
