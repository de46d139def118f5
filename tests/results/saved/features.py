"""Write one small saved file for each feature of a fit, with the answers that it must give.

Run ``python -m tests.results.saved.features`` on a release. Its files go to a folder named after
it. A folder that exists is never written again: it stands for what that release wrote.
"""

import json
import warnings

import numpy as np
import pandas as pd

import qtreg
from tests.results.saved.write import FOLDER, Q, answers, model, simulate

TWO_WAY = {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"]}}


def panel():
    data = simulate()
    firm, year = np.divmod(np.arange(len(data)), 25)
    return data.assign(
        y=data["y"] + np.sin(firm) + 0.3 * np.cos(year),
        firm=[f"firm {number:02}" for number in firm],
        year=2000 + year,
    )


def fit(name, formula, q=Q, **options):
    return getattr(qtreg, name).from_formula(formula, panel()).fit(q, **options)


def censored(name, q, limit):
    data = simulate()
    return model(name, data.assign(y=data["y"].clip(upper=limit))).fit(q, censoring=(None, limit))


def with_replicates():
    data = simulate()
    factors = np.random.default_rng(1).choice([0.5, 1.5], size=(len(data), 4))
    options = {"weights": np.hstack([factors, 2 - factors]), "method": "fay", "rho": 0.5}
    return model("IVQR", data).fit(Q, cov_type="replicate", cov_kwds=options)


def on_dask():
    import dask.dataframe as dd

    return model("IVQR", dd.from_pandas(simulate(), npartitions=3)).fit(Q)


def with_warnings():
    data = simulate().assign(twice=lambda rows: 2 * rows["x"], county=np.arange(600) % 8)
    weak = qtreg.IVQR.from_formula("y ~ d | I(town < 55) | x + twice", data)
    return weak.fit([0.01, 0.5], cov_type="cluster", cov_kwds={"groups": "county"})


FEATURES = {
    "one-factor": lambda: fit("QuantReg", "y ~ d + x + fe(firm)"),
    "two-factors": lambda: fit("IVQR", "y ~ d | z + x + fe(firm) + fe(year)"),
    "jackknife": lambda: fit("QuantReg", "y ~ d + x + fe(firm)", bias_correction="jackknife"),
    "location-scale-effects": lambda: fit("LocationScaleQR", "y ~ d + x + fe(firm) + fe(year)"),
    "censored": lambda: censored("IVQR", [0.25, 0.5], 12.0),
    "censored-unidentified": lambda: censored("QuantReg", [0.2, 0.95], 10.5),
    "two-way-clusters": lambda: fit("IVQR", "y ~ d | z + x", **TWO_WAY),
    "replicates": with_replicates,
    "fitted-densities": lambda: fit("QuantReg", "y ~ d + x", cov_kwds={"density": "fitted"}),
    "plugin-analytic": lambda: model("PlugInIVQR", simulate()).fit(
        Q, cov_type="robust", method="rowwise"
    ),
    "plugin-pooled": lambda: model("PlugInIVQR", simulate()).fit(
        Q, cov_type="robust", method="pooled"
    ),
    "dask": on_dask,
    "warnings": with_warnings,
}


def numbers_and_words(results):
    """Return what results give as flat lists of numbers, and as lists of text, by question."""
    numbers = answers(results) | {
        "conf_int": results.conf_int().to_numpy().ravel().tolist(),
        "pvalues": results.pvalues.to_numpy().ravel().tolist(),
        "converged": results.converged.astype(float).tolist(),
    }
    words = {
        "terms": list(results.params.index),
        "cov_type": [results.cov_type],
        "notes": [str(note) for note in results.notes],
    }
    if "fe(" in str(results.summary()):
        for factor, effects in dict(results.fixed_effects).items():
            numbers[factor] = pd.DataFrame(effects).to_numpy().ravel().tolist()
            words[factor] = [repr(level) for level in effects.index.tolist()]
    return numbers, words


def main():
    warnings.simplefilter("ignore", qtreg.QtregWarning)
    fits = {name: fit() for name, fit in FEATURES.items()}
    folder = FOLDER / qtreg.__version__
    folder.mkdir()
    for name, results in fits.items():
        results.save(folder / f"{name}.qtreg")
        # The promise is what the release itself answers from the file.
        numbers, words = numbers_and_words(qtreg.load(folder / f"{name}.qtreg"))
        expected = {"class": type(results).__name__, "answers": numbers, "words": words}
        (folder / f"{name}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
