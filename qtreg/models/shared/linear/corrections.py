"""The options ``censoring`` and ``bias_correction``, which wrap any linear quantile estimator."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.errors import IdentificationError
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.inference.estimate import Estimate
from qtreg.models.shared.censoring.estimate import CensoredEstimate
from qtreg.models.shared.censoring.limits import Limits
from qtreg.models.shared.censoring.selection import AtQuantiles
from qtreg.models.shared.linear.estimate import LinearFit
from qtreg.models.shared.linear.quantile_regression import QuantRegEstimate
from qtreg.panel.half_panel import HalfPanelEstimate


@dataclass(frozen=True, eq=False)
class Corrected:
    """An estimator at its quantiles, with any corrections, as a function of a design."""

    plain: AtQuantiles
    quantiles: FloatArray
    limits: Limits | None = None
    half_panel: bool = False

    @classmethod
    def read(
        cls,
        plain: AtQuantiles,
        quantiles: FloatArray,
        design: Design,
        censoring: Any,
        bias_correction: Any,
    ) -> Self:
        """Read the two options against the design of a fit."""
        limits = None if censoring is None else Limits.read(design, censoring)
        return cls(plain, quantiles, limits, bias_correction is not None)

    def __call__(self, design: Design, dependence: Dependence) -> LinearFit:
        """Fit that design, or one with some of its rows."""
        if self.half_panel:
            return HalfPanelFit(self, design, dependence)
        estimate = self.without_jackknife(design, dependence)
        if design.time is not None:
            estimate.split_bias = partial(self._split_bias, design, dependence, estimate)
        return estimate

    def _split_bias(self, design: Design, dependence: Dependence, whole: LinearFit) -> FloatArray:
        try:
            return HalfPanelEstimate(self.without_jackknife, design, dependence, whole).found_bias()
        except IdentificationError:
            # The measures that need no split still check a panel that has none.
            return np.zeros(whole.params.shape)

    def without_jackknife(self, design: Design, dependence: Dependence) -> LinearFit:
        """Fit a design with any censoring."""
        if self.limits is not None:
            return CensoredEstimate(self.plain, self.limits, self.quantiles, design, dependence)
        return self.plain(self.quantiles, design, dependence)


class HalfPanelFit(HalfPanelEstimate[LinearFit], LinearFit):
    """Corrected slopes, with the fixed effects that fit best beside them."""

    def __init__(self, estimator: Corrected, design: Design, dependence: Dependence) -> None:
        fit = estimator.without_jackknife
        super().__init__(fit, design, dependence, fit(design, dependence))
        self._estimator = estimator
        self.header = (*self.uncorrected.header, *self.header)
        self.stage = self.uncorrected.stage
        self.bandwidths = self.uncorrected.bandwidths
        self.coefs = self.uncorrected.with_slopes(self.params)

    def exogenous(self) -> Estimate:
        """Return the ordinary quantile regression, corrected alike."""
        ordinary = replace(self._estimator, plain=QuantRegEstimate.at).without_jackknife
        design = replace(self.design, endogenous=slice(0, 0))
        return HalfPanelEstimate(ordinary, design, INDEPENDENT, self.uncorrected.exogenous())
