"""The default score, the balancing score, and the tests of a score against the data."""

import numpy as np
import pytest
from scipy.special import expit

import qtreg
from qtreg.smoothers.propensity import fit_propensity
from tests.published import JTPA_CONTROLS
from tests.simulation import assert_rate, replications


def step(propensity, rng, log_odds, size=2000, weights=None):
    x = np.column_stack(
        [np.ones(size), rng.standard_normal((size, 3)), rng.integers(2, size=(size, 2))]
    )
    z = 1.0 * (rng.random(size) < expit(log_odds(x)))
    weights = np.ones(size) if weights is None else weights(x, z, rng)
    return fit_propensity(propensity, x, z, weights, outcome=x[:, 1] + rng.standard_normal(size))


def linear(x):
    return 0.5 * x[:, 1] - 0.3 * x[:, 4]


@pytest.mark.parametrize(
    ("propensity", "log_odds"),
    [("logit", linear), ("balancing", linear), ("constant", lambda x: 1), (0.5, lambda x: 0)],
)
@pytest.mark.parametrize("weights", [None, lambda x, z, rng: rng.lognormal(0, 0.7, len(z))])
def test_a_true_score_is_seldom_rejected(propensity, log_odds, weights):
    steps = (step(propensity, rng, log_odds, 600, weights) for rng in replications(100))
    assert_rate([each.rejection(None) is not None for each in steps], 0, 0.002)


def test_where_the_logit_stands_its_numbers_stay():
    chosen, named = (step(x, np.random.default_rng(0), linear) for x in ("auto", "logit"))
    np.testing.assert_array_equal(chosen.p, named.p)
    assert chosen.label == "logit" and not chosen.notes


@pytest.mark.parametrize(
    ("log_odds", "missed"),
    [
        (lambda x: 0.4 * np.minimum(x[:, 2] ** 2, 5) - 0.4, "a curve in 'x2'"),
        (lambda x: 0.8 * (x[:, 4] == x[:, 5]), "the product of 'x4' and 'x5'"),
    ],
)
def test_curvature_that_leaves_the_index_flat_is_found_and_fitted(log_odds, missed):
    for rng in replications(5):
        chosen = step("auto", rng, log_odds)
        assert chosen.kind == "flexible" and missed in chosen.notes[0].text
        assert chosen.rejection(None) is None
        assert chosen.refit(rng.standard_exponential(2000)).label == chosen.label


def test_an_instrument_assigned_by_cluster_is_no_evidence_against_the_logit():
    groups, kept = np.arange(3000) % 60, {True: [], False: []}
    for rng in replications(20):
        x = np.column_stack([np.ones(60), rng.standard_normal(60)])
        z = 1.0 * (rng.random(60) < expit(x[:, 1] / 2))
        fitted = fit_propensity("logit", x[groups], z[groups], np.ones(3000))
        for clustered, outcomes in kept.items():
            outcomes.append(fitted.rejection(groups if clustered else None) is None)
    assert_rate(kept[True], 0.98, 1)
    assert np.mean(kept[False]) < 0.5


def test_rows_beyond_those_that_are_tested_still_count():
    size, rng = 450_000, np.random.default_rng(0)
    x = np.column_stack([np.ones(size), rng.uniform(-2, 2, size)])
    # The evenly spaced rows that the first test reads follow a logit exactly.
    bend = 0.03 * x[:, 1] ** 2 * (np.arange(size) % 3 > 0)
    z = 1.0 * (rng.random(size) < expit(bend))
    fitted = fit_propensity("logit", x, z, np.ones(size), outcome=x[:, 1] ** 2)
    assert "the outcome shares" in fitted.rejection(None).label


def test_the_balancing_score_balances_the_controls():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(800), rng.lognormal(size=(800, 2))])
    z, weights = 1.0 * (rng.random(800) < expit(np.log(x[:, 1]) / 2)), rng.uniform(1, 3, 800)
    p = fit_propensity("balancing", x, z, weights).p
    np.testing.assert_allclose((weights * z / p) @ x, (weights * (1 - z) / (1 - p)) @ x, rtol=1e-8)
    with pytest.raises(qtreg.ConvergenceError, match="do not overlap"):
        fit_propensity("balancing", x, 1.0 * (x[:, 1] > 1), weights)


@pytest.mark.filterwarnings("ignore:The data reject the propensity")
@pytest.mark.parametrize(
    ("propensity", "effect", "variance"),
    [
        ("logit", 0.2341664921, 0.0445340377),
        ("probit", 0.2331883780, 0.0446969389),
        ("balancing", 0.2294623281, 0.0453773170),
    ],
)
def test_stata_s_kappalate_on_veterans_wages(reference, propensity, effect, variance):
    model = qtreg.LATE.from_formula(
        "np.log(kwage) ~ nvstat | rsncode | age_5", reference("sipp.csv")
    )
    results = model.fit(propensity=propensity, cov_kwds={"small_sample": False})
    assert results.params["nvstat"] == pytest.approx(effect, abs=1e-6)
    assert results.bse["nvstat"] ** 2 == pytest.approx(variance, abs=1e-6)
    assert results.get_robustcov_results().bse["nvstat"] == pytest.approx(variance**0.5, rel=0.02)


def test_a_mistaken_known_score_is_caught_on_the_jtpa_men(jtpa):
    formula = f"earnings ~ training | assignmt | {JTPA_CONTROLS}"
    model = qtreg.LocalQTE.from_formula(formula, jtpa.query("sex == 1"))
    model.fit(propensity=2 / 3)
    with pytest.warns(qtreg.IdentificationWarning, match="the share of rows with the instrument"):
        model.fit(propensity=0.5, cov_type="none")
