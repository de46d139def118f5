"""The one way from a model and an estimator to results.

1. Refuse what the model does not support.
2. Settle the rows, and bind the covariance to them.
3. Estimate, with the corrections for censoring and for short panels around the estimator.
4. Add the uncertainty, run the checks, and freeze it all in a record.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from qtreg._dask.data.design import PartitionedDesign
from qtreg._dask.linear.model import bind_partitioned, fit_partitioned
from qtreg._notes import Note, announce
from qtreg._options import check_choice, check_quantiles, count_of
from qtreg.data.design import Design
from qtreg.inference.covariance import Covariance, CovarianceRequest
from qtreg.models.estimator import Estimator, Report
from qtreg.models.features import EFFECTS, Setting, plain_options
from qtreg.models.groups import GroupLabels, clusters_of, read_groups, read_replicates
from qtreg.models.refusals import advised, refuse
from qtreg.models.shared.first_stage import first_stage_of
from qtreg.models.shared.linear.corrections import Corrected
from qtreg.models.shared.placebo import DesignRefitter
from qtreg.results.record import Description, Live, Record, infer_record

if TYPE_CHECKING:
    from qtreg.models.model import Model

# Stands for ``q`` in an estimate that belongs to no quantile.
MEAN = object()

_MANY_DUMMIES = 100
_DUMMY = re.compile(r"(?:C\()?([\w.`]+)\)?\[[^\]]*\]")


def run(
    model: "Model",
    estimator: Estimator[Any],
    q: Any,
    cov_type: Any,
    cov_kwds: Any,
    *,
    censoring: Any = None,
    bias_correction: Any = None,
    time: Any = None,
    call: str = "fit",
) -> Record[Any, Any]:
    """Run an estimator on a model's data, with the options that all estimators share."""
    quantiles, scalar = (np.array([np.nan]), True) if q is MEAN else check_quantiles(q)
    corrections = {"censoring": censoring, "bias_correction": bias_correction}
    if bias_correction is not None:
        check_choice("bias_correction", bias_correction, ("jackknife",))
    request = CovarianceRequest.check(cov_type, cov_kwds)
    shared = {"cov_type": cov_type, "cov_kwds": cov_kwds, "time": time, **corrections}
    fit = Fit.accepted(model, call, {**shared, **estimator.options})
    refitter = None
    if isinstance(model._design, PartitionedDesign):
        arguments = model._design, request, quantiles, estimator.estimate_partitions
        estimate, covariance = fit_partitioned(*arguments)
        report = estimator.report(estimate, covariance.clustering)
    else:
        design, covariance = fit.settle(request, estimator)
        estimator, design = estimator.prepare(quantiles, design.in_time(time), covariance)
        corrected = Corrected.read(estimator.estimate, quantiles, design, **corrections)
        estimate = corrected(design, covariance.clustering)
        report = estimator.report(estimate, covariance.clustering)
        # An estimated effect cannot be taken out of a censored outcome.
        is_linear = estimator.is_linear and censoring is None
        for_placebo = replace(corrected, plain=estimator.for_placebo().estimate)
        refitter = DesignRefitter(design, for_placebo, report.known_score, is_linear)
    fit = fit.of_rows(report.design)
    notes = fit.advised([*report.notes, *estimate.notes])
    announce(notes)
    stage = report.first_stage or first_stage_of(report.design)
    live = Live(fit, estimate, covariance, refitter, stage)
    return infer_record(live, fit.describe(report._replace(notes=notes)), scalar, report.extras)


@dataclass(frozen=True, eq=False)
class Fit:
    """A call of a model that has been accepted. Results keep it, to answer further requests."""

    model: "Model"
    setting: Setting

    @classmethod
    def accepted(cls, model: "Model", call: str, options: Mapping[str, Any]) -> Self:
        """Check a call of a model's method with these arguments."""
        setting = replace(model._setting(model._design), call=call, options=plain_options(options))
        refuse(setting)
        return cls(model, setting)

    def settle(
        self, request: CovarianceRequest, estimator: Estimator[Any] | None = None
    ) -> tuple[Design, Covariance]:
        """Leave out the rows without a group, then the estimator's, and bind the covariance."""
        design = whole = self.model._design
        groups = read_groups(design, request.groups)
        for each in groups if design.source.missing == "drop" else ():
            if (missing := each.at(design).isna().to_numpy()).any():
                reason = f"missing values in {each.name!r}"
                design = self.model._checked(design.without(missing, reason))
        if estimator is not None:
            design = estimator.rows(design, self.setting.name)
        announce(note for note in design.notes if note not in whole.notes)
        return design, _bind(request, groups, whole, design)

    def of_rows(self, design: Design) -> Self:
        """Return the finished fit, whose model has the rows that it used."""
        return type(self)(self.model._with_design(design), replace(self.setting, design=design))

    def describe(self, report: Report) -> Description:
        """Return what was estimated, on what."""
        design = self.model._design
        source = design.source
        roles = design.roles
        subset = [("Subset", count_of(source.size, "row"))] if source.is_subset else []
        effects = [
            (each.term.label, count_of(len(each.levels), "level")) for each in design.factors
        ]
        time = [design.time.header] if isinstance(design, Design) and design.time else []
        dummies = _many_dummies(design) if EFFECTS in self.model._supports else ()
        return Description(
            title=report.title or self.model._title,
            estimator=self.setting.name,
            outcome=design.outcome,
            nobs=design.nobs,
            dropped=source.size - design.nobs,
            weights=design.weights_name,
            formula=source.formula,
            explicit_formula=source.explicit_formula,
            endogenous=tuple(roles.endogenous),
            instruments=tuple(roles.instruments),
            controls=tuple(roles.controls),
            header=(*report.header, *subset, *effects, *time),
            notes=(*design.notes, *report.notes, *dummies),
        )

    def require(self, member: str) -> None:
        """Refuse a member of the results that this fit does not support."""
        refuse(replace(self.setting, member=member))

    def advised(self, notes: Iterable[Note]) -> list[Note]:
        """Return notes with only the cures that this fit would accept."""
        return advised(self.setting, notes)

    def with_covariance(self, cov_type: Any, cov_kwds: Any) -> tuple[Self, Covariance]:
        """Bind another covariance to the rows of a finished fit, none of which can be left out."""
        request = CovarianceRequest.check(cov_type, cov_kwds)
        given = plain_options({"cov_type": cov_type, "cov_kwds": cov_kwds})
        options = {**self.setting.options, **given}
        fit = replace(self, setting=replace(self.setting, options=options))
        fit.require("get_robustcov_results")
        design = self.model._design
        if isinstance(design, PartitionedDesign):
            return fit, bind_partitioned(design, request)
        return fit, _bind(request, read_groups(design, request.groups), design, design)


def _bind(
    request: CovarianceRequest, groups: list[GroupLabels], whole: Design, design: Design
) -> Covariance:
    if request.weights is None:
        return request.bind(design.nobs, clusters_of(groups, design), len(design.terms))
    return request.bind_replicates(read_replicates(whole, request.weights, design), design.weights)


def _many_dummies(design: Design) -> Iterator[Note]:
    """Point to fe() for each factor among the controls that has many levels."""
    dummies = (_DUMMY.fullmatch(term) for term in design.roles.controls)
    for name, count in Counter(each[1] for each in dummies if each).items():
        if count >= _MANY_DUMMIES - 1 and design.source.formula:
            yield Note(
                f"{name!r} gives {count:,} dummies. Writing fe({name}) absorbs them, faster."
            )
