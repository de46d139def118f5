"""``cov_type`` leaves the estimates alone, unless a note says why not."""

import numpy as np
import pandas as pd
import pytest

from qtreg.models.features import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")

CASES = [
    *((name, {}) for name in MODELS if name not in ("PlugInIVQR", "MisclassifiedIVQR")),
    *(("PlugInIVQR", {"method": each, "grid": 10}) for each in ("auto", "pooled", "rowwise")),
    ("LocalQTE", {"method": "doubly_robust", "propensity": "series"}),
    ("IVQR", {"instruments": "jackknife"}),
    ("IVQR", {"instruments": "efficient"}),
    ("IVQR", {"method": "smooth"}),
    ("MisclassifiedIVQR", {"rates": (0, 0)}),
]


def villages(by_village, seed):
    """An offer and a control that belong to villages seem related, if rows count as independent."""
    rng = np.random.default_rng(seed)
    village = np.arange(1200) % 150
    units = village if by_village else np.arange(1200)
    x, offer, shock = rng.standard_normal((3, 1200))[:, units]
    taste, error = rng.standard_normal((2, 1200))
    d = (2 * (offer > 0) + taste + error / 2 > 1) * 1.0
    y = d + x + shock + error
    return pd.DataFrame({"y": y, "d": d, "z": (offer > 0) * 1.0, "x": x, "village": village})


def both_fits(name, options, by_village, seed=0):
    formula = "y ~ d + x" if name == "QuantReg" else "y ~ d | z | x"
    model = MODELS[name].from_formula(formula, villages(by_village, seed))
    plain = model.fit(cov_type="robust", **options)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "village"}, **options)
    reasons = ("allow for the clusters", "leaves out each cluster")
    is_explained = any(reason in note for note in clustered.notes for reason in reasons)
    if name == "MisclassifiedIVQR":
        plain, clustered = plain.reduced_form, clustered.reduced_form
    return not np.allclose(plain.params, clustered.params, rtol=1e-9, atol=0), is_explained


@pytest.mark.parametrize("by_village", [False, True])
@pytest.mark.parametrize(("name", "options"), CASES)
def test_clusters_move_no_estimate_without_a_note(name, options, by_village):
    has_moved, is_explained = both_fits(name, options, by_village)
    assert is_explained or not has_moved


@pytest.mark.parametrize(("name", "options"), [("LATE", {}), ("PlugInIVQR", {"grid": 10})])
def test_the_note_appears_where_a_choice_changes(name, options):
    found = {both_fits(name, options, True, seed) for seed in range(4)}
    assert (True, True) in found
    assert (True, False) not in found
    assert both_fits(name, options, by_village=False) == (False, False)
