"""Effects on the treated, truncated weights, several instruments, percentages and joint bands."""

import warnings
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, ndtr, ndtri

from benchmarks.calibration.study import Scores, Study, score
from benchmarks.designs import frolich_melly, wuthrich
from qtreg import IVQR, LocalQTE, PlugInIVQR, QtregWarning
from qtreg.models.local_qte.estimate import METHODS

QUANTILES = np.array([0.25, 0.5, 0.75])
PEOPLE = pd.DataFrame({"x": [-0.5, 0.0, 0.5]})


def selective(size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw a sample in which the rows that are offered the treatment gain more from it."""
    x, noise = rng.standard_normal((2, size))
    z = rng.random(size) < expit(0.8 * x - 0.5)
    kind = rng.choice(3, size, p=[0.2, 0.65, 0.15])
    d = kind + z >= 2
    y = 0.5 * x + d * (1 + x) + noise + 0.6 * (kind - 1)
    return pd.DataFrame({"y": y, "d": d, "z": z, "x": x}, dtype=float)


@cache
def treated_effect() -> np.ndarray:
    """Return the treated compliers' true effects in ``selective``."""
    x, masses = np.polynomial.hermite_e.hermegauss(60)
    shares = masses * expit(0.8 * x - 0.5)

    def excess(y: float, d: int, q: float) -> float:
        return np.average(ndtr(y - 0.5 * x - d * (1 + x)), weights=shares) - q

    quantiles = [[brentq(excess, -20, 20, (d, q)) for q in QUANTILES] for d in (0, 1)]
    return np.diff(quantiles, axis=0)[0]


def two_offers(size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw two instruments, of which the second lowers take-up.

    The effect is 2 (1 - v) for a resistance v, and those with v from 0.1 to 0.8 comply with the
    extreme pair. Their two outcomes are the same normal law, shifted by that effect.
    """
    x, noise = rng.standard_normal((2, size))
    z1, z2 = rng.random((2, size)) < expit([0.5 * x, -0.3 * x])
    resistance = rng.random(size)
    d = resistance < 0.4 + 0.4 * z1 - 0.3 * z2
    y = 0.5 * x + noise + d * 2 * (1 - resistance)
    return pd.DataFrame({"y": y, "d": d, "z1": z1, "z2": z2, "x": x}, dtype=float)


@cache
def pair_effect() -> np.ndarray:
    """Return the true effects in ``two_offers``, for the compliers of the extreme pair."""
    gains = 2 * (0.9 - 0.7 * (np.arange(1000) + 0.5) / 1000)
    scale = np.sqrt(1.25)
    treated = [
        brentq(lambda y, q=q: ndtr((y - gains) / scale).mean() - q, -9, 9) for q in QUANTILES
    ]
    return treated - scale * ndtri(QUANTILES)


def earnings(size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw a linear IV model with the quantiles 6 + x + e + d (1 + 0.3 e + 0.5 x), e normal."""
    x = rng.uniform(-1, 1, size)
    z = rng.random(size) < 0.5
    noise, taste = rng.standard_normal((2, size))
    d = 2 * z + 0.5 * noise + taste > 1
    y = 6 + x + noise + d * (1 + 0.3 * noise + 0.5 * x)
    return pd.DataFrame({"y": y, "d": d, "z": z, "x": x}, dtype=float)


def percentage_truth() -> np.ndarray:
    """Return the true percentages in ``earnings``, as ``PEOPLE`` by quantiles."""
    x = PEOPLE.to_numpy()
    noise = ndtri(QUANTILES)
    return 100 * (1 + 0.3 * noise + 0.5 * x) / (6 + x + noise)


def joint_scores(results: Any, truth: np.ndarray) -> Scores:
    """Score all terms together, under one band."""
    frame = results.to_frame()
    band = results.conf_band("all")
    truth = truth.ravel()
    return {
        "bias": float(np.mean(frame["estimate"] - truth)),
        "interval": float(np.mean((frame["lower"] <= truth) & (truth <= frame["upper"]))),
        "band": float(np.all((band["lower"] <= truth) & (truth <= band["upper"]))),
    }


def on_the_treated(size: int, rng: np.random.Generator, **options: Any) -> Scores:
    model = LocalQTE.from_formula("y ~ d | z | x", selective(size, rng))
    return score(model.fit(QUANTILES, estimand="treated", **options), treated_effect())


@cache
def complier_effect() -> np.ndarray:
    return frolich_melly.effect(QUANTILES)


def truncated(size: int, rng: np.random.Generator, cap: float) -> Scores:
    data = frolich_melly.simulate(size, rng, confounding=2.0)
    model = LocalQTE.from_formula(frolich_melly.FORMULA, data)
    return score(model.fit(QUANTILES, propensity="logit", truncate=cap), complier_effect())


def extreme_pair(size: int, rng: np.random.Generator) -> Scores:
    model = LocalQTE.from_formula("y ~ d | z1 + z2 | x", two_offers(size, rng))
    with warnings.catch_warnings():
        # Every fit says which pair it chose.
        warnings.filterwarnings("ignore", "The instruments .* joint values", QtregWarning)
        return score(model.fit(QUANTILES), pair_effect())


def percentages(size: int, rng: np.random.Generator) -> Scores:
    results = IVQR.from_formula("y ~ d + d:x | z + z:x | x", earnings(size, rng)).fit(QUANTILES)
    return joint_scores(results.percentage_effect(PEOPLE), percentage_truth())


@cache
def conditional_effects() -> np.ndarray:
    return np.array([wuthrich.effect(QUANTILES, x) for x in PEOPLE["x"]])


def over_controls(size: int, rng: np.random.Generator) -> Scores:
    model = PlugInIVQR.from_formula(wuthrich.FORMULA, wuthrich.simulate(size, rng))
    results = model.fit(QUANTILES, cov_type="robust").conditional(PEOPLE)
    return joint_scores(results, conditional_effects())


def share_above(untreated: Any, treated: Any, at: np.ndarray) -> np.ndarray:
    """Return the share of treated outcomes above each quantile of the untreated ones."""
    return 1 - treated.cdf(untreated.quantile(at))


def of_both(size: int, rng: np.random.Generator) -> Scores:
    model = LocalQTE.from_formula("y ~ d | z | x", selective(size, rng))
    results = model.fit(cov_type="bootstrap", cov_kwds={"n_jobs": 1})
    # Among compliers, y0 is N(0, 1.25) and y1 is N(1, 3.25).
    truth = 1 - ndtr((np.sqrt(1.25) * ndtri(QUANTILES) - 1) / np.sqrt(3.25))
    return score(results.functional(share_above, QUANTILES, both=True), truth)


_LOCAL = partial(Study, "LocalQTE")
STUDIES = [
    *(
        _LOCAL(f"treated, {method}", "selective", 2000, 400, partial(on_the_treated, method=method))
        for method in METHODS
    ),
    *(
        _LOCAL(f"truncate={cap}", "poor overlap", 2000, 400, partial(truncated, cap=cap))
        for cap in (10, 15, 25, 100)
    ),
    _LOCAL("extreme pair", "two offers", 4000, 400, extreme_pair),
    _LOCAL("functional of both", "selective", 2000, 200, of_both),
    Study("IVQR", "percentage, 3 rows", "earnings", 2000, 400, percentages),
    Study("PlugInIVQR", "band over 3 rows", "two-sided", 2000, 200, over_controls),
]
