"""Who the compliers are, and how well the two instrument groups overlap."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qtreg._options import strict_keywords
from qtreg._typing import FloatArray
from qtreg.models.shared.compliers.sample import Compliers, Shares
from qtreg.results.plotting import plots
from qtreg.results.plotting.line_style import literal
from qtreg.results.plotting.plots import legend_below
from qtreg.results.point import Results
from qtreg.results.record import Record
from qtreg.results.storage.extras import require_shape
from qtreg.smoothers.base import varying_columns

_SCORE_BINS = 40
if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class ComplierExtras:
    """What ``ComplierResults`` show without the data.

    Attributes
    ----------
    characteristics, type_means
        The controls that vary, and their ``type_means``.
    score_edges, score_shares
        Histograms of the propensity score, with the instrument off and on.
    score_bounds
        The trimming bounds, if they dropped any row.
    shares
        Those of compliers, always-takers and never-takers.
    """

    characteristics: list[str]
    type_means: FloatArray
    score_edges: FloatArray
    score_shares: FloatArray
    score_bounds: list[float]
    shares: list[float]


def type_means(sample: Compliers, matrix: FloatArray) -> FloatArray:
    """Return the columns' means among all rows, compliers, always-takers and never-takers.

    Always-takers show themselves where the instrument is off, never-takers where it is on, and
    compliers are the rest. A type that is absent has NaN. For a ``treated`` sample all these are
    rows with the instrument on, whose compliers are the treated ones.
    """
    first = sample.first
    d = sample.d
    weights = first.weights * first.p if sample.treated else first.weights
    off = weights * (1 - first.z) / (1 - first.p)
    on = weights * first.z / first.p
    everyone = weights / weights.sum()
    always = off * d / off.sum()
    never = on * (1 - d) / on.sum()
    types = np.array([everyone, everyone - always - never, always, never])
    shares = types.sum(axis=1)
    return (types @ matrix).T / np.where(shares > 0, shares, np.nan)


def complier_extras(sample: Compliers) -> ComplierExtras:
    """Describe the compliers and the propensity score."""
    design = sample.design
    first = sample.first
    varying = varying_columns(design.controls)
    names = design.roles.controls
    scores = first.fitted.round(12)
    edges = np.linspace(min(scores.min(), 0), max(scores.max(), 1), _SCORE_BINS + 1)
    counts = [np.histogram(scores, edges, weights=first.arm_weights(z))[0] for z in (0, 1)]
    return ComplierExtras(
        characteristics=[names[place] for place in varying],
        type_means=type_means(sample, design.controls)[varying],
        score_edges=edges,
        score_shares=np.array([each / each.sum() for each in counts]),
        score_bounds=[] if first.keep.all() else [first.trim.low, first.trim.high],
        shares=list(sample.shares),
    )


class ComplierResults(Results):
    """Results with diagnostics of the compliers and of the propensity score."""

    # Any estimate that has its ``Compliers`` as ``sample``.
    _record: Record[Any, ComplierExtras]

    @property
    def shares(self) -> pd.Series:
        """The shares of ``compliers``, ``always_takers`` and ``never_takers``."""
        return pd.Series(self._record.extras.shares, list(Shares._fields), name="share")

    @strict_keywords
    def complier_means(self, terms: str | None = None) -> pd.DataFrame:
        """Return the compliers' mean characteristics, beside those of the other types.

        Parameters
        ----------
        terms : str, optional
            Characteristics that the treatment cannot affect, such as ``"age + C(region)"``. By
            default the controls.

        Returns
        -------
        DataFrame
            Columns ``all``, ``compliers``, ``always_takers`` and ``never_takers``, over the rows
            not trimmed. A type that is absent has NaN.

        See Also
        --------
        shares : How common each type is.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.LATE.from_formula("nettfa ~ p401k | e401k + bs(inc, df=4)", data)
        >>> results = model.fit()
        >>> results.complier_means("age").loc["age", ["all", "compliers"]].round().to_dict()
        {'all': 41.0, 'compliers': 41.0}
        """
        names = self._record.extras.characteristics
        means = self._record.extras.type_means
        if terms is not None:
            sample = self._record.need_data("A mean of other terms").estimate.sample
            matrix, labels = sample.design.further_terms(terms, "terms")
            varying = varying_columns(matrix)
            names = [labels[j] for j in varying]
            means = type_means(sample, matrix)[varying]
        return pd.DataFrame(means, list(names), ["all", *Shares._fields], copy=True)

    @strict_keywords
    def plot_propensity(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the distribution of the propensity score at each value of the instrument.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes

        See Also
        --------
        complier_means : Who the compliers are, among the rows not trimmed.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.LATE.from_formula("nettfa ~ p401k | e401k + bs(inc, df=4)", data)
        >>> ax = model.fit().plot_propensity()
        >>> ax.get_xlabel()
        'Propensity score: P(e401k on | controls)'
        """
        extras = self._record.extras
        ax = plots.axes_or_new(ax)
        name = literal(self._record.description.instruments[0])
        edges = extras.score_edges
        styles = ("off", plots.CONTRAST, "--"), ("on", plots.MAIN, "-")
        for shares, (value, color, style) in zip(extras.score_shares, styles, strict=True):
            ax.stairs(shares, edges, color=color, alpha=0.2, fill=True)
            ax.stairs(
                shares, edges, color=color, ls=style, lw=1.5, label=f"Rows with {name} {value}"
            )
        for bound, label in zip(extras.score_bounds, ("Trimming bounds", None), strict=False):
            ax.axvline(bound, color=plots.NEUTRAL, ls=":", label=label)
        ax.set(xlabel=f"Propensity score: P({name} on | controls)", ylabel="Share of the group")
        legend_below(ax)
        return ax

    def _check_extras(self) -> None:
        super()._check_extras()
        extras = self._record.extras
        require_shape("shares", extras.shares, 3)
        require_shape("type_means", extras.type_means, len(extras.characteristics), 4)
        require_shape("score_edges", extras.score_edges, len(extras.score_edges))
        require_shape("score_shares", extras.score_shares, 2, len(extras.score_edges) - 1)
        require_shape("score_bounds", extras.score_bounds, 2 * bool(extras.score_bounds))
