"""The location-scale model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qtreg._options import strict_keywords
from qtreg._progress import shows_progress
from qtreg._threads import takes_jobs
from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.inference.dependence import Dependence
from qtreg.models import features, pipeline
from qtreg.models.estimator import Estimator, Report
from qtreg.models.location_scale.estimate import LocationScaleEstimate
from qtreg.models.location_scale.results import (
    LocationScaleExtras,
    LocationScaleResults,
    location_and_scale,
)
from qtreg.models.model import Model
from qtreg.models.shared.linear.estimate import LinearFit


class LocationScaleQR(Model):
    """Quantile regression by moments, in a location-scale model (Machado and Santos Silva 2019).

    The regressors may shift and stretch the outcome's distribution, but not change its shape. In
    return the quantiles follow from two means, so that a panel's groups may be small. It takes
    ``QuantReg``'s formulas, with any number of ``fe()``, and ``IVQR``'s without ``fe()``.

    Parameters
    ----------
    dependent : array_like
        The outcome.
    exog : array_like or None
        The exogenous regressors. No intercept is added.
    endog : array_like, optional
        The endogenous regressors.
    instruments : array_like, optional
        At least as many excluded instruments.
    weights : array_like, optional
        Sampling weights.

    See Also
    --------
    QuantReg : The model without the restriction to a location and a scale.
    IVQR : The same with instruments.

    Notes
    -----
    With regressors R, fixed effects a and c, and an error U that is independent of the exogenous
    variables::

        y = R'b + a + (R'g + c) U,    E U = 0,    E |U| = 1.

    The coefficients at quantile q are ``b + g Q(q)``, where Q(q) is the quantile of U. Without
    instruments, b is the least-squares fit of y and g that of the absolute residuals. With
    instruments P, which are the controls and the fitted treatments, they solve::

        sum w P U = 0,    sum w P (|U| - 1) = 0.

    Standard errors allow for the estimation of b, g and Q, and need U to have a finite variance.
    With T rows in a group, g and Q have a bias of order 1 / T, which the jackknife of Dhaene and
    Jochmans (2015) removes.

    References
    ----------
    Dhaene, G. and Jochmans, K. (2015). Split-panel jackknife estimation of fixed-effect models.
    Review of Economic Studies 82, 991-1030.

    Machado, J. A. F. and Santos Silva, J. M. C. (2019). Quantiles via moments. Journal of
    Econometrics 213, 145-173.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("card")
    >>> formula = "lwage ~ educ | nearc4 | exper + expersq + black + south + smsa"
    >>> results = qtreg.LocationScaleQR.from_formula(formula, data).fit(q=[0.25, 0.5, 0.75])
    >>> print(results.params.loc["educ"].round(2).tolist())
    [0.14, 0.13, 0.13]
    """

    _title = "Location-scale quantile regression"
    _instruments_unusual = True
    _supports = features.COVARIANCES | {
        features.EFFECTS,
        features.INSTRUMENTS,
        features.NO_INSTRUMENT,
        features.SEVERAL_TREATMENTS,
        features.MANY_VALUES,
        features.CONTINUOUS_INSTRUMENT,
        features.JACKKNIFE,
        features.TIME,
        features.PLACEBO,
        features.PREDICTION,
    }

    @strict_keywords
    def __init__(
        self,
        dependent: Any,
        exog: Any,
        endog: Any = None,
        instruments: Any = None,
        *,
        weights: Any = None,
    ) -> None:
        super().__init__(dependent, exog, endog, instruments, weights=weights)

    @strict_keywords
    @shows_progress
    @takes_jobs
    def fit(
        self,
        q: Any = 0.5,
        *,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        bias_correction: str | None = None,
        time: Any = None,
        n_jobs: int | None = None,
    ) -> LocationScaleResults:
        """Estimate the location, the scale, and the coefficients at one quantile or many.

        Parameters
        ----------
        q : float or list of float
            Strictly between 0 and 1.
        cov_type : {"robust", "iid", "cluster", "bootstrap", "replicate", "none"}
            The kind of covariance. ``"iid"`` is the same as ``"robust"``.
        cov_kwds : dict, optional
            ``kernel`` and ``bandwidth`` for the analytic types; ``groups`` for clusters; ``reps``,
            ``scheme``, ``size``, ``groups``, ``seed``, ``n_jobs`` and ``progress`` for the
            bootstrap. For replicates, ``weights``, ``method``, ``rho`` and ``scale``. ``groups``
            may name two columns. ``small_sample=False`` gives the textbook analytic errors, without
            the correction for leverage.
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
        LocationScaleResults

        See Also
        --------
        LocationScaleResults.specification_test : The evidence against the model.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("engel")
        >>> model = qtreg.LocationScaleQR.from_formula("foodexp ~ income", data)
        >>> results = model.fit(q=[0.25, 0.75])
        >>> print(results.location["income"].round(2), results.scale["income"].round(2))
        0.49 0.11
        """
        arguments = self, LocationScaleEstimator(), q, cov_type, cov_kwds
        return LocationScaleResults(
            pipeline.run(*arguments, bias_correction=bias_correction, time=time)
        )


@dataclass(frozen=True, eq=False)
class LocationScaleEstimator(Estimator[LinearFit]):
    """Quantile regression by moments."""

    is_linear = True

    def estimate(self, quantiles: FloatArray, design: Design, dependence: Dependence) -> LinearFit:
        """Fit the location, the scale and the errors' quantiles."""
        return LocationScaleEstimate(design, quantiles)

    def report(self, estimate: LinearFit, dependence: Dependence) -> Report:
        """Keep b and g."""
        extras = LocationScaleExtras(location_and_scale(estimate).params)
        return Report(estimate.design, estimate.header, extras=extras, first_stage=estimate.stage)
