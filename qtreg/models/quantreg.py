"""Ordinary quantile regression."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qtreg._dask.linear.estimate import PartitionedQuantReg
from qtreg._notes import Note
from qtreg._options import check_choice, strict_keywords
from qtreg._progress import shows_progress
from qtreg._threads import takes_jobs
from qtreg._typing import FloatArray
from qtreg._weighted import weighted_quantiles
from qtreg.data.design import Design
from qtreg.errors import NotApplicableError, NotSavedError, OptionError
from qtreg.inference.dependence import Dependence
from qtreg.models import features, pipeline
from qtreg.models.estimator import Estimator, Report
from qtreg.models.model import Model
from qtreg.models.shared.linear.estimate import LinearFit
from qtreg.models.shared.linear.fitted_density import TwoDensityEstimate
from qtreg.models.shared.linear.quantile_regression import QuantRegEstimate
from qtreg.models.shared.linear.results import LinearResults
from qtreg.results.record import FitStatistics


class QuantRegResults(LinearResults):
    """Results of ``QuantReg``."""

    _comparisons = ()

    @property
    def prsquared(self) -> float | pd.Series:
        """The pseudo R-squared of Koenker and Machado (1999): a float, or a Series by quantile.

        It is one less the ratio of the fit's check loss to that of a constant alone. Any fixed
        effects count as regressors.
        """
        record = self._record
        if record.live is None and record.statistics is None:
            raise NotSavedError("This file was written without prsquared. Fit the model again.")
        if record.live is not None:
            record.live.fit.require("prsquared")
        values = self._statistics().pseudo_r2
        if values is None:
            raise NotApplicableError(
                "prsquared compares minima of the check loss over all rows, which a fit with "
                "censoring or bias_correction does not find, and one on a Dask DataFrame does "
                "not keep. Fit without them for it."
            )
        return self._by_quantile(values[self._columns].tolist(), "prsquared")

    def _statistics(self) -> FitStatistics:
        if self._record.statistics is not None:
            return self._record.statistics
        estimate = self._record.need_data("prsquared").estimate
        values = _pseudo_r2(estimate) if isinstance(estimate, QuantRegEstimate) else None
        return replace(super()._statistics(), pseudo_r2=values)


class QuantReg(Model):
    """Linear quantile regression (Koenker and Bassett 1978), solved exactly.

    Where several fits have the least check loss, the one with the lowest mean is returned.

    Parameters
    ----------
    dependent : array_like
        The outcome.
    exog : array_like
        The regressors. No intercept is added.
    weights : array_like, optional
        Sampling weights.
    endog : array_like, optional
        statsmodels' name for ``dependent``.

    See Also
    --------
    IVQR : Quantile regression with endogenous regressors.
    LocationScaleQR : A more restricted model, which suits short panels.

    Notes
    -----
    The coefficients at quantile q minimise the weighted check loss::

        sum w rho_q(y - x'b),    rho_q(e) = e (q - 1{e < 0}).

    This is a linear programme. It is solved by a simplex method on the rows near the fit (Portnoy
    and Koenker 1997). The default covariance is the sandwich ``J^-1 S J^-1``, with ``S = q (1 - q)
    sum x x'`` under equal weights and with ``J = sum f x x'``, where f is the kernel density of a
    row's residual at zero (Powell 1991).

    References
    ----------
    Hendricks, W. and Koenker, R. (1992). Hierarchical spline models for conditional quantiles and
    the demand for electricity. Journal of the American Statistical Association 87, 58-68.

    Koenker, R. and Bassett, G. (1978). Regression quantiles. Econometrica 46, 33-50.

    Koenker, R. and Machado, J. A. F. (1999). Goodness of fit and related inference processes for
    quantile regression. Journal of the American Statistical Association 94, 1296-1310.

    Portnoy, S. and Koenker, R. (1997). The Gaussian hare and the Laplacian tortoise: Computability
    of squared-error versus absolute-error estimators. Statistical Science 12, 279-300.

    Powell, J. L. (1991). Estimation of monotonic regression models under quantile restrictions. In
    W. Barnett, J. Powell and G. Tauchen (eds), Nonparametric and Semiparametric Methods in
    Econometrics and Statistics, 357-384. Cambridge University Press.

    Examples
    --------
    >>> import qtreg
    >>> model = qtreg.QuantReg.from_formula("foodexp ~ income", qtreg.datasets.load("engel"))
    >>> print(model.fit(q=0.5).params["income"].round(4))
    0.5602
    """

    _title = "Quantile regression"
    _supports = features.COVARIANCES | {
        features.DASK,
        features.EFFECTS,
        features.NO_INSTRUMENT,
        features.SEVERAL_TREATMENTS,
        features.MANY_VALUES,
        features.CENSORING,
        features.JACKKNIFE,
        features.TIME,
        features.FITTED_DENSITY,
        features.PREDICTION,
    }

    @strict_keywords
    def __init__(
        self, dependent: Any = ..., exog: Any = ..., *, weights: Any = None, endog: Any = ...
    ) -> None:
        if dependent is not ... and endog is not ...:
            raise OptionError(
                "For QuantReg, endog is statsmodels' name for dependent, the outcome. Give one of "
                "them. For an endogenous regressor use IVQR."
            )
        outcome = endog if dependent is ... else dependent
        if outcome is ... or exog is ...:
            raise TypeError("QuantReg() needs the outcome and the regressors: QuantReg(y, X).")
        super().__init__(outcome, exog, None, None, weights=weights)

    @strict_keywords
    @shows_progress
    @takes_jobs
    def fit(
        self,
        q: Any = 0.5,
        *,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        censoring: tuple[Any, Any] | None = None,
        bias_correction: str | None = None,
        time: Any = None,
        n_jobs: int | None = None,
        vcov: str | None = None,
        kernel: str | None = None,
        bandwidth: Any = None,
        max_iter: int | None = None,
        p_tol: float | None = None,
    ) -> QuantRegResults:
        """Estimate the coefficients at one quantile or many.

        Parameters
        ----------
        q : float or list of float
            Strictly between 0 and 1.
        cov_type : {"robust", "iid", "cluster", "bootstrap", "replicate", "none"}
            The kind of covariance. ``"HC0"`` is ``"robust"``, and ``"HC1"`` that times n / (n - k).
        cov_kwds : dict, optional
            ``kernel`` and ``bandwidth`` for the analytic types, or ``density="fitted"`` for that of
            Hendricks and Koenker (1992); ``groups`` for clusters; ``reps``, ``scheme``, ``size``,
            ``groups``, ``seed``, ``n_jobs`` and ``progress`` for the bootstrap. For replicates,
            ``weights``, ``method``, ``rho`` and ``scale``. ``groups`` may name two columns.
            ``small_sample=False`` gives the textbook analytic errors, without the correction for
            leverage.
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
        vcov, kernel, bandwidth : optional
            statsmodels' names for ``cov_type`` and for those two keys of ``cov_kwds``.
        max_iter, p_tol : optional
            statsmodels' limits on its iterations. The solution is exact, so they only earn a note.

        Returns
        -------
        QuantRegResults

        See Also
        --------
        IVQR.fit : The same with instruments.

        Examples
        --------
        >>> import qtreg
        >>> model = qtreg.QuantReg.from_formula("foodexp ~ income", qtreg.datasets.load("engel"))
        >>> print(model.fit(q=[0.1, 0.9]).params.loc["income"].round(2).tolist())
        [0.4, 0.69]
        """
        cov_type, cov_kwds = _covariance_options(cov_type, cov_kwds, vcov, kernel, bandwidth)
        estimator = QuantRegEstimator(has_limits=max_iter is not None or p_tol is not None)
        corrections: dict[str, Any] = {"censoring": censoring, "bias_correction": bias_correction}
        return QuantRegResults(
            pipeline.run(self, estimator, q, cov_type, cov_kwds, time=time, **corrections)
        )


@dataclass(frozen=True, eq=False)
class QuantRegEstimator(Estimator[LinearFit]):
    """Ordinary quantile regression. ``has_limits`` says that the user limited its iterations."""

    has_limits: bool

    def estimate(self, quantiles: FloatArray, design: Design, dependence: Dependence) -> LinearFit:
        """Solve the linear programmes."""
        return TwoDensityEstimate(design, quantiles)

    def estimate_partitions(
        self, design: Any, quantiles: FloatArray, dependence: Dependence
    ) -> Any:
        """Solve them in passes."""
        return PartitionedQuantReg(design, quantiles)

    def report(self, estimate: LinearFit, dependence: Dependence) -> Report:
        """Say so if statsmodels' limits were given."""
        idle = Note("max_iter and p_tol have no effect, since the solution is exact.")
        return Report(estimate.design, estimate.header, [idle] if self.has_limits else [])


def _covariance_options(
    cov_type: Any, cov_kwds: Any, vcov: Any, kernel: Any, bandwidth: Any
) -> tuple[Any, Any]:
    """Return ``cov_type`` and ``cov_kwds``, with statsmodels' arguments moved into them."""
    if vcov is not None:
        if cov_type not in ("robust", vcov):
            raise OptionError("vcov is statsmodels' name for cov_type. Give one of them.")
        cov_type = check_choice("vcov", vcov, ("robust", "iid"))
    for key, value in (("kernel", kernel), ("bandwidth", bandwidth)):
        if value is not None and isinstance(cov_kwds, Mapping | None):
            if key in (cov_kwds or {}):
                raise OptionError(f"{key} is given twice, by itself and in cov_kwds. Give it once.")
            cov_kwds = {**(cov_kwds or {}), key: value}
    return cov_type, cov_kwds


def _pseudo_r2(fit: LinearFit) -> FloatArray:
    """Return R1 of Koenker and Machado (1999) at each quantile, or NaN for a constant outcome.

    R1(q) = 1 - sum w rho_q(y - x'b) / min over c of sum w rho_q(y - c)
    """
    design = fit.design

    def loss(residuals: FloatArray, q: float) -> float:
        return float(design.weights @ (residuals * (q - (residuals < 0))))

    constants = weighted_quantiles(design.y, design.weights, tuple(fit.quantiles))
    values = np.full(len(fit.quantiles), np.nan)
    for column, (q, constant) in enumerate(zip(fit.quantiles, constants, strict=True)):
        if (restricted := loss(design.y - constant, q)) > 0:
            residuals = design.y - design.matrix.multiply(fit.coefs[:, column])
            values[column] = 1 - loss(residuals, q) / restricted
    return values
