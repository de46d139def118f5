"""A few samples of each trap and hard design: the cured ones cover, and the others warn."""

import warnings
from functools import partial

import numpy as np
import pytest

import qtreg
from benchmarks.calibration import quiet, referee, traps
from benchmarks.calibration import trap_designs as designs
from benchmarks.calibration.hard_designs import DESIGNS
from tests.simulation import assert_rate, replications

STUDIES = {f"{x.variant}: {x.design}": x for x in (*traps.STUDIES, *referee.STUDIES)}
CURVE, LIMIT = "The controls miss", "lies at its"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("IVQR: 401(k) households", CURVE),
        ("ComplierQuantReg: 401(k) households", CURVE),
        ("LocalQTE, propensity=logit: 401(k) households", "reject the propensity score"),
        ("LATE, propensity=logit: 401(k) households", "reject the propensity score"),
        ("IVQR: ceiling", f"{LIMIT} ceiling"),
        ("ComplierQuantReg: floor", f"{LIMIT} floor"),
        ("IVQR, average: binary outcome", "is discrete"),
        ("LocalQTE, propensity=0.3333: three arms", "A known score"),
        ("MisclassifiedIVQR, no-effect test: curved, no effect", CURVE),
        ("QuantReg: log-normal control", CURVE),
        ("QuantReg: top-coded", f"{LIMIT} ceiling"),
        ("ComplierQuantReg: interaction", "the product of 'x' and 'other'"),
        *((f"{x}: two modes", "that gap") for x in ("QuantReg", "IVQR", "LocalQTE")),
    ],
)
def test_a_fault_without_a_cure_is_named(warned, name, message):
    study = STUDIES[name]
    for rng in replications(3):
        assert any(message in text for text in warned(study.replicate, study.size, rng)[1])


@pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("LocalQTE: 401(k) households", 8),
        ("LATE: 401(k) households", 8),
        ("LATE: parabola 0.09", 60),
        ("LocalQTE, method=regression, propensity=cells: matching dummies", 10),
        ("LocalQTE, doubly robust, forest: parabola 0.5", 5),
        ("LATE: interaction", 15),
        ("LATE: 99 for missing", 30),
        ("IVQR, average: log-normal", 8),
        ("LocalQTE: heaps", 15),
        *((f"{x}: 4 of 60 clusters", 15) for x in (*traps.COMPLIER_MODELS, "IVQR")),
        *((f"{x}: unequal clusters", 15) for x in traps.COMPLIER_MODELS),
        ("IVQR: rare offer", 15),
        ("LocalQTE: rare offer", 15),
        ("LocalQTE: 15% compliers", 15),
        ("LocalQTE: wild weights", 15),
    ],
)
def test_a_cured_fault_covers(name, count):
    study = STUDIES[name]
    assert_rate(
        [study.replicate(study.size, rng)["interval"] for rng in replications(count)], 0.9, 1
    )


@pytest.mark.parametrize("estimator", [*traps.COMPLIER_MODELS, "IVQR"])
@pytest.mark.parametrize(
    "simulate", [partial(designs.clustered, offered=4), designs.unequal_clusters]
)
def test_few_clusters_that_count_give_few_degrees_of_freedom(warned, estimator, simulate):
    data = simulate(2000, np.random.default_rng(0))
    results = traps.fit(estimator, data, 0.5, **traps.CLUSTER)
    assert results.effective_df["d"] < 4
    texts = warned(results.get_robustcov_results, "cluster", groups="g", small_sample=False)[1]
    assert any("textbook interval is too narrow" in text for text in texts)


@pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("LocalQTE, exogeneity test: selection on controls", 20),
        ("LATE, unconfoundedness test: random take-up", 100),
    ],
)
@pytest.mark.slow
def test_the_treatment_gets_a_score_of_its_own(name, count):
    study = STUDIES[name]
    assert_rate(
        [study.replicate(study.size, rng)["rejects"] for rng in replications(count)], 0, 0.06
    )


@pytest.mark.parametrize("design", [x for x in DESIGNS if not x.weak], ids=lambda x: x.name)
def test_sound_fits_stay_quiet(design):
    scores = quiet.every_estimator(design, quiet.SIZE, np.random.default_rng(0))
    assert not any(warns for name, warns in scores.items() if name != "pooled")


def test_the_bundled_savers_get_the_flexible_answer():
    data, formula = qtreg.datasets.load("401k"), "nettfa ~ p401k | e401k + inc + age + marr + fsize"
    local = qtreg.LocalQTE.from_formula(formula, data).fit(0.9)
    # Boosted first steps in DoubleML give about 26 and 12.
    assert local.params["p401k"] == pytest.approx(26, abs=1)
    assert local.functional("mean").params["p401k"] == pytest.approx(12, abs=0.5)
    assert qtreg.LATE.from_formula(formula, data).fit().params["p401k"] == pytest.approx(
        12, abs=0.5
    )
    assert any("reject a logit" in note for note in local.notes)


@pytest.mark.parametrize("curved", [False, True])
def test_curvature_is_still_seen_among_many_dummies(curved):
    rng = np.random.default_rng(0)
    x, u, v = rng.normal(size=(3, 8000))
    g = rng.integers(0, 160, 8000)
    level = rng.normal(size=160)[g]
    d = 1.0 * (x**2 / 2 + level / 2 + v > 0.5)
    data = {"y": d + level + curved * x**2 / 2 + u, "d": d, "x": x, "g": g}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qtreg.QtregWarning)
        notes = qtreg.QuantReg.from_formula("y ~ d + x + C(g)", data).fit().notes
    assert any("a curve in 'x'" in note for note in notes) == curved
