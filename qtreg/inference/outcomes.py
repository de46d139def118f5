"""Critical values and p-values, and what tests return."""

import math
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, fdtrc, ndtr, ndtri, stdtr, stdtrit

from qtreg._options import check_alpha
from qtreg._typing import FloatArray

# From so many degrees of freedom on, a 95% interval is within about 1% of the normal law's.
MANY_DF = 100


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    name : str
        The kind of test.
    null : str
        The null hypothesis, in words.
    statistic, pvalue : float
        A simulated p-value is never below one over the number of draws plus one.
    df : int or None
        The degrees of freedom, if the statistic is chi-squared.
    critical_value : float or None
        The 5% critical value, if it was simulated.
    df_denom : float or None
        The second degrees of freedom, if the statistic is referred to a small-sample law. For one
        restriction that law is the square of Student's.
    """

    name: str
    null: str
    statistic: float
    pvalue: float
    df: int | None = None
    critical_value: float | None = None
    df_denom: float | None = None

    def _distribution(self) -> str:
        if self.df_denom is None:
            return f"chi2({self.df})"
        return f"Hotelling T2({self.df}, {format_df(self.df_denom)})"

    def _lines(self) -> list[tuple[str, str]]:
        lines = [("Null", self.null), ("Statistic", f"{self.statistic:.4f}")]
        if self.df is not None:
            lines.append(("Distribution", self._distribution()))
        if self.critical_value is not None:
            lines.append(("5% critical value", f"{self.critical_value:.4f}"))
        return [*lines, ("P-value", f"{self.pvalue:.4f}" if self.pvalue >= 1e-4 else "< 0.0001")]

    def __repr__(self) -> str:
        width = max(len(label) for label, _ in self._lines()) + 2
        return "\n".join([self.name, *(f"{k + ':':<{width}}{v}" for k, v in self._lines())])

    def _repr_html_(self) -> str:
        style = 'style="text-align: left; padding: 0.15em 0.6em"'
        rows = "".join(
            f"<tr><th {style}>{escape(label)}</th><td {style}>{escape(value)}</td></tr>"
            for label, value in self._lines()
        )
        return f"<table><caption>{escape(self.name)}</caption>{rows}</table>"


@dataclass(frozen=True, repr=False)
class FTest(HypothesisTest):
    """A Wald test in its F form, whose law has ``df_num`` and ``df_denom`` degrees of freedom."""

    @property
    def fvalue(self) -> float:
        """The statistic, under the name that statsmodels gives it."""
        return self.statistic

    @property
    def df_num(self) -> int | None:
        """The number of restrictions."""
        return self.df

    def _distribution(self) -> str:
        return f"F({self.df}, {format_df(self.df_denom or math.inf)})"


@dataclass(frozen=True)
class FirstStageTable:
    """The columns of ``first_stage``, with one entry for each endogenous term."""

    f_statistic: list[float]
    p_value: list[float]
    df: list[int]
    partial_r2: list[float]
    conditional_f: list[float]


@dataclass(frozen=True, eq=False)
class Pointwise:
    """Estimates with the law of each one's t statistic: the source of all intervals and p-values.

    Attributes
    ----------
    df
        The degrees of freedom of Student's law, infinite for the normal: one number for all the
        estimates, or an array shaped like them.
    null
        What the tests take each estimand to be.
    """

    estimates: FloatArray
    std_errors: FloatArray
    df: float | FloatArray
    null: float | FloatArray = 0.0

    def __getitem__(self, places: Any) -> "Pointwise":
        df, null = (np.asarray(v)[places] if np.ndim(v) else v for v in (self.df, self.null))
        return Pointwise(self.estimates[places], self.std_errors[places], df, null)

    @property
    def symbol(self) -> str:
        """The letter that heads the statistics in a table."""
        return law_symbol(self.df)

    @property
    def statistics(self) -> FloatArray:
        """The t statistics, NaN where a standard error is zero."""
        return (self.estimates - self.null) / np.where(self.std_errors > 0, self.std_errors, np.nan)

    @property
    def pvalues(self) -> FloatArray:
        """The two-sided p-values."""
        return two_sided_pvalues(self.statistics, self.df)

    def margins(self, alpha: float) -> FloatArray:
        """Return half the length of each confidence interval."""
        return critical_values(alpha, self.df) * self.std_errors

    def limits(self, alpha: float) -> dict[str, FloatArray]:
        """Return the ``lower`` and the ``upper`` confidence limits, each as one column."""
        margins = self.margins(alpha)
        return {
            "lower": (self.estimates - margins).ravel(),
            "upper": (self.estimates + margins).ravel(),
        }

    def columns(self, alpha: float) -> dict[str, FloatArray]:
        """Return the columns of a table with one row for each estimate."""
        return {
            "estimate": self.estimates.ravel(),
            "std_error": self.std_errors.ravel(),
            "statistic": self.statistics.ravel(),
            "p_value": self.pvalues.ravel(),
            **self.limits(alpha),
        }


def law_symbol(df: ArrayLike) -> str:
    """Return t if any of the degrees of freedom are few, and z if the law is all but normal."""
    return "t" if np.any(np.asarray(df) < MANY_DF) else "z"


def format_df(df: float) -> str:
    """Write degrees of freedom, with one decimal if they are few and fractional."""
    return f"{df:.1f}".removesuffix(".0") if df < MANY_DF else f"{df:.0f}"


def critical_values(alpha: float, df: float | FloatArray) -> FloatArray:
    """Return two-sided critical values of Student's law, or where ``df`` is infinite the normal."""
    tail = check_alpha(alpha) / 2
    return -np.where(np.isinf(df), ndtri(tail), stdtrit(df, tail))


def critical_value(alpha: float, df: float = math.inf) -> float:
    """Return the critical value of one statistic, by default a normal one."""
    return float(critical_values(alpha, df))


def two_sided_pvalues(statistics: FloatArray, df: float | FloatArray = math.inf) -> FloatArray:
    """Return p-values from Student's law, or where ``df`` is infinite from the normal."""
    below = -np.abs(statistics)
    return 2 * np.where(np.isinf(df), ndtr(below), stdtr(df, below))


def wald_outcome(name: str, null: str, statistic: float, count: int, df: float) -> HypothesisTest:
    """Refer the Wald statistic of ``count`` restrictions to chi-squared, or to Hotelling's law.

    With G = df + 1 clusters and r restrictions, W (G - r) / (r (G - 1)) is F(r, G - r).
    """
    if math.isinf(df):
        return HypothesisTest(name, null, statistic, float(chdtrc(count, statistic)), count)
    left = df + 1 - count
    pvalue = float(fdtrc(count, left, statistic * left / (count * df)))
    return HypothesisTest(name, null, statistic, pvalue, count, df_denom=int(df))


@dataclass(frozen=True, repr=False)
class ScaledWaldTest(HypothesisTest):
    """A Wald test whose statistic, over ``_scale``, is F(``df``, ``df_denom``)."""

    _scale: float = 1.0

    def _distribution(self) -> str:
        law = f"F({self.df}, {format_df(self.df_denom or math.inf)})"
        return law if self._scale == 1 else f"{self._scale:.4g} x {law}"


def corrected_wald_outcome(
    name: str, null: str, statistic: float, count: int, df: float, clusters: int
) -> HypothesisTest:
    """Refer the Wald statistic of ``count`` restrictions with ``df`` effective degrees of freedom.

    With r restrictions and G clusters, let k = (G - r) / (G - 1), or one without clusters. Then
    k W / r is taken as F(r, k df). That is Student's law for one restriction, and Hotelling's if
    df = G - 1. Unlike Hotelling's law with df for G - 1, it exists for any r below G, and keeps its
    power where the df are few because each restriction rests on a small group of its own.
    """
    if math.isinf(df):
        return wald_outcome(name, null, statistic, count, df)
    left = (clusters - count) / (clusters - 1) if clusters else 1.0
    pvalue = float(fdtrc(count, left * df, left * statistic / count))
    return ScaledWaldTest(name, null, statistic, pvalue, count, None, left * df, count / left)


def f_outcome(wald: HypothesisTest, df_denom: float) -> FTest:
    """Refer W / r to F(r, ``df_denom``). A test with a small-sample law takes its own F form."""
    count = wald.df or 1
    statistic = wald.statistic / count
    if isinstance(wald, ScaledWaldTest) and wald.df_denom is not None:
        statistic, df_denom = wald.statistic / wald._scale, wald.df_denom
    elif wald.df_denom is not None:
        df_denom = wald.df_denom + 1 - count
        statistic *= df_denom / wald.df_denom
    pvalue = float(fdtrc(count, df_denom, statistic))
    return FTest("F test", wald.null, statistic, pvalue, count, df_denom=df_denom)
