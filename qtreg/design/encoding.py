"""Repeating a formula's columns on new data."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qtreg._options import list_names
from qtreg._typing import FloatArray
from qtreg.design import factors, variables
from qtreg.design.binary import Coding
from qtreg.design.cleaning import as_numbers, clean, is_categorical
from qtreg.design.design import Encoder
from qtreg.design.formula import Terms, names_in
from qtreg.design.frames import as_frame, column_of
from qtreg.design.matrices import Layout
from qtreg.errors import DataError


@dataclass(frozen=True)
class FormulaEncoder(Encoder):
    """What a fit learnt about its terms: codings, levels and the state of transforms."""

    layouts: tuple[tuple[Layout, list[str]], ...]
    beside: Terms
    context: variables.CallerNames
    dtypes: Mapping[str, Any]
    codings: Mapping[str, Coding]
    levels: Mapping[str, frozenset[object] | None]
    state: dict[str, Any]

    def encode(self, data: Any, names: list[str]) -> tuple[FloatArray, pd.Index]:
        """Return the named regressors, and the labels of the rows."""
        data = as_frame(data)
        layouts = [layout for layout, made in self.layouts if not set(made).isdisjoint(names)]
        terms = tuple(dict.fromkeys(self.beside + sum((x.terms for x in layouts), ())))
        frame = self._read(data, terms)
        complete = np.ones(len(frame), dtype=bool)
        if not variables.sees_all_rows(terms):
            complete = frame.notna().all(axis=1).to_numpy()
            frame = frame[complete].reset_index(drop=True)
        matrix = np.full((len(data), len(names)), np.nan)
        if complete.any():
            frame = variables.tidy_levels(frame, terms)
            undefined = self._check_levels(frame, terms)
            columns: dict[str, FloatArray] = {}
            for layout in layouts:
                columns.update(zip(*layout.build(frame, self.context), strict=True))
            for position, name in enumerate(names):
                matrix[complete, position] = np.where(undefined, np.nan, columns[name])
        return matrix, data.index

    def _read(self, data: pd.DataFrame, terms: Terms) -> pd.DataFrame:
        columns = {}
        for name in names_in(terms):
            if name not in self.dtypes:
                continue
            raw, fitted = column_of(data, name), self.dtypes[name]
            if name in self.codings:
                columns[name] = self.codings[name].apply(raw)
            elif isinstance(fitted, pd.CategoricalDtype):
                columns[name] = _as_fitted_levels(raw, name, fitted)
            elif fitted.kind in "fi":
                columns[name] = as_numbers(raw, name, [])
            else:
                columns[name] = raw.array
        return pd.DataFrame(columns, index=pd.RangeIndex(len(data)))

    def _check_levels(self, frame: pd.DataFrame, terms: Terms) -> np.ndarray:
        """Refuse levels that the fit never saw, and return the rows where a term is undefined."""
        undefined = np.zeros(len(frame), dtype=bool)
        state = copy.deepcopy(self.state)
        for code, found in factors.evaluate(terms, frame, self.context, state).items():
            undefined |= found.missing
            seen = self.levels[code]
            if seen is not None and found.levels is not None and found.levels - seen:
                raise _unseen(code, list(found.levels - seen), list(seen))
        return undefined


def _as_fitted_levels(raw: pd.Series, name: str, fitted: pd.CategoricalDtype) -> pd.Categorical:
    column = clean(raw, name, [], categorical=True)
    codes, values = pd.factorize(column.astype(object) if is_categorical(column) else column)
    positions = {level: position for position, level in enumerate(fitted.categories)}
    unseen = [value for value in values if value not in positions]
    if unseen:
        raise _unseen(name, unseen, list(positions))
    return pd.Categorical.from_codes(
        np.array([*map(positions.get, values), -1])[codes], dtype=fitted
    )


def _unseen(name: str, unseen: list[object], seen: list[object]) -> DataError:
    return DataError(
        f"{name!r} has the level {list_names(sorted(unseen, key=str))}, which the fit never saw. "
        f"Drop those rows or use a fitted level: {list_names(sorted(seen, key=str))}."
    )
