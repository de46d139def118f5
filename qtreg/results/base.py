"""The results that every estimator returns, with their summary, plots and file."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from qtreg._options import (
    check_choice,
    strict_keywords,
)
from qtreg._typing import FloatArray
from qtreg.errors import OptionError
from qtreg.results import plots
from qtreg.results.joint import JointInference
from qtreg.results.storage import records
from qtreg.results.storage.savable import Savable
from qtreg.results.summary import Table, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


class Results(JointInference, Savable):
    """Read-only estimates with their uncertainty, at one quantile or many.

    With one ``q``, members such as ``params`` are Series by term. With a list they are data
    frames of terms by quantiles, and ``results[0.5]`` or iteration gives one-quantile results.
    Results come from a model's ``fit`` or from ``qtreg.load``.
    """

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @strict_keywords
    def summary(self, alpha: float = 0.05, terms: str | Sequence[str] | None = None) -> "Summary":
        """Return a table of the estimates, with each term's role and any notes.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        terms : "all", str or list of str, optional
            By default every term at one quantile, and the endogenous terms at several.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        names = self._record.terms
        effects = [term for term in self._record.description.endogenous if term in names]
        default = "all" if self._scalar or not effects else effects
        shown = [names[place] for place in self._places(default if terms is None else terms)]
        converged = self._record.converged[self._columns]
        return summarise(
            self._record,
            self.to_frame(alpha).assign(converged=np.tile(converged, len(names))),
            shown,
            alpha,
            self._further_tables(),
            axis=self._axis_label,
            hint=terms is None and len(shown) < len(names),
        )

    @strict_keywords
    def plot(
        self,
        term: str | None = None,
        ax: "Axes | None" = None,
        *,
        alpha: float = 0.05,
        compare: bool | str | Sequence[str] = False,
    ) -> "Axes":
        """Plot one term by quantile, with pointwise intervals and a uniform band.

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

        Returns
        -------
        matplotlib Axes
        """
        name = self._record.terms[self._place(term)]
        frame = self.to_frame(alpha)
        curve = frame[frame["term"] == name].set_index("q")
        curve["converged"] = self._record.converged[self._columns]
        band = None
        if len(self) > 1 and np.isfinite(curve["std_error"]).all():
            band = self.conf_band(name, alpha)
        lines = dict(self._comparison(kind, name) for kind in self._chosen_comparisons(compare))
        ax = plots.effect(curve, band, lines, alpha, name, self._record.description, ax)
        ax.set_xlabel("" if self.q is None else plots.literal(self._axis_label))
        return ax

    @strict_keywords
    def plot_coefficients(
        self,
        terms: Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        compare: bool | str | Sequence[str] = False,
    ) -> "Figure":
        """Plot every term by quantile, one panel each.

        Parameters
        ----------
        terms : list of str, optional
            By default all.
        alpha, compare
            As for ``plot``.

        Returns
        -------
        matplotlib Figure
        """
        names = [self._record.terms[p] for p in self._places("all" if terms is None else terms)]
        return plots.panels(
            names, lambda name, ax: self.plot(name, ax, alpha=alpha, compare=compare)
        )

    def _to_saved(self) -> Mapping[str, Any]:
        column = int(self._columns[0]) if self._scalar else None
        return {**records.pack(self._record, self._columns), "column": column}

    @classmethod
    def _from_saved(cls, state: Mapping[str, Any]) -> Self:
        record, column = records.unpack(state), state["column"]
        return cls(record, None if column is None else range(len(record.quantiles))[column])

    _comparisons: tuple[str, ...] = ("qr",)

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

    def _further_tables(self) -> list[Table]:
        """Return an estimator's own tables, to follow the estimates in the summary."""
        return []
