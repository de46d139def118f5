import numpy as np
import pytest

import qtreg
from benchmarks.designs import donald_hsu_lieli as designs
from qtreg import LATE, UnavailableError
from qtreg.smoothers import LocalPolynomial

PLUG_IN = LocalPolynomial(bandwidth="plugin")


def fit(data, **options):
    return LATE.from_formula(designs.FORMULA, data).fit(**options)


def test_the_correction_is_equation_28():
    data, h = designs.simulate_late(400, np.random.default_rng(0)), 0.5
    x, z = data["x"].to_numpy(), data["z"].to_numpy()
    kernel = 0.75 * np.maximum(1 - ((x - x[:, None]) / h) ** 2, 0)
    others = np.sqrt(kernel * (1 - np.eye(400)))

    def local(target, rows):
        return np.array(
            [np.polyfit(x - a, target, 1, w=k * rows)[1] for a, k in zip(x, others, strict=True)]
        )

    q, density, corrected = local(z, 1), kernel.mean(axis=1) / h, []
    for target in (data["y"], data["d"]):
        bend = 2 * local(target, z) / q**2 - 2 * local(target, 1 - z) / (1 - q) ** 2
        bias = np.mean(0.6 * bend * q * (1 - q) / density) / (2 * 400 * h)
        corrected.append(np.mean(target * (z / q - (1 - z) / (1 - q))) - bias)
    smoother = LocalPolynomial(bandwidth=h, min_neighbors=1)
    results = fit(data, propensity=smoother, normalize=False, bias_correction=True)
    assert results.params["d"] == pytest.approx(corrected[0] / corrected[1], rel=1e-9)
    assert results.shares["compliers"] == pytest.approx(corrected[1], rel=1e-9)


@pytest.mark.parametrize(("curved", "preferred"), [(False, "ipw"), (True, "imputation")])
def test_the_constants_approach_their_closed_forms(curved, preferred):
    x = (np.arange(1000) + 0.5) / 1000
    q, mean = designs.propensity(x, curved), 1.5 * x**2 - x
    variance = ((2 * x - 1) ** 3 - (x - 1) ** 3) / 3 - mean**2
    results = fit(
        designs.simulate_late(8000, np.random.default_rng(0), curved),
        method="auto",
        propensity=PLUG_IN,
    )
    rule = results.plugin_bandwidths
    # Both have a sampling error of about 6% here, mostly through the share of compliers.
    assert pytest.approx(0.6 / 0.25 * np.mean(variance / q), rel=0.2) == rule.G1
    assert pytest.approx(0.2**2 / (4 * 0.25) * 3**2, rel=0.2) == rule.G2
    assert results.method == rule.preferred == preferred
    assert ((rule.F1 / rule.G1) ** 4 < rule.G2 / rule.F2) == (preferred == "ipw")
    assert abs(results.params["d"] - designs.LATE) < 3 * results.bse["d"]


@pytest.mark.parametrize("method", ["ipw", "imputation"])
def test_shifts_and_units_change_nothing(method):
    data = designs.simulate_late(600, np.random.default_rng(1))
    first = fit(data, method=method, propensity=PLUG_IN)
    second = fit(
        data.assign(y=data.y + 100, x=1000 * data.x - 5)[::-1], method=method, propensity=PLUG_IN
    )
    assert second.params["d"] == pytest.approx(first.params["d"])
    assert second.plugin_bandwidths.ipw == pytest.approx(1000 * first.plugin_bandwidths.ipw)


def test_without_curvature_the_bandwidth_stops_at_the_range():
    data = designs.simulate_late(600, np.random.default_rng(1))
    rule = fit(
        data.assign(y=0 * data.x + 2 * data.d), propensity=PLUG_IN, cov_type="none"
    ).plugin_bandwidths
    assert 0 < rule.ipw <= np.ptp(data.x) * (1 + 1e-9) and 0 < rule.imputation <= np.ptp(data.x) * (
        1 + 1e-9
    )


def test_the_bandwidths_are_saved_and_otherwise_explained(tmp_path):
    data = designs.simulate_late(600, np.random.default_rng(1))
    results = fit(data, propensity=PLUG_IN)
    results.save(tmp_path / "late.qtreg")
    assert qtreg.load(tmp_path / "late.qtreg").plugin_bandwidths == results.plugin_bandwidths
    with pytest.raises(UnavailableError, match="plugin"):
        _ = fit(data).plugin_bandwidths
