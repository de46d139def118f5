"""The confidence region of several effects."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qtreg._options import check_integer, strict_keywords
from qtreg._typing import FloatArray
from qtreg.errors import UnavailableError
from qtreg.inference.outcomes import HypothesisTest
from qtreg.models.ivqr.robust_set import Objective
from qtreg.results.plotting.line_style import LineOptions, literal
from qtreg.results.plotting.plots import arrow, axes_or_new, legend_below

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WINDOW_GROWTHS = 3


class ConfidenceRegion:
    """The vectors of effects that a weak-instrument-robust test does not reject.

    ``vector in region`` runs the test, for any number of endogenous terms.

    Attributes
    ----------
    terms : list of str
        The order of a vector's entries.
    q, alpha : float
        The quantile, and one minus the confidence level.

    See Also
    --------
    IVQRResults.conf_set : Returns it, for a model with several endogenous terms.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("401k")
    >>> formula = "nettfa ~ p401k + p401k:marr | e401k + e401k:marr | marr"
    >>> region = qtreg.IVQR.from_formula(formula, data).fit(q=0.5).conf_set()
    >>> [0, 0] in region
    False
    """

    def __init__(self, objective: Objective, alpha: float) -> None:
        self._objective = objective
        self.terms = list(objective.names)
        self.q = objective.q
        self.alpha = alpha

    def __contains__(self, effects: Sequence[float] | Mapping[str, float]) -> bool:
        return self.test(effects).pvalue >= self.alpha

    def __repr__(self) -> str:
        level = f"{100 * (1 - self.alpha):g}%"
        terms = ", ".join(self.terms)
        return f"{level} confidence region for ({terms}) at q = {self.q:g}"

    @strict_keywords
    def test(self, effects: Sequence[float] | Mapping[str, float]) -> HypothesisTest:
        """Test one vector of effects.

        Parameters
        ----------
        effects : list of float, or dict by term
            The value of every endogenous term's effect.

        Returns
        -------
        HypothesisTest
        """
        return self._objective.test(effects)

    @strict_keywords
    def to_frame(self, points: int = 31) -> pd.DataFrame:
        """Evaluate the test of two effects on a grid that widens to hold the region.

        Parameters
        ----------
        points : int
            Grid points along each axis.

        Returns
        -------
        DataFrame
            Columns ``statistic`` and ``inside``, indexed by the two effects. If the region
            reaches the grid's edge, it may be unbounded.
        """
        if len(self.terms) != 2:
            raise UnavailableError(
                f"A region can be traced for two endogenous terms, not {len(self.terms)}. "
                "Test given vectors with conf_set(at=...)."
            )
        objective = self._objective
        points = check_integer("points", points, 5, 2000)
        limit = objective.critical_value(self.alpha)
        half_widths = 1.5 * math.sqrt(limit) * objective.scales
        side = np.linspace(-1, 1, 13)
        rim = [np.array(p) for end in (-1, 1) for x in side for p in ((x, end), (end, x))]
        for _ in range(_WINDOW_GROWTHS):
            if all(objective(objective.centre + half_widths * point) > limit for point in rim):
                break
            half_widths = 1.8 * half_widths
        axes = (objective.centre + np.linspace(-half_widths, half_widths, points)).T
        index = pd.MultiIndex.from_product(list(axes), names=self.terms)
        statistics = np.array([objective(np.array(point)) for point in index])
        return pd.DataFrame({"statistic": statistics, "inside": statistics <= limit}, index=index)

    @strict_keywords
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        points: int = 31,
        label: str | None = None,
        color: Any = None,
        band: bool = True,
        **line_kwds: Any,
    ) -> "Axes":
        """Plot the region of two effects, with the point estimate.

        An arrow marks each side at which the region leaves the frame.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        points : int
            Grid points along each axis.
        label : str, optional
            The region's name in the legend.
        color : matplotlib colour, optional
            Its colour.
        band : bool
            Shade its inside.
        **line_kwds
            matplotlib's options for its boundary, such as ``linestyle`` and ``lw``.

        Returns
        -------
        matplotlib Axes
        """
        options = LineOptions.check(self.plot, label, color, band, line_kwds)
        objective = self._objective
        surface = self.to_frame(points)["statistic"].unstack()
        limit = objective.critical_value(self.alpha)
        ax = axes_or_new(ax)
        heights = np.minimum(surface.to_numpy().T, 100 * limit)
        inside = heights <= limit
        level = f"{100 * (1 - self.alpha):g}%"
        style = options.next_style(ax, literal(f"{level} region at q = {self.q:g}"))
        across = surface.index.to_numpy()
        up = surface.columns.to_numpy()
        sides = {
            "left": up[inside[:, 0]],
            "right": up[inside[:, -1]],
            "bottom": across[inside[0]],
            "top": across[inside[-1]],
        }
        legend = style.label
        if not inside.any():
            legend += ": empty on this grid"
        elif any(map(len, sides.values())):
            legend += ": runs beyond the frame"
        if options.band:
            ax.contourf(across, up, heights, [-1, limit], colors=[style.color], alpha=0.2)
        boundary = _boundary(ax, across, up, heights, limit)
        (line,) = ax.plot(*boundary.T, label=legend, **style.line(linewidth=1.2))
        style.record(line)
        for side, reached in sides.items():
            if len(reached):
                arrow(ax, side, reached[len(reached) // 2], style.color)
        name = "_Estimate" if style.earlier else "Estimate"
        ax.plot(*objective.centre, style.marker, color=style.color, label=name)
        ax.update_datalim([(across[0], up[0]), (across[-1], up[-1])])
        ax.margins(0)
        ax.set_xlabel(literal(f"Effect of {surface.index.name}"))
        ax.set_ylabel(literal(f"Effect of {surface.columns.name}"))
        legend_below(ax)
        return ax


def _boundary(
    ax: "Axes", across: FloatArray, up: FloatArray, heights: FloatArray, limit: float
) -> FloatArray:
    """Return a contour as the points of one line, which unlike it takes a line's options."""
    # A row of NaN lifts the pen between the pieces.
    gap = np.full((1, 2), np.nan)
    if not heights.min() < limit < heights.max():
        return gap
    contour = ax.contour(across, up, heights, [limit])
    pieces = contour.get_paths()[0].to_polygons(closed_only=False)
    contour.remove()
    return np.vstack([part for piece in pieces for part in (piece, gap)])
