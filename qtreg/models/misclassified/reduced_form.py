"""The quantile regression of the outcome on the instrument (Ura 2019, section 3).

For an instrument with two values that makes treatment more likely at every rank, theorem 1 gives

    Q(q | Z = 1) - Q(q | Z = 0) = kappa * effect(q),    0 <= kappa <= 1,

where Q is the outcome's quantile. This is equation (3). Without that monotonicity, |kappa| <= 1.
The theorem has no controls; we enter them linearly.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qtreg._notes import Note
from qtreg._options import strict_keywords
from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.inference.confidence_set import Interval
from qtreg.inference.covariance import Covariance
from qtreg.inference.outcomes import HypothesisTest
from qtreg.models.misclassified.roles import MedianSplit
from qtreg.models.shared.first_stage import FirstStage
from qtreg.models.shared.linear.quantile_regression import QuantRegEstimate
from qtreg.results.point import Results
from qtreg.results.record import Description, Live, LiveFit, infer_record

if TYPE_CHECKING:
    pass

_MEANING = Note(
    "The instrument's coefficient is a lower bound on the size of the treatment effect. It has the "
    "effect's sign if the instrument makes treatment more likely at every rank."
)


class ReducedFormEstimate(QuantRegEstimate):
    """A quantile regression whose regressors at ``place`` are instruments."""

    def __init__(self, design: Design, quantiles: FloatArray, place: slice) -> None:
        super().__init__(design, quantiles)
        self.dummies = list(range(place.start, place.stop))

    def treatments(self) -> list[int]:
        """Return the places of the instruments."""
        return self.dummies


class ReducedFormResults(Results):
    """The quantile regression on the instrument, whose coefficient bounds the effect.

    It uses no report of the treatment but to tell which arm of the instrument raises take-up. An
    instrument with many values is cut at its median. ``term=None`` means the first instrument.
    """

    _comparisons = ()

    @strict_keywords
    def no_effect_test(self, *, seed: int = 0) -> HypothesisTest:
        """Test that the treatment has no effect at any of the fitted quantiles.

        It holds under any misreporting, and without monotonicity. It needs the quantiles to be
        linear in the controls, unless the instrument is independent of them. It is the
        Kolmogorov-Smirnov test for one instrument at several quantiles, and otherwise Wald's.

        Parameters
        ----------
        seed : int
            Seeds the normal draws behind the Kolmogorov-Smirnov p-value.

        Returns
        -------
        HypothesisTest
        """
        if len(self) > 1 and len(self._bounds) == 1:
            test = self.ks_test("no_effect", seed=seed)
        else:
            test = self.wald_test(np.eye(len(self._record.terms))[self._places(self._bounds)])
        where = "any quantile" if len(self) > 1 else f"q = {self._quantiles[0]:g}"
        return replace(test, null=f"the treatment has no effect at {where}")

    @property
    def _summary_terms(self) -> str | list[str]:
        return self._bounds if len(self) > 1 else "all"

    @property
    def _bounds(self) -> list[str]:
        return list(self._record.description.instruments)

    def _place(self, term: str | None) -> int:
        return super()._place(self._bounds[0] if term is None else term)

    def _bound(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the rows of ``to_frame`` for the first instrument."""
        frame = self.to_frame(alpha)
        return frame[frame["term"] == self._bounds[0]].reset_index(drop=True)


def fit_reduced_form(
    fit: LiveFit,
    design: Design,
    splits: list[MedianSplit],
    quantiles: FloatArray,
    scalar: bool,
    covariance: Covariance,
    about: Description,
    first_stage: FirstStage | None,
) -> ReducedFormResults:
    """Regress the outcome on the instruments' upper arms and the controls."""
    names = tuple(split.name for split in splits)
    controls = design.controls
    lead = int(controls.shape[1] > 0 and np.ptp(controls[:, 0]) == 0)
    columns = [controls[:, :lead], *(split.upper for split in splits), controls[:, lead:]]
    plain = replace(
        design,
        regressors=np.asfortranarray(np.column_stack(columns)),
        terms=(*about.controls[:lead], *names, *about.controls[lead:]),
        endogenous=slice(0, 0),
    )
    about = replace(
        about,
        title="Reduced-form quantile regression",
        instruments=names,
        notes=(*about.notes, _MEANING),
    )
    estimate = ReducedFormEstimate(plain, quantiles, slice(lead, lead + len(names)))
    live = Live(fit, estimate, covariance, first_stage=first_stage)
    return ReducedFormResults(infer_record(live, about, scalar, None))


def beyond(low: float, high: float) -> list[Interval]:
    """Return the effects that theorem 1 allows when the reduced form lies in [low, high]."""
    return [(low if low > 0 else -math.inf, high if high < 0 else math.inf)]
