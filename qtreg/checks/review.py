"""An estimate's uncertainty, with all the checks that bear on it."""

from collections.abc import Sequence

import numpy as np

from qtreg._notes import Note
from qtreg.checks.instruments import FirstStageF, weak_first_stage
from qtreg.checks.panels import short_panel
from qtreg.checks.sizes import one_unit, uncorrected_errors
from qtreg.inference.case import Case
from qtreg.inference.covariance import Covariance
from qtreg.inference.estimate import Estimate
from qtreg.inference.uncertainty import Uncertainty


def review(
    estimate: Estimate,
    covariance: Covariance,
    uncertainty: Uncertainty,
    strengths: Sequence[FirstStageF] = (),
) -> list[Note]:
    """Run an estimate's checks under a covariance, after that of any first-stage ``strengths``."""
    from_draws = covariance.resampling is not None
    density = covariance.density
    case = Case(
        covariance.clustering,
        uncertainty.std_errors,
        estimate.robust_set,
        from_draws=from_draws,
        is_steady=density.steady and not density.fitted,
        is_average=bool(np.isnan(estimate.quantiles).any()),
    )
    notes = [*weak_first_stage(case, list(strengths)), *estimate.check_identification(case)]
    if covariance.kind != "none":
        working = estimate.reliability(covariance.clustering).spread(estimate.params.shape)
        notes += one_unit(case, estimate, working)
        if covariance.is_textbook:
            notes += uncorrected_errors(case, estimate, working)
        notes += estimate.check_inference(case)
        if (bias := estimate.panel_bias()) is not None:
            notes += short_panel(bias, uncertainty.std_errors)
    return list(dict.fromkeys(notes))
