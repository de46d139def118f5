"""Fixed effects as users see them: by factor and level, and in new rows."""

from typing import Any

import numpy as np

from qtreg._notes import Finding, Findings, announce, check
from qtreg._options import count_of
from qtreg._typing import FloatArray
from qtreg.data.columns.frames import as_frame
from qtreg.data.design import Design
from qtreg.data.effect_levels import read_columns
from qtreg.errors import DataWarning
from qtreg.inference.level_effects import LevelEffects
from qtreg.matrix.absorbed import EffectsGram
from qtreg.matrix.effects import FixedEffects

# The ridge picks the normalisation, so it must stand well above rounding.
_RIDGE = 1e-7


class ByTerm(dict[str, Any]):
    """A dict keyed by terms such as ``"fe(firm)"``, which also answers to ``"firm"``."""

    def __missing__(self, key: str) -> Any:
        if f"fe({key})" not in self:
            raise KeyError(f"{key!r} is not among the fixed effects, which are {list(self)}.")
        return self[f"fe({key})"]


def by_factor(design: Design, values: FloatArray) -> tuple[LevelEffects, ...]:
    """Split effects, as levels by quantiles, among the factors.

    The largest factor carries the intercept. The others have the weighted mean zero in each
    connected set.
    """
    effects = design.effects
    if effects is None:
        return ()
    if len(effects.counts) > 1:
        values = np.column_stack([_normalised(effects, design.weights, each) for each in values.T])
    return tuple(
        LevelEffects(factor.term.label, factor.levels, values[factor.place])
        for factor in design.factors
    )


def _normalised(effects: FixedEffects, weights: FloatArray, values: FloatArray) -> FloatArray:
    """Return the least effects with the same sums. Those that are NaN stay so."""
    sums = effects.multiply(values)
    gram = EffectsGram(effects, weights * ~np.isnan(sums), _RIDGE)
    return np.where(np.isnan(values), np.nan, gram.regress(np.nan_to_num(sums))[0])


def in_new_rows(design: Design, estimated: tuple[LevelEffects, ...], data: Any) -> FloatArray:
    """Return the sum of each row's effects by quantile: NaN where a level is missing or new."""
    data = as_frame(data)
    columns = read_columns([factor.term for factor in design.factors], data, [])
    total = np.zeros((len(data), estimated[0].values.shape[1]))
    for factor, effects in zip(design.factors, estimated, strict=True):
        places = factor.locate(columns)
        total += np.where(places[:, None] < 0, np.nan, effects.values[places])
        is_given = np.all([columns[name].codes >= 0 for name in factor.term.columns], axis=0)
        announce(unseen_levels(effects.term, int(np.count_nonzero(is_given & (places < 0)))))
    return total


@check(DataWarning)
def unseen_levels(term: str, count: int) -> Findings:
    """New rows have a level of a fixed effect that the fit lacked."""
    if count:
        yield Finding(
            f"The prediction is NaN in {count_of(count, 'row')} whose level of {term} has no "
            "estimate, since it was absent from the fit or was a singleton."
        )
