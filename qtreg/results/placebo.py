"""What a placebo found: a table, a verdict and a plot."""

import textwrap
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qtreg._options import strict_keywords
from qtreg._typing import FloatArray
from qtreg.inference.outcomes import Pointwise
from qtreg.results.plotting import plots
from qtreg.results.plotting.line_style import literal
from qtreg.results.plotting.plots import legend_below

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LIMITS = (
    "A placebo tests functional form and behaviour in a sample of this size. It cannot detect an "
    "invalid instrument, a failure of monotonicity or of rank similarity, or a bias that needs a "
    "real effect or real selection, as those from censoring and from weak instruments do."
)
_CURE = (
    "Do not rely on the intervals there. If the bias is large beside the spread, make the controls "
    "or the propensity score more flexible; if the spread exceeds the standard error, cluster, "
    "bootstrap, or use less extreme quantiles."
)
_WIDTH = 78


class Placebo:
    """Estimates of an effect that is known to be zero, on the user's own outcomes and controls.

    Attributes
    ----------
    reps, alpha
        The number of refits, and the level at which each tests for an effect.
    failed_reps : int
        The refits that gave no estimate or no standard error, at one quantile or more.

    See Also
    --------
    Results.placebo : What makes it.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("401k").iloc[::10]
    >>> results = qtreg.LATE.from_formula("nettfa ~ p401k | e401k + inc", data).fit()
    >>> placebo = results.placebo(reps=10, n_jobs=1)
    >>> placebo.reps, placebo.failed_reps
    (10, 0)
    """

    def __init__(
        self,
        title: str,
        terms: Sequence[str],
        points: pd.Index,
        estimates: FloatArray,
        std_errors: FloatArray,
        alpha: float,
        df: float | FloatArray,
    ) -> None:
        self.reps = len(estimates)
        self.alpha = alpha
        self._title = title
        self._terms = list(terms)
        self._points = points
        margins = Pointwise(estimates, std_errors, df).margins(alpha).reshape(self.reps, -1)
        estimates = estimates.reshape(self.reps, -1)
        std_errors = std_errors.reshape(self.reps, -1)
        usable = np.isfinite(estimates) & np.isfinite(std_errors)
        self.failed_reps = int((~usable).any(axis=1).sum())
        self._counts = usable.sum(axis=0)
        rejected = np.abs(estimates) > margins
        # Pandas leaves out the failed refits, and gives NaN where none is left.
        kept, errors, rejections = (
            pd.DataFrame(np.where(usable, values, np.nan))
            for values in (estimates, std_errors, rejected)
        )
        rates = rejections.mean()
        columns = {
            "bias": kept.mean(),
            "spread": kept.std(),
            "std_error": errors.mean(),
            "rejection_rate": rates,
            "simulation_error": (rates * (1 - rates) / self._counts) ** 0.5,
        }
        self._frame = pd.DataFrame(columns).set_axis(self._index())

    @property
    def passed(self) -> bool:
        """Whether no rate exceeds ``2 * alpha`` by over two simulation errors.

        A placebo most of whose refits failed does not pass either.
        """
        return not (self._excessive.any() or self._mostly_failed.any())

    @strict_keywords
    def to_frame(self) -> pd.DataFrame:
        """Return the findings by quantile, and by term if there are several effects.

        Returns
        -------
        DataFrame
            The estimates' mean ``bias`` and their standard deviation ``spread``; the mean reported
            ``std_error``; the ``rejection_rate`` of no effect, and its ``simulation_error``.
        """
        return self._frame.copy()

    @strict_keywords
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the rate of false rejections by quantile, beside the rate that is promised.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes
        """
        from matplotlib.ticker import PercentFormatter

        ax = plots.axes_or_new(ax)
        is_mean = bool(self._points.isna().any())
        points = np.zeros(1) if is_mean else self._points.to_numpy()
        order = np.argsort(points)
        shape = (len(self._terms), len(points))
        rates = self._frame["rejection_rate"].to_numpy().reshape(shape)[:, order]
        margins = 2 * self._frame["simulation_error"].to_numpy().reshape(shape)[:, order]
        for place, term in enumerate(self._terms):
            color, marker = plots.ESTIMATE_STYLES[place % len(plots.ESTIMATE_STYLES)]
            label = literal(f"{term}, with two simulation errors")
            curve = points[order], rates[place], margins[place]
            ax.errorbar(*curve, color=color, marker=marker, ms=4, capsize=3, label=label)
        ax.axhline(self.alpha, color=plots.NEUTRAL, ls=":", label="Promised rate")
        ax.axhline(2 * self.alpha, color=plots.CONTRAST, ls="--", label="Tolerated rate")
        ax.set_ylim(0, min(max(ax.get_ylim()[1] * 1.3, 5 * self.alpha), 1.02))
        ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        if len(points) == 1:
            ax.set_xticks([] if is_mean else points)
        axis = "Quantile" if self._points.name == "q" else self._points.name
        ax.set(xlabel="" if is_mean else literal(str(axis)), ylabel="False rejections of no effect")
        ax.set_title(f"Placebo {'passed' if self.passed else 'failed'}", fontsize="medium")
        legend_below(ax, names=[literal(term) for term in self._terms])
        return ax

    def __repr__(self) -> str:
        paragraphs = [textwrap.fill(text, _WIDTH) for text in (*self._verdict(), _LIMITS)]
        return "\n".join([self._heading, self._shown().to_string(), *paragraphs])

    def _repr_html_(self) -> str:
        paragraphs = "".join(f"<p>{escape(text)}</p>" for text in (*self._verdict(), _LIMITS))
        return f"<p><b>{escape(self._heading)}</b></p>{self._shown().to_html()}{paragraphs}"

    @property
    def _heading(self) -> str:
        return f"Placebo for {self._title}: {self.reps:,} refits with an effect of zero"

    @property
    def _excessive(self) -> np.ndarray:
        excess = self._frame["rejection_rate"] - 2 * self.alpha
        return (excess > 2 * self._frame["simulation_error"]).to_numpy()

    @property
    def _mostly_failed(self) -> np.ndarray:
        return self._counts < self.reps / 2

    def _verdict(self) -> list[str]:
        worst = self._frame["rejection_rate"].max()
        rates = f"up to {worst:.0%} of the refits, where {100 * self.alpha:g}% is promised"
        if self._excessive.any():
            where = self._where(self._excessive)
            lines = [f"FAILED{where}: an effect is found in {rates}. {_CURE}"]
        elif self._mostly_failed.any():
            where = self._where(self._mostly_failed)
            lines = [f"FAILED{where}: most refits gave no estimate. The instruments may be weak."]
        else:
            lines = [f"Passed: an effect is found in {rates}."]
            if worst > 2 * self.alpha:
                lines.append("Only chance may separate that from a failure. Raise reps to be sure.")
        if self.failed_reps:
            lines.append(
                f"{self.failed_reps:,} of {self.reps:,} refits failed, and are left out where they "
                "did."
            )
        return lines

    def _where(self, flags: np.ndarray) -> str:
        flagged = flags.reshape(len(self._terms), -1).any(axis=0)
        if self._points.isna().any():
            return ""
        return f" at {self._points.name} = " + ", ".join(f"{x:g}" for x in self._points[flagged])

    def _shown(self) -> pd.DataFrame:
        rates = ("rejection_rate", "simulation_error")
        return pd.DataFrame(
            {
                name: column.map(("{:.1%}" if name in rates else "{:,.4g}").format)
                for name, column in self._frame.items()
            }
        )

    def _index(self) -> pd.Index:
        if self._points.isna().any():
            return pd.Index(self._terms, name="term")
        if len(self._terms) == 1:
            return self._points
        names = ["term", self._points.name]
        return pd.MultiIndex.from_product([self._terms, self._points], names=names)
