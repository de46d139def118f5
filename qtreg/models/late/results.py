"""Results of ``LATE``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qtreg._notes import announce
from qtreg._options import check_alpha, strict_keywords
from qtreg._progress import shows_progress
from qtreg._threads import takes_jobs
from qtreg.errors import UnavailableError
from qtreg.inference.confidence_set import ConfidenceSet, anderson_rubin_set
from qtreg.inference.outcomes import critical_value
from qtreg.models.late.bandwidths import PlugInBandwidths
from qtreg.models.late.estimate import LATEEstimate, ReducedForm
from qtreg.models.late.unconfounded import Tester, UnconfoundednessTest
from qtreg.models.shared.compliers.results import ComplierExtras, ComplierResults
from qtreg.results.record import Record


@dataclass(frozen=True, eq=False)
class LATEExtras(ComplierExtras):
    """What ``LATEResults`` show without the data."""

    method: str
    bandwidths: PlugInBandwidths | None


class LATEResults(ComplierResults):
    """Results of ``LATE``: one effect, named after the treatment.

    For the LATT, ``shares`` are those among the rows with the instrument on.

    See Also
    --------
    LATE.fit : The fit that returns them.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("401k")
    >>> model = qtreg.LATE.from_formula("nettfa ~ p401k | e401k + bs(inc, df=4)", data)
    >>> results = model.fit()
    >>> print(results.shares["compliers"].round(1))
    0.7
    """

    _record: Record[LATEEstimate, LATEExtras]
    _extras_type = LATEExtras
    _comparisons = ()

    @property
    def method(self) -> str:
        """The method used, which ``method="auto"`` chooses from the data."""
        return self._record.extras.method

    @property
    def plugin_bandwidths(self) -> PlugInBandwidths:
        """Both estimators' plug-in bandwidths, their constants, and which should do better."""
        if (rule := self._record.extras.bandwidths) is None:
            raise UnavailableError(
                "These results have no plug-in bandwidths. "
                "Fit with propensity=LocalPolynomial(bandwidth='plugin')."
            )
        return rule

    @strict_keywords
    def conf_set(self, alpha: float = 0.05) -> ConfidenceSet:
        """Return a confidence set that stays valid however few the compliers are.

        It holds each effect ``tau`` at which the instrument has no significant effect on
        ``y - tau d``, under the fit's own method and covariance.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ConfidenceSet
            An interval, or with a weak instrument two rays or the whole line.

        See Also
        --------
        conf_int : The usual interval, which needs many compliers.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.LATE.from_formula("nettfa ~ p401k | e401k + bs(inc, df=4)", data)
        >>> results = model.fit()
        >>> results.params["p401k"] in results.conf_set()
        True
        """
        live = self._record.need_data("conf_set")
        uncertainty, notes = live.covariance.uncertainty(ReducedForm(live.estimate))
        announce(dict.fromkeys([*self._record.warnings_for_a_set(), *live.fit.advised(notes)]))
        covariance = uncertainty.covariance(np.arange(2), np.arange(1))
        estimate = float(self._params[0, 0])
        share = live.estimate.sample.shares.compliers
        critical = critical_value(alpha, float(uncertainty.df[0, 0]))
        intervals = anderson_rubin_set(estimate, share, covariance, critical)
        return ConfidenceSet(intervals, check_alpha(alpha))

    @strict_keywords
    @shows_progress
    @takes_jobs
    def unconfoundedness_test(
        self, controls: Any = None, *, drop_violations: bool = False, propensity: Any = None
    ) -> UnconfoundednessTest:
        """Test whether the treatment is as good as randomly assigned, given some controls.

        If no one is treated while the instrument is off, the LATT is the effect on the treated.
        The test compares it with the estimate that takes the treatment as unconfounded, under the
        fit's own method and covariance, whichever ``estimand`` was fitted.

        Parameters
        ----------
        controls : str or list of str, optional
            Terms such as ``"age + C(region)"``, or column names; ``[]`` or ``"1"`` for none. By
            default the model's controls.
        drop_violations : bool
            Leave out rows that are treated with the instrument off, which are otherwise an error.
        propensity : optional
            The model of P(treated | controls). By default that of the fit, or ``"auto"`` where
            the instrument's score was known, constant or a logit.

        Returns
        -------
        UnconfoundednessTest
            With ``statistic``, ``pvalue``, ``latt``, ``att``, ``combined`` and standard errors.

        See Also
        --------
        unconfoundedness_table : The same test in each subgroup.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.LATE.from_formula("nettfa ~ p401k | e401k + bs(inc, df=4)", data)
        >>> test = model.fit().unconfoundedness_test()
        >>> round(test.latt), round(test.att)
        (14, 16)
        """
        live = self._record.need_data("The test of unconfoundedness")
        return Tester(live, controls, propensity, drop_violations).test()

    @strict_keywords
    @shows_progress
    @takes_jobs
    def unconfoundedness_table(
        self,
        by: Any,
        controls: Any = None,
        *,
        drop_violations: bool = False,
        propensity: Any = None,
    ) -> pd.DataFrame:
        """Test unconfoundedness in all rows and in each subgroup, fitting each on its own.

        Parameters
        ----------
        by : str, array_like, list or list of lists
            A list of columns is crossed. A list of lists gives one panel after another, as in
            ``[["sex"], ["sex", "young"]]``.
        controls, drop_violations, propensity
            As for ``unconfoundedness_test``.

        Returns
        -------
        DataFrame
            By subgroup: ``nobs``, ``latt``, ``latt_se``, ``att``, ``att_se``, ``difference_se``,
            ``statistic``, ``p_value``, ``combined``, ``combined_se`` and ``notes``.

        See Also
        --------
        unconfoundedness_test : The test, and what it assumes.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.LATE.from_formula("nettfa ~ p401k | e401k | 1", data)
        >>> model.fit().unconfoundedness_table("marr")["nobs"].to_dict()
        {'All': 9275, 'marr=0': 3445, 'marr=1': 5830}
        """
        live = self._record.need_data("The test of unconfoundedness")
        return Tester(live, controls, propensity, drop_violations).table(by)
