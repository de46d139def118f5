"""Results that are sets, not point estimates."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from qtreg._notes import Note, announce
from qtreg._options import check_flag, strict_keywords
from qtreg.errors import OptionError, UnavailableError
from qtreg.inference.confidence_set import ConfidenceSet
from qtreg.inference.outcomes import format_df
from qtreg.models.misclassified import plots
from qtreg.models.misclassified.checks import unsolved_rates
from qtreg.models.misclassified.identified import ONE_SIDED, TWO_SIDED
from qtreg.models.misclassified.rates import Rates, RatesRegion
from qtreg.models.misclassified.record import MisclassifiedRecord
from qtreg.models.misclassified.reduced_form import ReducedFormResults, beyond
from qtreg.results.plotting.line_style import LineOptions
from qtreg.results.sets import SetResults, hull
from qtreg.results.tables.numbers import format_numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MisclassifiedResults(SetResults):
    """Read-only bounds and confidence sets for the effect, at one quantile or many.

    There is no point estimate. With a list of ``q``, sets come as Series by quantile, and
    ``results[0.5]`` or iteration gives one-quantile results.

    See Also
    --------
    MisclassifiedIVQR.fit : Returns these results.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("401k")
    >>> model = qtreg.MisclassifiedIVQR.from_formula("nettfa ~ p401k | e401k + inc", data)
    >>> results = model.fit(q=[0.5, 0.75], rates=(0, 0.1))
    >>> results[0.75].conf_set().is_bounded
    True
    """

    _record: MisclassifiedRecord
    _legend = Note(
        "Sets are pointwise. The reduced form is a lower bound on the size of the effect, and its "
        "p-value tests that there is none."
    )

    @property
    def reduced_form(self) -> ReducedFormResults:
        """The lower bound on the effect, with its standard error, band and ``no_effect_test()``."""
        whole = self._record.reduced_form
        return whole[float(self._quantiles[0])] if self._scalar else whole

    @property
    def rates_region(self) -> RatesRegion | None:
        """The ``(low, high)`` of ``p0`` and of ``p1``; None when no treatment is observed."""
        return self._record.region

    @property
    def rates_estimate(self) -> Rates | None:
        """The estimate of ``(p0, p1)`` from a second measurement, or None without one."""
        return self._record.estimate

    @strict_keywords
    def identified_set(self, *, two_sided: bool = False) -> ConfidenceSet | pd.Series:
        """Estimate the set of effects that unlimited data could not tell apart.

        Parameters
        ----------
        two_sided : bool
            For a discrete outcome: also impose P(Y < y_D* | Z) <= q, which holds if ranks are
            uniform and narrows the set of Ura (2019) a great deal.

        Returns
        -------
        ConfidenceSet, or a Series of them by quantile
            With ``alpha`` None, since it makes no allowance for sampling error.

        See Also
        --------
        conf_set : Allows for sampling error.
        identified_points : The pairs of potential quantiles behind the set.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.MisclassifiedIVQR.from_formula("nettfa ~ p401k | e401k + inc", data)
        >>> results = model.fit(q=0.5, rates=(0, (0, 0.02)))
        >>> 0 in results.identified_set()
        False
        """
        if self._record.region is None and not check_flag("two_sided", two_sided):
            bounds = self.reduced_form._bound()["estimate"]
            return self._sets([beyond(bound, bound) for bound in bounds], None, "identified_set")
        points = self.identified_points(two_sided=two_sided).dropna()
        sets = []
        for q in self._index:
            effects = sorted(points["effect"][points["q"] == q].tolist())
            if self._record.discrete:
                # Equal differences of decimals, such as 0.3 - 0.1 and 0.2, differ in the last bits.
                values = dict.fromkeys(float(f"{effect:.12g}") for effect in effects)
                sets.append([(value, value) for value in values])
            else:
                sets.append([(effects[0], effects[-1])] if effects else [])
        return self._sets(sets, None, "identified_set")

    @strict_keywords
    def identified_points(self, *, two_sided: bool = False) -> pd.DataFrame:
        """Return the pairs of potential quantiles that make up ``identified_set``.

        Parameters
        ----------
        two_sided : bool
            As for ``identified_set``.

        Returns
        -------
        DataFrame
            Columns ``q``, ``y0``, ``y1`` and ``effect``. For a continuous outcome there is a row
            for each admissible ``p0`` and ``p1``, at the mean of the controls, and NaN where no
            effect fits those rates.

        See Also
        --------
        identified_set : The effects alone.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.MisclassifiedIVQR.from_formula("nettfa ~ p401k | e401k + inc", data)
        >>> results = model.fit(q=0.5, rates=(0, (0, 0.02)))
        >>> results.identified_points()["p1"].tolist()
        [0.0, 0.01, 0.02]
        """
        record = self._need_treatment("identified_points")
        if record.is_discrete and record.discrete is None:
            raise UnavailableError(
                "For a discrete outcome the identified set is known only without controls. "
                "Fit y ~ d | z, within cells of the controls if they are needed."
            )
        if check_flag("two_sided", two_sided) and not record.discrete:
            raise OptionError("two_sided applies only to a discrete outcome. Drop it.")
        frames = []
        for q, column in zip(self._index, self._columns, strict=True):
            if record.discrete:
                inside = record.discrete.grades[column] >= (ONE_SIDED, TWO_SIDED)[int(two_sided)]
                y0, y1 = record.discrete.support[np.argwhere(inside).T]
                frames.append(pd.DataFrame({"q": q, "y0": y0, "y1": y1, "effect": y1 - y0}))
            else:
                p0, p1, y0, effect = record.trace(column).T
                columns = {"p0": p0, "p1": p1, "y0": y0, "y1": y0 + effect, "effect": effect}
                frames.append(pd.DataFrame({"q": q, **columns}))
        points = pd.concat(frames, ignore_index=True)
        announce(unsolved_rates(points["q"].to_numpy(), points["effect"].to_numpy(float)))
        return points

    @strict_keywords
    def sensitivity(self) -> pd.DataFrame:
        """Return the confidence set as the rates that it allows for grow.

        Returns
        -------
        DataFrame
            By ``q`` and ``rate``, the ``lower`` and ``upper`` end and the whole ``conf_set`` when
            neither rate exceeds ``rate``. The last row at each quantile is ``conf_set()``.

        See Also
        --------
        plot_sensitivity : Draws this table.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.MisclassifiedIVQR.from_formula("nettfa ~ p401k | e401k + inc", data)
        >>> results = model.fit(q=0.5, rates=(0, (0, 0.02)))
        >>> results.sensitivity()["rate"].tolist()
        [0.0, 0.01, 0.02]
        """
        record = self._need_treatment("sensitivity")
        rows = [
            (q, rate, *hull(intervals), ConfidenceSet(list(intervals), record.alpha))
            for q, column in zip(self._index, self._columns, strict=True)
            for rate, intervals in zip(record.ceilings, record.nested[column], strict=True)
        ]
        return pd.DataFrame(rows, columns=["q", "rate", "lower", "upper", "conf_set"])

    @strict_keywords
    def to_frame(self) -> pd.DataFrame:
        """Return one row for each quantile.

        Returns
        -------
        DataFrame
            ``q``; the outer ends ``lower`` and ``upper`` of the set, NaN if it is empty, and its
            number of ``pieces``; ``lower_ignoring`` and ``upper_ignoring`` for the set that ignores
            misclassification; and ``reduced_form`` with its ``std_error`` and ``p_value``.

        See Also
        --------
        conf_set : The whole set, with any gaps.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.MisclassifiedIVQR.from_formula("nettfa ~ p401k | e401k + inc", data)
        >>> results = model.fit(q=0.5, rates=(0, (0, 0.02)))
        >>> results.to_frame()["reduced_form"].round().tolist()
        [3.0]
        """
        record = self._record
        bound = self.reduced_form._bound()
        frame = pd.DataFrame({"q": self._index})
        frame[["lower", "upper"]] = [hull(record.sets[c]) for c in self._columns]
        frame["pieces"] = [len(record.sets[c]) for c in self._columns]
        ignoring = [hull(record.ignoring[c] if record.ignoring else []) for c in self._columns]
        frame[["lower_ignoring", "upper_ignoring"]] = ignoring
        frame["reduced_form"] = bound["estimate"]
        return frame.join(bound[["std_error", "p_value"]])

    @strict_keywords
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        label: str | None = None,
        color: Any = None,
        band: bool = True,
        **line_kwds: Any,
    ) -> "Axes":
        """Plot the set by quantile, beside the one that ignores misclassification.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        label : str, optional
            The set's name in the legend.
        color : matplotlib colour, optional
            Its colour.
        band : bool
            Shade the set, besides drawing its ends.
        **line_kwds
            matplotlib's options for the lines, such as ``linestyle`` and ``lw``.

        Returns
        -------
        matplotlib Axes

        See Also
        --------
        plot_sensitivity : The set against the rate of misreporting.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.MisclassifiedIVQR.from_formula("nettfa ~ p401k | e401k + inc", data)
        >>> ax = model.fit(q=[0.5, 0.75], rates=(0, 0.1)).plot()
        """
        options = LineOptions.check(self.plot, label, color, band, line_kwds)
        return plots.by_quantile(self._record, self._columns.tolist(), ax, options)

    @strict_keywords
    def plot_sensitivity(
        self,
        ax: "Axes | None" = None,
        *,
        label: str | None = None,
        color: Any = None,
        band: bool = True,
        **line_kwds: Any,
    ) -> "Axes":
        """Plot the set at one quantile against the largest rate of misreporting allowed for.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        label : str, optional
            The set's name in the legend.
        color : matplotlib colour, optional
            Its colour.
        band : bool
            Shade the set, besides drawing its ends.
        **line_kwds
            matplotlib's options for the lines, such as ``linestyle`` and ``lw``.

        Returns
        -------
        matplotlib Axes

        See Also
        --------
        sensitivity : The numbers behind the plot.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.MisclassifiedIVQR.from_formula("nettfa ~ p401k | e401k + inc", data)
        >>> results = model.fit(q=0.5, rates=(0, (0, 0.02)))
        >>> ax = results.plot_sensitivity()
        """
        record = self._need_treatment("plot_sensitivity")
        if len(self) > 1:
            raise OptionError(
                "plot_sensitivity shows one quantile. Choose it first, as in "
                f"results[{self._index[len(self) // 2]:g}].plot_sensitivity()."
            )
        options = LineOptions.check(self.plot_sensitivity, label, color, band, line_kwds)
        return plots.by_rate(record, int(self._columns[0]), ax, options)

    @property
    def _precision(self) -> float:
        return self.reduced_form._bound()["std_error"].min()

    def _further_columns(self) -> dict[str, list[str]]:
        bound = self.reduced_form._bound()
        cells = {}
        if self._record.ignoring:
            cells["if no misreporting"] = self._written(self._record.ignoring)
        cells["reduced form"] = format_numbers(bound["estimate"].tolist(), self._precision, 3)
        cells["std err"] = format_numbers(bound["std_error"].tolist(), self._precision, 3)
        reduced = self.reduced_form
        law = reduced._pointwise[reduced._place(None)]
        cells[f"P>|{law.symbol}|"] = [f"{value:.3f}" for value in bound["p_value"]]
        if law.symbol == "t" and reduced._record.uncertainty.corrected:
            cells["df"] = [format_df(df) for df in np.ravel(law.df)]
        return cells

    def _to_saved(self) -> Mapping[str, Any]:
        return {"record": self._record.pack(self._columns.tolist()), "column": self._column}

    @classmethod
    def _from_saved(cls, state: Mapping[str, Any]) -> Self:
        return cls(MisclassifiedRecord.unpack(state["record"]), state["column"])

    def _need_treatment(self, what: str) -> MisclassifiedRecord:
        if self._record.region is None:
            raise UnavailableError(
                f"{what} needs a reported treatment, as in y ~ d | z + x. Without one, use "
                "reduced_form or conf_set()."
            )
        return self._record
