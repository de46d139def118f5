"""Linear combinations of the estimates: what ``t_test`` and ``get_prediction`` return."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qtreg._options import check_alpha, check_flag, strict_keywords
from qtreg._typing import FloatArray
from qtreg.errors import OptionError
from qtreg.inference.outcomes import Pointwise
from qtreg.results.tables.numbers import coefficient_headings, coefficient_table
from qtreg.results.terms import check_text, rename

if TYPE_CHECKING:
    from statsmodels.iolib.table import SimpleTable


class ContrastTest:
    """Separate tests of linear restrictions.

    Attributes
    ----------
    effect, sd, statistic, tvalue, pvalue : float or ndarray
        Floats for one restriction, arrays for several. ``effect`` estimates the left-hand side.

    See Also
    --------
    Results.t_test : What makes it.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("engel")
    >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
    >>> results.t_test("income = 0.5").to_frame()["estimate"].round(2).to_dict()
    {'income[0.25] = 0.5': 0.47, 'income[0.75] = 0.5': 0.64}
    """

    def __init__(self, labels: list[str], contrasts: Pointwise) -> None:
        self._labels = labels
        self._contrasts = contrasts
        self.effect = _plain(contrasts.estimates)
        self.sd = _plain(contrasts.std_errors)
        self.statistic = self.tvalue = _plain(contrasts.statistics)
        self.pvalue = _plain(contrasts.pvalues)

    @strict_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the ``lower`` and ``upper`` confidence limit of each left-hand side."""
        return pd.DataFrame(self._contrasts.limits(alpha), index=self._labels)

    @strict_keywords
    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row for each restriction."""
        return pd.DataFrame(self._contrasts.columns(alpha), index=self._labels)

    @strict_keywords
    def summary(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None
    ) -> "SimpleTable":
        """Return a table of the tests.

        Parameters
        ----------
        xname : list of str, optional
            A name for each restriction. By default it is written out.
        alpha : float
            One minus the confidence level.
        title : str, optional
            The line above the table.

        Returns
        -------
        statsmodels.iolib.table.SimpleTable
            Prints as text, and has ``as_html``, ``as_latex_tabular`` and ``as_csv``.
        """
        from qtreg.results.tables.sheet import Panel

        title = check_text("title", title, "Tests of linear restrictions")
        df = self._contrasts.df
        headings = coefficient_headings(check_alpha(alpha), self._contrasts.symbol, np.ndim(df) > 0)
        labels = rename(self._labels, xname)
        rows = self.to_frame(alpha).assign(df=df)
        return Panel(coefficient_table(title, ["", *headings], labels, rows))

    def __repr__(self) -> str:
        return self.to_frame().to_string(float_format="{:.5g}".format)

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(float_format="{:.5g}".format)


def _plain(values: FloatArray) -> float | FloatArray:
    return float(values[0]) if len(values) == 1 else values


class Prediction:
    """Fitted quantiles at some rows, with their standard errors.

    Attributes
    ----------
    predicted, se : Series or DataFrame
        By row, and by quantile if there are several.
    predicted_mean, se_mean : Series or DataFrame
        The same, under the names that they have in statsmodels' ``QuantReg``.

    See Also
    --------
    qtreg.QuantReg : One of the models whose results have ``get_prediction``.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("engel")
    >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit(0.5)
    >>> results.get_prediction(data.head(2)).summary_frame()["mean"].round().tolist()
    [317.0, 385.0]
    """

    def __init__(
        self,
        predicted: pd.Series | pd.DataFrame,
        se: pd.Series | pd.DataFrame,
        df: float | FloatArray,
    ) -> None:
        self.predicted = self.predicted_mean = predicted
        self.se = self.se_mean = se
        self._fitted = Pointwise(predicted.to_numpy(), se.to_numpy(), df)

    @strict_keywords
    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """Return a pointwise confidence interval for each fitted quantile.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        obs : bool
            True, which in statsmodels asks for the range of a new outcome, is refused.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``, by row or by (row, q).
        """
        if check_flag("obs", obs):
            raise OptionError(
                "One quantile says nothing of the range of a new outcome. For that, fit "
                "q=[0.025, 0.975] and call predict."
            )
        return pd.DataFrame(self._fitted.limits(alpha), self._index())

    @strict_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the fitted quantiles with their errors and intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            By row or by (row, q). The columns have statsmodels' names, though they concern a
            quantile: ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        frame = self.conf_int(alpha).add_prefix("mean_ci_")
        frame.insert(0, "mean", np.ravel(self.predicted))
        frame.insert(1, "mean_se", np.ravel(self.se))
        return frame

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _index(self) -> pd.Index:
        rows = self.predicted.index
        if isinstance(self.predicted, pd.Series):
            return rows
        quantiles = self.predicted.columns
        levels = [rows.get_level_values(j).repeat(len(quantiles)) for j in range(rows.nlevels)]
        return pd.MultiIndex.from_arrays(
            [*levels, np.tile(quantiles, len(rows))], names=[*rows.names, "q"]
        )
