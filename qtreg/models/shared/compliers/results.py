"""Who the compliers are, and how well the two instrument groups overlap."""

from abc import abstractmethod
from typing import TYPE_CHECKING

import pandas as pd

from qtreg._options import strict_keywords
from qtreg.data.design import Design
from qtreg.inference.estimate import Estimate
from qtreg.models.shared.compliers.extras import ComplierExtras, type_means
from qtreg.models.shared.compliers.shares import Shares
from qtreg.results.plotting import plots
from qtreg.results.plotting.line_style import literal
from qtreg.results.plotting.plots import legend_below
from qtreg.results.point import Results
from qtreg.results.record import Record
from qtreg.results.storage.extras import require_shape
from qtreg.smoothers.base import varying_columns
from qtreg.smoothers.first_step import FirstStep

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ComplierResults(Results):
    """Results with diagnostics of the compliers and of the propensity score."""

    _record: Record[Estimate, ComplierExtras]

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
        """
        names = self._record.extras.characteristics
        means = self._record.extras.type_means
        if terms is not None:
            design, first = self._first_step("A mean of other terms")
            matrix, labels = design.further_terms(terms, "terms")
            varying = varying_columns(matrix)
            names = [labels[j] for j in varying]
            means = type_means(design, first, matrix, self._among_treated)[varying]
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

    @property
    def _among_treated(self) -> bool:
        """Whether the means describe the rows with the instrument on. It needs the data."""
        return False

    def _check_extras(self) -> None:
        super()._check_extras()
        extras = self._record.extras
        require_shape("shares", extras.shares, 3)
        require_shape("type_means", extras.type_means, len(extras.characteristics), 4)
        require_shape("score_edges", extras.score_edges, len(extras.score_edges))
        require_shape("score_shares", extras.score_shares, 2, len(extras.score_edges) - 1)
        require_shape("score_bounds", extras.score_bounds, 2 * bool(extras.score_bounds))

    @abstractmethod
    def _first_step(self, what: str) -> tuple[Design, FirstStep]:
        """Return the design and the propensity score of the fit, which ``what`` needs."""
