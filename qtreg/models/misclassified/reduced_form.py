"""The quantile regression of the outcome on the instrument (Ura 2019, section 3).

For an instrument with two values that makes treatment more likely at every rank, theorem 1 gives

    Q(q | Z = 1) - Q(q | Z = 0) = kappa * effect(q),    0 <= kappa <= 1,

where Q is the outcome's quantile. This is equation (3). Without that monotonicity, |kappa| <= 1.
The theorem has no controls; we enter them linearly. An instrument with many values is cut in two.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from qtreg._notes import Note
from qtreg._options import strict_keywords
from qtreg._typing import BoolArray, FloatArray
from qtreg.data.design import Design
from qtreg.data.rank import dependent_columns
from qtreg.errors import IdentificationError, UnavailableError
from qtreg.inference.confidence_set import Interval
from qtreg.inference.covariance import Covariance
from qtreg.inference.dependence import Dependence
from qtreg.inference.outcomes import HypothesisTest
from qtreg.models.estimator import Estimator, Report
from qtreg.models.shared.first_stage import FirstStage, first_stage_of
from qtreg.models.shared.linear.quantile_regression import QuantRegEstimate
from qtreg.results.point import Results
from qtreg.results.record import Record
from qtreg.solvers.orthonormal import least_squares

_MEANING = Note(
    "The instrument's coefficient is a lower bound on the size of the treatment effect. It has the "
    "effect's sign if the instrument makes treatment more likely at every rank."
)


class MedianSplit(NamedTuple):
    """An instrument cut in two. ``upper`` marks the arm in which treatment is more common."""

    name: str
    upper: BoolArray


def has_treatment(design: Design) -> bool:
    """Whether any report of the treatment is observed."""
    return design.endog.shape[1] > 0


def split_instruments(design: Design) -> list[MedianSplit]:
    """Cut each instrument as near its median as its values allow; drop cuts that add nothing."""
    splits = []
    for name, z in zip(design.instrument_names, design.instruments.T, strict=True):
        values, codes = np.unique(z, return_inverse=True)
        below = np.cumsum(np.bincount(codes, design.weights))[:-1] / design.weights.sum()
        cut = values[np.abs(below - 0.5).round(12).argmin()] if len(values) > 1 else values[0]
        upper = z > cut
        if upper.any() and has_treatment(design) and _lowers_take_up(design, upper):
            splits.append(MedianSplit(f"I({name} <= {cut:g})", ~upper))
        else:
            splits.append(
                MedianSplit(name if np.array_equal(z, upper) else f"I({name} > {cut:g})", upper)
            )
    matrix = np.column_stack([design.controls, *(split.upper for split in splits)])
    dependent = dependent_columns(matrix, matrix.T @ matrix)
    kept = [
        split
        for position, split in enumerate(splits, start=design.controls.shape[1])
        if position not in dependent and split.upper.any()
    ]
    if not kept:
        raise IdentificationError(
            f"Cut at its median, the instrument {design.instrument_names[0]!r} is constant or "
            "collinear with the controls. Recode it as 0 and 1 at another point."
        )
    return kept


def strongest_split(design: Design, splits: list[MedianSplit]) -> BoolArray:
    """Return the upper arm of the split whose arms differ most in their reports."""
    d = design.endog[:, 0]
    weights = design.weights
    centred = weights * (d - np.average(d, weights=weights))

    def strength(split: MedianSplit) -> float:
        share = np.average(split.upper, weights=weights)
        return float(centred @ split.upper / np.sqrt(share * (1 - share)))

    best = max(splits, key=lambda split: abs(strength(split)))
    return best.upper if strength(best) >= 0 else ~best.upper


def take_up_slopes(design: Design, instruments: FloatArray) -> FloatArray:
    """Return the instruments' coefficients in the regression of the report on all columns."""
    matrix = np.column_stack([instruments, design.controls])
    return least_squares(matrix, design.endog, design.weights)[: instruments.shape[1], 0]


def _lowers_take_up(design: Design, upper: BoolArray) -> bool:
    try:
        return bool(take_up_slopes(design, upper[:, None].astype(float))[0] < 0)
    except IdentificationError:
        # The cut is collinear with the controls, and the caller drops it.
        return False


class ReducedFormEstimate(QuantRegEstimate):
    """The quantile regression on the instruments' upper arms and the controls.

    Attributes
    ----------
    structural
        The model's own design, with the reported treatment and the uncut instruments.
    """

    def __init__(self, design: Design, splits: list[MedianSplit], quantiles: FloatArray) -> None:
        self.structural = design
        self.splits = splits
        controls = design.controls
        names = design.roles.controls
        lead = int(controls.shape[1] > 0 and np.ptp(controls[:, 0]) == 0)
        columns = [controls[:, :lead], *(split.upper for split in splits), controls[:, lead:]]
        plain = replace(
            design,
            regressors=np.asfortranarray(np.column_stack(columns)),
            terms=(*names[:lead], *(split.name for split in splits), *names[lead:]),
            endogenous=slice(0, 0),
        )
        super().__init__(plain, quantiles)
        self.dummies = list(range(lead, lead + len(splits)))

    def treatments(self) -> list[int]:
        """Return the places of the instruments."""
        return self.dummies


@dataclass(frozen=True, eq=False)
class ReducedFormEstimator(Estimator[ReducedFormEstimate]):
    """The one point estimate of the model, which takes it through the pipeline."""

    splits: list[MedianSplit] = field(default_factory=list)
    stage: FirstStage | None = None

    def prepare(
        self, quantiles: FloatArray, design: Design, covariance: Covariance
    ) -> tuple[Self, Design]:
        """Cut the instruments, and refuse clusters that allow no confidence set."""
        splits = split_instruments(design)
        stage = first_stage_of(design)
        if stage is not None and (lack := stage.why_no_set(covariance.clustering)) is not None:
            raise UnavailableError(f"The confidence set needs {lack}.")
        return replace(self, splits=splits, stage=stage), design

    def estimate(
        self, quantiles: FloatArray, design: Design, dependence: Dependence
    ) -> ReducedFormEstimate:
        """Run the regression."""
        return ReducedFormEstimate(design, self.splits, quantiles)

    def report(self, estimate: ReducedFormEstimate, dependence: Dependence) -> Report:
        """Describe the whole model, as the sets will."""
        return Report(estimate.structural, first_stage=self.stage)


class ReducedFormResults(Results):
    """The quantile regression on the instrument, whose coefficient bounds the effect.

    It uses no report of the treatment but to tell which arm of the instrument raises take-up. An
    instrument with many values is cut at its median. ``term=None`` means the first instrument.

    See Also
    --------
    MisclassifiedResults.reduced_form : Returns these results.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("401k")
    >>> model = qtreg.MisclassifiedIVQR.from_formula("nettfa ~ e401k + inc", data)
    >>> round(float(model.fit(q=0.5).reduced_form.params["e401k"]))
    3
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

        See Also
        --------
        MisclassifiedResults.conf_set : The effects that the data allow.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.MisclassifiedIVQR.from_formula("nettfa ~ e401k + inc", data)
        >>> test = model.fit(q=[0.5, 0.75]).reduced_form.no_effect_test()
        >>> test.pvalue < 0.01
        True
        """
        if len(self) > 1 and len(self._bounds) == 1:
            test = self.ks_test("no_effect", seed=seed)
        else:
            test = self.wald_test(np.eye(len(self._record.terms))[self._places(self._bounds)])
        where = "any quantile" if len(self) > 1 else f"q = {self._quantiles[0]:g}"
        return replace(test, null=f"the treatment has no effect at {where}")

    @classmethod
    def _of(cls, record: Record[ReducedFormEstimate, None]) -> Self:
        """Return the results of a record that describes the whole model."""
        about = replace(
            record.description,
            title="Reduced-form quantile regression",
            instruments=tuple(split.name for split in record.need_data("fit").estimate.splits),
            notes=(*record.description.notes, _MEANING),
        )
        return cls(replace(record, description=about))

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


def beyond(low: float, high: float) -> list[Interval]:
    """Return the effects that theorem 1 allows when the reduced form lies in [low, high]."""
    return [(low if low > 0 else -math.inf, high if high < 0 else math.inf)]
