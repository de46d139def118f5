"""Results of ``IVQR``, and the plot of the statistic behind their confidence sets."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd

from qtreg._dask.data.design import PartitionedDesign
from qtreg._dask.ivqr.estimate import PartitionedIVQR
from qtreg._dask.ivqr.robust_set import PartitionedObjectives
from qtreg._notes import Note, announce
from qtreg._options import check_alpha, strict_keywords
from qtreg._progress import shows_progress
from qtreg._threads import takes_jobs
from qtreg._typing import FloatArray
from qtreg.errors import UnavailableError
from qtreg.inference.confidence_set import ConfidenceSet
from qtreg.inference.outcomes import HypothesisTest, wald_outcome
from qtreg.models.ivqr.checks import set_not_corrected
from qtreg.models.ivqr.region import ConfidenceRegion
from qtreg.models.ivqr.robust_set import Objective, Objectives
from qtreg.models.shared.censoring.estimate import CensoredEstimate
from qtreg.models.shared.first_stage import FirstStage, two_stage_least_squares
from qtreg.models.shared.linear.estimate import LinearFit
from qtreg.models.shared.linear.results import LinearResults
from qtreg.panel.half_panel import uncorrected
from qtreg.results.plotting.line_style import DASHES, LineOptions, is_main, literal
from qtreg.results.plotting.plots import CONTRAST, arrow, axes_or_new, legend_below
from qtreg.results.record import Record
from qtreg.results.storage.extras import require_shape

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Effects = float | Sequence[float] | Mapping[str, float] | FloatArray

_CURVE_POINTS = 161
# A bar without an end runs this many widths of the view beyond it.
_FAR = 100
# The height of each set's row, as a share of the critical value.
_BAR_SPACING = 0.2


@dataclass(frozen=True)
class IVQRExtras:
    """What ``IVQRResults`` show without the data. Only smoothed fits have ``bandwidths``."""

    bandwidths: list[float] | None = None


class IVQRResults(LinearResults):
    """Results of ``IVQR``, with diagnostics of the instruments."""

    _record: Record[LinearFit, IVQRExtras]
    _extras_type = IVQRExtras
    _comparisons = ("qr", "2sls")

    @property
    def bandwidth(self) -> float | pd.Series | None:
        """The smoothing bandwidth, by quantile if there are several; None with ``method="iqr"``."""
        used = self._record.extras.bandwidths
        if used is None:
            return None
        return self._by_quantile([used[column] for column in self._columns], "bandwidth")

    @overload
    def conf_set(
        self, alpha: float = 0.05, *, at: None = None
    ) -> ConfidenceSet | ConfidenceRegion | pd.Series: ...

    @overload
    def conf_set(self, alpha: float = 0.05, *, at: Effects) -> HypothesisTest | pd.Series: ...

    @strict_keywords
    @shows_progress
    @takes_jobs
    def conf_set(
        self, alpha: float = 0.05, *, at: Effects | None = None
    ) -> ConfidenceSet | ConfidenceRegion | HypothesisTest | pd.Series:
        """Return the confidence set for the effects that stays valid with weak instruments.

        It holds every effect a at which a test accepts that the instruments have no coefficient in
        the quantile regression of y - D a (Chernozhukov and Hansen 2008). It is a Wald test for
        one instrument, and a rank-score test for more. It allows for the fit's clusters or
        replicates, and is withheld if the instruments are nested in the clusters.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        at : float, list of float or dict, optional
            Return instead the joint test of these effects.

        Returns
        -------
        ConfidenceSet, ConfidenceRegion or HypothesisTest
            A set for one endogenous term, which may be empty, disjoint or unbounded; a region for
            several; a test with ``at``. With several quantiles, a Series of these.

        See Also
        --------
        conf_int : The usual intervals, which need strong instruments.
        plot_objective : The statistic behind the set.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> formula = "nettfa ~ p401k | e401k | bs(inc, df=5) + bs(age, df=4)"
        >>> model = qtreg.IVQR.from_formula(formula, data)
        >>> 0 in model.fit(q=0.5).conf_set()
        False
        """
        alpha = check_alpha(alpha)
        if at is None and len(self._record.description.endogenous) > 1:
            self._record.need_data("conf_set").fit.require("region")
        answers: list[ConfidenceSet | ConfidenceRegion | HypothesisTest] = []
        for objective in self._objectives("conf_set"):
            if objective is None:
                answers.append(
                    ConfidenceSet([(-np.inf, np.inf)], alpha) if at is None else _untested()
                )
            elif at is not None:
                answers.append(objective.test(at))
            elif len(objective.names) == 1:
                answers.append(objective.confidence_set(alpha))
            else:
                answers.append(ConfidenceRegion(objective, alpha))
        announce(self._set_notes())
        return self._answers(answers, "conf_set")

    @strict_keywords
    @shows_progress
    @takes_jobs
    def overid_test(self) -> HypothesisTest | pd.Series:
        """Test that all instruments imply the same effects, at each quantile.

        The statistic is that of ``conf_set``, minimised over the effects.

        Returns
        -------
        HypothesisTest, or a Series of them by quantile

        See Also
        --------
        conf_set : The effects that pass the same test.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("fish")
        >>> model = qtreg.IVQR.from_formula("ltotqty ~ lavgprc | wave2 + wave3 | 1", data)
        >>> print(model.fit(q=0.5).overid_test().pvalue > 0.05)
        True
        """
        about = self._record.description
        if len(about.instruments) == len(about.endogenous):
            raise UnavailableError(
                "The model is exactly identified, so there is nothing to test. "
                "overid_test needs more instruments than endogenous terms."
            )
        objectives = self._objectives("overid_test")
        tests = [_untested() if each is None else each.overid_test() for each in objectives]
        return self._answers(tests, "overid_test")

    @strict_keywords
    @shows_progress
    @takes_jobs
    def plot_objective(
        self,
        ax: "Axes | None" = None,
        *,
        alpha: float = 0.05,
        label: str | None = None,
        color: Any = None,
        band: bool = True,
        **line_kwds: Any,
    ) -> "Axes":
        """Plot the statistic behind ``conf_set``, with its critical value and the set.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        alpha : float
            One minus the confidence level.
        label : str, optional
            The curve's name in the legend. At several quantiles it goes before each.
        color : matplotlib colour, optional
            The colour of the curves and of their sets. By default each has its own.
        band : bool
            Draw the sets as bars under the curves, or shade the region.
        **line_kwds
            matplotlib's options for the curves, such as ``linestyle`` and ``lw``.

        Returns
        -------
        matplotlib Axes
            With two endogenous terms, it shows their region at one quantile.

        See Also
        --------
        conf_set : The set itself.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("fish")
        >>> model = qtreg.IVQR.from_formula("ltotqty ~ lavgprc | wave2 + wave3 | 1", data)
        >>> model.fit(q=0.5).plot_objective().get_xlabel()
        'Effect of lavgprc at q = 0.5'
        """
        alpha = check_alpha(alpha)
        options = LineOptions.check(self.plot_objective, label, color, band, line_kwds)
        self._record.need_data("plot_objective").fit.require("plot_objective")
        objectives = [each for each in self._objectives("plot_objective") if each is not None]
        if not objectives:
            raise UnavailableError("No quantile is identified, so there is nothing to plot.")
        first = objectives[0]
        if len(first.names) > 1:
            if len(objectives) > 1:
                raise UnavailableError(
                    "Plot a region one quantile at a time: results[q].plot_objective()."
                )
            return ConfidenceRegion(first, alpha).plot(
                ax, label=label, color=color, band=band, **line_kwds
            )
        return _plot_objectives(objectives, alpha, ax, options)

    def _check_extras(self) -> None:
        super()._check_extras()
        record = self._record
        if record.first_stage is None:
            raise ValueError("it has no first stage")
        if record.extras.bandwidths is not None:
            require_shape("bandwidths", record.extras.bandwidths, len(record.quantiles))

    def _set_notes(self) -> list[Note]:
        """Return the warnings that concern a set, and the corrections that it does not follow."""
        live = self._record.need_data("conf_set")
        place = live.estimate.design.endogenous
        corrections = self._params - uncorrected(live.estimate).params[:, self._columns]
        own = set_not_corrected(corrections[place], self._std_errors[place])
        return [*self._record.warnings_for_a_set(), *live.fit.advised(own)]

    def _objectives(self, what: str) -> Iterator[Objective | None]:
        """Yield the statistic at each quantile, or None where censoring leaves no rows."""
        live = self._record.need_data(what)
        covariance = live.covariance
        estimate = uncorrected(live.estimate)
        if isinstance(estimate, PartitionedIVQR):
            yield from PartitionedObjectives(estimate, covariance, self._columns, what).members
            return
        count = len(self._record.quantiles)
        statistic = None
        for column in self._columns:
            density = covariance.density.at_quantile(count, column)
            if not isinstance(estimate, CensoredEstimate):
                statistic = statistic or Objectives(estimate, covariance, what)
                yield statistic.at(column, density)
            elif part := estimate.parts.get(column):
                yield Objectives(part.estimate, covariance.restricted(part.kept), what).at(
                    0, density
                )
            else:
                yield None

    def _comparison(self, kind: str, term: str) -> tuple[str, FloatArray]:
        if kind == "qr":
            return "Quantile regression", super()._comparison(kind, term)[1]
        design = self._design("A comparison")
        if isinstance(design, PartitionedDesign):
            # Least squares is the same on these few rows as on all.
            design = design.template
        fitted = FirstStage(design, design.weights).fitted
        coef = two_stage_least_squares(design, fitted, design.weights)[design.terms.index(term)]
        return "2SLS", np.full(len(self), coef)


def _untested() -> HypothesisTest:
    null = "none, since too few rows lie inside the censoring limits"
    return wald_outcome("No test", null, np.nan, 1, np.inf)


def _plot_objectives(
    objectives: list[Objective], alpha: float, ax: "Axes | None", options: LineOptions
) -> "Axes":
    """Draw each quantile's statistic, with its set as a bar under it."""
    first = objectives[0]
    limit = first.critical_value(alpha)
    sets = [each.confidence_set(alpha) for each in objectives]
    several = len(objectives) > 1
    ax = axes_or_new(ax)
    top = 4 * limit
    views = list(map(_view, objectives, sets))
    if any(map(is_main, ax.lines)):
        # The frame must still hold the earlier results.
        views.append(ax.get_xlim())
        top = max(top, ax.get_ylim()[1])
    left = min(low for low, _ in views)
    right = max(high for _, high in views)
    # Each curve spans the frame, with most of its points near its own set.
    coarse = np.linspace(left, right, _CURVE_POINTS // 4)
    far = _FAR * (right - left)
    for statistic, accepted, (low, high) in zip(objectives, sets, views, strict=False):
        q = statistic.q
        beyond = coarse[(coarse < low) | (coarse > high)]
        effects = np.union1d(np.linspace(low, high, _CURVE_POINTS), beyond)
        values = np.array([statistic(np.array([effect])) for effect in effects])
        style = options.next_style(ax, f"q = {q:g}" if several else "Test statistic")
        color = style.color
        label = style.label
        if options.label is not None and several:
            label += f", q = {q:g}"
        dash = DASHES[(style.earlier + style.earlier // len(DASHES)) % len(DASHES)]
        style.record(*ax.plot(effects, values, label=label, **style.line(linestyle=dash)))
        top = max(top, 2 * values.min())
        if not options.band:
            continue
        level = textwrap.fill(f"{100 * (1 - alpha):g}% set: {accepted}", 60)
        height = -_BAR_SPACING * limit * (style.earlier + 1)
        for number, interval in enumerate(accepted.intervals):
            ax.plot(
                np.clip(interval, left - far, right + far),
                [height] * 2,
                color=color,
                linewidth=4,
                solid_capstyle="butt",
                label=literal(level) if number == 0 and not several else None,
            )
            for end, side in zip(interval, ("left", "right"), strict=True):
                if np.isinf(end):
                    arrow(ax, side, height, color)
        if accepted.is_empty:
            ax.plot([], [], " ", label=literal(f"{level} at q = {q:g}"))
        if several or style.earlier or options.label is not None:
            _name_bar(ax, label, height)
    is_named = any(line.get_label() == "Critical value" for line in ax.lines)
    name = "_Critical value" if is_named else "Critical value"
    ax.axhline(limit, color=CONTRAST, linestyle="--", linewidth=1, label=name)
    drawn = sum(map(is_main, ax.lines))
    ax.set(xlim=(left, right), ylim=(-_BAR_SPACING * limit * (drawn + 1), top))
    # The statistic is never negative. The room under zero is for the sets.
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top])
    where = "" if several else f" at q = {first.q:g}"
    ax.set_xlabel(literal(f"Effect of {first.names[0]}{where}"))
    ax.set_ylabel("Test statistic of the instruments")
    legend_below(ax)
    return ax


def _view(objective: Objective, accepted: ConfidenceSet) -> tuple[float, float]:
    """Return limits that show the estimate and every finite end of the set."""
    centre = objective.centre[0]
    scale = objective.scales[0]
    ends = [end for interval in accepted.intervals for end in interval if np.isfinite(end)]
    low = min([centre - 2 * scale, *ends])
    high = max([centre + 2 * scale, *ends])
    margin = 0.6 * (high - low)
    return low - margin, high + margin


def _name_bar(ax: "Axes", label: str, height: float) -> None:
    """Name a set beside the frame, since in grey its colour does not."""
    ax.annotate(
        label,
        (1, height),
        xycoords=ax.get_yaxis_transform(),
        xytext=(9, 0),
        textcoords="offset points",
        va="center",
        fontsize="x-small",
    )
