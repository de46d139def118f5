"""The levels of absorbed factors: read from the data, without singletons, and in new rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qtreg._notes import Note
from qtreg._typing import BoolArray, IntArray
from qtreg.data.columns.frames import column_of
from qtreg.data.columns.ids import Ids, crossed, locate, read_ids
from qtreg.data.formulas.syntax import EffectTerm
from qtreg.matrix.effects import FixedEffects


@dataclass(frozen=True, eq=False)
class AbsorbedFactor:
    """One ``fe(...)`` term with its levels, which begin at ``start`` in a vector of effects."""

    term: EffectTerm
    levels: pd.Index
    start: int

    @property
    def place(self) -> slice:
        """Where its levels stand in a vector of effects."""
        return slice(self.start, self.start + len(self.levels))

    def locate(self, columns: Mapping[str, Ids]) -> IntArray:
        """Return other rows' places among the levels, or -1 where they have none."""
        names = self.term.columns
        known = [self.levels.get_level_values(part) for part in range(len(names))]
        return locate(known, [columns[name] for name in names])


def read_columns(
    terms: Sequence[EffectTerm], data: pd.DataFrame, notes: list[Note]
) -> dict[str, Ids]:
    """Code every column that the terms use."""
    names = dict.fromkeys(name for term in terms for name in term.columns)
    return {name: read_ids(column_of(data, name), name, notes) for name in names}


def singletons(
    terms: Sequence[EffectTerm], columns: Mapping[str, Ids], keep: BoolArray
) -> BoolArray:
    """Flag the rows that are alone in a level, or are once the others are dropped."""
    rows = np.flatnonzero(keep)
    codes = [_combined(term, columns, rows) for term in terms]
    flags = keep.copy()
    while rows.size:
        alone = np.logical_or.reduce([np.bincount(each)[each] == 1 for each in codes])
        if not alone.any():
            break
        rows = rows[~alone]
        codes = [each[~alone] for each in codes]
    flags[rows] = False
    return flags


def absorb(
    terms: Sequence[EffectTerm], columns: Mapping[str, Ids], keep: BoolArray
) -> tuple[FixedEffects, tuple[AbsorbedFactor, ...]]:
    """Return the effects at the rows kept, and the factors in the order written."""
    rows = np.flatnonzero(keep)
    codes = [_combined(term, columns, rows) for term in terms]
    largest_first = sorted(range(len(terms)), key=lambda number: -codes[number].max())
    effects = FixedEffects([codes[number] for number in largest_first])
    factors = []
    for number, term in enumerate(terms):
        position = largest_first.index(number)
        examples = np.empty(effects.counts[position], np.intp)
        examples[codes[number]] = rows
        labels = [
            columns[name].labels.infer_objects().take(columns[name].codes[examples]).rename(name)
            for name in term.columns
        ]
        levels = labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)
        factors.append(AbsorbedFactor(term, levels, int(effects.starts[position])))
    return effects, tuple(factors)


def _combined(term: EffectTerm, columns: Mapping[str, Ids], rows: IntArray) -> IntArray:
    """Number the combinations that occur in some rows, in the order of their labels."""
    codes = crossed([columns[name] for name in term.columns])[rows]
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
