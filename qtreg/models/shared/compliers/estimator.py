"""What estimators with one binary treatment and a propensity score share."""

from dataclasses import dataclass, replace
from typing import Any, Self

from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.inference.covariance import Covariance
from qtreg.models import features
from qtreg.models.estimator import E, Estimator
from qtreg.models.shared.binary import two_instrument_values
from qtreg.models.shared.compliers.sample import align_propensity

SUPPORTED = features.COVARIANCES | {features.INSTRUMENTS, features.PLACEBO}


@dataclass(frozen=True, eq=False)
class ComplierEstimator(Estimator[E]):
    """An estimator that compares two values of the instruments."""

    propensity: Any
    trim: Any
    instrument_values: Any

    def rows(self, design: Design, name: str) -> Design:
        """Keep the rows at two values of the instruments, which then form one dummy."""
        return two_instrument_values(design, name, self.instrument_values)

    def prepare(
        self, quantiles: FloatArray, design: Design, covariance: Covariance
    ) -> tuple[Self, Design]:
        """Bring a known propensity score to the rows used."""
        return replace(self, propensity=align_propensity(design, self.propensity)), design
