"""The model of mean effects for compliers."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from qtreg._notes import Note
from qtreg._options import check_choice, check_flag, strict_keywords
from qtreg._progress import shows_progress
from qtreg._threads import takes_jobs
from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.errors import OptionError
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.models import features, pipeline
from qtreg.models.estimator import Report
from qtreg.models.late.bandwidths import plug_in
from qtreg.models.late.estimate import LATEEstimate, tune_regressions
from qtreg.models.late.results import LATEExtras, LATEResults
from qtreg.models.model import Model
from qtreg.models.shared.compliers.contrast import Recipe
from qtreg.models.shared.compliers.estimator import SUPPORTED, ComplierEstimator
from qtreg.models.shared.compliers.results import complier_extras
from qtreg.models.shared.compliers.sample import fit_first_step
from qtreg.smoothers.local import LocalLogit, LocalPolynomial, LocalSmoother, describe_smoothing
from qtreg.smoothers.local_regression import LocalRegression

_METHODS = {
    "ipw": "inverse propensity weighting",
    "imputation": "imputation",
    "doubly_robust": "doubly robust",
}
# By whether the treatment is its own instrument, and whether the effect is on the treated.
_ESTIMANDS = {
    (False, False): ("LATE", "Average effect for compliers"),
    (False, True): ("LATT", "Average effect for treated compliers"),
    (True, False): ("ATE", "Average treatment effect"),
    (True, True): ("ATT", "Average effect on the treated"),
}


class LATE(Model):
    """The average effect of a binary treatment on compliers (Donald, Hsu and Lieli 2012).

    The binary instrument need only be valid given the controls. With ``y ~ d | d | x`` the
    treatment is taken as exogenous, which gives the estimators of Hirano, Imbens and Ridder (2003).

    Parameters
    ----------
    dependent : array_like
        The outcome.
    exog : array_like or None
        The controls. The first step always has a constant.
    endog, instruments : array_like
        The treatment, and one instrument or several.
    weights : array_like, optional
        Sampling weights.

    See Also
    --------
    LocalQTE : The quantile effects for the same compliers.
    IVQR.average_effect : The mean effect for everyone, under rank similarity.

    Notes
    -----
    With the propensity score p = P(Z = 1 | X), the effect is the ratio of the instrument's effects
    on the outcome and on the treatment, equations (3) and (4) of Donald, Hsu and Lieli (2012)::

        LATE = E[Z Y / p - (1 - Z) Y / (1 - p)] / E[Z D / p - (1 - Z) D / (1 - p)].

    For the LATT, both terms in brackets are multiplied by p. Given the controls, the instrument
    must be as good as randomly assigned and affect the outcome only through the treatment. It must
    move some people into treatment and none out of it, and p must lie strictly between 0 and 1.

    The defaults depart from the paper, which fits p by a leave-one-out local polynomial and does
    not normalise. Here p is a logit unless the data reject that, and the weights sum to one at each
    value of the instrument. Standard errors allow for the estimation of p.

    References
    ----------
    Donald, S. G., Hsu, Y.-C. and Lieli, R. P. (2012). Inverse propensity score weighted estimation
    of local average treatment effects and a test of the unconfoundedness assumption. Central
    European University, Department of Economics Working Paper 2012/9.

    Hirano, K., Imbens, G. and Ridder, G. (2003). Efficient estimation of average treatment effects
    using the estimated propensity score. Econometrica 71, 1161-1189.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("401k")
    >>> model = qtreg.LATE.from_formula("nettfa ~ p401k | e401k | 1", data)
    >>> print(model.fit().params["p401k"].round(2))
    26.77
    """

    _title = "Average effect for compliers"
    _supports = SUPPORTED - {features.KERNEL} | {features.CONF_SET}

    @property
    def exog_names(self) -> list[str]:
        """The one term reported, under the name that statsmodels gives the regressors."""
        return self.roles.endogenous

    @strict_keywords
    @shows_progress
    @takes_jobs
    def fit(
        self,
        *,
        estimand: str = "late",
        method: str = "ipw",
        propensity: Any = "auto",
        normalize: bool = True,
        trim: Any = None,
        bias_correction: bool | None = None,
        instrument_values: Any = None,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
    ) -> LATEResults:
        """Estimate the effect.

        Parameters
        ----------
        estimand : {"late", "latt"}
            The effect on all compliers, or on those who are treated.
        method : {"ipw", "imputation", "doubly_robust", "auto"}
            Inverse propensity weighting, regression within each instrument value, or both.
            ``"auto"`` picks one of the first two, and needs plug-in bandwidths.
        propensity : str, float, array_like, smoother or classifier
            The model of P(instrument on | controls): ``"auto"`` is the logit, unless the data
            reject it. Or ``"logit"``, ``"probit"``, ``"balancing"``, ``"linear"``, ``"constant"``,
            ``"cells"``, ``"series"``, ``"local_linear"``, ``"local_logit"``, known values, an
            object from ``qtreg.smoothers``, or a scikit-learn classifier. Regressions of the
            outcome are as flexible as this model.
        normalize : bool
            Scale the weights to sum to one at each instrument value. False is the paper's form,
            which changes when a constant is added to the outcome.
        trim : float or (float, float), optional
            Keep the rows whose propensity score lies in [trim, 1 - trim], or between two bounds.
            By default 0.001, with a warning if any row is trimmed.
        bias_correction : bool, optional
            Remove the bias from noise in a local linear score, for one continuous control. By
            default only with plug-in bandwidths.
        instrument_values : pair, optional
            The two values of a many-valued instrument to compare; by default its extremes. With
            several instruments each is a tuple; see ``LocalQTE``.
        cov_type : {"robust", "iid", "cluster", "bootstrap", "replicate", "none"}
            The kind of covariance. ``"iid"`` gives the robust one.
        cov_kwds : dict, optional
            ``groups`` for clusters; ``reps``, ``scheme``, ``size``, ``groups``, ``seed``,
            ``n_jobs`` and ``progress`` for the bootstrap. For replicates, ``weights``, ``method``,
            ``rho`` and ``scale``. ``groups`` may name two columns. ``small_sample=False`` gives the
            textbook analytic errors, without the correction for leverage.
        n_jobs : int, optional
            Threads or workers. By default all that are allowed, where that pays.

        Returns
        -------
        LATEResults

        See Also
        --------
        LATEResults.conf_set : A confidence set that stays valid with few compliers.
        LATEResults.unconfoundedness_test : Whether the instrument is needed at all.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.LATE.from_formula("nettfa ~ p401k | e401k + bs(inc, df=4)", data)
        >>> results = model.fit(estimand="latt")
        >>> print(results.params["p401k"].round())
        14.0
        """
        check_choice("method", method, (*_METHODS, "auto"))
        treated = check_choice("estimand", estimand, ("late", "latt")) == "latt"
        normalize = check_flag("normalize", normalize)
        if bias_correction is not None:
            bias_correction = check_flag("bias_correction", bias_correction)
        options = method, treated, normalize, bias_correction
        estimator = LATEEstimator(propensity, trim, instrument_values, *options).checked()
        return LATEResults(pipeline.run(self, estimator, pipeline.MEAN, cov_type, cov_kwds))


@dataclass(frozen=True, eq=False)
class LATEEstimator(ComplierEstimator[LATEEstimate]):
    """A ratio of the instrument's mean effects, for all compliers or for the ``treated`` ones.

    ``corrected`` is the option ``bias_correction``. That and plug-in bandwidths rest on the
    second-order theory in section 3.3 of Donald, Hsu and Lieli (2012).
    """

    method: str
    treated: bool
    normalize: bool
    corrected: bool | None

    def checked(self) -> Self:
        """Check the options against each other; a correction asks for a leave-one-out score."""
        if self.method == "imputation" and not self.normalize:
            raise OptionError("normalize=False has no effect: method='imputation' uses no weights.")
        if self.corrected and self.method not in ("ipw", "auto"):
            raise OptionError("bias_correction applies to method='ipw' only. Drop one of them.")
        if self._uses_plug_in and self.method == "doubly_robust":
            raise OptionError(
                "bandwidth='plugin' is derived for method='ipw' and 'imputation'. "
                "Use bandwidth='cv'."
            )
        propensity = self.propensity
        if self.corrected or self._uses_plug_in:
            propensity = self._local_linear_smoother()
        if self._uses_plug_in:
            return self
        if self.method == "auto":
            raise OptionError(
                "method='auto' compares two estimators at their plug-in bandwidths. "
                "Pass propensity=LocalPolynomial(bandwidth='plugin'), from qtreg.smoothers."
            )
        if self.corrected:
            propensity = replace(propensity, leave_one_out=True)
        return replace(self, propensity=propensity)

    def estimate(
        self, quantiles: FloatArray, design: Design, dependence: Dependence
    ) -> LATEEstimate:
        """Fit the first step, and then the ratio."""
        if self._uses_plug_in:
            return self._at_plug_in_bandwidth(design)
        if self.corrected:
            # Only the data show whether the controls allow a correction.
            self._local_linear_regression(design)
        design, step = fit_first_step(
            design, self.propensity, self.trim, dependence, on_only=self.treated
        )
        recipe = Recipe(self.method, self.normalize, bool(self.corrected))
        return LATEEstimate(design, tune_regressions(design, step, recipe), recipe, self.propensity)

    def report(self, estimate: LATEEstimate, dependence: Dependence) -> Report:
        """Name the estimand and the method, and describe the compliers."""
        sample = estimate.sample
        recipe = estimate.recipe
        short, title = _ESTIMANDS[sample.everyone_complies, self.treated]
        variant = ", bias-corrected" if recipe.bias_correction else ""
        if not recipe.normalize:
            variant += ", not normalised"
        compliers = asdict(complier_extras(sample))
        return Report(
            sample.design,
            [("Estimand", short), ("Method", _METHODS[recipe.method] + variant), *sample.header()],
            list(self._smoothing_notes(estimate)),
            LATEExtras(**compliers, method=recipe.method, bandwidths=estimate.bandwidths),
            title,
            known_score=sample.known_score(dependence),
        )

    def _smoothing_notes(self, estimate: LATEEstimate) -> Iterator[Note]:
        if (rule := estimate.bandwidths) is not None:
            yield Note(
                f"Plug-in bandwidths: {rule.ipw:.3g} for weighting and {rule.imputation:.3g} for "
                f"imputation. The smaller error is expected of method={rule.preferred!r}."
            )
        elif self.method != "ipw":
            arms = ("off",) if self.treated else ("off", "on")
            for arm, model in zip(arms, estimate.sample.first.regressions, strict=False):
                if isinstance(model, LocalRegression):
                    yield from describe_smoothing(model, f"regression with the instrument {arm}")

    def _at_plug_in_bandwidth(self, design: Design) -> LATEEstimate:
        """Estimate by weighting or by imputation, at its own bandwidth from theorem 3."""
        smoother = self.propensity
        model = self._local_linear_regression(design)
        targets = np.array([design.y, design.endog[:, 0]]).T
        rule = plug_in(model, targets, design.instruments[:, 0], design.weights, self.normalize)
        if (rule.preferred if self.method == "auto" else self.method) == "ipw":
            recipe = Recipe("ipw", self.normalize, self.corrected is not False)
            tuned = replace(smoother, bandwidth=rule.ipw, leave_one_out=True)
            design, step = fit_first_step(design, tuned, self.trim, INDEPENDENT)
        else:
            recipe = Recipe("imputation")
            # The score only checks overlap, for which the regressions' bandwidth is too narrow.
            for_overlap = LocalLogit(kernel=smoother.kernel)
            design, step = fit_first_step(design, for_overlap, self.trim, INDEPENDENT)
            model = replace(model, bandwidths=rule.imputation / model.variables.scales)
            step.regressions = (model, model)
        return LATEEstimate(design, step, recipe, replace(smoother, bandwidth="cv"), rule)

    @property
    def _uses_plug_in(self) -> bool:
        return isinstance(self.propensity, LocalSmoother) and self.propensity.bandwidth == "plugin"

    @property
    def _second_order_option(self) -> str:
        return "bias_correction=True" if self.corrected else "bandwidth='plugin'"

    def _local_linear_smoother(self) -> LocalPolynomial:
        """Return the smoother of section 3.3, or say which option rules it out."""
        option = self._second_order_option
        if self.treated:
            raise OptionError(f"{option} is derived for estimand='late' only. Drop one of them.")
        smoother = self.propensity
        if isinstance(smoother, str) and smoother == "local_linear":
            return LocalPolynomial()
        if not (
            isinstance(smoother, LocalPolynomial)
            and (smoother.degree, smoother.kernel_order) == (1, 2)
            and (smoother.leave_one_out is not False or self.method == "imputation")
        ):
            raise OptionError(
                f"{option} needs a leave-one-out local linear propensity with a second-order "
                "kernel, such as 'local_linear'."
            )
        return smoother

    def _local_linear_regression(self, design: Design) -> LocalRegression:
        """Return that smoother's regression on the one continuous control."""
        untuned: LocalPolynomial = replace(self.propensity, bandwidth="cv")
        model = untuned._bind(design.controls, design.roles.controls)
        if (len(model.bandwidths), len(model.pooling)) != (1, 0):
            raise OptionError(
                f"{self._second_order_option} needs exactly one control, a continuous one, but the "
                f"model has {len(model.bandwidths)} continuous and {len(model.pooling)} discrete. "
                "Drop it."
            )
        return replace(model, free=(False, False))
