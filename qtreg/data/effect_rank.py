"""What fixed effects make redundant: columns that they absorb, and some of their own levels."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from qtreg._notes import Note
from qtreg._options import count_of, list_names
from qtreg._typing import BoolArray, FloatArray
from qtreg.data.screening import Positions, is_constant
from qtreg.errors import CollinearityWarning, DataError, IdentificationError
from qtreg.matrix.absorbed import demeaned
from qtreg.matrix.effects import FixedEffects
from qtreg.matrix.effects_gram import DENSE_LEVELS, dense_complement

_ABSORBED = 1e-7
_ROUNDING = 1e-11


def within_columns(matrix: FloatArray, effects: FixedEffects) -> tuple[FloatArray, BoolArray]:
    """Return the columns less their regression on the effects, and which have nothing left."""
    centred = matrix - matrix.mean(axis=0)
    within = demeaned(centred, effects, np.ones(effects.size))
    left, spread, size = (np.einsum("ik,ik->k", x, x) ** 0.5 for x in (within, centred, matrix))
    return within, left <= _ABSORBED * spread + _ROUNDING * size


def without_absorbed(
    matrix: FloatArray, names: list[str], given: Positions, absorbed: BoolArray, notes: list[Note]
) -> Positions:
    """Drop the controls and instruments that the effects absorb, and refuse such a treatment."""
    fault = "does not vary once the fixed effects are held fixed"
    for position in given.endogenous:
        if absorbed[position]:
            raise IdentificationError(
                f"The endogenous term {names[position]!r} {fault}, so its effect is not "
                "identified. Use coarser fixed effects."
            )
    kept = Positions(*([j for j in role if not absorbed[j]] for role in given))
    lost = [names[j] for j in given.instruments if absorbed[j]]
    if lost and len(kept.instruments) < len(kept.endogenous):
        raise IdentificationError(
            f"The instrument {lost[0]!r} {fault}, which leaves too few instruments. Use coarser "
            "fixed effects, or an instrument that varies within them."
        )
    # The intercept goes without a word.
    lost += [
        names[j] for j in given.controls if absorbed[j] and (j or not is_constant(matrix[:, 0]))
    ]
    if not kept.controls and not kept.endogenous:
        absorbs = f"They absorb {list_names(lost)}. " if lost else ""
        raise DataError(
            f"The model has no regressor beside the fixed effects. {absorbs}Add a term that varies "
            "within their levels."
        )
    if lost:
        text = f"Absorbed by the fixed effects, and dropped: {list_names(lost, 12)}."
        notes.append(Note(text, CollinearityWarning))
    return kept


def check_levels_left(effects: FixedEffects, width: int, notes: list[Note]) -> None:
    """Report the levels that others determine, and refuse a design that fits every row."""
    factors = len(effects.counts)
    redundant = redundant_levels(effects)
    if effects.size <= width + effects.width - redundant:
        raise DataError(
            f"The model has {effects.width - redundant:,} fixed effects and "
            f"{count_of(width, 'other column')}, but only {count_of(effects.size, 'usable row')}. "
            "It needs more rows than that: use coarser fixed effects."
        )
    if redundant >= factors:
        text = (
            f"Redundant levels of the fixed effects: {redundant - factors + 1:,} beyond the usual "
            "one for each further factor, since the factors are nested or fall into unconnected "
            "sets. Slopes are unaffected, but effects compare only within a connected set."
        )
        notes.append(Note(text))


def redundant_levels(effects: FixedEffects) -> int:
    """Return the number of levels less the rank of their dummies.

    Each connected set of two factors' levels loses one. With more factors that is a lower bound,
    which stands in where they are too large to factor.
    """
    further = effects.width - effects.counts[0]
    if len(effects.counts) > 2 and further <= DENSE_LEVELS:
        ones = np.ones(effects.size)
        scales = effects.totals(ones)[-further:] ** -0.5
        complement = dense_complement(effects, ones) * scales * scales[:, None]
        if complement.diagonal().max() < 1e-10:
            return further
        return further - int(lapack.dpstrf(complement, tol=1e-10, lower=True)[2])
    return sum(_connected_sets(effects, factor) for factor in range(1, len(effects.counts)))


def _connected_sets(effects: FixedEffects, factor: int) -> int:
    """Count the connected sets of the groups and another factor's levels."""
    from scipy.sparse.csgraph import connected_components

    levels = (effects.places[factor] - effects.starts[factor]).astype(np.int32)
    one_of_each = np.empty(effects.counts[0], np.int32)
    one_of_each[effects.groups] = levels
    links = (np.ones(effects.size), (levels, one_of_each[effects.groups]))
    graph = sparse.coo_array(links, (effects.counts[factor],) * 2)
    return int(connected_components(graph, directed=False, return_labels=False))
