"""Everything that results know, in one frozen value."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from types import SimpleNamespace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from qtreg._notes import Note, announce
from qtreg._typing import BoolArray, FloatArray
from qtreg.checks.instruments import FirstStageF
from qtreg.checks.review import review
from qtreg.errors import NotApplicableError, NotSavedError, WeakInstrumentWarning
from qtreg.inference.covariance import Covariance
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate
from qtreg.inference.level_effects import LevelEffects
from qtreg.inference.outcomes import FirstStageTable, Pointwise
from qtreg.inference.placebo import Refitter
from qtreg.inference.uncertainty import Uncertainty

Header = tuple[tuple[str, str], ...]
EstimateT = TypeVar("EstimateT", bound=Estimate, covariant=True)
ExtrasT = TypeVar("ExtrasT", covariant=True)
OtherT = TypeVar("OtherT")
DerivedT = TypeVar("DerivedT", bound=Estimate)


class RoleNames(Protocol):
    """Column names by role."""

    @property
    def endogenous(self) -> list[str]:
        """The endogenous terms."""

    @property
    def instruments(self) -> list[str]:
        """The excluded instruments."""

    @property
    def controls(self) -> list[str]:
        """The controls, with the intercept."""


class FittedModel(Protocol):
    """The model behind some results. After ``qtreg.load``, its public members are only these."""

    @property
    def formula(self) -> str | None:
        """The formula as written, or None for a model built from arrays."""

    @property
    def nobs(self) -> int:
        """The number of rows used."""

    @property
    def roles(self) -> RoleNames:
        """The lists of column names ``endogenous``, ``instruments`` and ``controls``."""

    @property
    def endog_names(self) -> str:
        """The outcome's name."""

    @property
    def exog_names(self) -> list[str]:
        """The regressors' names."""

    @property
    def endog(self) -> FloatArray:
        """The outcome. A saved file lacks it."""

    @property
    def exog(self) -> FloatArray:
        """The regressors. A saved file lacks them."""


class LiveFit(Protocol):
    """The call of a model that holds its data."""

    @property
    def model(self) -> FittedModel:
        """The model, on the rows that were used."""

    def require(self, member: str) -> None:
        """Refuse a member of the results that this fit does not support."""

    def advised(self, notes: Iterable[Note]) -> list[Note]:
        """Return notes with only the cures that this fit would accept."""

    def with_covariance(self, cov_type: Any, cov_kwds: Any) -> tuple["LiveFit", Covariance]:
        """Bind another covariance to the same rows."""


class LiveFirstStage(Protocol):
    """A first stage that holds its data, and so can be tested under any covariance."""

    def table(
        self, estimate: Estimate, covariance: Covariance
    ) -> tuple[FirstStageTable, list[Note]]:
        """Return the table, and notes on it."""

    def strengths(self, dependence: Dependence) -> Sequence[FirstStageF]:
        """Return each term's F statistic."""


@dataclass(frozen=True)
class Description:
    """What was estimated, on what. It holds no row-level data.

    Attributes
    ----------
    explicit_formula
        The three-part formula that a short form stood for.
    header
        The estimator's own labelled lines for the summary's header.
    """

    title: str
    estimator: str
    outcome: str
    nobs: int
    dropped: int
    weights: str | None
    formula: str | None
    explicit_formula: str | None
    endogenous: tuple[str, ...]
    instruments: tuple[str, ...]
    controls: tuple[str, ...]
    header: Header = ()
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True)
class FitStatistics:
    """What a file keeps of a linear fit's statistics, which live results compute when asked.

    Attributes
    ----------
    rank
        The number of free coefficients, fixed effects included.
    pseudo_r2
        By quantile, or None if the fit has none.
    """

    rank: int
    has_constant: bool
    pseudo_r2: FloatArray | None = None


@dataclass(frozen=True, eq=False)
class Live(Generic[EstimateT]):
    """The part of results that holds the data, and is left out of a saved file."""

    fit: LiveFit
    estimate: EstimateT
    covariance: Covariance
    refitter: Refitter | None = None
    first_stage: LiveFirstStage | None = None

    def infer(
        self, estimate: Estimate, strengths: Sequence[FirstStageF] = ()
    ) -> tuple[Uncertainty, list[Note]]:
        """Return the uncertainty of any estimate on these rows, and what to know of both."""
        uncertainty, notes = self.covariance.uncertainty(estimate)
        notes = review(estimate, self.covariance, uncertainty, strengths) + notes
        return uncertainty, self.fit.advised(notes)


@dataclass(frozen=True, eq=False)
class Record(Generic[EstimateT, ExtrasT]):
    """Estimates, as terms by quantiles, with their uncertainty and description.

    Attributes
    ----------
    scalar
        Whether ``q`` was a single number.
    extras
        A dataclass of the estimator's own small tables, or None. It is saved with the results, so
        it must hold nothing row by row; see ``storage.extras``.
    """

    description: Description
    terms: tuple[str, ...]
    quantiles: FloatArray
    scalar: bool
    params: FloatArray
    converged: BoolArray
    uncertainty: Uncertainty
    cov_type: str
    cov_header: Header
    cov_notes: tuple[Note, ...]
    extras: ExtrasT
    first_stage: FirstStageTable | None = None
    fixed_effects: tuple[LevelEffects, ...] = ()
    live: Live[EstimateT] | None = None
    statistics: FitStatistics | None = None

    @property
    def notes(self) -> tuple[Note, ...]:
        """The notes on the data and the estimate, and then those on the uncertainty."""
        return self.description.notes + self.cov_notes

    @property
    def pointwise(self) -> Pointwise:
        """Each estimate with its standard error and its law, as terms by quantiles."""
        return Pointwise(self.params, self.uncertainty.std_errors, self.uncertainty.df)

    @property
    def has_first_stage(self) -> bool:
        """Whether there is a first stage to show, which needs an excluded instrument."""
        if self.first_stage is None:
            return False
        about = self.description
        is_perfect = np.isinf(self.first_stage.f_statistic).all()
        return not (about.instruments == about.endogenous and is_perfect)

    def first_stage_frame(self) -> pd.DataFrame:
        """Return one row for each endogenous term, or say why there is none."""
        endogenous = list(self.description.endogenous)
        if not endogenous:
            raise NotApplicableError(
                "These results have no first_stage: they have no endogenous term."
            )
        if self.first_stage is None:
            raise NotSavedError(
                "The file of these results holds no first_stage. Fit the model again."
            )
        return pd.DataFrame(asdict(self.first_stage), index=endogenous)

    def derive(
        self, build: Callable[[EstimateT], DerivedT], title: str, scalar: bool
    ) -> "Record[DerivedT, None]":
        """Return the record of the estimate that ``build`` makes from this one, which must pickle.

        It gets the same kind of uncertainty.
        """
        live = self.need_data(title)
        estimate = build(live.estimate)
        announce(notes := live.fit.advised(estimate.notes))
        description = replace(
            self.description, title=title, notes=(*self.description.notes, *notes)
        )
        refitter = live.refitter and live.refitter.then(build)
        derived = Live(live.fit, estimate, live.covariance, refitter, live.first_stage)
        return infer_record(derived, description, scalar, None)

    def with_extras(self, extras: OtherT) -> "Record[EstimateT, OtherT]":
        """Return the record with other extras."""
        untyped: Record[EstimateT, Any] = self
        return replace(untyped, extras=extras)

    def warnings_for_a_set(self) -> list[Note]:
        """Return the warnings that also apply to a weak-instrument-robust confidence set."""
        spared = (None, WeakInstrumentWarning)
        return [note for note in self.cov_notes if note.category not in spared]

    def need_data(self, what: str) -> Live[EstimateT]:
        """Return the part that holds the data, or say that a saved file lacks it."""
        if self.live is None:
            raise not_saved(what)
        return self.live


def not_saved(what: str) -> NotSavedError:
    """Return the error for something that results from a file cannot give."""
    return NotSavedError(
        f"{what} needs the data, which a saved results file does not hold. Fit the model again."
    )


def infer_record(
    live: Live[DerivedT], description: Description, scalar: bool, extras: OtherT
) -> Record[DerivedT, OtherT]:
    """Add uncertainty to an estimate, and issue the warnings that concern it."""
    estimate = live.estimate
    table = None
    remarks: list[Note] = []
    strengths: Sequence[FirstStageF] = ()
    if live.first_stage is not None:
        dependence = live.covariance.dependence
        table, remarks = live.first_stage.table(estimate, live.covariance)
        if dependence is not live.covariance.clustering:
            # An estimate measures its own strength by clusters, which replicates do not name.
            strengths = live.first_stage.strengths(dependence)
    uncertainty, notes = live.infer(estimate, strengths)
    notes = remarks + notes
    announce(notes)
    return Record(
        description=description,
        terms=estimate.terms,
        quantiles=estimate.quantiles,
        scalar=scalar,
        params=estimate.params,
        converged=estimate.converged,
        uncertainty=uncertainty,
        cov_type=live.covariance.kind,
        cov_header=tuple(live.covariance.header()),
        cov_notes=tuple(notes),
        extras=extras,
        first_stage=table,
        fixed_effects=estimate.fixed_effects(),
        live=live,
    )


class SavedModel:
    """The names and formula of the model behind saved results."""

    def __init__(self, about: Description, terms: Sequence[str]) -> None:
        self._estimator = about.estimator
        self.formula = about.formula
        self.nobs = about.nobs
        self.endog_names = about.outcome
        self.exog_names = list(terms)
        self.roles = SimpleNamespace(
            endogenous=list(about.endogenous),
            instruments=list(about.instruments),
            controls=list(about.controls),
        )

    def __getattr__(self, name: str) -> Any:
        raise not_saved(f"model.{name}")

    def __repr__(self) -> str:
        return f"<{self._estimator}: {self.formula or self.endog_names}, without its data>"


def with_param_names(model: FittedModel, terms: Sequence[str]) -> FittedModel:
    """Return the model, or a copy that names these terms if they are not its regressors.

    ``summary_col`` labels rows from the model, which a derived estimate shares with its parent.
    """
    if model.exog_names == list(terms):
        return model
    named: Any = copy.copy(model)
    named.data = SimpleNamespace(param_names=list(terms))
    return named
