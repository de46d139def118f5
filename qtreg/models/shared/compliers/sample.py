"""The rows with their propensity score, and what these say about the compliers."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from qtreg._notes import Note
from qtreg._typing import FloatArray
from qtreg.checks.instruments import ComplierShare, few_compliers
from qtreg.checks.propensity import check_score, score_arms
from qtreg.checks.sizes import measure_arms, thin_arms
from qtreg.data.design import Design
from qtreg.errors import UnavailableError
from qtreg.inference.case import Case
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.models.shared.binary import is_own_instrument
from qtreg.models.shared.compliers.first_step import fit_first_step
from qtreg.models.shared.compliers.shares import check_compliers, compliance_shares, take_up
from qtreg.smoothers.base import RowFunction
from qtreg.smoothers.first_step import TruncatedStep
from qtreg.smoothers.projection import Scaled
from qtreg.smoothers.propensity import for_the_treatment


class ComplierSample:
    """A binary treatment, a binary instrument that raises it, and the instrument's propensity.

    Parameters
    ----------
    treated
        Whether the weights stand for the treated compliers alone. A complier is treated with the
        probability p, so they are those of all compliers times p.
    cap
        The largest inverse weight, if there is one.
    """

    def __init__(
        self,
        design: Design,
        propensity: Any,
        trim: Any,
        dependence: Dependence,
        *,
        treated: bool = False,
        cap: float | None = None,
    ) -> None:
        self.design, self.first = fit_first_step(
            design, propensity, trim, dependence, on_only=treated, cap=cap
        )
        self.treated = treated
        self.cap = cap
        self.y = design.y
        self.d = design.endog[:, 0]
        self.z = self.first.z
        self.everyone_complies = is_own_instrument(self.design)
        self.dependence = dependence
        self._exogenous_options = for_the_treatment(propensity), trim, dependence
        self._shares = compliance_shares(self.d, self.z, self.population, self.first.p)
        check_compliers(self.first.name, design.roles.endogenous[0], self._shares.compliers)

    @property
    def population(self) -> FloatArray:
        """The weights of the rows among which the compliers are sought."""
        return self.first.weights * self.target(self.first.p)

    @property
    def notes(self) -> list[Note]:
        """A note if the treatment is taken as exogenous."""
        who = "all the treated" if self.treated else "everyone"
        text = (
            "The treatment is its own instrument, so it is taken as exogenous given the "
            f"controls, and the effects concern {who}."
        )
        return [Note(text)] if self.everyone_complies else []

    def check_instrumented(self) -> None:
        """Refuse a comparison with exogeneity if that is what was assumed."""
        if self.everyone_complies:
            raise UnavailableError(
                "The treatment is its own instrument, so it is already taken as exogenous."
            )

    def exogenous(self) -> "ComplierSample":
        """Return the same rows with the treatment as its own instrument."""
        self.check_instrumented()
        names = tuple(self.design.roles.endogenous)
        design = replace(self.design, instruments=self.design.endog, instrument_names=names)
        return ComplierSample(design, *self._exogenous_options, treated=self.treated, cap=self.cap)

    def target(self, p: FloatArray) -> FloatArray | float:
        """Return the chance that a complier with the score p is among those of the estimand."""
        return p if self.treated else 1.0

    def signed_weights(self, p: FloatArray) -> FloatArray:
        """Return W = (2 D - 1) (Z - p) / (p (1 - p)): equation (6) of Frölich and Melly (2007).

        For the treated it is W p.
        """
        return (2 * self.d - 1) * (self.z - p) / (p * (1 - p)) * self.target(p)

    def signed_slopes(self) -> FloatArray:
        """Return the derivative of those weights with respect to the propensity score."""
        first = self.first
        slopes = (1 - 2 * self.d) / np.where(self.z == 1, first.p, 1 - first.p) ** 2
        if self.treated:
            slopes *= self.z == 0
        return slopes * ~first.capped if isinstance(first, TruncatedStep) else slopes

    def weight_correction(self, scores: RowFunction) -> RowFunction:
        """Return what estimating the propensity adds to the influence of a sum of W * scores."""
        correction = self.first.correction(Scaled(scores, self.signed_slopes()))
        return Scaled(correction, self.first.sampling)

    def header(self) -> list[tuple[str, str]]:
        """Return lines for the head of a summary."""
        return [*self.first.header(), *([] if self.everyone_complies else self._shares.header())]

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the propensity score, and the share of compliers."""
        yield from check_score(case, self.first)
        if not self.everyone_complies:
            yield from few_compliers(case, self._complier_share(case.dependence))

    def check_arms(self, case: Case, quantiles: FloatArray | None) -> list[Note]:
        """Check the weighted rows at each value of the instrument, and the compliers by arm."""
        arms = [score_arms(self.first, case.dependence)]
        if quantiles is not None and not self.everyone_complies:
            signed = self.first.weights * self.signed_weights(self.first.p)
            labels = "untreated compliers", "treated compliers"
            arms.append(measure_arms(labels, self.d == 1, signed, INDEPENDENT))
        return thin_arms(case, arms, quantiles)

    def _complier_share(self, dependence: Dependence) -> ComplierShare:
        """Measure the difference of the two ``take_up`` rates, allowing for the estimated score."""
        first = self.first
        z = self.z
        off, on = take_up(self.d, z, self.population, first.p)
        sign = 2 * self.d - 1
        signed = first.weights * sign * self.signed_weights(first.p)
        totals = np.bincount(z.astype(int), np.abs(signed))[z.astype(int)]
        gaps = (self.d - np.where(z == 1, on, off)) / totals
        correction = first.correction(gaps * sign * self.signed_slopes())(slice(None))[:, 0]
        influence = signed * gaps + first.sampling * correction
        treatment = self.design.roles.endogenous[0]
        return ComplierShare(first.name, treatment, on - off, dependence.standard_error(influence))
