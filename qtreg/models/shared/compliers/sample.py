"""The rows with their propensity score, and what these say about the compliers.

With p = P(Z = 1 | X), weighting by Z / p and by (1 - Z) / (1 - p) gives the shares treated were the
instrument on, and off, for all. The second is the share of always-takers, one less the first that
of never-takers, and their difference that of compliers (Frölich and Melly 2007, section 3).
Unlike there, each set of weights is scaled to sum to one.
"""

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from qtreg._notes import Note
from qtreg._typing import BoolArray, FloatArray
from qtreg.checks.instruments import ComplierShare, few_compliers
from qtreg.data.design import Design
from qtreg.errors import IdentificationError, UnavailableError
from qtreg.inference.case import Case
from qtreg.inference.dependence import Dependence
from qtreg.models.shared.compliers.checks import check_score
from qtreg.models.shared.compliers.contrast import Contrast, Recipe, inverse_weight_slopes
from qtreg.models.shared.compliers.strata import FirstStepStrata
from qtreg.smoothers.base import RowFunction, Scaled
from qtreg.smoothers.first_step import FirstStep
from qtreg.smoothers.propensity import fit_propensity, for_the_treatment, is_known, read_known


class Shares(NamedTuple):
    """The population's shares of the three types."""

    compliers: float
    always_takers: float
    never_takers: float


def check_compliers(instrument: str, treatment: str, share: float) -> None:
    """Refuse a share of compliers of zero."""
    if not abs(share) > 1e-9:
        raise IdentificationError(
            f"There are no compliers: the instrument {instrument!r} leaves the share with "
            f"{treatment!r} unchanged. Use an instrument that moves the treatment."
        )


class Compliers:
    """A binary treatment, a binary instrument that raises it, and the instrument's propensity.

    Parameters
    ----------
    take_up
        The shares treated were the instrument off, and on, for all.
    share_scores
        The rows' contributions to the error in their difference. By default those of normalised
        weighting, which are computed only when a check needs them.
    imputes
        Whether the outcome is regressed on the controls.

    Attributes
    ----------
    treated
        Whether their characteristics are those among the rows with the instrument on.
    """

    treated = False

    def __init__(
        self,
        design: Design,
        first: FirstStep,
        take_up: FloatArray,
        share_scores: FloatArray | None = None,
        imputes: bool = False,
    ) -> None:
        self.design = design
        self.first = first
        self.y = design.y
        self.d = design.endog[:, 0]
        self.z = first.z
        self.strata = FirstStepStrata(first, self.y, imputes)
        self.everyone_complies = np.array_equal(self.d, self.z)
        # All comply with their own instrument, even where weights do not sum to one.
        off, on = (0.0, 1.0) if self.everyone_complies else take_up.tolist()
        self.shares = Shares(on - off, max(off, 0.0), max(1 - on, 0.0))
        check_compliers(first.name, design.roles.endogenous[0], self.shares.compliers)
        self._share_scores = share_scores

    def header(self) -> list[tuple[str, str]]:
        """Return lines for the head of a summary."""
        labels = "Compliers", "Always-takers", "Never-takers"
        lines = [(label, f"{share:.1%}") for label, share in zip(labels, self.shares, strict=True)]
        return [*self.first.header(), *([] if self.everyone_complies else lines)]

    def known_score(self, dependence: Dependence) -> FloatArray | None:
        """Return a known score that the data accept, for the instrument as the user coded it."""
        trusted = self.first.kind == "known" and not self.first.rejection(dependence.codes)
        return self.first.score.fitted if trusted else None

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the propensity score, and the share of compliers."""
        yield from check_score(case, self.first)
        if not self.everyone_complies:
            scores = self._share_scores
            if scores is None:
                scores = Contrast(self.first, self.design.endog, Recipe()).influence()[:, 0]
            error = case.dependence.standard_error(scores)
            names = self.first.name, self.design.roles.endogenous[0]
            yield from few_compliers(case, ComplierShare(*names, self.shares.compliers, error))


class ComplierSample(Compliers):
    """The rows with the signed weights that pick out the compliers' two outcomes.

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
        design, first = fit_first_step(
            design, propensity, trim, dependence, on_only=treated, cap=cap
        )
        super().__init__(design, first, Contrast(first, design.endog, Recipe()).means[:, 0])
        self.treated = treated
        self.cap = cap
        self._is_steadied = False
        self.dependence = dependence
        self._exogenous_options = for_the_treatment(propensity), trim, dependence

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

    def weight_correction(self, scores: RowFunction, rows: BoolArray | bool = True) -> RowFunction:
        """Return what estimating p adds to the influence of the sum of W * scores over ``rows``."""
        signs = np.where(self.d == self.z, 1.0, -1.0)
        slopes = inverse_weight_slopes(self.first)
        if self._is_steadied:
            slopes = self.strata.pooled_slopes(slopes)
        slopes = signs * slopes * rows
        return Scaled(self.first.correction(Scaled(scores, slopes)), self.first.sampling)

    def steadied(self) -> Self:
        """Return the sample whose ``weight_correction`` pools the arms where one has few rows."""
        steadied = copy.copy(self)
        steadied._is_steadied = True
        return steadied


def align_propensity(design: Design, propensity: Any) -> Any:
    """Return the option ``propensity``, with known values brought to the rows used."""
    if is_known(propensity):
        return read_known(propensity, design.nobs, design.column)
    return propensity


def fit_first_step(
    design: Design,
    propensity: Any,
    trim: Any,
    dependence: Dependence,
    *,
    on_only: bool = False,
    cap: float | None = None,
) -> tuple[Design, FirstStep]:
    """Fit the propensity score of a 0/1 instrument, and flip both if it lowers take-up."""
    d = design.endog[:, 0]
    z = design.instruments[:, 0]
    fit = partial(
        fit_propensity,
        propensity,
        design.controls,
        weights=design.weights,
        trim=trim,
        name=design.instrument_names[0],
        names=design.roles.controls,
        outcome=design.y,
        groups=dependence.codes,
        on_only=on_only,
        cap=cap,
    )
    step = fit(z)
    if on_only:
        # Scores near zero are kept here, so their inverses could decide the sign.
        rise = float((step.weights * (z - step.p)) @ (d - np.average(d, weights=step.weights)))
    else:
        rise = float(Contrast(step, design.endog, Recipe()).effects[0])
    if rise >= 0:
        return design, step
    step = step.flipped()
    if on_only and step.kind != "known":
        # The choice of a score and its test depend on which rows are the target.
        step = fit(1 - z).with_trim(step.trim)
    note = Note(
        f"The instrument {design.instrument_names[0]!r} lowers take-up, so it is flipped: "
        "compliers are treated when it is off and untreated when it is on."
    )
    return replace(design, instruments=1 - design.instruments, notes=(*design.notes, note)), step
