"""Bands and tests that hold for a record's terms at many quantiles at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qtreg._notes import Finding, Findings, announce, check
from qtreg._options import check_integer, list_names, list_quantiles
from qtreg._typing import FloatArray, IntArray
from qtreg.errors import ConvergenceWarning, OptionError, UnavailableError
from qtreg.inference.estimate import Difference, Estimate
from qtreg.inference.outcomes import HypothesisTest
from qtreg.inference.process import band_critical_value, joint_process, process_test
from qtreg.results.record import Record

# The normal draws of so many estimates take 160 MB.
_LARGEST_PROCESS = 1000


@dataclass(frozen=True, eq=False)
class Curves:
    """A record at some of its quantiles, with the seed of the draws. Terms go by their places."""

    record: Record[Any, Any]
    columns: IntArray
    seed: int

    def band(self, place: int, alpha: float) -> dict[str, FloatArray]:
        """Return the columns of the band that covers one term."""
        self._check("conf_band")
        errors, scales = self.record.uncertainty.process(place, self.columns, self.seed)
        curve = self.record.pointwise[place, self.columns]
        return _band(curve.estimates, band_critical_value(errors, scales, alpha, curve.df) * scales)

    def joint_band(self, places: list[int], alpha: float) -> dict[str, FloatArray]:
        """Return the columns of the band that covers several terms."""
        errors, scales = self._joint_process("conf_band", places)
        curves = self.record.pointwise[places][:, self.columns]
        critical = band_critical_value(errors, scales, alpha, curves.df)
        return _band(curves.estimates, critical * curves.std_errors)

    def test(
        self, place: int, null: str, statistic: str, exogenous: Callable[[], Estimate]
    ) -> HypothesisTest:
        """Test a null about one term. Only that of exogeneity asks for the ``exogenous`` fit."""
        record = self.record
        self._check(f"ks_test({null!r})", least=2 if null == "constant" else 1)
        uncertainty = record.uncertainty
        name = record.terms[place]
        values = record.params[place, self.columns]
        if null == "exogeneity":
            live = record.need_data("The exogeneity test")
            gap = Difference(live.estimate, exogenous(), name)
            uncertainty, notes = live.infer(gap)
            announce(note for note in notes if note not in record.cov_notes)
            place = 0
            values = gap.params[0, self.columns]
        elif null == "constant":
            values = values - values.mean()
        errors, scales = uncertainty.process(
            place, self.columns, self.seed, centred=null == "constant"
        )
        return process_test(values, errors, scales, null, statistic, name)

    def joint_test(self, places: list[int], null: str, statistic: str) -> HypothesisTest:
        """Test a null about zero or the sign for several terms."""
        if null in ("constant", "exogeneity"):
            raise OptionError(f"ks_test({null!r}) concerns one term's curve. Name one term.")
        errors, scales = self._joint_process(f"ks_test({null!r})", places)
        curves = self.record.pointwise[places][:, self.columns]
        values = curves.estimates / np.where(curves.std_errors > 0, curves.std_errors, np.inf)
        name = "each of " + list_names([self.record.terms[place] for place in places])
        return process_test(values.ravel(), errors, scales, null, statistic, name)

    def _joint_process(self, what: str, places: list[int]) -> tuple[FloatArray, FloatArray]:
        self._check(what)
        if (size := len(places) * len(self.columns)) > _LARGEST_PROCESS:
            raise OptionError(
                f"{what} can cover {_LARGEST_PROCESS:,} estimates at once, not {size:,}. Use fewer "
                "terms or quantiles."
            )
        return joint_process(self.record.uncertainty, np.array(places), self.columns, self.seed)

    def _check(self, what: str, least: int = 1) -> None:
        check_integer("seed", self.seed, 0)
        if np.isnan(self.record.quantiles[0]) or len(self.columns) < least:
            raise UnavailableError(f"{what} needs several quantiles. Fit with a list of q.")
        announce(unconverged_curve(what, self.record, self.columns))


@check(ConvergenceWarning)
def unconverged_curve(what: str, record: Record[Any, Any], columns: IntArray) -> Findings:
    """Warn that a band or a test of the whole curve rests on estimates that did not converge."""
    is_failed = ~record.converged & ~np.isnan(record.params).all(axis=0)
    failed = record.quantiles[columns][is_failed[columns]]
    if len(failed):
        where = list_quantiles(failed)
        yield Finding(f"{what} rests on estimates that did not converge, at {where}.")


def _band(estimates: FloatArray, margins: FloatArray) -> dict[str, FloatArray]:
    columns = {"estimate": estimates, "lower": estimates - margins, "upper": estimates + margins}
    return {name: values.ravel() for name, values in columns.items()}
