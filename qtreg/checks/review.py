"""An estimate's uncertainty, with all the checks that bear on it."""

from collections.abc import Sequence

import numpy as np

from qtreg._notes import Note
from qtreg.checks.instruments import FirstStageF, weak_first_stage
from qtreg.checks.panels import short_panel
from qtreg.checks.sizes import few_clusters
from qtreg.inference.case import Case
from qtreg.inference.covariance import Covariance
from qtreg.inference.density import Density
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
    is_kernel = not from_draws and covariance.kind != "iid" and covariance.density == Density()
    case = Case(
        covariance.clustering,
        uncertainty.std_errors,
        estimate.robust_set,
        from_draws=from_draws,
        default_kernel=is_kernel,
        is_average=bool(np.isnan(estimate.quantiles).any()),
    )
    notes = [*weak_first_stage(case, list(strengths)), *estimate.check_identification(case)]
    if covariance.kind != "none":
        notes += [*few_clusters(case, estimate.weights), *estimate.check_inference(case)]
        if (bias := estimate.panel_bias()) is not None:
            notes += short_panel(bias, uncertainty.std_errors)
    return list(dict.fromkeys(notes))
