"""The panels with shorter groups that the jackknife fits: split at random, or in time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qtreg._typing import BoolArray, IntArray
from qtreg.data.assembly import within_columns
from qtreg.data.design import Design
from qtreg.data.rank import dependent_columns, gram_matrix
from qtreg.data.time import FEWEST_IN_A_PART, UnitPeriods
from qtreg.errors import IdentificationError
from qtreg.matrix.effects import FixedEffects, scrambled

RANDOM_SPLITS = 4
# A column is in a linear relation if its share of it is above this.
_IN_A_RELATION = 1e-6


class SplitPanel(NamedTuple):
    """A design with shorter groups, its rows among the whole panel's, and the terms it keeps.

    A term is not kept if the further effects change what its coefficient means.
    """

    design: Design
    rows: BoolArray
    terms: tuple[str, ...]


class Splits(NamedTuple):
    """Designs whose groups are 1 / ``parts`` as long, but for the share left ``whole``."""

    splits: list[SplitPanel]
    parts: int = 2
    whole: float = 0.0


def at_random(design: Design) -> Splits:
    """Return both halves of several splits, by keys that owe nothing to the order of the rows."""
    assert design.effects is not None
    firsts = [_first_half(design.effects, split) for split in range(RANDOM_SPLITS)]
    halves = [rows for first in firsts for rows in (first, ~first)]
    return Splits(
        [SplitPanel(design.subset(np.flatnonzero(on)), on, design.terms) for on in halves]
    )


def in_time(design: Design) -> Splits:
    """Return all the rows with an effect for each half of each unit, early and late.

    In one fit, a term needs to vary in only some of the halves, as under staggered adoption. An odd
    period goes to either half in turn. Thirds serve where a term changes only at the halves' seam.
    """
    assert design.time is not None
    assert design.effects is not None
    cells = UnitPeriods.of(design.effects.codes[design.time.unit], design.time.periods)
    if cells.lengths.max() < 2 * FEWEST_IN_A_PART:
        raise IdentificationError(
            f"The jackknife splits each unit in time, which takes {2 * FEWEST_IN_A_PART} periods, "
            f"but no level of {design.time.unit_name} has more than {cells.lengths.max()}. Leave "
            "out bias_correction, or use a longer panel."
        )
    parts = 2
    effects = _divided_effects(design, cells, parts)
    lost = _absorbed(design, effects)
    if lost and np.median(cells.lengths) >= 3 * FEWEST_IN_A_PART:
        thirds = _divided_effects(design, cells, 3)
        if _absorbed(design, thirds) < lost:
            parts, effects = 3, thirds
    whole = float(np.mean(cells.lengths < parts * FEWEST_IN_A_PART))
    return Splits([_beside(design, each) for each in effects], parts, whole)


def _first_half(effects: FixedEffects, split: int) -> BoolArray:
    """Flag half of each group's rows. Chance decides where an odd one goes."""
    keys = scrambled(effects.keys, split)
    order, bounds = effects.grouped(np.argsort(keys))
    sizes = np.diff(bounds)
    counts = (sizes + (keys[order[bounds[:-1]]] % 2).astype(np.intp)) // 2
    flags = np.empty(effects.size, dtype=bool)
    flags[order] = np.arange(effects.size) < np.repeat(bounds[:-1] + counts, sizes)
    return flags


def _divided_effects(design: Design, cells: UnitPeriods, parts: int) -> list[FixedEffects]:
    """Return the effects with each unit in parts, once for each way to round their lengths.

    A factor with more levels than the unit brings more bias, so its levels are divided too, at
    random.
    """
    effects = design.effects
    assert design.time is not None
    assert effects is not None
    divided = {design.time.unit: cells}
    if design.time.unit:
        divided[0] = UnitPeriods.of(effects.groups, np.unique(effects.keys, return_inverse=True)[1])
    is_even = not (cells.lengths % parts).any()
    found = []
    for offset in (0.25,) if is_even else (0.25, 0.75):
        codes = list(effects.codes)
        for factor, each in divided.items():
            codes[factor] = _divided(each, parts, offset)
        codes.sort(key=lambda each: -each.max())
        content = [design.y, *design.regressors.T, *design.instruments.T, design.weights]
        found.append(FixedEffects(codes, content))
    return found


def _divided(cells: UnitPeriods, parts: int, offset: float) -> IntArray:
    """Number the parts of the units, and return each row's. A unit that is too short is one."""
    lengths = cells.lengths[cells.units]
    part = (parts * (cells.ranks + offset) / lengths).astype(np.intp)
    labels = cells.units * parts + part * (lengths >= parts * FEWEST_IN_A_PART)
    return np.append(0, np.cumsum(np.diff(labels) > 0))[cells.of_rows]


def _absorbed(design: Design, effects: list[FixedEffects]) -> int:
    """Count the columns that any of these effects absorb."""
    matrix = np.hstack([design.regressors, design.instruments])
    return int(np.any([within_columns(matrix, each)[1] for each in effects], axis=0).sum())


def _beside(design: Design, effects: FixedEffects) -> SplitPanel:
    """Return the design with other effects, without the columns that they make redundant.

    Dummies for the periods lose one, and the others then compare periods within a half.
    """
    width = len(design.terms)
    matrix = np.hstack([design.regressors, design.instruments])
    within, absorbed = within_columns(matrix, effects)
    within *= ~absorbed
    gram = gram_matrix(within)
    endogenous = list(range(width))[design.endogenous]
    controls = [place for place in range(width) if place not in endogenous]
    excluded = list(range(width, matrix.shape[1]))
    redundant = dependent_columns(within, gram, controls + endogenous)
    useless = dependent_columns(within, gram, controls + excluded)
    kept = [place for place in range(width) if place not in redundant]
    instruments = [place for place in excluded if place not in useless]
    if not kept or set(endogenous) & set(redundant) or len(instruments) < len(endogenous):
        raise IdentificationError(
            "The jackknife gives the early and the late rows of each unit their own effects, and "
            "beside those the treatment or its instrument no longer varies. Leave out "
            "bias_correction, or use a longer panel."
        )
    lengths = np.sqrt(np.where(absorbed, 1.0, gram.diagonal()))
    cosines = gram / lengths / lengths[:, None]
    relations = np.linalg.lstsq(cosines[np.ix_(kept, kept)], cosines[np.ix_(kept, redundant)])[0]
    is_changed = (np.abs(relations) > _IN_A_RELATION).any(axis=1)
    start = int(np.searchsorted(kept, design.endogenous.start))
    split = replace(
        design,
        regressors=np.asfortranarray(matrix[:, kept]),
        instruments=np.asfortranarray(matrix[:, instruments]),
        terms=tuple(design.terms[place] for place in kept),
        endogenous=slice(start, start + len(endogenous)),
        instrument_names=tuple(design.instrument_names[place - width] for place in instruments),
        instrument_labels=None,
        effects=effects,
        factors=(),
        time=None,
    )
    terms = tuple(term for term, lost in zip(split.terms, is_changed, strict=True) if not lost)
    return SplitPanel(split, np.ones(design.nobs, dtype=bool), terms)
