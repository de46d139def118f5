"""The IVQR model."""

from collections.abc import Mapping
from typing import Any

from qtreg._options import check_quantiles, strict_keywords
from qtreg.models.base import Model
from qtreg.models.ivqr.estimate import InverseEstimate
from qtreg.models.ivqr.first_stage import FirstStage
from qtreg.models.ivqr.problem import InverseProblem
from qtreg.models.linear import LinearResults


class IVQR(Model):
    """Instrumental variable quantile regression (Chernozhukov and Hansen 2001)."""

    _title = "Instrumental variable quantile regression"

    @strict_keywords
    def fit(
        self, q: Any = 0.5, *, cov_type: str = "robust", cov_kwds: Mapping[str, Any] | None = None
    ) -> LinearResults:
        """Estimate the effects at one quantile or many."""
        quantiles, scalar = check_quantiles(q)
        model, covariance = self._prepare(cov_type, cov_kwds)
        design = model._design
        stage = FirstStage(design, design.weights)
        table = stage.table(covariance.clusters)
        problem = InverseProblem(design, stage.fitted, design.weights)
        estimate = InverseEstimate(design, quantiles, problem)
        return model._report(LinearResults, estimate, covariance, scalar, notes=stage.notes(table))
