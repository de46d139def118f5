"""Plots of the weak-instrument-robust statistic."""

import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qtreg._typing import FloatArray
from qtreg.inference.confidence_set import ConfidenceSet
from qtreg.results.plotting.line_style import DASHES, LineOptions, is_main, literal
from qtreg.results.plotting.plots import CONTRAST, arrow, axes_or_new, legend_below

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 161
# A bar without an end runs this many widths of the view beyond it.
_FAR = 100
# The height of each set's row, as a share of the critical value.
_BAR_SPACING = 0.2
ObjectiveCurve = tuple[Callable[[FloatArray], float], ConfidenceSet, float, float]


def objectives(
    curves: dict[float, ObjectiveCurve],
    limit: float,
    term: str,
    ax: "Axes | None",
    options: LineOptions,
) -> "Axes":
    """Draw each quantile's statistic and set, given with its estimate and that one's scale."""
    ax = axes_or_new(ax)
    top = 4 * limit
    views = [_view(*curve[1:]) for curve in curves.values()]
    if any(map(is_main, ax.lines)):
        # The frame must still hold the earlier results.
        views.append(ax.get_xlim())
        top = max(top, ax.get_ylim()[1])
    left = min(low for low, _ in views)
    right = max(high for _, high in views)
    # Each curve spans the frame, with most of its points near its own set.
    coarse = np.linspace(left, right, _CURVE_POINTS // 4)
    far = _FAR * (right - left)
    for position, (q, (statistic, accepted, _, _)) in enumerate(curves.items()):
        low, high = views[position]
        beyond = coarse[(coarse < low) | (coarse > high)]
        effects = np.union1d(np.linspace(low, high, _CURVE_POINTS), beyond)
        values = np.array([statistic(np.array([effect])) for effect in effects])
        style = options.next_style(ax, "Test statistic" if len(curves) == 1 else f"q = {q:g}")
        color = style.color
        label = style.label
        if options.label is not None and len(curves) > 1:
            label += f", q = {q:g}"
        dash = DASHES[(style.earlier + style.earlier // len(DASHES)) % len(DASHES)]
        style.record(*ax.plot(effects, values, label=label, **style.line(linestyle=dash)))
        top = max(top, 2 * values.min())
        if not options.band:
            continue
        level = textwrap.fill(f"{100 * (1 - (accepted.alpha or 0)):g}% set: {accepted}", 60)
        height = -_BAR_SPACING * limit * (style.earlier + 1)
        for number, interval in enumerate(accepted.intervals):
            ax.plot(
                np.clip(interval, left - far, right + far),
                [height] * 2,
                color=color,
                linewidth=4,
                solid_capstyle="butt",
                label=literal(level) if number == 0 and len(curves) == 1 else None,
            )
            for end, side in zip(interval, ("left", "right"), strict=True):
                if np.isinf(end):
                    arrow(ax, side, height, color)
        if accepted.is_empty:
            ax.plot([], [], " ", label=literal(f"{level} at q = {q:g}"))
        if len(curves) > 1 or style.earlier or options.label is not None:
            _name_bar(ax, label, height)
    is_named = any(line.get_label() == "Critical value" for line in ax.lines)
    name = "_Critical value" if is_named else "Critical value"
    ax.axhline(limit, color=CONTRAST, linestyle="--", linewidth=1, label=name)
    drawn = sum(map(is_main, ax.lines))
    ax.set(xlim=(left, right), ylim=(-_BAR_SPACING * limit * (drawn + 1), top))
    # The statistic is never negative. The room under zero is for the sets.
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top])
    where = f" at q = {next(iter(curves)):g}" if len(curves) == 1 else ""
    ax.set(xlabel=literal(f"Effect of {term}{where}"), ylabel="Test statistic of the instruments")
    legend_below(ax)
    return ax


def _view(accepted: ConfidenceSet, centre: float, scale: float) -> tuple[float, float]:
    """Return limits that show the estimate and every finite end of the set."""
    ends = [end for interval in accepted.intervals for end in interval if np.isfinite(end)]
    low = min([centre - 2 * scale, *ends])
    high = max([centre + 2 * scale, *ends])
    margin = 0.6 * (high - low)
    return low - margin, high + margin


def _name_bar(ax: "Axes", label: str, height: float) -> None:
    """Name a set beside the frame, since in grey its colour does not."""
    ax.annotate(
        label,
        (1, height),
        xycoords=ax.get_yaxis_transform(),
        xytext=(9, 0),
        textcoords="offset points",
        va="center",
        fontsize="x-small",
    )


def region(
    surface: pd.DataFrame,
    limit: float,
    centre: FloatArray,
    alpha: float,
    q: float,
    ax: "Axes | None",
    options: LineOptions,
) -> "Axes":
    """Shade where a statistic, tabulated by two effects, is below its critical value."""
    ax = axes_or_new(ax)
    heights = np.minimum(surface.to_numpy().T, 100 * limit)
    inside = heights <= limit
    style = options.next_style(ax, literal(f"{100 * (1 - alpha):g}% region at q = {q:g}"))
    across = surface.index.to_numpy()
    up = surface.columns.to_numpy()
    sides = {
        "left": up[inside[:, 0]],
        "right": up[inside[:, -1]],
        "bottom": across[inside[0]],
        "top": across[inside[-1]],
    }
    label = style.label
    if not inside.any():
        label += ": empty on this grid"
    elif any(map(len, sides.values())):
        label += ": runs beyond the frame"
    if options.band:
        ax.contourf(across, up, heights, [-1, limit], colors=[style.color], alpha=0.2)
    boundary = _boundary(ax, across, up, heights, limit)
    (line,) = ax.plot(*boundary.T, label=label, **style.line(linewidth=1.2))
    style.record(line)
    for side, reached in sides.items():
        if len(reached):
            arrow(ax, side, reached[len(reached) // 2], style.color)
    name = "_Estimate" if style.earlier else "Estimate"
    ax.plot(*centre, style.marker, color=style.color, label=name)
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
