"""``IVQR``'s own options, checked, and the estimator that they choose."""

from dataclasses import dataclass, replace
from typing import Any, Self

from qtreg._dask.ivqr.estimate import PartitionedIVQR
from qtreg._notes import Note
from qtreg._options import check_choice
from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.errors import OptionError
from qtreg.inference.density import check_bandwidths
from qtreg.inference.dependence import Dependence
from qtreg.models.estimator import Estimator, Report
from qtreg.models.ivqr.efficient import EfficientEstimate
from qtreg.models.ivqr.estimate import InstrumentedEstimate, ProjectedEstimate
from qtreg.models.ivqr.gel import GEL_TYPES, GelEstimate
from qtreg.models.ivqr.grid import GridEstimate, check_grid
from qtreg.models.ivqr.instruments import Instruments
from qtreg.models.ivqr.overidentified import AllInstrumentsEstimate
from qtreg.models.ivqr.results import IVQRExtras
from qtreg.models.ivqr.smooth import SmoothedEstimate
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
            None if grid is None else check_grid(grid, terms),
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
