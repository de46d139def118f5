"""Results of ``IVQR``."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar, overload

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
from qtreg.errors import InferenceWarning, UnavailableError
from qtreg.inference.confidence_set import ConfidenceSet
from qtreg.inference.outcomes import HypothesisTest, wald_outcome
from qtreg.models.ivqr import plots
from qtreg.models.ivqr.region import ConfidenceRegion
from qtreg.models.ivqr.robust_set import Objective, Objectives
from qtreg.models.shared.censoring.estimate import CensoredEstimate
from qtreg.models.shared.first_stage import FirstStage, two_stage_least_squares
from qtreg.models.shared.linear.corrections import JackknifedLinear
from qtreg.models.shared.linear.estimate import LinearFit
from qtreg.models.shared.linear.results import LinearResults
from qtreg.results.plotting.line_style import LineOptions
from qtreg.results.record import Record
from qtreg.results.storage.extras import require_shape

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In standard errors.
_MUCH_CORRECTED = 0.5
T = TypeVar("T")
Effects = float | Sequence[float] | Mapping[str, float] | FloatArray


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
        curves: dict[float, plots.ObjectiveCurve] = {
            each.q: (each, each.confidence_set(alpha), each.centre[0], each.scales[0])
            for each in objectives
        }
        return plots.objectives(curves, first.critical_value(alpha), first.names[0], ax, options)

    def _check_extras(self) -> None:
        super()._check_extras()
        record = self._record
        if record.first_stage is None:
            raise ValueError("it has no first stage")
        if record.extras.bandwidths is not None:
            require_shape("bandwidths", record.extras.bandwidths, len(record.quantiles))

    def _uncorrected(self, what: str) -> LinearFit:
        estimate = self._record.need_data(what).estimate
        return estimate.whole if isinstance(estimate, JackknifedLinear) else estimate

    def _set_notes(self) -> Iterator[Note]:
        """Yield the warnings that concern a set, and the corrections that it does not follow."""
        yield from self._record.warnings_for_a_set()
        estimate = self._uncorrected("conf_set")
        moves = np.abs(self._params - estimate.params[:, self._columns])
        if (moves > _MUCH_CORRECTED * self._std_errors)[estimate.design.endogenous].any():
            text = (
                "The confidence set is not corrected for the bias of a short panel, which the "
                "jackknife found to matter. Unless the instruments are weak, prefer conf_int()."
            )
            yield Note(text, InferenceWarning)

    def _objectives(self, what: str) -> Iterator[Objective | None]:
        """Yield the statistic at each quantile, or None where censoring leaves no rows."""
        covariance = self._record.need_data(what).covariance
        estimate = self._uncorrected(what)
        if isinstance(estimate, PartitionedIVQR):
            yield from PartitionedObjectives(estimate, covariance, self._columns, what).members
            return
        count = len(self._record.quantiles)
        statistic = None
        for column in self._columns:
            density = covariance.density.at_quantile(count, column)
            if not isinstance(estimate, CensoredEstimate):
                statistic = statistic or Objectives(estimate, covariance.dependence, what)
                yield statistic.at(column, density)
            elif part := estimate.parts.get(column):
                dependence = covariance.restricted(part.kept).dependence
                yield Objectives(part.estimate, dependence, what).at(0, density)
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
