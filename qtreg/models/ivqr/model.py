"""The IVQR model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from qtreg._options import check_quantiles, strict_keywords
from qtreg._progress import shows_progress
from qtreg._threads import takes_jobs
from qtreg._typing import FloatArray
from qtreg.design.design import Design
from qtreg.design.partitioned.design import PartitionedDesign
from qtreg.errors import OptionError, UnavailableError
from qtreg.models.ivqr.average import AverageEstimate, with_tail_nodes
from qtreg.models.ivqr.estimate import InstrumentedEstimate
from qtreg.models.ivqr.options import Options
from qtreg.models.ivqr.partitioned.estimate import PartitionedIVQR
from qtreg.models.ivqr.process import choose_nodes
from qtreg.models.ivqr.results import IVQRExtras, IVQRResults
from qtreg.models.ivqr.smooth import SmoothedEstimate
from qtreg.models.ivqr.unconditional import UnconditionalEstimate
from qtreg.models.shared.linear.corrections import (
    JackknifedLinear,
    LinearEstimator,
    refuse_corrections,
)
from qtreg.models.shared.model import Model
from qtreg.models.shared.partitioned.model import fit_partitioned, refuse_options
from qtreg.models.shared.placebo import DesignRefitter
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
    _absorbs = True
    _takes_partitions = True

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
            bootstrap.
            For replicates, ``weights``, ``method``, ``rho`` and ``scale``. ``groups`` may name two
            columns.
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
        n_jobs : int, optional
            Threads or workers. By default all that are allowed, where that pays.

        Returns
        -------
        IVQRResults
        """
        quantiles, scalar = check_quantiles(q)
        terms = len(self.roles.endogenous)
        options = Options.check(terms, method, instruments, grid, bandwidth, gel_type)
        if isinstance(self._design, PartitionedDesign):
            given = {"method": method, "instruments": instruments, "grid": grid}
            refuse_corrections(censoring, bias_correction)
            refuse_options(given, method="iqr", instruments="projected")
            request = self._request(cov_type, cov_kwds)
            fitted = fit_partitioned(self._design, request, quantiles, PartitionedIVQR)
            return self._report(
                IVQRResults,
                *fitted,
                scalar,
                header=options.header(),
                extras=IVQRExtras(),
                first_stage=fitted[1].stage,
            )
        design, covariance = self._set_up(cov_type, cov_kwds)
        if censoring is not None and (method != "iqr" or instruments == "efficient"):
            raise OptionError(
                "censoring needs method='iqr', without instruments='efficient': the others use the "
                "size of each residual, which censoring hides."
            )
        estimator = LinearEstimator(options.at, quantiles)
        estimator = estimator.corrected(design, censoring, bias_correction)
        estimate = estimator(design, covariance.clustering)
        whole = estimate.whole if isinstance(estimate, JackknifedLinear) else estimate
        extras = IVQRExtras(
            whole.bandwidths.tolist() if isinstance(whole, SmoothedEstimate) else None
        )
        stage = whole.instruments.least_squares if isinstance(whole, InstrumentedEstimate) else None
        header = [*options.header(), *estimate.header]
        # A grid around the user's own effect need not hold zero.
        gridless = replace(estimator, plain=replace(options, grid=None).at)
        # An estimated effect cannot be taken out of a censored outcome.
        refitter = DesignRefitter(design, gridless, is_linear=censoring is None)
        return self._report(
            IVQRResults,
            design,
            estimate,
            covariance,
            scalar,
            header=header,
            extras=extras,
            refitter=refitter,
            first_stage=stage,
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
        """
        if not isinstance(trim, Real) or not 0 <= float(trim) < 0.5:
            raise OptionError(f"trim must be at least 0 and below 0.5, not {trim!r}.")
        options = Options.check(0, method, instruments)
        design, covariance = self._set_up(cov_type, cov_kwds)
        _refuse_effects(design, "average_effect")
        nodes = choose_nodes(design, points, float(trim))
        nodes = nodes if trim else with_tail_nodes(design, nodes)
        average = partial(AverageEstimate, trimmed=bool(trim))
        process = options.at(nodes, design, covariance.clustering)
        estimate = average(process)
        header = [("Estimand", "average effect"), *options.header(), _describe_nodes(nodes)]
        if trim:
            header.append(("Quantiles trimmed", f"{100 * trim:g}% at each end"))
        refitter = _refitter(design, options, nodes).then(average)
        return self._report(
            Results,
            design,
            estimate,
            covariance,
            True,
            header=header,
            refitter=refitter,
            first_stage=process.instruments.least_squares,
        )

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
        """
        quantiles, scalar = check_quantiles(q)
        options = Options.check(0, method, instruments)
        design, covariance = self._set_up(cov_type, cov_kwds)
        _refuse_effects(design, "unconditional")
        name, regressors, change = _counterfactuals(design, treatment, values)
        nodes = choose_nodes(design, points)
        contrast = partial(
            UnconditionalEstimate, quantiles=quantiles, counterfactuals=regressors, name=name
        )
        process = options.at(nodes, design, covariance.clustering)
        estimate = contrast(process)
        header = [
            ("Estimand", "unconditional effect"),
            change,
            *options.header(),
            _describe_nodes(nodes),
        ]
        refitter = _refitter(design, options, nodes).then(contrast)
        return self._report(
            Results,
            design,
            estimate,
            covariance,
            scalar,
            header=header,
            refitter=refitter,
            first_stage=process.instruments.least_squares,
        )


def _refitter(design: Design, options: Options, quantiles: FloatArray) -> DesignRefitter:
    return DesignRefitter(design, partial(options.at, quantiles), is_linear=True)


def _refuse_effects(design: Design, what: str) -> None:
    if design.effects is not None:
        raise UnavailableError(
            f"{what} needs the most extreme quantiles too, which a group's few rows do not reveal, "
            "so it takes no fe(). Use fit(), or write C(g) if each level has many rows."
        )


def _counterfactuals(
    design: Design, treatment: str | None, values: Sequence[Any] | None
) -> tuple[str, tuple[FloatArray, FloatArray], tuple[str, str]]:
    """Return the treatment's name, the regressors at its two values, and a line on these."""
    if values is not None and (np.ndim(values) != 1 or len(values) != 2):
        raise OptionError(f"values must be a pair, such as (12, 16), not {values!r}.")
    before, after = (0, 1) if values is None else values
    regressors = design.counterfactual(treatment, before), design.counterfactual(treatment, after)
    observed = [np.isclose(each, design.regressors, atol=0).all(axis=1) for each in regressors]
    if values is None and not (observed[0] | observed[1]).all():
        raise OptionError(
            "The treatment is not coded 0 and 1. Name the two values to compare, as in "
            "unconditional(q, values=(12, 16))."
        )
    if np.array_equal(*regressors):
        raise OptionError("The two values give the same regressors. Choose values that differ.")
    return treatment or design.roles.endogenous[0], regressors, ("Change", f"{before} to {after}")


def _describe_nodes(nodes: FloatArray) -> tuple[str, str]:
    return "Fitted quantiles", f"{len(nodes)}, {nodes[0]:.3g} to {nodes[-1]:.3g}"
