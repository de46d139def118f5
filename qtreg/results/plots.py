"""Plots of estimates by quantile. matplotlib is imported on first use."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qtreg._typing import FloatArray
from qtreg.results.record import Description

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Distinguishable in grey scale and with colour blindness.
MAIN, CONTRAST, NEUTRAL = "#1f4e79", "#d55e00", "#555555"
_COMPARISON_STYLES = ((CONTRAST, "--"), (NEUTRAL, ":"))


def axes_or_new(ax: "Axes | None") -> "Axes":
    """Return the given axes, or new ones in the package's plain style."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: str) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return text.replace("$", r"\$")


def effect(
    curve: pd.DataFrame,
    band: pd.DataFrame | None,
    comparisons: Mapping[str, FloatArray],
    alpha: float,
    term: str,
    about: Description,
    ax: "Axes | None",
) -> "Axes":
    """Draw one term's rows of ``Results.to_frame()``, indexed by q and flagged ``converged``."""
    ax, level = axes_or_new(ax), f"{100 * (1 - alpha):g}%"
    order = np.argsort(curve.index)
    curve = curve.iloc[order]
    is_mean = bool(curve.index.isna().any())
    q = np.zeros(1) if is_mean else curve.index.to_numpy()
    marker = "o" if len(q) <= 25 else ""
    ax.plot(q, curve["estimate"], color=MAIN, marker=marker, markersize=4, label=about.estimator)
    if len(q) == 1:
        ax.vlines(q, curve["lower"], curve["upper"], color=MAIN, label=f"{level} interval")
        ax.set_xticks([] if is_mean else q)
    elif curve["std_error"].notna().any():
        label = f"{level} pointwise"
        ax.fill_between(
            q, curve["lower"], curve["upper"], color=MAIN, alpha=0.25, lw=0, label=label
        )
    if band is not None:
        band, label = band.iloc[order], f"{level} uniform"
        ax.fill_between(q, band["lower"], band["upper"], color=MAIN, alpha=0.12, lw=0, label=label)
    for (label, values), (color, style) in zip(
        comparisons.items(), _COMPARISON_STYLES, strict=False
    ):
        ax.plot(q, values[order], color=color, ls=style, marker="_" * (len(q) == 1), label=label)
    failed = ~curve["converged"].to_numpy()
    if failed.any():
        ax.plot(q[failed], curve["estimate"][failed], "x", color="red", ms=9, label="Not converged")
    mark_zero(ax)
    ax.set_xlabel("" if is_mean else "Quantile")
    is_effect = term in about.endogenous
    ax.set_ylabel(literal(f"Effect of {term} on {about.outcome}" if is_effect else term))
    ax.legend(frameon=False)
    return ax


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
        ax.legend().remove()
        ax.set(title=literal(name), ylabel="")
        if position + across <= len(names):
            ax.set_xlabel("")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=min(len(labels), 5), frameon=False
    )
    return figure
