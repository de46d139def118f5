"""``C``, which marks a term as categories, and the contrasts that it chooses.

formulaic's own encoder goes through ``astype("category")``, in which pandas swaps the process's
warning filters. That is not safe beside other threads, so only its tables of contrasts are used.
"""

from collections.abc import Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic import FactorValues
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from qtreg._typing import FloatArray
from qtreg.data.memory import check_capacity
from qtreg.errors import DataError, FormulaError


@dataclass(frozen=True, eq=False)
class ContrastChoice:
    """The contrasts and the order of levels that a term asks for. None means the default."""

    contrasts: Any = None
    levels: Any = None

    def table(self, code: str, present: list[Any], reduced: bool) -> tuple[list[str], FloatArray]:
        """Return the columns' names, and a row of their values for each level present."""
        levels = present if self.levels is None else self._listed(code, present)
        if reduced and len(levels) == 1:
            return [], np.empty((1, 0))
        contrasts = TreatmentContrasts if self.contrasts is None else self.contrasts
        if isinstance(contrasts, type) and issubclass(contrasts, Contrasts):
            contrasts = contrasts()
        if not isinstance(contrasts, Contrasts):
            contrasts = CustomContrasts(contrasts)
        if isinstance(contrasts, TreatmentContrasts):
            _check_reference(code, contrasts, levels)
        pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
        fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
        matrix = contrasts.get_coding_matrix(levels, reduced_rank=reduced, sparse=True).toarray()
        places = {level: place for place, level in enumerate(levels)}
        rows = matrix[[places[level] for level in present]].astype(float, order="F")
        return [pattern.format(name=code, field=field) for field in fields], rows

    def _listed(self, code: str, present: list[Any]) -> list[Any]:
        if isinstance(self.levels, Sized):
            check_capacity(len(present), len(self.levels), f"The contrasts of {code!r}")
        levels = list(self.levels)
        if len(set(levels)) < len(levels):
            raise FormulaError(f"In {code!r}, levels= names a level twice. List each once.")
        if absent := sorted(set(present).difference(levels), key=str):
            raise DataError(
                f"In {code!r}, levels= leaves out {{{', '.join(map(repr, absent[:6]))}}} of the "
                "data's levels. List them all, or drop those rows."
            )
        return levels


def C(data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Any:
    """Mark data as categories."""
    choice: Any = ContrastChoice(contrasts, levels)
    return FactorValues(data, kind="categorical", spans_intercept=spans_intercept, encoder=choice)


def _check_reference(code: str, contrasts: TreatmentContrasts, levels: list[Any]) -> None:
    if contrasts.base is not TreatmentContrasts().base and contrasts.base not in levels:
        raise FormulaError(
            f"In {code!r}, the reference {contrasts.base!r} is not among the provided levels. "
            f"Choose one that occurs in the rows used, such as {', '.join(map(repr, levels[:6]))}."
        )
