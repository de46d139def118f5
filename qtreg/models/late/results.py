"""Results of ``LATE``."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qtreg._notes import announce
from qtreg._options import check_alpha, check_flag, strict_keywords
from qtreg._progress import shows_progress
from qtreg._threads import takes_jobs
from qtreg.data.design import Design
from qtreg.errors import UnavailableError
from qtreg.inference.confidence_set import ConfidenceSet, anderson_rubin_set
from qtreg.inference.outcomes import critical_value
from qtreg.models.late.bandwidths import PlugInBandwidths
from qtreg.models.late.controls import read_controls
from qtreg.models.late.options import PlannedEstimate, uses_plug_in
from qtreg.models.late.reduced_form import ReducedForm
from qtreg.models.late.subgroups import subgroup_table
from qtreg.models.late.unconfounded import Assignment, Tester, UnconfoundednessTest
from qtreg.models.shared.compliers.extras import ComplierExtras
from qtreg.models.shared.compliers.first_step import align_propensity
from qtreg.models.shared.compliers.results import ComplierResults
from qtreg.results.record import Record
from qtreg.smoothers.first_step import FirstStep
from qtreg.smoothers.propensity import for_the_treatment


@dataclass(frozen=True, eq=False)
class LATEExtras(ComplierExtras):
    """What ``LATEResults`` show without the data."""

    method: str
    bandwidths: PlugInBandwidths | None


class LATEResults(ComplierResults):
    """Results of ``LATE``: one effect, named after the treatment.

    For the LATT, ``shares`` are those among the rows with the instrument on.
    """

    _record: Record[PlannedEstimate, LATEExtras]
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
        """
        live = self._record.need_data("conf_set")
        uncertainty, notes = live.covariance.uncertainty(ReducedForm(live.estimate))
        announce(dict.fromkeys([*self._record.warnings_for_a_set(), *notes]))
        covariance = uncertainty.covariance(np.arange(2), np.arange(1))
        estimate = float(self._params[0, 0])
        share = live.estimate.shares.compliers
        critical = critical_value(alpha, uncertainty.df)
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
        """
        tester = self._tester(controls, propensity)
        rows, notes = tester.eligible_rows(check_flag("drop_violations", drop_violations))
        test, notes = tester.run(rows, notes)
        announce(notes)
        return test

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
        """
        tester = self._tester(controls, propensity)
        drop = check_flag("drop_violations", drop_violations)
        design, _ = self._first_step("The test of unconfoundedness")
        return subgroup_table(tester, design, by, drop)

    def _first_step(self, what: str) -> tuple[Design, FirstStep]:
        plan = self._record.need_data(what).estimate.plan
        return plan.design, plan.step

    def _tester(self, controls: Any, propensity: Any) -> Tester:
        live = self._record.need_data("The test of unconfoundedness")
        plan = live.estimate.plan
        design = plan.design
        own = plan.propensity
        if plan.step.kind == "known":
            own = plan.step.fitted
        elif uses_plug_in(own):
            own = replace(own, bandwidth="cv")
        if propensity is None:
            propensity = for_the_treatment(own)
        else:
            propensity = align_propensity(design, propensity)
        names = design.roles.controls
        return Tester(
            design.y,
            design.weights,
            Assignment(plan.step.name, plan.step.z, design.controls, names, own),
            Assignment(
                design.roles.endogenous[0],
                design.endog[:, 0],
                *read_controls(design, controls),
                propensity,
            ),
            replace(plan.recipe, treated=True, bias_correction=False),
            # The step's bounds, unlike the option, are mirrored with a flipped instrument.
            plan.step.trim[:2] if plan.step.trim.chosen else None,
            live.covariance,
        )
