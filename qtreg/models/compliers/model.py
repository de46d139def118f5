"""The way from a model's design to the sample that a complier estimator fits."""

from typing import Any, Self

import numpy as np
import pandas as pd

from qtreg.design.design import Design
from qtreg.errors import announce
from qtreg.inference.covariance import Covariance
from qtreg.models.base import Model
from qtreg.models.binary import check_binary, two_instrument_values
from qtreg.models.compliers.sample import Sample


class ComplierModel(Model):
    """A model of one binary treatment and two values of one instrument."""

    def _adopt(self, design: Design) -> None:
        self._design = check_binary(design, type(self).__name__)

    def _first_step(
        self, cov_type: Any, cov_kwds: Any, instrument_values: Any, propensity: Any, trim: Any
    ) -> tuple[Self, Covariance, Sample]:
        """Return the model of the rows to fit, its covariance, and its propensity score."""
        whole, covariance = self._prepare(cov_type, cov_kwds)
        before = whole._design
        design = two_instrument_values(before, type(self).__name__, instrument_values)
        announce(note for note in design.notes if note not in before.notes)
        sample = Sample(design, propensity, trim)
        model = self._from_design(sample.design)
        if design.nobs < before.nobs:
            if clusters := covariance.clusters:
                codes = clusters.codes[np.searchsorted(before.rows, design.rows)]
                groups = pd.Series(codes, design.index, name=clusters.name)
                cov_kwds = {**cov_kwds, "groups": groups}
            covariance = model._bind_covariance(cov_type, cov_kwds)
        return model, covariance, sample
