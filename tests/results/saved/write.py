"""Write one small saved file of each kind of results, with the answers that it must give.

Run ``python -m tests.results.saved.write`` after adding a kind or changing the format. Files that
exist are never replaced: they stand for what earlier releases wrote.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import qtreg
from qtreg.results.storage.archive import VERSION

FOLDER = Path(__file__).parent
Q = [0.25, 0.5, 0.75]
DRAWS = {"cov_type": "bootstrap", "cov_kwds": {"reps": 8}}
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "town"}}


def simulate(size=600):
    rng = np.random.default_rng(0)
    z, x, error = rng.integers(0, 2, size), rng.normal(size=size), rng.normal(size=size)
    d = z * (0.3 * error + rng.normal(size=size) > -1)
    columns = {"y": 10 + d * (1 + 0.3 * error) + 0.5 * x + error, "d": d, "z": z, "x": x}
    return pd.DataFrame({**columns, "town": np.arange(size) % 100})


def model(name, data):
    formula = "y ~ d + center(x)" if name == "QuantReg" else "y ~ d | z + center(x)"
    return getattr(qtreg, name).from_formula(formula, data)


KINDS = {
    "quantreg": lambda data: model("QuantReg", data).fit(Q, **CLUSTERS),
    "quantreg-bootstrap": lambda data: model("QuantReg", data).fit(Q, **DRAWS),
    "quantreg-cluster-bootstrap": lambda data: model("QuantReg", data).fit(
        Q, cov_type="bootstrap", cov_kwds={"reps": 8, "groups": "town"}
    ),
    "quantreg-point": lambda data: model("QuantReg", data).fit(0.4, cov_type="none"),
    "ivqr": lambda data: model("IVQR", data).fit(Q),
    "ivqr-one-quantile": lambda data: model("IVQR", data).fit(Q)[0.75],
    "ivqr-average": lambda data: model("IVQR", data).average_effect(points=9),
    "ivqr-unconditional": lambda data: model("IVQR", data).unconditional(Q, points=9),
    "plugin": lambda data: model("PlugInIVQR", data).fit(Q, **DRAWS),
    "plugin-conditional": lambda data: KINDS["plugin"](data).conditional({"x": [0.0, 1.0]}),
    "plugin-at-row": lambda data: KINDS["plugin-conditional"](data).at(1),
    "misclassified": lambda data: model("MisclassifiedIVQR", data).fit([0.4, 0.6], rates=(0, 0.1)),
    "reduced-form": lambda data: KINDS["misclassified"](data).reduced_form,
    "local-qte": lambda data: model("LocalQTE", data).fit(Q),
    "functional": lambda data: model("LocalQTE", data).fit(Q, **DRAWS).functional("lorenz", Q),
    "complier-quantreg": lambda data: model("ComplierQuantReg", data).fit(Q),
    "location-scale": lambda data: model("LocationScaleQR", data).fit(Q),
    "percentage": lambda data: KINDS["ivqr"](data).percentage_effect({"x": [0.0, 1.0]}),
    "late": lambda data: model("LATE", data).fit(),
}

# What results may be asked without the data, beyond to_frame(), where they have it.
_QUESTIONS = {
    "effective_df": lambda results: results.effective_df,
    "cov_params": lambda results: results.cov_params(),
    "first_stage": lambda results: results.first_stage,
    "scale": lambda results: [results.scale, results.scale_bse],
    "shares": lambda results: results.shares,
    "complier_means": lambda results: results.complier_means(),
    "potential_quantiles": lambda results: results.potential_quantiles(),
    "rank_check": lambda results: results.rank_check,
    "rates_region": lambda results: list(results.rates_region),
    "sensitivity": lambda results: results.sensitivity(),
}


def answers(results):
    """Return the numbers that results give, as flat lists by question."""
    found = {"to_frame": results.to_frame(), "nobs": [results.nobs]}
    if results.cov_type != "none":
        found |= {name: ask(results) for name, ask in _QUESTIONS.items() if hasattr(results, name)}
    if "Clusters" in str(results.summary()):
        found["conf_band"] = results.conf_band()
    return {
        name: pd.DataFrame(value).select_dtypes("number").to_numpy(float).ravel().tolist()
        for name, value in found.items()
    }


def main():
    for name, fit in KINDS.items():
        path = FOLDER / f"{name}-v{VERSION}.qtreg"
        if not path.exists():
            results = fit(simulate())
            results.save(path)
            expected = {"class": type(results).__name__, "answers": answers(results)}
            path.with_suffix(".json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
