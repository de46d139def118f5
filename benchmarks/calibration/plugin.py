"""The estimator of Wüthrich (2019): his designs (section 5), a nonlinear one, and its tests."""

import warnings
from functools import cache, partial

import numpy as np

from benchmarks.calibration import hard_designs
from benchmarks.calibration.study import ANALYTIC_REPS, BOOTSTRAP_REPS, Scores, Study, score
from benchmarks.designs import wuthrich
from qtreg import IVQR, QtregWarning, datasets
from qtreg.models.plugin.model import PlugInIVQR

QUANTILES = np.arange(2, 19) / 20
_ROBUST_REPS = 500
_FIVE_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_HARD = {design.name: design for design in (*hard_designs.DESIGNS, *hard_designs.COMBINED)}
_LINEAR = "inc + age"
_SPLINES = "bs(inc, df=8, degree=2) + bs(age, df=6, degree=2)"
# The model whose fit to the 401(k) data is the truth: a link, or None for linear quantiles.
_TRUTHS = {
    "dgp1": ("logit", _LINEAR),
    "dgp2": ("linear", _LINEAR),
    "dgp3": ("logit", _SPLINES),
    "dgp4": (None, _LINEAR),
    "dgp5": (None, _SPLINES),
}


@cache
def population(design: str) -> wuthrich.Population:
    link, controls = _TRUTHS[design]
    data = datasets.load("401k")
    formula = f"nettfa ~ p401k | e401k | {controls}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QtregWarning)
        if link is None:
            fit = IVQR.from_formula(formula, data).fit(wuthrich.RANKS, cov_type="none")
            outcomes = np.sort([fit.predict(data.assign(p401k=arm)) for arm in (0, 1)])
        else:
            fit = PlugInIVQR.from_formula(formula, data).fit(
                wuthrich.RANKS, method="rowwise", link=link, cov_type="none"
            )
            estimate = fit.conditional(data)._record.live.estimate
            outcomes = estimate.arm_quantiles(estimate.fits.point)
    return wuthrich.Population(data[["inc", "age"]], outcomes, data["e401k"].mean())


@cache
def truth(design: str) -> np.ndarray:
    return (wuthrich if design == "nonlinear" else population(design)).effect(QUANTILES)


def _sample(design: str, size: int, rng: np.random.Generator) -> tuple:
    if design == "nonlinear":
        return wuthrich.FORMULA, wuthrich.simulate(size, rng)
    return f"y ~ d | z | {_LINEAR}", population(design).simulate(size, rng)


def errors(design: str, linear: bool, size: int, rng: np.random.Generator) -> Scores:
    """Figures 1 and 2 of the paper."""
    if linear:
        model = IVQR.from_formula(*_sample(design, size, rng))
        fit = model.unconditional(QUANTILES, cov_type="none")
    else:
        plug_in = PlugInIVQR.from_formula(*_sample(design, size, rng))
        fit = plug_in.fit(QUANTILES, method="rowwise", cov_type="none")
    error = fit.params.to_numpy()[0] - truth(design)
    shown = {f"bias at {QUANTILES[k]:g}": error[k] for k in (0, 8, 16)}
    if design in _TRUTHS:
        shown["squared error"] = np.mean(error**2)
    return {"bias": error.mean(), **shown}


def bands(design: str, scheme: str, size: int, rng: np.random.Generator) -> Scores:
    """Table 1 of the paper, with its 100 draws."""
    options = {"reps": 100, "scheme": scheme, "seed": int(rng.integers(2**31))}
    model = PlugInIVQR.from_formula(*_sample(design, size, rng))
    grid = 100 if design in _TRUTHS else 40
    fit = model.fit(QUANTILES, method="rowwise", cov_kwds=options, grid=grid)
    narrow = fit.conf_band(alpha=0.1)
    pvalue = fit.ks_test("no_effect").pvalue
    scores = {
        **score(fit, truth(design)),
        "90% band": ((narrow["lower"] <= truth(design)) & (truth(design) <= narrow["upper"])).all(),
        "power at 5%": pvalue <= 0.05,
        "power at 10%": pvalue <= 0.1,
    }
    if design == "nonlinear":
        conditional = fit.conditional({"x": [0.5]})
        scores["cover conditional band"] = score(conditional, _conditional_truth())["band"]
        low, high = fit.functional("mean").conf_int().loc["d"]
        scores["cover mean"] = low <= _mean_truth() <= high
    return scores


@cache
def _conditional_truth() -> np.ndarray:
    return wuthrich.effect(QUANTILES, 0.5)


@cache
def _mean_truth() -> float:
    return wuthrich.effect((np.arange(4000) + 0.5) / 4000).mean()


def robust_nonlinear(size: int, rng: np.random.Generator) -> Scores:
    """The analytic covariance of the paper's form, and of what is derived from it."""
    model = PlugInIVQR.from_formula(*_sample("nonlinear", size, rng))
    fit = model.fit(QUANTILES, method="rowwise", cov_type="robust", grid=40)
    conditional = score(fit.conditional({"x": [0.5]}), _conditional_truth())
    low, high = fit.functional("mean").conf_int().loc["d"]
    return {
        **score(fit, truth("nonlinear")),
        "cover conditional": conditional["interval"],
        "cover conditional band": conditional["band"],
        "cover mean": low <= _mean_truth() <= high,
    }


def robust_hard(name: str, method: str, noise: int, size: int, rng: np.random.Generator) -> Scores:
    """The analytic covariance on a hard design, with so many ``noise`` controls added.

    Those let the fits at outer thresholds separate, where a sandwich sees too little variance.
    """
    design = _HARD[name]
    columns = {f"noise{k}": rng.standard_normal(size) for k in range(noise)}
    data = design.simulate(size, rng).assign(**columns)
    formula = " + ".join([hard_designs.FORMULA, *columns])
    model = PlugInIVQR.from_formula(formula, data, weights="w" if design.weighted else None)
    cov_type, cov_kwds = ("cluster", {"groups": "g"}) if design.clustered else ("robust", None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit(_FIVE_QUANTILES, method=method, cov_type=cov_type, cov_kwds=cov_kwds)
    for each in caught:
        warnings.warn(each.message, stacklevel=1)
    effects = design.truths(size, _FIVE_QUANTILES)["unconditional"]
    scores = score(fit, effects)
    frame = fit.to_frame()
    covered = (frame["lower"] <= effects) & (effects <= frame["upper"])
    scores["cover at 0.1 and 0.9"] = covered.iloc[[0, -1]].mean()
    if not caught:
        scores["cover without a warning"] = scores["interval"]
    return scores


def specification(size: int, rng: np.random.Generator) -> Scores:
    data = wuthrich.simulate(size, rng)
    scores = {}
    # In the second sample the outcome is U-shaped in the control.
    for name, sample in {"size": data, "power": data.assign(y=data.y + data.x**2)}.items():
        fit = PlugInIVQR.from_formula(wuthrich.FORMULA, sample).fit(grid=25, cov_type="none")
        table = fit.specification_test(19, seed=int(rng.integers(2**31)))
        rejected = (table["pvalue"] <= 0.05).groupby("test").mean()
        scores |= {f"{name} {test}": share for test, share in rejected.items()}
    return scores


def overidentification(size: int, rng: np.random.Generator) -> Scores:
    z = rng.integers(3, size=size)
    error, noise = rng.standard_normal((2, size))
    d = 1.0 * (z - 1 + 0.5 * error + 0.8 * noise > 0)
    y = d * (1 + 0.5 * error) + error
    scores = {}
    # In the second sample the instrument's middle value has an effect of its own.
    for name, outcome in {"size": y, "power": y + 0.3 * (z == 1)}.items():
        options = {"reps": 100, "seed": int(rng.integers(2**31))}
        model = PlugInIVQR.from_formula("y ~ d | z", {"y": outcome, "d": d, "z": z})
        fit = model.fit([0.25, 0.5, 0.75], cov_kwds=options)
        scores[name] = fit.overid_test().pvalue <= 0.05
    return scores


STUDIES = [
    *(
        Study(name, "point estimates", design, 1000, ANALYTIC_REPS, partial(errors, design, linear))
        for design in ("nonlinear", *_TRUTHS)
        for name, linear in (("PlugInIVQR", False), ("IVQR", True))
    ),
    *(
        Study("PlugInIVQR", scheme, design, size, BOOTSTRAP_REPS, partial(bands, design, scheme))
        for design, scheme, size in [
            ("dgp1", "empirical", 500),
            ("dgp1", "empirical", 1000),
            ("nonlinear", "bayesian", 1000),
        ]
    ),
    Study("PlugInIVQR", "robust, rowwise", "nonlinear", 1000, _ROBUST_REPS, robust_nonlinear),
    *(
        Study(
            "PlugInIVQR",
            f"{'cluster' if _HARD[name].clustered else 'robust'}, {method}",
            f"{name}, {noise} noise controls" if noise else name,
            size,
            _ROBUST_REPS,
            partial(robust_hard, name, method, noise),
        )
        for name, method, noise, size in [
            ("normal", "pooled", 0, 1000),
            ("heteroskedastic, skewed, weighted", "auto", 0, 1000),
            ("heavy-tailed, clustered", "auto", 0, 1000),
            ("normal", "auto", 8, 500),
            ("weak", "auto", 0, 500),
        ]
    ),
    Study("PlugInIVQR", "specification test", "nonlinear", 500, BOOTSTRAP_REPS, specification),
    Study("PlugInIVQR", "overid test", "three values", 1000, BOOTSTRAP_REPS, overidentification),
]
