"""The model of mean effects for compliers."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from qtreg._options import strict_keywords
from qtreg._progress import shows_progress
from qtreg._threads import takes_jobs
from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.inference.dependence import Dependence
from qtreg.models import features, pipeline
from qtreg.models.estimator import Report
from qtreg.models.late.options import PlannedEstimate, make_plan
from qtreg.models.late.results import LATEExtras, LATEResults
from qtreg.models.model import Model
from qtreg.models.shared.compliers.estimator import SUPPORTED, ComplierEstimator
from qtreg.models.shared.compliers.extras import complier_extras
from qtreg.models.shared.compliers.first_step import known_score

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
            ``n_jobs`` and ``progress`` for the bootstrap.
            For replicates, ``weights``, ``method``, ``rho`` and ``scale``. ``groups`` may name two
            columns.
        n_jobs : int, optional
            Threads or workers. By default all that are allowed, where that pays.

        Returns
        -------
        LATEResults
        """
        options = estimand, method, normalize, bias_correction
        estimator = LATEEstimator(propensity, trim, instrument_values, *options)
        return LATEResults(pipeline.run(self, estimator, pipeline.MEAN, cov_type, cov_kwds))


@dataclass(frozen=True, eq=False)
class LATEEstimator(ComplierEstimator[PlannedEstimate]):
    """A ratio of the instrument's mean effects."""

    estimand: Any
    method: Any
    normalize: Any
    corrected: Any

    def estimate(
        self, quantiles: FloatArray, design: Design, dependence: Dependence
    ) -> PlannedEstimate:
        """Fit the first step, and then the ratio."""
        options = self.estimand, self.method, self.propensity, self.normalize, self.trim
        return PlannedEstimate(make_plan(design, dependence, *options, self.corrected))

    def report(self, estimate: PlannedEstimate, dependence: Dependence) -> Report:
        """Name the estimand and the method, and describe the compliers."""
        plan = estimate.plan
        recipe = plan.recipe
        short, title = _ESTIMANDS[estimate.exogenous_treatment, recipe.treated]
        variant = ", bias-corrected" if recipe.bias_correction else ""
        if not recipe.normalize:
            variant += ", not normalised"
        header = [("Estimand", short), ("Method", _METHODS[recipe.method] + variant)]
        header += plan.step.header()
        if not estimate.exogenous_treatment:
            header += estimate.shares.header()
        compliers = replace(complier_extras(plan.design, plan.step), shares=list(estimate.shares))
        extras = LATEExtras(**asdict(compliers), method=recipe.method, bandwidths=plan.bandwidths)
        score = known_score(plan.step, dependence)
        return Report(plan.design, header, plan.notes, extras, title, known_score=score)
