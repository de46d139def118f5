"""Signs in the data that a stated censoring limit is not the true one.

A limit must be known for every row, whatever its outcome (Powell 1986), and the censored outcomes
must lie on it. Each check is written for a floor. A ceiling is the floor of the negated outcome.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from qtreg._notes import Note
from qtreg._options import count_of
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.checks.outcome import LEAST_HEAP
from qtreg.errors import DataError, InferenceWarning

# A limit and an outcome that were stored in single precision agree no better than this.
ROUNDING = 2e-7
# Fewer rows than this may all be censored by chance.
_LEAST_CENSORED = 5
# A rule that holds for this share of the rows is taken to hold, since data have stray rows.
_NEARLY_ALL = 0.95
# Rounded outcomes tie everywhere, so a pile must outnumber the ties next to it this many times.
_PILE_OVER_TIES = 3
_NEGLIGIBLE_CHANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Side:
    """The outcomes and one of their limits, both times ``sign``, which is -1 for a ceiling.

    ``other`` is the limit at the other end as the user wrote it, which advice must keep.
    """

    outcome: str
    sign: int
    y: FloatArray
    floor: FloatArray
    other: str

    @property
    def name(self) -> str:
        """Which limit this is."""
        return "lower" if self.sign > 0 else "upper"

    def refuse_missing(self) -> None:
        """Refuse a limit that some rows lack."""
        if (missing := np.isnan(self.floor)).any():
            raise DataError(
                f"The {self.name} censoring limit is missing in "
                f"{count_of(int(missing.sum()), 'row')}. {self._cure(self.floor[~missing])}"
            )

    def refuse_outcomes_beyond(self) -> None:
        """Refuse outcomes that lie beyond their limit."""
        beyond = self.y < self.floor
        if not beyond.any():
            return
        stated = self.floor[beyond][0]
        alike = self.y[beyond & (self.floor == stated)]
        cure = (
            "Give the limit on the scale of the outcome as the formula has it, without rounding "
            "it. If the data hold imputed values beyond it, clip them to the limit."
        )
        if np.count_nonzero(alike == alike.min()) >= max(2, min(LEAST_HEAP, len(alike))):
            cure = f"The outcomes pile up there. {self._replacement(stated, alike.min())}"
        raise DataError(
            f"{self.outcome!r} lies {'below' if self.sign > 0 else 'above'} its censoring limit in "
            f"{count_of(int(beyond.sum()), 'row')}, as with {self._write(alike.min())}. {cure}"
        )

    def refuse_limit_from_outcome(self) -> None:
        """Refuse a limit that was filled in according to each row's outcome."""
        censored = self.y == self.floor
        if self._only_censored_rows_have_it(censored):
            fault = f"Only the censored rows have the {self.name} censoring limit"
        elif self._follows_outcome(~censored & np.isfinite(self.floor)):
            fault = f"The {self.name} censoring limit is computed from the outcome"
        else:
            return
        raise DataError(
            f"{fault}, so it is not a known limit, and the estimates would be biased. "
            f"{self._cure(self.floor[censored])}"
        )

    def pile_notes(self) -> Iterator[Note]:
        """Warn of outcomes that pile up inside the limit, where they are taken as uncensored."""
        if pile := self._tied_pile():
            count, stated, value = pile
            where = f"at {self._write(value)}, inside"
            cure = self._replacement(stated, value)
        elif count := self._loose_pile():
            where = "just inside"
            cure = "Give each such row's limit exactly as the outcome has it, without rounding."
        else:
            return
        text = (
            f"{count_of(count, 'row')} of {self.outcome!r} pile up {where} the {self.name} "
            "censoring limit. They are taken as uncensored, so if they are censored the estimates "
            f"are biased and the standard errors too small. {cure}"
        )
        yield Note(text, InferenceWarning)

    def excess_note(self, kept: BoolArray, q: float) -> Note | None:
        """Warn of a limit whose rows are all censored, though their q-quantile lies inside it.

        Under a known limit, such a row is censored with a chance below q, or 1 - q at a ceiling.
        """
        limits, groups, sizes = _alike(self.floor[kept])
        censored = np.bincount(groups[(self.y == self.floor)[kept]], minlength=len(limits))
        suspect = (censored >= _NEARLY_ALL * sizes) & (censored >= LEAST_HEAP)
        chances = bdtrc(censored[suspect] - 1, sizes[suspect], q if self.sign > 0 else 1 - q)
        if not (chances < _NEGLIGIBLE_CHANCE).any():
            return None
        limit = limits[suspect][chances.argmin()]
        text = (
            f"Nearly all rows with the {self.name} censoring limit {self._write(limit)} are "
            "censored, even where the fitted quantile lies inside it. The limit then depends on "
            "the outcome, and the estimates are biased. Give the uncensored rows the limit that "
            "would have applied to them too, or control for what sets the limit."
        )
        return Note(text, InferenceWarning)

    def _only_censored_rows_have_it(self, censored: BoolArray) -> bool:
        count = int(censored.sum())
        if count < _LEAST_CENSORED or censored.all():
            return False
        loosest = np.quantile(self.floor[censored], 1 - _NEARLY_ALL, method="lower")
        others = self.floor[~censored]
        as_tight = others >= loosest - ROUNDING * abs(loosest)
        if np.count_nonzero(as_tight) > 0.01 * min(count, len(others)):
            return False
        # Known limits that vary far more than the outcome also part the rows in two. But they
        # share no stand-in value, and the outcomes under loose limits pass the tight ones.
        commonest = np.unique(others, return_counts=True)[1].max()
        inside = np.count_nonzero(self.y[~censored] > loosest)
        return bool(commonest >= _NEARLY_ALL * len(others) or inside == len(others))

    def _follows_outcome(self, rows: BoolArray) -> bool:
        y, floor = self.y[rows], self.floor[rows]
        if len(np.unique(floor)) < 2 * LEAST_HEAP or y.min() == y.max():
            return False
        return bool(abs(np.corrcoef(y, floor / np.abs(floor).max())[0, 1]) > 1 - 1e-9)

    def _tied_pile(self) -> tuple[int, float, float] | None:
        """Return the size, stated limit and outcome of the largest pile at the end of its rows."""
        limits, groups, sizes = _alike(self.floor)
        by_limit = self.y[np.argsort(groups)]
        ends = sizes.cumsum()
        piles = []
        for place in np.flatnonzero((sizes >= LEAST_HEAP) & np.isfinite(limits)):
            outcomes = by_limit[ends[place] - sizes[place] : ends[place]]
            values, counts = np.unique(outcomes, return_counts=True)
            is_last = counts.cumsum() - counts <= (1 - _NEARLY_ALL) * counts
            is_inside = values > limits[place] + 2 * ROUNDING * np.abs(values)
            next_ties = np.append(counts[1:], 0)
            is_pile = is_last & (counts >= np.maximum(LEAST_HEAP, _PILE_OVER_TIES * next_ties))
            for at in np.flatnonzero(is_pile & is_inside):
                piles.append((int(counts[at]), float(limits[place]), float(values[at])))
        return max(piles, default=None)

    def _loose_pile(self) -> int:
        """Count the rows that crowd against their limits without ties, as under rounded limits."""
        gaps = self.y - self.floor
        gaps = np.sort(gaps[(gaps > 0) & np.isfinite(gaps)])
        counts = np.arange(max(2 * LEAST_HEAP, len(self.y) // 100), len(gaps) * 4 // 5)
        # Under a density, a quarter more rows reach about a quarter further, and not ten times.
        crowded = counts[gaps[counts + counts // 4 - 1] > 10 * gaps[counts - 1]]
        if not len(crowded) or gaps[crowded[-1]] > 0.1 * np.std(self.y):
            return 0
        # A heap beside a larger pile on the limit itself, such as $1 beside $0, is no rounding.
        return int(crowded[-1]) if crowded[-1] > np.count_nonzero(self.y == self.floor) else 0

    def _cure(self, known: FloatArray) -> str:
        cure = "Give every row, censored or not, the limit that would have applied to it."
        values = np.unique(known)
        if len(values) == 1 and -np.inf < values[0] <= self.y.min():
            return f"{cure} If that is the same for all, use {self._option(values[0])}."
        return (
            f"{cure} Write {-self.sign * np.inf} only for a row that could not have been censored, "
            "whatever its outcome."
        )

    def _replacement(self, stated: float, value: float) -> str:
        if len(_alike(self.floor)[0]) == 1:
            return f"If that is the limit, use {self._option(value)}."
        return (
            f"If that is the limit, write {self._write(value)} for {self._write(stated)}, and "
            "check the other rows' limits."
        )

    def _option(self, value: float) -> str:
        pair = (self._write(value), self.other)[:: self.sign]
        return f"censoring=({', '.join(pair)})"

    def _write(self, value: float) -> str:
        """Write a value on the user's own scale, with every digit."""
        return repr(float(self.sign * value) + 0.0).removesuffix(".0")


def _alike(limits: FloatArray) -> tuple[FloatArray, IntArray, IntArray]:
    """Return the limits that differ by more than rounding, each row's among them, and counts."""
    values, places = np.unique(limits, return_inverse=True)
    is_new = np.append(True, ~np.isclose(values[1:], values[:-1], rtol=ROUNDING, atol=0))
    groups = (is_new.cumsum() - 1)[places]
    return values[is_new], groups, np.bincount(groups)
