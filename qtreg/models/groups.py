"""The user's ``groups`` and replicate weights, read once and then followed as rows are left out."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from qtreg._notes import Note, announce
from qtreg._options import count_of
from qtreg._typing import FloatArray, IntArray
from qtreg.data.columns.cleaning import as_numbers, clean
from qtreg.data.columns.frames import as_frame
from qtreg.data.columns.ids import crossed, read_ids
from qtreg.data.design import Design
from qtreg.data.formulas.syntax import split_groups
from qtreg.errors import DataError, OptionError
from qtreg.inference.clusters import Clusters, TwoWayClusters, unlabelled_rows
from qtreg.inference.dependence import INDEPENDENT, Dependence


class GroupLabels(NamedTuple):
    """A cluster's number, or NaN, for each of the user's rows at the positions ``rows``."""

    name: str
    labels: pd.Series
    rows: IntArray

    @classmethod
    def read(cls, design: Design, columns: tuple[Any, ...]) -> Self:
        """Read the combinations of some columns, each a name or an array, at a design's rows."""
        names = [
            each if isinstance(each, str) else str(getattr(each, "name", None) or "groups")
            for each in columns
        ]
        notes: list[Note] = []
        pairs = zip(columns, names, strict=True)
        codes = crossed([read_ids(design.column(c, "groups"), name, notes) for c, name in pairs])
        announce(notes)
        return cls(":".join(names), pd.Series(np.where(codes < 0, np.nan, codes)), design.rows)

    def at(self, design: Design) -> pd.Series:
        """Return the labels of a design that has all of these rows, or some."""
        if design.nobs == len(self.labels):
            return self.labels
        return self.labels.iloc[np.searchsorted(self.rows, design.rows)]

    def clusters(self, design: Design) -> Clusters:
        """Return the clusters of such a design."""
        labels = self.at(design)
        if labels.hasnans:
            raise unlabelled_rows(self.name, int(labels.isna().sum()))
        return Clusters(labels, self.name)


def read_groups(design: Design, groups: Any) -> list[GroupLabels]:
    """Read no dimension of clusters, one or two. A list with a label for each row is one."""
    if groups is None:
        return []
    given = _columns(design, groups)
    dimensions = split_groups([groups] if given is None else given, design.source.has_column)
    return [GroupLabels.read(design, each) for each in dimensions]


def clusters_of(groups: list[GroupLabels], design: Design) -> Dependence:
    """Return the clusters at a design's rows."""
    dimensions = [each.clusters(design) for each in groups]
    if len(dimensions) == 2:
        return TwoWayClusters(*dimensions)
    return dimensions[0] if dimensions else INDEPENDENT


def read_replicates(whole: Design, weights: Any, design: Design) -> FloatArray:
    """Read replicate weights against a model's design, and return them at the rows of a fit."""
    columns = _columns(whole, weights)
    if columns is None:
        raise OptionError(
            "cov_kwds['weights'] must be a list of column names, or a matrix with one row for each "
            "row of the data and one column for each replicate."
        )
    places = np.searchsorted(whole.rows, design.rows)
    matrix = np.empty((len(columns), design.nobs))
    for number, column in enumerate(columns):
        name = column if isinstance(column, str) else f"replicate {number + 1}"
        values = clean(whole.column(column, "weights"), name, [])
        matrix[number] = as_numbers(values, name, [])[places]
        if bad := int((~np.isfinite(matrix[number])).sum()):
            raise DataError(
                f"The replicate weight {name!r} is missing or infinite in {count_of(bad, 'row')} "
                "of the fit. A row that a replicate leaves out has the weight 0."
            )
    return matrix.T


def _columns(design: Design, given: Any) -> list[Any] | None:
    """Split a table, a matrix or a list of columns; return None for what is one column."""
    if isinstance(given, str | pd.Series):
        return None
    if isinstance(given, list | tuple | pd.Index) and len(given) not in (
        design.nobs,
        design.source.size,
    ):
        is_column = [isinstance(each, str) or np.size(each) > 2 for each in given]
        return list(given) if all(is_column) else None
    if hasattr(given, "columns"):
        return [column for _, column in as_frame(given).items()]
    if isinstance(given, list | tuple):
        # Tuples are labels, as of a firm in a year.
        is_matrix = len(given) > 0 and isinstance(given[0], list | np.ndarray)
        return list(np.asarray(given).T) if is_matrix else None
    return list(np.asarray(given).T) if np.ndim(given) == 2 else None
