"""What an estimator gives the pipeline: its mathematics, and a few lines about it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from qtreg._notes import Note
from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.inference.covariance import Covariance
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate
from qtreg.models.shared.first_stage import FirstStage

E = TypeVar("E", bound=Estimate)


class Report(NamedTuple):
    """What results show of an estimate, beside its numbers.

    Attributes
    ----------
    design
        The rows and columns that the results describe.
    header, notes
        Labelled lines above the summary's table, and lines under it.
    extras
        A frozen dataclass of the estimator's own small tables, which is saved.
    first_stage
        The least-squares first stage, if the estimator has fitted it already.
    known_score
        P(Z = 1 | X), if the study's design fixed it, for the placebo to draw from.
    """

    design: Design
    header: Sequence[tuple[str, str]] = ()
    notes: Sequence[Note] = ()
    extras: object = None
    title: str | None = None
    first_stage: FirstStage | None = None
    known_score: FloatArray | None = None


@dataclass(frozen=True, eq=False)
class Estimator(ABC, Generic[E]):
    """An estimator, whose fields are its own options of ``fit``. It must pickle.

    Attributes
    ----------
    is_linear
        Whether its estimates have the ``coefs`` of a linear quantile model of the regressors.
    """

    is_linear: ClassVar[bool] = False

    @abstractmethod
    def estimate(self, quantiles: FloatArray, design: Design, dependence: Dependence) -> E:
        """Fit a design: the model's, some of its rows, or a placebo's."""

    @abstractmethod
    def report(self, estimate: E, dependence: Dependence) -> Report:
        """Describe what ``estimate`` returned, with any corrections around it."""

    def rows(self, design: Design, name: str) -> Design:
        """Leave out the rows that the model of this name has no use for."""
        return design

    def prepare(
        self, quantiles: FloatArray, design: Design, covariance: Covariance
    ) -> tuple[Self, Design]:
        """Read the options that refer to the data, and return the design to fit."""
        return self, design

    def for_placebo(self) -> Self:
        """Return the estimator that suits data with no effect."""
        return self

    def estimate_partitions(
        self, design: Any, quantiles: FloatArray, dependence: Dependence
    ) -> Any:
        """Fit a Dask DataFrame, if the model supports that."""
        raise NotImplementedError

    @property
    def options(self) -> dict[str, Any]:
        """The options by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}
