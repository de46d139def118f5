"""Estimates that are functions of the coefficients at all quantiles.

These are the average effect, and the unconditional quantile effects.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from qtreg._jit import compiled
from qtreg._notes import Note
from qtreg._options import MOST_POINTS, check_integer
from qtreg._rows import Rows, listed, row_blocks
from qtreg._typing import BoolArray, FloatArray, IntArray
from qtreg._weighted import standard_deviation, weighted_quantiles
from qtreg.data.design import Design
from qtreg.errors import ConvergenceWarning, IdentificationError, OptionError
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate
from qtreg.inference.influence import Influence, RowInfluence, stored_influence
from qtreg.inference.reliability import Reliability
from qtreg.models.ivqr.checks import gaps_in_process, much_extrapolated
from qtreg.models.ivqr.estimate import InstrumentedEstimate
from qtreg.models.shared.linear.estimate import LinearEstimate

_QUARTILES = np.array([0.25, 0.75])

# In standard errors of the outcome's mean: a tail that adds less to it needs no further node.
_NEGLIGIBLE_TAIL = 0.5
# A tail's scale is measured from its node to one with this many times as much beyond it.
_SPAN = 5
_WIDEST_TAIL = 0.1
_STRONG_F = 100
_LEAST_SCALE = 0.1
_QUADRATURE_STEPS = 4000

_SUBDIVISIONS = 16
_MAX_PASSES = 12
# Conditional densities come from differences over this share of the nodes on either side.
_DENSITY_SPAN = 0.05


def _rows_beyond_a_node(design: Design) -> float:
    """Return the fewest rows that should lie beyond a quantile that is chosen by default."""
    return 2.5 * max(10, len(design.terms))


def choose_nodes(design: Design, points: Any, trim: float = 0.0) -> FloatArray:
    """Return the midpoints of equal steps; by default as many as leave rows in each tail."""
    if points is None:
        points = int(np.clip(design.nobs // (2 * _rows_beyond_a_node(design)), 10, 100))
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
        self.notes = tuple(gaps_in_process(gaps, len(process.quantiles)))
        self.converged = np.full(len(quantiles), not any(note.category for note in self.notes))

    def reliability(self, dependence: Dependence, density: Density | None = None) -> Reliability:
        """Return the figures of the effects at a typical node."""
        found = self.process.reliability(dependence, density).of(self.process.effect_places)
        found = found.typical()
        return found if len(found.df) == len(self.terms) else found.weakest()

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the underlying fit, and repeat its own warnings but for those of gaps."""
        yield from self.process.check_identification(case)
        notes = self.process.notes
        yield from (note for note in notes if note.category not in (None, ConvergenceWarning))

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Check the masses at every node, and the rows behind the quantiles that matter most."""
        yield from self.process.check_masses(case)
        is_mean = np.isnan(self.quantiles).any()
        yield from self.process.check_tails(case, _QUARTILES if is_mean else self.quantiles)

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


def with_tail_nodes(design: Design, nodes: FloatArray) -> FloatArray:
    """Add nodes that halve what is left of each tail, while that matters and has rows enough."""
    y = design.y
    weights = design.weights
    negligible = _NEGLIGIBLE_TAIL * standard_deviation(y, weights) / np.sqrt(design.nobs)
    further = []
    for side in (-1, 1):
        beyond = nodes[0]
        while beyond / 2 * design.nobs >= _rows_beyond_a_node(design):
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
    """The mean of each effect a(u) over all ranks u, or over those not ``trimmed``.

    Chernozhukov and Hansen (2001, section 4.1) propose it. Between the outermost nodes that the
    instruments identify well, a(u) is a cubic spline in the normal score of u. A skewed outcome has
    much of its mean beyond them, so the rows that lie there say how far each tail reaches.
    """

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


class UnconditionalEstimate(ProcessEstimate):
    """The effect on the outcome's own quantiles (Wüthrich 2019, section 5.1).

        F_d(y) = mean over rows of F(y | d, x),
        F(y | d, x) = integral of 1{d'a(u) + x'b(u) <= y} du

    Each row's fitted quantiles are sorted and inverted into F(y | d, x). The effect at q is the
    difference between the inverses of F_d at two values of the treatment.
    """

    def __init__(
        self,
        process: LinearEstimate,
        quantiles: FloatArray,
        counterfactuals: tuple[FloatArray, FloatArray],
        name: str,
    ) -> None:
        nodes = process.quantiles
        if quantiles.min() < nodes[0] or quantiles.max() > nodes[-1]:
            raise OptionError(
                f"q must lie between {nodes[0]:g} and {nodes[-1]:g}, the outermost quantiles "
                "that are fitted. Use less extreme q, or more points."
            )
        super().__init__(process, quantiles)
        self.terms = (name,)
        self._regressors = counterfactuals
        self._arms = [
            _PotentialOutcome(each, self._coefs, nodes, self.weights, quantiles)
            for each in counterfactuals
        ]
        self.params = (self._arms[1].levels - self._arms[0].levels)[None]

    def refit(self, weights: FloatArray) -> FloatArray:
        """Estimate the process again, and average over the reweighted rows."""
        coefs = self._refit_process(weights)
        nodes = self.process.quantiles
        low, high = (
            _PotentialOutcome(each, coefs, nodes, weights, self.quantiles)
            for each in self._regressors
        )
        return (high.levels - low.levels)[None]

    def influence(self, density: Density) -> Influence:
        """Add the error in the coefficients to the error in the distribution of the controls."""
        (before, slopes_before), (after, slopes_after) = (arm.linearise() for arm in self._arms)
        through_coefs = self._combine(density, (after - before)[None])
        untreated, treated = (
            RowInfluence(arm.contributions, through_coefs.shape) for arm in self._arms
        )
        return through_coefs + slopes_after * treated - slopes_before * untreated

    def exogenous(self) -> Estimate:
        """Return the same contrast from ordinary quantile regression."""
        process = self.process.exogenous()
        assert isinstance(process, LinearEstimate)
        return UnconditionalEstimate(process, self.quantiles, self._regressors, self.terms[0])


class _PotentialOutcome:
    """The outcome's distribution under one set of regressors, and its quantiles ``levels``."""

    def __init__(
        self,
        regressors: FloatArray,
        coefs: FloatArray,
        nodes: FloatArray,
        weights: FloatArray,
        quantiles: FloatArray,
    ) -> None:
        self._regressors = regressors
        self._coefs = coefs
        self._nodes = nodes
        self.shares = weights / weights.sum()
        self.quantiles = quantiles
        self.levels = self._invert()

    def ranks(self, rows: Rows, levels: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the rows' sorted quantiles, and their conditional distributions at ``levels``."""
        fitted = np.sort(self._regressors[rows] @ self._coefs, axis=1)
        ranks = np.empty((len(fitted), len(levels)))
        _interpolate_ranks(fitted, self._nodes, levels, np.argsort(levels), ranks)
        return fitted, ranks

    def contributions(self, rows: Rows, terms: IntArray, columns: IntArray) -> FloatArray:
        """Return how the rows' own controls move the cdf at some levels, as an influence does."""
        rows = listed(rows, len(self.shares))
        chunks = (rows[chunk] for chunk in row_blocks(len(rows), 32))
        ranks = np.concatenate([self.ranks(chunk, self.levels[columns])[1] for chunk in chunks])
        return (self.shares[rows, None] * (ranks - self.quantiles[columns]))[:, None]

    def linearise(self) -> tuple[FloatArray, FloatArray]:
        """Return how the levels move with each coefficient at each node, and with the cdf."""
        count = len(self._nodes)
        spacing = self._nodes[1] - self._nodes[0]
        span = max(1, round(_DENSITY_SPAN * count))
        loadings = np.zeros((len(self.levels), len(self._coefs), count))
        total = np.zeros(len(self.levels))
        for rows in self._blocks():
            fitted, ranks = self.ranks(rows, self.levels)
            position = np.clip((ranks - self._nodes[0]) / spacing, 0, count - 1 - 1e-9)
            below = position.astype(np.intp)
            low = np.maximum(below + 1 - span, 0)
            high = np.minimum(below + span, count - 1)
            gaps = np.take_along_axis(fitted, high, 1) - np.take_along_axis(fitted, low, 1)
            # A mass point would have infinite density; the floor keeps it merely dominant.
            gaps = np.maximum(gaps, 1e-4 * (fitted[:, -1:] - fitted[:, :1]) + 1e-300)
            densities = self.shares[rows, None] * (high - low) * spacing / gaps
            densities *= (ranks > 0) & (ranks < 1)
            total += densities.sum(axis=0)
            for column, loading in enumerate(loadings):
                tent = np.maximum(1 - np.abs(position[:, column, None] - np.arange(count)), 0)
                loading += (self._regressors[rows].T * densities[:, column]) @ tent
        total[total == 0] = np.nan
        return loadings / total[:, None, None], -1 / total

    def _invert(self) -> FloatArray:
        """Narrow a bracket for each quantile in a few passes over the rows, then interpolate."""
        fits = (self._regressors[rows] @ self._coefs for rows in self._blocks())
        extremes = np.array([(fitted.min(), fitted.max()) for fitted in fits])
        low, high = (np.full(len(self.quantiles), end) for end in (extremes.min(), extremes.max()))
        each = np.arange(len(low))
        for _ in range(_MAX_PASSES):
            grid = np.linspace(low, high, _SUBDIVISIONS + 1, axis=1)
            levels, places = np.unique(grid, return_inverse=True)
            cdf = sum(self.shares[rows] @ self.ranks(rows, levels)[1] for rows in self._blocks())
            cdf = np.asarray(cdf)[places.reshape(grid.shape)]
            above = np.clip((cdf < self.quantiles[:, None]).sum(axis=1), 1, _SUBDIVISIONS)
            low = grid[each, above - 1]
            high = grid[each, above]
            start = cdf[each, above - 1]
            rise = cdf[each, above] - cdf[each, above - 1]
            # At a mass point the rise never shrinks, and the bracket closes on the point instead.
            if rise.max() < 1e-4 or (high - low).max() < 1e-10 * np.ptp(extremes):
                break
        share = np.clip((self.quantiles - start) / np.maximum(rise, 1e-300), 0, 1)
        return low + share * (high - low)

    def _blocks(self) -> Iterator[slice]:
        return row_blocks(len(self.shares), 32)


@compiled
def _interpolate_ranks(
    fitted: FloatArray, nodes: FloatArray, levels: FloatArray, order: IntArray, ranks: FloatArray
) -> None:
    """Fill in each row's rank of each level: linear between nodes, 0 and 1 beyond them."""
    count = len(nodes)
    for i in range(len(fitted)):
        above = 0
        for column in order:
            level = levels[column]
            while above < count and fitted[i, above] <= level:
                above += 1
            if above == 0 or above == count:
                ranks[i, column] = above / count
            else:
                share = (level - fitted[i, above - 1]) / (fitted[i, above] - fitted[i, above - 1])
                ranks[i, column] = nodes[above - 1] + share * (nodes[above] - nodes[above - 1])
