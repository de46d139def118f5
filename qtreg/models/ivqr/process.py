"""Estimates that are functions of the coefficients at all quantiles."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qtreg._notes import Note
from qtreg._options import MOST_POINTS, check_integer, list_quantiles
from qtreg._typing import BoolArray, FloatArray
from qtreg.data.design import Design
from qtreg.errors import ConvergenceWarning, IdentificationError
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.estimate import Estimate
from qtreg.inference.influence import Influence
from qtreg.models.estimator import Estimator, Report
from qtreg.models.ivqr.estimator import IVQREstimator
from qtreg.models.shared.linear.estimate import LinearEstimate

_MANY_GAPS = 0.1
_QUARTILES = np.array([0.25, 0.75])


def rows_beyond_a_node(design: Design) -> float:
    """Return the fewest rows that should lie beyond a quantile that is chosen by default."""
    return 2.5 * max(10, len(design.terms))


def choose_nodes(design: Design, points: Any, trim: float = 0.0) -> FloatArray:
    """Return the midpoints of equal steps; by default as many as leave rows in each tail."""
    if points is None:
        points = int(np.clip(design.nobs // (2 * rows_beyond_a_node(design)), 10, 100))
    points = check_integer("points", points, 3, MOST_POINTS)
    return trim + (1 - 2 * trim) * (np.arange(points) + 0.5) / points


class ProcessEstimate(Estimate):
    """A function of the coefficients at all quantiles, which are estimated at some nodes.

    Nodes without a root borrow their neighbours' coefficients. A note names those ``used``.
    """

    def __init__(
        self, process: LinearEstimate, quantiles: FloatArray, used: slice = slice(None)
    ) -> None:
        self.process = process
        self.coefs = process.coefs
        self.quantiles = quantiles
        self.weights = process.weights
        self._filling = self._fill_gaps(process.converged)
        self._coefs = process.params @ self._filling
        gaps = process.quantiles[used][~process.converged[used]]
        many = len(gaps) > _MANY_GAPS * len(process.quantiles)
        self.converged = np.full(len(quantiles), not many)
        if len(gaps):
            text = (
                f"The fit did not converge at {len(gaps)} of {len(process.quantiles)} quantiles "
                f"({list_quantiles(gaps)}), where neighbouring estimates stand in."
            )
            self.notes = (Note(text, ConvergenceWarning if many else None),)

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the underlying fit, and repeat its own warnings but for those of gaps."""
        yield from self.process.check_identification(case)
        notes = self.process.notes
        yield from (note for note in notes if note.category not in (None, ConvergenceWarning))

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Check the masses at every node, and the rows behind the quantiles that matter most."""
        yield from self.process.check_masses(case)
        is_mean = np.isnan(self.quantiles).any()
        yield from self.process.check_sizes(case, _QUARTILES if is_mean else self.quantiles)

    def _refit_process(self, weights: FloatArray) -> FloatArray:
        coefs = self.process.refit(weights)
        solved = ~np.isnan(coefs[0])
        return coefs[:, solved] @ self._fill_gaps(solved)[solved]

    def _combine(self, density: Density, loadings: FloatArray) -> Influence:
        """Return the influence of sums over terms and nodes, given loadings in those last axes."""
        return self.process.influence(density).combined(loadings @ self._filling.T)

    def _fill_gaps(self, solved: BoolArray) -> FloatArray:
        """Return the matrix that interpolates all nodes from the solved ones."""
        if solved.mean() < 0.5:
            raise IdentificationError(
                "The fit converges at fewer than half of the quantiles, so the whole distribution "
                "is not identified. Use stronger instruments, or fit single quantiles."
            )
        nodes = self.process.quantiles
        return np.array(
            [np.interp(nodes, nodes[solved], row[solved]) for row in np.eye(len(nodes))]
        )


@dataclass(frozen=True, eq=False)
class ProcessEstimator(Estimator[ProcessEstimate]):
    """An estimator that fits the ``process`` at ``nodes``, and reads its estimate from them all."""

    is_linear = True

    process: IVQREstimator
    points: Any
    nodes: FloatArray = field(default_factory=lambda: np.empty(0))

    @property
    def options(self) -> dict[str, Any]:
        """Those of the process."""
        return self.process.options

    def _report(
        self,
        estimate: ProcessEstimate,
        above: Sequence[tuple[str, str]],
        below: Sequence[tuple[str, str]] = (),
    ) -> Report:
        nodes = self.nodes
        fitted = "Fitted quantiles", f"{len(nodes)}, {nodes[0]:.3g} to {nodes[-1]:.3g}"
        header = [*above, *self.process.header(), fitted, *below]
        return Report(estimate.process.design, header, first_stage=estimate.process.stage)
