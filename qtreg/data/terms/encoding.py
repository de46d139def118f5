"""Repeating a formula's columns on new data."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from qtreg._notes import Advice, Cure, Finding, Findings, announce, check
from qtreg._options import list_names
from qtreg._typing import BoolArray, FloatArray
from qtreg.data.columns.binary import Coding
from qtreg.data.columns.cleaning import as_numbers, clean, in_unit_of, is_categorical
from qtreg.data.columns.frames import as_frame, column_of
from qtreg.data.columns.ids import distinct_ids, is_long, locate
from qtreg.data.design import QUANTILES_HINT, Encoder
from qtreg.data.formulas.parts import (
    Terms,
    factor_names,
    factors_of,
    is_lookup,
    names_in,
    only_groups,
)
from qtreg.data.terms.factors import Evaluated, at_rows, complete_rows, evaluate, evaluate_all
from qtreg.data.terms.matrices import Layout, allocate
from qtreg.data.terms.variables import Variables, sees_neighbours
from qtreg.errors import DataError, DataWarning, FormulaError, QtregError

_PROBE_ROWS = 8


@dataclass(frozen=True, eq=False)
class FormulaEncoder(Encoder):
    """What a fit learnt about its terms: codings, levels and the state of transforms.

    Attributes
    ----------
    probe, probed
        The columns and the factors in a few of the fitted rows. They give the columns' types, and
        show whether a transform depends on the other rows.
    """

    layouts: tuple[Layout, ...]
    codings: Mapping[str, Coding]
    levels: Mapping[str, list[Any]]
    probe: Variables
    probed: Mapping[str, Evaluated]

    @classmethod
    def learn(
        cls,
        layouts: tuple[Layout, ...],
        codings: Mapping[str, Coding],
        variables: Variables,
        found: Mapping[str, Evaluated],
        keep: BoolArray,
    ) -> "FormulaEncoder":
        """Keep what is needed of factors that were evaluated at the rows ``keep``."""
        rows = keep.nonzero()[0]
        some = np.linspace(0, len(rows) - 1, _PROBE_ROWS).astype(np.intp)
        levels = {code: factor.levels for code, factor in found.items() if factor.is_categorical}
        # A transform's metadata may hold a closure, which would not pickle.
        probed = {code: Evaluated(f.values[some], state=f.state) for code, f in found.items()}
        return cls(layouts, codings, levels, variables.rows(rows[some]), probed)

    def encode(self, data: Any, names: list[str]) -> tuple[FloatArray, pd.Index]:
        """Return the named regressors, and the labels of the rows."""
        example = ", ".join(f"{name!r}: [...]" for name in self._columns(self._terms(names))[:6])
        data = as_frame(data, f"Give new rows by column, as in {{{example}}}. {QUANTILES_HINT}")
        factors = factors_of(self._terms(names))
        announce(terms_of_other_rows(filter(self._depends_on_other_rows, factors)))
        return self._build(data, names, np.ones(len(data), dtype=bool)), data.index

    def encode_at(
        self, data: pd.DataFrame, keep: BoolArray, names: list[str], variable: str, value: Any
    ) -> FloatArray:
        """Return the regressors of the fitted rows with a column set to one value."""
        for factor in factors_of(self._terms(names)):
            if variable in factor_names(factor) and self._depends_on_other_rows(factor):
                raise FormulaError(
                    f"The term {factor.expr!r} depends on the other rows, so {variable!r} cannot "
                    "be set to one value. Use center(), standardize() or fixed numbers."
                )
        data = data.copy(deep=False)
        coding = self.codings.get(variable)
        data[variable] = coding.label(value) if coding else value
        matrix = self._build(data, names, keep)
        return matrix if keep.all() else matrix[keep]

    def _layouts(self, names: list[str]) -> list[Layout]:
        return [layout for layout in self.layouts if not set(layout.names).isdisjoint(names)]

    def _terms(self, names: list[str]) -> Terms:
        return tuple(term for each in self._layouts(names) for term in each.terms)

    def _columns(self, terms: Terms) -> list[str]:
        return [name for name in names_in(terms) if name in self.probe.columns]

    def evaluate(
        self, data: pd.DataFrame, terms: Terms, wanted: BoolArray
    ) -> tuple[dict[str, Evaluated], BoolArray]:
        """Return the factors of some terms as they were fitted, and the rows that have them all."""
        given = {name: column_of(data, name) for name in self._columns(terms)}
        if not wanted.any():
            return {}, wanted
        columns = {name: self._read(column, name, terms, wanted) for name, column in given.items()}
        variables = replace(self.probe, columns=columns, size=len(data))
        states = {code: factor.state for code, factor in self.probed.items()}
        found = evaluate_all(terms, variables, states)
        keep = complete_rows(found, wanted)
        if not keep.any():
            return {}, keep
        found = at_rows(found, keep)
        for code in filter(self.levels.__contains__, found):
            if unseen := set(found[code].levels).difference(self.levels[code]):
                raise _unseen(code, list(unseen), self.levels[code])
        return found, keep

    def _build(self, data: pd.DataFrame, names: list[str], wanted: BoolArray) -> FloatArray:
        found, keep = self.evaluate(data, self._terms(names), wanted)
        matrix = allocate(len(data), len(names))
        matrix[~keep] = np.nan
        if keep.any():
            places = {name: place for place, name in enumerate(names)}
            for layout in self._layouts(names):
                for name, column in zip(*layout.build(found, int(keep.sum())), strict=True):
                    if name in places:
                        matrix[:, places[name]][keep] = column
        return matrix

    def _read(self, raw: pd.Series, name: str, terms: Terms, wanted: BoolArray) -> Any:
        fitted = self.probe.columns[name]
        if name in self.codings:
            return self.codings[name].apply_at(raw, wanted)
        uses = (factor for factor in factors_of(terms) if name in factor_names(factor))
        has_long_ids = isinstance(fitted, pd.Categorical) and is_long(fitted.categories)
        if has_long_ids or all(only_groups(factor, name) for factor in uses):
            # New rows may belong to new units.
            key = clean(raw, name, [], categorical=True)
            return key.array if is_categorical(key) else key.to_numpy()
        if isinstance(fitted, pd.Categorical):
            return _as_fitted_levels(raw, name, fitted.dtype)
        if isinstance(fitted, np.ndarray):
            return as_numbers(raw, name, [])
        return in_unit_of(fitted, raw).array

    def _depends_on_other_rows(self, factor: Factor) -> bool:
        """Whether a row by itself gets another value than in the fit, as in ``x - x.mean()``."""
        if is_lookup(factor) or sees_neighbours(factor):
            return False
        fitted = self.probed[factor.expr]
        for row in range(_PROBE_ROWS):
            one = slice(row, row + 1)
            try:
                alone = evaluate(factor, self.probe.rows(one), copy.deepcopy(fitted.state or {}))
            except QtregError:
                return True
            if alone.is_categorical or fitted.is_categorical:
                if list(alone.values) != list(fitted.values[one]):
                    return True
            elif not _close(alone.values, fitted.values[one], np.abs(fitted.values).max()):
                return True
        return False


@check(DataWarning)
def terms_of_other_rows(factors: Iterable[Factor]) -> Findings:
    """Warn that a prediction evaluates a term, such as ``x - x.mean()``, afresh on the new rows."""
    cure = Cure("center(), standardize() or fixed numbers", rebuilds=True)
    for factor in factors:
        yield Finding(
            f"The term {factor.expr!r} depends on the other rows, so on other data it differs "
            "from the term that was fitted.",
            Advice("Use {cures}.", cure),
        )


def _close(first: FloatArray, second: FloatArray, scale: float) -> bool:
    return first.shape == second.shape and bool((np.abs(first - second) <= 1e-9 * scale).all())


def _as_fitted_levels(raw: pd.Series, name: str, fitted: pd.CategoricalDtype) -> pd.Categorical:
    codes, labels = ids = distinct_ids(raw, name)
    places = locate([fitted.categories], [ids])
    if (is_unseen := (places < 0) & (codes >= 0)).any():
        raise _unseen(name, labels[np.unique(codes[is_unseen])].tolist(), list(fitted.categories))
    return pd.Categorical.from_codes(places, dtype=fitted)


def _unseen(name: str, unseen: list[object], seen: list[object]) -> DataError:
    return DataError(
        f"{name!r} has the level {list_names(sorted(unseen, key=str))}, which the fit never saw. "
        f"Drop those rows or use a fitted level: {list_names(sorted(seen, key=str))}."
    )
