"""Every result that is derived from a fit gets the checks of that fit."""

import re

import numpy as np
import pytest

import qtreg
from benchmarks.calibration import trap_designs as designs
from benchmarks.calibration.traps import COMPLIER_MODELS, FORMULA, fit

DRAWS = {"reps": 3}


def rng():
    return np.random.default_rng(0)


def said(message, texts):
    return any(message in text for text in texts)


@pytest.mark.parametrize("estimator", [*COMPLIER_MODELS, "IVQR", "PlugInIVQR"])
def test_clustering_later_gives_the_notes_of_clustering_at_once(warned, estimator):
    data, drawn = designs.weak_once_clustered(3000, rng()), estimator == "PlugInIVQR"
    kind, options = ("bootstrap", DRAWS) if drawn else ("cluster", {})
    direct, expected = warned(
        fit, estimator, data, 0.5, cov_type=kind, cov_kwds={"groups": "g", **options}
    )
    plain, before = warned(fit, estimator, data, 0.5, cov_kwds=options)
    later, texts = warned(plain.get_robustcov_results, kind, groups="g", **options)
    assert said("below 10", texts) and not said("below 10", before)
    assert texts == expected
    assert drawn or later.notes == direct.notes
    back = warned(later.get_robustcov_results, "bootstrap" if drawn else "robust", **options)[0]
    assert back.notes == plain.notes


@pytest.mark.parametrize("derive", ["average_effect", "unconditional"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign(y=1.0 * (x.y > 0.5)), "is discrete"),
        (lambda x: x.assign(y=(x.y + x.x).clip(upper=1.5)), "ceiling"),
        (lambda x: x.assign(y=x.y + x.x**2, z=x.z + x.x**2 / 4), "The controls miss"),
    ],
    ids=["discrete", "censored", "curved"],
)
def test_aggregates_have_the_warnings_of_their_fit(warned, derive, change, message):
    model = qtreg.IVQR.from_formula(FORMULA, change(designs.ranks(2000, rng(), 2.5)))
    results, texts = warned(getattr(model, derive), points=10)
    assert said(message, texts) and said(message, results.notes)


def test_weak_instruments_follow_a_fit_everywhere_and_name_only_what_is_there(warned):
    data = designs.ranks(1500, rng(), 0.12)
    ivqr = qtreg.IVQR.from_formula(FORMULA, data)
    local = warned(fit, "LocalQTE", data, 0.5)[0]
    plug_in = warned(fit, "PlugInIVQR", data, 0.5, cov_kwds=DRAWS)[0]
    conditional = warned(plug_in.conditional, {"x": [0.0]})[0]
    for action in (
        ivqr.fit,
        lambda: ivqr.average_effect(points=5, trim=0.3),
        lambda: fit("LATE", data, None),
        lambda: fit("ComplierQuantReg", data, 0.5),
        lambda: local.functional("mean"),
        lambda: plug_in.functional("cdf"),
        lambda: plug_in.conditional({"x": [0.0]}),
        conditional.at,
    ):
        results, texts = warned(action)
        assert said("below 10", texts)
        calls = {name for text in texts for name in re.findall(r"(\w+)\(\)(?! of \w+\.fit)", text)}
        assert all(hasattr(results, name) for name in calls)


@pytest.mark.parametrize("estimator", ["IVQR", "LATE"])
def test_a_robust_set_repeats_the_warnings_that_it_does_not_answer(warned, estimator):
    few = designs.clustered(2000, rng(), offered=4)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "g", "small_sample": False}}
    textbook = warned(fit, estimator, few, 0.5, **options)[0]
    assert said("clusters of high leverage", warned(textbook.conf_set)[1])
    weak, texts = warned(fit, estimator, designs.ranks(1500, rng(), 0.12), 0.5)
    assert said("conf_set() stays valid", texts) and not said("below 10", warned(weak.conf_set)[1])


@pytest.mark.parametrize("estimator", ["LocalQTE", "IVQR"])
def test_a_heap_widens_the_errors_or_else_sends_the_user_to_the_bootstrap(warned, estimator):
    arguments = estimator, designs.heaped(4000, rng()), np.arange(30, 71, 4) / 100, "y ~ d | z"
    textbook, texts = warned(fit, *arguments, cov_kwds={"small_sample": False})
    assert said("cov_type='bootstrap'", texts)
    assert not said("heap", warned(textbook.get_robustcov_results, "bootstrap", **DRAWS)[1])
    widened, texts = warned(textbook.get_robustcov_results, "robust")
    assert not texts
    # An interval that is too short by this factor covers under 90%.
    assert (widened.bse / textbook.bse).loc["d"].max() > 1.2


def test_a_rejected_logit_is_not_sent_to_trimming_nor_silenced_by_it(warned):
    formula = "nettfa ~ p401k | e401k + inc + age + marr + fsize"
    model = qtreg.LATE.from_formula(formula, qtreg.datasets.load("401k"))
    for trim in (None, 0.05):
        texts = warned(model.fit, propensity="logit", trim=trim)[1]
        assert said("propensity='auto'", texts) and not said("trim", texts)


@pytest.mark.parametrize(
    ("estimator", "method"), [("LATE", "imputation"), ("LocalQTE", "regression")]
)
def test_a_linear_outcome_model_is_checked_where_the_logit_is_right(warned, estimator, method):
    data = designs.types(6000, rng(), x=(x := np.random.default_rng(1).uniform(-4, 4, 6000)))
    assert not warned(fit, estimator, data, 0.5, method=method, propensity="logit")[1]
    cubic = data.assign(y=data.y + x**3 / 8)
    assert said(
        "The controls miss",
        warned(fit, estimator, cubic, 0.5, method=method, propensity="logit")[1],
    )


def test_a_tail_that_the_instrument_does_not_reach_is_weak(warned):
    u, v, coin = rng().standard_normal((3, 4000))
    d = np.where(u > 0.8, v > 0, 2 * (coin > 0) - 1 + v > 0)
    results, texts = warned(
        fit, "IVQR", {"y": d + u, "d": d, "z": coin > 0}, [0.3, 0.9], "y ~ d | z"
    )
    assert results.first_stage["f_statistic"].item() > 100
    assert len(texts) == 1 and "at q = 0.9:" in texts[0] and "conf_set()" in texts[0]


def test_a_limit_that_no_fitted_quantile_reaches_is_harmless(warned):
    data = designs.ranks(3000, rng())
    assert not warned(fit, "IVQR", data.assign(y=data.y.clip(upper=2)), [0.1, 0.5])[1]
