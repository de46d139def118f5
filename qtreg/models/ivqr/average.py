"""The average effect, as the integral of the quantile effects a(u) over the ranks u.

Chernozhukov and Hansen (2001, section 4.1) propose it. Between the outermost nodes that the
instruments identify well, a(u) is a cubic spline in the normal score of u. A skewed outcome has
much of its mean beyond them, so the rows that lie there say how far each tail reaches.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from qtreg._notes import Advice, Cure, Finding, Findings, Note, check
from qtreg._typing import FloatArray
from qtreg._weighted import standard_deviation, weighted_quantiles
from qtreg.data.design import Design
from qtreg.errors import InferenceWarning
from qtreg.inference.case import Case
from qtreg.inference.covariance import Covariance
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.influence import Influence, stored_influence
from qtreg.models.estimator import Report
from qtreg.models.ivqr.estimate import InstrumentedEstimate
from qtreg.models.ivqr.process import (
    ProcessEstimate,
    ProcessEstimator,
    choose_nodes,
    rows_beyond_a_node,
)

# In standard errors of the outcome's mean: a tail that adds less to it needs no further node.
_NEGLIGIBLE_TAIL = 0.5
# A tail's scale is measured from its node to one with this many times as much beyond it.
_SPAN = 5
_WIDEST_TAIL = 0.1
_STRONG_F = 100
_LEAST_SCALE = 0.1
_QUADRATURE_STEPS = 4000
# In standard errors.
_MUCH_EXTRAPOLATED = 2.0


def with_tail_nodes(design: Design, nodes: FloatArray) -> FloatArray:
    """Add nodes that halve what is left of each tail, while that matters and has rows enough."""
    y = design.y
    weights = design.weights
    negligible = _NEGLIGIBLE_TAIL * standard_deviation(y, weights) / np.sqrt(design.nobs)
    further = []
    for side in (-1, 1):
        beyond = nodes[0]
        while beyond / 2 * design.nobs >= rows_beyond_a_node(design):
            cut = weighted_quantiles(side * y, weights, [1 - beyond])
            if np.average(np.maximum(side * y - cut, 0), weights=weights) <= negligible:
                break
            beyond /= 2
            further.append(beyond if side < 0 else 1 - beyond)
    return np.sort(np.append(nodes, further))


class _Tail(NamedTuple):
    """The coefficients beyond the node ``outer``, as b(u) = b(outer) + s t(u).

    Here s = b(outer) - b(inner), so a row's t is its residual at the outer node over its own R's.
    That is exact if the tail has one shape for all rows, and matters ever less as nodes move out.

    Attributes
    ----------
    lengths
        Each row's t, or zero if it does not lie beyond.
    by_outer, by_inner
        The derivatives of the mean of ``lengths`` in the coefficients at the two nodes.
    """

    outer: int
    inner: int
    lengths: FloatArray
    by_outer: FloatArray
    by_inner: FloatArray


class AverageEstimate(ProcessEstimate):
    """The mean of each endogenous coefficient over all ranks, or over those not ``trimmed``."""

    def __init__(self, process: InstrumentedEstimate, trimmed: bool) -> None:
        nodes = process.quantiles
        used = slice(None)
        self._place = process.design.endogenous
        self._masses = np.full(len(nodes), 1 / len(nodes))
        self._ends: dict[int, int] = {}
        if not trimmed:
            self._ends = {side: _outermost_identified(process, side) for side in (-1, 1)}
            used = slice(self._ends[-1], self._ends[1] + 1)
            self._masses = np.zeros(len(nodes))
            self._masses[used] = _spline_masses(nodes[used])
        super().__init__(process, np.array([np.nan]), used)
        self.terms = process.terms[self._place]
        self.params = self._integrate(self._coefs, self.weights)

    def refit(self, weights: FloatArray) -> FloatArray:
        """Estimate the process again and integrate it."""
        return self._integrate(self._refit_process(weights), weights)

    def influence(self, density: Density) -> Influence:
        """Combine the nodes' influences, and add that of the rows beyond them."""
        coefs = self._coefs
        shares = self.weights / self.weights.sum()
        picks = np.eye(len(coefs))[self._place]
        loadings = picks[:, :, None] * self._masses
        direct = np.zeros((len(shares), len(picks)))
        for tail in self._tails(coefs, self.weights):
            span = (coefs[:, tail.outer] - coefs[:, tail.inner])[self._place]
            length = shares @ tail.lengths
            loadings[:, :, tail.outer] += length * picks + np.outer(span, tail.by_outer)
            loadings[:, :, tail.inner] += np.outer(span, tail.by_inner) - length * picks
            direct += np.outer(shares * (tail.lengths - length), span)
        return self._combine(density, loadings[:, None]) + stored_influence(direct[:, :, None])

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Add how much of each estimate comes from beyond the outermost nodes."""
        yield from super().check_inference(case)
        if self._ends:
            low, high = self.process.quantiles[[self._ends[-1], self._ends[1]]].tolist()
            inside = (self._coefs @ self._masses)[self._place]
            yield from much_extrapolated(case, self.terms, self.params[:, 0] - inside, low, high)

    def _integrate(self, coefs: FloatArray, weights: FloatArray) -> FloatArray:
        total = coefs @ self._masses
        for tail in self._tails(coefs, weights):
            span = coefs[:, tail.outer] - coefs[:, tail.inner]
            total += span * np.average(tail.lengths, weights=weights)
        return total[self._place, None]

    def _tails(self, coefs: FloatArray, weights: FloatArray) -> list[_Tail]:
        design = self.process.design
        nodes = self.process.quantiles
        tails = []
        shares = weights / weights.sum()
        regressors = design.matrix
        for side, outer in self._ends.items():
            beyond = nodes if side < 0 else 1 - nodes
            inner = int(np.abs(beyond - min(_SPAN * beyond[outer], 0.5)).round(12).argmin())
            excess = side * (design.y - regressors.multiply(coefs[:, outer]))
            scales = side * regressors.multiply(coefs[:, outer] - coefs[:, inner])
            # Fitted quantiles can cross, and a mass of outcomes leaves no scale at all.
            least = _LEAST_SCALE * shares @ np.abs(scales)
            if not least > 1e-12 * np.ptp(design.y):
                continue
            floored = np.maximum(scales, least)
            lengths = np.maximum(excess, 0) / floored
            by_inner = side * regressors.transpose_multiply(
                shares * lengths / floored * (scales > least)
            )
            # Rows on the fit count as half beyond it, whichever way they were rounded.
            outside = np.clip(0.5 + excess / (1e-6 * least), 0, 1)
            by_outer = -side * regressors.transpose_multiply(shares * outside / floored) - by_inner
            tails.append(_Tail(outer, inner, lengths, by_outer, by_inner))
        return tails


@check(InferenceWarning)
def much_extrapolated(
    case: Case, terms: tuple[str, ...], amounts: FloatArray, low: float, high: float
) -> Findings:
    """Much of an average effect comes from ranks beyond those that the instruments identify."""
    trim = Cure("trim=0.05", options={"trim": 0.05})
    for term, amount, error in zip(terms, amounts, case.std_errors[:, 0], strict=True):
        if abs(amount) > _MUCH_EXTRAPOLATED * error:
            yield Finding(
                f"Of the average effect of {term!r}, {amount:.4g} comes from the tails beyond "
                f"ranks {low:.3g} and {high:.6g}, where the instruments say little. That part "
                "assumes that a tail has one shape under every treatment.",
                Advice("{cures} gives the average over the middle ranks, which does not.", trim),
            )


def _outermost_identified(process: InstrumentedEstimate, side: int) -> int:
    """Walk outwards while the instruments still move the treatment among the rows beyond a node.

    Where selection leaves a tail with one treatment only, its effects are little but noise.
    """
    beyond = process.quantiles if side < 0 else 1 - process.quantiles
    outwards = np.argsort(-beyond)
    outwards = outwards[beyond[outwards] <= max(_WIDEST_TAIL, beyond.min())]
    reached = int(outwards[0])
    for node in outwards[1:]:
        if not process.converged[node] or process.tail_strength(node) < _STRONG_F:
            break
        reached = int(node)
    return reached


def _spline_masses(nodes: FloatArray) -> FloatArray:
    """Return each node's weight in the integral of a spline that is flat beyond the outermost."""
    from scipy.interpolate import CubicSpline

    scores = ndtri(nodes)
    edges = np.linspace(scores[0], scores[-1], _QUADRATURE_STEPS + 1)
    basis = CubicSpline(scores, np.eye(len(nodes)))((edges[:-1] + edges[1:]) / 2)
    masses = np.diff(ndtr(edges)) @ basis
    masses[0] += nodes[0]
    masses[-1] += 1 - nodes[-1]
    return masses


@dataclass(frozen=True, eq=False)
class AverageEstimator(ProcessEstimator):
    """The average effect over the ranks from ``trim`` to 1 - ``trim``."""

    trim: float = 0.0

    def prepare(
        self, quantiles: FloatArray, design: Design, covariance: Covariance
    ) -> tuple[Self, Design]:
        """Choose the nodes."""
        nodes = choose_nodes(design, self.points, self.trim)
        return replace(self, nodes=nodes if self.trim else with_tail_nodes(design, nodes)), design

    def estimate(
        self, quantiles: FloatArray, design: Design, dependence: Dependence
    ) -> AverageEstimate:
        """Fit the process and integrate it."""
        process = self.process.estimate(self.nodes, design, dependence)
        return AverageEstimate(process, trimmed=bool(self.trim))

    def report(self, estimate: ProcessEstimate, dependence: Dependence) -> Report:
        """Name the estimand and any trimming."""
        trimmed = [("Quantiles trimmed", f"{100 * self.trim:g}% at each end")] if self.trim else []
        return self._report(estimate, [("Estimand", "average effect")], trimmed)
