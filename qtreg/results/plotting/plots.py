"""Plots of estimates by quantile, and legends that stand where they cannot cover the data."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qtreg._typing import FloatArray
from qtreg.errors import OptionError
from qtreg.results.plotting.line_style import (
    COLORS,
    MARKERS,
    LineStyle,
    drawn_labels,
    is_main,
    literal,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

# Distinguishable in grey scale and with colour blindness.
MAIN = COLORS[0]
CONTRAST = "#d55e00"
NEUTRAL = "#555555"
ESTIMATE_STYLES = tuple(zip(COLORS, MARKERS, strict=False))
_COMPARISON_STYLES = ((CONTRAST, "--"), (NEUTRAL, ":"))
# A curve with more points has no markers.
MOST_MARKERS = 25
_MOST_COLUMNS = 5
# Points kept free under a legend: for the edge of the figure, or the title of the next axes.
_MARGIN = 4
_TITLE = 22


def axes_or_new(ax: "Axes | None") -> "Axes":
    """Return the given axes, or new ones in the package's plain style."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 4.5), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    elif not hasattr(ax, "fill_between"):
        raise OptionError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def effect(
    ax: "Axes",
    curve: pd.DataFrame,
    band: pd.DataFrame | None,
    comparisons: Mapping[str, FloatArray],
    alpha: float,
    style: LineStyle,
) -> None:
    """Draw one term's rows of ``Results.to_frame()``, indexed by q and flagged ``converged``."""
    order = np.argsort(curve.index)
    curve = curve.iloc[order]
    is_mean = bool(curve.index.isna().any())
    q = np.zeros(1) if is_mean else curve.index.to_numpy()
    before = set(ax.get_children())
    options = style.line(marker=style.marker if len(q) <= MOST_MARKERS else "", markersize=4.5)
    (line,) = ax.plot(q, curve["estimate"], label=style.label, **options)
    style.record(line)
    _intervals(ax, q, curve, None if band is None else band.iloc[order], alpha, style)
    for place, (label, values) in enumerate(comparisons.items()):
        color, dash = _COMPARISON_STYLES[place]
        look: dict[str, Any] = {"color": color, "ls": dash, "marker": "_" if len(q) == 1 else ""}
        if style.earlier:
            label = f"{style.label}: {label}"
            look |= {"color": style.color, "lw": 1, "marker": "+x"[place], "ms": 5}
        ax.plot(q, values[order], label=label, **look)
    failed = (~curve["converged"] & curve["estimate"].notna()).to_numpy()
    if failed.any():
        ax.plot(q[failed], curve["estimate"][failed], "x", color="red", ms=9, label="Not converged")
    if len(q) == 1:
        _place_point(ax, None if is_mean else q[0], set(ax.get_children()) - before, style)
    mark_zero(ax)


def _intervals(
    ax: "Axes",
    q: FloatArray,
    curve: pd.DataFrame,
    band: pd.DataFrame | None,
    alpha: float,
    style: LineStyle,
) -> None:
    # A leading underscore keeps later results' intervals out of the legend.
    level = ("_" if style.earlier else "") + literal(f"{100 * (1 - alpha):g}%")
    lower, upper = curve[["lower", "upper"]].to_numpy().T
    known = ~np.isnan(lower)
    padded = np.pad(known, 1)
    # An area needs two neighbours to span.
    lone = known & ~padded[:-2] & ~padded[2:]
    if lone.any():
        ax.vlines(q[lone], lower[lone], upper[lone], color=style.color, label=f"{level} interval")
    if not (known & ~lone).any():
        return
    ax.fill_between(q, lower, upper, label=f"{level} pointwise", **style.area(0.25))
    if band is not None:
        # Two hatchings, one within the other, would be hard to read.
        area = style.area(0.12)
        area.pop("hatch", None)
        ax.fill_between(q, band["lower"], band["upper"], label=f"{level} uniform", **area)


def _place_point(ax: "Axes", q: float | None, artists: "set[Artist]", style: LineStyle) -> None:
    """Give a single estimate its tick, and move it aside from any other at the same quantile."""
    others = [line for line in ax.lines if line not in artists]
    points = [np.ravel(line.get_xdata()) for line in others if line.get_marker() != "None"]
    singles = {float(each[0]) for each in points if len(each) == 1}
    if q is None:
        ax.set_xticks([])
    elif all(len(each) == 1 for each in points):
        ax.set_xticks(sorted({*singles, q}))
    if any((each == (q or 0)).any() for each in points):
        for artist in artists:
            style.dodge(artist)


def arrow(ax: "Axes", side: str, at: float, color: Any) -> None:
    """End a set that has no end in an arrow, on a side of the frame whatever its limits become."""
    marker = {"left": "<", "right": ">", "bottom": "v", "top": "^"}[side]
    edge = 1.0 if side in ("right", "top") else 0.0
    if side in ("left", "right"):
        point, transform = (edge, at), ax.get_yaxis_transform()
    else:
        point, transform = (at, edge), ax.get_xaxis_transform()
    ax.plot(*point, marker, color=color, ms=10, transform=transform, clip_on=False, zorder=4)


def mark_zero(ax: "Axes") -> None:
    """Draw a line at zero if zero is in view or close to it."""
    low, high = ax.get_ylim()
    if low - 0.2 * (high - low) < 0 < high + 0.2 * (high - low):
        ax.axhline(0, color="black", linewidth=0.6, zorder=1)


def panels(names: Sequence[str], draw: Callable[[str, "Axes"], object]) -> "Figure":
    """Draw each name in a panel of its own, with one legend for all."""
    import matplotlib.pyplot as plt

    across = min(len(names), 3 if len(names) != 4 else 2)
    down = math.ceil(len(names) / across)
    figure = plt.figure(figsize=(max(3.3 * across, 6.4), 2.5 * down + 0.5), layout="constrained")
    for position, name in enumerate(names, start=1):
        ax = figure.add_subplot(down, across, position)
        ax.spines[["top", "right"]].set_visible(False)
        draw(name, ax)
        ax.set_title(literal(name), fontsize="medium")
        ax.set_ylabel("")
        if position + across <= len(names):
            ax.set_xlabel("")
    # A panel whose term has no estimate lacks some of the entries.
    entries = {label: handle for ax in figure.axes for handle, label in legend_entries(ax)}
    legend = figure.legend(
        entries.values(),
        [""] * len(entries),
        loc="outside lower center",
        ncols=min(len(entries), 5 if across > 2 else 3),
        frameon=False,
    )
    name_entries(legend, list(entries))
    return figure


def legend_entries(ax: "Axes", names: Sequence[str] = ()) -> list[tuple[Any, str]]:
    """Return the handles and labels for a legend.

    matplotlib leaves out a label that starts with an underscore. Those stay that are made from the
    label of some results, or from one of the ``names``.
    """
    entries = list(zip(*ax.get_legend_handles_labels(), strict=True))
    own = {name for name in (*drawn_labels(ax), *names) if name.startswith("_")} - {"_nolegend_"}
    starts = tuple(name + mark for name in own for mark in ":,")
    artists: list[Any] = [*ax.get_children(), *ax.containers]
    for artist in artists:
        label = artist.get_label()
        if isinstance(label, str) and (label in own or label.startswith(starts)):
            entries.append((artist, label))
    places = {id(artist): place for place, artist in enumerate(artists)}
    return sorted(entries, key=lambda entry: places.get(id(entry[0]), len(places)))


def name_entries(legend: "Legend", labels: Sequence[str]) -> None:
    """Write the labels into a finished legend, which then cannot leave any out."""
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def legend_below(ax: "Axes", title: str | None = None, names: Sequence[str] = ()) -> None:
    """Put the legend under the axis label, in as few rows as the width of the axes allows."""
    from matplotlib.transforms import offset_copy

    entries = legend_entries(ax, names)
    if not entries:
        return
    # The results themselves come before their intervals and the lines to compare with.
    entries.sort(key=lambda entry: not is_main(entry[0]))
    handles, labels = zip(*entries, strict=True)
    depth = _axis_depth(ax)
    figure: Any = ax.figure
    under_label = offset_copy(ax.transAxes, figure.figure, y=-depth, units="points")
    even = {math.ceil(len(labels) / rows) for rows in range(1, len(labels) + 1)}
    for columns in sorted((count for count in even if count <= _MOST_COLUMNS), reverse=True):
        legend = ax.legend(
            handles,
            [""] * len(labels),
            title=title and literal(title),
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=under_label,
            ncols=columns,
            frameon=False,
            borderaxespad=0,
            columnspacing=1.2,
            handlelength=2.4,
            fontsize="small",
            title_fontsize="small",
        )
        name_entries(legend, labels)
        extent = legend.get_window_extent()
        if extent.width <= 1.05 * ax.bbox.width:
            break
    _make_room(ax, depth + 72 * extent.height / figure.dpi)


def _axis_depth(ax: "Axes") -> float:
    """Return the points that the ticks and the label take, even if the label comes later."""
    from matplotlib import rcParams
    from matplotlib.font_manager import FontProperties

    ticks = rcParams["xtick.major.size"] + rcParams["xtick.major.pad"]
    numbers = FontProperties(size=rcParams["xtick.labelsize"]).get_size_in_points()
    label = ax.xaxis.label.get_fontproperties().get_size_in_points()
    return float(ticks + ax.xaxis.labelpad + 1.15 * (numbers + label))


def _make_room(ax: "Axes", points: float) -> None:
    """Widen the margin or the gap under the axes, unless a layout engine will."""
    figure: Any = ax.figure
    place = ax.get_subplotspec()
    engine = figure.figure.get_layout_engine()
    if place is None or (engine is not None and not engine.adjust_compatible):
        return
    share = figure.dpi / 72 / figure.bbox.height
    margins = figure.subplotpars
    bottom = max(margins.bottom, min(share * (points + _MARGIN), margins.top / 2))
    if place.is_last_row():
        figure.subplots_adjust(bottom=bottom)
        return
    rows = place.get_gridspec().nrows
    gap = share * (points + _TITLE)
    height = (margins.top - bottom - (rows - 1) * gap) / rows
    # matplotlib measures the gap in heights of an axes, and it should not outgrow one.
    figure.subplots_adjust(hspace=max(margins.hspace, gap / max(height, gap)))
