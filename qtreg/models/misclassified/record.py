"""Everything that the results know, in one frozen value."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

from qtreg._typing import FloatArray
from qtreg.inference.confidence_set import Interval
from qtreg.models.misclassified.identified import DiscretePoints, trace
from qtreg.models.misclassified.rates import Rates, RatesRegion
from qtreg.models.misclassified.reduced_form import ReducedFormResults
from qtreg.models.misclassified.second_step import EffectTest
from qtreg.models.misclassified.stacked import StackedRegression
from qtreg.results.sets import SetRecord
from qtreg.results.storage import extras


class Tracer(NamedTuple):
    """What it takes to trace the identified set. It holds the data, so no saved file has it."""

    regression: StackedRegression
    admissible: RatesRegion


@dataclass(frozen=True, eq=False)
class MisclassifiedRecord(SetRecord):
    """The sets, and what lies behind them. Without a treatment there are no rates, and only sets.

    Attributes
    ----------
    ceilings
        The increasing values of max(p0, p1) at which the union is recorded.
    ignoring
        By quantile, the set that assumes no misreporting.
    nested
        By quantile, the union over the rates up to each of ``ceilings``.
    is_discrete, discrete
        Whether the outcome is discrete, and if there are no controls either, its identified set.
    traces
        The traces of the identified set, filled in on first use and keyed by position.
    """

    reduced_form: ReducedFormResults
    region: RatesRegion | None = None
    estimate: Rates | None = None
    ceilings: list[float] = field(default_factory=list)
    nested: list[list[list[Interval]]] = field(default_factory=list)
    ignoring: list[list[Interval]] = field(default_factory=list)
    is_discrete: bool = False
    discrete: DiscretePoints | None = None
    traces: dict[str, FloatArray] = field(default_factory=dict)
    tracer: Tracer | None = None

    def trace(self, column: int) -> FloatArray:
        """Return the trace of the identified set at one quantile."""
        if str(column) not in self.traces and self.tracer is not None:
            test = EffectTest(self.tracer.regression, self.quantiles, column, debiased=True)
            self.traces[str(column)] = trace(test, self.tracer.admissible)
        return self.traces[str(column)]

    def pack(self, columns: list[int]) -> dict[str, Any]:
        """Return the state for a file, with the traces at the given quantiles."""
        for column in columns if self.tracer is not None else ():
            self.trace(column)
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        del state["tracer"], state["is_discrete"]
        # A file tells a discrete outcome with controls by an empty table.
        state["discrete"] = extras.pack(self.discrete) if self.is_discrete else None
        return state

    @classmethod
    def unpack(cls, state: Mapping[str, Any]) -> Self:
        """Rebuild the record from what ``pack`` returned."""
        values = dict(state)
        values["region"] = state["region"] and RatesRegion(*state["region"])
        values["is_discrete"] = state["discrete"] is not None
        values["discrete"] = (
            extras.unpack(state["discrete"], DiscretePoints) if state["discrete"] else None
        )
        record = cls(**values)
        record._check_shapes()
        return record

    def _check_shapes(self) -> None:
        count = len(self.quantiles)
        lengths = [len(self.sets), len(self.reduced_form._record.quantiles)]
        if self.region is not None:
            extras.require_shape("region", self.region, 2, 2)
            lengths += [len(self.ignoring), len(self.nested)]
        if set(lengths) != {count} or any(len(each) != len(self.ceilings) for each in self.nested):
            raise ValueError("its sets do not fit its quantiles and rates")
        if self.discrete is not None:
            values = len(self.discrete.support)
            extras.require_shape("grades", self.discrete.grades, count, values, values)
        for each in self.traces.values():
            extras.require_shape("traces", each, len(each), 4)
