"""The IVQR model."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from qtreg._options import strict_keywords
from qtreg._progress import shows_progress
from qtreg._threads import takes_jobs
from qtreg.errors import OptionError
from qtreg.models import features, pipeline
from qtreg.models.ivqr.estimator import AverageEstimator, IVQREstimator, UnconditionalEstimator
from qtreg.models.ivqr.results import IVQRResults
from qtreg.models.model import Model
from qtreg.results.point import Results


class IVQR(Model):
    """Instrumental variable quantile regression (Chernozhukov and Hansen 2001).

    The q-quantile of the potential outcome under treatment d is d'a(q) + x'b(q), in the whole
    population. The instruments must be independent of each person's rank given the controls, and
    the ranks must not change systematically with the treatment.

    Parameters
    ----------
    dependent : array_like
        The outcome.
    exog : array_like or None
        The controls. No intercept is added.
    endog : array_like
        The endogenous regressors: binary, discrete or continuous.
    instruments : array_like
        At least as many excluded instruments.
    weights : array_like, optional
        Sampling weights.

    See Also
    --------
    PlugInIVQR : The same model in closed form, for a binary treatment and instrument.
    LocalQTE : The effects for compliers, which need no assumption on the ranks.
    QuantReg : Quantile regression with exogenous regressors.

    Notes
    -----
    The model implies ``P(Y <= D'a + X'b | X, Z) = q``. For trial effects a, run the quantile
    regression::

        (beta(a), gamma(a)) = argmin sum w rho_q(y - D'a - X'beta - Phi'gamma),

    where ``rho_q(e) = e (q - 1{e < 0})``, w are the sampling weights, and Phi is by default the
    least-squares fit of D on (X, Z). The estimate is the a at which ``gamma(a) = 0``.

    These are equations (5), (10) and (9) of Chernozhukov and Hansen (2001), but the
    root is found exactly, with no grid. The covariance is their sandwich (12), with the kernel
    Jacobian of Powell (1991). ``conf_set`` inverts the test that gamma is zero, as Chernozhukov and
    Hansen (2008) do, and ``method="smooth"`` follows Kaplan and Sun (2017).

    References
    ----------
    Chernozhukov, V. and Hansen, C. (2001). An IV model of quantile treatment effects. MIT
    Department of Economics Working Paper 02-06, revised December 2001.

    Chernozhukov, V. and Hansen, C. (2008). Instrumental variable quantile regression: A robust
    inference approach. Journal of Econometrics 142, 379-398.

    Kaplan, D. M. and Sun, Y. (2017). Smoothed estimating equations for instrumental variables
    quantile regression. Econometric Theory 33, 105-157.

    Powell, J. L. (1991). Estimation of monotonic regression models under quantile restrictions. In
    W. Barnett, J. Powell and G. Tauchen (eds), Nonparametric and Semiparametric Methods in
    Econometrics and Statistics, 357-384. Cambridge University Press.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("401k")
    >>> formula = "nettfa ~ p401k | e401k + bs(inc, df=5) + bs(age, df=4)"
    >>> model = qtreg.IVQR.from_formula(formula, data)
    >>> print(model.fit(q=0.5).params["p401k"].round(2))
    7.27
    """

    _title = "Instrumental variable quantile regression"
    _supports = frozenset(features.FEATURES) - {
        features.NO_INSTRUMENT,
        features.NO_TREATMENT,
        features.FITTED_DENSITY,
    }

    @strict_keywords
    @shows_progress
    @takes_jobs
    def fit(
        self,
        q: Any = 0.5,
        *,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        method: str = "iqr",
        instruments: str = "projected",
        grid: Any = None,
        bandwidth: Any = None,
        gel_type: str | None = None,
        censoring: tuple[Any, Any] | None = None,
        bias_correction: str | None = None,
        time: Any = None,
        n_jobs: int | None = None,
    ) -> IVQRResults:
        """Estimate the conditional quantile effects.

        Parameters
        ----------
        q : float or list of float
            Strictly between 0 and 1.
        cov_type : {"robust", "iid", "cluster", "bootstrap", "replicate", "none"}
            The kind of covariance.
        cov_kwds : dict, optional
            ``kernel`` and ``bandwidth`` for the analytic types; ``groups`` for clusters; ``reps``,
            ``scheme``, ``size``, ``groups``, ``seed``, ``n_jobs`` and ``progress`` for the
            bootstrap. For replicates, ``weights``, ``method``, ``rho`` and ``scale``. ``groups``
            may name two columns. ``small_sample=False`` gives the textbook analytic errors, without
            the correction for leverage.
        method : {"iqr", "smooth", "gel"}
            The exact inverse quantile regression, the smoothed equations of Kaplan and Sun (2017),
            or generalised empirical likelihood.
        instruments : {"projected", "all", "efficient", "jackknife"}
            The least-squares fit of the treatment, every instrument under the optimal weighting,
            the estimated optimal instruments and density weights, or the fit that leaves out each
            row or cluster, which many instruments do not bias.
        grid : array_like, optional
            Trial effects, to replicate software that searches a grid.
        bandwidth : float or list of float, optional
            For ``"smooth"`` and ``"gel"``, in the outcome's units; by default a plug-in rule.
        gel_type : {"el", "et", "cue"}, optional
            Empirical likelihood (the default), exponential tilting or continuous updating.
        censoring : (low, high), optional
            Known limits at which the outcome piles up. Each is a number, a column's name or None.
            The coefficients are then those of the uncensored outcome.
        bias_correction : {"jackknife"}, optional
            With ``fe()``, remove most of the bias of a short panel by refitting on half-panels.
        time : str or array_like, optional
            With ``fe()``, the order of each unit's rows: numbers, dates, periods or ordered
            categories. The jackknife and the check for bias then split the units in time, which a
            lagged outcome or serially correlated errors call for.
        n_jobs : int, optional
            Threads or workers. By default all that are allowed, where that pays.

        Returns
        -------
        IVQRResults

        See Also
        --------
        average_effect : The mean of these effects over all quantiles.
        unconditional : The effects on the outcome's own quantiles.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> formula = "nettfa ~ p401k | e401k | bs(inc, df=5) + bs(age, df=4)"
        >>> model = qtreg.IVQR.from_formula(formula, data)
        >>> print(model.fit(q=[0.25, 0.75]).params.loc["p401k"].round().tolist())
        [4.0, 15.0]
        """
        terms = len(self.roles.endogenous)
        estimator = IVQREstimator.check(terms, method, instruments, grid, bandwidth, gel_type)
        corrections: dict[str, Any] = {"censoring": censoring, "bias_correction": bias_correction}
        return IVQRResults(
            pipeline.run(self, estimator, q, cov_type, cov_kwds, time=time, **corrections)
        )

    @strict_keywords
    @shows_progress
    @takes_jobs
    def average_effect(
        self,
        *,
        points: int | None = None,
        trim: float = 0.0,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        method: str = "iqr",
        instruments: str = "projected",
    ) -> Results:
        """Estimate the average effect in the whole population, by integrating over the quantiles.

        Two-stage least squares does not estimate it when effects vary with rank.

        Parameters
        ----------
        points : int, optional
            The number of evenly spaced quantiles; by default 10 to 100, by sample size. A heavy
            tail gets further ones.
        trim : float
            Leave out this share of ranks in each tail, where instruments are often weak.
        cov_type, cov_kwds, method, instruments
            As for ``fit``.

        Returns
        -------
        Results
            One row for each endogenous term.

        See Also
        --------
        fit : The effects at single quantiles.
        LATE : The average effect for compliers.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> formula = "nettfa ~ p401k | e401k | bs(inc, df=5) + bs(age, df=4)"
        >>> model = qtreg.IVQR.from_formula(formula, data)
        >>> print(model.average_effect(points=8, trim=0.1).params["p401k"].round())
        9.0
        """
        if not isinstance(trim, Real) or not 0 <= float(trim) < 0.5:
            raise OptionError(f"trim must be at least 0 and below 0.5, not {trim!r}.")
        process = IVQREstimator.check(0, method, instruments)
        estimator = AverageEstimator(process, points, trim=float(trim))
        arguments = self, estimator, pipeline.MEAN, cov_type, cov_kwds
        return Results(pipeline.run(*arguments, call="average_effect"))

    @strict_keywords
    @shows_progress
    @takes_jobs
    def unconditional(
        self,
        q: Any = 0.5,
        *,
        treatment: str | None = None,
        values: Sequence[Any] | None = None,
        points: int | None = None,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        method: str = "iqr",
        instruments: str = "projected",
    ) -> Results:
        """Estimate the effect on the outcome's own quantiles, averaging over the controls.

        Parameters
        ----------
        q : float or list of float
            Quantiles of the potential outcomes in the whole population.
        treatment : str, optional
            The variable to change, if the endogenous terms use several.
        values : pair, optional
            The treatment's two values to compare. A binary treatment needs none.
        points : int, optional
            The number of conditional quantiles fitted; by default 10 to 100, by sample size.
        cov_type, cov_kwds, method, instruments
            As for ``fit``.

        Returns
        -------
        Results
            One row: the quantile under the second value less that under the first.

        See Also
        --------
        fit : The effects on quantiles given the controls.
        PlugInIVQR : The same estimand without linearity.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> formula = "nettfa ~ p401k | e401k | bs(inc, df=5) + bs(age, df=4)"
        >>> model = qtreg.IVQR.from_formula(formula, data)
        >>> print(model.unconditional(q=0.5, points=10).params["p401k"].round())
        9.0
        """
        process = IVQREstimator.check(0, method, instruments)
        estimator = UnconditionalEstimator(process, points, treatment=treatment, values=values)
        return Results(pipeline.run(self, estimator, q, cov_type, cov_kwds, call="unconditional"))
