"""Reading the bundled tables and their descriptions."""

from importlib import resources

import pandas as pd

from qtreg._options import check_choice

_NAMES = ("401k", "airfare", "card", "engel", "fish")
_FOLDER = resources.files("qtreg.datasets") / "data"


def names() -> list[str]:
    """Return the names of the bundled data sets.

    Returns
    -------
    list of str

    See Also
    --------
    load : Read one of them.

    Examples
    --------
    >>> import qtreg
    >>> qtreg.datasets.names()
    ['401k', 'airfare', 'card', 'engel', 'fish']
    """
    return list(_NAMES)


def load(name: str) -> pd.DataFrame:
    """Return a new copy of a bundled data set.

    Parameters
    ----------
    name : {"401k", "airfare", "card", "engel", "fish"}
        ``describe(name)`` gives the columns and the source.

    Returns
    -------
    DataFrame

    See Also
    --------
    describe : Its columns and its source.
    names : The data sets to choose from.

    Examples
    --------
    >>> import qtreg
    >>> qtreg.datasets.load("engel").shape
    (235, 2)
    """
    with (_FOLDER / f"{check_choice('name', name, _NAMES)}.csv").open("rb") as file:
        return pd.read_csv(file)


def describe(name: str) -> str:
    """Return a data set's description: its columns, and whom to cite.

    Parameters
    ----------
    name : {"401k", "airfare", "card", "engel", "fish"}
        The data set.

    Returns
    -------
    str

    See Also
    --------
    load : Read the data themselves.

    Examples
    --------
    >>> import qtreg
    >>> "foodexp" in qtreg.datasets.describe("engel")
    True
    """
    return (_FOLDER / f"{check_choice('name', name, _NAMES)}.txt").read_text(encoding="utf-8")
