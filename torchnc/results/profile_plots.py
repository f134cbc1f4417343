"""The figure of the patterns that a study found, with a panel for each."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import CenteredNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from torchnc.core.sentences import renamed
from torchnc.results.captions import Names, capital
from torchnc.results.drawing import COLOURS, GREY, PLAIN, wrapped
from torchnc.results.profiles import Profile, Side

_ACROSS = 2
_MOST_LABELS = 30
_POINTS = 9


def profiles_figure(profiles: Sequence[Profile], names: Names) -> Figure:
    across = min(len(profiles), _ACROSS)
    down = math.ceil(len(profiles) / across)
    figure = Figure(figsize=(1.5 + 4.2 * across, 3.7 * down), layout="constrained")
    for place, profile in enumerate(profiles, 1):
        ax = figure.add_subplot(down, across, place)
        ax.set_title(wrapped(capital(renamed(profile.title, names)), 52), fontsize=10, **PLAIN)
        ax.tick_params(labelsize=_POINTS)
        quantity = wrapped(capital(renamed(profile.quantity, names)), 36)
        if np.isnan(profile.values).all():
            ax.set_axis_off()
            ax.text(0.5, 0.5, "Too few rows in each cell to be shown", ha="center", color=GREY)
        else:
            (_draw_line if len(profile.sides) == 1 else _draw_map)(ax, profile, quantity, names)
    return figure


def _draw_line(ax: Axes, profile: Profile, quantity: str, names: Names) -> None:
    (side,) = profile.sides
    style = {"marker": "o", "markersize": 4, "linestyle": "none"} if side.named else {}
    ax.axhline(0, color=GREY, linewidth=0.5)
    ax.plot(_placed(ax.xaxis, side, names), profile.values, color=COLOURS[0], **style)  # type: ignore[arg-type]
    ax.set_ylabel(quantity, fontsize=_POINTS, **PLAIN)
    if side.named:
        ax.set_xlim(-0.5, len(side.places) - 0.5)


def _draw_map(ax: Axes, profile: Profile, quantity: str, names: Names) -> None:
    up, along = (
        _placed(axis, side, names) for axis, side in zip((ax.yaxis, ax.xaxis), profile.sides, strict=True)
    )
    ax.set_facecolor("#d0d0d0")
    mesh = ax.pcolormesh(along, up, profile.values, cmap="RdBu_r", norm=CenteredNorm(), shading="nearest")
    bar = ax.figure.colorbar(mesh, ax=ax)
    bar.set_label(quantity, fontsize=_POINTS, **PLAIN)
    bar.ax.tick_params(labelsize=_POINTS)


def _placed(axis: Axis, side: Side, names: Names) -> np.ndarray:
    """Label the axis, and return where each cell lies on it."""
    axis.set_label_text(wrapped(names.get(side.name, side.name), 36), fontsize=_POINTS, **PLAIN)
    if side.places.dtype.kind == "M":
        axis.set_major_locator(locator := AutoDateLocator(maxticks=7))
        axis.set_major_formatter(ConciseDateFormatter(locator))
    if not side.named:
        return side.places
    places = np.arange(len(side.places))
    labelled = places if len(places) <= _MOST_LABELS else places[:0]
    upright = axis.axis_name == "x" and len(places) > 4  # type: ignore[attr-defined]
    labels = [wrapped(side.places[place], 20) for place in labelled]
    axis.set_ticks(
        labelled, labels, rotation=90 * upright, fontsize=7 if len(places) > 12 else _POINTS, **PLAIN
    )
    return places
