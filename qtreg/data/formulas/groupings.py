"""Reading ``groups="state:year"`` and ``groups="firm + year"`` as names of columns."""

from collections.abc import Callable

from qtreg.data.formulas import syntax
from qtreg.errors import FormulaError, OptionError


def split_groups(text: str, is_column: Callable[[str], bool]) -> list[tuple[str, ...]]:
    """Return the columns that each dimension of clusters crosses. A column's own name wins."""

    def split(piece: str, separators: str) -> list[str]:
        try:
            pieces = [piece] if is_column(piece) else syntax.split(piece, separators)
        except FormulaError:
            # An odd quote or bracket belongs to a name.
            return [piece]
        if len(pieces) > 1 and not all(pieces):
            raise OptionError(
                f"groups={text!r} lacks a name. Write 'a:b' for one cluster for each combination, "
                "or 'a + b' for two-way clusters."
            )
        return pieces

    return [
        tuple(dict.fromkeys(n if is_column(n) else n.strip("`") for n in split(dimension, ":^")))
        for dimension in split(text, "+")
    ]


def check_dimensions(count: int) -> None:
    """Refuse clusters in more than two dimensions."""
    if count not in (1, 2):
        raise OptionError(
            f"groups has {count} columns, but clusters can have one or two dimensions. "
            "For labels, give one for each row. For one cluster for each combination, write 'a:b'."
        )
