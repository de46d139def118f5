"""Results that have point estimates. This is their interface; the work is done elsewhere."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from qtreg._options import (
    MOST_REPS,
    check_alpha,
    check_choice,
    check_integer,
    strict_keywords,
)
from qtreg._progress import shows_progress
from qtreg._threads import takes_jobs
from qtreg._typing import FloatArray
from qtreg.errors import NotApplicableError, OptionError, UnavailableError
from qtreg.inference import process
from qtreg.inference.estimate import Estimate
from qtreg.inference.outcomes import (
    FTest,
    HypothesisTest,
    Pointwise,
    critical_value,
    critical_values,
    f_outcome,
)
from qtreg.inference.parallel import check_workers
from qtreg.inference.placebo import replicate
from qtreg.inference.restrictions import Restrictions
from qtreg.inference.uncertainty import Bootstrapped
from qtreg.results.base import REASONS, BaseResults
from qtreg.results.combinations import ContrastTest
from qtreg.results.curves import Curves
from qtreg.results.placebo import Placebo
from qtreg.results.plotting import plots
from qtreg.results.plotting.line_style import LineOptions, literal
from qtreg.results.plotting.plots import legend_below
from qtreg.results.record import FittedModel, Record, SavedModel, infer_record, with_param_names
from qtreg.results.storage import records
from qtreg.results.tables.summary import Contents, summarise, summarise_in_frames
from qtreg.results.terms import (
    CONSTANTS,
    choose_column,
    choose_terms,
    long_controls,
    rename,
    retitled,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary
    from statsmodels.iolib.summary2 import Summary as Summary2


class Results(BaseResults):
    """Read-only estimates with their uncertainty, at one quantile or many.

    With one ``q``, members such as ``params`` are Series by term. With a list they are data
    frames of terms by quantiles, and ``results[0.5]`` or iteration gives one-quantile results.
    Results come from a model's ``fit`` or from ``qtreg.load``.

    See Also
    --------
    qtreg.compare : Several results in one table.
    qtreg.load : Results from a file.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("engel")
    >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
    >>> results.params.loc["income"].round(2).to_dict()
    {0.25: 0.47, 0.75: 0.64}
    >>> print(results[0.75].params["income"].round(2))
    0.64
    """

    _record: Record[Estimate, object]
    # The dataclass of the record's extras.
    _extras_type: ClassVar[type[Any] | None] = None
    # What ``plot(compare=...)`` can draw.
    _comparisons: ClassVar[tuple[str, ...]] = ("qr",)

    if not TYPE_CHECKING:
        # Hidden from type checkers, which would otherwise accept any misspelt member.

        def __getattr__(self, name: str) -> Any:
            if name in REASONS and not hasattr(type(self), name):
                raise NotApplicableError(f"{name} has no meaning here: {REASONS[name]}.")
            # Python also comes here when a property raises, and would lose its reason.
            return object.__getattribute__(self, name)

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The estimates."""
        return self._by_term(self._params)

    @property
    def bse(self) -> pd.Series | pd.DataFrame:
        """The standard errors; NaN with ``cov_type="none"``."""
        return self._by_term(self._std_errors)

    @property
    def effective_df(self) -> pd.Series | pd.DataFrame:
        """The degrees of freedom of Student's law behind each interval, shaped like ``bse``.

        They are few where an estimate rests on few rows or clusters, and need not be whole numbers.
        They are infinite for the normal law, and NaN where there is no standard error.
        """
        return self._by_term(np.where(np.isnan(self._std_errors), np.nan, self._pointwise.df))

    @property
    def tvalues(self) -> pd.Series | pd.DataFrame:
        """The estimates over their standard errors."""
        return self._by_term(self._pointwise.statistics)

    @property
    def pvalues(self) -> pd.Series | pd.DataFrame:
        """Two-sided p-values, from Student's law with ``effective_df`` degrees of freedom."""
        return self._by_term(self._pointwise.pvalues)

    @property
    def converged(self) -> bool | pd.Series:
        """Whether the estimate solves its equations: a bool, or a Series by quantile."""
        return self._by_quantile(self._record.converged[self._columns].tolist(), "converged")

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._record.cov_type

    @property
    def model(self) -> FittedModel:
        """The model that was fitted. A saved file keeps only its names and formula."""
        record = self._record
        if record.live is None:
            return SavedModel(record.description, record.terms)
        return with_param_names(record.live.fit.model, record.terms)

    @property
    def notes(self) -> list[str]:
        """The notes and warnings that stand under the summary."""
        return [note.text for note in self._record.notes]

    @property
    def first_stage(self) -> pd.DataFrame:
        """The strength of the instruments for each endogenous term, by least squares.

        The columns are the robust ``f_statistic``, clustered when the fit is, its ``p_value`` and
        ``df``, the ``partial_r2``, and the ``conditional_f`` of Sanderson and Windmeijer (2016),
        which asks whether the instruments move this term apart from the other endogenous ones.
        """
        return self._record.first_stage_frame()

    @property
    def failed_draws(self) -> int:
        """The number of bootstrap draws that failed at one quantile or more."""
        uncertainty = self._record.uncertainty
        return uncertainty.failures if isinstance(uncertainty, Bootstrapped) else 0

    @strict_keywords
    def conf_int(self, alpha: float = 0.05, method: str = "normal") -> pd.DataFrame:
        """Return pointwise confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"normal", "percentile"}
            "normal" takes Student's law with ``effective_df``. Percentile intervals need
            ``cov_type="bootstrap"``, and are widened by the ratio of that law to the normal.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``, by term or by (term, q).

        See Also
        --------
        conf_band : Limits that hold at all the quantiles at once.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("engel")
        >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
        >>> lower, upper = results.conf_int(alpha=0.1).loc["income", 0.75]
        >>> lower < 0.64 < upper
        True
        """
        pointwise = self._pointwise
        limits = pointwise.limits(alpha)
        if check_choice("method", method, ("normal", "percentile")) == "percentile":
            uncertainty = self._record.uncertainty
            if not isinstance(uncertainty, Bootstrapped):
                raise UnavailableError("Percentile intervals need draws. Use cov_type='bootstrap'.")
            errors = uncertainty.percentiles((alpha / 2, 1 - alpha / 2))[..., self._columns]
            # Draws of few clusters are too narrow, just as their standard errors are too sure.
            stretch = critical_values(alpha, pointwise.df) / critical_value(alpha)
            lower, upper = pointwise.estimates + stretch * errors
            limits = {"lower": lower.ravel(), "upper": upper.ravel()}
        return pd.DataFrame(limits, index=self._joint_index(self._record.terms))

    @strict_keywords
    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row for each term and quantile.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Columns ``term``, ``q``, ``estimate``, ``std_error``, ``statistic``, ``p_value``,
            ``lower`` and ``upper``.

        See Also
        --------
        summary : The same numbers, laid out for reading.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("engel")
        >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
        >>> results.to_frame()[["term", "q", "estimate"]].round(2).tail(2)
             term     q  estimate
        2  income  0.25      0.47
        3  income  0.75      0.64
        """
        terms = self._record.terms
        labels = {
            "term": [term for term in terms for _ in self._columns],
            "q": np.tile(self._quantiles, len(terms)),
        }
        return pd.DataFrame({**labels, **self._pointwise.columns(alpha)})

    @strict_keywords
    def to_list(self) -> list[Self]:
        """Return the results at each quantile.

        maketables calls this to give each a column. statsmodels' ``summary_col`` does not, and
        fails on results at several quantiles, so pass it this list.

        See Also
        --------
        qtreg.compare : A table with a column for each quantile.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("engel")
        >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
        >>> [each.q for each in results.to_list()]
        [0.25, 0.75]
        """
        return [type(self)(self._record, int(column)) for column in self._columns]

    @strict_keywords
    def cov_params(self, terms: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Return the covariance of the estimates, joint across quantiles.

        Parameters
        ----------
        terms : str or list of str, optional
            Limit the matrix to these terms.

        Returns
        -------
        DataFrame
            Indexed both ways by term, or by (term, q).

        See Also
        --------
        t_test : The standard error of a combination of the estimates.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("engel")
        >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
        >>> results.cov_params("income").index.tolist()
        [('income', 0.25), ('income', 0.75)]
        """
        places = self._places("all" if terms is None else terms)
        index = self._joint_index([self._record.terms[place] for place in places])
        covariance = self._record.uncertainty.covariance(np.array(places), self._columns)
        return pd.DataFrame(covariance, index=index, columns=index)

    @strict_keywords
    def conf_band(
        self, term: str | Sequence[str] | None = None, alpha: float = 0.05, *, seed: int = 0
    ) -> pd.DataFrame:
        """Return a band that covers one term, or several, at all the fitted quantiles at once.

        Parameters
        ----------
        term : str, list of str or "all", optional
            By default the first endogenous term. One band covers all the terms of a list.
        alpha : float
            One minus the confidence level.
        seed : int
            Seeds the normal draws behind an analytic critical value.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``lower`` and ``upper``, by quantile, or for a list as in
            ``conf_int``.

        See Also
        --------
        conf_int : Intervals that each hold at one quantile.
        ks_test : Tests of the whole curve.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("engel")
        >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
        >>> band = results.conf_band("income")
        >>> print((band["lower"] > 0).all())
        True
        """
        curves = Curves(self._record, self._columns, seed)
        if term is None or (isinstance(term, str) and not self._means_all(term)):
            return pd.DataFrame(curves.band(self._place(term), alpha), self._index)
        places = self._places(term)
        index = self._joint_index([self._record.terms[place] for place in places])
        return pd.DataFrame(curves.joint_band(places, alpha), index)

    @strict_keywords
    @shows_progress
    @takes_jobs
    def ks_test(
        self,
        null: str,
        term: str | Sequence[str] | None = None,
        statistic: str = "ks",
        *,
        seed: int = 0,
    ) -> HypothesisTest:
        """Test a hypothesis about one term's whole curve, or about those of several.

        Parameters
        ----------
        null : {"no_effect", "constant", "nonnegative", "nonpositive", "exogeneity"}
            ``"exogeneity"`` compares with the estimate that takes the treatment as exogenous.
        term : str, list of str or "all", optional
            By default the first endogenous term. A list takes the nulls about zero and the sign.
        statistic : {"ks", "cvm"}
            The largest studentised deviation, or the mean of their squares.
        seed : int
            Seeds the normal draws behind an analytic p-value.

        Returns
        -------
        HypothesisTest

        See Also
        --------
        conf_band : A band around the whole curve.
        wald_test : Tests at a few quantiles.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("engel")
        >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
        >>> results.ks_test("no_effect", "income").pvalue < 0.01
        True
        """
        check_choice("null", null, process.NULLS)
        check_choice("statistic", statistic, process.STATISTICS)
        curves = Curves(self._record, self._columns, seed)
        if term is None or (isinstance(term, str) and not self._means_all(term)):
            return curves.test(self._place(term), null, statistic, lambda: self._exogenous)
        return curves.joint_test(self._places(term), null, statistic)

    @strict_keywords
    def wald_test(self, restrictions: Any) -> HypothesisTest:
        """Test linear restrictions jointly.

        The statistic is referred to a multiple of an F law, whose degrees of freedom come from the
        ``effective_df`` of the estimates tested, or to chi-squared where those are infinite.

        Parameters
        ----------
        restrictions : str, list of str, array or (array, array)
            Such as ``"d = 0, x1 = x2"``, which holds at every quantile, or
            ``"d[0.25] = d[0.75]"``. A term of the formula stands for each of its columns, as in
            ``"C(g) = 0"``. Arrays are as in statsmodels.

        Returns
        -------
        HypothesisTest

        See Also
        --------
        f_test : The F form of this test.
        t_test : Each restriction by itself.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("engel")
        >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
        >>> test = results.wald_test("income[0.25] = income[0.75]")
        >>> test.df, test.pvalue < 0.05
        (1, True)
        """
        parsed = Restrictions.parse(restrictions, self._record.terms, self._quantiles)
        record = self._record
        advised = list if record.live is None else record.live.fit.advised
        return parsed.wald_test(record.params, record.uncertainty, self._columns, advised)

    @strict_keywords
    def f_test(self, restrictions: Any) -> FTest:
        """Test linear restrictions jointly, by the F form of the Wald test.

        The statistic is Wald's over the number of restrictions, scaled down if there are clusters.
        Its denominator's degrees of freedom come from the ``effective_df`` of the estimates tested,
        and its p-value is that of ``wald_test``. Where those are infinite, it is not scaled, and
        takes the degrees of freedom of the residuals or of the clusters.

        Parameters
        ----------
        restrictions : str, list of str, array or (array, array)
            As for ``wald_test``.

        Returns
        -------
        FTest
            With statsmodels' ``fvalue``, ``pvalue``, ``df_num`` and ``df_denom``.

        See Also
        --------
        wald_test : The same test, with Wald's statistic.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("engel")
        >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
        >>> results.f_test("income = 0").df_num
        2
        """
        clusters = self._record.uncertainty.cluster_count
        df_denom = clusters - 1 if clusters else self.nobs - self._rank
        return f_outcome(self.wald_test(restrictions), max(df_denom, 1))

    @strict_keywords
    def t_test(self, restrictions: Any) -> ContrastTest:
        """Test linear restrictions one by one.

        Parameters
        ----------
        restrictions : str, list of str, array or (array, array)
            As for ``wald_test``.

        Returns
        -------
        ContrastTest

        See Also
        --------
        wald_test : All the restrictions at once.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("engel")
        >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
        >>> round(results.t_test("income[0.75] - income[0.25]").effect, 2)
        0.17
        """
        parsed = Restrictions.parse(restrictions, self._record.terms, self._quantiles)
        contrasts = parsed.contrasts(self._record.params, self._record.uncertainty, self._columns)
        return ContrastTest(parsed.labels(), contrasts)

    @strict_keywords
    @shows_progress
    @takes_jobs
    def get_robustcov_results(self, cov_type: str = "robust", **kwds: Any) -> Self:
        """Return the same estimates with another covariance.

        Parameters
        ----------
        cov_type : {"robust", "iid", "cluster", "bootstrap", "replicate", "none"}
            The kind of covariance.
        **kwds
            What ``fit`` takes as ``cov_kwds``.

        Returns
        -------
        Results

        See Also
        --------
        cov_params : The covariance itself.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("engel")
        >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit(0.5)
        >>> drawn = results.get_robustcov_results("bootstrap", reps=50, seed=0)
        >>> drawn.cov_type, drawn.params.equals(results.params)
        ('bootstrap', True)
        """
        record = self._record
        live = record.need_data("Another covariance")
        nested = kwds.pop("cov_kwds", None)
        if nested is not None and not isinstance(nested, Mapping):
            raise OptionError(f"cov_kwds must be a dict, not {type(nested).__name__}.")
        options = {**(nested or {}), **kwds}
        fit, covariance = live.fit.with_covariance(cov_type, options)
        live = replace(live, fit=fit, covariance=covariance)
        new = infer_record(live, record.description, record.scalar, record.extras)
        return type(self)(new, self._column)

    @strict_keywords
    def placebo(
        self,
        reps: int = 200,
        *,
        alpha: float = 0.05,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Placebo:
        """Refit on the same rows with a treatment that has no effect, and count false findings.

        The controls stay, and so does the outcome, less its estimated effect in a linear model.
        Instruments and treatments are drawn anew from flexible models of them, by cluster where
        the fit is clustered and they vary so.
        Failing shows a wrong functional form or too small a sample. Passing says nothing of
        whether the instrument is valid.

        Parameters
        ----------
        reps : int
            The number of refits.
        alpha : float
            The level at which each refit tests for an effect.
        seed : int
            Seeds the draws.
        n_jobs : int, optional
            Workers; -1 for every core. The answer does not depend on them.
        progress : bool, optional
            Show a progress bar. By default one appears when a run is long and watched.

        Returns
        -------
        Placebo
            With ``passed``, ``to_frame()`` and ``plot()``. It prints a table and a verdict.

        See Also
        --------
        first_stage : The strength of the instruments.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k").iloc[::10]
        >>> results = qtreg.LATE.from_formula("nettfa ~ p401k | e401k + inc", data).fit()
        >>> results.placebo(reps=10, n_jobs=1).to_frame().columns[:2].tolist()
        ['bias', 'spread']
        """
        reps = check_integer("reps", reps, 10, MOST_REPS)
        seed = check_integer("seed", seed, 0)
        alpha = check_alpha(alpha)
        record = self._record
        check_workers(n_jobs, progress)
        live = record.need_data("placebo")
        live.fit.require("placebo")
        assert live.refitter is not None
        if record.cov_type == "none":
            raise UnavailableError(
                "placebo counts rejections, which need standard errors. "
                "Call get_robustcov_results with another cov_type first."
            )
        terms = self._effects
        places = np.array(self._places(terms))
        estimates, std_errors, own_df = replicate(
            live.refitter, live.covariance, places, self._columns, reps, seed, n_jobs, progress
        )
        df = self._pointwise[places].df if own_df is None else own_df
        return Placebo(
            record.description.estimator, terms, self._index, estimates, std_errors, alpha, df
        )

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

        See Also
        --------
        to_frame : The numbers, unrounded.
        qtreg.compare : Several results in one table.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("engel")
        >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
        >>> summary = results.summary(terms="income", xname={"income": "Income"})
        >>> summary.tables[1].title
        'Income'
        """
        contents = self._contents(alpha, yname, xname, title)
        return summarise(
            contents, terms, self._summary_terms, self._record.terms[self._place(None)]
        )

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

        See Also
        --------
        summary : The usual table.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("engel")
        >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
        >>> print(results.summary2().tables[1].loc["income[0.25]", "Coef."].round(2))
        0.47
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

        See Also
        --------
        plot_coefficients : A panel for every term.
        conf_band : The numbers of the band.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("engel")
        >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
        >>> from matplotlib.figure import Figure
        >>> ax = results.plot("income", ax=Figure().subplots(), label="Food")
        >>> ax.get_xlabel()
        'Quantile'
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

        See Also
        --------
        plot : One term, on axes of your own.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("engel")
        >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
        >>> [ax.get_title() for ax in results.plot_coefficients().axes]
        ['Intercept', 'income']
        """
        options = LineOptions.check(self.plot_coefficients, label, color, band, line_kwds)
        names = choose_terms("all" if terms is None else terms, self._record.terms)
        if terms is None:
            runs = long_controls(self._record)
            folded = {column for run in runs.values() for column in run}
            names = [name for name in names if name not in folded]
        return plots.panels(
            names, lambda name, ax: self._draw(name, ax, alpha, compare, options, with_legend=False)
        )

    @property
    def _pointwise(self) -> Pointwise:
        return self._record.pointwise[:, self._columns]

    @property
    def _rank(self) -> int:
        """The number of free coefficients, as far as the terms and the levels tell it."""
        record = self._record
        # The fixed effects hold the constant, which each factor but the first repeats.
        sizes = [len(factor.levels) for factor in record.fixed_effects]
        return len(record.terms) + sum(sizes) - max(len(sizes) - 1, 0)

    @property
    def _params(self) -> FloatArray:
        return self._record.params[:, self._columns]

    @property
    def _std_errors(self) -> FloatArray:
        return self._record.uncertainty.std_errors[:, self._columns]

    @property
    def _effects(self) -> list[str]:
        """The terms that are effects of a treatment, or else all."""
        terms = self._record.terms
        return [term for term in self._record.description.endogenous if term in terms] or [*terms]

    @cached_property
    def _exogenous(self) -> Estimate:
        """The estimate that takes the treatment as exogenous, fitted once for all its uses."""
        return self._record.need_data("The comparison with an exogenous fit").estimate.exogenous()

    @property
    def _summary_terms(self) -> str | list[str]:
        """The terms that a summary shows by default."""
        return self._effects if self._record.description.endogenous and not self._scalar else "all"

    def _by_term(self, values: FloatArray, index: Any = None) -> pd.Series | pd.DataFrame:
        index = list(self._record.terms) if index is None else index
        if self._scalar:
            return pd.Series(values[:, 0], index=index)
        return pd.DataFrame(values, index=index, columns=self._index)

    def _joint_index(self, terms: Sequence[str]) -> pd.Index:
        if self._scalar:
            return pd.Index(list(terms))
        # Levels in the order of their codes spare users pandas' warning about unsorted indexes.
        codes = np.indices((len(terms), len(self))).reshape(2, -1)
        return pd.MultiIndex(
            [list(terms), self._quantiles], list(codes), names=["term", self._axis]
        )

    def _place(self, term: str | None) -> int:
        terms = self._record.terms
        if term is None:
            effects = [name for name in self._record.description.endogenous if name in terms]
            slopes = [name for name in terms if name not in CONSTANTS]
            term = (*effects, *slopes, *terms)[0]
        return terms.index(choose_column(term, terms))

    def _places(self, terms: str | Sequence[str]) -> list[int]:
        return list(map(self._record.terms.index, choose_terms(terms, self._record.terms)))

    def _means_all(self, term: str) -> bool:
        return term == "all" and term not in self._record.terms

    def _to_saved(self) -> Mapping[str, Any]:
        return {**records.pack(self._record, self._columns), "column": self._column}

    @classmethod
    def _from_saved(cls, state: Mapping[str, Any]) -> Self:
        results = cls(records.unpack(state, cls._extras_type), state["column"])
        results._check_extras()
        return results

    def _check_extras(self) -> None:
        """Raise ``ValueError`` unless the extras from a file fit the estimates."""

    def _contents(self, alpha: float, yname: Any, xname: Any, title: Any) -> Contents:
        record = self._record
        about = retitled(record.description, yname, title)
        converged = np.tile(record.converged[self._columns], len(record.terms))
        estimates = self.to_frame(alpha).assign(converged=converged, df=np.ravel(self.effective_df))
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
            limits = Curves(self._record, known, seed=0).band(self._place(term), alpha)
            band = pd.DataFrame(limits, self._record.quantiles[known]).reindex(curve.index)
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
