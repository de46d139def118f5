"""A legend under the axes, where it cannot cover the data."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from qtreg.results.plotting.line_style import drawn_labels, is_main
from qtreg.results.plotting.plot_text import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

_MOST_COLUMNS = 5
# Points kept free under a legend: for the edge of the figure, or the title of the next axes.
_MARGIN = 4
_TITLE = 22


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
