"""The uncertainty of saved results: bootstrap draws, or blocks of the joint covariance."""

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qtreg._typing import FloatArray, IntArray
from qtreg.errors import UnavailableError
from qtreg.inference.uncertainty import Bootstrapped, PointOnly, Uncertainty

# The whole covariance of this many estimates takes 16 MB, and grows with the square.
MAX_JOINT = 2_000


class CovarianceBlock(NamedTuple):
    """The joint covariance of some terms at some quantiles, both in increasing order."""

    terms: IntArray
    columns: IntArray
    matrix: FloatArray


class SavedCovariance(Uncertainty):
    """Normal errors, answered from the first stored block that covers the question."""

    def __init__(self, std_errors: FloatArray, blocks: Sequence[CovarianceBlock]) -> None:
        self.std_errors = std_errors
        self.blocks = blocks

    def scaled_covariance(self, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return the joint covariance, ordered by term and then by quantile."""
        for block in self.blocks:
            if np.isin(terms, block.terms).all() and np.isin(columns, block.columns).all():
                starts = np.searchsorted(block.terms, terms) * len(block.columns)
                places = np.add.outer(starts, np.searchsorted(block.columns, columns)).ravel()
                return block.matrix[np.ix_(places, places)]
        raise UnavailableError(
            f"The covariance of these terms across quantiles needs the data: above {MAX_JOINT:,} "
            "estimates, a saved file holds it whole only for the first terms. Ask about one term "
            "or one quantile at a time, or fit the model again."
        )


def pack(uncertainty: Uncertainty, columns: IntArray) -> dict[str, Any]:
    """Return what a file keeps of the uncertainty at the given quantiles."""
    state: dict[str, Any] = {"std_errors": uncertainty.std_errors}
    if uncertainty.cluster_count:
        state["clusters"] = uncertainty.cluster_count
    if math.isfinite(uncertainty.common_df):
        state["df"] = int(uncertainty.common_df)
    if uncertainty.corrected:
        state["effective_df"] = uncertainty.own_df
    if isinstance(uncertainty, PointOnly):
        return {**state, "law": "none"}
    if isinstance(uncertainty, Bootstrapped):
        return {**state, "law": "draws", "errors": uncertainty.errors}
    blocks = []
    for terms, some in _cover(len(uncertainty.std_errors), columns):
        matrix = uncertainty.scaled_covariance(terms, some)
        upper = matrix[np.triu_indices(len(matrix))]
        blocks.append({"terms": terms.tolist(), "columns": some.tolist(), "upper": upper})
    if (uncertainty.units != 1).any():
        state["scaled"] = True
    return {**state, "law": "normal", "blocks": blocks}


def unpack(state: Mapping[str, Any], shape: tuple[int, ...]) -> Uncertainty:
    """Rebuild the uncertainty of estimates of the given shape."""
    uncertainty = _unpack_law(state, shape)
    count = uncertainty.cluster_count = operator.index(state.get("clusters", 0))
    if count < 0 or count == 1:
        raise ValueError(f"there cannot be {count} clusters")
    if count:
        uncertainty.most_restrictions = count - 1
    # A file without this key was shown with the normal law, and its tables must not change.
    if "df" in state:
        uncertainty.common_df = operator.index(state["df"])
        if uncertainty.common_df < 1:
            raise ValueError(f"there cannot be {uncertainty.common_df} degrees of freedom")
    # Format 1 never has this key, so its files keep the intervals, bands and tests that they had.
    if "effective_df" in state:
        uncertainty.own_df = _floats(state["effective_df"]).reshape(shape)
        if (uncertainty.own_df < 1).any():
            raise ValueError("an estimate cannot have less than one degree of freedom")
    return uncertainty


def _unpack_law(state: Mapping[str, Any], shape: tuple[int, ...]) -> Uncertainty:
    std_errors = _floats(state["std_errors"]).reshape(shape)
    if state["law"] == "none":
        return PointOnly(shape)
    if state["law"] == "draws":
        drawn = Bootstrapped(state["errors"].reshape(len(state["errors"]), *shape))
        # A table must not change if a later release scales draws by another rule.
        drawn.std_errors = std_errors
        return drawn
    saved = SavedCovariance(std_errors, [_unfold(**block) for block in state["blocks"]])
    if not state.get("scaled"):
        # The blocks are in the terms' own units, which differ from ``units`` only if extreme.
        for block in saved.blocks:
            units = np.repeat(saved.units[block.terms], len(block.columns))
            block.matrix[...] = block.matrix / units / units[:, None]
    return saved


def _floats(array: FloatArray) -> FloatArray:
    return array.astype(float, casting="safe", copy=False)


def _cover(count: int, columns: IntArray) -> list[tuple[IntArray, IntArray]]:
    """Choose the blocks: all, or else the first terms, each other term and each quantile."""
    terms = np.arange(count)
    leading = max(MAX_JOINT // len(columns), 1)
    if count <= leading or len(columns) == 1:
        return [(terms, columns)]
    return [
        (terms[:leading], columns),
        *((term, columns) for term in terms[leading:, None]),
        *((terms, column) for column in columns[:, None]),
    ]


def _unfold(terms: list[int], columns: list[int], upper: FloatArray) -> CovarianceBlock:
    size = len(terms) * len(columns)
    triangle = _floats(upper).reshape(size * (size + 1) // 2)
    matrix = np.empty((size, size))
    above = np.triu_indices(size)
    matrix[above] = matrix[above[::-1]] = triangle
    return CovarianceBlock(np.array(terms, dtype=np.intp), np.array(columns, dtype=np.intp), matrix)
