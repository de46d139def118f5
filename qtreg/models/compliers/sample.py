"""The rows with their propensity score, and what these say about the compliers."""

from dataclasses import replace
from typing import Any

import numpy as np

from qtreg._typing import FloatArray
from qtreg.design.design import Design
from qtreg.errors import Note, UnavailableError
from qtreg.inference.clusters import Clusters, score_covariance
from qtreg.models.binary import (
    check_compliers,
    compliance_shares,
    fit_first_step,
    is_own_instrument,
    take_up,
)
from qtreg.smoothers.base import RowFunction
from qtreg.smoothers.projection import Scaled


class Sample:
    """A binary treatment, a binary instrument that raises it, and the instrument's propensity."""

    def __init__(self, design: Design, propensity: Any, trim: Any) -> None:
        self.design, self.first = fit_first_step(design, propensity, trim)
        self.y, self.d, self.z = design.y, design.endog[:, 0], self.first.z
        self.everyone_complies = is_own_instrument(self.design)
        # A known score is the instrument's, and says nothing of the treatment's.
        self._exogenous_options = "logit" if self.first.kind == "known" else propensity, trim

    def check_instrumented(self) -> None:
        """Refuse a comparison with exogeneity if that is what was assumed."""
        if self.everyone_complies:
            raise UnavailableError(
                "The treatment is its own instrument, so it is already taken as exogenous."
            )

    def exogenous(self) -> "Sample":
        """Return the same rows with the treatment as its own instrument."""
        self.check_instrumented()
        names = tuple(self.design.roles.endogenous)
        design = replace(self.design, instruments=self.design.endog, instrument_names=names)
        return Sample(design, *self._exogenous_options)

    def signed_weights(self, p: FloatArray) -> FloatArray:
        """Return W of Frölich and Melly's equation (6), negative where ``d`` and ``z`` differ."""
        return (2 * self.d - 1) * (self.z - p) / (p * (1 - p))

    def signed_slopes(self) -> FloatArray:
        """Return the derivative of W with respect to the propensity score."""
        p = self.first.p
        return (1 - 2 * self.d) / np.where(self.z == 1, p, 1 - p) ** 2

    def weight_correction(self, scores: RowFunction) -> RowFunction:
        """Return what estimating the propensity adds to the influence of a sum of W * scores."""
        correction = self.first.correction(Scaled(scores, self.signed_slopes()))
        return Scaled(correction, self.first.sampling)

    def facts(self) -> list[tuple[str, str]]:
        """Return lines for the head of a summary."""
        shares = compliance_shares(self.d, self.z, self.first.weights, self.first.p)
        return [*self.first.facts(), *([] if self.everyone_complies else shares.facts())]

    def notes(self, clusters: Clusters | None) -> list[Note]:
        """Refuse a sample without compliers; report trimming, poor overlap and few compliers."""
        if self.everyone_complies:
            text = (
                "The treatment is its own instrument, so it is taken as exogenous given the "
                "controls, and the effects concern everyone."
            )
            return [Note(text), *self.first.notes]
        first, z = self.first, self.z
        off, on = take_up(self.d, z, first.weights, first.p)
        chance = np.where(z == 1, first.p, 1 - first.p)
        totals = np.bincount(z.astype(int), first.weights / chance)[z.astype(int)]
        gaps = (self.d - np.where(z == 1, on, off)) / (totals * chance)
        correction = first.correction(-gaps / chance)(slice(None))[:, 0]
        errors = first.weights * (2 * z - 1) * gaps + first.sampling * correction
        error = float(np.sqrt(score_covariance(errors[:, None], clusters)[0, 0]))
        return [*first.notes, *check_compliers(self.design, on - off, error)]
