"""Uniform bands and Kolmogorov-Smirnov tests over the quantile process.

With estimates b(q), standard errors s(q) and simulated errors e(q) at the fitted quantiles q, the
band is b(q) +- c s(q), where c is the 1 - alpha quantile of max |e(q)| / s(q). A test compares

    max |b(q)| / s(q)  (Kolmogorov-Smirnov)    or    mean (b(q) / s(q))^2  (Cramér-von Mises)

with the same function of e(q), as in Chernozhukov and Hansen (2006). For a one-sided null, only
values of the wrong sign count.

A process may run over several terms too. With a term for each row of controls x, it is the process
in (q, x) of Wüthrich (2019, theorem 2).
"""

import math

import numpy as np

from qtreg._typing import FloatArray, IntArray
from qtreg.inference.outcomes import HypothesisTest, critical_values
from qtreg.inference.uncertainty import Bootstrapped, Uncertainty

NULLS = {
    "no_effect": "the effect of {} is zero at every quantile",
    "constant": "the effect of {} is the same at every quantile",
    "nonnegative": "the effect of {} is at least zero at every quantile",
    "nonpositive": "the effect of {} is at most zero at every quantile",
    "exogeneity": "{} is exogenous: instrumenting it changes the effect at no quantile",
}
STATISTICS = {"ks": "Kolmogorov-Smirnov test", "cvm": "Cramér-von Mises test"}


def band_critical_value(
    errors: FloatArray, scales: FloatArray, alpha: float, df: float | FloatArray = math.inf
) -> FloatArray:
    """Return the multiple of the standard errors that covers the process, shaped like ``df``."""
    pointwise = critical_values(alpha, df)
    largest = np.abs(_studentise(errors, scales)).max(axis=1)
    # Simulation noise must not make a band narrower than the pointwise intervals.
    return np.maximum(_simulated_critical_value(largest, alpha), pointwise)


def process_test(
    estimates: FloatArray,
    errors: FloatArray,
    scales: FloatArray,
    null: str,
    statistic: str,
    term: str,
) -> HypothesisTest:
    """Compare a studentised process, which is zero under the null, with draws of its error."""
    observed = float(_distance(_studentise(estimates, scales), null, statistic))
    simulated = _distance(_studentise(errors, scales), null, statistic)
    pvalue = (1 + int((simulated >= observed).sum())) / (1 + len(simulated))
    critical = _simulated_critical_value(simulated, 0.05)
    return HypothesisTest(
        STATISTICS[statistic], NULLS[null].format(term), observed, pvalue, critical_value=critical
    )


def _simulated_critical_value(draws: FloatArray, alpha: float) -> float:
    return float(np.quantile(draws, 1 - alpha, method="weibull"))


def _studentise(values: FloatArray, scales: FloatArray) -> FloatArray:
    """Divide by the scales. A quantile with no sampling variation carries no evidence."""
    return values / np.where(scales > 1e-12 * scales.max(), scales, np.inf)


def _distance(process: FloatArray, null: str, statistic: str) -> FloatArray:
    if null == "nonnegative":
        process = np.minimum(process, 0)
    elif null == "nonpositive":
        process = np.maximum(process, 0)
    return np.abs(process).max(axis=-1) if statistic == "ks" else (process**2).mean(axis=-1)


def joint_process(
    uncertainty: Uncertainty, terms: IntArray, columns: IntArray, seed: int
) -> tuple[FloatArray, FloatArray]:
    """Return draws of the errors and their standard errors, ordered by term and then by quantile.

    Each is in units of its own standard error, since terms need not share a unit.
    """
    std_errors = uncertainty.std_errors[np.ix_(terms, columns)].reshape(1, -1)
    units = np.where(std_errors > 0, std_errors, np.inf)
    flat: Uncertainty
    if isinstance(uncertainty, Bootstrapped):
        draws = uncertainty.errors[:, terms][:, :, columns]
        flat = Bootstrapped(draws.reshape(len(draws), 1, -1) / units)
    else:
        scales = units / np.repeat(uncertainty.units[terms], len(columns))
        flat = _Correlated(uncertainty.scaled_covariance(terms, columns) / scales / scales.T)
    flat.cluster_count = uncertainty.cluster_count
    if uncertainty.corrected:
        flat.own_df = uncertainty.df[np.ix_(terms, columns)].reshape(1, -1)
    return flat.process(0, np.arange(units.size), seed)


class _Correlated(Uncertainty):
    """Normal errors of one term, with a given correlation matrix."""

    def __init__(self, correlations: FloatArray) -> None:
        self._correlations = correlations
        self.std_errors = np.ones((1, len(correlations)))

    def scaled_covariance(self, terms: IntArray, columns: IntArray) -> FloatArray:
        return self._correlations[np.ix_(columns, columns)]
