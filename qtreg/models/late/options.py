"""From the options of ``LATE.fit`` to a first step and a recipe.

Theorems and sections are those of Donald, Hsu and Lieli (2012).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qtreg._notes import Note
from qtreg._options import check_choice, check_flag
from qtreg.data.design import Design
from qtreg.errors import OptionError
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.models.late.bandwidths import PlugInBandwidths, plug_in
from qtreg.models.late.contrast import METHODS, Recipe
from qtreg.models.late.estimate import LATEEstimate, tune_regressions
from qtreg.models.shared.compliers.first_step import fit_first_step
from qtreg.smoothers.first_step import FirstStep
from qtreg.smoothers.local import LocalLogit, LocalPolynomial, LocalSmoother, describe_smoothing
from qtreg.smoothers.local_regression import LocalRegression


@dataclass(frozen=True, eq=False)
class Plan:
    """A fitted first step, what is done with it, and the options that a test must repeat."""

    design: Design
    step: FirstStep
    recipe: Recipe
    propensity: Any
    notes: list[Note]
    bandwidths: PlugInBandwidths | None = None


class PlannedEstimate(LATEEstimate):
    """The estimate that a plan gives, which keeps the plan for the tests that follow."""

    def __init__(self, plan: Plan) -> None:
        design = plan.design
        name = design.roles.endogenous[0]
        super().__init__(name, design.y, design.endog[:, 0], plan.step, plan.recipe)
        self.plan = plan


def make_plan(
    design: Design,
    dependence: Dependence,
    estimand: Any,
    method: Any,
    propensity: Any,
    normalize: Any,
    trim: Any,
    bias_correction: Any,
) -> Plan:
    """Check the options against each other, and fit the first step."""
    recipe = Recipe(
        check_choice("method", method, (*METHODS, "auto")),
        check_choice("estimand", estimand, ("late", "latt")) == "latt",
        check_flag("normalize", normalize),
        bias_correction is not None and check_flag("bias_correction", bias_correction),
    )
    if method == "imputation" and not normalize:
        raise OptionError("normalize=False has no effect: method='imputation' uses no weights.")
    if recipe.bias_correction:
        if method not in ("ipw", "auto"):
            raise OptionError("bias_correction applies to method='ipw' only. Drop one of them.")
        _second_order_model(design, propensity, recipe, "bias_correction=True")
        if not uses_plug_in(propensity):
            propensity = replace(_as_smoother(propensity), leave_one_out=True)
    if uses_plug_in(propensity):
        corrected = replace(recipe, bias_correction=bias_correction is None or bias_correction)
        return _plug_in_plan(design, propensity, corrected, trim)
    if method == "auto":
        raise OptionError(
            "method='auto' compares two estimators at their plug-in bandwidths. "
            "Pass propensity=LocalPolynomial(bandwidth='plugin'), from qtreg.smoothers."
        )
    design, step = fit_first_step(design, propensity, trim, dependence, on_only=recipe.treated)
    step = tune_regressions(step, design.y, design.endog[:, 0], recipe)
    notes: list[Note] = []
    for arm, model in enumerate(step.regressions[: 1 if recipe.treated else 2]):
        if isinstance(model, LocalRegression) and method != "ipw":
            notes += describe_smoothing(
                model, f"regression with the instrument {('off', 'on')[arm]}"
            )
    return Plan(design, step, recipe, propensity, notes)


def uses_plug_in(propensity: Any) -> bool:
    """Whether a smoother asks for the bandwidth of theorem 3."""
    return isinstance(propensity, LocalSmoother) and propensity.bandwidth == "plugin"


def _plug_in_plan(design: Design, smoother: LocalPolynomial, recipe: Recipe, trim: Any) -> Plan:
    if recipe.method == "doubly_robust":
        raise OptionError(
            "bandwidth='plugin' is derived for method='ipw' and 'imputation'. Use bandwidth='cv'."
        )
    model = _second_order_model(design, smoother, recipe, "bandwidth='plugin'")
    targets = np.array([design.y, design.endog[:, 0]]).T
    rule = plug_in(model, targets, design.instruments[:, 0], design.weights, recipe.normalize)
    text = (
        f"Plug-in bandwidths: {rule.ipw:.3g} for weighting and {rule.imputation:.3g} for "
        f"imputation. The smaller error is expected of method={rule.preferred!r}."
    )
    method = rule.preferred if recipe.method == "auto" else recipe.method
    if method == "ipw":
        recipe = replace(recipe, method="ipw")
        tuned = replace(smoother, bandwidth=rule.ipw, leave_one_out=True)
        design, step = fit_first_step(design, tuned, trim, INDEPENDENT)
    else:
        recipe = Recipe("imputation", treated=False, normalize=True)
        # Here the score only checks overlap, for which the regressions' bandwidth is too narrow.
        design, step = fit_first_step(design, LocalLogit(kernel=smoother.kernel), trim, INDEPENDENT)
        model = replace(model, bandwidths=rule.imputation / model.variables.scales)
        step.regressions = (model, model)
    return Plan(design, step, recipe, smoother, [Note(text)], rule)


def _as_smoother(propensity: Any) -> Any:
    named = isinstance(propensity, str) and propensity == "local_linear"
    return LocalPolynomial() if named else propensity


def _second_order_model(
    design: Design, propensity: Any, recipe: Recipe, option: str
) -> LocalRegression:
    """Return the local linear regression of section 3.3, or say which condition fails."""
    propensity = _as_smoother(propensity)
    if recipe.treated:
        raise OptionError(f"{option} is derived for estimand='late' only. Drop one of them.")
    if not (
        isinstance(propensity, LocalPolynomial)
        and (propensity.degree, propensity.kernel_order) == (1, 2)
        and (propensity.leave_one_out is not False or recipe.method == "imputation")
    ):
        raise OptionError(
            f"{option} needs a leave-one-out local linear propensity with a second-order kernel, "
            "such as 'local_linear'."
        )
    untuned = replace(propensity, bandwidth="cv")
    model = untuned._bind(design.controls, design.roles.controls)
    if (len(model.bandwidths), len(model.pooling)) != (1, 0):
        raise OptionError(
            f"{option} needs exactly one control, a continuous one, but the model has "
            f"{len(model.bandwidths)} continuous and {len(model.pooling)} discrete. Drop it."
        )
    return replace(model, free=(False, False))
