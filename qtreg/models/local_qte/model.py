"""The model and its results."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from qtreg._notes import announce
from qtreg._options import check_choice, strict_keywords
from qtreg._progress import shows_progress
from qtreg._threads import takes_jobs
from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.errors import OptionError
from qtreg.inference.confidence_set import ConfidenceSet
from qtreg.inference.dependence import Dependence
from qtreg.inference.null_law import NullLaw
from qtreg.models import features, pipeline
from qtreg.models.estimator import Report
from qtreg.models.local_qte.estimate import METHODS, LocalEstimate
from qtreg.models.local_qte.robust_set import ComplierMoments
from qtreg.models.model import Model
from qtreg.models.shared.compliers.estimator import SUPPORTED, ComplierEstimator
from qtreg.models.shared.compliers.results import ComplierExtras, ComplierResults, complier_extras
from qtreg.models.shared.compliers.sample import ComplierSample
from qtreg.models.shared.potential.estimate import PotentialExtras
from qtreg.models.shared.potential.results import PotentialResults
from qtreg.results.record import Record
from qtreg.smoothers.first_step import check_cap


@dataclass(frozen=True, eq=False)
class LocalQTEExtras(ComplierExtras, PotentialExtras):
    """What ``LocalQTEResults`` show without the data."""


_METHOD_NAMES = {
    "weighting": "inverse propensity weighting",
    "positive": "weighting, made positive",
    "regression": "outcome regression",
    "propensity_matching": "propensity score matching",
    "doubly_robust": "doubly robust",
}


class LocalQTEResults(PotentialResults, ComplierResults):
    """Results of ``LocalQTE``: quantile effects, both distributions, and who the compliers are.

    See Also
    --------
    LocalQTE.fit : The fit that returns them.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("401k")
    >>> model = qtreg.LocalQTE.from_formula("nettfa ~ p401k | e401k + bs(inc, df=4)", data)
    >>> results = model.fit(q=0.5)
    >>> print(results.params["p401k"].round())
    9.0
    """

    _record: Record[LocalEstimate, LocalQTEExtras]
    _extras_type = LocalQTEExtras

    @strict_keywords
    @shows_progress
    @takes_jobs
    def conf_set(self, alpha: float = 0.05) -> ConfidenceSet | pd.Series:
        """Return the confidence set for the effect that stays valid however few the compliers are.

        It holds each difference of two quantiles at which both arms' moments pass a joint test.
        The test allows for the fit's first steps, weights, and clusters or replicates.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ConfidenceSet, or a Series of them by quantile
            With a weak instrument it may be disjoint or unbounded.

        See Also
        --------
        conf_int : The usual interval, which needs many compliers.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.LocalQTE.from_formula("nettfa ~ p401k | e401k + bs(inc, df=4)", data)
        >>> results = model.fit(q=0.5)
        >>> results.params["p401k"] in results.conf_set()
        True
        """
        live = self._record.need_data("conf_set")
        law = NullLaw.of(live.estimate, live.covariance)
        critical = law.critical_distance(alpha)
        dependence = live.covariance.dependence
        moments = ComplierMoments(live.estimate, dependence, corrected=law.is_corrected)
        sets = [ConfidenceSet(moments.accepted(q, critical), float(alpha)) for q in self._quantiles]
        announce(self._record.warnings_for_a_set())
        return self._answers(sets, "conf_set")


class LocalQTE(Model):
    """Unconditional quantile treatment effects for compliers (Frölich and Melly 2007).

    The treatment is binary, and the instrument is valid given the controls. With the treatment as
    its own instrument, ``y ~ d | d | x``, this is the estimator of Firpo (2007).

    Parameters
    ----------
    dependent : array_like
        The outcome.
    exog : array_like or None
        The controls. The first steps always include a constant.
    endog : array_like
        The binary treatment.
    instruments : array_like
        One instrument or several, each binary or with a few values.
    weights : array_like, optional
        Sampling weights.

    See Also
    --------
    ComplierQuantReg : The compliers' quantile effects given the controls.
    LATE : Their mean effect.
    PlugInIVQR : The effects for everyone, under rank similarity.

    Notes
    -----
    Compliers are treated when the instrument is on, and only then; no one may do the opposite. With
    ``p = P(Z = 1 | X)``, the default estimator weights each row by::

        W = (2 D - 1) (Z - p) / (p (1 - p)).

    The compliers' q-quantile under treatment d minimises ``sum w W rho_q(y - c)`` over c, among the
    rows with D = d, where ``rho_q(e) = e (q - 1{e < 0})`` and w are the sampling weights. The
    effect is the difference of the two. These are equations (6) and (14) of Frölich and Melly
    (2007). Standard errors allow for the estimation of p.

    References
    ----------
    Firpo, S. (2007). Efficient semiparametric estimation of quantile treatment effects.
    Econometrica 75, 259-276.

    Frölich, M. and Melly, B. (2007). Unconditional quantile treatment effects under endogeneity.
    cemmap working paper CWP32/07, version of 20 December 2007.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("401k")
    >>> model = qtreg.LocalQTE.from_formula("nettfa ~ p401k | e401k + inc + age + marr", data)
    >>> print(model.fit(q=0.5).shares["compliers"].round(2))
    0.68
    """

    _title = "Unconditional quantile effects for compliers"
    _supports = SUPPORTED | {features.CONF_SET}

    @property
    def exog_names(self) -> list[str]:
        """The one reported term, the treatment, under the name that statsmodels gives it."""
        return self.roles.endogenous

    @strict_keywords
    @shows_progress
    @takes_jobs
    def fit(
        self,
        q: Any = 0.5,
        *,
        estimand: str = "compliers",
        method: str = "weighting",
        propensity: Any = "auto",
        trim: Any = None,
        truncate: float | None = None,
        instrument_values: Any = None,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
    ) -> LocalQTEResults:
        """Estimate the effect at one quantile or many.

        Parameters
        ----------
        q : float or list of float
            Strictly between 0 and 1.
        estimand : {"compliers", "treated"}
            The effect on all compliers, or on those who are treated. These are all the treated if
            no one is treated with the instrument off, or if the treatment is its own instrument.
        method : {"weighting", "positive", "regression", "propensity_matching", "doubly_robust"}
            Inverse propensity weights; their projection on the outcome and the treatment; logits
            of the treatment and the outcome on the controls, or on the propensity score; or the
            logits on the controls with their residuals weighted.
        propensity : str, float, array_like, smoother or classifier
            The model of P(instrument on | controls): ``"auto"`` is the logit, unless the data
            reject it. Or ``"logit"``, ``"probit"``, ``"balancing"``, ``"linear"``, ``"constant"``,
            ``"cells"``, ``"series"``, ``"local_linear"``, ``"local_logit"``, known values, an
            object from ``qtreg.smoothers``, or a scikit-learn classifier. The logits of the
            treatment and the outcome are as flexible as this model.
        trim : float or (float, float), optional
            Keep the rows with a score in ``[trim, 1 - trim]``, or between the two bounds. By
            default 0.001, with a warning if that drops any.
        truncate : float, optional
            Cap the inverse weights 1 / p and 1 / (1 - p) at this number and recentre them, for the
            first two methods. No row is then trimmed, unless ``trim`` is given.
        instrument_values : pair, optional
            The two values to compare, as (off, on). By default the least and the greatest. With
            several instruments each is a tuple, as in ``((0, 0), (1, 1))``, and the default is
            the pair between which take-up differs most.
        cov_type : {"robust", "iid", "cluster", "bootstrap", "replicate", "none"}
            The kind of covariance.
        cov_kwds : dict, optional
            ``kernel`` and ``bandwidth`` for the analytic types; ``groups`` for clusters; ``reps``,
            ``scheme``, ``size``, ``groups``, ``seed``, ``n_jobs`` and ``progress`` for the
            bootstrap. For replicates, ``weights``, ``method``, ``rho`` and ``scale``. ``groups``
            may name two columns. ``small_sample=False`` gives the textbook analytic errors, without
            the correction for leverage.
        n_jobs : int, optional
            Threads or workers. By default all that are allowed, where that pays.

        Returns
        -------
        LocalQTEResults

        See Also
        --------
        LocalQTEResults.functional : Effects on the mean, on inequality, or on the distribution.
        LocalQTEResults.conf_set : A confidence set that stays valid with few compliers.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.LocalQTE.from_formula("nettfa ~ p401k | e401k + bs(inc, df=4)", data)
        >>> results = model.fit([0.25, 0.75])
        >>> results.params.loc["p401k"].round().to_dict()
        {0.25: 2.0, 0.75: 22.0}
        """
        check_choice("method", method, METHODS)
        treated = check_choice("estimand", estimand, ("compliers", "treated")) == "treated"
        cap = None if truncate is None else check_cap(truncate)
        if cap is not None and method not in ("weighting", "positive"):
            raise OptionError(
                f"truncate applies to method='weighting' and 'positive', which rest on the weights "
                f"alone, and not to {method!r}. Use trim."
            )
        estimator = LocalEstimator(propensity, trim, instrument_values, method, treated, cap)
        return LocalQTEResults(pipeline.run(self, estimator, q, cov_type, cov_kwds))


@dataclass(frozen=True, eq=False)
class LocalEstimator(ComplierEstimator[LocalEstimate]):
    """The effects for compliers, or for the ``treated`` ones, with weights up to ``cap``."""

    method: str
    treated: bool
    cap: float | None

    def estimate(
        self, quantiles: FloatArray, design: Design, dependence: Dependence
    ) -> LocalEstimate:
        """Fit the propensity score, and then the two distributions."""
        sample = ComplierSample(
            design, self.propensity, self.trim, dependence, treated=self.treated, cap=self.cap
        )
        return LocalEstimate(sample, METHODS[self.method], quantiles)

    def report(self, estimate: LocalEstimate, dependence: Dependence) -> Report:
        """Say whose effects these are, and keep the distributions and the compliers' means."""
        sample = estimate.sample
        compliers = complier_extras(sample)
        who = "the treated" if sample.everyone_complies else "treated compliers"
        estimand = [("Estimand", who)] if self.treated else []
        return Report(
            sample.design,
            [*estimand, ("Method", _METHOD_NAMES[self.method]), *sample.header()],
            [*sample.notes, *estimate.method.choices],
            LocalQTEExtras(**asdict(estimate.extras()), **asdict(compliers)),
            title=f"Unconditional quantile effects for {who}" if self.treated else None,
            known_score=sample.known_score(dependence),
        )
