"""The marks that a plot is made of. The user's text is never read as mathematics."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullLocator, ScalarFormatter

from torchnc.results import captions
from torchnc.results.estimates import RISK_FLAG, Estimates

# Okabe and Ito's colours. Dashes and markers tell the curves apart in grey too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
DASHES = ("-", (0, (5, 2)), (0, (5, 1.5, 1, 1.5)), (0, (2, 1.2)), (0, (9, 2)))
MARKERS = "osD^vP"
GREY = "#666666"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
UNSUPPORTED = "Little support in the data"
INVALID = "Risk outside [0, 1]"
CROSS: dict[str, Any] = {"marker": "x", "color": "black", "markersize": 8, "linestyle": "none", "zorder": 4}

# More markers would hide their line. The distribution takes this share of the plot's height.
_MOST_MARKERS = 20
_STRIP = 0.12
_MOST_LINES = 8
"""Only a label that is a whole paragraph is cut."""
LEGEND_LETTERS = 48

Key = dict[str, Artist]
"""A legend's entries."""


def new_axes(size: tuple[float, float], given: Axes | None) -> Axes:
    """A new figure's, unless the caller has `given` some."""
    if given is not None:
        return given
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def look(place: int) -> dict[str, Any]:
    """The colour, dashes and marker of a plot's `place`-th curve."""
    choices = {"color": COLOURS, "linestyle": DASHES, "marker": MARKERS}
    return {name: options[place % len(options)] for name, options in choices.items()}


def wrapped(text: object, width: int = 60) -> str:
    line = "".join(c if c.isprintable() else " " for c in str(text))
    return textwrap.fill(line, width, break_on_hyphens=False, max_lines=_MOST_LINES, placeholder="…")


def quantity(curve: Estimates, names: captions.Names, dose: str = "", width: int = 52) -> str:
    """The label of the axis that holds the estimates. `dose` is the one that all of them are for, if any."""
    how = ": ".join(filter(None, [dose, captions.contrast(curve, names)]))
    lines = [captions.capital(captions.measure(curve, names))]
    if how:
        lines.append(how)
    if unit := captions.unit(curve):
        lines[-1] += f" ({unit})"
    return ",\n".join(wrapped(line, width) for line in lines)


class _RatioTicks(Locator):
    """Round numbers on a log axis, however little of a decade it spans."""

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        if high < 4 * low:
            return MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)
        steps = (1, 1.5, 2, 3, 5, 7) if high < 12 * low else (1, 2, 5) if high < 100 * low else (1,)
        return LogLocator(subs=steps, numticks=7).tick_values(low, high)


def _tick(value: float) -> str:
    return f"{value:z.6g}".replace("-", "−")


def set_log_scale(axis: Axis) -> None:
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    axis.set(major_locator=_RatioTicks(), minor_locator=NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda x, _: _tick(x)))


def set_scale(axis: Axis, curve: Estimates, estimates: np.ndarray) -> bool:
    """Percentages for risks, and a log axis for ratios unless one is not above 0. Says whether it is logged."""
    logged = captions.is_ratio(curve) and not (estimates <= 0).any()
    if logged:
        set_log_scale(axis)
    elif captions.is_percent(curve):
        axis.set_major_formatter(FuncFormatter(lambda x, _: _tick(100 * x)))
    elif isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
        formatter.set_useOffset(False)
    return logged


def log_limits(values: np.ndarray) -> tuple[float, float]:
    """A log axis's range. An interval that reaches 0 or has no end runs off it."""
    logs = np.log(values[(values > 0) & np.isfinite(values)])
    margin = max(0.05 * np.ptp(logs), 1e-4)
    below, above = (0.5 * ends.any() for ends in (values <= 0, np.isposinf(values)))
    return float(np.exp(logs.min() - margin - below)), float(np.exp(logs.max() + margin + above))


def draw_estimates(ax: Axes, x: np.ndarray, rows: pd.DataFrame, style: dict[str, Any], key: Key) -> Line2D:
    """One curve's line and markers. Unsupported doses are hollow, and impossible risks are crossed."""
    y = rows["estimate"].to_numpy()
    lacking = ~rows["supported"].to_numpy(bool)
    dense = len(x) > _MOST_MARKERS and style["linestyle"] != "none"
    drawn: dict[str, Any] = (
        {"linewidth": 1.6, "markersize": 4.5, "zorder": 3} | style | ({"marker": ""} if dense else {})
    )
    (line,) = ax.plot(x, y, gid="estimate", **drawn)
    dots: dict[str, Any] = {"linestyle": "none", "zorder": 4}
    if lacking.any():
        hollow: dict[str, Any] = dots | {
            "marker": style["marker"] or "o",
            "markerfacecolor": "white",
            "markersize": 5.5,
        }
        ax.plot(x[lacking], y[lacking], color=style["color"], gid="unsupported", **hollow)
        key[UNSUPPORTED] = Line2D([], [], color=GREY, marker="o", mfc="white", linestyle="none")
    if RISK_FLAG in rows and (invalid := ~rows[RISK_FLAG].to_numpy(bool)).any():
        (key[INVALID],) = ax.plot(x[invalid], y[invalid], gid="invalid", **CROSS)
    return line


def draw_interval(
    ax: Axes, x: np.ndarray, rows: pd.DataFrame, kind: str, colour: Any, as_bars: bool, faint: bool
) -> Artist | None:
    """The pointwise `"interval"` or the simultaneous `"band"`. Returns its legend mark, if it has width."""
    prefix = "band_" if kind == "band" else ""
    low = rows[f"{prefix}lower"].to_numpy()
    high = rows[f"{prefix}upper"].to_numpy()
    if not (high > low).any():
        return None
    if as_bars:
        width = 1.0 if kind == "band" else 2.8
        ax.vlines(x, low, high, color=colour, linewidth=width, gid=kind, zorder=2)
        return Line2D([], [], color=GREY, marker="|", markersize=11, markeredgewidth=width, linestyle="none")
    alpha = 0.11 if faint else 0.17
    ax.fill_between(x, low, high, color=colour, alpha=alpha, linewidth=0, gid=kind, zorder=1)
    if faint:  # Overlapping shades are hard to tell apart without their edges.
        ax.plot(x, np.column_stack([low, high]), color=colour, alpha=0.45, linewidth=0.5, zorder=1)
    return Patch(color=GREY if faint else colour, alpha=alpha * (1 if kind == "band" else 2), linewidth=0)


def draw_distribution(ax: Axes, x: np.ndarray, counts: np.ndarray, width: float) -> Artist | None:
    """Bars along the foot of the plot, in room made for them below the curves."""
    if not counts.any() or any(patch.get_gid() == "distribution" for patch in ax.patches):
        return None
    if ax.get_yscale() == "log":
        low, high = ax.get_ylim()
        ax.set_ylim(low * (low / high) ** (1.3 * _STRIP), high)
    else:
        low, high = ax.dataLim.intervaly
        ax.update_datalim([(x[0], low - 1.3 * _STRIP * (high - low))])
    style: dict[str, Any] = {"facecolor": "#d0d0d0", "linewidth": 0, "zorder": 0.5}
    for centre, height in zip(x, _STRIP * counts / counts.max(), strict=True):
        bar = Rectangle((centre - width / 2, 0), width, height, gid="distribution", **style)
        bar.set_transform(ax.get_xaxis_transform())
        ax.add_artist(bar)
    ax.update_datalim([(x.min() - width / 2, low), (x.max() + width / 2, low)])
    ax.autoscale_view()
    return Patch(**style)


def draw_legend(owner: Any, entries: Sequence[tuple[str, Artist]], **options: Any) -> None:
    """A legend on axes or a figure. Labels are set afterwards, since one like `_a` would be left out."""
    marks = [mark for _, mark in entries]
    legend = owner.legend(
        marks, ["-"] * len(marks), edgecolor="none", fontsize=8, handlelength=2.8, **options
    )
    for text, (label, _) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=wrapped(label, LEGEND_LETTERS), **PLAIN)


def legend_entries(ax: Axes) -> Key:
    """What the axes' legend already shows."""
    legend = ax.get_legend()
    pairs = zip(legend.get_texts(), legend.legend_handles, strict=True) if legend else ()
    return {text.get_text().replace("\n", " "): mark for text, mark in pairs if mark is not None}
