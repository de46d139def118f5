"""Plots of estimates by quantile. matplotlib is imported on first use."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qtreg._typing import FloatArray
from qtreg.errors import OptionError
from qtreg.results.plotting.legend import legend_entries, name_entries
from qtreg.results.plotting.line_style import COLORS, MARKERS, LineStyle
from qtreg.results.plotting.plot_text import literal

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Distinguishable in grey scale and with colour blindness.
MAIN = COLORS[0]
CONTRAST = "#d55e00"
NEUTRAL = "#555555"
ESTIMATE_STYLES = tuple(zip(COLORS, MARKERS, strict=False))
_COMPARISON_STYLES = ((CONTRAST, "--"), (NEUTRAL, ":"))
# A curve with more points has no markers.
MOST_MARKERS = 25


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
