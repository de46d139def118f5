"""What ``t_test`` returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from qtreg._options import check_alpha, strict_keywords
from qtreg._typing import FloatArray
from qtreg.inference.outcomes import critical_value, two_sided_pvalues, z_statistics
from qtreg.results.tables.coefficients import coefficient_headings, coefficient_table
from qtreg.results.tables.naming import check_text, rename

if TYPE_CHECKING:
    from statsmodels.iolib.table import SimpleTable


class ContrastTest:
    """Separate tests of linear restrictions.

    Attributes
    ----------
    effect, sd, statistic, tvalue, pvalue : float or ndarray
        Floats for one restriction, arrays for several. ``effect`` estimates the left-hand side.
    """

    def __init__(
        self, labels: list[str], effect: FloatArray, sd: FloatArray, null: FloatArray, df: float
    ) -> None:
        self._labels = labels
        self._effect = effect
        self._sd = sd
        self._df = df
        statistic = z_statistics(effect - null, sd)
        self.effect = _plain(effect)
        self.sd = _plain(sd)
        self.statistic = self.tvalue = _plain(statistic)
        self.pvalue = _plain(two_sided_pvalues(statistic, df))

    @strict_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the ``lower`` and ``upper`` confidence limit of each left-hand side."""
        margin = critical_value(alpha, self._df) * self._sd
        limits = {"lower": self._effect - margin, "upper": self._effect + margin}
        return pd.DataFrame(limits, index=self._labels)

    @strict_keywords
    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row for each restriction."""
        columns = {
            "estimate": self.effect,
            "std_error": self.sd,
            "statistic": self.statistic,
            "p_value": self.pvalue,
        }
        return pd.concat([pd.DataFrame(columns, index=self._labels), self.conf_int(alpha)], axis=1)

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
        headings = ["", *coefficient_headings(check_alpha(alpha), self._df)]
        labels = rename(self._labels, xname)
        return Panel(coefficient_table(title, headings, labels, self.to_frame(alpha)))

    def __repr__(self) -> str:
        return self.to_frame().to_string(float_format="{:.5g}".format)

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(float_format="{:.5g}".format)


def _plain(values: FloatArray) -> float | FloatArray:
    return float(values[0]) if len(values) == 1 else values
