"""The summaries and plots of results that have point estimates."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from qtreg._options import check_choice, strict_keywords
from qtreg._typing import FloatArray
from qtreg.errors import OptionError
from qtreg.results.estimates import Estimates
from qtreg.results.plotting import plots
from qtreg.results.plotting.legend import legend_below
from qtreg.results.plotting.line_style import LineOptions
from qtreg.results.plotting.plot_text import literal
from qtreg.results.tables.naming import rename, retitled
from qtreg.results.tables.summary import Contents, summarise, summarise_in_frames
from qtreg.results.terms import choose_terms, long_runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary
    from statsmodels.iolib.summary2 import Summary as Summary2

# At several quantiles, up to this many chosen terms each get a table with tests and intervals.
_MOST_DETAILED = 3


class Presentation(Estimates):
    """Estimates that can be shown as tables and plots."""

    # What ``plot(compare=...)`` can draw.
    _comparisons: ClassVar[tuple[str, ...]] = ("qr",)

    @strict_keywords
    def summary(
        self,
        alpha: float = 0.05,
        terms: str | Sequence[str] | None = None,
        *,
        yname: str | None = None,
        xname: Sequence[str] | Mapping[str, str] | None = None,
        title: str | None = None,
    ) -> "Summary":
        """Return a table of the estimates, with each term's role and any notes.

        At several quantiles, the effects have their tests and intervals by quantile, and so do up
        to three terms that you name. Other terms share one table of terms by quantiles.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        terms : "all", str or list of str, optional
            By default every term, or at several quantiles the effects if there are any, with a
            long run of dummies folded into one line. A name such as ``"C(g)"`` stands for all of
            that term's columns.
        yname : str, optional
            The name to show for the outcome.
        xname : list of str or dict, optional
            The names to show for all the terms in ``params``, or a dict of those to change.
        title : str, optional
            The line above the table.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        contents = self._contents(alpha, yname, xname, title)
        known = self._record.terms
        chosen = self._summary_terms if terms is None else terms
        shown = choose_terms(chosen, known)
        runs = self._long_runs if terms is None and chosen == "all" else {}
        folded = {column for run in runs.values() for column in run}
        shown = [term for term in shown if term not in folded]
        detailed = self._detailed(shown, isinstance(chosen, str) and chosen == "all")
        others = [term for term in shown if term not in detailed]
        hints = []
        if terms is None and len(shown) < len(known):
            hints.append("summary(terms='all') shows the other coefficients.")
        if terms is None and others and len(self) > 1 and self.cov_type != "none":
            example = self._record.terms[self._place(None)]
            hints.append(f"summary(terms={example!r}) shows one term's tests and intervals.")
        return summarise(contents, detailed, others, runs, hints)

    @strict_keywords
    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | Mapping[str, str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> "Summary2":
        """Return statsmodels' second kind of summary, whose ``tables`` are data frames.

        Parameters
        ----------
        yname, xname, title, alpha
            As for ``summary``.
        float_format : str
            How the numbers print.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            ``tables[1]`` holds every estimate unrounded. At several quantiles its rows are named
            as in ``d[0.25]``.
        """
        return summarise_in_frames(self._contents(alpha, yname, xname, title), float_format)

    @strict_keywords
    def plot(
        self,
        term: str | None = None,
        ax: "Axes | None" = None,
        *,
        alpha: float = 0.05,
        compare: bool | str | Sequence[str] = False,
        label: str | None = None,
        color: Any = None,
        band: bool = True,
        **line_kwds: Any,
    ) -> "Axes":
        """Plot one term by quantile, with pointwise intervals and a uniform band.

        A quantile without an estimate is left blank, and the band covers the others. Further
        results on the same axes take another colour, marker, dash and hatching.

        Parameters
        ----------
        term : str, optional
            By default the first endogenous term.
        ax : matplotlib Axes, optional
            Where to draw.
        alpha : float
            One minus the confidence level.
        compare : bool, "qr", "2sls" or a list of these
            Add the estimate that takes the treatment as exogenous, two-stage least squares, or
            with True all that the model has.
        label : str, optional
            The curve's name in the legend. By default the estimator's.
        color : matplotlib colour, optional
            The colour of the curve and of its intervals.
        band : bool
            Draw the uniform band.
        **line_kwds
            matplotlib's options for the curve, such as ``linestyle``, ``lw`` and ``marker``.

        Returns
        -------
        matplotlib Axes
        """
        options = LineOptions.check(self.plot, label, color, band, line_kwds)
        name = self._record.terms[self._place(term)]
        return self._draw(name, ax, alpha, compare, options, with_legend=True)

    @strict_keywords
    def plot_coefficients(
        self,
        terms: Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        compare: bool | str | Sequence[str] = False,
        label: str | None = None,
        color: Any = None,
        band: bool = True,
        **line_kwds: Any,
    ) -> "Figure":
        """Plot every term by quantile, one panel each.

        Parameters
        ----------
        terms : "all", str or list of str, optional
            By default all but long runs of dummies. A name such as ``"C(g)"`` stands for all of
            that term's columns.
        alpha, compare, label, color, band, **line_kwds
            As for ``plot``.

        Returns
        -------
        matplotlib Figure
        """
        options = LineOptions.check(self.plot_coefficients, label, color, band, line_kwds)
        names = choose_terms("all" if terms is None else terms, self._record.terms)
        if terms is None:
            folded = {column for run in self._long_runs.values() for column in run}
            names = [name for name in names if name not in folded]
        return plots.panels(
            names, lambda name, ax: self._draw(name, ax, alpha, compare, options, with_legend=False)
        )

    @property
    def _summary_terms(self) -> str | list[str]:
        """The terms that a summary shows by default."""
        return self._effects if self._record.description.endogenous and not self._scalar else "all"

    @property
    def _long_runs(self) -> dict[str, list[str]]:
        about = self._record.description
        return long_runs(self._record.terms, about.endogenous + about.instruments)

    def _detailed(self, shown: list[str], is_all: bool) -> list[str]:
        """Return those of the terms shown that get their tests and intervals."""
        if len(self) == 1:
            return shown
        if is_all and len(shown) > 1:
            shown = [term for term in shown if term in self._record.description.endogenous]
        return shown if len(shown) <= _MOST_DETAILED else []

    def _contents(self, alpha: float, yname: Any, xname: Any, title: Any) -> Contents:
        record = self._record
        about = retitled(record.description, yname, title)
        converged = np.tile(record.converged[self._columns], len(record.terms))
        estimates = self.to_frame(alpha).assign(converged=converged)
        names = dict(zip(record.terms, rename(record.terms, xname), strict=True))
        return Contents(record, about, estimates, alpha, names, self._axis_label)

    def _draw(
        self,
        term: str,
        ax: "Axes | None",
        alpha: float,
        compare: Any,
        options: LineOptions,
        with_legend: bool,
    ) -> "Axes":
        frame = self.to_frame(alpha)
        curve = frame[frame["term"] == term].set_index("q")
        curve["converged"] = self._record.converged[self._columns]
        band = None
        known = self._columns[np.isfinite(curve["std_error"].to_numpy())]
        if options.band and len(known) > 1:
            band = self._term_band(self._place(term), known, alpha, seed=0).reindex(curve.index)
        lines = dict(self._comparison(kind, term) for kind in self._chosen_comparisons(compare))
        ax = plots.axes_or_new(ax)
        style = options.next_style(ax, self._record.description.estimator)
        plots.effect(ax, curve, band, lines, alpha, style)
        xlabel, ylabel = self._plot_labels(term)
        ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
        if with_legend:
            legend_below(ax)
        return ax

    def _plot_labels(self, term: str) -> tuple[str, str]:
        """Return the labels of the horizontal and the vertical axis."""
        about = self._record.description
        across = "" if self.q is None else self._axis_label
        return across, f"Effect of {term} on {about.outcome}" if term in about.endogenous else term

    def _chosen_comparisons(self, compare: Any) -> Sequence[str]:
        if compare is False or compare is None:
            return []
        if not self._comparisons:
            raise OptionError("These results have nothing to compare with. Leave out compare=.")
        if compare is True:
            return self._comparisons
        kinds = compare if isinstance(compare, list | tuple) else [compare]
        return [check_choice("compare", kind, self._comparisons) for kind in kinds]

    def _comparison(self, kind: str, term: str) -> tuple[str, FloatArray]:
        """Return the label and the values by quantile of a line to compare with."""
        other = self._exogenous
        return "Treated as exogenous", other.params[other.terms.index(term), self._columns]
