"""The checked arrays that every estimator starts from."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qtreg._notes import Note
from qtreg._options import check_choice, list_names
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.data.columns.frames import align, to_array
from qtreg.data.effect_levels import AbsorbedFactor
from qtreg.data.terms.matrices import stack
from qtreg.data.time import Time
from qtreg.errors import OptionError
from qtreg.matrix.absorbed import EffectsGram, with_effects
from qtreg.matrix.base import DesignMatrix
from qtreg.matrix.effects import FixedEffects

QUANTILES_HINT = "Quantiles are chosen with fit(q=...)."


class Roles(NamedTuple):
    """Column names by role.

    Attributes
    ----------
    endogenous, instruments, controls : list of str
        The intercept counts as a control.
    """

    endogenous: list[str]
    instruments: list[str]
    controls: list[str]


class Encoder(ABC):
    """Builds the fitted columns again for new rows. Incomplete rows come out as NaN."""

    stays_local = True

    @abstractmethod
    def encode(self, data: Any, names: list[str]) -> tuple[FloatArray, pd.Index]:
        """Return the named regressors, and the labels of the rows."""


class Source(ABC):
    """The data as the user gave them, from which a design can be built more than once."""

    # Workers refit from the arrays alone, so the data frame is not sent to them.
    stays_local = True
    formula: str | None = None
    explicit_formula: str | None = None
    missing: str = "drop"
    # Whether the option ``subset`` chose the rows.
    is_subset: bool = False
    size: int

    @abstractmethod
    def build(self, excluded: Mapping[str, BoolArray]) -> "Design":
        """Return the design without the given rows, which are keyed by the reason to drop them."""

    @abstractmethod
    def column(self, values: Any, argument: str) -> pd.Series:
        """Return a column name or an array as one value for each of the user's rows."""

    def has_column(self, name: str) -> bool:
        """Whether ``column`` would find this name."""
        return False

    @abstractmethod
    def terms(self, text: str, rows: IntArray, argument: str) -> tuple[FloatArray, list[str]]:
        """Return the matrix and column names of further terms, at the given rows."""

    @abstractmethod
    def counterfactual(self, design: "Design", variable: str | None, value: Any) -> FloatArray:
        """Return the design's regressors with a variable set to one value."""

    @abstractmethod
    def labels(self, rows: IntArray) -> pd.Index:
        """Return the user's own labels of the given rows."""


@dataclass(frozen=True, eq=False)
class Design:
    """Finite float arrays of full rank, with their names and their origin.

    Attributes
    ----------
    regressors, terms
        Controls and endogenous columns in the order of reported parameters: a leading constant,
        the endogenous columns, then the other controls.
    endogenous
        Where the endogenous columns stand among the regressors.
    weights
        Positive sampling weights with mean one.
    rows
        The positions of the rows used, among the user's rows.
    excluded
        The rows left out on request, by reason.
    instrument_labels
        If the one instrument is a category or was recoded, a named Series of its labels.
    effects, factors
        Absorbed fixed effects, which are controls too, and the terms and levels that name them.
    time
        The order of each unit's rows, if the fit was given one.
    """

    y: FloatArray
    regressors: FloatArray
    instruments: FloatArray
    weights: FloatArray
    outcome: str
    terms: tuple[str, ...]
    endogenous: slice
    instrument_names: tuple[str, ...]
    weights_name: str | None
    rows: IntArray
    excluded: Mapping[str, BoolArray]
    notes: tuple[Note, ...]
    source: Source
    encoder: Encoder
    instrument_labels: pd.Series | None = None
    effects: FixedEffects | None = None
    factors: tuple[AbsorbedFactor, ...] = ()
    time: Time | None = None

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self.y)

    @property
    def roles(self) -> Roles:
        """Column names by role, in new lists."""
        place = self.endogenous
        controls = self.terms[: place.start] + self.terms[place.stop :]
        return Roles(list(self.terms[place]), list(self.instrument_names), list(controls))

    @property
    def matrix(self) -> DesignMatrix:
        """The regressors and any fixed effects, as solvers and sandwiches take them."""
        return with_effects(self.regressors, self.effects)

    @property
    def endog(self) -> FloatArray:
        """The endogenous columns."""
        return self.regressors[:, self.endogenous]

    @cached_property
    def controls(self) -> FloatArray:
        """The controls, with the constant if there is one."""
        columns = list(self.regressors.T)
        del columns[self.endogenous]
        return stack(columns, self.nobs)

    @property
    def index(self) -> pd.Index:
        """The user's labels of the rows used."""
        return self.source.labels(self.rows)

    def column(self, values: Any, argument: str) -> pd.Series:
        """Return a column name or an array at the rows used. Missing values are left in."""
        unlabelled = not isinstance(values, str | pd.Series | pd.DataFrame)
        sized = unlabelled and to_array(values).shape[:1] == (self.nobs,)
        labelled = isinstance(values, pd.Series) and values.index.equals(self.index)
        if self.nobs < self.source.size and (sized or labelled):
            return align(values, None, self.nobs, argument).reset_index(drop=True)
        return self.source.column(values, argument).iloc[self.rows].reset_index(drop=True)

    def further_terms(self, text: str, argument: str) -> tuple[FloatArray, list[str]]:
        """Evaluate terms such as ``"x + I(x**2)"`` at the rows used, with an implied intercept."""
        return self.source.terms(text, self.rows, argument)

    def counterfactual(self, variable: str | None, value: Any) -> FloatArray:
        """Return the regressors with a variable set to one value in every row.

        Transforms and interactions of the variable follow. None stands for the one variable that
        endogenous terms use and no control does. A recoded treatment takes 0, 1 or a label.
        """
        if not pd.api.types.is_scalar(value) or pd.isna(value):
            raise OptionError(f"A treatment is set to one number or label, not {value!r}.")
        return self.source.counterfactual(self, variable, value)

    def within(self, weights: FloatArray) -> "Design":
        """Return the design for least squares, with any fixed effects regressed out of it."""
        if self.effects is None:
            return self
        gram = EffectsGram(self.effects, weights)
        y, regressors, instruments = (
            gram.regress(each)[1] if each.size else each
            for each in (self.y, self.regressors, self.instruments)
        )
        return replace(
            self, y=y, regressors=regressors, instruments=instruments, effects=None, factors=()
        )

    def subset(self, rows: IntArray) -> "Design":
        """Return the same columns at some rows, for a refit. They may then lack full rank."""
        y = self.y[rows]
        regressors = self.regressors.T.take(rows, axis=1).T
        instruments = self.instruments.T.take(rows, axis=1).T
        effects = self.effects and self.effects.take(rows)[0]
        return replace(
            self,
            y=y,
            regressors=regressors,
            instruments=instruments,
            weights=self.weights[rows] / self.weights[rows].mean(),
            rows=self.rows[rows],
            instrument_labels=None,
            effects=effects and effects.with_content([y, *regressors.T, *instruments.T]),
            factors=(),
            time=self.time and self.time._replace(periods=self.time.periods[rows]),
        )

    def in_time(self, time: Any) -> "Design":
        """Return the design with the order that the option ``time`` gives, or with none."""
        if time is None:
            return self if self.time is None else replace(self, time=None)
        assert self.effects is not None
        values = self.column(time, "time")
        return replace(self, time=Time.read(time, values, self.effects, self.factors))

    def without(self, drop: BoolArray, reason: str) -> "Design":
        """Build the design again without some of its rows; ``reason`` ends "3 rows dropped: "."""
        mask = self.excluded.get(reason, np.zeros(self.source.size, dtype=bool)).copy()
        mask[self.rows[drop]] = True
        return self.source.build({**self.excluded, reason: mask})


def choose_variable(variable: str | None, treatments: list[str], known: list[str]) -> str:
    """Return the named variable, or else the only treatment."""
    if variable is not None:
        return check_choice("treatment", variable, known)
    if len(treatments) != 1:
        candidates = list_names(treatments or known)
        raise OptionError(f"The treatment is not clear from the model. Name one of {candidates}.")
    return treatments[0]
