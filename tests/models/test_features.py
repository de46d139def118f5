"""Every cell of the grid of estimators by features, and every pair that does not combine."""

from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest

import qtreg
from qtreg.models import features
from qtreg.models.features import FEATURES, MODELS
from qtreg.models.refusals import CONFLICTS, grid
from tests.frozen.samples import fay_factors, trial

pytestmark = pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")

SIZE = 403
DATA = trial(SIZE).assign(block=lambda rows: rows["town"] % 20)
DRAWS = {"cov_type": "bootstrap", "cov_kwds": {"reps": 3}}
REPLICATES = {"weights": fay_factors(SIZE)[:, [0, 4]], "method": "fay", "rho": 0.5}
# What makes an estimator's plainest fit quick.
QUICK = {
    "PlugInIVQR": {"cov_type": "robust", "grid": 10},
    "MisclassifiedIVQR": {"rates": (0, 0)},
}
# What each feature changes in a plain call.
ASKS = {
    features.DASK: {"data": dd.from_pandas(DATA, npartitions=2)},
    features.EFFECTS: {"controls": "x + fe(block)"},
    features.INSTRUMENTS: {"instruments": "z"},
    features.NO_INSTRUMENT: {"instruments": None},
    features.NO_TREATMENT: {"treatments": None},
    features.SEVERAL_TREATMENTS: {"treatments": "d + d:b", "instead": "z + z:b"},
    features.MANY_VALUES: {"treatments": "dose", "instead": "I(s > 0)"},
    features.CONTINUOUS_INSTRUMENT: {"instruments": "I(z + 0.1 * noise)"},
    features.CENSORING: {"options": {"censoring": (None, 100)}},
    features.JACKKNIFE: {"controls": "x + fe(block)", "options": {"bias_correction": "jackknife"}},
    features.TIME: {"controls": "x + fe(block)", "options": {"time": np.arange(SIZE)}},
    features.CLUSTERS: {
        "options": {"cov_type": "cluster", "cov_kwds": {"groups": "town + cohort"}}
    },
    features.BOOTSTRAP: {"options": DRAWS},
    features.REPLICATES: {"options": {"cov_type": "replicate", "cov_kwds": REPLICATES}},
    features.OTHER_COVARIANCES: {"options": {"cov_type": "HC1"}},
    features.FITTED_DENSITY: {"options": {"cov_kwds": {"density": "fitted"}}},
    features.KERNEL: {"options": {"cov_kwds": {"kernel": "gaussian"}}},
    features.CONF_SET: {"member": lambda results: results.conf_set()},
    features.PLACEBO: {"member": lambda results: results.placebo(10, n_jobs=1)},
    features.PREDICTION: {"member": lambda results: results.get_prediction(DATA.head())},
    features.NO_EFFECTS: {"controls": "x"},
    features.ALL_QUANTILES: {"call": "average_effect"},
    features.SMOOTH: {"options": {"method": "smooth"}},
    features.GEL: {"options": {"method": "gel"}},
    features.EFFICIENT: {"options": {"instruments": "efficient"}},
    features.OTHER_INSTRUMENTS: {"options": {"instruments": "jackknife"}},
    features.GRID: {"options": {"grid": [0, 1, 2]}},
    features.OTHER_SCHEMES: {"options": {**DRAWS, "cov_kwds": {"scheme": "empirical"}}},
    features.REGION: {
        "treatments": "d + d:b",
        "instead": "z + z:b",
        "member": lambda results: results.conf_set(),
    },
    features.ROW_BY_ROW: {"member": lambda results: results.percentage_effect({"x": [0.0]})},
}


def run(name, *asked):
    """Make the plainest call of a model that asks for some features."""
    ask = {"treatments": "d", "controls": "x", "data": DATA, "call": "fit"}
    options = dict(QUICK.get(name, {}))
    for feature in asked:
        ask |= ASKS[feature]
        given = ASKS[feature].get("options", {})
        options |= given | {"cov_kwds": options.get("cov_kwds", {}) | given.get("cov_kwds", {})}
    # An estimator that can do without instruments gets them only on request.
    is_plain = name == "QuantReg" or (name == "LocationScaleQR" and "fe(" in ask["controls"])
    instruments = ask.get("instruments", None if is_plain else ask.get("instead", "z"))
    if instruments is None:
        formula = f"y ~ {ask['treatments']} + {ask['controls']}"
    else:
        formula = f"y ~ {ask['treatments']} | {instruments} | {ask['controls']}"
    if ask["treatments"] is None:
        exog = DATA[["x"]].assign(const=1.0)
        model = MODELS[name](DATA["y"], exog, endog=None, instruments=DATA["z"])
    else:
        model = MODELS[name].from_formula(formula, ask["data"])
    if name == "MisclassifiedIVQR" and not model.roles.endogenous:
        del options["rates"]
    results = getattr(model, ask["call"])(**options)
    return results, ask.get("member", lambda results: results)(results)


@pytest.mark.parametrize("feature", FEATURES, ids=lambda feature: feature.label)
@pytest.mark.parametrize("name", MODELS)
def test_a_cell_works_or_is_refused_as_the_grid_says(name, feature):
    if feature not in MODELS[name]._supports:
        # A member that results lack is an AttributeError, as anywhere in Python.
        is_member = "member" in ASKS[feature]
        with pytest.raises((qtreg.QtregError, AttributeError) if is_member else qtreg.QtregError):
            run(name, feature)
        return
    results, answer = run(name, feature)
    assert answer is not None
    if name == "MisclassifiedIVQR":
        assert not results.conf_set().is_empty
    else:
        assert np.isfinite(results.params).all()
        assert (results.bse > 0).all()


@pytest.mark.parametrize(
    "conflict", CONFLICTS, ids=lambda each: ", ".join(one.label for one in each.features)
)
def test_features_that_do_not_combine_are_refused_for_that_reason(conflict, monkeypatch):
    name = conflict.model or "IVQR"
    if features.FITTED_DENSITY in conflict.features:
        name = "QuantReg"
    if features.NO_INSTRUMENT in conflict.features:
        name = "LocationScaleQR"
    asked = conflict.features
    if {features.BOOTSTRAP, features.CLUSTERS} <= set(asked):
        asked = (features.DASK, features.CLUSTERS, features.BOOTSTRAP)
    if features.DASK in asked and {features.JACKKNIFE, features.TIME} & set(asked):
        asked = (*asked, features.NO_EFFECTS)
    monkeypatch.setattr("qtreg.models.refusals.CONFLICTS", [conflict])
    with pytest.raises(qtreg.QtregError) as raised:
        run(name, *asked)
    assert raised.traceback[-1].name == "refuse"


def test_the_manual_has_this_grid():
    page = Path(__file__).parents[2] / "docs" / "choosing.md"
    assert grid() in page.read_text("utf-8")
