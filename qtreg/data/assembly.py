"""Named columns to a checked ``Design``, for formulas and arrays alike."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from qtreg._blas import one_blas_thread
from qtreg._notes import Note
from qtreg._options import count_of, list_names
from qtreg._threads import ROWS_FOR_THREADS, thread_map
from qtreg._typing import FloatArray
from qtreg.data.design import Design, Encoder, Source
from qtreg.data.effect_rank import check_levels_left, within_columns, without_absorbed
from qtreg.data.sample import RowFilter
from qtreg.data.screening import Positions, Screen, check_magnitude, is_constant
from qtreg.data.terms.matrices import NamedColumns, allocate, keep_columns
from qtreg.errors import DataError
from qtreg.matrix.effects import FixedEffects


class ColumnsByRole(NamedTuple):
    """A model's columns by role, at the rows used."""

    outcome: NamedColumns
    controls: NamedColumns
    endogenous: NamedColumns
    instruments: NamedColumns
    weights: NamedColumns


@one_blas_thread()
def assemble(
    blocks: ColumnsByRole,
    sample: RowFilter,
    notes: list[Note],
    source: Source,
    encoder: Encoder,
    stacked: FloatArray | None = None,
    effects: FixedEffects | None = None,
) -> Design:
    """Check the columns, drop the redundant ones with a warning, and return the design.

    ``stacked`` spares a copy where the regressors already stand in a matrix of the source's.
    """
    outcome = blocks.outcome.names[0]
    y = np.array(blocks.outcome.columns[0])
    _check_shape(blocks, len(y))
    if is_constant(y):
        raise DataError(
            f"The outcome {outcome!r} is constant ({y[0]:g}) in the rows used. "
            "Check the column and the sample."
        )
    check_magnitude(y, outcome)
    matrix, names, given = _arrange(blocks, len(y), stacked)
    _check_copies(matrix, names, y, outcome)
    notes = [*sample.notes(), *notes]
    screen = Screen(matrix, names)
    if effects is not None:
        _check_varies_within(y, outcome, effects)
        within, absorbed = within_columns(matrix, effects)
        given = without_absorbed(matrix, names, given, absorbed, notes)
        screen = Screen(within * ~absorbed, names)
    controls, endogenous, instruments = screen.usable(given, notes)
    lead = int(bool(controls) and is_constant(matrix[:, controls[0]]))
    regressors = controls[:lead] + endogenous + controls[lead:]
    if len(regressors + instruments) < len(names):
        matrix = keep_columns(matrix, regressors + instruments, overwrite=stacked is None)
    weighting = blocks.weights
    weights = weighting.columns[0] / weighting.columns[0].max() if weighting.names else None
    if effects is not None:
        check_levels_left(effects, len(regressors), notes)
        effects = effects.with_content([y, *matrix.T, *weighting.columns])
    return Design(
        y=y,
        regressors=matrix[:, : len(regressors)],
        instruments=matrix[:, len(regressors) :],
        weights=np.ones(len(y)) if weights is None else weights / weights.mean(),
        outcome=outcome,
        terms=tuple(names[position] for position in regressors),
        endogenous=slice(lead, lead + len(endogenous)),
        instrument_names=tuple(names[position] for position in instruments),
        weights_name=weighting.names[0] if weighting.names else None,
        rows=sample.keep.nonzero()[0],
        excluded=sample.excluded,
        notes=tuple(notes),
        source=source,
        encoder=encoder,
        effects=effects,
    )


def _arrange(
    blocks: ColumnsByRole, rows: int, stacked: FloatArray | None
) -> tuple[FloatArray, list[str], Positions]:
    """Stack a leading constant, the endogenous columns, the other controls and the instruments."""
    by_role = (blocks.controls, blocks.endogenous, blocks.instruments)
    lead = int(bool(blocks.controls.names) and is_constant(blocks.controls.columns[0]))
    after = lead + len(blocks.endogenous.names)
    width = len(blocks.controls.names) + len(blocks.endogenous.names)
    total = width + len(blocks.instruments.names)
    positions = Positions(
        controls=[*range(lead), *range(after, width)],
        endogenous=list(range(lead, after)),
        instruments=list(range(width, total)),
    )
    matrix = allocate(rows, total) if stacked is None else stacked
    names = [""] * total
    sources = {}
    for block, places in zip(by_role, positions, strict=True):
        for number, place in enumerate(places):
            names[place] = block.names[number]
            sources[place] = block.columns, number

    def fill(place: int) -> None:
        columns, number = sources[place]
        matrix[:, place] = columns[number]

    if stacked is None:
        thread_map(fill, range(total), pays=rows >= ROWS_FOR_THREADS)
    return matrix, names, positions


def check_rows(rows: int, width: int) -> None:
    """Refuse a model that has no more rows than columns."""
    if rows <= width:
        raise DataError(
            f"The model has {count_of(width, 'column')} but only {count_of(rows, 'usable row')}. "
            "It needs more rows than columns: use more data or fewer terms."
        )


def _check_shape(blocks: ColumnsByRole, rows: int) -> None:
    names = blocks.controls.names + blocks.endogenous.names
    check_rows(rows, max(len(names), len(blocks.controls.names) + len(blocks.instruments.names)))
    if len(set(names)) < len(names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise DataError(f"Several regressors are named {list_names(repeated)}. Rename them.")


def _check_varies_within(y: FloatArray, outcome: str, effects: FixedEffects) -> None:
    if effects.is_nested_in(y):
        raise DataError(
            f"The outcome {outcome!r} is constant within each level of a fixed effect, which "
            "leaves nothing to explain. Use coarser fixed effects."
        )


def _check_copies(matrix: FloatArray, names: list[str], y: FloatArray, outcome: str) -> None:
    for position in np.flatnonzero((matrix[0] == y[0]) & (matrix[-1] == y[-1])):
        if np.array_equal(matrix[:, position], y):
            raise DataError(
                f"The outcome {outcome!r} also stands on the right, as {names[position]!r}. "
                "Remove that column."
            )
