"""From a model's ``from_formula`` and ``fit`` to a partitioned design and its covariance."""

from collections.abc import Callable, Mapping
from typing import Any

from qtreg._blas import one_blas_thread
from qtreg._dask.data.design import PartitionedDesign, not_on_dask
from qtreg._dask.data.labels import Grouping
from qtreg._dask.data.source import PartitionedSource
from qtreg._dask.linear.clusters import PartitionedClusters, PartitionedTwoWay
from qtreg._dask.linear.estimate import PartitionedEstimate
from qtreg._notes import announce
from qtreg._progress import shows_progress
from qtreg._typing import FloatArray
from qtreg.errors import OptionError
from qtreg.inference.clusters import unlabelled_rows
from qtreg.inference.covariance import Covariance, CovarianceRequest
from qtreg.inference.density import bandwidth_at
from qtreg.inference.dependence import INDEPENDENT, Dependence

# Each block's sum of outer products of so many estimates takes 32 MB.
_MOST_ESTIMATES = 2_000


def partitioned_source(
    formula: str,
    data: Any,
    weights: Any,
    missing: str,
    scope: Mapping[str, Any],
    exogenous: bool,
    subset: Any,
) -> PartitionedSource:
    """Check the arguments of ``from_formula``, without reading the data."""
    if subset is not None:
        raise not_on_dask("subset", "Pass the rows that you want, as in data[data.age > 25]")
    return PartitionedSource(formula, data, weights, missing, scope, exogenous=exogenous)


@shows_progress
def read_partitions(source: PartitionedSource) -> Any:
    """Return the design that models hold in the place of a ``Design``."""
    with one_blas_thread():
        return source.build()


def fit_partitioned(
    design: PartitionedDesign,
    request: CovarianceRequest,
    quantiles: FloatArray,
    estimator: Callable[[PartitionedDesign, FloatArray, Dependence], PartitionedEstimate],
) -> tuple[Any, Covariance]:
    """Return the estimate on the rows that have a cluster, and their covariance."""
    groupings = _groupings(design, request, len(quantiles))
    with one_blas_thread():
        dimensions = [PartitionedClusters(design, each) for each in groupings]
        if design.source.missing == "drop" and any(each.unlabelled for each in dimensions):
            whole = design
            design = design.source.build(groupings)
            announce(note for note in design.notes if note not in whole.notes)
            dimensions = [PartitionedClusters(design, each) for each in groupings]
        covariance = request.bind(design.nobs, _joined(design, dimensions), len(design.terms))
        estimate = estimator(design, quantiles, covariance.clustering)
        estimate.prepare(covariance)
    return estimate, covariance


def bind_partitioned(design: PartitionedDesign, request: CovarianceRequest) -> Covariance:
    """Bind a covariance to the rows of a finished fit, none of which can be left out."""
    dimensions = [PartitionedClusters(design, each) for each in _groupings(design, request, None)]
    return request.bind(design.nobs, _joined(design, dimensions), len(design.terms))


def _groupings(
    design: PartitionedDesign, request: CovarianceRequest, count: int | None
) -> list[Grouping]:
    """Return the dimensions of clusters, if the request can be met."""
    dimensions = design.source.split_groups(request.groups)
    _check(design, request, bool(dimensions), count)
    return design.source.groupings(dimensions)


def _check(
    design: PartitionedDesign, request: CovarianceRequest, is_clustered: bool, count: int | None
) -> None:
    """Refuse, before any pass, what cannot be done."""
    unclustered = request.bind(design.nobs, INDEPENDENT)
    if count is None:
        return
    if not isinstance(bandwidth := unclustered.density.bandwidth, str):
        bandwidth_at(bandwidth, count, 0)
    needs_meat = request.kind != "none" and (is_clustered or not design.equal_weights)
    if needs_meat and count * len(design.terms) > _MOST_ESTIMATES:
        raise OptionError(
            f"With weights or clusters, a fit on a Dask DataFrame can have {_MOST_ESTIMATES:,} "
            f"estimates, not {len(design.terms)} terms at {count} quantiles. Fit fewer quantiles "
            "at a time."
        )


def _joined(design: PartitionedDesign, dimensions: list[PartitionedClusters]) -> Dependence:
    for each in dimensions:
        if each.unlabelled:
            raise unlabelled_rows(each.name, each.unlabelled)
    if len(dimensions) < 2:
        return dimensions[0] if dimensions else INDEPENDENT
    cells = PartitionedClusters(design, dimensions[0].grouping.crossed(dimensions[1].grouping))
    return PartitionedTwoWay(dimensions[0], dimensions[1], cells)
