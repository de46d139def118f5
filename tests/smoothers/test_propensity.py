import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from qtreg import IdentificationError, IdentificationWarning, OptionError
from qtreg.smoothers import CrossFitted, SeriesLogit
from qtreg.smoothers.propensity import PROPENSITIES, fit_propensity

ALL = slice(None)
PIPELINE = make_pipeline(StandardScaler(), LogisticRegression(tol=1e-10))


def sample(size=600, slope=0.5):
    rng = np.random.default_rng(3)
    x = np.column_stack([np.ones(size), rng.integers(-2, 3, size), rng.random(size) < 0.5])
    z = (rng.random(size) < expit(slope * x[:, 1] + 0.4 * x[:, 2])) * 1.0
    return x, z, rng.uniform(0.5, 1.5, size), x[:, 1] ** 2 + z + rng.normal(size=size)


def test_named_scores_agree_with_statsmodels_and_pandas():
    x, z, w, _ = sample()
    frame = pd.DataFrame({"top": w * z, "bottom": w}).groupby([x[:, 1], x[:, 2]]).transform("sum")
    square = np.column_stack([x, x[:, 1] ** 2, x[:, 1] * x[:, 2]])
    probit = sm.families.Binomial(sm.families.links.Probit())
    for propensity, expected in {
        "logit": sm.GLM(z, x, sm.families.Binomial(), var_weights=w).fit().fittedvalues,
        "probit": sm.GLM(z, x, probit, var_weights=w).fit(tol=1e-13).fittedvalues,
        "linear": sm.WLS(z, x, w).fit().fittedvalues,
        "constant": np.average(z, weights=w),
        "cells": frame["top"] / frame["bottom"],
        SeriesLogit(2): sm.GLM(z, square, sm.families.Binomial(), var_weights=w).fit().fittedvalues,
        0.4: 0.4,
    }.items():
        for controls in (x, x[:, 1:]):
            np.testing.assert_allclose(fit_propensity(propensity, controls, z, w).p, expected, 1e-6)


def test_the_series_grows_with_the_curvature():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (4000, 1))
    p = expit(1.5 * np.cos(4 * x[:, 0]))
    z, w = (rng.random(4000) < p) * 1.0, np.ones(4000)
    errors = [np.std(fit_propensity(s, x, z, w).p - p) for s in ("series", SeriesLogit(2))]
    assert errors[0] < errors[1] / 3


@pytest.mark.parametrize("propensity", [*PROPENSITIES, PIPELINE], ids=str)
def test_row_order_units_and_pickling_change_nothing(propensity):
    x, z, w, y = sample()
    order = np.random.default_rng(0).permutation(len(z))
    step = fit_propensity(propensity, x, z, w).tuned_to(y)
    other = fit_propensity(
        propensity, (x * [1, 1e6, 1e-6] + [0, 5e6, 0])[order], z[order], w[order]
    )
    other = pickle.loads(pickle.dumps(other.tuned_to(y[order] * 1e5)))
    np.testing.assert_allclose(other.p, step.p[order], atol=1e-7)
    np.testing.assert_allclose(
        other.regress(y[order], arm=1)(ALL), step.regress(y, arm=1)(order), atol=1e-7
    )


@pytest.mark.parametrize("propensity", ["logit", "probit", "linear", "cells", SeriesLogit(2)])
def test_a_refit_under_counts_equals_a_fit_on_repeated_rows(propensity):
    x, z, w, _ = sample()
    rows = np.random.default_rng(0).integers(0, len(z), len(z))
    refit = fit_propensity(propensity, x, z, w).refit(np.bincount(rows, minlength=len(z)) * 1.0)
    repeated = fit_propensity(propensity, x[rows], z[rows], np.ones(len(z)))
    np.testing.assert_allclose(refit.p[rows], repeated.p, atol=1e-8)


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize(
    "propensity", ["logit", "probit", "balancing", "linear", "constant", "cells", "series", 0.4]
)
def test_the_correction_is_the_derivative_of_a_refit(propensity, flip):
    x, z, w, y = sample()
    step = fit_propensity(propensity, x, z, w, trim=(0.33, 0.9))
    step = step.flipped() if flip else step
    correction = step.correction(-step.z * y / step.p**2)(ALL)[:, 0]
    for row in (0, 1, 2, int(step.keep.argmin())):
        nudge = 1e-3 * (np.arange(len(z)) == row)
        up, down = (step.weights @ (step.z * y / step.refit(w + e).p) for e in (nudge, -nudge))
        assert correction[row] == pytest.approx((up - down) / 2e-3, abs=1e-3)


def test_the_flexible_correction_is_the_conditional_mean_term():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 2000)
    z, mean = (rng.random(2000) < expit(x)) * 1.0, 2 + 3 * x
    step = fit_propensity("local_logit", x[:, None], z, np.ones(2000))
    correction = step.correction(-z * mean / step.p**2)(ALL)[:, 0]
    np.testing.assert_allclose(correction, -mean * (z - step.p) / step.p, atol=1e-8)


@pytest.mark.parametrize("propensity", ["logit", "cells"])
def test_regressions_run_in_blocks_within_an_arm(propensity):
    x, z, w, y = sample(10_000)
    targets, asked = np.column_stack([y, y > 1]), []

    def lazily(rows):
        asked.append(len(targets[rows]))
        return targets[rows]

    ours = fit_propensity(propensity, x, z, w).regress(lazily, arm=0)(ALL)
    basis = x if propensity == "logit" else pd.get_dummies(x[:, 1] + x[:, 2] / 2).to_numpy(float)
    root = np.sqrt(w * (1 - z))[:, None]
    expected = basis @ np.linalg.lstsq(basis * root, targets * root, rcond=None)[0]
    np.testing.assert_allclose(ours, expected, atol=1e-9)
    assert max(asked) < 5000


def test_a_classifier_never_predicts_rows_that_it_has_seen():
    rng = np.random.default_rng(0)
    x, z, w = rng.random((400, 2)), (rng.random(400) < 0.5) * 1.0, np.ones(400)
    forest = RandomForestClassifier(10)
    first, again = (fit_propensity(forest, x, z, w).fitted for _ in range(2))
    # In sample the correlation would be near one; out of sample its error is 1 / sqrt(400).
    assert abs(np.corrcoef(first, z)[0, 1]) < 0.2
    np.testing.assert_array_equal(first, again)
    assert (first != fit_propensity(CrossFitted(forest, seed=1), x, z, w).fitted).any()
    assert forest.random_state is None and not hasattr(forest, "estimators_")


@pytest.mark.parametrize(
    "classifier", [PIPELINE, KNeighborsClassifier(200)], ids=["own", "repeats"]
)
def test_weights_reach_a_classifier(classifier):
    x, z, _, _ = sample(slope=0)
    step = fit_propensity(classifier, x, z, 1 + 3 * z)
    assert step.fitted.mean() == pytest.approx(np.average(z, weights=1 + 3 * z), abs=0.03)


@pytest.mark.parametrize("propensity", ["logit", "probit", "cells", "series"])
def test_an_empty_cell_is_trimmed_with_a_warning(propensity):
    x, z, w, _ = sample()
    rare = np.arange(len(z)) < 12
    step = fit_propensity(propensity, np.column_stack([x, rare]), np.maximum(z, rare), w)
    np.testing.assert_array_equal(step.keep, ~rare)
    assert step.notes[0].category is IdentificationWarning
    assert "12 rows of 600 trimmed" in step.notes[0].text and "is empty" in step.notes[0].text


@pytest.mark.parametrize(
    "propensity",
    [*(p for p in PROPENSITIES if p not in ("constant", "balancing")), PIPELINE],
    ids=str,
)
def test_a_perfectly_predicted_instrument_is_an_error(propensity):
    x, _, w, _ = sample()
    with pytest.raises(IdentificationError, match="predict 'z' perfectly"):
        fit_propensity(propensity, x, (x[:, 1] > 0) * 1.0, w)


def test_a_nearly_separated_instrument_warns_even_if_scores_are_moderate():
    x = np.linspace(-1, 1, 400)
    z = (x + 0.05 * np.cos(np.arange(400)) > 0) * 1.0
    step = fit_propensity(KNeighborsClassifier(n_neighbors=250), x[:, None], z, np.ones(400))
    assert step.keep.all() and "almost perfectly" in step.notes[0].text


def test_poor_overlap_warns_and_trimming_cures_it():
    x, z, w, _ = sample(4000, slope=2.2)
    assert "Overlap is poor" in fit_propensity("logit", x, z, w).notes[0].text
    trimmed = fit_propensity("logit", x, z, w, trim=0.05)
    np.testing.assert_array_equal(trimmed.keep, np.abs(x[:, 1]) < 2)
    assert [note.category for note in trimmed.notes] == [None]
    rare = (np.arange(4000) % 200 == 0) * 1.0
    assert fit_propensity("constant", x, rare, w).notes == []


@pytest.mark.parametrize(
    ("propensity", "trim", "message"),
    [
        ("logti", None, "Did you mean 'logit'"),
        (1.0, None, "strictly between"),
        ([0.5, 0.5], None, "one number for each row"),
        (None, None, "must be one of"),
        (SeriesLogit, None, "instance"),
        (LogisticRegression, None, "instance"),
        (LinearRegression(), None, "predict_proba"),
        ("logit", 0.5, "trim must be"),
        ("logit", (0.9, 0.1), "trim must be"),
    ],
)
def test_bad_options_name_the_cause(propensity, trim, message):
    with pytest.raises(OptionError, match=message):
        fit_propensity(propensity, *sample()[:3], trim=trim)
