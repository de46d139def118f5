"""Plots of the confidence set, by quantile and by assumed rate."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qtreg._typing import FloatArray
from qtreg.inference.confidence_set import Interval
from qtreg.models.misclassified.record import MisclassifiedRecord
from qtreg.results.plotting.line_style import LineOptions, LineStyle, literal
from qtreg.results.plotting.plots import (
    CONTRAST,
    MOST_MARKERS,
    NEUTRAL,
    arrow,
    axes_or_new,
    legend_below,
    mark_zero,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

IntervalLists = Sequence[list[Interval]]
_IGNORING = "Ignoring misclassification"
# A bar without an end runs this many heights of the view beyond it.
_FAR = 100


def by_quantile(
    record: MisclassifiedRecord,
    columns: list[int],
    ax: "Axes | None",
    options: LineOptions,
) -> "Axes":
    """Draw the set beside the one that ignores misclassification, and the reduced form."""
    ax = axes_or_new(ax)
    columns = sorted(columns, key=lambda column: record.quantiles[column])
    q = record.quantiles[columns]
    sets = [record.sets[column] for column in columns]
    ignoring = [record.ignoring[column] for column in columns] if record.ignoring else []
    bound = record.reduced_form._bound()["estimate"].to_numpy()[columns]
    style = options.next_style(ax, literal(f"{100 * (1 - record.alpha):g}% confidence set"))
    view = _view(ax, style, [*sets, *ignoring], bound)
    _draw_sets(ax, q, sets, view, style, options.band)
    look = _companion(style, _IGNORING, CONTRAST)
    if len(q) > 1 and ignoring and all(_is_bounded_interval(each) for each in ignoring):
        lower, upper = np.array([each[0] for each in ignoring]).T
        ax.plot(q, lower, ls="-.", lw=1, **look)
        ax.plot(q, upper, ls="-.", lw=1, color=look["color"])
    elif ignoring:
        _draw_bars(
            ax, q + _spacing(q) * (style.earlier + 0.5), ignoring, view, look | {"linewidth": 1}
        )
    marker = style.marker if len(q) <= MOST_MARKERS else ""
    ax.plot(q, bound, ls=":", marker=marker, ms=3.5, **_companion(style, "Reduced form", NEUTRAL))
    return _finish(ax, record, view, "Quantile")


def by_rate(
    record: MisclassifiedRecord, column: int, ax: "Axes | None", options: LineOptions
) -> "Axes":
    """Draw the set against the largest rate of misreporting that it allows for."""
    ax = axes_or_new(ax)
    sets = record.nested[column]
    bound = record.reduced_form._bound()["estimate"].to_numpy()[[column]]
    label = f"{100 * (1 - record.alpha):g}% confidence set at q = {record.quantiles[column]:g}"
    style = options.next_style(ax, literal(label))
    view = _view(ax, style, sets, bound)
    _draw_sets(ax, np.array(record.ceilings), sets, view, style, options.band)
    ax.axhline(bound[0], ls=":", **_companion(style, "Reduced form", NEUTRAL))
    return _finish(ax, record, view, "Largest rate of misreporting allowed for")


def _companion(style: LineStyle, label: str, color: str) -> dict[str, Any]:
    """Return the label and colour of a line to compare with. Later results name theirs."""
    if style.earlier:
        return {"label": f"{style.label}: {label.lower()}", "color": style.color}
    return {"label": label, "color": color}


def _spacing(x: FloatArray) -> float:
    """Return the distance between the bars of two results at one point."""
    return float(min(0.2 * np.diff(x).min(), 0.012)) if len(x) > 1 else 0.01


def _is_bounded_interval(intervals: list[Interval]) -> bool:
    return len(intervals) == 1 and math.isfinite(intervals[0][1] - intervals[0][0])


def _view(ax: "Axes", style: LineStyle, sets: IntervalLists, points: FloatArray) -> Interval:
    """Return limits that show zero, every finite end and earlier results, with room for arrows."""
    ends = [end for each in sets for interval in each for end in interval]
    finite = [*filter(math.isfinite, ends), *points, 0.0]
    low = min(finite)
    high = max(finite)
    span = high - low or 1.0
    low -= (0.3 if -math.inf in ends else 0.08) * span
    high += (0.3 if math.inf in ends else 0.08) * span
    if style.earlier:
        return min(low, ax.get_ylim()[0]), max(high, ax.get_ylim()[1])
    return low, high


def _draw_sets(
    ax: "Axes", x: FloatArray, sets: IntervalLists, view: Interval, style: LineStyle, shade: bool
) -> None:
    """Draw a band if every set is a bounded interval, and otherwise bars, with arrows if open."""
    if len(x) > 1 and all(_is_bounded_interval(each) for each in sets):
        ends = np.array([each[0] for each in sets])
        lower, _ = ax.plot(x, ends, **style.line())
        named = ax.fill_between(x, *ends.T, **style.area(0.2)) if shade else lower
        named.set_label(style.label)
        style.record(named)
        return
    look = style.line(linewidth=2.5, label=style.label)
    style.record(_draw_bars(ax, x + style.earlier * _spacing(x), sets, view, look))
    if len(x) == 1 and not style.earlier:
        ax.set_xticks(x)
        ax.update_datalim([(x[0] - 0.1, 0), (x[0] + 0.1, 0)])


def _draw_bars(
    ax: "Axes", x: FloatArray, sets: IntervalLists, view: Interval, look: dict[str, Any]
) -> "Line2D":
    """Draw all the bars as one line, which NaN interrupts."""
    far = _FAR * (view[1] - view[0])
    across: list[float] = []
    up: list[float] = []
    color = look["color"]
    for at, intervals in zip(x, sets, strict=True):
        for low, high in intervals:
            across += [at, at, np.nan]
            up += [max(low, view[0] - far), min(high, view[1] + far), np.nan]
            for end, side in ((low, "bottom"), (high, "top")):
                if math.isinf(end):
                    arrow(ax, side, at, color)
        if not intervals:
            ax.update_datalim([(at, 0)])
            place = ax.get_xaxis_transform()
            ax.text(at, 0.02, "empty", color=color, rotation=90, ha="center", transform=place)
    return ax.plot(across, up, **{"solid_capstyle": "butt", **look})[0]


def _finish(ax: "Axes", record: MisclassifiedRecord, view: Interval, xlabel: str) -> "Axes":
    about = record.description
    ax.set_ylim(view)
    mark_zero(ax)
    treatment = about.endogenous[0] if about.endogenous else "the treatment"
    ax.set(xlabel=xlabel, ylabel=literal(f"Effect of {treatment} on {about.outcome}"))
    legend_below(ax)
    return ax
