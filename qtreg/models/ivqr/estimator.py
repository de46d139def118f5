"""The options of ``IVQR``'s three methods, checked, and the estimates that they choose."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from qtreg._dask.ivqr.estimate import PartitionedIVQR
from qtreg._notes import Note
from qtreg._options import (
    MOST_GRID_POINTS,
    check_choice,
    check_numbers,
)
from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.errors import OptionError
from qtreg.inference.covariance import Covariance
from qtreg.inference.density import check_bandwidths
from qtreg.inference.dependence import Dependence
from qtreg.models.estimator import Estimator, Report
from qtreg.models.ivqr.estimate import InstrumentedEstimate, ProjectedEstimate
from qtreg.models.ivqr.instruments import Instruments
from qtreg.models.ivqr.process import (
    AverageEstimate,
    ProcessEstimate,
    UnconditionalEstimate,
    choose_nodes,
    with_tail_nodes,
)
from qtreg.models.ivqr.results import IVQRExtras
from qtreg.models.ivqr.smooth import GEL_TYPES, GelEstimate, SmoothedEstimate
from qtreg.models.ivqr.variants import AllInstrumentsEstimate, EfficientEstimate, GridEstimate
from qtreg.models.shared.linear.estimate import LinearFit

_METHOD_NAMES = {"iqr": "inverse quantile", "smooth": "smoothed moments"}
_GEL_NAMES = {
    "el": "empirical likelihood",
    "et": "exponential tilting",
    "cue": "continuously updated GMM",
}
_INSTRUMENT_NAMES = {
    "all": "each one separately",
    "efficient": "efficiently weighted",
    "jackknife": "leave-one-out fit",
}


@dataclass(frozen=True, eq=False)
class IVQREstimator(Estimator[LinearFit]):
    """Which equations to solve, with which instruments."""

    is_linear = True

    method: str
    instruments: str
    grid: FloatArray | None
    bandwidths: tuple[float, ...] | None
    gel_type: str

    @classmethod
    def check(
        cls,
        terms: int,
        method: Any,
        instruments: Any,
        grid: Any = None,
        bandwidth: Any = None,
        gel_type: Any = None,
    ) -> Self:
        """Check the options, and refuse any that the others would leave without effect."""
        check_choice("method", method, ("iqr", "smooth", "gel"))
        check_choice("instruments", instruments, ("projected", "all", "efficient", "jackknife"))
        if grid is not None and (method != "iqr" or instruments == "efficient"):
            raise OptionError(
                "grid needs method='iqr' with instruments='projected', 'all' or 'jackknife'. "
                "Leave it out: no method requires one."
            )
        if bandwidth is not None and method == "iqr":
            raise OptionError(
                "bandwidth needs method='smooth' or 'gel'. For the standard errors' bandwidth, "
                "pass cov_kwds={'bandwidth': ...}."
            )
        if gel_type is not None and method != "gel":
            raise OptionError("gel_type needs method='gel'.")
        return cls(
            method,
            instruments,
            None if grid is None else _check_grid(grid, terms),
            None if bandwidth is None else check_bandwidths(bandwidth),
            check_choice("gel_type", "el" if gel_type is None else gel_type, GEL_TYPES),
        )

    def header(self) -> list[tuple[str, str]]:
        """Return lines for the summary's header."""
        method = _GEL_NAMES[self.gel_type] if self.method == "gel" else _METHOD_NAMES[self.method]
        lines = [("Method", method)]
        if self.instruments != "projected":
            lines.append(("Instruments", _INSTRUMENT_NAMES[self.instruments]))
        return lines

    def report(self, estimate: LinearFit, dependence: Dependence) -> Report:
        """Name the method, and keep any bandwidths."""
        bandwidths = None if estimate.bandwidths is None else estimate.bandwidths.tolist()
        header = [*self.header(), *estimate.header]
        extras = IVQRExtras(bandwidths)
        return Report(estimate.design, header, extras=extras, first_stage=estimate.stage)

    def for_placebo(self) -> Self:
        """Leave out a grid, which lies around the user's own effect and need not hold zero."""
        return replace(self, grid=None)

    def estimate_partitions(
        self, design: Any, quantiles: FloatArray, dependence: Dependence
    ) -> Any:
        """Search for the roots in passes."""
        return PartitionedIVQR(design, quantiles, dependence)

    def estimate(
        self, quantiles: FloatArray, design: Design, dependence: Dependence
    ) -> InstrumentedEstimate:
        """Fit the first stage, and then the coefficients."""
        instruments = Instruments(design, self.instruments == "jackknife", dependence)
        surplus = design.instruments.shape[1] > design.endog.shape[1]
        use_all = self.instruments == "all" and surplus
        if self.grid is not None:
            phi = design.instruments if use_all else instruments.stage.fitted
            return GridEstimate(design, quantiles, instruments, phi, self.grid)
        estimate: InstrumentedEstimate = ProjectedEstimate(design, quantiles, instruments)
        if use_all:
            estimate = AllInstrumentsEstimate(estimate)
        elif self.instruments == "efficient":
            estimate = EfficientEstimate(estimate)
        if self.method == "smooth":
            return SmoothedEstimate(estimate, self.bandwidths)
        if self.method == "gel":
            estimate = GelEstimate(estimate, self.bandwidths, self.gel_type)
            if not use_all:
                cure = " With instruments='all' they differ." if surplus else ""
                text = f"With as many moments as terms, every gel_type gives this estimate.{cure}"
                estimate.notes += (Note(text),)
        return estimate


def _check_grid(grid: Any, terms: int) -> FloatArray:
    """Return the distinct trial effects, sorted, as points by endogenous terms."""
    points = check_numbers("grid", grid, MOST_GRID_POINTS)
    if points.ndim == 1 and terms == 1:
        points = points[:, None]
    if points.shape[1:] != (terms,):
        rows = (
            "" if terms == 1 else f", each a list of {terms} values, one for each endogenous term"
        )
        raise OptionError(
            f"grid must list trial effects{rows}, such as numpy.linspace(low, high, 101). "
            "Leave it out for the exact estimate."
        )
    return np.unique(points, axis=0)


@dataclass(frozen=True, eq=False)
class ProcessEstimator(Estimator[ProcessEstimate]):
    """An estimator that fits the ``process`` at ``nodes``, and reads its estimate from them all."""

    is_linear = True

    process: IVQREstimator
    points: Any
    nodes: FloatArray = field(default_factory=lambda: np.empty(0))

    @property
    def options(self) -> dict[str, Any]:
        """Those of the process."""
        return self.process.options

    def _report(
        self,
        estimate: ProcessEstimate,
        above: Sequence[tuple[str, str]],
        below: Sequence[tuple[str, str]] = (),
    ) -> Report:
        nodes = self.nodes
        fitted = "Fitted quantiles", f"{len(nodes)}, {nodes[0]:.3g} to {nodes[-1]:.3g}"
        header = [*above, *self.process.header(), fitted, *below]
        return Report(estimate.process.design, header, first_stage=estimate.process.stage)


@dataclass(frozen=True, eq=False)
class AverageEstimator(ProcessEstimator):
    """The average effect over the ranks from ``trim`` to 1 - ``trim``."""

    trim: float = 0.0

    def prepare(
        self, quantiles: FloatArray, design: Design, covariance: Covariance
    ) -> tuple[Self, Design]:
        """Choose the nodes."""
        nodes = choose_nodes(design, self.points, self.trim)
        return replace(self, nodes=nodes if self.trim else with_tail_nodes(design, nodes)), design

    def estimate(
        self, quantiles: FloatArray, design: Design, dependence: Dependence
    ) -> AverageEstimate:
        """Fit the process and integrate it."""
        process = self.process.estimate(self.nodes, design, dependence)
        return AverageEstimate(process, trimmed=bool(self.trim))

    def report(self, estimate: ProcessEstimate, dependence: Dependence) -> Report:
        """Name the estimand and any trimming."""
        trimmed = [("Quantiles trimmed", f"{100 * self.trim:g}% at each end")] if self.trim else []
        return self._report(estimate, [("Estimand", "average effect")], trimmed)


class Counterfactuals(NamedTuple):
    """The treatment's name, the regressors at its two values, and those values in words."""

    name: str
    regressors: tuple[FloatArray, FloatArray]
    change: str


@dataclass(frozen=True, eq=False)
class UnconditionalEstimator(ProcessEstimator):
    """The unconditional effect of moving a ``treatment`` between two ``values``."""

    treatment: str | None = None
    values: Sequence[Any] | None = None
    compared: Counterfactuals | None = None

    def prepare(
        self, quantiles: FloatArray, design: Design, covariance: Covariance
    ) -> tuple[Self, Design]:
        """Build the regressors at the two values, and choose the nodes."""
        compared = _counterfactuals(design, self.treatment, self.values)
        return replace(self, compared=compared, nodes=choose_nodes(design, self.points)), design

    def estimate(
        self, quantiles: FloatArray, design: Design, dependence: Dependence
    ) -> UnconditionalEstimate:
        """Fit the process, and invert the two distributions that it implies."""
        assert self.compared is not None
        process = self.process.estimate(self.nodes, design, dependence)
        name, regressors, _ = self.compared
        return UnconditionalEstimate(process, quantiles, regressors, name)

    def report(self, estimate: ProcessEstimate, dependence: Dependence) -> Report:
        """Name the estimand and the change."""
        assert self.compared is not None
        lines = [("Estimand", "unconditional effect"), ("Change", self.compared.change)]
        return self._report(estimate, lines)


def _counterfactuals(
    design: Design, treatment: str | None, values: Sequence[Any] | None
) -> Counterfactuals:
    if values is not None and (np.ndim(values) != 1 or len(values) != 2):
        raise OptionError(f"values must be a pair, such as (12, 16), not {values!r}.")
    before, after = (0, 1) if values is None else values
    regressors = design.counterfactual(treatment, before), design.counterfactual(treatment, after)
    observed = [np.isclose(each, design.regressors, atol=0).all(axis=1) for each in regressors]
    if values is None and not (observed[0] | observed[1]).all():
        raise OptionError(
            "The treatment is not coded 0 and 1. Name the two values to compare, as in "
            "unconditional(q, values=(12, 16))."
        )
    if np.array_equal(*regressors):
        raise OptionError("The two values give the same regressors. Choose values that differ.")
    name = treatment or design.roles.endogenous[0]
    return Counterfactuals(name, regressors, f"{before} to {after}")
