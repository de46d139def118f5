"""The controls given which the treatment is tested for unconfoundedness."""

from typing import Any

import pandas as pd

from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.data.formulas.parts import factor_names, parse_terms
from qtreg.data.terms.variables import sees_neighbours
from qtreg.errors import FormulaError, OptionError, QtregError


def read_controls(design: Design, controls: Any) -> tuple[FloatArray, list[str]]:
    """Return the matrix and the column names that the option ``controls`` asks for."""
    if controls is None:
        return design.controls, design.roles.controls
    if isinstance(controls, list | tuple | pd.Index) and all(isinstance(c, str) for c in controls):
        controls = " + ".join(_as_term(design, item) for item in controls)
    if isinstance(controls, str) and not controls.strip():
        controls = "1"
    matrix, names = design.further_terms(controls, "controls")
    terms = _variables_by_term(controls)
    for role, name in (("outcome", design.outcome), ("instrument", design.instrument_names[0])):
        # The baseline of a change score is a fair control, so a term must read all its variables.
        own = set[str]().union(*_variables_by_term(name))
        if name in names or any(name in read or (own and own <= read) for read in terms):
            raise OptionError(
                f"controls include the {role} {name!r}, or a term made from it. Remove that term."
            )
    return matrix, names


def _as_term(design: Design, item: str) -> str:
    """Quote a column's name, but not a term such as C(g)."""
    if set(item) & set("(:*`+"):
        try:
            design.column(item, "controls")
        except QtregError:
            return item
    return f"`{item}`"


def _variables_by_term(text: str) -> list[set[str]]:
    """Return what each term reads in its own row: a lag does not count."""
    try:
        terms = parse_terms(text).terms
    except FormulaError:
        return [{text}]
    return [
        {name for f in term.factors if not sees_neighbours(f) for name in factor_names(f)} - {"np"}
        for term in terms
    ]
