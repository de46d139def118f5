"""The correction for leverage and the degrees of freedom over partitions, against memory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qtreg
from qtreg._dask.linear import leverage
from tests.on_dask.cases import fit_both, simulate, split

HELD = 1200
LARGE = 6000


def panel(size):
    data = simulate(size)
    ten = data["state"] % 10
    year = np.arange(size) % 4
    return data.assign(
        y=data["y"] + 0.5 * np.sin(ten),
        ten=ten,
        year=year,
        pair=ten // 2,
        one=(data["state"] < 1) * 1,
        three=(data["state"] < 3) * 1,
        switched=((ten % 2 == 0) & (year > 1)) * 1,
    )


def both(size, formula, groups=None, **options):
    if groups is not None:
        options.update(cov_type="cluster", cov_kwds={"groups": groups})
    model = qtreg.IVQR if "|" in formula else qtreg.QuantReg
    return fit_both(model, formula, panel(size), q=0.437, **options)


def degrees(results):
    return results.effective_df.to_numpy()


@pytest.mark.parametrize(
    ("formula", "groups", "options"),
    [
        ("y ~ three + x", None, {"cov_type": "iid"}),
        ("y ~ one + x", "state", {}),
        ("y ~ d | z + z2 | x", ["ten", "firm"], {"weights": "w"}),
    ],
)
def test_rows_that_the_client_holds_get_the_variance_of_memory(formula, groups, options):
    ours, theirs = both(HELD, formula, groups, **options)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-7)
    assert_allclose(degrees(ours), degrees(theirs), rtol=1e-7)
    assert ours.notes == theirs.notes


@pytest.mark.parametrize(
    ("formula", "groups", "options", "most"),
    [
        ("y ~ d | z + z2 | x", "ten", {"weights": "w"}, 9),
        ("y ~ three + x", ["state", "firm"], {}, 3),
        ("y ~ switched + C(ten) + C(pair):C(year)", "ten", {}, 5),
    ],
)
def test_few_clusters_among_many_rows_get_few_degrees(formula, groups, options, most):
    ours, theirs = both(LARGE, formula, groups, **options)
    assert degrees(ours)[1] <= most
    assert degrees(ours)[1] == pytest.approx(degrees(theirs)[1], rel=0.01)
    assert ours.bse.iloc[1] == pytest.approx(theirs.bse.iloc[1], rel=0.01)


def test_clusters_too_many_to_list_and_to_probe_in_full(monkeypatch):
    monkeypatch.setattr(leverage, "_MOST_PROBES", 1)
    data = panel(LARGE).assign(shop=np.arange(LARGE) // 10, three=np.arange(LARGE) < 50)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "shop"}}
    ours, theirs = fit_both(qtreg.QuantReg, "y ~ three + x", data, q=0.437, **options)
    assert_allclose(degrees(ours), degrees(theirs), rtol=0.02)
    assert_allclose(ours.bse, theirs.bse, rtol=0.02)


def test_one_treated_cluster_warns_from_the_pass_for_the_meat(passes):
    plain = qtreg.QuantReg.from_formula("y ~ one + x", split(panel(LARGE))).fit(0.437)
    passes.clear()
    with pytest.warns(qtreg.InferenceWarning, match="'one' rests on one cluster"):
        plain.get_robustcov_results("cluster", groups="state")
    assert [purpose for purpose, _ in passes].count("adding up clusters") == 1


def test_the_bootstrap_takes_the_degrees_of_the_working_model():
    options = {"cov_type": "bootstrap", "cov_kwds": {"reps": 4}}
    ours, theirs = both(LARGE, "y ~ d + x", weights="w", **options)
    assert_allclose(degrees(ours), degrees(theirs), rtol=1e-8)
    assert degrees(ours).max() < LARGE / 2


def test_a_short_panel_of_dummies_warns_of_its_bias_and_not_of_its_instruments():
    rng = np.random.default_rng(0)
    data = simulate(240).assign(unit=np.arange(240) // 6, d=lambda t: t["x"] + 0.3 * t["z2"])
    data["y"] += rng.normal(size=40)[data["unit"]]
    for results in fit_both(qtreg.IVQR, "y ~ d | x | C(unit)", data, q=0.87):
        assert any("panel is too short" in note for note in results.notes)
        assert not any("instruments are weak" in note for note in results.notes)


def test_a_rare_dummy_among_many_rows_warns():
    data = panel(LARGE).assign(rare=lambda rows: (np.arange(len(rows)) % 600 == 0) * 1)
    with pytest.warns(qtreg.InferenceWarning, match="'rare' rests on about 10 rows"):
        qtreg.QuantReg.from_formula("y ~ rare + x", split(data)).fit(0.437)
