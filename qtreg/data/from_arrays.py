"""A design from arrays. No intercept is added."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from qtreg._notes import Note
from qtreg._options import list_names
from qtreg._rows import for_blocks
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg.data.assembly import ColumnsByRole, assemble
from qtreg.data.columns.binary import Coding, find_coding, is_one_or_two
from qtreg.data.columns.cleaning import as_numbers, check_finite, clean, is_categorical
from qtreg.data.columns.frames import (
    align,
    as_frame,
    column_name,
    column_of,
    from_foreign,
    to_array,
)
from qtreg.data.design import QUANTILES_HINT, Design, Encoder, Source, choose_variable
from qtreg.data.memory import check_capacity, check_memory
from qtreg.data.reading import evaluate_terms
from qtreg.data.sample import RowFilter, read_weights
from qtreg.data.terms.factors import Gaps
from qtreg.data.terms.levels import MAX_TEXT_LEVELS
from qtreg.data.terms.matrices import NamedColumns, allocate, stack
from qtreg.errors import DataError, OptionError


class ArraySource(Source):
    """Copies of the caller's arrays, as named columns."""

    def __init__(
        self, dependent: Any, exog: Any, endog: Any, instruments: Any, weights: Any
    ) -> None:
        self._index: pd.Index | None = None
        self._notes: list[Note] = []
        self._codings: dict[str, Coding] = {}
        self._incomplete: Gaps = []
        self._exog: FloatArray | None = None
        self._arms: pd.Series | None = None
        self._width = 0
        self.size = -1
        outcome = self._read(dependent, "dependent", "y")
        if len(outcome.names) != 1:
            raise DataError(f"dependent must be one column, not {len(outcome.names)}.")
        self._blocks = ColumnsByRole(
            outcome,
            self._read(exog, "exog", "x"),
            self._read(endog, "endog", "d", role="treatment"),
            self._read(instruments, "instruments", "z", role="instrument"),
            NamedColumns([], []),
        )
        if weights is not None:
            values = read_weights(self.column(weights, "weights"), "weights", self._notes).copy()
            self._blocks = self._blocks._replace(weights=NamedColumns(["weights"], [values]))

    def build(self, excluded: Mapping[str, BoolArray]) -> Design:
        """Return the design without the given rows."""
        sample = RowFilter(self.size, self.missing, excluded)
        blocks = self._blocks
        sample.drop(self._incomplete, blocks.weights, [])
        encoder = ArrayEncoder(self._codings)
        stacked = None if blocks.endogenous.names or blocks.instruments.names else self._exog
        if not sample.keep.all():
            blocks = ColumnsByRole._make(block.rows(sample.keep) for block in blocks)
            stacked = None
        labels = None
        names = blocks.instruments.names
        if self._arms is not None:
            labels = pd.Series(
                self._arms.array[sample.keep].remove_unused_categories(), name=names[0]
            )
            blocks = blocks._replace(instruments=_dummies(labels))
        elif len(names) == 1 and names[0] in self._codings:
            coding = self._codings[names[0]]
            labels = pd.Series(coding.decode(blocks.instruments.columns[0]), name=names[0])
        design = assemble(blocks, sample, list(self._notes), self, encoder, stacked)
        return replace(design, instrument_labels=labels)

    def column(self, values: Any, argument: str) -> pd.Series:
        """Return an array as one value for each row."""
        if column_name(values, self.size, argument) is not None:
            raise OptionError(
                f"{argument}={values!r} names a column, but this model was built from arrays. "
                "Pass the values themselves."
            )
        return align(values, self._index, self.size, argument)

    def terms(self, text: str, rows: IntArray, argument: str) -> tuple[FloatArray, list[str]]:
        """Evaluate terms that name the model's own columns."""
        named: dict[str, Any] = {
            name: col for block in self._blocks for name, col in zip(*block, strict=True)
        }
        if self._arms is not None:
            named[self._blocks.instruments.names[0]] = self._arms.array
        return evaluate_terms(text, pd.DataFrame(named), rows, {}, argument)

    def counterfactual(self, design: Design, variable: str | None, value: Any) -> FloatArray:
        """Return the design's regressors with one of its columns set to a value."""
        name = choose_variable(variable, design.roles.endogenous, list(design.terms))
        coding = self._codings.get(name)
        matrix = design.regressors.copy(order="F")
        column = pd.Series([coding.label(value) if coding else value])
        number = coding.apply(column) if coding else as_numbers(column, name, [])
        check_finite(number, name)
        matrix[:, design.terms.index(name)] = number
        return matrix

    def labels(self, rows: IntArray) -> pd.Index:
        """Return the labels of pandas inputs, or else positions."""
        return (pd.RangeIndex(self.size) if self._index is None else self._index)[rows]

    def _read(
        self, values: Any, argument: str, prefix: str, role: str | None = None
    ) -> NamedColumns:
        if values is None:
            return NamedColumns([], [])
        labelled = isinstance(values, pd.Series | pd.DataFrame)
        was_sparse = sparse.issparse(values)
        if not labelled and not isinstance(values, np.ndarray):
            values = _from_other_library(values)
        if isinstance(values, pd.Series):
            values = values.to_frame(name=0 if values.name is None else values.name)
        table = values if isinstance(values, pd.DataFrame) else _as_table(values, argument)
        self._check_shape(table, argument, labelled)
        names = _default_names(prefix, table.shape[1])
        if isinstance(table, np.ndarray) and table.dtype.kind in "fiub":
            is_ours = was_sparse and table.dtype == float
            matrix = table if is_ours else _copy_by_columns(table)
            self._exog = matrix if argument == "exog" else self._exog
            raw = list(matrix.T)
            suspect = not all(np.isfinite(column).all() for column in raw)
        else:
            table = pd.DataFrame(table)
            if list(table.columns) != list(range(table.shape[1])):
                names = [str(label) for label in table.columns]
            raw = [column for _, column in table.items()]
            suspect = True
        alone = len(raw) == 1
        columns = [self._numbers(c, name, role, alone) for c, name in zip(raw, names, strict=True)]
        if prefix == "x" and names == _default_names(prefix, len(names)):
            names = _name_constant(columns, names)
        for name, column in zip(names, columns, strict=True) if suspect else ():
            check_finite(column, name)
            self._incomplete.append((name, np.isnan(column)))
        return NamedColumns(names, columns)

    def _numbers(self, column: Any, name: str, role: str | None, alone: bool) -> FloatArray:
        if isinstance(column, np.ndarray) and not (role and is_one_or_two(column)):
            return column
        cleaned = clean(pd.Series(column), name, self._notes)
        if role and (coding := find_coding(cleaned, name, role, self._notes)):
            self._codings[name] = coding
            return coding.apply(cleaned)
        if role == "instrument" and alone and _is_arms(cleaned):
            # Its dummies depend on the rows used, so for now the codes mark the missing rows.
            self._arms = cleaned
            return np.where(cleaned.isna(), np.nan, cleaned.cat.codes)
        return as_numbers(cleaned, name, self._notes).copy()

    def _check_shape(self, table: Any, argument: str, labelled: bool) -> None:
        rows, width = table.shape
        if self.size not in (-1, rows):
            raise DataError(
                f"{argument} has {rows:,} rows, but dependent has {self.size:,}. "
                "Give the same rows in each."
            )
        check_capacity(rows, width, argument)
        self._width += width
        check_memory(rows, self._width)
        self.size = rows
        if isinstance(table, pd.DataFrame) and labelled:
            if self._index is not None and not table.index.equals(self._index):
                raise DataError(
                    f"The index of {argument} differs from that of the other inputs. "
                    "Align them, or pass .to_numpy() to match rows by position."
                )
            self._index = table.index


@dataclass(frozen=True)
class ArrayEncoder(Encoder):
    """Reads new rows by column name from a frame, or by position from an array."""

    codings: Mapping[str, Coding]

    def encode(self, data: Any, names: list[str]) -> tuple[FloatArray, pd.Index]:
        """Return the named regressors, and the labels of the rows."""
        if isinstance(data, Mapping | pd.DataFrame) or hasattr(data, "schema"):
            frame = as_frame(data)
            unnamed = list(frame.columns) == list(range(len(names)))
            frame = frame.set_axis(names if unnamed else list(map(str, frame.columns)), axis=1)
        else:
            table = np.atleast_2d(to_array(data))
            table = table.T if len(names) == 1 and len(table) == 1 else table
            if table.ndim != 2 or table.shape[1] != len(names):
                raise DataError(
                    f"data must have {len(names)} columns, in the order {list_names(names, 12)}. "
                    f"{QUANTILES_HINT}"
                )
            frame = pd.DataFrame(table, columns=names)
        columns = []
        for name in names:
            raw = column_of(frame, name, "The model")
            coding = self.codings.get(name)
            columns.append(coding.apply(raw) if coding else as_numbers(raw, name, []))
            check_finite(columns[-1], name)
        return stack(columns, len(frame)), frame.index


def _from_other_library(values: Any) -> Any:
    """Keep the names of polars and Arrow inputs, and the labels of a categorical."""
    if hasattr(values, "schema"):
        return as_frame(values)
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    name = getattr(values, "name", None)
    if not isinstance(name, str):
        return values
    if (frame := from_foreign(values)) is not None:
        return frame.iloc[:, 0].rename(name or None)
    return pd.Series(to_array(values), name=name) if name and np.ndim(values) == 1 else values


def _is_arms(column: pd.Series) -> bool:
    """Whether a cleaned column holds a few labels in words."""
    levels = column.cat.remove_unused_categories().cat.categories if is_categorical(column) else []
    return 2 < len(levels) <= MAX_TEXT_LEVELS and all(isinstance(level, str) for level in levels)


def _dummies(labels: pd.Series) -> NamedColumns:
    """Return a dummy for each label but the first."""
    codes = labels.cat.codes.to_numpy()
    names = [f"{labels.name}[T.{level}]" for level in labels.cat.categories[1:]]
    return NamedColumns(names, [(codes == code + 1).astype(float) for code in range(len(names))])


def _as_table(values: Any, argument: str) -> np.ndarray:
    table = to_array(values)
    if table.ndim not in (1, 2):
        raise DataError(
            f"{argument} must be a vector or a matrix of rows by columns. "
            "For a formula, call from_formula(formula, data)."
        )
    return table[:, None] if table.ndim == 1 else table


def _copy_by_columns(table: np.ndarray) -> FloatArray:
    # Transposing in blocks keeps both sides in cache.
    matrix = allocate(*table.shape)
    for_blocks(
        lambda rows: np.copyto(matrix[rows], table[rows], "unsafe"),
        len(table),
        max(table.shape[1] // 4, 32),
    )
    return matrix


def _default_names(prefix: str, count: int) -> list[str]:
    if count == 1 and prefix != "x":
        return [prefix]
    return [f"{prefix}{number}" for number in range(1, count + 1)]


def _name_constant(columns: list[FloatArray], names: list[str]) -> list[str]:
    """Call a column of ones ``const`` and number the others from 1, as statsmodels does."""
    for position, column in enumerate(columns):
        if len(column) and column[0] == 1 and (column == 1).all():
            return [*names[:position], "const", *names[position:-1]]
    return names
