"""From a model's ``from_formula`` and ``fit`` to a partitioned design and its covariance."""

from collections.abc import Callable, Mapping
from typing import Any

from qtreg._blas import one_blas_thread
from qtreg._notes import announce
from qtreg._progress import shows_progress
from qtreg._typing import FloatArray
from qtreg.design.partitioned.design import PartitionedDesign, not_on_dask
from qtreg.design.partitioned.labels import Grouping
from qtreg.design.partitioned.source import PartitionedSource
from qtreg.errors import OptionError
from qtreg.inference.bootstrap import Resampling
from qtreg.inference.clusters import unlabelled_rows
from qtreg.inference.covariance import Covariance, CovarianceRequest
from qtreg.inference.density import bandwidth_at
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.models.shared.partitioned.clusters import PartitionedClusters, PartitionedTwoWay
from qtreg.models.shared.partitioned.estimate import PartitionedEstimate

# Each block's sum of outer products of so many estimates takes 32 MB.
_MOST_ESTIMATES = 2_000


@shows_progress
def read_partitions(
    formula: str,
    data: Any,
    weights: Any,
    missing: str,
    scope: Mapping[str, Any],
    exogenous: bool,
    subset: Any,
) -> Any:
    """Return the design of ``from_formula``, which models hold in the place of a ``Design``."""
    if subset is not None:
        raise not_on_dask("subset", "Pass the rows that you want, as in data[data.age > 25]")
    source = PartitionedSource(formula, data, weights, missing, scope, exogenous=exogenous)
    with one_blas_thread():
        return source.build()


def refuse_options(given: Mapping[str, Any], **supported: Any) -> None:
    """Refuse any option of ``fit`` that is not None or its one supported value."""
    for name, value in given.items():
        if value is not None and not (isinstance(value, str) and value == supported.get(name)):
            shown = f"{name}={value!r}" if isinstance(value, str) else name
            raise not_on_dask(shown, "Leave it out")


def fit_partitioned(
    design: PartitionedDesign,
    request: CovarianceRequest,
    quantiles: FloatArray,
    estimator: Callable[[PartitionedDesign, FloatArray, Dependence], PartitionedEstimate],
) -> tuple[Any, Any, Covariance]:
    """Return the design of the rows that have a cluster, its estimate and their covariance."""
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
    return design, estimate, covariance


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
    if request.kind == "replicate":
        raise not_on_dask("cov_type='replicate'", "Use cov_type='cluster' or 'bootstrap'")
    if request.options.get("density", "kernel") != "kernel":
        raise not_on_dask(f"density={request.options['density']!r}", "Leave it out")
    unclustered = request.bind(design.nobs, INDEPENDENT)
    if isinstance(plan := unclustered.resampling, Resampling):
        if plan.scheme != "bayesian":
            raise not_on_dask(f"scheme={plan.scheme!r}", "Use scheme='bayesian'")
        if is_clustered:
            raise not_on_dask("A clustered bootstrap", "Use cov_type='cluster'")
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
