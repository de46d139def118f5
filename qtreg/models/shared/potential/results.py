"""Results of an estimator that recovers both potential-outcome distributions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from qtreg._notes import Note
from qtreg._options import check_choice, check_flag, check_numbers, check_quantiles, strict_keywords
from qtreg.errors import OptionError
from qtreg.inference.covariance import CovarianceRequest
from qtreg.inference.estimate import Estimate
from qtreg.inference.outcomes import HypothesisTest
from qtreg.models.shared.potential.estimate import (
    ARMS,
    PERCENTILES,
    FunctionalEstimate,
    PotentialEstimate,
    PotentialExtras,
    arm_quantiles,
)
from qtreg.models.shared.potential.functionals import read_functional
from qtreg.results.plotting import plots
from qtreg.results.plotting.line_style import LineOptions, literal
from qtreg.results.plotting.plots import legend_below
from qtreg.results.point import Results
from qtreg.results.record import Record
from qtreg.results.storage.extras import require_shape

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ARM_STYLES = (("Untreated (y0)", plots.CONTRAST, "--"), ("Treated (y1)", plots.MAIN, "-"))


@dataclass(frozen=True)
class FunctionalExtras:
    """The functional's name, and that of what its curve runs over, if it is a curve."""

    label: str
    axis: str | None


class FunctionalResults(Results):
    """A functional of the two potential-outcome distributions, with inference.

    The terms are the effect, named after the treatment, and the functional's value without
    (``y0``) and with (``y1``) the treatment. A functional of both has one term. A curve has one
    column for each value of ``at``, and every member of ordinary results treats those as it treats
    quantiles.

    See Also
    --------
    PotentialResults.functional : The method that returns them, with an example.
    """

    _record: Record[Estimate, FunctionalExtras]
    _extras_type = FunctionalExtras

    @strict_keywords
    def ks_test(
        self,
        null: str,
        term: str | Sequence[str] | None = None,
        statistic: str = "ks",
        *,
        seed: int = 0,
    ) -> HypothesisTest:
        """Test a hypothesis about one term's whole curve; see ``Results.ks_test``.

        The treated outcome dominates at first order under ``"nonpositive"`` for ``"cdf"``, at
        second order under ``"nonnegative"`` for ``"generalized_lorenz"``, and is more equally
        spread under ``"nonnegative"`` for ``"lorenz"``.

        See Also
        --------
        conf_band : A band for the whole curve.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.LocalQTE.from_formula("nettfa ~ p401k | e401k + bs(inc, df=4)", data)
        >>> curve = model.fit().functional("cdf", at=[0, 10, 50])
        >>> bool(curve.ks_test("nonpositive").pvalue > 0.05)
        True
        """
        test = super().ks_test(null, term, statistic, seed=seed)
        start = test.null.removesuffix("quantile")
        return replace(test, null=f"{start}point ({self._record.extras.label})")

    def _plot_labels(self, term: str) -> tuple[str, str]:
        across, _ = super()._plot_labels(term)
        outcome = self._record.description.outcome
        if len(self._record.terms) == 1:
            return across, f"{self._record.extras.label} of both distributions of {outcome}"
        who = f"effect of {term}" if term == self._record.terms[0] else term
        return (
            outcome if self._axis == "y" else across,
            f"{self._record.extras.label} of {outcome}: {who}",
        )

    @property
    def _summary_terms(self) -> str:
        return "all"

    @property
    def _effects(self) -> list[str]:
        return [self._record.terms[0]]

    @property
    def _axis(self) -> str:
        return self._record.extras.axis or "q"

    def _place(self, term: str | None) -> int:
        return 0 if term is None else super()._place(term)


class PotentialResults(Results):
    """Quantile effects, with the two distributions from which they are read."""

    _record: Record[PotentialEstimate, PotentialExtras]
    _extras_type: ClassVar[type[PotentialExtras]] = PotentialExtras

    @strict_keywords
    def potential_quantiles(self, q: Any = None) -> pd.DataFrame:
        """Return the quantiles of the untreated and the treated outcome.

        ``functional("quantile")`` gives the same numbers with standard errors and bands.

        Parameters
        ----------
        q : float or list of float, optional
            By default the fitted quantiles.

        Returns
        -------
        DataFrame
            Columns ``y0`` and ``y1``, by quantile.

        See Also
        --------
        cdf : Their inverses.
        plot_distributions : Both as curves.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.LocalQTE.from_formula("nettfa ~ p401k | e401k + bs(inc, df=4)", data)
        >>> results = model.fit(q=0.5)
        >>> results.potential_quantiles().loc[0.5].round().to_dict()
        {'y0': 1.0, 'y1': 10.0}
        """
        if q is None:
            quantiles = self._quantiles
            values = self._record.extras.potential_quantiles[:, self._columns]
        else:
            quantiles = check_quantiles(q, most=None)[0]
            values = arm_quantiles(self._potential("Another quantile").distributions, quantiles)
        return pd.DataFrame(values.T, pd.Index(quantiles, name="q"), list(ARMS), copy=True)

    @strict_keywords
    def cdf(self, y: Any) -> pd.DataFrame:
        """Return the distribution functions of the untreated and the treated outcome.

        ``functional("cdf", at=y)`` gives the same numbers with standard errors and bands.

        Parameters
        ----------
        y : float or list of float
            Values of the outcome.

        Returns
        -------
        DataFrame
            Columns ``y0`` and ``y1``, by ``y``.

        See Also
        --------
        potential_quantiles : Their inverses.
        plot_distributions : Both as curves.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.LocalQTE.from_formula("nettfa ~ p401k | e401k + bs(inc, df=4)", data)
        >>> results = model.fit(q=0.5)
        >>> results.cdf(10).loc[10].round(1).to_dict()
        {'y0': 0.7, 'y1': 0.5}
        """
        points = np.atleast_1d(check_numbers("y", y))
        if points.ndim > 1:
            raise OptionError("y must be a number or a flat list of numbers.")
        values = np.array([each.cdf(points) for each in self._potential("cdf").distributions])
        return pd.DataFrame(values.T, pd.Index(points, name="y"), list(ARMS))

    @strict_keywords
    def functional(self, f: Any, at: Any = None, *, both: bool = False) -> FunctionalResults:
        """Estimate a feature of both distributions, and the treatment's effect on it.

        The covariance is of the same kind as that of these results, and a bootstrap reuses their
        draws. A callable has no analytic covariance, so after an analytic fit it is bootstrapped,
        by the same clusters.

        Parameters
        ----------
        f : str or callable
            A number: ``"mean"``, ``"gini"`` or ``"interdecile_ratio"``. A curve: ``"quantile"``,
            ``"cdf"`` (distributional effects), ``"lorenz"`` or ``"generalized_lorenz"``. A callable
            takes one distribution and returns a number, as in ``lambda f: f.quantile(0.75) -
            f.quantile(0.25)``. The distribution has a method for each name above, and ``std()``,
            ``shortfall(y)`` and ``expect(function)``.
        at : float or list of float, optional
            Where to evaluate a curve. By default the fitted quantiles for ``"quantile"``,
            twentieths for the Lorenz curves, and outcomes that span both distributions for
            ``"cdf"``. Given ``at``, a callable is called as ``f(distribution, at)``.
        both : bool
            Hand a callable both distributions, as ``f(y0, y1)`` or ``f(y0, y1, at)``, for a ratio
            or any other comparison (Wüthrich 2019, theorem 4). It should be smooth in them: the
            bootstrap fails for a maximum or an absolute value at its kink.

        Returns
        -------
        FunctionalResults
            With three terms: the effect, named after the treatment, ``y0`` and ``y1``. With
            ``both``, the first alone, which is the value of ``f``.

        See Also
        --------
        potential_quantiles, cdf : The two distributions, without inference.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.LocalQTE.from_formula("nettfa ~ p401k | e401k + bs(inc, df=4)", data)
        >>> results = model.fit(q=0.5)
        >>> results.functional("mean").params.round().to_dict()
        {'p401k': 12.0, 'y0': 19.0, 'y1': 30.0}
        """
        source = self._potential("functional")
        record = self._record
        functional = read_functional(
            f, at, self._quantiles, source.distributions, check_flag("both", both)
        )
        live = record.need_data("functional")
        if callable(f) and live.covariance.kind != "none" and not live.covariance.resampling:
            drawn = CovarianceRequest("bootstrap").bind(self.nobs, live.covariance.clustering)
            note = Note("A callable functional has no analytic covariance, so it is bootstrapped.")
            about = replace(record.description, notes=(*record.description.notes, note))
            record = replace(record, description=about, live=replace(live, covariance=drawn))
        single = self._scalar and f == "quantile" if at is None else np.ndim(at) == 0
        title = f"{functional.label} of the potential outcomes"
        build = partial(FunctionalEstimate, functional=functional)
        derived = record.derive(build, title, functional.at is None or single)
        extras = FunctionalExtras(functional.label, functional.axis)
        return FunctionalResults(derived.with_extras(extras))

    @strict_keywords
    def plot_distributions(
        self,
        kind: str = "cdf",
        ax: "Axes | None" = None,
        *,
        alpha: float | None = None,
        label: str | None = None,
        color: Any = None,
        **line_kwds: Any,
    ) -> "Axes":
        """Plot the untreated and the treated distribution between percentiles 1 and 99.

        Parameters
        ----------
        kind : {"cdf", "quantile"}
            Distribution functions or quantile functions.
        ax : matplotlib Axes, optional
            Where to draw.
        alpha : float, optional
            Add a uniform band of level ``1 - alpha`` to each, between percentiles 5 and 95.
        label : str, optional
            Goes before each curve's name in the legend, to tell several results apart.
        color : matplotlib colour, optional
            The colour of both curves, of which the untreated is dashed. Further results on the
            same axes take another colour and a marker.
        **line_kwds
            matplotlib's options for both curves, such as ``lw`` and ``marker``.

        Returns
        -------
        matplotlib Axes

        See Also
        --------
        potential_quantiles, cdf : The numbers behind the curves.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.LocalQTE.from_formula("nettfa ~ p401k | e401k + bs(inc, df=4)", data)
        >>> ax = model.fit().plot_distributions("quantile")
        >>> [line.get_label() for line in ax.lines]
        ['Untreated (y0)', 'Treated (y1)']
        """
        options = LineOptions.check(self.plot_distributions, label, color, True, line_kwds)
        upright = check_choice("kind", kind, ("cdf", "quantile")) == "quantile"
        percentiles = self._record.extras.potential_percentiles
        bands = []
        for arm, values in zip(ARMS, percentiles, strict=True):
            if alpha is not None:
                at = PERCENTILES[4:-4:2] if upright else np.unique(values[4:-4:2])
                band = self.functional(kind, at).conf_band(arm, alpha)
                bands.append(band if upright else band.clip(0, 1))
        ax = plots.axes_or_new(ax)
        style = options.next_style(ax, self._record.description.estimator)
        is_plain = not style.earlier and options.color is None
        prefix = f"{style.label}: " if style.earlier or label is not None else ""
        marks = {"marker": style.marker, "markevery": 12, "markersize": 4} if style.earlier else {}
        for place, (name, own_color, dash) in enumerate(_ARM_STYLES):
            values = percentiles[place]
            across, up = (PERCENTILES, values) if upright else (values, PERCENTILES)
            shade = own_color if is_plain else style.color
            looks = style.line(color=shade, linestyle=dash, **marks)
            (line,) = ax.plot(across, up, label=prefix + name, **looks)
            if bands:
                limits = bands[place].index, bands[place]["lower"], bands[place]["upper"]
                ax.fill_between(*limits, color=shade, alpha=0.15, lw=0)
        style.record(line)
        outcome = literal(self._record.description.outcome)
        ax.set_xlabel("Quantile" if upright else outcome)
        ax.set_ylabel(outcome if upright else "Cumulative probability")
        title = None if alpha is None else f"With {100 * (1 - alpha):g}% uniform bands"
        legend_below(ax, title)
        return ax

    def _check_extras(self) -> None:
        super()._check_extras()
        extras = self._record.extras
        count = len(self._record.quantiles)
        require_shape("potential_quantiles", extras.potential_quantiles, 2, count)
        require_shape("potential_percentiles", extras.potential_percentiles, 2, len(PERCENTILES))

    def _potential(self, what: str) -> PotentialEstimate:
        return self._record.need_data(what).estimate
