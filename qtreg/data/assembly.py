"""Named columns to a checked ``Design``, for formulas and arrays alike.

Columns that earlier ones determine, or that fixed effects absorb, are dropped with a warning if the
model can spare them, and refused if it cannot.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from qtreg._blas import one_blas_thread
from qtreg._notes import Finding, Findings, Note, check
from qtreg._options import count_of, list_names
from qtreg._threads import ROWS_FOR_THREADS, thread_map
from qtreg._typing import BoolArray, FloatArray
from qtreg.data.design import Design, Encoder, Source
from qtreg.data.rank import dependent_columns, gram_matrix
from qtreg.data.rounding import (
    MARGIN,
    MOST_NOISE,
    dependent_but_for_rounding,
    may_hide_relations,
    rounding_noise,
)
from qtreg.data.sample import RowFilter
from qtreg.data.terms.matrices import NamedColumns, allocate, keep_columns
from qtreg.errors import CollinearityWarning, DataError, IdentificationError
from qtreg.matrix.absorbed import DENSE_LEVELS, demeaned, dense_complement
from qtreg.matrix.effects import FixedEffects

# Squares of values beyond these bounds, summed over rows, leave the range of float64.
_LARGEST = 1e100
_SMALLEST = 1e-100
_ABSORBED = 1e-7
_ROUNDING = 1e-11


class Positions(NamedTuple):
    """Where the columns of each role stand in a matrix."""

    controls: list[int]
    endogenous: list[int]
    instruments: list[int]


class Screen:
    """The checks of rank on a matrix with named columns.

    If the matrix is not what was read, ``stored`` has some rows that are. If it is net of fixed
    effects, ``lengths`` are the columns' norms before.
    """

    def __init__(
        self,
        matrix: FloatArray,
        names: list[str],
        stored: FloatArray | None = None,
        lengths: FloatArray | None = None,
    ) -> None:
        self._stored = matrix if stored is None else stored
        self._matrix = matrix
        self._names = names
        self._gram = gram_matrix(matrix)
        squares = self._gram.diagonal()
        for position in np.flatnonzero(~((squares > _SMALLEST) & (squares < _LARGEST))):
            check_magnitude(matrix[:, position], names[position])
        self.lengths = np.sqrt(squares) if lengths is None else lengths

    def independent(self, among: list[int]) -> list[int]:
        """Return those of some columns that earlier ones among them do not determine."""
        dependent = set(dependent_columns(self._matrix, self._gram, among))
        kept = [position for position in among if position not in dependent]
        arguments = self._matrix, self._gram, kept, self._stored, self.lengths
        dependent = set(dependent_but_for_rounding(*arguments))
        return [position for position in kept if position not in dependent]

    def usable(self, given: Positions, notes: list[Note]) -> Positions:
        """Return the columns without the controls and instruments that are redundant."""
        controls, endogenous, instruments = given
        enough = len(instruments) >= len(endogenous)
        if enough and self._gram.size and not may_hide_relations(self._gram, self.lengths):
            return given
        kept = set(self.independent(controls + endogenous))
        for position in endogenous:
            if position not in kept:
                raise self._redundant_treatment(position)
        controls = self._drop(controls, kept, "control", notes)
        if not controls and not endogenous:
            raise DataError("The model has no regressors. Add a term or keep the intercept.")
        if endogenous:
            kept = set(self.independent(controls + instruments))
            if len(kept.intersection(instruments)) < len(endogenous):
                raise self._too_few_instruments(given, kept)
            instruments = self._drop(instruments, kept, "instrument", notes)
        return Positions(controls, endogenous, instruments)

    def _drop(self, among: list[int], kept: set[int], role: str, notes: list[Note]) -> list[int]:
        notes += collinear_columns([self._names[j] for j in among if j not in kept], role)
        return [position for position in among if position in kept]

    def _too_few_instruments(self, given: Positions, kept: set[int]) -> IdentificationError:
        if useless := [position for position in given.instruments if position not in kept]:
            fault = self._fault(useless[0], "the controls or instruments")
            return IdentificationError(
                f"The instrument {self._names[useless[0]]!r} is {fault} in the rows used, which "
                "leaves too few instruments. Use an instrument that varies once the controls are "
                "held fixed."
            )
        names = [self._names[position] for position in given.endogenous]
        return IdentificationError(
            f"Too few instruments: {count_of(len(given.instruments), 'instrument')} for "
            f"{count_of(len(names), 'endogenous column')} ({list_names(names)}). "
            "Give at least as many, as in y ~ d1 + d2 | z1 + z2 | x."
        )

    def _redundant_treatment(self, position: int) -> IdentificationError:
        fault = self._fault(position, "the controls or other endogenous terms")
        return IdentificationError(
            f"The endogenous term {self._names[position]!r} is {fault} in the rows used, so its "
            "effect is not identified. Check the sample, or drop the term that duplicates it."
        )

    def _fault(self, position: int, others: str) -> str:
        return "constant" if is_constant(self._matrix[:, position]) else f"collinear with {others}"


@check(CollinearityWarning)
def collinear_columns(dropped: list[str], role: str) -> Findings:
    """Warn of controls or instruments that earlier terms determine."""
    if dropped:
        names = list_names(dropped, 12)
        subject = f"{role} {names} is" if len(dropped) == 1 else f"{role}s {names} are"
        yield Finding(f"The {subject} collinear with earlier terms, and dropped.")


@check(CollinearityWarning)
def absorbed_columns(dropped: list[str]) -> Findings:
    """Warn of controls or instruments that the fixed effects absorb."""
    if dropped:
        yield Finding(f"Absorbed by the fixed effects, and dropped: {list_names(dropped, 12)}.")


def check_magnitude(column: FloatArray, name: str) -> None:
    """Refuse a column whose square would overflow or vanish."""
    largest = max(column.max(), -column.min())
    if not largest < _LARGEST or 0 < largest < _SMALLEST:
        raise DataError(
            f"{name!r} reaches {largest:.3g} in size, which cannot be squared safely. "
            "Rescale it, or set codes for missing values to NaN."
        )


def is_constant(column: FloatArray) -> bool:
    """Whether all the values are the same."""
    return bool(column[0] == column[-1] and column.min() == column.max())


def within_columns(matrix: FloatArray, effects: FixedEffects) -> tuple[FloatArray, BoolArray]:
    """Return the columns less their regression on the effects, and which have nothing left."""
    centred = matrix - matrix.mean(axis=0)
    within = demeaned(centred, effects, np.ones(effects.size))
    left, spread, size = (np.einsum("ik,ik->k", x, x) ** 0.5 for x in (within, centred, matrix))
    absorbed = left <= _ABSORBED * spread + _ROUNDING * size
    for place in np.flatnonzero(~absorbed & (left <= MARGIN * MOST_NOISE * size)):
        absorbed[place] = left[place] <= MARGIN * rounding_noise(matrix[:, place]) * size[place]
    return within, absorbed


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
    notes += absorbed_columns(lost)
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
    some_rows: ColumnsByRole | None = None,
) -> Design:
    """Check the columns, drop the redundant ones with a warning, and return the design.

    ``stacked`` spares a copy where the regressors already stand in a matrix of the source's.
    Where ``blocks`` only have the data's moments, ``some_rows`` of the data show their rounding.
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
    notes = [*sample.dropped.notes(), *notes]
    stored = (
        None
        if some_rows is None
        else _arrange(some_rows, len(some_rows.outcome.columns[0]), None)[0]
    )
    screen = Screen(matrix, names, stored)
    if effects is not None:
        _check_varies_within(y, outcome, effects)
        within, absorbed = within_columns(matrix, effects)
        given = without_absorbed(matrix, names, given, absorbed, notes)
        screen = Screen(within * ~absorbed, names, matrix, screen.lengths)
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
