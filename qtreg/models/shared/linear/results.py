"""Predictions and residuals of a linear conditional quantile function."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qtreg._dask.data.design import PartitionedDesign
from qtreg._dask.data.passes import is_dask_frame
from qtreg._dask.linear.lazy import lazy_predictions, lazy_residuals
from qtreg._notes import announce
from qtreg._options import check_flag, strict_keywords
from qtreg._progress import shows_progress
from qtreg._threads import takes_jobs
from qtreg._typing import FloatArray, IntArray
from qtreg.data.assembly import redundant_levels
from qtreg.data.design import Design
from qtreg.errors import NotApplicableError, OptionError
from qtreg.inference.restrictions import combination_errors
from qtreg.matrix.dense import DenseMatrix
from qtreg.models.shared.linear.estimate import LinearFit
from qtreg.models.shared.linear.percentage import (
    PercentageEstimate,
    PercentageResults,
    base_near_zero,
    fitted_quantiles,
    read_profiles,
)
from qtreg.panel.effects import ByTerm, in_new_rows
from qtreg.results.combinations import Prediction
from qtreg.results.point import Results
from qtreg.results.record import FitStatistics, Record
from qtreg.results.storage import records
from qtreg.results.terms import CONSTANTS
from qtreg.solvers.orthonormal import orthonormal


class LinearResults(Results):
    """Results of a model whose conditional quantiles are linear in its terms."""

    _record: Record[LinearFit, object]

    @property
    def fixed_effects(self) -> dict[str, pd.Series | pd.DataFrame]:
        """The estimates of each absorbed term, such as ``"fe(firm)"``, by level.

        The factor with most levels carries the intercept, and the others have mean zero. The dict
        is empty for a model without ``fe()``.
        """
        return ByTerm(
            (each.term, self._by_term(each.values[:, self._columns], each.levels))
            for each in self._record.fixed_effects
        )

    @property
    def df_resid(self) -> int:
        """The number of rows less that of free coefficients, fixed effects included."""
        return self.nobs - self._rank

    @property
    def df_model(self) -> int:
        """The number of free coefficients, fixed effects included, less one for a constant."""
        return self._rank - self._has_constant

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fitted quantiles of the rows used, under the data's own row labels."""
        return self.predict()

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The outcome less the fitted quantiles, under the data's own row labels."""
        design = self._design("resid")
        if isinstance(design, PartitionedDesign):
            return lazy_residuals(design, self._params, self._quantile_labels)
        return self._by_term(design.y[:, None] - self._fitted(), design.index)

    @strict_keywords
    def predict(
        self, data: Any = None, *, rearrange: bool = False, exog: Any = None
    ) -> pd.Series | pd.DataFrame:
        """Return the fitted quantiles at given values of the regressors.

        With ``censoring`` they are the uncensored outcome's, and may lie beyond the limits.

        Parameters
        ----------
        data : DataFrame, optional
            New rows; by default those of the fit. The outcome and instruments are not needed. A
            model built from arrays also takes an array with columns in the order of ``params``.
        rearrange : bool
            Sort each row's predictions, so that quantiles do not cross (Chernozhukov,
            Fernández-Val and Galichon 2010).
        exog : DataFrame, optional
            statsmodels' name for ``data``.

        Returns
        -------
        Series or DataFrame
            By row, and by quantile if there are several. Incomplete rows give NaN, and so do
            levels of a fixed effect that the fit lacked. For rows in a Dask DataFrame, the
            answer is a lazy Dask collection.

        See Also
        --------
        get_prediction : The same with standard errors.

        Examples
        --------
        >>> import qtreg
        >>> model = qtreg.QuantReg.from_formula("foodexp ~ income", qtreg.datasets.load("engel"))
        >>> print(model.fit(q=0.5).predict({"income": [500, 1000]}).round().tolist())
        [362.0, 642.0]
        """
        design = self._design("predict")
        data = _either(data, exog)
        if check_flag("rearrange", rearrange) and self._scalar:
            raise OptionError("rearrange=True needs several quantiles. Fit with a list of q.")
        if is_dask_frame(data) or (data is None and isinstance(design, PartitionedDesign)):
            return lazy_predictions(design, data, self._params, self._quantile_labels, rearrange)
        if data is None:
            fitted = self._fitted()
            index = design.index
        else:
            matrix, index = design.encoder.encode(data, list(design.terms))
            fitted = fitted_quantiles(DenseMatrix(matrix), self._params)
            if design.effects is not None:
                fitted += in_new_rows(design, self._record.fixed_effects, data)[:, self._columns]
        if rearrange:
            _rearrange(fitted, np.argsort(self._quantiles))
        return self._by_term(fitted, index)

    @strict_keywords
    def get_prediction(self, data: Any = None, *, exog: Any = None) -> Prediction:
        """Return the fitted quantiles x'b with their standard errors, the roots of x'Vx.

        Parameters
        ----------
        data, exog : DataFrame, optional
            As for ``predict``.

        Returns
        -------
        Prediction
            With ``predicted``, ``se``, ``conf_int()`` and ``summary_frame()``.

        See Also
        --------
        predict : The fitted quantiles alone.

        Examples
        --------
        >>> import qtreg
        >>> model = qtreg.QuantReg.from_formula("foodexp ~ income", qtreg.datasets.load("engel"))
        >>> prediction = model.fit(q=0.5).get_prediction({"income": [500, 1000]})
        >>> print(prediction.predicted.round().tolist())
        [362.0, 642.0]
        """
        if self._record.fixed_effects:
            raise NotApplicableError(
                "A prediction's error includes that of its fixed effects, which fe() does not "
                "estimate. Use predict, or write C(g) if each level has many rows."
            )
        design = self._design("get_prediction")
        if (data := _either(data, exog)) is None:
            matrix = design.regressors
            index = design.index
        else:
            matrix, index = design.encoder.encode(data, list(design.terms))
        fitted = fitted_quantiles(DenseMatrix(matrix), self._params)
        errors, df = combination_errors(self._record.uncertainty, matrix, self._columns)
        errors[np.isnan(fitted)] = np.nan
        df = df[:, 0] if self._scalar else df
        return Prediction(self._by_term(fitted, index), self._by_term(errors, index), df)

    @strict_keywords
    @shows_progress
    @takes_jobs
    def percentage_effect(
        self,
        data: Any,
        *,
        treatment: str | None = None,
        values: tuple[Any, Any] = (0, 1),
        logged: bool | None = None,
    ) -> PercentageResults:
        """Estimate the effect as a percentage of the untreated quantile, at chosen controls.

        This is the percentage impact of Chernozhukov and Hansen (2001, section 6.2). Its covariance
        is of the same kind as that of these results.

        Parameters
        ----------
        data : DataFrame
            One row for each set of controls.
        treatment : str, optional
            The variable that changes. By default the endogenous one. Its interactions follow.
        values : pair of numbers or labels
            Its values without and with the treatment.
        logged : bool, optional
            Whether the outcome is the natural log of what the percentage concerns. By default true
            if the formula writes it as ``np.log(...)``. Say so for a column that holds logs.

        Returns
        -------
        PercentageResults
            With a term for each row, named as in ``"d at 0"`` after the treatment and its label.

        See Also
        --------
        predict : The quantiles themselves.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> formula = "nettfa ~ p401k | e401k | bs(inc, df=5) + bs(age, df=4)"
        >>> model = qtreg.IVQR.from_formula(formula, data)
        >>> effect = model.fit(q=0.75).percentage_effect({"inc": [60], "age": [50]})
        >>> print(effect.params.round().tolist())
        [38.0]
        """
        record = self._record
        record.need_data("percentage_effect").fit.require("percentage_effect")
        design = self._design("percentage_effect")
        profiles = read_profiles(design, data, treatment, values, logged)
        if not profiles.logged:
            if record.fixed_effects:
                raise NotApplicableError(
                    "A percentage divides by the untreated quantile, and fe() does not estimate "
                    "the error of its fixed effects. Use a logged outcome, which needs no "
                    "division, or write C(g) if each level has many rows."
                )
            bases = fitted_quantiles(DenseMatrix(profiles.untreated), record.params)
            every = np.arange(len(record.quantiles))
            errors, _ = combination_errors(record.uncertainty, profiles.untreated, every)
            notes = tuple(base_near_zero(profiles.names, record.quantiles, bases, errors))
            announce(notes)
            about = replace(record.description, notes=record.description.notes + notes)
            record = replace(record, description=about)
        of = f"exp({design.outcome})" if profiles.logged else design.outcome
        title = f"Effects as a percentage of the untreated quantile of {of}"
        build = partial(PercentageEstimate, profiles=profiles)
        return PercentageResults(record.derive(build, title, record.scalar), self._column)

    @property
    def _rank(self) -> int:
        record = self._record
        if record.live is not None:
            return _count_coefficients(record.live.estimate.design)
        return record.statistics.rank if record.statistics else super()._rank

    @property
    def _has_constant(self) -> bool:
        record = self._record
        if record.statistics is not None:
            return record.statistics.has_constant
        if record.fixed_effects or set(CONSTANTS) & set(record.terms):
            return True
        design = self._design("df_model")
        return _spans_constant(design.template if isinstance(design, PartitionedDesign) else design)

    def _statistics(self) -> FitStatistics:
        """Return what a file keeps of the statistics that need the data."""
        return FitStatistics(self._rank, self._has_constant)

    def _to_saved(self) -> Mapping[str, Any]:
        state = super()._to_saved()
        if self._record.live is None:
            return state
        return {**records.pack_statistics(self._statistics()), **state}

    @property
    def _quantile_labels(self) -> pd.Index | None:
        return None if self._scalar else pd.Index(self._quantiles, name=self._axis)

    def _fitted(self) -> FloatArray:
        estimate = self._record.need_data("predict").estimate
        return fitted_quantiles(estimate.design.matrix, estimate.coefs[:, self._columns])

    def _design(self, what: str) -> Design:
        return self._record.need_data(what).estimate.design


def _either(data: Any, exog: Any) -> Any:
    if data is not None and exog is not None:
        raise OptionError("exog is another name for data. Give one of them.")
    return exog if data is None else data


def _rearrange(fitted: FloatArray, order: IntArray) -> None:
    """Sort each row along the columns ``order``. A NaN stays at its own quantile."""
    ordered = np.sort(fitted, axis=1)
    if np.isnan(ordered[:, -1]).any():
        values = ordered[~np.isnan(ordered)]
        ordered = fitted[:, order]
        ordered[~np.isnan(ordered)] = values
    fitted[:, order] = ordered


def _count_coefficients(design: Design) -> int:
    """Count the free coefficients, fixed effects included."""
    effects = design.effects
    return len(design.terms) + (0 if effects is None else effects.width - redundant_levels(effects))


def _spans_constant(design: Design) -> bool:
    """Whether the regressors hold a constant, or add up to one as a full set of dummies does."""
    matrix = design.matrix
    if design.effects is not None or np.ptp(matrix.columns(slice(0, 1))) == 0:
        return True
    coef = orthonormal(matrix, design.weights).regress(np.ones(design.nobs))
    return bool(np.abs(matrix.multiply(coef) - 1).max() < 1e-7)
