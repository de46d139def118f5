"""From a model's ``from_formula`` and ``fit`` to a partitioned design and its covariance."""

from collections.abc import Callable, Mapping
from typing import Any

from qtreg._blas import one_blas_thread
from qtreg._progress import shows_progress
from qtreg._typing import FloatArray
from qtreg.design.partitioned.design import PartitionedDesign, not_on_dask
from qtreg.design.partitioned.source import PartitionedSource
from qtreg.errors import OptionError, announce
from qtreg.inference.bootstrap import Resampling
from qtreg.inference.clusters import Clusters, unlabelled_rows
from qtreg.inference.covariance import Covariance, CovarianceRequest
from qtreg.inference.density import bandwidth_at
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
    estimator: Callable[[PartitionedDesign, FloatArray, Clusters | None], PartitionedEstimate],
) -> tuple[Any, Any, Covariance]:
    """Return the design of the rows that have a cluster, its estimate and their covariance."""
    names = _check(design, request, len(quantiles))
    with one_blas_thread():
        dimensions = [PartitionedClusters(design, [name]) for name in names]
        if design.source.missing == "drop" and any(each.unlabelled for each in dimensions):
            whole = design
            design = design.source.build(names)
            announce(note for note in design.notes if note not in whole.notes)
            dimensions = [PartitionedClusters(design, [name]) for name in names]
        covariance = request.bind(design.nobs, _joined(design, dimensions), len(design.terms))
        estimate = estimator(design, quantiles, covariance.clusters)
        estimate.prepare(covariance)
    return design, estimate, covariance


def bind_partitioned(design: PartitionedDesign, request: CovarianceRequest) -> Covariance:
    """Bind a covariance to the rows of a finished fit, none of which can be left out."""
    dimensions = [PartitionedClusters(design, [name]) for name in _check(design, request, None)]
    return request.bind(design.nobs, _joined(design, dimensions), len(design.terms))


def _check(design: PartitionedDesign, request: CovarianceRequest, count: int | None) -> list[str]:
    """Refuse, before any pass, what cannot be done. Return the columns of cluster labels."""
    if request.kind == "replicate":
        raise not_on_dask("cov_type='replicate'", "Use cov_type='cluster' or 'bootstrap'")
    if request.options.get("density", "kernel") != "kernel":
        raise not_on_dask(f"density={request.options['density']!r}", "Leave it out")
    groups = request.groups
    names = [] if groups is None else list(groups) if isinstance(groups, list | tuple) else [groups]
    for name in names:
        design.source.check_column(name, "groups")
    if groups is not None and len(names) not in (1, 2):
        raise OptionError(f"groups has {len(names)} columns, but clusters can have one or two.")
    unclustered = request.bind(design.nobs, None)
    if isinstance(plan := unclustered.resampling, Resampling):
        if plan.scheme != "bayesian":
            raise not_on_dask(f"scheme={plan.scheme!r}", "Use scheme='bayesian'")
        if names:
            raise not_on_dask("A clustered bootstrap", "Use cov_type='cluster'")
    if count is None:
        return names
    if not isinstance(bandwidth := unclustered.density.bandwidth, str):
        bandwidth_at(bandwidth, count, 0)
    needs_meat = request.kind != "none" and (names or not design.equal_weights)
    if needs_meat and count * len(design.terms) > _MOST_ESTIMATES:
        raise OptionError(
            f"With weights or clusters, a fit on a Dask DataFrame can have {_MOST_ESTIMATES:,} "
            f"estimates, not {len(design.terms)} terms at {count} quantiles. Fit fewer quantiles "
            "at a time."
        )
    return names


def _joined(design: PartitionedDesign, dimensions: list[PartitionedClusters]) -> Clusters | None:
    for each in dimensions:
        if each.unlabelled:
            raise unlabelled_rows(each.name, each.unlabelled)
    if len(dimensions) < 2:
        return dimensions[0] if dimensions else None
    cells = PartitionedClusters(design, [each.name for each in dimensions])
    return PartitionedTwoWay(dimensions[0], dimensions[1], cells)
