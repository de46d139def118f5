import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import qtreg
from benchmarks.calibration import trap_designs as designs
from benchmarks.calibration.traps import CLUSTER, FORMULA, fit
from qtreg.inference.clusters import Clusters
from qtreg.inference.dependence import INDEPENDENT
from qtreg.models.shared.placebo import NullDesign
from tests.published import JTPA_CONTROLS
from tests.simulation import assert_rate

Q = [0.25, 0.5, 0.75]
SAVERS = "nettfa ~ p401k | e401k + inc + age + marr + fsize"
COLUMNS = ["bias", "spread", "std_error", "rejection_rate", "simulation_error"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    return designs.types(1500, rng).assign(other=rng.standard_normal(1500))


def assert_sound(placebo):
    """The estimates centre on zero, and their errors describe their spread."""
    frame = placebo.to_frame()
    assert placebo.passed and list(frame) == COLUMNS
    assert (frame["bias"].abs() < frame["spread"] * (0.3 + 4 / placebo.reps**0.5)).all()
    assert (frame["std_error"] / frame["spread"]).between(0.6, 1.6).all()


@pytest.mark.parametrize(
    "estimator", ["IVQR", "LocalQTE", "ComplierQuantReg", "LATE", "PlugInIVQR"]
)
@pytest.mark.slow
def test_a_sound_model_passes_although_its_own_effect_is_large(data, estimator):
    options = {"cov_kwds": {"reps": 2}, "grid": 25} if estimator == "PlugInIVQR" else {}
    placebo = fit(estimator, data, Q, **options).placebo(40)
    assert_sound(placebo)
    assert list(placebo.to_frame().index) == (["d"] if estimator == "LATE" else Q)
    assert "Passed" in repr(placebo) and "cannot detect" in placebo._repr_html_()


@pytest.mark.parametrize("estimator", ["IVQR", "ComplierQuantReg"])
def test_a_right_linear_model_passes_although_take_up_is_curved(estimator):
    rng = np.random.default_rng(0)
    x, u, v = rng.standard_normal((3, 3000))
    z = rng.logistic(size=3000) < np.minimum(x**2, 3) - 1
    d = 2.5 * (z - 0.5) + 0.7 * (u + v) > 0
    frame = pd.DataFrame({"y": (3 + u / 2) * d + x + u, "d": d, "z": z, "x": x}, dtype=float)
    assert_sound(fit(estimator, frame, Q).placebo(60))


def test_false_rejections_have_the_stated_rate(data):
    frame = fit("LATE", data, None).placebo(400, alpha=0.1).to_frame()
    rejections = round(frame["rejection_rate"].item() * 400)
    assert_rate(np.arange(400) < rejections, 0.1)


def test_the_jtpa_men_pass(jtpa):
    formula = f"earnings ~ training | assignmt | {JTPA_CONTROLS}"
    model = qtreg.LocalQTE.from_formula(formula, jtpa.query("sex == 1"))
    assert model.fit(Q).placebo().passed
    assert model.fit(Q, propensity=2 / 3).placebo(50).passed


@pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
def test_a_wrong_functional_form_fails_on_the_savers():
    savers = qtreg.datasets.load("401k")
    placebo = (
        qtreg.LocalQTE.from_formula(SAVERS, savers).fit([0.5, 0.9], propensity="logit").placebo(40)
    )
    assert not placebo.passed and "FAILED at q = 0.5, 0.9" in repr(placebo)
    assert placebo.plot().get_title() == "Placebo failed"
    plt.close("all")
    assert not qtreg.IVQR.from_formula(SAVERS, savers).fit().placebo(40).passed


def test_the_readme_s_model_passes():
    formula = "nettfa ~ p401k | e401k + bs(inc, df=5) + bs(age, df=4) + marr + fsize + pira"
    results = qtreg.IVQR.from_formula(formula, qtreg.datasets.load("401k")).fit([0.1, *Q, 0.9])
    assert results.placebo(100).passed


def test_an_instrument_assigned_by_cluster_stays_so():
    data = designs.clustered(3000, np.random.default_rng(0), offered=30)
    results = fit("LATE", data, None, **CLUSTER)
    clusters = Clusters(data["g"], "g")
    drawn = NullDesign(results.model._design, clusters, None).draw(np.random.default_rng(0))
    assert (pd.Series(drawn.instruments[:, 0]).groupby(data["g"]).nunique() == 1).all()
    placebo = results.placebo(100)
    assert_sound(placebo)
    assert placebo.to_frame()["spread"].item() > 2 * fit("LATE", data, None).bse["d"]


def test_one_sided_take_up_and_the_first_stage_are_kept():
    data = designs.random_take_up(5000, np.random.default_rng(0))
    design = qtreg.LATE.from_formula(FORMULA, data)._design
    drawn = NullDesign(design, INDEPENDENT, None).draw(np.random.default_rng(1))
    d, z = drawn.endog[:, 0], drawn.instruments[:, 0]
    assert not d[z == 0].any() and d[z == 1].mean() == pytest.approx(0.6, abs=0.05)
    assert np.corrcoef(z, data["x"])[0, 1] == pytest.approx(data["z"].corr(data["x"]), abs=0.05)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ dose | z | x", ["dose"]),
        ("y ~ d | price | x", ["d"]),
        ("y ~ dose | price + z | x", ["dose"]),
        ("y ~ d + d:other | z + z:other | x + other", ["d", "d:other"]),
    ],
)
def test_continuous_and_several_variables(data, formula, terms):
    price = 2 * data["z"] + data["x"] / 4 + data["other"]
    frame = data.assign(price=price, dose=data["d"] + price / 2, w=1 + (data["y"] > 1))
    placebo = fit("IVQR", frame, [0.3, 0.6], formula).placebo(60)
    assert_sound(placebo)
    assert len(placebo.to_frame()) == 2 * len(terms)


def test_derived_results_have_placebos_of_their_own(data):
    model, local = qtreg.IVQR.from_formula(FORMULA, data), fit("LocalQTE", data, Q)
    assert_sound(model.average_effect(points=5).placebo(30))
    assert_sound(model.unconditional(points=5).placebo(30))
    assert_sound(local.functional("mean").placebo(30))
    plug_in = fit("PlugInIVQR", data, 0.5, cov_kwds={"reps": 2}, grid=25)
    assert_sound(plug_in.conditional({"x": [0.0, 0.5]}).placebo(20))
    pd.testing.assert_frame_equal(
        local[0.5].placebo(20).to_frame(), local.placebo(20).to_frame().loc[[0.5]]
    )


def test_workers_and_pickling_change_nothing_and_the_seed_does(data):
    known = 1 / (1 + np.exp(-data["x"] / 2))
    gapped = data.assign(y=data["y"].where(data.index > 5))
    results = fit("ComplierQuantReg", gapped, 0.5, propensity=known, projection="poly(y, 3) + x")
    expected = results.placebo(12).to_frame()
    again = pickle.loads(pickle.dumps(results))
    pd.testing.assert_frame_equal(again.placebo(12, n_jobs=2).to_frame(), expected)
    assert not results.placebo(12, seed=1).to_frame().equals(expected)


@pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
def test_failed_refits_are_counted():
    placebo = fit("IVQR", designs.ranks(300, np.random.default_rng(0), 0.1), 0.9).placebo(40)
    assert placebo.failed_reps > 0 and f"{placebo.failed_reps} of 40 refits" in repr(placebo)


def test_what_is_refused(data, tmp_path):
    results = fit("IVQR", data, 0.5)
    results.save(tmp_path / "saved.qtreg")
    for other, message in [
        (qtreg.QuantReg.from_formula("y ~ d + x", data).fit(), "needs an instrument"),
        (results.get_robustcov_results("none"), "need standard errors"),
        (qtreg.load(tmp_path / "saved.qtreg"), "needs the data"),
    ]:
        with pytest.raises(qtreg.UnavailableError, match=message):
            other.placebo()
    for options in ({"reps": 1}, {"alpha": 5}, {"n_jobs": 0}, {"draws": 10}):
        with pytest.raises(qtreg.OptionError):
            results.placebo(**options)
