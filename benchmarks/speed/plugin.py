"""PlugInIVQR: against a loop of GLM fits, the cost of a draw, memory, and the paper's table 3."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.reference import DECILES, PENSION_CONTROLS, read
from benchmarks.speed.harness import Mark, costs, faster, peak_gigabytes, peer, seconds
from qtreg import IVQR, QtregWarning
from qtreg.models.plugin.model import PlugInIVQR

_DUMMIES = "C(ecat) + marr + twoearn + db + pira + hown"
SPECIFICATIONS = {
    12: f"inc + age + fsize + {_DUMMIES}",
    48: "C(icat) * (inc + I(inc**2)) + (a2 + a3 + a4 + a5) * (age + I(age**2)) "
    f"+ C(fsize.clip(upper=6)) + {_DUMMIES}",
}
# Seconds in Wüthrich (2019, table 3), for the plug-in estimator and for a grid search.
PUBLISHED = {
    (12, 50): (12.73, 127.83),
    (12, 100): (19.63, 509.99),
    (12, 200): (33.48, 2042.63),
    (48, 50): (26.04, 889.48),
    (48, 100): (45.68, 3586.72),
    (48, 200): (85.63, 14375.67),
}


def _model() -> PlugInIVQR:
    formula = f"net_tfa ~ p401 | e401 | {PENSION_CONTROLS}"
    return PlugInIVQR.from_formula(formula, read("pension.csv"))


def _glm_loop(data: pd.DataFrame) -> None:
    sm = peer("statsmodels.api")
    x = sm.add_constant(data[PENSION_CONTROLS.split(" + ")]).to_numpy(float)
    y = data["net_tfa"].to_numpy()
    thresholds = np.unique(np.quantile(y, np.arange(1, 100) / 100, method="inverted_cdf"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for rows in data.groupby(["p401", "e401"]).indices.values():
            for threshold in thresholds:
                sm.GLM(1.0 * (y[rows] <= threshold), x[rows], sm.families.Binomial()).fit()


def against_glm() -> Iterator[Mark]:
    model = _model()
    data = read("pension.csv")
    peer("statsmodels.api")
    ours = seconds(lambda: model.fit(DECILES, method="rowwise", cov_type="none"))
    default = seconds(lambda: model.fit(DECILES, cov_type="none"))
    theirs = seconds(lambda: _glm_loop(data), budget=3, warm_up=False)
    yield faster("PlugInIVQR, row by row, against a loop of GLM fits", ours, theirs, 15)
    yield faster("PlugInIVQR, by default pooled here, against that loop", default, theirs, 15)


def bootstrap_draw() -> Iterator[Mark]:
    model = _model()
    reps = 40
    fit = seconds(lambda: model.fit(0.75, cov_type="none"))
    drawn = seconds(lambda: model.fit(0.75, cov_kwds={"reps": reps}), budget=4)
    yield costs("PlugInIVQR, a bootstrap draw against a fit", (drawn - fit) / reps, fit, 0.7)


def covariances() -> Iterator[Mark]:
    model = _model()
    fit = seconds(lambda: model.fit(DECILES, cov_type="none"))
    robust = seconds(lambda: model.fit(DECILES, cov_type="robust"))
    drawn = seconds(lambda: model.fit(DECILES), warm_up=False)
    yield costs("PlugInIVQR, nine deciles with analytic errors against none", robust, fit, 3)
    yield Mark("PlugInIVQR, the default fit of nine deciles with 200 draws", drawn, "s")


def memory() -> Iterator[Mark]:
    code = f"""
import numpy as np, pandas as pd
from qtreg.models.plugin.model import PlugInIVQR
from benchmarks.designs import wuthrich
rng = np.random.default_rng(0)
data = wuthrich.simulate(10**6, rng).assign(**{{f"w{{k}}": rng.random(10**6) for k in range(8)}})
model = PlugInIVQR.from_formula("y ~ d | z | x + " + " + ".join(data.columns[-8:]), data)
model.fit({DECILES}, cov_kwds={{"reps": 2}})
"""
    what = "PlugInIVQR, peak memory with a million rows, 10 columns and the bootstrap"
    yield Mark(what, peak_gigabytes(code), "GB", at_most=1.5)


def table_3() -> Iterator[Mark]:
    data = read("pension.csv").query("inc >= 0")
    for (width, points), published in PUBLISHED.items():
        formula = f"net_tfa ~ p401 | e401 | {SPECIFICATIONS[width]}"
        plug_in = PlugInIVQR.from_formula(formula, data)
        linear = IVQR.from_formula(formula, data)
        q = (np.arange(points) + 0.5) / points
        fits = {
            "PlugInIVQR": lambda m=plug_in, q=q: m.fit(
                q, method="rowwise", grid=len(q), cov_type="none"
            ),
            "IVQR": lambda m=linear, q=q: m.unconditional(q, points=len(q), cov_type="none"),
        }
        for (name, fit), theirs in zip(fits.items(), published, strict=True):
            with warnings.catch_warnings():
                # The paper's grids reach far into the tails.
                warnings.simplefilter("ignore", QtregWarning)
                ours = seconds(fit, budget=0.5, warm_up=False)
            what = f"{name}, unconditional effects, {width} columns, {points} grid points"
            yield Mark(what, ours, "s", f"{theirs:,.2f} s in the paper, on its own machine")


CASES = [against_glm, bootstrap_draw, covariances, memory, table_3]
