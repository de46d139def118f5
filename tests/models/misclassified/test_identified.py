from itertools import product

import numpy as np
import pandas as pd
import pytest

import qtreg


def below(arm, y0, y1, p0, p1):
    """Return P(Y <= y_D*) in one arm, by inverting the misclassification."""
    y = arm["y"].to_numpy()
    seen = np.mean(y <= np.where(arm["d"] == 1, y1, y0))
    return (seen - p1 * np.mean(y <= y0) - p0 * np.mean(y <= y1)) / (1 - p0 - p1)


def test_every_point_solves_equation_4(fit, draw):
    data = draw(4000, (0.1, 0.1))
    data["y"] -= 0.5 * data["x"]
    results = fit(data, "y ~ d | z", q=0.4)
    points = results.identified_points()
    gaps = [
        below(arm, row.y0, row.y1, row.p0, row.p1) - 0.4
        for row in points.itertuples()
        for _, arm in data.groupby("z")
    ]
    # The sampling error of each is about 0.013.
    assert len(points) > 20 and np.abs(gaps).max() < 0.01
    found = results.identified_set()
    assert found.alpha is None
    assert found.intervals == [(points["effect"].min(), points["effect"].max())]
    # At the true rates it estimates the effect, with a standard error of about 0.07.
    nearest = (abs(points["p0"] - 0.1) + abs(points["p1"] - 0.1)).idxmin()
    assert points["effect"][nearest] == pytest.approx(1 - 0.2 * 0.2533, abs=0.2)
    assert points["p0"].max() >= 0.1 and points["p0"].max() < results.rates_region.p0[1]


def test_without_misreporting_it_is_the_ivqr_estimate(fit, data):
    ivqr = qtreg.IVQR.from_formula("y ~ d | z + x", data).fit()
    ((low, high),) = fit(data, rates=(0, 0)).identified_set().intervals
    assert low == high == pytest.approx(ivqr.params["d"], abs=0.25 * ivqr.bse["d"])


@pytest.mark.filterwarnings("ignore:No .y. lies between")
def test_rates_with_no_solution_are_reported(fit):
    rng = np.random.default_rng(0)
    z, d = np.arange(1000) % 2, 1.0 * (rng.random(1000) < 0.1)
    data = pd.DataFrame({"y": rng.random(1000) + 5 * z, "d": d, "z": z})
    with pytest.warns(qtreg.IdentificationWarning, match="empty"):
        results = fit(data, "y ~ d | z", rates=(0, 0))
    with pytest.warns(qtreg.IdentificationWarning, match="no effect fits"):
        assert results.identified_set().is_empty


@pytest.mark.parametrize("two_sided", [False, True])
def test_discrete_outcome_against_brute_force(fit, data, two_sided):
    data = data.assign(y=data["y"].round().clip(-2, 3))
    with pytest.warns(qtreg.QtregWarning) as caught:
        results = fit(data, "y ~ d | z", rates=((0, 0.05), 0.1))
    assert any("discrete" in str(each.message) for each in caught)
    arms = [arm for _, arm in data.groupby("z")]
    expected = {
        (y0, y1)
        for y0, y1, p0 in product(range(-2, 4), range(-2, 4), np.linspace(0, 0.05, 6))
        if all(below(arm, y0, y1, p0, 0.1) >= 0.5 for arm in arms)
        and not (two_sided and any(below(arm, y0 - 0.5, y1 - 0.5, p0, 0.1) > 0.5 for arm in arms))
    }
    points = results.identified_points(two_sided=two_sided)
    assert set(zip(points["y0"], points["y1"], strict=True)) == expected and (0, 1) in expected
    effects = sorted({y1 - y0 for y0, y1 in expected})
    assert results.identified_set(two_sided=two_sided).intervals == [(e, e) for e in effects]


def test_the_discrete_version_is_refused_where_it_does_not_apply(fit, data, results):
    with pytest.raises(qtreg.OptionError, match="only to a discrete outcome"):
        results.identified_set(two_sided=True)
    with pytest.warns(qtreg.QtregWarning):
        rounded = fit(data.assign(y=data["y"].round()), rates=(0, 0))
    with pytest.raises(qtreg.UnavailableError, match="only without controls"):
        rounded.identified_set()
