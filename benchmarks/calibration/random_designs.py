"""Whole designs drawn at random from the traits of ordinary studies, each with a known effect.

A row's noise is F^-1(Phi(u)), where u is standard normal and shares parts with the row's cluster.
The outcome is

    y = controls + effects + noise + d (shift + spread noise).

Compliers are a random share of the rows, and the others take the treatment when their noise is
high. So the treatment is endogenous, and yet the assumptions of every estimator hold.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import qtreg
from qtreg._typing import FloatArray, IntArray

ESTIMATORS = {
    "QuantReg": 0.26,
    "IVQR": 0.22,
    "LocalQTE": 0.15,
    "LATE": 0.11,
    "ComplierQuantReg": 0.10,
    "LocationScaleQR": 0.12,
    "PlugInIVQR": 0.04,
}
# These take fe() and a continuous treatment. The others need a binary treatment and instrument.
LINEAR = ("QuantReg", "IVQR", "LocationScaleQR")
UNCONDITIONAL = ("LocalQTE", "PlugInIVQR")
NOISES = {"normal": 0.3, "skewed": 0.25, "heavy": 0.25, "heaped": 0.13, "rounded": 0.07}
_SLOPES = np.array([0.5, 0.3, 0.5, -0.3, 0.2])
_EFFECT_SIZE = 0.7
_POPULATION = 10**6
# More dummies than this make a fit slow, and a user would absorb them.
_MOST_DUMMIES = 60


@dataclass(frozen=True)
class RandomDesign:
    """The traits of one study.

    Attributes
    ----------
    assignment
        The instrument is given by ``"row"``, by ``"cluster"``, to a fixed number of rows in each
        ``"stratum"``, to one of each ``"pair"`` of clusters, or by ``"switching"`` in a panel.
    groups
        The number of clusters, strata or units of the panel.
    share
        Of the rows, clusters or units that are offered the treatment.
    uneven, weights
        The standard deviations of the logs of the clusters' sizes and of the weights.
    correlation
        The share of the variance of u that a cluster has in common.
    effects
        How the groups' effects are written: ``"fe"``, ``"C"``, or ``""`` if there are none.
    clusters
        The columns by which the errors are clustered.
    compliers
        Their share, or one if the estimator takes no instrument.
    confounded
        Whether the chance of an offer depends on the first control.
    widening
        How fast the noise's scale grows with the skewed control.
    """

    estimator: str
    q: float
    rows: int
    assignment: str
    groups: int
    share: float
    uneven: float
    weights: float
    noise: str
    correlation: float
    effects: str
    clusters: tuple[str, ...]
    controls: int
    compliers: float
    continuous: bool
    confounded: bool
    shift: float
    spread: float
    widening: float = 0.0

    def __str__(self) -> str:
        traits = ((each.name, getattr(self, each.name)) for each in fields(self))
        return " ".join(f"{name}={value}" for name, value in traits if value)

    @property
    def formula(self) -> str:
        """The model, in which the treatment is ``d``."""
        terms = [f"x{j}" for j in range(self.controls)]
        if self.effects:
            factors = ("stratum", "period") if self.assignment == "switching" else ("stratum",)
            terms += [f"{self.effects}({name})" for name in factors]
        if self.compliers == 1:
            return " + ".join(["y ~ d", *terms])
        return f"y ~ d | z | {' + '.join(terms)}" if terms else "y ~ d | z"

    @cached_property
    def truth(self) -> float:
        """The effect that the estimator aims at."""
        if not self.spread:
            return self.shift
        noise = self._noise(special.ndtri((np.arange(_POPULATION) + 0.5) / _POPULATION))
        if self.estimator == "LATE":
            return self.shift + self.spread * float(noise.mean())
        others: FloatArray = np.zeros(_POPULATION)
        if self.estimator in UNCONDITIONAL:
            rng = np.random.default_rng(0)
            others = self._controls(_POPULATION, rng) @ _SLOPES[: self.controls]
            others += _EFFECT_SIZE * bool(self.effects) * rng.standard_normal(_POPULATION)
        treated = np.quantile(others + (1 + self.spread) * noise, self.q)
        return self.shift + float(treated - np.quantile(others + noise, self.q))

    def simulate(self, rng: np.random.Generator) -> pd.DataFrame:
        """Draw one sample."""
        group = self._groups(rng)
        size = len(group)
        place = np.arange(size) - np.searchsorted(group, group)
        period = place % self._periods
        stratum = group // 2 if self.assignment == "pair" else group
        controls = self._controls(size, rng)
        z = self._offers(group, place, controls, rng)
        u = self._latent(group, period, rng)
        d = self._treatment(z, u, rng)

        noise = self._noise(u)
        if self.widening:
            noise = noise * (1 + self.widening * controls[:, 1]) / (1 + self.widening)
        y = controls @ _SLOPES[: self.controls] + noise + d * (self.shift + self.spread * noise)
        if self.effects:
            y += _EFFECT_SIZE * rng.standard_normal(self.groups)[stratum]
        if self.assignment == "switching":
            y += 0.1 * period
        if self.noise == "heaped":
            y = np.where(rng.random(size) < 0.4, y.round(), y)
        elif self.noise == "rounded":
            y = (4 * y).round() / 4

        # A panel's weights are those of its units, as populations are.
        weights = np.exp(self.weights * rng.standard_normal(size))
        if self.assignment == "switching":
            weights = weights[group]
        columns = {"y": y, "d": d, "z": z, "w": weights}
        labels = {"group": group, "stratum": stratum, "period": period}
        return pd.DataFrame(columns | labels | {f"x{j}": x for j, x in enumerate(controls.T)})

    def fit(self, data: pd.DataFrame, **cov_kwds: Any) -> Any:
        """Fit a sample with the analytic covariance that its design calls for."""
        estimator = getattr(qtreg, self.estimator)
        model = estimator.from_formula(self.formula, data, weights="w" if self.weights else None)
        if self.clusters:
            cov_kwds["groups"] = list(self.clusters) if len(self.clusters) > 1 else self.clusters[0]
        quantile = () if self.estimator == "LATE" else (self.q,)
        cov_type = "cluster" if self.clusters else "robust"
        return model.fit(*quantile, cov_type=cov_type, cov_kwds=cov_kwds, n_jobs=1)

    @property
    def _periods(self) -> int:
        if self.assignment == "switching":
            return min(self.rows // self.groups, 12)
        return 25

    def _groups(self, rng: np.random.Generator) -> IntArray:
        sizes = np.exp(self.uneven * rng.standard_normal(self.groups))
        sizes *= self.rows / sizes.sum()
        step = self._periods if self.assignment == "switching" else 1
        counts = step * np.maximum((sizes / step).round(), 1).astype(int)
        return np.repeat(np.arange(self.groups), np.maximum(counts, 2))

    def _controls(self, size: int, rng: np.random.Generator) -> FloatArray:
        """Return normal columns, of which the second is made skewed and the third a dummy."""
        x = rng.standard_normal((size, len(_SLOPES)))
        x[:, 1] = np.exp(0.7 * x[:, 1])
        x[:, 2] = x[:, 2] > 0.5
        return x[:, : self.controls]

    def _offers(
        self, group: IntArray, place: IntArray, controls: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        size = len(group)
        if self.assignment == "row":
            index = 0.6 * controls[:, 0] if self.confounded else 0.0
            if self.continuous:
                return index + rng.standard_normal(size)
            return 1.0 * (rng.random(size) < special.expit(special.logit(self.share) + index))
        if self.assignment == "stratum":
            # The rows of a stratum are exchangeable, so its first ones are a random choice.
            return 1.0 * (place < np.maximum((self.share * np.bincount(group)).round(), 1)[group])
        if self.assignment == "pair":
            return 1.0 * (group % 2)
        offered = rng.permutation(self.groups) < max(round(self.share * self.groups), 2)
        doses = offered * (rng.lognormal(0, 0.5, self.groups) if self.continuous else 1.0)
        if self.assignment == "cluster":
            return doses[group]
        starts = rng.integers(1, self._periods, self.groups)
        return doses[group] * (place % self._periods >= starts[group])

    def _latent(self, group: IntArray, period: IntArray, rng: np.random.Generator) -> FloatArray:
        """Return u. In a panel, the part that a unit has in common drifts from period to period."""
        shocks = rng.standard_normal((self._periods, self.groups))
        memory = 0.7 if self.assignment == "switching" else 1.0
        for t in range(1, self._periods):
            shocks[t] = memory * shocks[t - 1] + np.sqrt(1 - memory**2) * shocks[t]
        common = shocks[period, group]
        if len(self.clusters) > 1:
            common = (common + rng.standard_normal(self._periods)[period]) / np.sqrt(2)
        own = rng.standard_normal(len(group))
        return np.sqrt(self.correlation) * common + np.sqrt(1 - self.correlation) * own

    def _treatment(self, z: FloatArray, u: FloatArray, rng: np.random.Generator) -> FloatArray:
        if self.compliers == 1:
            return z
        taste = 0.5 * u + np.sqrt(0.75) * rng.standard_normal(len(u))
        if self.continuous:
            return z + (1 - self.compliers) * taste
        return np.where(rng.random(len(u)) < self.compliers, z, taste > 0.3)

    def _noise(self, u: FloatArray) -> FloatArray:
        if self.noise == "skewed":
            return 1.3 * (np.exp(0.7 * u) - 1)
        if self.noise == "heavy":
            # Tukey's h distribution, whose tails are like Student's with four degrees of freedom.
            return u * np.exp(0.1 * u**2)
        return u


def draw_design(rng: np.random.Generator) -> RandomDesign:
    """Draw the traits, each independently unless the estimator or the assignment rules it out."""

    def pick(*values: Any) -> Any:
        return values[rng.integers(len(values))]

    def by_chance(chances: dict[str, float]) -> str:
        return str(rng.choice(list(chances), p=list(chances.values())))

    estimator = by_chance(ESTIMATORS)
    is_linear = estimator in LINEAR
    assignments = ["row", "row", "cluster", "cluster", "stratum", "pair"]
    assignment = pick(*assignments, *["switching"] * (2 * is_linear))
    if estimator == "PlugInIVQR":
        assignment = pick("row", "cluster")
    rows = pick(300, 600, 1000, 2000)
    groups = min(pick(12, 20, 30, 50, 100, 200), rows // 6 * 2)
    share = pick(0.1, 0.2, 0.35, 0.5, 0.5)
    uneven = pick(0.0, 0.5, 1.0)
    clusters: tuple[str, ...] = ("group",)
    has_effects = assignment != "cluster"
    if assignment == "row":
        clusters = pick((), (), (), ("group",), ("group",), ("group", "period"))
        has_effects = is_linear and rng.random() < 0.3
    elif assignment == "stratum":
        groups = rows // pick(2, 4, 6, 10, 30)
        clusters, uneven = pick((), (), ("group",)), 0.0
    elif assignment == "pair":
        clusters = pick(("group",), ("group",), ("stratum",))

    instrumented = estimator != "QuantReg"
    if estimator == "LocationScaleQR":
        instrumented = not has_effects and rng.random() < 0.4
    effects = (pick("fe", "fe", "C") if is_linear else "C") if has_effects else ""
    if effects == "C" and groups > _MOST_DUMMIES:
        rows, groups = max(rows * _MOST_DUMMIES // groups, 4 * _MOST_DUMMIES), _MOST_DUMMIES

    # Rounding makes the model inexact, so that only no effect under a fair lottery stays known.
    noise = by_chance(NOISES)
    is_exact = noise not in ("heaped", "rounded")
    controls = pick(0, 1, 2, 3, 5)
    continuous = is_linear and assignment not in ("stratum", "pair") and rng.random() < 0.3
    # An effect that varies with the rank has a known bias where each fixed effect has few rows.
    may_vary = is_exact and not continuous and (not effects or rows >= 30 * groups)
    is_dependent = bool(clusters) and assignment != "stratum"
    design = RandomDesign(
        estimator=estimator,
        q=0.5 if estimator == "LATE" else pick(0.1, 0.25, 0.5, 0.5, 0.75, 0.9),
        rows=rows,
        assignment=assignment,
        groups=groups,
        share=share,
        uneven=uneven,
        weights=pick(0.0, 0.0, 0.0, 0.5, 1.0),
        noise=noise,
        correlation=pick(0.05, 0.2, 0.4) * is_dependent,
        effects=effects,
        clusters=clusters,
        controls=controls,
        compliers=pick(0.5, 0.7, 0.85) if instrumented else 1.0,
        continuous=continuous,
        confounded=is_exact and assignment == "row" and controls > 0 and rng.random() < 0.5,
        shift=pick(0.0, 1.0) * is_exact,
        spread=pick(0.0, 0.0, 0.5, 1.0) * may_vary,
    )
    may_widen = is_exact and controls > 1 and not design.spread
    return replace(design, widening=pick(0.0, 1.0, 4.0) * may_widen)
