"""The model and its results."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from qtreg._options import check_choice, strict_keywords
from qtreg._progress import shows_progress
from qtreg._threads import takes_jobs
from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.inference.covariance import Covariance
from qtreg.inference.dependence import Dependence
from qtreg.models import features, pipeline
from qtreg.models.complier_quantreg.estimate import ComplierEstimate
from qtreg.models.estimator import Report
from qtreg.models.model import Model
from qtreg.models.shared.compliers.estimator import SUPPORTED, ComplierEstimator
from qtreg.models.shared.compliers.results import ComplierExtras, ComplierResults, complier_extras
from qtreg.models.shared.compliers.sample import ComplierSample
from qtreg.models.shared.linear.results import LinearResults
from qtreg.results.record import Record


class ComplierQuantRegResults(LinearResults, ComplierResults):
    """Results of ``ComplierQuantReg``: coefficients, predictions, and who the compliers are.

    See Also
    --------
    ComplierQuantReg.fit : The fit that returns them, with an example.
    """

    _record: Record[ComplierEstimate, ComplierExtras]
    _extras_type = ComplierExtras


class ComplierQuantReg(Model):
    """Conditional quantile treatment effects for compliers (Abadie, Angrist and Imbens 2002).

    The treatment is binary, the instrument is valid given the controls, and the compliers'
    conditional quantiles are linear in the treatment and the controls.

    Parameters
    ----------
    dependent : array_like
        The outcome.
    exog : array_like or None
        The controls. No intercept is added to the quantile regression.
    endog : array_like
        The binary treatment.
    instruments : array_like
        One instrument or several, each binary or with a few values.
    weights : array_like, optional
        Sampling weights.

    See Also
    --------
    LocalQTE : The compliers' unconditional quantile effects.
    IVQR : The conditional effects for everyone, under rank similarity.

    Notes
    -----
    Compliers are treated when the instrument is on, and only then; no one may do the opposite. With
    ``p = P(Z = 1 | X)``, the coefficients minimise::

        sum w kappa rho_q(y - D a - X'b),    kappa = 1 - D (1 - Z) / (1 - p) - (1 - D) Z / p.

    Here ``rho_q(e) = e (q - 1{e < 0})``, and w are the sampling weights. Some kappa are negative,
    so each is replaced by an estimate of ``E[kappa | y, D, X]``, the probability that the row is a
    complier. Standard errors allow for the estimation of p.

    References
    ----------
    Abadie, A., Angrist, J. and Imbens, G. (2002). Instrumental variables estimates of the effect
    of subsidized training on the quantiles of trainee earnings. Econometrica 70, 91-117.

    Frölich, M. and Melly, B. (2007). Unconditional quantile treatment effects under endogeneity.
    cemmap working paper CWP32/07, version of 20 December 2007.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("401k")
    >>> formula = "nettfa ~ p401k | e401k + bs(inc, df=5) + bs(age, df=4)"
    >>> model = qtreg.ComplierQuantReg.from_formula(formula, data)
    >>> list(model.fit(q=0.5).params.index[:2])
    ['Intercept', 'p401k']
    """

    _title = "Quantile regression for compliers"
    _supports = SUPPORTED | {features.PREDICTION}

    @strict_keywords
    @shows_progress
    @takes_jobs
    def fit(
        self,
        q: Any = 0.5,
        *,
        weighting: str = "kappa",
        propensity: Any = "auto",
        projection: str | None = None,
        trim: Any = None,
        instrument_values: Any = None,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
    ) -> ComplierQuantRegResults:
        """Estimate the coefficients at one quantile or many.

        Parameters
        ----------
        q : float or list of float
            Strictly between 0 and 1.
        weighting : {"kappa", "inverse"}
            The weights of Abadie, Angrist and Imbens, or the inverse propensity weights of Frölich
            and Melly (2007, proposition 6).
        propensity : str, float, array_like, smoother or classifier
            The model of P(instrument on | controls), as for ``LocalQTE``.
        projection : str, optional
            Terms in the outcome and the controls, such as ``"poly(y, 5) + x"``, on which the
            instrument is regressed in each treatment arm to make the weights positive. By default
            the weights themselves are regressed on a series that grows with the sample, and one
            Newton step then removes the bias that the projection leaves.
        trim : float or (float, float), optional
            Keep the rows with a score in ``[trim, 1 - trim]``, or between the two bounds. By
            default 0.001, with a warning if that drops any.
        instrument_values : pair, optional
            The two values to compare, as (off, on); see ``LocalQTE``.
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
        ComplierQuantRegResults

        See Also
        --------
        ComplierQuantRegResults.complier_means : Who the compliers are.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> formula = "nettfa ~ p401k | e401k + bs(inc, df=4)"
        >>> model = qtreg.ComplierQuantReg.from_formula(formula, data)
        >>> results = model.fit(q=0.5)
        >>> print(results.params["p401k"].round())
        8.0
        """
        inverse = check_choice("weighting", weighting, ("kappa", "inverse")) == "inverse"
        estimator = KappaEstimator(propensity, trim, instrument_values, inverse, projection)
        return ComplierQuantRegResults(pipeline.run(self, estimator, q, cov_type, cov_kwds))


@dataclass(frozen=True, eq=False)
class KappaEstimator(ComplierEstimator[ComplierEstimate]):
    """Quantile regression under projected complier weights.

    ``projection`` is the user's terms for those weights, and their columns once it is prepared.
    """

    is_linear = True

    inverse: bool
    projection: Any

    def prepare(
        self, quantiles: FloatArray, design: Design, covariance: Covariance
    ) -> tuple[Self, Design]:
        """Evaluate the terms of the projection too."""
        terms = self.projection
        columns = None if terms is None else design.further_terms(terms, "projection")[0]
        prepared, _ = super().prepare(quantiles, design, covariance)
        return replace(prepared, projection=columns), design

    def estimate(
        self, quantiles: FloatArray, design: Design, dependence: Dependence
    ) -> ComplierEstimate:
        """Fit the propensity score, the weights, and then the coefficients."""
        sample = ComplierSample(design, self.propensity, self.trim, dependence)
        return ComplierEstimate(sample, quantiles, self.projection, self.inverse)

    def report(self, estimate: ComplierEstimate, dependence: Dependence) -> Report:
        """Describe the weights and the compliers."""
        sample = estimate.sample
        weightless = np.count_nonzero((estimate.fit_weights == 0) & sample.first.keep)
        header = [
            ("Weighting", "inverse propensity" if self.inverse else "Abadie's kappa"),
            *sample.header(),
            ("Weights fitted on", f"{estimate.projection.width} regressors"),
            ("Rows with zero weight", f"{weightless:,}"),
        ]
        extras = complier_extras(sample)
        score = sample.known_score(dependence)
        return Report(sample.design, header, sample.notes, extras, known_score=score)
