"""Dropping the columns of a design that are redundant, and refusing those that it cannot spare."""

from typing import NamedTuple

import numpy as np

from qtreg._notes import Note
from qtreg._options import count_of, list_names
from qtreg._typing import FloatArray
from qtreg.data.rank import clearly_independent, dependent_columns, gram_matrix
from qtreg.errors import CollinearityWarning, DataError, IdentificationError

# Squares of values beyond these bounds, summed over rows, leave the range of float64.
_LARGEST = 1e100
_SMALLEST = 1e-100


class Positions(NamedTuple):
    """Where the columns of each role stand in a matrix."""

    controls: list[int]
    endogenous: list[int]
    instruments: list[int]


class Screen:
    """The checks of rank on a matrix with named columns."""

    def __init__(self, matrix: FloatArray, names: list[str]) -> None:
        self._matrix = matrix
        self._names = names
        self._gram = gram_matrix(matrix)
        squares = self._gram.diagonal()
        for position in np.flatnonzero(~((squares > _SMALLEST) & (squares < _LARGEST))):
            check_magnitude(matrix[:, position], names[position])

    def independent(self, among: list[int]) -> list[int]:
        """Return those of some columns that earlier ones among them do not determine."""
        dependent = set(dependent_columns(self._matrix, self._gram, among))
        return [position for position in among if position not in dependent]

    def usable(self, given: Positions, notes: list[Note]) -> Positions:
        """Return the columns without the controls and instruments that are redundant."""
        controls, endogenous, instruments = given
        enough = len(instruments) >= len(endogenous)
        if enough and self._gram.size and clearly_independent(self._gram):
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
        if dropped := [self._names[position] for position in among if position not in kept]:
            names = list_names(dropped, 12)
            subject = f"{role} {names} is" if len(dropped) == 1 else f"{role}s {names} are"
            text = f"The {subject} collinear with earlier terms, and dropped."
            notes.append(Note(text, CollinearityWarning))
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
