"""Predictions and residuals as Dask collections, which are computed only on request."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qtreg._dask.data.design import PartitionedDesign
from qtreg._dask.data.first_pass import chunks
from qtreg._dask.data.rows import Reader
from qtreg._typing import FloatArray
from qtreg.data.design import Design, Encoder
from qtreg.errors import DataError

# Gives the values of some rows at each quantile, with those rows' labels.
Evaluate = Callable[[pd.DataFrame], tuple[FloatArray, pd.Index]]


def lazy_residuals(design: PartitionedDesign, params: FloatArray, columns: pd.Index | None) -> Any:
    """Return the residuals of the rows used: a Series, or a frame with these ``columns``."""
    evaluate = partial(_in_sample, design.blocks.reader, design.residual_of(params))
    return _lazily(design.blocks.partitions.frame, evaluate, columns, None)


def lazy_predictions(
    design: Design | PartitionedDesign,
    data: Any,
    params: FloatArray,
    columns: pd.Index | None,
    rearrange: bool,
) -> Any:
    """Return the fitted quantiles of new rows, or of those used if ``data`` is None."""
    if not isinstance(design, PartitionedDesign):
        # Only a partitioned design has checked that its terms need no other rows.
        raise DataError(
            "Predictions for a Dask DataFrame need a model that was built on one. "
            "Call .compute() on the new rows first."
        )
    order = np.argsort(columns) if rearrange and columns is not None else None
    if data is None:
        fits = (design.selector("regressors") @ params).T
        evaluate = partial(_in_sample, design.blocks.reader, fits)
        return _lazily(design.blocks.partitions.frame, evaluate, columns, order)
    terms = list(design.terms)
    # This names a missing column now, and not when the predictions are computed.
    design.encoder.encode(data._meta, terms)
    return _lazily(data, partial(_in_new_rows, design.encoder, terms, params), columns, order)


def _lazily(frame: Any, evaluate: Evaluate, columns: pd.Index | None, order: Any) -> Any:
    table = partial(_table, evaluate, columns, order)
    return frame.map_partitions(table, meta=table(frame._meta))


def _table(
    evaluate: Evaluate, columns: pd.Index | None, order: Any, partition: pd.DataFrame
) -> pd.Series | pd.DataFrame:
    parts = [evaluate(chunk) for _, chunk in chunks(partition)]
    nothing = np.empty((0, 1 if columns is None else len(columns)))
    values = np.vstack([nothing, *(part for part, _ in parts)])
    index = partition.index[:0].append([labels for _, labels in parts])
    if order is not None:
        values[:, order] = np.sort(values, axis=1)
    if columns is None:
        return pd.Series(values[:, 0], index=index)
    return pd.DataFrame(values, index=index, columns=columns)


def _in_sample(
    reader: Reader, combinations: FloatArray, rows: pd.DataFrame
) -> tuple[FloatArray, pd.Index]:
    fits = [np.empty((len(combinations), 0))]
    labels = []
    for block, chunk, used in reader.read(rows):
        fits.append(combinations @ block.values)
        labels.append(chunk.index[used])
    return np.hstack(fits).T, rows.index[:0].append(labels)


def _in_new_rows(
    encoder: Encoder, terms: list[str], params: FloatArray, rows: pd.DataFrame
) -> tuple[FloatArray, pd.Index]:
    matrix, index = encoder.encode(rows, terms)
    return matrix @ params, index
